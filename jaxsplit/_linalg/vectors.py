"""Reductions over vectors that may be any pytree of arrays."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._jaxtools.arrays import einsum
from .._jaxtools.values import namespace
from .._types import Count


def dot(a: PyTree, b: PyTree) -> jax.Array:
    return jax.tree.reduce(operator.add, jax.tree.map(lambda x, y: einsum("i,i", x, y), a, b))


def norm(a: PyTree) -> jax.Array:
    return dot(a, a) ** 0.5


def largest(a: PyTree) -> jax.Array:
    """The largest magnitude of any entry."""
    return jax.tree.reduce(namespace(a).maximum, jax.tree.map(lambda x: abs(x).max(initial=0), a))


def epsilon(a: PyTree) -> float:
    return float(np.finfo(jax.tree.leaves(a)[0].dtype).eps)


def noise(like: jax.Array, seed: Count = 0) -> jax.Array:
    """Fixed pseudo-random numbers in (−1, 1). A hash compiles much faster than `jax.random`."""
    xp = namespace(like)
    bits = xp.arange(like.size, dtype=np.uint32).reshape(like.shape)
    bits += xp.asarray(seed + 1).astype(np.uint32) * np.uint32(0x9E3779B9)
    for factor in (0x7FEB352D, 0x846CA68B, 0x7FEB352D):
        bits = (bits ^ (bits >> 16)) * np.uint32(factor)
    return (bits.astype(like.dtype) + 0.5) / 2.0**31 - 1


def where(condition: Any, a: PyTree, b: PyTree) -> PyTree:
    if namespace(condition) is np:
        return a if condition else b
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)
