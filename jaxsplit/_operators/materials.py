"""From users' coefficients to numbers, or to values at each cell's quadrature points."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float

from .._errors import InputError, require_type, shorten
from .._fem.elements import Elements
from .._fem.small import inverse_and_determinant
from .._jaxtools.functions import WrongShape, evaluate
from .._jaxtools.values import as_array, namespace
from .._mesh.parts import assign
from .._problem.problem import DEFAULT, Coefficient, Coefficients, Flow
from .._space.discretisation import Discretisation
from .._types import Array

NAMES = ("rho", "beta", "kappa", "delta", "alpha")


TENSORS = ("bulk.beta", "bulk.delta")


class Material(NamedTuple):
    """One side's coefficients: numbers, or values at each cell's q quadrature points.

    In the bulk, `beta` and `delta` may be tensors (cells, q, dim, dim).
    """

    rho: Float[Array, "*cells_by_q"]
    beta: Float[Array, "..."]
    kappa: Float[Array, "*cells_by_q"]
    delta: Float[Array, "..."]
    alpha: Float[Array, "*cells_by_q"]
    gamma: Float[Array, "cells q dim"] | None


def material(host: Discretisation, side: str, given: Coefficients, dtype: DTypeLike) -> Material:
    require_type(side, given, Coefficients, "Coefficients(delta=0.1)")
    sampler = _Sampler(host, side, getattr(host, side).elements, dtype)
    values = {name: sampler.values(f"{side}.{name}", getattr(given, name)) for name in NAMES}
    for name, value in values.items():
        if (
            isinstance(value, np.ndarray)
            and not (good := admissible(value, _is_positive(host, side, name))).all()
        ):
            wanted = "positive" if _is_positive(host, side, name) else "non-negative"
            found = (
                f"{value[~good][0]:g}" if value.ndim < 4 else shorten(value[~good][0].tolist(), 200)
            )
            if value.ndim == 4:
                wanted = "a symmetric tensor without negative eigenvalues"
            elif side == "surface" and wanted == "positive":
                wanted += " on a surface that is refined or has its own degree"
            raise InputError(f"{side}.{name} must be finite and {wanted}, not {found}.")
    gamma = None
    if given.gamma is not None and len(sampler.elements.nodes):
        gamma = velocity(f"{side}.gamma", given.gamma, sampler.elements.quadrature_points(), dtype)
    return Material(**values, gamma=gamma)


def impedance(host: Discretisation, bulk: Coefficients, dtype: DTypeLike) -> Array:
    """√(ρβ) beside the absorbing facets, at their quadrature points; of a tensor, n·βn counts."""
    elements = host.absorbing.elements
    sampler = _Sampler(host, "bulk", elements, dtype)
    rho, beta = (sampler.values(f"bulk.{name}", getattr(bulk, name)) for name in ("rho", "beta"))
    if beta.ndim == 4:
        normals = elements.normals().astype(dtype)
        beta = (normals[..., :, None] * beta * normals[..., None, :]).sum(axis=(2, 3))
    return (rho * beta) ** 0.5 * np.ones((len(elements.nodes), 1), dtype)


def admissible(value: Array, positive: bool) -> Array:
    xp = namespace(value)
    if value.ndim < 4:
        return xp.isfinite(value) & (value > 0 if positive else value >= 0)
    size = xp.abs(value).max(axis=(2, 3), keepdims=True)
    unit, slack = value / xp.where(size > 0, size, 1), 100 * np.finfo(value.dtype).eps
    # The sums of the principal minors have the eigenvalues' signs.
    trace, squares = xp.einsum("cqii->cq", unit), (unit**2).sum(axis=(2, 3))
    with np.errstate(all="ignore"):
        minors = xp.stack([trace, trace**2 - squares, inverse_and_determinant(unit, xp)[1]])
    symmetric = (xp.abs(unit - xp.swapaxes(unit, 2, 3)) <= slack).all(axis=(2, 3))
    return symmetric & (minors >= -slack).all(axis=0)


def isotropic(value: Array) -> Array:
    """Of a tensor, the mean of its eigenvalues."""
    return namespace(value).einsum("cqii->cq", value) / value.shape[3] if value.ndim == 4 else value


def extremes(value: Array) -> tuple[np.ndarray, np.ndarray]:
    """Of a concrete tensor, the least and the greatest eigenvalue."""
    sizes = np.linalg.eigvalsh(value) if value.ndim == 4 else np.asarray(value)[..., None]
    return sizes[..., 0], sizes[..., -1]


def _is_positive(host: Discretisation, side: str, name: str) -> bool:
    """A matching surface needs no mass of its own, since the bulk's reaches its nodes."""
    return name == "rho" and (side == "bulk" or not host.matching)


def velocity(name: str, gamma: Flow, points: np.ndarray, dtype: DTypeLike) -> Array:
    values = evaluate(name, gamma, points, dtype, points.shape[-1:])
    if isinstance(values, np.ndarray) and not np.isfinite(values).all():
        raise InputError(f"{name} must be finite everywhere. Check it for a division by zero.")
    return values


class _Sampler:
    """Takes a side's coefficients on `elements`, which for the bulk may be facets of its cells."""

    def __init__(
        self, host: Discretisation, side: str, elements: Elements, dtype: DTypeLike
    ) -> None:
        mesh, self.bulk, self.dtype, self.elements = host.mesh, side == "bulk", dtype, elements
        self.parts = mesh.regions if self.bulk else mesh._surface_parts()
        self.count = len(mesh.cells if self.bulk else mesh._facets.corners)
        self.tensor = (mesh.dim,) * 2
        self.item = "cell" if self.bulk else "boundary facet"
        self.parents: slice | np.ndarray = slice(None)
        self.shapes = [(), (self.count,)]
        if elements.parents is not None:
            self.parents = mesh._facets.cell[elements.parents] if self.bulk else elements.parents
        if not self.bulk and (host.boundary.kinetic < len(mesh.boundary_facets)).all():
            self.shapes.append((len(mesh.boundary_facets),))
        elif not self.bulk:
            self.item = "boundary and interface facet"

    def values(self, name: str, given: Coefficient) -> Array:
        if isinstance(given, Mapping):
            return self._by_part(name, given)
        tensors = name.startswith(TENSORS)
        if callable(given):
            points = self.elements.quadrature_points()
            try:
                return evaluate(name, given, points, self.dtype)
            except WrongShape:
                if not tensors:
                    raise
                return evaluate(name, given, points, self.dtype, self.tensor)
        array = as_array(name, given, self.dtype)
        if tensors and array.shape in (self.tensor, (self.count, *self.tensor)):
            return namespace(array).broadcast_to(array, (self.count, *self.tensor))[
                self.parents, None
            ]
        if array.shape not in self.shapes:
            raise InputError(
                f"{name} must be a number, or hold one value per {self.item}: shape "
                f"{self.shapes[-1]}, not {array.shape}. For several parameter sets, use jax.vmap."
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
            if 4 in (part.ndim, values.ndim):
                part, values = map(self._as_tensor, (part, values))
            mask = inside.reshape(-1, *[1] * (values.ndim - 1))
            values = namespace(part, values).where(mask, part, values)
        return values

    def _as_tensor(self, value: Array) -> Array:
        if value.ndim == 4:
            return value
        identity = np.eye(self.tensor[0], dtype=self.dtype)[None, None]
        return identity * (value[..., None, None] if value.ndim else value)
