"""Everything that a run needs, before anything is factorised."""

import dataclasses

import equinox as eqx
import jax

from .._jaxtools.engines import Engine
from .._jaxtools.tree import Tree, static
from .._methods.base import Method
from .._operators.binding import DiscreteProblem
from .._operators.inverter import Inverter
from .failure import Diagnosis
from .grid import TimeGrid
from .saving import Recorder


class Plan(Tree):
    """The argument of every compiled run. Plans of one shape share their compilation."""

    problem: DiscreteProblem
    inverter: Inverter
    start_inverter: Inverter  # for the Crank–Nicolson steps that start a multistep method
    recorder: Recorder
    grid: TimeGrid
    method: Method = static()
    linear_solver: str = static()

    @property
    def engine(self) -> Engine:
        return self.problem.system.engine

    @property
    def diagnosis(self) -> Diagnosis:
        grid, nonlinear = self.grid, self.problem.system.forcing.nonlinear
        return Diagnosis(self.method, grid.origin, grid.dt, nonlinear, self.linear_solver)

    def opaque(self) -> "Plan":
        """Keeps XLA from folding, very slowly, the constants that an outer jit closes over."""
        parts = self.problem, self.inverter, self.start_inverter
        numbers, indices = eqx.partition(parts, eqx.is_inexact_array)
        indices, grid = jax.lax.optimization_barrier((indices, self.grid))
        problem, inverter, start = eqx.combine(numbers, indices)
        return dataclasses.replace(
            self, problem=problem, inverter=inverter, start_inverter=start, grid=grid
        )
