"""The `Mesh` class."""

import copy
import numbers
import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Integer

from .. import _limits
from .._errors import InputError, real_array, shorten, whole_number
from .._text import html_table
from .._types import PartsByName, Points
from . import extrusion, shapes, topology
from .cleanup import clean, degree_of
from .facets import chosen_interior_facets, find_groups
from .grading import Marker, beside, graded
from .meshing.cad import cad
from .meshing.polygon import checked_rings, polygon
from .parts import Parts, select
from .refinement import Pieces, halved
from .simplex import lattice
from .simplices import Facets, Simplices
from .source import Group, MeshSource

_FEWER_TIMES = "Refine it fewer times."


class Origins(NamedTuple):
    """Which cell, and which of `_facets`, each of a finer mesh's is a piece of."""

    cells: np.ndarray
    facets: np.ndarray

    @classmethod
    def own(cls, mesh: Simplices) -> "Origins":
        return cls(np.arange(len(mesh.cells)), np.arange(len(mesh._facets.corners)))


class Mesh(Simplices):
    """A mesh of segments, triangles or tetrahedra.

    `points` is (n, dim) and `cells` is (cells, nodes per cell), numbered from 0, corners first.
    Clean input keeps its numbering. Unused points and repeated cells are dropped, and
    high-order nodes are kept aside as curved geometry.

    Attributes:
        points: Corner vertices, (n, dim).
        cells: Corner indices, (cells, dim + 1).
        h: The longest edge.
        boundary_facets: Corner indices, (facets, dim).
        boundaries: Name → indices into `boundary_facets`.
        interface_facets: Corner indices of the interior facets that have a name, (facets, dim).
        interfaces: Name → indices into `interface_facets`.
        regions: Name → indices into `cells`.
        parent_cells: After `refined`, the cell that each is a piece of.
        notes: What was cleaned or ignored, one sentence each.
    """

    def __init__(
        self, points: Points, cells: Sequence[Sequence[int]] | Integer[np.ndarray, "cells nodes"]
    ) -> None:
        self._load(MeshSource(points, cells))

    @classmethod
    def read(
        cls, path: str | os.PathLike[str], boundary_file: str | os.PathLike[str] | None = None
    ) -> "Mesh":
        """Read a Gmsh, Abaqus, Nastran, VTK, XDMF, Medit or other file, with its named parts.

        `boundary_file` is a second file with the tags of facets, as FEniCS keeps them.
        """
        from .readers import read_mesh_file  # many modules, which built-in shapes do without

        source = read_mesh_file(path, boundary_file)
        try:
            return cls._from(source)
        except InputError as error:
            raise InputError(f"Mesh file '{path}': {error}") from None

    @classmethod
    def interval(cls, length: float, h: float, breaks: Sequence[float] = ()) -> "Mesh":
        """[0, length], with the boundaries `left` and `right`.

        `breaks` are places that get a vertex, such as the faces of layers or a point mass.
        """
        return cls._built(partial(shapes.interval, length, breaks), h)

    @classmethod
    def disk(cls, h: float, radius: float = 1.0) -> "Mesh":
        """A disk around the origin, with the boundary `boundary` and longest edge near `h`."""
        return cls._built(partial(shapes.sphere, 2, radius=radius), h)

    @classmethod
    def ball(cls, h: float, radius: float = 1.0) -> "Mesh":
        """A ball around the origin, with the boundary `boundary` and longest edge near `h`."""
        return cls._built(partial(shapes.sphere, 3, radius=radius), h)

    @classmethod
    def annulus(cls, inner_radius: float, outer_radius: float, h: float) -> "Mesh":
        """A ring around the origin, with the boundaries `inner` and `outer`."""
        return cls._built(partial(shapes.annulus, inner_radius, outer_radius), h)

    @classmethod
    def rectangle(cls, width: float, height: float, h: float) -> "Mesh":
        """[0, width] × [0, height], with the boundaries `left`, `right`, `bottom`, `top`."""
        return cls._built(partial(shapes.brick, {"width": width, "height": height}), h)

    @classmethod
    def box(cls, width: float, height: float, depth: float, h: float) -> "Mesh":
        """Like `rectangle`, with `back` at z = 0 and `front` at z = depth."""
        return cls._built(
            partial(shapes.brick, {"width": width, "height": height, "depth": depth}), h
        )

    @classmethod
    def polygon(cls, outline: Points, h: float, holes: Sequence[Points] = ()) -> "Mesh":
        """The polygon with these corners (n, 2), with longest edge near `h`. Needs Netgen.

        The edge from corner i to the next is the boundary `edge<i>`, and the whole of hole j is
        `hole<j>`, both from 0. Every corner counts as a true one, however shallow.
        """
        return cls._built(partial(polygon, checked_rings(outline, holes)), h)

    @classmethod
    def from_cad(
        cls, path: str | os.PathLike[str], h: float | None = None, *, unit: str = "m"
    ) -> "Mesh":
        """A STEP or BREP file's solids, or its faces in the xy-plane. Needs Netgen.

        Cells follow curved faces. Parts keep the file's names; others are numbered, like `face0`.

        Args:
            h: About the longest edge; by default a fifth of the body's size.
            unit: Of the mesh and of `h`: "m", "cm", "mm", "um", "in" or "ft". A STEP file is
                converted from its own. A BREP file has none, and is taken as it is.
        """
        file = _limits.checked_file(path, "CAD file", _limits.MESH_FILE_BYTES).absolute()
        try:
            return cls._built(partial(cad, file, unit), h)
        except InputError as error:
            raise InputError(f"CAD file '{path}': {error}") from None

    def extruded(self, height: float) -> "Mesh":
        """This 2D plan as a room, with `floor` at z = 0, `ceiling`, and the plan's own parts."""
        mesh = self._from(extrusion.extruded(self, height))
        mesh.notes = self.notes
        if self._shape is not None:
            mesh._shape, mesh._has_plan = partial(_extruded_anew, self._shape, height), True
        return mesh

    def renamed(self, names: Mapping[str, str]) -> "Mesh":
        """A copy with other names for some parts, as {old: new}. Parts of one name are joined."""
        kinds = self.boundaries, self.interfaces, self.regions
        if not isinstance(names, Mapping) or not all(isinstance(x, str) for x in names.values()):
            raise InputError(f"names must map old names to new ones, not {shorten(names)}.")
        known = Parts("part", {name: own[name] for own in kinds for name in own})
        names = {str(old): new for old, new in names.items()}
        for old in names:
            known.find(old, "names")
        mesh = copy.copy(self)
        mesh.boundaries, mesh.interfaces, mesh.regions = (own.renamed(names) for own in kinds)
        if self._shape is not None:
            mesh._shape = partial(_renamed_anew, self._shape, names)
        return mesh

    def with_parts(
        self,
        *,
        boundaries: PartsByName | None = None,
        regions: PartsByName | None = None,
        interfaces: PartsByName | None = None,
    ) -> "Mesh":
        """A copy with more named parts.

        Each part is a predicate of one point `x`, tested at the centres of the boundary facets
        or cells, or else an array of indices into `boundary_facets` or `cells`. An interface is
        a predicate, tested at the centres of all interior facets, or their corners (facets, dim).
        """
        mesh = copy.copy(self)
        mesh._shape = None
        mesh.boundaries = _extended(self.boundaries, boundaries, self._facet_centres)
        mesh.regions = _extended(self.regions, regions, self._cell_centres)
        if interfaces:
            known = [
                Group(n, self.interface_facets[m])
                for n, m in self.interfaces.items()
                if n not in interfaces
            ]
            added = [
                Group(str(n), chosen_interior_facets(self, n, part))
                for n, part in interfaces.items()
            ]
            mesh._name_interfaces(known + added, self.interfaces._tags)
        return mesh

    def refined(self, times: int = 1, *, near: Any = None) -> "Mesh":
        """The mesh with every edge halved, `times` times. Named parts and curved geometry stay.

        Vertices keep their numbers. With p = 2**(dim · times), cell i becomes the cells i·p to
        (i + 1)·p − 1, so `np.repeat(values, p)` carries values per cell over.

        With `near`, only the cells beside those places are halved, so that the mesh is graded
        towards them. It is a point, the name of a boundary, interface or region, or a list of
        these. `values[mesh.parent_cells]` carries values per cell over in either case.
        """
        times = whole_number("times", times, 0, 30)
        if near is None:
            mesh, origins = self._halved(times)
        else:
            mesh, origins = self._graded([partial(_near, near)] * times)
        mesh = copy.copy(mesh)
        mesh.parent_cells = origins.cells
        return mesh

    def _halved(self, times: int) -> tuple["Mesh", Origins]:
        shapes.require_room(len(self.cells) * 2 ** (self.dim * times), self.dim, _FEWER_TIMES)
        mesh, origins = self, Origins.own(self)
        for _ in range(times):
            mesh, origins = mesh._of_pieces(halved(mesh), origins)
        return mesh, origins

    def _graded(
        self, levels: Sequence[Callable[["Mesh"], Marker]], origins: Origins | None = None
    ) -> tuple["Mesh", Origins]:
        mesh, origins = self, origins or Origins.own(self)
        for marker_on in levels:
            shapes.require_room(4 * len(mesh.cells), self.dim, _FEWER_TIMES)
            mesh, origins = mesh._of_pieces(graded(mesh, marker_on(mesh)), origins)
            mesh._shape = None
        return mesh, origins

    def _of_pieces(self, pieces: Pieces, origins: Origins) -> tuple["Mesh", Origins]:
        source = MeshSource(pieces.points, pieces.cells, project=self._project, trusted=True)
        source.curved_nodes, source.exact = pieces.curved_nodes, self._exact
        mesh = self._from(source)
        inner = pieces.whole_facet - len(self.boundary_facets)
        named = [Group(n, pieces.facets[np.isin(inner, m)]) for n, m in self.interfaces.items()]
        mesh._name_interfaces(named, self.interfaces._tags)
        whole = pieces.whole_facet[topology.find_simplices(mesh._facets.corners, pieces.facets)]
        mesh.boundaries = self.boundaries.of_pieces(whole[: len(mesh.boundary_facets)])
        mesh.regions = self.regions.of_pieces(pieces.whole_cell)
        mesh.notes, mesh._shape, mesh._remeshed = self.notes, self._shape, self._remeshed
        mesh._unrefined, mesh._has_plan = self._unrefined or self, self._has_plan
        return mesh, Origins(origins.cells[pieces.whole_cell], origins.facets[whole])

    @cached_property
    def volume(self) -> float:
        """Area or volume of the straight-sided cells."""
        return float(np.abs(topology.signed_volumes(self.points, self.cells)).sum())

    @cached_property
    def boundary_measure(self) -> float:
        """Length or area of the straight-sided boundary facets."""
        vectors = topology.facet_vectors(self.points, self.boundary_facets)
        return float(np.linalg.norm(vectors, axis=1).sum())

    def __repr__(self) -> str:
        return (
            f"Mesh({self.dim}D, {len(self.points)} vertices, {len(self.cells)} cells, "
            f"h={self.h:.4g})"
        )

    def _repr_html_(self) -> str:
        extent = " × ".join(f"[{axis.min():.4g}, {axis.max():.4g}]" for axis in self.points.T)
        rows = [("extent", extent), ("volume", f"{self.volume:.6g}")]
        for kind in ("boundaries", "interfaces", "regions"):
            if parts := list(getattr(self, kind).items())[:40]:
                rows.append((kind, ", ".join(f"{name} ({len(own)})" for name, own in parts)))
        return html_table(repr(self), rows, self.notes)

    @classmethod
    def _built(cls, shape: Callable[[Any], MeshSource], h: float | None) -> "Mesh":
        mesh = cls._from(shape(h))
        mesh._shape = partial(cls._built, shape)
        return mesh

    @classmethod
    def _from(cls, source: MeshSource) -> "Mesh":
        mesh = cls.__new__(cls)
        mesh._load(source)
        return mesh

    def _load(self, source: MeshSource) -> None:
        cleaned = clean(source.points, source.cells, source.trusted)
        self.points, self.cells = cleaned.points, cleaned.cells
        self._facet_cell, self._facet_corner = np.divmod(cleaned.boundary_faces, self.dim + 1)
        self.boundary_facets = topology.faces(self.cells[self._facet_cell])[
            np.arange(len(self._facet_cell)), self._facet_corner
        ]
        for array in (self.points, self.cells, self.boundary_facets):
            array.flags.writeable = False
        self._curved_nodes, self._curved_degree = cleaned.curved_nodes, cleaned.curved_degree
        if (curved := source.curved_nodes) is not None:
            self._curved_nodes = curved
            self._curved_degree = degree_of(curved.shape[1], self.dim) or 1
        self._project, self._sweep = source.project, source.sweep
        self._shape = None
        self._unrefined: Mesh | None = None
        self._exact, self._remeshed = source.exact, source.remeshed
        self.parent_cells = np.arange(len(self.cells))

        notes = [*source.notes, *cleaned.notes]
        self.regions = _collect(
            "region", source.regions, [cleaned.new_cell[g.members] for g in source.regions]
        )
        groups = [g._replace(members=cleaned.new_vertex[g.members]) for g in source.boundaries]
        found = find_groups(groups, self.boundary_facets)
        self.boundaries = _collect("boundary", groups, found)
        inside = [g._replace(members=g.members[f < 0]) for g, f in zip(groups, found, strict=True)]
        for name, count in self._name_interfaces(inside, self.boundaries._tags).items():
            notes.append(f"Ignored {count} facet(s) of {name!r} that belong to no cell.")
        notes += self._name_by_nodes(source.node_sets, cleaned.new_vertex)
        self._derived = [
            {group.name for group in own if group.derived} - {g.name for g in own if not g.derived}
            for own in (
                [*groups, *(g._replace(derived=True) for g in source.node_sets)],
                source.regions,
            )
        ]
        if source.name_facets is not None:
            self.boundaries.update(source.name_facets(self.points[self.boundary_facets]))
        self.notes = tuple(notes)

    def _name_by_nodes(self, node_sets: list[Group], new_vertex: np.ndarray) -> list[str]:
        """A set of facets keeps its name. Returns a note on the sets that name none."""
        touches = topology.incidence(self.boundary_facets, len(self.points)).T.tocsr()
        by_name, unused = dict[str, list[np.ndarray]](), []
        for group in node_sets:
            by_name.setdefault(group.name, []).append(new_vertex.take(group.members, mode="clip"))
        for name, pieces in by_name.items():
            vertices = np.setdiff1d(np.concatenate(pieces), -1)
            facets, corners = np.unique(touches[vertices].indices, return_counts=True)
            if name not in self.boundaries and (corners == self.dim).any():
                self.boundaries[name] = facets[corners == self.dim].astype(int)
            else:
                unused.append(name)
        return [
            f"Ignored the node sets {shorten(unused, 200)}, which span no boundary facet, or "
            "have the name of another boundary."
        ] * bool(unused)

    def _name_interfaces(self, groups: list[Group], tags: Mapping[str, str]) -> Counter[str]:
        """Returns how many facets of each name are not interior facets of the mesh."""
        groups, lost = [group for group in groups if len(group.members)], Counter[str]()
        faces = topology.faces(self.cells if groups else self.cells[:0]).reshape(-1, self.dim)
        found = find_groups(groups, faces)
        for group, indices in zip(groups, found, strict=True):
            lost[group.name] += int((indices < 0).sum())
        used = np.setdiff1d(np.concatenate([np.empty(0, int), *found]), -1)
        own = [np.searchsorted(used, indices[indices >= 0]) for indices in found]
        self.interfaces = Parts("interface", _collect("interface", groups, own), tags)
        self.interface_facets = faces[used]
        self.interface_facets.flags.writeable = False
        cell, corner = np.divmod(used, self.dim + 1)
        self._facets = Facets(
            np.vstack([self.boundary_facets, self.interface_facets]),
            np.append(self._facet_cell, cell),
            np.append(self._facet_corner, corner),
        )
        return +lost

    def _surface_parts(self) -> Parts:
        """Boundaries and interfaces, as indices into `_facets`."""
        kind = "boundary or interface" if self.interfaces else "boundary"
        parts = Parts(kind, self.boundaries, self.boundaries._tags | self.interfaces._tags)
        for name, members in self.interfaces.items():
            parts[name] = np.append(
                parts.get(name, members[:0]), len(self.boundary_facets) + members
            )
        return parts

    def _cell_centres(self) -> np.ndarray:
        return self.points[self.cells].mean(axis=1)

    def _facet_centres(self) -> np.ndarray:
        corners = self.points[self.boundary_facets]
        centres = corners.mean(axis=1)
        return centres if self._project is None else self._project(centres, corners[:, 0])


def _extruded_anew(
    plan: Callable[[float], Mesh], height: float, h: float, near: Sequence[np.ndarray] = ()
) -> Mesh:
    """The plan is graded once for each entry of `near`, towards its points."""
    graded_plan = plan(h / extrusion.LONGEST_EDGE)
    for points in near:
        graded_plan = graded_plan.refined(near=points)
    return graded_plan.extruded(height)


def _renamed_anew(shape: Callable[..., Mesh], names: Mapping[str, str], *sizes: Any) -> Mesh:
    return shape(*sizes).renamed(names)


def _near(near: Any, mesh: Mesh) -> Marker:
    """For `Mesh.refined`."""
    several = isinstance(near, Iterable) and not isinstance(near, str)
    items = list(near) if several else [near]
    if items and all(isinstance(x, numbers.Real) for x in items):
        items = [items]  # one point
    places, regions = [np.empty((0, mesh.dim))], [np.empty(0, int)]
    facets = mesh._surface_parts()
    for item in items:
        if not isinstance(item, str):
            if (point := real_array("near", item)).shape != (mesh.dim,):
                raise InputError(
                    f"near must list names and {mesh.dim}D points, not {shorten(item)}."
                )
            places.append(point[None])
        elif item in mesh.regions and item not in facets:
            regions.append(mesh.regions[item])
        else:
            corners = mesh.points[mesh._facets.corners[facets.find(item, "near")]]
            places.append((lattice(mesh.dim - 1, 2) / 2 @ corners).reshape(-1, mesh.dim))
    touching, chosen = beside(np.vstack(places)), np.concatenate(regions)

    def marker(corners: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return touching(corners, cells) | np.isin(cells, chosen)

    if not marker(mesh.points[mesh.cells], np.arange(len(mesh.cells))).any():
        raise InputError(f"near: no cell is near {shorten(near)}. Give places in the body.")
    return marker


def _collect(kind: str, groups: list[Group], found: list[np.ndarray]) -> Parts:
    merged: dict[str, list[np.ndarray]] = {}
    for group, indices in zip(groups, found, strict=True):
        merged.setdefault(group.name, []).append(indices)
    parts = {}
    for name, pieces in merged.items():
        indices = np.concatenate(pieces)
        if (indices >= 0).any():
            parts[name] = np.unique(indices[indices >= 0])
    return Parts(kind, parts, {str(g.tag): g.name for g in groups if g.tag is not None})


def _extended(parts: Parts, added: PartsByName | None, centres: Callable[[], np.ndarray]) -> Parts:
    parts = copy.copy(parts)
    if not added:
        return parts
    points = centres()
    for name, part in added.items():
        if callable(part):
            parts[str(name)] = select(part, points, repr(name))
            continue
        indices = real_array(f"The part {name!r}", part)
        if (
            np.asarray(part).dtype.kind not in "iu"
            or indices.ndim != 1
            or not ((indices >= 0) & (indices < len(points))).all()
        ):
            raise InputError(
                f"The part {name!r} must be a predicate of x, or a list of whole numbers "
                f"from 0 to {len(points) - 1}."
            )
        parts[str(name)] = np.unique(indices.astype(int))
    return parts
