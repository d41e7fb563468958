"""The [calibrate] table, turned into the arguments of `calibrate`."""

import re
from typing import Any, NamedTuple

from .._calibration.measurements import Measurements
from .._calibration.regularization import Regularization, Smoothness, TotalVariation
from .._problem.problem import Problem
from .case import Case
from .schema import ExperimentTable

_KINDS = {"smoothness": Smoothness, "total-variation": TotalVariation}


class Calibration(NamedTuple):
    problems: list[Problem]
    data: list[Measurements]
    unknowns: dict[str, Any]
    regularization: dict[str, Regularization]
    max_iterations: int
    starts: int


def read_calibration(case: Case) -> Calibration:
    table, document = case.tables.calibrate, case.document
    if table is None:
        raise document.error("calibrate", "this table is missing. Add it, with data and unknowns.")
    if (table.data is None) == (not table.experiments):
        raise document.error("calibrate", "give either data, or [[calibrate.experiments]].")
    if not case.sensors:
        raise document.error("output.sensors", "give the position of each column of the data.")
    if case.dtype != float:
        raise document.error("solver.precision", "a calibration needs float64.")
    experiments = {f"calibrate.experiments.{i}": each for i, each in enumerate(table.experiments)}
    if table.data is not None:
        experiments = {"calibrate": ExperimentTable(data=table.data)}

    # What the file calls parameters are the problem's args.
    unknowns = {re.sub(r"^parameters\.", "args.", k): v for k, v in table.unknowns.items()}
    reader = case.reader([name.removeprefix("args.") for name in unknowns])
    problems, data = [], []
    for key, each in experiments.items():
        problems.append(case.checked(reader.problem(each, key)))
        with document.at(f"{key}.data"):
            measured = Measurements.from_csv(
                document.file(each.data),
                case.sensors,
                noise=table.noise if each.noise is None else each.noise,
                velocity=list(case.tables.output.velocity_sensors),
                scale=table.scale if each.scale is None else each.scale,
                time_unit=case.tables.time.unit,
            )
        data.append(measured)
    penalties = {name: _KINDS[t.kind](t.weight) for name, t in table.regularization.items()}
    return Calibration(problems, data, unknowns, penalties, table.max_iterations, table.starts)
