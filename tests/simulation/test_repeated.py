"""Derivatives of modes are right, or NaN where there are none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, disk

import jaxsplit as js


def modes(p, count=5):
    """p[0] and p[1] keep the disk's symmetry, and p[2] breaks it."""
    bulk = js.Coefficients(rho=lambda x: p[1] + p[2] * (x[0] + 0.3) ** 2, alpha=0.1)
    return js.natural_modes(
        disk(0.4), js.Problem(bulk=bulk, surface=js.Coefficients(kappa=p[0])), count
    )


def differences(function, p, step=1e-4):
    columns = [(function(p + d) - function(p - d)) / (2 * step) for d in step * np.eye(len(p))]
    return np.stack(columns, axis=-1)


@pytest.mark.slow
def test_second_derivatives_also_of_a_repeated_pair():
    def omega(p):
        return modes([p[0], p[1], 0.0]).omega

    p, slopes = np.array([5.0, 1.0]), jax.jit(jax.jacrev(omega))
    assert_close(slopes(p), differences(omega, p), 1e-6)
    assert_close(jax.hessian(omega)(p), differences(slopes, p), 1e-5)


@pytest.mark.slow
def test_a_pair_that_splits_has_no_derivative_but_its_sum_has():
    def omega(p):
        return modes(p).omega

    p = np.array([5.0, 1.0, 0.0])
    expected = differences(omega, p)
    for jacobian in (jax.jacfwd(omega)(p), jax.jacrev(omega)(p)):
        assert np.isnan(jacobian[1:3, 2]).all()
        assert_close(jacobian[:, :2], expected[:, :2], 1e-6)
        assert_close(jacobian[0], expected[0], 1e-6)
    assert_close(jax.grad(lambda p: omega(p)[1:3].sum())(p), expected[1:3].sum(axis=0), 1e-6)
    assert np.isnan(jax.grad(lambda p: modes(p).u[1, 3])(p)).all()


@pytest.mark.slow
def test_shapes_and_damping_ratios():
    def some(p):
        found = modes(p)
        return jnp.concatenate([found.u[:3, ::9].ravel(), found.p[2], 10 * found.damping_ratio])

    p, slopes = np.array([5.0, 1.0, 0.4]), jax.jit(jax.jacfwd(some))
    assert_close(slopes(p), differences(some, p, 1e-3), 2e-4)
    curvature = jax.hessian(lambda p: some(p).sum())(p)
    assert_close(curvature, differences(slopes, p, 2e-4).sum(axis=0), 1e-3)
