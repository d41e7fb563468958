"""NaN for the derivatives that modes do not have, as where a change splits a repeated one."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Inexact, PyTree

from .._jaxtools.sharded import evaluated, per_device
from .._jaxtools.undefined import undefined
from .._jaxtools.values import float_type, is_concrete
from .._linalg.iterative.eigen import gram
from .._operators.binding import bind
from .._operators.system import System
from .._problem.problem import Problem
from .._space.space import Space
from .damped import Roots
from .undamped import Found

# Up to this many traced numbers, each is tested by itself for whether it splits a repeated mode.
_FEW_INPUTS = 64


def guarded(found: Found, roots: Roots | None, space: Space, problem: Problem) -> Found:
    """With the `roots` of damped modes, whose shapes have no derivatives at all."""
    # Only the user's own traced numbers show whether a change keeps a symmetry.
    closed, tree = jax.make_jaxpr(
        lambda: bind(space._anew(), problem, float_type(), "jax").system, return_shape=True
    )()
    traced = [not is_concrete(x) and eqx.is_inexact_array(x) for x in closed.consts]
    inputs, others = eqx.partition(list(closed.consts), traced)
    flat, unflatten = ravel_pytree(inputs)
    if not flat.size:
        return found

    def system_at(flat: jax.Array, others: PyTree) -> System:
        leaves = evaluated(closed.jaxpr, eqx.combine(unflatten(flat), others))
        return jax.tree.unflatten(jax.tree.structure(tree), leaves)

    @per_device
    @jax.jit
    def faults(flat: jax.Array, others: PyTree, found: Found, roots: Roots | None) -> jax.Array:
        """Per input and mode: whether the frequency splits, and whether the damping does."""
        same = found.same

        def splits(direction: jax.Array) -> jax.Array:
            couplings = jax.jvp(
                lambda flat: _couplings(system_at(flat, others), found, roots),
                (flat,),
                (direction,),
            )[1]
            own = jnp.diagonal(couplings, 0, 1, 2)
            across = jnp.abs(couplings * (1 - jnp.eye(len(same)))[None])
            uneven = across + jnp.abs(own[:, None] - own[..., None])
            size = jnp.abs(couplings).max(axis=(1, 2))[:, None]
            return jnp.where(same[None], uneven, 0).max(axis=2) > 1e-6 * size

        if len(flat) <= _FEW_INPUTS:
            return jax.lax.map(splits, jnp.eye(len(flat)))
        return jnp.broadcast_to(same.sum(axis=1) > 1, (len(flat), 2, len(same)))

    split = faults(*jax.lax.stop_gradient((flat, others, found, roots)))
    shapeless = (found.same.sum(axis=1) > 1) | (roots is not None)
    values = per_device(_with_faults)(found[:3], flat, split, shapeless, found.same)
    return Found._make([*values, *found[3:]])


def _couplings(system: System, found: Found, roots: Roots | None) -> Inexact[jax.Array, "2 m m"]:
    """Between the modes: what moves their frequencies, and what moves their damping."""
    if roots is not None:
        return jnp.stack([roots.residuals(system)] * 2)
    shapes = found.shapes
    a, m, d = (gram(shapes, jax.vmap(lambda z, k=k: system.apply(**{k: z}))(shapes)) for k in "zav")
    return jnp.stack([a - m * found.omega[None] ** 2, d])


@jax.custom_jvp
def _with_faults(values: PyTree, inputs: jax.Array, *masks: jax.Array) -> PyTree:
    return values


@_with_faults.defjvp
def _(primals: PyTree, tangents: PyTree) -> PyTree:
    (_, _, split, shapeless, same), ((omega, ratio, shapes), inputs, *_) = primals, tangents
    shapeless = jnp.broadcast_to(shapeless, split[:, 0].shape)
    spoilt = undefined(inputs, shapeless, jnp.zeros_like(same))[:, None]
    return _with_faults(*primals), (
        omega + undefined(inputs, split[:, 0], same),
        ratio + undefined(inputs, split.any(axis=1), same),
        jax.tree.map(lambda x: x + spoilt, shapes),
    )
