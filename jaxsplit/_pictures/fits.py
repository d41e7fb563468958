"""A fit at a glance: data against the simulation, the convergence, and fitted fields."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._calibration.entries import COEFFICIENTS
from .._calibration.fit import Fit
from .._space.space import Space
from .fields import add_axes, draw_cell_values
from .style import as_label, legend, new_figure

_MOST_TRACES, _MOST_CURVES, _MOST_POINTS = 12, 10, 1500


def draw(fit: Fit, space: Space | None) -> Figure:
    pairs: list[tuple[Any, Any]]
    pairs = (
        list(zip(fit.data, fit.predicted, strict=True))
        if isinstance(fit.data, list)
        else [(fit.data, fit.predicted)]
    )
    traces = [
        (
            f"{number}: {name}" if len(pairs) > 1 else name,
            data.t,
            data.values[:, i],
            simulated[:, i],
        )
        for number, (data, simulated) in enumerate(pairs, 1)
        for i, name in enumerate(data.names)
    ]
    traces = traces[:: -(-len(traces) // _MOST_TRACES)]
    fields = [n for n, v in fit.values.items() if space and n in COEFFICIENTS and np.ndim(v)]
    scalars = [name for name, value in fit.values.items() if not np.ndim(value)][:_MOST_CURVES]
    columns, panels = (
        min(len(traces), 3 if len(traces) in (5, 6, 9) else 4),
        1 + bool(scalars) + len(fields),
    )
    rows = -(-len(traces) // columns)
    figure = new_figure(12, 2.1 * rows + 3.6)
    halves = figure.add_gridspec(2, 1, height_ratios=[2.1 * rows, 3.6])
    top, bottom = (figure.add_subfigure(half) for half in (halves[0], halves[1]))

    for index, (name, t, measured, simulated) in enumerate(traces, 1):
        axes = top.add_subplot(rows, columns, index)
        some = slice(None, None, -(-len(t) // _MOST_POINTS))
        axes.plot(t[some], measured[some], ".", color="0.55", markersize=4, label="data")
        axes.plot(t[some], simulated[some], color="C3", linewidth=1, label="fit")
        axes.set_title(as_label(name), fontsize="medium")
        axes.set_xlabel("t" if index > len(traces) - columns else "")
    top.axes[0].legend(fontsize="small")

    _draw_convergence(bottom.add_subplot(1, panels, 1), fit)
    if scalars:
        axes = bottom.add_subplot(1, panels, 2, title="Unknowns, over their largest size")
        paths = np.array([[step.values[name] for name in scalars] for step in fit.history])
        lines = axes.plot(
            np.arange(1, len(paths) + 1), paths / np.abs(paths).max(axis=0).clip(1e-300)
        )
        legend(axes, lines, [f"{name} = {fit.values[name]:.4g}" for name in scalars])
        _count_iterations(axes)
    for index, name in enumerate(fields, 2 + bool(scalars)):
        assert space is not None
        axes = add_axes(bottom, space, 1, panels, index)
        bottom.colorbar(
            draw_cell_values(axes, space, name.split(".")[0], np.asarray(fit.values[name])), ax=axes
        )
        axes.set_title(name)
    return figure


def _draw_convergence(axes: Any, fit: Fit) -> None:
    misfits, windows = np.transpose([(step.misfit, step.window) for step in fit.history])
    numbers, whole = np.arange(1, len(misfits) + 1), windows == windows.max()
    for chosen, colour, label in ((~whole, "C1", "early data only"), (whole, "C0", "all data")):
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
