"""What the driver needs of a method."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import jax

from ..._model.pair import Fields
from ..._model.side import Weights
from ..._model.solves import ROUND_OFF, Solves
from ..._model.system import System
from ..._space.blocks import Block


class Method(ABC):
    """Subclasses are frozen dataclasses, whose fields become keys of the case file."""

    _name: ClassVar[str] = ""
    # What an iterative solver must reach by default.
    _tolerance: ClassVar[float] = ROUND_OFF

    @property
    def _blocks(self) -> tuple[Block, ...]:
        """The systems it solves, the largest first."""
        return ("coupled",)

    @property
    def _start_steps(self) -> int:
        """How many Crank–Nicolson steps come first."""
        return 0

    @abstractmethod
    def _always_stable(self, nonlinear: bool) -> bool:
        """Whether every step is stable, for a problem that is dissipative."""

    @abstractmethod
    def _weights(self, dt: Any) -> Weights:
        """The factors of M, D and A in its implicit systems."""

    def _prepare(self, system: System, solves: Solves, dt: jax.Array) -> Any:
        """What `_step` reuses, such as factorisations."""
        return solves.coupled(system, self._weights(dt))

    def _init(self, levels: list[Fields]) -> Any:
        """The state after the start, from the levels 0 to `_start_steps`."""
        return levels[-1]

    @abstractmethod
    def _step(self, system: System, prepared: Any, state: Any, t: jax.Array, dt: jax.Array) -> Any:
        """The state at time `t`, from that at `t - dt`."""

    def _fields(self, state: Any, dt: jax.Array) -> Fields:
        return state
