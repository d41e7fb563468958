"""Sparse matrices on the devices, and their product with a vector.

The product is a JAX primitive for two reasons. Its transpose is again a sum of gathers, where
automatic transposition would give slow scatters. And under `vmap` it puts the batch axis last.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .barrier import materialised
from .batching import one_by_one, to_last
from .sparse import Pattern, Structure


class Matrix(eqx.Module):
    """Values on a `Pattern`. `transposed` is `None` for a symmetric matrix."""

    pattern: Pattern
    values: Any
    transposed: jax.Array | None = None

    def diagonal(self) -> jax.Array:
        return self.pattern.diagonal(self.values)

    def mapped(self, pattern: Pattern, move: Callable[[jax.Array], jax.Array]) -> "Matrix":
        """The matrix whose values on another pattern are `move(values)`."""
        return Matrix(pattern, *jax.tree.map(move, (self.values, self.transposed)))

    def __mul__(self, factor: Any) -> "Matrix":
        return self.mapped(self.pattern, lambda values: factor * values)

    def __add__(self, other: "Matrix") -> "Matrix":
        symmetric = self.transposed is None and other.transposed is None
        transposed = None if symmetric else self._mirrored + other._mirrored
        return Matrix(self.pattern, self.values + other.values, transposed)

    def __matmul__(self, x: jax.Array) -> jax.Array:
        indices, structure = jax.tree.leaves(self.pattern), self.pattern.structure
        return _product.bind(self.values, self._mirrored, x, *indices, structure=structure)

    @property
    def _mirrored(self) -> jax.Array:
        return self.values if self.transposed is None else self.transposed


def _pattern(indices: Any, structure: Structure) -> Pattern:
    windows, overflow_rows, overflow_columns, send = indices
    return Pattern(windows, overflow_rows, overflow_columns, send, structure)


def _evaluate(
    values: jax.Array, transposed: jax.Array, x: jax.Array, *indices: Any, structure: Structure
) -> jax.Array:
    def local(pattern: Pattern, values: jax.Array, x: jax.Array) -> jax.Array:
        x = pattern.in_strips(materialised(x))
        base = pattern.in_strips(values[: structure.rows]) * x
        return jax.lax.collapse(pattern.add_off_diagonal(base, values, x), 0, 2)

    return structure.kernel(local)(_pattern(indices, structure), values, x)


def _differentiate(primals: Any, tangents: Any, *, structure: Structure) -> tuple[Any, Any]:
    values, transposed, x, *indices = primals
    d_values, d_transposed, d_x = tangents[:3]
    product = partial(_product.bind, structure=structure)
    terms = []
    if not isinstance(d_x, ad.Zero):
        terms.append(product(values, transposed, d_x, *indices))
    if not isinstance(d_values, ad.Zero):
        terms.append(product(d_values, ad.instantiate_zeros(d_transposed), x, *indices))
    result = product(*primals)
    return result, reduce(operator.add, terms) if terms else jnp.zeros_like(result)


def _transpose(
    cotangent: Any, values: Any, transposed: Any, x: Any, *indices: Any, structure: Structure
) -> list[Any]:
    cotangent, fixed = ad.instantiate_zeros(cotangent), [None] * len(indices)
    if ad.is_undefined_primal(x):
        d_x = _product.bind(transposed, values, cotangent, *indices, structure=structure)
        return [None, None, d_x, *fixed]

    def outer(pattern: Pattern, left: jax.Array, x: jax.Array) -> jax.Array:
        left, x = materialised(left), materialised(x)
        return pattern.row_of_slots(left) * pattern.column_of_slots(x)

    # `transposed` is only a rearranged copy, so the whole derivative goes to `values`.
    d_values = structure.kernel(outer)(_pattern(indices, structure), cotangent, x)
    shared = tuple(axis for axis, size in enumerate(values.aval.shape) if axis and size == 1)
    return [d_values.sum(shared, keepdims=True), None, None, *fixed]


def _batch(arguments: Any, axes: Any, *, structure: Structure) -> tuple[jax.Array, int]:
    if any(axis is not None for axis in axes[3:]):
        pairs = zip(arguments, axes, strict=True)
        first = [array if axis is None else jnp.moveaxis(array, axis, 0) for array, axis in pairs]
        product = partial(_product.bind, structure=structure)
        return one_by_one(product, [axis is not None for axis in axes], first), 0
    values, transposed, x = map(to_last, arguments[:3], axes[:3])
    values, transposed = jnp.broadcast_arrays(values, transposed)
    x = jnp.broadcast_to(x, (*x.shape[:-1], max(x.shape[-1], values.shape[-1])))
    return _product.bind(values, transposed, x, *arguments[3:], structure=structure), x.ndim - 1


_compiled = jax.jit(_evaluate, static_argnames="structure")
_product = Primitive("sparse_product")
_product.def_impl(_compiled)
_product.def_abstract_eval(lambda values, transposed, x, *_, structure: x.update(weak_type=False))
mlir.register_lowering(_product, mlir.lower_fun(_compiled, multiple_results=False))
ad.primitive_jvps[_product] = _differentiate
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _batch
