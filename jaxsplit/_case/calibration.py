"""The [calibrate] table, turned into the arguments of `calibrate`."""

import re
from contextlib import suppress
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from .._accuracy.ladder import Ladder
from .._accuracy.setup import Rung, Setup
from .._accuracy.steady import Response
from .._accuracy.tolerance import LONGEST, Search
from .._accuracy.traces.observation import Observation
from .._accuracy.traces.quantity import TraceQuantity
from .._accuracy.traces.steps import first_step
from .._calibration.data.measurements import Measurements
from .._calibration.data.records import Data
from .._calibration.data.spectra import Resonances, Spectrum
from .._calibration.errors.bias import REFINABLE, Refined
from .._calibration.fitting.entries import COEFFICIENTS
from .._calibration.fitting.prediction import QUICKER_ROUTES, too_slow
from .._calibration.fitting.regularization import Regularization, Smoothness, TotalVariation
from .._calibration.fitting.unknowns import Unknowns
from .._errors import InputError, suggest, warn
from .._methods.splitting import PAPER
from .._problem.problem import Problem
from .._running.costs import Size, Work
from .case import Case
from .schema import CalibrateTable, DataKeys, ExperimentTable
from .stepping import choose, chooser_of, free_to_change, recommended

_KINDS = {"smoothness": Smoothness, "total-variation": TotalVariation}


# The step's error should stay below what good measurements can show.
_ACCURACY = 2e-3
_FIRST_RESPONSE = 0.05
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
        keys = table.model_copy(
            update=each.model_dump(include=set(DataKeys.model_fields), exclude_none=True)
        )
        with document.at(f"{key}.{sources[0]}"):
            data.append(_read(case, keys, key))
        timed = isinstance(data[-1], Measurements)
        problems.append(case.checked(reader.problem(each, key, timed)))
    penalties = {name: _KINDS[t.kind](t.weight) for name, t in table.regularization.items()}
    with document.at("calibrate.unknowns"):
        found = Unknowns(case.mesh, problems, unknowns, penalties, data).by_name.values()
    fields = any(each.shape and each.path.startswith(COEFFICIENTS) for each in found)
    return Calibration(
        problems, data, unknowns, penalties, table.max_iterations, table.starts, fields
    )


def first_setting(case: Case, task: Calibration) -> tuple[Refined, list[str]]:
    """Where the fit starts, and why. A tolerance is met for the starting values."""
    base, accuracy = Setup(case.undeformed_space, tuple(task.problems)), case.tables.accuracy
    pairs = zip(task.problems, task.data, strict=True)
    timed = [(problem, float(d.t[-1])) for problem, d in pairs if isinstance(d, Measurements)]
    if not timed:
        return Refined(_for_spectra(case, task, base), None, None), []
    t_end = max(end for _, end in timed)
    _require_sense(case, timed[0][0], t_end)
    if accuracy.tolerance is not None:
        found = recommended(case, timed[0][0], t_end)
        rung = Rung(
            found.space.degree, *(() if task.fields else (found.refinements, found.gradings))
        )
        traces = TraceQuantity(Observation(base.space, timed[0][0], t_end, case.save, float))
        ladder = Ladder(
            base, traces, LONGEST, accuracy.exact_polygon, case.tables.mesh.surface_degree
        )
        setting = Refined(ladder.setup(rung, np.inf, final=True), found.method, found.dt)
        reasons = [f"Starting on {setting.setup.space}, with {found.method}."]
    else:
        choosers = (chooser_of(case, case.space, problem, t_end) for problem, _ in timed)
        choices = (choose(case, chooser, _ACCURACY) for chooser in choosers)
        method, dt, reasons = min(choices, key=lambda choice: choice[1])
        setting = Refined(base, case.method or (None if method == PAPER else method), dt)
    return setting, [*reasons, f"Fitting up to t = {t_end:.6g} with dt = {setting.dt:.6g}."]


def _require_sense(case: Case, problem: Problem, t_end: float) -> None:
    """Before any trial run of a fit to traces."""
    observation = Observation(case.space, problem, t_end, case.save, float)
    forcing, unknowns = observation.inputs.forcing, getattr(case.tables.calibrate, "unknowns", ())
    driven = forcing.points or forcing.bulk or forcing.surface or forcing.motions
    started = any(name.startswith(("u0", "v0")) for name in unknowns or ())
    if not (
        driven
        or started
        or callable(problem.u0)
        or callable(problem.v0)
        or problem.u0
        or problem.v0
    ):
        message = "nothing moves the body, so no traces can be fitted. Give the force."
        raise case.document.error("calibrate", f"{message} {QUICKER_ROUTES}")
    method, dt = case.method or PAPER, case.tables.time.dt
    dt = first_step(observation, method) if dt == "auto" else dt
    if slow := too_slow(Work(Size.of(case.mesh, case.space.degree), method, t_end / dt)):
        warn(slow)


def _for_spectra(case: Case, task: Calibration, base: Setup) -> Setup:
    """A search on a space that misplaces the peaks is long, and leads nowhere."""
    spectra = [index for index, data in enumerate(task.data) if isinstance(data, Spectrum)]
    if not (spectra and refinable(case)) or case.tables.mesh.map is not None:
        return base
    data: Any = task.data[spectra[0]]
    accuracy, driven = case.tables.accuracy, base._replace(problems=(base.problems[spectra[0]],))
    ladder = Ladder(driven, Response(data.frequency, data._probes), exact=accuracy.exact_polygon)
    free = [what for what in free_to_change(case) if what != "mesh" or not task.fields]
    with case.document.at("accuracy"), suppress(*() if accuracy.tolerance else [InputError]):
        rung = Search(ladder, accuracy.tolerance or _FIRST_RESPONSE, free, LONGEST).best().rung
        ladder.base = base
        return ladder.setup(rung, 1.0, final=True)
    return base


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


def _read(case: Case, keys: CalibrateTable, key: str) -> Data:
    document, output = case.document, case.tables.output
    for name in ("use", "window", "segment") if keys.data is None else ():
        if getattr(keys, name) is not None:
            raise document.error(f"{key}.{name}", "only applies to a recording, under data.")
    use = keys.use or ("traces" if keys.reference is None else "spectrum")
    if keys.data is not None and (use == "spectrum") != (keys.reference is not None):
        raise document.error(f"{key}.reference", 'name a sensor here exactly if use = "spectrum".')
    if keys.reference is not None and keys.reference not in case.sensors:
        raise document.error(
            f"{key}.reference", f"it is no sensor. {suggest(keys.reference, case.sensors)}"
        )
    options: dict[str, Any] = {"noise": keys.noise, "time_unit": case.tables.time.unit}
    if keys.resonances is not None:
        path = document.file(keys.resonances)
        return Resonances.read(path, damping_noise=keys.damping_noise, **options)
    sensors = case.sensors
    if not sensors and use == "resonances":  # where they stood does not matter
        sensors = {"microphone": [0.0] * case.mesh.dim}
    if not sensors:
        raise document.error("output.sensors", "give the position of each column of the data.")
    files = keys.data or keys.spectrum
    if isinstance(files, dict):
        files = {name: document.file(file) for name, file in files.items()}
    else:
        files = [document.file(file) for file in ([files] if isinstance(files, str) else files)]
    options |= {
        # Frequencies do not depend on the unit.
        "scale": 1.0 if keys.scale is None and use == "resonances" else keys.scale,
        "axis": keys.axis,
        "axis_unit": keys.axis_unit,
        "channels": keys.channels,
        "velocity": list(output.velocity_sensors),
        "acceleration": list(output.acceleration_sensors),
    }
    if keys.data is None:
        others = {name: place for name, place in sensors.items() if name != keys.reference}
        for kind in ("velocity", "acceleration"):
            options[kind] = [name for name in options[kind] if name in others]
        spectrum = Spectrum.read(
            files, others, reference=sensors.get(keys.reference or ""), **options
        )
        spectrum._reference_kind = case.sensor_kinds.get(keys.reference or "", 0)
        return spectrum
    if not case.sensors and isinstance(files, list) and len(files) == 1 and keys.channels is None:
        files = {"microphone": files[0]}
    data = Measurements.read(files, sensors, sample_rate=keys.sample_rate, **options)
    with document.at(f"{key}.window"):
        data = data if keys.window is None else data.between(*keys.window)
    if keys.reference is not None:
        return data.spectrum(keys.reference, keys.band, segment=keys.segment)
    return data.resonances(keys.band) if use == "resonances" else data
