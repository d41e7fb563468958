"""A stated error."""

import math
from dataclasses import dataclass

# An error above this gets a warning from the command.
DOUBTFUL = 0.05


@dataclass(frozen=True)
class ErrorEstimate:
    """Relative errors, measured as the manual's page on accuracy says.

    Attributes:
        total: Of the result against the exact solution. NaN if it is unknown.
        mesh, time: What the elements alone, and the steps alone, would cause. They can cancel.
        basis: How it was found, or why it is unknown.
        notes: Input that the mesh does not resolve, one sentence each.
    """

    total: float
    mesh: float
    time: float
    basis: str
    notes: tuple[str, ...] = ()

    @classmethod
    def unknown(cls, reason: str, notes: tuple[str, ...] = ()) -> "ErrorEstimate":
        return cls(math.nan, math.nan, math.nan, reason, notes)

    @property
    def in_words(self) -> str:
        """With its basis."""
        return str(self) if math.isnan(self.total) else f"{self}; {self.basis}"

    def __str__(self) -> str:
        if math.isnan(self.total):
            return f"unknown: {self.basis}"
        if not self.time:
            return percent(self.total)
        return f"{percent(self.total)} (mesh {percent(self.mesh)}, time step {percent(self.time)})"


def percent(share: float) -> str:
    if math.isnan(share):
        return "unknown"
    return f"{share:.1e}" if share < 1e-4 else f"{100 * share:.{2 if share < 0.995 else 3}g}%"
