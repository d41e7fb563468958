"""When and where the forces of a problem act, found by sampling them."""

import math
from functools import cached_property, partial

import numpy as np
import scipy.fft

from ..._methods.collocation import tableau
from ..._operators.binding import Inputs
from ..._space.detail import sampled
from ..._space.sources import TIMES, scanned_sources

# A prescribed motion is sampled at about this many of its nodes.
_MOVED_NODES = 6
_CUBICS = np.linalg.inv(np.vander(np.arange(4.0), increasing=True))


class Activity:
    """`signals` (times, signals) are the forces at the times `t`, each at most 1 in size."""

    def __init__(self, inputs: Inputs, t_end: float) -> None:
        host, forcing, self.t_end = inputs.space._host, inputs.forcing, t_end
        self.t = np.linspace(0, t_end, TIMES)
        groups = []
        if (points := forcing.points) is not None:
            forces = [sampled(signal, self.t) for signal in points.signals]
            groups.append(np.column_stack(forces) * np.asarray(points.amplitudes))
        self.sources = scanned_sources(host, inputs.problem, t_end)
        groups += [source.signals for source in self.sources]
        for motion in forcing.motions:
            places = np.asarray(motion.points.bulk)
            some = places[:: -(-len(places) // _MOVED_NODES)]
            groups.append(sampled(motion.function, self.t[:, None], some))
        groups = [group / size for group in groups if (size := np.abs(group).max(initial=0))]
        self.signals = np.hstack([np.zeros((TIMES, 0)), *groups])
        self.starts_at_rest = inputs.starts_at_rest
        self._sure = (
            forcing.bulk is None
            and forcing.surface is None
            and not forcing.motions
            and not forcing.damped
        )

    @property
    def beginning(self) -> float:
        """When the body starts to move, as far as the samples show."""
        acting = (np.abs(self.signals) > 1e-16).any(axis=1)
        return float(self.t[max(0, int(acting.argmax()) - 2)]) if self.starts_at_rest else 0.0

    @property
    def onset(self) -> float:
        """A time up to which nothing moves. Samples can miss a source that is spread in space."""
        return self.beginning if self._sure else 0.0

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """Angular frequencies, and the power of the signals' variation."""
        return np.pi / self.t_end * np.arange(1, TIMES), self._powers.sum(axis=1)

    @cached_property
    def _powers(self) -> np.ndarray:
        # Mirrored, so that the ends make no jump.
        return scipy.fft.dct(self.signals - self.signals[:1], axis=0)[1:] ** 2

    @property
    def omega(self) -> float:
        """Nine tenths of the forces' variation in time lie below this angular frequency."""
        return self._bandwidth(self.spectrum[1])

    @property
    def fastest_omega(self) -> float:
        """The same for each strong signal alone, since a slow force can drown a brief one."""
        strong = np.ptp(self.signals, axis=0) > 0.1
        return max([self.omega, *map(self._bandwidth, self._powers.T[strong])])

    def _bandwidth(self, power: np.ndarray) -> float:
        omegas, total = self.spectrum[0], np.cumsum(power)
        return float(omegas[np.searchsorted(total, 0.9 * total[-1])]) if total[-1] > 1e-12 else 0.0

    def resolving_step(self, dt: float, stages: int, omega: float, accuracy: float) -> float:
        """A step of at most `dt` at which Gauss's rule gets the impulses on a wave right.

        This sees a brief second strike, and a jump, which hardly show in a spectrum.
        """
        if not self.signals.size:
            return dt

        nodes, weights = tableau(stages)[:2]
        kick = self.signals * np.exp(1j * omega * self.t)[:, None]
        forces, accuracy = partial(_between, self.t_end, kick), max(accuracy, 1e-9)
        # The integral of the same cubics.
        beyond = np.array([4, -6, 4, -1])
        padded = np.vstack([beyond @ kick[:4], kick, beyond @ kick[:-5:-1]])
        pieces = (13 * (padded[1:-2] + padded[2:-1]) - padded[:-3] - padded[3:]) / 24 * self.t[1]
        summed = np.vstack([0 * kick[0], np.cumsum(pieces, axis=0)])
        impulses, size = partial(_between, self.t_end, summed), np.abs(summed).max()
        while (steps := math.ceil((self.t_end - self.onset) / dt)) < TIMES / 4:
            # Several grids, since one alone can hit a jump by luck.
            worst = 0.0
            for count in (steps, steps + 1):
                ends, step = np.linspace(self.onset, self.t_end, count + 1, retstep=True)
                summed = np.cumsum(step * weights @ forces(ends[:-1, None] + step * nodes), axis=0)
                worst = max(worst, np.abs(summed - impulses(ends[1:])).max())
            if worst <= accuracy * size:
                break
            dt *= 0.8
        return dt


def _between(t_end: float, values: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Evenly spaced `values` at the times `t`, by cubics. SciPy's splines are slow to import."""
    place = t / t_end * (len(values) - 1)
    first = np.clip(place.astype(int) - 1, 0, len(values) - 4)
    weights = np.polynomial.polynomial.polyvander(place - first, 3) @ _CUBICS
    return np.einsum("...k,...ks->...s", weights, values[first[..., None] + np.arange(4)])
