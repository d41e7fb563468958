"""Runs for which the memory is short."""

import numpy as np
import pytest
from commands import record, run_case, table
from support import assert_close

import jaxsplit as js
from jaxsplit import _limits
from jaxsplit._accuracy.traces import quantity
from jaxsplit._running import memory

CASE = """
[mesh]
shape = "rectangle"
width = 1.0
height = 1.0
h = 0.6
[boundary]
neumann = ["left", "right", "bottom", "top"]
[initial]
u = "cos(pi*x) * cos(pi*y)"
[time]
end = 1.0
[output]
sensors = { corner = [0.0, 0.0] }
[accuracy]
tolerance = 0.01
"""


@pytest.fixture
def no_factorisation_fits(monkeypatch):
    monkeypatch.setattr(_limits, "host_memory", lambda: 2**31)
    monkeypatch.setattr(quantity, "_WORTH_TELLING", 0)
    monkeypatch.setattr(memory, "_SUPERLU", 1e7)
    monkeypatch.setattr(memory, "_STACKS", 1e7)
    monkeypatch.setattr(memory, "_FRONTS_ALIVE", 1e7)


def test_a_factorisation_that_does_not_fit_is_refused(no_factorisation_fits):
    space = js.discretize(js.Mesh.ball(0.7), 2)
    with pytest.raises(js.InputError, match=r"needs about .* only 2 GiB.*CrankNicolson"):
        js.solve(space, js.Problem(u0=1.0), 1.0, 0.1, method=js.Gauss())


def test_a_tolerance_is_then_met_by_iterating_and_its_cost_is_told(no_factorisation_fits, tmp_path):
    output = run_case(tmp_path, CASE)
    assert "A run that verifies the error takes about" in output
    assert "The run takes about" in output
    assert record(tmp_path / "out" / "summary.json")["linear_solver"] in ("cg", "chebyshev")
    t, traces = table(tmp_path / "out" / "sensors.csv").T
    assert_close(traces, np.cos(np.pi * 2**0.5 * t), 0.01)
