"""Meshes that Gmsh and VTK write with varied options, and Nastran's own rules."""

import numpy as np
import pytest
import vtk
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from vtk.util.numpy_support import numpy_to_vtk

import jaxsplit as js

seeded = settings(
    derandomize=True,
    max_examples=60,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)


@pytest.fixture(scope="module")
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError):  # it needs a system's OpenGL libraries
        pytest.skip("Gmsh cannot be loaded")
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh
    gmsh.finalize()


@seeded
@given(
    st.sampled_from([2, 3]),
    st.sampled_from(["msh", "msh2", "bdf", "inp", "unv", "vtk", "mesh", "su2"]),
    st.sampled_from([1, 2]),
    st.booleans(),
    st.booleans(),
    st.integers(0, 2),
)
def test_what_gmsh_writes(gmsh, tmp_path, dim, suffix, order, quadrilaterals, incomplete, variant):
    gmsh.clear()
    gmsh.model.occ.addRectangle(0, 0, 0, 3, 2)
    if dim == 3:
        gmsh.model.occ.extrude([(2, 1)], 0, 0, 1, *([[2], [1], True] if quadrilaterals else []))
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(dim, [1], name="body")
    options = {
        "MeshSizeMax": 1,
        "ElementOrder": 1 if suffix == "su2" else order,
        "RecombineAll": quadrilaterals and (dim == 2 or variant > 0),
    }
    options |= {
        "SecondOrderIncomplete": incomplete,
        "BdfFieldFormat": variant,
        "Binary": variant == 1,
    }
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", float(value))
    gmsh.model.mesh.generate(dim)
    gmsh.write(str(path := tmp_path / f"a.{suffix}"))
    try:
        mesh = js.Mesh.read(path)
    except js.InputError as refusal:
        assert order == 2 and "Export" in str(refusal) and "damaged" not in str(refusal)
    else:
        assert (mesh.volume, mesh.boundary_measure) == pytest.approx(
            (6, 10 if dim == 2 else 22), 1e-5
        )


@seeded
@given(
    st.sampled_from([np.uint8, np.int8, np.int32, np.uint64, np.float32]),
    st.sampled_from(["material", "2nd layer", "inflow", "nan", "1e5"]),
    st.booleans(),
    st.booleans(),
    st.sampled_from([42, 51]),
)
def test_what_vtk_writes(tmp_path, kind, name, active, binary, version):
    mesh, grid, points = js.Mesh.rectangle(2, 2, 1.5), vtk.vtkUnstructuredGrid(), vtk.vtkPoints()
    points.SetData(numpy_to_vtk(np.pad(mesh.points, [(0, 0), (0, 1)]), deep=True))
    grid.SetPoints(points)
    for cell in mesh.cells:
        grid.InsertNextCell(vtk.VTK_TRIANGLE, 3, cell.tolist())
    tags, vectors = (
        numpy_to_vtk(x, deep=True) for x in ((np.arange(8) % 3 + 1).astype(kind), np.ones((9, 3)))
    )
    words = vtk.vtkStringArray()
    for array, label in ((tags, name), (vectors, "inf"), (words, "title")):
        array.SetName(label)
    vectors.SetComponentName(2, "Z")
    for word in ("a plate", "", "x" * 70):
        words.InsertNextValue(word)
    grid.GetFieldData().AddArray(words)
    grid.GetPointData().AddArray(vectors)
    (grid.GetCellData().SetScalars if active else grid.GetCellData().AddArray)(tags)
    writer = vtk.vtkUnstructuredGridWriter()
    writer.SetInputData(grid)
    writer.SetFileName(str(tmp_path / "a.dat"))
    writer.SetFileType(1 + binary)
    writer.SetFileVersion(version)
    writer.Write()
    regions = js.Mesh.read(tmp_path / "a.dat").regions
    assert {name: len(cells) for name, cells in regions.items()} == {"1": 3, "2": 3, "3": 2}


NESTED = """
CORD2R,1,,1.,0.,0.,1.,0.,1.
,1.,1.,0.
CORD2S,2,1,0.,0.,0.,0.,0.,1.
,1.,0.,0.
CORD1C,3,1,4,2
GRDSET,,2
GRID,1,0,1.,0.,0.
GRID,2,,2.,90.,0.
GRID,3,3,3.,90.,0.
GRID,4,1,0.,0.,5.
CTRIA3,1,1,1,2,3
CONM2,2,1,,1.
ENDDATA
"""


def test_nastrans_coordinate_systems_and_unknown_cards(tmp_path):
    (path := tmp_path / "a.bdf").write_text(NESTED)
    np.testing.assert_allclose(js.Mesh.read(path).points, [[1, 0], [1, 2], [-2, 0]], atol=1e-12)
    path.write_text(NESTED.replace("CONM2", "CTRIA9"))
    with pytest.raises(js.InputError, match=r"CTRIA9.*part of the body"):
        js.Mesh.read(path)
