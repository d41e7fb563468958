"""The two solvers against SciPy and against each other; single precision; lowering for CUDA."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from jax.interpreters import mlir
from support import assert_close, disk, model_problem, slow, swirl

import jaxsplit as js
from jaxsplit._linalg.direct.multifrontal import factorise
from jaxsplit._linalg.iterative import chebyshev
from jaxsplit._linalg.iterative.lanczos import spectral_bounds
from jaxsplit._linalg.sparse.matrix import Matrix
from jaxsplit._running.grid import TimeGrid
from jaxsplit._running.planning import Options, make_plan
from jaxsplit._space.blocks import fronts_of


def graded():
    mesh = js.Mesh.disk(0.1)
    return js.discretize(
        js.Mesh(mesh.points * (0.1 + (mesh.points**2).sum(1))[:, None], mesh.cells)
    )


@pytest.mark.parametrize(
    "space",
    [
        graded,
        lambda: disk(0.5, degree=6),
        slow(lambda: disk(0.2, degree=3)),
        slow(lambda: js.discretize(js.Mesh.ball(0.5), 2)),
    ],
)
def test_products_factors_and_bounds_against_scipy(space):
    host, rng = space()._host, np.random.default_rng(0)
    layout, (mass, stiffness) = host.bulk.layout, host.bulk.matrices
    symmetric = 100 * mass + stiffness
    noise = rng.normal(size=len(mass)) * mass
    values = symmetric + 30 * (noise - noise[layout.transposition()])
    b, pattern = rng.normal(size=len(host.interior)), host.geometry(float).bulk.pattern

    @jax.jit
    def ours(fronts, pattern, values, symmetric, b):
        factors, matrix = factorise(fronts, values, False), Matrix(pattern, symmetric)
        scale = jnp.where(matrix.diagonal() > 0, matrix.diagonal() ** -0.5, 0)
        return matrix @ b, factors.solve(b), factors.solve(b, True), spectral_bounds(matrix, scale)

    *vectors, bounds = ours(
        fronts_of(host, "coupled"), pattern, values, symmetric, layout.spread(b)
    )
    product, solved, transposed = (np.asarray(v)[layout.position] for v in vectors)
    assert_close(product, layout.to_scipy(symmetric) @ b, 1e-14)
    assert_close(solved, scipy.sparse.linalg.spsolve(layout.to_scipy(values), b), 1e-11)
    assert_close(transposed, scipy.sparse.linalg.spsolve(layout.to_scipy(values).T, b), 1e-11)
    dense = layout.to_scipy(symmetric).toarray()
    spectrum = np.linalg.eigvalsh(dense / np.sqrt(np.outer(np.diag(dense), np.diag(dense))))
    assert (
        0.8 * spectrum[0]
        < bounds[0]
        <= spectrum[0]
        < spectrum[-1]
        <= bounds[1]
        < 1.1 * spectrum[-1]
    )


@pytest.mark.parametrize(
    ("method", "gamma", "name"),
    [
        (js.Splitting(), None, "chebyshev"),
        slow(js.CrankNicolson(), None, "chebyshev"),
        slow(js.ImexCrankNicolson(), None, "chebyshev"),
        slow(js.Splitting(), swirl, "bicgstab"),
    ],
)
def test_chebyshev_is_within_1e_8_of_direct(method, gamma, name):
    space, problem = disk(0.15), model_problem(bulk=js.Coefficients(gamma=gamma))
    direct, iterated = (
        js.solve(space, problem, 20.0, space.mesh.h / 2, method=method, linear_solver=solver)
        for solver in (js.Direct(), js.Chebyshev())
    )
    assert (direct.linear_solver, iterated.linear_solver) == ("direct", name)
    assert_close(iterated.u, direct.u, 1e-8)


@pytest.mark.slow
def test_chebyshev_bounds_follow_traced_coefficients():
    def run(solver, beta):
        problem = model_problem(bulk=js.Coefficients(beta=beta))
        return js.solve(disk(0.15), problem, 0.5, 0.05, method=js.BDF2(), linear_solver=solver).u

    run, betas = jax.jit(jax.vmap(run, (None, 0)), static_argnums=0), jnp.array([0.0, 1.0, 1e4])
    assert_close(run(js.Chebyshev(), betas), run(js.Direct(), betas), 1e-7)


@pytest.mark.slow
def test_a_large_matrix_stored_in_single_precision_keeps_the_accuracy(monkeypatch):
    monkeypatch.setattr(chebyshev, "_CACHED_ENTRIES", 0)
    direct, iterated = (
        js.solve(disk(0.12), model_problem(), 20.0, 0.06, linear_solver=solver).u
        for solver in (js.Direct(), js.Chebyshev())
    )
    assert_close(iterated, direct, 1e-8)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_default_in_3d_iterates_on_the_surface_too():
    space = js.discretize(js.Mesh.ball(0.15))
    dt = space.mesh.h / 2
    grid, compiled = TimeGrid.spanning(0.0, 4.0, dt), Options(engine="jax")
    plan = make_plan(space, model_problem(), grid, js.Splitting(), options=compiled)
    assert not plan.inverter.fronts
    default, direct = (
        js.solve(space, model_problem(), 4.0, dt, linear_solver=solver, engine="jax").u
        for solver in (None, js.Direct())
    )
    assert_close(default, direct, 1e-8)


@pytest.mark.parametrize(("dt", "name"), [(0.01, "chebyshev"), (1.0, "direct")])
def test_the_default_solver_depends_on_the_step(dt, name):
    def run():
        return js.solve(disk(0.04), model_problem(), 10.0, dt, method=js.BDF2())

    assert jax.eval_shape(run).linear_solver == name


@pytest.mark.parametrize("solver", [js.Direct(), slow(js.Chebyshev())], ids=repr)
def test_single_precision_over_ten_thousand_steps(solver):
    single, double = (
        js.solve(disk(0.3), model_problem(), 10.0, 1e-3, linear_solver=solver, dtype=dtype).u
        for dtype in ("float32", "float64")
    )
    assert single.dtype == jnp.float32
    assert_close(single, double, 1e-4)


@pytest.mark.parametrize(
    "options",
    [{"linear_solver": js.Direct()}, {"linear_solver": js.Chebyshev()}, {"method": js.Gauss()}],
    ids=repr,
)
@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["forward", "gradient"])
def test_lowers_for_cuda_with_one_call_to_the_host_and_no_dense_matrix(
    options, transform, monkeypatch
):
    # JAX asks for a backend only to keep the Python function in.
    monkeypatch.setattr(mlir.ModuleContext, "get_backend", lambda *_, **__: jax.devices()[0].client)
    space = disk(0.2, degree=6) if "method" in options else disk(0.04)

    def loss(delta):
        problem = model_problem(bulk=js.Coefficients(delta=delta))
        return jnp.sum(js.solve(space, problem, 1.0, 0.01, **options).u ** 2)

    lowered = jax.jit(transform(loss)).trace(0.01).lower(lowering_platforms=("cuda",))
    text, size = lowered.as_text(debug_info=True), space._host.bulk.layout.size
    assert "stablehlo.while" in text
    assert f"{size}x{size}" not in text
    # It raises the error of a failed run: in a branch, and outside every loop.
    (place,) = re.findall(r"custom_call @\w*gpu_callback.*loc\((#loc\d+)\)", text)
    (name,) = re.findall(rf'^{place} = loc\("([^"]*)"', text, re.MULTILINE)
    assert "cond/" in name and "while" not in name, name


def test_an_exported_program_never_calls_the_host():
    def run(beta):
        return js.solve(disk(), model_problem(bulk=js.Coefficients(beta=beta)), 1.0, 0.01).u

    assert "callback" not in jax.export.export(jax.jit(run), platforms=["cuda"])(1.0).mlir_module()
