"""A system as SciPy's matrices on its unknowns alone, for what is solved outside the time loop."""

import jax
import numpy as np
import scipy.sparse
from jaxtyping import PyTree
from scipy.sparse.linalg import spsolve

from .._linalg.direct.tree import tree_of_cells
from .._space.discretisation import Discretisation
from .pair import Pair
from .side import Weights
from .system import System

# In the order of the powers of s that they go with.
_A_D_M = Weights(stiffness=1.0), Weights(damping=1.0), Weights(mass=1.0)


def matrix_values(system: System) -> PyTree:
    """What `Reduction.matrices` needs of a system, as arrays that a callback can take."""
    return [[side.matrix(w).values for side in (system.bulk, system.surface)] for w in _A_D_M]


class Reduction:
    """z = E y, from the unknowns y to the admissible states. Their order keeps factors small."""

    @classmethod
    def of(cls, host: Discretisation) -> "Reduction":
        host = host.undeformed or host
        if "reduction" not in host.cache:
            host.cache["reduction"] = cls(host)
        return host.cache["reduction"]

    def __init__(self, host: Discretisation) -> None:
        self._layouts = bulk, surface = host.bulk.layout, host.surface.layout
        self._by_node = _extension(host)
        rows = np.append(bulk.position, bulk.size + surface.position)
        identity = scipy.sparse.eye_array(bulk.size + surface.size, format="csc")
        self._extension = (identity[:, rows] @ self._by_node).tocsr()
        self.size = self._extension.shape[1]

    def matrices(self, values: PyTree) -> list[scipy.sparse.csr_array]:
        """A, D and M."""

        def reduced(sides: list[np.ndarray]) -> scipy.sparse.csr_array:
            blocks = [layout.to_scipy(x) for layout, x in zip(self._layouts, sides, strict=True)]
            matrix = scipy.sparse.block_diag(blocks, "csr")
            matrix.eliminate_zeros()
            return (self._by_node.T @ matrix @ self._by_node).tocsr()

        return [reduced(sides) for sides in values]

    def weights(self, values: PyTree) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        """Factors for the equations that make energies of them; and signs that give symmetry."""
        return scipy.sparse.eye_array(self.size, format="csr"), np.ones(self.size)

    def state(self, y: np.ndarray) -> Pair:
        """Of unknowns (..., size)."""
        z = (y.reshape(-1, self.size) @ self._extension.T).reshape(*y.shape[:-1], -1)
        return Pair(*np.split(z, [self._layouts[0].size], axis=-1))

    def equations(self, residual: Pair) -> np.ndarray:
        """The transpose of `state`."""
        flat = np.concatenate(jax.tree.leaves(residual), axis=-1)
        reduced = flat.reshape(-1, flat.shape[-1]) @ self._extension
        return reduced.reshape(*flat.shape[:-1], self.size)


def _extension(host: Discretisation) -> scipy.sparse.csr_array:
    """To (u, p), in the order of the nodes."""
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

    # Nested dissection of the bulk. A surface that does not match comes last.
    nodes = np.flatnonzero(host.bulk.free if host.matching else host.interior)
    if len(nodes):
        tree = tree_of_cells(host.bulk.elements.nodes, host.mesh.dim, nodes)
        nodes = nodes[np.lexsort((tree.front, tree.level))]
    if not host.matching:
        return whole[:, np.append(nodes, bulk + np.flatnonzero(host.surface.free))].tocsr()
    columns = np.arange(bulk)
    columns[host.trace_nodes] = np.arange(bulk, count)
    return whole[:, columns[nodes]].tocsr()
