"""What an experiment returns, and what the experiments share."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from .._linalg.options import Chebyshev
from .._mesh.mesh import Mesh
from .._methods.base import Method
from .._problem.problem import Problem
from .._running.grid import TimeGrid
from .._running.planning import Options, make_plan
from .._running.run import Run
from .._running.saving import Snapshot
from .._space.space import Space, discretize

PAPER_WIDTHS = (0.29718, 0.20741, 0.14394, 0.093568, 0.067169, 0.045276, 0.032228, 0.024661)
# One solver for all steps means one compilation per mesh.
_SOLVER = Chebyshev()


class Report(NamedTuple):
    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[Any]]  # NaN marks a run that blew up
    findings: Sequence[str]
    figure: Figure


@cache
def disk(h: float, degree: int = 1, surface_refinement: int = 0) -> Space:
    return discretize(Mesh.disk(h), degree, surface_refinement)


def snapshots(
    space: Space,
    problem: Problem,
    method: Method,
    t_end: float,
    dt: float,
    count: int,
    solver: Any = _SOLVER,
) -> Iterator[tuple[float, Snapshot]]:
    """The times and fields at up to `count` evenly spaced steps."""
    grid = TimeGrid.spanning(0.0, t_end, dt)
    run = Run(make_plan(space, problem, grid, method, options=Options(solver)))
    for stop in np.unique(np.ceil(np.arange(1, count + 1) * grid.last / count).astype(int)):
        run.advance_to(stop)
        yield float(stop * grid.dt), run.snapshot()


def slope(x: Any, y: Any) -> float:
    """The exponent of the power law that fits best."""
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def draw_slope(axes: Any, x: Any, y_last: float, order: float, label: str) -> None:
    x = np.asarray(x)
    axes.loglog(x, y_last * (x / x[-1]) ** order, "k--", linewidth=0.8, label=label)
