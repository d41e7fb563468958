"""The error that a space is expected to have: from dispersion, corrected by those that failed."""

import math
from typing import NamedTuple

import numpy as np

from .._mesh.bodies import place_of
from .._running.costs import Size
from .estimate import beyond_reference
from .features import Feature
from .obstacles import sharp_corner
from .study import Study

# The accuracy in time of the runs that probe a corner, and how long they may take.
_PROBED, _PROBING_SECONDS = 1e-4, 1.0


class Candidate(NamedTuple):
    degree: int
    halvings: int

    @property
    def resolution(self) -> float:
        """Beside a singularity, the error falls like a power of this."""
        return self.degree**2 * 2.0**self.halvings


class Forecast:
    def __init__(self, study: Study) -> None:
        self.study, self.corner = study, sharp_corner(study.base.space._host)
        self.failures: dict[Candidate, float] = {}  # the mesh's error in each that was tried
        self.unresolved: Feature | None = None

    def probe_corner(self, degree: int, tolerance: float) -> None:
        """Dispersion says nothing of a corner, so measure its effect before spending much."""
        if self.corner is None or tolerance >= 10 * _PROBED:
            return
        study, mesh = self.study, self.study.base.space.mesh
        for halvings in (1, 0):
            candidate = Candidate(degree, halvings)
            if study.cheapest(Size.of(mesh, degree + 1, halvings), _PROBED)[0] < _PROBING_SECONDS:
                own, better = (
                    study.settled(study.variant(d, halvings, _PROBED), _PROBED)
                    for d in (degree, degree + 1)
                )
                measured = (
                    study.observation.error(own.traces, better.traces) if own and better else 0
                )
                if measured > max(tolerance, 2 * _PROBED):
                    self.failures[candidate] = beyond_reference(study, measured, *candidate)
                return

    def error(self, candidate: Candidate) -> float:
        dispersion, content = self.study.dispersion, self.study.content
        error = dispersion.error(content, *candidate)
        if not self.failures:
            return error
        last, measured = list(self.failures.items())[-1]
        if not self.is_slow():
            return error * measured / dispersion.error(content, *last)
        # As beside a corner of 270°, unless the last two trials show that it goes faster.
        rate = 4 / 3
        if len(self.failures) > 1:
            before, larger = list(self.failures.items())[-2]
            if before.resolution < last.resolution:
                rate = np.clip(
                    math.log(larger / measured) / math.log(last.resolution / before.resolution),
                    0.5,
                    4,
                )
        elif self.corner is None:
            rate = 3
        return max(error, measured * (last.resolution / candidate.resolution) ** rate)

    def is_slow(self) -> bool:
        """Whether the last trial was much worse than dispersion explains."""
        study = self.study
        return any(
            e > 3 * study.dispersion.error(study.content, *c)
            for c, e in list(self.failures.items())[-1:]
        )

    def obstacle(self) -> str:
        """What makes convergence slow."""
        if self.unresolved is not None:
            return f"the detail of {self.unresolved.name}. Use a mesh that is fine there"
        if (corner := self.corner) is not None:
            return (
                f"a re-entrant corner or a clamp's end, near {place_of(corner, 3)}, towards which "
                "the mesh should be graded"
            )
        return "input that is not smooth, such as a jump or a sensor close to a point source"
