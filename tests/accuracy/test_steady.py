"""The stated errors of modes and responses against the true ones, and their tolerances."""

import exact
import numpy as np
import pytest
from commands import command, record, table
from scipy.special import jn_zeros
from support import SHARED, needs_shared, slow

import jaxsplit as js
from jaxsplit._accuracy.singularities import singularities
from jaxsplit._operators.binding import Inputs

F = np.linspace(0.005, 2, 240)


def is_stated(stated, true):
    return true / 3 < stated < 3 * true


@pytest.mark.parametrize(("degree", "tolerance"), [(3, None), (1, 1e-3), (1, 1e-6)])
def test_the_modes_of_a_body_with_a_corner(degree, tolerance):
    space = js.discretize(exact.l_shape(), degree, dirichlet=exact.everywhere)
    found = js.accurate_modes(space, js.Problem(), 1, tolerance)
    true = abs(found.value.omega[0] / exact.L_SHAPE_SQUARE**0.5 - 1)
    assert is_stated(found.error.total, true)
    assert true < (tolerance or 1)


def test_a_mesh_without_unknowns_is_refined():
    space = js.discretize(exact.l_shape(), dirichlet=exact.everywhere)
    with pytest.raises(js.InputError, match="finer mesh"):
        js.natural_modes(space, js.Problem(), 1)
    assert js.accurate_modes(space, js.Problem(), 1).value.omega[0] == pytest.approx(3.1, rel=0.02)


def test_a_polygon_counts_for_modes():
    disk = js.Mesh.disk(0.3)
    space = js.discretize(js.Mesh(disk.points, disk.cells), 4, dirichlet=exact.everywhere)
    found = js.accurate_modes(space, js.Problem(), 1)
    assert is_stated(found.error.total, found.value.omega[0] / jn_zeros(0, 1)[0] - 1)
    with pytest.raises(js.InputError, match="polygon"):
        js.accurate_modes(space, js.Problem(), 1, 1e-4)


def test_heavy_damping_is_not_left_out():
    found = js.accurate_modes(*exact.dashpot(1), 3, 1e-5).value
    assert found.omega == pytest.approx(abs(exact.dashpot_roots(3)), rel=1e-5)


@pytest.mark.parametrize(("degree", "tolerance"), [(3, None), (1, 0.01)])
def test_a_rigid_mode_does_not_hide_the_rest_of_the_band(degree, tolerance):
    mesh = js.Mesh.rectangle(exact.WIDTH, exact.HEIGHT, 0.2)
    space = js.discretize(mesh, degree, neumann=exact.RIGID)
    found = js.accurate_response(space, exact.free_body(), F, [exact.SENSOR], tolerance)
    true = exact.worst_part(np.asarray(found.value), exact.free_body_response(F))
    assert is_stated(found.error.total, true)
    assert true < (tolerance or 1)


def test_the_response_at_a_point_force_has_no_error_to_state():
    space = js.discretize(js.Mesh.rectangle(1, 0.7, 0.3), 2)
    arguments = space, exact.free_body(), F[:9], [exact.SOURCE]
    assert "point source" in js.accurate_response(*arguments).error.basis
    with pytest.raises(js.InputError, match="infinite"):
        js.accurate_response(*arguments, 0.05)


@needs_shared
@pytest.mark.parametrize(
    ("name", "omega"),
    [
        ("clamp-end", [0.8832565, 1.6982544, 2.6375601]),
        ("dashpot", abs(exact.dashpot_roots(2))),
        ("l-shape", [exact.L_SHAPE_SQUARE**0.5]),
        ("soft-spring", [1.132277]),
    ],
)
def test_the_command_states_the_error_of_modes(tmp_path, name, omega):
    case = SHARED / "stated" / f"{name}.toml"
    assert command("modes", case, "--count", len(omega), "--out", tmp_path)[0] == 0
    found = record(tmp_path / "modes.json")
    true = np.abs(np.divide(found["omega"], omega) - 1).max()
    assert true < 1e-6 or is_stated(found["error"], true)


@needs_shared
@pytest.mark.parametrize("name", ["jump", slow("slow-surface")])
def test_the_command_states_the_error_of_traces(tmp_path, name):
    assert command("run", SHARED / "stated" / f"{name}.toml", "--out", tmp_path)[0] == 0
    (t, *ours), (times, *true) = (
        table(path).T for path in (tmp_path / "sensors.csv", SHARED / "stated" / f"{name}.csv")
    )
    pairs = [(x, np.interp(t, times, y)) for x, y in zip(ours, true, strict=True)]
    error = max(np.linalg.norm(x - y) / np.linalg.norm(y) for x, y in pairs)
    assert is_stated(record(tmp_path / "summary.json")["error"]["total"], error)


@pytest.mark.parametrize("other", ["absorbing", "dirichlet"])
def test_the_end_of_a_stiff_surface_is_graded(other):
    """Against an open side at a right angle, or a clamp in line with it, u is like r log r."""
    mesh, x = js.Mesh.rectangle(1.0, 1.0, 0.4), 1.0 if other == "absorbing" else 0.5
    parts = {
        "stiff": lambda p: (p[1] < 1e-9) & (p[0] < x),
        "other": lambda p: (p[0] > x - 1e-9) & ((p[1] < 1e-9) | (x == 1)),
    }
    mesh = mesh.with_parts(boundaries=parts)
    edges = {other: ["other"], "neumann": lambda p: ~(parts["stiff"](p) | parts["other"](p))}
    source = js.PointSource([0.47, 0.66], js.Ricker(1.0))
    asked = (
        js.Problem(surface=js.Coefficients(rho=0.1), point_sources=[source]),
        [0.7],
        [[0.8, 0.2]],
    )
    found = js.accurate_response(js.discretize(mesh, **edges), *asked, 1e-6)
    fine = js.discretize(mesh.refined(1).refined(10, near=[x, 0.0]), 7, **edges)
    true = abs(found.value / js.frequency_response(fine, *asked) - 1).max()
    assert true < 1e-6 and is_stated(found.error.total, true)
    assert "graded" in found.error.basis


@pytest.mark.parametrize("dim", [2, 3])
def test_a_corner_has_the_angle_that_the_material_sees(dim):
    """A sheared L-shape with the tensor that undoes the shear is the L-shape."""
    mesh = exact.l_shape() if dim == 2 else exact.l_shape().extruded(1.0)
    shear = np.array([[1.0, 0.9, 0.3], [0.0, 0.7, -0.2], [0.0, 0.4, 1.0]])[:dim, :dim]
    space = js.discretize(js.Mesh(mesh.points @ shear.T, mesh.cells), dirichlet=exact.everywhere)
    problem = js.Problem(bulk=js.Coefficients(beta=shear @ shear.T))
    (corner,) = singularities(Inputs.of(space, problem, float), None, exact=True)
    assert corner.exponent == pytest.approx(2 / 3)
    if dim == 2:
        found = js.accurate_modes(space, problem, 1, 1e-6).value.omega[0]
        assert found == pytest.approx(exact.L_SHAPE_SQUARE**0.5, rel=1e-6)


@pytest.mark.parametrize(
    "bulk",
    [
        {"delta": {"patch": 1.0, "default": 0.0}},
        {"beta": {"patch": np.diag([2.0, 1.0]), "default": np.diag([1.0, 2.0])}},
    ],
)
def test_damping_or_a_turned_grain_makes_a_junction(bulk):
    mesh = js.Mesh.rectangle(1.0, 1.0, 0.4)
    mesh = mesh.with_parts(regions={"patch": lambda x: (x[0] < 0.5) & (x[1] < 0.5)})
    inputs = Inputs.of(js.discretize(mesh), js.Problem(bulk=js.Coefficients(**bulk)), float)
    (found,) = singularities(inputs, None, exact=True)
    assert found.name == "a junction of materials near (0.5, 0.5)"
