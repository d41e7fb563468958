"""Isoparametric Lagrange elements on the bulk or on a surface, and their quadrature."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._jaxtools.values import namespace
from .._mesh.simplex import cell_type, shape_functions
from .._types import Array
from .small import inverse_and_determinant

_CHUNK_ENTRIES, _FEWEST_CELLS = 400_000, 512


@cache
def quadrature_rule(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric points and positive weights, exact for products of two shape functions."""
    if dim == 0:
        return np.ones((1, 1)), np.ones(1)
    if degree > (3 if dim < 3 else 2):
        import basix

        kind = basix.QuadratureType.xiao_gimbutas if dim > 1 else basix.QuadratureType.default
        points, weights = map(np.asarray, basix.make_quadrature(cell_type(dim), 2 * degree, kind))
        return np.column_stack([1 - points.sum(axis=1), points]), weights
    from skfem import quadrature

    rules = (
        quadrature.get_quadrature_line,
        quadrature.get_quadrature_tri,
        quadrature.get_quadrature_tet,
    )
    # On tetrahedra, scikit-fem's rule 5 is the first that is exact for degree 4.
    points, weights = rules[dim - 1](2 * degree + (dim == 3 and degree > 1))
    return np.column_stack([1 - points.sum(axis=0), points.T]), weights


@cache
def mass_spectrum(dim: int, degree: int) -> tuple[float, float]:
    """Bounds for the Jacobi-scaled mass matrix. As Wathen showed, one cell's hold for any mesh."""
    barycentric, weights = quadrature_rule(dim, degree)
    values = shape_functions(degree, barycentric)[0] * np.sqrt(weights)[:, None]
    sizes = np.linalg.svd(values / np.linalg.norm(values, axis=0), compute_uv=False)
    return float(sizes[-1] ** 2), float(sizes[0] ** 2)


class Quadrature(NamedTuple):
    """Axes: c cells, q points, k nodes, m reference directions, d directions in space."""

    weights: Any  # (c, q), with the measure
    gradients: Any  # (c, q or 1, m, d), of the reference coordinates
    values: Any  # (q, k)
    slopes: Any  # (q, k, m)


@dataclass(frozen=True, eq=False)
class Elements:
    points: Any  # (n, d); traced in a deformed space
    nodes: np.ndarray  # (c, k), in lattice order
    degree: int
    dim: int  # of the cells: d, or d - 1 on a surface
    parents: np.ndarray | None = None  # on a surface: the mesh's boundary facet of each cell

    def chunks(self) -> Iterator[slice]:
        """Ranges of cells whose temporary arrays stay in cache."""
        size = max(_FEWEST_CELLS, _CHUNK_ENTRIES // self.nodes.shape[1] ** 2)
        return (slice(start, start + size) for start in range(0, len(self.nodes), size))

    def quadrature_points(self) -> np.ndarray:
        """(c, q, d)."""
        values = shape_functions(self.degree, quadrature_rule(self.dim, self.degree)[0])[0]
        return values[None] @ self.points[self.nodes]

    def quadrature(self, cells: slice = slice(None)) -> Quadrature:
        barycentric, weights = quadrature_rule(self.dim, self.degree)
        gradients, measure = self.metric(barycentric, cells)
        return Quadrature(
            measure * weights[None], gradients, *shape_functions(self.degree, barycentric)
        )

    def metric(
        self, barycentric: np.ndarray, cells: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradients of the reference coordinates, and the measure (c, q or 1)."""
        jacobian, xp = self._jacobian(barycentric, cells), namespace(self.points)
        if self.dim == 0:
            return xp.swapaxes(jacobian, -1, -2), xp.ones(jacobian.shape[:2])
        if self.dim < self.points.shape[1]:
            transposed = xp.swapaxes(jacobian, -1, -2)
            inverse, determinant = inverse_and_determinant(transposed @ jacobian, xp)
            return inverse @ transposed, xp.sqrt(determinant)
        inverse, determinant = inverse_and_determinant(jacobian, xp)
        if (
            xp is np
            and (folded := (np.sign(determinant) != np.sign(determinant[:, :1])).any(axis=1)).any()
        ):
            place = self.points[self.nodes[cells][np.argmax(folded)]].mean(axis=0)
            raise InputError(
                f"The curved cell near {place.tolist()} folds over itself. Refine the mesh there, "
                "optimise its high-order nodes, or use degree=1."
            )
        return inverse, xp.abs(determinant)

    def determinants(self, barycentric: np.ndarray) -> Array:
        """Of the bulk's cells, with their signs: (c, q or 1)."""
        with np.errstate(all="ignore"):
            jacobian = self._jacobian(barycentric, slice(None))
            return inverse_and_determinant(jacobian, namespace(jacobian))[1]

    def normals(self) -> Array:
        """Unit normals (c, q or 1, d) of a surface, on either side."""
        tangents = self._jacobian(quadrature_rule(self.dim, self.degree)[0], slice(None))
        normals = normal_of(tangents)
        return normals / namespace(normals).linalg.norm(normals, axis=2, keepdims=True)

    def _jacobian(self, barycentric: np.ndarray, cells: slice) -> Any:
        coordinates, xp = self.points[self.nodes[cells]], namespace(self.points)
        offsets = coordinates[:, 1:] - coordinates[:, :1]
        if self.degree == 1 or self.dim == 0:
            return xp.swapaxes(offsets, 1, 2)[:, None]
        slopes = shape_functions(self.degree, barycentric)[1][:, 1:]
        return xp.einsum("ckd,qkm->cqdm", offsets, slopes, optimize=True)


def normal_of(tangents: Array) -> Array:
    """From (..., d, d − 1) to (..., d), of any length and on either side."""
    xp = namespace(tangents)
    if tangents.shape[-1] == 0:
        return xp.ones(tangents.shape[:-1])
    if tangents.shape[-1] == 1:
        return xp.stack([tangents[..., 1, 0], -tangents[..., 0, 0]], axis=-1)
    return xp.cross(tangents[..., 0], tangents[..., 1])
