"""Everything about a space that lives on the host. What few runs need is built on first use."""

import dataclasses
import hashlib
from functools import cached_property
from typing import Any

import jax
import numpy as np
import scipy.sparse

from .._fem import surface as surfaces
from .._fem.elements import Elements, normal_of
from .._fem.locate import Locator
from .._jaxtools.engines import Engine
from .._jaxtools.values import namespace
from .._linalg.direct.dissection import partition
from .._linalg.sparse.layout import Layout
from .._linalg.sparse.matrix import Matrix
from .._mesh import topology
from .._mesh.geometry import facet_nodes, lagrange_points
from .._mesh.mesh import Mesh
from .._mesh.simplex import number_nodes
from .._types import Array
from .assembly import Assembly, node_graph
from .boundary import Boundary
from .geometry import FineRule, Geometry, Mortar, Trace, grid, in_precision, on_devices, stencil
from .walls import WallNodes


class Discretisation:
    def __init__(
        self,
        mesh: Mesh,
        boundary: Boundary,
        degree: int,
        surface_refinement: int,
        surface_degree: int,
        devices: jax.sharding.Mesh | None,
        packed: bool = True,
    ) -> None:
        """A space that only SciPy will solve on need not be `packed` for fast products."""
        self.mesh, self.boundary, self.devices = mesh, boundary, devices
        self.degree, self.surface_refinement = degree, surface_refinement
        self.surface_degree = surface_degree
        self.locator = Locator(mesh)
        self.fine_rules: dict[str, FineRule] = {}  # by side
        self.cache: dict[Any, Any] = {}
        self.undeformed: Discretisation | None = None

        nodes = number_nodes(mesh.cells, degree)
        elements = Elements(lagrange_points(mesh, nodes, degree), nodes, degree, mesh.dim)
        self.facet_nodes = facet_nodes(mesh, nodes, degree)
        graph = node_graph(elements)
        owner = partition(graph, 1 if devices is None else devices.size)
        clamped = np.unique(self.facet_nodes[boundary.clamped])
        layout = Layout(graph, owner, devices, mesh._sweep if degree == 1 else None, nodes, packed)
        self.bulk = Assembly(elements, layout, clamped)

        rim = self.facet_nodes[boundary.absorbing], degree, mesh.dim - 1, boundary.absorbing
        self.absorbing = Assembly(Elements(elements.points, *rim), layout, clamped)

        self.walls = None
        if len(boundary.walls):
            self.walls = WallNodes.of(mesh, boundary.walls, self.facet_nodes, self.bulk, devices)

        self.trace_nodes, local = topology.compact(self.facet_nodes[boundary.kinetic])
        on_trace = self.trace_nodes
        trace = Elements(elements.points[on_trace], local, degree, mesh.dim - 1, boundary.kinetic)
        layout = Layout(graph[on_trace][:, on_trace], owner[on_trace], devices, cells=local)
        self.trace = Assembly(trace, layout, np.flatnonzero(~self.bulk.free[on_trace]))
        self.interior = self.bulk.free.copy()
        self.interior[on_trace] = False

        self.matching = not len(on_trace) or (surface_refinement, surface_degree) == (0, degree)
        if self.matching:
            self.shape, self.surface = surfaces.matching_surface(mesh, trace), self.trace
        else:
            pieces = 2**surface_refinement
            self.shape = surfaces.refined_surface(mesh, boundary.kinetic, pieces, surface_degree)
            self.surface = self._refined_assembly(owner)
        self.bulk.matrices  # noqa: B018  (assemble now, so that a folded cell is reported here)

    @property
    def size(self) -> tuple[int, int]:
        """The bulk's unknowns and dimension, which the cost of a factorisation follows."""
        return len(self.interior), self.mesh.dim

    @property
    def unknown_count(self) -> int:
        return int(self.interior.sum() + self.surface.free.sum())

    @cached_property
    def digest(self) -> bytes:
        """Equal for spaces whose device vectors mean the same, such as a pickled copy."""
        digest = hashlib.sha256()
        for part in (self.bulk, self.surface):
            for array in (
                part.elements.points,
                part.elements.nodes,
                part.layout.position,
                part.free,
            ):
                digest.update(np.ascontiguousarray(array).data)
        digest.update(self.boundary.walls.data)
        return digest.digest()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"cache": {}}

    def outward(self, surface: Elements) -> Array:
        """Unit normals (c, q or 1, d) that leave the body; zero on an interface."""
        mesh, facets, normals = self.mesh, surface.parents, surface.normals()
        assert facets is not None
        corners = self.bulk.elements.points[mesh.cells[mesh._facets.cell[facets]]]
        on_facet = self.bulk.elements.points[mesh._facets.corners[facets]]
        xp, away = namespace(normals), on_facet.mean(axis=1) - corners.mean(axis=1)
        # Along the facet, that direction must not count.
        straight = normal_of(xp.swapaxes(on_facet[:, 1:] - on_facet[:, :1], 1, 2))
        side = xp.sign(
            (straight * away).sum(axis=1)[:, None] * (normals * straight[:, None]).sum(axis=2)
        )
        return normals * (side * (facets < len(mesh.boundary_facets))[:, None])[..., None]

    def _refined_assembly(self, owner: np.ndarray) -> Assembly:
        shape = self.shape
        surface_owner = np.empty(len(shape.elements.points), int)
        surface_owner[shape.facet_nodes] = owner[shape.facet_corners[:, :1]]
        layout = Layout(
            node_graph(shape.elements), surface_owner, self.devices, cells=shape.elements.nodes
        )
        clamped = shape.nodes_on(self.mesh.boundary_facets[self.boundary.clamped])
        return Assembly(shape.elements, layout, clamped)

    @cached_property
    def mortar(self) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
        """M_λ and B_Γ, for a surface that does not match."""
        return surfaces.mortar_matrices(self.trace.elements, self.shape)

    def geometry(self, dtype: Any, engine: Engine = "jax") -> Geometry:
        key = "geometry", np.dtype(dtype), engine
        if key not in self.cache:
            self.cache[key] = self._build_geometry(dtype, engine)
        return self.cache[key]

    def _build_geometry(self, dtype: Any, engine: Engine) -> Geometry:
        def split(tree: Any, shared: bool = False) -> Any:
            if engine == "scipy":
                return in_precision(tree, dtype)
            return on_devices(tree, dtype, self.devices, split=not shared)

        def placed(part: Any, layout: Layout) -> Any:
            return dataclasses.replace(split(part), position=split(layout.position, shared=True))

        bulk, trace, surface = self.bulk.layout, self.trace.layout, self.surface.layout
        mortar, multiplier_mass = None, self.trace.matrices[0]
        if not self.matching:
            mass, mixed = self.mortar
            multiplier_mass = trace.from_scipy(mass)
            interpolation = surfaces.interpolation(self.trace.elements, self.shape)
            mortar = Mortar(
                stencil(mixed, trace, surface),
                stencil(mixed.T, surface, trace),
                stencil(interpolation, surface, trace),
            )
        on_trace = _trace(bulk, self.trace, self.trace_nodes, multiplier_mass, engine)
        on_walls = None
        if (walls := self.walls) is not None:
            own = walls.assembly
            on_walls = placed(_trace(bulk, own, walls.nodes, own.matrices[0], engine), own.layout)
        return Geometry(
            placed(grid(self.bulk, engine), bulk),
            placed(grid(self.surface, engine), surface),
            placed(on_trace, trace),
            split(bulk.spread(self.interior)),
            split(mortar),
            on_walls,
        )


def _trace(
    bulk: Layout, part: Assembly, nodes: np.ndarray, mass: np.ndarray, engine: Engine
) -> Trace:
    """Of a part whose nodes are these of the bulk; `position` is left for the caller."""
    layout = part.layout
    slots = np.full(layout.slot_count, bulk.slot_count)
    slots[layout.slots] = bulk.slots_of(*(nodes[n] for n in layout.entries()))
    return Trace(
        Matrix(layout.pattern if engine == "jax" else layout.compressed, mass),
        layout.spread(part.free),
        layout.spread(np.ones(len(nodes), bool)),
        layout.spread(bulk.position[nodes] % bulk.rows),
        slots,
        None,
        bulk.pattern.structure,
    )
