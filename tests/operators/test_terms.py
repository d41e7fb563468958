"""Absorbing and massless edges, interfaces, damping functions, tensors and deformed spaces."""

import jax.numpy as jnp
import numpy as np
import pytest
from commands import CASE, run_case, table
from scipy import optimize, special
from support import ROBUST, assert_close, bump, disk, model_problem, order, slow

import jaxsplit as js

SENSORS = [[0.3, 0.1], [-0.2, -0.6]]
SIDES = ["top", "bottom"]


def roots(function, end):
    grid = np.linspace(0.05, end, 2000)
    changes = np.flatnonzero(np.diff(np.sign(function(grid))))
    return np.array([optimize.brentq(function, grid[i], grid[i + 1], xtol=1e-14) for i in changes])


def echo(method, dt, surface=None, solver=None, **edges):
    """What comes back from the right end of a strip with impedance 6 and speed 1.5."""
    space = js.discretize(js.Mesh.rectangle(4, 0.1, 0.15), 5, neumann=["left", *SIDES], **edges)
    problem = js.Problem(
        bulk=js.Coefficients(4.0, 9.0),
        surface=surface or js.Coefficients(),
        u0=lambda x: jnp.exp(-10 * (x[0] - 2) ** 2),
        v0=lambda x: 30 * (x[0] - 2) * jnp.exp(-10 * (x[0] - 2) ** 2),
    )
    u = js.solve(space, problem, 4 / 1.5, dt, method=method, linear_solver=solver).u[-1]
    return np.asarray(u), np.exp(-10 * (space.points[:, 0] - 2) ** 2)


@pytest.mark.parametrize(
    ("method", "dt", "solver"),
    [
        (js.Gauss(), 0.04, None),
        slow(js.Splitting(), 1e-3, None),
        slow(js.BDF2(), 1e-3, js.Chebyshev()),
    ],
    ids=repr,
)
def test_a_pulse_leaves_through_an_absorbing_edge(method, dt, solver):
    assert np.abs(echo(method, dt, solver=solver, absorbing=["right"])[0]).max() < 1e-3


@pytest.mark.parametrize(
    ("method", "dt", "solver"),
    [
        (js.Gauss(), 0.04, None),
        slow(js.ImexCrankNicolson(), 1e-3, js.Chebyshev()),
        slow(ROBUST, 2e-4, None),
        slow(ROBUST, 2e-4, js.Chebyshev()),
    ],
    ids=repr,
)
def test_a_dashpot_reflects_by_the_exact_coefficient(method, dt, solver):
    u, pulse = echo(method, dt, js.Coefficients(0.0, 0.0, alpha=2.0), solver)
    assert_close(u, (6 - 2) / (6 + 2) * pulse, 1e-3)


def test_the_papers_scheme_is_refused_on_a_massless_part():
    mesh = js.Mesh.rectangle(1, 1, 0.5)
    problem = js.Problem(surface=js.Coefficients(rho={"top": 0.0, "default": 1.0}))
    with pytest.raises(js.InputError, match=r"rho = 0.*CrankNicolson"):
        js.solve(js.discretize(mesh), problem, 1.0, 0.01)
    assert js.stable_dt(js.discretize(mesh), problem) == 0
    with pytest.raises(js.InputError, match="surface that is refined"):
        js.solve(js.discretize(mesh, surface_refinement=1), problem, 1.0, 0.01)


@pytest.mark.parametrize("degree", [2, slow(1), slow(3)])
def test_a_strip_with_a_rib(degree):
    """Clamped at x = 0 and 2; the rib at x = 1 has the mass 0.7 and the spring 3."""
    omega = roots(lambda w: 2 * w * np.cos(w) + (3 - 0.7 * w**2) * np.sin(w), 3)[0]
    mesh = js.Mesh.rectangle(2, 0.5, 0.5**0.5).with_parts(
        interfaces={"rib": lambda x: abs(x[0] - 1) < 1e-9}
    )
    problem, errors = js.Problem(surface=js.Coefficients(0.7, kappa={"rib": 3.0})), []
    for times in (1, 2):
        space = js.discretize(
            mesh.refined(times), degree, 0, ["left", "right"], SIDES, interfaces=["rib"]
        )
        errors.append(js.natural_modes(space, problem, 1).omega[0] - omega)
    assert order([2, 1], errors) == pytest.approx(2 * degree, abs=0.1)


@pytest.mark.slow
def test_a_disk_with_a_ring_inside():
    """Clamped at r = 1, with a ring of mass 0.5 at r = 1/2. The Wronskian gives the jump."""

    def equation(w):
        outer = special.j0(w / 2) * special.y0(w) - special.y0(w / 2) * special.j0(w)
        return 4 / np.pi * special.j0(w) - 0.5 * w**2 * special.j0(w / 2) * outer

    coarse = js.Mesh.disk(1.43 / 2).refined(0)
    ring = {"ring": lambda x: abs(np.hypot(*x) - 0.5 * np.cos(np.pi / 6)) < 1e-6}
    coarse, errors = coarse.with_parts(interfaces=ring), []
    for times in (2, 3):
        space = js.discretize(coarse.refined(times), 2, dirichlet=["boundary"], interfaces=["ring"])
        found = js.natural_modes(space, js.Problem(surface=js.Coefficients(0.5)), 1)
        errors.append(abs(found.omega[0] - roots(equation, 3)[0]))
    assert order([2, 1], errors) > 3.9
    assert errors[1] < 1e-5


def crossed(dim=2, **options):
    """Two ribs cross; one meets the outer surface, and one ends freely."""
    mesh = js.Mesh.rectangle(1, 1, 0.36) if dim == 2 else js.Mesh.box(1, 1, 0.25, 0.44)
    ribs = [
        lambda x: abs(x[0] - 0.5) < 1e-9,
        lambda x: abs(x[1] - 0.5) < 1e-9 and 0.25 < x[0] < 0.75,
    ]
    return js.discretize(mesh, 2, interfaces=ribs, **options)


@pytest.mark.parametrize(
    ("dim", "options"), [(2, {}), slow(3, {}), slow(2, {"surface_refinement": 1})]
)
def test_interfaces_conserve_energy(dim, options):
    space = crossed(dim, **options)
    problem = js.Problem(v0=1.0, surface=js.Coefficients(2.0, kappa=9.0))
    energy = js.solve(
        space, problem, 1.0, 0.05, method=js.CrankNicolson(), save=js.Save(energy=True)
    ).energy
    assert_close(
        energy, np.full(21, (1 + 2 * 5.5) / 2 if dim == 2 else (0.25 + 2 * 3.375) / 2), 1e-11
    )


@pytest.mark.slow
def test_the_splitting_takes_interfaces_at_its_order():
    space, save = crossed(), js.Save(sensors=[[0.5, 0.5]])
    exact = js.solve(space, model_problem(), 0.5, 0.005, method=js.Gauss(), save=save).u
    errors = [
        np.abs(js.solve(space, model_problem(), 0.5, dt).u - exact).max() for dt in (4e-4, 2e-4)
    ]
    assert order([2, 1], errors) == pytest.approx(2, abs=0.1)


def dragged():
    """u = sin(t + 0.3) + 2t everywhere, so that the elements add no error."""

    def drag(t, x, u, v, args):
        return args * (1 + t) * v * jnp.abs(v) + 0.1 * u * v

    def source(t, x, u, args):
        return -jnp.sin(t + 0.3) + drag(t, x, jnp.sin(t + 0.3) + 2 * t, jnp.cos(t + 0.3) + 2, args)

    functions = {
        "f_bulk": source,
        "f_surface": source,
        "damping_bulk": drag,
        "damping_surface": drag,
    }
    return js.Problem(u0=np.sin(0.3), v0=np.cos(0.3) + 2, args=0.2, **functions)


@pytest.mark.parametrize(
    ("method", "dt"),
    [
        *(
            slow(m, 0.01)
            for m in (js.Splitting(), ROBUST, js.BDF2(), js.CrankNicolson(), js.ImexCrankNicolson())
        ),
        slow(js.Gauss(2), 0.2),
        slow(js.Gauss(3), 0.25),
    ],
    ids=repr,
)
def test_drag_and_accelerations_keep_the_order(method, dt):
    save, errors = js.Save(sensors=SENSORS, sensor_acceleration=True), []
    for step in (dt, dt / 2):
        found = js.solve(disk(0.8), dragged(), 2.0, step, method=method, save=save)
        t = found.t_steps[:, None] + 0.3
        errors.append(
            [
                np.abs(found.sensors - np.sin(t) - 2 * (t - 0.3)).max(),
                np.abs(found.sensor_acceleration + np.sin(t)).max(),
            ]
        )
    orders = order([2, 1], errors)
    assert orders[0] == pytest.approx(method.order, abs=0.1)
    # With three stages the slope is still rising when it meets the interpolation's floor, 1e-8.
    assert orders[1] > (5.2 if method.order == 6 else method.order - 0.2)


@pytest.mark.parametrize("angle", [0.5, slow(0.0)])
def test_an_anisotropic_rectangle(angle):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    mesh = js.Mesh.rectangle(2, 1, 0.4)
    space = js.discretize(js.Mesh(mesh.points @ turn.T, mesh.cells), 5, dirichlet=lambda x: True)
    bulk = js.Coefficients(beta=lambda x: jnp.asarray(turn @ np.diag([3.0, 1.0]) @ turn.T))
    exact = sorted(np.pi * np.sqrt(3 * (m / 2) ** 2 + n**2) for m in (1, 2, 3) for n in (1, 2))
    assert_close(js.natural_modes(space, js.Problem(bulk=bulk), 4).omega, exact[:4], 1e-6)


@pytest.mark.parametrize("tensor", [[[1, 2], [2, 1]], [[1, 0.1], [0.2, 1]]])
def test_a_tensor_must_be_symmetric_and_definite(tensor):
    with pytest.raises(js.InputError, match="symmetric tensor without negative"):
        js.solve(disk(), js.Problem(bulk=js.Coefficients(beta=tensor)), 1.0, 0.1)


@pytest.mark.slow
def test_a_radius_a_tension_and_a_drag_are_fitted():
    def problem(xy, drag, radius):
        return model_problem(
            bulk=js.Coefficients(beta=[[1.0, xy], [xy, 1.5]]),
            damping_bulk=lambda t, x, u, v, args: args["drag"] * v**3,
            args={"drag": drag, "radius": radius},
        )

    fine, t = js.discretize(js.Mesh.disk(0.3, 1.1), 6), np.linspace(0, 4, 200)
    values = js.solve(
        fine,
        problem(-0.2, 0.5, 1.0),
        4.0,
        0.04,
        method=js.Gauss(),
        save=js.Save(sensors=SENSORS, times=t),
    ).sensors
    truth = {"bulk.beta.0.1": -0.2, "args.drag": 0.5, "args.radius": 1.1}
    fit = js.calibrate(
        disk(0.4, degree=5),
        problem(0.0, 0.3, 1.0),
        js.Measurements(t, SENSORS, values, noise=2e-3),
        dict(zip(truth, [(-0.9, 0.9), (0, 2), (0.8, 1.5)], strict=True)),
        0.08,
        method=js.Gauss(2),
        deform=lambda x, args: args["radius"] * x,
    )
    assert all(abs(fit.values[name] - value) < fit.stderr[name] for name, value in truth.items())


@pytest.mark.slow
def test_a_case_with_all_of_it_matches_the_library(tmp_path):
    text = """
[mesh]
shape = "rectangle"
width = 1
height = 1
h = 0.36
degree = 3
interfaces = { rib = "abs(x - 0.5) < 1e-9" }
map = ["x * w", "y"]
[boundary]
absorbing = ["left"]
interfaces = ["rib"]
[parameters]
w = 1.2
[bulk]
beta = [["w", 0.2], [0.2, 1]]
damping = "0.3 * v * abs(v)"
[surface]
rho = { rib = 0.5, default = 0 }
[initial]
u = "exp(-3*((x - 0.6)^2 + (y - 0.2)^2))"
[time]
end = 1.0
dt = 0.002
[output]
acceleration_sensors = { a = [0.3, 0.4] }
"""
    assert "is unstable here however small" in run_case(tmp_path, text)
    mesh = js.Mesh.rectangle(1, 1, 0.36).with_parts(
        interfaces={"rib": lambda x: abs(x[0] - 0.5) < 1e-9}
    )
    space = js.discretize(mesh, 3, absorbing=["left"], interfaces=["rib"]).deformed(
        lambda x: x * np.array([1.2, 1])
    )
    problem = js.Problem(
        bulk=js.Coefficients(beta=[[1.2, 0.2], [0.2, 1]]),
        surface=js.Coefficients(rho={"rib": 0.5, "default": 0}),
        damping_bulk=lambda t, x, u, v, _: 0.3 * v * jnp.abs(v),
        u0=bump,
    )
    save = js.Save(sensors=[[0.3, 0.4]], sensor_acceleration=True)
    expected = js.solve(space, problem, 1.0, 0.002, method=ROBUST, save=save).sensor_acceleration
    assert_close(table(tmp_path / "out" / "sensors.csv")[:, 1:], expected, 1e-6)


def test_a_parameter_named_v_wins(tmp_path):
    text = CASE.replace("[bulk]", '[parameters]\nv = 0.0\n[bulk]\ndamping = "v"')
    assert "v is the parameter" in run_case(
        tmp_path, text.replace("end = 1.0", "") + '[method]\nname = "gauss"', verb="inspect"
    )
