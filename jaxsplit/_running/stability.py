"""The largest stable step, found by bisection on the growth of the method's own step."""

import math
from functools import cache, partial

import jax
import numpy as np

from .._jaxtools.engines import on_engine
from .._jaxtools.values import float_type, require_concrete
from .._methods.base import Method
from .._methods.splitting import PAPER
from .._operators.binding import Inputs
from .._operators.pair import Fields
from .._operators.side import Weights
from .._operators.system import System
from .._problem.problem import Problem
from .._space.space import Space
from .costs import choose_engine, must_compile
from .growth import grows, linearised
from .planning import needs_surface_mass, require_method, work_of
from .solver import factorising_pays, inverter_for

# For a multistep method, the limit moves by no more than an iterative solver's error.
_ROUGH = 1e-3
_BRACKET = 1.08
# Just beyond the limit, growth can be too slow to see in any affordable number of steps.
MARGIN = 0.88
_SHORT_TRIAL = 128


def stable_dt(space: Space, problem: Problem, method: Method = PAPER) -> float:
    """The largest stable step: 0.0 if small steps are unstable, `inf` if every step is stable.

    The result lies between 0.8 and 1.0 of the true limit. It is found by power iteration on the
    method's step, with nonlinear sources linearised at the initial state. It cannot be traced.
    """
    return Stability(space, problem, method).limit()


class Stability:
    def __init__(self, space: Space, problem: Problem, method: Method) -> None:
        require_method(method)
        self._inputs = inputs = Inputs.of(space, problem, float_type())
        require_concrete("stable_dt", problem)
        self._host, self._method, nonlinear = space._host, method, inputs.forcing.nonlinear
        # Without a surface to split off, a splitting is BDF₂.
        unsplit = not nonlinear and not self._host.surface.free.any()
        self._unlimited = method.always_stable(nonlinear) or unsplit
        self._linearised = cache(lambda engine: linearised(inputs.bound(engine)))
        self._hopeless = needs_surface_mass(inputs, method)
        self._long_trial = int(np.clip(1.5e7 / len(space.points), 1500, 8000))

    def holds_at(self, dt: float, steps: float = math.inf) -> bool:
        """Whether no growth shows within `steps` steps, or within as many as are affordable."""
        if self._unlimited:
            return True
        if self._hopeless:
            return False
        host, method = self._host, self._method
        steps = max(_SHORT_TRIAL, min(steps, self._long_trial))
        work = work_of(self._inputs, method, steps)._replace(nonlinear=False, calls=0)
        engine = choose_engine("auto", host, False, ("growth", method), work)
        discrete = self._linearised(engine)
        # The others damp nothing, so that error would add up to a growth of its own.
        tolerance = _ROUGH if method.start_steps else method.tolerance
        direct = factorising_pays(host, discrete, work, dt, tolerance)
        if engine == "jax":  # a factorisation takes about as long again to compile
            direct &= work.iterated(engine) - work.factorised(engine) > work.compiling()
        chosen = inverter_for(host, method, direct, tolerance, engine)
        return not grows(method, discrete.system, chosen, np.float64(dt), np.int32(steps))

    def limit(self) -> float:
        if self._unlimited:
            return math.inf
        fastest, slowest = self._time_scales()
        tiny, medium = fastest / 100, self._long_trial // 4
        if not self.holds_at(tiny, medium):
            return 0.0
        high = 2.5 * fastest
        while self.holds_at(high, _SHORT_TRIAL if high < slowest else medium):
            if high > 100 * slowest:
                return math.inf
            high *= 2.5
        # Short trials are cheap but miss slow growth, so long ones have the last word.
        for steps, factor in ((_SHORT_TRIAL, 2.5), (self._long_trial, _BRACKET)):
            low = high / factor
            while not self.holds_at(low, steps):
                low, high, factor = low / factor, low, min(factor**1.5, 2.5)
                if low < tiny:
                    return 0.0
            while high > 1.001 * _BRACKET * low:
                middle = math.sqrt(low * high)
                low, high = (middle, high) if self.holds_at(middle, steps) else (low, middle)
        return MARGIN * low

    def _time_scales(self) -> tuple[float, float]:
        """About the time in which something happens in one cell, and across the whole body."""
        engine = "jax" if must_compile(self._host, False) else "scipy"
        fastest, slowest = map(float, _rates(self._linearised(engine).system))
        if fastest == 0:
            return 1.0, 1.0  # nothing but mass: every step behaves alike
        cells_across = np.ptp(self._host.mesh.points, axis=0).max() / self._host.mesh.h
        return 1 / fastest, 10 * cells_across / (slowest or fastest)


@partial(on_engine, deciding=lambda system: system.bulk.grid.free)
def _rates(system: System) -> tuple[jax.Array, jax.Array]:
    """The largest and the smallest positive rate at a node of the bulk, from the diagonals."""
    mass, damping, stiffness = (
        system.diagonal(Weights(**{name: 1.0})) for name in ("mass", "damping", "stiffness")
    )
    xp, rest = system.xp, Fields(system.zeros(), system.zeros())
    slope, braking = (
        system.source_slope(xp.zeros(()), rest, along) for along in ((1.0, 0.0), (0.0, 1.0))
    )
    explicit = jax.tree.map(
        lambda s, b, r: (xp.sqrt(-s * r) - b * r).max(),
        slope,
        braking,
        system.response(Weights(1.0)),
    )
    rates = xp.sqrt(stiffness.bulk / mass.bulk) + xp.abs(damping.bulk) / mass.bulk
    rates = xp.where(mass.bulk > 0, rates, 0)
    fastest = xp.max(xp.array([rates.max(), explicit.bulk, explicit.surface]))
    return fastest, xp.where(rates > 0, rates, fastest).min()
