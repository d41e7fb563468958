"""The linear solvers that users choose between."""

from dataclasses import dataclass

from .._errors import InputError, positive_number


@dataclass(frozen=True)
class Direct:
    """A sparse factorisation, computed once per `solve`. Best on small meshes and long steps."""


@dataclass(frozen=True)
class Chebyshev:
    """A polynomial iteration in O(n) memory. Best on large and 3D meshes, with dt near h / 2c.

    Systems that a fixed polynomial does not suit get BiCGStab (advection) or conjugate
    gradients (coupled systems on a refined surface), to the same tolerance.

    Args:
        tolerance: The relative error of each solve. By default each method sets its own, so
            that float64 results stay within 1e-8 of `Direct()`.
    """

    tolerance: float | None = None

    def __post_init__(self) -> None:
        if self.tolerance is not None and positive_number("tolerance", self.tolerance) > 1e-3:
            raise InputError(f"tolerance must be at most 1e-3, not {self.tolerance:g}.")


# `None` leaves the choice to an estimate of the costs.
LinearSolver = Direct | Chebyshev | None
