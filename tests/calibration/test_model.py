"""A fit's residuals and Jacobian without compiling, against those of the compiled misfit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, slow

import jaxsplit as js
from jaxsplit._calibration.fitting.objective import Objective

SENSORS, T = np.array([[0.3, 0.4], [0.8, 0.7], [0.5, 0.9]]), np.linspace(0, 1.5, 40)
BOUNDS = dict.fromkeys(["bulk.delta", "bulk.kappa", "surface.beta", "surface.rho"], (0, 5))


def busy(**more):
    return js.Problem(
        bulk=js.Coefficients(
            beta=lambda x: 1 + x[0], delta=0.05, alpha=0.2, gamma=lambda x: 0.02 * x
        ),
        surface=js.Coefficients(beta=0.5, kappa=1.0, alpha=0.3),
        u0=lambda x: x[0] ** 2 * jnp.sin(x[1]),
        f_bulk=lambda t, x, u, args: jnp.sin(3 * t) * x[1],
        point_sources=[js.PointSource([0.6, 0.3], js.GaussianPulse(0.2, 0.5))],
        motion=lambda t, x, args: 0.1 * t**3 * x[1],
        **more,
    )


def misfit_of(problem, bounds=BOUNDS, h=0.6, dt=0.1, method=None, deform=None, **options):
    space = js.discretize(js.Mesh.rectangle(1, 1, h), 3, dirichlet=["left"], **options)
    kinds = {"velocity": [False, True, False], "acceleration": [False, False, True]}
    data = js.Measurements(T, SENSORS, np.cos(T[:, None] * [1, 2, 3]), noise=0.1, **kinds)
    return js.Misfit(space, problem, data, bounds, dt, method=method or js.Gauss(3), deform=deform)


def assert_alike(misfit, y, tolerance=1e-7):
    objective = Objective(misfit._model)
    assert objective.predictor.engine(np.inf, len(y)) == "scipy"
    point = objective.precisely(np.array(y))

    def residuals(vector):
        found = misfit.residuals(dict(zip(misfit.start, vector, strict=True)))
        return found, found

    slopes, expected = jax.jacfwd(residuals, has_aux=True)(point.vector)
    assert_close(point.residuals, expected, 1e-8)
    slopes = np.asarray(slopes) * objective.slope(point.y)
    for column in range(len(y)):
        assert_close(point.jacobian[:, column], slopes[:, column], tolerance)


@pytest.mark.parametrize("options", [{"absorbing": ["right"]}, slow({"surface_refinement": 1})])
def test_traces(options):
    bounds = {"bulk.rho": (0.5, 2), "point_sources.0.signal.width": (0, 1)}
    bounds |= {"surface.beta": (0, 5), "sensors.delay": (-0.1, 0.1)}
    assert_alike(misfit_of(busy(), bounds, **options), [0.7, 0.5, -0.4, 0.3])


@pytest.mark.parametrize("kind", ["spectrum", slow("frequencies"), slow("light"), slow("heavy")])
def test_the_frequency_domain(kind):
    space = js.discretize(js.Mesh.rectangle(1, 0.8, 0.4), 3, dirichlet=["left"])
    rim = js.Coefficients(alpha=1.0 if kind == "heavy" else 0.005)
    problem = js.Problem(surface=rim, point_sources=[js.PointSource([0.6, 0.3], js.Ricker(1.0))])
    data = js.Resonances([0.2, 0.5], None if kind == "frequencies" else [0.01, 0.02], noise=0.01)
    if kind == "spectrum":
        data = js.Spectrum(T[1:9], SENSORS[:2], np.full((8, 2), 1j), velocity=True)
    bounds = {"bulk.beta": (0, 5), "surface.rho": (0, 5)}
    assert_alike(js.Misfit(space, problem, data, bounds), [0.3, -0.2], 1e-5)


def test_a_long_fit_is_compiled():
    assert misfit_of(busy(), dt=1e-4)._model.predictor.engine(np.inf, 4) == "jax"


def test_a_tensor_that_is_not_definite_counts_as_a_failed_run():
    problem = js.Problem(bulk=js.Coefficients(beta=np.eye(2)), u0=lambda x: x[0])
    objective = Objective(misfit_of(problem, {"bulk.beta.0.1": (-3, 3)})._model)
    assert objective.linearised(np.array([0.3]), np.inf).misfit < np.inf
    assert objective.linearised(np.array([1.2]), np.inf).misfit == np.inf
