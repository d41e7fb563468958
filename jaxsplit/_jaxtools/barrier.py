"""Keeps XLA from fusing a kernel with its neighbours.

It would recompute a vector inside every gather from it, and lose the shape that it can vectorise.
"""

from collections.abc import Callable

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import PyTree

# Recomputing a shorter vector costs less than a further kernel.
_SHORT = 400


def apart(function: Callable[..., PyTree], x: jax.Array, *others: PyTree) -> PyTree:
    """`function(x, *others)`, on stored arguments and with a stored result."""
    if x.size < _SHORT:
        return function(x, *others)
    traced, barrier = jax.jit(function), jax.lax.optimization_barrier
    return jax.lax.platform_dependent(
        x,
        *others,
        # Here JAX 0.10 fuses across its own barrier, but not across a call that it must keep.
        cpu=lambda *arguments: set_xla_metadata(traced(*arguments), inlineable="false"),
        default=lambda *arguments: barrier(traced(*barrier(arguments))),
    )
