"""The paper's conditions for advection not to add energy."""

import numpy as np
from jax.typing import DTypeLike

from .._errors import warn
from .._fem.elements import Elements
from .._jaxtools.functions import evaluate
from .._jaxtools.values import is_concrete
from .._mesh.geometry import bending, outward_normals
from .._problem.problem import Flow, Problem
from .._space.discretisation import Discretisation
from .._types import Array
from .pair import Pair


def warn_unless_dissipative(
    host: Discretisation, problem: Problem, materials: Pair, dtype: DTypeLike
) -> None:
    """Traced values cannot be checked, and pass in silence."""
    bulk, surface = materials.bulk, materials.surface
    if bulk.gamma is None and surface.gamma is None:
        return
    if not is_concrete(
        (bulk.gamma, surface.gamma, bulk.alpha, surface.alpha, host.bulk.elements.points)
    ):
        return
    mesh, round_off = host.mesh, np.sqrt(np.finfo(dtype).eps)
    outward = outward_normals(mesh)
    # A flat facet's normal differs from the curved boundary's by up to this angle.
    doubt = np.pad(bending(mesh), (0, len(mesh.interface_facets))) + round_off

    def outflow(points: np.ndarray, normals: Array, facets: np.ndarray | None) -> np.ndarray:
        if problem.bulk.gamma is None:
            return np.zeros(points.shape[:2])
        flow = evaluate("bulk.gamma", problem.bulk.gamma, points, dtype, (mesh.dim,))
        return (flow * normals).sum(axis=2) + doubt[facets, None] * np.linalg.norm(flow, axis=2)

    if problem.bulk.gamma is not None:
        points, slopes = _slopes(host.bulk.elements, problem.bulk.gamma, dtype)
        divergence = np.einsum("cqii->cq", slopes) - 100 * round_off * np.abs(slopes).max()
        _check("in the bulk", "α − ½ div γ", bulk.alpha - divergence / 2, points)
        if len(free := np.append(host.boundary.free, host.boundary.walls)):
            centres = mesh._facet_centres()[free, None]
            _check(
                "on the free boundary", "γ·n", outflow(centres, outward[free, None], free), centres
            )

    elements = host.surface.elements
    if len(elements.nodes):
        points, normals = elements.quadrature_points(), elements.normals()
        balance = outflow(points, host.outward(elements), elements.parents)
        if problem.surface.gamma is not None:
            slopes = _slopes(elements, problem.surface.gamma, dtype)[1]
            across = (normals[..., :, None] * slopes * normals[..., None, :]).sum(axis=(2, 3))
            balance += across - np.einsum("cqii->cq", slopes)
            balance += doubt[elements.parents, None] * np.linalg.norm(slopes, axis=(2, 3))
        formula = "α_Γ + ½ (γ_Ω·n − div_Γ γ_Γ)"
        _check("on the surface", formula, surface.alpha + balance / 2, points)


def _slopes(elements: Elements, gamma: Flow, dtype: DTypeLike) -> tuple[np.ndarray, np.ndarray]:
    """Quadrature points and ∂γᵢ/∂xⱼ there, by central differences, since γ may be plain NumPy."""
    points = elements.quadrature_points()
    dim, step = points.shape[2], np.cbrt(np.finfo(dtype).eps) * np.ptp(points, axis=(0, 1)).max()
    offsets = step * np.stack([np.eye(dim), -np.eye(dim)])
    values = evaluate("gamma", gamma, points[:, :, None, None] + offsets, dtype, (dim,))
    return points, np.swapaxes(values[:, :, 0] - values[:, :, 1], 2, 3) / (2 * step)


def _check(where: str, formula: str, values: np.ndarray, points: np.ndarray) -> None:
    if values.min() < 0:
        place = points[np.unravel_index(values.argmin(), values.shape)]
        warn(
            f"The advection is not dissipative {where}: {formula} falls to about "
            f"{values.min():.3g} near {np.array2string(place, precision=3)}, so the energy may "
            "grow. Raise alpha or change gamma to make it non-negative."
        )
