"""Elements of every degree, and refined meshes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import cg, splu
from support import assert_close, disk, final, model_problem, order, slow
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import jaxsplit as js
from jaxsplit._experiments.norms import Integrator
from jaxsplit._fem.elements import Elements
from jaxsplit._fem.sampling import Sampling
from jaxsplit._operators.probes import probes
from jaxsplit._output.paraview import ParaViewSeries


def projection_errors(space, exact):
    """Of the Ritz projection, which governs the error of a run, and needs no steps."""
    host = space._host
    rule = Integrator.of(host.bulk.elements)
    values, slopes = (jax.vmap(jax.vmap(f))(rule.points) for f in (exact, jax.grad(exact)))
    local = np.einsum("cq,cq,qk->ck", rule.weights, values, rule.values)
    local += np.einsum("cq,cqd,cqkd->ck", rule.weights, slopes, rule.gradients)
    matrix = scipy.sparse.csc_array(host.bulk.layout.to_scipy(np.add(*host.bulk.matrices)))
    load = np.bincount(np.ravel(rule.nodes), np.ravel(local))
    jacobi = scipy.sparse.diags_array(1 / matrix.diagonal())
    u = (
        splu(matrix).solve(load)
        if space.mesh.dim == 2
        else cg(matrix, load, rtol=1e-12, M=jacobi)[0]
    )
    return rule.error(lambda t, x: exact(x), 0.0, u)


@pytest.mark.parametrize(
    ("shape", "degree", "widths"),
    [
        *(slow(js.Mesh.disk, degree, (0.16, 0.11)) for degree in (4, 5, 6, 7)),
        (js.Mesh.disk, 8, (0.12, 0.09)),
        *(slow(js.Mesh.ball, degree, (0.66, 0.5)) for degree in (3, 4, 5)),
    ],
)
def test_order_on_a_curved_body(shape, degree, widths):
    def exact(x):
        wavenumber = degree**2 / 4 if len(x) == 2 else 2
        return jnp.sin(wavenumber * (0.8 * x[0] + 0.6 * x[1]) + 0.5)

    meshes = [shape(h) for h in widths]
    sizes = [len(mesh.cells) ** (-1 / mesh.dim) for mesh in meshes]
    l2, h1 = np.transpose([projection_errors(js.discretize(m, degree), exact) for m in meshes])
    assert order(sizes, l2) > degree + 0.9
    assert order(sizes, h1) > degree - 0.1


@pytest.mark.parametrize(("shape", "degree"), [(js.Mesh.disk, 8), (js.Mesh.ball, 5)])
def test_sensors_in_curved_cells(shape, degree):
    space = js.discretize(shape(1.0), degree)
    points = np.random.default_rng(0).normal(size=(200, space.mesh.dim))
    points *= np.linspace(0.7, 1, 200)[:, None] / np.linalg.norm(points, axis=1, keepdims=True)
    stencil = probes(space._host, "sensors", points, float)
    # Extrapolation from a neighbouring cell would show as large weights.
    assert np.abs(stencil.weights).sum(axis=1).max() < 7
    assert_close(stencil @ jnp.asarray(space.points[:, 0]), points[:, 0], 1e-9)


@pytest.mark.parametrize(
    ("method", "solver"),
    [
        (js.Splitting(), js.Chebyshev()),
        slow(js.Splitting(sequential=True, implicit_layer=True), js.Direct()),
        slow(js.CrankNicolson(), js.Chebyshev()),
        slow(js.ImexCrankNicolson(), js.Direct()),
        slow(js.BDF2(), None),
    ],
    ids=repr,
)
def test_every_method_runs_at_a_high_degree(method, solver):
    space, problem = disk(degree=5), model_problem()
    solution = js.solve(space, problem, 0.3, 3e-4, method=method, linear_solver=solver)
    assert_close(solution.u[-1], final(space, problem, 0.3, 0.01, js.Gauss()).u, 1e-5)


@pytest.mark.parametrize("degree", range(1, 6))
def test_vtk_integrates_a_field_of_any_degree(tmp_path, degree):
    cube = js.Mesh.box(1, 1, 1, 1.0)
    mixed = np.where(
        np.arange(len(cube.cells))[:, None] % 2, cube.cells[:, [1, 0, 2, 3]], cube.cells
    )
    space = js.discretize(js.Mesh(cube.points, mixed), degree)
    series, u = ParaViewSeries(tmp_path, "cube", space), 1 + space.points[:, 0]
    series.write_frame(0, {"bulk": {"u": u}})
    reader, integral = vtkXMLUnstructuredGridReader(), vtkIntegrateAttributes()
    reader.SetFileName(str(tmp_path / "cube" / "bulk-000000.vtu"))
    integral.SetInputConnection(reader.GetOutputPort())
    integral.Update()
    assert integral.GetOutput().GetPointData().GetArray("u").GetValue(0) == pytest.approx(1.5)
    assert np.array_equal(series.read_frame(0, "u"), u)


@pytest.mark.parametrize("mesh", [js.Mesh.disk(0.5), js.Mesh.ball(1.0)], ids=["disk", "ball"])
def test_a_picture_draws_the_boundary_between_the_nodes(mesh):
    space = js.discretize(mesh, 4)
    facets = Elements(space.points, space._host.facet_nodes, 4, mesh.dim - 1)
    sampling = Sampling.of(facets, 3)
    assert np.linalg.norm(sampling.points[sampling.cells], axis=2) == pytest.approx(1, abs=1e-3)
    assert len(sampling.cells) == len(facets.nodes) * 12 ** (mesh.dim - 1)
