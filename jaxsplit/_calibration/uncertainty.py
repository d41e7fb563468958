"""Standard errors from the Jacobian at the fit, and what should make a user doubt them."""

from collections.abc import Iterator

import numpy as np

from .gauss_newton import bounded_step
from .objective import Objective, Point

# Singular values of the Jacobian with unit columns: beyond the solvers' accuracy, and weak.
_SINGULAR, _WEAK = 1e-7, 1e-2


class Uncertainty:
    """Each sensor's residuals give its noise level, unless the stated levels explain them."""

    def __init__(self, objective: Objective, point: Point) -> None:
        self._objective, self._point = objective, point
        observed, unknowns = objective.observations, objective.unknowns
        self._labels, count = np.array(unknowns.labels), len(observed.t)
        norms = np.linalg.norm(point.jacobian, axis=0)
        self._idle = norms <= 1e-10 * np.linalg.norm(observed.weighted)
        norms = np.where(self._idle, np.inf, norms)
        padding = np.zeros((max(0, len(norms) - len(point.residuals)), len(norms)))
        left, self._sizes, self._directions = np.linalg.svd(
            np.vstack([point.jacobian / norms, padding]), full_matrices=False
        )
        seen = self._sizes > _SINGULAR
        self._inverse = (self._directions[seen].T / self._sizes[seen]) @ left[:, seen].T
        self._inverse = self._inverse[:, : len(point.residuals)]
        self._to_values = unknowns.slope(point.y) / norms

        squares = point.residuals[:count] ** 2 * count / max(1, count - seen.sum())
        if objective.noise_known:
            noise = np.full(count, max(1, squares.mean()))
        else:
            # One more sample of the common level steadies sensors with few of their own.
            total, samples = np.bincount(observed.sensor, squares), np.bincount(observed.sensor)
            noise = ((total + squares.mean()) / (samples + 1))[observed.sensor]
        noise = np.pad(noise, (0, len(point.residuals) - count), constant_values=noise.mean())
        covariance = (self._inverse * noise) @ self._inverse.T
        spread = np.sqrt(np.diag(covariance))
        self._lost = (np.abs(self._directions[~seen]) > 1e-3).any(axis=0)
        self.stderr = np.where(self._lost, np.inf, spread * self._to_values)
        unit = 1 / np.where(self._lost | (spread == 0), np.nan, spread)
        self.correlation = np.clip(covariance * np.outer(unit, unit), -1, 1)
        np.fill_diagonal(self.correlation, 1)

    def doubts(self) -> Iterator[str]:
        point, unknowns, labels = self._point, self._objective.unknowns, self._labels
        values = unknowns.at(point.y)
        step = bounded_step(self._objective, point.y, point.residuals, point.jacobian)
        gap = np.minimum(values - unknowns.lower, unknowns.upper - values)
        close = gap <= 1e-6 * unknowns.scale + 0.1 * np.where(self._lost, 0, self.stderr)
        on_bound = close & ((step.active_mask != 0) | (gap <= 1e-6 * unknowns.scale)) & ~self._idle
        for label, value in zip(labels[on_bound], values[on_bound], strict=True):
            yield (
                f"{label} = {value:.4g} is on its bound, so its standard error is only a guide. "
                "Widen the bounds if they allow it."
            )
        for label in labels[self._idle]:
            yield f"The data cannot identify {label}: it has no effect on them. Fix its value."
        for size, direction in zip(self._sizes, self._directions, strict=True):
            group = (np.abs(direction) > 0.1) & ~self._idle
            loose = (
                self.stderr[group] > 0.05 * np.maximum(np.abs(values), unknowns.scale)[group]
            ).any()
            if group.sum() > 1 and (size <= _SINGULAR or (size < _WEAK and loose)):
                yield (
                    f"The data cannot identify {', '.join(labels[group])} separately, only a "
                    "combination of them. Fix one, or add sensors or another experiment."
                )
        vague = ~self._lost & (2 * self.stderr > unknowns.upper - unknowns.lower)
        for label in labels[vague]:
            yield f"The data cannot identify {label}: its error is as wide as its bounds."

    def step_bias(self) -> Iterator[str]:
        """Compare with half the step. At order p, the error is 1 / (1 − 2⁻ᵖ) times the change."""
        point, objective = self._point, self._objective
        finer = objective.linearised(point.y, np.inf, refinement=2)
        error = (point.residuals - finer.residuals) / (1 - 0.5**objective.predictor.method.order)
        shifts = self._to_values * (self._inverse @ error)
        sizes = np.maximum(np.abs(objective.unknowns.at(point.y)), objective.unknowns.scale)
        with np.errstate(invalid="ignore"):
            excess = np.abs(shifts) / np.maximum(3 * self.stderr, 0.01 * sizes)
        if excess.max() > 1:
            worst = excess.argmax()
            yield (
                f"The step dt = {objective.predictor.dt:.4g} is too coarse: a much finer one would "
                f"move {self._labels[worst]} by about {shifts[worst]:+.2g}, which its standard "
                "error does not include. Use a smaller dt."
            )


def residual_doubts(objective: Objective, point: Point) -> Iterator[str]:
    observed = objective.observations
    residuals = point.residuals[: len(observed.t)]
    squares, advice = (
        np.sum(residuals**2),
        (
            "The model misses something, the mesh or the step is too coarse, or this is a local "
            "minimum. Do not trust the standard errors."
        ),
    )
    if objective.noise_known:
        if squares > 2.25 * len(residuals) + 10:
            ratio = np.sqrt(squares / len(residuals))
            yield f"The residuals are {ratio:.3g} times the stated noise. {advice}"
        return
    share = np.sqrt(squares / (np.sum(observed.weighted**2) or 1))
    # Noise is unrelated from one sample to the next, but a missed wave is not.
    if lagged_products(residuals, observed.sensor).sum() > 0.5 * squares and share > 0.01:
        yield f"The residuals, {share:.1%} of the signal, are far above the noise in it. {advice}"


def lagged_products(values: np.ndarray, sensor: np.ndarray) -> np.ndarray:
    """Each value times the next one of the same sensor."""
    order, products = np.argsort(sensor, kind="stable"), np.zeros(len(values))
    products[order[:-1]] = values[order[:-1]] * values[order[1:]] * (np.diff(sensor[order]) == 0)
    return products
