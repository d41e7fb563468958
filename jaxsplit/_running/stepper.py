"""A plan with its factorisations: the start, a single step, and what is recorded."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .._jaxtools.arrays import stop_gradient, store
from .._jaxtools.loops import fori_loop, member, scan, stack, when
from .._jaxtools.tree import Tree, static
from .._methods.base import Method
from .._methods.crank_nicolson import CrankNicolson
from .._operators.pair import Fields, Pair
from .._operators.system import System
from .._types import Count
from .grid import TimeGrid
from .monitor import CHECK_EVERY, BlowUpMonitor, EnergyBudget
from .plan import Plan
from .saving import Recorder, Sample, Snapshot


class RunState(NamedTuple):
    """All that passes from one step to the next."""

    vectors: PyTree  # the method's own state
    step: Count
    budget: EnergyBudget


class Stepper(Tree):
    """All that the steps share."""

    system: System
    prepared: PyTree
    monitor: BlowUpMonitor
    recorder: Recorder
    grid: TimeGrid
    method: Method = static()

    @property
    def dt(self) -> jax.Array:
        return self.system.xp.asarray(self.grid.dt, self.system.dtype)

    @property
    def last(self) -> jax.Array:
        return self.system.xp.asarray(self.grid.last, np.int32)

    def time(self, step: Count) -> jax.Array:
        return self.grid.time(step, self.system.dtype)

    def fields(self, state: RunState) -> Fields:
        return self.method.fields(state.vectors, self.dt)

    def advance(self, state: RunState) -> tuple[RunState, Pair | None]:
        """One step, and its stages."""
        method, monitor = self.method, self.monitor
        # Padding steps are discarded, but must not ask the sources about times beyond the end.
        step = self.system.xp.minimum(state.step + 1, self.last)
        t = self.time(step)
        vectors, stages = method.staged_step(self.system, self.prepared, state.vectors, t, self.dt)
        budget = monitor.charge(state.budget, t)

        def check(budget: EnergyBudget, *levels: PyTree) -> EnergyBudget:
            return monitor.check(budget, step, *(method.fields(x, self.dt) for x in levels))

        due = (step % CHECK_EVERY == 0) | (step == self.last)
        budget = when(due, check, *stop_gradient((budget, state.vectors, vectors)))
        return RunState(vectors, step, budget), stages

    def sample(self, fields: Fields, stages: Pair | None = None) -> Sample:
        return self.recorder.sample(self.system, fields, stages)

    def snapshot(self, step: Count, fields: Fields) -> Snapshot:
        return self.recorder.snapshot(self.system, self.time(step), fields)

    def march(
        self, state: RunState, start: Count, stop: Count, capacity: int
    ) -> tuple[RunState, Sample]:
        """Take a step for each of the samples `start` to `stop`. There is no reverse mode."""
        xp, first = self.system.xp, self.sample(self.fields(state))
        samples = jax.tree.map(lambda s: xp.zeros((capacity, *s.shape), s.dtype), first)

        def step(index: jax.Array, both: tuple[RunState, Sample]) -> tuple[RunState, Sample]:
            state, stages = self.advance(both[0])
            sample = self.sample(self.fields(state), stages)
            return state, jax.tree.map(lambda all_, new: store(all_, index, new), both[1], sample)

        return fori_loop(start, stop, step, (state, samples))


def begin(plan: Plan, earlier: RunState | Fields | None = None) -> tuple[Stepper, RunState, Fields]:
    """Factorise and start: from the initial values, from other fields, or from a whole state.

    Returns the state after any Crank–Nicolson steps, and all levels up to it, stacked.
    """
    problem, system, method = plan.problem, plan.problem.system, plan.method
    xp = system.xp
    origin, dt = plan.grid.time(0, system.dtype), xp.asarray(plan.grid.dt, system.dtype)
    initial = problem.initial_fields(origin)
    prepared = method.prepare(system, plan.inverter, dt)
    monitor = BlowUpMonitor.of(system, initial.z, dt, method)
    stepper = Stepper(system, prepared, monitor, plan.recorder, plan.grid, method)
    if isinstance(earlier, RunState):
        levels = [stepper.fields(earlier)]
        budget = monitor.start(stepper.time(earlier.step), levels[0], earlier.budget)
        state = earlier._replace(budget=budget)
    else:
        fields = initial if earlier is None else system.constrained(origin, earlier)
        levels, budget = _start_up(plan, stepper, fields)
        state = RunState(method.init(levels), xp.int32(method.start_steps), budget)

    valid = problem.valid()
    if plan.recorder.sensors is not None:
        valid &= xp.isfinite(plan.recorder.sensors.weights).all()
    budget = budget._replace(failed_at=xp.where(valid, budget.failed_at, 0))
    return stepper, state._replace(budget=budget), stack(levels)


def _start_up(plan: Plan, stepper: Stepper, fields: Fields) -> tuple[list[Fields], EnergyBudget]:
    system, starter, count = stepper.system, CrankNicolson(), plan.method.start_steps
    budget = stepper.monitor.start(stepper.time(0), fields, None)
    if not count:
        return [fields], budget
    prepared = starter.prepare(system, plan.start_inverter, stepper.dt)

    def step(before: tuple[Fields, EnergyBudget], t: jax.Array) -> tuple[PyTree, Fields]:
        fields = starter.step(system, prepared, before[0], t, stepper.dt)
        return (fields, stepper.monitor.charge(before[1], t)), fields

    times = stepper.time(system.xp.arange(count) + 1)
    (_, budget), later = scan(step, (fields, budget), times)
    return [fields, *(member(later, i) for i in range(count))], budget
