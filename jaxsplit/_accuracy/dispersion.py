"""What elements do to a wave, predicted from the sizes of the cells."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._mesh import topology
from .._operators.binding import Inputs
from .._operators.materials import extremes
from .._types import Array


class Distortion(NamedTuple):
    """Relative errors of one kind of wave, at each frequency."""

    drift: np.ndarray  # of its frequency
    blur: np.ndarray  # of its amplitude
    share: np.ndarray | float = 1.0  # how much of what is observed it makes up


class Dispersion:
    """Of the waves in the bulk, and of those that a heavy surface traps, which are shorter."""

    def __init__(self, inputs: Inputs, sensors: np.ndarray | None) -> None:
        host, bulk, surface = inputs.space._host, inputs.materials.bulk, inputs.materials.surface
        mesh, corners = host.mesh, host.mesh.points[host.mesh.cells]
        first, second = np.triu_indices(mesh.dim + 1, 1)
        edges = np.sqrt(((corners[:, first] - corners[:, second]) ** 2).sum(axis=2).mean(axis=1))
        beta = extremes(bulk.beta)[0]
        slowness = np.sqrt(np.asarray(bulk.rho, float) / np.where(beta > 0, beta, np.inf))
        slowness = _per_item(slowness, len(edges))
        self._crossings = edges * slowness
        self._volumes = np.abs(topology.signed_volumes(mesh.points, mesh.cells)) / mesh.volume
        # Even a static field varies across the body.
        self._static = 3 * (self._volumes @ edges) / np.ptp(mesh.points, axis=0).max()
        self.crossing = cache(self._crossing)

        facets, self._surface = host.boundary.kinetic, None
        # Per facet; a refined surface has several elements on each.
        rho, stiffness, spring = (
            _per_item(x, len(facets)) for x in (surface.rho, surface.beta, surface.kappa)
        )
        if mesh.dim > 1 and (heavy := rho > 0).any():
            cells = mesh._facets.cell[facets[heavy]]
            own = (x[heavy] for x in (rho, stiffness, spring))
            beside = (x[cells] for x in (_per_item(beta, len(edges)), slowness, edges))
            depths = _depths(inputs, sensors, facets[heavy])
            self._surface = _Surface._make([*map(np.median, [*own, *beside]), *depths])

    def distortions(self, omega: np.ndarray, degree: int, halvings: float) -> list[Distortion]:
        found = [self._distortion(omega * self.crossing(degree), degree, halvings)]
        if (surface := self._surface) is not None:
            decay = surface.decay(omega)
            radians = np.hypot(decay, omega * surface.slowness) * surface.edge
            share = np.where(decay > 0, surface.share(decay) + 1e-300, 0)
            found.append(self._distortion(radians, degree, halvings)._replace(share=share))
        return found

    def _distortion(self, radians: np.ndarray, degree: int, halvings: float) -> Distortion:
        """For a wave that turns by so many `radians` across a cell of the user's mesh."""
        radians = radians / 2**halvings
        # Ainsworth's constant for one dimension, which holds within a factor 2 on simplices.
        constant = 0.4 / (2 * degree + 1) / math.perm(2 * degree, degree) ** 2
        varying = np.hypot(radians, self._static / 2**halvings)
        blur = 2 * (varying / 4) ** (degree + 1) / math.factorial(degree + 1)
        return Distortion(constant * radians ** (2 * degree), blur)

    def _crossing(self, degree: int) -> float:
        """The time that a wave takes across a cell, averaged as the phase error is."""
        longest = self._crossings.max() or 1.0
        mean = float(self._volumes @ (self._crossings / longest) ** (2 * degree))
        return longest * mean ** (0.5 / degree)


class _Surface(NamedTuple):
    """Typical values of the surface, and of the bulk beside it."""

    rho: float
    beta: float
    kappa: float
    bulk_beta: float
    slowness: float
    edge: float
    sensor_depth: float
    source_depth: float  # of the point sources
    spread: bool  # whether other input moves the body too

    def share(self, decay: np.ndarray) -> np.ndarray:
        """Input that the mesh resolves hardly excites waves that are shorter than a cell."""
        by_spread = self.spread / (1 + (decay * self.edge) ** 2) ** 2
        excited = np.maximum(np.exp(-decay * self.source_depth), by_spread)
        return excited * np.exp(-decay * self.sensor_depth)

    def decay(self, omega: np.ndarray) -> np.ndarray:
        """The q of a wave e^(−q·depth), from  β_Γ k² + κ − ρ_Γ ω² + β_Ω q = 0;  or else 0."""
        excess = (self.rho - self.beta * self.slowness**2) * omega**2 - self.kappa
        excess = np.maximum(excess, 0)
        root = np.sqrt(self.bulk_beta**2 + 4 * self.beta * excess)
        return 2 * excess / np.maximum(self.bulk_beta + root, 1e-30 * excess + 1e-300)


def _per_item(values: Array, count: int) -> np.ndarray:
    values = np.asarray(values, float)
    return (
        values.reshape(count, -1).mean(axis=1)
        if values.ndim and count
        else np.full(count, values.sum())
    )


def _depths(
    inputs: Inputs, sensors: np.ndarray | None, facets: np.ndarray
) -> tuple[float, float, bool]:
    mesh = inputs.space.mesh
    corners = mesh.points[mesh._facets.corners[facets]]
    tree = KDTree(np.vstack([corners.mean(axis=1), *corners.swapaxes(0, 1)]))
    slack = np.median(topology.longest_edges(mesh.points, mesh._facets.corners[facets])) / 4

    def depth(points: np.ndarray) -> float:
        return float(max(0, tree.query(points)[0].min(initial=1e100) - slack))

    forcing = inputs.forcing
    spread = bool(forcing.bulk or forcing.surface or forcing.motions) or not inputs.starts_at_rest
    return 0.0 if sensors is None else depth(sensors), depth(inputs.source_positions), spread
