"""Descent along gradients from reverse mode, for many unknowns: L-BFGS or any optax optimiser."""

from typing import Any

import jax
import numpy as np
import optax

from .objective import Objective, Point, Report, Window

_PATIENCE, _HALVINGS = 10, 20
_MEMORY = 20


class Descent:
    """Steps are projected onto the bounds, and halved while their end blows up."""

    def __init__(self, objective: Objective, optimizer: Any) -> None:
        self._objective, self._own = objective, optimizer is None
        if optimizer is None:
            optimizer = optax.chain(optax.scale_by_lbfgs(_MEMORY), optax.scale(-1))
        self._optimizer = optax.with_extra_args_support(optimizer)
        self._update = jax.jit(self._traced_update)

    def __call__(
        self, y: np.ndarray, window: Window, iterations: int, report: Report
    ) -> tuple[Point, bool]:
        """The best point, and whether the misfit has stopped falling."""
        objective, state = self._objective, self._optimizer.init(y)
        lower, upper = objective.unknowns.y_bounds
        value, gradient, point = objective.with_gradient(y, window)
        best, values, fresh = point, [value], True
        report(point)
        for _ in range(iterations):
            held = ((y <= lower) & (gradient > 0)) | ((y >= upper) & (gradient < 0))
            gradient = np.where(held, 0, gradient)
            if not gradient.any():
                return best, True
            step, state = self._update(gradient, state, y, value, objective.arrays, window)
            found = self._line_search(y, np.where(held, 0, step), value, gradient, window)
            if found is None:
                if fresh or not self._own:
                    return best, self._own and len(values) > 1
                state, fresh = self._optimizer.init(y), True
                continue
            (value, gradient, point), fresh = found, False
            y, best = point.y, point if value < min(values) else best
            values.append(value)
            report(point)
            enough = 0.02 * value if window.tether else self._negligible(point)
            if len(values) > _PATIENCE and np.ptp(values[-_PATIENCE - 1 :]) <= enough:
                return best, True
        return best, False

    def _negligible(self, point: Point) -> float:
        """The data cannot tell a change of 1 in χ², but standard errors need a closer minimum."""
        noise = max(self._objective.variance(point), self._objective.noise_known)
        return 0.005 * noise if self._objective.few else max(noise / 2, 2e-3 * point.misfit)

    def _line_search(
        self, y: np.ndarray, step: np.ndarray, value: float, gradient: np.ndarray, window: Window
    ) -> tuple[float, np.ndarray, Point] | None:
        if self._own:
            step = step / max(1, np.abs(step).max())
        for halvings in range(_HALVINGS):
            trial = np.clip(y + step / 2**halvings, *self._objective.unknowns.y_bounds)
            slope = gradient @ (trial - y)
            if self._own and slope >= 0:
                continue
            found = self._objective.with_gradient(trial, window)
            if found[0] < (value + 1e-4 * slope if self._own else np.inf):
                return found
        return None

    def _traced_update(
        self, gradient: Any, state: Any, y: Any, value: Any, arrays: Any, window: Window
    ) -> Any:
        objective = self._objective

        def value_fn(y: jax.Array) -> jax.Array:
            return objective.traced(
                jax.numpy.clip(y, *objective.unknowns.y_bounds), arrays, window
            )[0]

        extra = {"value": value, "grad": gradient, "value_fn": value_fn}
        return self._optimizer.update(gradient, state, y, **extra)
