"""A space whose nodes have moved. Its pattern, ordering and fronts stay."""

import copy

import numpy as np

from .._errors import InputError
from .._fem.elements import Elements, quadrature_rule
from .._fem.locate import Locator
from .._jaxtools.values import is_concrete, namespace
from .._mesh.mesh import Mesh
from .._mesh.simplex import lattice, shape_functions
from .._types import Array
from .discretisation import Discretisation


def moved_to(base: Discretisation, points: Array) -> Discretisation:
    """With concrete points all is as if it had been meshed there. With traced ones, the mesh and
    the locator stay those of `base`.
    """
    host, concrete = copy.copy(base), is_concrete(points)
    points = np.asarray(points, float) if concrete else points
    host.cache, host.fine_rules, host.undeformed = {}, {}, base
    host.bulk, host.absorbing = base.bulk.moved_to(points), base.absorbing.moved_to(points)
    host.trace = host.surface = base.trace.moved_to(points[base.trace_nodes])
    if (walls := base.walls) is not None:
        host.walls = walls._replace(assembly=walls.assembly.moved_to(points[walls.nodes]))
    host.shape = base.shape._replace(elements=host.trace.elements)
    if concrete:
        if (cells := folded(host)).any():
            place = base.mesh.points[base.mesh.cells[cells.argmax()]].mean(axis=0).tolist()
            raise InputError(
                f"The map folds {cells.sum()} cell(s), or is not finite there; the first was near "
                f"{place}. Use a gentler map, or mesh the new shape."
            )
        host.mesh = _moved_mesh(base.mesh, host.bulk.elements)
        host.locator = Locator(host.mesh)
    return host


def folded(host: Discretisation) -> Array:
    """Per cell. To mirror the whole body folds nothing."""
    assert host.undeformed is not None
    elements, before = host.bulk.elements, host.undeformed.bulk.elements
    places = np.vstack(
        [quadrature_rule(elements.dim, elements.degree)[0], np.eye(elements.dim + 1)]
    )
    ratios = elements.determinants(places) / before.determinants(places)
    xp = namespace(ratios)
    return ~(ratios * xp.sign(ratios.sum()) > 0).all(axis=1)


def _moved_mesh(mesh: Mesh, elements: Elements) -> Mesh:
    mesh, degree = copy.copy(mesh), elements.degree
    for name in ("h", "volume", "boundary_measure"):
        vars(mesh).pop(name, None)
    mesh.points = elements.points[: len(mesh.points)]
    mesh._project = mesh._shape = mesh._unrefined = mesh._curved_nodes = None
    mesh._curved_degree = degree
    if degree > 1:
        evenly = shape_functions(degree, lattice(mesh.dim, degree) / degree)[0]
        mesh._curved_nodes = evenly @ elements.points[elements.nodes]
    return mesh
