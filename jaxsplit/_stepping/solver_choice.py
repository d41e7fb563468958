"""Which blocks are factorised and which are iterated, and the memory that takes."""

import math
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .. import _limits
from .._errors import InputError, shorten
from .._linalg.options import Chebyshev, Direct
from .._model.binding import Model
from .._model.solves import Solves
from .._model.values import is_concrete
from .._space.blocks import Block, fronts_of
from .._space.discretisation import Discretisation
from .methods.base import Method

# Nanoseconds on a CPU core: per padded matrix entry of a product, and per stored entry of a
# factor in cache and beyond it.
_PRODUCT = 0.5
_FACTOR_IN_CACHE, _FACTOR_IN_MEMORY, _CACHED_ENTRIES = 0.3, 1.2, 2e6
# Below this many unknowns a factorisation always wins, and coefficients cannot sway the choice.
_SMALL = 3000
# The Jacobi-scaled spectrum of the mass matrix, by dimension and degree.
_MASS_SPECTRUM = {
    (2, 1): (0.5, 2.0),
    (2, 2): (0.39, 2.06),
    (2, 3): (0.28, 2.01),
    (3, 1): (0.5, 2.5),
    (3, 2): (0.25, 4.35),
}


class Solvers(eqx.Module):
    main: Solves
    start: Solves


def choose_solvers(
    host: Discretisation, model: Model, method: Method, dt: float, wanted: Any
) -> tuple[Solvers, str]:
    """The solvers, and the name of the one that takes the largest system."""
    if wanted is not None and not isinstance(wanted, Direct | Chebyshev):
        raise InputError(
            f"linear_solver must be Direct(), Chebyshev() or None, not {shorten(wanted)}."
        )
    if isinstance(wanted, Direct) and host.devices is not None:
        raise InputError("Direct() needs the whole mesh on one device. Use Chebyshev() here.")
    direct = is_direct(host, model, method, dt, wanted)
    blocks: tuple[Block, ...] = method._blocks
    if not direct:
        # Left to us, the small surface systems are still factorised.
        blocks = blocks[1:] if wanted is None and host.devices is None else ()
    else:
        require_device_memory(
            "The factorisation for Direct()",
            factor_bytes(host),
            "Use linear_solver=Chebyshev(), or a coarser mesh.",
        )
    tolerance = getattr(wanted, "tolerance", None) or method._tolerance
    main = Solves({block: fronts_of(host, block) for block in blocks}, tolerance)
    # For a few steps, conjugate gradients beat a second factorisation. BiCGStab is less sure.
    symmetric = model.system.symmetric
    factorise_start = direct and method._start_steps and ("coupled" in blocks or not symmetric)
    start = Solves({"coupled": fronts_of(host, "coupled")} if factorise_start else {}, reused=False)

    name = "direct" if direct else "chebyshev"
    if not direct and method._blocks[0] == "coupled":
        name = "bicgstab" if not symmetric else name if host.matching else "cg"
    elif not direct and not model.system.bulk.symmetric:
        name = "bicgstab"
    return Solvers(main, start), name


def is_direct(host: Discretisation, model: Model, method: Method, dt: float, wanted: Any) -> bool:
    if wanted is not None or host.devices is not None:
        return isinstance(wanted, Direct)
    if len(host.interior) < _SMALL:
        return True
    if factor_bytes(host) > device_memory() / 2:
        return False
    entries = _factor_entries(host)
    cached = min(entries, _CACHED_ENTRIES)
    direct = _FACTOR_IN_CACHE * cached + _FACTOR_IN_MEMORY * (entries - cached)
    root = math.sqrt(_condition(host, model, method, dt))
    products = math.log(2 / method._tolerance) / math.log((root + 1) / (root - 1))
    if not model.system.symmetric or not (host.matching or "interior" in method._blocks):
        products *= 3  # Krylov methods pay for inner products
    return direct < _PRODUCT * products * host.bulk.layout.slot_count


def _condition(host: Discretisation, model: Model, method: Method, dt: float) -> float:
    """An estimate for the Jacobi-scaled K, from how its diagonal splits into stiffness and mass."""
    bulk, layout = model.materials.bulk, host.bulk.layout
    mass, damping, stiffness = method._weights(dt)
    if is_concrete(bulk):
        spring = np.mean(stiffness * bulk.beta + damping * bulk.delta)
        area = spring / np.mean(mass * bulk.rho + damping * bulk.alpha + stiffness * bulk.kappa)
    else:
        area = min(stiffness / mass, 2 * host.mesh.h**2)
    masses, stiffnesses = (values[layout.position] for values in host.bulk.matrices)
    least, most = area * np.quantile(stiffnesses / masses, [0.001, 0.999])
    low, high = _MASS_SPECTRUM[host.mesh.dim, host.degree]
    smallest = min(high / (1 + most), (low + 1.4 * least) / (1 + least))
    largest = max(high / (1 + least), (low + 1.8 * most) / (1 + most))
    return max(1.5, largest / smallest)


def _factor_entries(host: Discretisation) -> float:
    """Nested dissection stores O(n log n) entries in 2D and O(n^(4/3)) in 3D."""
    count = len(host.interior)
    per_unknown = 4.8 * math.log2(count) if host.mesh.dim == 2 else 14 * count ** (1 / 3)
    return count * per_unknown * math.sqrt(host.degree)


def factor_bytes(host: Discretisation) -> float:
    """At the peak of the factorisation, when padded fronts and their indices are alive."""
    return 8 * (4 if host.mesh.dim == 2 else 12) * _factor_entries(host)


def device_memory() -> int:
    statistics = jax.local_devices()[0].memory_stats()
    return (statistics or {}).get("bytes_limit") or _limits.host_memory()


def require_device_memory(what: str, needed: float, remedy: str) -> None:
    _limits.require_memory(what, needed, remedy, device_memory())
