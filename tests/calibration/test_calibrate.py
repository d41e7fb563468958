"""Fits to synthetic data. Most share one mesh, step and set of unknowns, and so one compilation."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.interpolate import CubicSpline
from support import assert_close, bump, disk, slow

import jaxsplit as js
from jaxsplit._calibration.fitting.model import Model
from jaxsplit._calibration.fitting.regularization import Neighbours

SENSORS = [[0.3, 0.1], [0.0, -1.0], [-0.6, 0.4]]
TRUTH = {"bulk.beta": 1.0, "bulk.delta": 0.02, "surface.kappa": 2.0}
BOUNDS = {"bulk.beta": (0.05, 30), "bulk.delta": (0, 1), "surface.kappa": (0, 50)}
TIMES, DT, NOISE = np.linspace(0.013, 8.0, 173), 0.005, np.array([1e-3, 2e-3, 4e-3])


# These data come from the mesh that fits them, so its bias does not show in the values.
calibrate = partial(js.calibrate, bias=False)


def problem(beta=1.0, delta=0.02, kappa=2.0, **more):
    sides = js.Coefficients(beta=beta, delta=delta), js.Coefficients(kappa=kappa)
    return js.Problem(**{"bulk": sides[0], "surface": sides[1], "u0": bump, **more})


def simulate(truth, space=None):
    save, method = js.Save(sensors=SENSORS, sensor_velocity=True), js.CrankNicolson()
    solution = js.solve(space or disk(), truth, 8.0, 0.001, method=method, save=save)
    return [
        CubicSpline(solution.t_steps, v)(TIMES)
        for v in (solution.sensors, solution.sensor_velocity)
    ]


@cache
def measured(*values, noise=True):
    rng = np.random.default_rng(0)
    data = simulate(problem(*values))[0] + NOISE * rng.normal(size=(len(TIMES), 3))
    data[rng.random(data.shape) < 0.1] = np.nan
    return js.Measurements(TIMES, SENSORS, data, noise=NOISE if noise else None)


def assert_finds(fit, truth=TRUTH):
    assert fit.converged
    for name, value in truth.items():
        assert np.all(np.abs(fit.values[name] - np.array(value)) < 4 * fit.stderr[name])
        assert fit.values[name] == pytest.approx(value, rel=0.05)


@pytest.fixture(scope="module")
def fit():
    return calibrate(disk(), problem(2.0, 0.0, 1.0), measured(), BOUNDS, DT)


def test_finds_the_truth_from_data_with_gaps_off_the_grid(fit):
    assert_finds(fit)
    assert fit.warnings == ()
    assert fit.problem.bulk.beta == fit.values["bulk.beta"]
    assert fit.history[0].window < fit.history[-1].window == 8.0
    assert fit.predicted.shape == measured().values.shape


def test_errors_and_correlations_match_finite_differences(fit):
    values = np.array(list(fit.values.values()))
    columns = [
        (simulate(problem(*(values + step)))[0] - simulate(problem(*(values - step)))[0]) / 2e-5
        for step in 1e-5 * np.eye(3)
    ]
    jacobian = (np.array(columns) / NOISE)[:, ~np.isnan(measured().values)]
    covariance = np.linalg.inv(jacobian @ jacobian.T)
    spread = np.sqrt(np.diag(covariance))
    assert list(fit.stderr.values()) == pytest.approx(spread, rel=0.05)
    assert fit.correlation == pytest.approx(covariance / np.outer(spread, spread), abs=0.01)


def test_without_noise_levels_they_are_estimated():
    assert_finds(calibrate(disk(), problem(1.3), measured(noise=False), BOUNDS, DT))


@pytest.mark.parametrize("beta", [0.1, 12.0])
def test_a_wave_speed_that_starts_far_off(beta):
    assert_finds(calibrate(disk(), problem(beta), measured(), BOUNDS, DT))


def test_a_value_on_its_bound_and_large_residuals_get_warnings():
    with pytest.warns(js.JaxsplitWarning):
        fit = calibrate(
            disk(),
            problem(kappa=1.0),
            measured(),
            BOUNDS | {"surface.kappa": (0, 1.5)},
            DT,
            starts=1,
        )
    assert "surface.kappa = 1.5 is on its bound" in str(fit)
    assert "times the stated noise" in str(fit)


def test_too_few_iterations_get_a_warning():
    with pytest.warns(js.JaxsplitWarning):
        fit = calibrate(disk(), problem(4.0), measured(), BOUNDS, DT, max_iterations=1, starts=1)
    assert not fit.converged
    assert "did not converge" in fit.warnings[0]


def test_ctrl_c_keeps_the_best_fit(monkeypatch):
    calls, original = iter(range(10**6)), Model.linearised

    def interrupted(*arguments):
        if next(calls) == 4:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(Model, "linearised", interrupted)
    with pytest.warns(js.JaxsplitWarning):
        fit = calibrate(disk(), problem(2.0), measured(), BOUNDS, DT)
    assert (fit.interrupted, fit.converged) == (True, False)
    assert abs(fit.values["bulk.beta"] - 1) < 0.5


def test_a_fit_keeps_its_values_if_its_bias_run_fails(monkeypatch):
    def failing(*_):
        raise IndexError("out of bounds")

    monkeypatch.setattr("jaxsplit._calibration.errors.bias.series_on", failing)
    with pytest.warns(js.JaxsplitWarning, match="bias .* is unknown"):
        fit = js.calibrate(disk(), problem(1.1), measured(), BOUNDS, DT)
    assert_finds(fit)


def test_trial_points_that_blow_up_do_not_end_the_fit(monkeypatch):
    original, failures = Model.linearised, []

    def unstable_beyond_the_truth(self, vector, *others):
        if vector[0] > 1.001 or (not failures and vector[0] > 0.7):
            failures.append(vector)
            vector = vector * [1e6, 1, 1]
        return original(self, vector, *others)

    monkeypatch.setattr(Model, "linearised", unstable_beyond_the_truth)
    assert_finds(calibrate(disk(), problem(0.5), measured(), BOUNDS, DT))
    assert failures


@pytest.mark.slow
def test_a_light_surface_gets_a_stable_method():
    def light(beta):
        return problem(beta, surface=js.Coefficients(rho=0.02, beta=0.02))

    data = js.Measurements(TIMES, SENSORS, simulate(light(1.0))[0], noise=1e-3)
    fit = calibrate(disk(), light(1.5), data, {"bulk.beta": (0.1, 10)}, DT)
    assert fit.values["bulk.beta"] == pytest.approx(1.0, rel=2e-3)
    assert fit.method != js.Splitting()
    with pytest.raises(js.SimulationError, match="every start blew up"):
        calibrate(disk(), light(1.5), data, {"bulk.beta": (0.1, 10)}, DT, method=js.Splitting())


@pytest.mark.slow
def test_a_coarse_step_gets_a_warning():
    with pytest.warns(js.JaxsplitWarning):
        fit = js.calibrate(disk(), problem(), measured(), BOUNDS, 0.05, starts=1)
    assert "is too coarse" in str(fit)


@pytest.mark.slow
def test_what_the_data_cannot_identify_is_named():
    def start(x):
        return js.Problem(f_bulk=lambda t, x, u, args: args["a"] * args["b"] * x[0], args=x)

    data = js.Measurements(TIMES, SENSORS, simulate(start({"a": 1.0, "b": 2.0}))[0], noise=0.01)
    bounds = dict.fromkeys(("args.a", "args.b", "args.idle"), (0, 9))
    with pytest.warns(js.JaxsplitWarning):
        fit = calibrate(disk(), start({"a": 3, "b": 3, "idle": 1}), data, bounds, DT)
    assert "cannot identify args.a, args.b separately" in str(fit)
    assert "cannot identify args.idle" in str(fit)
    assert fit.values["args.a"] * fit.values["args.b"] == pytest.approx(2, rel=1e-3)
    assert list(fit.stderr.values()) == [np.inf] * 3


@pytest.mark.slow
def test_experiments_share_a_region_and_find_a_source_in_any_unit():
    space = js.discretize(js.Mesh.disk(0.5).with_parts(regions={"old.steel": lambda x: x[0] < 0}))

    def struck(beta, position, amplitude, frequency):
        strike = js.PointSource(position, js.Ricker(frequency), amplitude)
        return js.Problem(bulk=js.Coefficients(beta=beta), point_sources=[strike])

    data = []
    for frequency in (0.5, 0.8):
        u, v = simulate(
            struck({"old.steel": 0.7, "default": 1}, [0.2, 0.3], 2e-9, frequency), space
        )
        values = np.column_stack([u[:, :2], v[:, 2]])
        data.append(js.Measurements(TIMES, SENSORS, values, noise=1e-11, velocity=[0, 0, 1]))
    truth = {
        "bulk.beta.old.steel": 0.7,
        "point_sources.0.position": [0.2, 0.3],
        "point_sources[0].amplitude": 2e-9,
    }
    bounds = dict(zip(truth, [(0.1, 5), (-0.6, 0.6), (0, np.inf)], strict=True))
    starts = [struck(1.0, [0.1, 0.2], 1e-9, frequency) for frequency in (0.5, 0.8)]
    fit = calibrate(space, starts, data, bounds, 0.002)
    assert_finds(fit, truth)
    assert len(fit.problem) == len(fit.predicted) == 2


@pytest.mark.parametrize(
    "optimizer", [slow(optax.lbfgs()), slow(optax.adam(0.05))], ids=["lbfgs", "adam"]
)
def test_an_optimiser_of_the_user(optimizer):
    start = problem(1.2, 0.03, 1.5)
    assert_finds(
        calibrate(disk(), start, measured(), BOUNDS, DT, optimizer=optimizer, max_iterations=400)
    )


@pytest.mark.slow
def test_the_misfit_is_public_and_transformable(fit):
    misfit = js.Misfit(disk(), problem(2.0), measured(), BOUNDS, DT)
    assert misfit.start == TRUTH | {"bulk.beta": 2.0}
    assert misfit(fit.values) == pytest.approx(fit.misfit, rel=1e-9)
    assert_close(misfit.predict(fit.values), fit.predicted, 1e-9)
    betas = jnp.array([1.1 - 1e-6, 1.1, 1.1 + 1e-6, 1e6])
    values, slopes = jax.vmap(jax.value_and_grad(lambda b: misfit(TRUTH | {"bulk.beta": b})))(betas)
    assert_close(slopes[1], (values[2] - values[0]) / 2e-6, 1e-6)
    assert values[3] == np.inf


@pytest.mark.parametrize(
    "penalty", [slow(js.Smoothness(1.0)), slow(js.TotalVariation(30.0))], ids=repr
)
def test_a_field_of_many_unknowns(penalty):
    centres = disk().mesh.points[disk().mesh.cells].mean(axis=1)
    truth = np.where(centres[:, 0] < 0, 0.6, 0.0)
    values = simulate(problem(bulk=js.Coefficients(alpha=truth)))[0]
    data, start = js.Measurements(TIMES, SENSORS, values, noise=2e-3), problem(delta=0.0)
    fit = calibrate(
        disk(), start, data, {"bulk.alpha": (0, 2)}, DT, regularization={"bulk.alpha": penalty}
    )
    assert fit.converged
    assert np.abs(fit.values["bulk.alpha"] - truth).mean() < 0.08


def test_penalties_approximate_their_integrals():
    """On the unit disk's rim, cos θ has the variation 4 and ∫|∇c|² = π; its length is 2π."""
    mesh = disk(0.05).mesh
    neighbours = Neighbours.of(disk(0.05)._host, "surface")
    jumps = np.diff(mesh._facet_centres()[neighbours.pairs, 0], axis=1)[:, 0]
    smooth, total = (
        kind(1.0)._residuals(jumps, neighbours) for kind in (js.Smoothness, js.TotalVariation)
    )
    assert smooth @ smooth == pytest.approx(2 * np.pi**2, rel=1e-3)
    assert float(total @ total) / 2 == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize(
    ("unknowns", "message"),
    [
        ({"bulk.detla": (0, 1)}, "Did you mean 'bulk.delta'"),
        ({"args.strength": (0, 1)}, "no number named 'args.strength'"),
        ({"bulk.beta.steel": (0, 2)}, "no region named 'steel'"),
        ({"bulk.beta": (2, 3)}, "bulk.beta starts at 1, outside its bounds"),
        ({"bulk.beta": (3, 0)}, "lower bound of bulk.beta"),
        ({"bulk.beta": (-1, 3)}, "cannot be negative"),
        ({"bulk.beta": 1}, r"must be \(lower, upper\)"),
        ({}, "unknowns must map names to bounds"),
    ],
)
def test_bad_unknowns_are_named(unknowns, message):
    with pytest.raises(js.InputError, match=message):
        calibrate(disk(), problem(), js.Measurements([1.0], [[0, 0]], [[1.0]]), unknowns, DT)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"t": [1, 1]}, "must increase"),
        ({"values": [[1, 2]]}, r"shape \(times, sensors\)"),
        ({"values": [[np.nan], [np.nan]]}, "no measurement"),
        ({"values": [[np.inf], [0]]}, "must be finite"),
        ({"noise": 0}, "noise must be positive"),
        ({"positions": [[2, 0]], "names": ["far"]}, "'far' at .* is outside"),
    ],
)
def test_bad_measurements_are_named(changes, message):
    with pytest.raises(js.InputError, match=message):
        data = js.Measurements(
            **{"t": [1, 2], "positions": [[0, 0]], "values": [[1], [2]]} | changes
        )
        calibrate(disk(), problem(), data, BOUNDS, DT)
