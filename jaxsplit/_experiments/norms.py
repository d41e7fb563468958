"""Errors in L² and H¹, against an exact solution or between two discrete ones."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._fem.elements import Elements, quadrature_rule
from .._mesh.simplex import shape_functions
from .._space.assembly import Assembly
from .exact import Exact


class Norms(NamedTuple):
    l2: Any
    h1: Any


class Integrator(NamedTuple):
    """A quadrature rule two orders finer than assembly's. Axes as in `Quadrature`."""

    nodes: Any
    points: Any
    weights: Any
    values: Any
    gradients: Any  # (c, q, k, d)
    tangents: Any  # (c, q, d, d), the projection onto the cell

    @classmethod
    def of(cls, elements: Elements) -> "Integrator":
        barycentric, weights = quadrature_rule(elements.dim, elements.degree + 1)
        values, slopes = shape_functions(elements.degree, barycentric)
        metric, measure = elements.metric(barycentric)
        coordinates, gradients = elements.points[elements.nodes], slopes @ metric
        tangents = np.einsum("cke,cqkd->cqde", coordinates, gradients)
        points = values @ coordinates
        arrays = elements.nodes, points, measure * weights, values, gradients, tangents
        return cls(*map(jnp.asarray, arrays))

    def error(self, exact: Exact, t: float, values: Any) -> Norms:
        """The norms of `values` minus the exact solution."""
        return Norms(*map(float, _error(exact, self, t, values)))


@partial(jax.jit, static_argnums=0)
def _error(exact: Exact, rule: Integrator, t: Any, values: Any) -> Norms:
    at_points = jax.vmap(jax.vmap(lambda x: exact(t, x)))
    local = values[rule.nodes]
    gradient = jnp.einsum("ck,cqkd->cqd", local, rule.gradients)
    true = jax.vmap(jax.vmap(jax.grad(lambda x: exact(t, x))))(rule.points)
    true = jnp.einsum("cqde,cqe->cqd", rule.tangents, true)
    l2 = (rule.weights * (local @ rule.values.T - at_points(rule.points)) ** 2).sum()
    slope = (rule.weights * ((gradient - true) ** 2).sum(axis=2)).sum()
    return Norms(jnp.sqrt(l2), jnp.sqrt(l2 + slope))


class DiscreteNorm:
    """√(eᵀ(M + A)e), with the unit mass and stiffness matrices."""

    def __init__(self, assembly: Assembly) -> None:
        self._matrix = assembly.layout.to_scipy(np.add(*assembly.matrices))

    def __call__(self, difference: np.ndarray) -> float:
        return float(np.sqrt(difference @ (self._matrix @ difference)))
