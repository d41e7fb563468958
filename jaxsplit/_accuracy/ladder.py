"""Ever better spaces for one problem, and the error of a result by comparison with a better one."""

import math
from collections.abc import Iterable, Iterator
from functools import cache, cached_property, partial
from typing import Generic, NamedTuple

import numpy as np

from .._errors import InputError, SimulationError
from .._mesh.grading import Marker
from .._mesh.mesh import Mesh, Origins
from .._operators.binding import Inputs
from .._running.costs import Size
from .._space.space import HIGHEST_DEGREE
from .dispersion import Dispersion, Distortion
from .estimate import ErrorEstimate
from .quantity import Budget, OutOfTime, Quantity, Value
from .setup import Rung, Setup
from .singularities import Singularity, polygon_drift, sensor_on_source, singularities

# A better run can fail where the run does not, as on a curved cell that folds. Then there is none.
FAILURES = InputError, SimulationError, MemoryError, OutOfTime
ROUND_OFF = 1e-12
# The share of an error that a reference still has: at least, at most by a prediction, and at most.
_SMOOTH_REST, _PREDICTED_REST, _SLOW_REST = 0.1, 0.5, 0.55
# The drift of the frequencies is about this, times a singularity's strength and (h / degree²)^(2λ).
# So it is on the L-shaped membrane, within a factor 2.
_SINGULAR_DRIFT = 0.1
# A reference is graded until the strongest singularity's share has fallen by so many powers of 2.
_FURTHER_BITS = 3
# The cells that grading a plan adds, over those of the first grading along the same edge.
_COLUMN_SHARE = 0.45


class Reference(NamedTuple, Generic[Value]):
    value: Value
    basis: str
    rung: Rung | None  # `None` on another mesh, where its own error is measured ...
    doubt: float = 0.0  # ... and is this


class Ladder(Generic[Value]):
    """If the polygon is `exact`, facets at shallow angles are corners, and not a curve."""

    def __init__(
        self,
        base: Setup,
        quantity: Quantity[Value],
        seconds: float = math.inf,
        exact: bool = False,
        surface_degree: int | None = None,
    ) -> None:
        self.base, self.quantity, self.budget = base, quantity, Budget(seconds)
        self.mesh, self.own = base.space.mesh, Rung(base.space.degree)
        self._exact, self._surface_degree = exact, surface_degree
        self._inputs = Inputs.of(base.space, base.problem, float)
        self._meshes, self._graded = cache(self._refined), cache(self._graded_in_space)
        self.drift = 0.0 if exact or self.remeshes else polygon_drift(self.mesh)

    @cached_property
    def dispersion(self) -> Dispersion:
        return Dispersion(self._inputs, self.quantity.sensors)

    @cached_property
    def singularities(self) -> list[Singularity]:
        """The strongest first."""
        sensors = self.quantity.sensors if self.quantity.forced else np.empty((0, self.mesh.dim))
        found = singularities(self._inputs, sensors, self._exact)
        # Grading a room's plan makes cells that are thin but tall, and far fewer of them.
        by_plan = self.mesh._has_plan and self.base.portable
        found = [
            place._replace(dimension=0, cells=_COLUMN_SHARE * place.cells)
            if by_plan and place.in_plan is not None
            else place._replace(in_plan=None)
            for place in found
        ]
        return sorted(found, key=lambda place: place.exponent)

    @property
    def obstacle(self) -> str | None:
        """Why no space has a finite error, if that is so."""
        sensors = self.quantity.sensors
        return None if sensors is None else sensor_on_source(self._inputs, sensors)

    # The rungs.

    def setup(self, rung: Rung, accuracy: float, final: bool = False) -> Setup:
        """A `final` one is for the user, who may go on to take many steps on it."""
        base, surface_degree = self.base, self._surface_degree if final else None
        places = []
        if rung.gradings:
            places = list(zip(self.singularities, self._depths(rung), strict=True))
        in_plan = tuple(depth * (place.in_plan is not None) for place, depth in places)
        in_space = tuple(depth * (place.in_plan is None) for place, depth in places)
        if remeshed := self._is_remeshed(rung.halvings) or any(in_plan):
            base = base.on_other(self._meshes(rung.halvings, in_plan)[0], rung.degree, final)
        if rung != self.own and (any(in_space) or not remeshed):
            mesh, origins = self._graded(rung.halvings, in_plan, in_space)
            base = base.on(mesh, origins, rung.degree, surface_degree, final)
        return self.quantity.completed(base, accuracy)

    @cached_property
    def remeshes(self) -> bool:
        """Whether the geometry may be meshed anew."""
        return self.mesh._remeshed and self.base.portable

    def _is_remeshed(self, halvings: float) -> bool:
        """Halved cells would keep what their curved faces miss of the true ones."""
        curved = self.remeshes and self.mesh._curved_nodes is not None
        return halvings < 0 or halvings % 1 != 0 or (curved and halvings > 0)

    def size(self, rung: Rung) -> Size:
        size = Size.of(self.mesh, rung.degree, rung.halvings)
        added = sum(
            place.cells
            * 2.0 ** (place.dimension * (rung.halvings + level))
            * 2.0 ** (rung.halvings * (place.in_plan is not None))
            for place, depth in zip(self.singularities, self._depths(rung), strict=True)
            for level in range(depth)
        )
        return size._replace(cells=size.cells + added)

    def better(self, rung: Rung) -> Rung:
        """One more degree, and more grading if the singularities may matter."""
        further = 0
        if self.singular_error(rung) > 0.01 * self.smooth_error(rung):
            strongest = self.singularities[0]
            further = math.ceil(_FURTHER_BITS / (2 * strongest.exponent))
            # Along an edge or a face, each grading multiplies the cells.
            further = min(further, 1 if strongest.dimension else 8)
        return Rung(rung.degree + 1, rung.halvings, rung.gradings + further)

    def _depths(self, rung: Rung) -> tuple[int, ...]:
        """Per singularity, the gradings that leave it no larger an error than the strongest's."""
        if not rung.gradings:
            return (0,) * len(self.singularities)
        ungraded = [self._singular_drift(place, rung, 0) for place in self.singularities]
        allowed = max(ungraded) * 2.0 ** (-2 * self.singularities[0].exponent * rung.gradings)
        return tuple(
            int(np.clip(round(math.log2(drift / allowed) / (2 * place.exponent)), 0, place.deepest))
            for place, drift in zip(self.singularities, ungraded, strict=True)
        )

    def _refined(self, halvings: float, in_plan: tuple[int, ...]) -> tuple[Mesh, Origins]:
        """The origins are on the user's mesh, or on another one that takes its place."""
        if not any(in_plan) and not self._is_remeshed(halvings):
            return self.mesh._halved(int(halvings))
        assert self.mesh._shape is not None
        h = self.mesh.h * 2.0**-halvings
        near = [np.vstack([place.in_plan for place in due]) for _, due in self._levels(in_plan)]  # type: ignore[misc]
        mesh = self.mesh._shape(h, near) if near else self.mesh._shape(h)
        return mesh, Origins.own(mesh)

    def _graded_in_space(
        self, halvings: float, in_plan: tuple[int, ...], depths: tuple[int, ...]
    ) -> tuple[Mesh, Origins]:
        mesh, origins = self._meshes(halvings, in_plan)
        levels = (
            [place.marker(max(0, math.ceil(halvings) + level)) for place in due]
            for level, due in self._levels(depths)
        )
        return mesh._graded([partial(_any_of, each) for each in levels], origins)

    def _levels(self, depths: tuple[int, ...]) -> Iterator[tuple[int, list[Singularity]]]:
        """For each grading, the singularities that get it."""
        for level in range(max(depths, default=0)):
            yield (
                level,
                [s for s, own in zip(self.singularities, depths, strict=True) if own > level],
            )

    # What is expected of them.

    def smooth_error(self, rung: Rung) -> float:
        """By dispersion, and by the cells around a graded place, which are all alike in shape."""
        quantity = self.quantity
        waves = self.dispersion.distortions(quantity.omega, rung.degree, rung.halvings)
        layers = (self._singular_drift(s, rung._replace(degree=1), 0) for s in self.singularities)
        around = self._drifted(max(layers, default=0) * 10.0**-rung.degree) * bool(rung.gradings)
        return max(map(quantity.distorted, waves)) + around

    def singular_error(self, rung: Rung) -> float:
        places = zip(self.singularities, self._depths(rung), strict=True)
        drifts = (self._singular_drift(s, rung, depth) * (depth < s.deepest) for s, depth in places)
        return self._drifted(sum(drifts))

    @property
    def polygon_error(self) -> float:
        return self._drifted(self.drift)

    def _singular_drift(self, place: Singularity, rung: Rung, depth: int) -> float:
        resolution = place.size / rung.degree**2 / 2.0 ** (rung.halvings + depth)
        return _SINGULAR_DRIFT * place.strength * resolution ** (2 * place.exponent)

    def _drifted(self, drift: float) -> float:
        uniform = np.full(len(self.quantity.omega), drift)
        return self.quantity.distorted(Distortion(uniform, 0 * uniform)) if drift else 0.0

    # What is measured.

    def reference(self, rung: Rung, accuracy: float) -> Reference[Value]:
        """A value that is clearly better than the rung's. Raises one of `FAILURES`."""
        better, quantity = self.better(rung), self.quantity
        seconds = quantity.seconds(self.size(better), accuracy)
        if better.gradings == 0 and (found := self._on_other_mesh(accuracy, seconds)):
            return found
        while seconds > self.budget.seconds and better.gradings > rung.gradings:
            better = better._replace(gradings=better.gradings - 1)
            seconds = quantity.seconds(self.size(better), accuracy)
        if not seconds < self.budget.seconds:
            raise OutOfTime
        graded = " on a mesh graded further" * (self._depths(better) > self._depths(rung))
        value = quantity.on(self.setup(better, accuracy), accuracy, self.budget)
        return Reference(value, f"compared with degree {better.degree}{graded}", better)

    def _on_other_mesh(self, accuracy: float, within: float) -> Reference[Value] | None:
        """A built-in shape on a coarse mesh of high degree is often far the cheaper reference.

        Two degrees must agree there, in less than the seconds `within`.
        """
        mesh, quantity, top = self.mesh, self.quantity, HIGHEST_DEGREE[self.mesh.dim]
        if self.singularities or mesh._remeshed or not self.base.portable:
            return None
        assert mesh._shape is not None
        h = np.ptp(mesh.points, axis=0).max() / (3 if mesh._project else 1.5)
        while h > mesh.h:
            if self.smooth_error(Rung(top - 1, math.log2(mesh.h / h))) > accuracy:
                h /= 1.1
                continue
            coarse = mesh._shape(h)
            sizes = [Size.of(coarse, degree) for degree in (top - 1, top)]
            needed = sum(quantity.seconds(size, accuracy / 2) for size in sizes)
            if needed > min(within, self.budget.seconds):
                return None
            if sizes[0].unknowns > 2 * quantity.fewest_unknowns:
                setups = (self.base.on_other(coarse, size.degree, False) for size in sizes)
                lower, upper = (
                    quantity.on(quantity.completed(setup, accuracy), accuracy / 3, self.budget)
                    for setup in setups
                )
                if (doubt := quantity.distance(lower, upper)) <= 1.5 * accuracy:
                    return Reference(
                        upper, "compared with a high degree on another mesh", None, doubt / 2
                    )
            h, within = h / 1.5, within - needed
        return None

    def with_unseen(self, measured: float, rung: Rung, reference: Reference[Value]) -> float:
        """The error of elements that are `measured` away from a reference, which has some too."""
        if reference.rung is None or measured > self.quantity.saturated:
            return measured
        expected = [self.smooth_error(r) + self.singular_error(r) for r in (rung, reference.rung)]
        rest = float(np.clip(expected[1] / max(expected[0], 1e-300), _SMOOTH_REST, _PREDICTED_REST))
        if measured > 3 * expected[0]:  # so something is not smooth, and converges slowly
            slow = (rung.degree / reference.rung.degree) ** 2.5
            # Most likely it is the singularities, which a graded reference has dealt with.
            rest = max(rest, slow / 2 if reference.rung.gradings > rung.gradings else slow)
        return measured / (1 - min(rest, _SLOW_REST))

    def at_worst(self, value: Value, rung: Rung, reference: Reference[Value]) -> float:
        """The error if a weak singularity has gone unnoticed, so that it falls like degree⁻⁴."""
        rest = 0.0 if reference.rung is None else (rung.degree / reference.rung.degree) ** 4
        measured = self.quantity.distance(value, reference.value)
        return measured / (1 - min(rest, _SLOW_REST)) + self.polygon_error

    def judged(
        self,
        value: Value,
        rung: Rung,
        reference: Reference[Value] | None,
        settled: Value | None = None,
        time: float = 0.0,
    ) -> ErrorEstimate:
        """The error of a value from that rung.

        If steps add to it, `settled` is the same without their error; or `time` predicts that.
        """
        if self.obstacle is not None:
            return ErrorEstimate.unknown(self.obstacle)
        distance, stepped = self.quantity.distance, bool(time) or settled is not None
        time = time if settled is None else distance(value, settled)
        mesh = self.smooth_error(rung)
        if reference is None:
            if self.singular_error(rung) > max(mesh, time):
                return ErrorEstimate.unknown(
                    f"there was no time to measure the effect of {self.singularities[0].name}. "
                    "Allow more seconds"
                )
            # The elements speed waves up and the steps slow them, but they never cancel fully.
            total = math.hypot(mesh - time, 0.4 * math.sqrt(mesh * time))
            basis = "predicted from the dispersion of the waves"
        else:
            total, basis = distance(value, reference.value), reference.basis
            if settled is not None:
                mesh = distance(settled, reference.value)
            elif time < total / 2:
                mesh = total
            unseen = self.with_unseen(mesh, rung, reference) - mesh
            total, mesh = total + unseen, mesh + unseen
        if math.isnan(total):
            return ErrorEstimate.unknown("nothing moves where it is measured")
        # Like the elements, a polygon raises the frequencies.
        total, mesh = (max(x + self.polygon_error, ROUND_OFF) for x in (total, mesh))
        return ErrorEstimate(total, mesh, max(time, ROUND_OFF) * stepped, basis)


def _any_of(markers: Iterable[Marker], _: Mesh) -> Marker:
    return lambda *pieces: np.any([marker(*pieces) for marker in markers], axis=0)
