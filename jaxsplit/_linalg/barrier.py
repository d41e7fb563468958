"""Keeps XLA from recomputing a vector inside every kernel that gathers from it."""

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

# Recomputing a shorter vector costs less than a further kernel.
_SHORT = 400


def materialised(x: jax.Array) -> jax.Array:
    """`x`, stored. There is no derivative."""
    return x if x.size < _SHORT else _barrier.bind(x)


@jax.jit
def _stored(x: jax.Array) -> jax.Array:
    return x


def _opaque_call(x: jax.Array) -> jax.Array:
    """On a CPU, JAX 0.10 fuses across its own barrier, but not across a call that it must keep."""
    return set_xla_metadata(_stored(x), inlineable="false")


_barrier = Primitive("materialise")
_barrier.def_impl(lambda x: x)
_barrier.def_abstract_eval(lambda x: x)
mlir.register_lowering(_barrier, mlir.lower_fun(_opaque_call, False), platform="cpu")
mlir.register_lowering(_barrier, mlir.lower_fun(jax.lax.optimization_barrier, False))
batching.defvectorized(_barrier)
