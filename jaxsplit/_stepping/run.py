"""A run taken in parts, on one factorisation and one compiled loop."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from .._model.pair import Fields, Pair
from .monitor import Watch
from .planning import Plan
from .saving import Sample, Snapshot
from .stepper import Carry, Job, Stepper

LONGEST_PART = 512
# With fewer unknowns, optimising the code of the set-up takes longer than running it.
_SMALL = 5000


class State(NamedTuple):
    """All that a run carries from step to step, in users' order."""

    step: Any
    bulk: np.ndarray  # (vectors, n): z and its differences, or z and v
    surface: np.ndarray  # (vectors, n_surface)
    watch: np.ndarray  # the monitor's budget, peak and last size


class Run:
    """`step` counts the steps handed out so far, which at first lags behind the start-up."""

    def __init__(self, plan: Plan, state: State | None = None) -> None:
        carry = None if state is None else _restored(plan, state)
        self.course, self._diagnosis = plan.course, plan.diagnosis
        small = len(plan.course.host.interior) < _SMALL
        opened = (_open_unoptimised if small else _open_optimised)(plan.job, carry)
        self._stepper, self.carry, self._levels, samples = opened
        self._samples = jax.device_get(samples)
        self.step = self._first = 0 if carry is None else int(carry.step)
        self._ahead = int(self.carry.step)
        self._diagnosis.raise_if_failed(self.carry.watch.failed_at)

    @property
    def resumable(self) -> bool:
        """Whether `carry` is the state at `step`."""
        return self.step >= self._ahead

    def state(self) -> State:
        host, (state, step, watch) = self.course.host, jax.device_get(self.carry)
        vectors = jax.tree.leaves(state)
        bulk = np.array(vectors[::2])[:, host.bulk.layout.position]
        surface = np.array(vectors[1::2])[:, host.surface.layout.position]
        return State(step, bulk, surface, np.array(watch[:3]))

    def first_sample(self) -> Sample:
        return jax.tree.map(lambda x: x[:1], self._samples)

    def advance(self, count: int) -> Sample:
        """Take at least one and at most `count` steps. Raises an error if the run blows up."""
        if not self.resumable:
            count, done = min(count, self._ahead - self.step), self.step - self._first + 1
            self.step += count
            return jax.tree.map(lambda x: x[done : done + count], self._samples)
        count = min(count, LONGEST_PART, self.course.last - self.step)
        carry, samples = _march(self._stepper, self.carry, np.int32(count))
        self._diagnosis.raise_if_failed(carry.watch.failed_at)
        samples = jax.tree.map(lambda x: np.asarray(x)[:count], samples)
        # The monitor looks only every few steps, and nothing bad may be handed out before that.
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(samples)):
            raise self._diagnosis.error(self.step + count)
        self.carry, self.step = carry, self.step + count
        return samples

    def advance_to(self, step: int) -> Sample:
        """Go on to a later step. Returns the samples of the last part."""
        samples = self.advance(step - self.step)
        while self.step < step:
            samples = self.advance(step - self.step)
        return samples

    def snapshot(self) -> Snapshot:
        level = np.int32(self.step - self._first if self.step <= self._ahead else -1)
        arguments = self._stepper, self.carry, self._levels, level, np.int32(self.step)
        return jax.device_get(_snapshot(*arguments))


def _restored(plan: Plan, state: State) -> Carry:
    host, method = plan.course.host, plan.course.method
    level = Fields(Pair(0.0, 0.0), Pair(0.0, 0.0))
    tree = jax.tree.structure(method._init([level] * (method._start_steps + 1)))
    pairs = zip(
        map(host.bulk.layout.spread, state.bulk),
        map(host.surface.layout.spread, state.surface),
        strict=True,
    )
    vectors = jax.tree.unflatten(tree, [vector for pair in pairs for vector in pair])
    return Carry(vectors, np.int32(state.step), Watch._make([*state.watch, np.int32(-1)]))


def _open(job: Job, carry: Carry | None) -> tuple[Stepper, Carry, Fields, Sample]:
    stepper = job.stepper()
    carry, levels = job.begin(stepper) if carry is None else job.resume(stepper, carry)
    return stepper, carry, levels, jax.lax.map(stepper.sample, levels)


_open_optimised = jax.jit(_open)
_open_unoptimised = jax.jit(_open, compiler_options={"xla_backend_optimization_level": 0})


@jax.jit
def _march(stepper: Stepper, carry: Carry, count: Any) -> tuple[Carry, Sample]:
    return stepper.march(carry, np.int32(0), count, LONGEST_PART)


@jax.jit
def _snapshot(stepper: Stepper, carry: Carry, levels: Fields, level: Any, step: Any) -> Snapshot:
    """Of one of the start-up's levels, or of `carry` if `level` is negative."""
    fields = jax.tree.map(partial(_either, level), levels, stepper.fields(carry))
    return stepper.snapshot(step, fields)


def _either(level: jax.Array, levels: jax.Array, latest: jax.Array) -> jax.Array:
    return jax.numpy.where(level < 0, latest, levels[level])
