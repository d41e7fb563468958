"""One method bound to one system: the start, a single step, and what is recorded."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._model.binding import Model
from .._model.pair import Fields
from .._model.system import System
from .methods.base import Method
from .methods.crank_nicolson import CrankNicolson
from .monitor import CHECK_EVERY, Monitor, Watch
from .saving import Recorder, Sample, Snapshot
from .solver_choice import Solvers


class Clock(NamedTuple):
    """Step n is at origin + n·dt, and `last` ends the run."""

    origin: Any
    dt: Any
    last: Any

    def time(self, step: Any) -> Any:
        return self.origin + jnp.asarray(step).astype(self.dt.dtype) * self.dt


class Carry(NamedTuple):
    state: Any
    step: Any
    watch: Watch


class Job(eqx.Module):
    """All that a run needs, before anything is factorised."""

    model: Model
    solvers: Solvers
    recorder: Recorder
    clock: Clock
    method: Method = eqx.field(static=True)

    def opaque(self) -> "Job":
        """Keeps XLA from folding, very slowly, the constants that an outer jit closes over."""
        numbers, indices = eqx.partition((self.model, self.solvers), eqx.is_inexact_array)
        indices, clock = jax.lax.optimization_barrier((indices, self.clock))
        model, solvers = eqx.combine(numbers, indices)
        return Job(model, solvers, self.recorder, clock, self.method)

    def stepper(self) -> "Stepper":
        system, clock = self.model.system, self.clock
        prepared = self.method._prepare(system, self.solvers.main, clock.dt)
        monitor = Monitor.of(system, self.model.initial_fields(clock.origin).z, clock.dt)
        return Stepper(system, prepared, monitor, self.recorder, clock, self.method)

    def begin(self, stepper: "Stepper", fields: Fields | None = None) -> tuple[Carry, Fields]:
        """Take the Crank–Nicolson steps. Returns the carry after them, and all levels stacked."""
        system, clock, starter = stepper.system, self.clock, CrankNicolson()
        if fields is None:
            fields = self.model.initial_fields(clock.origin)
        else:
            fields = system.constrained(clock.origin, fields)
        watch = stepper.monitor.start(clock.origin, fields, None)
        levels, count = [fields], self.method._start_steps
        if count:
            prepared = starter._prepare(system, self.solvers.start, clock.dt)

            def step(carry: tuple[Fields, Watch], t: jax.Array) -> tuple[Any, Fields]:
                fields = starter._step(system, prepared, carry[0], t, clock.dt)
                return (fields, stepper.monitor.charge(carry[1], t)), fields

            times = clock.time(jnp.arange(1, count + 1))
            (_, watch), later = jax.lax.scan(step, (fields, watch), times)
            levels += [jax.tree.map(lambda x, i=i: x[i], later) for i in range(count)]
        return self._started(Carry(self.method._init(levels), jnp.int32(count), watch), levels)

    def resume(self, stepper: "Stepper", carry: Carry) -> tuple[Carry, Fields]:
        """Like `begin`, from the full state of the same method and step."""
        fields = stepper.fields(carry)
        watch = stepper.monitor.start(self.clock.time(carry.step), fields, carry.watch)
        return self._started(carry._replace(watch=watch), [fields])

    def _started(self, carry: Carry, levels: list[Fields]) -> tuple[Carry, Fields]:
        valid = self.model.valid()
        if self.recorder.sensors is not None:
            valid &= jnp.isfinite(self.recorder.sensors.weights).all()
        watch = carry.watch._replace(failed_at=jnp.where(valid, carry.watch.failed_at, 0))
        return carry._replace(watch=watch), jax.tree.map(lambda *x: jnp.stack(x), *levels)


class Stepper(eqx.Module):
    system: System
    prepared: Any
    monitor: Monitor
    recorder: Recorder
    clock: Clock
    method: Method = eqx.field(static=True)

    def fields(self, carry: Carry) -> Fields:
        return self.method._fields(carry.state, self.clock.dt)

    def advance(self, carry: Carry) -> Carry:
        clock, monitor = self.clock, self.monitor
        # Padding steps are discarded, but must not ask the sources about times beyond the end.
        step = jnp.minimum(carry.step + 1, clock.last)
        t = clock.time(step)
        state = self.method._step(self.system, self.prepared, carry.state, t, clock.dt)
        watch = monitor.charge(carry.watch, t)

        def check(watch: Watch, before: Any, now: Any) -> Watch:
            fields = (self.method._fields(x, clock.dt) for x in (before, now))
            return monitor.check(watch, step, *fields)

        due = (step % CHECK_EVERY == 0) | (step == clock.last)
        watched = jax.lax.stop_gradient((watch, carry.state, state))
        return Carry(state, step, jax.lax.cond(due, check, lambda watch, *_: watch, *watched))

    def sample(self, fields: Fields) -> Sample:
        return self.recorder.sample(self.system, fields)

    def snapshot(self, step: Any, fields: Fields) -> Snapshot:
        return self.recorder.snapshot(self.system, self.clock.time(step), fields)

    def march(self, carry: Carry, start: Any, stop: Any, capacity: int) -> tuple[Carry, Sample]:
        """Take a step for each of the samples `start` to `stop`. There is no reverse mode."""
        shapes = jax.eval_shape(lambda: self.sample(self.fields(carry)))
        samples = jax.tree.map(lambda s: jnp.zeros((capacity, *s.shape), s.dtype), shapes)

        def step(index: jax.Array, state: tuple[Carry, Sample]) -> tuple[Carry, Sample]:
            carry = self.advance(state[0])
            sample = self.sample(self.fields(carry))
            return carry, jax.tree.map(lambda all_, new: all_.at[index].set(new), state[1], sample)

        return jax.lax.fori_loop(start, stop, step, (carry, samples))
