"""What a method implements. One driver runs them all."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, TypeVar

import jax
import numpy as np

from .._linalg.implicit import Inverse
from .._operators.inverter import ROUND_OFF, Inverter
from .._operators.pair import Fields, Pair
from .._operators.side import Weights
from .._operators.system import System
from .._space.blocks import Block
from .._types import Array, Number
from .interpolation import polynomial

State = TypeVar("State")
Prepared = TypeVar("Prepared")


class Method(ABC, Generic[State, Prepared]):
    """A frozen dataclass, whose fields become keys of the case file.

    The driver calls `prepare` and `init` once, and then `step` for each step. `State` is what
    passes from step to step, a pytree of `Pair`s. `Prepared` is what all steps share.
    """

    name: ClassVar[str] = ""
    # What an iterative solver must reach by default.
    tolerance: ClassVar[float] = ROUND_OFF
    # Whether an iterative solver can take its systems at all.
    iterates: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_static(cls)  # so that it can be an argument of a compiled function

    @property
    def order(self) -> int:
        return 2

    @property
    def phase_error(self) -> float:
        """With θ radians per step, a wave's frequency is off by about this times θ**order."""
        return 1 / 12

    @property
    def factorisations(self) -> int:
        """The memory of its factors, in real factorisations of the largest system."""
        return 1

    @property
    def source_times(self) -> tuple[np.ndarray, np.ndarray]:
        """Where in a step of length 1 it takes the sources, and with what weights."""
        return np.ones(1), np.ones(1)

    @property
    def blocks(self) -> tuple[Block, ...]:
        """The systems it solves, the largest first."""
        return ("coupled",)

    @property
    def start_steps(self) -> int:
        """How many Crank–Nicolson steps come first."""
        return 0

    @abstractmethod
    def always_stable(self, nonlinear: bool) -> bool:
        """Whether every step is stable, for a problem that is dissipative."""

    @abstractmethod
    def weights(self, dt: Number) -> Weights:
        """The factors of M, D and A in its implicit systems."""

    @abstractmethod
    def prepare(self, system: System, inverter: Inverter, dt: jax.Array) -> Prepared:
        """What `step` reuses, such as factorisations."""

    @abstractmethod
    def largest_inverse(self, prepared: Prepared) -> Inverse:
        """The one that sets the pace, which the driver asks how to run a batch."""

    @abstractmethod
    def init(self, levels: list[Fields]) -> State:
        """The state after the start, from the levels 0 to `start_steps`."""

    @abstractmethod
    def step(
        self, system: System, prepared: Prepared, state: State, t: jax.Array, dt: jax.Array
    ) -> State:
        """The state at time `t`, from that at `t - dt`."""

    def staged_step(
        self, system: System, prepared: Prepared, state: State, t: jax.Array, dt: jax.Array
    ) -> tuple[State, Pair | None]:
        """`step`, and any stacked stages that `between_steps` needs, in units of velocity."""
        return self.step(system, prepared, state, t, dt), None

    def between_steps(self, window: int, epsilon: float) -> np.ndarray:
        """A table of `interpolation`, for a window of so many steps and this round-off."""
        return polynomial(window, epsilon)

    @abstractmethod
    def fields(self, state: State, dt: Array) -> Fields:
        """The displacement and the velocity that a state stands for."""


class OneStepMethod(Method[Fields, Prepared]):
    """Its state is the displacement and the velocity, so it needs no start."""

    def init(self, levels: list[Fields]) -> Fields:
        return levels[-1]

    def fields(self, state: Fields, dt: Array) -> Fields:
        return state
