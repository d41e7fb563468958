"""Rough seconds and errors of a run, from the sizes alone. The seconds are of two CPU cores."""

import math
from functools import cache

import numpy as np

from .._choosing.content import Content
from .._mesh import topology
from .._mesh.mesh import Mesh
from .._operators.materials import Material, extremes


class Dispersion:
    """How elements on a mesh slow down or speed up the bulk's waves."""

    def __init__(self, mesh: Mesh, bulk: Material) -> None:
        corners = mesh.points[mesh.cells]
        first, second = np.triu_indices(mesh.dim + 1, 1)
        edges = np.sqrt(((corners[:, first] - corners[:, second]) ** 2).sum(axis=2).mean(axis=1))
        beta = extremes(bulk.beta)[0]
        slowness = np.sqrt(np.asarray(bulk.rho, float) / np.where(beta > 0, beta, np.inf))
        self._crossings = edges * (slowness.mean(axis=1) if slowness.ndim else slowness)
        self._volumes = np.abs(topology.signed_volumes(mesh.points, mesh.cells)) / mesh.volume
        # Even a static field varies across the body.
        self._static = 3 * (self._volumes @ edges) / np.ptp(mesh.points, axis=0).max()
        self.crossing = cache(self._crossing)

    def error(self, content: Content, degree: int, halvings: float = 0) -> float:
        """The relative error of the traces that the elements cause."""
        radians = content.omega * self.crossing(degree) / 2**halvings
        # Ainsworth's constant for one dimension, which holds within a factor 2 on simplices.
        drift = (
            0.4 / (2 * degree + 1) / math.perm(2 * degree, degree) ** 2 * radians ** (2 * degree)
        )
        radians = np.hypot(radians, self._static / 2**halvings)
        return content.error(drift, 2 * (radians / 4) ** (degree + 1) / math.factorial(degree + 1))

    def _crossing(self, degree: int) -> float:
        """The time that a wave takes across a cell, averaged as the phase error is."""
        longest = self._crossings.max() or 1.0
        return longest * float(self._volumes @ (self._crossings / longest) ** (2 * degree)) ** (
            0.5 / degree
        )
