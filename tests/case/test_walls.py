"""Ducts and layered lines as case files, through every command."""

import shutil
import signal

import numpy as np
import pytest
from commands import record, run_case, table
from scipy.io import wavfile
from scipy.optimize import brentq
from support import assert_close

import jaxsplit as js
from jaxsplit._output.results import Results

DUCT = """
[mesh]
shape = "interval"
length = 1.0
h = 0.1
degree = 5
[boundary]
neumann = ["left"]
[bulk]
density = 1.2
sound_speed = 343.0
[walls.right]
mass = [0.1, 0.02]
resistance = [300.0, 900.0]
stiffness = [4e5, 3e6]
[[point_sources]]
position = [0.0]
signal = { kind = "ricker", frequency = 300.0 }
[time]
end = 0.03
[response]
start = 50
end = 900
count = 120
[output]
sensors = { near = [0.3], "far/end" = [0.85] }
"""
WALL = js.Wall([0.1, 0.02], [300.0, 900.0], [4e5, 3e6])


def duct_response(f, speed=343.0):
    k, x, z = 2 * np.pi * f[:, None] / speed, np.array([[0.3, 0.85]]), WALL.impedance(f)[:, None]
    y = 1.2 * speed / z
    return (
        1.2
        * (np.cos(k * (1 - x)) + 1j * y * np.sin(k * (1 - x)))
        / (k * (1j * y * np.cos(k) - np.sin(k)))
    )


def test_the_response_the_modes_and_the_absorption(tmp_path):
    run_case(tmp_path, DUCT, verb="response")
    f, *parts = table(tmp_path / "out" / "response.csv").T
    assert_close(np.transpose(parts).copy().view(complex), duct_response(f), 1e-5)
    assert "60 dB" in run_case(tmp_path, DUCT, "--count", 3, verb="modes")
    modes = record(tmp_path / "out" / "modes.json")
    s = np.array(modes["omega"]) * np.exp(1j * np.arccos(-np.array(modes["damping_ratio"])))
    y = sum(s / (m * s**2 + r * s + k) for m, r, k in [(0.1, 300, 4e5), (0.02, 900, 3e6)])
    assert np.tanh(s / 343) == pytest.approx(-1.2 * 343 * y, abs=1e-6)
    assert f"{WALL.absorption(500.0):.3f}" in run_case(tmp_path, DUCT, verb="inspect")


def test_a_run_meets_its_tolerance_resumes_and_sounds(tmp_path, monkeypatch):
    text = (
        DUCT.replace("degree = 5", "")
        + "wav = true\nevery = 5\nanimation = true\n[accuracy]\ntolerance = 1e-3\n"
    )
    original = Results.add_frame

    def interrupted(self, step, fields):
        original(self, step, fields)
        if step == 10:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(Results, "add_frame", interrupted)
        run_case(tmp_path, text, expect=1)
    run_case(tmp_path, text, "--resume")
    rate, sound = wavfile.read(tmp_path / "out" / "sensor-far_end.wav")
    f, t = (np.arange(4000) + 0.5) / 2, np.arange(len(sound)) / rate
    ricker = 2 * f**2 / (np.pi**0.5 * 300**3) * np.exp(-((f / 300) ** 2) - 2j * np.pi * f / 200)
    exact = (np.exp(2j * np.pi * np.outer(t, f)) @ (ricker * duct_response(f)[:, 1])).real
    pressure = sound * record(tmp_path / "out" / "summary.json")["wav_full_scale"]
    assert np.linalg.norm(pressure - exact) < 1e-3 * np.linalg.norm(exact)


def test_a_wall_and_the_fluid_are_fitted(tmp_path):
    f = np.linspace(60, 900, 150)
    values = duct_response(f, 346.0) + 1e-3 * np.random.default_rng(0).normal(size=(150, 2, 2)) @ [
        1,
        1j,
    ]
    header = "frequency,near real,near imag,far/end real,far/end imag"
    np.savetxt(
        tmp_path / "h.csv",
        np.column_stack([f, values.view(float)]),
        delimiter=",",
        header=header,
        comments="",
    )
    text = DUCT.replace("300.0, 900.0", "400.0, 700.0").replace("4e5, 3e6", "3e5, 4e6") + (
        '[calibrate]\nspectrum = "h.csv"\nnoise = 1e-3\n'
        'unknowns = { "walls.right" = [0, inf], "bulk.sound_speed" = [300, 400] }\n'
    )
    output = run_case(tmp_path, text, verb="calibrate")
    assert "its impedance has a typical error" in output and "Warning" not in output
    fit = record(tmp_path / "out" / "fit.json")
    assert (
        abs(fit["values"]["bulk.sound_speed"] - 346) < 3 * fit["stderr"]["bulk.sound_speed"] < 0.3
    )
    wall = {key: np.array(x) for key, x in fit["walls"]["right"].items()}
    misses = abs(wall["real"] + 1j * wall["imag"] - WALL.impedance(wall["frequency"]))
    assert 0.2 < np.sqrt(np.mean((misses / wall["stderr"]) ** 2)) < 2


def test_layers_and_a_point_mass(tmp_path):
    text = """
    [mesh]
    shape = "interval"
    length = 1.0
    h = 0.25
    breaks = [0.37]
    regions = { heavy = "x > 0.37" }
    interfaces = { bead = "abs(x - 0.37) < 1e-9" }
    [boundary]
    dirichlet = ["left", "right"]
    interfaces = ["bead"]
    [bulk]
    rho = { heavy = 4.0, default = 1.0 }
    [surface]
    rho = 0.5
    [accuracy]
    tolerance = 1e-8
    """
    run_case(tmp_path, text, "--count", 1, verb="modes")
    exact = brentq(lambda w: 1 / np.tan(0.37 * w) + 2 / np.tan(1.26 * w) - 0.5 * w, 0.1, 2.4)
    assert record(tmp_path / "out" / "modes.json")["omega"][0] == pytest.approx(exact, rel=1e-8)


def test_a_measured_drive_travels_down_a_string(tmp_path):
    t = np.linspace(0, 3, 1501)
    np.savetxt(
        tmp_path / "drive.csv",
        np.column_stack([t, js.Ricker(1.5)(t)]),
        delimiter=",",
        header="t,u",
        comments="",
    )
    text = """
    mesh = { shape = "interval", length = 1.0, h = 0.1, degree = 4 }
    time = { end = 3.0 }
    output = { sensors = { a = [0.6] } }
    [boundary]
    dirichlet = ["left"]
    absorbing = ["right"]
    motion = { left = { kind = "sampled", file = "drive.csv", amplitude = 2.0 } }
    """
    run_case(tmp_path, text)
    t, u = table(tmp_path / "out" / "sensors.csv").T
    assert_close(u, 2 * js.Ricker(1.5)(t - 0.6), 0.01)
    shutil.rmtree(tmp_path / "out")
    assert "left.amp" in run_case(tmp_path, text.replace("amplitude", "amp"), expect=2)


@pytest.mark.parametrize(
    ("material", "said"),
    [
        ("", "has no material"),
        ("absorption = [0.1, 0.2, 0.5, 0.9, 1.0, 1.0]", "from 0 to 0.951"),
        ("thickness = 0.05", "needs the key flow_resistivity"),
        ("mass = 1.0\nabsorption = [0.1]\nfrequency = [100.0]", "takes no mass"),
    ],
)
def test_a_bad_material_is_named(tmp_path, material, said):
    start, end = DUCT.index("mass ="), DUCT.index("[[point")
    output = run_case(tmp_path, f"{DUCT[:start]}{material}\n{DUCT[end:]}", expect=2)
    assert "walls.right" in output and said in output
