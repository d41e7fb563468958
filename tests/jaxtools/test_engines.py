"""One step on two engines: that they agree, are exact where they must be, and are chosen well."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from commands import CASE, record, run_case, table
from support import ROBUST, assert_close, disk, model_problem, slow

import jaxsplit as js
from jaxsplit._jaxtools.functions import _interpreter, trace
from jaxsplit._output.results import Results

FIVE = [js.Splitting(), js.Gauss(3), js.CrankNicolson(), js.ImexCrankNicolson(), js.BDF2()]
EVERYTHING = js.Problem(
    bulk=js.Coefficients(
        beta=lambda x: jnp.array([[1 + x[0], 0.3], [0.3, 2.0]]),
        delta=0.05,
        alpha=0.2,
        gamma=lambda x: 0.02 * x,
    ),
    surface=js.Coefficients(beta=0.5, kappa=1.0, alpha=0.3),
    u0=lambda x: x[0] ** 2 * jnp.sin(x[1]),
    f_bulk=lambda t, x, u, args: jnp.sin(3 * t) * x[1] - u**3,
    damping_surface=lambda t, x, u, v, args: 0.1 * v * jnp.abs(v),
    point_sources=[js.PointSource([0.6, 0.3], js.SampledSignal([0, 0.1, 0.2], [0, 1, 0]))],
    motion=lambda t, x, args: 0.1 * t**3 * x[1],
)
ALL = js.Save(every=7, sensors=[[0.3, 0.4]], energy=True, flux=True, sensor_acceleration=True)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((method, {}) for method in FIVE),
        (ROBUST, {"surface_refinement": 1}),
        *(slow(method, {"surface_degree": 3}) for method in FIVE),
    ],
    ids=str,
)
def test_the_engines_agree(method, options):
    mesh = js.Mesh.rectangle(1, 1, 0.5)
    space = js.discretize(mesh, 2, dirichlet="left", absorbing="right", **options)
    quick, compiled = (
        js.solve(space, EVERYTHING, 0.3, 0.01, method=method, save=ALL, engine=engine)
        for engine in ("scipy", "jax")
    )
    assert (quick.engine, compiled.engine) == ("scipy", "jax")
    assert jax.tree.structure(quick) == jax.tree.structure(compiled)
    for name in ("u", "v", "p", "flux", "sensors", "sensor_acceleration", "energy"):
        assert_close(getattr(quick, name), getattr(compiled, name), 1e-9)


def drawn_mesh(rng):
    shape = rng.choice(["rectangle", "box", "jumbled box"])
    if shape == "rectangle":
        return js.Mesh.rectangle(*rng.uniform(0.7, 1.3, 2), 0.8), rng.integers(1, 9)
    mesh = js.Mesh.box(*rng.uniform(0.7, 1.1, 3), 1.0 if shape == "jumbled box" else 2.0)
    if shape == "jumbled box":
        inside = ~np.isin(np.arange(len(mesh.points)), mesh.boundary_facets)
        points = mesh.points + 0.08 * inside[:, None] * rng.normal(size=mesh.points.shape)
        sides = {n: mesh.boundary_facets[f] for n, f in mesh.boundaries.items()}
        mesh = js.Mesh(points, rng.permutation(mesh.cells))
        on = {n: np.isin(mesh.boundary_facets, f).all(axis=1) for n, f in sides.items()}
        mesh = mesh.with_parts(boundaries={n: np.flatnonzero(f) for n, f in on.items()})
    return mesh, rng.choice([1, 2, 3, 4, 4, 5, 5])


@pytest.mark.parametrize("seed", [*range(30), *map(slow, range(30, 120))])
def test_a_drawn_case_is_exact(seed):
    """u = t² + x lies in every space, and every method integrates it exactly."""
    rng = np.random.default_rng(seed)
    mesh, degree = drawn_mesh(rng)
    kinds = {
        name: rng.choice(["kinetic", "kinetic", "dirichlet", "neumann"]) for name in mesh.boundaries
    }
    kinds |= dict.fromkeys(("left", "right"), "dirichlet") if seed % 2 else {}
    slope = seed % 2  # along x, where it needs the clamps at both ends
    edges = {k: [n for n in kinds if kinds[n] == k] for k in ("dirichlet", "neumann")}
    space = js.discretize(mesh, int(degree), **edges)
    problem = js.Problem(
        bulk=js.Coefficients(rho=2.0, delta=0.01),
        surface=js.Coefficients(rho=3.0, beta=0.5),
        u0=lambda x: slope * x[0],
        f_bulk=lambda t, x, u, args: 4.0,
        f_surface=(lambda t, x, u, args: 6.0) if len(space.surface_points) else None,
        motion=(lambda t, x, args: t**2 + slope * x[0]) if edges["dirichlet"] else None,
    )
    method, engine = FIVE[rng.integers(5)], "jax" if seed % 10 == 3 else "scipy"
    solution = js.solve(space, problem, 0.02, 0.002, method=method, engine=engine)
    assert np.abs(solution.u[-1] - 0.02**2 - slope * space.points[:, 0]).max() < 1e-10


@pytest.mark.parametrize("degree", [4, 5])
def test_the_surface_of_a_box_has_its_area(degree):
    """Its trace joins nodes across the edges, which share a cell but no facet."""
    space = js.discretize(js.Mesh.box(1, 1, 1, h=1.0), degree)
    problem = js.Problem(bulk=js.Coefficients(rho=1e-9), v0=1.0)
    energy = js.solve(
        space, problem, 0.1, 0.1, method=js.Gauss(1), save=js.Save(energy=True)
    ).energy
    assert np.asarray(energy) == pytest.approx(3.0)


@pytest.mark.parametrize("engines", [("scipy", "jax"), ("jax", "scipy")], ids="-".join)
def test_a_checkpoint_resumes_on_the_other_engine(tmp_path, monkeypatch, engines):
    first, second = (
        f'{CASE}[accuracy]\nestimate = false\n[solver]\nengine = "{e}"' for e in engines
    )
    run_case(tmp_path, second)
    whole, original = table(tmp_path / "out" / "sensors.csv"), Results.add_frame

    def interrupted(self, step, fields):
        original(self, step, fields)
        if step == 20:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(Results, "add_frame", interrupted)
        run_case(tmp_path, first, "--overwrite", expect=1)
    assert record(tmp_path / "out" / "summary.json")["engine"] == engines[0]
    run_case(tmp_path, second, "--resume")
    assert record(tmp_path / "out" / "summary.json")["engine"] == engines[1]
    assert_close(table(tmp_path / "out" / "sensors.csv"), whole, 1e-12)


def test_a_solution_continues_on_the_other_engine():
    def run(t_end, engine, start=None):
        return js.solve(disk(), model_problem(), t_end, 0.02, start=start, engine=engine)

    pieces = run(0.6, "scipy", run(0.4, "jax", run(0.2, "scipy")))
    assert_close(pieces.u, run(0.6, "scipy").u, 1e-12)


def test_what_is_repeated_or_long_or_traced_is_compiled():
    space = js.discretize(js.Mesh.disk(0.5))

    def run(t_end, beta=1.0, **options):
        problem = model_problem(bulk=js.Coefficients(beta=beta))
        return js.solve(space, problem, t_end, 0.02, method=js.BDF2(), **options)

    engines = [run(20.0).engine for _ in range(20)]
    assert engines == sorted(engines, reverse=True) and engines[0] != engines[-1]
    assert (run(0.2).engine, run(2000.0).engine) == ("scipy", "jax")
    assert jax.eval_shape(lambda beta: run(0.2, beta), 1.0).engine == "jax"
    with pytest.raises(js.InputError, match="under jit"):
        jax.jit(lambda beta: run(0.2, beta, engine="scipy"))(1.0)
    with pytest.raises(js.InputError, match="engine must be"):
        run(0.2, engine="numpy")


@pytest.mark.parametrize("method", FIVE, ids=str)
def test_scipy_keeps_single_precision_and_iterates_on_request(method):
    def run(**options):
        return js.solve(
            disk(), model_problem(), 0.4, 0.02, method=method, engine="scipy", **options
        )

    single = run(dtype="float32")
    assert {x.dtype.name for x in jax.tree.leaves(single._state.vectors)} == {"float32"}
    assert_close(single.u, run().u, 1e-4)
    if method.iterates:
        iterated = run(linear_solver=js.Chebyshev())
        assert iterated.linear_solver == "cg"
        assert_close(iterated.u, run().u, 1e-8)


@pytest.mark.parametrize("engine", ["auto", "jax"])
@pytest.mark.parametrize("switch", [jax.debug_nans, jax.disable_jit])
@pytest.mark.parametrize(
    "method", [js.ImexCrankNicolson(), slow(js.Splitting()), slow(js.Gauss(2))], ids=str
)
def test_a_healthy_run_can_be_debugged(switch, engine, method):
    problem = model_problem(f_surface=lambda t, x, u, args: -(u**3))
    expected = js.solve(disk(0.8), problem, 0.1, 0.025, method=method).u
    with switch(True):
        found = js.solve(disk(0.8), problem, 0.1, 0.025, method=method, engine=engine).u
    assert_close(found, expected, 1e-10)


FUNCTIONS = {
    "arithmetic": lambda t, x: (t * x[0] - x[-1]) ** 3 / (2 + x[1] ** 2) + abs(t) ** 1.5 + t % 0.3,
    "vectors": lambda t, x: jnp.linalg.norm(np.array([[1, 2], [3, 4.0]]) @ x - t) + x @ x,
    "choices": lambda t, x: jnp.where((x[0] < t) & ~(x[1] > 0.2), jnp.clip(t, 0, 0.5), x.max()),
    "built up": lambda t, x: jnp.sum(jnp.cos(jnp.array([t, x[0], 1.0]))) + jnp.hypot(*x),
    "special": lambda t, x: jax.nn.sigmoid(t) + jax.scipy.special.erf(x[0]) + jnp.sinc(t),
    "a table": lambda t, x: jnp.interp(t, np.arange(4.0) - 2, np.array([1, 3, 2, 5.0])) * x[0],
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("by", [(), (0,), (0, 0)], ids=len)
def test_functions_mean_the_same_in_numpy(name, by):
    traced = trace(name, FUNCTIONS[name], "(t, x)", [(), (2,)], float)
    t, x = np.linspace(-1, 1, 4) + 0.01, np.random.default_rng(0).normal(size=(5, 2))
    expected = jax.jit(jax.vmap(lambda t: traced.at_nodes(t, jnp.asarray(x), by=by)))(t)
    assert traced.at_nodes(t, x, by=by) == pytest.approx(np.asarray(expected), abs=1e-12)
    if name != "a table":  # which is compiled instead
        assert _interpreter(traced.program, by)
