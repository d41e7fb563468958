"""Detail in the inputs that is finer than the mesh: found, reported, and for sources integrated."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np

from .._choosing.activity import Activity, sampled
from .._errors import InputError, positive_number, warn
from .._fem.elements import Elements, quadrature_rule
from .._jaxtools.functions import trace
from .._jaxtools.values import require_concrete
from .._linalg.sparse.stencil import Stencil
from .._mesh import topology
from .._mesh.bodies import place_of
from .._mesh.simplex import piece_corners, shape_functions
from .._operators.binding import DiscreteProblem, Inputs
from .._operators.forcing import forcing
from .._operators.materials import NAMES
from .._problem.problem import OfPlace, Problem
from .._space.assembly import Assembly
from .._space.discretisation import Discretisation
from .._space.geometry import FineRule
from .._space.space import Space

# Input counts as resolved while the elements miss less than this share of it.
RESOLVED = 0.25
# With more than this missed, a source has lost or doubled its force.
_LOST = 0.5
_SAMPLES, _MOST_POINTS, _FURTHER_TIMES = 2**18, 60_000, 48

Field = Callable[[np.ndarray], np.ndarray]  # points (m, dim) → values (m,)


class Feature(NamedTuple):
    name: str  # as in a `Problem`
    missed: float  # the share of it that the elements miss; NaN for a source that is nowhere found
    place: np.ndarray  # where they miss the most
    integrated: bool = False

    @property
    def doubtful(self) -> bool:
        return not self.missed <= RESOLVED

    @property
    def is_source(self) -> bool:
        return self.name.startswith("f_")

    def __str__(self) -> str:
        if math.isnan(self.missed):
            return (
                f"{self.name} is zero wherever it was sampled. If it is meant to act on a tiny "
                "spot, use a point source."
            )
        found = f"{self.name} has detail finer than the mesh near {place_of(self.place, 3)}"
        if self.integrated:
            return f"{found}, so it is integrated between the nodes there."
        remedy = "Use a finer mesh or a higher degree"
        if self.is_source:
            remedy = "Solve on space.resolving(problem, t_end), which integrates it"
        elif "." in self.name:
            remedy = "Let the mesh follow its edges, or use a finer mesh"
        return f"{found}: the elements are off by {self.missed:.0%} of it. {remedy}."


class _Samples:
    """The centres of equal pieces of each cell."""

    def __init__(self, elements: Elements) -> None:
        dim, self.elements = elements.dim, elements
        self.pieces = max(2 * elements.degree, int((_SAMPLES / len(elements.nodes)) ** (1 / dim)))
        centres = piece_corners(dim, self.pieces).mean(axis=1) / self.pieces
        self.shapes = shape_functions(elements.degree, centres)[0]
        self.points = self.shapes @ elements.points[elements.nodes]
        self.sizes = elements.metric(np.full((1, dim + 1), 1 / (dim + 1)))[1][:, 0]

    def values(self, field: Field) -> np.ndarray:
        return field(self.points.reshape(-1, self.points.shape[2])).reshape(self.points.shape[:2])

    def missed_by_nodes(self, field: Field) -> tuple[np.ndarray, float]:
        """Per cell, the integral of |field − its interpolant|; and that of the larger one."""
        true = self.values(field)
        seen = field(self.elements.points)[self.elements.nodes] @ self.shapes.T
        total = max(self.sizes @ np.abs(x).mean(axis=1) for x in (true, seen))
        return self.sizes * np.abs(true - seen).mean(axis=1), total

    def feature(self, name: str, missed: np.ndarray) -> Feature:
        return Feature(name, float(missed.sum()), self.points[missed.argmax()].mean(axis=0))


def survey(space: Space, problem: Problem, activity: Activity) -> list[Feature]:
    """How well the space resolves each input that is a function of the place."""
    host = space._host
    samples = cache(lambda side: _Samples(getattr(host, side).elements))
    found = []
    for name in ("u0", "v0"):
        if callable(given := getattr(problem, name)) and (field := _field(name, given, host)):
            missed, total = samples("bulk").missed_by_nodes(field)
            found += [samples("bulk").feature(name, missed / total)] if total else []
    for side in ("bulk", "surface") if len(host.trace_nodes) else ("bulk",):
        for name in NAMES:
            given = getattr(getattr(problem, side), name)
            for each in given.values() if isinstance(given, Mapping) else [given]:
                if callable(each) and (field := _field(name, each, host)):
                    found.append(_coefficient(f"{side}.{name}", field, samples(side)))
        if fields := _source_fields(host, problem, side, activity.peak_times.get(side, ())):
            feature = samples(side).feature(f"f_{side}", _missed(samples(side), fields))
            found.append(feature._replace(integrated=side in host.fine_rules))
    return found


def warn_of_missed_sources(
    space: Space, problem: Problem, discrete: DiscreteProblem, t_end: float
) -> None:
    """Once for each function on each space, since sampling it takes a moment."""
    host, activity = (
        space._host,
        cache(lambda: Activity(Inputs.of(space, problem, _dtype()), t_end)),
    )
    for side in ("bulk", "surface"):
        source = getattr(discrete.system.forcing, side)
        if source is None or source.rule is not None or not source.function.program.needs(1):
            continue
        if (key := ("sampled", side, hash(source.function.program))) not in host.cache:
            host.cache[key], samples = True, _Samples(getattr(host, side).elements)
            fields = _source_fields(host, problem, side, activity().peak_times[side])
            if (feature := samples.feature(f"f_{side}", _missed(samples, fields))).missed > _LOST:
                warn(str(feature))


def with_sources_integrated(space: Space, problem: Problem, t_end: float) -> Space:
    require_concrete("space.resolving", problem)
    activity = Activity(Inputs.of(space, problem, _dtype()), positive_number("t_end", t_end))
    return resolving(space, problem, activity, RESOLVED, 1e-3)


def resolving(
    space: Space, problem: Problem, activity: Activity, threshold: float, accuracy: float
) -> Space:
    """With a fine quadrature rule for each source of which the nodes miss over `threshold`."""
    host = copy.copy(space._host)
    host.fine_rules = {}
    for side, peaks in activity.peak_times.items() if host.devices is None else ():
        if not (fields := _source_fields(host, problem, side, peaks)):
            continue
        part = getattr(host, side)
        samples = _Samples(part.elements)
        missed = _missed(samples, fields)
        if not missed.sum() > threshold:
            continue
        further = _source_fields(
            host, problem, side, np.linspace(0, activity.t_end, _FURTHER_TIMES)
        )
        if len(peaks) > 1:  # the source may move
            fields += further
            missed = np.fmax(missed, _missed(samples, further))
        order = np.argsort(missed)
        cells = order[np.cumsum(missed[order]) > accuracy]
        if len(cells):
            host.fine_rules[side] = _fine_rule(part, cells, samples.pieces, fields, accuracy)
    if host.undeformed is not None and host.fine_rules:
        host.undeformed = None  # it now stands by itself
    return Space(host) if host.fine_rules or space._host.fine_rules else space


def _field(name: str, function: OfPlace, host: Discretisation) -> Field | None:
    """`None` for a constant, and for plain Python, which would take too long to sample."""
    try:
        traced = trace(name, function, "(x)", [(host.mesh.dim,)], _dtype())
    except InputError:
        return None
    return partial(sampled, traced) if traced.program.needs(0) else None


def _source_fields(
    host: Discretisation, problem: Problem, side: str, times: Iterable[float]
) -> list[Field]:
    source = getattr(forcing(host, problem, _dtype()), side)
    if source is None or not source.function.program.needs(1):
        return []

    def field(t: float, u: float, x: np.ndarray) -> np.ndarray:
        return sampled(source.function, np.array([t]), x, np.array([u]))

    return [
        partial(field, t, u) for t in times for u in ((0.0, 1.0) if source.nonlinear else (0.0,))
    ]


def _dtype() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(float)


def _missed(samples: _Samples, fields: list[Field]) -> np.ndarray:
    """Per cell, as a share of the whole at the same time. Times of hardly any force count less."""
    each = [samples.missed_by_nodes(field) for field in fields]
    if not (largest := max(total for _, total in each)):
        return np.full(len(samples.sizes), np.nan)
    shares = np.array([missed / max(total, 1e-3 * largest) for missed, total in each])
    worst = shares.max(axis=0)
    return worst * shares.sum(axis=1).max() / (worst.sum() or 1)


def _coefficient(name: str, field: Field, samples: _Samples) -> Feature:
    """Its cell averages by the elements' own rule, against its contrast."""
    elements, true = samples.elements, samples.values(field)
    points = elements.quadrature_points()
    weights = quadrature_rule(elements.dim, elements.degree)[1]
    seen = (
        field(points.reshape(-1, points.shape[2])).reshape(points.shape[:2])
        @ weights
        / weights.sum()
    )
    contrast, size = (samples.sizes @ np.abs(true - x).mean(axis=1) for x in (np.median(true), 0))
    missed = samples.sizes * np.abs(seen - true.mean(axis=1))
    return samples.feature(name, missed / (max(contrast, 1e-3 * size) or 1))


def _fine_rule(
    part: Assembly, cells: np.ndarray, pieces: int, fields: list[Field], accuracy: float
) -> FineRule:
    """Cuts the cells into pieces, and those on which a field jumps or bends again and again."""
    elements, dim = part.elements, part.elements.dim
    rule, weights = quadrature_rule(dim, 1)
    most = _MOST_POINTS / len(rule)
    pieces = max(elements.degree + 1, min(pieces, int((most / 3 / len(cells)) ** (1 / dim))))
    corners = piece_corners(dim, pieces) / pieces
    cells, corners = np.repeat(cells, len(corners)), np.tile(corners, (len(cells), 1, 1))

    def mapped(barycentric: np.ndarray) -> tuple[np.ndarray, ...]:
        shapes, slopes = shape_functions(elements.degree, barycentric)
        nodes = elements.points[elements.nodes[cells]]
        return shapes @ nodes, shapes, np.swapaxes(slopes, 2, 3) @ nodes[:, None]

    places = mapped(corners)[0]
    while True:
        sizes = topology.spanned(places[:, 1:] - places[:, :1])
        tested = np.concatenate([places, rule @ places], axis=1)
        values = np.array(
            [f(tested.reshape(-1, tested.shape[2])).reshape(len(cells), -1) for f in fields]
        )
        totals = np.abs(values).mean(axis=2) @ sizes
        bends = values[..., dim + 1 :] - values[..., : dim + 1] @ rule.T
        doubts = sizes * np.abs(bends).mean(axis=2)
        doubts = (doubts / np.maximum(totals, 1e-3 * totals.max() or 1)[:, None]).max(axis=0)
        cut = doubts > doubts.max() / 8
        # The errors of the pieces along a jump have random signs.
        if np.linalg.norm(doubts) <= accuracy or len(cells) + cut.sum() * 2**dim > most:
            break
        halves = piece_corners(dim, 2) / 2
        cells = np.concatenate([cells[~cut], np.repeat(cells[cut], len(halves))])
        corners, places = (
            np.concatenate([x[~cut], (halves @ x[cut, None]).reshape(-1, *x.shape[1:])])
            for x in (corners, places)
        )

    points, shapes, tangents = mapped(rule @ corners)
    measure = topology.spanned(tangents)
    measure *= np.abs(topology.determinant(corners[:, 1:, 1:] - corners[:, :1, 1:]))[:, None]
    rows = np.repeat(part.layout.position[elements.nodes[cells]], len(rule), axis=0)
    stencil = Stencil(rows, shapes.reshape(rows.shape))
    return FineRule(points.reshape(len(rows), -1), (measure * weights).ravel(), stencil)
