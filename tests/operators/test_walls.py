"""Walls against the exact disk and the exact duct, in time and over frequency."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special
from support import ROBUST, assert_close, disk, model_problem, order, slow

import jaxsplit as js

ROOT = -0.1908842249 + 1.5212104640j  # of Wall(1, 0.5, 1) on the unit disk
MIXED = js.Wall([1.0, 0.0, 0.0, 0.3], [0.5, 2.0, 0.0, 0.0], [1.0, 3.0, 4.0, 0.0])
METHODS = [js.Splitting(), js.BDF2(), js.CrankNicolson(), js.ImexCrankNicolson(), js.Gauss(2)]
SENSORS = [[0.3, 0.1], [0.6, 0.7]]


def roots(modes):
    return modes.omega * (-modes.damping_ratio + 1j * (1 - modes.damping_ratio**2) ** 0.5)


def walled_disk(h, degree):
    return disk(h, degree=degree, walls="boundary")


def disk_response(s, wall):
    """At the radius 0.5 of the unit disk, to a force at its centre."""
    y = 1 / wall.impedance(s.imag / (2 * np.pi))
    back = (special.kv(1, s) - y * special.kv(0, s)) / (special.iv(1, s) + y * special.iv(0, s))
    return (special.kv(0, s / 2) + back * special.iv(0, s / 2)) / (2 * np.pi)


def test_the_modes_of_the_disk():
    space = walled_disk(0.6, 6)
    lossless = js.Problem(walls={"boundary": js.Wall(1, 0, 1)})
    with pytest.warns(js.JaxsplitWarning, match="crowd"):
        assert js.natural_modes(space, lossless, 40).omega[2] == pytest.approx(0.8086524829)
    beyond = js.natural_modes(space, lossless, 8, above=0.19).omega
    assert abs(beyond[:, None] - np.array([[1.5317155985, 3.5501225133]])).min(axis=0).max() < 1e-6
    lossy = js.Problem(walls={"boundary": js.Wall(1, 0.5, 1)})
    assert roots(js.natural_modes(space, lossy, 1, above=0.19))[0] == pytest.approx(ROOT, rel=1e-7)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_order_in_space(degree):
    """Beyond degree 2, it is the curved cells that limit it."""
    spaces = [walled_disk(h, degree) for h in (0.3, 0.18, 0.12)]
    problem = js.Problem(walls={"default": js.Wall(1, 0.5, 1)})
    exact = optimize.newton(
        lambda s: (s * s + s / 2 + 1) * special.iv(1, s) + s * special.iv(0, s), ROOT, tol=1e-14
    )
    errors = [abs(roots(js.natural_modes(s, problem, 1, above=0.19))[0] - exact) for s in spaces]
    widths = [len(space.mesh.cells) ** -0.5 for space in spaces]
    assert order(widths, errors) == pytest.approx(min(2 * degree, 4), abs=0.1)


def test_the_response_of_the_disk():
    f = np.linspace(0.05, 0.9, 30)
    source = js.PointSource([0.0, 0.0], js.Ricker(1.0))
    problem = js.Problem(walls={"boundary": MIXED}, point_sources=[source])
    found = js.accurate_response(walled_disk(0.5, 1), problem, f, [[0.3, 0.4]], 1e-4)
    assert_close(found.value[:, 0], disk_response(2j * np.pi * f, MIXED), 1e-4)


@pytest.mark.parametrize("method", [*METHODS, slow(js.Gauss(3))], ids=str)
def test_the_order_in_time_on_the_disk(method):
    """Against the exact response, transformed back. The wall has every kind of branch."""
    pulse, t_end, period = js.GaussianPulse(0.35), 6.0, 60.0
    s = 0.4 + 2j * np.pi * np.arange(400) / period
    m, r, k = (np.array(x)[:, None] for x in (MIXED.mass, MIXED.resistance, MIXED.stiffness))
    y = (s / (m * s**2 + r * s + k)).sum(axis=0)
    # The source is spread like J₀(3r), so that the solution is smooth.
    back = (3 * special.j1(3) - s * y * special.j0(3)) / (
        s * special.iv(1, s) + s * y * special.iv(0, s)
    )
    force = 0.35 * np.sqrt(2 * np.pi) * np.exp((0.35 * s) ** 2 / 2 - 3.0 * s)
    transform = force * (special.j0(1.5) + back * special.iv(0, s / 2)) / (s**2 + 9)
    t = np.linspace(3, t_end, 4)
    exact = (np.exp(np.outer(t, s)) @ (np.where(s.imag, 2, 1) * transform)).real / period
    series = (-9 / 4) ** np.arange(16) / special.factorial(np.arange(16)) ** 2
    problem = js.Problem(
        walls={"boundary": MIXED},
        f_bulk=lambda t, x, u, _: pulse(t - 0.9) * jnp.polyval(series[::-1], x @ x),
    )
    steps = {2: [240, 480], 4: [48, 96], 6: [96, 120]}[method.order]
    space, save = (
        walled_disk(*((0.4, 5) if method.order == 2 else (0.25, 8))),
        js.Save(sensors=[[0.3, 0.4]], times=t),
    )
    runs = [js.solve(space, problem, t_end, t_end / n, method=method, save=save) for n in steps]
    errors = [abs(run.sensors[:, 0] - exact).max() for run in runs]
    assert order(1 / np.array(steps), errors) == pytest.approx(method.order, abs=0.1)


def crossed(**options):
    """Two different walls, beside every other kind of edge."""
    mesh = js.Mesh.rectangle(1, 0.8, 0.4).with_parts(
        boundaries={
            "vent": lambda x: x[1] == 0 and x[0] > 0.5,
            "door": lambda x: x[0] == 0 and x[1] > 0.5,
        }
    )
    return js.discretize(
        mesh, 2, dirichlet="door", absorbing="vent", walls=["left", "top"], **options
    )


def crossed_problem(resistance=0.7):
    walls = {"left": js.Wall(0.2, resistance, 2.0), "top": MIXED}
    source = js.PointSource([0.7, 0.3], js.Ricker(1.5))
    return model_problem(walls=walls, v0=lambda x: x[0], point_sources=[source])


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (js.Splitting(), {}),
        (js.Gauss(3), {}),
        slow(ROBUST, {"surface_refinement": 1}),
        slow(js.CrankNicolson(), {"surface_refinement": 1}),
        slow(js.ImexCrankNicolson(), {}),
        slow(js.Splitting(delay=2), {}),
    ],
    ids=str,
)
def test_both_engines_agree_and_continue_each_other(method, options):
    space, problem, save = crossed(**options), crossed_problem(), js.Save(None, SENSORS, True)
    run = {"method": method, "save": save}
    whole = js.solve(space, problem, 0.4, 0.005, engine="scipy", **run)
    first = js.solve(space, problem, 0.2, 0.005, engine="jax", **run)
    second = js.solve(space, problem, 0.4, 0.005, engine="scipy", start=first, **run)
    assert_close(second.u, whole.u, 1e-9)
    assert_close(first.energy, whole.energy[:41], 1e-9)
    reference = js.solve(space, problem, 0.4, 0.002, method=js.Gauss(), save=save)
    assert_close(whole.sensors[-1], reference.sensors[-1], 0.02)


@pytest.mark.parametrize("method", [js.CrankNicolson(), js.Gauss()], ids=str)
def test_the_energy_includes_the_walls(method):
    space, save = (
        js.discretize(js.Mesh.box(1, 1, 1, 0.9), 2, walls=["left", "top"]),
        js.Save(energy=True),
    )
    lossless = dataclasses.replace(MIXED, resistance=0.0)
    kept, lost = (
        js.solve(
            space, model_problem(walls={"default": wall}), 3.0, 0.05, method=method, save=save
        ).energy
        for wall in (lossless, MIXED)
    )
    assert np.ptp(kept) < 1e-11 * kept[0]
    assert (np.diff(lost) < 0).all()


def test_an_initial_pressure_drains_through_a_wall():
    """A dashpot `alpha` would keep it for ever."""
    space = js.discretize(js.Mesh.interval(1, 0.02), 3, neumann="left", walls="right")
    problem = js.Problem(u0=1.0, walls={"right": js.Wall(resistance=3.0)})
    run = js.solve(space, problem, 4.0, 0.004, method=js.CrankNicolson(), save=js.Save(every=500))
    assert np.mean(run.u, axis=1) == pytest.approx([1, 0.5, 0.25], abs=5e-3)


@pytest.mark.parametrize(
    "method", [js.Gauss(2), slow(js.Splitting()), slow(js.CrankNicolson())], ids=str
)
def test_derivatives_of_a_run(method):
    space = crossed()

    def loudness(resistance):
        save = js.Save(sensors=SENSORS)
        return jnp.sum(
            js.solve(
                space, crossed_problem(resistance), 0.5, 0.01, method=method, save=save
            ).sensors
            ** 2
        )

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loudness)))(
        0.7 + np.array([-1e-5, 0, 1e-5])
    )
    assert slopes[1] == pytest.approx(float(values[2] - values[0]) / 2e-5, rel=1e-6)


def test_derivatives_over_frequency():
    space = crossed()

    def results(p):
        moved, problem = space.deformed(lambda x: p[1] * x), crossed_problem(p[0])
        response = js.frequency_response(moved, problem, [0.4, 0.9], SENSORS)
        return jnp.sum(abs(response)) + js.natural_modes(moved, problem, 2).damping_ratio[1]

    p, direction = np.array([0.7, 1.1]), np.array([1.0, 0.3])
    differences = (results(p + 1e-5 * direction) - results(p - 1e-5 * direction)) / 2e-5
    assert jax.jit(jax.grad(results))(p) @ direction == pytest.approx(float(differences), rel=1e-5)


@pytest.mark.parametrize(
    ("space", "walls", "message"),
    [
        (crossed, {"left": MIXED}, "no material: .*top"),
        (crossed, {"default": MIXED, "right": MIXED}, "'right' is no wall"),
        (disk, {"boundary": MIXED}, "the space has none"),
        (crossed, {"default": 400.0}, "Wall"),
    ],
)
def test_walls_and_materials_must_match(space, walls, message):
    with pytest.raises(js.InputError, match=message):
        js.solve(space(), js.Problem(walls=walls), 1.0, 0.1)
