"""`discretize` and the `Space` it returns."""

import math
from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .. import _limits
from .._errors import InputError, positive_number, require_type, shorten, whole_number
from .._jaxtools.engines import Engine
from .._jaxtools.functions import Traced, at_points, evaluate, trace
from .._jaxtools.values import is_concrete, require_concrete
from .._linalg.sparse.pattern import AXIS
from .._mesh.mesh import Mesh
from .._problem.problem import Problem
from .._types import Array, Number, Part
from .boundary import Boundary, split_boundary, with_interfaces_named
from .deformation import moved_to
from .detail import RESOLVED
from .discretisation import Discretisation
from .geometry import Geometry
from .sources import ScannedSource, scanned_sources, with_fine_rules

HIGHEST_DEGREE = {1: 8, 2: 8, 3: 5}
# Per entry of an element matrix, at the peak of assembly and a run.
BYTES_PER_ENTRY = 70


@jax.tree_util.register_pytree_node_class
class Space:
    """A mesh with its finite elements, assembled. Made by `discretize`.

    A function under `jax.jit` may close over a space or take it as an argument. As an argument,
    its matrices stay out of the compiled program, which matters for large meshes.
    """

    def __init__(
        self, host: Discretisation, arrays: Geometry | None = None, moved: Array | None = None
    ) -> None:
        self._base, self._arrays, self._moved = host, arrays, moved
        self._maps: tuple[Traced, ...] = ()  # that gave `_moved`, if they are traced
        self._deformed: Discretisation | None = None

    @property
    def _host(self) -> Discretisation:
        if self._moved is None:
            return self._base
        host = self._deformed or moved_to(self._base, self._moved)
        # What is computed under a trace must not outlive it.
        self._deformed = host if is_concrete(self._moved) else None
        return host

    def deformed(self, map: Callable[[jax.Array], Array | Sequence[Number]]) -> "Space":
        """The space with each node x at `map(x)`, which may close over traced values.

        Its runs share their compilation with this space's. Sensors and point sources stay where
        they are in space. A map that folds a cell is an error; if it is traced, the run fails.
        """
        host, dtype = self._base, jax.dtypes.canonicalize_dtype(float)
        if not host.matching:
            raise InputError(
                "deformed needs a surface that matches the bulk. Leave out surface_refinement and "
                "surface_degree."
            )
        points, shape = self.points, (host.mesh.dim,)
        space = Space(host, self._arrays, evaluate("map", map, points, dtype, shape))
        if is_concrete(space._moved):
            space._host  # noqa: B018  (so that a folded cell is reported here)
        elif self._moved is None or self._maps:
            space._maps = (*self._maps, trace("map", map, "(x)", [shape], dtype, shape))
        return space

    def _anew(self) -> "Space":
        """With its maps applied once more, so that a trace sees what they close over."""
        points: Array = self._base.bulk.elements.points
        for each in self._maps:
            points = at_points(each, points)
        return Space(self._base, self._arrays, points) if self._maps else self

    @property
    def mesh(self) -> Mesh:
        return self._host.mesh

    @property
    def degree(self) -> int:
        return self._base.degree

    @property
    def points(self) -> np.ndarray:
        """Where the bulk's unknowns are, (n, dim). The mesh's vertices come first."""
        return _read_only(self._host.bulk.elements.points)

    @property
    def surface_points(self) -> np.ndarray:
        """Where the kinetic surface's unknowns are, (n_surface, dim)."""
        return _read_only(self._host.surface.elements.points)

    @property
    def trace_points(self) -> np.ndarray:
        """The bulk's points on the kinetic surface, where the flux is given: (n_trace, dim)."""
        return _read_only(self._host.trace.elements.points)

    def resolving(self, problem: Problem, t_end: float) -> "Space":
        """The same space, which also integrates the problem's sources between the nodes where
        they have detail finer than the mesh, such as a small tip. Resolved sources stay nodal.
        """
        require_type("problem", problem, Problem, "Problem(f_bulk=...)")
        require_concrete("space.resolving", problem)
        sources = scanned_sources(self._host, problem, positive_number("t_end", t_end))
        return self._integrating(sources, RESOLVED, 1e-3)

    def _integrating(
        self, sources: list[ScannedSource], threshold: float, accuracy: float
    ) -> "Space":
        host = with_fine_rules(self._host, sources, threshold, accuracy)
        return self if host is self._host else Space(host)

    def __repr__(self) -> str:
        return (
            f"Space(degree {self.degree}, {len(self.points)} bulk and "
            f"{len(self.surface_points)} surface unknowns)"
        )

    def _geometry(self, dtype: DTypeLike, engine: Engine) -> Geometry:
        if self._arrays is None or engine == "scipy":
            return self._base.geometry(dtype, engine)
        return jax.tree.map(
            lambda a: a.astype(dtype) if jnp.issubdtype(a.dtype, jnp.floating) else a, self._arrays
        )

    def tree_flatten(self) -> tuple[tuple[Geometry, Array | None], Discretisation]:
        arrays = self._arrays or self._base.geometry(jax.dtypes.canonicalize_dtype(float))
        return (arrays, self._moved), self._base

    @classmethod
    def tree_unflatten(
        cls, host: Discretisation, children: tuple[Geometry, Array | None]
    ) -> "Space":
        return cls(host, *children)


def discretize(
    mesh: Mesh,
    degree: int = 1,
    surface_refinement: int = 0,
    dirichlet: Part | Iterable[Part] = (),
    neumann: Part | Iterable[Part] = (),
    *,
    absorbing: Part | Iterable[Part] = (),
    walls: Part | Iterable[Part] = (),
    interfaces: Part | Iterable[Part] = (),
    surface_degree: int | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> Space:
    """Assemble Lagrange elements on a mesh, once, with NumPy and SciPy.

    Args:
        mesh: The body.
        degree: 1 to 8, or to 5 in 3D. From degree 2, cells follow a known curved boundary.
        surface_refinement: How many times the surface's edges are halved.
        dirichlet: The clamped boundary parts: names, tag numbers, or predicates of a point `x`.
        neumann: The free boundary parts. Parts in no list are kinetic.
        absorbing: The parts that let waves out, by the impedance of the material beside them.
        walls: The parts that move by themselves. `Problem.walls` gives their materials.
        interfaces: Parts of `mesh.interfaces` that join the kinetic surface.
        surface_degree: In the same range; by default the bulk's degree.
        devices: Several of `jax.devices()`, to split the mesh over.
    """
    require_type("mesh", mesh, Mesh, "Mesh.disk(0.1) or Mesh.read(path)")
    degree = whole_number(f"In {mesh.dim}D, degree", degree, 1, HIGHEST_DEGREE[mesh.dim])
    refinement = whole_number("surface_refinement", surface_refinement, 0, 16)
    surface_degree = degree if surface_degree is None else surface_degree
    surface_degree = whole_number("surface_degree", surface_degree, 1, HIGHEST_DEGREE[mesh.dim])
    if mesh.dim == 1:  # its surface is points
        refinement, surface_degree = 0, degree
    mesh, interfaces = with_interfaces_named(mesh, interfaces)
    boundary = split_boundary(mesh, dirichlet, neumann, absorbing, walls, interfaces)

    _limits.require_memory(
        f"A space of {len(mesh.cells)} cells with surface_refinement {refinement}",
        space_bytes(mesh, boundary, degree, refinement, surface_degree),
        "Use a coarser mesh, a lower degree or less surface_refinement.",
    )
    grid = device_grid(devices)
    return Space(Discretisation(mesh, boundary, degree, refinement, surface_degree, grid))


def space_bytes(
    mesh: Mesh, boundary: Boundary, degree: int, refinement: int, surface_degree: int
) -> int:
    surface_cells = len(boundary.kinetic) * 2 ** (refinement * (mesh.dim - 1))
    entries = len(mesh.cells) * math.comb(degree + mesh.dim, degree) ** 2
    entries += 3 * surface_cells * math.comb(surface_degree + mesh.dim - 1, surface_degree) ** 2
    return entries * BYTES_PER_ENTRY


def device_grid(devices: Sequence[jax.Device] | None) -> jax.sharding.Mesh | None:
    if devices is None:
        return None
    listed = list(np.ravel(np.array(devices, object)))
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise InputError(f"devices must be a list like jax.devices(), not {shorten(devices)}.")
    return jax.sharding.Mesh(np.array(listed), (AXIS,))


def _read_only(array: np.ndarray) -> np.ndarray:
    if not isinstance(array, np.ndarray):
        return array
    view = array.view()
    view.flags.writeable = False
    return view
