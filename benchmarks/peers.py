"""The same scheme written for other libraries, as a careful user of each would write it.

The problem everywhere: a bump that hits the boundary, with the coefficients below.
"""

import numpy as np
import scipy.sparse
import skfem
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad

BULK = {"rho": 1.0, "beta": 1.0, "kappa": 0.0, "delta": 0.0, "alpha": 0.1}
SURFACE = {"rho": 1.0, "beta": 1.0, "kappa": 1.0, "delta": 0.0, "alpha": 0.1}


def bump(x, xp=np):
    return xp.exp(-20 * ((x[0] - 1) ** 2 + sum(coordinate**2 for coordinate in x[1:])))


def superlu(matrix):
    """Symmetric mode with minimum degree is about twice as fast as the default here."""
    options = {"SymmetricMode": True}
    matrix = scipy.sparse.csc_array(matrix)
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve


def qdldl(matrix):
    import qdldl

    return qdldl.Solver(scipy.sparse.csc_matrix(matrix)).solve


def conjugate_gradients(matrix, tolerance=1e-8):
    """For 3D meshes, where SuperLU's fill is too large. As accurate as `Chebyshev()`."""
    matrix = scipy.sparse.csr_array(matrix)
    jacobi = scipy.sparse.diags_array(1 / matrix.diagonal())
    return lambda b: scipy.sparse.linalg.cg(matrix, b, rtol=tolerance, M=jacobi)[0]


@skfem.BilinearForm
def _mass(u, v, _):
    return u * v


@skfem.BilinearForm
def _stiffness(u, v, _):
    return dot(grad(u), grad(v))


@skfem.BilinearForm
def _tangential(u, v, w):
    return dot(grad(u), grad(v)) - dot(grad(u), w.n) * dot(grad(v), w.n)


class Matrices:
    """P1 matrices from scikit-fem, interior unknowns first, in a cache-friendly order."""

    def __init__(self, mesh):
        kind = skfem.MeshTri if mesh.dim == 2 else skfem.MeshTet
        grid = kind(np.ascontiguousarray(mesh.points.T), np.ascontiguousarray(mesh.cells.T))
        bulk, surface = skfem.Basis(grid, grid.elem()), skfem.FacetBasis(grid, grid.elem())
        mass, rim = _mass.assemble(bulk).tocsr(), grid.boundary_nodes()
        near = reverse_cuthill_mckee(mass, symmetric_mode=True)
        order = near[np.argsort(np.isin(near, rim), kind="stable")]
        self.order, self.interior = order, len(order) - len(rim)
        self.points, rim = mesh.points[order], order[self.interior :]
        self.bulk = [m.tocsr()[order][:, order] for m in (mass, _stiffness.assemble(bulk))]
        self.surface = [f.assemble(surface).tocsr()[rim][:, rim] for f in (_mass, _tangential)]

    def probes(self, mesh, points):
        grid = skfem.MeshTri(
            np.ascontiguousarray(mesh.points.T), np.ascontiguousarray(mesh.cells.T)
        )
        return skfem.Basis(grid, grid.elem()).probes(np.transpose(points)).tocsr()[:, self.order]

    def unordered(self, values):
        return values[np.argsort(self.order)]


def _combined(matrices, c, m, d, a):
    mass, stiffness = matrices
    return (m * c["rho"] + d * c["alpha"] + a * c["kappa"]) * mass + (
        d * c["delta"] + a * c["beta"]
    ) * stiffness


class SplittingLoop:
    """The paper's scheme: a Crank–Nicolson start, then two products and a solve on each side."""

    def __init__(self, matrices, dt, factorise=superlu, bulk=BULK, surface=SURFACE, u0=bump):
        self.matrices, self.dt, self.coefficients = matrices, dt, (bulk, surface)
        n, weights = matrices.interior, (2 / dt**2, 1.5 / dt, 1)
        self.solve_bulk = factorise(_combined(matrices.bulk, bulk, *weights)[:n, :n])
        self.solve_surface = superlu(_combined(matrices.surface, surface, *weights))

        def coupled(*weights):
            rim = _combined(matrices.surface, surface, *weights)
            padded = scipy.sparse.block_diag([scipy.sparse.csr_array((n, n)), rim])
            return _combined(matrices.bulk, bulk, *weights) + padded

        solve = conjugate_gradients(coupled(1, dt / 2, dt**2 / 4), 1e-13)
        mass, stiffness = coupled(1, 0, 0), coupled(0, 0, 1)
        self.levels, v = [u0(matrices.points.T)], np.zeros(len(matrices.points))
        for _ in range(3):
            w = solve(mass @ v - dt / 2 * (stiffness @ self.levels[-1]))
            self.levels.append(self.levels[-1] + dt * w)
            v = 2 * w - v

    def run(self, steps, probes=None):
        """u after `steps` steps in all, or the values of `probes` at every step."""
        matrices, dt, n = self.matrices, self.dt, self.matrices.interior
        state = np.array([np.diff(self.levels, k, axis=0)[-1] for k in range(4)])
        # Rows: what the mass and the stiffness matrix act on, from (z, e₁, e₂, e₃).
        delays = np.array([[0, 0, 1 / dt**2, 2 / dt**2], [0, 1 / dt, 1.5 / dt, 1.5 / dt], [1] * 4])
        mix_bulk, mix_surface = (
            -np.array([[c["rho"], c["alpha"], c["kappa"]], [0, c["delta"], c["beta"]]]) @ delays
            for c in self.coefficients
        )
        (mass, stiffness), (rim_mass, rim_stiffness) = matrices.bulk, matrices.surface
        z, e1, e2, e3 = state
        seen = [probes @ level for level in self.levels] if probes is not None else None
        for _ in range(steps - 3):
            a, b = mix_bulk @ state
            r = mass @ a
            r += stiffness @ b
            a, b = mix_surface @ state[:, n:]
            e3[n:] += self.solve_surface(rim_mass @ a + rim_stiffness @ b + r[n:])
            e3[:n] += self.solve_bulk(r[:n])
            e2 += e3
            e1 += e2
            z += e1
            if seen is not None:
                seen.append(probes @ z)
        return matrices.unordered(z) if seen is None else np.array(seen)


class NGSolveLoop:
    """The same scheme on NGSolve's matrices, with sparse Cholesky factors and two threads."""

    def __init__(self, mesh, start, threads=2):
        import netgen.meshing
        import ngsolve as ng

        ng.SetNumThreads(threads)
        self.ng, self.start, dt = ng, start, start.dt
        matrices, number = start.matrices, np.argsort(start.matrices.order)
        grid = netgen.meshing.Mesh(dim=mesh.dim)
        grid.AddPoints(np.pad(matrices.points, [(0, 0), (0, 3 - mesh.dim)]))
        for dim, cells in ((mesh.dim, mesh.cells), (mesh.dim - 1, mesh.boundary_facets)):
            index = grid.AddRegion(f"part{dim}", dim=dim)
            grid.AddElements(dim=dim, index=index, data=number[cells].astype(np.int32), base=0)
        self.space = ng.H1(ng.Mesh(grid), order=1)
        (u, v), inside = self.space.TnT(), ng.BitArray(self.space.ndof)
        inside[:] = False
        inside[: matrices.interior] = True

        def assembled(c, on_surface, m, d, a):
            du, dv = (ng.grad(w).Trace() if on_surface else ng.grad(w) for w in (u, v))
            form = (m * c["rho"] + d * c["alpha"] + a * c["kappa"]) * u * v
            form += (d * c["delta"] + a * c["beta"]) * du * dv
            return form * (ng.ds if on_surface else ng.dx)

        def both(*weights):
            forms = (assembled(c, side, *weights) for side, c in enumerate(start.coefficients))
            return ng.BilinearForm(next(forms) + next(forms)).Assemble().mat

        # With α / ρ equal on both sides and δ = 0, D is a multiple of M: two products suffice.
        self.mass, self.stiffness = both(1, 0, 0), both(0, 0, 1)
        self.inverses = []
        for side, free in enumerate((inside, ~inside)):
            form = assembled(start.coefficients[side], side, 2 / dt**2, 1.5 / dt, 1)
            matrix = ng.BilinearForm(form, check_unused=False).Assemble().mat
            with ng.TaskManager():
                self.inverses.append((matrix, matrix.Inverse(free, inverse="sparsecholesky")))

    def run(self, steps):
        dt, damping = self.start.dt, self.start.coefficients[0]["alpha"]
        z, e1, e2, e3, a, b, r = (self.mass.CreateColVector() for _ in range(7))
        for k, vector in enumerate((z, e1, e2, e3)):
            vector.FV().NumPy()[:] = np.diff(self.start.levels, k, axis=0)[-1]
        w1, w2, w3 = damping / dt, 1 / dt**2 + 1.5 * damping / dt, 2 / dt**2 + 1.5 * damping / dt
        (_, bulk), (_, surface) = self.inverses
        with self.ng.TaskManager():
            for _ in range(steps - 3):
                a.data = w1 * e1 + w2 * e2 + w3 * e3
                b.data = z + e1 + e2 + e3
                r.data = self.mass * a + self.stiffness * b
                e3.data -= bulk * r + surface * r
                e2.data += e3
                e1.data += e2
                z.data += e1
        return self.start.matrices.unordered(z.FV().NumPy())
