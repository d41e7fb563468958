"""Control over what `jax.vmap` does to code that is never differentiated."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap


@custom_vmap
def batch_max(value: jax.Array) -> jax.Array:
    """The identity on an integer or boolean; under `vmap`, its maximum over the batch.

    Loop counts and conditions stay unbatched this way, so that loops need no masks.
    """
    return value


@batch_max.def_vmap
def _(size: int, batched: list[bool], value: jax.Array) -> tuple[jax.Array, bool]:
    return batch_max(value.max(axis=0) if batched[0] else value), False


def to_last(array: jax.Array, axis: int | None) -> jax.Array:
    """Move a batch axis to the end, or append one of length 1 if there is none."""
    return array[..., None] if axis is None else jnp.moveaxis(array, axis, -1)


def batch_last(function: Callable[[Any, Any], jax.Array]) -> Callable[[Any, Any], jax.Array]:
    """Make `vmap` call `function(shared, arrays)` with batch axes appended to `arrays`.

    A gather then moves contiguous rows instead of single numbers. `function` must broadcast
    over trailing axes, and `shared` must not be batched.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def _(size: int, batched: Any, shared: Any, arrays: Any) -> tuple[jax.Array, bool]:
        moved = jax.tree.map(lambda a, b: to_last(a, 0 if b else None), arrays, batched[1])
        result = wrapped(shared, moved)
        return jnp.moveaxis(jnp.broadcast_to(result, (*result.shape[:-1], size)), -1, 0), True

    return wrapped
