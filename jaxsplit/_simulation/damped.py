"""The oscillating roots of  (s² M + s D + A) z = 0.

SciPy finds them on the host. One step of Newton's method then gives their first derivatives.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, PyTree

from .._jaxtools.arrays import stop_gradient
from .._jaxtools.engines import eagerly, on_engine
from .._jaxtools.loops import stacked
from .._jaxtools.sharded import per_device
from .._jaxtools.undefined import only_once
from .._limits import require_memory
from .._linalg.iterative.arnoldi import lowest_oscillating
from .._linalg.iterative.eigen import gram
from .._linalg.iterative.eigenpairs import groups_of
from .._operators.binding import DiscreteProblem, Inputs
from .._operators.pair import Pair
from .._operators.reduction import Reduction, matrix_values
from .._operators.system import System
from .._running.costs import Size, must_compile
from .._space.discretisation import Discretisation
from .._types import Array, Number
from .undamped import Found, lowest_square


class Roots(NamedTuple):
    """NaN beyond the last that was found. The left vectors are dual to the right ones."""

    s: Complex[Array, " modes"]
    right: Pair
    left: Pair

    def residuals(self, system: System) -> Complex[Array, "modes modes"]:
        """wᵢᵀ (s² M + s D + A) zⱼ at the j-th root. Its change moves the roots the other way."""
        v = jax.tree.map(lambda z: self.s[:, None] * z, self.right)
        a = jax.tree.map(lambda z: self.s[:, None] * z, v)
        real, imag = (
            stacked(system.apply)(*jax.tree.map(part, (a, v, self.right)))
            for part in (system.xp.real, system.xp.imag)
        )
        return gram(self.left, real + 1j * imag)

    def moved(self, change: Complex[Array, "modes modes"]) -> Array:
        """After that change of the `residuals`. A repeated root moves by its group's mean."""
        same = groups_of(self.s)
        return self.s - (same * change.diagonal()[None]).sum(axis=1) / same.sum(axis=1)


def damped_modes(inputs: Inputs, count: int, above: float) -> tuple[Found, Roots]:
    host = inputs.space._base
    size = Size.of(host.mesh, host.degree)
    basis = 32 * size.unknowns * (6 * count + 100)
    require_memory("The damped modes", size.harmonic_bytes + basis, "Use a coarser mesh.")
    discrete = inputs.bound("jax" if must_compile(host, inputs.traced) else "scipy")
    return _found(discrete, host, count, above)


@per_device
@partial(on_engine, deciding=lambda discrete, *_: discrete.system.bulk.grid.free, static=(1, 2, 3))
def _found(
    discrete: DiscreteProblem, host: Discretisation, count: int, above: float
) -> tuple[Found, Roots]:
    system, xp = discrete.system, discrete.system.xp
    extent = np.ptp(host.mesh.points, axis=0).max()
    search = partial(_roots, host, count, above)
    arguments = stop_gradient((matrix_values(system), lowest_square(discrete, extent)))
    if xp is np:
        roots = search(*arguments)
        s: Any = roots.s
    else:
        rows = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((count, len(x)), complex), system.zeros()
        )
        shapes = Roots(jax.ShapeDtypeStruct((count,), complex), rows, rows)  # type: ignore[arg-type]
        roots = jax.pure_callback(search, shapes, *arguments, vmap_method="sequential")
        found = xp.isfinite(roots.s)
        roots = jax.tree.map(xp.nan_to_num, roots)._replace(s=xp.where(found, roots.s, -1j))
        residuals = roots.residuals(system)
        s = only_once(roots.moved(residuals - stop_gradient(residuals)))
        s = xp.where(found & discrete.valid(), s, np.nan)
    return Found(abs(s), -s.real / abs(s), roots.right, groups_of(roots.s)), roots


def _roots(host: Discretisation, count: int, above: float, values: PyTree, lowest: Number) -> Roots:
    values = jax.tree.map(np.asarray, values)
    reduction = Reduction(host, values)
    s, right, left = np.full(count, np.nan + 0j), *np.full((2, count, reduction.size), np.nan + 0j)
    if all(np.isfinite(x).all() for x in jax.tree.leaves((values, lowest))):
        with eagerly():
            (_, D, M), weights = reduction.matrices, reduction.weights
            # By Weyl's law, about the middle of the list.
            shift = above + 2 * float(lowest) ** 0.5 * count ** (1 / host.mesh.dim)
            roots, z = lowest_oscillating(
                reduction.matrices, weights, reduction.factorise, shift, count, above
            )
            z = z / np.sqrt(np.einsum("mn,nm->m", z.conj(), weights @ (M @ z.T)).real)[:, None]
            w = reduction.signs * (z @ weights)
            slopes = w @ (D @ z.T + 2 * roots * (M @ z.T))
            w = np.linalg.solve(np.where(groups_of(roots), slopes, 0), w)
        # No root of a passive problem grows, except by round-off.
        roots.real = np.minimum(roots.real, 0)
        s[: len(z)], right[: len(z)], left[: len(z)] = roots, z, reduction.scales * w
    return Roots(s, reduction.state(right), reduction.state(left))
