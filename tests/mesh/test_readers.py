"""Mesh files: the right answers, or a refusal that names the cause."""

import json
import warnings

import meshio
import numpy as np
import pytest
from support import DATA, PUBLIC_MESHES, ROOT, needs_public_meshes

import jaxsplit as js

MANIFEST = PUBLIC_MESHES / "manifest.json"


@pytest.mark.parametrize(
    ("name", "vertices", "cells", "area"),
    [
        ("unused-node.msh", 4, 2, 1),
        ("repeated-cells.msh", 4, 2, 1),
        ("save-all.msh", 4, 2, 1),
        ("two-node-blocks.inp", 6, 2, 2.5),
        ("no-enddata.bdf", 3, 1, 0.5),
    ],
)
def test_small_faults(name, vertices, cells, area, capfd):
    mesh = js.Mesh.read(DATA / "small" / name)
    assert (len(mesh.points), len(mesh.cells), mesh.volume) == (vertices, cells, area)
    assert capfd.readouterr() == ("", "")


def test_small_groups():
    def read(name):
        return js.Mesh.read(DATA / "small" / name)

    assert {k: len(v) for k, v in read("overlapping-groups.msh").boundaries.items()} == {
        "a": 1,
        "b": 1,
    }
    assert read("save-all.msh").regions["dom"].tolist() == [0, 1]
    assert {k: v.tolist() for k, v in read("element-sets.inp").regions.items()} == {
        "A": [0],
        "B": [1],
    }


@needs_public_meshes
@pytest.mark.parametrize(
    "entry",
    json.loads(MANIFEST.read_text()) if MANIFEST.exists() else [None],
    ids=lambda e: e and e["file"],
)
def test_public_files(entry, capfd):
    if "volume_once_split" in entry:
        mesh = js.Mesh.read(PUBLIC_MESHES / entry["file"])
        assert mesh.volume == pytest.approx(entry["volume_once_split"], rel=1e-6)
        return
    if entry["expect"] == "refuse":
        with pytest.raises(js.InputError):
            js.Mesh.read(PUBLIC_MESHES / entry["file"])
        return
    with warnings.catch_warnings(action="ignore", category=js.JaxsplitWarning):
        mesh = js.Mesh.read(PUBLIC_MESHES / entry["file"])
    counts = mesh.dim, len(mesh.points), len(mesh.cells), len(mesh.boundary_facets)
    assert counts == tuple(entry[key] for key in ("dim", "vertices", "cells", "boundary_facets"))
    assert (mesh.volume, mesh.boundary_measure) == pytest.approx(
        (entry["volume"], entry["boundary_measure"])
    )
    for name, facets in entry.get("groups", {}).items():
        assert len(mesh.boundaries[name]) == facets
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((f"m.{suffix}", {}) for suffix in ("vtu", "vtk", "xdmf", "mesh", "inp", "bdf")),
        *(
            ("m.msh", {"file_format": f, "binary": b})
            for f in ("gmsh", "gmsh22")
            for b in (True, False)
        ),
    ],
    ids=str,
)
def test_formats_whole_and_cut_off(tmp_path, name, options):
    box, path = js.Mesh.box(1, 2, 3, 2.0), tmp_path / name
    meshio.write(
        path, meshio.Mesh(np.array(box.points), [("tetra", np.array(box.cells))]), **options
    )
    assert js.Mesh.read(path).volume == pytest.approx(6)
    content = path.read_bytes()
    for length in (0, 20, len(content) // 3):
        path.write_bytes(content[:length])
        with pytest.raises(js.InputError, match=name):
            js.Mesh.read(path)


@pytest.mark.parametrize("binary", [False, True])
def test_gmsh_4_0(tmp_path, binary):
    square = js.Mesh.rectangle(2, 1, 1.0)
    mesh = meshio.Mesh(
        np.pad(square.points, [(0, 0), (0, 1)]), [("triangle", np.array(square.cells))]
    )
    meshio.gmsh.write(tmp_path / "m.msh", mesh, "4.0", binary)
    assert js.Mesh.read(tmp_path / "m.msh").volume == pytest.approx(2)


def test_tags_are_addressable_by_number_and_names_survive_windows(tmp_path):
    path = tmp_path / "Trommel ü.MSH"
    text = (ROOT / "examples" / "drum.msh").read_text().replace("rim", "Rand ü")
    path.write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    mesh = js.Mesh.read(path)
    assert len(mesh.boundaries["Rand ü"]) == len(mesh.boundaries[3]) == len(mesh.boundary_facets)
    assert len(js.discretize(mesh, dirichlet=[3]).surface_points) == 0


def test_a_second_order_file_gives_curved_cells(tmp_path):
    space = js.discretize(js.Mesh.disk(0.3), 2)
    nodes = space._host.bulk.elements.nodes[:, [0, 1, 2, 4, 5, 3]]
    meshio.write(
        tmp_path / "m.msh", meshio.Mesh(np.array(space.points), [("triangle6", nodes)]), "gmsh22"
    )
    mesh = js.Mesh.read(tmp_path / "m.msh")
    assert mesh.volume == pytest.approx(space.mesh.volume)
    assert js.discretize(mesh, 2)._host.bulk.matrices[0].sum() == pytest.approx(np.pi, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "message"), [("none.msh", "does not exist"), ("m.step", "unsupported")]
)
def test_missing_and_unsupported_files(tmp_path, name, message):
    (tmp_path / "m.step").write_text("ISO-10303-21;")
    with pytest.raises(js.InputError, match=message):
        js.Mesh.read(tmp_path / name)
