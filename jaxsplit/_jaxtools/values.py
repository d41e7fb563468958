"""Numbers that may be concrete, and so can be checked now, or traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from .._errors import InputError, real_array, shorten
from .._types import Array
from .sharded import per_device

# Quicker to test for than `jax.Array`.
_PLAIN = np.ndarray, np.generic, float, int


def is_concrete(value: PyTree) -> bool:
    """Whether this process can read every leaf of `value` now."""
    return not any(
        isinstance(leaf, jax.core.Tracer)
        or (
            isinstance(leaf, jax.Array)
            and not (leaf.is_fully_addressable or leaf.is_fully_replicated)
        )
        for leaf in jax.tree.leaves(value)
    )


def as_array(name: str, value: object, dtype: DTypeLike) -> Array:
    """A NumPy array if `value` is concrete, otherwise a JAX array."""
    if is_concrete(value):
        with np.errstate(over="ignore"):
            return real_array(name, value).astype(dtype)
    array = per_device(jnp.asarray)(value)
    if jnp.iscomplexobj(array):
        raise InputError(f"{name} must be real, not {array.dtype}.")
    return array.astype(dtype)


def require_positive(name: str, value: object) -> None:
    array = as_array(name, value, float)
    if isinstance(array, np.ndarray) and not ((array > 0) & np.isfinite(array)).all():
        raise InputError(f"{name} must be positive and finite, not {shorten(value)}.")


def float_type(dtype: DTypeLike | None = None) -> np.dtype:
    """The working precision that a `dtype` argument asks for."""
    try:
        chosen = np.dtype(np.float64 if dtype is None else dtype)
    except TypeError:
        chosen = np.dtype(object)
    if chosen not in (np.float32, np.float64):
        raise InputError(f"dtype must be float64 or float32, not {shorten(dtype)}.")
    if jax.dtypes.canonicalize_dtype(chosen) != chosen:
        raise InputError(
            "JAX is in 32-bit mode. Add this line at the top of the program:\n"
            '    jax.config.update("jax_enable_x64", True)\n'
            'For a single-precision run instead, call solve with dtype="float32".'
        )
    return chosen


def is_tracing() -> bool:
    """Whether this call is being traced, as under `jit`, even if none of its arguments is."""
    return not is_concrete(jax.device_put(np.zeros(())))


def require_concrete(name: str, value: PyTree) -> None:
    if not is_concrete(value) or is_tracing():
        raise InputError(f"{name} needs concrete values. Call it outside jit, grad and vmap.")


def namespace(*values: PyTree) -> Any:
    """`numpy` if it can take these arrays, and else `jax.numpy`."""
    for leaf in jax.tree_util.tree_leaves(values):
        if not isinstance(leaf, _PLAIN) and isinstance(leaf, jax.Array):
            return jnp
    return np
