"""The peak memory of a process that runs a method. `benchmarks/large.py` measures it."""

from typing import NamedTuple

import jax

from .._jaxtools.engines import Engine
from .._linalg.direct.fronts import Fronts
from .._space.blocks import factor_entries, is_for_blas

# Of each engine: Python with the libraries and the compiler; and per entry of an element matrix.
_PROCESS, _PER_ENTRY = {"scipy": 2.1e8, "jax": 7e8}, {"scipy": 90, "jax": 115}
# The work on a front, with the complements that wait for it, over the front itself.
_FRONTS_ALIVE = 1.7
# Over the finished factors: XLA's padded stacks and their indices; and SuperLU's two triangles.
_STACKS, _SUPERLU = 11, 2.7


class Footprint(NamedTuple):
    """The sizes that memory follows."""

    entries: float  # of all element matrices
    factor_entries: float
    largest_front: float  # in entries
    unknowns: float
    dim: int

    @classmethod
    def guessed(cls, entries: float, unknowns: float, dim: int) -> "Footprint":
        """For a compact body. A flat one's factors are smaller."""
        factors = factor_entries(unknowns, dim)
        return cls(entries, factors, factors * (0.22 if dim == 3 else 0.04), unknowns, dim)

    def planned(self, fronts: object) -> "Footprint":
        if not isinstance(fronts, Fronts) or not fronts.levels:
            return self
        widths = (b.pivots + b.border for level in fronts.levels for b in level.batches)
        return self._replace(factor_entries=fronts.entries, largest_front=max(widths) ** 2)

    def bytes(self, factorisations: int, engine: Engine = "jax") -> float:
        """A complex factorisation, or one that is not symmetric, counts twice."""
        factors = self.factor_entries * factorisations
        by_blas = is_for_blas(self.unknowns, self.dim, engine)
        if by_blas and (engine == "scipy" or jax.default_backend() == "cpu"):
            factors += _FRONTS_ALIVE * self.largest_front * min(factorisations, 4)
        elif engine == "scipy":
            factors *= _SUPERLU
        else:
            factors += _STACKS * self.factor_entries * min(factorisations, 2)
        return _PROCESS[engine] + _PER_ENTRY[engine] * self.entries + 8 * factors
