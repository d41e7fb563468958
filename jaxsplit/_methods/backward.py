"""What BDF₂ and the splitting share: a prediction from backward differences, corrected by E⁴z.

The state is (z, Ez, E²z, E³z, …). Differences keep their digits where past values would cancel.
"""

from itertools import pairwise
from typing import NamedTuple

import jax

from .._operators.pair import Fields, Pair
from .._operators.side import Weights
from .._operators.system import System
from .._types import Array, Number
from .base import Method, Prepared

Differences = tuple[Pair, ...]


class BackwardMethod(Method[Differences, Prepared]):
    # The error acts on E⁴z alone, which is itself only a small correction.
    tolerance = 1e-8

    @property
    def phase_error(self) -> float:
        return 11 / 24

    @property
    def start_steps(self) -> int:
        return 3

    def weights(self, dt: Number) -> Weights:
        return Weights(2 / dt**2, 1.5 / dt, 1.0)

    def init(self, levels: list[Fields]) -> Differences:
        values, state = [level.z for level in levels], []
        while values:
            state.append(values[-1])
            values = [later - earlier for earlier, later in pairwise(values)]
        return tuple(state)

    def fields(self, state: Differences, dt: Array) -> Fields:
        return Fields(state[0], (1 / dt) * (state[1] + 0.5 * state[2]))


class Prediction(NamedTuple):
    """DDF₂, DDF₁ and DDF₀, with the E⁴z of clamped nodes, `known`, already in them."""

    a: Pair
    v: Pair
    z: Pair
    known: Pair | None


def predict(system: System, state: Differences, t: jax.Array, dt: jax.Array) -> Prediction:
    z, e1, e2, e3 = state[:4]
    known = None
    if system.forcing.motions:
        known = system.on_clamped(system.prescribed(t) - z - (e1 + e2 + e3))
        e3 += known
    a, v = (1 / dt**2) * (e2 + 2 * e3), (1 / dt) * (e1 + 1.5 * (e2 + e3))
    return Prediction(a, v, z + (e1 + (e2 + e3)), known)


def corrected(system: System, state: Differences, prediction: Prediction, e4: Pair) -> Differences:
    # Tying only E⁴u₂ to E⁴p would let round-off between u₂ and P p grow like the steps cubed.
    # So a mortar ties the new values, and a matching trace copies every difference.
    coupling = system.coupling
    if coupling.mortar is not None:
        e4 = coupling.complete(e4, prediction.z)
    if prediction.known is not None:
        e4 += prediction.known
    differences = [coupling.copied(e4) if len(state) > 4 else e4]
    for before in state[3::-1]:
        differences.insert(0, coupling.copied(before + differences[0]))
    return tuple(differences[: len(state)])
