"""The paper's first experiment: errors in time on one mesh, against a very fine reference."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._methods.crank_nicolson import CrankNicolson
from .._methods.splitting import PAPER
from .._pictures.style import new_figure
from .._problem.problem import Problem
from .exact import MODEL_SURFACE
from .norms import DiscreteNorm
from .report import PAPER_WIDTHS, Report, disk, draw_slope, slope, snapshots

# The last multiple of the longest step before the paper's T = 2.3.
_COARSEST_STEPS = 588
_T_END = _COARSEST_STEPS / 2**8
# The paper's errors in u and p, for τ = 2⁻ᵏ.
_PRINTED = {
    9: (0.050305, 0.013828),
    10: (0.015252, 0.003625),
    11: (0.003904, 0.000919),
    12: (0.000978, 0.000230),
    13: (0.000244, 0.000058),
    14: (0.000061, 0.000015),
}


def _bump(x: Any) -> Any:
    return jnp.exp(-20 * ((x[0] - 1) ** 2 + x[1] ** 2))


PROBLEM = Problem(
    surface=MODEL_SURFACE,
    u0=_bump,
    f_bulk=lambda t, x, u, args: jnp.sin(t),
    f_surface=lambda t, x, u, args: jnp.cos(t),
)


def table(quick: bool) -> Report:
    space, levels = disk(PAPER_WIDTHS[1 if quick else 4]), range(8, 13 if quick else 15)
    norms = DiscreteNorm(space._host.bulk), DiscreteNorm(space._host.surface)

    def history(method: Any, k: int) -> list[Any]:
        run = snapshots(space, PROBLEM, method, _T_END, 2.0**-k, _COARSEST_STEPS, None)
        return [fields for _, fields in run]

    reference, errors = history(CrankNicolson(), levels[-1] + 2), []
    for k in levels:
        pairs = zip(history(PAPER, k), reference, strict=True)
        errors.append(
            np.max([(norms[0](a.u - b.u), norms[1](a.p - b.p)) for a, b in pairs], axis=0)
        )
    rates = [(None, None), *(-np.diff(np.log2(errors), axis=0))]
    rows = []
    for k, error, rate in zip(levels, errors, rates, strict=True):
        printed = _PRINTED.get(k, (None, None))
        rows.append([k, error[0], rate[0], printed[0], error[1], rate[1], printed[1]])

    figure, steps = new_figure(6, 4.5), 2.0 ** -np.array(levels)
    axes = figure.add_subplot(xlabel="τ", ylabel="error in L∞(H¹)")
    for side, name in enumerate("up"):
        axes.loglog(steps, np.transpose(errors)[side], "o-", color=f"C{side}", label=name)
        printed_errors = [each[side] for each in _PRINTED.values()]
        axes.loglog(
            [2.0**-k for k in _PRINTED],
            printed_errors,
            "x:",
            color=f"C{side}",
            label=f"{name}, paper",
        )
    draw_slope(axes, steps, errors[-1][1] / 2, 2, "order 2")
    axes.legend()
    orders = [slope(steps[-4:], column[-4:]) for column in np.transpose(errors)]
    return Report(
        f"Errors in L∞(H¹) for τ = 2⁻ᵏ; h = {space.mesh.h:.3g}, {len(space.points)} nodes",
        ["k", "u", "rate in u", "u, paper", "p", "rate in p", "p, paper"],
        rows,
        [f"Orders over the last four steps: {orders[0]:.2f} in u, {orders[1]:.2f} in p."],
        figure,
    )
