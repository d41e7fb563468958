"""Standard errors from the Jacobian at the fit, and what should make a user doubt them."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from ..data.spectra import Resonances
from ..fitting.objective import Objective, Point
from ..fitting.unknowns import DELAY
from .laplace import Subspace
from .noise import Noise

# Singular values of the Jacobian with unit columns: beyond the solvers' accuracy, and weak.
_SINGULAR, _WEAK = 1e-7, 1e-2
_MISSED = 0.01


class Uncertainty:
    """Works in coordinates that `spread` takes to the values: y, or for many unknowns the
    directions that the data tell most of; and then the gains and the offsets.
    """

    def __init__(self, objective: Objective, point: Point) -> None:
        self._objective, self._point = objective, point
        unknowns, count = objective.unknowns, len(objective.signal)
        subspace = (
            Subspace.whole(objective, point)
            if objective.few
            else Subspace.informed(objective, point)
        )
        linear = np.nonzero(unknowns.linear >= 0)
        self._jacobian = np.hstack(
            [subspace.jacobian, self._instruments(linear, len(subspace.jacobian))]
        )
        width, places = subspace.basis.shape[1], unknowns.linear[linear]
        spread = np.zeros((len(unknowns.start), self._jacobian.shape[1]))
        spread[unknowns.searched, :width] = objective.slope(point.y)[:, None] * subspace.basis
        spread[places, width + np.arange(len(places))] = 1
        norms = np.linalg.norm(self._jacobian, axis=0)
        idle = norms <= 1e-10 * np.linalg.norm(objective.signal) * (np.arange(len(norms)) < width)
        padding = np.zeros((max(0, len(norms) - len(self._jacobian)), len(norms)))
        left, self._sizes, directions = np.linalg.svd(
            np.vstack([self._jacobian / np.where(idle, np.inf, norms), padding]),
            full_matrices=False,
        )
        seen, touched = self._sizes > _SINGULAR, spread != 0
        self._basis, self._idle = left[: len(self._jacobian), seen], touched @ idle
        self._directions = (
            np.abs(directions) @ touched.T if objective.few else np.zeros((len(seen), len(spread)))
        )
        # From the coordinates of the residuals in that basis to the values.
        self._gain = (
            spread / np.where(idle, np.inf, norms) @ (directions[seen].T / self._sizes[seen])
        )
        self._to_values, self._unseen = spread / np.where(idle, np.inf, norms), directions[~seen]
        self.noise = Noise(objective, point.residuals[:count], self._basis[:count])
        self._lost = (
            (self._directions[~seen] > 1e-3).any(axis=0) | self._idle | (not self.noise.measurable)
        )
        variance, covariance = self._covariance(self.noise)
        variance[unknowns.searched] += (
            self.noise.level * subspace.beyond * objective.slope(point.y) ** 2
        )
        self.stderr, self.correlation = np.where(self._lost, np.inf, np.sqrt(variance)), None
        if covariance is not None:
            unit = 1 / np.where(self.stderr > 0, np.where(self._lost, np.nan, self.stderr), np.nan)
            self.correlation = np.clip(covariance * np.outer(unit, unit), -1, 1)
            np.fill_diagonal(self.correlation, 1)

    def stderr_of(self, slopes: Float[np.ndarray, "results values"]) -> np.ndarray:
        """Of results with these derivatives. It can be finite where the values' own are not."""
        if not self._objective.few or not self.noise.measurable:
            return np.full(len(slopes), np.inf)
        own, count = slopes @ self._to_values, len(self._objective.signal)
        lost = np.linalg.norm(own @ self._unseen.T, axis=1) > 1e-3 * np.linalg.norm(own, axis=1)
        influence = slopes @ self._gain @ self._basis[:count].T
        return np.where(lost, np.inf, np.sqrt(np.diag(self.noise.covariance(influence))))

    def shift(self, change: Float[np.ndarray, "observations ..."]) -> np.ndarray:
        """How the values move if the residuals change by this."""
        return -self._gain @ (self._basis[: len(change)].T @ change)

    def _on_bound(self) -> np.ndarray:
        unknowns, values = self._objective.unknowns, self._point.vector
        gap = np.minimum(values - unknowns.lower, unknowns.upper - values)
        pushed = values + self.shift(self._point.residuals)
        close = gap <= np.minimum(0.1 * self.stderr, 1e-3 * unknowns.scale)
        close &= (pushed <= unknowns.lower) | (pushed >= unknowns.upper)
        return (close | (gap <= 1e-6 * unknowns.scale)) & ~self._idle

    def doubts(self) -> Iterator[str]:
        unknowns, values = self._objective.unknowns, self._point.vector
        labels, scalars = np.array(unknowns.labels), np.full(len(values), self._objective.few)
        for own in unknowns.of_walls().values():
            scalars &= ~own | (own.sum() == 1)  # the wall's impedance speaks for them
        on_bound = self._on_bound() & scalars if self._objective.few else scalars
        for label, value in zip(labels[on_bound], values[on_bound], strict=True):
            yield (
                f"{label} = {value:.4g} is on its bound, so its standard error is only a guide. "
                "Widen the bounds if they allow it."
            )
        if not self.noise.measurable:
            yield (
                "There are no more measurements than unknowns, so the noise is not known. "
                "Give noise."
            )
            return
        for label in labels[self._idle & scalars]:
            yield f"The data cannot identify {label}: it has no effect on them. Fix its value."
        sizes = np.maximum(np.abs(values), unknowns.scale)
        for size, direction in zip(self._sizes, self._directions, strict=True):
            group = (direction > 0.1) & ~self._idle
            loose = (self.stderr[group] > 0.05 * sizes[group]).any()
            if (
                group.sum() > 1
                and scalars[group].any()
                and (size <= _SINGULAR or (size < _WEAK and loose))
            ):
                gains = np.isin(np.arange(len(values)), unknowns.linear[0])
                remedy = "Fix one, or add sensors or another experiment."
                if (group & gains).any():
                    remedy = (
                        "The gains cannot be told apart from an amplitude: fix one gain, or that."
                    )
                yield (
                    f"The data cannot identify {', '.join(labels[group])} separately, only a "
                    f"combination of them. {remedy}"
                )
        vague = ~self._lost & (2 * self.stderr > unknowns.upper - unknowns.lower) & scalars
        for label in labels[vague]:
            yield f"The data cannot identify {label}: its error is as wide as its bounds."

    def instrument_doubts(self, bias: np.ndarray) -> Iterator[str]:
        """What freeing the gains, the offsets and the delay would do, by one linear step."""
        objective, point = self._objective, self._point
        unknowns = objective.unknowns
        observed = objective.observations
        count = len(objective.signal)
        fixed = np.nonzero(unknowns.linear[:, :-1] < 0)
        columns, kinds = self._instruments(fixed, count), fixed[0]
        if DELAY not in unknowns.by_name:
            gains = unknowns.instruments(point.vector)[0, observed.sensor]
            rate = objective.model.rows_by_delay(point.simulation.results, 0.0)
            rate = gains * observed.weight * rate
            columns, kinds = np.column_stack([columns, rate]), np.append(kinds, 2)
        norms = np.linalg.norm(columns, axis=0)
        basis, used = self._basis[:count], norms > 1e-9 * norms.max(initial=0) * (kinds == 2)
        if not used.any() or not objective.few or count <= basis.shape[1] + used.sum():
            return
        columns, kinds, norms = columns[:, used] / norms[used], kinds[used], norms[used]
        left, sizes, directions = np.linalg.svd(columns - basis @ (basis.T @ columns), False)
        left, freed = left[:, sizes > 1e-4], directions[sizes > 1e-4].T / sizes[sizes > 1e-4]
        parts = -left.T @ point.residuals[:count]
        noise = Noise(objective, point.residuals[:count] + left @ parts, np.hstack([basis, left]))
        stderr, scatter = np.sqrt(self._covariance(noise)[0]), noise.covariance(left.T)
        bound = 10 * float(f"{np.abs(freed @ parts / norms)[-1]:.0e}")
        lines = (
            '"sensors.*.gain" = [0.5, 2.0]',
            '"sensors.*.offset" = [-inf, inf]',
            f'"{DELAY}" = [{-bound:g}, {bound:g}]',
        )
        for kind, name in enumerate(("gains", "offsets", "delay")):
            moves = self.shift(columns[:, kinds == kind]) @ freed[kinds == kind]
            shifts, chance = moves @ parts, np.sqrt(np.einsum("vi,ij,vj->v", moves, scatter, moves))
            least = np.max(
                [3 * stderr, 3 * chance, np.nan_to_num(np.abs(bias)), 1e-6 * unknowns.scale], axis=0
            )
            excess = np.where(self._lost, 0, np.abs(shifts) / least)[unknowns.in_problem]
            if excess.max(initial=0) > 1:
                worst = unknowns.in_problem[excess.argmax()]
                yield (
                    f"Freeing the sensors' {name} would move {unknowns.labels[worst]} by "
                    f"{shifts[worst]:+.2g}, which is "
                    f"{abs(shifts[worst]) / max(stderr[worst], 1e-300):.0f} "
                    f"standard errors. Add this to the unknowns: {lines[kind]}"
                )

    def _covariance(self, noise: Noise) -> tuple[np.ndarray, np.ndarray | None]:
        """The values' variances; and all of their covariance, if they are few."""
        count, few = len(self._objective.signal), self._objective.few
        influence = self._gain @ self._basis.T if few else self._basis.T
        penalised = influence[:, count:]
        covariance = noise.covariance(influence[:, :count]) + noise.level * penalised @ penalised.T
        if few:
            return np.diag(covariance).copy(), covariance
        return ((self._gain @ covariance) * self._gain).sum(axis=1), None

    def _instruments(self, which: tuple[np.ndarray, ...], rows: int) -> np.ndarray:
        """The Jacobian's columns for some (kinds, sensors)."""
        observed, (kinds, sensors) = self._objective.observations, which
        columns = [
            observed.columns(self._point.simulation.rows, k, sensors[kinds == k]) for k in (0, 1)
        ]
        return np.pad(np.hstack(columns), [(0, rows - len(observed.t)), (0, 0)])


def residual_doubts(
    objective: Objective, point: Point, noise: Noise, ratio: float
) -> Iterator[str]:
    """`ratio` is the root mean square of all rows' residuals, over the stated noise."""
    residuals, signal = point.residuals[: len(objective.signal)], objective.signal
    share = np.sqrt((residuals @ residuals) / (signal @ signal or 1))
    causes = (
        "the model misses something, the mesh or the step is too coarse, or this is a local minimum"
    )
    if objective.noise_known and ratio**2 > 2.25 + 10 / len(residuals):
        yield (
            f"The residuals are {ratio:.3g} times the stated noise. Either that is too low, or "
            f"{causes}. Do not trust the standard errors."
        )
    elif not objective.noise_known and (missed := _worst_resonance(objective, point)) > _MISSED:
        yield (
            f"The fit misses a resonance by {missed:.1%}, far more than a frequency is usually "
            "off. "
            "The model lacks something, or the pairing is wrong. Do not trust the values."
        )
    elif noise.correlated and (objective.noise_known or share > 0.01):
        yield (
            f"The residuals, {share:.1%} of the signal, are correlated. The standard errors allow "
            f"for correlated noise. If the noise is not so, {causes}."
        )


def _worst_resonance(objective: Objective, point: Point) -> float:
    """The largest relative miss of a frequency."""
    model, worst = objective.model, 0.0
    predictions = model.predicted(point.simulation.results, point.vector)
    for record, predicted in zip(model.records.values(), predictions, strict=True):
        if isinstance(record.data, Resonances):
            misses = abs(predicted / record.data.frequency - 1)
            worst = max(worst, misses[~np.isnan(record.values[:, 0])].max())
    return worst
