"""Descent along gradients from reverse mode, for many unknowns: L-BFGS-B or any optax optimiser."""

from typing import Any

import jax
import numpy as np
from scipy.optimize import minimize

from .objective import Objective, Point, Report, Window

_PATIENCE, _HALVINGS = 10, 20
_MEMORY = 30


class _Progress:
    """The accepted points, and whether the misfit has stopped falling."""

    def __init__(self, objective: Objective, window: Window, report: Report) -> None:
        self._objective, self._window, self._report = objective, window, report
        self.values, self.settled = list[float](), False

    def accept(self, value: float, point: Point) -> None:
        if value < min(self.values, default=np.inf) or not self.values:
            self.best = point
        self.values.append(value)
        self._report(point)
        objective, recent = self._objective, self.values[-_PATIENCE - 1 :]
        # The data cannot tell a change of 1 in χ², but standard errors need a closer minimum.
        noise = max(objective.variance(point), objective.noise_known)
        enough = 0.005 * noise if objective.few else max(noise / 2, 2e-4 * point.misfit)
        enough = 0.02 * value if self._window.tether else enough
        self.settled = len(recent) > _PATIENCE and np.ptp(recent) <= enough


def quasi_newton(
    objective: Objective, y: np.ndarray, window: Window, iterations: int, report: Report
) -> tuple[Point, bool]:
    """By SciPy's L-BFGS-B. Returns the best point, and whether the misfit has stopped falling."""
    progress, latest = _Progress(objective, window, report), objective.with_gradient(y, window)
    progress.accept(latest[0], latest[2])
    # Its first step is the gradient itself, so that is given a useful length.
    unit = 0.3 / (np.abs(latest[1]).max() or 1.0)

    def evaluate(y: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal latest
        if not np.array_equal(y, latest[2].y):
            found = objective.with_gradient(y, window)
            if found[0] == np.inf:  # a finite rise makes it shorten the step
                return unit * 2 * progress.values[-1], -unit * latest[1]
            latest = found
        return unit * latest[0], unit * latest[1]

    def accept(_: np.ndarray) -> None:
        progress.accept(latest[0], latest[2])
        if progress.settled:
            raise StopIteration

    options = {"maxiter": iterations, "maxcor": _MEMORY, "ftol": 1e-13, "gtol": 0.0}
    blow_ups, bounds = objective.blow_ups, np.column_stack(objective.y_bounds)
    result = minimize(
        evaluate, y, (), "L-BFGS-B", True, bounds=bounds, callback=accept, options=options
    )
    stalled = result.status != 1 and objective.blow_ups == blow_ups
    return progress.best, progress.settled or stalled


class Descent:
    """An optax optimiser. Steps are projected onto the bounds, and halved while they blow up."""

    def __init__(self, optimizer: Any) -> None:
        import optax  # slow to import

        self._optimizer = optax.with_extra_args_support(optimizer)
        self._update = jax.jit(self._traced_update, static_argnums=0)

    def __call__(
        self, objective: Objective, y: np.ndarray, window: Window, iterations: int, report: Report
    ) -> tuple[Point, bool]:
        progress, state = _Progress(objective, window, report), self._optimizer.init(y)
        lower, upper = objective.y_bounds
        value, gradient, point = objective.with_gradient(y, window)
        progress.accept(value, point)
        while len(progress.values) <= iterations and not progress.settled:
            held = ((y <= lower) & (gradient > 0)) | ((y >= upper) & (gradient < 0))
            gradient = np.where(held, 0, gradient)
            if not gradient.any():
                return progress.best, True
            step, state = self._update(
                objective, gradient, state, y, value, objective.model.arrays, window
            )
            for halvings in range(_HALVINGS):
                trial = np.clip(y + np.where(held, 0, step) / 2**halvings, lower, upper)
                value, gradient, point = objective.with_gradient(trial, window)
                if value < np.inf:
                    break
            else:
                break
            y = trial
            progress.accept(value, point)
        return progress.best, progress.settled

    def _traced_update(
        self,
        objective: Objective,
        gradient: Any,
        state: Any,
        y: Any,
        value: Any,
        arrays: Any,
        window: Window,
    ) -> Any:
        def value_fn(y: jax.Array) -> jax.Array:
            return objective.traced(jax.numpy.clip(y, *objective.y_bounds), arrays, window)[0]

        extra = {"value": value, "grad": gradient, "value_fn": value_fn}
        return self._optimizer.update(gradient, state, y, **extra)
