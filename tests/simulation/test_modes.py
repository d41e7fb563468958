"""Natural modes, with and without damping, against exact roots."""

import exact
import jax
import numpy as np
import pytest
from support import bessel_frequencies, disk

import jaxsplit as js


def test_frequencies_of_the_disk_match_the_bessel_roots():
    roots = sorted(w for m in range(6) for w in bessel_frequencies(m) * (2 if m else 1))
    modes = js.natural_modes(disk(0.2, degree=2), js.Problem(surface=js.Coefficients(kappa=1)), 8)
    assert modes.omega == pytest.approx(roots[:8], rel=2e-4)
    assert modes.u.shape == (8, len(disk(0.2, degree=2).points))


@pytest.mark.slow
def test_frequencies_of_a_free_body_and_their_derivative():
    def omega(beta):
        sides = js.Coefficients(beta=beta)
        return js.natural_modes(disk(), js.Problem(bulk=sides, surface=sides), 2).omega

    values, slopes = jax.jvp(omega, (2.0,), (1.0,))
    assert values[0] == 0
    assert float(slopes[1]) == pytest.approx(float(values[1]) / 4, rel=1e-9)


def roots(modes):
    return modes.omega * (-modes.damping_ratio + 1j * (1 - modes.damping_ratio**2) ** 0.5)


def test_the_damped_modes_of_a_dashpot_and_their_derivatives():
    space, problem = exact.dashpot(6)
    with pytest.warns(js.JaxsplitWarning, match="damped=True"):
        js.natural_modes(space, problem, 3)
    modes = js.natural_modes(space, problem, 3, damped=True)
    assert roots(modes) == pytest.approx(exact.dashpot_roots(3), rel=1e-8)
    shape = np.sinh(exact.dashpot_roots(1) * space.points[:, 0])
    assert abs(modes.u[0]) / abs(modes.u[0]).max() == pytest.approx(abs(shape) / abs(shape).max())

    def decay(alpha):
        problem = js.Problem(surface=js.Coefficients(rho=0.0, beta=0.0, alpha=alpha))
        return roots(js.natural_modes(space, problem, 2, damped=True))[1].real

    assert jax.jit(jax.grad(decay))(3.0) == pytest.approx(1 / 8, rel=1e-7)


def test_a_soft_suspension_is_not_rounded_to_zero():
    space = js.discretize(js.Mesh.rectangle(0.1, 0.02, 0.02), 3, neumann=exact.RIGID)
    problem = js.Problem(
        bulk=js.Coefficients(rho=7800.0, beta=2e11),
        surface=js.Coefficients(rho=0.0, beta=0.0, kappa=1000.0),
    )
    assert js.natural_modes(space, problem, 2).omega[0] == pytest.approx((1000 / 780) ** 0.5)
