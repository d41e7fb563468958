"""The scan over all steps, nested for saving, checkpointing and stopping early.

Steps come in groups of `every`, each ending in a snapshot, and in segments of about √N, which
reverse mode recomputes. One of the two nests inside the other. Lengths are rounded up, so that
the step is compiled only once.
"""

import math
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from .._jaxtools.batching import batch_first, batch_max, in_turn
from .._jaxtools.engines import on_engine
from .._jaxtools.loops import each, stack
from .._jaxtools.sharded import per_device
from .._linalg.vectors import where
from .._operators.pair import Fields
from .plan import Plan
from .progress import report
from .saving import Sample, Snapshot
from .stepper import RunState, Stepper, begin

_SHORTEST_SEGMENT = 16
# In plain Python, the steps between two looks at whether the run has failed.
_LOOKED_AT = 64
# With fewer unknowns, one kernel for the whole batch saves more than the cache does.
_FEWEST_IN_TURN = 800
# From this many unknowns in all, XLA shares a batch's products among its threads.
_FEWEST_SHARED = 16_000

_Body = Callable[[RunState, jax.Array], tuple[RunState, PyTree]]


@per_device
@partial(
    on_engine, deciding=lambda plan, *_: plan.problem.system.bulk.grid.free, static=(2, 3, 4, 5)
)
def run_whole(
    plan: Plan,
    earlier: RunState | Fields | None,
    steps: int,
    every: int | None,
    checkpoint: bool,
    progress: bool,
) -> tuple[RunState, Sample, Snapshot]:
    """All `steps` of the plan. Compiled, that is one program with both modes of differentiation."""
    xp = plan.problem.system.xp
    stepper, state, levels = begin(plan if xp is np else plan.opaque(), earlier)
    if xp is np:
        state, samples, snapshots = _loop(stepper, state, steps, every or steps, progress)
    else:
        state, samples, snapshots = _scan(
            stepper, state, steps, every or steps, checkpoint, progress
        )

    def after(early: PyTree, later: PyTree) -> PyTree:
        return jax.tree.map(lambda a, b: xp.concatenate([a, b[len(a) - 1 :]]), early, later)

    samples = after(each(stepper.sample, levels), samples)
    if every is not None:
        numbers = stepper.last - steps + xp.arange(len(levels.z.bulk))
        saved = jax.tree.map(lambda x: x[::every], (numbers, levels))
        snapshots = after(each(lambda level: stepper.snapshot(*level), saved), snapshots)
    return state, samples, snapshots


def _loop(
    stepper: Stepper, state: RunState, steps: int, every: int, progress: bool
) -> tuple[RunState, Sample, Snapshot]:
    """`_scan` in plain Python."""
    first, parts, snapshots = int(stepper.last) - steps, [], []
    for start in range(0, steps, every):
        for done in range(start, end := min(start + every, steps), _LOOKED_AT):
            length = min(_LOOKED_AT, end - done)
            due = max(0, int(state.step) - first - done), length * (state.budget.failed_at < 0)
            state, samples = stepper.march(state, *due, length)
            parts.append(samples)
            if progress:
                report(done, done + length, steps)
        snapshots.append(stepper.snapshot(state.step, stepper.fields(state)))
    return state, jax.tree.map(lambda *x: np.concatenate(x), *parts), stack(snapshots)


def _scan(
    stepper: Stepper, state: RunState, steps: int, every: int, checkpoint: bool, progress: bool
) -> tuple[RunState, Sample, Snapshot]:
    """The run's last `steps` steps; those that `carry` is already past are left to the caller."""
    last = stepper.last
    first, groups = last - steps, math.ceil(steps / every)
    target = max(_SHORTEST_SEGMENT, math.isqrt(steps))

    def segment(body: _Body, length: int) -> _Body:
        def reported(state: RunState, after: jax.Array) -> tuple[RunState, PyTree]:
            result = (jax.checkpoint(body, prevent_cse=False) if checkpoint else body)(state, after)
            if progress:
                jax.debug.callback(report, after - first, after - first + length, steps)
            return result

        return reported

    def snapshot(state: RunState) -> Snapshot:
        return stepper.snapshot(state.step, stepper.fields(state))

    if every > target:
        segments, length = _tiling(every, target)

        def long_group(state: RunState, after: jax.Array) -> tuple[RunState, PyTree]:
            end = jnp.minimum(after + every, last)
            body = segment(lambda state, start: _run(length, stepper, state, start, end), length)
            state, samples = jax.lax.scan(body, state, after + _numbers(segments) * length)
            return state, (_flat(samples, 2, every), snapshot(state))

        starts = first + _numbers(groups) * every
        state, (samples, snapshots) = jax.lax.scan(long_group, state, starts)
        return state, _flat(samples, 2, steps), snapshots

    segments, length = _tiling(groups, target // every)

    def short_group(state: RunState, after: jax.Array) -> tuple[RunState, PyTree]:
        state, samples = _run(every, stepper, state, after, last)
        return state, (samples, snapshot(state))

    def many_groups(state: RunState, after: jax.Array) -> tuple[RunState, PyTree]:
        return jax.lax.scan(short_group, state, after + _numbers(length) * every)

    starts = first + _numbers(segments) * length * every
    state, (samples, snapshots) = jax.lax.scan(segment(many_groups, length * every), state, starts)
    return state, _flat(samples, 3, steps), _flat(snapshots, 2, groups)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _run(
    length: int, stepper: Stepper, state: RunState, after: jax.Array, end: jax.Array
) -> tuple[RunState, Sample]:
    """Those of the `length` steps behind `after` that are due; none, once the run has failed."""
    alive = batch_max(state.budget.failed_at < 0)
    stop = jnp.where(alive, jnp.minimum(end - after, length), 0)
    start, march = jnp.maximum(state.step - after, 0), partial(Stepper.march, capacity=length)
    rows = len(stepper.system.free.bulk)
    if rows < _FEWEST_IN_TURN:
        return batch_first(march(stepper, state, start, stop))

    largest = stepper.method.largest_inverse(stepper.prepared)

    def worthwhile(size: int, batched: Stepper, *_: PyTree) -> bool:
        threaded = size * rows >= _FEWEST_SHARED and largest.threads_batches
        return any(jax.tree.leaves(batched.prepared)) and not threaded

    state, samples = in_turn(march, worthwhile)(stepper, state, start, stop)
    return batch_first((state._replace(step=batch_max(state.step)), samples))


def _run_with_tangents(length: int, primals: PyTree, tangents: PyTree) -> PyTree:
    """Reverse mode needs loops of fixed length, so here surplus steps are taken and discarded."""
    constant = jax.tree.map(lambda tangent: isinstance(tangent, SymbolicZero), tangents)
    fixed, varied = eqx.partition(primals, constant)

    def run(varied: PyTree) -> tuple[RunState, Sample]:
        stepper, state, after, end = eqx.combine(varied, fixed)

        def step(state: RunState, number: jax.Array) -> tuple[RunState, Sample]:
            later, stages = stepper.advance(state)
            state = where((number > state.step) & (number <= end), later, state)
            return state, stepper.sample(stepper.fields(state), stages)

        return batch_first(jax.lax.scan(step, state, after + _numbers(length) + 1))

    return jax.jvp(run, [varied], [eqx.filter(tangents, constant, inverse=True)])


_run.defjvp(_run_with_tangents, symbolic_zeros=True)


def _tiling(total: int, target: int) -> tuple[int, int]:
    """How many pieces, of what length near `target`, cover `total` with the least padding."""
    lengths = range(max(1, 2 * target // 3), 3 * target // 2 + 1)
    length = min(lengths, key=lambda length: (-total % length, abs(length - target)))
    count = math.ceil(total / length)
    return count, math.ceil(total / count)


def _numbers(count: int) -> jax.Array:
    return jnp.arange(count, dtype=jnp.int32)


def _flat(tree: PyTree, axes: int, length: int) -> PyTree:
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, axes)[:length], tree)
