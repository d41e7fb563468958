"""What `solve` saves, how it continues, and how it behaves under JAX's transformations."""

import logging
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, bump, disk, model_problem, slow

import jaxsplit as js

SENSORS = [[0.3, 0.1], [np.cos(0.2), np.sin(0.2)]]  # the second is outside the polygon
ALL = js.Save(1, SENSORS, energy=True, sensor_velocity=True)


@pytest.fixture(scope="module")
def whole():
    return js.solve(disk(), model_problem(), 0.5, 0.01, save=ALL)


def test_shapes_and_times(whole):
    n, m = len(disk().points), len(disk().surface_points)
    assert (whole.u.shape, whole.v.shape, whole.p.shape) == ((51, n), (51, n), (51, m))
    assert (whole.sensors.shape, whole.energy.shape) == ((51, 2), (51,))
    assert_close(whole.t, np.linspace(0, 0.5, 51), 1e-15)
    assert_close(whole.u[0], jax.vmap(bump)(disk().points), 1e-15)
    assert whole.ok
    assert whole.linear_solver == "direct"
    assert_close(whole.sensor_velocity[1:-1], np.gradient(whole.sensors, 0.01, axis=0)[1:-1], 5e-3)


@pytest.mark.parametrize("every", [7, slow(2), slow(23), slow(50), slow(1000), slow(None)])
def test_every_keeps_its_steps_and_the_last(whole, every):
    some = js.solve(disk(), model_problem(), 0.5, 0.01, save=js.Save(every, SENSORS))
    steps = np.array([50] if every is None else [*range(0, 50, every), 50])
    assert_close(some.t, whole.t[steps], 0)
    assert_close(some.u, whole.u[steps], 1e-13)
    assert_close(some.sensors, whole.sensors, 1e-13)
    assert some.energy is None


@pytest.mark.parametrize(("t_end", "dt"), [(0.5, 0.0101), (0.1 * 3, 0.006), (3.5, 0.07)])
def test_the_step_count_is_rounded_up_but_forgives_round_off(t_end, dt):
    solution = js.solve(disk(), model_problem(), t_end, dt, save=ALL)
    assert (len(solution.t), solution.t[-1], solution.dt) == (51, t_end, t_end / 50)


def test_sensors_interpolate_a_linear_field_exactly():
    solution = js.solve(disk(), model_problem(u0=lambda x: x[0] - 2 * x[1]), 0.5, 0.01, save=ALL)
    assert_close(solution.sensors[0], np.array(SENSORS) @ [1, -2], 1e-14)


def test_a_continued_run_equals_an_unbroken_one():
    unbroken = js.solve(disk(), model_problem(), 1.0, 0.02, save=ALL)
    first = js.solve(disk(), model_problem(), 0.5, 0.01, save=ALL)
    same = js.solve(disk(), model_problem(), 1.0, 0.01, save=ALL, start=first)
    fine = js.solve(disk(), model_problem(), 1.0, 0.01, save=js.Save(sensors=SENSORS))
    assert_close(same.u[-1], fine.u[-1], 1e-13)
    assert_close(same.sensors, fine.sensors[50:], 1e-13)
    assert same.t[0] == 0.5
    assert np.abs(same.u[-1] - unbroken.u[-1]).max() > 1e-5


@pytest.mark.slow
def test_continuing_with_another_method_and_step(whole):
    later = js.solve(disk(), model_problem(), 1.0, 0.004, method=js.CrankNicolson(), start=whole)
    assert_close(later.u, js.solve(disk(), model_problem(), 1.0, 0.004).u, 5e-3)


def test_new_values_and_fresh_lambdas_cause_no_compilation(caplog):
    def run(value):
        problem = js.Problem(
            bulk=js.Coefficients(delta=value, kappa=int(10 * value)),
            u0=disk().points[:, 0] * value,
            f_bulk=lambda t, x, u, args: args * jnp.where(t > 0, t, 0),
            args=value,
        )
        return js.solve(disk(), problem, 0.1, 0.01).u

    first = run(0.0)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        second = run(0.2)
    assert "Compiling" not in caplog.text
    assert np.abs(second - first).max() > 0.1


def test_vmap_flags_the_members_that_fail():
    def run(space, rho):
        problem = model_problem(surface=js.Coefficients(rho=rho, beta=rho))
        return js.solve(space, problem, 0.5, 0.01, save=ALL, throw=False)

    batch = jax.jit(jax.vmap(run, (None, 0)))(disk(), jnp.array([1.0, 1e-3, -1.0]))
    assert batch.ok.tolist() == [True, False, False]
    assert_close(batch.u[0], run(disk(), 1.0).u, 1e-12)
    assert jnp.isnan(batch.u[1:]).all()
    assert 0 < batch.failure_time[1] <= 0.5


@pytest.mark.parametrize(
    ("solver", "members"), [(None, 3), (None, 16), slow(js.Direct(), 3)], ids=repr
)
def test_vmap_on_a_larger_mesh_in_turn_and_together(solver, members):
    def run(beta):
        problem = model_problem(bulk=js.Coefficients(beta=beta))
        return js.solve(disk(0.07), problem, 0.4, 0.02, linear_solver=solver).u

    betas = jnp.linspace(0.5, 1.5, members)
    assert_close(jax.vmap(run)(betas), np.array([run(beta) for beta in betas]), 1e-8)


@pytest.mark.parametrize(
    ("h", "solver", "transform"),
    [
        (0.07, js.Chebyshev(), lambda f: f),
        slow(0.07, js.Direct(), lambda f: f),
        slow(0.07, js.Chebyshev(), jax.grad),
        slow(0.5, js.Chebyshev(), jax.grad),
    ],
)
def test_vmap_of_a_run_that_only_some_members_take(h, solver, transform):
    @transform
    def run(beta):
        problem = model_problem(bulk=js.Coefficients(beta=beta))
        return js.solve(disk(h), problem, 0.4, 0.02, linear_solver=solver).u.sum()

    results = jax.vmap(lambda beta: jax.lax.cond(beta > 1, run, jnp.negative, beta))
    assert_close(results(jnp.array([0.5, 1.5])), np.array([-0.5, run(1.5)]), 1e-8)


def test_a_blow_up_raises_with_its_time_and_a_remedy():
    with pytest.raises(js.SimulationError, match=r"blew up by t = .*smaller dt") as caught:
        js.solve(disk(), model_problem(), 50.0, 1.0, save=ALL)
    assert 0 < caught.value.time <= 50


@pytest.mark.slow
def test_a_blow_up_raises_under_jit():
    with pytest.raises(Exception, match="blew up"):
        jax.jit(lambda p: js.solve(disk(), p, 50.0, 1.0).u)(model_problem()).block_until_ready()


@pytest.mark.slow
@pytest.mark.parametrize(
    "source", [lambda t, x, u, args: 4 * u, lambda t, x, u, args: jnp.exp(2 * t) * (t > 3)]
)
def test_true_growth_is_no_blow_up(source):
    solution = js.solve(disk(), js.Problem(u0=1e-3, f_bulk=source, f_surface=source), 10.0, 0.01)
    assert 1e4 < solution.u.mean() < 1e9


@pytest.mark.slow
def test_memory_follows_what_is_saved():
    def temporary_bytes(steps):
        run = jax.jit(lambda p: js.solve(disk(), p, steps * 0.01, 0.01).u)
        return run.lower(model_problem()).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(10**6) < temporary_bytes(100) + 20_000


@pytest.mark.slow
def test_progress_is_shown_on_request(capfd):
    js.solve(disk(), model_problem(), 0.5, 0.01, progress=True)
    jax.effects_barrier()
    assert "50/50" in capfd.readouterr().err


def test_importing_changes_no_setting_and_single_precision_must_be_asked_for():
    program = """
import jax
before = dict(jax.config.values)
import jaxsplit as js
assert all(jax.config.values[key] == value for key, value in before.items())
js.solve(js.discretize(js.Mesh.disk(1.0)), js.Problem(), 1.0, 0.1)
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert 'jax.config.update("jax_enable_x64", True)' in result.stderr


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        ({"bulk": js.Coefficients(beta=-1)}, {}, "bulk.beta must be finite and non-negative"),
        ({"bulk": js.Coefficients(rho=0)}, {}, "bulk.rho must be finite and positive"),
        ({"bulk": js.Coefficients(delta=np.nan)}, {}, "bulk.delta must be finite"),
        ({"bulk": js.Coefficients(beta=np.ones(3))}, {}, "one value per cell"),
        ({"bulk": js.Coefficients(beta={"steel": 1})}, {}, "no region named 'steel'"),
        ({"u0": np.ones(3)}, {}, "one value per point"),
        ({"u0": lambda x: x}, {}, "must return one real number"),
        ({"u0": lambda x: x[2]}, {}, "u0"),
        ({"v0": lambda x: 1 / (x @ x)}, {}, "v0 must be finite"),
        ({"f_bulk": lambda t, x: t}, {}, r"f_bulk\(t, x, u, args\)"),
        ({"f_bulk": lambda t, x, u, args: np.sin(t)}, {}, "jax.numpy"),
        ({"motion": lambda t, x, args: t}, {}, "needs a clamped boundary"),
        ({}, {"save": js.Save(sensors=[[1.2, 0]])}, "outside the domain"),
        ({}, {"save": js.Save(sensors=[0.2, 0])}, "list of points"),
        ({}, {"dt": 0}, "dt must be positive"),
        ({}, {"dt": 1e-12}, "the limit is"),
        ({}, {"dt": 2e-9, "save": js.Save(every=1), "space": disk(0.07)}, "of memory"),
        ({}, {"method": "cn"}, "method must be like"),
        ({}, {"linear_solver": "lu"}, "linear_solver must be"),
        ({}, {"dtype": "float16"}, "dtype must be"),
    ],
)
def test_bad_input_names_its_cause(problem, options, message):
    arguments = {"space": disk(), "problem": js.Problem(**problem), "t_end": 1, "dt": 0.1}
    with pytest.raises(js.InputError, match=message):
        js.solve(**arguments | options)
