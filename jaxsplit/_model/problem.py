"""What users describe: coefficients, sources and initial values. All are pytrees."""

from collections.abc import Mapping
from dataclasses import KW_ONLY
from typing import Any

import equinox as eqx
import jax


def _as_pytree(value: Any) -> Any:
    """Keep plain functions out of the leaves, so that `jit` and `grad` accept the tree."""
    if isinstance(value, Mapping):
        return {str(name): _as_pytree(part) for name, part in value.items()}
    if callable(value) and jax.tree_util.all_leaves([value]):
        return jax.tree_util.Partial(value)
    return value


def _as_number(value: Any) -> Any:
    """Whole numbers become floats, so that `grad` accepts them."""
    if isinstance(value, Mapping):
        return {str(name): _as_number(part) for name, part in value.items()}
    return float(value) if type(value) is int and abs(value) < 2**1000 else _as_pytree(value)


class Coefficients(eqx.Module):
    """One side's coefficients in  ρ ü − δ Δu̇ − β Δu + (α + γ·∇) u̇ + κ u = f.

    Each of `rho`, `beta`, `kappa`, `delta` and `alpha` is one of:

    - a number;
    - a function of one point `x`;
    - an array with one value per cell of the mesh (bulk) or per boundary facet (surface);
    - a dict from region or boundary names to numbers or functions, with `"default"` for the rest.

    `gamma` is a function of `x` that returns a vector (dim,), tangential on the surface.
    """

    rho: Any = eqx.field(default=1.0, converter=_as_number)
    beta: Any = eqx.field(default=1.0, converter=_as_number)
    kappa: Any = eqx.field(default=0.0, converter=_as_number)
    delta: Any = eqx.field(default=0.0, converter=_as_number)
    alpha: Any = eqx.field(default=0.0, converter=_as_number)
    gamma: Any = eqx.field(default=None, converter=_as_pytree)


class PointSource(eqx.Module):
    """The force `amplitude * signal(t)` at `position` (dim,), in the body or on its boundary."""

    position: Any
    signal: Any = eqx.field(converter=_as_pytree)
    amplitude: Any = eqx.field(default=1.0, converter=_as_number)


class Problem(eqx.Module):
    """A wave problem. Every argument is a keyword, and optional.

    Attributes:
        bulk, surface: Each side's `Coefficients`.
        u0, v0: Initial displacement and velocity: a function of one point `x` (dim,), a number,
            or values at `space.points` (n,). Zero by default.
        f_bulk, f_surface: Sources `f(t, x, u, args)` at one point, written with `jax.numpy`.
        args: Any pytree, handed to the sources and to `motion`.
        point_sources: A sequence of `PointSource`.
        motion: The displacement `g(t, x, args)` of the clamped boundary, or a dict of such
            functions by boundary name. Zero by default.
    """

    _: KW_ONLY
    bulk: Coefficients = eqx.field(default_factory=Coefficients)
    surface: Coefficients = eqx.field(default_factory=Coefficients)
    u0: Any = eqx.field(default=None, converter=_as_pytree)
    v0: Any = eqx.field(default=None, converter=_as_pytree)
    f_bulk: Any = eqx.field(default=None, converter=_as_pytree)
    f_surface: Any = eqx.field(default=None, converter=_as_pytree)
    args: Any = None
    point_sources: Any = ()
    motion: Any = eqx.field(default=None, converter=_as_pytree)
