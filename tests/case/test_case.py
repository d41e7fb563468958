"""Case files: what they mean, and errors that give the key and the line."""

import re

import jax
import numpy as np
import pytest
from commands import CASE, run_case
from support import ROOT

import jaxsplit as js
from jaxsplit._case import schema
from jaxsplit._case.calibration import read_calibration
from jaxsplit._case.case import Case


def case(folder, content):
    (folder / "case.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Case(folder / "case.toml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("delta", "detla", "line 6: bulk.detla: unknown key. Did you mean 'delta'"),
        ("[surface]", "[surfce]", "line 9: surfce: unknown key. Did you mean 'surface'"),
        ("0.01", "-0.01", "line 6: bulk.delta must be finite and non-negative"),
        ("0.01", "nan", "line 6: bulk.delta: must be a finite number"),
        ("0.01", "true", "bulk.delta: must be"),
        ("0.01", "0,01", "not valid TOML.*line 6"),
        ("0.01", "{ steel = 1 }", "bulk.delta: The mesh has no region named 'steel'"),
        ("sin(t)", "__import__('os')", "line 7: bulk.source: .*unknown name"),
        ("sin(t)", "9**9**9**9", "bulk.source: .*too large"),
        ("exp(", "t*exp(", "line 13: initial.u: .*unknown name 't'"),
        ("exp(", "1/x*exp(", "line 13: initial.u must be finite"),
        ("h = 0.5", "h = 1e-9", "mesh: .*larger h"),
        ("h = 0.5", "width = 1", "takes no width"),
        ("h = 0.5", "h = 0.5\ndegree = 9", "line 4: mesh.degree"),
        ('"disk"', '"disc"', "Did you mean 'disk'"),
        ('shape = "disk"\nh = 0.5', 'file = "none.msh"', "line 2: mesh.file: .*does not exist"),
        ("[1.0, 0.0]", "[2.0, 0.0]", "line 20: output.sensors.rim: .*outside the domain"),
        ("[1.0, 0.0]", "[1.0]", "needs 2 coordinates"),
        ("end = 1.0", "", "time.end: this key is missing"),
        ("dt = 0.02", "dt = 1e-15", "the limit is"),
        ("dt = 0.02", 'dt = "fast"', 'time.dt: must be a positive number or "auto"'),
        ("[time]", '[method]\nname = "rk4"\n[time]', "no method named 'rk4'.*'bdf2'"),
        ("[time]", '[method]\nname = "bdf2"\ndelay = 3\n[time]', "method.delay: unknown key"),
        (
            "[time]",
            '[boundary]\ndirichlet = ["top"]\n[time]',
            "line 16: boundary.dirichlet.*'boundary'",
        ),
        ("[mesh]", "version = 2\n[mesh]", "reads version 1 only"),
        ("[mesh]", "a = " + "[" * 5000 + "]" * 5000 + "\n[mesh]", "nested"),
        ("[mesh]", "a." * 100_000 + "a = 1\n[mesh]", "nested"),
        ("[mesh]", "#" * 2**20 + "\n[mesh]", "too large"),
    ],
    ids=lambda value: value[:24],
)
def test_bad_input_gives_status_2_and_writes_nothing(tmp_path, old, new, message):
    assert re.search(message, run_case(tmp_path, CASE.replace(old, new), expect=2))
    assert not (tmp_path / "out").exists()


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "path", [r'"netze\trömmel.msh"', r'"netze\\trömmel.msh"', r"'netze\trömmel.msh'"]
)
def test_files_from_windows(tmp_path, encoding, path):
    (tmp_path / "netze").mkdir()
    (tmp_path / "netze" / "trömmel.msh").write_bytes((ROOT / "examples" / "drum.msh").read_bytes())
    text = CASE.replace('shape = "disk"\nh = 0.5', f"file = {path}").replace("rim", '"Rand ä"')
    read = case(tmp_path, text.replace("\n", "\r\n").encode(encoding))
    assert (list(read.sensors), list(read.mesh.boundaries)) == (["centre", "Rand ä"], ["rim"])


EVERYTHING = """\
version = 1
[mesh]
shape = "rectangle"
width = 2
height = 1
h = 1.5
degree = 2
surface_refinement = 1
regions = { east = "x > a / 2" }
[boundary]
dirichlet = ["left"]
neumann = "top"
motion = { left = "a * t * y" }
[parameters]
a = 2
[bulk]
rho = { east = "a^2", default = 1 }
beta = "a + x"
kappa = { per_cell = "kappa.txt" }
alpha = [1, 2, 3, 4]
[surface]
alpha = 5
gamma = [0, "0 * y"]
[[point_sources]]
position = [1, 0.5]
signal = { kind = "sampled", file = "pulse.csv" }
[[point_sources]]
position = [0.5, 0.5]
amplitude = 3
signal = { kind = "expression", expression = "a * t" }
[method]
sequential = true
[solver]
name = "chebyshev"
tolerance = 1e-9
[output]
velocity_sensors = { tip = [2, 0] }
[calibrate]
unknowns = { parameters.a = [0, inf], bulk.rho.default = [0.1, 5] }
[[calibrate.experiments]]
data = "tip.csv"
[[calibrate.experiments]]
data = "tip.csv"
initial = { v = "a" }
point_sources = []
"""


def test_every_table_reaches_the_library(tmp_path):
    (tmp_path / "kappa.txt").write_text("# kappa\n1\n2,5\n3\n4\n")
    (tmp_path / "pulse.csv").write_text("Time (ms);Force (N)\n0;0\n100;1,5\n")
    (tmp_path / "tip.csv").write_text("t,tip\n1,2\n")
    read, x = case(tmp_path, EVERYTHING), np.array([0.5, 0.25])
    problem = read.problem
    assert (read.method, read.linear_solver) == (js.Splitting(sequential=True), js.Chebyshev(1e-9))
    assert problem.bulk.rho == {"east": 4, "default": 1}
    assert problem.bulk.beta(x) == 2.5
    assert problem.bulk.kappa.tolist() == [1, 2.5, 3, 4]
    assert problem.motion["left"](3.0, x, problem.args) == 1.5
    assert [float(source.signal(0.05)) for source in problem.point_sources] == pytest.approx(
        [0.75, 0.1]
    )

    task = read_calibration(read)
    unknowns = js.Misfit(read.space, task.problems, task.data, task.unknowns, 0.1)._model.unknowns
    first, second = unknowns.filled(jax.numpy.array([3.0, 0.5]))
    assert (first.bulk.rho["east"](x), first.bulk.rho["default"], second.v0(x)) == (9, 0.5, 3)
    assert (len(first.point_sources), len(second.point_sources)) == (2, 0)
    assert task.data[0].velocity.tolist() == [True]


def test_the_manual_lists_every_key():
    manual = (ROOT / "docs" / "case-file.md").read_text(encoding="utf-8")
    for kind in schema.Table.__subclasses__():
        for key in kind.model_fields:
            assert re.search(rf"`[\[\w.]*\b{key}\b\]*`", manual), key
