"""The one model of cost: seconds on two CPU cores, from sizes alone.

`benchmarks/engines.py` holds it against the clock. Only ratios matter to its decisions, so
they carry over to a faster machine, and they never depend on a clock or a cache.
"""

import math
from collections.abc import Hashable
from typing import NamedTuple

import jax

from .._errors import InputError, shorten
from .._jaxtools.engines import Engine
from .._limits import device_memory
from .._mesh.mesh import Mesh
from .._methods.base import Method
from .._space.blocks import factor_entries, is_for_blas
from .._space.discretisation import Discretisation
from .memory import Footprint

ENGINES = "auto", "jax", "scipy"


class _Rates(NamedTuple):
    """Seconds of one engine."""

    per_step: float  # whatever the size
    per_product: float  # likewise, for each product of an iteration
    per_entry: float  # of an element matrix, in a product
    per_factor_entry: float  # in a solve with a real factorisation
    per_call: float  # of one of the user's functions


_RATES = {
    "jax": _Rates(5e-6, 5e-7, 3e-10, 5e-10, 0),
    "scipy": _Rates(1.5e-4, 3e-5, 6e-10, 1.2e-9, 6e-5),
}
# Per entry of large factors, on either engine: the memory's speed sets it.
_BY_BLAS = 5e-10
# The solves of a step that iterates a nonlinear source.
_ITERATIONS = 4


class Size(NamedTuple):
    """Of a space that need not have been assembled."""

    dim: int
    cells: float
    facets: float
    degree: int

    @classmethod
    def of(cls, mesh: Mesh, degree: int, halvings: float = 0) -> "Size":
        pieces, dim = 2.0**halvings, mesh.dim
        cells, facets = len(mesh.cells), len(mesh.boundary_facets)
        return cls(dim, cells * pieces**dim, facets * pieces ** (dim - 1), degree)

    @property
    def unknowns(self) -> float:
        inside = self.cells * self.degree**self.dim / math.factorial(self.dim)
        return 2 + inside + self.facets * self.degree ** (self.dim - 1) / max(1, 2 * self.dim - 2)

    @property
    def entries(self) -> float:
        """Of all element matrices."""
        return self.cells * math.comb(self.degree + self.dim, self.dim) ** 2

    @property
    def product_entries(self) -> float:
        """What a product costs. Many linear tetrahedra share each entry of the assembled matrix."""
        return self.entries * (0.28 if (self.dim, self.degree) == (3, 1) else 1)

    @property
    def factor_entries(self) -> float:
        return factor_entries(self.unknowns, self.dim)

    @property
    def footprint(self) -> Footprint:
        return Footprint.guessed(self.entries, self.unknowns, self.dim)

    def bytes(self, factorisations: int) -> float:
        return self.footprint.bytes(factorisations)

    @property
    def harmonic_bytes(self) -> float:
        """For modes and responses, which hold the matrices twice and one complex factorisation."""
        return self.footprint._replace(entries=2 * self.entries).bytes(2, "scipy")

    def fits(self, method: Method) -> bool:
        return self.bytes(0 if method.iterates else method.factorisations) < device_memory()

    def assembling(self) -> float:
        return 0.02 + 3e-7 * self.entries

    def factorising(self, engine: Engine = "scipy") -> float:
        """One real matrix, with its ordering."""
        entries = self.factor_entries
        if is_for_blas(self.unknowns, self.dim, engine):
            # A plane's many small fronts cost more than their arithmetic.
            return 2.5e-7 * entries if self.dim == 2 else 7e-8 * entries + 4e-12 * entries**1.5
        return 8e-8 * entries * (1 if engine == "scipy" else 1.5)


class Work(NamedTuple):
    """One run."""

    size: Size
    method: Method
    steps: float
    nonlinear: bool = False
    calls: int = 0  # of functions of time, in each step

    def compiling(self) -> float:
        seconds = 2.1 if self.method.start_steps else 1.3
        if self.size.degree > 1 or not self.method.iterates:
            # Each level of a factorisation's tree has kernels of its own.
            levels = math.log2(max(self.size.unknowns / 100, 1))
            seconds += 0.085 * levels**1.8
        elif self.size.dim == 3 and self.method.start_steps:
            seconds *= 1.5  # a solid's surface has such a tree too
        return seconds * (1.25 if self.nonlinear else 1)

    def factorised(self, engine: Engine) -> float:
        size, rates, count = self.size, _RATES[engine], self.method.factorisations
        if size.bytes(count) > device_memory() and self.method.iterates:
            return math.inf
        rate = _BY_BLAS if is_for_blas(size.unknowns, size.dim, engine) else rates.per_factor_entry
        solving = rate * size.factor_entries * count
        # Complex systems take twice the numbers, but are factorised on two cores.
        return (count + 1) / 2 * size.factorising(engine) + self._stepping(engine, solving)

    def iterated(self, engine: Engine) -> float:
        if not self.method.iterates:
            return math.inf
        size, rates = self.size, _RATES[engine]
        products = -math.log(self.method.tolerance) * (0.7 if size.degree == 1 else 2)
        # Chebyshev's iteration runs in single precision, on packed rows.
        per_entry = rates.per_entry * (0.12 if engine == "jax" and size.degree == 1 else 1)
        return self._stepping(
            engine, products * (rates.per_product + per_entry * size.product_entries)
        )

    def seconds(self, engine: Engine) -> float:
        """Without compiling."""
        return min(self.factorised(engine), self.iterated(engine))

    def soonest(self) -> float:
        """On the better engine, with any compilation."""
        return min(self.seconds("scipy"), self.compiling() + self.seconds("jax"))

    def _stepping(self, engine: Engine, solving: float) -> float:
        rates, method = _RATES[engine], self.method
        products = 2 * len(method.source_times[0]) * rates.per_entry * self.size.product_entries
        implicit = self.nonlinear and method.always_stable(nonlinear=True)
        overhead = rates.per_step * (2 if self.nonlinear else 1) + rates.per_call * self.calls
        return self.steps * (overhead + products + solving) * (_ITERATIONS if implicit else 1)


def must_compile(host: Discretisation, traced: bool) -> str | None:
    """The reason, if there is one."""
    if traced:
        return "under jit, grad or vmap"
    return None if host.devices is None else "on a mesh that is split over devices"


def choose_engine(
    wanted: str,
    host: Discretisation,
    traced: bool,
    program: Hashable,
    work: Work,
    compilations: float = 1,
    repeats: float = 1,
) -> Engine:
    """What was `wanted`, or for "auto" the engine that should end sooner.

    A space keeps account of the seconds that each `program` has lost by not being compiled, and
    compiles it once that would have paid. `repeats` is how often it is expected to run.
    """
    if wanted not in ENGINES:
        raise InputError(f'engine must be "auto", "jax" or "scipy", not {shorten(wanted)}.')
    if (reason := must_compile(host, traced)) and wanted == "scipy":
        raise InputError(f'engine="scipy" cannot run {reason}. Leave the engine to "auto".')
    if reason or wanted == "jax":
        return "jax"
    if wanted == "scipy":
        return "scipy"
    if jax.default_backend() != "cpu":
        return "jax"
    account, key = (host.undeformed or host).cache, ("lost", program)
    loss, lost = work.seconds("scipy") - work.seconds("jax"), account.get(key, 0.0)
    pays = lost + repeats * loss > compilations * work.compiling()
    account[key] = math.inf if pays else lost + loss
    return "jax" if pays and not jax.config.values["jax_disable_jit"] else "scipy"
