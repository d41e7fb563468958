"""Walls are at rest before the start, and an initial pressure pushes them from then on."""

import dataclasses

import numpy as np

from .._types import Array
from .inverter import Inverter
from .pair import Fields, Pair
from .side import Side, Term, Weights
from .system import System


def with_walls_pushed(system: System, fields: Fields) -> Fields:
    """A branch with mass only accelerates. One without mass jumps, in its velocity or, if it is a
    bare spring, in its place. The body recoils from that, so that M u + M_w Σ w keeps its value
    and its rate.
    """
    if (walls := system.walls) is None:
        return fields
    xp, (m, r, k), (z, v) = system.xp, walls.branches.table, fields

    def inverse(values: Array, where: Array) -> Array:
        return xp.where(where & (values > 0), 1 / xp.where(values > 0, values, 1), 0)

    def answer(table: Array, x: Pair) -> Array:
        return walls.along(table) * walls.repeated(walls.trace.of(x.bulk))

    springs, dashpots = inverse(k, (m == 0) & (r == 0)), inverse(r, m == 0)
    if walls.jumps:
        unit = system.bulk.terms[0].matrix
        carried = Term(walls.matrix(springs.sum(axis=1), unit), Weights(np.ones((), system.dtype)))
        bulk = Side(system.bulk.grid, (*system.bulk.terms, carried))
        heavier = dataclasses.replace(system, bulk=bulk, walls=None)
        solve = Inverter({}, reused=False).coupled(heavier, Weights(mass=1.0))

        def recoiled(x: Pair, jump: Array) -> Pair:
            zero = heavier.zeros()
            change = solve(Pair(walls.loaded(zero.bulk, walls.summed(jump)), zero.surface))
            return Pair(x.bulk, x.surface) - change

        z = recoiled(z, answer(springs, z))
        v = recoiled(v, answer(springs, v) + answer(dashpots, z))
    y = answer(dashpots, z) + answer(springs, v)
    rate = answer(inverse(m, m > 0), z) + answer(dashpots, v) - walls.along(k * dashpots) * y
    return Fields(Pair(z.bulk, z.surface, y), Pair(v.bulk, v.surface, rate))
