"""Sources and prescribed motion, as functions of time on device vectors."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float

from .._errors import InputError, require_type, warn
from .._jaxtools.arrays import set_at
from .._jaxtools.functions import Traced, trace
from .._jaxtools.tree import Tree
from .._jaxtools.values import as_array, namespace
from .._linalg.sparse.stencil import Stencil
from .._problem.problem import PointSource, Problem, SourceFunction
from .._space.discretisation import Discretisation
from .._space.geometry import FineRule, Grid, in_precision
from .._types import Array, Vector
from .pair import Pair
from .probes import probes


class Load(NamedTuple):
    """Nodal values of the sources, and the point sources' forces. `None` where there is none."""

    bulk: Vector | None = None
    surface: Vector | None = None
    points: Float[jax.Array, " sources"] | None = None
    between_nodes: Pair | None = None  # the load vectors of what the nodal values miss


class Force(Protocol):
    """A distributed force, by its nodal values at a time and a state: u, and for damping v too."""

    @property
    def uses_time(self) -> bool: ...

    @property
    def nonlinear(self) -> bool: ...

    def __call__(self, t: jax.Array, grid: Grid, *state: Vector, by: int | None = None) -> Vector:
        """Or their derivatives `by` one of the state's vectors."""


class Source(Tree):
    function: Traced
    rule: FineRule | None = None

    @property
    def uses_time(self) -> bool:
        return self.function.program.needs(0)

    @property
    def nonlinear(self) -> bool:
        return self.function.program.needs(2)

    def __call__(self, t: jax.Array, grid: Grid, *state: Vector, by: int | None = None) -> Vector:
        values: Any = self.function.at_nodes(
            t, grid.points, *state, by=() if by is None else (2 + by,)
        )
        return grid.without_padding(values)

    def between_nodes(self, t: jax.Array, u: Vector, nodal: Vector) -> Vector:
        assert self.rule is not None
        stencil = self.rule.stencil
        exact = self.function.at_nodes(t, self.rule.points, stencil @ u)
        missed = (exact - stencil @ nodal) * self.rule.weights
        return stencil.add_transposed(namespace(u).zeros_like(u), missed)


class PointForces(Tree):
    stencil: Stencil
    signals: tuple[Traced, ...]
    amplitudes: Float[Array, " sources"]

    def __call__(self, t: jax.Array) -> jax.Array:
        return (
            namespace(t).stack([signal.at_time(t) for signal in self.signals], -1) * self.amplitudes
        )


class Motion(Tree):
    """The displacement of some clamped nodes."""

    function: Traced
    indices: Pair
    points: Pair

    def imposed_on(self, z: Pair, t: jax.Array, order: int) -> Pair:
        """With its derivative of that order in time."""

        def impose(vector: jax.Array, indices: jax.Array, points: jax.Array) -> jax.Array:
            if not len(indices):
                return vector
            return set_at(vector, indices, self.function.at_nodes(t, points, by=(0,) * order))

        moved = jax.tree.map(impose, Pair(z.bulk, z.surface), self.indices, self.points)
        return Pair(moved.bulk, moved.surface, z.walls)


class Forcing(Tree):
    bulk: Force | None = None
    surface: Force | None = None
    points: PointForces | None = None
    motions: tuple[Motion, ...] = ()
    bulk_damping: Force | None = None
    surface_damping: Force | None = None

    def damping(self, side: str) -> Force | None:
        return getattr(self, f"{side}_damping")

    def uses_time(self, side: str) -> bool:
        return any(part.uses_time for part in (getattr(self, side), self.damping(side)) if part)

    @property
    def damped(self) -> bool:
        return self.bulk_damping is not None or self.surface_damping is not None

    def integrated(self, side: str) -> Source | None:
        """The side's source, if it is integrated between the nodes."""
        source = getattr(self, side)
        return source if isinstance(source, Source) and source.rule is not None else None

    @property
    def nonlinear(self) -> bool:
        """Whether the load depends on the state."""
        return self.damped or any(f is not None and f.nonlinear for f in (self.bulk, self.surface))


def forcing(host: Discretisation, problem: Problem, dtype: DTypeLike) -> Forcing:
    def source(side: str, function: SourceFunction | None) -> Source | None:
        if function is None:
            return None
        shapes = (), (host.mesh.dim,), ()
        traced = trace(f"f_{side}", function, "(t, x, u, args)", shapes, dtype, (), (problem.args,))
        return Source(traced, in_precision(host.fine_rules.get(side), dtype))

    def damping(side: str) -> Source | None:
        name, shapes = f"damping_{side}", ((), (host.mesh.dim,), (), ())
        if (function := getattr(problem, name)) is None:
            return None
        if side == "surface" and not len(host.trace_nodes):
            warn(f"{name} has no effect: no part of the boundary is kinetic.")
            return None
        return Source(
            trace(name, function, "(t, x, u, v, args)", shapes, dtype, (), (problem.args,))
        )

    on_surface = source("surface", problem.f_surface)
    if on_surface is not None and not len(host.trace_nodes):
        warn("f_surface has no effect: no part of the boundary is kinetic.")
        on_surface = None
    points, motions = _points(host, problem.point_sources, dtype), _motions(host, problem, dtype)
    return Forcing(
        source("bulk", problem.f_bulk),
        on_surface,
        points,
        motions,
        damping("bulk"),
        damping("surface"),
    )


def _points(
    host: Discretisation, given: Sequence[PointSource], dtype: DTypeLike
) -> PointForces | None:
    sources = given if isinstance(given, Sequence) else [given]
    if given is None or not sources:
        return None
    signals, positions, amplitudes = [], [], []
    for index, source in enumerate(sources):
        name = f"point_sources.{index}"
        require_type(name, source, PointSource, "PointSource([0.0, 0.0], Ricker(5.0))")
        signals.append(trace(f"{name}.signal", source.signal, "(t)", [()], dtype))
        positions.append(as_array(f"{name}.position", source.position, float))
        amplitudes.append(as_array(f"{name}.amplitude", source.amplitude, dtype))
        if positions[-1].shape != (host.mesh.dim,) or amplitudes[-1].shape != ():
            raise InputError(
                f"{name} needs a position of shape ({host.mesh.dim},) and one amplitude, not "
                f"shapes {positions[-1].shape} and {amplitudes[-1].shape}."
            )
    stencil = probes(host, "point_sources", positions, dtype)
    return PointForces(stencil, tuple(signals), as_array("amplitude", amplitudes, dtype))


def _motions(host: Discretisation, problem: Problem, dtype: DTypeLike) -> tuple[Motion, ...]:
    if problem.motion is None:
        return ()
    mesh, clamped = host.mesh, host.boundary.clamped
    if not isinstance(problem.motion, Mapping):
        parts = [("motion", clamped, problem.motion)]
    else:
        parts = [
            (f"motion.{key}", mesh.boundaries.find(key, "motion"), function)
            for key, function in problem.motion.items()
        ]
    motions, both = [], Pair(host.bulk, host.surface)
    shapes = (), (mesh.dim,)
    # Where parts meet, the smaller one is imposed last.
    for name, facets, function in sorted(parts, key=lambda part: -len(part[1])):
        if not len(facets) or not np.isin(facets, clamped).all():
            raise InputError(f"{name} needs a clamped boundary. Name the part in dirichlet.")
        on_surface = host.shape.nodes_on(mesh.boundary_facets[facets])
        nodes = Pair(np.unique(host.facet_nodes[facets]), on_surface)
        motions.append(
            Motion(
                trace(name, function, "(t, x, args)", shapes, dtype, (), (problem.args,)),
                jax.tree.map(lambda a, n: a.layout.position[n].astype(np.int32), both, nodes),
                jax.tree.map(lambda a, n: a.elements.points[n].astype(dtype), both, nodes),
            )
        )
    return tuple(motions)
