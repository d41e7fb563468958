"""Exact solutions on the unit disk and ball."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._problem.problem import Coefficients, Problem

Exact = Callable[[Any, Any], Any]  # u(t, x)

MODEL_BULK, MODEL_SURFACE = Coefficients(), Coefficients(kappa=1.0)


def manufactured(
    u: Exact,
    bulk: Coefficients = MODEL_BULK,
    surface: Coefficients = MODEL_SURFACE,
    reaction: Callable[[Any], Any] | None = None,
) -> Problem:
    """The problem that `u` solves, by differentiation. `reaction(u)` is part of both sources."""
    rate = jax.grad(u)

    def conormal(c: Coefficients, t: Any, x: Any) -> jax.Array:
        return _at(c.delta, x) * jax.grad(rate, 1)(t, x) + _at(c.beta, x) * jax.grad(u, 1)(t, x)

    def operator(c: Coefficients, project: Callable[[Any], Any], t: Any, x: Any) -> jax.Array:
        slopes = jax.jacfwd(lambda y: project(y) @ conormal(c, t, y))(x)
        value = _at(c.rho, x) * jax.grad(rate)(t, x) - jnp.trace(slopes @ project(x))
        value += _at(c.alpha, x) * rate(t, x) + _at(c.kappa, x) * u(t, x)
        return value if c.gamma is None else value + c.gamma(x) @ jax.grad(rate, 1)(t, x)

    def nonlinear(t: Any, x: Any, value: Any) -> Any:
        return 0.0 if reaction is None else reaction(value) - reaction(u(t, x))

    # Under jit, these are differentiated once instead of at every solve.
    @jax.jit
    def in_bulk(t: Any, x: Any, sides: Any) -> jax.Array:
        return operator(sides[0], lambda y: jnp.eye(len(y)), t, x)

    @jax.jit
    def on_surface(t: Any, x: Any, sides: Any) -> jax.Array:
        flux = conormal(sides[0], t, x) @ x / jnp.linalg.norm(x)
        return operator(sides[1], _onto_tangents, t, x) + flux

    return Problem(
        bulk=bulk,
        surface=surface,
        u0=lambda x: u(0.0, x),
        v0=lambda x: rate(0.0, x),
        f_bulk=lambda t, x, value, args: in_bulk(t, x, args) + nonlinear(t, x, value),
        f_surface=lambda t, x, value, args: on_surface(t, x, args) + nonlinear(t, x, value),
        args=(bulk, surface),  # so that other numbers need no new compilation
    )


def _at(coefficient: Any, x: jax.Array) -> Any:
    return coefficient(x) if callable(coefficient) else coefficient


def _onto_tangents(x: jax.Array) -> jax.Array:
    return jnp.eye(len(x)) - jnp.outer(x, x) / (x @ x)
