"""A mesh with its named parts, each in a colour and with its name on it."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import matplotlib
import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .._mesh.geometry import outward_normals
from .._mesh.mesh import Mesh
from .style import as_label, new_figure

_UNNAMED = to_rgb("0.88")
# More names would hide each other, and more edges would only be grey.
_MOST_NAMES, _MOST_EDGED = 40, 20_000
# Towards the eye. Together they see every side of a box.
_VIEWS = {"from above": (-0.5, -0.7, 0.5), "from below": (0.5, 0.7, -0.5)}

Colours = Mapping[str, tuple[float, ...]]


def draw_parts(mesh: Mesh) -> Figure:
    kinds = {"boundary": mesh.boundaries, "interface": mesh.interfaces, "region": mesh.regions}
    names = [*dict.fromkeys(name for parts in kinds.values() for name in parts)]
    palette: Any = matplotlib.colormaps["tab20"]
    colours = dict(zip(names, cycle([*palette.colors[::2], *palette.colors[1::2]]), strict=False))
    if mesh.dim < 3:
        figure = new_figure(8, 5.5 if mesh.dim == 2 else 2.5)
        (_draw_plan if mesh.dim == 2 else _draw_line)(figure.add_subplot(), mesh, colours)
    else:
        layers = [mesh.boundaries]
        if len(mesh.regions) > 1:
            outer = mesh.regions.of_pieces(mesh._facet_cell)
            layers.append(outer)
        figure = new_figure(11, 4.6 * len(layers))
        for row, parts in zip(figure.subplots(len(layers), 2, squeeze=False), layers, strict=True):
            for axes, (title, eye) in zip(row, _VIEWS.items(), strict=True):
                _draw_solid(axes, mesh, parts, colours, np.array(eye) / np.linalg.norm(eye))
                axes.set_title(title)
    listed = [(name, kind) for kind, parts in kinds.items() for name in parts][:_MOST_NAMES]
    if listed:
        box = figure.legend(
            [Patch(color=colours[name]) for name, _ in listed],
            ["-"] * len(listed),
            loc="outside right center",
            fontsize="small",
            ncols=1 + len(listed) // 21,
        )
        for text, (name, kind) in zip(box.get_texts(), listed, strict=True):
            text.set_text(as_label(name) + f" ({kind})" * (kind != "boundary"))
    return figure


def _draw_line(axes: Any, mesh: Mesh, colours: Colours) -> None:
    flat = np.pad(mesh.points, [(0, 0), (0, 1)])
    painted = _painted(mesh.regions, len(mesh.cells), colours)
    axes.add_collection(LineCollection(list(flat[mesh.cells]), colors=painted, linewidths=14))
    axes.plot(*flat[:: 1 + len(flat) // _MOST_EDGED].T, "|", color="0.3", markersize=14)
    _name(axes, mesh.regions, flat[mesh.cells].mean(axis=1) - [0, 0.4], colours)
    _name(axes, mesh._surface_parts(), flat[mesh._facets.corners[:, 0]] + [0, 0.4], colours)
    axes.set(xlabel="x", ylim=(-1, 1), yticks=[])


def _draw_plan(axes: Any, mesh: Mesh, colours: Colours) -> None:
    pale = 1 - 0.35 * (1 - _painted(mesh.regions, len(mesh.cells), colours))
    _add_faces(axes, mesh.points[mesh.cells], pale)
    parts, lines = mesh._surface_parts(), mesh.points[mesh._facets.corners]
    painted = _painted(parts, len(lines), colours, (0, 0, 0))
    axes.add_collection(LineCollection(list(lines), colors=painted, linewidths=3))
    _name(axes, mesh.regions, mesh._cell_centres(), colours)
    _name(axes, parts, lines.mean(axis=1), colours)
    axes.set(xlabel="x", ylabel="y")


def _draw_solid(
    axes: Any, mesh: Mesh, parts: Mapping[str, np.ndarray], colours: Colours, eye: np.ndarray
) -> None:
    """In parallel projection, with z upwards."""
    right = np.cross([0, 0, 1], eye) / np.linalg.norm(eye[:2])
    frame = np.array([right, np.cross(eye, right), eye])
    corners, normals = (mesh.points @ frame.T)[mesh.boundary_facets], outward_normals(mesh)
    front = np.flatnonzero(normals @ eye > 1e-9)
    front = front[np.argsort(corners[front, :, 2].mean(axis=1))]
    light = 0.8 + 0.2 * normals[front] @ (frame.T @ [-0.5, 0.5, 0.7])
    painted = (0.3 + 0.7 * _painted(parts, len(corners), colours)[front]) * light[:, None]
    _add_faces(axes, corners[front, :, :2], painted)
    centres, seen = corners.mean(axis=1), {}
    for name, own in list(parts.items())[:_MOST_NAMES]:
        nearest = _central_first(np.intersect1d(own, front), centres)
        tried = nearest[:: 1 + len(nearest) // 20]
        visible = (facet for facet in tried if not _hidden(centres[facet], corners[front]))
        seen[name] = np.array([facet] if (facet := next(visible, None)) is not None else [], int)
    _name(axes, seen, centres[:, :2], colours)
    for name, (dx, dy) in zip("xyz", 0.07 * frame[:2].T, strict=True):
        place = {"xycoords": "axes fraction", "ha": "center", "va": "center"}
        arrow = {"arrowstyle": "<-", "shrinkA": 0, "shrinkB": 0}
        axes.annotate(name, (0.04, 0.04), (0.04 + 2 * dx, 0.04 + 2 * dy), arrowprops=arrow, **place)
    axes.set_axis_off()


def _hidden(point: np.ndarray, triangles: np.ndarray) -> bool:
    """Whether one of the triangles lies between the point and the eye."""
    x, y, depth = np.moveaxis(triangles - point, 2, 0)
    areas = np.roll(x, 1, axis=1) * np.roll(y, 2, axis=1)
    areas -= np.roll(y, 1, axis=1) * np.roll(x, 2, axis=1)
    shares = areas / areas.sum(axis=1, keepdims=True)
    nearer = np.vecdot(shares, depth) > 1e-6 * np.ptp(depth)
    return bool((nearer & (shares >= 0).all(axis=1)).any())


def _add_faces(axes: Any, triangles: np.ndarray, colours: np.ndarray) -> None:
    edged = len(triangles) <= _MOST_EDGED
    style: Any = {"edgecolors": "0.45", "linewidths": 0.3 * edged, "antialiased": edged}
    axes.add_collection(PolyCollection(triangles, facecolors=colours, **style))  # type: ignore[arg-type]
    axes.set_aspect("equal")
    axes.margins(0.07)


def _painted(
    parts: Mapping[str, np.ndarray], count: int, colours: Colours, unnamed: Any = _UNNAMED
) -> np.ndarray:
    """A part inside another shows."""
    painted = np.tile(np.array(unnamed, float), (count, 1))
    for name in sorted(parts, key=lambda name: -len(parts[name])):
        painted[parts[name]] = colours[name]
    return painted


def _central_first(items: np.ndarray, centres: np.ndarray) -> np.ndarray:
    if not len(items):
        return items
    return items[np.argsort(np.linalg.norm(centres[items] - centres[items].mean(axis=0), axis=1))]


def _name(
    axes: Any, parts: Mapping[str, np.ndarray], centres: np.ndarray, colours: Colours
) -> None:
    for name, own in list(parts.items())[:_MOST_NAMES]:
        for item in _central_first(own, centres)[:1]:
            box = {"boxstyle": "round,pad=0.2", "fc": "white", "ec": colours[name], "lw": 1.5}
            axes.text(*centres[item], as_label(name), ha="center", va="center", size=8, bbox=box)
