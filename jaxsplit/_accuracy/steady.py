"""Modes and frequency responses with their error, or to a tolerance."""

import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Generic

import jax
import numpy as np

from .._errors import InputError, positive_number, shorten, whole_number
from .._jaxtools.engines import for_users
from .._jaxtools.values import as_array, require_concrete
from .._limits import device_memory
from .._operators.binding import require_space_and_problem
from .._problem.problem import Problem
from .._running.costs import Size
from .._simulation.modes import LIGHT, MOST_MODES, Modes, crowd, is_damped, modes_and_neglect
from .._simulation.response import frequency_response
from .._space.space import Space
from .._types import Numbers, Points
from .dispersion import Distortion
from .estimate import ErrorEstimate
from .ladder import FAILURES, Ladder
from .quantity import Budget, Quantity, Value
from .setup import Setup
from .tolerance import LONGEST, SPACE, Search, checked_tolerance, lowest_rung

# Without a tolerance, the better run may take these seconds, and so many times the result's own.
_SECONDS, _TIMES_OWN = 10.0, 3
# For each vector of its basis, where no factorisation fits and the modes are iterated.
_ITERATED_PRODUCTS = 1000
# A response's error is that of the worst of so many parts of its band.
_PARTS = 8
# A sensor that is almost silent in a part is measured against this share of the loudest there.
_SILENT = 1e-4


@dataclass(frozen=True)
class Estimated(Generic[Value]):
    """A result with its error.

    Attributes:
        value: The `Modes`, or the response (frequencies, sensors).
        error: Its estimate.
        space, problem: What it was computed on.
    """

    value: Value
    error: ErrorEstimate
    space: Space
    problem: Problem = field(repr=False)


def accurate_modes(
    space: Space,
    problem: Problem,
    count: int = 6,
    tolerance: float | None = None,
    *,
    damped: bool | None = None,
    above: float = 0.0,
    up_to: float | None = None,
    refine: Collection[str] = SPACE,
    seconds: float | None = None,
    exact_polygon: bool = False,
) -> Estimated[Modes]:
    """`natural_modes` with the relative error of its worst frequency. Not traceable.

    Args:
        tolerance: With it, the result is on the cheapest space that meets it. Without it, the
            space stays as it is, unless it has too few unknowns for the modes.
        damped: By default, wherever leaving the damping out would shift a frequency noticeably.
        above: As for `natural_modes`.
        up_to: Instead of a `count`, all modes up to this frequency; the lowest in any case.
        refine: What may change: `"degree"`, `"mesh"` or both.
        seconds, exact_polygon: As for `recommend`; or without a tolerance, for `estimate_error`.
    """
    quantity = ModeList(count, damped, above, tolerance, up_to)
    return estimated(quantity, space, problem, tolerance, refine, seconds, exact_polygon)


def accurate_response(
    space: Space,
    problem: Problem,
    frequencies: Numbers,
    sensors: Points,
    tolerance: float | None = None,
    *,
    refine: Collection[str] = SPACE,
    seconds: float | None = None,
    exact_polygon: bool = False,
) -> Estimated[jax.Array]:
    """`frequency_response` with its error: that of the worst sensor and eighth of the band.

    The further arguments are those of `accurate_modes`. Not traceable.
    """
    quantity = Response(frequencies, sensors)
    return estimated(quantity, space, problem, tolerance, refine, seconds, exact_polygon)


def estimated(
    quantity: Quantity[Any],
    space: Space,
    problem: Problem,
    tolerance: float | None,
    refine: Collection[str],
    seconds: float | None,
    exact_polygon: bool,
    estimate: bool = True,
) -> Estimated[Any]:
    require_space_and_problem(space, problem)
    require_concrete("An estimate of the error", problem)
    if isinstance(refine, str | bool) or not set(refine) <= set(SPACE):
        raise InputError(f"refine must list some of {SPACE}, not {shorten(refine)}.")
    seconds = seconds and positive_number("seconds", seconds)
    ladder = Ladder(Setup(space, (problem,)), quantity, exact=exact_polygon)
    if tolerance is not None:
        met = Search(ladder, checked_tolerance(tolerance), refine, seconds or LONGEST).best()
        value, error, setup = met.value, met.error, met.setup
    else:
        rung = lowest_rung(ladder, refine) if quantity.lacks_unknowns(space) else ladder.own
        setup, error = ladder.setup(rung, 1.0), ErrorEstimate.unknown("switched off")
        value, reference = quantity.on(setup, 1.0, Budget()), None
        if estimate:
            ladder.budget.seconds = seconds or _SECONDS + _TIMES_OWN * quantity.seconds(
                setup.size, 1
            )
            with suppress(*FAILURES):
                if ladder.obstacle is None:
                    reference = ladder.reference(rung, min(0.01, 0.1 * ladder.smooth_error(rung)))
            error = ladder.judged(value, rung, reference)
    return Estimated(for_users(value), error, setup.space, setup.problem)


def _factorising(size: Size, complex_systems: float) -> float:
    fits = size.harmonic_bytes < device_memory()
    return size.assembling() + 2 * complex_systems * size.factorising() if fits else math.inf


class ModeList(Quantity[Modes]):
    forced, finest = False, 1e-10

    def __init__(
        self,
        count: int,
        damped: bool | None,
        above: float,
        tolerance: float | None,
        up_to: float | None = None,
    ) -> None:
        self._up_to = up_to if up_to is None else 2 * math.pi * positive_number("up_to", up_to)
        self._count = whole_number("count", count, 1, MOST_MODES)
        self._damped, self._above = damped, above
        self._allowed = min(LIGHT, (tolerance or 1) / 20)
        self.fewest_unknowns, self._omega = 3 * count + 20, np.zeros(1)

    @property
    def omega(self) -> np.ndarray:
        return self._omega

    def lacks_unknowns(self, space: Space) -> bool:
        return space._base.unknown_count < self._count

    def on(self, setup: Setup, accuracy: float, budget: Budget) -> Modes:
        budget.spend(min(self.seconds(setup.size, accuracy), 1e300))
        modes = self._lowest(setup, min(self._count, setup.space._base.unknown_count))
        self._omega = np.asarray(modes.omega)
        return modes if self._up_to is None else self._all_up_to(self._up_to, setup, modes)

    def _lowest(self, setup: Setup, count: int) -> Modes:
        arguments = setup.space, setup.problem, count
        if self._damped is None and (self._above or is_damped(setup.problem)):
            self._damped = True
        modes, neglected = modes_and_neglect(*arguments, bool(self._damped), self._above)
        if self._damped is None:
            # The first space decides, so that all are compared alike.
            self._damped = neglected > self._allowed
            modes = modes_and_neglect(*arguments, True)[0] if self._damped else modes
        return jax.device_get(modes)

    def _all_up_to(self, highest: float, setup: Setup, modes: Modes) -> Modes:
        """Lengthens the list, and keeps its length for the next space."""
        most = min(MOST_MODES, setup.space._base.unknown_count // 2)
        while (last := float(modes.omega[-1])) <= highest and not crowd(modes, setup.problem):
            # By Weyl's law; a body's faces make the first modes come sooner.
            growth = (highest / max(last, 1e-3 * highest)) ** (setup.space.mesh.dim - 0.5)
            wanted = math.ceil(len(modes.omega) * growth) + 2
            if len(modes.omega) == MOST_MODES or (last > 0 and wanted > 3 * MOST_MODES):
                raise InputError(
                    f"There are over {MOST_MODES} modes up to that frequency. Lower up_to."
                )
            self.fewest_unknowns = 3 * min(wanted, MOST_MODES) + 20
            if len(modes.omega) >= most:
                break
            modes = self._lowest(setup, min(wanted, most, 6 * len(modes.omega)))
        count = max(1, int((modes.omega <= highest).sum()))
        # A coarse space has its modes too high, and a better one will have more.
        spare = count if setup.space.degree == 1 else 0
        self._count = min(count + 2 + spare, len(modes.omega))
        self._omega = np.append(modes.omega[:count], highest)
        return jax.tree.map(lambda x: x[:count], modes)

    def distance(self, value: Modes, reference: Modes) -> float:
        count = min(len(value.omega), len(reference.omega))
        value, reference = jax.tree.map(lambda x: x[:count], (value, reference))
        misses = np.abs(np.asarray(value.omega) - reference.omega)
        if self._damped:
            # Two roots of about one size may have changed places.
            roots = [x.omega * np.exp(1j * np.arcsin(x.damping_ratio)) for x in (value, reference)]  # type: ignore[arg-type]
            nearest = np.abs(roots[0][:, None] - roots[1]).min(axis=1)
            last = value.omega > (1 - 2 * misses.max() / reference.omega[-1]) * reference.omega[-1]
            misses = np.maximum(misses, np.where(last & (nearest > 10 * misses.max()), 0, nearest))
        return float(np.max(misses / np.where(reference.omega > 0, reference.omega, np.inf)))

    def distorted(self, distortion: Distortion) -> float:
        errors = (distortion.drift + distortion.blur**2) * (distortion.share > 0)
        return float(np.max(errors * (self._omega > 0)))

    def seconds(self, size: Size, accuracy: float) -> float:
        basis = (self._count + 20) * (6 if self._damped else 3)
        if not self._damped and size.bytes(0) < device_memory() < size.harmonic_bytes:
            return size.assembling() + _ITERATED_PRODUCTS * basis * 3e-10 * size.entries
        return _factorising(size, 1) + basis * (
            3e-9 * size.factor_entries + 2e-9 * size.unknowns * basis
        )


class Response(Quantity[np.ndarray]):
    finest = 1e-7

    def __init__(self, frequencies: Numbers, sensors: Points, kinds: np.ndarray | int = 0) -> None:
        """`kinds` says which derivative each sensor measures."""
        self._frequencies = np.asarray(as_array("frequencies", frequencies, float))
        self._kinds, self._given = kinds, sensors
        self.sensors = np.atleast_2d(as_array("sensors", sensors, float))

    @property
    def omega(self) -> np.ndarray:
        return 2 * np.pi * np.abs(self._frequencies)

    def on(self, setup: Setup, accuracy: float, budget: Budget) -> np.ndarray:
        budget.spend(min(self.seconds(setup.size, accuracy), 1e300))
        found = frequency_response(setup.space, setup.problem, self._frequencies, self._given)
        self._last = np.asarray(found) * (2j * np.pi * self._frequencies[:, None]) ** self._kinds
        return self._last

    def distance(self, value: np.ndarray, reference: np.ndarray) -> float:
        return self._relative(np.abs(value - reference), reference)

    def distorted(self, distortion: Distortion) -> float:
        omega, values = self.omega, np.abs(self._last)
        order, slopes = np.argsort(omega), 10 * values  # of a few frequencies, a guess
        if len(omega) >= 2 * _PARTS and np.diff(omega[order]).all():
            slopes[order] = np.abs(np.gradient(self._last[order], omega[order], axis=0))
            slopes *= omega[:, None]
        misses = np.hypot(slopes * distortion.drift[:, None], values * distortion.blur[:, None])
        share = np.reshape(distortion.share, (-1, 1))
        return self._relative(share * np.minimum(misses, 2 * values), values)

    def seconds(self, size: Size, accuracy: float) -> float:
        count = len(self._frequencies)
        # One factorisation serves many frequencies, for some solves each.
        return _factorising(size, 1 + count / 60) + count * (1e-3 + 8e-9 * size.factor_entries)

    def _relative(self, misses: np.ndarray, reference: np.ndarray) -> float:
        if not reference.any():
            return 1.0 if misses.any() else math.nan
        worst, floor = 0.0, 1e-8 * np.median(np.abs(reference).max(axis=1)) + 1e-300
        for part in np.array_split(np.argsort(self.omega), min(_PARTS, len(reference))):
            sizes = np.linalg.norm(reference[part], axis=0)
            sizes = np.maximum(sizes, max(_SILENT * sizes.max(), floor))
            worst = max(worst, np.max(np.linalg.norm(misses[part], axis=0) / sizes))
        return float(worst)
