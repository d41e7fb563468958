"""The cases in tests/data/cases, with their exact traces; and the tests' exact bodies."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy.interpolate import CubicSpline

FOLDER = Path(__file__).parents[1] / "tests" / "data" / "cases"
bodies = SimpleNamespace(**runpy.run_path(str(FOLDER.parents[1] / "exact.py")))
NAMES = ("drum", "steel", "air", "late-strike", "small-tip")


def exact_traces(name, delay=0.0):
    """A function from times to (times, sensors)."""
    if name == "late-strike":
        name, delay = "drum", 0.5
    table = np.loadtxt(FOLDER / f"{name}.csv", delimiter=",", comments=("#", "t"))
    spline = CubicSpline(table[:, 0] + delay, table[:, 1:])
    return lambda t: np.where((t >= delay)[:, None], spline(t), 0)


def worst_error(values, exact):
    return (np.linalg.norm(values - exact, axis=0) / np.linalg.norm(exact, axis=0)).max()
