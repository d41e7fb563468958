"""The matrices of each side, from its coefficients. Those that vary are assembled in JAX."""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from .._fem import forms
from .._fem.elements import Quadrature
from .._jaxtools.arrays import add_at, einsum, one_or_nan, take
from .._jaxtools.sharded import per_device
from .._jaxtools.values import is_concrete, namespace
from .._linalg.sparse.matrix import Matrix
from .._problem.problem import Coefficients, Flow
from .._space.assembly import Assembly
from .._space.deformation import folded
from .._space.discretisation import Discretisation
from .._space.geometry import Geometry, Grid
from .._types import Array
from .materials import Material, impedance, velocity
from .pair import Pair
from .side import Side, Term, Weights

# Each coefficient's form, and which of M, D and A it belongs to.
_ROLES = {
    "rho": (forms.mass, "mass"),
    "alpha": (forms.mass, "damping"),
    "kappa": (forms.mass, "stiffness"),
    "delta": (forms.stiffness, "damping"),
    "beta": (forms.stiffness, "stiffness"),
}


def sides(
    host: Discretisation, geometry: Geometry, materials: Pair, given: Coefficients
) -> tuple[Side, Side, Matrix | None]:
    """Both sides, and the part ½ γ·n of the bulk's damping that the paper moves to the surface."""
    bulk = _terms(host.bulk, geometry.bulk, materials.bulk)
    surface = _terms(host.surface, geometry.surface, materials.surface)
    moved, dtype, bulk_gamma = None, geometry.bulk.mass.dtype, given.gamma
    if bulk_gamma is not None and len(host.trace_nodes):
        advection = bulk[-1].matrix
        moved = Matrix(geometry.trace.mass.pattern, _outflow(host, host.trace, bulk_gamma, dtype))
        advection += geometry.trace.embedded(moved * -1, advection)
        bulk[-1] = dataclasses.replace(bulk[-1], matrix=advection)
        outflow = Matrix(geometry.surface.pattern, _outflow(host, host.surface, bulk_gamma, dtype))
        surface.append(Term(outflow, Weights(damping=np.ones((), dtype))))
    if len(host.boundary.absorbing):
        dashpots = _assembled(host.absorbing, forms.mass, impedance(host, given, dtype))
        bulk.append(
            Term(Matrix(geometry.bulk.pattern, dashpots), Weights(damping=np.ones((), dtype)))
        )
    return Side(geometry.bulk, tuple(bulk)), Side(geometry.surface, tuple(surface)), moved


def moved_geometry(host: Discretisation, geometry: Geometry) -> Geometry:
    """That of the undeformed space, with the points and the unit matrices of `host`."""
    dtype = geometry.bulk.mass.dtype
    xp, poison = namespace(geometry.interior), one_or_nan(~folded(host).any(), dtype)

    def moved(grid: Grid, assembly: Assembly) -> Grid:
        if not len(assembly.elements.nodes):
            return grid
        mass, stiffness = (
            xp.asarray(poison * _assembled(assembly, form, np.ones((), dtype)))
            for form in (forms.mass, forms.stiffness)
        )
        points = xp.asarray(assembly.elements.points[assembly.layout.source], dtype)
        return dataclasses.replace(grid, mass=mass, stiffness=stiffness, points=points)

    bulk, surface = moved(geometry.bulk, host.bulk), moved(geometry.surface, host.surface)
    trace = dataclasses.replace(
        geometry.trace, mass=Matrix(geometry.trace.mass.pattern, surface.mass)
    )
    if (walls := geometry.walls) is not None and host.walls is not None:
        mass = _assembled(host.walls.assembly, forms.mass, np.ones((), dtype))
        walls = dataclasses.replace(walls, mass=Matrix(walls.mass.pattern, xp.asarray(mass)))
    return dataclasses.replace(geometry, bulk=bulk, surface=surface, trace=trace, walls=walls)


def _terms(assembly: Assembly, grid: Grid, material: Material) -> list[Term]:
    one = np.ones((), grid.mass.dtype)
    scalars: dict[PyTree, dict[str, PyTree]] = {forms.mass: {}, forms.stiffness: {}}
    varying = []
    for name, (form, role) in _ROLES.items():
        value = getattr(material, name)
        if value.ndim == 0 or value.size == 0:
            scalars[form][role] = one if value.ndim else value
        else:
            matrix = Matrix(grid.pattern, _assembled(assembly, form, value))
            varying.append(Term(matrix, Weights(**{role: one}), form is forms.stiffness))
    if material.gamma is not None:
        values = _assembled(assembly, forms.advection, material.gamma)
        transposed = take(values, assembly.layout.transposition())
        varying.append(Term(Matrix(grid.pattern, values, transposed), Weights(damping=one)))
    return [
        Term(Matrix(grid.pattern, grid.mass), Weights(**scalars[forms.mass])),
        Term(Matrix(grid.pattern, grid.stiffness), Weights(**scalars[forms.stiffness]), True),
        *varying,
    ]


def _outflow(host: Discretisation, assembly: Assembly, gamma: Flow, dtype: DTypeLike) -> jax.Array:
    elements = assembly.elements
    normals = host.outward(elements).astype(dtype)
    flow = velocity("bulk.gamma", gamma, elements.quadrature_points(), dtype)
    return _assembled(assembly, forms.mass, (flow * normals).sum(axis=2) / 2)


def _assembled(assembly: Assembly, form: Callable[..., Array], coefficient: Array) -> jax.Array:
    rule = Quadrature(*(part.astype(coefficient.dtype, copy=False) for part in assembly.quadrature))
    if is_concrete((rule, coefficient)):
        values = np.zeros(assembly.layout.slot_count, coefficient.dtype)
        return add_at(values, assembly.slots, form(rule, coefficient))
    return _assemble(form, assembly.layout.slot_count, rule, assembly.slots, coefficient)


@per_device
@partial(jax.jit, static_argnums=(0, 1))
def _assemble(
    form: Callable[..., Array], size: int, rule: Quadrature, slots: Array, coefficient: Array
) -> jax.Array:
    rule, slots = jax.lax.optimization_barrier((rule, slots))  # or an outer jit would fold them
    return add_at(jnp.zeros(size, coefficient.dtype), slots, form(rule, coefficient, einsum))
