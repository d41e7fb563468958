"""What a fit knows of a wall. Its branches can trade against each other while their sum stands."""

from typing import NamedTuple

import numpy as np

from ..data.measurements import Measurements
from ..data.records import Data, highest_omega
from ..fitting.objective import Objective, Point
from .uncertainty import Uncertainty

_FREQUENCIES, _STEP = 100, 1e-6
# With a larger error over much of the band, an impedance counts as unknown.
_VAGUE = 0.3


class Impedance(NamedTuple):
    """Over the data's band. `stderr` is that of the complex value."""

    frequency: np.ndarray
    impedance: np.ndarray
    stderr: np.ndarray

    @property
    def typical_error(self) -> float:
        return float(np.median(self.stderr / abs(self.impedance)))

    def __str__(self) -> str:
        band = f"from the frequency {self.frequency[0]:.4g} to {self.frequency[-1]:.4g}"
        return f"its impedance has a typical error of {100 * self.typical_error:.2g}% {band}"


def impedances(
    objective: Objective, point: Point, uncertainty: Uncertainty
) -> dict[str, Impedance]:
    unknowns, found = objective.unknowns, {}
    for part, own in unknowns.of_walls().items():
        lows, highs = zip(*map(_band, objective.model.data), strict=True)
        f = np.linspace(min(lows), max(highs), _FREQUENCIES)

        def at(vector: np.ndarray, part: str = part, f: np.ndarray = f) -> np.ndarray:
            walls = (problem.walls or {} for problem in unknowns.filled(vector))
            return np.asarray(next(each[part] for each in walls if part in each).impedance(f))

        value, slopes = at(point.vector), np.zeros((len(f), len(own)), complex)
        for index in np.flatnonzero(own):
            step = _STEP * max(unknowns.scale[index], point.vector[index])
            near, far = (at(point.vector + k * step * np.eye(len(own))[index]) for k in (1, 2))
            slopes[:, index] = (4 * near - far - 3 * value) / (2 * step)
        stderr = np.hypot(uncertainty.stderr_of(slopes.real), uncertainty.stderr_of(slopes.imag))
        found[part] = Impedance(f, value, stderr)
    return found


def doubts(known: dict[str, Impedance]) -> list[str]:
    return [
        f"The data cannot identify the wall {part!r}: {each}. Add a sensor near it."
        for part, each in known.items()
        if not each.typical_error < _VAGUE
    ]


def _band(data: Data) -> tuple[float, float]:
    high = highest_omega(data) / (2 * np.pi)
    if isinstance(data, Measurements):
        return high / 10, 1.5 * high
    return float(data.frequency[data.frequency > 0].min()), high
