"""The frequencies in a run's traces and how long each has travelled, for predicting errors.

The error of a wave is mostly one of phase: its frequency's relative error, times the radians
that it has turned since it was made.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float

from ..._methods.base import Method
from .observation import Observation, Traces

# The traces are faded in and out over this share of their length, to keep the spectrum clean.
_FADE = 1 / 32


class Content(NamedTuple):
    omega: Float[np.ndarray, " frequencies"]
    power: Float[np.ndarray, "frequencies channels"]
    aged: Float[np.ndarray, "frequencies channels"]  # the power times the squared age
    worst: Callable[[np.ndarray, np.ndarray], float]

    @classmethod
    def of(cls, observation: Observation, traces: Traces) -> "Content":
        if not traces.any():
            return cls.guessed(observation)
        t, share = observation.t[: len(traces)], np.linspace(0, 1, len(traces))[:, None]
        if observation.of_field:
            traces = traces[:, :32]
        traces = traces / (np.abs(traces).max() or 1)
        fade = scipy.special.ndtr((1 - share) / _FADE - 4.5)
        if np.abs(traces[: len(traces) // 200 + 1]).max() > 1e-6:
            fade = fade * fade[::-1]
        # What stays or creeps is no wave, and must not leak into the waves' frequencies.
        level = traces[:1] + share * (traces[-len(traces) // 4 :].mean(axis=0) - traces[0])
        waves = traces - (level if level.var() + level.mean() ** 2 > traces.var() else 0)
        power, aged = (
            np.abs(np.fft.rfft(weight * fade * waves, axis=0)) ** 2
            for weight in (1, _ages(observation, t)[:, None])
        )
        power[0] += (
            np.maximum(len(t) / 2 * ((traces**2).sum(axis=0) - (waves**2).sum(axis=0)), 0) + 1e-30
        )
        return cls(2 * np.pi * np.fft.rfftfreq(len(t), t[1] - t[0]), power, aged, observation.worst)

    @classmethod
    def guessed(cls, observation: Observation, omega: float = 0.0) -> "Content":
        """Before any run: one wave, of `omega` or of the sources' frequency."""
        span = observation.t_end - observation.activity.beginning
        omega = max(omega or observation.activity.omega, 2 * np.pi / span)
        power = np.ones((1, observation.channels))
        return cls(np.array([omega]), power, power * span**2 / 3, observation.worst)

    @property
    def mean_omega(self) -> float:
        return math.sqrt(self.omega**2 @ self.power.sum(axis=1) / self.power.sum())

    def error(self, drift: np.ndarray | float, blur: np.ndarray | float, share: Any = 1.0) -> float:
        """If each frequency is off by the share `drift`, and each amplitude by the share `blur`.

        Only the `share` of each wave is affected.
        """
        turned, blur = (
            np.minimum(x, 1e30) ** 2 for x in (self.omega * drift, 0 * self.omega + blur)
        )
        misses = self.aged * turned[:, None] + self.power * blur[:, None]
        misses = np.reshape(share, (-1, 1)) ** 2 * np.minimum(misses, 2 * self.power)
        return self.worst(misses.sum(axis=0), self.power.sum(axis=0))

    def time_error(self, method: Method, dt: float) -> float:
        drift = method.phase_error * (self.omega * dt) ** method.order
        return self.error(drift, drift)


def _ages(observation: Observation, t: np.ndarray) -> np.ndarray:
    """How long ago, on average, the waves that are there at each time were made."""
    activity, bulk = observation.activity, observation.inputs.materials.bulk
    made = np.interp(
        t, activity.t[1:], np.cumsum((np.diff(activity.signals, axis=0) ** 2).sum(axis=1))
    )
    made = np.diff(made, prepend=0) / (made[-1] or 1)
    made[0] += 1e-12 if activity.starts_at_rest else 1
    age = t - np.cumsum(made * t) / np.cumsum(made)
    if made[len(t) // 2 :].sum() > 0.25:  # under a lasting force, damping forgets the older waves
        return age / (1 + age * np.mean(bulk.alpha / bulk.rho) / 2)
    return age
