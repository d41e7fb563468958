"""From users' coefficients to numbers, or to values at each cell's quadrature points."""

from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float

from .._errors import InputError, require_type, shorten
from .._jaxtools.functions import evaluate
from .._jaxtools.values import as_array
from .._mesh.parts import assign
from .._problem.problem import Coefficient, Coefficients, Flow
from .._space.discretisation import Discretisation
from .._types import Array

NAMES = ("rho", "beta", "kappa", "delta", "alpha")
DEFAULT = "default"


class Material(NamedTuple):
    """One side's coefficients: numbers, or values at each cell's q quadrature points."""

    rho: Float[Array, "*cells_by_q"]
    beta: Float[Array, "*cells_by_q"]
    kappa: Float[Array, "*cells_by_q"]
    delta: Float[Array, "*cells_by_q"]
    alpha: Float[Array, "*cells_by_q"]
    gamma: Float[Array, "cells q dim"] | None


def material(host: Discretisation, side: str, given: Coefficients, dtype: DTypeLike) -> Material:
    require_type(side, given, Coefficients, "Coefficients(delta=0.1)")
    sampler = _Sampler(host, side, dtype)
    values = {name: sampler.values(f"{side}.{name}", getattr(given, name)) for name in NAMES}
    for name, value in values.items():
        if isinstance(value, np.ndarray) and not (good := admissible(name, value, np)).all():
            wanted = "positive" if name == "rho" else "non-negative"
            raise InputError(f"{side}.{name} must be finite and {wanted}, not {value[~good][0]:g}.")
    gamma = None
    if given.gamma is not None and len(sampler.elements.nodes):
        gamma = velocity(f"{side}.gamma", given.gamma, sampler.elements.quadrature_points(), dtype)
    return Material(**values, gamma=gamma)


def admissible(name: str, value: Array, xp: ModuleType) -> Array:
    return xp.isfinite(value) & (value > 0 if name == "rho" else value >= 0)


def velocity(name: str, gamma: Flow, points: np.ndarray, dtype: DTypeLike) -> Array:
    values = evaluate(name, gamma, points, dtype, points.shape[-1:])
    if isinstance(values, np.ndarray) and not np.isfinite(values).all():
        raise InputError(f"{name} must be finite everywhere. Check it for a division by zero.")
    return values


class _Sampler:
    def __init__(self, host: Discretisation, side: str, dtype: DTypeLike) -> None:
        mesh, self.bulk, self.dtype = host.mesh, side == "bulk", dtype
        self.elements = (host.bulk if self.bulk else host.surface).elements
        self.parts = mesh.regions if self.bulk else mesh.boundaries
        self.count = len(mesh.cells if self.bulk else mesh.boundary_facets)
        self.item = "cell" if self.bulk else "boundary facet"
        self.parents: slice | np.ndarray | None = (
            slice(None) if self.bulk else self.elements.parents
        )

    def values(self, name: str, given: Coefficient) -> Array:
        if isinstance(given, Mapping):
            return self._by_part(name, given)
        if callable(given):
            return evaluate(name, given, self.elements.quadrature_points(), self.dtype)
        array = as_array(name, given, self.dtype)
        if array.shape not in ((), (self.count,)):
            raise InputError(
                f"{name} must be a number, or hold one value per {self.item}: shape "
                f"({self.count},), not {array.shape}. For several parameter sets, use jax.vmap."
            )
        return array[self.parents, None] if array.ndim else array

    def _by_part(self, name: str, given: Mapping[str, Coefficient]) -> Array:
        named = [key for key in given if key != DEFAULT]
        owner = assign({key: self.parts.find(key, name) for key in named}, self.count, name)
        owner = owner[self.parents]
        if (owner < 0).any() and DEFAULT not in given:
            raise InputError(
                f"{name} leaves {(owner < 0).sum()} {self.item}(s) without a value. "
                f"Add {DEFAULT!r}, or name more of: {shorten(list(self.parts), 200)}."
            )
        values: Array = np.zeros((len(owner), 1), self.dtype)
        for key in given:
            inside = owner == (-1 if key == DEFAULT else named.index(key))
            if key != DEFAULT and not self.bulk and not inside.any():
                raise InputError(f"{name}: {key!r} covers none of the kinetic surface. Remove it.")
            part = self.values(f"{name}.{key}", given[key])
            xp = np if isinstance(part, np.ndarray) and isinstance(values, np.ndarray) else jnp
            values = xp.where(inside[:, None], part, values)
        return values
