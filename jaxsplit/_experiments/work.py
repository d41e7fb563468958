"""Work against precision, for every method."""

import dataclasses
import math
import time
from itertools import product
from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator

from .._errors import SimulationError
from .._methods import by_name
from .._methods.base import Method
from .._methods.candidates import FALLBACKS
from .._methods.gauss import Gauss
from .._pictures.style import new_figure
from .._problem.problem import Problem
from .._running.grid import TimeGrid
from .._running.planning import Options, make_plan
from .._running.run import Run
from .._space.space import Space
from .error_table import PROBLEM
from .norms import DiscreteNorm
from .report import PAPER_WIDTHS, Report, disk

_COMPILED = Options(engine="jax")
_T_END, _TARGET = 2.0, 1e-3
_SEMILINEAR = dataclasses.replace(PROBLEM, f_surface=lambda t, x, u, args: 10 * (u - u**3))


def work(quick: bool) -> Report:
    paper, _, coupled = FALLBACKS
    others = [kind() for kind in by_name().values() if kind() not in FALLBACKS]
    methods = [paper, coupled, Gauss()] if quick else [*FALLBACKS, *others]
    problems = {"linear": PROBLEM} | ({} if quick else {"semilinear": _SEMILINEAR})
    h = PAPER_WIDTHS[1 if quick else 4]
    spaces = {"matching surface": disk(h), "surface refined 16 times": disk(h, 1, 4)}
    figure, rows, findings = new_figure(11, 4 * len(problems)), [], []

    for index, (kind, surface) in enumerate(product(problems, spaces), 1):
        space, problem, case = spaces[surface], problems[kind], f"{kind}, {surface}"
        exact = _run(space, problem, Gauss(), 2.0**-8)[1]
        norm, costs = DiscreteNorm(space._host.bulk), {}
        axes = figure.add_subplot(len(problems), 2, index, title=case, xlabel="seconds")
        for method in methods:
            steps = 2.0 ** -np.arange(7, 11) * (1 if method.order == 2 else 16)
            # The better of two tries leaves out the compilation.
            tries = [[_run(space, problem, method, dt) for _ in range(2)] for dt in steps]
            seconds = [min(first[0], second[0]) for first, second in tries]
            errors = [norm(first[1] - exact) / norm(exact) for first, _ in tries]
            rows += [[case, str(method), *row] for row in zip(steps, errors, seconds, strict=True)]
            axes.loglog(seconds, errors, "o-", markersize=4, label=str(method))
            # From the run that comes nearest, at the method's order.
            excess = np.nan_to_num(np.array(errors) / _TARGET, nan=np.inf)
            nearest = np.abs(np.log(excess)).argmin()
            costs[method] = seconds[nearest] * excess[nearest] ** (1 / method.order)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        axes.set_ylabel("relative error of u in H¹")
        ranking = "; ".join(f"{m} {costs[m]:.2g} s" for m in sorted(costs, key=costs.__getitem__))
        findings.append(f"{case}, for an error of {_TARGET:g}: {ranking}.")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    title = f"Work against precision; h = {h:.3g}, T = {_T_END:g}"
    return Report(title, ["case", "method", "τ", "error", "seconds"], rows, findings, figure)


def _run(space: Space, problem: Problem, method: Method, dt: float) -> tuple[float, Any]:
    """The seconds for the factorisations and all steps, and the last u."""
    plan = make_plan(space, problem, TimeGrid.spanning(0.0, _T_END, dt), method, options=_COMPILED)
    start = time.perf_counter()
    try:
        run = Run(plan)
        run.advance_to(plan.grid.last)
    except SimulationError:
        return math.nan, np.full(len(space.points), np.nan)
    return time.perf_counter() - start, run.snapshot().u
