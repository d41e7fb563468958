"""A system as SciPy's matrices on its unknowns alone, for what is solved outside the time loop."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse
from jaxtyping import PyTree
from scipy.sparse.linalg import spsolve

from .._linalg.direct.tree import tree_of_cells
from .._space.blocks import is_for_blas
from .._space.discretisation import Discretisation
from .._space.walls import WallNodes
from .factorising import Factoriser
from .pair import Pair
from .side import Weights
from .system import System

# In the order of the powers of s that they go with.
_A_D_M = Weights(stiffness=1.0), Weights(damping=1.0), Weights(mass=1.0)


class MatrixValues(NamedTuple):
    """What a `Reduction` needs of a system, as arrays that a callback can take."""

    sides: PyTree  # of A, D and M: the bulk's values and the surface's
    branches: PyTree = None  # likewise, along a vector of the walls
    wall_mass: PyTree = None


def matrix_values(system: System) -> MatrixValues:
    sides = [[side.matrix(w).values for side in (system.bulk, system.surface)] for w in _A_D_M]
    if (walls := system.walls) is None:
        return MatrixValues(sides)
    return MatrixValues(sides, list(walls.entries[::-1]), walls.trace.mass.values)


class Reduction:
    """z = E y, from the unknowns y to the admissible states. Their order keeps factors small.

    Any walls come first, since eliminating them adds no entries.

    Attributes:
        matrices: A, D and M, whose rows are multiplied by the `scales`.
        scales: The area of a wall's node, which gives its nodal equation the units of the others.
        weights: Factors for the rows that make energies of them.
        factorise: For any sum of the matrices, or its transpose.
        signs: Further factors, which make the matrices symmetric.
    """

    def __init__(self, host: Discretisation, values: MatrixValues) -> None:
        host = host.undeformed or host
        layouts = bulk, surface = host.bulk.layout, host.surface.layout
        if "reduction" not in host.cache:
            rows = np.append(bulk.position, bulk.size + surface.position)
            by_node, nodes = _extension(host)
            host.cache["reduction"] = (
                by_node,
                _ones(rows, bulk.size + surface.size).T @ by_node,
                nodes,
            )
        by_node, self._extension, nodes = host.cache["reduction"]

        def reduced(sides: list[np.ndarray]) -> scipy.sparse.csr_array:
            blocks = [layout.to_scipy(x) for layout, x in zip(layouts, sides, strict=True)]
            matrix = scipy.sparse.block_diag(blocks, "csr")
            matrix.eliminate_zeros()
            return (by_node.T @ matrix @ by_node).tocsr()

        self.matrices, self._ends = [reduced(sides) for sides in values.sides], [bulk.size]
        self.weights = scipy.sparse.eye_array(by_node.shape[1], format="csr")
        self.scales = self.signs = np.ones(by_node.shape[1])
        if host.walls is not None:
            self._add_walls(host.walls, by_node, values)
        self.size = len(self.scales)
        self.factorise = Factoriser(host, nodes, self.size - by_node.shape[1])

    def _add_walls(
        self, walls: WallNodes, by_node: scipy.sparse.csr_array, values: MatrixValues
    ) -> None:
        layout, numbers = walls.assembly.layout, np.array(values.branches)
        entries = np.flatnonzero(numbers.any(axis=0))
        row, branch = np.divmod(entries, numbers.shape[1] // layout.size)
        own, mass = _ones(layout.source[row], len(walls.nodes)), layout.to_scipy(values.wall_mass)
        areas, beside = own @ mass.diagonal(), by_node[walls.nodes]
        for power, numbered in enumerate(numbers[:, entries]):
            blocks = [
                [scipy.sparse.diags_array(areas * numbered), None],
                [None, self.matrices[power]],
            ]
            if power == 1:
                blocks[0][1], blocks[1][0] = (
                    -(own @ beside) * areas[:, None],
                    beside.T @ mass @ own.T,
                )
            self.matrices[power] = scipy.sparse.block_array(blocks, format="csr")
        alike = (own * (branch == each)[:, None] for each in np.unique(branch))
        weights = sum(part @ mass @ part.T for part in alike) / areas[None]
        self.weights = scipy.sparse.block_diag([weights, self.weights], "csr")
        self.scales, self.signs = (
            np.append(areas, self.scales),
            np.append(0 * areas - 1, self.signs),
        )
        self._ends.append(self._extension.shape[0])
        placed = _ones(entries, numbers.shape[1]).T
        self._extension = scipy.sparse.block_array(
            [[None, self._extension], [placed, None]], format="csr"
        )

    def state(self, y: np.ndarray) -> Pair:
        """Of unknowns (..., size)."""
        z = (y.reshape(-1, self.size) @ self._extension.T).reshape(*y.shape[:-1], -1)
        return Pair(*np.split(z, self._ends, axis=-1))

    def equations(self, residual: Pair) -> np.ndarray:
        """The transpose of `state`."""
        flat = np.concatenate(jax.tree.leaves(residual), axis=-1)
        reduced = flat.reshape(-1, flat.shape[-1]) @ self._extension
        return reduced.reshape(*flat.shape[:-1], self.size)


def _ones(columns: np.ndarray, width: int) -> scipy.sparse.csr_array:
    """With one entry in each row."""
    count = len(columns)
    return scipy.sparse.csr_array((np.ones(count), columns, np.arange(count + 1)), (count, width))


def _extension(host: Discretisation) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """To (u, p), in the order of the nodes; and the bulk's nodes among the unknowns."""
    bulk = len(host.interior)
    count = bulk + len(host.surface.free)
    tied = host.trace_nodes[host.trace.free]
    identity = scipy.sparse.eye_array(count, format="csr")
    if host.matching:
        ties = identity[bulk:][host.trace.free]
    else:
        mass, mixed = (matrix[host.trace.free] for matrix in host.mortar)
        right = (mixed @ identity[bulk:]).tocsc()
        ties = scipy.sparse.csr_array(spsolve(mass[:, host.trace.free].tocsc(), right))
        ties.data[np.abs(ties.data) < 1e-15] = 0
        ties.eliminate_zeros()
    own = np.ones(count)
    own[tied] = 0
    whole = scipy.sparse.csc_array(scipy.sparse.diags_array(own) + identity[tied].T @ ties)

    # Nested dissection of the bulk, for SuperLU. A surface that does not match comes last.
    nodes = np.flatnonzero(host.bulk.free if host.matching else host.interior)
    if len(nodes) and not (host.matching and is_for_blas(*host.size)):
        tree = tree_of_cells(host.bulk.elements.nodes, host.mesh.dim, nodes)
        nodes = nodes[np.lexsort((tree.front, tree.level))]
    if not host.matching:
        return whole[:, np.append(nodes, bulk + np.flatnonzero(host.surface.free))].tocsr(), nodes
    columns = np.arange(bulk)
    columns[host.trace_nodes] = np.arange(bulk, count)
    return whole[:, columns[nodes]].tocsr(), nodes
