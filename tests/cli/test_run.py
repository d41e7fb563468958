"""`jaxsplit run`: its files, its choices, and long runs that are cut short."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from xml.etree import ElementTree

import jax.numpy as jnp
import numpy as np
import pytest
from commands import CASE, command, record, run_case, table
from support import (
    DATA,
    PUBLIC_MESHES,
    assert_close,
    disk,
    model_problem,
    needs_public_meshes,
    slow,
)
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import jaxsplit as js
from jaxsplit._output import series
from jaxsplit._output.results import Results

PROBLEM = model_problem(bulk=js.Coefficients(delta=0.01), f_bulk=lambda t, x, u, args: jnp.sin(t))
SAVE = js.Save(20, [[0, 0], [1, 0]], energy=True)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    run_case(folder)
    return folder / "out"


@pytest.fixture(scope="module")
def expected():
    return js.solve(disk(), PROBLEM, 1.0, 0.02, save=SAVE)


def read_with_vtk(path):
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def test_tables_and_summary_match_the_library(unbroken, expected):
    assert_close(table(unbroken / "sensors.csv"), np.c_[expected.t_steps, expected.sensors], 1e-12)
    assert_close(table(unbroken / "energy.csv")[:, 1], expected.energy, 1e-12)
    summary = record(unbroken / "summary.json")
    assert (summary["version"], summary["status"], summary["steps"]) == (1, "complete", 50)
    assert summary["method"] == {"name": "splitting"}
    assert (unbroken / "overview.png").read_bytes().startswith(b"\x89PNG")


def test_vtk_reads_bulk_and_surface(unbroken, expected):
    entries = list(ElementTree.parse(unbroken / "solution.pvd").iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in entries[::2]] == pytest.approx(
        [0, 0.4, 0.8, 1]
    )
    for index, entry in enumerate(entries):
        grid = read_with_vtk(unbroken / entry.get("file"))
        name, cells = (("u", disk().mesh.cells), ("p", disk().mesh.boundary_facets))[index % 2]
        assert grid.GetNumberOfCells() == len(cells)
        assert_close(
            vtk_to_numpy(grid.GetPointData().GetArray(name)),
            getattr(expected, name)[index // 2],
            1e-12,
        )


def test_earlier_results_are_replaced_only_on_request(tmp_path, unbroken):
    shutil.copytree(unbroken, tmp_path / "out")
    (tmp_path / "out" / "notes.txt").write_text("mine")
    shorter = CASE.replace("end = 1.0", "end = 0.2")
    assert "--overwrite" in run_case(tmp_path, shorter, expect=2)
    assert "changed since" in run_case(tmp_path, shorter, "--resume", expect=2)
    run_case(tmp_path, shorter.replace("0.01", "-1"), "--overwrite", expect=2)
    assert len(table(tmp_path / "out" / "energy.csv")) == 51
    run_case(tmp_path, shorter, "--overwrite")
    assert len(list((tmp_path / "out" / "solution").iterdir())) == 4
    assert (tmp_path / "out" / "notes.txt").read_text() == "mine"


def assert_same_files(folder, unbroken):
    for name in ("sensors.csv", "energy.csv"):
        assert_close(table(folder / name), table(unbroken / name), 1e-13)
    assert (folder / "solution.pvd").read_text() == (unbroken / "solution.pvd").read_text()
    assert record(folder / "summary.json")["status"] == "complete"


def test_ctrl_c_then_resume(tmp_path, unbroken, monkeypatch):
    original = Results.add_frame

    def interrupted(self, step, fields):
        original(self, step, fields)
        if step == 20:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(Results, "add_frame", interrupted)
        assert "--resume" in run_case(tmp_path, expect=1)
    assert "after step 20" in run_case(tmp_path, CASE, "--resume")
    assert_same_files(tmp_path / "out", unbroken)


def test_a_full_disk_leaves_the_last_checkpoint_good(tmp_path, unbroken, monkeypatch):
    original, text = np.savez, CASE + "checkpoint_seconds = 0\n"

    def filling_up(file, **arrays):
        if arrays["step"] > 20:
            file.write(b"half")
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        original(file, **arrays)

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", filling_up)
        assert "The disk is full" in run_case(tmp_path, text, expect=1)
    assert "after step 20" in run_case(tmp_path, text, "--resume")
    assert_same_files(tmp_path / "out", unbroken)


def test_a_run_stored_in_format_1_resumes(tmp_path, unbroken):
    shutil.copytree(DATA / "format-1", tmp_path, dirs_exist_ok=True)
    status, output = command("run", tmp_path / "case.toml", "--out", tmp_path / "out", "--resume")
    assert status == 0, output
    assert "after step 20" in output
    assert_same_files(tmp_path / "out", unbroken)


@pytest.mark.slow
def test_a_kill_then_resume(tmp_path):
    text = CASE.replace("end = 1.0", "end = 2000.0").replace(
        "every = 20", "checkpoint_seconds = 0.1"
    )
    for name in ("killed", "whole"):
        (tmp_path / name).mkdir()
    run_case(tmp_path / "whole", text)
    out, case = tmp_path / "killed" / "out", tmp_path / "whole" / "case.toml"
    with subprocess.Popen([sys.executable, "-m", "jaxsplit", "run", case, "--out", out]) as process:
        while process.poll() is None and len(list(out.glob("solution/bulk*"))) < 10:
            time.sleep(0.01)
        process.kill()
    assert record(out / "summary.json")["t_reached"] < 2000
    run_case(tmp_path / "killed", text, "--resume")
    assert_same_files(out, tmp_path / "whole" / "out")


def test_the_automatic_step_is_accurate(tmp_path):
    run_case(tmp_path, CASE.replace("dt = 0.02", 'dt = "auto"'))
    t, *values = table(tmp_path / "out" / "sensors.csv").T
    fine = js.solve(disk(), PROBLEM, 1.0, t[1] / 8, method=js.CrankNicolson(), save=SAVE)
    assert_close(np.transpose(values), fine.sensors[::8], 0.01)


@pytest.mark.slow
def test_the_automatic_step_sees_a_late_fast_strike(tmp_path):
    strike = "[[point_sources]]\nposition = [0, 0]\n"
    strike += 'signal = { kind = "ricker", frequency = 200, delay = 0.9 }'
    run_case(tmp_path, CASE.replace("dt = 0.02", "").replace("every = 20", strike))
    assert record(tmp_path / "out" / "summary.json")["dt"] < 1 / 4000


def test_a_light_surface_gets_another_method_unless_one_is_named(tmp_path):
    light = CASE.replace("kappa = 1.0", "rho = 0.01\nbeta = 0.01")
    refusal = run_case(tmp_path, light + '[method]\nname = "splitting"', expect=2)
    assert "its limit is 0" in refusal
    assert "sequential = true, implicit_layer = true" in refusal
    assert "Splitting() is unstable" in run_case(tmp_path, light)
    assert record(tmp_path / "out" / "summary.json")["method"]["implicit_layer"]


def test_a_step_beyond_the_limit_is_refused_with_the_limit(tmp_path):
    text = CASE.replace("dt = 0.02", "dt = 0.5").replace("end = 1.0", "end = 50.0") + "[method]\n"
    limit = js.stable_dt(disk(), PROBLEM)
    assert f"its limit here is {limit:.3g}" in run_case(tmp_path, text, expect=2)
    assert f"{limit:.4g}" in run_case(tmp_path, text, verb="inspect")


@pytest.mark.slow
def test_the_automatic_step_says_when_its_trials_fail(tmp_path):
    text = CASE.replace("sin(t)", "sqrt(0.5 - t)").replace("dt = 0.02", "")
    assert "unknown, since the trial runs failed" in run_case(tmp_path, text, expect=1)


@pytest.mark.slow
def test_a_blow_up_leaves_no_result(tmp_path):
    output = run_case(tmp_path, CASE.replace("sin(t)", "sqrt(0.5 - t)"), expect=1)
    assert "blew up by t = " in output
    assert not list((tmp_path / "out").glob("*.*"))
    assert np.isfinite(table(tmp_path / "out" / "failed" / "energy.csv")).all()


def test_names_stay_text(tmp_path):
    names = r'"=1+1" = [0.0, 0.0], "$\\frac[/b]<a>,\u001b[31m"'
    text = CASE.replace("centre = [0.0, 0.0], rim", names)
    assert "\x1b" not in run_case(tmp_path, text)
    header = (tmp_path / "out" / "sensors.csv").read_text().splitlines()[0]
    assert header == "t,'=1+1," + r'"$\frac[/b]<a>,\x1b[31m"'
    assert "\x1b" not in run_case(
        tmp_path, text.replace("[1.0, 0.0]", "[5.0, 0.0]"), "--overwrite", expect=2
    )


def test_a_long_table_is_drawn_from_its_envelope(tmp_path, monkeypatch):
    monkeypatch.setattr(series, "_DRAWN_ROWS", 10)
    written = series.Series(tmp_path / "long.csv", ["a"])
    written.append(np.arange(1000.0), np.where(np.arange(1000) == 567, -9.0, 1.0))
    envelope = written.envelope(1000, 1)
    assert (len(envelope), envelope[:, 1].min(), envelope[-1, 0]) == (20, -9, 999)


@pytest.mark.slow
def test_flux_velocity_animation_and_single_precision(tmp_path, expected):
    more = "velocity_sensors = { v = [0, 0] }\nflux = true\nanimation = true\n"
    more += '[solver]\nprecision = "float32"'
    run_case(tmp_path, CASE + more)
    out = tmp_path / "out"
    assert_close(table(out / "sensors.csv")[::20, 3], expected.v[:3, 0], 1e-4)
    assert read_with_vtk(out / "solution" / "flux-000050.vtu").GetPointData().HasArray("flux")
    assert (out / "animation.gif").read_bytes().startswith(b"GIF")


@needs_public_meshes
@pytest.mark.parametrize("name", [slow("skfem_annulus.msh"), "palace_cylinder_tet.msh"])
def test_public_meshes_run(tmp_path, name):
    text = f"[mesh]\nfile = '{PUBLIC_MESHES / name}'\n[initial]\nu = 'sin(x)'\n[time]\nend = 1.0\n"
    run_case(tmp_path, text)
    energy = table(tmp_path / "out" / "energy.csv")[:, 1]
    assert energy[-1] == pytest.approx(energy[0], rel=0.05)
