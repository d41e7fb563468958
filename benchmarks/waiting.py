"""How long a user waits, in a new process.  python benchmarks/waiting.py [PART ...]

scripts    A whole script of ours beside the peer's, at about equal error.
commands   `run`, `modes` and `response` on a small drum with a tolerance; and examples/drum.toml.
tolerance  The cases with exact answers at a tolerance of 1%.

Nothing is cached unless a row says so. A wait is the peer's whole script on the disk to 1e-3,
which takes turns with everything that is timed. `pip install ".[peers]"` adds the peer.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from common import print_machine, print_table, side_by_side
from exact_cases import FOLDER, NAMES, exact_traces, worst_error

HERE = Path(__file__).absolute().parent
# Per dimension: (h, degree, stages, steps) of ours, and of the peer's.
SCRIPTS = {
    "Disk to 1e-3": (2, (0.358, 8, 6, 21), (0.28, 8, 6, 20)),
    "Ball to 5e-3": (3, (0.651, 4, 4, 12), (0.4, 6, 4, 13)),
    "Disk, ten times the unknowns": (2, (0.1023, 8, 4, 180), (0.079, 8, 4, 180)),
}


def python(*arguments, folder=HERE, cache="off"):
    settings = os.environ | {"JAXSPLIT_CACHE": str(cache)}
    arguments = [sys.executable, *map(str, arguments)]
    done = subprocess.run(arguments, cwd=folder, env=settings, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return done.stdout


def script(who, dim, setting):
    return python("whole_script.py", who, dim, *setting).split()


def command(folder, verb, case, *flags, cached=False):
    if not cached:
        shutil.rmtree(folder / "cache", ignore_errors=True)
    arguments = verb, case, "--out", "out", "--overwrite", *flags
    return python("-m", "jaxsplit", *arguments, folder=folder, cache=folder / "cache")


def in_waits(jobs, rounds=3):
    """Each job's seconds and waits, as text."""
    wait = partial(script, "peer", 2, SCRIPTS["Disk to 1e-3"][2])
    seconds = side_by_side({"wait": wait} | jobs, rounds)[0]
    return {n: [f"{seconds[n]:.1f} s", f"{seconds[n] / seconds['wait']:.1f}"] for n in jobs}


def scripts(folder):
    rows = []
    for name, (dim, ours, peer) in SCRIPTS.items():
        both = {who: partial(script, who, dim, s) for who, s in (("ours", ours), ("peer", peer))}
        seconds, printed = side_by_side(both, 3)
        cells = [f"{seconds[w]:.2f} s; {printed[w][-2]}; {float(printed[w][-1]):.1e}" for w in both]
        rows.append([name, *cells, f"{seconds['peer'] / seconds['ours']:.2f}"])
    print_table(["Time; unknowns; error", "jaxsplit", "Peer", "Speed over the peer's"], rows)


def commands(folder):
    small, example = HERE / "small-drum.toml", HERE.parent / "examples" / "drum.toml"
    jobs = {
        "run": partial(command, folder, "run", small),
        "modes --count 20": partial(command, folder, "modes", small, "--count", 20),
        "response": partial(command, folder, "response", small),
        "examples/drum.toml": partial(command, folder, "run", example),
        "examples/drum.toml, cached": partial(command, folder, "run", example, cached=True),
    }
    print_table(["", "Time", "Waits"], ([name, *row] for name, row in in_waits(jobs).items()))


def tolerance(folder):
    rows = []
    for name in NAMES:
        text = (FOLDER / f"{name}.toml").read_text() + "\n[accuracy]\ntolerance = 0.01\n"
        (folder / "case.toml").write_text(text)
        time = in_waits({name: partial(command, folder, "run", "case.toml")}, 1)[name]
        summary = json.loads((folder / "out" / "summary.json").read_text())
        table = np.loadtxt(folder / "out" / "sensors.csv", delimiter=",", skiprows=1)
        true = worst_error(table[:, 1:], exact_traces(name)(table[:, 0]))
        chosen = summary["degree"], summary["refinements"], summary["method"], summary["steps"]
        rows.append([name, *chosen, f"{summary['error']['total']:.2%}", f"{true:.2%}", *time])
    headings = ["Case", "Degree", "Refined", "Method", "Steps", "Stated", "True", "Time", "Waits"]
    print_table(headings, rows)


PARTS = {part.__name__: part for part in (scripts, commands, tolerance)}

if __name__ == "__main__":
    print_machine()
    for part in sys.argv[1:] or PARTS:
        with tempfile.TemporaryDirectory() as temporary:
            PARTS[part](Path(temporary))
