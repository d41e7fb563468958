"""Orders in space, against exact solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import bessel_mode, final, model_problem, order, slow, swirl

import jaxsplit as js
from jaxsplit._experiments.exact import manufactured
from jaxsplit._experiments.norms import Integrator


def errors(meshes, problem, exact, t_end, dt, method=None, **options):
    """Mesh widths, and the errors (L², H¹) in the bulk and on the surface."""
    rows = []
    for mesh in meshes:
        space = js.discretize(mesh, **options)
        fields, host = final(space, problem, t_end, dt, method), space._host
        bulk = Integrator.of(host.bulk.elements).error(exact, t_end, fields.u)
        surface = Integrator.of(host.surface.elements).error(exact, t_end, fields.p)
        rows.append([mesh.volume / len(mesh.cells), *bulk, *surface])
    cell_sizes, *norms = np.transpose(rows)
    return cell_sizes ** (1 / mesh.dim), norms


def assert_orders(widths, norms, degree):
    measured = [order(widths, norm) for norm in norms]
    assert measured == pytest.approx([degree + 1, degree] * 2, abs=0.1)


@pytest.mark.parametrize(
    ("dim", "degree", "widths"),
    [
        (2, 1, (0.15, 0.075)),
        (2, 2, (0.15, 0.075)),
        slow(2, 3, (0.2, 0.1)),
        (3, 1, (0.25, 0.165)),
        slow(3, 2, (0.33, 0.22)),
    ],
)
def test_bessel_modes(dim, degree, widths):
    exact = bessel_mode(2, dim)[0]
    problem = model_problem(u0=lambda x: exact(0.0, x))
    meshes = map(js.Mesh.disk if dim == 2 else js.Mesh.ball, widths)
    t_end, dt = (0.25, 0.5 * 10.0 ** -(degree + 1))
    assert_orders(*errors(meshes, problem, exact, t_end, dt, degree=degree), degree)


def smooth(t, x):
    return jnp.cos(t + 0.3) * jnp.sin(x[0] + 2 * x[1] + 0.5)


VARYING = js.Coefficients(
    rho=lambda x: 1 + 0.3 * x[0],
    beta=lambda x: 1 + 0.5 * x[1] ** 2,
    kappa=lambda x: x[0] ** 2,
    delta=lambda x: 0.05 + 0.02 * x[0],
    alpha=lambda x: 1 + 0.2 * x[1],
    gamma=lambda x: jnp.stack([0.5 + 0.2 * x[0], -0.3 * x[0]]),
)
SWIRLING = js.Coefficients(rho=lambda x: 2 - x[1], beta=0.7, delta=0.1, alpha=1.0, gamma=swirl)


@pytest.mark.parametrize(
    "options", [{"degree": 2}, slow({"degree": 1}), slow({"degree": 2, "surface_refinement": 1})]
)
def test_varying_coefficients_advection_and_a_reaction(options):
    problem = manufactured(smooth, VARYING, SWIRLING, lambda u: u - u**3)
    widths, norms = errors(map(js.Mesh.disk, (0.15, 0.075)), problem, smooth, 0.25, 5e-4, **options)
    degree = options["degree"]
    assert [order(widths, n) for n in norms[:2]] == pytest.approx([degree + 1, degree], abs=0.1)
    assert order(widths, norms[2]) > degree + 0.9


def test_refined_quadratic_surface_is_close_to_the_third_mode():
    exact = bessel_mode(3)[0]
    space = js.discretize(js.Mesh.disk(0.1), degree=2, surface_refinement=1)
    solution = js.solve(space, model_problem(u0=lambda x: exact(0.0, x)), 1.0, 1e-3)
    assert np.linalg.norm(space.surface_points, axis=1) == pytest.approx(1, abs=1e-14)
    for values, points in ((solution.u, space.points), (solution.p, space.surface_points)):
        assert jnp.abs(values[-1] - jax.vmap(exact, (None, 0))(1.0, points)).max() < 2e-4


@pytest.mark.parametrize(
    ("options", "bulk"),
    [
        ({"degree": 1}, js.Coefficients(beta=1.5, delta=0.05)),
        slow({"degree": 2, "surface_refinement": 1}, js.Coefficients(beta=1.5, delta=0.05)),
        slow({"degree": 2}, js.Coefficients(beta=1.5, delta=0.05, alpha=1.0, gamma=VARYING.gamma)),
    ],
)
def test_flux_converges(options, bulk):
    def exact(x):
        return jax.grad(lambda x: 1.5 * smooth(0.5, x) + 0.05 * jax.grad(smooth)(0.5, x))(x) @ x

    widths, misses = (0.2, 0.05), []
    for h in widths:
        space = js.discretize(js.Mesh.disk(h), **options)
        problem = manufactured(smooth, bulk, js.Coefficients(alpha=1.0))
        flux = final(space, problem, 0.5, 1e-3, flux=True).flux
        misses.append(np.std(flux - jax.vmap(exact)(space.trace_points)))
    # A normal derivative on the boundary is guaranteed half an order less than the gradient.
    assert order(widths, misses) > options["degree"] - 0.5
