"""What `calibrate` returns."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._methods.base import Method
from .._problem.problem import Problem
from .._text import printable
from .measurements import Measurements


class Iteration(NamedTuple):
    values: dict[str, float | np.ndarray]
    misfit: float
    window: float  # the misfit counts the measurements up to this time


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of a calibration.

    Attributes:
        values: The fitted values by name: floats, or arrays shaped like their start.
        stderr: Their standard errors; `inf` where the data say nothing. With more than 32
            unknown numbers they are not computed, and NaN.
        correlation: (numbers, numbers), in the order of `labels`; `None` with more than 32.
        labels: The unknowns' names, with one for each entry of an array.
        converged: Whether a minimum was reached.
        warnings: Reasons for doubt, in plain words.
        problem: The problem with the fitted values; a list, if a list was given.
        data: The measurements, as given.
        predicted: The simulated (times, sensors); a list, if `data` is one.
        misfit: The value of `Misfit` at the fit.
        history: Per iteration, its `values`, `misfit`, and the end of its time `window`.
        method, dt: How the simulations were run.
        interrupted: Whether Ctrl-C ended the search.
    """

    values: dict[str, float | np.ndarray]
    stderr: dict[str, float | np.ndarray]
    correlation: np.ndarray | None = field(repr=False)
    labels: tuple[str, ...] = field(repr=False)
    converged: bool
    warnings: tuple[str, ...]
    problem: Problem | list[Problem] = field(repr=False)
    data: Measurements | list[Measurements] = field(repr=False)
    predicted: Float[np.ndarray, "times sensors"] | list[Float[np.ndarray, "times sensors"]] = (
        field(repr=False)
    )
    misfit: float
    history: tuple[Iteration, ...] = field(repr=False)
    method: Method
    dt: float
    interrupted: bool

    def __str__(self) -> str:
        lines, width = [], max(map(len, self.values))
        for name, value in self.values.items():
            if np.size(value) > 4:
                text = f"{np.size(value)} values from {np.min(value):.4g} to {np.max(value):.4g}"
            else:
                pairs = zip(np.ravel(value), np.ravel(self.stderr[name]), strict=True)
                text = ", ".join(f"{v:.6g} ± {error:.2g}" for v, error in pairs)
            lines.append(f"{name:<{width}}  {text}")
        state = "Converged" if self.converged else "Not converged"
        lines.append(f"{state} after {len(self.history)} iterations; misfit {self.misfit:.6g}.")
        return "\n".join(map(printable, [*lines, *(f"Warning: {w}" for w in self.warnings)]))
