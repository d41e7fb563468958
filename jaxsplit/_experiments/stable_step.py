"""The stable step against the mesh width."""

import numpy as np

from .._methods.candidates import FALLBACKS
from .._pictures.style import new_figure
from .._problem.problem import Coefficients, Problem
from .._running.stability import stable_dt
from .exact import MODEL_SURFACE
from .report import PAPER_WIDTHS, Report, disk, slope

_PROBLEMS = {
    "undamped": Problem(surface=MODEL_SURFACE),
    "strong damping": Problem(
        bulk=Coefficients(delta=0.1), surface=Coefficients(kappa=1.0, delta=0.2)
    ),
}


def stability(quick: bool) -> Report:
    spaces = [disk(h) for h in (PAPER_WIDTHS[1:4:2] if quick else PAPER_WIDTHS)]
    methods = dict(
        zip(("paper", "sequential with layer"), FALLBACKS[: 1 if quick else 2], strict=False)
    )
    limits = {
        f"{name}, {case}": [stable_dt(space, problem, method) for space in spaces]
        for name, method in methods.items()
        for case, problem in _PROBLEMS.items()
    }
    widths, figure, findings = [space.mesh.h for space in spaces], new_figure(6.5, 4.5), []
    axes = figure.add_subplot(xlabel="h", ylabel="stable_dt")
    for label, values in limits.items():
        whole, fine = slope(widths, values), slope(widths[-3:], values[-3:])
        axes.loglog(widths, values, "o-", label=f"{label}: h^{whole:.2f}")
        findings.append(f"{label}: like h^{whole:.2f}; on the finest meshes h^{fine:.2f}.")
    axes.set_xticks(widths, [f"{h:.3f}" for h in widths])
    axes.set_xticks([], minor=True)
    axes.legend(fontsize="small")
    rows = np.transpose([widths, *limits.values()]).tolist()
    return Report("The stable step on the unit disk", ["h", *limits], rows, findings, figure)
