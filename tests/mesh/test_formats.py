"""Meshes as VTK, Gmsh, Netgen and netCDF write them, and cells that have to be split."""

import itertools
import warnings

import h5py
import meshio
import netCDF4
import numpy as np
import pytest
import vtk
from support import DATA
from vtk.util.numpy_support import numpy_to_vtk

import jaxsplit as js
from jaxsplit import _limits

CUBE = np.array(
    [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
)


def sizes(parts):
    return {name: len(members) for name, members in parts.items()}


def block_of(cell_type, order=2):
    """Two by two (by two) unit cells of a type, with the tags 1 and 2 by turns."""
    source = vtk.vtkCellTypeSource()
    source.SetCellType(cell_type)
    source.SetBlocksDimensions(2, 2, 2)
    source.SetCellOrder(order)
    source.Update()
    grid = source.GetOutput()
    tags = numpy_to_vtk(np.arange(grid.GetNumberOfCells()) % 2 + 1, deep=True)
    tags.SetName("my id")
    grid.GetCellData().AddArray(tags)
    return grid


def written(writer, grid, path, **settings):
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    for name, value in settings.items():
        getattr(writer, f"Set{name}")(value)
    writer.Write()
    return js.Mesh.read(path)


@pytest.mark.parametrize(
    "cell_type", [5, 9, 10, 12, 13, 14, 22, 23, 24, 25, 26, 28, 29, *range(69, 74)]
)
def test_every_cell_of_vtk(tmp_path, cell_type):
    mesh = written(vtk.vtkXMLUnstructuredGridWriter(), block_of(cell_type), tmp_path / "m.vtu")
    assert (mesh.volume, mesh.boundary_measure) == pytest.approx(
        (4, 8) if mesh.dim == 2 else (8, 24)
    )
    assert sum(sizes(mesh.regions).values()) == len(mesh.cells)
    assert js.discretize(mesh, 2)._host.bulk.matrices[0].sum() == pytest.approx(mesh.volume)


def test_every_encoding_of_vtk(tmp_path):
    grid, choices = block_of(10), {"DataMode": (0, 1, 2), "CompressorType": range(4)}
    choices |= {"EncodeAppendedData": (0, 1), "HeaderType": (32, 64), "ByteOrder": (0, 1)}
    meshes = [
        written(
            vtk.vtkXMLUnstructuredGridWriter(),
            grid,
            tmp_path / "m.vtu",
            BlockSize=256,
            **dict(zip(choices, each, strict=True)),
        )
        for each in itertools.product(*choices.values())
    ]
    grid.GetPoints().GetData().GetRange(-1)  # adds METADATA
    meshes += [
        written(
            vtk.vtkUnstructuredGridWriter(), grid, tmp_path / "m.vtk", FileType=k, FileVersion=v
        )
        for k, v in itertools.product((1, 2), (42, 51))
    ]
    for mesh in meshes:
        assert (mesh.volume, sizes(mesh.regions)) == (pytest.approx(8), {"1": 48, "2": 48})


def test_the_limit_holds_for_packed_meshes(tmp_path, monkeypatch):
    points = np.pad(CUBE * 1.0, [(0, 10_000), (0, 0)])
    for name in ("m.vtu", "m.xdmf"):
        meshio.write(tmp_path / name, meshio.Mesh(points, [("hexahedron", [range(8)])]))
        monkeypatch.setattr(_limits, "MESH_FILE_BYTES", 100_000)
        with pytest.raises(js.InputError, match="unpacked"):
            js.Mesh.read(tmp_path / name)


@pytest.mark.parametrize("path", sorted((DATA / "written").glob("*-*")), ids=lambda path: path.name)
def test_files_of_meshers(path):
    """Each is a body of size 2 × 1 (× 1), whose left end is named."""
    mesh = js.Mesh.read(path)
    assert (mesh.volume, mesh.boundary_measure) == pytest.approx((2, 6 if mesh.dim == 2 else 10))
    numbered = path.suffix in (".mesh", ".vtk")
    assert len(mesh.regions[2 if numbered else "steel"]) == len(mesh.cells)
    left = mesh.points[mesh.boundary_facets][..., 0].max(axis=1) == 0
    assert mesh.boundaries[1 if numbered else "left"].tolist() == np.flatnonzero(left).tolist()
    assert js.discretize(mesh, 2)._host.bulk.matrices[0].sum() == pytest.approx(2)


@pytest.mark.parametrize("seed", range(4))
def test_warped_hexahedra_in_any_numbering_fit_together(tmp_path, seed):
    rng, grid = np.random.default_rng(seed), np.indices((5, 5, 5)).reshape(3, -1).T
    points = grid + 0.25 * rng.uniform(-1, 1, grid.shape) * (grid % 4 > 0)
    cells = (grid[(grid < 4).all(axis=1), None] + CUBE) @ [25, 5, 1]
    order = rng.permutation(len(points))
    meshio.write(
        tmp_path / "m.xdmf", meshio.Mesh(points[order], [("hexahedron", np.argsort(order)[cells])])
    )
    mesh = js.Mesh.read(tmp_path / "m.xdmf")
    assert (mesh.volume, len(mesh.boundary_facets)) == (pytest.approx(64), 6 * 32)
    assert any("Split 64 hexahedron" in note for note in mesh.notes)


def test_a_concave_and_a_collapsed_quadrilateral(tmp_path):
    (tmp_path / "m.obj").write_text("v 0 0\nv 2 1\nv 0 2\nv 1 1\nf 1 2 3 4\nf 1 4 3 3\n")
    mesh = js.Mesh.read(tmp_path / "m.obj")
    assert (mesh.volume, len(mesh.cells)) == (2, 3)


def test_the_faces_of_an_abaqus_brick_and_of_an_exodus_one(tmp_path):
    nodes = "\n".join(f"{i},{x},{y},{z}" for i, (x, y, z) in enumerate(CUBE, 1))
    faces = "".join(f"*Surface, name={k}\n1,S{k}\n" for k in range(1, 7))
    (tmp_path / "m.inp").write_text(
        f"*Node\n{nodes}\n*Element, type=C3D8R\n1,1,2,3,4,5,6,7,8\n{faces}"
    )
    meshio.write(tmp_path / "m.e", meshio.Mesh(CUBE * 1.0, [("hexahedron", [range(8)])]))
    with netCDF4.Dataset(tmp_path / "m.e", "a") as file:
        file.createDimension("sets", 6)
        file.createVariable("ss_prop1", "i4", "sets")[:] = range(1, 7)
        for k in range(1, 7):
            for name, value in (("elem", 1), ("side", k)):
                file.createVariable(f"{name}_ss{k}", "i4", "num_elem")[:] = value
    for name, planes in (("m.inp", "z0 z1 y0 x1 y1 x0"), ("m.e", "y0 x1 y1 x0 z0 z1")):
        mesh = js.Mesh.read(tmp_path / name)
        for k, (axis, level) in enumerate(planes.split(), 1):
            corners = mesh.points[mesh.boundary_facets[mesh.boundaries[k]]]
            assert corners[..., "xyz".index(axis)].tolist() == [[int(level)] * 3] * 2


def test_xdmf_with_its_arrays_in_hdf5_and_a_series_in_time(tmp_path):
    text = (DATA / "inputs" / "mesh-and-tags.xdmf").read_text()
    text = text.replace('"XML">0 0 3 0 3 2 0 2', '"HDF">m.h5:/Mesh/geometry')
    series = '<Grid GridType="Collection" CollectionType="Temporal"><Grid Name="u"/></Grid>'
    (tmp_path / "m.xdmf").write_text(text.replace("</Domain>", f"{series}</Domain>"))
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file["Mesh/geometry"] = [[0, 0], [3, 0], [3, 2], [0, 2.0]]
    mesh = js.Mesh.read(tmp_path / "m.xdmf")
    assert (mesh.volume, sizes(mesh.boundaries), mesh.notes[1:]) == (6, {"11": 1, "12": 1}, ())


def test_tags_from_beside_the_file_and_from_another_mesh():
    mesh = js.Mesh.read(DATA / "inputs" / "converted.xml")
    assert mesh.points[mesh.boundary_facets[mesh.boundaries[11]], 0].tolist() == [[0, 0]]
    with pytest.raises(js.InputError, match="not those of the mesh"):
        js.Mesh.read(DATA / "inputs" / "groups.obj", DATA / "inputs" / "pair_facets.xdmf")


@pytest.mark.parametrize(
    ("shift", "said"), [([3, 0], None), ([1, 0.11], "touch near"), ([0.3, 0.4], "overlap near")]
)
def test_separate_bodies_are_reported(shift, said):
    a, b = js.Mesh.rectangle(1, 1, 0.2), js.Mesh.rectangle(0.3, 0.3, 0.11)
    with warnings.catch_warnings(record=True, action="always") as given:
        mesh = js.Mesh(
            np.vstack([a.points, b.points + shift]), np.vstack([a.cells, b.cells + len(a.points)])
        )
    assert "2 separate bodies" in mesh.notes[0]
    assert [said in str(each.message) for each in given] == [True] * bool(said)


def test_a_hanging_node_is_reported():
    points = [[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5]]
    with pytest.warns(js.JaxsplitWarning, match="touch near"):
        js.Mesh(points, [[0, 1, 2], [0, 4, 3], [4, 2, 3]])


def test_nastran_repeats_cards(tmp_path):
    grids = "GRID,1,,0.,0.\n=,*1,=,*1.,==\n=2\nGRID,5,,0.,1.\n=,*(1),=,*(1.),==\n=(2)\n"
    cells = "CQUAD4,1,7,1,2,6,5\n=,*1,=,*1,*1,*1,*1\n=1\nRBE2,9,1\nENDDATA"
    (tmp_path / "m.bdf").write_text(grids + cells)
    mesh = js.Mesh.read(tmp_path / "m.bdf")
    assert (mesh.volume, sizes(mesh.regions), "RBE2" in mesh.notes[0]) == (3, {"7": 6}, True)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("m.msh", '(0 "Fluent")', "Fluent's format"),
        ("m.xml", "<robot/>", "root 'robot'"),
        ("m.vtk", "# vtk DataFile Version 3.0\n\nASCII\nDATASET STRUCTURED_GRID\n", "Append"),
        ("m.cgns", "x", "gmsh FILE"),
    ],
)
def test_other_valid_files_are_not_called_damaged(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(js.InputError, match=message) as error:
        js.Mesh.read(tmp_path / name)
    assert "is damaged" not in str(error.value)
