"""Natural frequencies and mode shapes, with or without the damping."""

import dataclasses
import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Inexact

from .._errors import InputError, SimulationError, positive_number, warn, whole_number
from .._jaxtools.arrays import stop_gradient
from .._jaxtools.engines import for_users, on_engine
from .._jaxtools.sharded import per_device
from .._jaxtools.values import float_type, is_concrete, namespace
from .._operators.binding import Inputs, bind
from .._operators.system import System
from .._problem.problem import Coefficients, Problem
from .._space.space import Space
from .._types import Array
from .damped import Roots, damped_modes
from .repeated import guarded
from .undamped import Found, frozen_squares, undamped_modes

MOST_MODES = 500
# Further modes are found too, so that the last one's group is whole.
_SPARE = 6
# If leaving the damping out moves a frequency by more than this share, the plain call warns.
_HEAVY = 0.01
# Beyond this share, fits and the command solve the damped problem.
LIGHT = 2e-4
# So many modes near a branch's resonance are a crowd, and twice as many close to each other.
_CROWD, _NEAR, _CLOSE = 5, 0.05, 0.02


class Modes(eqx.Module):
    """The lowest modes, in ascending order; a pytree.

    All of it is differentiable. Where a change splits a repeated frequency, that frequency has no
    derivative, and gets NaN; in reverse mode, the group's sum still has one. So do the shapes of
    a repeated frequency, which are not unique. Damped modes have first derivatives of `omega` and
    `damping_ratio` only.

    Attributes:
        omega: Angular frequencies, (modes,): without the damping, or |s| of damped modes.
        u, p: Shapes at `space.points`, (modes, n), and at `space.surface_points`,
            (modes, n_surface), of unit norm in the mass matrix. Damped modes have complex ones,
            and the others are orthogonal.
        damping_ratio: (modes,). −Re s / |s| of damped modes. Else zᵀDz / 2ω, which is exact for
            proportional damping and good for light.
    """

    omega: Float[jax.Array, " modes"]
    u: Inexact[jax.Array, "modes n"]
    p: Inexact[jax.Array, "modes n_surface"]
    damping_ratio: Float[jax.Array, " modes"] | None = None

    @property
    def frequency(self) -> jax.Array:
        """Cycles per unit of time, (modes,)."""
        return self.omega / (2 * math.pi)


def natural_modes(
    space: Space, problem: Problem, count: int = 6, *, damped: bool = False, above: float = 0.0
) -> Modes:
    """The `count` lowest modes of free vibration. Advection and sources are ignored.

    Args:
        damped: Find the roots s of (s²M + sD + A) z = 0. Those that do not oscillate are left out,
            and so is a free body's s = 0. Walls imply it.
        above: Of damped modes, leave out those below this frequency.
    """
    modes, neglected = modes_and_neglect(space, problem, count, damped, above)
    if neglected > _HEAVY:
        warn(
            f"The damping is too strong and uneven to be left out: it moves a frequency by about "
            f"{min(neglected, 1):.0%}. Call natural_modes with damped=True."
        )
    if is_concrete((modes, problem.walls)) and (crowded := crowd(modes, problem)):
        warn(crowded)
    return for_users(modes)


def crowd(modes: Modes, problem: Problem) -> str | None:
    """A sentence, if the list ends among the modes that gather at a branch's own resonance."""
    omega = np.asarray(modes.omega)
    for name, wall in (problem.walls or {}).items():
        for m, r, k in np.asarray(wall._checked(name)).T:
            near = abs(omega * (m / k) ** 0.5 - 1) < _NEAR if r**2 < 4 * m * k else 0 * omega
            if near[-1] and near.sum() >= _CROWD:
                frequency = (k / m) ** 0.5 / (2 * math.pi)
                return (
                    f"The last {near.sum()} modes crowd at the frequency {frequency:.4g}, where "
                    f"the wall {name!r} resonates; it has one for each of its nodes. For the modes "
                    f"beyond them, ask for those above {(1 + _NEAR) * frequency:.3g}."
                )
    return None


def crowd_among(frequencies: np.ndarray, highest: float) -> str | None:
    """A sentence, if modes below the `highest` frequency lie far closer than a body's own do."""
    close = np.searchsorted(frequencies, (1 + _CLOSE) * frequencies, "right") - np.arange(
        len(frequencies)
    )
    close = np.where(frequencies < (1 + _CLOSE) * highest, close, 0)
    # By Weyl's law, the n-th mode has a few hundredths of n so close above it.
    if (close < 2 * _CROWD + 0.2 * np.arange(len(close))).all():
        return None
    return (
        f"{close.max()} modes crowd near the frequency {frequencies[close.argmax()]:.4g}. They "
        "belong to a surface or a wall with little stiffness along it, which has one for each of "
        "its nodes, and they hide the others. Use the resonances below them, or fit a spectrum."
    )


def modes_and_neglect(
    space: Space, problem: Problem, count: int, damped: bool, above: float = 0.0
) -> tuple[Modes, float]:
    """Also the share by which leaving the damping out moves a frequency; 0 if that is traced."""
    found, roots = _search(space, problem, count, damped, above)
    neglected = 0.0
    if not is_concrete(found):
        found = guarded(found, roots, space, _unforced(problem))
    elif not (known := np.isfinite(np.asarray(found.omega)[:count])).all():
        if roots is None:
            raise SimulationError("The modes did not converge. Ask for a few more, or fewer.")
        raise SimulationError(
            f"Only {known.sum()} modes that oscillate were found, of the {count} asked for. Ask "
            "for fewer, or use a finer mesh."
        )
    elif found.neglected is not None:
        neglected = float(np.asarray(found.neglected)[:count].max())
    layouts = space._base.bulk.layout, space._base.surface.layout
    return _in_order(found, count, *(layout.position for layout in layouts)), neglected


def is_damped(problem: Problem) -> bool:
    """Whether it has no modes but damped ones."""
    return bool(getattr(problem, "walls", None))


def needs_damping(space: Space, problem: Problem, count: int, allowed: float = LIGHT) -> bool:
    """Whether leaving the damping out would move a frequency by more than that share."""
    return is_damped(problem) or modes_and_neglect(space, problem, count, False)[1] > allowed


def mode_table(space: Space, problem: Problem, count: int, damped: bool) -> Array:
    """For a fit: rows of a frequency and a damping ratio.

    A repeated frequency has the derivative of its group's mean.
    """
    found = _search(space, problem, count, damped)[0]
    return _table(found.omega, found.damping_ratio)[:count]


def mode_table_nearby(
    space: Space, problem: Problem, count: int, damped: bool, ratios: bool
) -> Callable[[Space, Problem], Array]:
    """A cheap `mode_table` that is exact for this concrete problem, and to first order near it.

    Only the frequencies follow, unless the `ratios` are wanted.
    """
    found, roots = jax.device_get(_search(space, problem, count, damped))
    mean = found.same / found.same.sum(axis=1, keepdims=True)

    def system_of(space: Space, problem: Problem) -> System:
        return bind(space, _unforced(problem), float, "scipy").system

    def nearby(moved: Space, changed: Problem) -> Array:
        omega, ratio = found.omega, found.damping_ratio
        if changed is problem:
            pass
        elif roots is not None:
            change = roots.residuals(system_of(moved, changed)) - here()
            s = roots.moved(np.nan_to_num(change))
            omega, ratio = abs(s), -s.real / abs(s)
        elif ratios:  # they follow the shapes
            other = _search(moved, changed, count, damped)[0]
            omega = omega + mean @ (other.omega - omega)
            ratio = np.where(
                omega > 0, ratio + mean @ np.nan_to_num(other.damping_ratio - ratio), ratio
            )
        else:
            omega = np.sqrt(omega**2 + frozen_squares(system_of(moved, changed), found) - here())
        return _table(omega, ratio)[:count]

    @cache
    def here() -> Any:
        system = system_of(space, problem)
        return frozen_squares(system, found) if roots is None else roots.residuals(system)

    return nearby


def _table(omega: Array, ratio: Array) -> Array:
    """Damped modes that do not exist lie far above the others."""
    xp = namespace(omega)
    omega = xp.where(xp.isnan(omega), 1e6 * omega[0], omega)
    ratio = xp.where(xp.isnan(omega), np.nan, xp.nan_to_num(ratio, posinf=1))
    return xp.stack([omega / (2 * math.pi), ratio], axis=1)


def _search(
    space: Space, problem: Problem, count: int, damped: bool, above: float = 0.0
) -> tuple[Found, Roots | None]:
    inputs, count = (
        Inputs.of(space, _unforced(problem), float_type()),
        whole_number("count", count, 1, MOST_MODES),
    )
    if count > (unknowns := space._base.unknown_count):
        raise InputError(
            f"The space has only {unknowns} unknowns, too few for a count of {count} modes. Use "
            "a finer mesh or a higher degree."
        )
    count = min(unknowns, count + _SPARE)
    if damped or is_damped(problem):
        return damped_modes(inputs, count, above and 2 * math.pi * positive_number("above", above))
    if above:
        raise InputError("above is for damped modes. Add damped=True.")
    return undamped_modes(inputs, count), None


def _unforced(problem: Problem) -> Problem:
    if not isinstance(problem, Problem):
        return problem
    bulk, surface = (
        dataclasses.replace(c, gamma=None) if isinstance(c, Coefficients) else c
        for c in (problem.bulk, problem.surface)
    )
    return Problem(bulk=bulk, surface=surface, walls=problem.walls)


@per_device
@partial(on_engine, deciding=lambda found, *_: found.omega, static=(1,))
def _in_order(found: Any, count: int, bulk: Array, surface: Array) -> Modes:
    xp = namespace(found.omega)
    u, p = found.shapes.bulk[:count, bulk], found.shapes.surface[:count, surface]
    # Of several equally high peaks the first counts, so that round-off cannot turn the sign.
    highest = abs(u) > 0.999 * abs(u).max(axis=1, keepdims=True)
    peak = stop_gradient(xp.take_along_axis(u, highest.argmax(axis=1, keepdims=True), axis=1))
    turn = abs(peak) / peak
    return Modes(found.omega[:count], turn * u, turn * p, found.damping_ratio[:count])
