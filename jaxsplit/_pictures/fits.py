"""A fit at a glance: data against the simulation, the residuals, and what is known of the
values."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._calibration.data.measurements import Measurements
from .._calibration.data.spectra import Resonances
from .._calibration.errors.impedances import Impedance
from .._calibration.fit import Fit
from .._calibration.fitting.entries import COEFFICIENTS
from .._space.space import Space
from .fields import add_axes, draw_cell_values
from .style import as_label, legend, new_figure

_MOST_TRACES, _MOST_CURVES, _MOST_POINTS, _MOST_LABELS = 12, 10, 1500, 20


class _Curve(NamedTuple):
    name: str
    axis: str
    x: np.ndarray
    measured: np.ndarray
    simulated: np.ndarray


def draw(fit: Fit, space: Space | None) -> Figure:
    space, curves = space or fit.space, list(_curves(fit))
    curves = curves[:: -(-len(curves) // _MOST_TRACES)]
    panels: list[Callable[[Any, tuple[int, ...]], None]] = [partial(_draw_convergence, fit)]
    if any(not np.ndim(value) for value in fit.values.values()):
        panels.append(partial(_draw_paths, fit))
    if fit.correlation is not None and len(fit.labels) > 1:
        panels.append(partial(_draw_correlation, fit))
    panels += [partial(_draw_wall, *each) for each in fit.walls.items()]
    for name, values in fit.values.items():
        if space is not None and name in COEFFICIENTS and np.ndim(values):
            maps = {name: values, f"Standard error of {name}": fit.stderr[name]}
            panels += [partial(_draw_field, space, name.split(".")[0], *m) for m in maps.items()]
    columns = min(len(curves), 3 if len(curves) in (5, 6, 9) else 4)
    across = len(panels) if len(panels) <= 4 else 3
    rows, below = -(-len(curves) // columns), -(-len(panels) // across)
    figure = new_figure(13, 3 * rows + 3.8 * below)
    halves = figure.add_gridspec(2, 1, height_ratios=[3 * rows, 3.8 * below])
    top, bottom = (figure.add_subfigure(half) for half in (halves[0], halves[1]))
    grid = top.add_gridspec(2 * rows, columns, height_ratios=[2.2, 1] * rows)
    for index, curve in enumerate(curves):
        row, column = divmod(index, columns)
        axes = top.add_subplot(grid[2 * row, column])
        _draw_curve(axes, top.add_subplot(grid[2 * row + 1, column], sharex=axes), curve)
    top.axes[0].legend(fontsize="small")
    for index, panel in enumerate(panels, 1):
        panel(bottom, (below, across, index))
    return figure


def _curves(fit: Fit) -> Iterator[_Curve]:
    pairs: list[tuple[Any, Any]] = [(fit.data, fit.predicted)]
    if isinstance(fit.data, list):
        pairs = list(zip(fit.data, fit.predicted, strict=True))
    for number, (data, simulated) in enumerate(pairs, 1):
        prefix = f"{number}: " * (len(pairs) > 1)
        if isinstance(data, Resonances):
            order = np.argsort(data.frequency)
            x = np.arange(1, len(order) + 1)
            yield _Curve(f"{prefix}resonances", "mode", x, data.frequency[order], simulated[order])
            continue
        axis = "t" if isinstance(data, Measurements) else "frequency"
        for i, name in enumerate(data.names):
            yield _Curve(
                prefix + name, axis, getattr(data, axis), data.values[:, i], simulated[:, i]
            )


def _draw_curve(axes: Any, below: Any, curve: _Curve) -> None:
    shown = np.flatnonzero(~np.isnan(curve.measured))
    x, measured, simulated = (a[shown[:: len(shown) // _MOST_POINTS + 1]] for a in curve[2:])
    residuals = measured - simulated
    if curve.axis == "frequency":
        measured, simulated = np.abs(measured), np.abs(simulated)
        axes.set_yscale("log" if simulated.any() else "linear")
    listed = curve.axis == "mode"
    size = 10 if listed else 3
    axes.plot(x, measured, ".", color="0.55", markersize=size, label="data")
    axes.plot(x, simulated, "+" if listed else "-", color="C3", linewidth=1, label="fit")
    axes.set_title(as_label(curve.name), fontsize="medium")
    axes.tick_params(labelbottom=False)
    below.axhline(0, color="C3", linewidth=1)
    for part in (residuals.real, residuals.imag)[: 1 + np.iscomplexobj(residuals)]:
        below.plot(x, part, ".", color="0.3", markersize=0.7 * size)
    below.set(xlabel=curve.axis, ylabel="residual")
    below.locator_params(axis="x", nbins=6)


def _draw_paths(fit: Fit, figure: Any, place: tuple[int, ...]) -> None:
    names = [name for name, value in fit.values.items() if not np.ndim(value)][:_MOST_CURVES]
    axes = figure.add_subplot(*place, title="Unknowns, over their largest size")
    paths = np.array([[step.values[name] for name in names] for step in fit.history])
    lines = axes.plot(np.arange(1, len(paths) + 1), paths / np.abs(paths).max(axis=0).clip(1e-300))
    legend(axes, lines, [f"{name} = {fit.values[name]:.4g}" for name in names])
    _count_iterations(axes)


def _draw_correlation(fit: Fit, figure: Any, place: tuple[int, ...]) -> None:
    axes, count = figure.add_subplot(*place, title="Correlations"), len(fit.labels)
    figure.colorbar(axes.imshow(fit.correlation, cmap="RdBu_r", vmin=-1, vmax=1), shrink=0.8)
    if count <= _MOST_LABELS:
        labels = [f"{as_label(label)}  {i}" for i, label in enumerate(fit.labels, 1)]
        axes.set_yticks(range(count), labels, fontsize="small")
        axes.set_xticks(range(count), range(1, count + 1), fontsize="small")


def _draw_wall(name: str, known: Impedance, figure: Any, place: tuple[int, ...]) -> None:
    title = f"Impedance of {as_label(name)}, ± 2 errors"
    axes, lines = figure.add_subplot(*place, title=title, xlabel="frequency"), []
    size = 1.3 * np.quantile(abs(known.impedance), 0.8)
    band = np.minimum(2 * known.stderr, 10 * size)
    for part in (known.impedance.real, known.impedance.imag):
        lines += axes.plot(known.frequency, part)
        axes.fill_between(known.frequency, part - band, part + band, alpha=0.25)
    axes.set_ylim(-size, size)
    legend(axes, lines, ["real", "imaginary"])


def _draw_field(
    space: Space, side: str, title: str, values: Any, figure: Any, place: tuple[int, ...]
) -> None:
    axes = add_axes(figure, space, *place)
    draw_cell_values(axes, space, side, np.asarray(values))
    axes.set_title(title)


def _draw_convergence(fit: Fit, figure: Any, place: tuple[int, ...]) -> None:
    axes = figure.add_subplot(*place)
    misfits, windows = np.transpose([(step.misfit, step.window) for step in fit.history])
    numbers, whole = np.arange(1, len(misfits) + 1), windows == windows.max()
    for chosen, colour, label in (
        (~whole, "C1", "early or blurred data"),
        (whole, "C0", "all data"),
    ):
        if chosen.any():
            shown = np.where(chosen & (misfits > 0), misfits, np.nan)
            axes.plot(numbers, shown, ".-", color=colour, label=label)
    axes.set(title="Misfit" if fit.converged else "Misfit (not converged)")
    axes.set_yscale("log" if misfits.max() > 0 else "linear")
    axes.legend(fontsize="small")
    _count_iterations(axes)


def _count_iterations(axes: Any) -> None:
    axes.set_xlabel("iteration")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
