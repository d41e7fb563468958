"""What the sensors of each experiment would record, on either engine."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._errors import InputError, positive_number
from ..._jaxtools.arrays import one_or_nan, store
from ..._jaxtools.engines import Engine, on_engine
from ..._jaxtools.loops import each
from ..._jaxtools.values import is_tracing, namespace
from ..._linalg.options import LinearSolver
from ..._methods.base import Method
from ..._operators.binding import bind
from ..._operators.probes import cells_of, probes
from ..._problem.problem import Problem
from ..._running.costs import Size, Work, choose_engine, must_compile
from ..._running.grid import TimeGrid
from ..._running.plan import Plan
from ..._running.planning import Options, make_plan
from ..._running.resampling import sensor_series
from ..._running.saving import Sample, Save
from ..._running.schedule import run_whole
from ..._running.stepper import begin
from ..._simulation.modes import crowd_among, mode_table, mode_table_nearby, needs_damping
from ..._simulation.projection import Projection
from ..._simulation.response import laplace_response, response_nearby
from ..._space.space import Space
from ..._types import Array, Number
from ..data.measurements import Measurements
from ..data.records import Data, Responses, Series, View
from ..data.spectra import Resonances, Spectrum

_FLOAT = np.dtype(np.float64)
_FEWEST_STEPS = 8
# Where a projection's response is off by more than this share, its slopes are not used.
_ROUGH = 3e-3
# Modes are computed up to this factor above a list's highest, at the starting values.
_MODES_BEYOND, _MOST_MODES = 1.5, 300
# A search costs about as much as this many Jacobians, whose program is as long as so many runs'.
_JACOBIANS, _COMPILATIONS = 15, 2.5

# With its Jacobians, stages and bias, for a few unknowns.
_RUNS_OF_A_FIT = 150
QUICKER_ROUTES = (
    "After a strike, fit the recording's resonances; under a steady force, its spectrum against a "
    'reference sensor. In a case, that is use = "resonances" or use = "spectrum". Or fit a short '
    "window of the traces."
)

Simulate = Callable[[int, Plan], tuple[Sample, jax.Array]]
Deform: TypeAlias = Callable[[jax.Array, PyTree], Array | Sequence[Number]]
# Of one experiment: a `Series`, a complex response, or a table of modes.
Result: TypeAlias = Any


class Computing(NamedTuple):
    """How the simulations of a fit are made."""

    method: Method
    dt: float | None
    linear_solver: LinearSolver = None
    devices: jax.sharding.Mesh | None = None
    deform: Deform | None = None
    engine: str = "auto"


class Plans(NamedTuple):
    """An argument of compiled programs, so that its arrays stay out of them."""

    space: Space
    bare: dict[int, Plan]  # of the experiments with traces; without a problem and a grid


class Predictor:
    def __init__(
        self,
        space: Space,
        problems: Sequence[Problem],
        data: Sequence[Data],
        computing: Computing,
        lead: float,
    ) -> None:
        """The runs go on for the time `lead` after the data, which a negative delay may need."""
        self.space, self.data, self.computing, self._starts = space, data, computing, problems
        self.method, self.lead, self.dt, self.steps = computing.method, lead, math.nan, 0
        self._traces = {i: each for i, each in enumerate(data) if isinstance(each, Measurements)}
        self.t_end = max((float(each.t[-1]) for each in self._traces.values()), default=np.inf)
        if self._traces:
            if computing.dt is None:
                raise InputError("dt is needed to fit traces. Give the time step.")
            dt = min(positive_number("dt", computing.dt), self.t_end / _FEWEST_STEPS)
            grid = TimeGrid.spanning(0.0, self.t_end + lead, dt)
            self.dt, self.steps = grid.dt, grid.last

        self._mode_lists: dict[int, tuple[int, bool]] = {}  # how many, and whether damped
        for index, (problem, measured) in enumerate(zip(problems, data, strict=True)):
            shaped = self.shaped(space, problem)
            if isinstance(measured, Resonances):
                self._mode_lists[index] = _mode_list(shaped, problem, measured)
            elif measured.positions.shape[1] == space.mesh.dim:
                names = [f"The sensor {name!r}" for name in measured.names]
                cells_of(shaped._host, measured.positions, names)
                if (reference := getattr(measured, "reference", None)) is not None:
                    cells_of(shaped._host, reference[None], ["The reference"])
        spectra = {i: each for i, each in enumerate(data) if isinstance(each, Spectrum)}
        self._projections = {i: Projection(each._probes) for i, each in spectra.items()}
        self._adapted: dict[int, Responses] = {}
        self._exact: dict[int, tuple[np.ndarray, ...]] = {}
        self._only_compiled = bool(computing.devices or must_compile(space._base, is_tracing()))
        # Planning is also what checks the problems.
        self._quick = self._plans("jax" if self._only_compiled else "scipy")

    def __getstate__(self) -> dict[str, Any]:
        """Factorisations cannot be pickled."""
        projections = {i: Projection(self.data[i]._probes) for i in self._projections}  # type: ignore[union-attr]
        return vars(self) | {"_projections": projections, "_adapted": {}}

    @cached_property
    def compiled(self) -> Plans:
        return self._quick if self._only_compiled else self._plans("jax")

    def engine(self, until: float, slopes: int) -> Engine:
        """For results up to the time `until`, with so many derivatives."""
        wanted = self.computing.engine
        if self._only_compiled and wanted == "auto":
            return "jax"
        if (self._mode_lists or not self._traces) and wanted == "auto":
            return "scipy"  # it solves for a compiled response too, and is far quicker at modes
        steps = (self.grid(until).last if self.steps else 0) * len(self._traces) * (1 + slopes)
        work = Work(
            Size.of(self.space.mesh, self.space.degree), self.method, steps, self._nonlinear
        )
        program = "fit", self.method, self.steps, slopes
        host, traced = self.space._base, self.computing.devices is not None
        return choose_engine(wanted, host, traced, program, work, _COMPILATIONS, _JACOBIANS)

    def mode_count(self, index: int) -> int:
        return self._mode_lists[index][0]

    def modes(self, space: Space, problem: Problem, index: int) -> np.ndarray:
        """The table of modes that an experiment's resonances are paired with."""
        return np.asarray(
            mode_table(self.shaped(space, problem), problem, *self._mode_lists[index])
        )

    def shaped(self, space: Space, problem: Problem) -> Space:
        deform = self.computing.deform
        return space if deform is None else space.deformed(lambda x: deform(x, problem.args))

    def grid(self, until: float = np.inf) -> TimeGrid:
        """Enough steps to interpolate up to the time `until`."""
        wanted = np.floor((until + self.lead) / self.dt) + 3 if self.steps else 0
        last = int(np.clip(wanted, _FEWEST_STEPS, self.steps))
        return TimeGrid(0.0, self.dt, 0, last, float(last * self.dt))

    def __call__(
        self,
        plans: Plans,
        problems: Sequence[Problem],
        views: Mapping[int, View],
        until: float | None = None,
    ) -> list[Result]:
        """Traceable: what the `views` of some experiments need, by their number; NaN on failure.

        With `until` the runs may be cut short, but have no reverse mode.
        """
        timed = [index for index in views if index in self._traces]
        filled = [self._filled(plans, index, problems[index], until, "jax") for index in timed]
        runs = self._together(_whole_run if until is None else _part, filled)
        results: dict[int, Result] = {
            index: _series(self.method, plan.grid, self._traces[index]._kinds, *run)
            for index, plan, run in zip(timed, filled, runs, strict=True)
        }
        for index in views.keys() - results.keys():
            space = self.shaped(plans.space, problems[index])
            results[index] = self.steady(space, problems[index], index, views[index])
        return [results[index] for index in views]

    def nearby(
        self, problem: Problem, index: int, view: Any, until: float
    ) -> Callable[[Problem], Result]:
        """Without compiling: an experiment's result, for `problem` or to first order near it."""
        measured, space = self.data[index], self.shaped(self.space, problem)
        if isinstance(measured, Measurements):

            def run(changed: Problem) -> Series:
                plan = self._filled(self._quick, index, changed, until, "scipy")
                return _series(self.method, plan.grid, measured._kinds, *_part(self.steps, plan))

            return run
        if isinstance(measured, Spectrum):
            steady: Any = self._response_nearby(space, problem, index, view)
        else:
            steady = mode_table_nearby(space, problem, *self._mode_lists[index], view.channels > 1)
        return lambda changed: steady(self.shaped(self.space, changed), changed)

    def _response_nearby(
        self, space: Space, problem: Problem, index: int, view: Responses
    ) -> Callable[[Space, Problem], np.ndarray]:
        """The slopes are a projection's, and so are the values for a view that is `rough`."""
        probes = self.data[index]._probes  # type: ignore[union-attr]
        projection, arguments = self._projections[index], (space, problem, view.s, probes)
        if projection.usable and self._adapted.get(index) is not view:
            self._adapted[index] = view
            projection.adapt(*arguments[:3])
        if not projection.usable:
            return response_nearby(*arguments)
        rough = response_nearby(*arguments, projection.equations)
        if view.rough:
            return rough
        here, (last, exact) = rough(space, problem), self._exact.get(index, (np.empty(0),) * 2)
        if not np.array_equal(here, last):  # the fit's last point is asked for twice
            exact = np.asarray(laplace_response(*arguments))
            self._exact[index] = here, exact
        correction = exact - here
        if not np.linalg.norm(correction) < _ROUGH * np.linalg.norm(exact):
            self._adapted.pop(index)
            return response_nearby(*arguments)
        return lambda moved, changed: rough(moved, changed) + correction

    def steady(self, space: Space, problem: Problem, index: int, view: Any) -> Array:
        """Of an experiment in the frequency domain."""
        if isinstance(measured := self.data[index], Spectrum):
            return laplace_response(space, problem, view.s, measured._probes)
        return mode_table(space, problem, *self._mode_lists[index])

    def _plans(self, engine: Engine) -> Plans:
        options, bare = Options(self.computing.linear_solver, _FLOAT, engine), {}
        self._nonlinear = False
        for index, measured in self._traces.items():
            problem = self._starts[index]
            space = self.shaped(self.space, problem)
            plan = make_plan(space, problem, self.grid(), self.method, _save(measured), options)
            self._nonlinear |= plan.problem.system.forcing.nonlinear
            bare[index] = dataclasses.replace(plan, problem=None, grid=None)  # type: ignore[arg-type]
        return Plans(self.space, bare)

    def _filled(
        self, plans: Plans, index: int, problem: Problem, until: float | None, engine: Engine
    ) -> Plan:
        space, plan = self.shaped(plans.space, problem), plans.bare[index]
        recorder, grid = plan.recorder, self.grid(np.inf if until is None else until)
        if self.computing.deform is not None:
            sensors = probes(space._host, "sensors", self._traces[index].positions, _FLOAT)
            recorder = dataclasses.replace(recorder, sensors=sensors)
        discrete = bind(space, problem, _FLOAT, engine)
        return dataclasses.replace(plan, problem=discrete, grid=grid, recorder=recorder)

    def _together(self, simulate: Simulate, plans: list[Plan]) -> list[tuple[Sample, jax.Array]]:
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
            alike = [plans[index] for index in members]
            stacked = _stacked(simulate, self.steps, alike, self.computing.devices)
            for place, index in enumerate(members):
                results[index] = jax.tree.map(lambda x, place=place: x[place], stacked)
        return [results[index] for index in range(len(plans))]


def slowness(predictor: Predictor) -> str | None:
    """A sentence, if its traces would take hours to fit."""
    size = Size.of(predictor.space.mesh, predictor.space.degree)
    return too_slow(Work(size, predictor.method, predictor.steps))


def too_slow(run: Work) -> str | None:
    if (hours := _RUNS_OF_A_FIT * run.soonest() / 3600) < 1:
        return None
    return (
        f"A fit of the whole traces takes {run.steps:.2g} steps for each run, and about "
        f"{hours:.2g} "
        f"hours in all. {QUICKER_ROUTES}"
    )


def series_on(
    space: Space, problem: Problem, measured: Measurements, method: Method, grid: TimeGrid
) -> Series:
    """Of one run on any space, by whichever engine ends sooner."""
    plan = make_plan(space, problem, grid, method, _save(measured), whole=True)
    samples, failed_at = jax.device_get(_part(grid.last, plan))
    plan.diagnosis.raise_if_failed(failed_at)
    return _series(method, grid, measured._kinds, samples, failed_at)


def _save(measured: Measurements) -> Save:
    rates = bool(measured._kinds.any())
    return Save(sensors=measured.positions, times=measured.t[:1], sensor_velocity=rates)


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


@partial(on_engine, deciding=lambda _, plan: plan.problem.system.bulk.grid.free, static=(0,))
def _part(steps: int, plan: Plan) -> tuple[Sample, jax.Array]:
    # Gauss–Newton steps and standard errors need only a few digits of the Jacobian.
    inverter = dataclasses.replace(plan.inverter, rough_tangents=True)
    stepper, state, levels = begin(dataclasses.replace(plan, inverter=inverter))
    early = each(stepper.sample, levels)
    state, samples = stepper.march(state, state.step + 1, stepper.last + 1, steps + 1)
    samples = jax.tree.map(
        lambda all_, first: store(all_, slice(len(first)), first), samples, early
    )
    return samples, state.budget.failed_at


@partial(on_engine, deciding=lambda *arguments: arguments[3], static=(0,))
def _series(
    method: Method, grid: TimeGrid, kinds: Array, samples: Sample, failed_at: Array
) -> Series:
    xp = namespace(samples)
    series = sensor_series(method, samples, grid.last, grid.dt, xp)
    measured = xp.take_along_axis(series, kinds[None, None, None], 0)[0]
    return Series(one_or_nan(failed_at < 0) * measured, grid.last, grid.dt)


def _mode_list(space: Space, problem: Problem, data: Resonances) -> tuple[int, bool]:
    given, listed = data._given_modes, 0 if data.mode is None else data.mode.max() + 1
    if (given >= 0).all():
        return listed, needs_damping(space, problem, listed)
    most, wanted = min(space._base.unknown_count, _MOST_MODES), _MODES_BEYOND * data.frequency.max()
    count = min(most, max(4 * len(data.frequency) + 8, listed))
    damped = needs_damping(space, problem, count)
    while (found := np.asarray(mode_table(space, problem, count, damped))[:, 0])[-1] < wanted:
        # By Weyl's law.
        needed = math.ceil(1.2 * count * (wanted / max(found[-1], 1e-9 * wanted)) ** space.mesh.dim)
        if count == most or needed > 4 * most:
            if found[-1] >= data.frequency.max():
                break
            advice = "Check the unit and the start, or leave out the highest."
            raise InputError(
                f"The resonances reach {data.frequency.max():.4g}, but at the starting values "
                f"mode {count} is only at {found[-1]:.4g}, and at most {most} are computed. "
                f"{crowd_among(found, np.inf) or advice}"
            )
        count = min(most, needed)
    return count, damped
