"""Distributed sources: when and where they act, and rules that integrate them between the nodes."""

import copy
from collections.abc import Iterable
from functools import cached_property, partial

import jax
import numpy as np

from .._errors import warn
from .._fem.elements import Elements, quadrature_rule
from .._jaxtools.functions import Traced, trace
from .._linalg.sparse.stencil import Stencil
from .._mesh import topology
from .._mesh.simplex import piece_corners, shape_functions
from .._problem.problem import Problem
from .assembly import Assembly
from .detail import Feature, Field, Samples, random_points, sampled
from .discretisation import Discretisation
from .geometry import FineRule

TIMES = 2**16
# Pairs of a time and a place are tried at random, to find a source that is both small and brief.
_PAIRS, _STRONGEST, _OTHERS = 2**18, 6, 6
# With more than this missed, a source has lost or doubled its force.
_LOST = 0.5
_MOST_POINTS, _FURTHER_TIMES = 60_000, 48


class ScannedSource:
    """One side's source over a run. What it finds holds on every space of the same body."""

    def __init__(self, side: str, function: Traced, elements: Elements, t_end: float) -> None:
        self.side, self.function, self._elements = side, function, elements
        self.t = np.linspace(0, t_end, TIMES)

    @cached_property
    def signals(self) -> np.ndarray:
        """(times, places): where it is strongest, and at some other places."""
        if not self.function.program.needs(0):
            return np.zeros((TIMES, 0))
        rng, t_end = np.random.default_rng(0), self.t[-1]
        t, x = t_end * rng.random(_PAIRS), random_points(self._elements, _PAIRS, rng)
        sizes = np.abs(sampled(self.function, t, x, np.zeros(1)))
        # The strongest of each stretch of time, so that a second strike elsewhere is seen too.
        stretch = (t / t_end * _STRONGEST).astype(int)
        strongest = [np.where(stretch == k, sizes, -1).argmax() for k in range(_STRONGEST)]
        return sampled(
            self.function, self.t[:, None], x[[*strongest, *range(_OTHERS)]], np.zeros(1)
        )

    @property
    def varies_in_space(self) -> bool:
        return self.function.program.needs(1)

    def feature(self, host: Discretisation) -> Feature:
        samples = Samples(getattr(host, self.side).elements)
        feature = samples.feature(
            f"f_{self.side}", _missed(samples, self._fields(self._peak_times))
        )
        return feature._replace(integrated=self.side in host.fine_rules)

    def fine_rule(self, part: Assembly, threshold: float, accuracy: float) -> FineRule | None:
        """`None` unless the nodes miss more than `threshold` of it."""
        samples, fields = Samples(part.elements), self._fields(self._peak_times)
        missed = _missed(samples, fields)
        if not missed.sum() > threshold:
            return None
        if len(self._peak_times) > 1:  # the source may move
            further = self._fields(np.linspace(0, self.t[-1], _FURTHER_TIMES))
            fields, missed = fields + further, np.fmax(missed, _missed(samples, further))
        order = np.argsort(missed)
        cells = order[np.cumsum(missed[order]) > accuracy]
        return _fine_rule(part, cells, samples.pieces, fields, accuracy) if len(cells) else None

    @cached_property
    def _peak_times(self) -> np.ndarray:
        if not self.signals.size:
            return np.zeros(1)
        return np.unique(self.t[np.abs(self.signals[:, :_STRONGEST]).argmax(axis=0)])

    def _fields(self, times: Iterable[float]) -> list[Field]:
        def field(t: float, u: float, x: np.ndarray) -> np.ndarray:
            return sampled(self.function, np.array([t]), x, np.array([u]))

        states = (0.0, 1.0) if self.function.program.needs(2) else (0.0,)
        return [partial(field, t, u) for t in times for u in states]


def scanned_sources(host: Discretisation, problem: Problem, t_end: float) -> list[ScannedSource]:
    sources, dtype = [], jax.dtypes.canonicalize_dtype(float)
    for side in ("bulk", "surface") if len(host.trace_nodes) else ("bulk",):
        if (function := getattr(problem, name := f"f_{side}")) is not None:
            shapes = (), (host.mesh.dim,), ()
            traced = trace(name, function, "(t, x, u, args)", shapes, dtype, (), (problem.args,))
            sources.append(ScannedSource(side, traced, getattr(host, side).elements, t_end))
    return sources


def with_fine_rules(
    host: Discretisation, sources: list[ScannedSource], threshold: float, accuracy: float
) -> Discretisation:
    """With a rule for each source of which the nodes miss over `threshold`; else `host` itself."""
    rules = {
        source.side: source.fine_rule(getattr(host, source.side), threshold, accuracy)
        for source in sources
        if source.varies_in_space and host.devices is None
    }
    if not host.fine_rules and not any(rules.values()):
        return host
    host = copy.copy(host)
    host.fine_rules = {side: rule for side, rule in rules.items() if rule is not None}
    if host.fine_rules:
        host.undeformed = None  # it now stands by itself
    return host


def warn_of_missed_sources(host: Discretisation, problem: Problem, t_end: float) -> None:
    """Once for each function on each space, since sampling it takes a moment."""
    for source in scanned_sources(host, problem, t_end):
        key = "sampled", source.side, hash(source.function.program)
        if source.varies_in_space and source.side not in host.fine_rules and key not in host.cache:
            host.cache[key] = True
            if (feature := source.feature(host)).missed > _LOST:
                warn(str(feature))


def _missed(samples: Samples, fields: list[Field]) -> np.ndarray:
    """Per cell, as a share of the whole at the same time. Times of hardly any force count less."""
    each = [samples.missed_by_nodes(field) for field in fields]
    if not (largest := max(total for _, total in each)):
        return np.full(len(samples.sizes), np.nan)
    shares = np.array([missed / max(total, 1e-3 * largest) for missed, total in each])
    worst = shares.max(axis=0)
    return worst * shares.sum(axis=1).max() / (worst.sum() or 1)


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
