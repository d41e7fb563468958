"""The factorisation by BLAS, against dense solves and against the other two factorisations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from support import assert_close

import jaxsplit as js
from jaxsplit._linalg.direct import host
from jaxsplit._linalg.direct.fronts import Entries, analyse
from jaxsplit._space import blocks

SENSORS = [[0.3, 0.4, 0.2], [1.0, 0.5, 0.5]]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """So that small fronts have several panels and halves, and threads."""
    for name, value in (("_PANEL", 16), ("_BLOCK", 7), ("_FEWEST_THREADED", 0)):
        monkeypatch.setattr(host, name, value)


@pytest.mark.parametrize("kind", ["definite", "indefinite", "complex", "unsymmetric", "two bodies"])
def test_it_solves_like_a_dense_solver(kind):
    line, rng = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(8, 8)), np.random
    matrix = scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line)
    matrix = scipy.sparse.block_diag([matrix] * (1 + (kind == "two bodies"))).tocoo()
    shift = {"indefinite": -2.1, "complex": 1j - 2}.get(kind, 0)
    values = matrix.data + shift * (matrix.row == matrix.col)
    values += 0.3 * np.sign(matrix.row - matrix.col) * (kind == "unsymmetric")
    size, dense = matrix.shape[0], scipy.sparse.coo_array((values, matrix.coords)).toarray()
    fronts = analyse(Entries(*matrix.coords, np.arange(matrix.nnz)), size, on_host=True)
    parts, b = values[:, None].view(float).T, rng.default_rng(0).normal(size=(size, 3))
    factors = host.HostFactorisation.of(fronts, [parts], kind != "unsymmetric", "def" in kind)
    assert len(fronts.levels) > 2
    assert_close(factors.columns(b), np.linalg.solve(dense, b), 1e-10)
    assert factors.negatives == (np.linalg.eigvalsh(dense) < 0).sum() * ("def" in kind)


def both_ways(monkeypatch, compute, degree=3, **options):
    results = []
    for fewest in (0, np.inf):
        monkeypatch.setitem(blocks.FEWEST_BY_BLAS, 3, fewest)
        options = {"walls": ["top"], "dirichlet": ["back"]} | options
        results.append(compute(js.discretize(js.Mesh.box(1, 0.8, 0.7, 0.8), degree, **options)))
    return results


def problem(beta=1.0, gamma=None):
    return js.Problem(
        bulk=js.Coefficients(beta=beta, delta=0.01, gamma=gamma),
        surface=js.Coefficients(alpha=0.2),
        walls={"top": js.Wall([0.1, 0.0], [1.0, 3.0], [40.0, 1.0])},
        point_sources=[js.PointSource([0.6, 0.3, 0.4], js.Ricker(2.0))],
    )


@pytest.mark.parametrize(
    ("method", "gamma", "options"),
    [
        (js.Gauss(3), None, {}),
        (js.Gauss(2), lambda x: jnp.array([0.3, 0.1, 0.0]), {"surface_refinement": 1, "degree": 2}),
        (js.CrankNicolson(), lambda x: jnp.array([0.3, 0.1, 0.0]), {}),
        (js.Splitting(sequential=True, implicit_layer=True), None, {"degree": 4}),
    ],
)
def test_runs_agree_with_superlu(monkeypatch, method, gamma, options):
    def traces(space):
        keys = {"method": method, "linear_solver": js.Direct(), "engine": "scipy"}
        save = js.Save(sensors=SENSORS)
        return js.solve(space, problem(gamma=gamma), 0.8, 0.01, save=save, **keys).sensors

    assert_close(*both_ways(monkeypatch, traces, **options), 1e-10)


def test_modes_and_responses_agree_with_superlu(monkeypatch):
    def steady(space):
        response = js.frequency_response(space, problem(), [0.3, 0.9], SENSORS)
        return np.append(js.natural_modes(space, problem(), 3).omega, response)

    assert_close(*both_ways(monkeypatch, steady), 1e-8)
    undamped = both_ways(
        monkeypatch, lambda s: js.natural_modes(s, js.Problem()).omega, 4, walls=()
    )
    assert_close(*undamped, 1e-10)


def test_compiled_runs_call_it_under_vmap_and_grad_and_are_exported_without_it(monkeypatch):
    monkeypatch.setitem(blocks.FEWEST_BY_BLAS, 3, 0)
    space = js.discretize(js.Mesh.box(1, 0.8, 0.7, 0.9), 2, walls=["top"])

    def loss(beta):
        save = js.Save(sensors=SENSORS)
        run = js.solve(space, problem(beta), 1.0, 0.1, method=js.Gauss(2), save=save)
        return jnp.sum(run.sensors**2)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(jnp.array([1.0, 1.3]))
    assert_close(values, np.array([loss(1.0), loss(1.3)]), 1e-10)
    assert slopes[1] == pytest.approx(float(loss(1.3 + 1e-5) - loss(1.3 - 1e-5)) / 2e-5, rel=1e-6)
    exported = jax.export.export(jax.jit(loss))(1.0)
    assert "callback" not in exported.mlir_module()
    assert exported.call(1.0) == pytest.approx(float(values[0]), rel=1e-10)
