"""The peer for accuracy.py: NGSolve's curved elements of any degree, and Gauss steps in SciPy.

The step is in its cheapest form: two real products, and one complex solve per pair of stages.
"""

import netgen.csg
import netgen.geom2d
import ngsolve as ng
import numpy as np
import scipy.linalg
import scipy.sparse
from modes import BULK_DELTA, SURFACE_DELTA, SURFACE_KAPPA, T_END
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits


def superlu(matrix):
    """Symmetric mode with minimum degree is about twice as fast as the default here."""
    options = {"SymmetricMode": True}
    return splu(scipy.sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0, options=options).solve


def partial_fractions(stages):
    """The Padé approximant R(x) = (−1)^stages + Re Σ weight / (1 − root·x)."""
    nodes, b = np.polynomial.legendre.leggauss(stages)
    powers = np.vander((nodes + 1) / 2, stages + 1, increasing=True)
    a = powers[:, 1:] / np.arange(1, stages + 1) @ np.linalg.inv(powers[:, :-1])
    roots, vectors = np.linalg.eig(a)
    weights = (b / 2 @ vectors) * np.linalg.solve(vectors, np.ones(stages)) / roots
    kept = roots.imag >= 0
    return roots[kept] + 0j, (weights * np.where(roots.imag > 0, 2, 1))[kept]


class Peer:
    def __init__(self, modes, maxh, degree):
        if modes.dim == 2:
            geometry = netgen.geom2d.SplineGeometry()
            geometry.AddCircle((0, 0), 1)
        else:
            geometry = netgen.csg.CSGeometry()
            geometry.Add(netgen.csg.Sphere(netgen.csg.Pnt(0, 0, 0), 1))
        self.mesh = ng.Mesh(geometry.GenerateMesh(maxh=maxh, curvaturesafety=1)).Curve(degree)
        self.modes, self.space = modes, ng.H1(self.mesh, order=degree)
        u, v = self.space.TnT()
        dx, ds = ng.dx(bonus_intorder=4), ng.ds(bonus_intorder=4)
        forms = [u * v * dx, ng.grad(u) * ng.grad(v) * dx]
        forms += [u * v * ds, ng.grad(u).Trace() * ng.grad(v).Trace() * ds]
        mass, stiffness, rim_mass, rim_stiffness = map(self._assembled, forms)
        self.order = order = reverse_cuthill_mckee(mass, symmetric_mode=True)
        self.M, self.D, self.A = (
            matrix[order][:, order]
            for matrix in (
                mass + rim_mass,
                BULK_DELTA * stiffness + SURFACE_DELTA * rim_stiffness,
                stiffness + rim_stiffness + SURFACE_KAPPA * rim_mass,
            )
        )
        project = superlu(mass)
        self.start = [project(self._load(derivative, degree))[order] for derivative in (0, 1)]

    @threadpool_limits.wrap(1, "blas")  # a second thread only slows SuperLU here
    def run(self, stages, steps):
        """Factorises and steps. Returns the last displacement."""
        roots, weights = partial_fractions(stages)
        roots, (z, v), sign = roots * T_END / steps, self.start, (-1) ** stages
        solves = [superlu(self.M + g * self.D + g * g * self.A) for g in roots]
        for _ in range(steps):
            momentum, force = self.M @ v, self.A @ z
            w = np.array(
                [solve(momentum - g * force) for solve, g in zip(solves, roots, strict=True)]
            )
            z, v = z + ((weights * roots) @ w).real, sign * v + (weights @ w).real
        return z

    def error(self, z):
        field = ng.GridFunction(self.space)
        field.vec.FV().NumPy()[self.order] = z
        return self.modes.error(field(self.mesh(*self.modes.probes.T))[:, 0])

    def _assembled(self, form):
        assembled = ng.BilinearForm(form, check_unused=False).Assemble()  # owns the arrays
        values, columns, starts = assembled.mat.CSR()
        parts = np.array(values), np.array(columns, np.int32), np.array(starts, np.int32)
        return scipy.sparse.csr_array(parts, (self.space.ndof,) * 2)

    def _load(self, derivative, degree):
        rule = ng.comp.IntegrationRuleSpace(self.mesh, order=degree + 2)
        values, points = ng.GridFunction(rule), []
        for coordinate in (ng.x, ng.y, ng.z)[: self.modes.dim]:
            values.Interpolate(coordinate)
            points.append(values.vec.FV().NumPy().copy())
        values.vec.FV().NumPy()[:] = self.modes.at(np.transpose(points), 0, derivative)
        measure = ng.dx(intrules=rule.GetIntegrationRules())
        load = ng.LinearForm(values * self.space.TestFunction() * measure).Assemble()
        return load.vec.FV().NumPy().copy()
