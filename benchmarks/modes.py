"""Sums of exact damped modes of the unit disk and ball, with the points where errors count."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

BULK_DELTA, SURFACE_DELTA, SURFACE_KAPPA, T_END = 1e-4, 2e-4, 1.0, 4.0


def radial(dim, m, x):
    return special.jv(m, x) if dim == 2 else special.spherical_jn(m, x)


def radial_slope(dim, m, x):
    return special.jvp(m, x) if dim == 2 else special.spherical_jn(m, x, derivative=True)


class Mode(NamedTuple):
    m: int  # nodal planes
    rate: complex
    wavenumber: complex
    scale: float

    @classmethod
    def near(cls, dim, m, omega):
        def wavenumber(s):
            return -1j * s / np.sqrt(1 + BULK_DELTA * s)

        def equation(s):
            k, bending = wavenumber(s), m * (m + dim - 2)
            surface = s * s + (1 + SURFACE_DELTA * s) * bending + SURFACE_KAPPA
            return surface * radial(dim, m, k) + (1 + BULK_DELTA * s) * k * radial_slope(dim, m, k)

        rate = optimize.newton(equation, 1j * omega, tol=1e-13)
        size = np.abs(radial(dim, m, rate.imag * np.linspace(0, 1, 200))).max()
        return cls(m, rate, wavenumber(rate), 1 / size)


class Modes:
    """Five modes of the disk with ω from 10 to 28, or three of the ball with ω from 6 to 9.5."""

    def __init__(self, dim):
        wanted = [(0, 6.4), (3, 7.2), (2, 9.2)]
        if dim == 2:
            wanted = [(1, 10.3), (3, 13.1), (0, 18.1), (7, 22.0), (2, 27.5)]
        self.dim, self.modes = dim, [Mode.near(dim, *each) for each in wanted]
        rng = np.random.default_rng(0)
        directions = rng.normal(size=(40, dim))
        radii = 0.98 * rng.random((40, 1)) ** (1 / dim)
        self.probes = radii * directions / np.linalg.norm(directions, axis=1, keepdims=True)

    def at(self, points, t=0.0, derivative=0):
        r = np.linalg.norm(points, axis=1).clip(min=1e-300)
        around = (points[:, 0] + 1j * points[:, 1]) / r
        total = np.zeros(len(points))
        for m, rate, k, scale in self.modes:
            shape = scale * radial(self.dim, m, k * r) * (around**m).real
            total += (shape * rate**derivative * np.exp(rate * t)).real
        return total

    def error(self, values):
        exact = self.at(self.probes, T_END)
        return np.linalg.norm(values - exact) / np.linalg.norm(exact)
