"""A run at a glance: the last field, the sensors, their spectrum and the energy."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._space.space import Space
from .fields import add_axes, draw_field
from .style import legend, new_figure

MOST_SENSORS = 10


def draw(
    space: Space,
    u: Any,
    t_end: float,
    sensors: Mapping[str, Any],
    traces: np.ndarray,
    even_traces: np.ndarray,
    energy: np.ndarray,
) -> Figure:
    """The tables have the time first. `even_traces` is evenly spaced, for the spectrum."""
    rows = 2 if sensors else 1
    # Fixed margins, since a layout engine takes longer than the drawing.
    figure = new_figure(11, 4.2 * rows, arranged=False)
    figure.subplots_adjust(0.09, 0.13 / rows, 0.98, 1 - 0.17 / rows, wspace=0.26, hspace=0.3)
    field = add_axes(figure, space, rows, 2, 1)
    draw_field(field, space, u).add_scale(shrink=0.85, pad=0.1 if space.mesh.dim == 3 else 0.04)
    field.set_title(f"u at t = {t_end:.4g}")
    axes = figure.add_subplot(rows, 2, 2, title="Energy", xlabel="t")
    axes.plot(*energy.T, color="k")
    axes.set_ylim(0, 1.08 * energy[:, 1].max() or 1)
    if sensors:
        for position in sensors.values():
            place = [*position, 0.0] if len(position) == 1 else position
            field.plot(*np.transpose([place]), "o", markeredgecolor="k", zorder=10)
        axes = figure.add_subplot(rows, 2, 3, title="Sensors", xlabel="t")
        legend(axes, axes.plot(traces[:, 0], traces[:, 1:], linewidth=1.2), list(sensors))
        axes = figure.add_subplot(rows, 2, 4, title="Sensor spectrum", xlabel="frequency")
        if len(even_traces) > 1:
            _draw_spectrum(axes, even_traces[1, 0] - even_traces[0, 0], even_traces[:, 1:])
    for axes in figure.axes[2:]:  # labels of times in seconds are long
        axes.locator_params(axis="x", nbins=5)
    return figure


def spectrum(dt: float, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and the amplitudes of (times, sensors) under a Hann window."""
    window, length = np.hanning(len(values) + 2)[1:-1, None], 4 * len(values)
    transform = np.fft.rfft(window * (values - values.mean(axis=0)), length, axis=0)
    return np.fft.rfftfreq(length, dt), 2 * np.abs(transform) / window.sum()


def _draw_spectrum(axes: Any, dt: float, values: np.ndarray) -> None:
    frequencies, amplitudes = spectrum(dt, values)
    if peak := amplitudes.max():
        shown = int(1.3 * np.flatnonzero(amplitudes.max(axis=1) > 1e-3 * peak)[-1]) + 2
        axes.semilogy(frequencies[:shown], amplitudes[:shown], linewidth=1.2)
        axes.set(ylim=(2e-4 * peak, 2 * peak), ylabel="amplitude")
        axes.minorticks_off()
        axes.yaxis.set_major_formatter("{x:g}")
