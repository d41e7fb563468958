"""Synthetic recordings of a membrane and of a duct, from their exact solutions."""

import numpy as np
from scipy.special import jn_zeros

import jaxsplit as js

RADIUS, DENSITY, TENSION, LOSS = 0.1778, 0.26, 3000.0, 2.0
# The frequencies and the damping ratios of the modes 0, 1, 3, 5 and 6.
_ROOTS = np.array([jn_zeros(m, n)[-1] for m, n in [(0, 1), (1, 1), (2, 1), (0, 2), (3, 1)]])
_OMEGA = _ROOTS / RADIUS * (TENSION / DENSITY) ** 0.5
DECAY = _OMEGA / (2 * np.pi), LOSS / (2 * DENSITY * _OMEGA)
MEMBRANE = f"""
mesh = {{ shape = "disk", radius = {RADIUS}, h = 0.1, degree = 6 }}
boundary = {{ dirichlet = ["boundary"] }}
bulk = {{ rho = {DENSITY}, beta = 2500.0, alpha = 1.0 }}
[calibrate]
"""
PLACES = np.array([0.1, 0.45, 0.8])


def membrane(tension=2500.0):
    space = js.discretize(js.Mesh.disk(0.1, RADIUS), 6, dirichlet="boundary")
    return space, js.Problem(bulk=js.Coefficients(DENSITY, tension, alpha=1.0))


def struck(seed, seconds=3.0):
    """At 48 kHz, with noise, hum, and a strike that lasts a millisecond."""
    rng, t = np.random.default_rng(seed), np.arange(48_000 * seconds) / 48_000
    poles = _OMEGA * (-DECAY[1] + 1j * np.sqrt(1 - DECAY[1] ** 2))
    sizes = np.array([1, 0.6, 0.3, 0.03, 0.1]) * np.exp(2j * np.pi * rng.random(5))
    since = np.maximum(t - 0.31, 0)
    sound = np.minimum(since / 1e-3, 1) * (np.exp(np.outer(since, poles)) @ sizes).real
    hum = 0.02 * np.sin(2 * np.pi * 50 * t) + 0.005 * np.sin(2 * np.pi * 150 * t + 1)
    return js.Measurements(t, [[0.0, 0.0]], (sound + hum + 0.02 * rng.normal(size=len(t)))[:, None])


def duct(speed):
    space = js.discretize(js.Mesh.interval(1, 0.2), 7, neumann="left", walls="right")
    problem = js.Problem(
        bulk=js.Coefficients.fluid(1.2, speed),
        walls={"right": js.Wall(resistance=1200.0)},
        point_sources=[js.PointSource([0.0], js.Ricker(300.0))],
    )
    return space, problem


def in_duct(seed):
    """Four seconds of noise at three microphones, and their exact ratios to the first."""

    def shapes(f):
        phase = 2 * np.pi * f[:, None] / 343 * (1 - PLACES)
        return np.cos(phase) + 1j * 1.2 * 343 / 1200 * np.sin(phase)

    rng, count = np.random.default_rng(seed), 16_000
    force = np.fft.rfft(rng.normal(size=count))[:, None]
    values = np.fft.irfft(force * shapes(np.fft.rfftfreq(count, 1 / 4000)), axis=0)
    values += 0.1 * rng.normal(size=values.shape)
    data = js.Measurements(np.arange(count) / 4000, PLACES[:, None], values, names="012")
    return data, lambda f: shapes(f)[:, 1:] / shapes(f)[:, :1]
