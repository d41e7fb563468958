"""The [calibrate] table, turned into the arguments of `calibrate`."""

import re
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

from .._accuracy.steady import converged, response_error
from .._accuracy.variants import Variant, finer_for_all
from .._calibration.data.measurements import Measurements
from .._calibration.data.records import Data
from .._calibration.data.spectra import Resonances, Spectrum
from .._calibration.errors.refinement import REFINABLE, FitSetting
from .._calibration.fitting.entries import COEFFICIENTS
from .._calibration.fitting.regularization import Regularization, Smoothness, TotalVariation
from .._calibration.fitting.unknowns import Unknowns
from .._methods.splitting import PAPER
from .._problem.problem import Problem
from .._simulation.response import frequency_response
from .._space.space import Space
from .case import Case
from .schema import DataKeys, ExperimentTable
from .stepping import choose, chooser_of, recommended

_KINDS = {"smoothness": Smoothness, "total-variation": TotalVariation}


# The step's error should stay below what good measurements can show.
_ACCURACY = 2e-3
_FIRST_RESPONSE = 0.02
_SOURCES = "data", "spectrum", "resonances"


class Calibration(NamedTuple):
    problems: list[Problem]
    data: list[Data]
    unknowns: dict[str, Any]
    regularization: dict[str, Regularization]
    max_iterations: int
    starts: int
    fields: bool  # whether an unknown has a value per cell or facet


def read_calibration(case: Case) -> Calibration:
    table, document = case.tables.calibrate, case.document
    if table is None:
        raise document.error("calibrate", "this table is missing. Add it, with data and unknowns.")
    if bool(_sources(table)) == bool(table.experiments):
        raise document.error(
            "calibrate", "give either data, spectrum or resonances, or [[calibrate.experiments]]."
        )
    if case.dtype != float:
        raise document.error("solver.precision", "a calibration needs float64.")
    experiments = {f"calibrate.experiments.{i}": each for i, each in enumerate(table.experiments)}
    experiments = experiments or {
        "calibrate": ExperimentTable(**table.model_dump(include={*_SOURCES}, exclude_none=True))
    }
    # What the file calls parameters are the problem's args.
    unknowns = {re.sub(r"^parameters\.", "args.", k): v for k, v in table.unknowns.items()}
    reader = case.reader([name.removeprefix("args.") for name in unknowns])
    problems, data = [], []
    for key, each in experiments.items():
        if len(sources := _sources(each)) != 1:
            raise document.error(
                key,
                "give one of data, spectrum and resonances. To fit several together, put each "
                "into one of [[calibrate.experiments]].",
            )
        problems.append(case.checked(reader.problem(each, key, each.data is not None)))
        with document.at(f"{key}.{sources[0]}"):
            data.append(
                _read(
                    case,
                    table.model_copy(
                        update=each.model_dump(
                            include=set(DataKeys.model_fields), exclude_none=True
                        )
                    ),
                )
            )
    penalties = {name: _KINDS[t.kind](t.weight) for name, t in table.regularization.items()}
    with document.at("calibrate.unknowns"):
        found = Unknowns(case.mesh, problems, unknowns, penalties, data).by_name.values()
    fields = any(each.shape and each.path.startswith(COEFFICIENTS) for each in found)
    return Calibration(
        problems, data, unknowns, penalties, table.max_iterations, table.starts, fields
    )


def first_setting(case: Case, task: Calibration) -> tuple[FitSetting, list[str]]:
    """Where the fit starts, and why. A tolerance is met for the starting values."""
    space, problems, reasons = case.undeformed_space, task.problems, list[str]()
    pairs = zip(task.problems, task.data, strict=True)
    timed = [(problem, float(d.t[-1])) for problem, d in pairs if isinstance(d, Measurements)]
    t_end = max((end for _, end in timed), default=0.0)
    if timed and case.tables.accuracy.tolerance is not None:
        found = recommended(case, timed[0][0], t_end)
        finest = _on_finer(case, task, found.space.degree, found.refinements)
        setting = FitSetting(*finest, found.method, found.dt)
        reasons.append(f"Starting on {setting.space}, with {found.method}.")
    elif timed:
        choosers = (chooser_of(case, case.space, problem, t_end) for problem, _ in timed)
        method, dt, reasons = min(
            (choose(case, c, _ACCURACY) for c in choosers), key=lambda c: c.dt
        )
        setting = FitSetting(
            space, problems, case.method or (None if method == PAPER else method), dt
        )
    else:
        return FitSetting(*_for_spectra(case, task), None, None), reasons
    return setting, [*reasons, f"Fitting up to t = {t_end:.6g} with dt = {setting.dt:.6g}."]


def _on_finer(
    case: Case, task: Calibration, degree: int, halvings: int
) -> tuple[Space, list[Problem]]:
    options = degree, 0 if task.fields else halvings, case.tables.mesh.surface_degree
    return finer_for_all(case.undeformed_space, task.problems, *options)


def _for_spectra(case: Case, task: Calibration) -> tuple[Space, list[Problem]]:
    """A search on a space that misplaces the peaks is long, and leads nowhere."""
    pairs = zip(task.problems, task.data, strict=True)
    spectra = [(problem, data) for problem, data in pairs if isinstance(data, Spectrum)]
    if not (spectra and refinable(case)) or case.tables.mesh.map is not None:
        return case.undeformed_space, task.problems
    problem, data = spectra[0]
    with case.document.at("accuracy"):
        found = converged(
            Variant(case.space, problem),
            partial(frequency_response, frequencies=data.frequency, sensors=data.positions),
            response_error,
            case.tables.accuracy.tolerance or _FIRST_RESPONSE,
            "degree" not in refinable(case),
        )
    return _on_finer(case, task, found.variant.space.degree, found.halvings)


def refinable(case: Case) -> list[str]:
    """With an [accuracy] table, whatever the case leaves open."""
    tables = case.tables
    asked = tables.accuracy.tolerance or (
        "accuracy" in tables.model_fields_set and tables.accuracy.estimate
    )
    open_ = "degree" not in tables.mesh.model_fields_set, True, tables.time.dt == "auto"
    return list(compress(REFINABLE, open_)) if asked else []


def _sources(table: DataKeys) -> list[str]:
    return [name for name in _SOURCES if getattr(table, name) is not None]


def _read(case: Case, keys: DataKeys) -> Data:
    document, output = case.document, case.tables.output
    options: dict[str, Any] = {"noise": keys.noise, "time_unit": case.tables.time.unit}
    if keys.resonances is not None:
        path = document.file(keys.resonances)
        return Resonances.read(path, damping_noise=keys.damping_noise, **options)
    if not case.sensors:
        raise document.error("output.sensors", "give the position of each column of the data.")
    files = keys.data or keys.spectrum
    if isinstance(files, dict):
        files = {name: document.file(file) for name, file in files.items()}
    else:
        files = [document.file(file) for file in ([files] if isinstance(files, str) else files)]
    options |= {
        "scale": keys.scale,
        "velocity": list(output.velocity_sensors),
        "acceleration": list(output.acceleration_sensors),
    }
    if keys.data is None:
        return Spectrum.read(files, case.sensors, **options)
    return Measurements.read(files, case.sensors, sample_rate=keys.sample_rate, **options)
