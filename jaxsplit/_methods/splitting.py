"""Altmann and Morandin's bulk–surface splitting and its variants.

With the residuals (r₁, r₂) and r_Γ of the prediction:  K₁₁ E⁴u₁ = r₁,  K_Γ E⁴p = r_Γ + Pᵀr₂.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax

from .._errors import InputError, shorten, whole_number
from .._linalg.implicit import Inverse, LinearSolve, RoughTangents
from .._linalg.sparse.matrix import Matrix
from .._operators.coupling import Coupling
from .._operators.inverter import Combination, Inverter
from .._operators.pair import Pair
from .._operators.side import Weights
from .._operators.system import System
from .._operators.walls import Condensed
from .._space.blocks import Block
from .backward import BackwardMethod, Differences, corrected, predict


class SplitSolves(NamedTuple):
    interior: LinearSolve | RoughTangents
    surface: LinearSolve
    bulk: Matrix | None  # K, for the sequential variant
    condensed: Condensed | None

    def __call__(self, coupling: Coupling, residual: Pair) -> Pair:
        if self.condensed is None:
            return self._in_turn(coupling, residual)
        return self.condensed.around(
            lambda b: coupling.complete(self._in_turn(coupling, b)), residual
        )

    def _in_turn(self, coupling: Coupling, residual: Pair) -> Pair:
        interior, on_trace = self.interior(residual.bulk), coupling.trace.of(residual.bulk)
        if self.bulk is not None:
            on_trace -= coupling.trace.of(self.bulk @ interior)
        return Pair(interior, self.surface(residual.surface + coupling.collect(on_trace)))


@dataclass(frozen=True, repr=False)
class Splitting(BackwardMethod[SplitSolves]):
    """The 4-step splitting. Without arguments it is the paper's scheme.

    Args:
        sequential: The surface solve sees the new interior values.
        implicit_layer: The surface solve includes the bulk's boundary layer, PᵀK₂₂P. Together
            with `sequential`, this keeps a light surface stable.
        delay: The k of the delay formula DDF₀ = I − Eᵏ: 4, 3 or 2.
        longer_ddf1: Use τ·DDF₁ = E + ½E² − (3/2)E⁵, which the paper's theory needs for advection.
    """

    sequential: bool = False
    implicit_layer: bool = False
    delay: int = 4
    longer_ddf1: bool = False

    name = "splitting"

    def __post_init__(self) -> None:
        whole_number("delay", self.delay, 2, 4)
        for name in ("sequential", "implicit_layer", "longer_ddf1"):
            if (value := getattr(self, name)) not in (True, False):
                raise InputError(f"{name} must be True or False, not {shorten(value)}.")

    def __repr__(self) -> str:
        changed = (f"{k}={v}" for k, v in vars(self).items() if v != getattr(Splitting, k))
        return f"Splitting({', '.join(changed)})"

    @property
    def blocks(self) -> tuple[Block, ...]:
        return "interior", "layer" if self.implicit_layer else "surface"

    @property
    def start_steps(self) -> int:
        return 4 if self.longer_ddf1 else 3

    def always_stable(self, nonlinear: bool) -> bool:
        return False

    def prepare(self, system: System, inverter: Inverter, dt: jax.Array) -> SplitSolves:
        weights = self.weights(dt)
        on_surface = inverter.layer if self.implicit_layer else inverter.surface
        bulk = Combination.of_bulk(system, weights)
        return SplitSolves(
            inverter.interior(system, weights),
            on_surface(system, weights),
            bulk.matrix() if self.sequential else None,
            bulk.condensed,
        )

    def largest_inverse(self, prepared: SplitSolves) -> Inverse:
        return prepared.interior.inverse

    def step(
        self, system: System, prepared: SplitSolves, state: Differences, t: jax.Array, dt: jax.Array
    ) -> Differences:
        a, v, z, _ = prediction = predict(system, state, t, dt)
        z_lag, v_lag = self._lags(state, dt)
        lagged = (x if lag is None else x + lag for x, lag in ((z, z_lag), (v, v_lag)))
        defect = system.apply(a, v, z, system.load(t, *lagged))
        if z_lag is not None or v_lag is not None:
            bulk = defect.bulk + self._explicit_share(system, z_lag, v_lag)
            defect = Pair(bulk, defect.surface, defect.walls)
        return corrected(system, state, prediction, -1 * prepared(system.coupling, defect))

    def _lags(self, state: Differences, dt: jax.Array) -> tuple[Pair | None, Pair | None]:
        """How this variant's DDF₀ and DDF₁ differ from the paper's."""
        z_lag = None
        if self.delay < 4:
            z_lag = -1 * (state[3] if self.delay == 3 else state[2] + state[3])
        return z_lag, (1.5 / dt) * state[4] if self.longer_ddf1 else None

    def _explicit_share(self, system: System, z_lag: Pair | None, v_lag: Pair | None) -> jax.Array:
        """The lags' effect through those blocks of the bulk's D and A that are explicit."""
        where, interior, free = system.xp.where, system.coupling.interior, system.bulk.grid.free

        def through(columns: jax.Array) -> jax.Array:
            v, z = (None if x is None else where(columns, x.bulk, 0) for x in (v_lag, z_lag))
            return system.bulk.apply(Weights(None, v, z))

        share = through(free & ~interior)
        if self.implicit_layer:
            share = where(interior, share, 0)
        return share if self.sequential else share + where(interior, 0, through(interior))


PAPER = Splitting()
