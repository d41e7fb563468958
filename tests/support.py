"""Small problems, exact modes and measurements that several test files share."""

import json
from functools import cache
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import jaxsplit as js
from jaxsplit._running.grid import TimeGrid
from jaxsplit._running.planning import make_plan
from jaxsplit._running.run import Run

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
REFERENCE = json.loads((DATA / "disk.json").read_text())
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="no shared files beside the project")
PUBLIC_MESHES = SHARED / "meshes"
needs_public_meshes = pytest.mark.skipif(
    not PUBLIC_MESHES.is_dir(), reason="the public meshes are not beside the project"
)

ROBUST = js.Splitting(sequential=True, implicit_layer=True)
VARIANTS = [
    js.Splitting(sequential=True),
    js.Splitting(implicit_layer=True),
    ROBUST,
    js.Splitting(delay=3),
    js.Splitting(delay=2),
    js.Splitting(longer_ddf1=True),
]
COUPLED = [js.CrankNicolson(), js.ImexCrankNicolson(), js.BDF2()]
METHODS = [js.Splitting(), *COUPLED]


def slow(*values):
    """Parameters that only `make test-all` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


@cache
def disk(h=0.5, **options):
    return js.discretize(js.Mesh.disk(h), **options)


@cache
def reference_space():
    return js.discretize(js.Mesh(REFERENCE["points"], REFERENCE["cells"]))


def reference_problem(case):
    return js.Problem(
        bulk=js.Coefficients(**REFERENCE["cases"][case]["bulk"]),
        surface=js.Coefficients(**REFERENCE["cases"][case]["surface"]),
        u0=lambda x: jnp.exp(-5 * ((x[0] - 1) ** 2 + x[1] ** 2)),
        v0=lambda x: x[0] * x[1],
        f_bulk=lambda t, x, u, args: jnp.sin(t) * x[0],
        f_surface=lambda t, x, u, args: jnp.cos(t),
    )


def bump(x):
    return jnp.exp(-3 * ((x[0] - 0.6) ** 2 + (x[1] - 0.2) ** 2))


def swirl(x):
    return jnp.stack([-x[1], x[0], *(0 * x[2:])])


def model_problem(**fields):
    return js.Problem(**{"surface": js.Coefficients(kappa=1.0), "u0": bump, **fields})


def final(space, problem, t_end, dt, method=None, flux=False):
    """The last fields. Unlike `solve`, this compiles once for all step counts."""
    grid = TimeGrid.spanning(0.0, t_end, dt)
    run = Run(make_plan(space, problem, grid, method or js.Splitting(), js.Save(flux=flux)))
    run.advance_to(grid.last)
    return run.snapshot()


def order(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def assert_close(actual, expected, tolerance):
    """Relative to the largest expected value."""
    assert np.shape(actual) == np.shape(expected)
    error = np.abs(np.asarray(actual) - np.asarray(expected)).max() / np.abs(expected).max()
    assert error <= tolerance, f"the relative error is {error:.3g}"


def bessel_frequencies(m, dim=2, below=12.0):
    """The roots of the model problem's frequency equation on the unit disk or ball."""

    def equation(omega):
        if dim == 2:
            return (m * m + 1 - omega**2) * special.jv(m, omega) + omega * special.jvp(m, omega)
        value, slope = (special.spherical_jn(m, omega, d) for d in (False, True))
        return (m * (m + 1) + 1 - omega**2) * value + omega * slope

    grid = np.linspace(0.05, below, 600)
    changes = np.flatnonzero(np.diff(np.sign(equation(grid))))
    return [optimize.brentq(equation, grid[i], grid[i + 1], xtol=1e-14) for i in changes]


def bessel_mode(m, dim=2):
    """The lowest mode u(t, x) with m nodal planes, by its power series, and its frequency."""
    omega, k = bessel_frequencies(m, dim)[0], np.arange(20)
    series = (-(omega**2) / 4) ** k / special.gamma(k + 1) / special.gamma(k + m + dim / 2)
    series *= (omega / 2) ** m

    def u(t, x):
        angular = jnp.real((x[0] + 1j * x[1]) ** m)
        return jnp.polyval(series[::-1], x @ x) * angular * jnp.cos(omega * t)

    return u, omega
