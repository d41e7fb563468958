"""Pictures of results. Import this module as `jaxsplit.plot`; it loads Matplotlib."""

import os as _os
import typing as _typing

import numpy as _np
from matplotlib.axes import Axes as _Axes
from matplotlib.figure import Figure as _Figure

from . import Fit as _Fit
from . import Mesh as _Mesh
from . import Solution as _Solution
from . import Space as _Space
from . import _errors
from ._pictures import fields as _fields
from ._pictures import fits as _fits
from ._pictures import parts as _parts
from ._pictures import style as _style
from ._types import Numbers as _Numbers

__all__ = ["animation", "fit", "parts", "snapshot"]


def snapshot(
    space: _Space, values: _Numbers, *, title: str = "", ax: _Axes | None = None
) -> _Figure:
    """Draw values at `space.points`, (n,): along a line, over a 2D body, or on a 3D boundary.

    `ax` is Matplotlib axes to draw into, with `projection="3d"` for a 3D body.
    """
    values = _nodal("values", space, values, 1)
    axes: _typing.Any = _fields.add_axes(_style.new_figure(5.6, 4.5), space) if ax is None else ax
    _fields.draw_field(axes, space, values).add_scale(pad=0.1)
    axes.set_title(title)
    return axes.figure


def animation(
    space: _Space, solution: _Solution, path: str | _os.PathLike[str], *, fps: int = 15
) -> None:
    """Write the saved fields `u` to a GIF file, or to an MP4 file where ffmpeg is installed."""
    _errors.require_type("solution", solution, _Solution, "solve(..., save=Save(every=10))")
    frames, fps = _nodal("solution.u", space, solution.u, 2), _errors.whole_number("fps", fps, 1)
    _fields.write_animation(space, solution.t.tolist(), frames.__getitem__, path, fps)


def fit(result: _Fit, space: _Space | None = None) -> _Figure:
    """Draw data against fit, the residuals, the correlations, and any field with its errors."""
    _errors.require_type("result", result, _Fit, "calibrate(...)")
    return _fits.draw(result, space)


def parts(mesh: _Mesh) -> _Figure:
    """Draw a mesh with the names of its boundaries, interfaces and regions."""
    _errors.require_type("mesh", mesh, _Mesh, "Mesh.read(path)")
    return _parts.draw_parts(mesh)


def _nodal(name: str, space: _Space, values: object, axes: int) -> _np.ndarray:
    _errors.require_type("space", space, _Space, "discretize(mesh)")
    array = _errors.real_array(name, values)
    if array.ndim != axes or array.shape[-1] != len(space.points) or not _np.isfinite(array).all():
        raise _errors.InputError(
            f"{name} must hold a finite value for each of the {len(space.points)} space.points, "
            f"but has shape {array.shape}. For one time, use solution.u[-1]."
        )
    return array
