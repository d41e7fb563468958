"""Altmann and Morandin's bulk–surface splitting and its variants.

With the residuals (r₁, r₂) and r_Γ of the prediction:  K₁₁ E⁴u₁ = r₁,  K_Γ E⁴p = r_Γ + Pᵀr₂.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from ..._errors import InputError, shorten, whole_number
from ..._model.pair import Pair
from ..._model.side import Weights
from ..._model.solves import Solves
from ..._model.system import System
from ..._space.blocks import Block
from .backward import BackwardMethod, Differences, corrected, predict


@dataclass(frozen=True, repr=False)
class Splitting(BackwardMethod):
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

    _name = "splitting"

    def __post_init__(self) -> None:
        whole_number("delay", self.delay, 2, 4)
        for name in ("sequential", "implicit_layer", "longer_ddf1"):
            if (value := getattr(self, name)) not in (True, False):
                raise InputError(f"{name} must be True or False, not {shorten(value)}.")

    def __repr__(self) -> str:
        changed = (f"{k}={v}" for k, v in vars(self).items() if v != getattr(Splitting, k))
        return f"Splitting({', '.join(changed)})"

    @property
    def _blocks(self) -> tuple[Block, ...]:
        return "interior", "layer" if self.implicit_layer else "surface"

    @property
    def _start_steps(self) -> int:
        return 4 if self.longer_ddf1 else 3

    def _always_stable(self, nonlinear: bool) -> bool:
        return False

    def _prepare(self, system: System, solves: Solves, dt: jax.Array) -> Any:
        weights = self._weights(dt)
        on_surface = solves.layer if self.implicit_layer else solves.surface
        bulk = system.bulk.matrix(weights) if self.sequential else None
        return solves.interior(system, weights), on_surface(system, weights), bulk

    def _step(self, system: System, prepared: Any, state: Any, t: jax.Array, dt: jax.Array) -> Any:
        solve_interior, solve_surface, bulk_matrix = prepared
        coupling = system.coupling
        a, v, z, _ = prediction = predict(system, state, t, dt)
        z_lag, v_lag = self._lags(state, dt)
        defect = system.apply(a, v, z, system.load(t, z if z_lag is None else z + z_lag))
        bulk = defect.bulk
        if z_lag is not None or v_lag is not None:
            bulk += self._explicit_share(system, z_lag, v_lag)

        interior = -solve_interior(bulk)
        on_trace = coupling.trace.of(bulk)
        if self.sequential:
            on_trace += coupling.trace.of(bulk_matrix @ interior)
        surface = solve_surface(-defect.surface - coupling.collect(on_trace))
        return corrected(system, state, prediction, Pair(interior, surface))

    def _lags(self, state: Differences, dt: jax.Array) -> tuple[Pair | None, Pair | None]:
        """How this variant's DDF₀ and DDF₁ differ from the paper's."""
        z_lag = None
        if self.delay < 4:
            z_lag = -1 * (state[3] if self.delay == 3 else state[2] + state[3])
        return z_lag, (1.5 / dt) * state[4] if self.longer_ddf1 else None

    def _explicit_share(self, system: System, z_lag: Pair | None, v_lag: Pair | None) -> jax.Array:
        """The lags' effect through those blocks of the bulk's D and A that are explicit."""
        interior, free = system.coupling.interior, system.bulk.grid.free

        def through(columns: jax.Array) -> jax.Array:
            v, z = (None if x is None else jnp.where(columns, x.bulk, 0) for x in (v_lag, z_lag))
            return system.bulk.apply(Weights(None, v, z))

        share = through(free & ~interior)
        if self.implicit_layer:
            share = jnp.where(interior, share, 0)
        return share if self.sequential else share + jnp.where(interior, 0, through(interior))


PAPER = Splitting()
