"""A fit at a glance: data against the simulation, the residuals, and what is known of the
values."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from .._calibration.data.measurements import Measurements
from .._calibration.data.sensor_data import Origin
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
    modes: np.ndarray | None = None


def draw(fit: Fit, space: Space | None) -> Figure:
    space, curves = space or fit.space, list(_curves(fit))
    curves = curves[:: -(-len(curves) // _MOST_TRACES)]
    panels: list[Callable[[Any, tuple[int, ...]], None]] = [partial(_draw_convergence, fit)]
    for data, *_ in islice(fit._experiments(), 1):
        if origin := data._origin:
            origin = origin._replace(band=fit.band or origin.band)
            panels[:0] = partial(_draw_recording, origin), partial(_draw_its_spectrum, origin, data)
    if len(fit.history) > 2 and any(not np.ndim(value) for value in fit.values.values()):
        panels.append(partial(_draw_paths, fit))
    if fit.correlation is not None and len(fit.labels) > 1:
        panels.append(partial(_draw_correlation, fit))
    panels += [partial(_draw_wall, *each) for each in fit.walls.items()]
    for name, values in fit.values.items():
        if space is not None and name in COEFFICIENTS and np.ndim(values):
            maps = {name: values, f"Standard error of {name}": fit.stderr[name]}
            panels += [partial(_draw_field, space, name.split(".")[0], *m) for m in maps.items()]
    columns = min(len(curves), 3 if len(curves) in (5, 6, 9) else 4)
    across = 2 if len(panels) == 4 else min(len(panels), 3)
    rows, below = -(-len(curves) // columns), -(-len(panels) // across)
    figure = new_figure(13, 3 * rows + 3.8 * below)
    halves = figure.add_gridspec(2, 1, height_ratios=[3 * rows, 3.8 * below])
    top, bottom = (figure.add_subfigure(half) for half in (halves[0], halves[1]))
    grid = top.add_gridspec(2 * rows, columns, height_ratios=[2.2, 1] * rows)
    for index, curve in enumerate(curves):
        row, column = divmod(index, columns)
        axes = top.add_subplot(grid[2 * row, column])
        _draw_curve(axes, top.add_subplot(grid[2 * row + 1, column], sharex=axes), curve)
    top.legend(
        *top.axes[0].get_legend_handles_labels(),
        loc="outside upper right",
        ncols=2,
        fontsize="small",
    )
    for index, panel in enumerate(panels, 1):
        panel(bottom, (below, across, index))
    return figure


def _curves(fit: Fit) -> Iterator[_Curve]:
    experiments = list(fit._experiments())
    for number, (data, simulated, modes) in enumerate(experiments, 1):
        prefix = f"{number}: " * (len(experiments) > 1)
        if isinstance(data, Resonances):
            before, name = (0, "resonances") if data.baseline is None else (data.baseline, "shifts")
            pair = data.frequency - before, np.where(modes < 0, np.nan, simulated - before)
            yield _Curve(prefix + name, "frequency", data.frequency, *pair, modes)
            continue
        axis, (measured, simulated) = (
            "t" if isinstance(data, Measurements) else "frequency",
            fit._compared(data, simulated),
        )
        for i, name in enumerate(data.names):
            yield _Curve(prefix + name, axis, getattr(data, axis), measured[:, i], simulated[:, i])


def _draw_curve(axes: Any, below: Any, curve: _Curve) -> None:
    """Below it are the residuals, or the phase of a complex spectrum."""
    shown = np.flatnonzero(~np.isnan(curve.measured))
    x, measured, simulated = (a[shown[:: len(shown) // _MOST_POINTS + 1]] for a in curve[2:5])
    size, line = (3, "-") if curve.modes is None else (10, "+")
    if np.iscomplexobj(measured):
        phases = np.angle(simulated, deg=True)
        phases[1:][abs(np.diff(phases)) > 270] = np.nan  # no line across a wrap
        below.plot(x, np.angle(measured, deg=True), ".", color="0.55", markersize=size)
        below.plot(x, phases, color="C3", linewidth=1)
        below.set(ylabel="phase (degrees)", yticks=[-180, 0, 180])
    else:
        below.axhline(0, color="C3", linewidth=1)
        below.plot(x, measured - simulated, ".", color="0.3", markersize=0.7 * size)
        below.set(ylabel="residual")
    if curve.axis == "frequency" and curve.modes is None:
        measured, simulated = np.abs(measured), np.abs(simulated)
        axes.set_yscale("log" if simulated.any() else "linear")
        decades = np.ptp(np.log10(simulated + 1e-300))
        marks = (1, 2, 5) if decades < 2 else (1,)
        axes.yaxis.set_major_locator(LogLocator(subs=marks) if decades > 1 else MaxNLocator(4))
        axes.minorticks_off()
        axes.yaxis.set_major_formatter("{x:g}")
    axes.plot(x, measured, ".", color="0.55", markersize=size, label="data")
    axes.plot(x, simulated, line, color="C3", linewidth=1, label="fit")
    for place, value, mode in zip(
        x, measured, () if curve.modes is None else curve.modes, strict=False
    ):
        label = "left out" if mode < 0 else f"mode {mode}"
        axes.annotate(
            label, (place, value), (0, 7), textcoords="offset points", ha="center", size="small"
        )
    axes.margins(*(0.02, 0.05) if curve.modes is None else (0.05, 0.15))
    axes.set_title(as_label(curve.name), fontsize="medium")
    axes.tick_params(labelbottom=False)
    below.set(xlabel=curve.axis)
    below.locator_params(axis="x", nbins=6)


def _draw_recording(origin: Origin, figure: Any, place: tuple[int, ...]) -> None:
    axes = figure.add_subplot(*place, title="The recording, and what was taken", xlabel="t")
    starts = np.arange(0, len(origin.t), len(origin.t) // _MOST_POINTS + 1)
    low, high = (extreme.reduceat(origin.values[:, 0], starts) for extreme in (np.fmin, np.fmax))
    axes.fill_between(origin.t[starts], low, high, color="0.4")
    axes.axvspan(*origin.window, color="C0", alpha=0.2)


def _draw_its_spectrum(origin: Origin, data: Any, figure: Any, place: tuple[int, ...]) -> None:
    axes = figure.add_subplot(*place, title="Its spectrum there", xlabel="frequency")
    inside = (origin.window[0] <= origin.t) & (origin.t <= origin.window[1])
    t, values = origin.t[inside], np.nan_to_num(origin.values[inside, 0])
    # A decay is loudest at its start, which a window must not fade.
    window = np.cos(np.linspace(0, np.pi / 2, len(t))) ** 2
    sizes, f = (
        abs(np.fft.rfft(window * (values - values.mean()))),
        np.fft.rfftfreq(len(t), np.ptp(t) / len(t)),
    )
    shown = np.count_nonzero(f <= 1.3 * origin.band[1])
    starts = np.arange(0, shown, shown // _MOST_POINTS + 1)
    axes.plot(
        f[starts],
        20 * np.log10(np.maximum.reduceat(sizes[:shown], starts) / sizes.max() + 1e-9),
        color="0.4",
        linewidth=0.8,
    )
    axes.axvspan(origin.band[0], min(origin.band[1], f[-1]), color="C0", alpha=0.2)
    for frequency in data.frequency if isinstance(data, Resonances) else ():
        axes.axvline(frequency, color="C3", linewidth=0.6)
    axes.set_ylabel("dB")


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
        (~whole, "C1", "on the way"),
        (whole, "C0", "the fit itself"),
    ):
        if chosen.any():
            shown = np.where(chosen & (misfits > 0), misfits, np.nan)
            axes.plot(numbers, shown, ".-", color=colour, label=label)
    axes.set(title="Misfit" if fit.converged else "Misfit (not converged)")
    axes.set_yscale("log" if misfits.max() > 0 else "linear")
    legend(axes, axes.lines, [line.get_label() for line in axes.lines])
    _count_iterations(axes)


def _count_iterations(axes: Any) -> None:
    axes.set_xlabel("iteration")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
