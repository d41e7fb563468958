"""A bulk vector with a surface vector, and with that of any walls."""

import operator
from dataclasses import dataclass
from typing import NamedTuple

import jax
from jaxtyping import PyTree

from .._jaxtools.arrays import einsum
from .._types import Array, Number


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pair:
    """As a state it is (u, p), with u = P p on the trace. As a residual the two are independent."""

    bulk: PyTree
    surface: PyTree
    walls: PyTree = None

    __array_ufunc__ = None

    def __add__(self, other: "Pair") -> "Pair":
        return jax.tree.map(operator.add, self, other)

    def __sub__(self, other: "Pair") -> "Pair":
        return jax.tree.map(operator.sub, self, other)

    def __rmul__(self, factor: Number) -> "Pair":
        return jax.tree.map(lambda x: factor * x, self)

    def repeated(self, count: int) -> "Pair":
        return jax.tree.map(lambda x: x[None].repeat(count, 0), self)

    def mixed(self, weights: Array) -> "Pair":
        """`weights @ self`, for a pair of stacked vectors."""
        return jax.tree.map(lambda stack: einsum("...s,sn->...n", weights, stack), self)


class Fields(NamedTuple):
    z: Pair
    v: Pair
