"""The scan over all steps, nested for saving, checkpointing and stopping early.

Steps come in groups of `every`, each ending in a snapshot, and in segments of about √N, which
reverse mode recomputes and a failed run skips. One of the two nests inside the other. Padding
steps that round the lengths up are computed and discarded, so the step is compiled only once.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._linalg.batching import batch_max
from .._linalg.vectors import where
from .progress import report
from .saving import Sample, Snapshot
from .stepper import Carry, Stepper

_SHORTEST_SEGMENT = 16


def scan_steps(
    stepper: Stepper, carry: Carry, steps: int, every: int, checkpoint: bool, progress: bool
) -> tuple[Carry, Sample, Snapshot]:
    """The run's last `steps` steps; those that `carry` is already past are left to the caller."""
    last = stepper.clock.last
    first, groups = last - steps, math.ceil(steps / every)
    target = max(_SHORTEST_SEGMENT, math.isqrt(steps))

    def run(carry: Carry, after: jax.Array, count: int, end: jax.Array) -> tuple[Carry, Sample]:
        def step(carry: Carry, number: jax.Array) -> tuple[Carry, Sample]:
            active = (number > carry.step) & (number <= jnp.minimum(end, last))
            carry = where(active, stepper.advance(carry), carry)
            return carry, stepper.sample(stepper.fields(carry))

        return jax.lax.scan(step, carry, after + _numbers(count) + 1)

    def segment(body: Callable[[Carry, Any], Any], length: int) -> Callable[[Carry, Any], Any]:
        def skippable(carry: Carry, after: jax.Array) -> Any:
            def skip(carry: Carry, after: jax.Array) -> Any:
                return carry, jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)

            shapes = jax.eval_shape(body, carry, after)[1]
            needed = batch_max(carry.watch.failed_at < 0) & (after < last)
            return jax.lax.cond(needed, body, skip, carry, after)

        def reported(carry: Carry, after: jax.Array) -> Any:
            # Reverse mode would save a bare cond's constants, the factors, for every segment.
            result = (jax.checkpoint(skippable, prevent_cse=False) if checkpoint else body)(
                carry, after
            )
            if progress:
                jax.debug.callback(report, after - first, after - first + length, steps)
            return result

        body = jax.jit(body)  # traced once, for its shapes and for itself
        return reported

    def snapshot(carry: Carry) -> Snapshot:
        return stepper.snapshot(carry.step, stepper.fields(carry))

    if every > target:
        segments, length = _tiling(every, target)

        def long_group(carry: Carry, after: jax.Array) -> tuple[Carry, Any]:
            body = segment(lambda c, start: run(c, start, length, after + every), length)
            carry, samples = jax.lax.scan(body, carry, after + _numbers(segments) * length)
            return carry, (_flat(samples, 2, every), snapshot(carry))

        carry, (samples, snapshots) = jax.lax.scan(
            long_group, carry, first + _numbers(groups) * every
        )
        return carry, _flat(samples, 2, steps), snapshots

    segments, length = _tiling(groups, target // every)

    def short_group(carry: Carry, after: jax.Array) -> tuple[Carry, Any]:
        carry, samples = run(carry, after, every, last)
        return carry, (samples, snapshot(carry))

    def many_groups(carry: Carry, after: jax.Array) -> tuple[Carry, Any]:
        return jax.lax.scan(short_group, carry, after + _numbers(length) * every)

    starts = first + _numbers(segments) * length * every
    carry, (samples, snapshots) = jax.lax.scan(segment(many_groups, length * every), carry, starts)
    return carry, _flat(samples, 3, steps), _flat(snapshots, 2, groups)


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
