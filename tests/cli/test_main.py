"""The examples, and the commands beside `run`."""

import csv
import shutil

import drum
import exact_drum
import numpy as np
import pytest
from commands import CASE, command, record, run_case, table
from support import ROOT, bessel_frequencies, slow

import jaxsplit as js
import jaxsplit.plot
from jaxsplit._cli.reproduce import EXPERIMENTS

EXAMPLES = ROOT / "examples"


def test_the_calibration_example(tmp_path):
    status, output = command("calibrate", EXAMPLES / "calibrate.toml", "--out", tmp_path)
    assert status == 0, output
    fit = record(tmp_path / "fit.json")
    for name, value in (drum.TRUTH | {"sensors.b.gain": 0.97, "sensors.delay": 5e-5}).items():
        assert abs(fit["values"][name] - value) < 3 * fit["stderr"][name] < 0.1 * value
        assert abs(fit["bias"][name]) < fit["stderr"][name]
    assert (fit["version"], fit["converged"], fit["warnings"]) == (1, True, [])
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert command("calibrate", EXAMPLES / "calibrate.toml", "--out", tmp_path)[0] == 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"bulk.alpha"', '"bulk.alhpa"', "Did you mean 'bulk.alpha'"),
        ("beta = 3900.0", "beta = 20.0", "outside its bounds"),
        ("rim =", "rims =", "the column 'rim (m/s^2)'"),
        ("[0.0, 50.0]", "[0.0]", "needs bounds"),
        ("acceleration_sensors", "velocity_sensors", "holds the acceleration"),
        ("data =", "spectrum =", "For data over time"),
    ],
)
def test_bad_calibration_input(tmp_path, old, new, message):
    shutil.copy(EXAMPLES / "measured.csv", tmp_path)
    text = (EXAMPLES / "calibrate.toml").read_text().replace(old, new)
    assert message in run_case(tmp_path, text, verb="calibrate", expect=2)


@pytest.mark.slow
def test_a_run_is_fitted_back_through_a_parameter_and_a_field(tmp_path):
    text = CASE.replace("0.6)", "x0)") + "[parameters]\nx0 = 0.6\n"
    run_case(tmp_path, text)
    fit = """[calibrate]
data = "out/sensors.csv"
noise = 0.01
unknowns = { "parameters.x0" = [0, 1], "surface.kappa" = [0, 5] }
regularization = { "surface.kappa" = { kind = "smoothness", weight = 1 } }
"""
    run_case(tmp_path, text.replace("x0 = 0.6", "x0 = 0.4") + fit, verb="calibrate")
    assert record(tmp_path / "out" / "fit.json")["values"]["args.x0"] == pytest.approx(
        0.6, abs=1e-3
    )
    assert table(tmp_path / "out" / "fit-surface.kappa.txt") == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_modes(tmp_path):
    run_case(tmp_path, CASE, "--count", 3, verb="modes")
    expected = [bessel_frequencies(m)[0] for m in (0, 1, 1)]
    assert record(tmp_path / "out" / "modes.json")["omega"] == pytest.approx(expected, rel=0.02)


@pytest.mark.slow
def test_a_response_meets_its_tolerance_and_is_fitted_back(tmp_path):
    text = (EXAMPLES / "calibrate.toml").read_text().replace("degree = 5", "")
    text = "\n".join(
        x for x in text.split("\n") if not x.startswith(("signal", "noise", '"sensors.'))
    )
    true = text.replace("3900.0", "3000.0").replace("3.5", "5.0").replace("1.4e6", "2e6")
    true = true.replace("130.0", "100.0")
    assert "is off by about" in run_case(tmp_path, true, verb="response")
    run_case(tmp_path, true + "[accuracy]\ntolerance = 1e-3", "--overwrite", verb="response")
    data = js.Spectrum.read(tmp_path / "out" / "response.csv", exact_drum.SENSORS)
    s = 2j * np.pi * data.frequency
    exact = s[:, None] ** 2 * exact_drum.response(s)
    error = max(
        np.max(np.linalg.norm(miss, axis=0) / np.linalg.norm(size, axis=0))
        for miss, size in zip(
            *(np.array_split(x, 8) for x in (data.values - exact, exact)), strict=True
        )
    )
    assert error / 3 < record(tmp_path / "out" / "response.json")["error"] < min(3 * error, 1e-3)
    values = drum.noisy(exact)[0].view(float)
    header = "f," + ",".join(f"{n} {part}" for n in drum.NAMES for part in ("re", "im"))
    np.savetxt(tmp_path / "f.csv", np.c_[data.frequency, values], delimiter=",", header=header)
    near = true.replace('data = "measured.csv"', 'spectrum = "f.csv"').replace("3000.0", "3010.0")
    run_case(tmp_path, near + "[accuracy]", verb="calibrate")
    fit = record(tmp_path / "out" / "fit.json")
    assert all(abs(fit["values"][n] - x) < 3.5 * fit["stderr"][n] for n, x in drum.TRUTH.items())


@pytest.mark.slow
def test_a_fit_to_a_tolerance_and_to_resonances(tmp_path):
    shutil.copy(EXAMPLES / "measured.csv", tmp_path)
    frequencies = "\n".join(map(str, exact_drum.frequencies(200)[0, ::3]))
    (tmp_path / "modes.csv").write_text(f"Frequency (Hz)\n{frequencies}\n")
    text = (EXAMPLES / "calibrate.toml").read_text().replace('data = "measured.csv"', "")
    text = text.replace("degree = 5", "").replace("dt = 4e-4", "")
    text += """[accuracy]
tolerance = 0.1
[[calibrate.experiments]]
data = "measured.csv"
noise = { a = 30.0, b = 30.0, rim = 1.0 }
[[calibrate.experiments]]
resonances = "modes.csv"
noise = 0.1
"""
    run_case(tmp_path, text, verb="calibrate")
    fit = record(tmp_path / "out" / "fit.json")
    for name, value in drum.TRUTH.items():
        assert abs(fit["values"][name] - value) < 3.5 * fit["stderr"][name]
        assert abs(fit["bias"][name]) < fit["stderr"][name]


def test_inspect_describes_a_mesh(tmp_path):
    status, output = command(
        "inspect", ROOT / "benchmarks" / "first-drum" / "drum.msh", "--out", tmp_path
    )
    assert status == 0
    assert all(word in output for word in ("1575", "quality", "rim", "patch"))


@pytest.mark.parametrize("name", [slow(name) for name in EXPERIMENTS])
def test_reproduce_writes_a_table_and_a_figure(tmp_path, name):
    status, output = command("reproduce", name, "--quick", "--out", tmp_path)
    assert status == 0, output
    with (tmp_path / f"{name}.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) > 1
    assert (tmp_path / f"{name}.png").exists()
    if name == "table":
        assert float(rows[-1]["rate in u"]) == pytest.approx(2, abs=0.1)
    if name == "work":  # the reference must be better than every run
        rows = [row for row in rows if row["case"] == "linear, matching surface"]
        for method, order in (("CrankNicolson()", 2), ("Gauss(stages=4)", 8)):
            errors = [float(row["error"]) for row in rows if row["method"] == method]
            assert np.log2(errors[-2] / errors[-1]) == pytest.approx(order, abs=0.1)


def test_reproduce_lists_its_experiments():
    status, output = command("reproduce", "tabel")
    assert (status, "Did you mean 'table'" in output) == (2, True)
