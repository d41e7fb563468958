"""The times of a run's steps."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from .. import _limits
from .._errors import InputError, positive_number
from .._jaxtools.values import namespace
from .._types import Count


class TimeGrid(NamedTuple):
    """The steps `first` to `last` of a run whose step n is at origin + n·dt.

    Passed to a compiled program, its numbers are traced, so that a new step compiles nothing.
    """

    origin: float
    dt: float
    first: int
    last: int
    t_end: float

    @classmethod
    def spanning(cls, t_start: float, t_end: float, dt: float) -> "TimeGrid":
        """Equal steps of at most `dt`."""
        steps = count_steps(t_end - t_start, dt)
        return cls(float(t_start), float(t_end - t_start) / steps, 0, steps, float(t_end))

    def times(self, steps: np.ndarray) -> np.ndarray:
        """On the host, with the end exactly as it was asked for."""
        return np.where(steps == self.last, self.t_end, self.origin + steps * self.dt)

    def time(self, step: Count, dtype: DTypeLike) -> jax.Array:
        """In a run's precision."""
        xp = namespace(self, step)
        origin, step, dt = (xp.asarray(x, dtype) for x in (self.origin, step, self.dt))
        return origin + step * dt


def count_steps(span: float, dt: float) -> int:
    """⌈span / dt⌉, forgiving round-off in the quotient."""
    quotient = span / positive_number("dt", dt)
    if quotient > _limits.STEPS:
        raise InputError(
            f"A time of {span:g} in steps of dt = {dt:g} would take {quotient:.3g} steps; the "
            f"limit is {_limits.STEPS:.0e}. Use a larger dt or an earlier end."
        )
    return max(1, math.ceil(quotient * (1 - 1e-12) - 1e-9))
