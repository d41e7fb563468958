"""Fits in the frequency domain.  python benchmarks/fits.py [PART ...]

speed     Commands in a new process with nothing cached, in waits, as `waiting.py` defines them.
          The duct is timed if its recording is in examples/ or ../shared/measured.
coverage  How often the 95% intervals hold the truth, over 100 synthetic recordings of each kind.
"""

import shutil
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from common import print_machine, print_table
from waiting import command, in_waits

import jaxsplit as js

ROOT = Path(__file__).absolute().parents[1]
sys.path += [str(ROOT / "tests"), str(ROOT / "examples")]
import exact_drum  # noqa: E402
from recordings import DECAY, LOSS, MEMBRANE, TENSION, duct, in_duct, membrane, struck  # noqa: E402

DRUM = """
mesh = {{ shape = "disk", radius = 0.1778, h = {h}, degree = 4 }}
bulk = {{ rho = 0.26, beta = 3900.0, alpha = 6.5 }}
surface = {{ rho = 1.5, beta = 0.0, kappa = 1.4e6, alpha = 100.0 }}
point_sources = [{{ position = [0.06, 0.0], amplitude = 20.0 }}]
output = {{ sensors = {{ a = [-0.05, 0.08], b = [0.0, -0.12] }} }}
[calibrate]
spectrum = "spectrum.csv"
noise = {noise}
unknowns = {{ "bulk.beta" = [1e3, 1e4], "bulk.alpha" = [0.0, 50.0], "surface.kappa" = [1e5, 1e7] }}
"""


def speed(folder):
    f = np.linspace(20, 700, 200)
    exact = exact_drum.response(2j * np.pi * f)[:, :2]
    noise = 0.01 * np.sqrt(np.mean(abs(exact) ** 2))
    values = exact + noise * np.random.default_rng(0).normal(size=(200, 2, 2)) @ [1, 1j]
    table, header = np.column_stack([f, values.view(float)]), "f,a real,a imag,b real,b imag"
    np.savetxt(folder / "spectrum.csv", table, delimiter=",", header=header, comments="")
    (folder / "two.csv").write_text(f"frequency\n{DECAY[0][0]:.1f}\n{DECAY[0][1]:.1f}\n")
    cases = {
        "Three coefficients from a spectrum, 1,261 unknowns": DRUM.format(h=0.051, noise=noise),
        "The same with 12,481 unknowns": DRUM.format(h=0.016, noise=noise),
        "One tension from two resonances": MEMBRANE
        + 'resonances = "two.csv"\nunknowns = { "bulk.beta" = [500.0, 9000.0] }',
    }
    for name, data in (("quartz", "quartz.csv"), ("duct", "duct.h5")):
        for source in (ROOT / "examples" / data, ROOT.parent / "shared" / "measured" / data):
            if source.exists():
                shutil.copyfile(source, folder / data)
                cases[f"The {name}"] = (ROOT / "examples" / f"{name}.toml").read_text()
    jobs = {}
    for number, (name, text) in enumerate(cases.items()):
        (folder / f"{number}.toml").write_text(text)
        jobs[name] = partial(command, folder, "calibrate", f"{number}.toml")
    print_table(["", "Time", "Waits"], ([name, *row] for name, row in in_waits(jobs, 2).items()))


def coverage(_):
    def held(fit, truth):
        return [abs(fit.values[name] - x) < 1.96 * fit.stderr[name] for name, x in truth.items()]

    warnings.simplefilter("ignore", js.JaxsplitWarning)
    decays, steady, head, tube = [], [], membrane(), duct(340.0)
    of_head = {"bulk.beta": TENSION, "bulk.alpha": LOSS}
    of_tube = {"bulk.sound_speed": 343.0, "walls.right.resistance": 1200.0}
    for seed in range(100):
        data = struck(seed, 2.0).resonances((30, 900))
        decays.append(
            held(js.calibrate(*head, data, dict.fromkeys(of_head, (0, 1e4)), bias=False), of_head)
        )
        data = in_duct(seed)[0].spectrum("0", (100, 900))
        steady.append(
            held(js.calibrate(*tube, data, dict.fromkeys(of_tube, (1, 1e4)), bias=False), of_tube)
        )
    routes = {"A free decay": (of_head, decays), "A steady force": (of_tube, steady)}
    rows = (
        [route, name, f"{share:.0%}"]
        for route, (names, hits) in routes.items()
        for name, share in zip(names, np.mean(hits, axis=0), strict=True)
    )
    print_table(["Route", "Unknown", "Held"], rows)


if __name__ == "__main__":
    print_machine()
    for part in sys.argv[1:] or ("speed", "coverage"):
        with tempfile.TemporaryDirectory() as temporary:
            {"speed": speed, "coverage": coverage}[part](Path(temporary))
