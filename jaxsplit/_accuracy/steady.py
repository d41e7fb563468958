"""The error of frequencies and responses, from a space of one more degree."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._methods.gauss import Gauss
from .._problem.problem import Problem
from .._running.costs import Size
from .._space.space import HIGHEST_DEGREE, Space
from .variants import Variant, finer

# Without a tolerance, no better space is tried that takes longer than this to set up.
_SECONDS = 10.0


class Converged(NamedTuple):
    variant: Variant
    result: Any
    error: float  # NaN if it is unknown
    halvings: int = 0


def converged(
    base: Variant,
    compute: Callable[[Space, Problem], Any],
    error: Callable[[Any, Any], float],
    tolerance: float | None,
    fixed_degree: bool,
) -> Converged:
    """On `base`, or with a `tolerance` on the first finer space that meets it."""
    mesh, halvings, top = base.space.mesh, 0, HIGHEST_DEGREE[base.space.mesh.dim]
    found = Converged(base, compute(*base), math.nan)
    while True:
        degree = found.variant.space.degree
        size = Size.of(mesh, degree + 1, halvings)
        seconds = size.assembling() + 2 * size.factorising()
        if not size.fits(Gauss(2)) or seconds > _SECONDS * (30 if tolerance else 1):
            if tolerance is None:
                return found
            raise InputError(
                f"A tolerance of {tolerance:g} is out of reach: the space after "
                f"{found.variant.space} is too large. Grade the mesh towards corners, or ask for "
                "lower frequencies."
            )
        higher = finer(base, degree + 1, halvings, packed=True)
        better = Converged(higher, compute(*higher), math.nan, halvings)
        found = found._replace(error=1.2 * error(found.result, better.result))
        if tolerance is None or found.error <= tolerance:
            return found
        if fixed_degree or degree == top:
            variant = finer(base, degree, halvings := halvings + 1, packed=True)
            better = Converged(variant, compute(*variant), math.nan, halvings)
        found = better


def response_error(values: np.ndarray, better: np.ndarray) -> float:
    """Relative, of the worst sensor. One that is almost silent is measured against the others."""
    sizes = np.linalg.norm(better, axis=0)
    sizes = np.maximum(sizes, 1e-6 * sizes.max() + 1e-300)
    return float(np.max(np.linalg.norm(values - better, axis=0) / sizes))
