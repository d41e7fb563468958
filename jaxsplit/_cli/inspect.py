"""`jaxsplit inspect`."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._case.case import Case
from .._case.document import CaseError
from .._case.stepping import choose, chooser_of, plan_run
from .._choosing.stability import FALLBACKS
from .._limits import device_memory, format_bytes
from .._mesh import topology
from .._mesh.mesh import Mesh
from .._running.progress import status_line
from .._space.blocks import factor_bytes
from .._space.space import space_bytes
from .terminal import say, show_table

Rows = Iterator[tuple[str, str]]


def inspect(path: Path) -> None:
    case = Case(path) if path.suffix.lower() == ".toml" else None
    mesh = Mesh.read(path) if case is None else case.mesh
    show_table("Mesh", _mesh_rows(mesh))
    for title, parts, items in (
        ("Boundaries", mesh.boundaries, "facets"),
        ("Regions", mesh.regions, "cells"),
    ):
        if parts:
            show_table(title, ((name, f"{len(found)} {items}") for name, found in parts.items()))
    for note in mesh.notes:
        say(note)
    if case is not None:
        with status_line(None) as show:
            show("Finding the stable step")
            rows = list(_case_rows(case))
        show_table("Case", rows)


def _mesh_rows(mesh: Mesh) -> Rows:
    dim, edges = mesh.dim, topology.longest_edges(mesh.points, mesh.cells)
    regular = edges**dim * math.sqrt((dim + 1) / 2**dim) / math.factorial(dim)
    quality = np.abs(topology.signed_volumes(mesh.points, mesh.cells)) / regular
    yield "dimension", str(dim)
    yield "vertices", str(len(mesh.points))
    yield "cells", f"{len(mesh.cells)} {'triangles' if dim == 2 else 'tetrahedra'}"
    yield "boundary facets", str(len(mesh.boundary_facets))
    yield "extent", " × ".join(f"[{axis.min():.6g}, {axis.max():.6g}]" for axis in mesh.points.T)
    yield "area" if dim == 2 else "volume", f"{mesh.volume:.8g}"
    yield "boundary length" if dim == 2 else "boundary area", f"{mesh.boundary_measure:.8g}"
    yield "longest edge h", f"{mesh.h:.4g} (in the finest cell {edges.min():.4g})"
    yield "quality", f"worst {quality.min():.2g}, median {np.median(quality):.2g} (1 is regular)"


def _case_rows(case: Case) -> Rows:
    space, t_end = case.space, case.tables.time.end
    host, chooser = space._host, chooser_of(case, case.problem, t_end or 1.0)
    yield "unknowns", f"{len(space.points)} in the bulk, {len(space.surface_points)} on the surface"
    kinds = zip(("kinetic", "clamped", "free"), host.boundary, strict=True)
    yield "boundary facets", ", ".join(f"{len(facets)} {kind}" for kind, facets in kinds)
    for method in FALLBACKS if case.method is None else [case.method]:
        limit = chooser.limit(method)
        text = {0.0: "0: no step is stable", math.inf: "every step"}.get(limit, f"{limit:.4g}")
        yield f"stable step of {method}", text
    needed: float = space_bytes(
        space.mesh, host.boundary, host.degree, host.surface_refinement, host.surface_degree
    )
    if t_end is not None:
        try:
            method, dt, _ = choose(case, chooser)
        except CaseError as refusal:
            yield "run", f"would be refused: {refusal}"
        else:
            plan = plan_run(case, method, dt)
            solver = plan.linear_solver
            yield "run", f"{plan.grid.last} steps of dt = {dt:.4g} with {method}; solver {solver}"
            needed += factor_bytes(*host.size, method.factorisations) if solver == "direct" else 0
    yield (
        "memory needed",
        f"about {format_bytes(needed)} of {format_bytes(device_memory())}, beside JAX itself",
    )
