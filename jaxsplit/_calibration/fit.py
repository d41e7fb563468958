"""What `calibrate` returns."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._methods.base import Method
from .._problem.problem import Problem
from .._space.space import Space
from .._text import html_table, printable
from .data.records import Data
from .errors.impedances import Impedance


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

    def _verdict(self) -> list[str]:
        state = "Converged" if self.converged else "Not converged"
        opening = f"{state} after {len(self.history)} iterations; misfit {self.misfit:.6g}."
        return [opening, *(f"Warning: {warning}" for warning in self.warnings)]
