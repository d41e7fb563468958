"""When and where the forces of a problem act, found by sampling them."""

import math
from functools import cached_property

import jax
import numpy as np
import scipy.fft

from .._fem.elements import Elements
from .._jaxtools.functions import Traced
from .._mesh import topology
from .._methods.collocation import tableau
from .._operators.binding import Inputs
from .._operators.forcing import Source

_TIMES = 2**16
# Pairs of a time and a place are tried at random, to find a source that is both small and brief.
_PAIRS, _STRONGEST, _OTHERS = 2**18, 6, 6


class Activity:
    """`signals` (times, signals) are the forces at the times `t`, each at most 1 in size."""

    def __init__(self, inputs: Inputs, t_end: float) -> None:
        host, forcing, self.t_end = inputs.space._host, inputs.forcing, t_end
        self.t, self.peak_times = np.linspace(0, t_end, _TIMES), dict[str, np.ndarray]()
        groups = []
        if (points := forcing.points) is not None:
            forces = [sampled(signal, self.t) for signal in points.signals]
            groups.append(np.column_stack(forces) * np.asarray(points.amplitudes))
        for side in ("bulk", "surface"):
            if (source := getattr(forcing, side)) is not None:
                groups.append(self._scanned(side, source, getattr(host, side).elements))
        for motion in forcing.motions:
            places = np.asarray(motion.points.bulk)
            groups.append(self._at(motion.function, places[:: -(-len(places) // _OTHERS)]))
        groups = [group / size for group in groups if (size := np.abs(group).max(initial=0))]
        self.signals = np.hstack([np.zeros((_TIMES, 0)), *groups])
        self.starts_at_rest = not any(np.any(x) for x in jax.tree.leaves(inputs.initial))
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
        return np.pi / self.t_end * np.arange(1, _TIMES), self._powers.sum(axis=1)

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
        from scipy.interpolate import CubicSpline  # slow to import

        nodes, weights = tableau(stages)[:2]
        kick = self.signals * np.exp(1j * omega * self.t)[:, None]
        forces, accuracy = CubicSpline(self.t, kick), max(accuracy, 1e-9)
        impulses = forces.antiderivative()
        size = np.abs(impulses(self.t[::8])).max()
        while (steps := math.ceil((self.t_end - self.onset) / dt)) < _TIMES / 4:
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

    def _scanned(self, side: str, source: Source, elements: Elements) -> np.ndarray:
        """The source's signals where it is strongest, and at some other places."""
        if not source.uses_time:
            self.peak_times[side] = np.zeros(1)
            return np.zeros((_TIMES, 0))
        rng = np.random.default_rng(0)
        t, x = self.t_end * rng.random(_PAIRS), random_points(elements, _PAIRS, rng)
        sizes = np.abs(sampled(source.function, t, x, np.zeros(1)))
        # The strongest of each stretch of time, so that a second strike elsewhere is seen too.
        stretch = (t / self.t_end * _STRONGEST).astype(int)
        strongest = [np.where(stretch == k, sizes, -1).argmax() for k in range(_STRONGEST)]
        signals = self._at(source.function, x[[*strongest, *range(_OTHERS)]], np.zeros(1))
        self.peak_times[side] = np.unique(self.t[np.abs(signals[:, :_STRONGEST]).argmax(axis=0)])
        return signals

    def _at(self, function: Traced, places: np.ndarray, *state: np.ndarray) -> np.ndarray:
        return np.column_stack([sampled(function, self.t, x[None], *state) for x in places])


def random_points(elements: Elements, count: int, rng: np.random.Generator) -> np.ndarray:
    """Evenly spread over the straight cells, with each cell's share of them."""
    corners = elements.points[elements.nodes[:, : elements.dim + 1]]
    ends = np.cumsum(topology.spanned(corners[:, 1:] - corners[:, :1]))
    cells = np.searchsorted(ends, (np.arange(count) + rng.random(count)) / count * ends[-1])
    weights = rng.dirichlet(np.ones(elements.dim + 1), count)
    return np.einsum("pk,pkd->pd", weights, corners[rng.permutation(cells)])


def sampled(function: Traced, *arguments: np.ndarray) -> np.ndarray:
    """A function's values for arguments that broadcast; 0 where they are not finite."""
    values = function.in_numpy(*arguments).astype(float)
    return np.where(np.isfinite(values), values, 0)
