"""What users of JAX and of notebooks take for granted."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, disk, model_problem, slow

import jaxsplit as js
from jaxsplit._running.schedule import run_whole

SENSORS = {"inner": [0.3, 0.1], "rim": [0.0, -1.0]}
SAVE, T = js.Save(sensors=SENSORS), np.linspace(0, 0.4, 21)


def traces(beta, space=None, **options):
    problem = model_problem(bulk=js.Coefficients(beta=beta))
    return js.solve(space or disk(), problem, 0.4, 0.02, save=SAVE, **options).sensors


def misfit():
    data = js.Measurements(T, list(SENSORS.values()), np.cos(T)[:, None] * [0.5, 0.1], noise=0.1)
    bounds = {"bulk.beta": (0, 5), "sensors.*.gain": (0, 2), "sensors.delay": (-0.05, 0.05)}
    return js.Misfit(disk(), js.Problem(u0=disk().points[:, 0] ** 2), data, bounds, 0.02)


def test_the_derivative_of_a_batch_keeps_its_members_apart():
    """As many members as sensors, so that a mix-up of these axes would raise no error."""
    betas, batched = jnp.array([0.8, 1.3]), jax.jit(jax.vmap(traces))
    values, slopes = jax.jvp(batched, (betas,), (jnp.array([1.0, 0.0]),))
    assert_close(values, batched(betas), 1e-12)
    step = np.array([1e-5, 0])
    assert_close(slopes, (batched(betas + step) - batched(betas - step)) / 2e-5, 1e-7)


def of_misfit():
    function = misfit()
    names = "bulk.beta", "sensors.sensor 1.gain", "sensors.delay"
    return lambda p: function(
        function.start | dict(zip(names, p * np.array([1, 1, 0.013]), strict=True))
    )


def test_a_misfit_can_be_made_while_tracing():
    assert jax.eval_shape(lambda p: of_misfit()(p), np.ones(3)).shape == ()


def of_shape():
    return lambda p: jnp.sum(traces(p[0], disk().deformed(lambda x: p[1:] * x)) ** 2)


def of_positions_and_times():
    def loss(p):
        source = js.PointSource(p[:2] / 5, js.Ricker(3 * p[2], 0.1))
        save = js.Save(sensors=-p[None, 1:] / 7, times=p / 5, sensor_acceleration=True)
        problem = js.Problem(point_sources=[source], damping_bulk=lambda t, x, u, v, _: v**3)
        run = js.solve(disk(degree=2), problem, 0.4, 0.05, method=js.Gauss(2), save=save)
        return jnp.sum(run.sensor_acceleration**2)

    return loss


@pytest.mark.parametrize("make", [slow(of_misfit), slow(of_shape), slow(of_positions_and_times)])
def test_second_derivatives(make):
    p, direction = np.array([1.1, 1.2, 1.05]), np.array([0.7, -1.0, 0.4])
    along = jax.jit(lambda p: jax.jvp(jax.grad(make()), (p,), (direction,)))
    ahead, behind = (along(p + step * direction)[0] for step in (1e-5, -1e-5))
    assert_close(along(p)[1], (ahead - behind) / 2e-5, 1e-5)


def test_a_pickled_solution_continues_on_its_space():
    first = js.solve(disk(), model_problem(), 0.4, 0.02, save=SAVE)
    copy = pickle.loads(pickle.dumps(first))
    later = [js.solve(disk(), model_problem(), 0.8, 0.02, start=each).u for each in (first, copy)]
    np.testing.assert_array_equal(*later)
    with pytest.raises(js.InputError, match="same space"):
        js.solve(disk(0.4), model_problem(), 0.8, 0.02, start=copy)


def test_a_misfit_can_be_pickled():
    original = misfit()
    copy = pickle.loads(pickle.dumps(original))
    assert 0 < copy(original.start) == original(original.start) < np.inf


def test_a_changing_number_in_a_closure_is_not_compiled_in():
    def run(strength):
        problem = js.Problem(f_bulk=lambda t, x, u, args: strength * jnp.cos(2.5 * t) * x[1])
        return js.solve(disk(), problem, 0.4, 0.02, method=js.CrankNicolson(), engine="jax").u

    first, _ = run(1.5), run(2.5)
    compiled = run_whole.compiled._cache_size()
    for strength in (0.3, 7.0):
        assert_close(run(strength), strength / 1.5 * first, 1e-12)
    assert run_whole.compiled._cache_size() == compiled


def test_labelled_arrays():
    solution = js.solve(disk(), model_problem(), 0.4, 0.02, save=SAVE)
    arrays = solution.to_xarray()
    assert arrays.sensors.sel(sensor="rim", t_steps=0.4) == solution.sensors[-1, 1]
    assert arrays.sensor_y.sel(sensor="rim") == -1
    np.testing.assert_array_equal(np.column_stack([arrays.u.x, arrays.u.y]), disk().points)
    batch = jax.tree.map(lambda x: jnp.stack([x, x]), solution).to_xarray()
    assert batch.u.dims == ("batch_0", "t", "point")


def test_summaries_in_a_notebook():
    assert (
        "20 of dt = 0.02" in js.solve(disk(), model_problem(), 0.4, 0.02, save=SAVE)._repr_html_()
    )
    summary = js.Mesh.disk(0.5).with_parts(regions={"<b>": lambda x: x[0] > 0})._repr_html_()
    assert "&lt;b&gt;" in summary and "<b> (" not in summary
