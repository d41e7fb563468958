"""Fits to the exact drum, as a laboratory would record it."""

import tracemalloc
from functools import cache

import drum
import exact_drum as exact
import numpy as np
import pytest
from drum import CLEAN, LAB, T, fitted
from support import assert_close, slow

import jaxsplit as js

GAINS, OFFSETS, DELAY = np.array([1.1, 0.93, 1.04]), np.array([30.0, -50.0, 4.0]), 4.1e-4
INSTRUMENTS = {
    "sensors.*.gain": (0.5, 2),
    "sensors.*.offset": (-np.inf, np.inf),
    "sensors.delay": (-2e-3, 2e-3),
}


@cache
def recorded():
    return GAINS * exact.traces(T - DELAY, 2) + OFFSETS


def test_the_series_gives_the_stored_traces():
    assert_close(
        np.hstack([exact.traces(T, k) / 1e3**k for k in range(3)]),
        LAB[:, 1:] / np.repeat([1, 1e3, 1e6], 3),
        1e-5,
    )


def test_four_coefficients_from_accelerations():
    fit = fitted(*drum.noisy(CLEAN, seed=1), bias=True)
    assert (fit.converged, fit.warnings) == (True, ())
    assert np.abs(drum.misses(fit)).max() < 3
    assert all(0 < abs(fit.bias[name]) < fit.stderr[name] for name in drum.TRUTH)
    assert "bias" in str(fit) and "bulk.beta" in fit._repr_html_()


def test_a_gain_that_is_off_is_noticed():
    (warning,) = [w for w in fitted(*drum.noisy(1.03 * CLEAN)).warnings if "Freeing" in w]
    assert 'Add this to the unknowns: "sensors.*.gain" = [0.5, 2.0]' in warning


@pytest.mark.slow
def test_a_late_trigger_is_noticed():
    late = drum.noisy(exact.traces(T - 1e-5, 2))
    fit, freed = fitted(*late), fitted(*late, {"sensors.delay": (-1e-3, 1e-3)})
    assert np.abs(drum.misses(freed, {name: fit.values[name] for name in drum.TRUTH})).max() > 3
    assert any('"sensors.delay" = [' in warning for warning in fit.warnings)


@pytest.mark.parametrize("stated", [True, slow(False)])
def test_correlated_noise_widens_the_errors_and_is_reported(stated):
    values, noise = drum.noisy(CLEAN, memory=0.95)
    fit, white = fitted(values, noise if stated else None), fitted(*drum.noisy(CLEAN))
    assert np.abs(drum.misses(fit)).max() < 3
    assert fit.stderr["surface.kappa"] > 3 * white.stderr["surface.kappa"]
    assert ["correlated" in warning for warning in fit.warnings] == [True]


@pytest.mark.slow
def test_a_million_rows_give_the_same_fit_in_little_memory():
    t = np.linspace(0, T[-1], 1_000_000)
    from scipy.interpolate import CubicSpline

    values, noise = drum.noisy(CubicSpline(T, CLEAN)(t), share=0.4)
    values[1000:90_000:3, 1] = np.nan
    tracemalloc.start()
    fit = fitted(values, noise, t=t)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15 * values.nbytes
    assert fit.warnings == ()
    assert np.abs(drum.misses(fit)).max() < 3.5
    assert fit.stderr == pytest.approx(fitted(*drum.noisy(CLEAN)).stderr, rel=0.06)
    assert fit.misfit == pytest.approx(np.nansum(((fit.predicted - values) / noise) ** 2) / 2)
    assert fit.misfit == pytest.approx(np.isfinite(values).sum() / 2, rel=0.01)


@pytest.mark.slow
def test_gains_offsets_and_a_delay():
    fit = fitted(*drum.noisy(recorded()), INSTRUMENTS)
    truth = drum.TRUTH | {"sensors.delay": DELAY}
    for name, gain, offset in zip(drum.NAMES, GAINS, OFFSETS, strict=True):
        truth |= {f"sensors.{name}.gain": gain, f"sensors.{name}.offset": offset}
    assert (set(fit.values), fit.warnings) == (set(truth), ())
    assert np.abs(drum.misses(fit, truth)).max() < 3.5
    assert_close(fit.predicted, recorded(), 5e-3)
    misfit = js.Misfit(
        drum.space(), drum.problem(), fit.data, drum.BOUNDS | INSTRUMENTS, 4e-4, method=js.Gauss()
    )
    assert misfit(fit.values) == pytest.approx(fit.misfit, rel=1e-8)


@pytest.mark.slow
def test_gains_and_an_amplitude_cannot_be_told_apart():
    more = {"sensors.*.gain": (0.5, 2), "point_sources.0.amplitude": (1, 100)}
    fit = fitted(*drum.noisy(GAINS * CLEAN), more)
    assert any("cannot be told apart from an amplitude" in warning for warning in fit.warnings)
    assert fit.stderr["sensors.a.gain"] == fit.stderr["point_sources.0.amplitude"] == np.inf
    assert np.abs(drum.misses(fit)).max() < 3


@pytest.mark.slow
def test_instruments_alone_need_no_search():
    data = js.Measurements(
        T, drum.POSITIONS, GAINS * CLEAN, acceleration=True, noise=drum.noisy(CLEAN)[1]
    )
    fit = js.calibrate(
        drum.space(),
        drum.problem(),
        data,
        {"sensors.*.gain": (0, 9)},
        4e-4,
        method=js.Gauss(),
        bias=False,
    )
    assert list(fit.values.values()) == pytest.approx(GAINS, rel=1e-3)


@pytest.mark.parametrize(
    ("degree", "method", "dt", "cause"),
    [slow(3, js.Gauss(), 4e-4, "The mesh"), slow(5, js.CrankNicolson(), 2e-5, "The step")],
)
def test_the_bias_is_what_exact_data_show(degree, method, dt, cause):
    noise, space = drum.noisy(CLEAN)[1], drum.space(0.07, degree)
    fit = fitted(CLEAN, noise, dt=dt, on=space, method=method, bias=True)
    biases = np.array([fit.bias[name] / fit.stderr[name] for name in drum.TRUTH])
    assert np.abs(biases).max() > 3
    assert_close(biases, drum.misses(fit), 0.15)
    assert any(w.startswith(cause) and "too coarse" in w for w in fit.warnings)


@pytest.mark.slow
def test_a_fit_refines_until_its_bias_is_small():
    fit = fitted(
        CLEAN, drum.noisy(CLEAN)[1], dt=2e-5, on=drum.space(0.07, 2), method=None, refine=True
    )
    assert (fit.warnings, fit.space.degree > 2) == ((), True)
    assert np.abs(drum.misses(fit)).max() < 1.2


@pytest.mark.parametrize(
    ("unknowns", "message"),
    [
        ({"sensors.b.gian": (0, 2)}, "Did you mean 'sensors.b.gain'"),
        ({"sensors.delay": (-np.inf, 1)}, "finite bounds"),
        ({"sensors.a.gain": (2, 3)}, "starts at 1, outside"),
    ],
)
def test_bad_instruments_are_named(unknowns, message):
    with pytest.raises(js.InputError, match=message):
        fitted(CLEAN, more=unknowns)
