"""Walls as a third field of the system, and their elimination from its solves.

The unknown of a branch is its velocity y = ẇ. At each node it obeys  m ÿ + r ẏ + k y − u̇ = 0,
and the bulk's equation gains M_w Σ ẏ. That coupling is skew, so it neither makes nor takes energy.
A vector holds the branches of one node after those of another; all patches are padded to the
same number, and the padding stays zero.
"""

import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float

from .._errors import InputError, require_type, shorten
from .._jaxtools.arrays import einsum, take
from .._jaxtools.loops import stacked
from .._jaxtools.tree import Tree, static
from .._jaxtools.values import namespace
from .._linalg.sparse.matrix import Matrix
from .._linalg.stages import Diagonalised
from .._mesh.parts import assign
from .._problem.problem import DEFAULT
from .._problem.walls import Wall
from .._space.discretisation import Discretisation
from .._space.geometry import Trace
from .._space.walls import WallNodes
from .._types import Array, Number
from .pair import Pair
from .side import Weights


class Branches(NamedTuple):
    """A last patch of zeros stands for the padding of a layout."""

    table: Float[Array, "3 patches branches"]  # m, r and k
    present: np.ndarray  # (patches, branches)

    @property
    def admissible(self) -> Array:
        numbers = namespace(self.table).isfinite(self.table) & (self.table >= 0)
        return numbers.all(axis=0) & (self.table.any(axis=0) | ~self.present)


def branches_of(host: Discretisation, given: Any, dtype: DTypeLike) -> Branches | None:
    if given is not None:
        require_type("walls", given, Mapping, '{"left": Wall(resistance=400.0)}')
    if host.walls is None:
        if given:
            raise InputError(
                f"The problem has the walls {list(given)}, but the space has none. Name those "
                "parts in discretize(..., walls=[...])."
            )
        return None
    mesh, given, tables = host.mesh, given or {}, {}
    for name, wall in given.items():
        require_type(f"walls.{name}", wall, Wall, "Wall(resistance=400.0)")
        tables[name] = wall._checked(f"walls.{name}")
    parts = {name: mesh.boundaries.find(name, "walls") for name in given if name != DEFAULT}
    owners = assign(parts, len(mesh.boundary_facets), "walls")[host.walls.facets]
    for index, name in enumerate(parts):
        if index not in owners:
            raise InputError(
                f"walls: {name!r} is no wall of the space. Add it to discretize(..., walls=[...])."
            )
    if (owners < 0).any() and DEFAULT not in given:
        bare = host.walls.facets[owners < 0]
        names = [name for name, own in mesh.boundaries.items() if np.isin(bare, own).any()]
        raise InputError(
            f"A wall has no material: {shorten(names, 200) if names else 'one without a name'}. "
            f"Give it one in walls, or add {DEFAULT!r}."
        )
    chosen = [*(tables[[*parts, DEFAULT][owner]] for owner in owners), np.zeros((3, 0))]
    xp, counts = namespace(chosen), np.array([table.shape[1] for table in chosen])
    padded = [xp.pad(table, [(0, 0), (0, counts.max() - table.shape[1])]) for table in chosen]
    return Branches(xp.stack(padded, 1).astype(dtype), np.arange(counts.max()) < counts[:, None])


class Walls(Tree):
    trace: Trace
    branches: Branches
    entries: Weights  # m, r and k along a vector
    places: Array  # per entry of a vector, its place among a table's patches and branches
    slot_patches: Array  # per value of M_w
    jumps: bool = static()  # whether a branch without mass may have to jump at the start

    @classmethod
    def of(cls, nodes: WallNodes, trace: Trace, branches: Branches, jumps: bool) -> "Walls":
        layout, (patches, count) = nodes.assembly.layout, branches.present.shape
        by_row, by_slot = np.full(layout.size, patches - 1), np.full(layout.slot_count, patches - 1)
        by_row[layout.position], by_slot[layout.slots] = (
            nodes.patch,
            nodes.patch[layout.entries()[0]],
        )
        places = (count * by_row[:, None] + np.arange(count)).ravel().astype(np.int32)
        entries = Weights(*(take(x.ravel(), places) for x in branches.table))
        return cls(trace, branches, entries, places, by_slot.astype(np.int32), jumps)

    @property
    def count(self) -> int:
        return self.branches.present.shape[1]

    @property
    def present(self) -> Array:
        return self.along(self.branches.present)

    def along(self, table: Array) -> Any:
        """From (patches, branches) to a vector."""
        return take(table.ravel(), self.places)

    def repeated(self, nodal: Array) -> Any:
        return nodal.repeat(self.count, axis=-1)

    def summed(self, y: Array) -> Any:
        # XLA fuses a sum of slices with what makes them, and a reduction it does not.
        by_node = y.reshape(*y.shape[:-1], -1, self.count)
        return reduce(operator.add, (by_node[..., branch] for branch in range(self.count)))

    def loaded(self, bulk: jax.Array, nodal: jax.Array) -> jax.Array:
        """A bulk residual plus M_w times these values."""
        return self.trace.add_to(bulk, self.trace.mass @ nodal)

    def apply(self, sides: Pair, a: Pair | None, v: Pair | None, z: Pair | None) -> Pair:
        """`sides` with the walls' share of M a + D v + A z. Their own residual is nodal."""
        bulk = sides.bulk
        own = self.entries.combine(Weights(*(x and x.walls for x in (a, v, z))))
        if own is None:
            own = namespace(bulk).zeros(len(self.places), bulk.dtype)
        if v is not None:
            own = own - self.repeated(self.trace.of(v.bulk))
            bulk = self.loaded(bulk, self.summed(v.walls))
        return Pair(bulk, sides.surface, own)

    def integrated(self, nodal: Array) -> Array:
        """M_w times each branch."""
        by_branch = nodal.reshape(-1, self.count).T
        return stacked(self.trace.mass.__matmul__)(by_branch).T.ravel()

    def matrix(self, weights: Float[Array, " patches"], like: Matrix) -> Matrix:
        """M_w with a weight on each patch, as a bulk matrix."""
        return self.trace.embedded(self.trace.mass * take(weights, self.slot_patches), like)

    def compliances(self, weights: Weights) -> Any:
        """(patches, branches): the inverse of a branch's own K; zero where there is none."""
        own, xp = weights.combine(Weights(*self.branches.table)), namespace(self.places)
        return xp.where(own != 0, 1 / xp.where(own != 0, own, 1), 0)


class Condensed(Tree):
    """The walls solved for, node by node, in terms of the bulk's values beside them.

    For the stages of a step, the numbers become small matrices and the vectors stacks.
    """

    walls: Walls
    rate: Float[Array, "*stages_by_stages"]  # the factor of D
    compliance: Float[Array, "*stages_by_stages entries"]

    @classmethod
    def of(cls, walls: Walls, weights: Weights) -> "Condensed":
        compliance = walls.along(walls.compliances(weights))
        rate = 0.0 if weights.damping is None else weights.damping
        return cls(walls, namespace(compliance).asarray(rate, compliance.dtype), compliance)

    @classmethod
    def of_stages(cls, walls: Walls, a: np.ndarray, dt: jax.Array) -> "Condensed":
        form, xp, kind = Diagonalised.of(a), namespace(walls.places), np.result_type(dt, 1j)
        own = xp.stack([walls.compliances(stage_weights(value, dt)) for value in form.values])
        projectors = np.einsum("js,jt->stj", form.right, form.left).astype(kind)
        tables = einsum("stj,jpb->stpb", projectors, own.astype(kind)).real
        compliance = xp.take(tables.reshape(*a.shape, -1), walls.places, axis=-1)
        return cls(walls, dt * a.astype(dt.dtype), compliance)

    def reaction(self, bulk: jax.Array, u: jax.Array) -> jax.Array:
        """`bulk` plus the force with which the walls answer u."""
        return self._pushed(bulk, self._following(u))

    def around(self, solve: Callable[[Pair], Pair], b: Pair) -> Pair:
        """The whole solution, where `solve` is for the two sides with the walls' `reaction`."""
        alone = self._solved(b.walls)
        x = solve(Pair(self._pushed(b.bulk, -alone), b.surface))
        return Pair(x.bulk, x.surface, alone + self._following(x.bulk))

    def _following(self, u: jax.Array) -> jax.Array:
        return self._solved(self.walls.repeated(self._rate(self._each(self.walls.trace.of)(u))))

    def _pushed(self, bulk: jax.Array, y: jax.Array) -> jax.Array:
        return self._each(self.walls.loaded)(bulk, self._rate(self.walls.summed(y)))

    def _solved(self, b: jax.Array) -> Any:
        return (self.compliance * b[None]).sum(axis=1) if self.rate.ndim else self.compliance * b

    def _rate(self, x: jax.Array) -> Any:
        return einsum("st,tn->sn", self.rate, x) if self.rate.ndim else self.rate * x

    def _each(self, function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
        return stacked(function) if self.rate.ndim else function


def stage_weights(eigenvalue: complex, dt: Number) -> Weights:
    return Weights(1.0, complex(eigenvalue) * dt, (complex(eigenvalue) * dt) ** 2)


def condensed_weights(walls: Walls, weights: Weights) -> Any:
    """Per patch, the factor of M_w that eliminating the branches leaves in the bulk's K."""
    rate = 0.0 if weights.damping is None else weights.damping
    return rate**2 * walls.compliances(weights).sum(axis=1)
