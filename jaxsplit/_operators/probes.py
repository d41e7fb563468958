"""Interpolation at points, for sensors and point sources."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from .._errors import InputError
from .._fem.locate import distance_outside, interpolation_weights, ranked
from .._jaxtools.sharded import per_device
from .._jaxtools.values import as_array, is_concrete
from .._linalg.sparse.stencil import Stencil
from .._space.discretisation import Discretisation
from .._types import Array, Points


def probes(
    host: Discretisation, name: str, positions: Points | Sequence[Array], dtype: DTypeLike
) -> Stencil:
    """Bulk vector → values at `positions` (m, dim). A traced point outside gets NaN weights."""
    dim, elements = host.mesh.dim, host.bulk.elements
    points = as_array(name, positions, float)
    if points.size == 0:
        points = np.empty((0, dim))
    if points.ndim != 2 or points.shape[1] != dim:
        raise InputError(
            f"{name} must have shape (points, {dim}) on this {dim}D mesh, not {points.shape}. "
            "Give a list of points, even for one."
        )
    position = host.bulk.layout.position.astype(np.int32)
    if not is_concrete((points, elements.points)):
        slack = host.locator.slack if is_concrete(elements.points) else _moved_slack(host)
        arrays = elements.points, elements.nodes, slack, position
        stencil = _traced_probes(host.degree, arrays, points)
        return Stencil(stencil.indices, stencil.weights.astype(dtype))
    points = np.asarray(points)
    # A fit asks for the same few points many times.
    known = host.cache.get(key := ("probes", name))
    if known is not None and np.array_equal(known[0], points):
        return Stencil(known[1].indices, known[1].weights.astype(dtype))
    nodes = elements.nodes[cells_of(host, points, [f"{name}[{i}]" for i in range(len(points))])]
    chosen, weights = interpolation_weights(elements.points[nodes], host.degree, points, np)
    indices = position[nodes[np.arange(len(points)), chosen]]
    host.cache[key] = points.copy(), Stencil(indices, weights)
    return Stencil(indices, weights.astype(dtype))


def cells_of(host: Discretisation, points: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """The candidates for each point. Raises an error if one is outside the body."""
    cells = host.locator.nearest_cells(points)
    if (cells < 0).any():
        index, corners = int(np.argmin(cells[:, 0])), host.mesh.points
        box = " × ".join(f"[{axis.min():g}, {axis.max():g}]" for axis in corners.T)
        raise InputError(
            f"{names[index]} at {points[index].tolist()} is outside the domain, which lies within "
            f"{box}. Move it into the body or onto its boundary, in the mesh's unit of length."
        )
    return cells


def _moved_slack(host: Discretisation) -> jax.Array:
    """The locator's, scaled with the body, or as far as a bent cell's nodes lie outside it."""
    elements, mesh = host.bulk.elements, host.mesh
    points = jax.lax.stop_gradient(elements.points)
    growth = jnp.ptp(points, axis=0).max() / np.ptp(mesh.points, axis=0).max()
    nodes = points[elements.nodes[mesh._facet_cell]]
    beyond = distance_outside(nodes[:, None, : mesh.dim + 1], nodes, jnp).max(axis=1)
    return (growth * host.locator.slack).at[mesh._facet_cell].max(1.5 * beyond)


@per_device
@partial(jax.jit, static_argnums=0)
def _traced_probes(degree: int, arrays: PyTree, points: jax.Array) -> Stencil:
    coordinates, nodes, slack, position = jax.lax.optimization_barrier(arrays)
    corners = jax.lax.stop_gradient(coordinates)[nodes[:, : points.shape[1] + 1]]

    def locate(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        return ranked(distance_outside(corners, point, jnp), slack, jnp)

    cells, inside = jax.lax.map(locate, jax.lax.stop_gradient(points))
    # On a GPU the default would round float32 products to fewer digits.
    with jax.default_matmul_precision("highest"):
        chosen, weights = interpolation_weights(coordinates[nodes[cells]], degree, points, jnp)
    cells = cells[jnp.arange(len(points)), chosen]
    return Stencil(position[nodes[cells]], jnp.where(inside[:, None], weights, jnp.nan))
