"""Which blocks are factorised and which are iterated."""

import math
from typing import Any

import numpy as np

from .._errors import InputError, shorten
from .._fem.elements import mass_spectrum
from .._jaxtools.engines import Engine
from .._jaxtools.values import is_concrete
from .._limits import device_memory, require_device_memory
from .._linalg.options import Chebyshev, Direct, LinearSolver
from .._methods.base import Method
from .._operators.binding import DiscreteProblem
from .._operators.inverter import Inverter
from .._operators.materials import Material, isotropic
from .._operators.side import Weights
from .._space.assembly import Assembly
from .._space.blocks import factor_entries, fronts_of
from .._space.discretisation import Discretisation
from .costs import Size, Work
from .memory import Footprint

# Nanoseconds on a CPU core per stored entry of a factor, in cache and beyond it.
_FACTOR_IN_CACHE, _FACTOR_IN_MEMORY, _CACHED_ENTRIES = 0.45, 1.2, 2e6
# Nanoseconds that the many small kernels of a direct solve add.
_PER_SOLVE = 15_000
# Nanoseconds per row that an iteration takes beside its product.
_PER_ROW = 0.5
# Below this many unknowns a factorisation always wins, and coefficients cannot sway the choice.
_SMALL = 1000
# For traced coefficients, the diagonal is guessed to be at most this much stiffness per mass.
_GUESSED_STIFFNESS = 25
_ONLY_MASS = Weights(1.0, 0.0, 0.0)


def choose_inverters(
    host: Discretisation, discrete: DiscreteProblem, work: Work, dt: float, wanted: LinearSolver
) -> tuple[Inverter, Inverter, str]:
    """For the steps and for the start-up, and the name of what solves the largest system."""
    method, system, engine = work.method, discrete.system, discrete.system.engine
    if wanted is not None and not isinstance(wanted, Direct | Chebyshev):
        raise InputError(
            f"linear_solver must be Direct(), Chebyshev() or None, not {shorten(wanted)}."
        )
    if isinstance(wanted, Direct) and host.devices is not None:
        raise InputError("Direct() needs the whole mesh on one device. Use Chebyshev() here.")
    if not method.iterates:
        if host.devices is not None or isinstance(wanted, Chebyshev):
            raise InputError(
                f"{method} needs a factorisation, with the whole mesh on one device. Leave out "
                "linear_solver and devices, or use CrankNicolson(), which can iterate."
            )
        wanted = Direct()
    tolerance = getattr(wanted, "tolerance", None) or method.tolerance
    direct = isinstance(wanted, Direct)
    if wanted is None:
        direct = factorising_pays(host, discrete, work, dt, tolerance)
    main = Inverter({}, tolerance)
    if direct or (wanted is None and _factorise_surface(host, discrete, method, dt, tolerance)):
        main = inverter_for(host, method, direct, tolerance, engine, system.symmetric)

    # For a few steps, conjugate gradients beat a second factorisation. BiCGStab is less sure, and
    # in plain Python only a solid's factorisation takes longer than the iterations.
    coupled = method.blocks[0] == "coupled"
    cheap = engine == "scipy" and host.mesh.dim < 3
    factorise_start = direct and method.start_steps and (cheap or not system.symmetric)
    fronts: Any = {"coupled": fronts_of(host, "coupled", engine)} if factorise_start else {}
    start = Inverter(fronts, reused=False)
    if direct:
        name = "direct"
    elif not (system if coupled else system.bulk).symmetric:
        name = "bicgstab"
    else:
        name = "cg" if engine == "scipy" or (coupled and not host.matching) else "chebyshev"
    return main, start, name


def inverter_for(
    host: Discretisation,
    method: Method,
    direct: bool,
    tolerance: float,
    engine: Engine,
    symmetric: bool = True,
) -> Inverter:
    """The largest system is factorised if `direct`; the small surface systems in any case."""
    if direct:
        remedy = "Use linear_solver=Chebyshev(), or a coarser mesh."
        if not method.iterates:
            remedy = "Use fewer stages, a coarser mesh, or CrankNicolson(), which can iterate."
        needed = peak_bytes(host, method, True, engine, symmetric)
        require_device_memory(f"The run with the factorisation for {method}", needed, remedy)
    blocks = method.blocks[0 if direct else 1 :] if host.devices is None else ()
    return Inverter({block: fronts_of(host, block, engine) for block in blocks}, tolerance)


def peak_bytes(
    host: Discretisation, method: Method, direct: bool, engine: Engine, symmetric: bool
) -> float:
    """From the factorisation's own plan, unless it is hopeless."""
    footprint = Footprint.guessed(Size.of(host.mesh, host.degree).entries, *host.size)
    count = direct * method.factorisations * (1 if symmetric else 2)
    if direct and footprint.bytes(count, engine) < 3 * device_memory():
        footprint = footprint.planned(fronts_of(host, method.blocks[0], engine))
    return footprint.bytes(count, engine)


def factorising_pays(
    host: Discretisation, discrete: DiscreteProblem, work: Work, dt: float, tolerance: float
) -> bool:
    if (
        host.devices is not None
        or work.size.bytes(2 - discrete.system.symmetric) > 0.8 * device_memory()
    ):
        return False
    method = work.method
    if discrete.system.engine == "scipy":
        # The model's iteration is for steps near a cell's crossing time. Longer ones take more.
        condition = _condition(host.bulk, discrete.materials.bulk, method.weights(dt))
        longer = math.sqrt(condition / _condition(host.bulk, discrete.materials.bulk, _ONLY_MASS))
        return work.factorised("scipy") < longer * work.iterated("scipy")
    speedup = _speedup(host.bulk, discrete.materials.bulk, method.weights(dt), tolerance)
    if not discrete.system.symmetric or not (host.matching or "interior" in method.blocks):
        return 4 * speedup > 1  # Krylov methods pay for inner products
    return speedup > 1


def _factorise_surface(
    host: Discretisation, discrete: DiscreteProblem, method: Method, dt: float, tolerance: float
) -> bool:
    """Beside an iterated bulk. The surface of a 3D body may be large enough to iterate too."""
    iterates = discrete.system.engine == "jax" and host.matching and discrete.system.symmetric
    if host.mesh.dim < 3 or not iterates:
        return True
    return _speedup(host.surface, discrete.materials.surface, method.weights(dt), tolerance) > 1


def _speedup(part: Assembly, material: Material, weights: Weights, tolerance: float) -> float:
    if len(part.free) < _SMALL:
        return math.inf
    entries, layout = factor_entries(len(part.free), part.elements.dim), part.layout
    cached = min(entries, _CACHED_ENTRIES)
    direct = _PER_SOLVE + _FACTOR_IN_CACHE * cached + _FACTOR_IN_MEMORY * (entries - cached)
    root = math.sqrt(_condition(part, material, weights))
    products = math.log(2 / tolerance) / math.log((root + 1) / (root - 1))
    return products * (layout.cost + _PER_ROW * layout.size) / direct


def _condition(part: Assembly, material: Material, weights: Weights) -> float:
    """An estimate for the Jacobi-scaled K, from how its diagonal splits into stiffness and mass."""
    mass, damping, stiffness = weights
    masses, stiffnesses = part.diagonals
    ratios = np.quantile(stiffnesses / masses, [0.001, 0.5, 0.999])
    if is_concrete(material):
        spring = np.mean(stiffness * isotropic(material.beta)) + np.mean(
            damping * isotropic(material.delta)
        )
        inertia = mass * material.rho + damping * material.alpha + stiffness * material.kappa
        area = spring / np.mean(inertia) if np.any(inertia) else 0.0
    else:
        area = min(stiffness / mass, _GUESSED_STIFFNESS / ratios[1])
    least, _, most = area * ratios
    low, high = mass_spectrum(part.elements.dim, part.elements.degree)
    smallest = min(high / (1 + most), (low + 1.4 * least) / (1 + least))
    largest = max(high / (1 + least), (low + 1.8 * most) / (1 + most))
    return max(1.5, largest / smallest)
