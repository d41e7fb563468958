"""The driver that users call."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import _limits
from .._errors import InputError, positive_number, require_type
from .._linalg.options import Chebyshev, Direct
from .._model.binding import require_space_and_problem
from .._model.pair import Fields
from .._model.problem import Problem
from .._model.values import float_type, is_concrete
from .._space.space import Space
from .failure import checked
from .methods.base import Method
from .methods.splitting import PAPER
from .planning import fresh_course, plan
from .saving import Sample, Save, Snapshot
from .schedule import scan_steps
from .solution import Course, Solution
from .stepper import Carry, Job

_LAST_FIELDS = Save()


def solve(
    space: Space,
    problem: Problem,
    t_end: float,
    dt: float,
    *,
    method: Method = PAPER,
    save: Save = _LAST_FIELDS,
    linear_solver: Direct | Chebyshev | None = None,
    start: Solution | None = None,
    throw: bool = True,
    checkpoint: bool = True,
    dtype: Any = None,
    progress: bool = False,
) -> Solution:
    """Take N = ⌈t_end / dt⌉ equal steps. Works under `jit`, `vmap`, `grad` and `jacfwd`.

    Args:
        space: From `discretize`.
        problem: The coefficients, sources and initial values. Any of them may be traced.
        t_end, dt: Plain numbers; they cannot be traced.
        method: `Splitting`, `CrankNicolson`, `ImexCrankNicolson` or `BDF2`.
        save: What to keep.
        linear_solver: `Direct()` or `Chebyshev()`; `None` picks the cheaper.
        start: An earlier solution to continue, in place of `u0` and `v0`; `t_end` still counts
            from zero. With the same method and step, the result is that of an unbroken run.
        throw: Raise an error if the run fails. If false, see `Solution.ok`.
        checkpoint: Recompute steps in reverse mode, so that memory grows like √N instead of N.
        dtype: `"float32"` for single precision. By default float64, which needs JAX's 64-bit mode.
        progress: Show a progress bar, by calling back to Python from the time loop.

    Raises:
        InputError: If an argument is not usable.
        SimulationError: If the run blows up. Under `jit`, JAX wraps it in its own error.
    """
    dtype = float_type(dtype)
    require_space_and_problem(space, problem)
    course, earlier = _course(space, method, positive_number("t_end", t_end), dt, start, dtype)
    job, course, diagnosis = plan(space, problem, course, save, linear_solver, dtype)
    steps = course.last - course.first
    _require_room(space, job, steps, save.every, dtype)
    every = None if save.every is None else min(int(save.every), steps)
    carry, samples, snapshots = run_job(
        job, earlier, steps, every, bool(checkpoint), bool(progress)
    )

    failed_at = carry.watch.failed_at
    if throw and is_concrete(failed_at):
        diagnosis.raise_if_failed(failed_at)
    elif throw:
        failed_at = checked(failed_at, diagnosis)
    if not is_concrete(failed_at) or np.asarray(failed_at) >= 0:
        # A product, not a selection, so that derivatives become NaN too.
        poison = jnp.where(failed_at < 0, 1, jnp.nan).astype(dtype)
        samples, snapshots = jax.tree.map(lambda x: poison * x, (samples, snapshots))
        ok, failure_time = (
            failed_at < 0,
            jnp.where(failed_at < 0, jnp.nan, job.clock.time(failed_at)),
        )
    else:
        ok, failure_time = jnp.asarray(np.True_), jnp.asarray(np.asarray(np.nan, dtype))
    times = course.times(course.first + _saved_steps(steps, every))
    return Solution(
        t=jnp.asarray(times.astype(dtype)),
        **snapshots._asdict(),
        **samples._asdict(),
        ok=ok,
        failure_time=failure_time,
        linear_solver=diagnosis.linear_solver,
        _carry=carry,
        _course=course,
    )


def _course(
    space: Space, method: Method, t_end: float, dt: Any, start: Solution | None, dtype: Any
) -> tuple[Course, Carry | Fields | None]:
    if start is None:
        return fresh_course(space._host, method, 0.0, t_end, dt), None
    require_type("start", start, Solution, "the result of an earlier solve")
    before, carry = start._course, start._carry
    if before.host is not space._host or start.u.dtype != dtype or start.u.ndim != 2:
        raise InputError("start must be one solution on the same space, in the same precision.")
    if is_concrete(start.ok) and not start.ok:
        raise InputError("start is a run that failed, so it cannot be continued.")
    if t_end <= before.t_end:
        raise InputError(
            f"t_end ({t_end:g}) must be later than the end of start ({before.t_end:g})."
        )
    course = fresh_course(space._host, method, before.t_end, t_end, dt)
    last = before.last + course.last
    same_step = math.isclose(before.origin + last * before.dt, t_end, rel_tol=1e-13)
    if method == before.method and same_step and last <= _limits.STEPS:
        return before._replace(first=before.last, last=last, t_end=t_end), carry
    fields = before.method._fields(carry.state, jnp.asarray(before.dt, dtype))
    return course, jax.tree.map(lambda x: jnp.where(start.ok, x, jnp.nan), fields)


def _saved_steps(steps: int, every: int | None) -> np.ndarray:
    return np.array([steps]) if every is None else np.append(np.arange(0, steps, every), steps)


def _require_room(space: Space, job: Job, steps: int, every: int | None, dtype: Any) -> None:
    recorder = job.recorder
    sensors = 0 if recorder.sensors is None else len(recorder.sensors.indices)
    numbers = (steps + 1) * (sensors * (1 + recorder.sensor_velocity) + recorder.energy)
    saved = 1 if every is None else steps // int(every) + 2
    numbers += saved * (2 * len(space.points) + len(space.surface_points))
    _limits.require_device_memory(
        f"Saving {saved} fields and {sensors} sensors over {steps} steps",
        2 * numbers * dtype.itemsize,
        "Save less with Save(every=...), or run in parts with start=...",
    )


@partial(jax.jit, static_argnums=(2, 3, 4, 5))
def run_job(
    job: Job, earlier: Any, steps: int, every: int | None, checkpoint: bool, progress: bool
) -> tuple[Carry, Sample, Snapshot]:
    job = job.opaque()
    stepper, first = job.stepper(), job.clock.last - steps
    carry, levels = (
        job.resume(stepper, earlier) if isinstance(earlier, Carry) else job.begin(stepper, earlier)
    )
    known = len(levels.z.bulk)
    carry, samples, snapshots = scan_steps(
        stepper, carry, steps, every or steps, checkpoint, progress
    )

    def after(early: Any, later: Any) -> Any:
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b[len(a) - 1 :]]), early, later)

    samples = after(jax.lax.map(stepper.sample, levels), samples)
    if every is not None:
        saved = jax.tree.map(lambda x: x[::every], (first + jnp.arange(known), levels))
        snapshots = after(jax.lax.map(lambda level: stepper.snapshot(*level), saved), snapshots)
    return carry, samples, snapshots
