"""Outlines, CAD files and rooms."""

import numpy as np
import pytest
from commands import command, record, run_case, table
from exact import L_SHAPE_SQUARE, everywhere
from netgen import occ
from scipy.special import jn_zeros, jnp_zeros
from support import assert_close, order

import jaxsplit as js
import jaxsplit.plot
from jaxsplit._mesh.meshing import process

L_SHAPE = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]
SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


@pytest.fixture(scope="module")
def can(tmp_path_factory):
    """Of radius 0.1 m and height 0.15 m, in a file whose unit is the millimetre."""
    body = occ.Cylinder(occ.Pnt(0, 0, 0), occ.Z, r=100, h=150)
    body.faces.name, body.solids.name = "side", "air"
    body.faces.Max(occ.Z).name, body.faces.Min(occ.Z).name = "lid", "base"
    body.WriteStep(str(path := tmp_path_factory.mktemp("cad") / "can.step"))
    return path


def length(mesh, name):
    ends = mesh.points[mesh.boundary_facets[mesh.boundaries[name]]]
    return np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1).sum()


@pytest.mark.parametrize(("scale", "shift", "turn"), [(1, 0, 1), (3e-6, 1e-3, -1)])
def test_a_polygon_is_exact_in_any_unit_and_direction(scale, shift, turn):
    outline = scale * np.array(L_SHAPE)[::turn] + shift
    holes = [
        scale * (0.3 * SQUARE[::way] + corner) + shift for way, corner in ((1, 0.1), (-1, 0.6))
    ]
    mesh = js.Mesh.polygon(outline, 0.3 * scale, holes)
    assert mesh.volume == pytest.approx((3 - 0.18) * scale**2, rel=1e-10)
    assert 0.2 < mesh.h / scale < 0.36
    assert list(mesh.boundaries) == [*(f"edge{i}" for i in range(6)), "hole0", "hole1"]
    for index, (start, end) in enumerate(zip(outline, np.roll(outline, -1, axis=0), strict=True)):
        own = mesh.points[mesh.boundary_facets[mesh.boundaries[f"edge{index}"]]].reshape(-1, 2)
        assert (own.min(axis=0) == np.minimum(start, end)).all()
        assert (own.max(axis=0) == np.maximum(start, end)).all()
    renamed = mesh.renamed({"hole0": "posts", "hole1": "posts"})
    assert length(renamed, "posts") == pytest.approx(2.4 * scale)
    again = js.Mesh.polygon(outline, 0.3 * scale, holes)
    assert np.array_equal(again.points, mesh.points) and np.array_equal(again.cells, mesh.cells)


@pytest.mark.parametrize(
    ("outline", "h", "holes", "message"),
    [
        (SQUARE[[0, 2, 1, 3]], 0.5, [], "outline crosses or touches itself"),
        ([[0, 0], [1, 0], [2, 0]], 0.5, [], "crosses or touches itself"),
        (SQUARE[[0, 1, 1, 2]], 0.5, [], r"corner \(1, 0\) twice"),
        (SQUARE[:2], 0.5, [], "three or more corners"),
        (SQUARE, 0.5, [SQUARE + 2], "Hole 0 lies outside"),
        (SQUARE, 0.5, [SQUARE + 0.5], "crosses or touches hole 0"),
        (5 * SQUARE, 0.5, [3 * SQUARE + 1, SQUARE + 2], "Hole 1 lies inside hole 0"),
        (SQUARE, 0.5, SQUARE / 2, "Hole 0 must list"),
        (SQUARE, 1e-6, [], "memory"),
        (SQUARE, -1, [], "h must be"),
    ],
)
def test_bad_polygons(outline, h, holes, message):
    with pytest.raises(js.InputError, match=message):
        js.Mesh.polygon(outline, h, holes)


def test_a_polygon_meets_a_tolerance_on_a_coarser_graded_mesh():
    space = js.discretize(js.Mesh.polygon(L_SHAPE, 0.1), dirichlet=everywhere)
    found = js.accurate_modes(space, js.Problem(), 1, 1e-6)
    assert found.value.omega[0] == pytest.approx(L_SHAPE_SQUARE**0.5, rel=1e-6)
    assert found.space.mesh.h > 0.2


def test_a_step_file_keeps_its_names_and_unit_and_gives_bessels_frequencies(can):
    mesh = js.Mesh.from_cad(can, 0.1)
    assert set(mesh.boundaries) == {"side", "lid", "base"} and list(mesh.regions) == ["air"]
    assert "millimetre" in mesh.notes[0]
    space = js.discretize(mesh, 5, dirichlet=["side"], neumann=["lid", "base"])
    radial = np.array([jn_zeros(m, 1)[0] / 0.1 for m in (0, 0, 1, 1)])
    exact = np.hypot(radial, [0, np.pi / 0.15, 0, 0])
    np.testing.assert_allclose(js.natural_modes(space, js.Problem(), 4).omega, exact, rtol=1e-5)


@pytest.mark.parametrize("degree", [2, 4])
def test_curved_cells_keep_the_full_order(tmp_path, degree):
    """That of the frequencies is twice the degree."""
    occ.Circle((0, 0), 1).Face().WriteBrep(str(tmp_path / "disk.brep"))
    mesh, errors = js.Mesh.from_cad(tmp_path / "disk.brep", 0.4), []
    for times in (1, 2):
        space = js.discretize(mesh.refined(times), degree, dirichlet=everywhere)
        omega = js.natural_modes(space, js.Problem(), 15).omega[14]
        errors.append(omega / jn_zeros(0, 3)[2] - 1)
    assert order([1, 0.5], errors) == pytest.approx(2 * degree, abs=0.1)


@pytest.mark.slow
def test_a_cylinder_keeps_the_full_order(can):
    mesh, errors = js.Mesh.from_cad(can, 0.1), []
    for times in (1, 2):
        space = js.discretize(mesh.refined(times), 2, neumann=everywhere)
        omega = js.natural_modes(space, js.Problem(), 5).omega[-1]
        errors.append(omega / np.hypot(jnp_zeros(1, 1)[0] / 0.1, np.pi / 0.15) - 1)
    assert order([1, 0.5], errors) == pytest.approx(4, abs=0.1)


def test_a_tolerance_meshes_a_curve_anew(tmp_path):
    occ.Circle((0, 0), 1).Face().WriteBrep(str(tmp_path / "disk.brep"))
    space = js.discretize(js.Mesh.from_cad(tmp_path / "disk.brep", 2.0), 4, dirichlet=everywhere)
    found = js.accurate_modes(space, js.Problem(), 1, 2e-10, refine=["mesh"])
    assert found.value.omega[0] == pytest.approx(jn_zeros(0, 1)[0], rel=2e-10)


def test_other_units(can, tmp_path):
    (tmp_path / "metres.STP").write_text(can.read_text().replace(".MILLI.", "$"))
    mesh = js.Mesh.from_cad(tmp_path / "metres.STP", 1e4, unit="cm")
    assert np.ptp(mesh.points[:, 2]) == pytest.approx(15_000)
    assert "is the metre" in mesh.notes[0]
    with pytest.warns(js.JaxsplitWarning, match="far more than the body's size"):
        js.Mesh.from_cad(can, 20.0)


def test_solids_that_touch_are_joined(tmp_path):
    pieces = occ.Box((0, 0, 0), (1000, 500, 500)), occ.Box((1000, 0, 0), (1500, 500, 500))
    pieces[0].solids.name, pieces[1].solids.name = "long", "short"
    occ.Compound(list(pieces)).WriteStep(str(tmp_path / "bar.step"))
    mesh = js.Mesh.from_cad(tmp_path / "bar.step", 0.8)
    assert set(mesh.regions) == {"long", "short"} and len(mesh.interfaces) == 1
    modes = js.natural_modes(js.discretize(mesh, 3, neumann=everywhere), js.Problem(), 2)
    assert modes.omega[1] == pytest.approx(np.pi / 1.5, rel=1e-5)
    assert len(js.plot.parts(mesh).axes) == 4


def test_bad_cad_files(can, tmp_path):
    faces = list(occ.Box((0, 0, 0), (1, 1, 1)).faces)[:5]
    occ.Glue(faces).WriteStep(str(tmp_path / "shell.step"))
    occ.Solid(occ.Sew(faces)).WriteBrep(str(tmp_path / "open.brep"))
    (tmp_path / "cut.step").write_text(can.read_text()[:2000])
    (tmp_path / "text.step").write_text("a can")
    messages = "open shell", "open shell", "cut off", "neither STEP nor BREP"
    names = "shell.step", "open.brep", "cut.step", "text.step"
    for name, message in zip(names, messages, strict=True):
        with pytest.raises(js.InputError, match=message):
            js.Mesh.from_cad(tmp_path / name)
    with pytest.raises(js.InputError, match="from_cad"):
        js.Mesh.read(can)


@pytest.mark.parametrize(
    ("program", "message"),
    [
        ("import os; os.abort()", "Netgen failed"),
        ("import signal; signal.alarm(1); signal.pause()", "took too long"),
    ],
)
def test_a_mesher_that_crashes_or_hangs_is_reported(monkeypatch, tmp_path, program, message):
    (tmp_path / "worker.py").write_text(program)
    monkeypatch.setattr(process, "WORKER", tmp_path / "worker.py")
    with pytest.raises(js.InputError, match=message):
        js.Mesh.polygon(SQUARE, 0.5)


def test_without_netgen_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setattr(process, "find_spec", lambda _: None)
    with pytest.raises(js.InputError, match=r"jaxsplit\[meshing\]"):
        js.Mesh.polygon(SQUARE, 0.5)


def test_an_extruded_disk_is_a_cylinder_with_its_parts():
    plan = js.Mesh.disk(0.75).with_parts(regions={"east": lambda x: x[0] > 0})
    mesh = plan.extruded(0.9)
    assert set(mesh.boundaries) == {"boundary", "floor", "ceiling"}
    assert sum(map(len, mesh.boundaries.values())) == len(mesh.boundary_facets)
    assert len(mesh.regions["east"]) * len(plan.cells) == len(plan.regions["east"]) * len(
        mesh.cells
    )
    space = js.discretize(mesh, 5, dirichlet=["boundary", "floor"], neumann=["ceiling"])
    exact = np.hypot(jn_zeros(0, 1)[0], np.pi / 1.8)
    assert js.natural_modes(space, js.Problem(), 1).omega[0] == pytest.approx(exact, rel=1e-6)
    with pytest.raises(js.InputError, match="Only a 2D mesh"):
        mesh.extruded(1.0)


def test_one_command_takes_a_floor_plan_with_walls_to_its_modes(tmp_path):
    case = """
    [mesh]
    shape = "polygon"
    outline = [[0, 0], [4, 0], [4, 3], [0, 3]]
    height = 2.5
    h = 3.0
    names = { edge1 = "curtain" }
    [boundary]
    neumann = ["edge0", "edge2", "edge3", "floor", "ceiling"]
    [bulk]
    density = 1.2
    sound_speed = 343.0
    [walls.curtain]
    resistance = 8232.0
    [accuracy]
    tolerance = 0.001
    """
    run_case(tmp_path, case, "--up-to", 75, verb="modes")
    modes = record(tmp_path / "out" / "modes.json")
    assert len(modes["frequency"]) == 4
    root = 343 / 4 * (1j * np.pi - np.arctanh(1 / 20))
    assert modes["omega"][0] == pytest.approx(abs(root), rel=1e-3)
    assert modes["decay_time"][0] == pytest.approx(np.log(1000) / -root.real, rel=1e-3)


def test_inspect_draws_a_cad_file_and_a_run_on_it_resumes(can, tmp_path):
    status, output = command("inspect", can, "--out", tmp_path)
    assert status == 0 and "lid" in output and "millimetre" in output
    assert (tmp_path / "can-parts.png").exists()
    case = f"""
    [mesh]
    file = "{can.as_posix()}"
    h = 0.1
    degree = 2
    [boundary]
    neumann = ["side", "lid", "base"]
    [initial]
    u = "cos(pi*z/0.15)"
    [time]
    end = 0.3
    [method]
    name = "gauss"
    [output]
    sensors = {{ base = [0.09, 0.04, 0.0] }}
    """
    run_case(tmp_path, case)
    t, traces = table(tmp_path / "out" / "sensors.csv").T
    assert_close(traces, np.cos(np.pi * t / 0.15), 0.05)
    run_case(tmp_path, case, "--resume")


def test_a_room_is_graded_in_its_plan():
    mesh = js.Mesh.polygon(L_SHAPE, 1.0).extruded(0.8).renamed({"floor": "ground"})
    space = js.discretize(
        mesh, dirichlet=[f"edge{i}" for i in range(6)], neumann=["ground", "ceiling"]
    )
    found = js.accurate_modes(space, js.Problem(), 1, 1e-4)
    assert found.value.omega[0] == pytest.approx(L_SHAPE_SQUARE**0.5, rel=1e-4)
    assert len(found.space.points) < 10_000
