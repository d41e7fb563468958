"""Products and inverses of stacks of dense matrices, real or complex.

A stack has the axes (matrices, rows, parts, columns), with one part, or with a real and an
imaginary one. XLA's kernels for complex types are several times slower than those for real ones.

The inverse is Gauss–Jordan elimination in plain array operations. `jnp.linalg.inv` would do, but
concurrent batched LAPACK calls can deadlock XLA's CPU thread pool on a machine with few cores.
There is no pivoting: the matrices have a definite Hermitian part, up to a factor, or are saddle
systems with each multiplier ordered after its partner.
"""

from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..._jaxtools.arrays import einsum
from ..._jaxtools.barrier import apart

Stack: TypeAlias = Float[jax.Array, "matrices rows parts columns"]

_BLOCK = 32
_LARGEST_UNBLOCKED = 160

_slice = partial(jax.lax.dynamic_slice_in_dim, allow_negative_indices=False)
_update = partial(jax.lax.dynamic_update_slice_in_dim, allow_negative_indices=False)


def product(a: Stack, b: Stack) -> Stack:
    count, rows, parts, inner = a.shape
    shapes = (count, rows * parts, inner), (count, inner, parts * b.shape[3])
    result = einsum("fap,fpb->fab", a.reshape(shapes[0]), b.reshape(shapes[1]))
    result = result.reshape(count, rows, parts, parts, b.shape[3])
    return result[:, :, 0] if parts == 1 else result[:, :, 0] + _times_i(result[:, :, 1])


def transpose(a: Stack) -> Stack:
    return jnp.swapaxes(a, 1, 3)


def invert(a: Stack) -> Stack:
    size = a.shape[1]
    if size <= _LARGEST_UNBLOCKED:
        return jax.lax.fori_loop(0, size, _eliminate_row, a)
    extra = -size % _BLOCK
    padded = jnp.pad(a, [(0, 0), (0, extra), (0, 0), (0, extra)])
    rows, part, columns = (jax.lax.broadcasted_iota(jnp.int32, padded.shape, n) for n in (1, 2, 3))
    padded = jnp.where((rows == columns) & (rows >= size) & (part == 0), 1, padded)
    return jax.lax.fori_loop(0, (size + extra) // _BLOCK, _eliminate_block, padded)[
        :, :size, :, :size
    ]


def _times_i(a: Stack) -> Stack:
    return a[:, :, ::-1] * jnp.array([-1, 1], a.dtype).reshape(1, 1, 2, 1)


def _outer(column: Stack, row: Stack) -> Stack:
    if column.shape[2] == 1:
        return column * row
    return column[:, :, :1] * row + column[:, :, 1:] * _times_i(row)


def _reciprocal(a: Stack) -> Stack:
    if a.shape[2] == 1:
        return 1 / a
    inverse = 1 / jax.lax.complex(a[:, :, :1], a[:, :, 1:])
    return jnp.where(jnp.arange(2)[None, None, :, None] == 0, inverse.real, inverse.imag)


def _eliminate_row(k: jax.Array, a: Stack) -> Stack:
    here = jnp.arange(a.shape[1]) == k
    in_row, in_column = here[None, :, None, None], here[None, None, None, :]
    one = (jnp.arange(a.shape[2]) == 0).astype(a.dtype)[None, None, :, None]

    def factors(a: Stack, k: jax.Array) -> tuple[Stack, Stack]:
        row, column = _slice(a, k, 1, axis=1), _slice(a, k, 1, axis=3)
        row = _outer(_reciprocal(_slice(row, k, 1, axis=3)), jnp.where(in_column, one, row))
        return jnp.where(in_row, -one, column), row

    return jnp.where(in_row | in_column, 0, a) - _outer(*apart(factors, a, k))


def _eliminate_block(k: jax.Array, a: Stack) -> Stack:
    start = k * _BLOCK
    rows = _slice(a, start, _BLOCK, axis=1)
    inverse = invert(_slice(rows, start, _BLOCK, axis=3))
    rows = _update(product(inverse, rows), inverse, start, axis=3)
    in_columns = (jnp.arange(a.shape[1]) // _BLOCK == k)[None, None, None]
    update = product(_slice(a, start, _BLOCK, axis=3), rows)
    return _update(jnp.where(in_columns, 0, a) - update, rows, start, axis=1)
