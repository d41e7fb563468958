"""Gauss collocation against a dense Runge–Kutta step, its orders, and traces between steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import DenseModel
from methods.test_methods import BULK, SEMILINEAR, SURFACE, source, start
from scipy.integrate import solve_ivp
from support import assert_close, disk, final, model_problem, order, slow, swirl

import jaxsplit as js
from jaxsplit._methods.collocation import tableau

SENSORS = [[0.3, 0.1], [0.0, -1.0]]


def exactly_in_time(space, t_end, forces=source):
    """(u, p) of the semi-discrete problem, from SciPy's order 8 method."""
    model = DenseModel(space, BULK, SURFACE, forces)
    response = model.inverse(model.M, np.eye(len(model.M)))

    def slope(t, y):
        z, v = np.split(y, 2)
        return np.concatenate([v, response @ (model.load(t, z) - model.D @ v - model.A @ z)])

    z = model.extend @ start(model.points.T)[model.kind != 2]
    y = solve_ivp(slope, (0, t_end), [*z, *0 * z], "DOP853", rtol=1e-13, atol=1e-15).y
    return y[: len(z), -1]


@pytest.mark.parametrize(
    ("stages", "steps"),
    [slow(1, 400), (2, 100), slow(3, 40), slow(4, 28), (5, 20)],
)
def test_order_with_a_nonlinear_source_that_varies_in_time(stages, steps):
    space, errors = disk(0.8), []
    exact = exactly_in_time(space, 8.0)
    for count in (2 * steps, 3 * steps):
        fields = final(space, SEMILINEAR, 8.0, 8.0 / count, js.Gauss(stages))
        errors.append(np.linalg.norm(np.concatenate([fields.u, fields.p]) - exact))
    assert order([3, 2], errors) == pytest.approx(2 * stages, abs=0.1)


@pytest.mark.parametrize(
    "options",
    [{"surface_refinement": 1, "surface_degree": 4}, slow({"degree": 4}), slow({"degree": 2})],
    ids=str,
)
def test_other_spaces_agree_with_dense_matrices(options):
    space = disk(0.8, **options)
    fields = final(space, SEMILINEAR, 0.5, 0.005, js.Gauss(4))
    assert_close(np.concatenate([fields.u, fields.p]), exactly_in_time(space, 0.5), 1e-8)


def driven(delta=0.02):
    return js.Problem(
        bulk=js.Coefficients(delta=delta, alpha=1.0, gamma=lambda x: jnp.array([0.3, 0.0]) * x[0]),
        surface=js.Coefficients(alpha=1.0),
        point_sources=[js.PointSource([0.6, 0.3], js.Ricker(0.5))],
        motion=lambda t, x, args: jnp.sin(t) ** 2 * (1 + x[1]),
    )


def strip():
    return js.discretize(js.Mesh.rectangle(1.0, 1.0, 0.6), dirichlet="left", neumann="top")


@pytest.mark.parametrize(("stages", "steps"), [slow(1, 400), slow(2, 200), (3, 100), slow(4, 40)])
def test_order_with_motion_advection_and_a_point_source(stages, steps):
    space, problem = strip(), driven()
    u = [final(space, problem, 4.0, 4.0 / (k * steps), js.Gauss(stages)).u for k in (1, 2, 4)]
    assert order([2, 1], np.abs(np.diff(u, axis=0)).max(axis=1)) == pytest.approx(
        2 * stages, abs=0.1
    )
    fine = final(space, problem, 4.0, 2e-4, js.CrankNicolson()).u
    assert_close(u[-1], fine, 1e-6 if stages > 1 else 1e-4)


@pytest.mark.slow
def test_a_kink_in_the_motion():
    problem = js.Problem(motion=lambda t, x, args: jnp.clip(t - 0.333, 0, 1))
    fine = final(strip(), problem, 3.0, 1e-4, js.CrankNicolson()).u
    assert_close(final(strip(), problem, 3.0, 0.02, js.Gauss()).u, fine, 2e-3)


@pytest.mark.parametrize("stages", [4, slow(1), slow(5), slow(8)])
def test_energy_is_conserved(stages):
    """Over 1,000 steps, to round-off times the condition of the stages' eigenvectors."""
    save, method = js.Save(energy=True), js.Gauss(stages)
    energy = js.solve(disk(degree=5), model_problem(), 300.0, 0.3, method=method, save=save).energy
    assert jnp.abs(energy / energy[0] - 1).max() < 1e-12 * np.linalg.cond(
        np.linalg.eig(tableau(stages).matrix)[1]
    )


@pytest.mark.parametrize(
    ("method", "steps"),
    [(js.Gauss(4), 4), slow(js.Gauss(2), 8), slow(js.Gauss(6), 2), (js.Splitting(), 200)],
    ids=repr,
)
def test_sensors_between_steps_are_as_accurate_as_the_steps(method, steps):
    """A discrete mode, so that all of the error is the method's. `steps` are per period."""
    space = disk()
    modes = js.natural_modes(space, model_problem(), 3)
    omega, problem = float(modes.omega[2]), model_problem(u0=modes.u[2])
    period = 2 * np.pi / omega
    times = np.linspace(0, 4 * period, 4 * steps * 7 + 1)
    save = js.Save(sensors=SENSORS, times=times, sensor_velocity=True, energy=True)
    solution = js.solve(space, problem, 4 * period, period / steps, method=method, save=save)
    assert np.array_equal(solution.t_steps, times)
    assert solution.energy.shape == times.shape
    phases = omega * times[:, None]
    z = np.abs(solution.sensors / solution.sensors[:1] - np.cos(phases))
    v = np.abs(solution.sensor_velocity / solution.sensors[:1] / omega + np.sin(phases))
    at_steps = np.hypot(z, v)[::7].max()
    assert max(z.max(), v.max()) < 1.5 * at_steps < 0.05


@pytest.mark.parametrize("steps", [12, slow(1), slow(2)])
def test_sensors_between_steps_under_a_source(steps):
    problem = js.Problem(f_bulk=lambda t, x, u, args: jnp.sin(3 * t) * (1 + x[0]))
    times = np.linspace(0, 0.5 * steps, 10 * steps + 1)
    coarse, fine = (
        js.solve(disk(0.8), problem, times[-1], dt, method=js.Gauss(), save=save).sensors
        for dt, save in (
            (0.5, js.Save(sensors=SENSORS, times=times)),
            (0.05, js.Save(sensors=SENSORS)),
        )
    )
    errors = np.abs(coarse - fine)
    assert errors.max() < (3 if steps > 2 else 100) * errors[::10].max()
    assert_close(coarse, fine, 1e-3)


def test_times_outside_the_run_are_refused():
    with pytest.raises(js.InputError, match="run for longer"):
        js.solve(disk(), model_problem(), 1.0, 0.1, save=js.Save(sensors=SENSORS, times=[1.01]))


@pytest.mark.parametrize("nonlinear", [False, slow(True)])
def test_derivatives_in_both_modes(nonlinear):
    space, save = disk(0.8, degree=4), js.Save(sensors=SENSORS, times=[0.13, 0.77, 1.0])

    def loss(theta):
        problem = model_problem(
            bulk=js.Coefficients(beta=lambda x: theta[0] + 0.1 * x[0], delta=theta[1], gamma=swirl),
            f_bulk=lambda t, x, u, a: a * (jnp.sin(t) - (u**3 if nonlinear else 0)),
            args=theta[2],
        )
        return jnp.sum(
            js.solve(space, problem, 1.0, 0.2, method=js.Gauss(3), save=save).sensors ** 2
        )

    theta, direction = jnp.array([1.1, 0.02, 0.7]), jnp.array([1.0, -0.3, 0.5])
    along = jax.jit(lambda theta: jax.jvp(loss, (theta,), (direction,)))
    difference = (along(theta + 1e-6 * direction)[0] - along(theta - 1e-6 * direction)[0]) / 2e-6
    assert along(theta)[1] == pytest.approx(float(difference), rel=1e-6)
    assert jax.jit(jax.grad(loss))(theta) @ direction == pytest.approx(
        float(along(theta)[1]), rel=1e-9
    )


@pytest.mark.slow
@pytest.mark.optimised
def test_a_batch_resuming_and_single_precision():
    def run(beta, t_end=4.0, **options):
        problem = model_problem(bulk=js.Coefficients(beta=beta), f_bulk=source)
        return js.solve(disk(degree=4), problem, t_end, 0.1, method=js.Gauss(), **options)

    whole = run(1.2).u
    assert_close(jax.vmap(run)(jnp.array([1.0, 1.2])).u[1], whole, 1e-10)
    assert_close(run(1.2, start=run(1.2, 2.0)).u, whole, 1e-13)
    single = run(1.2, dtype="float32", save=js.Save(sensors=SENSORS, times=[0.33]))
    assert single.u.dtype == single.sensors.dtype == jnp.float32
    assert_close(single.u, whole, 1e-4)


@pytest.mark.slow
def test_a_stiff_source_and_growth_from_a_small_start():
    def spring(t, x, u, args):
        return 30 * (u - u**3)

    problem = js.Problem(u0=1e-3, f_bulk=spring, f_surface=spring)
    exact = solve_ivp(
        lambda t, y: [y[1], spring(t, 0, y[0], 0)], (0, 2), [1e-3, 0], rtol=1e-11, atol=1e-14
    )
    u = js.solve(disk(), problem, 2.0, 0.2, method=js.Gauss(6)).u[-1]
    assert_close(u, np.full(len(u), exact.y[0, -1]), 1e-4)


@pytest.mark.slow
def test_a_pulse_inside_one_step_is_no_blow_up():
    problem = js.Problem(point_sources=[js.PointSource([0, 0], js.GaussianPulse(0.02, 0.25))])
    assert js.solve(disk(), problem, 10.0, 0.5, method=js.Gauss(5)).ok


def test_an_iterative_solver_is_refused_with_the_remedy():
    with pytest.raises(js.InputError, match=r"use CrankNicolson\(\)"):
        js.solve(disk(), js.Problem(), 1.0, 0.1, method=js.Gauss(), linear_solver=js.Chebyshev())
    with pytest.raises(js.InputError, match="from 1 to 8"):
        js.Gauss(9)
    with pytest.raises(js.InputError, match="at most 5 stages"):
        js.solve(disk(), js.Problem(), 1.0, 0.1, method=js.Gauss(6), dtype="float32")
