"""Gauss–Newton in a trust region, for a few unknowns."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from .objective import Objective, Point, Report, Window

# In y, beyond which the linear model says nothing. A number that has drifted to where it has no
# effect would otherwise promise a gain for ever.
_REACH = 1.0


class _Done(Exception):
    pass


def bounded_step(objective: Objective, y: np.ndarray, residuals: Any, jacobian: Any) -> Any:
    """SciPy's result for the best step of the linear model, with `gain` = |Jδ|²."""
    lower, upper = objective.y_bounds
    size = np.linalg.norm(residuals) or 1.0
    # The damping keeps what the data cannot tell from counting as progress left to make.
    norms = np.linalg.norm(jacobian, axis=0)
    damping = np.diag(1e-7 * norms + 1e-12 * (norms.max() or 1.0))
    q, r = np.linalg.qr(np.vstack([jacobian, damping]) / size)
    right = -q[: len(residuals)].T @ residuals / size
    step = lsq_linear(
        r, right, (np.maximum(lower - y, -_REACH), np.minimum(upper - y, _REACH)), method="bvls"
    )
    step.gain = np.sum((jacobian @ step.x) ** 2)
    return step


def is_minimum(objective: Objective, point: Point, lenient: bool = False) -> bool:
    """Whether another step would be a small part of a standard error."""
    if not len(point.y):
        return True
    step = bounded_step(objective, point.y, point.residuals, point.jacobian)
    variance = objective.variance(point)
    negligible = 0.1 * max(variance, objective.noise_known) if lenient else 1e-3 * variance
    return bool(step.gain <= negligible or np.abs(step.x).max() < 1e-8)


def gauss_newton(
    objective: Objective, y: np.ndarray, window: Window, iterations: int, report: Report
) -> tuple[Point, bool]:
    """The last point, and whether it is a minimum. Trial points that blow up shrink the region."""
    last, converged = objective.linearised(y, window.until), False
    if not len(y):
        report(last)
        return last, True
    # SciPy's first radius is the length of the start, so give it one of a useful length.
    shift, tethers = 0.5 - y, window.tether * np.eye(len(y))

    def tethered(point: Point) -> np.ndarray:
        return np.concatenate([point.residuals, tethers @ (point.y - window.anchor)])

    def jacobian(x: np.ndarray) -> np.ndarray:
        """SciPy asks for it at the points that it accepts."""
        nonlocal last, converged
        last = objective.linearised(x - shift, window.until)
        report(last)
        matrix = np.vstack([last.jacobian, tethers])
        if window.tether:  # only a stage on the way
            gain = bounded_step(objective, last.y, tethered(last), matrix).gain
            converged = gain <= max(0.05 * last.misfit, 0.01 * window.tether**2)
        else:
            converged = is_minimum(objective, last)
        if converged:
            raise _Done
        return matrix

    lower, upper = objective.y_bounds
    with suppress(_Done):
        least_squares(
            lambda x: tethered(objective.linearised(x - shift, window.until)),
            np.clip(y + shift, lower + shift, upper + shift),
            jacobian,
            (lower + shift, upper + shift),
            ftol=None,
            xtol=1e-9,
            gtol=None,
            max_nfev=iterations + 1,
        )
    return last, converged or is_minimum(objective, last, lenient=True)
