"""Checks a `Problem` against a `Space`, and turns the two into arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from .._errors import InputError, require_type
from .._jaxtools.engines import Engine, on_engine
from .._jaxtools.functions import evaluate
from .._jaxtools.values import as_array, is_concrete, is_tracing
from .._problem.problem import InitialValue, Problem
from .._space.blocks import Block, fronts_of
from .._space.discretisation import Discretisation
from .._space.space import Space
from .coupling import Coupling
from .dissipativity import warn_unless_dissipative
from .forcing import Forcing, forcing
from .inverter import Inverter
from .materials import NAMES, admissible, material
from .pair import Fields, Pair
from .start import with_walls_pushed
from .system import System
from .terms import moved_geometry, sides
from .walls import Branches, Walls, branches_of

# As a share of the body. Beyond it, rounded positions cost more digits than the steps do.
_COARSEST_ROUNDING = 3e-5


class DiscreteProblem(NamedTuple):
    system: System
    initial: Fields  # in users' order; a surface value of `None` is to be taken from the bulk
    materials: Pair  # of `Material`

    def initial_fields(self, t: Any) -> Fields:
        system = self.system

        def spread(given: Pair) -> Pair:
            bulk = system.bulk.grid.spread(given.bulk)
            if given.surface is None:
                return Pair(bulk, system.coupling.surface_values(bulk), system.zeros().walls)
            return Pair(bulk, system.surface.grid.spread(given.surface), system.zeros().walls)

        return with_walls_pushed(system, system.constrained(t, Fields(*map(spread, self.initial))))

    def valid(self) -> jax.Array:
        """The checks of `bind`, for values that were traced then."""
        system, (bulk, surface) = self.system, (self.materials.bulk, self.materials.surface)
        checks = [
            admissible(getattr(side, name), False) for side in (bulk, surface) for name in NAMES
        ]
        checks += [bulk.rho > 0] + [surface.rho > 0] * (system.coupling.mortar is not None)
        checks += [system.walls.branches.admissible] if system.walls else []
        points = system.forcing.points
        # A folded cell makes the whole mass matrix NaN.
        finite = jax.tree.leaves(
            (self.initial, points and points.stencil.weights, system.bulk.grid.mass[:1])
        )
        checks += map(system.xp.isfinite, finite)
        return system.xp.stack([check.all() for check in checks]).all()


def require_space_and_problem(space: object, problem: object) -> None:
    require_type("space", space, Space, "discretize(mesh)")
    require_type("problem", problem, Problem, "Problem(u0=...)")


class Inputs(NamedTuple):
    """A problem that has been checked against a space and sampled on it, for either engine."""

    space: Space
    problem: Problem
    dtype: np.dtype
    materials: Pair  # of `Material`
    forcing: Forcing
    initial: Fields  # as in a `DiscreteProblem`
    branches: Branches | None

    @classmethod
    def of(cls, space: Space, problem: Problem, dtype: DTypeLike) -> "Inputs":
        require_space_and_problem(space, problem)
        host = space._host
        _require_digits(host, problem, dtype)
        materials = Pair(
            material(host, "bulk", problem.bulk, dtype),
            material(host, "surface", problem.surface, dtype),
        )
        warn_unless_dissipative(host, problem, materials, dtype)
        forces = forcing(host, problem, dtype)
        initial = Fields(
            _initial(host, "u0", problem.u0, dtype), _initial(host, "v0", problem.v0, dtype)
        )
        branches = branches_of(host, problem.walls, dtype)
        return cls(space, problem, np.dtype(dtype), materials, forces, initial, branches)

    @property
    def traced(self) -> bool:
        parts = self.materials, self.forcing, self.initial, self.space._arrays, self.space._moved
        return not is_concrete((parts, self.branches)) or is_tracing()

    @property
    def starts_at_rest(self) -> bool:
        return not any(np.any(x) for x in jax.tree.leaves(self.initial))

    @property
    def source_positions(self) -> np.ndarray:
        """Of the point sources, (sources, dim)."""
        sources = self.problem.point_sources or ()
        sources = sources if isinstance(sources, Sequence) else [sources]
        return np.reshape([each.position for each in sources], (-1, self.space.mesh.dim)) + 0.0

    def bound(self, engine: Engine) -> DiscreteProblem:
        host, geometry = self.space._host, self.space._geometry(self.dtype, engine)
        if host.undeformed is not None:
            geometry = moved_geometry(host, geometry)
        multiplier = None
        if not host.matching:
            blocks: list[Block] = [] if host.devices else ["multiplier"]
            inverter = Inverter({block: fronts_of(host, block, engine) for block in blocks})
            multiplier = _multiplier(inverter, geometry.trace)
        coupling = Coupling(
            geometry.trace, geometry.surface.free, geometry.interior, geometry.mortar, multiplier
        )
        walls = None
        if host.walls and geometry.walls and self.branches:
            walls = Walls.of(host.walls, geometry.walls, self.branches, self._jumps(self.branches))
        system = System(
            *sides(host, geometry, self.materials, self.problem.bulk), coupling, self.forcing, walls
        )
        return DiscreteProblem(system, self.initial, self.materials)

    def _jumps(self, branches: Branches) -> bool:
        if is_concrete(self.initial) and self.starts_at_rest and not self.forcing.motions:
            return False
        return (
            not is_concrete(branches) or not np.asarray(branches.table)[0, branches.present].all()
        )


_multiplier = on_engine(Inverter.multiplier, lambda _, trace: trace.free)


def bind(
    space: Space, problem: Problem, dtype: DTypeLike, engine: Engine | None = None
) -> DiscreteProblem:
    """By default for SciPy, unless something is traced or the mesh is split."""
    inputs = Inputs.of(space, problem, dtype)
    return inputs.bound(engine or ("jax" if inputs.traced or space._base.devices else "scipy"))


def _require_digits(host: Discretisation, problem: Problem, dtype: DTypeLike) -> None:
    """Single precision rounds the positions of a mesh far from the origin to a coarse grid."""
    points = host.mesh.points
    extent, rounding = np.ptp(points, axis=0).max(), np.finfo(dtype).eps * np.abs(points).max()
    if rounding <= _COARSEST_ROUNDING * extent:
        return
    # Functions of the place alone are evaluated in double precision, where JAX allows it.
    timed = "f_bulk", "f_surface", "damping_bulk", "damping_surface", "motion"
    given = [getattr(problem, name) for name in timed]
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        given += [problem.u0, problem.v0, problem.bulk, problem.surface]
    if any(map(callable, jax.tree.leaves(given, is_leaf=callable))):
        raise InputError(
            f"The mesh is too far from the origin for {np.dtype(dtype)}: functions of x would see "
            f"positions rounded to {rounding:.2g}, on a body of {extent:.2g}. Move the mesh to "
            "the origin, or use float64."
        )


def _initial(host: Discretisation, name: str, given: InitialValue, dtype: DTypeLike) -> Pair:
    points, surface = host.bulk.elements.points, None
    if callable(given):
        bulk = evaluate(name, given, points, dtype)
        if not host.matching:
            surface = evaluate(name, given, host.surface.elements.points, dtype)
    else:
        bulk = as_array(name, 0.0 if given is None else given, dtype)
        if bulk.shape not in ((), (len(points),)):
            raise InputError(
                f"{name} must be a function of x, or hold one value per point of space.points: "
                f"shape ({len(points)},), not {bulk.shape}."
            )
        bulk = bulk + np.zeros(len(points), dtype)
    for values, places in ((bulk, points), (surface, host.surface.elements.points)):
        if isinstance(values, np.ndarray) and not np.isfinite(values).all() and is_concrete(places):
            place = places[np.argmin(np.isfinite(values))].tolist()
            raise InputError(f"{name} must be finite everywhere, but is not at {place}.")
    return Pair(bulk, surface)
