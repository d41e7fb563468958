"""The numerical factorisation, as batched dense operations on the planned fronts.

For a front [[F₁₁, F₁₂], [F₂₁, F₂₂]] it keeps F₁₁⁻¹, F₁₁⁻¹F₁₂ and, unless the matrix is
symmetric, (F₂₁F₁₁⁻¹)ᵀ. The Schur complement F₂₂ − F₂₁F₁₁⁻¹F₁₂ is added to the parent front.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float, PyTree

from ..._jaxtools.arrays import add_at, take
from ..._jaxtools.barrier import apart
from ..._jaxtools.loops import each
from ..._types import Array
from ..implicit import Inverse
from .dense import Stack, invert, product, transpose
from .fronts import Fronts, Level
from .superlu import Elimination
from .sweeps import DenseInverse, Factor, Factorisation


def factorise(fronts: Fronts | Elimination, values: Any, symmetric: bool) -> Inverse:
    if isinstance(fronts, Elimination):
        return fronts.factorised([values])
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
