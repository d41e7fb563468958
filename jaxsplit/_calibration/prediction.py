"""What the sensors of each experiment would record, as one traceable computation."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._choosing.planning import make_plan
from .._linalg.options import LinearSolver
from .._methods.base import Method
from .._operators.binding import bind
from .._operators.probes import cells_of
from .._problem.problem import Problem
from .._running.grid import TimeGrid
from .._running.plan import Plan
from .._running.resampling import resampled
from .._running.saving import Sample, Save
from .._running.schedule import run_whole
from .._running.stepper import begin
from .._space.space import Space
from .._types import Array
from .measurements import Measurements

_FLOAT = np.dtype(np.float64)
_FEWEST_STEPS = 8

Simulate = Callable[[int, Plan], tuple[Sample, jax.Array]]


class _Sensing(NamedTuple):
    plan: Plan  # without its problem and its grid, which change during a fit
    t: np.ndarray
    velocity: np.ndarray


class Predictor:
    """`arrays` is to be passed back in, so that it stays out of the compiled program."""

    def __init__(
        self,
        space: Space,
        problems: Sequence[Problem],
        data: Sequence[Measurements],
        dt: float,
        method: Method,
        linear_solver: LinearSolver,
        devices: jax.sharding.Mesh | None,
    ) -> None:
        self.t_end = max(float(measured.t[-1]) for measured in data)
        dt = min(dt, self.t_end / _FEWEST_STEPS)
        grid = TimeGrid.spanning(0.0, self.t_end, dt)
        self.method, self.dt, self.steps, self._devices = method, grid.dt, grid.last, devices
        sensing = []
        for problem, measured in zip(problems, data, strict=True):
            if measured.positions.shape[1] == space.mesh.dim:
                cells_of(
                    space._host, measured.positions, [f"The sensor {n!r}" for n in measured.names]
                )
            velocity = bool(measured.velocity.any())
            save = Save(sensors=measured.positions, times=measured.t, sensor_velocity=velocity)
            plan = make_plan(space, problem, grid, method, save, linear_solver)
            bare = eqx.tree_at(lambda plan: (plan.problem, plan.grid), plan, (None, None))
            sensing.append(_Sensing(bare, measured.t, measured.velocity))
        self.arrays = space, sensing

    def grid(self, until: float = np.inf, refinement: int = 1) -> TimeGrid:
        """Enough steps to interpolate up to the time `until`."""
        last = np.clip(np.floor(until / self.dt) + 3, _FEWEST_STEPS, self.steps) * refinement
        return TimeGrid(0.0, self.dt / refinement, 0, int(last), float(last * self.dt / refinement))

    def __call__(
        self, arrays: Any, problems: Sequence[Problem], grid: TimeGrid | None
    ) -> list[Any]:
        """Each experiment's (times, sensors); NaN if its run fails.

        With a `grid` the run may be cut short or refined, but has no reverse mode.
        """
        space, sensing = arrays
        plans = [
            dataclasses.replace(
                each.plan, problem=bind(space, problem, _FLOAT), grid=grid or self.grid()
            )
            for problem, each in zip(problems, sensing, strict=True)
        ]
        simulate = _whole_run if grid is None else _part
        return [
            _interpolated(self.method, plan.grid, each.t, each.velocity, *result)
            for plan, each, result in zip(plans, sensing, self._each(simulate, plans), strict=True)
        ]

    def _each(self, simulate: Simulate, plans: list[Plan]) -> list[Any]:
        """Plans of one structure share their code, and are spread over the devices."""
        groups: dict[Any, list[int]] = {}
        for index, plan in enumerate(plans):
            leaves, tree = jax.tree.flatten(plan)
            groups.setdefault((tree, *map(jnp.shape, leaves)), []).append(index)
        results = {}
        for members in groups.values():
            if len(members) == 1:
                results[members[0]] = simulate(self.steps, plans[members[0]])
                continue
            stacked = _stacked(
                simulate, self.steps, [plans[index] for index in members], self._devices
            )
            for place, index in enumerate(members):
                results[index] = jax.tree.map(lambda x, place=place: x[place], stacked)
        return [results[index] for index in range(len(plans))]


def _stacked(simulate: Simulate, steps: int, plans: list[Plan], devices: Any) -> Any:
    if devices is not None:
        plans = plans + plans[-1:] * (-len(plans) % devices.size)
    alike = jax.tree.map(lambda first, *others: all(x is first for x in others), *plans)
    own = (eqx.filter(plan, alike, inverse=True) for plan in plans)
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *own)
    return _mapped(simulate, steps, devices, eqx.filter(plans[0], alike), stacked)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _mapped(simulate: Simulate, steps: int, devices: Any, shared: Plan, own: Plan) -> Any:
    def in_turn(shared: Plan, own: Plan) -> Any:
        return jax.lax.map(lambda one: simulate(steps, eqx.combine(shared, one)), own)

    if devices is None:
        return in_turn(shared, own)
    whole, split = jax.sharding.PartitionSpec(), jax.sharding.PartitionSpec(*devices.axis_names)
    spread = jax.shard_map(
        in_turn, mesh=devices, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    everywhere = jax.sharding.NamedSharding(devices, whole)
    return jax.lax.with_sharding_constraint(spread(shared, own), everywhere)


def _whole_run(steps: int, plan: Plan) -> tuple[Sample, jax.Array]:
    state, samples, _ = run_whole(plan, None, steps, None, True, False)
    return samples, state.budget.failed_at


@partial(jax.jit, static_argnums=0)
def _part(steps: int, plan: Plan) -> tuple[Sample, jax.Array]:
    # Gauss–Newton steps and standard errors need only a few digits of the Jacobian.
    inverter = dataclasses.replace(plan.inverter, rough_tangents=True)
    stepper, state, levels = begin(dataclasses.replace(plan, inverter=inverter))
    early = jax.lax.map(stepper.sample, levels)
    state, samples = stepper.march(state, state.step + 1, stepper.last + 1, 2 * steps + 1)
    samples = jax.tree.map(lambda all_, first: all_.at[: len(first)].set(first), samples, early)
    return samples, state.budget.failed_at


@partial(jax.jit, static_argnums=0)
def _interpolated(
    method: Method, grid: TimeGrid, t: Array, velocity: Array, samples: Sample, failed_at: Array
) -> jax.Array:
    z, v, *_ = resampled(method, samples, grid.last, grid.dt, t / grid.dt, jnp)
    assert z is not None
    poison = jnp.where(failed_at < 0, 1.0, jnp.nan)
    return poison * (z if v is None else jnp.where(velocity[None], v, z))
