"""Refined meshes keep their parts, their quality and their geometry."""

import numpy as np
import pytest
from support import ROOT

import jaxsplit as js
from jaxsplit._mesh.topology import signed_volumes


def test_a_refined_mesh_keeps_its_parts_and_its_quality():
    coarse = js.Mesh.box(1, 2, 1, 1.0).with_parts(regions={"low": lambda x: x[1] < 1})
    fine = coarse.refined(2)
    assert len(fine.cells) == 64 * len(coarse.cells)
    assert np.array_equal(fine.points[: len(coarse.points)], coarse.points)
    assert fine.h == pytest.approx(coarse.h / 4)
    volumes = signed_volumes(fine.points, fine.cells)
    assert volumes.reshape(-1, 64).sum(axis=1) == pytest.approx(
        signed_volumes(coarse.points, coarse.cells)
    )
    assert volumes[fine.regions["low"]].sum() == pytest.approx(1)
    assert len(fine.boundaries["top"]) == 16 * len(coarse.boundaries["top"])
    assert (fine.points[fine.boundary_facets[fine.boundaries["top"]], 1] == 2).all()
    assert coarse.refined(0).cells is coarse.cells


def test_a_refined_mesh_keeps_its_curved_geometry():
    def area(mesh, degree):
        return js.discretize(mesh, degree)._host.bulk.matrices[0].sum()

    assert area(js.Mesh.annulus(0.5, 1, 0.5).refined(), 6) == pytest.approx(0.75 * np.pi, rel=1e-11)
    drum = js.Mesh.read(ROOT / "examples" / "drum.msh")
    assert area(drum.refined(), 4) == pytest.approx(area(drum, 4), rel=1e-13)
    assert len(drum.refined().regions["patch"]) == 4 * len(drum.regions["patch"])


@pytest.mark.parametrize("mesh", [js.Mesh.rectangle(1, 1, 0.5), js.Mesh.box(1, 1, 1, 1.0)], ids=str)
def test_a_graded_mesh_conforms_and_keeps_its_parts(mesh):
    mesh = mesh.with_parts(regions={"east": lambda x: x[0] > 0.5})
    graded = mesh.refined(5, near=[0.0] * mesh.dim)
    assert js.Mesh(graded.points, graded.cells).boundary_measure == pytest.approx(2 * mesh.dim)
    sizes = np.abs(signed_volumes(graded.points, graded.cells))
    whole = np.abs(signed_volumes(mesh.points, mesh.cells))
    assert np.bincount(graded.parent_cells, sizes) == pytest.approx(whole)
    assert sizes.min() == pytest.approx(whole.min() / 32**mesh.dim)
    assert len(graded.cells) < 40 * len(mesh.cells)
    assert np.isin(graded.parent_cells[graded.regions["east"]], mesh.regions["east"]).all()
    assert not graded.points[graded.boundary_facets[graded.boundaries["left"]], 0].any()


def test_a_graded_disk_stays_round():
    graded = js.Mesh.disk(0.8).refined(2, near="boundary")
    assert np.linalg.norm(graded.points[graded.boundary_facets], axis=2) == pytest.approx(1)
    with pytest.raises(js.InputError, match="near"):
        graded.refined(near=[9.0, 9.0])
