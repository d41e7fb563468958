"""Materials as their makers describe them, and passive branches that match them.

A relative admittance y is the fluid's impedance over the wall's. Fits by poles and residues are
often not passive, so the branches' own numbers are fitted, in logarithms.
"""

from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np

from .._errors import InputError, shorten, whole_number
from .._jaxtools.values import namespace
from .._types import Array

Incidence: TypeAlias = Literal["normal", "random"] | float
# From admittances, to the misses and their derivatives: d miss = Re(derivative · dy).
Misses: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

AIR_DENSITY, AIR_SPEED = 1.2, 343.0
MOST_AT_RANDOM = 0.951  # Paris's limit for a wall that reacts locally
_BRANCHES, _STARTS = 6, 4
# No further branch is added once the largest miss is below this.
_REFLECTION_AIM, _ABSORPTION_AIM = 2e-3, 0.01
# Up to the first quality factor a branch does not ring, so that no modes crowd at its resonance.
_QUALITIES = 0.49, 200.0
# Of a data sheet's values between its bands, which are only interpolated.
_BETWEEN_WEIGHT = 0.1


def miki(
    frequency: np.ndarray, resistivity: float, thickness: float, gap: float, sound_speed: float
) -> np.ndarray:
    """The relative admittance of a porous layer."""
    x, free = 1000 * frequency / resistivity, 2 * np.pi * frequency / sound_speed
    z = 1 + (5.50 - 8.43j) * x**-0.632
    layer = 1j * np.tan(free * (1 + (7.81 - 11.41j) * x**-0.618) * thickness)
    behind = 1j * np.tan(free * gap)
    return (behind + layer / z) / (1 + z * behind * layer)


def absorbed(y: Any, incidence: Incidence) -> Array:
    cosines, weights = (x.reshape(*[1] * np.ndim(y), -1) for x in _directions(incidence))
    y = namespace(y).asarray(y)[..., None]
    return (weights * 4 * cosines * y.real / abs(cosines + y) ** 2).sum(axis=-1)


def _directions(incidence: Incidence) -> tuple[np.ndarray, np.ndarray]:
    """The cosines of the angles, and their shares of the power."""
    if incidence == "random":
        # Crowded towards grazing, where a hard wall absorbs most.
        nodes, weights = np.polynomial.legendre.leggauss(48)
        return ((nodes + 1) / 2) ** 2, 2 * weights * ((nodes + 1) / 2) ** 3
    angle = 0.0 if incidence == "normal" else incidence
    if not isinstance(angle, int | float) or not 0 <= angle < 90:
        raise InputError(
            f'incidence must be "normal", "random" or an angle below 90°, not {shorten(incidence)}.'
        )
    return np.cos(np.radians([angle])), np.ones(1)


def fitted_to_impedance(
    frequency: np.ndarray, impedance: np.ndarray, fluid: float, branches: int | None
) -> tuple[np.ndarray, float]:
    """The table (3, branches), and its largest miss in the reflection factor."""
    # Against a fluid that is nothing like the wall, every reflection would be the same.
    typical = float(np.median(abs(impedance[impedance != 0])))
    fluid = float(np.clip(fluid, typical / 100, 3 * typical))
    wanted = (impedance - fluid) / (impedance + fluid)

    def misses(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        miss, slope = (1 - y) / (1 + y) - wanted, -2 / (1 + y) ** 2
        return np.stack([miss.real, miss.imag]), np.stack([slope, -1j * slope])

    table, miss = _fitted(frequency, misses, fluid / typical, branches, _REFLECTION_AIM)
    return fluid * table, miss


def fitted_to_absorption(
    frequency: np.ndarray,
    absorption: np.ndarray,
    incidence: Incidence,
    fluid: float,
    branches: int | None,
) -> tuple[np.ndarray, float]:
    """The table (3, branches), and its largest miss in the bands."""
    between = np.sqrt(frequency[1:] * frequency[:-1])
    f = np.concatenate([frequency, between])
    wanted = np.append(absorption, (absorption[1:] + absorption[:-1]) / 2)
    weight = np.where(np.arange(len(f)) < len(frequency), 1, _BETWEEN_WEIGHT)
    cosines, shares = _directions(incidence)

    def misses(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total = cosines + y[:, None]
        slope = 4 * cosines / abs(total) ** 2 * (1 - 2 * y.real[:, None] / total) @ shares
        return (weight * (absorbed(y, incidence) - wanted))[None], (weight * slope)[None]

    aim = min(_ABSORPTION_AIM, 0.05 * absorption.max())
    table, miss = _fitted(f, misses, absorption.mean() / 6, branches, aim)
    return fluid * table, miss


def _fitted(
    frequency: np.ndarray, misses: Misses, typical: float, branches: int | None, aim: float
) -> tuple[np.ndarray, float]:
    """Branches ring only if that halves the miss. `typical` is about the size of y."""
    most = _BRANCHES if branches is None else whole_number("branches", branches, 1, 20)
    omega, best, least = 2 * np.pi * frequency, np.empty((0, 3)), np.inf
    for quality in _QUALITIES:
        logs, miss = _grown(omega, misses, typical, most, aim, quality)
        if miss < least / 2:
            best, least = logs, miss
        if least <= 2 * aim:
            break
    r, resonance, q = np.exp(best[np.argsort(best[:, 1])]).T
    return np.stack([r * q / resonance, r, r * q * resonance]), least


def _grown(
    omega: np.ndarray, misses: Misses, typical: float, most: int, aim: float, quality: float
) -> tuple[np.ndarray, float]:
    """One branch after another, each as the logarithms of its resistance, resonance and Q."""
    from scipy.optimize import least_squares  # slow to import

    def evaluated(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        r, resonance, q = np.exp(x.reshape(-1, 3)).T
        ratio = omega[:, None] / resonance
        own = 1 + 1j * q * (ratio - 1 / ratio)
        y = 1 / (r * own)
        by = np.stack([-y, y * 1j * q * (ratio + 1 / ratio) / own, y * (1 - own) / own], axis=2)
        miss, slope = misses(y.sum(axis=1))
        return miss, (slope[..., None] * by.reshape(len(omega), -1)).real.reshape(miss.size, -1)

    lower = np.log([1e-3 / typical, omega.min() / 300, 1e-4])
    upper = np.log([1e5 / typical, omega.max() * 300, quality])
    logs, least, cost = np.empty(0), np.inf, np.inf
    sizes = np.linalg.norm(misses(np.zeros(len(omega)))[0], axis=0)
    for count in range(1, most + 1):
        places = [omega[sizes.argmax()], *np.geomspace(omega.min(), 2 * omega.max(), _STARTS - 1)]
        starts = (np.log([count**2 / typical, place, min(2, 0.6 * quality)]) for place in places)
        trials = (
            least_squares(
                lambda x: evaluated(x)[0].ravel(),
                np.append(logs, start),
                lambda x: evaluated(x)[1],
                (np.tile(lower, count), np.tile(upper, count)),
                ftol=1e-3,
                max_nfev=60,
            )
            for start in starts
        )
        found = min(trials, key=lambda trial: trial.cost)
        if found.cost > 0.8 * cost:  # it would only follow the noise
            break
        logs, cost, sizes = found.x, found.cost, np.linalg.norm(evaluated(found.x)[0], axis=0)
        if (least := float(sizes.max())) <= aim:
            break
    return logs.reshape(-1, 3), least
