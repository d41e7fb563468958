"""The drum of `exact_drum`, as a jaxsplit problem."""

import warnings
from functools import cache

import exact_drum as exact
import numpy as np
from support import DATA

import jaxsplit as js

POSITIONS, NAMES = list(exact.SENSORS.values()), list(exact.SENSORS)
TRUTH = {"bulk.beta": 3000.0, "bulk.alpha": 5.0, "surface.kappa": 2e6, "surface.alpha": 100.0}
BOUNDS = {name: (value / 10, value * 10) for name, value in TRUTH.items()}
OFF = (1.3, 0.7, 0.7, 1.3)
LAB = np.loadtxt(DATA / "cases" / "lab.csv", delimiter=",", skiprows=1)
T, CLEAN = LAB[:, 0], LAB[:, 7:]


@cache
def space(h=0.07, degree=5):
    return js.discretize(js.Mesh.disk(h, exact.RADIUS), degree)


def problem(factors=(1, 1, 1, 1)):
    beta, alpha, kappa, rim_alpha = (f * x for f, x in zip(factors, TRUTH.values(), strict=True))
    pulse = js.GaussianPulse(exact.WIDTH, exact.DELAY)
    return js.Problem(
        bulk=js.Coefficients(exact.HEAD["rho"], beta, alpha=alpha),
        surface=js.Coefficients(exact.RIM["rho"], 0.0, kappa, alpha=rim_alpha),
        point_sources=[js.PointSource(exact.STRIKE, pulse, exact.FORCE)],
    )


def noisy(clean, share=0.02, seed=0, memory=0.0):
    """The values and their noise level, which is a share of each sensor's root mean square."""
    from scipy.signal import lfilter

    rng, level = np.random.default_rng(seed), share * np.sqrt(np.mean(np.abs(clean) ** 2, axis=0))
    draws = rng.normal(size=(len(clean) + 2000, clean.shape[1]))
    draws = lfilter([np.sqrt(1 - memory**2)], [1, -memory], draws, axis=0)[2000:]
    if np.iscomplexobj(clean):
        draws = draws + 1j * rng.normal(size=clean.shape)
    return clean + level * draws, level


def misses(fit, truth=TRUTH):
    """In standard errors."""
    return np.array(
        [(fit.values[name] - value) / fit.stderr[name] for name, value in truth.items()]
    )


def fitted(values, noise=None, more=(), t=T, factors=OFF, dt=4e-4, on=None, **options):
    """To accelerations, on the space `on`."""
    data = js.Measurements(t, POSITIONS, values, noise=noise, acceleration=True, names=NAMES)
    options = {"method": js.Gauss(), "bias": False} | options
    with warnings.catch_warnings(action="ignore", category=js.JaxsplitWarning):
        return js.calibrate(
            on or space(), problem(factors), data, BOUNDS | dict(more), dt, **options
        )
