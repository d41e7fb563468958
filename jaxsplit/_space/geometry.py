"""What the time loop needs of a space, as arrays on the devices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Float

from .._jaxtools.arrays import add_at, set_at, take
from .._jaxtools.engines import Engine
from .._jaxtools.tree import Tree, static
from .._jaxtools.values import namespace
from .._linalg.sparse.layout import Layout
from .._linalg.sparse.matrix import Matrix
from .._linalg.sparse.pattern import AXIS, Structure
from .._linalg.sparse.stencil import Stencil
from .._types import Array
from .assembly import Assembly


class Grid(Tree):
    """The unknowns of the bulk or of the surface. Device vectors have their own order."""

    pattern: Any
    mass: Any
    stiffness: Any
    points: Any
    free: Any  # false for clamped nodes and for padding
    real: Any  # false for padding; None if there is none
    source: Any
    position: Any

    def spread(self, values: jax.Array) -> jax.Array:
        """From the order of `space.points` to a device vector."""
        return self.without_padding(take(values, self.source))

    def gather(self, vector: jax.Array) -> jax.Array:
        """From a device vector to the order of `space.points`."""
        return take(vector, self.position)

    def without_padding(self, vector: jax.Array) -> jax.Array:
        return vector if self.real is None else namespace(vector).where(self.real, vector, 0)


class Trace(Tree):
    """The bulk's nodes on the kinetic surface or on the walls, each on its bulk node's device."""

    mass: Matrix  # M_λ
    free: Any
    real: Any
    rows: Any  # in the device's share of a bulk vector
    slots: Any  # per slot of the trace's pattern, the bulk's; past the end for padding
    position: Any
    bulk: Structure = static()

    def of(self, u: jax.Array) -> jax.Array:
        return namespace(u).where(self.real, self.bulk.on_each_device(take)(u, self.rows), 0)

    def add_to(self, u: jax.Array, values: jax.Array) -> jax.Array:
        """`values` must be zero on padding."""
        return self.bulk.on_each_device(add_at)(u, self.rows, values)

    def put(self, u: jax.Array, values: jax.Array) -> jax.Array:
        """`u` with `values` on the trace."""
        if namespace(u) is np:
            return set_at(u, self.rows[self.real], values[self.real])

        def local(u: jax.Array, rows: jax.Array, real: jax.Array, values: jax.Array) -> jax.Array:
            rows = jnp.where(real, rows, len(u) + jnp.arange(len(rows), dtype=rows.dtype))
            return u.at[rows].set(
                values, unique_indices=True, mode="drop", wrap_negative_indices=False
            )

        return self.bulk.on_each_device(local)(u, self.rows, self.real, values)

    def block_of(self, matrix: Matrix) -> Matrix:
        """The rows and columns of a bulk matrix that lie on the trace."""
        inside, xp = self.slots < len(matrix.values), namespace(self.slots, matrix.values)
        slots = xp.where(inside, self.slots, 0)
        return matrix.mapped(self.mass.pattern, lambda v: xp.where(inside, take(v, slots), 0))

    def embedded(self, matrix: Matrix, like: Matrix) -> Matrix:
        """A matrix on the trace as a bulk matrix."""
        inside, xp = self.slots < len(like.values), namespace(self.slots, like.values)
        zero, slots = xp.zeros_like(like.values), xp.where(inside, self.slots, 0)
        return matrix.mapped(like.pattern, lambda v: add_at(zero, slots, xp.where(inside, v, 0)))


class Mortar(Tree):
    """Ties a surface that does not match the trace."""

    mixed: Stencil  # B_Γ
    mixed_transposed: Stencil
    interpolation: Stencil  # from the trace to the surface


class FineRule(Tree):
    """Quadrature points in the cells where a source has more detail than the nodes can hold."""

    points: Float[Array, "points dim"]
    weights: Float[Array, " points"]
    stencil: Stencil  # from a device vector to the points


class Geometry(Tree):
    bulk: Grid
    surface: Grid
    trace: Trace
    interior: Any  # the bulk's free nodes that are not on the trace
    mortar: Mortar | None
    walls: Trace | None


def in_precision(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda x: x.astype(dtype, copy=False) if x.dtype.kind == "f" else x, tree)


def on_devices(tree: Any, dtype: Any, devices: jax.sharding.Mesh | None, split: bool) -> Any:
    """Copy host arrays to the devices: each its share of axis 0 if `split`, else all of it."""

    def put(array: np.ndarray) -> jax.Array:
        if array.dtype.kind == "f":
            array = array.astype(dtype, copy=False)
        elif array.dtype.kind == "i" and array.max(initial=0) < 2**30:
            array = array.astype(np.int32, copy=False)
        if devices is None:
            return jax.device_put(array)
        axes = jax.sharding.PartitionSpec(AXIS if split else None)
        sharding = jax.sharding.NamedSharding(devices, axes)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    # The copies are cached, so they must not belong to the trace that first asks for them.
    with jax.ensure_compile_time_eval():
        return jax.tree.map(put, tree)


def grid(assembly: Assembly, engine: Engine) -> Grid:
    """The part that is split over the devices; `position` is left for the caller."""
    layout, points = assembly.layout, assembly.elements.points
    real = layout.spread(np.ones(len(points), bool))
    return Grid(
        layout.pattern if engine == "jax" else layout.compressed,
        *assembly.matrices,
        points[layout.source] if len(points) else np.zeros((layout.size, points.shape[1])),
        layout.spread(assembly.free),
        None if real.all() else real,
        layout.source,
        None,
    )


def stencil(matrix: scipy.sparse.sparray, rows: Layout, columns: Layout) -> Stencil:
    """A matrix between two sets of nodes, as an operator on their device vectors."""
    plain = Stencil.from_scipy(matrix)
    return Stencil(
        rows.spread(columns.position[plain.indices]), rows.spread(np.asarray(plain.weights))
    )
