"""Each method against independent implementations, and its order in time."""

import jax.numpy as jnp
import numpy as np
import pytest
from dense import DenseModel
from support import (
    COUPLED,
    METHODS,
    REFERENCE,
    ROBUST,
    VARIANTS,
    assert_close,
    disk,
    final,
    model_problem,
    order,
    reference_problem,
    reference_space,
    slow,
)

import jaxsplit as js

BULK = js.Coefficients(rho=1.2, beta=0.9, kappa=0.3, delta=0.02, alpha=0.1)
SURFACE = js.Coefficients(rho=0.8, beta=1.1, kappa=1.0, delta=0.03, alpha=0.2)


def source(t, x, u, args=None):
    return t / (1 + t) * x[0] + u - u**3


def start(x):
    return 0.5 + x[0] * x[1] - x[0] ** 2 / 2


SEMILINEAR = js.Problem(bulk=BULK, surface=SURFACE, u0=start, f_bulk=source, f_surface=source)


def dense(space, steps, dt, method):
    return DenseModel(space, BULK, SURFACE, source).run(start, steps, dt, method)


@pytest.mark.parametrize("case", REFERENCE["cases"])
@pytest.mark.parametrize(
    ("method", "key"), [(js.Splitting(), "splitting"), (js.CrankNicolson(), "crank_nicolson")]
)
@pytest.mark.optimised
def test_agrees_with_the_reference(case, method, key):
    solution = js.solve(reference_space(), reference_problem(case), 1.0, 1 / 64, method=method)
    assert np.abs(solution.u[-1] - np.array(REFERENCE["cases"][case][key])).max() < 1e-9


@pytest.mark.parametrize("method", METHODS + VARIANTS, ids=repr)
def test_agrees_with_dense_matrices_and_has_order_two(method):
    space = disk()
    fields = final(space, SEMILINEAR, 0.4, 0.02, method)
    assert_close(np.concatenate([fields.u, fields.p]), dense(space, 20, 0.02, method), 1e-10)

    steps = 2.0 ** -np.arange(8, 12)
    results = [final(space, SEMILINEAR, 1.0, dt, method) for dt in steps]
    for name in ("u", "v", "p"):
        changes = np.diff([getattr(result, name) for result in results], axis=0)
        assert order(steps[:-1], np.abs(changes).max(axis=1)) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    "method", [ROBUST, *(slow(m) for m in METHODS + VARIANTS if m != ROBUST)], ids=repr
)
@pytest.mark.parametrize("solver", [js.Direct(), slow(js.Chebyshev())], ids=repr)
def test_refined_surface_agrees_with_a_dense_projection(method, solver):
    space = disk(surface_refinement=1, surface_degree=2)
    solution = js.solve(space, SEMILINEAR, 0.4, 0.02, method=method, linear_solver=solver)
    result = np.concatenate([solution.u[-1], solution.p[-1]])
    assert_close(result, dense(space, 20, 0.02, method), 1e-10 if solver == js.Direct() else 1e-8)


@pytest.mark.parametrize("steps", [1, slow(2), 3, slow(4), slow(5)])
def test_very_short_runs(steps):
    solution = js.solve(disk(), SEMILINEAR, 0.02 * steps, 0.02, save=js.Save(every=1))
    assert solution.u.shape[0] == steps + 1
    result = np.concatenate([solution.u[-1], solution.p[-1]])
    assert_close(result, dense(disk(), steps, 0.02, js.Splitting()), 1e-10)


@pytest.mark.parametrize("options", [{}, {"surface_refinement": 1}], ids=str)
def test_bulk_and_surface_stay_tied_over_many_steps(options):
    space = disk(**options)
    fields = final(space, SEMILINEAR, 400.0, 0.02, ROBUST)
    z, extend = np.concatenate([fields.u, fields.p]), DenseModel(space, BULK, SURFACE, source)
    assert_close(z, extend.extend @ z[extend.kind != 2], 1e-13)


@pytest.mark.parametrize(("h", "u0"), [(0.5, 1.0), (0.1, 0.9)])
def test_crank_nicolson_solves_a_stiff_nonlinear_source(h, u0):
    """A constant state obeys ü = −1000 u³, whose Crank–Nicolson step is a cubic equation."""

    def spring(t, x, u, args):
        return -1000 * u**3

    problem = js.Problem(u0=u0, f_bulk=spring, f_surface=spring)
    u, v, dt = u0, 0.0, 0.1
    for _ in range(5):
        roots = np.roots([250 * dt**2, 0, 1, 250 * dt**2 * u**3 - u - dt * v])
        new = roots[np.abs(roots.imag).argmin()].real
        u, v = new, 2 * (new - u) / dt - v
    solution = js.solve(disk(h), problem, 0.5, dt, method=js.CrankNicolson())
    assert_close(solution.u[-1], np.full(len(disk(h).points), u), 1e-8)


@pytest.mark.parametrize("method", [js.Splitting(), COUPLED[0], slow(ROBUST), slow(js.BDF2())])
def test_energy_over_many_steps(method):
    save = js.Save(energy=True)
    energy = js.solve(disk(), model_problem(), 1000.0, 0.01, method=method, save=save).energy
    assert energy.shape == (100_001,)
    if method == js.CrankNicolson():
        assert jnp.abs(energy / energy[0] - 1).max() < 1e-11
    else:
        assert 0.5 * energy[0] < energy.min() <= energy.max() < 1.01 * energy[0]
