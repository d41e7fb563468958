"""The systems that methods solve, as patterns for the direct solver.

    interior     K₁₁                      surface      K_Γ
    layer        K_Γ + PᵀK₂₂P             multiplier   M_λ
    coupled      all unknowns at once

P is dense on a surface that does not match. There the layer and the coupled system are solved
in saddle-point form, for vectors (u, p, λ) and values (K, K_Γ, M_λ, −B_Γ):

    ⎡ K     0     M_λ  ⎤
    ⎢ 0     K_Γ  −B_Γᵀ ⎥
    ⎣ M_λ  −B_Γ   0    ⎦
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from .._jaxtools.engines import Engine
from .._linalg.direct.fronts import Entries, Fronts, analyse
from .._linalg.direct.superlu import Elimination
from .._linalg.sparse.layout import Layout
from .._linalg.sparse.stencil import Stencil
from .assembly import Assembly
from .discretisation import Discretisation
from .geometry import on_devices

Block = Literal["interior", "surface", "layer", "coupled", "multiplier"]


# By dimension: from so many unknowns, BLAS on the fronts beats both SuperLU and XLA. On a plane it
# beats SuperLU sooner, from about a hundred solves.
FEWEST_BY_BLAS, _FEWEST_ON_A_PLANE = {1: math.inf, 2: 100_000, 3: 2000}, 30_000


def is_for_blas(count: float, dim: int, engine: Engine = "jax") -> bool:
    sooner = engine == "scipy" and dim == 2 and count >= _FEWEST_ON_A_PLANE
    return sooner or count >= FEWEST_BY_BLAS[dim]


def fronts_of(host: Discretisation, block: Block, engine: Engine = "jax") -> Fronts | Elimination:
    host = host.undeformed or host
    if host.matching and block in ("layer", "multiplier"):
        block = "surface"
    if (key := ("fronts", block, engine)) not in host.cache:
        entries, size, together, cells = _system(host, block)
        solid = host.mesh.dim == 3 and block in ("interior", "coupled")
        by_blas = block in ("interior", "coupled") and is_for_blas(*host.size, engine)
        if engine == "jax":
            fronts = analyse(entries, size, together, cells, by_blas)
            host.cache[key] = on_devices(fronts, float, None, split=False)
        elif by_blas:
            host.cache[key] = analyse(entries, size, together, cells, True)
        else:
            # On a plane or a surface, minimum degree is as good as dissection, and quicker.
            dissected = solid or together is not None
            host.cache[key] = Elimination.of(entries, size, dissected, together, cells)
    return host.cache[key]


class _System(NamedTuple):
    """The arguments of `analyse`."""

    entries: Entries
    size: int
    together: np.ndarray | None
    cells: tuple[np.ndarray, int] | None


def _system(host: Discretisation, block: Block) -> _System:
    if not host.matching and block == "layer":
        return _saddle(host, host.trace, np.arange(len(host.trace_nodes)))
    if not host.matching and block == "coupled":
        return _saddle(host, host.bulk, host.trace_nodes)
    part = {"surface": host.surface, "multiplier": host.trace}.get(block, host.bulk)
    unknown = host.interior if block == "interior" else part.free
    elements = part.elements
    cells = (part.layout.position[elements.nodes], elements.dim) if elements.degree > 1 else None
    return _System(_principal(part.layout, unknown), part.layout.size, None, cells)


def _principal(layout: Layout, unknown: np.ndarray) -> Entries:
    rows, columns = layout.entries()
    kept = unknown[rows] & unknown[columns]
    return Entries(layout.position[rows[kept]], layout.position[columns[kept]], layout.slots[kept])


def _saddle(host: Discretisation, first: Assembly, partners: np.ndarray) -> _System:
    """`partners` are the trace's nodes in the numbering of `first`."""
    surface, trace = host.surface, host.trace
    layouts = first.layout, surface.layout, trace.layout
    _, p, multiplier, size = np.cumsum([0, *(layout.size for layout in layouts)])
    starts = np.cumsum([0, *(layout.slot_count for layout in layouts)])
    partner = trace.layout.spread(first.layout.position[partners])

    on_surface = _principal(surface.layout, surface.free)
    mass = _principal(trace.layout, trace.free)
    mixed = Stencil.from_scipy(host.mortar[1])
    row, place = np.nonzero(
        trace.free[:, None] & surface.free[mixed.indices] & (mixed.weights != 0)
    )
    column = surface.layout.position[mixed.indices[row, place]]
    row = trace.layout.position[row]
    constraints = [
        (multiplier + mass.rows, partner[mass.columns], starts[2] + mass.sources),
        (multiplier + row, p + column, starts[3] + row * mixed.indices.shape[1] + place),
    ]
    pieces = [
        _principal(first.layout, first.free),
        (p + on_surface.rows, p + on_surface.columns, starts[1] + on_surface.sources),
        *constraints,
        *((columns, rows, sources) for rows, columns, sources in constraints),
    ]
    together = np.concatenate([np.arange(multiplier), partner])
    return _System(Entries(*map(np.concatenate, zip(*pieces, strict=True))), size, together, None)


def factor_entries(count: float, dim: int) -> float:
    """Nested dissection stores O(n log n) entries in 2D and O(n^(4/3)) in 3D, at any degree."""
    if dim < 2:
        return 12 * count
    return count * (4.8 * math.log2(count) if dim == 2 else 16.5 * count ** (1 / 3))
