"""The stated error against the true one, detail finer than the mesh, and tolerances."""

import signal
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from commands import CASE, record, run_case, table
from exact import l_shape
from methods.test_methods import SEMILINEAR
from scipy.interpolate import CubicSpline
from scipy.special import ellipj
from support import DATA, ROBUST, ROOT, assert_close, bessel_mode, disk, model_problem, slow

import jaxsplit as js
from jaxsplit._accuracy.quantity import Budget
from jaxsplit._accuracy.setup import Setup
from jaxsplit._accuracy.singularities import polygon_drift
from jaxsplit._accuracy.traces.observation import Observation
from jaxsplit._accuracy.traces.quantity import TraceQuantity
from jaxsplit._output.results import Results
from jaxsplit._running.grid import TimeGrid
from jaxsplit._running.planning import Options, make_plan

CASES = DATA / "cases"
TOLERANCE = "\n[accuracy]\ntolerance = 0.01\n"
SAVE = js.Save(sensors=[[0.3, 0.1], [0.5, 0.6]])


def true_error(folder, name):
    exact = table(CASES / f"{name.replace('late-strike', 'drum')}.csv")
    t, *ours = table(folder / "out" / "sensors.csv").T
    t = t - 0.5 * (name == "late-strike")
    expected = CubicSpline(exact[:, 0], exact[:, 1:])(t.clip(0)) * (t >= 0)[:, None]
    misses = np.linalg.norm(np.transpose(ours) - expected, axis=0)
    return (misses / np.linalg.norm(expected, axis=0)).max()


@pytest.mark.parametrize("name", ["small-tip", *map(slow, ["drum", "steel", "air", "late-strike"])])
def test_a_run_states_its_true_error(tmp_path, name):
    output = run_case(tmp_path, (CASES / f"{name}.toml").read_text())
    stated, true = record(tmp_path / "out" / "summary.json")["error"], true_error(tmp_path, name)
    assert true / 1.5 < stated["total"] < 1.5 * true
    assert stated["mesh"] > stated["time"] > 0
    assert ("[accuracy]\ntolerance = 0.01" in output) == (stated["total"] > 0.05)
    assert ("integrated between the nodes" in output) == (name == "small-tip")


@pytest.mark.parametrize("name", ["steel", *map(slow, ["drum", "air", "late-strike", "small-tip"])])
def test_a_tolerance_is_met(tmp_path, name):
    run_case(tmp_path, (CASES / f"{name}.toml").read_text() + TOLERANCE)
    assert true_error(tmp_path, name) < 0.01
    assert 0 < record(tmp_path / "out" / "summary.json")["error"]["total"] <= 0.01


@pytest.mark.parametrize("seconds", [None, 1e-6], ids=["compared", "predicted"])
def test_the_library_estimates_the_field_and_the_shares(seconds):
    exact, space = bessel_mode(2)[0], disk(0.2)
    problem = model_problem(u0=lambda x: exact(0.0, x))
    solution = js.solve(
        space, problem, 10.0, 0.01, method=js.CrankNicolson(), save=js.Save(every=5)
    )
    true = np.array([[exact(t, x) for x in space.points[::9]] for t in solution.t[-30:]])
    true = (
        np.linalg.norm(solution.u[-30:, ::9] - true, axis=1).max()
        / np.linalg.norm(true, axis=1).max()
    )
    stated = js.estimate_error(
        space, problem, 10.0, 0.01, method=js.CrankNicolson(), seconds=seconds
    )
    assert true / 3 < stated.total < 3 * true
    assert stated.time < stated.mesh / 10
    assert stated.basis.startswith("predicted" if seconds else "compared")


def test_what_cannot_be_known_is_unknown(tmp_path):
    silent = CASE.replace('source = "sin(t)"', "").replace("exp(-3*", "0*exp(-3*")
    assert "Estimated error: unknown" in run_case(tmp_path, silent)
    assert record(tmp_path / "out" / "summary.json")["error"] == dict.fromkeys(
        ("total", "mesh", "time")
    )
    assert "switched off" in run_case(
        tmp_path, CASE + "[accuracy]\nestimate = false", "--overwrite"
    )


def tip(t, x, u, args):
    return jnp.sin(t) ** 2 * (jnp.hypot(x[0] - args[0], x[1] - args[1]) < 0.02) / (np.pi * 0.02**2)


@pytest.mark.parametrize("centre", [(0.17, 0.09), slow((0.0, 0.0))], ids=["lost", "doubled"])
def test_a_small_tip_keeps_its_force(centre):
    """A free body's centre of mass follows the whole force, whatever the mesh."""
    space, problem = disk(), js.Problem(f_bulk=tip, args=centre)
    with pytest.warns(js.JaxsplitWarning, match="space.resolving"):
        js.solve(js.discretize(space.mesh), problem, 3.0, 0.01)
    solution, host = js.solve(space.resolving(problem, 3.0), problem, 3.0, 0.01), space._host
    weights = [
        part.layout.to_scipy(part.matrices[0]).sum(axis=0) for part in (host.bulk, host.surface)
    ]
    moment = weights[0] @ solution.u[-1] + weights[1] @ solution.p[-1]
    assert moment == pytest.approx(9 / 4 + (np.cos(6) - 1) / 8, rel=2e-3)


def test_a_resolved_source_stays_nodal():
    assert disk().resolving(SEMILINEAR, 1.0) is disk()


def test_other_detail_is_reported(tmp_path):
    text = CASE.replace("exp(-3*", "exp(-900*").replace(
        "delta = 0.01", 'rho = "1 + 500*(hypot(x - 0.17, y - 0.09) < 0.02)"'
    )
    output = run_case(tmp_path, text, verb="inspect")
    assert output.count("has detail finer than the mesh") == 2
    assert "nodes per wavelength" in output
    assert "Warning: initial.u has detail finer" in run_case(tmp_path, text)
    assert not (record(tmp_path / "out" / "summary.json")["error"]["total"] or 1) < 0.3


def polygon(h):
    return js.Mesh(js.Mesh.disk(h).points, js.Mesh.disk(h).cells)


def test_the_drift_of_a_polygon():
    mesh = polygon(0.3)
    assert polygon_drift(mesh) == pytest.approx((np.pi / mesh.volume - 1) / 2, rel=0.05)
    assert polygon_drift(mesh.refined()) == polygon_drift(mesh)
    assert polygon_drift(js.Mesh.rectangle(1, 1, 0.3)) == polygon_drift(js.Mesh.disk(0.3)) == 0


STRUCK = js.Problem(point_sources=[js.PointSource([0.3, 0.1], js.Ricker(1.0))])


@pytest.mark.parametrize(
    ("mesh", "problem", "tolerance", "options", "limit"),
    [
        (polygon(0.3), model_problem(), 1e-4, {}, "can be reached. The limit is a polygon"),
        (disk().mesh, STRUCK, 0.01, {}, "is on a point source"),
        (disk().mesh, model_problem(), 1e-4, {"dt": 0.2, "method": js.BDF2()}, "the step dt = 0.2"),
        (disk().mesh, model_problem(), 1e-9, {"degree": 1}, "The limit is the memory"),
        (disk().mesh, model_problem(), 1e-13, {}, "round-off"),
        (
            l_shape(0.75),
            model_problem(),
            1e-8,
            {"neumann": lambda x: True, "seconds": 0.5},
            "re-entrant",
        ),
    ],
    ids=["polygon", "source", "step", "memory", "round-off", "corner"],
)
def test_a_tolerance_out_of_reach_is_refused(mesh, problem, tolerance, options, limit):
    with pytest.raises(js.InputError, match=limit):
        js.recommend(mesh, problem, 4.0, tolerance, save=SAVE, **options)


@pytest.mark.parametrize(
    "fixed", [{"degree": 1}, slow({"method": ROBUST}), slow({"dt": 0.05})], ids=str
)
def test_what_is_fixed_stays(fixed):
    exact, mesh = bessel_mode(2)[0], js.Mesh.disk(0.5)
    problem = model_problem(
        u0=lambda x: exact(0.0, x), bulk=js.Coefficients(beta=np.ones(len(mesh.cells)))
    )
    found = js.recommend(mesh, problem, 4.0, 0.01, save=SAVE, **fixed)
    chosen = {"degree": found.space.degree, "method": found.method, "dt": found.dt}
    assert chosen | fixed == chosen
    save = js.Save(sensors=SAVE.sensors, times=np.linspace(0, 4, 60))
    values = js.solve(
        found.space, found.problem, 4.0, found.dt, method=found.method, save=save
    ).sensors
    true = np.array([[exact(t, x) for x in np.array(SAVE.sensors)] for t in save.times])
    assert (np.linalg.norm(values - true, axis=0) / np.linalg.norm(true, axis=0)).max() < 0.01


@pytest.mark.parametrize("more", ["sample_rate = 77.0\n", slow("[accuracy]\ntolerance = 1e-4\n")])
def test_rows_between_steps_and_the_estimate_survive_a_stop(tmp_path, monkeypatch, more):
    text, original = CASE.replace("every = 20", "every = 10") + more, Results.add_frame

    def interrupted(self, step, fields):
        original(self, step, fields)
        if step == 20:
            signal.raise_signal(signal.SIGINT)

    run_case(tmp_path, text)
    whole = table(tmp_path / "out" / "sensors.csv")
    error = record(tmp_path / "out" / "summary.json")["error"]
    if "sample_rate" in more:
        assert whole[:, 0] == pytest.approx(np.arange(78) / 77)
    with monkeypatch.context() as patch:
        patch.setattr(Results, "add_frame", interrupted)
        run_case(tmp_path, text, "--overwrite", expect=1)
    run_case(tmp_path, text, "--resume")
    assert_close(table(tmp_path / "out" / "sensors.csv"), whole, 1e-13)
    assert record(tmp_path / "out" / "summary.json")["error"] == pytest.approx(error)


def test_a_run_in_single_precision_is_verified_in_single_precision():
    exact, mesh = bessel_mode(2)[0], js.Mesh.disk(0.5)
    problem = model_problem(u0=lambda x: exact(0.0, x))
    found = js.recommend(mesh, problem, 40.0, 2e-3, save=SAVE, dtype="float32")
    save = js.Save(sensors=SAVE.sensors, times=np.linspace(0, 40, 200))
    options = {"method": found.method, "save": save, "dtype": "float32"}
    values = js.solve(found.space, problem, 40.0, found.dt, **options).sensors
    true = np.column_stack([exact(save.times, x) for x in np.array(SAVE.sensors)])
    error = (np.linalg.norm(values - true, axis=0) / np.linalg.norm(true, axis=0)).max()
    assert error < min(2e-3, 3 * found.error.total)
    with pytest.raises(js.InputError, match="float32"):
        js.recommend(mesh, problem, 40.0, 1e-5, save=SAVE, dtype="float32")


def test_single_precision_far_from_the_origin_is_right_or_refused():
    centre = np.array([500000.25, 5400000.0])
    space = js.discretize(js.Mesh(disk().mesh.points + centre, disk().mesh.cells))
    problem = js.Problem(u0=lambda x: jnp.exp(-4 * jnp.sum((x - centre) ** 2)))
    single, double = (js.solve(space, problem, 0.3, 0.05, dtype=d).u for d in ("float32", None))
    assert_close(single, double, 1e-5)
    with pytest.raises(js.InputError, match="far from the origin"):
        js.solve(space, js.Problem(f_bulk=lambda t, x, u, _: x[0]), 0.3, 0.05, dtype="float32")


@pytest.mark.slow
def test_a_tolerance_is_met_close_to_a_blow_up():
    """The solution of ü = u³ from rest at 1 is 1 / cn(t), which is infinite at 1.854."""
    problem = js.Problem(u0=1.0, f_bulk=lambda t, x, u, args: u**3)
    mesh, sides = js.Mesh.rectangle(1, 1, 0.5), ["left", "right", "top", "bottom"]
    found = js.recommend(mesh, problem, 1.83, 1e-3, save=SAVE, neumann=sides)
    u = js.solve(found.space, problem, 1.83, found.dt, method=found.method).u
    assert u[-1, 0] == pytest.approx(1 / ellipj(1.83, 0.5)[1], rel=1e-3)


def test_help_does_not_load_jax():
    code = (
        "import sys, jaxsplit._cli.main; sys.exit('jax' in sys.modules or 'numpy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


def test_a_run_of_less_than_a_period_needs_no_fine_mesh():
    problem = js.Problem(u0=lambda x: jnp.cos(jnp.pi * x[0]) * jnp.cos(jnp.pi * x[1]))
    save, mesh = js.Save(sensors=[[0.0, 0.0, 0.0]]), js.Mesh.box(1, 1, 1, 0.6)
    found = js.recommend(mesh, problem, 1.0, 0.01, save=save, neumann=list(mesh.boundaries))
    assert len(found.space.points) < 5000
    run = js.solve(found.space, problem, 1.0, found.dt, method=found.method, save=save)
    assert abs(run.sensors[:, 0] - np.cos(np.pi * 2**0.5 * run.t_steps)).max() < 0.01


def test_a_step_that_two_runs_checked_serves_the_next_space(monkeypatch):
    """ü = −u³ everywhere, whose period depends on the amplitude."""
    sources = dict.fromkeys(["f_bulk", "f_surface"], lambda t, x, u, _: -(u**3))
    problem, runs = js.Problem(u0=lambda x: 2.0, **sources), []
    observation = Observation(disk(), problem, 20.0, SAVE, float)
    quantity, of_run = TraceQuantity(observation), observation.of_run
    for degree in (1, 2):  # the first only finds the frequencies
        quantity.on(Setup(disk(degree=degree), (problem,)), 1e-3, Budget(60))
    monkeypatch.setattr(observation, "of_run", lambda *run: runs.append(run) or of_run(*run))
    trial = quantity.on(Setup(disk(degree=3), (problem,)), 1e-3, Budget(60))
    exact = 2 * ellipj(2 * observation.t, 0.5)[1][:, None] * [1, 1]
    assert len(runs) == 1 and observation.error(trial.traces, exact) < 1e-3


def test_the_rest_before_a_strike_is_no_reason_to_compile():
    strike = js.PointSource([0.1, 0.0], js.GaussianPulse(0.1, delay=999.0))
    problem, space = js.Problem(point_sources=[strike]), js.discretize(js.Mesh.disk(0.3))
    observation = Observation(space, problem, 1000.0, SAVE, float)
    grid = TimeGrid.spanning(0.0, 1000.0, 0.01)
    assert observation.plan(space, problem, grid, js.Gauss(), Options()).engine == "scipy"
    assert make_plan(space, problem, grid, js.Gauss()).engine == "jax"
