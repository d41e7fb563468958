"""Sparse matrices on the devices, and their product with a vector.

The product is a JAX primitive for two reasons. Its transpose is again a sum of gathers, where
automatic transposition would give slow scatters. And under `vmap` it puts the batch axis last.
"""

import operator
from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from itertools import chain, starmap
from typing import Any

import jax
import jax.numpy as jnp
import scipy.sparse
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from ..._jaxtools.barrier import apart
from ..._jaxtools.batching import one_by_one, to_last
from ..._jaxtools.tree import Tree
from ..._types import Number
from .compressed import CompressedPattern
from .pattern import Pattern


class Matrix(Tree):
    """Values on a `Pattern`. `transposed` is `None` for a symmetric matrix."""

    pattern: Any  # a `CompressedPattern` in the SciPy engine
    values: Any
    transposed: Any = None

    def diagonal(self) -> jax.Array:
        return self.pattern.diagonal(self.values)

    def mapped(self, pattern: Pattern, move: Callable[[jax.Array], jax.Array]) -> "Matrix":
        """The matrix whose values on another pattern are `move(values)`."""
        return Matrix(pattern, *jax.tree.map(move, (self.values, self.transposed)))

    def __mul__(self, factor: Number) -> "Matrix":
        return self.mapped(self.pattern, lambda values: values * factor)

    def __add__(self, other: "Matrix") -> "Matrix":
        symmetric = self.transposed is None and other.transposed is None
        transposed = None if symmetric else self._mirrored + other._mirrored
        return Matrix(self.pattern, self.values + other.values, transposed)

    def __matmul__(self, x: jax.Array) -> jax.Array:
        return sum_of_products([(self, x)])

    @cached_property
    def in_scipy(self) -> scipy.sparse.csr_array:
        return self.pattern.to_scipy(self.values)

    @property
    def _mirrored(self) -> jax.Array:
        return self.values if self.transposed is None else self.transposed


def sum_of_products(terms: Sequence[tuple[Matrix, jax.Array]]) -> jax.Array:
    """Σ matrix @ x in one kernel, for matrices on one pattern."""
    pattern = terms[0][0].pattern
    if isinstance(pattern, CompressedPattern):
        return reduce(operator.add, ((m.in_scipy @ x.T).T if x.any() else x for m, x in terms))
    triples = [(matrix.values, matrix._mirrored, x) for matrix, x in terms]
    indices, kind = jax.tree.flatten(pattern)
    return _bind(indices, triples, kind)


def _bind(indices: PyTree, triples: PyTree, kind: PyTreeDef) -> jax.Array:
    return _product.bind(*indices, *chain.from_iterable(triples), kind=kind)


def _split(operands: PyTree, kind: PyTreeDef) -> tuple[PyTree, list[PyTree]]:
    """The pattern's indices, and per term the values, the transposed values and the vector."""
    starts = range(kind.num_leaves, len(operands), 3)
    return operands[: kind.num_leaves], [operands[start : start + 3] for start in starts]


def _evaluate(*operands: PyTree, kind: PyTreeDef) -> jax.Array:
    indices, triples = _split(operands, kind)
    pattern, (matrices, _, vectors) = kind.unflatten(indices), zip(*triples, strict=True)
    return pattern.structure.kernel(type(pattern).products)(pattern, matrices, vectors)


def _differentiate(primals: PyTree, tangents: PyTree, *, kind: PyTreeDef) -> tuple[PyTree, PyTree]:
    (indices, triples), terms = _split(primals, kind), []
    for (values, transposed, x), changes in zip(triples, _split(tangents, kind)[1], strict=True):
        d_values, d_transposed, d_x = changes
        if not isinstance(d_x, ad.Zero):
            terms.append((values, transposed, d_x))
        if not isinstance(d_values, ad.Zero):
            terms.append((d_values, ad.instantiate_zeros(d_transposed), x))
    result = _bind(indices, triples, kind)
    return result, _bind(indices, terms, kind) if terms else jnp.zeros_like(result)


def _transpose(cotangent: PyTree, *operands: PyTree, kind: PyTreeDef) -> list[PyTree]:
    cotangent, (indices, triples) = ad.instantiate_zeros(cotangent), _split(operands, kind)

    pattern = kind.unflatten(indices)

    def outer(pattern: Pattern, left: jax.Array, x: jax.Array) -> jax.Array:
        return apart(lambda y, x: pattern.row_of_slots(y) * pattern.column_of_slots(x), left, x)

    def of_term(values: PyTree, transposed: PyTree, x: PyTree) -> list[PyTree]:
        if ad.is_undefined_primal(x):
            return [None, None, _bind(indices, [(transposed, values, cotangent)], kind)]
        # `transposed` is only a rearranged copy, so the whole derivative goes to `values`.
        d_values = pattern.structure.kernel(outer)(pattern, cotangent, x)
        shared = tuple(axis for axis, size in enumerate(values.aval.shape) if axis and size == 1)
        return [d_values.sum(shared, keepdims=True), None, None]

    return [None] * len(indices) + [part for triple in triples for part in of_term(*triple)]


def _batch(operands: PyTree, axes: PyTree, *, kind: PyTreeDef) -> tuple[jax.Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    indices, triples = _split(pairs, kind)
    if any(axis is not None for _, axis in indices):
        first = [array if axis is None else jnp.moveaxis(array, axis, 0) for array, axis in pairs]
        product = partial(_product.bind, kind=kind)
        return one_by_one(product, [axis is not None for axis in axes], first), 0
    size, terms = next(array.shape[axis] for array, axis in pairs if axis is not None), []
    for triple in triples:
        values, transposed, x = starmap(to_last, triple)
        x = jnp.broadcast_to(x, (*x.shape[:-1], size))
        terms.append((*jnp.broadcast_arrays(values, transposed), x))
    result = _bind([array for array, _ in indices], terms, kind)
    return result, result.ndim - 1


_compiled = jax.jit(_evaluate, static_argnames="kind")
_product = Primitive("sparse_product")
_product.def_impl(_compiled)
_product.def_abstract_eval(lambda *operands, kind: operands[-1].update(weak_type=False))
mlir.register_lowering(_product, mlir.lower_fun(_compiled, multiple_results=False))
ad.primitive_jvps[_product] = _differentiate
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _batch
