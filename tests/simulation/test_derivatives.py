"""Derivatives in both modes, against each other and against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import COUPLED, ROBUST, VARIANTS, assert_close, bump, disk, slow, swirl

import jaxsplit as js

# Five coefficients a side, a source's strength, and the size of u0.
POINT = np.array([1.2, 0.9, 0.3, 0.02, 0.1, 0.8, 1.1, 1.0, 0.03, 0.2, 0.7, 1.0])
SENSORS = [[0.3, 0.1], [0.0, -1.0]]


def objective(space, method=None, solver=None, gamma=None, nonlinear=True, **options):
    def source(t, x, u, args):
        return args["strength"] * (jnp.sin(3 * t) * x[0] - (u**3 if nonlinear else 0))

    def loss(theta):
        problem = js.Problem(
            bulk=js.Coefficients(*theta[:5], gamma=gamma and (lambda x: theta[10] * gamma(x))),
            surface=js.Coefficients(*theta[5:10], gamma=gamma),
            u0=lambda x: theta[11] * bump(x),
            f_surface=source,
            args={"strength": theta[10]},
        )
        sensors = np.pad(SENSORS, [(0, 0), (0, space.mesh.dim - 2)])
        save = js.Save(options.get("every", 5), sensors, energy=True)
        # 37 steps: a prime, so neither the checkpoints nor `every` divide it.
        solution = js.solve(
            space,
            problem,
            0.37,
            0.01,
            method=method or js.Splitting(),
            save=save,
            linear_solver=solver,
            checkpoint=options.get("checkpoint", True),
        )
        fields = jnp.mean(solution.u**2) + jnp.mean(solution.v**2) + jnp.mean(solution.p**3)
        return jnp.mean(solution.sensors**2) + jnp.mean(solution.energy) + fields

    return loss


def differences(function, point, step=1e-4):
    """The fourth-order central formula, along every axis."""
    weights = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}
    return np.array(
        [
            sum(w * function(point + k * step * axis) for k, w in weights.items()) / step
            for axis in np.eye(len(point))
        ]
    )


def test_all_coefficients_in_both_modes():
    loss = objective(disk())
    expected = differences(jax.jit(loss), POINT)
    assert np.abs(expected).min() > 1e-4
    np.testing.assert_allclose(jax.grad(loss)(POINT), expected, rtol=1e-7)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(loss))(POINT), expected, rtol=1e-7)


def ball():
    return js.discretize(js.Mesh.ball(1.0))


def label(value):
    return str(value).replace(repr(swirl), "swirl")


SPACES = {
    "P1": disk,
    "many fronts": lambda: disk(0.15),
    "P3": lambda: disk(0.8, degree=3),
    "refined": lambda: disk(surface_refinement=1),
    "ball": ball,
    "clamped": lambda: disk(dirichlet=lambda x: x[0] < -0.5, neumann=lambda x: x[0] > 0.8),
}
CASES = [
    ("refined", {"method": ROBUST, "every": 20}),
    ("P1", {"method": js.CrankNicolson(), "every": None}),
    ("many fronts", {"solver": js.Chebyshev(1e-12), "nonlinear": False, "checkpoint": False}),
    *(slow("P1", {"method": method}) for method in [*VARIANTS, *COUPLED[1:]]),
    *(slow("refined", {"method": method}) for method in [js.Splitting(), *COUPLED]),
    *(slow(name, {}) for name in ("many fronts", "P3", "ball", "clamped")),
    slow("refined", {"method": ROBUST, "solver": js.Chebyshev(1e-12)}),
    slow("many fronts", {"gamma": swirl}),
    slow("refined", {"gamma": swirl, "method": js.BDF2()}),
    slow("P1", {"gamma": swirl, "solver": js.Chebyshev(1e-12)}),
]


@pytest.mark.parametrize(("space", "options"), CASES, ids=label)
def test_reverse_mode_matches_finite_differences(space, options):
    both = jax.jit(jax.value_and_grad(objective(SPACES[space](), **options)))
    assert_close(both(POINT)[1], differences(lambda theta: both(theta)[0], POINT), 1e-7)


@pytest.mark.parametrize(
    ("space", "options"),
    [("P1", {"nonlinear": False}), *(slow(*getattr(case, "values", case)) for case in CASES)],
    ids=label,
)
def test_hessian_vector_product_and_vmap_of_grad(space, options):
    """One program holds forward mode, reverse mode, and their composition, for three points."""
    direction, step = np.cos(np.arange(12)) * POINT, 1e-5
    both = jax.value_and_grad(objective(SPACES[space](), **options))
    points = POINT + np.outer([0, step, -step], direction)
    batched = jax.jit(jax.vmap(lambda theta: jax.jvp(both, (theta,), (direction,))))
    (values, gradients), (slopes, products) = batched(points)
    assert_close(slopes[0], gradients[0] @ direction, 1e-9)
    assert_close(slopes[0], (values[1] - values[2]) / (2 * step), 1e-6)
    assert_close(products[0], (gradients[1] - gradients[2]) / (2 * step), 1e-5)


@pytest.mark.optimised
def test_a_hessian_with_a_cubic_source():
    def loss(kappa):
        surface = js.Coefficients(kappa=kappa)
        problem = js.Problem(surface=surface, u0=bump, f_bulk=lambda t, x, u, args: -(u**3))
        return jnp.sum(js.solve(disk(), problem, 0.2, 0.02).u ** 2)

    both = jax.jit(lambda kappa: jax.jvp(jax.grad(loss), (kappa,), (1.0,)))
    assert_close(both(1.0)[1], (both(1.001)[0] - both(0.999)[0]) / 0.002, 1e-6)


def test_fields_positions_and_motion():
    space = SPACES["clamped"]()
    pattern = 1 + np.cos(np.arange(len(space.mesh.cells))) / 2

    def loss(theta):
        problem = js.Problem(
            bulk=js.Coefficients(beta=theta[0] * pattern, alpha=lambda x: theta[1] * x[0] ** 2),
            v0=theta[2] * space.points[:, 1],
            point_sources=[js.PointSource(theta[3:5], js.Ricker(theta[5], 0.1), theta[6])],
            motion=lambda t, x, args: args * t**3 * x[1],
            args=theta[7],
        )
        save = js.Save(sensors=theta[None, 8:], sensor_velocity=True)
        solution = js.solve(space, problem, 0.37, 0.01, save=save)
        return jnp.sum(solution.sensors**2 + solution.sensor_velocity**2)

    point = np.array([1.1, 0.4, 0.5, 0.21, 0.13, 3.0, 0.8, 2.0, -0.12, 0.41])
    both = jax.jit(jax.value_and_grad(loss))
    expected = differences(lambda theta: both(theta)[0], point)
    np.testing.assert_allclose(both(point)[1], expected, rtol=1e-6)


@pytest.mark.slow
def test_checkpointing_makes_memory_grow_like_the_root_of_the_steps():
    def temporary_bytes(steps):
        def loss(delta):
            problem = js.Problem(bulk=js.Coefficients(delta=delta), u0=bump)
            return jnp.sum(js.solve(disk(0.15), problem, steps * 1e-3, 1e-3).u ** 2)

        return jax.jit(jax.grad(loss)).lower(0.01).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(160_000) < 4.5 * temporary_bytes(10_000)
