"""`jaxsplit response`."""

from pathlib import Path

import numpy as np

from .. import __version__
from .._accuracy.estimate import DOUBTFUL, percent
from .._accuracy.steady import Response
from .._case.case import Case
from .._case.stepping import steady
from .._errors import warn
from .._operators.binding import Inputs
from .._operators.materials import isotropic
from .._output.files import Folder, replacing, write_json
from .._output.series import Series
from .._pictures.bode import bode
from .._pictures.style import save
from .._running.progress import status_line
from .._simulation.response import checked_for_response
from .terminal import say

# By default the frequencies reach this many wavelengths across the body.
_WAVES = 3


def response(path: Path, out: Path | None, overwrite: bool) -> None:
    case = Case(path)
    folder = Folder(
        out or Path(f"{path.stem}-response"), [f"response.{k}" for k in ("csv", "json", "png")]
    )
    folder.require_free(overwrite)
    if not case.sensors:
        raise case.document.error("output.sensors", "give the places where the response is wanted.")
    positions = list(case.sensors.values())
    with case.document.at(""):  # later, these faults would be blamed on a tolerance
        checked_for_response(case.space, case.steady_problem, positions)
    f, kinds = _frequencies(case), np.array(list(case.sensor_kinds.values()))

    for note in case.notes:
        say(note, error=True)
    with status_line(None) as show:
        show("Solving for each frequency")
        result = steady(case, Response(f, positions, kinds))
    space, values, error = result.space, np.asarray(result.value), result.error.total
    folder.clear()
    with replacing(folder.path / "response.csv") as temporary:
        names = [f"{name} {part}" for name in case.sensors for part in ("real", "imag")]
        Series(temporary, names, axis="frequency").append(
            f, np.ascontiguousarray(values).view(float)
        )
    record = {"jaxsplit": __version__, "case": path.name, "degree": space.degree, "error": error}
    write_json(
        folder.path / "response.json",
        record | {"error_basis": result.error.basis, "sensors": case.sensors},
    )
    verdict = f"Estimated error: {percent(error)}"
    with replacing(folder.path / "response.png") as temporary:
        figure = bode(
            f, dict(zip(case.sensors, values.T, strict=True)), case.tables.response.spacing
        )
        figure.suptitle(verdict, color="k" if error <= DOUBTFUL else "C3")
        save(figure, temporary)
    say(f"{len(f)} frequencies from {f[0]:.6g} to {f[-1]:.6g}, on {space}.")
    say(f"Estimated error: {result.error.in_words}.")
    if error > DOUBTFUL and case.tables.accuracy.tolerance is None:
        warn(
            f"The response is off by about {percent(error)}. "
            "For 1%, add [accuracy] tolerance = 0.01"
        )
    say(f"Wrote response.csv, response.json and response.png to '{folder.path}'.")


def _frequencies(case: Case) -> np.ndarray:
    table, end = case.tables.response, case.tables.response.end
    if end is None:
        bulk = Inputs.of(case.space, case.steady_problem, float).materials.bulk
        speed = np.sqrt(np.mean(isotropic(bulk.beta)) / np.mean(bulk.rho))
        end = float(f"{_WAVES * speed / np.ptp(case.space.points, axis=0).max():.2g}")
    start = end / table.count if table.start is None else table.start
    if not (start < end and (start > 0 or table.spacing == "linear")):
        message = f"start must be below end ({end:g}), and above 0 for a logarithmic spacing."
        raise case.document.error("response", message)
    return (np.linspace if table.spacing == "linear" else np.geomspace)(start, end, table.count)
