"""What the sensors of each experiment would record, as one traceable computation."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._model.binding import bind
from .._model.probes import cells_of
from .._model.problem import Problem
from .._space.space import Space
from .._stepping.methods.base import Method
from .._stepping.planning import fresh_course, plan
from .._stepping.saving import Recorder, Sample, Save
from .._stepping.solve import run_job
from .._stepping.solver_choice import Solvers
from .._stepping.stepper import Clock, Job
from .measurements import Measurements

_FLOAT = np.dtype(np.float64)
_FEWEST_STEPS = 8

Simulate = Callable[[int, Job], tuple[Sample, jax.Array]]


class _Sensing(NamedTuple):
    solvers: Solvers
    recorder: Recorder
    t: Any
    velocity: Any


class Predictor:
    """`arrays` is to be passed back in, so that it stays out of the compiled program."""

    def __init__(
        self,
        space: Space,
        problems: Sequence[Problem],
        data: Sequence[Measurements],
        dt: float,
        method: Method,
        linear_solver: Any,
        devices: jax.sharding.Mesh | None,
    ) -> None:
        self.t_end = max(float(measured.t[-1]) for measured in data)
        dt = min(dt, self.t_end / _FEWEST_STEPS)
        course = fresh_course(space._host, method, 0.0, self.t_end, dt)
        self.method, self.dt, self.steps, self._devices = method, course.dt, course.last, devices
        sensing = []
        for problem, measured in zip(problems, data, strict=True):
            if measured.positions.shape[1] == space.mesh.dim:
                cells_of(
                    space._host, measured.positions, [f"The sensor {n!r}" for n in measured.names]
                )
            save = Save(sensors=measured.positions, sensor_velocity=bool(measured.velocity.any()))
            job = plan(space, problem, course, save, linear_solver, _FLOAT).job
            sensing.append(_Sensing(job.solvers, job.recorder, measured.t, measured.velocity))
        self.arrays = space, sensing

    def clock(self, until: float = np.inf, refinement: int = 1) -> Clock:
        """Enough steps to interpolate up to the time `until`."""
        last = np.clip(np.floor(until / self.dt) + 3, _FEWEST_STEPS, self.steps) * refinement
        return Clock(np.float64(0), np.float64(self.dt / refinement), np.int32(last))

    def __call__(self, arrays: Any, problems: Sequence[Problem], clock: Clock | None) -> list[Any]:
        """Each experiment's (times, sensors); NaN if its run fails.

        With a `clock` the run may be cut short or refined, but has no reverse mode.
        """
        space, sensing = arrays
        jobs = [
            Job(
                bind(space, problem, _FLOAT),
                each.solvers,
                each.recorder,
                clock or self.clock(),
                self.method,
            )
            for problem, each in zip(problems, sensing, strict=True)
        ]
        simulate = _whole_run if clock is None else _part
        return [
            _interpolated(job.clock, each.t, each.velocity, *result)
            for job, each, result in zip(jobs, sensing, self._each(simulate, jobs), strict=True)
        ]

    def _each(self, simulate: Simulate, jobs: list[Job]) -> list[Any]:
        """Jobs of one structure share their code, and are spread over the devices."""
        groups: dict[Any, list[int]] = {}
        for index, job in enumerate(jobs):
            leaves, tree = jax.tree.flatten(job)
            groups.setdefault((tree, *map(jnp.shape, leaves)), []).append(index)
        results = {}
        for members in groups.values():
            if len(members) == 1:
                results[members[0]] = simulate(self.steps, jobs[members[0]])
                continue
            stacked = _stacked(
                simulate, self.steps, [jobs[index] for index in members], self._devices
            )
            for place, index in enumerate(members):
                results[index] = jax.tree.map(lambda x, place=place: x[place], stacked)
        return [results[index] for index in range(len(jobs))]


def _stacked(simulate: Simulate, steps: int, jobs: list[Job], devices: Any) -> Any:
    if devices is not None:
        jobs = jobs + jobs[-1:] * (-len(jobs) % devices.size)
    alike = jax.tree.map(lambda first, *others: all(x is first for x in others), *jobs)
    own = (eqx.filter(job, alike, inverse=True) for job in jobs)
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *own)
    return _mapped(simulate, steps, devices, eqx.filter(jobs[0], alike), stacked)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _mapped(simulate: Simulate, steps: int, devices: Any, shared: Job, own: Job) -> Any:
    def in_turn(shared: Job, own: Job) -> Any:
        return jax.lax.map(lambda one: simulate(steps, eqx.combine(shared, one)), own)

    if devices is None:
        return in_turn(shared, own)
    whole, split = jax.sharding.PartitionSpec(), jax.sharding.PartitionSpec(*devices.axis_names)
    spread = jax.shard_map(
        in_turn, mesh=devices, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    everywhere = jax.sharding.NamedSharding(devices, whole)
    return jax.lax.with_sharding_constraint(spread(shared, own), everywhere)


def _whole_run(steps: int, job: Job) -> tuple[Sample, jax.Array]:
    carry, samples, _ = run_job(job, None, steps, None, True, False)
    return samples, carry.watch.failed_at


@partial(jax.jit, static_argnums=0)
def _part(steps: int, job: Job) -> tuple[Sample, jax.Array]:
    # Gauss–Newton steps and standard errors need only a few digits of the Jacobian.
    main = dataclasses.replace(job.solvers.main, rough_tangents=True)
    stepper = dataclasses.replace(job, solvers=Solvers(main, job.solvers.start)).stepper()
    carry, levels = job.begin(stepper)
    early = jax.lax.map(stepper.sample, levels)
    carry, samples = stepper.march(carry, carry.step + 1, job.clock.last + 1, 2 * steps + 1)
    samples = jax.tree.map(lambda all_, first: all_.at[: len(first)].set(first), samples, early)
    return samples, carry.watch.failed_at


@jax.jit
def _interpolated(
    clock: Clock, t: Any, velocity: Any, samples: Sample, failed_at: Any
) -> jax.Array:
    """Cubic polynomials through the four nearest steps."""
    values = samples.sensors
    if samples.sensor_velocity is not None:
        values = jnp.where(velocity[None], samples.sensor_velocity, values)
    position = jnp.clip(t / clock.dt, 0, clock.last)
    first = jnp.clip(jnp.floor(position).astype(jnp.int32) - 1, 0, clock.last - 3)
    s = (position - first)[:, None]
    weights = (
        (1 - s) * (s - 2) * (s - 3) / 6,
        s * (s - 2) * (s - 3) / 2,
        s * (1 - s) * (s - 3) / 2,
        s * (s - 1) * (s - 2) / 6,
    )
    poison = jnp.where(failed_at < 0, 1.0, jnp.nan)
    return poison * sum(weight * values[first + k] for k, weight in enumerate(weights))
