"""Array operations for both engines, without the defaults that cost time or digits.

Each works in NumPy if all its arguments are NumPy's. There, a stack of vectors has its members in
front, as under `jax.vmap`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import PyTree

from .._types import Array
from .values import namespace

# From this many numbers on, it pays NumPy to look for a product that BLAS can do.
_LARGE = 20_000


def einsum(formula: str, *operands: Array) -> Any:
    if namespace(operands) is np:
        return np.einsum(formula, *operands, optimize=max(x.size for x in operands) > _LARGE)
    # On a GPU the default would round float32 products to fewer digits.
    return jnp.einsum(formula, *operands, precision=jax.lax.Precision.HIGHEST)


def take(x: Array, indices: Array) -> Any:
    """`x[indices]` for indices that are known to be valid."""
    if namespace(x, indices) is np:
        return np.take(x, indices, axis=-1)
    return jnp.asarray(x).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(x: Array, indices: Array, values: Array) -> Any:
    """`x.at[indices].add(values)` for indices that are known to be valid."""
    if namespace(x, indices, values) is jnp:
        places = jnp.asarray(x).at[indices.ravel()]
        values = values.reshape(-1, *x.shape[1:])
        return places.add(values, mode="promise_in_bounds", wrap_negative_indices=False)
    values = values.reshape(*values.shape[: values.ndim - indices.ndim], -1)
    total: Any = x + np.zeros((*values.shape[:-1], 1), x.dtype)
    if total.ndim == 1:
        np.add.at(total, indices.ravel(), values)
        return total
    for member, own in zip(total, np.broadcast_to(values, (len(total), indices.size)), strict=True):
        np.add.at(member, indices.ravel(), own)
    return total


def set_at(x: Array, indices: Array, values: Array) -> Any:
    """`x.at[indices].set(values)`, for a list of indices."""
    if namespace(x, indices, values) is jnp:
        return jnp.asarray(x).at[indices].set(values)
    result = x + np.zeros((*values.shape[:-1], 1), x.dtype)
    result[..., indices] = values
    return result


def store(table: Array, row: Any, values: Array) -> Any:
    """`table` with one row replaced. In NumPy it is changed in place."""
    if isinstance(table, np.ndarray):
        table[row] = values
        return table
    return table.at[row].set(values)


def stop_gradient(tree: PyTree) -> PyTree:
    traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree_util.tree_leaves(tree))
    return jax.lax.stop_gradient(tree) if traced else tree


def rsqrt(x: Array) -> Any:
    """1 / √x where x is positive, and 0 elsewhere."""
    xp = namespace(x)
    return xp.where(x > 0, 1 / xp.sqrt(xp.where(x > 0, x, 1)), 0)


def one_or_nan(good: ArrayLike, dtype: DTypeLike = float) -> Any:
    """A factor that spoils a bad result, and its derivatives too.

    A choice between two constants would lose the mesh of a batch with explicit axes.
    """
    one = namespace(good).asarray(good, dtype)
    with np.errstate(invalid="ignore"):
        return one / one
