"""Control over what `jax.vmap` does to code that is never differentiated."""

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

# Each lane is compiled separately.
_MOST_LANES = 4


@custom_vmap
def batch_max(value: jax.Array) -> jax.Array:
    """The identity on a number without a derivative; under `vmap`, its maximum over the batch.

    Loop counts and conditions stay unbatched this way, so that loops need no masks.
    """
    return value


@batch_max.def_vmap
def _(size: int, batched: list[bool], value: jax.Array) -> tuple[jax.Array, bool]:
    return batch_max(value.max(axis=0) if batched[0] else value), False


def to_last(array: jax.Array, axis: int | None) -> jax.Array:
    """Move a batch axis to the end, or append one of length 1 if there is none."""
    return array[..., None] if axis is None else jnp.moveaxis(array, axis, -1)


def batch_last(
    function: Callable[[Any, Any], jax.Array], choose: Callable[[Any, Any], Any]
) -> Callable[[Any, Any], jax.Array]:
    """Make `vmap` call `function(shared, arrays)` with batch axes appended to `arrays`.

    A gather then moves contiguous rows instead of single numbers. `function` must broadcast
    over trailing axes, and `shared` must not be batched. `choose(arrays, batched)` may
    change the arrays first, knowing which are batched.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def _(size: int, batched: Any, shared: Any, arrays: Any) -> tuple[jax.Array, bool]:
        moved = jax.tree.map(lambda a, b: to_last(a, 0 if b else None), arrays, batched[1])
        result = wrapped(shared, choose(moved, batched[1]))
        return jnp.moveaxis(jnp.broadcast_to(result, (*result.shape[:-1], size)), -1, 0), True

    return wrapped


def in_lanes(function: Callable[..., Any], worthwhile: Callable[..., bool]) -> Callable[..., Any]:
    """Make `vmap` on a single CPU take the members one after another, in a lane per core.

    Each member's data then stay in its core's cache. `worthwhile` gets the arguments' pytrees,
    with whether each leaf is batched.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def _(size: int, batched: Any, *arguments: Any) -> Any:
        (leaves, tree), flags = jax.tree.flatten(arguments), jax.tree.leaves(batched)
        own = {index: leaf for index, leaf in enumerate(leaves) if flags[index]}

        def member(own: dict[int, Any]) -> Any:
            return function(
                *jax.tree.unflatten(tree, [own.get(i, leaf) for i, leaf in enumerate(leaves)])
            )

        def in_turn(own: dict[int, Any]) -> Any:
            count = min(size, os.cpu_count() or 1, _MOST_LANES)
            shares = (slice(size * i // count, size * (i + 1) // count) for i in range(count))
            lanes = (jax.lax.map(member, {i: x[s] for i, x in own.items()}) for s in shares)
            return jax.tree.map(lambda *parts: jnp.concatenate(parts), *lanes)

        if jax.device_count() == 1 and worthwhile(*batched):
            result = jax.lax.platform_dependent(own, cpu=in_turn, default=jax.vmap(member))
        else:
            result = jax.vmap(member)(own)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped
