"""The scan over all steps, nested for saving, checkpointing and stopping early.

Steps come in groups of `every`, each ending in a snapshot, and in segments of about √N, which
reverse mode recomputes. One of the two nests inside the other. Lengths are rounded up, so that
the step is compiled only once.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from .._linalg.batching import batch_max, in_turn
from .._linalg.chebyshev import Polynomial
from .._linalg.vectors import where
from .progress import report
from .saving import Sample, Snapshot
from .stepper import Carry, Stepper

_SHORTEST_SEGMENT = 16
# With fewer unknowns, one kernel for the whole batch saves more than the cache does.
_FEWEST_IN_TURN = 800
# From this many unknowns in all, XLA shares a batch's products among its threads.
_FEWEST_SHARED = 16_000


def scan_steps(
    stepper: Stepper, carry: Carry, steps: int, every: int, checkpoint: bool, progress: bool
) -> tuple[Carry, Sample, Snapshot]:
    """The run's last `steps` steps; those that `carry` is already past are left to the caller."""
    last = stepper.clock.last
    first, groups = last - steps, math.ceil(steps / every)
    target = max(_SHORTEST_SEGMENT, math.isqrt(steps))

    def segment(body: Callable[[Carry, Any], Any], length: int) -> Callable[[Carry, Any], Any]:
        def reported(carry: Carry, after: jax.Array) -> Any:
            result = (jax.checkpoint(body, prevent_cse=False) if checkpoint else body)(carry, after)
            if progress:
                jax.debug.callback(report, after - first, after - first + length, steps)
            return result

        return reported

    def snapshot(carry: Carry) -> Snapshot:
        return stepper.snapshot(carry.step, stepper.fields(carry))

    if every > target:
        segments, length = _tiling(every, target)

        def long_group(carry: Carry, after: jax.Array) -> tuple[Carry, Any]:
            end = jnp.minimum(after + every, last)
            body = segment(lambda carry, start: _run(length, stepper, carry, start, end), length)
            carry, samples = jax.lax.scan(body, carry, after + _numbers(segments) * length)
            return carry, (_flat(samples, 2, every), snapshot(carry))

        starts = first + _numbers(groups) * every
        carry, (samples, snapshots) = jax.lax.scan(long_group, carry, starts)
        return carry, _flat(samples, 2, steps), snapshots

    segments, length = _tiling(groups, target // every)

    def short_group(carry: Carry, after: jax.Array) -> tuple[Carry, Any]:
        carry, samples = _run(every, stepper, carry, after, last)
        return carry, (samples, snapshot(carry))

    def many_groups(carry: Carry, after: jax.Array) -> tuple[Carry, Any]:
        return jax.lax.scan(short_group, carry, after + _numbers(length) * every)

    starts = first + _numbers(segments) * length * every
    carry, (samples, snapshots) = jax.lax.scan(segment(many_groups, length * every), carry, starts)
    return carry, _flat(samples, 3, steps), _flat(snapshots, 2, groups)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _run(length: int, stepper: Stepper, carry: Carry, after: Any, end: Any) -> tuple[Carry, Sample]:
    """Those of the `length` steps behind `after` that are due; none, once the run has failed."""
    alive = batch_max(carry.watch.failed_at < 0)
    stop = jnp.where(alive, jnp.minimum(end - after, length), 0)
    start, march = jnp.maximum(carry.step - after, 0), partial(Stepper.march, capacity=length)
    rows = len(stepper.system.free.bulk)
    if rows < _FEWEST_IN_TURN:
        return march(stepper, carry, start, stop)

    def worthwhile(size: int, batched: Stepper, *_: Any) -> bool:
        threaded = size * rows >= _FEWEST_SHARED and _iterates_on_strips(stepper)
        return any(jax.tree.leaves(batched.prepared)) and not threaded

    carry, samples = in_turn(march, worthwhile)(stepper, carry, start, stop)
    return carry._replace(step=batch_max(carry.step)), samples


def _iterates_on_strips(stepper: Stepper) -> bool:
    structure = stepper.system.bulk.grid.pattern.structure
    parts = jax.tree.leaves(stepper.prepared, is_leaf=lambda part: isinstance(part, Polynomial))
    iterated = (part.pattern.structure for part in parts if isinstance(part, Polynomial))
    return structure.strip > 1 and structure in iterated


def _run_with_tangents(length: int, primals: Any, tangents: Any) -> Any:
    """Reverse mode needs loops of fixed length, so here surplus steps are taken and discarded."""
    constant = jax.tree.map(lambda tangent: isinstance(tangent, SymbolicZero), tangents)
    fixed, varied = eqx.partition(primals, constant)

    def run(varied: Any) -> tuple[Carry, Sample]:
        stepper, carry, after, end = eqx.combine(varied, fixed)

        def step(carry: Carry, number: jax.Array) -> tuple[Carry, Sample]:
            carry = where((number > carry.step) & (number <= end), stepper.advance(carry), carry)
            return carry, stepper.sample(stepper.fields(carry))

        return jax.lax.scan(step, carry, after + _numbers(length) + 1)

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


def _flat(tree: Any, axes: int, length: int) -> Any:
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, axes)[:length], tree)
