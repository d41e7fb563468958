"""`jaxsplit calibrate`."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from .._calibration import calibrate as library
from .._calibration.fit import Fit
from .._calibration.fitting.entries import COEFFICIENTS
from .._case.calibration import first_setting, read_calibration, refinable
from .._case.case import Case
from .._case.stepping import method_keys
from .._errors import JaxsplitWarning, SimulationError
from .._output.files import Folder, replacing, write_json
from .._pictures import fits
from .._pictures.style import save
from .terminal import say


def calibrate(path: Path, out: Path | None, overwrite: bool) -> None:
    case = Case(path)
    patterns = ["fit.json", "fit.png", *(f"fit-{name}.txt" for name in COEFFICIENTS)]
    folder = Folder(out or Path(f"{path.stem}-fit"), patterns)
    folder.require_free(overwrite)
    task = read_calibration(case)
    for line in (*(note for data in task.data for note in data.notes), *case.notes):
        say(line)
    setting, reasons = first_setting(case, task)
    for line in reasons:
        say(line, error=True)
    with case.document.at(), warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxsplitWarning)  # the fit lists them itself
        fit = library.calibrate(
            setting.setup.space,
            setting.setup.problems,
            task.data,
            task.unknowns,
            setting.dt,
            method=setting.method,
            linear_solver=case.linear_solver,
            regularization=task.regularization,
            max_iterations=task.max_iterations,
            starts=task.starts,
            deform=case.reader().map(),
            bias=case.tables.accuracy.estimate,
            refine=refinable(case),
            progress=True,
            exact_polygon=case.tables.accuracy.exact_polygon,
            engine=case.tables.solver.engine,
            band=getattr(case.tables.calibrate, "band", None),
        )
    say(str(fit))
    folder.clear()
    write_json(
        folder.path / "fit.json", {"jaxsplit": __version__, "case": path.name, **_record(fit)}
    )
    for name in COEFFICIENTS:
        if np.ndim(fit.values.get(name, 0)):
            with replacing(folder.path / f"fit-{name}.txt") as temporary:
                np.savetxt(temporary, fit.values[name], header=f"{name}, for per_cell")
    with replacing(folder.path / "fit.png") as temporary:
        save(fits.draw(fit, fit.space), temporary)
    if not fit.converged:
        raise SimulationError(f"The fit did not converge. The best so far is in '{folder.path}'.")
    say(f"Wrote fit.json and fit.png to '{folder.path}'.")


def _record(fit: Fit) -> dict[str, Any]:
    small = [name for name, value in fit.values.items() if np.size(value) <= 4]
    return {
        "values": fit.values,
        "stderr": fit.stderr,
        "bias": fit.bias,
        "labels": None if fit.correlation is None else fit.labels,
        "correlation": fit.correlation,
        "converged": fit.converged,
        "interrupted": fit.interrupted,
        "warnings": fit.warnings,
        "misfit": fit.misfit,
        "method": method_keys(fit.method),
        "dt": fit.dt,
        "degree": fit.space and fit.space.degree,
        "cells": fit.space and len(fit.space.mesh.cells),
        "band": fit.band,
        "residual": fit.residual,
        "modes": fit.modes[0] if isinstance(fit.modes, list) and len(fit.modes) == 1 else fit.modes,
        "resonances": [
            {
                "frequency": data.frequency,
                "damping_ratio": data.damping_ratio,
                "mode": modes,
                "fitted": fitted,
            }
            for data, fitted, modes in fit._experiments()
            if modes is not None
        ],
        "walls": {
            name: {
                "frequency": known.frequency,
                "real": known.impedance.real,
                "imag": known.impedance.imag,
                "stderr": known.stderr,
            }
            for name, known in fit.walls.items()
        },
        "history": [
            step._asdict() | {"values": {name: step.values[name] for name in small}}
            for step in fit.history
        ],
    }
