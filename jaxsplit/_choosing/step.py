"""A step that is accurate: a guess from the mesh and the sources, corrected by short trial runs."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._errors import SimulationError
from .._operators.binding import DiscreteProblem
from .._operators.forcing import Source
from .._running.plan import Plan
from .._running.run import Run
from .._space.discretisation import Discretisation

_FEWEST_STEPS, _STEPS_PER_PERIOD = 32, 20
_SAMPLED_TIMES, _SAMPLED_POINTS = 2**16, 64
# A trial run may take this many steps times nodes, but at least the fewest steps.
_TRIAL_WORK, _FEWEST_TRIAL_STEPS = 2e7, 160
_COMPARISONS = 8
# Below this share of the first step, the mesh limits the accuracy.
_FINEST = 1 / 16


def natural_step(host: Discretisation, discrete: DiscreteProblem, t_end: float) -> float:
    """Half the time a wave takes from node to node, or less if the sources are faster."""
    limits = [t_end / _FEWEST_STEPS]
    sides = [(discrete.materials.bulk, host.degree)]
    if host.surface.free.any():
        sides.append((discrete.materials.surface, host.surface_degree * 2**host.surface_refinement))
    for material, pieces in sides:
        if speed := math.sqrt(np.max(material.beta / material.rho)):
            limits.append(host.mesh.h / (2 * pieces * speed))
    if frequency := _source_frequency(discrete, t_end):
        limits.append(1 / (_STEPS_PER_PERIOD * frequency))
    return min(limits)


def accurate_step(
    plan_for: Callable[[float, float], Plan], dt: float, t_end: float, nodes: int, target: float
) -> tuple[float, float]:
    """A step of at most `dt` whose relative error in time is about `target`, and that estimate.

    `plan_for(t_end, dt)` plans a run. Where the trials cover only the start, their error is
    taken to grow in proportion to time, as that of a wave's phase does.
    """
    finest, longest = _FINEST * dt, max(_FEWEST_TRIAL_STEPS, _TRIAL_WORK / nodes)
    while True:
        steps = _COMPARISONS * math.ceil(min(longest, t_end / dt) / _COMPARISONS)
        span = min(t_end, steps * dt)
        try:
            coarse, fine = (_trial(plan_for(span, span / (steps * k))) for k in (1, 2))
            seen = 4 / 3 * max(map(_difference, coarse, fine)) * (dt * steps / span) ** 2
        except SimulationError:
            seen = math.inf
        error = seen * t_end / span
        if error <= target or dt <= finest:
            return dt, error
        # The order shows only once the two runs are alike.
        shrink = 0.25 if seen > 0.2 else 0.95 * math.sqrt(target / error)
        dt, before = max(finest, shrink * dt), dt
        if seen <= 0.2:
            return dt, error * (dt / before) ** 2


def _trial(plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """The fields and the sensors at evenly spaced times."""
    run, fields, sensors = Run(plan), [], []
    for stop in np.linspace(0, plan.grid.last, _COMPARISONS + 1)[1:].round().astype(int):
        sample = run.advance_to(stop)
        fields.append(run.snapshot().u)
        sensors.append(() if sample.sensors is None else sample.sensors[-1])
    return np.array(fields), np.array(sensors)


def _difference(coarse: np.ndarray, fine: np.ndarray) -> float:
    size = np.linalg.norm(fine, axis=1).max()
    return float(np.linalg.norm(coarse - fine, axis=1).max() / size) if size else 0.0


def _source_frequency(discrete: DiscreteProblem, t_end: float) -> float:
    """The frequency below which nine tenths of each source's variation in time lie."""
    forcing, highest = discrete.system.forcing, 0.0
    signals: list[Callable[[PyTree], PyTree]] = [] if forcing.points is None else [forcing.points]
    for source, side in (
        (forcing.bulk, discrete.system.bulk),
        (forcing.surface, discrete.system.surface),
    ):
        if isinstance(source, Source) and source.uses_time:
            signals.append(
                _at_some(source.function, side.grid.points, jnp.zeros((), discrete.system.dtype))
            )
    signals += [_at_some(motion.function, motion.points.bulk) for motion in forcing.motions]
    times = np.linspace(0, t_end, _SAMPLED_TIMES, dtype=discrete.system.dtype)
    for signal in signals:
        values = np.array(jax.jit(jax.vmap(lambda t, f=signal: f(t)))(times), np.float64)
        values[~np.isfinite(values)] = 0
        values = (values - values[0]) / (np.abs(values).max() or 1)
        # Mirrored, so that the ends make no jump.
        power = np.abs(np.fft.rfft(np.vstack([values, values[::-1]]), axis=0)[1:]) ** 2
        total = np.cumsum(power.sum(axis=1))
        if total[-1] > 1e-12:
            highest = max(highest, (np.searchsorted(total, 0.9 * total[-1]) + 1) / (2 * t_end))
    return highest


def _at_some(
    function: Callable[..., PyTree], points: PyTree, *state: PyTree
) -> Callable[[PyTree], PyTree]:
    some = points[:: max(1, len(points) // _SAMPLED_POINTS)]
    return lambda t: jax.vmap(lambda x: function(t, x, *state))(some)
