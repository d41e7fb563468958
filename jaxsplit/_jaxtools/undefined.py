"""A tangent that is NaN where a derivative does not exist, and zero elsewhere, in both modes.

Plain arithmetic will not do: zero times NaN would spoil the derivatives that do exist.
"""

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Bool, Float, PyTree

from .._errors import InputError
from .._types import Array


def undefined(
    tangents: Float[jax.Array, " inputs"],
    faults: Bool[jax.Array, "inputs outputs"],
    alike: Bool[jax.Array, "outputs outputs"],
) -> Float[jax.Array, " outputs"]:
    """Output j has no derivative along input i if `faults[i, j]`.

    The sum over a group of outputs that are `alike` always has one, which reverse mode can see.
    """
    return _undefined.bind(tangents, faults, alike, transposed=False)


def _evaluate(x: Array, faults: Array, alike: Array, *, transposed: bool) -> jax.Array:
    if transposed:
        spread = jnp.where(alike, jnp.abs(x[..., :, None] - x[..., None, :]), 0).max(axis=-1)
        uneven = jnp.where(jnp.diagonal(alike, 0, -2, -1), spread > 1e-7 * jnp.abs(x), x != 0)
        spoilt = (faults & uneven[..., None, :]).any(axis=-1)
    else:
        spoilt = (faults & (x != 0)[..., None]).any(axis=-2)
    return jnp.where(spoilt, jnp.nan, 0).astype(x.dtype)


def _batch(operands: PyTree, axes: PyTree, *, transposed: bool) -> tuple[jax.Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    leading = (
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in pairs
    )
    return _undefined.bind(*leading, transposed=transposed), 0


def _transpose(cotangent: PyTree, _: PyTree, *masks: Array, transposed: bool) -> PyTree:
    cotangent = ad.instantiate_zeros(cotangent)
    return _undefined.bind(cotangent, *masks, transposed=not transposed), None, None


_undefined = Primitive("undefined_derivative")
_undefined.def_impl(_evaluate)
_undefined.def_abstract_eval(
    lambda x, faults, _, *, transposed: x.update(
        shape=(*x.shape[:-1], faults.shape[-2 if transposed else -1]), weak_type=False
    )
)
mlir.register_lowering(_undefined, mlir.lower_fun(_evaluate, multiple_results=False))
ad.defjvp(_undefined, lambda dx, _, *masks, **mode: _undefined.bind(dx, *masks, **mode), None, None)
ad.primitive_transposes[_undefined] = _transpose
batching.primitive_batchers[_undefined] = _batch


@jax.custom_jvp
def only_once(x: jax.Array) -> jax.Array:
    """The identity, for a result that is right only to first order."""
    return x


@jax.custom_jvp
def _refusing(x: jax.Array) -> jax.Array:
    return jnp.ones_like(x)


@_refusing.defjvp
def _(*_: PyTree) -> PyTree:
    raise InputError("Damped modes have first derivatives only. Take differences of those.")


only_once.defjvp(lambda x, change: (x[0], change[0] * _refusing(x[0])))
