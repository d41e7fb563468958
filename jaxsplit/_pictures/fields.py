"""Fields: as a curve along a line, or in colour over a 2D body or the boundary of a 3D one."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.animation import FFMpegWriter, PillowWriter
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import FigureBase
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from .._errors import InputError
from .._fem.elements import Elements
from .._fem.sampling import Sampling
from .._space.space import Space
from .style import new_figure

# Elements of high degree are cut into about this many pieces in all.
_PIECES = 40_000


def add_axes(figure: FigureBase, space: Space, *place: Any) -> Any:
    return figure.add_subplot(*place, projection="3d" if space.mesh.dim == 3 else None)


def draw_field(
    axes: Any, space: Space, values: Any, limit: float | None = None
) -> "FieldPicture | Curve":
    return (Curve if space.mesh.dim == 1 else FieldPicture)(axes, space, values, limit)


class Curve:
    """Values at the `space.points` of an interval."""

    def __init__(self, axes: Any, space: Space, values: Any, limit: float | None) -> None:
        self._sampling = _sampled(space._host.bulk.elements)
        self._order = np.argsort(x := self._sampling.points[:, 0])
        axes.axhline(0, color="0.7", linewidth=0.8)
        (self._line,) = axes.plot(x[self._order], 0 * x, color="k")
        limit = 1.1 * (limit or largest_shown(space, values) or 1.0)
        axes.set(xlabel="x", ylim=(-limit, limit))
        self.show(values)

    def show(self, values: Any) -> None:
        self._line.set_ydata(self._sampling.values(values)[self._order])

    def add_scale(self, **style: Any) -> None:
        """Its axis is one."""


class FieldPicture:
    """Values at `space.points`, on a colour scale from −limit to limit."""

    def __init__(self, axes: Any, space: Space, values: Any, limit: float | None = None) -> None:
        host, self._flat = space._host, space.mesh.dim == 2
        shown = host.facet_nodes[: None if self._flat else len(space.mesh.boundary_facets)]
        facets = Elements(space.points, shown, space.degree, space.mesh.dim - 1)
        boundary = _sampled(facets)
        self._sampling = _sampled(host.bulk.elements) if self._flat else boundary
        points, cells = self._sampling.points, self._sampling.cells
        if self._flat:
            self.artist = axes.tripcolor(
                *points.T, cells, self._sampling.values(values), shading="gouraud", rasterized=True
            )
            outline = LineCollection(
                list(boundary.points[boundary.cells]), colors="k", linewidths=0.8
            )
            _add_shapes(axes, outline, points)
        else:
            self.artist = Poly3DCollection(points[cells], antialiased=False, linewidths=0)
            _add_shapes(axes, self.artist, points)
        limit = limit or largest_shown(space, values) or 1.0
        self.artist.set(cmap="RdBu_r", norm=Normalize(-limit, limit))
        self.show(values)

    def add_scale(self, **style: Any) -> None:
        axes = self.artist.axes
        axes.figure.colorbar(self.artist, ax=axes, **style)

    def show(self, values: Any) -> None:
        values = self._sampling.values(values)
        self.artist.set_array(values if self._flat else values[self._sampling.cells].mean(axis=1))


def largest_shown(space: Space, values: Any) -> float:
    values = np.abs(np.asarray(values))
    return float(
        values.max()
        if space.mesh.dim < 3
        else values[space._host.facet_nodes[: len(space.mesh.boundary_facets)]].max()
    )


def draw_cell_values(axes: Any, space: Space, side: str, values: np.ndarray) -> None:
    """One value per cell or per boundary facet. Of a 3D bulk, the boundary's cells show."""
    mesh = space.mesh
    if mesh.dim == 1:
        items = mesh.cells if side == "bulk" else mesh._facets.corners
        axes.plot(mesh.points[items].mean(axis=1), values, "o", markersize=4)
        axes.set_xlabel("x")
        return
    artist: Any
    if mesh.dim == 2 and side == "bulk":
        artist = PolyCollection(list(mesh.points[mesh.cells]), antialiased=False)
    else:
        facets = (
            space._host.boundary.kinetic if side == "surface" else slice(len(mesh.boundary_facets))
        )
        shapes = mesh.points[mesh._facets.corners[facets]]
        values = values[facets] if side == "surface" else values[mesh._facet_cell]
        artist = (
            LineCollection(list(shapes), linewidths=5)
            if mesh.dim == 2
            else Poly3DCollection(shapes)
        )
    artist.set_array(values)
    _add_shapes(axes, artist, mesh.points)
    axes.figure.colorbar(artist, ax=axes, shrink=0.8)


def write_animation(
    space: Space,
    times: Sequence[float],
    frame: Callable[[int], Any],
    path: str | os.PathLike[str],
    fps: int = 15,
) -> None:
    suffix = Path(path).suffix.lower()
    if suffix != ".gif" and not (suffix == ".mp4" and FFMpegWriter.isAvailable()):
        raise InputError(
            f"path must end in .gif, or in .mp4 where ffmpeg is installed, not '{path}'."
        )
    figure = new_figure(5.4, 4.5)
    axes = add_axes(figure, space)
    # A strike's first peak would leave all later frames pale.
    limit = np.quantile(
        [largest_shown(space, frame(i)) for i in range(len(times))],
        0.75 if space.mesh.dim > 1 else 1,
    )
    picture = draw_field(axes, space, frame(0), float(limit))
    picture.add_scale(label="u", extend="both")
    writer = PillowWriter(fps) if suffix == ".gif" else FFMpegWriter(fps)
    with writer.saving(figure, Path(path), dpi=80):
        for index, time in enumerate(times):
            picture.show(frame(index))
            axes.set_title(f"t = {time:.4g}")
            writer.grab_frame()
            figure.set_layout_engine("none")


def _sampled(elements: Elements) -> Sampling:
    pieces = (_PIECES / len(elements.nodes)) ** (1 / elements.dim) / elements.degree
    return Sampling.of(elements, int(np.clip(round(pieces), 1, 4)))


def _add_shapes(axes: Any, shapes: Any, points: np.ndarray) -> None:
    low, high = points.min(axis=0), points.max(axis=0)
    margin = 0.03 * (high - low).max()
    (axes.add_collection if len(low) == 2 else axes.add_collection3d)(shapes)
    for name, start, end in zip("xyz", low - margin, high + margin, strict=False):
        axes.set(**{f"{name}lim": (start, end), f"{name}label": name})
    axes.set_aspect("equal")
    axes.locator_params(nbins=4)
