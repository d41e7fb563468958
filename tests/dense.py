"""Every method once more: dense, on past values, and with the paper's block equations."""

import numpy as np
from scipy.linalg import block_diag

import jaxsplit as js


class DenseModel:
    """For scalar coefficients and an all-kinetic boundary. `source(t, x, u)` acts on both sides."""

    def __init__(self, space, bulk, surface, source):
        host, self.source = space._host, source
        self.points = np.vstack([space.points, space.surface_points])
        parts = []
        for assembly, c in ((host.bulk, bulk), (host.surface, surface)):
            mass, stiffness = (assembly.layout.to_scipy(v).toarray() for v in assembly.matrices)
            damping = c.alpha * mass + c.delta * stiffness
            parts.append([mass, c.rho * mass, damping, c.kappa * mass + c.beta * stiffness])
        self.unit, self.M, self.D, self.A = (block_diag(*p) for p in zip(*parts, strict=True))
        n, m = len(space.points), len(space.surface_points)
        self.kind = np.concatenate([np.ones(n, int), np.full(m, 3)])  # u₁, u₂ or p
        self.kind[host.trace_nodes] = 2
        interior = np.flatnonzero(self.kind == 1)
        projection = np.eye(m)
        if not host.matching:
            projection = np.linalg.solve(*(matrix.toarray() for matrix in host.mortar))
        # From the unknowns (u₁, p) to (u, p).
        self.extend = np.zeros((n + m, len(interior) + m))
        self.extend[interior, np.arange(len(interior))] = 1
        self.extend[host.trace_nodes, -m:], self.extend[n:, -m:] = projection, np.eye(m)

    def load(self, t, z):
        return self.unit @ self.source(t, self.points.T, z)

    def inverse(self, matrix, right):
        extend = self.extend
        return extend @ np.linalg.solve(extend.T @ matrix @ extend, extend.T @ right)

    def crank_nicolson(self, z, v, t, dt, imex=False):
        matrix, before = self.M + dt / 2 * self.D + dt**2 / 4 * self.A, self.load(t, z)
        w = v
        for _ in range(60):
            after = before if imex else self.load(t + dt, z + dt * w)
            w = self.inverse(matrix, self.M @ v - dt / 2 * self.A @ z + dt / 4 * (before + after))
        z, v = z + dt * w, 2 * w - v
        return z, v + imex * dt / 2 * self.inverse(self.M, self.load(t + dt, z) - before)

    def multistep(self, past, t, dt, method):
        """`past` holds the newest level first."""

        def combined(*weights):
            return sum(w * level for w, level in zip(weights, past, strict=False))

        delay = getattr(method, "delay", 4)
        ddf0 = combined(*{4: (4, -6, 4, -1), 3: (3, -3, 1), 2: (2, -1)}[delay])
        ddf1, ddf2 = combined(4, -8.5, 6, -1.5) / dt, combined(3, -8, 7, -2) / dt**2
        if getattr(method, "longer_ddf1", False):
            ddf1 = combined(5.5, -14.5, 15, -7.5, 1.5) / dt
        row, column = self.kind[:, None], self.kind[None]
        implicit = np.ones_like(self.M)
        if isinstance(method, js.Splitting):
            implicit = (row == column) & ((row != 2) | method.implicit_layer)
            implicit |= (row == 2) & (column == 1) & method.sequential
        M, D, A = (matrix * implicit for matrix in (self.M, self.D, self.A))
        right = self.load(t, ddf0) - (self.M - M) @ ddf2 - (self.D - D) @ ddf1 - (self.A - A) @ ddf0
        right -= M @ combined(-5, 4, -1) / dt**2 + D @ combined(-2, 0.5) / dt
        return self.inverse(2 * M / dt**2 + 1.5 * D / dt + A, right)

    def spectral_radius(self, dt, method):
        """Of a four-step method without sources."""
        size, kept = self.extend.shape[1], self.kind != 2
        past = np.split(np.eye(4 * size), 4)
        columns = np.transpose([self.extend @ level for level in past], (2, 0, 1))
        newest = np.transpose([self.multistep(column, 0, dt, method)[kept] for column in columns])
        return np.abs(np.linalg.eigvals(np.vstack([newest, *past[:3]]))).max()

    def run(self, u0, steps, dt, method):
        """(u, p) at the end, from rest."""
        z = self.extend @ u0(self.points.T)[self.kind != 2]
        past, v = [z], 0 * z
        one_step = isinstance(method, js.CrankNicolson | js.ImexCrankNicolson)
        for step in range(steps):
            if one_step or step < 3 + getattr(method, "longer_ddf1", False):
                imex = isinstance(method, js.ImexCrankNicolson)
                z, v = self.crank_nicolson(z, v, step * dt, dt, imex)
            else:
                z = self.multistep(past, (step + 1) * dt, dt, method)
            past.insert(0, z)
        return z
