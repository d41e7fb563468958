"""Batched dense inverses, by Gauss–Jordan elimination in plain array operations.

`jnp.linalg.inv` would do, but concurrent batched LAPACK calls can deadlock XLA's CPU thread
pool on a machine with few cores. There is no pivoting: the matrices have a definite symmetric
part, or are saddle systems with each multiplier ordered after its partner.
"""

from functools import partial

import jax
import jax.numpy as jnp

from ..._jaxtools.arrays import einsum

_BLOCK = 32
_LARGEST_UNBLOCKED = 128

_slice = partial(jax.lax.dynamic_slice_in_dim, allow_negative_indices=False)


def invert(matrices: jax.Array) -> jax.Array:
    """Inverses of a stack (count, size, size)."""
    size = matrices.shape[1]
    if size <= _LARGEST_UNBLOCKED:
        return jax.lax.fori_loop(0, size, _eliminate_row, matrices)
    blocks = -(-size // _BLOCK)
    identity = jnp.eye(blocks * _BLOCK, dtype=matrices.dtype)
    padded = jnp.tile(identity, (len(matrices), 1, 1)).at[:, :size, :size].set(matrices)
    return jax.lax.fori_loop(0, blocks, _eliminate_block, padded)[:, :size, :size]


def _eliminate_row(k: jax.Array, a: jax.Array) -> jax.Array:
    here = jnp.arange(a.shape[1]) == k
    in_row, in_column = here[None, :, None], here[None, None, :]
    row = _slice(a, k, 1, axis=1)
    row = jnp.where(in_column, 1, row) / _slice(row, k, 1, axis=2)
    return jnp.where(in_row, row, jnp.where(in_column, 0, a) - _slice(a, k, 1, axis=2) * row)


def _eliminate_block(k: jax.Array, a: jax.Array) -> jax.Array:
    start = k * _BLOCK
    rows = _slice(a, start, _BLOCK, axis=1)
    inverse = invert(_slice(rows, start, _BLOCK, axis=2))
    rows = jax.lax.dynamic_update_slice_in_dim(
        einsum("fpq,fqn->fpn", inverse, rows), inverse, start, axis=2
    )
    in_columns = (jnp.arange(a.shape[1]) // _BLOCK == k)[None, None]
    update = einsum("fmp,fpn->fmn", _slice(a, start, _BLOCK, axis=2), rows)
    return jax.lax.dynamic_update_slice_in_dim(jnp.where(in_columns, 0, a) - update, rows, start, 1)
