"""Sparse matrices on the devices, and their product with a vector.

The product is a JAX primitive for two reasons. Its transpose is again a sum of gathers, where
automatic transposition would give slow scatters. And under `vmap` it puts the batch axis last.
"""

import operator
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .batching import to_last

AXIS = "parts"
# Wider rows are summed by a loop, to keep compilation short.
_MOST_UNROLLED = 24


class Exchange(NamedTuple):
    pairs: tuple[tuple[int, int], ...]  # (sender, receiver)
    length: int


class Structure(NamedTuple):
    groups: tuple[tuple[int, int], ...]  # (height, width) of each block of off-diagonal entries
    exchanges: tuple[Exchange, ...]
    devices: jax.sharding.Mesh | None

    @property
    def rows(self) -> int:
        return sum(height for height, _ in self.groups)

    def blocks(self) -> Iterator[tuple[slice, slice, int, int]]:
        """Each group's rows, slots, width and height, on one device."""
        row, slot = 0, self.rows
        for height, width in self.groups:
            yield slice(row, row + height), slice(slot, slot + height * width), width, height
            row, slot = row + height, slot + height * width

    def on_each_device(self, function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
        """Apply `function` to each device's share of arrays that are split along axis 0."""
        if self.devices is None:
            return function
        split = jax.sharding.PartitionSpec(AXIS)
        return jax.shard_map(
            function, mesh=self.devices, in_specs=split, out_specs=split, check_vma=False
        )


class Pattern(eqx.Module):
    """The indices that all matrices of one `Layout` share."""

    columns: Any
    send: Any
    structure: Structure = eqx.field(static=True)

    def diagonal(self, values: jax.Array) -> jax.Array:
        return self.structure.on_each_device(lambda v: v[: self.structure.rows])(values)

    def scale_rows(self, values: jax.Array, factors: jax.Array) -> jax.Array:
        def local(values: jax.Array, factors: jax.Array) -> jax.Array:
            return values * _per_slot(self.structure, factors)

        return self.structure.on_each_device(local)(values, factors)

    def off_diagonal_product(self, values: jax.Array, x: jax.Array) -> jax.Array:
        """For use inside solvers, where nothing is differentiated. Trailing axes broadcast."""
        local = partial(_off_diagonal, self.structure)
        return self.structure.on_each_device(local)(values, x, self.columns, self.send)


class Matrix(eqx.Module):
    """Values on a `Pattern`. `transposed` is `None` for a symmetric matrix."""

    pattern: Pattern
    values: jax.Array
    transposed: jax.Array | None = None

    @property
    def T(self) -> "Matrix":
        return (
            self if self.transposed is None else Matrix(self.pattern, self.transposed, self.values)
        )

    def diagonal(self) -> jax.Array:
        return self.pattern.diagonal(self.values)

    def mapped(self, pattern: Pattern, move: Callable[[jax.Array], jax.Array]) -> "Matrix":
        """The matrix whose values on another pattern are `move(values)`."""
        return Matrix(pattern, *jax.tree.map(move, (self.values, self.transposed)))

    def __mul__(self, factor: Any) -> "Matrix":
        return self.mapped(self.pattern, lambda values: factor * values)

    def __add__(self, other: "Matrix") -> "Matrix":
        symmetric = self.transposed is None and other.transposed is None
        transposed = None if symmetric else self.T.values + other.T.values
        return Matrix(self.pattern, self.values + other.values, transposed)

    def __matmul__(self, x: jax.Array) -> jax.Array:
        columns, send = self.pattern.columns, self.pattern.send
        return _product.bind(
            self.values, self.T.values, x, columns, send, structure=self.pattern.structure
        )


def take(x: jax.Array, indices: jax.Array) -> jax.Array:
    """`x[indices]` for indices that are known to be valid."""
    return x.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(x: jax.Array, indices: jax.Array, values: jax.Array) -> jax.Array:
    """`x.at[indices].add(values)` for indices that are known to be valid."""
    return x.at[indices.ravel()].add(
        values.ravel(), mode="promise_in_bounds", wrap_negative_indices=False
    )


def _per_slot(structure: Structure, per_row: jax.Array) -> jax.Array:
    ones = (1,) * (per_row.ndim - 1)
    tiles = [jnp.tile(per_row[rows], (width, *ones)) for rows, _, width, _ in structure.blocks()]
    return jnp.concatenate([per_row, *tiles])


def _with_halo(structure: Structure, x: jax.Array, send: jax.Array) -> jax.Array:
    pieces, start = [x], 0
    for pairs, length in structure.exchanges:
        pieces.append(jax.lax.ppermute(take(x, send[start : start + length]), AXIS, pairs))
        start += length
    return jnp.concatenate(pieces)


def _off_diagonal(
    structure: Structure, values: jax.Array, x: jax.Array, columns: jax.Array, send: jax.Array
) -> jax.Array:
    x = _with_halo(structure, x, send)
    pieces = []
    for _, slots, width, height in structure.blocks():
        if width == 0:
            pieces.append(jnp.zeros_like(values[:height] * x[:height]))
            continue

        def term(start: Any, height: int = height) -> jax.Array:
            part = partial(jax.lax.dynamic_slice_in_dim, start_index=start, slice_size=height)
            return part(values, allow_negative_indices=False) * take(
                x, part(columns, allow_negative_indices=False)
            )

        def terms(first: Any, count: int, height: int = height) -> jax.Array:
            return reduce(operator.add, (term(first + j * height) for j in range(count)))

        loops = 0 if width <= _MOST_UNROLLED else (width - 1) // 8
        total = terms(slots.start + 8 * loops * height, width - 8 * loops)
        if loops:
            total = jax.lax.fori_loop(
                0, loops, lambda i, y, s=slots.start, h=height: y + terms(s + 8 * i * h, 8), total
            )
        pieces.append(total)
    return jnp.concatenate(pieces)


def _evaluate(
    values: jax.Array,
    transposed: jax.Array,
    x: jax.Array,
    *indices: jax.Array,
    structure: Structure,
) -> jax.Array:
    def local(values: jax.Array, x: jax.Array, *indices: jax.Array) -> jax.Array:
        return values[: structure.rows] * x + _off_diagonal(structure, values, x, *indices)

    return structure.on_each_device(local)(values, x, *indices)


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
    cotangent = ad.instantiate_zeros(cotangent)
    if ad.is_undefined_primal(x):
        d_x = _product.bind(transposed, values, cotangent, *indices, structure=structure)
        return [None, None, d_x, None, None]

    def outer(left: jax.Array, x: jax.Array, columns: jax.Array, send: jax.Array) -> jax.Array:
        return _per_slot(structure, left) * take(_with_halo(structure, x, send), columns)

    # `transposed` is only a rearranged copy, so the whole derivative goes to `values`.
    shared = tuple(axis for axis, size in enumerate(values.aval.shape) if axis and size == 1)
    d_values = structure.on_each_device(outer)(cotangent, x, *indices).sum(shared, keepdims=True)
    return [d_values, None, None, None, None]


def _batch(arguments: Any, axes: Any, *, structure: Structure) -> tuple[jax.Array, int]:
    values, transposed, x = map(to_last, arguments[:3], axes[:3])
    values, transposed = jnp.broadcast_arrays(values, transposed)
    x = jnp.broadcast_to(x, (*x.shape[:-1], max(x.shape[-1], values.shape[-1])))
    return _product.bind(values, transposed, x, *arguments[3:], structure=structure), x.ndim - 1


_product = Primitive("sparse_product")
_product.def_impl(jax.jit(_evaluate, static_argnames="structure"))
_product.def_abstract_eval(lambda values, transposed, x, *_, structure: x.update(weak_type=False))
mlir.register_lowering(_product, mlir.lower_fun(_evaluate, multiple_results=False))
ad.primitive_jvps[_product] = _differentiate
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _batch
