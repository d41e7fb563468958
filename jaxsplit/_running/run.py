"""A run taken in parts, on one factorisation and one loop."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._jaxtools.engines import on_engine
from .._jaxtools.loops import each, member, stack
from .._operators.pair import Fields, Pair
from .._types import Count
from .monitor import EnergyBudget
from .plan import Plan
from .saving import Sample, Snapshot
from .stepper import RunState, Stepper, begin

LONGEST_PART = 512
# How many fields the command saves by default.
FRAMES = 50


class StoredState(NamedTuple):
    """A `RunState` in users' order, as a checkpoint holds it."""

    step: np.ndarray
    bulk: Float[np.ndarray, "vectors n"]  # z and its differences, or z and v
    surface: Float[np.ndarray, "vectors n_surface"]
    watch: Float[np.ndarray, "3"]  # the `EnergyBudget`
    walls: Float[np.ndarray, "vectors nodes_by_branches"] | None = None


class Run:
    """`step` counts the steps handed out so far, which at first lags behind the start-up.

    Before the time `onset`, the body is known to be at rest, and no steps are computed.
    """

    def __init__(self, plan: Plan, stored: StoredState | None = None, onset: float = 0.0) -> None:
        earlier = None if stored is None else _restored(plan, stored)
        self.plan, self.grid, self._diagnosis = plan, plan.grid, plan.diagnosis
        opened = _open(plan, earlier)
        self._stepper, self._state, self._levels, samples = opened
        self._samples = jax.device_get(samples)
        self.step = self._first = 0 if earlier is None else int(earlier.step)
        self._resting = math.floor((onset - self.grid.origin) / self.grid.dt) - 1
        self._ahead = int(self._state.step)
        self._dt: Any = np.asarray(plan.grid.dt, plan.problem.system.dtype)
        self._diagnosis.raise_if_failed(self._state.budget.failed_at)

    @property
    def resumable(self) -> bool:
        """Whether the start-up has been handed out, so that `stored` is the state at `step`."""
        return self.step >= self._ahead

    def stored(self) -> StoredState:
        (vectors, step, budget), positions = jax.device_get((self._state, _positions(self.plan)))
        stacked = stack(jax.tree.leaves(vectors, lambda x: isinstance(x, Pair)))
        own = jax.tree.map(lambda x, position: x[:, position], stacked, positions)
        return StoredState(step, own.bulk, own.surface, np.array(budget[:3]), own.walls)

    def first_sample(self) -> Sample:
        return jax.tree.map(lambda x: x[:1], self._samples)

    def advance(self, count: int) -> Sample:
        """Take at least one and at most `count` steps. Raises an error if the run blows up."""
        if not self.resumable:
            count, done = min(count, self._ahead - self.step), self.step - self._first + 1
            self.step += count
            return jax.tree.map(lambda x: x[done : done + count], self._samples)
        count = min(count, LONGEST_PART, self.grid.last - self.step)
        if self.step < self._resting:
            count = min(count, self._resting - self.step)
            self.step += count
            self._state = self._state._replace(step=np.int32(self.step))
            return jax.tree.map(lambda x: np.zeros((count, *x.shape[1:]), x.dtype), self._samples)
        state, samples = _march(self._stepper, self._state, np.int32(count))
        self._diagnosis.raise_if_failed(state.budget.failed_at)
        samples = jax.tree.map(lambda x: np.asarray(x)[:count], samples)
        # The monitor looks only every few steps, and nothing bad may be handed out before that.
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(samples)):
            raise self._diagnosis.error(self.step + count)
        self._state, self.step = state, self.step + count
        return samples

    def advance_to(self, step: int) -> Sample:
        """Go on to a later step. Returns the samples of the last part."""
        samples = self.advance(step - self.step)
        while self.step < step:
            samples = self.advance(step - self.step)
        return samples

    def snapshot(self) -> Snapshot:
        if self.step <= self._ahead:
            fields = member(jax.device_get(self._levels), self.step - self._first)
        else:
            fields = self._stepper.method.fields(jax.device_get(self._state.vectors), self._dt)
        return jax.device_get(_snapshot(self._stepper, np.int32(self.step), fields))


def _positions(plan: Plan) -> Pair:
    system = plan.problem.system
    on_walls = None
    if (walls := system.walls) is not None:
        on_walls = (
            walls.count * np.asarray(walls.trace.position)[:, None] + range(walls.count)
        ).ravel()
    return Pair(system.bulk.grid.position, system.surface.grid.position, on_walls)


def _restored(plan: Plan, stored: StoredState) -> RunState:
    def spread(values: np.ndarray, position: jax.Array, free: jax.Array) -> np.ndarray:
        vector = np.zeros(len(free), values.dtype)
        vector[np.asarray(position)] = values
        return vector

    level = Fields(0.0, 0.0)  # type: ignore[arg-type]
    tree = jax.tree.structure(plan.method.init([level] * (plan.method.start_steps + 1)))
    layout, own = (
        (_positions(plan), plan.problem.system.free),
        Pair(stored.bulk, stored.surface, stored.walls),
    )
    pairs = [jax.tree.map(spread, member(own, i), *layout) for i in range(len(stored.bulk))]
    budget, vectors = (
        EnergyBudget._make([*stored.watch, np.int32(-1)]),
        jax.tree.unflatten(tree, pairs),
    )
    return RunState(vectors, np.int32(stored.step), budget)


@partial(on_engine, deciding=lambda plan, _: plan.problem.system.bulk.grid.free)
def _open(plan: Plan, earlier: RunState | None) -> tuple[Stepper, RunState, Fields, Sample]:
    stepper, state, levels = begin(plan, earlier)
    return stepper, state, levels, each(stepper.sample, levels)


@partial(on_engine, deciding=lambda stepper, *_: stepper.system.bulk.grid.free)
def _march(stepper: Stepper, state: RunState, count: Count) -> tuple[RunState, Sample]:
    return stepper.march(state, 0 * count, count, LONGEST_PART)


_snapshot = on_engine(Stepper.snapshot, lambda stepper, *_: stepper.system.bulk.grid.free)
