"""The one table of the methods that are tried where the user names none."""

import numpy as np
from jax.typing import DTypeLike

from .base import Method
from .crank_nicolson import CrankNicolson
from .gauss import MOST_IN_FLOAT32, MOST_STAGES, Gauss
from .splitting import PAPER, Splitting

# At a given mesh: the first that is stable.
FALLBACKS: tuple[Method, ...] = (
    PAPER,
    Splitting(sequential=True, implicit_layer=True),
    CrankNicolson(),
)


def accurate_methods(factorised: bool = True, dtype: DTypeLike = float) -> list[Method]:
    """For a given error: the cheapest of these, which are all stable at every step."""
    most = MOST_STAGES if np.dtype(dtype) == np.float64 else MOST_IN_FLOAT32
    # An odd number of stages costs as much as the next even one.
    return [*map(Gauss, range(2, most + 1, 2) if factorised else ()), CrankNicolson()]


def far_better(method: Method, dt: float) -> tuple[Gauss, float]:
    """A method and a step that are far more accurate on all waves that these resolve."""
    if method.order == 2:
        return Gauss(4), 4 * dt
    stages = method.order // 2 + 2
    return Gauss(min(stages, MOST_STAGES)), dt * (0.75 if stages <= MOST_STAGES else 0.5)
