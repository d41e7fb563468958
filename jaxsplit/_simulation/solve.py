"""The driver that users call."""

import math
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .. import _limits
from .._errors import InputError, positive_number, require_type
from .._jaxtools.arrays import one_or_nan
from .._jaxtools.engines import for_users, on_engine
from .._jaxtools.sharded import per_device
from .._jaxtools.values import as_array, float_type, is_concrete, is_tracing, namespace
from .._linalg.options import Chebyshev, Direct
from .._methods.base import Method
from .._methods.splitting import PAPER
from .._operators.binding import require_space_and_problem
from .._operators.pair import Fields, Pair
from .._problem.problem import Problem
from .._running.failure import checked
from .._running.grid import TimeGrid
from .._running.plan import Plan
from .._running.planning import Options, make_plan
from .._running.resampling import resampled
from .._running.saving import LAST_FIELDS, Sample, Save
from .._running.schedule import run_whole
from .._running.stepper import RunState
from .._space.sources import warn_of_missed_sources
from .._space.space import Space
from .._types import Array
from .solution import Computation, Solution


def solve(
    space: Space,
    problem: Problem,
    t_end: float,
    dt: float,
    *,
    method: Method = PAPER,
    save: Save = LAST_FIELDS,
    linear_solver: Direct | Chebyshev | None = None,
    start: Solution | None = None,
    throw: bool = True,
    checkpoint: bool = True,
    dtype: DTypeLike | None = None,
    progress: bool = False,
    engine: Literal["auto", "jax", "scipy"] = "auto",
) -> Solution:
    """Take N = ⌈t_end / dt⌉ equal steps. Works under `jit`, `vmap`, `grad` and `jacfwd`.

    Args:
        space: From `discretize`.
        problem: The coefficients, sources and initial values. Any of them may be traced.
        t_end, dt: Plain numbers; they cannot be traced.
        method: `Splitting`, `Gauss`, `CrankNicolson`, `ImexCrankNicolson` or `BDF2`.
        save: What to keep.
        linear_solver: `Direct()` or `Chebyshev()`; `None` picks the cheaper.
        start: An earlier solution to continue, in place of `u0` and `v0`; `t_end` still counts
            from zero. With the same method and step, the result is that of an unbroken run.
        throw: Raise an error if the run fails. If false, see `Solution.ok`.
        checkpoint: Recompute steps in reverse mode, so that memory grows like √N instead of N.
        dtype: `"float32"` for single precision. By default float64, which needs JAX's 64-bit mode.
        progress: Show a progress bar, by calling back to Python from the time loop.
        engine: `"jax"` compiles the run, and `"scipy"` starts at once. `"auto"` takes whichever
            should end sooner, and compiles all that is traced, on a GPU or often repeated.

    Raises:
        InputError: If an argument is not usable.
        SimulationError: If the run blows up. Under `jit`, JAX wraps it in its own error.
    """
    dtype = float_type(dtype)
    require_space_and_problem(space, problem)
    grid, earlier = _continuation(space, method, positive_number("t_end", t_end), dt, start, dtype)
    options = Options(linear_solver, dtype, engine)
    plan = make_plan(space, problem, grid, method, save, options, whole=True, start=earlier)
    walls = plan.problem.system.walls
    if start is not None and walls is not None:
        before = jax.tree.leaves(start._state.vectors, lambda x: isinstance(x, Pair))[0]
        if len(before.walls) != len(walls.places):
            raise InputError("start has walls with another number of branches. Keep that number.")
    if plan.engine == "scipy":
        earlier = jax.device_get(earlier)
    steps = grid.last - grid.first
    _require_room(space, plan, steps, save.every, dtype)
    _require_inside(grid, save.times)
    if is_concrete(plan) and not is_tracing() and space._base.devices is None:
        warn_of_missed_sources(space._host, problem, grid.t_end)
    every = None if save.every is None else min(int(save.every), steps)
    state, samples, snapshots = run_whole(
        plan, earlier, steps, every, bool(checkpoint), bool(progress)
    )

    if save.times is not None:
        samples = _at_times(plan.method, samples, grid, save.times)
    elif save.sensor_acceleration:
        steps_t = grid.times(np.arange(grid.first, grid.last + 1))
        acceleration = _at_times(plan.method, samples, grid, steps_t).sensor_acceleration
        samples = samples._replace(sensor_acceleration=acceleration)
    for name in ("sensor_velocity", "sensor_acceleration"):
        if not getattr(save, name):
            samples = samples._replace(**{name: None})

    failed_at = state.budget.failed_at
    if throw and is_concrete(failed_at):
        plan.diagnosis.raise_if_failed(failed_at)
    elif throw:
        failed_at = checked(failed_at, plan.diagnosis)
    if not is_concrete(failed_at) or np.asarray(failed_at) >= 0:
        poison = one_or_nan(failed_at < 0, dtype)
        samples, snapshots = jax.tree.map(lambda x: poison * x, (samples, snapshots))
    elif throw:
        failed_at = np.asarray(failed_at)  # so that nothing is compiled for a comparison
    times = grid.times(grid.first + _saved_steps(steps, every))
    arrays = {
        "t": times.astype(dtype),
        **snapshots._asdict(),
        **{name: x for name, x in samples._asdict().items() if name != "stages"},
        "ok": failed_at < 0,
    }
    with jax.debug_nans(False):  # those of a failed run are meant
        arrays = for_users(arrays)
    return Solution(
        **arrays,
        _how=Computation(plan.engine, plan.linear_solver),
        _times=save.times,
        _positions=None if save.sensors is None else as_array("sensors", save.sensors, float),
        _names=save._names,
        _moved=space._moved,
        _state=state,
        _grid=grid,
        _method=plan.method,
        _host=space._base,
    )


def _continuation(
    space: Space, method: Method, t_end: float, dt: float, start: Solution | None, dtype: np.dtype
) -> tuple[TimeGrid, RunState | Fields | None]:
    if start is None:
        return TimeGrid.spanning(0.0, t_end, dt), None
    require_type("start", start, Solution, "the result of an earlier solve")
    before, state = start._grid, start._state
    same = start._host is space._base or start._host.digest == space._base.digest
    if not same or start.u.dtype != dtype or start.u.ndim != 2:
        raise InputError("start must be one solution on the same space, in the same precision.")
    if is_concrete(start.ok) and not start.ok:
        raise InputError("start is a run that failed, so it cannot be continued.")
    if t_end <= before.t_end:
        raise InputError(
            f"t_end ({t_end:g}) must be later than the end of start ({before.t_end:g})."
        )
    grid = TimeGrid.spanning(before.t_end, t_end, dt)
    last = before.last + grid.last
    same_step = math.isclose(before.origin + last * before.dt, t_end, rel_tol=1e-13)
    if method == start._method and same_step and last <= _limits.STEPS:
        return before._replace(first=before.last, last=last, t_end=t_end), state
    fields = start._method.fields(state.vectors, np.asarray(before.dt, dtype))
    if is_concrete(start.ok):
        return grid, fields
    return grid, jax.tree.map(lambda x: jnp.where(start.ok, x, jnp.nan), fields)


def _inside(grid: TimeGrid, times: Array) -> Array:
    slack = 8 * np.finfo(times.dtype).eps * grid.t_end + 1e-9 * grid.dt
    return (times >= grid.origin + grid.first * grid.dt - slack) & (times <= grid.t_end + slack)


def _require_inside(grid: TimeGrid, times: Array | None) -> None:
    if times is not None and is_concrete(times):
        times = np.asarray(times)
        if len(outside := times[~_inside(grid, times)]):
            raise InputError(
                f"Save(times=...) holds {outside[0]:.9g}, but the run goes from "
                f"{grid.origin + grid.first * grid.dt:.9g} to {grid.t_end:.9g}. "
                "Leave that time out, or run for longer."
            )


@per_device
@partial(on_engine, deciding=lambda _, samples, *__: samples, static=(0,))
def _at_times(method: Method, samples: Sample, grid: TimeGrid, times: Array) -> Sample:
    """NaN for a traced time outside the run."""
    xp = namespace(samples)
    times = xp.asarray(times)
    places = (times - grid.origin) / grid.dt - grid.first
    # On a GPU the default would round float32 products to fewer digits.
    with jax.default_matmul_precision("highest"):
        values = resampled(method, samples, grid.last - grid.first, grid.dt, places, xp)
    inside = one_or_nan(_inside(grid, times), jax.tree.leaves(values)[0].dtype)
    return jax.tree.map(lambda x: x * inside.reshape(-1, *[1] * (x.ndim - 1)), values)


def _saved_steps(steps: int, every: int | None) -> np.ndarray:
    return np.array([steps]) if every is None else np.append(np.arange(0, steps, every), steps)


def _require_room(space: Space, plan: Plan, steps: int, every: int | None, dtype: np.dtype) -> None:
    recorder = plan.recorder
    sensors = 0 if recorder.sensors is None else len(recorder.sensors.indices)
    numbers = (steps + 1) * (
        sensors * (1 + recorder.sensor_velocity + recorder.stages) + recorder.energy
    )
    saved = 1 if every is None else steps // int(every) + 2
    numbers += saved * (2 * len(space._base.interior) + len(space._base.surface.free))
    _limits.require_device_memory(
        f"Saving {saved} fields and {sensors} sensors over {steps} steps",
        2 * numbers * dtype.itemsize,
        "Save less with Save(every=...), or run in parts with start=...",
    )
