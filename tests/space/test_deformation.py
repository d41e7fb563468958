"""Deformed spaces, and their derivatives against new meshes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, bump, disk, model_problem, slow

import jaxsplit as js

SENSORS = [[0.3, 0.1], [-0.2, -0.6]]


def warp(x, p):
    return jnp.stack([p[0] * x[0] + p[1] * x[1] ** 2, x[1] + p[1] * x[0] * x[1]])


def shaped_problem():
    return js.Problem(
        bulk=js.Coefficients(beta=lambda x: 1 + 0.2 * x[0], gamma=lambda x: 0 * x + 0.1, alpha=0.5),
        surface=js.Coefficients(kappa=1.0, alpha=0.5),
        u0=bump,
        f_bulk=lambda t, x, u, _: x[1] * t,
        point_sources=[js.PointSource([0.1, 0.35], js.Ricker(1.0))],
    )


@pytest.mark.filterwarnings("ignore:The damping is too strong")
@pytest.mark.parametrize("method", [slow(js.Gauss(2)), slow(js.Splitting())], ids=repr)
def test_shape_derivatives_are_those_of_new_meshes(method):
    mesh, edges = js.Mesh.disk(0.5), {"absorbing": lambda x: x[0] < -0.6}
    mesh = mesh.with_parts(boundaries={"open": edges["absorbing"]})

    def outputs(space):
        traces = js.solve(
            space, shaped_problem(), 1.0, 0.01, method=method, save=js.Save(sensors=SENSORS)
        ).sensors
        return jnp.concatenate(
            [traces[::20].ravel(), js.natural_modes(space, shaped_problem(), 3).omega]
        )

    def anew(p):
        moved = js.Mesh(np.array([warp(x, p) for x in mesh.points]), mesh.cells)
        moved = moved.with_parts(boundaries={"open": mesh.boundaries["open"]})
        return outputs(js.discretize(moved, absorbing=["open"]))

    base, p = js.discretize(mesh, absorbing=["open"]), np.array([1.2, 0.1])
    expected = np.column_stack([(anew(p + d) - anew(p - d)) / 2e-5 for d in 1e-5 * np.eye(2)])
    assert_close(outputs(base.deformed(lambda x: warp(x, p))), anew(p), 1e-9)
    found = jax.jit(jax.jacrev(lambda p: outputs(base.deformed(lambda x: warp(x, p)))))(p)
    assert_close(found, expected, 1e-6)


@pytest.mark.slow
def test_the_radius_of_a_disk_keeps_its_pairs():
    space = disk(degree=3, dirichlet="boundary")

    def omega(radius):
        return js.natural_modes(space.deformed(lambda x: radius * x), js.Problem(), 3).omega

    assert_close(jax.jacrev(omega)(2.0), -omega(1.0) / 4, 1e-8)
    assert_close(jax.vmap(omega)(jnp.array([1.0, 2.0]))[1], omega(1.0) / 2, 1e-8)


def test_a_deformed_space_compiles_nothing_and_refuses_a_fold():
    from jaxsplit._running.schedule import run_whole

    def run(space):
        options = {"method": js.CrankNicolson(), "throw": False, "engine": "jax"}
        return js.solve(space, model_problem(), 0.5, 0.05, **options)

    run(disk())
    known = run_whole.compiled._cache_size()
    wider = disk().deformed(lambda x: 2 * x)
    assert run(wider).ok
    assert (run_whole.compiled._cache_size(), wider.mesh.volume) == (
        known,
        4 * disk().mesh.volume,
    )
    with pytest.raises(js.InputError, match="folds"):
        disk().deformed(lambda x: x * (0.6 - x[0]))


@pytest.mark.slow
def test_a_traced_fold_fails_the_run():
    def ok(c):
        return js.solve(
            disk().deformed(lambda x: x * (c - x[0])), model_problem(), 0.1, 0.01, throw=False
        ).ok

    assert jax.vmap(ok)(jnp.array([5.0, 0.6])).tolist() == [True, False]
