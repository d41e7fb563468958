"""Mixed boundaries, materials, point sources, modes and units, against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from support import METHODS, ROBUST, assert_close, disk, final, order, slow

import jaxsplit as js
from jaxsplit._experiments.norms import Integrator

SIDES = ["bottom", "top"]
# u = sin(ωx) cos(ωt) obeys ü + ∂ₓu = 0 at x = 1.
OMEGA = brentq(lambda w: w * np.tan(w) - 1, 3.2, 4.5)


def strip_mode(t, x):
    return jnp.sin(OMEGA * x[0]) * jnp.cos(OMEGA * t)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (js.Splitting(), {"degree": 2}),
        slow(js.CrankNicolson(), {"degree": 1}),
        slow(ROBUST, {"degree": 2, "surface_refinement": 1}),
    ],
)
def test_strip_clamped_at_one_end_and_kinetic_at_the_other(method, options):
    widths, errors = [], []
    for cells in (10, 20):
        mesh = js.Mesh.rectangle(1.0, 0.2, 2**0.5 / cells)
        space = js.discretize(mesh, dirichlet=["left"], neumann=SIDES, **options)
        u = final(space, js.Problem(u0=lambda x: strip_mode(0.0, x)), 0.2, 1e-4, method).u
        widths.append(mesh.h)
        errors.append(Integrator.of(space._host.bulk.elements).error(strip_mode, 0.2, u).l2)
    assert order(widths, errors) == pytest.approx(options["degree"] + 1, abs=0.1)


@pytest.mark.parametrize("method", [METHODS[0], *map(slow, METHODS[1:])], ids=repr)
@pytest.mark.parametrize("refinement", [0, slow(1)])
def test_prescribed_motion_has_order_two_in_time(method, refinement):
    """u = (1 + x + y) sin(3t + 1) lies in the space, so only the error in time remains."""

    def exact(t, x, args=None):
        return (1 + x[0] + x[1]) * jnp.sin(3 * t + 1)

    mesh = js.Mesh.rectangle(1.0, 1.0, 0.5)
    space = js.discretize(mesh, surface_refinement=refinement, dirichlet=["left", *SIDES])
    problem = js.Problem(
        u0=lambda x: exact(0.0, x),
        v0=lambda x: jax.grad(exact)(0.0, x),
        f_bulk=lambda t, x, u, args: -9 * exact(t, x),
        f_surface=lambda t, x, u, args: -9 * exact(t, x) + jnp.sin(3 * t + 1),
        motion=exact,
    )
    steps = 2e-3, 1e-3, 5e-4
    results = [final(space, problem, 1.0, dt, method).u for dt in steps]
    changes = np.abs(np.diff(results, axis=0)).max(axis=1)
    assert order(steps[:2], changes) == pytest.approx(2, abs=0.1)
    # A refined surface adds an error in space where it meets a clamped part under load.
    expected = jax.vmap(exact, (None, 0))(1.0, space.points)
    assert_close(results[-1], expected, 2e-3 if refinement else 1e-5)


def test_reflection_and_transmission_without_a_kinetic_surface():
    def pulse(x):
        return jnp.exp(-((x / 0.15) ** 2))

    mesh = js.Mesh.rectangle(4.0, 1 / 32, 2**0.5 / 32).with_parts(
        regions={"heavy": lambda x: x[0] > 2}
    )
    space = js.discretize(mesh, 2, dirichlet=["left", "right"], neumann=SIDES)
    problem = js.Problem(
        bulk=js.Coefficients(rho={"heavy": 4.0, "default": 1.0}),
        u0=lambda x: pulse(x[0] - 1.2),
        v0=lambda x: -jax.grad(pulse)(x[0] - 1.2),
    )
    solution, x = js.solve(space, problem, 1.6, 5e-4), space.points[:, 0]
    # The impedances are 1 and 2, and the speeds 1 and ½.
    assert_close(solution.u[-1], -pulse(x - 1.2) / 3 + 2 / 3 * pulse(2 * (x - 2.4)), 5e-3)
    assert solution.p.shape == (1, 0)


def test_source_and_sensor_are_reciprocal():
    def heard(source, sensor):
        problem = js.Problem(
            bulk=js.Coefficients(beta=lambda x: 1 + x[0] ** 2, delta=0.01),
            point_sources=[js.PointSource(source, js.Ricker(1.5))],
        )
        save = js.Save(sensors=[sensor])
        return js.solve(disk(), problem, 3.0, 0.02, method=js.CrankNicolson(), save=save).sensors

    assert_close(heard([0.31, -0.2], [0.0, 1.0]), heard([0.0, 1.0], [0.31, -0.2]), 1e-11)


@pytest.mark.slow
def test_a_sampled_strike_gives_its_impulse():
    signal = js.SampledSignal([0.1, 0.2, 0.3], [0.0, 1.0, 0.0])
    problem = js.Problem(point_sources=[js.PointSource([0.3, 0.2], signal, 5.0)])
    host, mass = disk()._host, []
    for assembly in (host.bulk, host.surface):
        mass.append(assembly.layout.to_scipy(assembly.matrices[0]).sum(axis=0))
    v = js.solve(disk(), problem, 1.0, 0.01, method=js.CrankNicolson()).v[-1]
    assert mass[0] @ v + mass[1] @ v[host.trace_nodes] == pytest.approx(0.5, rel=1e-10)


def test_signals():
    assert js.Ricker(2.0)(0.75) == pytest.approx(1)
    assert js.Ricker(2.0, 0.0)(1 / (2 * np.pi * 2**0.5)) == pytest.approx(0, abs=1e-15)
    assert js.GaussianPulse(0.1)(0.7) == pytest.approx(np.exp(-0.5))
    assert js.ToneBurst(1.0, 2.5)(np.array([-1, 1.25, 3])) == pytest.approx([0, 1, 0], abs=1e-15)
    assert js.SampledSignal([0, 2e-20], [1, 3])(np.array([1e-20, 1.0])) == pytest.approx([2, 0])


@pytest.mark.slow
def test_every_way_to_give_a_coefficient_agrees():
    mesh = js.Mesh.rectangle(1.0, 1.0, 2**0.5 / 4).with_parts(
        regions={"east": lambda x: x[0] > 0.5}
    )
    space, per_cell, per_facet = js.discretize(mesh), np.ones(32), np.ones(16)
    per_cell[mesh.regions["east"]], per_facet[mesh.boundaries["top"]] = 2, 3
    forms = [
        ({"east": 2, "default": 1}, {"top": 3, "default": 1}),
        (per_cell, per_facet),
        (lambda x: 1.0 + (x[0] > 0.5), lambda x: 3.0 if x[1] > 0.999 else 1.0),
    ]
    results = [
        js.solve(
            space,
            js.Problem(
                bulk=js.Coefficients(beta=b),
                surface=js.Coefficients(rho=r),
                u0=lambda x: x[0] * x[1],
            ),
            0.5,
            0.01,
        ).u
        for b, r in forms
    ]
    assert_close(results[1], results[0], 1e-13)
    assert_close(results[2], results[0], 1e-13)


@pytest.mark.parametrize("solver", [js.Direct(), slow(js.Chebyshev())], ids=repr)
def test_the_units_do_not_matter(solver):
    """Lengths, times and masses in other units; every number changes, and no result."""

    def run(length, time, mass):
        mesh = js.Mesh(length * disk().points, disk().mesh.cells)
        sides = [
            js.Coefficients(m, m * length**2 / time**2, m / time**2, 0.01 * m * length**2 / time)
            for m in (mass / length**2, mass / length)
        ]
        problem = js.Problem(
            bulk=sides[0],
            surface=sides[1],
            u0=length * disk().points[:, 0],
            f_surface=lambda t, x, u, args: -args * u**3,
            args=mass / length**3 / time**2,
        )
        space, save = js.discretize(mesh), js.Save(sensors=length * np.array([[0.6, 0.8]]))
        solution = js.solve(space, problem, time, 0.02 * time, save=save, linear_solver=solver)
        return solution.sensors / length, js.stable_dt(space, problem) / time

    expected = run(1.0, 1.0, 1.0)
    for units in ((1e3, 1.0, 1e-3), (1e-6, 1e-9, 1e-15)):
        sensors, limit = run(*units)
        assert_close(sensors, expected[0], 1e-9)
        assert limit == pytest.approx(expected[1], rel=1e-6)


def test_boundary_parts_by_name_and_predicate():
    mesh = js.Mesh.rectangle(1.0, 1.0, 0.5)
    named = js.discretize(mesh, dirichlet=["left"], neumann=SIDES)
    chosen = js.discretize(mesh, dirichlet=[lambda x: x[0] < 0.01], neumann=SIDES)
    assert (named.surface_points[:, 0] == 1).all()
    assert np.array_equal(named.surface_points, chosen.surface_points)
    with pytest.raises(js.InputError, match=r"Did you mean 'left'.*'top'"):
        js.discretize(mesh, dirichlet=["lefft"])
    with pytest.raises(js.InputError, match="overlap"):
        js.discretize(mesh, dirichlet=["left"], neumann=["left"])
