"""What the sensors of each experiment would record, as one traceable computation."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import ModuleType
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from threadpoolctl import threadpool_limits

from .._accuracy.host_solver import HostSystem
from .._choosing.planning import make_plan
from .._errors import InputError, positive_number
from .._jaxtools.arrays import one_or_nan
from .._linalg.options import Chebyshev, LinearSolver
from .._methods.base import Method
from .._methods.gauss import Gauss
from .._operators.binding import bind
from .._operators.probes import cells_of, probes
from .._problem.problem import Problem
from .._running.grid import TimeGrid
from .._running.plan import Plan
from .._running.resampling import sensor_series
from .._running.saving import Sample, Save
from .._running.schedule import run_whole
from .._running.stepper import begin
from .._simulation.modes import averaged_modes, unknown_count
from .._simulation.response import laplace_response
from .._space.space import Space
from .._types import Array, Number
from .measurements import Measurements
from .records import Data, Record, Series
from .spectra import Resonances, Spectrum

_FLOAT = np.dtype(np.float64)
_FEWEST_STEPS = 8

Simulate = Callable[[int, Plan], tuple[Sample, jax.Array]]


Deform: TypeAlias = Callable[[jax.Array, PyTree], Array | Sequence[Number]]

# Modes are computed up to this factor above a list's highest, at the starting values.
_MODES_BEYOND = 1.5


class Predictor:
    """`arrays` is to be passed back in, so that it stays out of the compiled program."""

    def __init__(
        self,
        space: Space,
        problems: Sequence[Problem],
        data: Sequence[Data],
        dt: float | None,
        method: Method,
        linear_solver: LinearSolver,
        devices: jax.sharding.Mesh | None,
        deform: Deform | None,
        lead: float,
    ) -> None:
        """The runs go on for the time `lead` after the data, which a negative delay may need."""
        self.data, self.method, self._devices, self._deform = data, method, devices, deform
        self.may_factorise = not isinstance(linear_solver, Chebyshev)
        ends = [float(each.t[-1]) for each in data if isinstance(each, Measurements)]
        self.t_end, self.lead, self.dt, self.steps = max(ends, default=np.inf), lead, math.nan, 0
        if ends:
            if dt is None:
                raise InputError("dt is needed to fit traces. Give the time step.")
            dt = min(positive_number("dt", dt), self.t_end / _FEWEST_STEPS)
            grid = TimeGrid.spanning(0.0, self.t_end + lead, dt)
            self.dt, self.steps = grid.dt, grid.last
        plans, self.mode_counts = {}, {}
        # Whether the runs are linear, on a fixed shape, and on one device.
        self.is_plain = deform is None and devices is None
        for index, (problem, each) in enumerate(zip(problems, data, strict=True)):
            shaped = self.shaped(space, problem)
            if isinstance(each, Resonances):
                self.mode_counts[index] = _mode_count(shaped, problem, each)
            elif each.positions.shape[1] == space.mesh.dim:
                cells_of(shaped._host, each.positions, [f"The sensor {n!r}" for n in each.names])
            if isinstance(each, Measurements):
                rates = bool(each._kinds.any())
                save = Save(sensors=each.positions, times=each.t[:1], sensor_velocity=rates)
                plan = make_plan(shaped, problem, grid, method, save, linear_solver)
                self.is_plain &= not plan.problem.system.forcing.nonlinear
                plans[index] = eqx.tree_at(
                    lambda plan: (plan.problem, plan.grid), plan, (None, None)
                )
        self.arrays = space, plans

    def shaped(self, space: Space, problem: Problem) -> Space:
        deform = self._deform
        return space if deform is None else space.deformed(lambda x: deform(x, problem.args))

    def grid(self, until: float = np.inf) -> TimeGrid | None:
        """Enough steps to interpolate up to the time `until`."""
        if not self.steps:
            return None
        last = int(np.clip(np.floor((until + self.lead) / self.dt) + 3, _FEWEST_STEPS, self.steps))
        return TimeGrid(0.0, self.dt, 0, last, float(last * self.dt))

    def __call__(
        self,
        arrays: Any,
        problems: Sequence[Problem],
        models: Mapping[int, Any],
        grid: TimeGrid | None,
    ) -> list[Any]:
        """What the `models` of some experiments need, by their number; NaN if a run fails.

        With a `grid` the runs may be cut short, but have no reverse mode.
        """
        (space, bare), plans, results = arrays, {}, {}
        for index, model in models.items():
            shaped, problem = self.shaped(space, problems[index]), problems[index]
            if index not in bare:
                results[index] = self.steady(shaped, problem, index, model)
                continue
            plan = dataclasses.replace(
                bare[index], problem=bind(shaped, problem, _FLOAT), grid=grid or self.grid()
            )
            if self._deform is not None:
                sensors = probes(shaped._host, "sensors", self.data[index].positions, _FLOAT)  # type: ignore[union-attr]
                plan = eqx.tree_at(lambda plan: plan.recorder.sensors, plan, sensors)
            plans[index] = plan
        runs = self._each(_whole_run if grid is None else _part, list(plans.values()))
        for (index, plan), run in zip(plans.items(), runs, strict=True):
            results[index] = _series(self.method, plan.grid, models[index].kinds, *run)
        return [results[index] for index in models]

    def steady(self, space: Space, problem: Problem, index: int, model: Any) -> jax.Array:
        """Of an experiment in the frequency domain."""
        if isinstance(data := self.data[index], Spectrum):
            return laplace_response(space, problem, model.s, data.positions)
        return averaged_modes(space, problem, self.mode_counts[index], model.channels > 1)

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
    state, samples = stepper.march(state, state.step + 1, stepper.last + 1, steps + 1)
    samples = jax.tree.map(lambda all_, first: all_.at[: len(first)].set(first), samples, early)
    return samples, state.budget.failed_at


@partial(jax.jit, static_argnums=0)
def _series(
    method: Method, grid: TimeGrid, kinds: Array, samples: Sample, failed_at: Array
) -> Series:
    series = measured_series(method, grid, kinds, samples, jnp)
    return series._replace(coefficients=one_or_nan(failed_at < 0) * series.coefficients)


def measured_series(
    method: Method, grid: TimeGrid, kinds: Array, samples: Sample, xp: ModuleType
) -> Series:
    series = sensor_series(method, samples, grid.last, grid.dt, xp)
    return Series(xp.take_along_axis(series, kinds[None, None, None], 0)[0], grid.last, grid.dt)


def _mode_count(space: Space, problem: Problem, data: Resonances) -> int:
    most, wanted = min(unknown_count(space), 300), _MODES_BEYOND * data.frequency.max()
    count = min(most, 4 * len(data.frequency) + 8)
    while (highest := float(averaged_modes(space, problem, count)[-1, 0])) < wanted:
        # By Weyl's law.
        needed = math.ceil(1.2 * count * (wanted / max(highest, 1e-9 * wanted)) ** space.mesh.dim)
        if count == most or needed > 4 * most:
            if highest >= data.frequency.max():
                break
            raise InputError(
                f"The resonances reach {data.frequency.max():.4g}, but at the starting values "
                f"mode {count} is only at {highest:.4g}, and at most {most} are computed. Check "
                "the unit and the start, or leave out the highest."
            )
        count = min(most, needed)
    return count


def host_series(
    space: Space, problem: Problem, record: Record, method: Gauss, grid: TimeGrid
) -> Series:
    """Of traces, by SciPy, which compiles nothing."""
    data = record.data
    assert isinstance(data, Measurements)
    with threadpool_limits(1, "blas"):
        samples = HostSystem(space, problem).samples(data.positions, method.stages, grid, 1e-10)
    return measured_series(method, grid, data._kinds, samples, np)
