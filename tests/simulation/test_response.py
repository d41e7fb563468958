"""Responses, damping ratios, and fits to them."""

import drum
import exact_drum as exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, bessel_frequencies, disk, slow, swirl

import jaxsplit as js

F = np.linspace(20, 700, 341)
SENSORS = [[0.3, 0.1], [0.0, -1.0]]


def shaken(beta=1.0, place=0.2, gamma=None, signal=None):
    return js.Problem(
        bulk=js.Coefficients(beta=beta, alpha=1.0, delta=0.01, gamma=gamma),
        surface=js.Coefficients(kappa=2.0, alpha=1.5),
        point_sources=[js.PointSource([place, 0.4], signal or js.Ricker(1.0), 3.0)],
    )


def test_the_response_is_the_exact_series():
    response = js.frequency_response(drum.space(), drum.problem(), F[::-1], drum.POSITIONS)
    assert_close(response, exact.response(2j * np.pi * F[::-1]), 1e-4)


@pytest.mark.parametrize("options", [slow({}), slow({"surface_refinement": 1})], ids=str)
def test_the_response_is_a_transformed_run(options):
    space, pulse, f = disk(**options), js.GaussianPulse(0.15), np.linspace(0, 1.5, 40)
    problem, t = shaken(gamma=swirl, signal=pulse), np.linspace(0, 45, 3001)
    save = js.Save(sensors=SENSORS, times=t)
    traces = js.solve(space, problem, 45.0, 0.05, method=js.Gauss(), save=save).sensors
    waves = np.exp(-2j * np.pi * np.outer(f, t))
    expected = waves @ np.asarray(traces) / (waves @ np.asarray(pulse(t)))[:, None]
    assert_close(js.frequency_response(space, problem, f, SENSORS), expected, 1e-6)


@pytest.mark.slow
def test_the_response_has_derivatives_of_both_orders():
    def loss(p):
        f = p[2] * jnp.linspace(0.1, 1, 30)
        response = js.frequency_response(disk(degree=2), shaken(p[0], p[1], swirl), f, SENSORS)
        return jnp.sum(response.real**2 + response.imag)

    p, steps = jnp.array([1.2, 0.23, 1.0]), 1e-5 * np.eye(3)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(
        jnp.vstack([p[None], p[None] + steps, p[None] - steps])
    )
    assert_close(slopes[0], (values[1:4] - values[4:]) / 2e-5, 1e-5)
    assert_close(jax.hessian(loss)(p), (slopes[1:4] - slopes[4:]) / 2e-5, 1e-4)


def test_a_response_needs_a_force_and_a_linear_problem():
    with pytest.raises(js.InputError, match="point_sources"):
        js.frequency_response(disk(), js.Problem(), [1.0], SENSORS)
    problem = js.Problem(point_sources=shaken().point_sources, f_bulk=lambda t, x, u, _: -(u**3))
    with pytest.raises(js.InputError, match="linear problem"):
        js.frequency_response(disk(), problem, [1.0], SENSORS)


@pytest.mark.optimised
def test_damping_ratios_are_the_exact_ones():
    modes, expected = js.natural_modes(drum.space(), drum.problem(), 6), exact.frequencies(190)
    assert_close(modes.frequency[np.array([0, 1, 3, 5])], expected[0, :4], 1e-6)
    assert_close(modes.damping_ratio[np.array([0, 1, 3, 5])], expected[1, :4], 1e-5)


@pytest.mark.parametrize(
    ("form", "factors", "share"),
    [
        slow(np.asarray, drum.OFF, 0.03),
        slow(np.abs, drum.OFF, 0.003),
        slow(np.asarray, (0.6, 2, 1.4, 0.5), 0.02),
    ],
)
def test_sharp_peaks_do_not_trap_a_fit(form, factors, share):
    s = 2j * np.pi * (f := F[:220])
    values, noise = drum.noisy(1.2 * s[:, None] ** 2 * exact.response(s), share=share)
    values = form(values)
    data = js.Spectrum(f, drum.POSITIONS, values, noise=noise, acceleration=True)
    bounds = drum.BOUNDS | {"sensors.*.gain": (0.5, 2)}
    fit = js.calibrate(drum.space(0.1, 5), drum.problem(factors), data, bounds, starts=1)
    assert np.abs(drum.misses(fit, drum.TRUTH | {"sensors.sensor 1.gain": 1.2})).max() < 3.5
    assert fit.predicted.shape == values.shape and fit.predicted.dtype == values.dtype


@pytest.mark.parametrize("form", [np.asarray, np.abs])
def test_the_slope_by_the_delay_is_that_of_differences(form):
    values = form(np.full((5, len(drum.POSITIONS)), 1j))
    data = js.Spectrum(F[:5], drum.POSITIONS, values, acceleration=True)
    misfit = js.Misfit(drum.space(0.2, 2), drum.problem(), data, drum.BOUNDS)
    results = [np.exp(1j * np.arange(values.size)).reshape(values.shape)]
    before, after = (misfit._model.rows(results, 1e-3 + change) for change in (-1e-8, 1e-8))
    slope, expected = misfit._model.rows_by_delay(results, 1e-3), (after - before) / 2e-8
    assert np.abs(slope - expected).max() < 1e-4 * np.abs(after).max()


def listed():
    """Exact frequencies of the unit disk with κ = 1; some are missing, and two are repeated."""
    modes = [(0, 0), (1, 0), (1, 0), (3, 0), (0, 1), (0, 1), (1, 1), (5, 0), (2, 1)]
    f = np.array([bessel_frequencies(m)[n] for m, n in modes]) / (2 * np.pi)
    return f + 2e-4 * np.random.default_rng(0).normal(size=len(f))


@pytest.mark.parametrize("start", [slow((1.3, 0.7, 1.3)), slow((0.7, 1.3, 0.6))])
def test_a_list_of_resonances_with_gaps_and_repeats(start):
    problem = js.Problem(
        bulk=js.Coefficients(beta=start[0]), surface=js.Coefficients(1, *start[1:])
    )
    bounds = dict.fromkeys(("bulk.beta", "surface.beta", "surface.kappa"), (0.05, 20))
    fit = js.calibrate(disk(degree=5), problem, js.Resonances(listed(), noise=2e-4), bounds)
    assert np.abs(drum.misses(fit, dict.fromkeys(bounds, 1.0))).max() < 3.5
    assert_close(fit.predicted, listed(), 1e-3)


@pytest.mark.slow
def test_traces_spectra_and_resonances_together():
    t, (f, ratios) = np.linspace(0, 0.02, 400), exact.frequencies(187)
    traces, response = drum.noisy(exact.traces(t)), drum.noisy(exact.response(2j * np.pi * F[::4]))
    data = [
        js.Measurements(t, drum.POSITIONS, traces[0], noise=traces[1]),
        js.Spectrum(F[::4], drum.POSITIONS, response[0], noise=response[1]),
        js.Resonances(f[:1], ratios[:1], noise=0.05),
    ]
    fit = js.calibrate(
        drum.space(0.1, 7), drum.problem(drum.OFF), data, drum.BOUNDS, 5e-4, method=js.Gauss()
    )
    assert np.abs(drum.misses(fit)).max() < 3.5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: js.Spectrum([2, 1], [[0, 0]], [[1], [1]]), "must increase"),
        (lambda: js.Spectrum([1, 2], [[0, 0]], [[-30], [-20]]), "decibels"),
        (lambda: js.Resonances([1, -2]), "positive"),
        (lambda: js.Resonances([1, 2], [2, 3]), "0.02 for 2%"),
    ],
)
def test_bad_data_are_named(make, message):
    with pytest.raises(js.InputError, match=message):
        make()
