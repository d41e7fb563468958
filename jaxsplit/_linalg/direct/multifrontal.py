"""The numerical factorisation, as batched dense operations on the planned fronts.

For a front [[F₁₁, F₁₂], [F₂₁, F₂₂]] it keeps F₁₁⁻¹, F₁₁⁻¹F₁₂ and, unless the matrix is
symmetric, (F₂₁F₁₁⁻¹)ᵀ. The Schur complement F₂₂ − F₂₁F₁₁⁻¹F₁₂ is added to the parent front.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Float, PyTree

from ..._jaxtools.arrays import add_at, take
from ..._jaxtools.barrier import apart
from ..._jaxtools.batching import one_by_one
from ..._jaxtools.loops import each, member
from ..._types import Array
from ..implicit import Inverse
from .dense import Stack, invert, product, transpose
from .fronts import Fronts, Level
from .host import Factors, HostFactorisation, factor_shapes, fill
from .superlu import Elimination
from .sweeps import DenseInverse, Factor, Factorisation


def factorise(fronts: Fronts | Elimination, values: Any, symmetric: bool) -> Inverse:
    if isinstance(fronts, Elimination):
        return fronts.factorised([values])
    if isinstance(values, np.ndarray):
        return HostFactorisation.of(fronts, [values[None]], symmetric)
    if fronts.on_host:
        return Factorisation.of(fronts, member(_by_host(fronts, symmetric, values[None, None]), 0))
    factors = _factors(fronts, symmetric, values[None])
    if len(factors) == 1 and len(fronts.scatter) < 2 * len(fronts.gather):
        inverse = jnp.pad(factors[0][0].inverse[0, :, 0], (0, 1))
        return DenseInverse(inverse[fronts.scatter[:, None], fronts.scatter[None]])
    return Factorisation.of(fronts, factors)


def factorise_complex(
    fronts: Fronts | Elimination, values: Callable[[PyTree], Any], systems: PyTree, symmetric: bool
) -> Inverse:
    """Of the matrices `values(system)`, each given as (real and imaginary part, entries).

    They take turns, so that they share their working memory.
    """

    if isinstance(fronts, Elimination):
        return fronts.factorised([real + 1j * imag for real, imag in each(values, systems)])

    if isinstance(fronts.gather, np.ndarray):
        return HostFactorisation.of(fronts, list(each(values, systems)), symmetric)
    if fronts.on_host:
        return Factorisation.of(fronts, _by_host(fronts, symmetric, jax.lax.map(values, systems)))

    def factors(system: PyTree) -> PyTree:
        return _factors(fronts, symmetric, values(system))

    return Factorisation.of(fronts, jax.lax.map(factors, systems))


def _factors(
    fronts: Fronts,
    symmetric: bool,
    values: Float[jax.Array, "parts entries"],
) -> tuple[tuple[Factor, ...], ...]:
    factors, complement = [], None
    values = jnp.pad(values, [(0, 0), (1, 0)]).at[0, 0].set(1)
    for level in fronts.levels:
        stack, pivots = _assembled(level, values, complement), level.pivots
        inverse, below = invert(stack[:, :pivots, :, :pivots]), stack[:, pivots:, :, :pivots]
        upper = product(inverse, stack[:, :pivots, :, pivots:])
        lower = None if symmetric else transpose(product(below, inverse))
        complement = level, stack[:, pivots:, :, pivots:] - product(below, upper)

        start, batches = 0, []
        for count, pivots, border in level.batches:
            part = slice(start, start + count), slice(pivots), slice(None)
            trimmed = None if lower is None else lower[*part, :border]
            batches.append(Factor(inverse[*part, :pivots], upper[*part, :border], trimmed))
            start += count
        factors.append(tuple(batches))
    return tuple(factors)


def _assembled(level: Level, values: jax.Array, child: tuple[Level, Stack] | None) -> Stack:
    """A level's fronts: the complements of the level below, and the matrix's own entries."""
    count, parts = len(level.parent_rows), len(values)
    size = level.pivots + level.parent_rows.shape[1]
    stack = jnp.zeros((count * size, parts, size), values.dtype)
    if child is not None and child[1].size:
        # Columns are gathered and whole rows added, since XLA scatters single numbers slowly.
        below, complement = child
        stack = add_at(stack, below.parent_rows, apart(_widened, complement, below.own_columns))
    row = jax.lax.div(level.targets, jnp.asarray(size, level.targets.dtype))
    real = level.targets + (parts - 1) * size * row
    places = real[None] + size * jnp.arange(parts, dtype=real.dtype)[:, None]
    stack = add_at(stack.ravel(), places, jax.vmap(take, (0, None))(values, level.sources))
    return stack.reshape(count, size, parts, size)


def _widened(complement: Stack, columns: Array) -> Stack:
    count, border, parts, _ = complement.shape
    starts = border * jnp.arange(count * border * parts, dtype=jnp.uint32).reshape(
        count, border, parts, 1
    )
    columns = columns[:, None, None]
    return jnp.where(
        columns < border, take(complement.ravel(), starts + jnp.minimum(columns, border - 1)), 0
    )


def _by_host(
    fronts: Fronts, symmetric: bool, values: Float[jax.Array, "systems parts entries"]
) -> Factors:
    """Like `_factors` for each system. Where the program can call BLAS on the host, it does."""
    indices, kind = jax.tree.flatten(fronts)
    flat = _factorise.bind(jax.lax.stop_gradient(values), *indices, kind=kind, symmetric=symmetric)
    return jax.tree.unflatten(jax.tree.structure(_shapes(fronts, symmetric, values)), flat)


def _shapes(fronts: Fronts, symmetric: bool, values: Any) -> Factors:
    systems, parts, _ = values.shape

    def shaped(count: int, rows: int, columns: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((systems, count, rows, parts, columns), values.dtype)

    return factor_shapes(fronts, symmetric, shaped)


def _in_place(_: Any, factors: Any, fronts: Any, values: Any) -> None:
    """Writes into XLA's own buffers, since a copy would double the memory."""
    factors, fronts, values = jax.tree.map(np.asarray, (factors, fronts, values))
    fill(fronts, list(values), [member(factors, index) for index in range(len(values))])


def _lower(context: mlir.LoweringRuleContext, *operands: Any, kind: Any, symmetric: bool) -> Any:
    # An exported program cannot call Python, and a GPU is quicker by itself.
    module = context.module_context
    calls = tuple(module.platforms) == ("cpu",) and not module.lowering_parameters.for_export

    def factors(values: jax.Array, *indices: jax.Array) -> list[jax.Array]:
        fronts = kind.unflatten(indices)
        if not calls:
            return jax.tree.leaves(jax.lax.map(partial(_factors, fronts, symmetric), values))
        shapes = _shapes(fronts, symmetric, values)
        return jax.tree.leaves(buffer_callback(_in_place, shapes)(fronts, values))

    return mlir.lower_fun(factors)(context, *operands)


def _abstract(values: Any, *indices: Any, kind: Any, symmetric: bool) -> list[Any]:
    shapes = jax.tree.leaves(_shapes(kind.unflatten(indices), symmetric, values))
    return [jax.core.ShapedArray(each.shape, each.dtype) for each in shapes]


def _batch(operands: PyTree, axes: PyTree, **options: Any) -> tuple[PyTree, list[int]]:
    pairs = zip(operands, axes, strict=True)
    first = [array if axis is None else jnp.moveaxis(array, axis, 0) for array, axis in pairs]
    factors = one_by_one(partial(_factorise.bind, **options), [a is not None for a in axes], first)
    return factors, [0] * len(factors)


@partial(jax.jit, static_argnames=("kind", "symmetric"))
def _compiled(*operands: Any, kind: Any, symmetric: bool) -> PyTree:
    return _factorise.bind(*operands, kind=kind, symmetric=symmetric)


def _evaluate(*operands: Any, **options: Any) -> PyTree:
    with jax.disable_jit(False):
        return _compiled(*operands, **options)


_factorise = Primitive("factorise")
_factorise.multiple_results = True
_factorise.def_impl(_evaluate)
_factorise.def_abstract_eval(_abstract)
mlir.register_lowering(_factorise, _lower)
batching.primitive_batchers[_factorise] = _batch
