"""The search for the cheapest rung of a ladder that meets a tolerance."""

import math
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from itertools import product
from typing import Generic, NamedTuple

import numpy as np

from .._errors import InputError, positive_number
from .._limits import device_memory, format_bytes
from .._space.space import HIGHEST_DEGREE
from .estimate import ErrorEstimate
from .ladder import FAILURES, Ladder, Reference
from .quantity import OutOfTime, Unresolved, Value
from .setup import Rung, Setup

# Of the tolerance: what a run that verifies may be off by, apart from its elements; ...
REFERENCE_SHARE = 0.15
# ... what the elements may use; and what the singularities may use of that.
_MESH_SHARE, _SINGULAR_SHARE = 0.8, 0.3
_MOST_HALVINGS, _MOST_GRADINGS, _ATTEMPTS = 8, 24, 8
# A geometry can also be meshed more coarsely, or between two halvings.
_REMESHINGS = -3, -2, -1.5, -1, -0.5, 0.5, 1.5, 2.5
# Predictions can be far too gloomy, as for a run of less than a period. So a rung that takes over
# so many seconds comes after a cheap one of high degree, unless that seems hopeless.
_WORTH_A_PROBE, _PROBE_SHARE, _LONGEST_PROBE, _HOPELESS = 8.0, 0.05, 3.0, 0.5
# A reference that may itself be off by more than this share of an error only bounds it.
_TELLING = 1 / 3
# What may be refined.
SPACE = ("degree", "mesh")
LONGEST = 3600.0


class Met(NamedTuple, Generic[Value]):
    rung: Rung
    setup: Setup
    value: Value
    reference: Reference[Value]
    error: ErrorEstimate


def checked_tolerance(tolerance: float) -> float:
    if not (share := positive_number("tolerance", tolerance)) < 1:
        raise InputError(
            f"tolerance is a share, such as 0.01 for 1%, so it must be below 1, not {share:g}."
        )
    return share


def refusal(tolerance: float, reachable: float, limit: str) -> InputError:
    reachable = max(reachable, 1.1 * tolerance)
    best = f" About {reachable:.2g} can be reached." if reachable < 1 else ""
    return InputError(f"A tolerance of {tolerance:g} is out of reach.{best} The limit is {limit}.")


def lowest_rung(ladder: Ladder[Value], free: Collection[str]) -> Rung:
    """The user's own, or the first above it that has unknowns enough for the quantity."""
    rung, top = ladder.own, HIGHEST_DEGREE[ladder.mesh.dim]
    while ladder.setup(rung, 1.0).space._base.unknown_count < ladder.quantity.fewest_unknowns:
        if "degree" in free and rung.degree < min(4, top):
            rung = rung._replace(degree=rung.degree + 1)
        else:
            rung = rung._replace(halvings=rung.halvings + 1)
    return rung


class Search(Generic[Value]):
    """Tries the cheapest rung that is predicted to do, and corrects the prediction if it does not.

    `free` says what of `SPACE` may change. No run may take longer than `seconds`.
    """

    def __init__(
        self, ladder: Ladder[Value], tolerance: float, free: Collection[str], seconds: float
    ) -> None:
        self.ladder, self.quantity, self.tolerance = ladder, ladder.quantity, tolerance
        self._free, self._seconds, self._accuracy = free, seconds, REFERENCE_SHARE * tolerance
        self._failures: dict[Rung, float] = {}  # the elements' error in each that was tried
        self._smooth: dict[Rung, float] = {}  # the same without the singularities' share
        self._singular_factor = 1.0
        self._unresolved: str | None = None

    def best(self) -> Met[Value]:
        ladder, quantity = self.ladder, self.quantity
        if ladder.obstacle:
            raise InputError(f"No tolerance can be met: {ladder.obstacle}.")
        if self.tolerance < quantity.finest:
            raise refusal(self.tolerance, quantity.finest, "round-off")
        try:
            self._learn_frequencies()
            for _ in range(_ATTEMPTS):
                ladder.budget.seconds = 3 * self._seconds
                if (met := self._tried(self._next())) is not None:
                    return met
        except OutOfTime:
            limit = (
                f"the time or the memory for a run that verifies it; seconds is {self._seconds:g}"
            )
            if ladder.singularities:
                limit = f"{self._what_is_slow()}, and with that {limit}"
            raise self._refusal(math.inf, limit) from None
        raise self._refusal(math.inf, self._what_is_slow())

    def _learn_frequencies(self) -> None:
        ladder, quantity = self.ladder, self.quantity
        ladder.budget.seconds, rung = self._seconds, lowest_rung(ladder, self._free)
        # Its own error would pass for waves of high frequency, so it is made well if that is cheap.
        cheap = quantity.seconds(ladder.size(rung), self._accuracy) < 0.3
        quantity.on(ladder.setup(rung, 0.25), self._accuracy if cheap else 0.1, ladder.budget)

    def _tried(self, rung: Rung) -> Met[Value] | None:
        ladder, quantity, accuracy = self.ladder, self.quantity, self._accuracy
        setup = ladder.setup(rung, accuracy, final=True)
        if setup.space._base.unknown_count < quantity.fewest_unknowns:
            self._failures[rung] = 1.0
            return None
        try:
            quantity.require_resolved(setup)
        except Unresolved as detail:
            self._unresolved = detail.name
            self._failures[rung] = self._smooth[rung] = max(detail.missed, 2 * self.tolerance)
            return None
        value = quantity.on(setup, accuracy, ladder.budget)
        reference = ladder.reference(rung, accuracy / 2)
        error = ladder.judged(value, rung, reference)
        if math.isnan(error.total):
            raise InputError(f"No tolerance can be verified: {error.basis}. Check the sources.")
        fits = error.total + reference.doubt <= _MESH_SHARE * self.tolerance
        if fits and reference.doubt > _TELLING * error.total:
            with suppress(*FAILURES):  # it is met, but by how much?
                reference = ladder.reference(rung, _TELLING**2 * error.total)
                error = ladder.judged(value, rung, reference)
        if fits and ladder.at_worst(value, rung, reference) <= self.tolerance:
            return Met(rung, setup, value, reference, error)
        total = error.total + reference.doubt - ladder.polygon_error
        self._failures[rung] = self._smooth[rung] = total
        if reference.rung is not None and reference.rung.gradings > rung.gradings:
            # Was it the singularities, or the rest? Only they change with the grading alone.
            further = rung._replace(gradings=reference.rung.gradings)
            graded = quantity.on(ladder.setup(further, accuracy), accuracy, ladder.budget)
            expected = ladder.singular_error(rung) - ladder.singular_error(further)
            self._singular_factor = quantity.distance(value, graded) / max(expected, 1e-300)
            self._smooth[rung] = 1.2 * quantity.distance(graded, reference.value)
        return None

    def _next(self) -> Rung:
        ladder, tolerance = self.ladder, self.tolerance
        if (polygon := ladder.polygon_error) > 0.9 * _MESH_SHARE * tolerance:
            limit = (
                "a polygon that only approximates a curve. Mesh the body with curved elements or "
                "finer facets, or set exact_polygon if it really has flat facets"
            )
            raise refusal(tolerance, 1.5 * polygon, limit)
        errors = {rung: self._forecast(rung) + polygon for rung in self._candidates()}
        # After a failure, aim lower, so that the next try is the last.
        aim = _MESH_SHARE * tolerance * (0.6 if self._failures else 1.0)
        rung, cheapest = self._soonest(r for r, e in errors.items() if e <= max(aim, 1.1 * polygon))
        if (probe := self._probe(errors, cheapest)) is not None:
            return probe
        if cheapest <= self._seconds:
            return rung
        affordable = (
            errors[rung]
            for rung in sorted(errors, key=errors.__getitem__)
            if self._final_seconds(rung, errors[rung]) <= self._seconds
        )
        limit = f"the memory, {format_bytes(device_memory())}"
        if cheapest < math.inf:
            limit = (
                f"the time: it would take about {cheapest:.2g} s, and seconds is {self._seconds:g}"
            )
        if "degree" not in self._free and ladder.own.degree < 4:
            limit += f", at degree {ladder.own.degree}. Leave the degree open"
        if ladder.singularities or self._is_slow():
            limit = f"{self._what_is_slow()}, and with that {limit}"
        raise self._refusal(next(affordable, math.inf), limit)

    def _final_seconds(self, rung: Rung, error: float) -> float:
        return self.quantity.final_seconds(self.ladder.size(rung), REFERENCE_SHARE * error)

    def _soonest(self, rungs: Iterable[Rung]) -> tuple[Rung, float]:
        """With the seconds of its own run; infinite if there is no rung."""
        own = {rung: self._final_seconds(rung, self.tolerance) for rung in rungs}

        def wait(rung: Rung) -> float:
            """With the run that verifies it, which at a low degree is far the longer."""
            raised = self.ladder.size(rung._replace(degree=rung.degree + 1))
            return own[rung] + self.quantity.seconds(raised, self._accuracy / 2)

        if in_time := [rung for rung in own if own[rung] <= self._seconds]:
            best = min(in_time, key=lambda rung: (wait(rung), own[rung]))
        else:
            best = min(own, key=own.__getitem__, default=self.ladder.own)
        return best, own.get(best, math.inf)

    def _probe(self, errors: dict[Rung, float], seconds: float) -> Rung | None:
        """A cheap rung to try before one that takes so many `seconds`, if that is worth it."""
        if seconds <= _WORTH_A_PROBE or self._failures:
            return None
        allowed = min(_PROBE_SHARE * seconds, _LONGEST_PROBE, self._seconds)
        cheap = (rung for rung in errors if self._final_seconds(rung, self.tolerance) < allowed)
        probe = min(cheap, key=lambda rung: (-rung.degree, errors[rung]), default=None)
        return probe if probe is not None and errors[probe] < _HOPELESS else None

    def _candidates(self) -> Iterator[Rung]:
        ladder, meshing = self.ladder, "mesh" in self._free
        top = HIGHEST_DEGREE[ladder.mesh.dim]
        degrees = range(1, top + 1) if "degree" in self._free else [ladder.own.degree]
        halvings: list[float] = [*range(_MOST_HALVINGS + 1)] if meshing else [0]
        if meshing and ladder.remeshes:
            halvings += _REMESHINGS
        allowed = _SINGULAR_SHARE * _MESH_SHARE * self.tolerance / (2 if self._failures else 1)
        extent = np.ptp(ladder.mesh.points, axis=0).max()
        for rung in map(Rung._make, product(degrees, halvings, [0])):
            if rung.halvings < 0 and ladder.mesh.h * 2.0**-rung.halvings > extent:
                continue
            if ladder.size(rung).bytes(0) > device_memory():
                continue
            while meshing and self._singular(rung) > allowed and rung.gradings < _MOST_GRADINGS:
                rung = rung._replace(gradings=rung.gradings + 1)
            tried = any(all(np.less_equal(rung, failed)) for failed in self._failures)
            if not tried and ladder.size(rung).unknowns >= self.quantity.fewest_unknowns:
                yield rung

    def _singular(self, rung: Rung) -> float:
        return self._singular_factor * self.ladder.singular_error(rung)

    def _forecast(self, rung: Rung) -> float:
        error = self.ladder.smooth_error(rung)
        if self._smooth:
            last, measured = list(self._smooth.items())[-1]
            if self._is_slow():
                error = max(
                    error, measured * (_resolution(last) / _resolution(rung)) ** self._rate()
                )
            else:
                error *= max(0.1, measured / self.ladder.smooth_error(last))
        return error + self._singular(rung)

    def _is_slow(self) -> bool:
        """Whether the last try was so much worse than expected that something is not smooth."""
        tries = list(self._smooth.items())[-1:]
        return any(error > 10 * self.ladder.smooth_error(rung) for rung, error in tries)

    def _rate(self) -> float:
        """Of slow convergence, from the last two tries; at first as for a kink."""
        *earlier, (last, error) = self._smooth.items()
        if not earlier or _resolution(earlier[-1][0]) >= _resolution(last):
            return 3.0
        gained = math.log(earlier[-1][1] / error)
        return float(
            np.clip(gained / math.log(_resolution(last) / _resolution(earlier[-1][0])), 0.5, 4)
        )

    def _what_is_slow(self) -> str:
        if self._unresolved is not None:
            return f"the detail of {self._unresolved}. Use a mesh that is fine there"
        if self.ladder.singularities:
            return self.ladder.singularities[0].name
        return "input that is not smooth, such as a jump or a kink"

    def _refusal(self, reachable: float, limit: str) -> InputError:
        reachable = min([reachable, *self._failures.values()]) / _MESH_SHARE
        return refusal(self.tolerance, 1.1 * reachable, limit)


def _resolution(rung: Rung) -> float:
    """Where the solution is not smooth, the error falls like a power of this."""
    return rung.degree**2 * 2.0**rung.halvings
