"""What the ladder needs to know of a result, to state its error and to refine for it."""

import math
from abc import ABC, abstractmethod
from typing import Generic, TypeVar

import numpy as np

from .._running.costs import Size
from .._space.space import Space
from .dispersion import Distortion
from .setup import Setup

Value = TypeVar("Value")


class OutOfTime(Exception):
    pass


class Budget:
    """Seconds by the model of cost, so that no result depends on a clock."""

    def __init__(self, seconds: float = math.inf) -> None:
        self.seconds = seconds

    def spend(self, seconds: float) -> None:
        if seconds > self.seconds:
            raise OutOfTime
        self.seconds -= seconds


class Unresolved(Exception):
    """A space misses input, which a better run on the same cells might miss just as well."""

    def __init__(self, name: str, missed: float) -> None:
        self.name, self.missed = name, missed


class Quantity(ABC, Generic[Value]):
    """Traces, modes, a response or fitted values."""

    # Where it is measured; `None` if everywhere.
    sensors: np.ndarray | None = None
    # Whether the point sources drive it.
    forced = True
    fewest_unknowns = 0
    # The least error that can be verified.
    finest = 1e-9
    # Beyond this, it is simply wrong, and its error grows no further.
    saturated = 0.4

    @property
    @abstractmethod
    def omega(self) -> np.ndarray:
        """The angular frequencies in it, as the last `on` showed them."""

    @abstractmethod
    def on(self, setup: Setup, accuracy: float, budget: Budget) -> Value:
        """Its value there, in which all but the elements cause less error than `accuracy`."""

    @abstractmethod
    def distance(self, value: Value, reference: Value) -> float:
        """The error of `value`, if the reference is right; NaN if both are zero."""

    @abstractmethod
    def distorted(self, distortion: Distortion) -> float:
        """The error if its waves, at the frequencies `omega`, are changed so."""

    @abstractmethod
    def seconds(self, size: Size, accuracy: float) -> float:
        """For `on`; infinite if it does not fit in memory."""

    def final_seconds(self, size: Size, accuracy: float) -> float:
        """For what the user will go on to compute there."""
        return self.seconds(size, accuracy)

    def lacks_unknowns(self, space: Space) -> bool:
        """Whether it cannot be computed there at all."""
        return False

    def completed(self, setup: Setup, accuracy: float) -> Setup:
        """With whatever else a new space needs."""
        return setup

    def require_resolved(self, setup: Setup) -> None:
        """Raises `Unresolved`."""
        return
