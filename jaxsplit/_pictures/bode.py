"""Responses over frequency."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from .overview import MOST_SENSORS
from .style import legend, new_figure


def bode(frequency: np.ndarray, responses: Mapping[str, np.ndarray], spacing: str) -> Figure:
    figure = new_figure(10, 6.5)
    above, below = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    names = list(responses)[:MOST_SENSORS]
    values = np.column_stack([responses[name] for name in names])
    lines = above.plot(frequency, np.abs(values), linewidth=1.2)
    above.set(ylabel="magnitude", yscale="log" if values.any() else "linear", xscale=spacing)
    legend(above, lines, names)
    phase = np.degrees(np.angle(values))
    phase[1:][np.abs(np.diff(phase, axis=0)) > 270] = np.nan  # no line across a wrap
    below.plot(frequency, phase, linewidth=1)
    below.set(xlabel="frequency", ylabel="phase (degrees)", yticks=range(-180, 181, 90))
    for axes in (above, below):
        axes.grid(alpha=0.3)
    return figure
