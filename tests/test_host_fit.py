"""Fits on small spaces, whose runs and derivatives SciPy makes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, slow

import jaxsplit as js
from jaxsplit._calibration.host_fit import HostFit
from jaxsplit._calibration.objective import Objective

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


@pytest.mark.parametrize("options", [{"absorbing": ["right"]}, slow({"surface_refinement": 1})])
def test_residuals_and_jacobian_are_those_of_the_compiled_misfit(options):
    misfit = misfit_of(busy(), BOUNDS | {"sensors.delay": (-0.1, 0.1)}, **options)
    objective, y = Objective(misfit), np.array([0.7, 1.5, -0.4, 0.9, 0.3])
    assert HostFit.if_quicker(misfit) is not None
    point = objective.linearised(y, np.inf)

    def residuals(vector):
        found = misfit.residuals(dict(zip(misfit.start, vector, strict=True)))
        return found, found

    slopes, expected = jax.jacfwd(residuals, has_aux=True)(point.vector)
    assert_close(point.residuals, expected, 1e-9)
    slopes = np.asarray(slopes) * objective.slope(y)
    for column in range(5):
        assert_close(point.jacobian[:, column], slopes[:, column], 1e-8)


@pytest.mark.parametrize(
    "changes",
    [
        {"problem": busy(f_surface=lambda t, x, u, args: -(u**3))},
        {"bounds": {"point_sources.0.amplitude": (0, 5)}},
        {"bounds": {"bulk.rho": (0.5, 2)}, "absorbing": ["right"]},
        {"deform": lambda x, args: 1.1 * x},
        {"method": js.CrankNicolson()},
        {"dt": 1e-4},
    ],
    ids=["nonlinear", "source", "impedance", "shape", "method", "long"],
)
def test_other_fits_are_compiled(changes):
    assert HostFit.if_quicker(misfit_of(**({"problem": busy()} | changes))) is None


def test_a_tensor_that_is_not_definite_counts_as_a_failed_run():
    problem = js.Problem(bulk=js.Coefficients(beta=np.eye(2)), u0=lambda x: x[0])
    objective = Objective(misfit_of(problem, {"bulk.beta.0.1": (-3, 3)}))
    assert objective.linearised(np.array([0.3]), np.inf).misfit < np.inf
    assert objective.linearised(np.array([1.2]), np.inf).misfit == np.inf
