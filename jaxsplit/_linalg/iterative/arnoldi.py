"""The lowest roots of sparse matrix polynomials, with one factorisation and without compiling."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from ..direct.superlu import Factorise

# Up to this size, a dense solve of a definite pencil is the quicker.
_DENSE = 300
# Symmetries repeat a root at most this often, as on a cube.
_BLOCK = 6
_LARGEST_BASIS, _TOLERANCE = 1800, 1e-9
# With a damping ratio beyond the first, a root counts as real. Beyond the second it is not waited
# for, since crowds of real roots cast such shadows until the basis has resolved them all.
_REAL, _SHADOW = 0.9999, 0.95
_CANCELLED = 0.02
# Relative to the shift. Round-off splits the double root of a free body by less than this.
_ZERO = 1e-5


def lowest_definite(
    stiffness: scipy.sparse.csr_array,
    mass: scipy.sparse.csr_array,
    factorise: Factorise,
    count: int,
) -> tuple[np.ndarray | None, Callable[[np.ndarray], np.ndarray]]:
    """Mass-orthonormal eigenvectors as rows, or `None`; and the inverse of the stiffness.

    Lanczos's method can miss a copy of a repeated eigenvalue, so the list is checked by
    Sylvester's law of inertia.
    """
    size, solve = mass.shape[0], factorise(stiffness).solve
    if size <= max(_DENSE, 4 * count):
        wanted = size - count, size - 1
        values, x = scipy.linalg.eigh(mass.toarray(), stiffness.toarray(), subset_by_index=wanted)
        return (x / np.sqrt(values)).T[::-1], solve
    inverse, start = LinearOperator(mass.shape, solve), np.random.default_rng(0).normal(size=size)
    for asked in (count, min(2 * count + 20, size // 2)):
        try:
            values, x = eigsh(stiffness, asked, mass, 0.0, v0=start, OPinv=inverse, tol=1e-13)
        except ArpackError:
            continue
        order = np.argsort(values)[:count]
        # Just below the last, whose group may be cut.
        edge = values[order[-1]] * (1 - 1e-6)
        if factorise(stiffness - edge * mass, signs=True).negatives == (values < edge).sum():
            return x.T[order], solve
    return None, solve


def lowest_oscillating(
    matrices: Sequence[scipy.sparse.csr_array],
    weights: scipy.sparse.csr_array,
    factorise: Factorise,
    shift: float,
    count: int,
    above: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Roots s of (A + sD + s²M) z = 0 with Im s > 0, ascending from |s| = `above`, and their z.

    There may be fewer than `count`.
    `weights` make the equations' symmetric parts definite. It is block Arnoldi on (z, ż) in the
    norm of the energy. Seen from a real `shift`, lightly damped roots lie on the rim of the
    spectrum, where they are found first, however many real roots there are.
    """
    A, D, M = matrices
    size, matrix = A.shape[0], A + shift * D + shift**2 * M
    solve, moving, potential = factorise(matrix).solve, D + shift * M, weights @ matrix
    energy = scipy.sparse.block_diag([(potential + potential.T) / 2, weights @ M], "csr")

    def resolvent(rows: np.ndarray) -> np.ndarray:
        z, v = rows[:, :size].T, rows[:, size:].T
        new = -solve(M @ v + moving @ z)
        return shift * np.vstack([new, z + shift * new]).T

    rng = np.random.default_rng(0)
    new = resolvent(resolvent(rng.normal(size=(_BLOCK, 2 * size))))
    basis, hessenberg = np.empty((0, 2 * size)), np.empty((0, 0))
    basis = room = _extension(new, basis, energy)[0]
    done, due = 0, 3 * count + 4 * _BLOCK
    while True:
        more, columns = _extension(resolvent(basis[done:]), basis, energy)
        hessenberg = np.hstack(
            [np.pad(hessenberg, [(0, len(columns) - len(hessenberg)), (0, 0)]), columns]
        )
        done, end = len(basis), len(basis) + len(more)
        if end > len(room):
            room = np.empty((2 * end, 2 * size))
            room[:done] = basis
        room[done:end], basis = more, room[:end]
        if len(more) and done < due:
            continue
        values, mixes = np.linalg.eig(hessenberg[:done])
        s = shift + shift / values
        settled = np.linalg.norm(hessenberg[done:] @ mixes, axis=0) <= _TOLERANCE * np.abs(values)
        ratio = -s.real / np.abs(s)
        wanted = (s.imag > 0) & (np.abs(s) > max(above, _ZERO * shift)) & (np.abs(values) > 1e-10)
        wanted = np.flatnonzero(wanted & (ratio < np.where(settled, _REAL, _SHADOW)))
        wanted = wanted[np.argsort(np.abs(s[wanted]), kind="stable")][:count]
        found = wanted[np.logical_and.accumulate(settled[wanted])]
        if len(found) == count or not len(more) or done >= max(_LARGEST_BASIS, 6 * count):
            return s[found] + 0j, mixes[:, found].T @ basis[:done, :size] + 0j
        due = int(1.3 * done)


def _extension(
    rows: np.ndarray, basis: np.ndarray, energy: scipy.sparse.csr_array
) -> tuple[np.ndarray, np.ndarray]:
    """What `rows` add to an orthonormal basis, and their coordinates in both, as columns."""
    known, added = np.zeros((len(basis), len(rows))), np.zeros((len(rows), len(rows)))
    images = (energy @ rows.T).T
    sizes = np.sqrt(np.vecdot(rows, images))
    for _ in range(2):
        along = basis @ images.T
        rows, known = rows - along.T @ basis, known + along
        images = np.ascontiguousarray((energy @ rows.T).T)
    kept = kept_images = np.empty((0, rows.shape[1]))
    for index, (row, image) in enumerate(zip(rows, images, strict=True)):
        before = np.sqrt(max(0, row @ image))
        for _ in range(2):
            along = kept_images @ row
            row, image = row - along @ kept, image - along @ kept_images
            added[: len(kept), index] += along
        if (left := np.sqrt(max(0, row @ image))) < _CANCELLED * before:
            # What cancelled has left round-off along the basis, and in the image.
            along = basis @ (energy @ row)
            row, known[:, index] = row - along @ basis, known[:, index] + along
            left = np.sqrt(max(0, row @ (image := energy @ row)))
        if left > 1e-11 * sizes[index]:
            added[len(kept), index] = left
            kept, kept_images = (
                np.vstack([kept, row / left]),
                np.vstack([kept_images, image / left]),
            )
    return kept, np.vstack([known, added[: len(kept)]])
