"""`stable_dt` against limits from the spectral radius of an independent implementation."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from dense import DenseModel
from support import REFERENCE, ROBUST, disk, model_problem, reference_problem, reference_space, slow

import jaxsplit as js
from jaxsplit._running import stability

VARIANTS = {
    "paper": js.Splitting(),
    "sequential": js.Splitting(sequential=True),
    "implicit_layer": js.Splitting(implicit_layer=True),
    "both": ROBUST,
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_is_between_0_8_and_1_of_the_true_limit(variant):
    for case, expected in REFERENCE["cases"].items():
        limit = js.stable_dt(reference_space(), reference_problem(case), VARIANTS[variant])
        assert 0.8 <= limit / expected["stable_dt"][variant] <= 1


@pytest.mark.parametrize("variant", ["paper", "both"])
@pytest.mark.parametrize(
    ("bulk", "surface"),
    [
        ({}, {}),
        ({"delta": 0.5}, {}),
        ({"delta": 0.1, "alpha": 2.0}, {"delta": 0.3, "alpha": 1.0}),
        ({"beta": 30.0, "kappa": 5.0}, {"rho": 3.0, "beta": 0.0}),
    ],
    ids=str,
)
def test_free_bodies_and_odd_materials_against_a_dense_spectrum(bulk, surface, variant):
    space = js.discretize(js.Mesh(REFERENCE["points"], REFERENCE["cells"]))
    sides, method = (js.Coefficients(**bulk), js.Coefficients(**surface)), VARIANTS[variant]
    limit = js.stable_dt(space, js.Problem(bulk=sides[0], surface=sides[1]), method)
    dense = DenseModel(space, *sides, lambda t, x, u: 0 * u)
    assert (
        dense.spectral_radius(limit, method) < 1 + 1e-6 < dense.spectral_radius(limit / 0.8, method)
    )


def test_no_step_is_stable_on_a_light_surface_or_in_millimetres():
    light = js.Problem(surface=js.Coefficients(rho=0.01))
    in_millimetres = js.discretize(
        js.Mesh(1000 * np.array(REFERENCE["points"]), REFERENCE["cells"])
    )
    assert js.stable_dt(reference_space(), light) == 0
    assert js.stable_dt(in_millimetres, model_problem()) == 0
    assert js.stable_dt(reference_space(), light, ROBUST) > 0


@pytest.mark.parametrize("method", [js.CrankNicolson(), js.ImexCrankNicolson(), js.BDF2()])
def test_coupled_methods_are_stable_at_every_step(method):
    assert js.stable_dt(disk(), model_problem(), method) == math.inf


@pytest.mark.parametrize("engine", ["scipy", "jax"])
def test_a_method_without_damping_holds_up_to_its_limit(engine, monkeypatch):
    """For ü = −400 u taken explicitly, that is dt = 0.1."""
    monkeypatch.setattr(stability, "choose_engine", lambda *_: engine)
    sources = dict.fromkeys(["f_bulk", "f_surface"], lambda t, x, u, args: -400 * u)
    trials = stability.Stability(disk(), model_problem(**sources), js.ImexCrankNicolson())
    assert trials.holds_at(0.09, 3000) and not trials.holds_at(0.11)


@pytest.mark.parametrize(
    ("options", "method", "source"),
    [
        slow({"degree": 2, "surface_refinement": 1}, js.Splitting(), None),
        slow({}, js.ImexCrankNicolson(), lambda t, x, u, args: -400 * jnp.sin(u)),
    ],
)
def test_runs_blow_up_just_beyond_the_limit(options, method, source):
    problem = model_problem(u0=lambda x: 0.01 * jnp.exp(x[0]), f_bulk=source, f_surface=source)
    limit = js.stable_dt(disk(**options), problem, method)
    for dt, fine in ((limit, True), (1.4 * limit, False)):
        solution = js.solve(disk(**options), problem, 3000 * dt, dt, method=method, throw=False)
        assert bool(jnp.abs(solution.u).max() < 0.1) == fine


@pytest.mark.parametrize(
    ("bulk", "surface", "message"),
    [
        (js.Coefficients(gamma=lambda x: x), js.Coefficients(), "in the bulk"),
        (js.Coefficients(gamma=lambda x: jnp.array([1.0, 0])), js.Coefficients(), "on the surface"),
    ],
)
def test_advection_that_adds_energy_gets_a_warning(bulk, surface, message):
    with pytest.warns(js.JaxsplitWarning, match=f"not dissipative {message}"):
        js.stable_dt(disk(), js.Problem(bulk=bulk, surface=surface), js.CrankNicolson())
