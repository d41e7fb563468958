"""Errors against the paper's manufactured solution u = cos(2πt)(x + y)²."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import SimulationError
from .._mesh.mesh import Mesh
from .._methods.base import Method
from .._methods.splitting import PAPER, Splitting
from .._pictures.style import new_figure
from .._problem.problem import Coefficients, Problem
from .._space.space import Space, discretize
from .exact import manufactured
from .norms import Integrator
from .report import PAPER_WIDTHS, Report, disk, draw_slope, slope, snapshots

_T_END, _TIMES = 2.0, 32
_MEASURES = ("u and p in L∞(H¹)", "velocity in L∞(L²)")


# An error beyond the size of the solution itself is an instability that the end cut short.
_BLOWN_UP = 10.0


def exact(t: Any, x: Any) -> Any:
    return jnp.cos(2 * jnp.pi * t) * (x[0] + x[1]) ** 2


_velocity = jax.grad(exact)


def convergence(quick: bool) -> Report:
    return _on_all_meshes("The model problem", 0.0, 0.0, range(2, 10), quick)


def damped(quick: bool) -> Report:
    return _on_all_meshes("Strong damping, δ = 0.1 and 0.2", 0.1, 0.2, range(3, 11), quick)


def semilinear(quick: bool) -> Report:
    problem = manufactured(exact, reaction=lambda u: u - u**3)
    return _in_time("Sources with u − u³", disk(0.3 if quick else 0.15, 2), problem, [PAPER], quick)


def advection(quick: bool) -> Report:
    bulk = Coefficients(alpha=0.1, gamma=lambda x: jnp.array([0.5, 0.25]))
    surface = Coefficients(kappa=1.0, alpha=0.4, gamma=lambda x: jnp.stack([-x[1], x[0]]))
    methods = [PAPER] if quick else [PAPER, Splitting(longer_ddf1=True)]
    return _in_time(
        "Advection on both sides",
        disk(0.3 if quick else 0.15, 2),
        manufactured(exact, bulk, surface),
        methods,
        quick,
    )


def ball(quick: bool) -> Report:
    space = discretize(Mesh.ball(0.5 if quick else 0.33), degree=2)
    return _in_time("The unit ball", space, manufactured(exact), [PAPER], quick)


def _errors(space: Space, problem: Problem, method: Method, steps: Any) -> np.ndarray:
    """Per step, the two measures: each the sum of the bulk's and the surface's norm."""
    host = space._host
    bulk, surface = Integrator.of(host.bulk.elements), Integrator.of(host.surface.elements)

    def measures(t: float, fields: Any) -> tuple[float, float]:
        on_surface = surface.error(_velocity, t, fields.v[host.trace_nodes])
        return (
            bulk.error(exact, t, fields.u).h1 + surface.error(exact, t, fields.p).h1,
            bulk.error(_velocity, t, fields.v).l2 + on_surface.l2,
        )

    def largest(dt: float) -> Any:
        try:
            run = snapshots(space, problem, method, _T_END, dt, _TIMES)
            return np.max([measures(*level) for level in run], axis=0)
        except SimulationError:
            return math.nan, math.nan

    errors = np.array([largest(dt) for dt in steps])
    return np.where(errors.max(axis=1, keepdims=True) < _BLOWN_UP, errors, np.nan)


def _on_all_meshes(title: str, bulk: float, surface: float, levels: range, quick: bool) -> Report:
    sides = Coefficients(delta=bulk), Coefficients(kappa=1.0, delta=surface)
    problem, steps = manufactured(exact, *sides), 2.0 ** -np.array(levels)
    spaces = [disk(h) for h in (PAPER_WIDTHS[1:4:2] if quick else PAPER_WIDTHS)]
    errors = np.array([_errors(space, problem, PAPER, steps) for space in spaces])
    widths, figure = [space.mesh.h for space in spaces], new_figure(11, 4.5)
    floor = slope(widths, errors[:, -1, 0])
    for index, measure in enumerate(_MEASURES):
        axes = figure.add_subplot(1, 2, index + 1, xlabel="τ", title=f"Error of {measure}")
        for h, curve in zip(widths, errors[:, :, index], strict=True):
            axes.loglog(steps, curve, "o-", markersize=4, label=f"h = {h:.3f}")
        lowest = np.nanmin(errors[:, :, index] / steps**2) * steps[5] ** 2
        draw_slope(axes, steps[1:6], lowest / 2, 2, "order 2")
    axes.legend(fontsize="small")
    return Report(
        f"{title}: errors against the exact solution, for τ = 2⁻ᵏ",
        ["h", "nodes", "k", *_MEASURES],
        [
            [space.mesh.h, len(space.points), k, *error]
            for space, curves in zip(spaces, errors, strict=True)
            for k, error in zip(levels, curves, strict=True)
        ],
        [f"At the shortest step, the H¹ error is like h^{floor:.2f}."],
        figure,
    )


def _in_time(
    title: str, space: Space, problem: Problem, methods: list[Splitting], quick: bool
) -> Report:
    """Quadratic elements keep the error in space below that in time."""
    steps = 1 / np.array([48, 64, 96] if quick else [48, 64, 96, 128, 192])
    errors = {method: _errors(space, problem, method, steps) for method in methods}
    figure = new_figure(6, 4.5)
    axes = figure.add_subplot(xlabel="τ", ylabel=f"error of {_MEASURES[1]}", title=title)
    for method, error in errors.items():
        axes.loglog(steps, error[:, 1], "o-", label=str(method))
    draw_slope(axes, steps, 0.7 * errors[PAPER][-1, 1], 2, "order 2")
    axes.set_xticks(steps, [f"1/{1 / dt:.0f}" for dt in steps])
    axes.set_xticks([], minor=True)
    axes.legend()
    return Report(
        f"{title}: degree 2, {len(space.points)} unknowns",
        ["method", "τ", *_MEASURES],
        [
            [str(m), dt, *row]
            for m, error in errors.items()
            for dt, row in zip(steps, error, strict=True)
        ],
        [
            f"{m}: order {slope(steps, error[:, 1]):.2f} in the velocity."
            for m, error in errors.items()
        ],
        figure,
    )
