"""Solves (s² M + s D + A) x = b for many complex s, with SciPy and few factorisations.

Near one s, the solutions lie in a small subspace. It is grown from residuals, preconditioned by
that one factorisation, until it serves no further neighbours cheaply. Every solution is checked
against a sketch of its own equation.
"""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Complex

from .._jaxtools.engines import eagerly
from .direct.superlu import Factorise

# Of a residual: relative to the right side, and for round-off relative to the solution.
_TOLERANCE, _ROUND_OFF = 3e-9, 1e-14
_LARGEST_BASIS, _WINDOW, _FRONTIER, _ADDED = 108, 112, 24, 6
# Residuals are measured by this many random sums, which gives their size to about a fifth.
_SKETCH, _MOST_THREADS = 48, 4


def sweep(
    matrices: Sequence[scipy.sparse.csr_array],
    factorise: Factorise,
    s: np.ndarray,
    b: Complex[np.ndarray, "count n"],
) -> Complex[np.ndarray, "count n"]:
    """`matrices` are A, D and M. A solution that is not found is NaN."""
    x = np.zeros_like(b)
    if not all(np.isfinite(each).all() for each in (s, b, *(m.data for m in matrices))):
        return x + np.nan
    order = np.argsort(np.abs(s), kind="stable")
    order = order[np.asarray(b.any(axis=1))[order]]
    threads = int(np.clip(len(order) // _WINDOW, 1, min(os.cpu_count() or 1, _MOST_THREADS)))
    # BLAS's own threads gain nothing on these sizes.
    with eagerly(), ThreadPoolExecutor(threads) as pool:
        list(pool.map(partial(_fill, x, matrices, factorise, s, b), np.array_split(order, threads)))
    return x


def _fill(
    x: np.ndarray,
    matrices: Sequence[scipy.sparse.csr_array],
    factorise: Factorise,
    s: np.ndarray,
    b: np.ndarray,
    pending: np.ndarray,
) -> None:
    reach = _FRONTIER // 2
    while len(pending):
        centre = min(reach, len(pending) // 2)
        nearest = pending[np.argsort(np.abs(np.arange(len(pending)) - centre), kind="stable")]
        # Whatever happens, the centre counts as done.
        x[nearest[0]], done = np.nan, [nearest[0]]
        for solved, solutions in _around(matrices, factorise, s, b, nearest[:_WINDOW]):
            x[solved] = solutions
            done.extend(solved)
        pending, reach = pending[~np.isin(pending, done)], len(done) // 3


def _around(
    matrices: Sequence[scipy.sparse.csr_array],
    factorise: Factorise,
    s: np.ndarray,
    b: np.ndarray,
    queue: np.ndarray,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Members of the `queue` with their solutions, from a factorisation for the first."""
    first, size = s[queue[0]], b.shape[1]
    # Scaled so that parts of the body with very different coefficients count alike.
    diagonal = sum(abs(first) ** k * np.abs(m.diagonal()) for k, m in enumerate(matrices))
    scale = scipy.sparse.diags_array(unit := np.where(diagonal > 0, diagonal, 1) ** -0.5)
    matrices = [scale @ m @ scale for m in matrices]
    try:
        factors = factorise(sum(first**k * m for k, m in enumerate(matrices)))
    except RuntimeError:  # exactly singular
        return
    rng, room = np.random.default_rng(0), _LARGEST_BASIS + _ADDED
    entries = rng.choice([-1.0, 1.0], size), rng.integers(_SKETCH, size=size), np.arange(size + 1)
    sketch = scipy.sparse.csc_array(entries, (_SKETCH, size))
    right, powers = unit * b[queue], s[queue, None] ** np.arange(3)
    sketched_right, allowed = _times(sketch, right), _TOLERANCE * _norms(right)
    basis, projected_right = np.empty((room, size), complex), np.empty((len(queue), room), complex)
    projected, sketched = np.zeros((3, room, room), complex), np.empty((3, room, _SKETCH), complex)
    symmetric = [abs(m - m.T).max() <= 1e-15 * abs(m).max() for m in matrices]
    stacked, constant = scipy.sparse.vstack(matrices, "csr"), (right == right[:1]).all()
    count, waiting, defects = 0, np.arange(len(queue)), right[:1]
    while count < _LARGEST_BASIS and len(
        new := _orthonormal(factors.solve(defects.T).T, basis[:count])
    ):
        old, count = count, count + len(new)
        basis[old:count], new = new, new.conj()
        projected_right[:, old:count] = (right[:1] if constant else right) @ new.T
        # One pass over the basis serves all three matrices.
        images = _times(stacked, new).reshape(-1, size)
        sketches = _times(sketch, images).conj().reshape(-1, 3, _SKETCH)
        sketched[:, old:count] = sketches.swapaxes(0, 1)
        columns = (images @ basis[:count].T).conj().reshape(-1, 3, count).transpose(1, 2, 0)
        projected[:, :count, old:count] = columns
        for k, m in enumerate(matrices):
            row = columns[k, :old].T.conj() if symmetric[k] else _times(m.T, new) @ basis[:old].T
            projected[k, old:count, :old] = row
        good = np.ones(1, bool)
        while good.mean() > 0.5:
            if not len(near := waiting[:_FRONTIER]):
                return
            systems = np.tensordot(powers[near], projected[:, :count, :count], 1)
            y = np.linalg.solve(
                systems + 1e-300 * np.eye(count), projected_right[near, :count, None]
            )[..., 0]
            misses = sketched_right[near] - np.einsum(
                "fk,kfj->fj", powers[near], y @ sketched[:, :count]
            )
            good = _norms(misses) <= allowed[near] + _ROUND_OFF * _norms(y)
            yield queue[near[good]], unit * (y[good] @ basis[:count])
            waiting = np.concatenate([near[~good], waiting[_FRONTIER:]])
        # The residuals that differ most from each other add most.
        misses = misses[~good] / _norms(misses[~good])[:, None]
        r, order = scipy.linalg.qr(misses.T, mode="r", pivoting=True, check_finite=False)
        chosen = np.flatnonzero(~good)[order[:_ADDED][np.abs(np.diag(r))[:_ADDED] > 0.01]]
        x = y[chosen] @ basis[:count]
        defects = right[near[chosen]]
        for k, m in enumerate(matrices):
            defects -= powers[near[chosen], k, None] * _times(m, x)


def _times(matrix: scipy.sparse.sparray, rows: np.ndarray) -> np.ndarray:
    """In real arithmetic, so that SciPy makes no complex copy of the matrix."""
    return (matrix @ np.ascontiguousarray(rows.T).view(float)).view(complex).T


def _norms(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.vecdot(rows, rows).real)


def _orthonormal(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """What `rows` add to an orthonormal basis."""
    for least in (1e-13, 0.1):
        if not len(rows) or not np.isfinite(rows).all():
            return rows[:0]
        rows = rows / _norms(rows)[:, None]
        rows = rows - (rows.conj() @ basis.T).conj() @ basis
        q, r, _ = scipy.linalg.qr(rows.T, mode="economic", pivoting=True, check_finite=False)
        rows = q.T[np.abs(np.diag(r)) > least]
    return rows
