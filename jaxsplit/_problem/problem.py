"""What users describe: coefficients, sources and initial values. All are pytrees."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._errors import InputError, shorten
from .._jaxtools.values import as_array, is_concrete
from .._types import Array, Number, Numbers, Point
from .walls import Wall

OfPlace: TypeAlias = Callable[[Float[jax.Array, " dim"]], Number]
Flow: TypeAlias = Callable[[Float[jax.Array, " dim"]], Float[Array, " dim"]]
Signal: TypeAlias = Callable[[Float[jax.Array, ""]], Number]
Coefficient: TypeAlias = (
    Number
    | OfPlace
    | Numbers
    | Sequence[Numbers]
    | Mapping[str, Number | OfPlace | Sequence[Numbers]]
)
InitialValue: TypeAlias = Number | OfPlace | Numbers | None
# f(t, x, u, args), d(t, x, u, v, args) and g(t, x, args).
SourceFunction: TypeAlias = Callable[[jax.Array, jax.Array, jax.Array, PyTree], Number]
DampingFunction: TypeAlias = Callable[[jax.Array, jax.Array, jax.Array, jax.Array, PyTree], Number]
MotionFunction: TypeAlias = Callable[[jax.Array, jax.Array, PyTree], Number]


# In a dict by part: all that no other key names.
DEFAULT = "default"


def _as_pytree(value: PyTree) -> PyTree:
    """Keep plain functions out of the leaves, so that `jit` and `grad` accept the tree."""
    if isinstance(value, Mapping):
        return {str(name): _as_pytree(part) for name, part in value.items()}
    if callable(value) and jax.tree_util.all_leaves([value]):
        return jax.tree_util.Partial(value)
    return value


def _as_number(value: PyTree) -> PyTree:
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

    In the bulk, `beta` and `delta` may be symmetric tensors: a value is then (dim, dim). On the
    surface, `rho` may be 0, which leaves a spring and a dashpot.

    `gamma` is a function of `x` that returns a vector (dim,), tangential on the surface.
    """

    rho: Coefficient = eqx.field(default=1.0, converter=_as_number)
    beta: Coefficient = eqx.field(default=1.0, converter=_as_number)
    kappa: Coefficient = eqx.field(default=0.0, converter=_as_number)
    delta: Coefficient = eqx.field(default=0.0, converter=_as_number)
    alpha: Coefficient = eqx.field(default=0.0, converter=_as_number)
    gamma: Flow | None = eqx.field(default=None, converter=_as_pytree)

    @classmethod
    def fluid(cls, density: Coefficient, sound_speed: Coefficient, **others: Any) -> "Coefficients":
        """ρ = 1 / (density · speed²) and β = 1 / density, so that u is the pressure.

        A point source is then a volume's acceleration, in m³/s² for SI units.
        """
        density = _positive("density", _as_number(density))
        speed = _positive("sound_speed", _as_number(sound_speed))
        return cls(
            _combined(_compressibility, density, speed), _combined(_lightness, density), **others
        )


def _compressibility(density: Number, speed: Number) -> Number:
    return 1 / (density * speed**2)


def _lightness(density: Number) -> Number:
    return 1 / density


def _positive(name: str, given: PyTree) -> PyTree:
    if isinstance(given, Mapping):
        return {key: _positive(f"{name}.{key}", part) for key, part in given.items()}
    if callable(given):
        return given
    values = as_array(name, given, float)
    if is_concrete(values) and not (np.isfinite(values) & (np.asarray(values) > 0)).all():
        raise InputError(f"{name} must be finite and positive, not {shorten(given)}.")
    return given if isinstance(given, float) else values


def _combined(formula: Callable[..., Number], *parts: PyTree) -> PyTree:
    """Of coefficients in any of their forms."""
    if tables := [part for part in parts if isinstance(part, Mapping)]:
        names = dict.fromkeys(name for table in tables for name in table)
        if any(table.keys() != names.keys() and DEFAULT not in table for table in tables):
            raise InputError(f"density and sound_speed must name the same parts: {list(names)}.")
        return {
            name: _combined(
                formula,
                *(x.get(name, x.get(DEFAULT)) if isinstance(x, Mapping) else x for x in parts),
            )
            for name in names
        }
    if any(map(callable, parts)):
        return jax.tree_util.Partial(_at_place, jax.tree_util.Partial(formula), parts)
    return formula(*parts)


def _at_place(formula: Callable[..., Number], parts: PyTree, x: jax.Array) -> Number:
    return formula(*(part(x) if callable(part) else part for part in parts))


class PointSource(eqx.Module):
    """The force `amplitude * signal(t)` at `position` (dim,), in the body or on its boundary."""

    position: Point
    signal: Signal = eqx.field(converter=_as_pytree)
    amplitude: Number = eqx.field(default=1.0, converter=_as_number)


class Problem(eqx.Module):
    """A wave problem. Every argument is a keyword, and optional.

    Attributes:
        bulk, surface: Each side's `Coefficients`.
        u0, v0: Initial displacement and velocity: a function of one point `x` (dim,), a number,
            or values at `space.points` (n,). Zero by default.
        f_bulk, f_surface: Sources `f(t, x, u, args)` at one point, written with `jax.numpy`.
        damping_bulk, damping_surface: Forces `d(t, x, u, v, args)`, subtracted from the sources.
        args: Any pytree, handed to those functions and to `motion`.
        point_sources: A sequence of `PointSource`.
        motion: The displacement `g(t, x, args)` of the clamped boundary, or a dict of such
            functions by boundary name. Zero by default.
        walls: The `Wall` of each part that `discretize` made one, with `"default"` for the rest.
    """

    _: KW_ONLY
    bulk: Coefficients = eqx.field(default_factory=Coefficients)
    surface: Coefficients = eqx.field(default_factory=Coefficients)
    u0: InitialValue = eqx.field(default=None, converter=_as_pytree)
    v0: InitialValue = eqx.field(default=None, converter=_as_pytree)
    f_bulk: SourceFunction | None = eqx.field(default=None, converter=_as_pytree)
    f_surface: SourceFunction | None = eqx.field(default=None, converter=_as_pytree)
    damping_bulk: DampingFunction | None = eqx.field(default=None, converter=_as_pytree)
    damping_surface: DampingFunction | None = eqx.field(default=None, converter=_as_pytree)
    args: PyTree = None
    point_sources: Sequence[PointSource] = ()
    motion: MotionFunction | Mapping[str, MotionFunction] | None = eqx.field(
        default=None, converter=_as_pytree
    )
    walls: Mapping[str, Wall] | None = eqx.field(default=None, converter=_as_pytree)
