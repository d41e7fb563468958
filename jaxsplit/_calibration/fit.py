"""What `calibrate` returns."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import dct, idct

from .._methods.base import Method
from .._problem.problem import Problem
from .._space.space import Space
from .._text import html_table, printable
from .data.measurements import Measurements
from .data.records import Data
from .errors.impedances import Impedance

_FADED = 0.05


class Iteration(NamedTuple):
    values: dict[str, float | np.ndarray]
    misfit: float
    window: float  # the misfit counts the measurements up to this time


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of a calibration.

    Attributes:
        values: The fitted values by name: floats, or arrays shaped like their start.
        stderr: Their standard errors, which allow for correlated noise; `inf` where the data say
            nothing. Those of a field of over 32 numbers are a low-rank approximation.
        bias: By how much the mesh and the step shift each value; NaN if it was not estimated.
        correlation: (numbers, numbers), in the order of `labels`; `None` for such a field.
        labels: The unknowns' names, with one for each entry of an array.
        converged: Whether a minimum was reached.
        warnings: Reasons for doubt, in plain words.
        problem: The problem with the fitted values; a list, if a list was given.
        data: The measurements, as given.
        predicted: What the fit predicts of them, shaped like their values; or a list of those.
        misfit: The value of `Misfit` at the fit.
        history: Per iteration, its `values`, `misfit`, and the end of its time `window`.
        space, method, dt: How the simulations were run. Without traces, `dt` is NaN.
        walls: By part, a fitted wall's `impedance` and its `stderr` over the data's `frequency`.
        modes: The index in `natural_modes` that each resonance was paired with, or -1 if it was
            left out as spurious; or a list of those. `None` for other data.
        band: The frequencies that counted, if they were limited.
        interrupted: Whether Ctrl-C ended the search.
    """

    values: dict[str, float | np.ndarray]
    stderr: dict[str, float | np.ndarray]
    correlation: np.ndarray | None = field(repr=False)
    labels: tuple[str, ...] = field(repr=False)
    converged: bool
    warnings: tuple[str, ...]
    problem: Problem | list[Problem] = field(repr=False)
    data: Data | list[Data] = field(repr=False)
    predicted: np.ndarray | list[np.ndarray] = field(repr=False)
    misfit: float
    history: tuple[Iteration, ...] = field(repr=False)
    method: Method
    dt: float
    interrupted: bool
    bias: dict[str, float | np.ndarray] = field(default_factory=dict)
    space: Space | None = field(default=None, repr=False)
    walls: dict[str, Impedance] = field(default_factory=dict, repr=False)

    modes: np.ndarray | list[np.ndarray | None] | None = None
    band: tuple[float, float] | None = None

    @property
    def residual(self) -> float:
        """The size of what the fit leaves over that of the data, in the worst experiment."""
        shares = []
        for data, predicted, modes in self._experiments():
            if modes is None:
                measured, predicted = self._compared(data, predicted)
            else:
                before = 0 if data.baseline is None else data.baseline
                measured, predicted = (
                    np.where(modes < 0, np.nan, data.frequency - before),
                    predicted - before,
                )
            left, whole = (np.nansum(abs(x) ** 2) for x in (measured - predicted, measured))
            shares.append((left / (whole or 1)) ** 0.5)
        return float(max(shares))

    def _compared(self, data: Any, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The data's values and the predicted ones. Traces are filtered by the band."""
        if self.band is None or not isinstance(data, Measurements):
            return data.values, predicted
        gaps = np.isnan(data.values) | (data.t < 0)[:, None]
        f = np.arange(len(data.t))[:, None] / (2 * np.ptp(data.t))
        both = np.where(gaps, np.nan, [data.values, predicted])
        both = np.nan_to_num(both - np.nansum(both, 1, keepdims=True) / (~gaps).sum(0).clip(1))
        # The ends fade, or what is outside the band would leak in there.
        ends = np.minimum(np.arange(len(f)), np.arange(len(f))[::-1]) / (_FADED * len(f))
        cosines = dct(both * np.sin(np.pi / 2 * np.minimum(ends, 1))[:, None] ** 2, axis=1)
        both = np.where(
            gaps, np.nan, idct(cosines * (self.band[0] <= f) * (f <= self.band[1]), axis=1)
        )
        return both[0], both[1]

    def __str__(self) -> str:
        width = max(len(name) for name, _ in self._rows())
        lines = [f"{name:<{width}}  {text}" for name, text in self._rows()]
        return "\n".join(map(printable, [*lines, *self._verdict()]))

    def _repr_html_(self) -> str:
        return html_table("Fit", self._rows(), self._verdict())

    def _rows(self) -> Iterator[tuple[str, str]]:
        for name, value in self.values.items():
            errors = np.ravel(self.stderr[name])
            shifts = np.ravel(self.bias.get(name, np.nan * value))
            if np.size(value) > 4:
                yield (
                    name,
                    f"{np.size(value)} values from {np.min(value):.4g} to {np.max(value):.4g}, "
                    f"with errors from {errors.min():.2g} to {errors.max():.2g}",
                )
                continue
            texts = (
                f"{v:.6g} ± {error:.2g}" + (f" (bias {shift:+.2g})" if np.isfinite(shift) else "")
                for v, error, shift in zip(np.ravel(value), errors, shifts, strict=True)
            )
            yield name, ", ".join(texts)
        for part, known in self.walls.items():
            own = [name for name in self.values if name.startswith(f"walls.{part}.")]
            limit = 10 * known.typical_error
            loose = any(np.any(self.stderr[n] > limit * self.values[n]) for n in own)
            trading = "; its numbers trade against each other, so quote that" * loose
            yield f"walls.{part}", f"{known}{trading}"

    def _experiments(self) -> Iterator[tuple[Any, Any, Any]]:
        """Each one's data, predictions and modes."""
        if not isinstance(self.data, list):
            return iter([(self.data, self.predicted, self.modes)])
        modes = [None] * len(self.data) if self.modes is None else self.modes
        return zip(self.data, self.predicted, modes, strict=True)

    def _pairs(self) -> Iterator[str]:
        for data, predicted, modes in self._experiments():
            for index in () if modes is None else np.argsort(data.frequency):
                f, fitted, mode = data.frequency[index], predicted[index], modes[index]
                found = f"is mode {mode}, fitted at {fitted:.9g} ({100 * (fitted / f - 1):+.2g}%)"
                yield f"The resonance at {f:.9g} {'is left out' if mode < 0 else found}."

    def _verdict(self) -> list[str]:
        state = "Converged" if self.converged else "Not converged"
        opening = f"{state} after {len(self.history)} iterations; misfit {self.misfit:.6g}."
        opening += f" The residual is {100 * self.residual:.2g}% of the data."
        return [*self._pairs(), opening, *(f"Warning: {warning}" for warning in self.warnings)]
