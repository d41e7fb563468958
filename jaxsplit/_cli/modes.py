"""`jaxsplit modes`."""

import math
from pathlib import Path

import jax
import numpy as np

from .. import __version__
from .._accuracy.steady import ModeList
from .._case.case import Case
from .._case.stepping import steady
from .._errors import warn
from .._output.files import Folder, replacing, write_json
from .._output.paraview import ParaViewSeries
from .._pictures.fields import add_axes, draw_field
from .._pictures.style import new_figure, save
from .._running.progress import status_line
from .._simulation.modes import crowd
from .terminal import say, show_table

_MOST_DRAWN = 12


def modes(
    path: Path, out: Path | None, overwrite: bool, count: int, above: float, up_to: float | None
) -> None:
    case = Case(path)
    patterns = ["modes.json", "modes.png", *ParaViewSeries.patterns("modes")]
    folder = Folder(out or Path(f"{path.stem}-modes"), patterns)
    folder.require_free(overwrite)
    for note in case.notes:
        say(note, error=True)
    with status_line(None) as show:
        show("Finding the modes")
        result = steady(case, ModeList(count, None, above, case.tables.accuracy.tolerance, up_to))
    space, found, error = result.space, jax.device_get(result.value), result.error
    count = len(found.omega)
    # The peak of a complex shape is real.
    damped, u, p = np.iscomplexobj(found.u), found.u.real, found.p.real
    frequencies, omegas, ratios = found.frequency, found.omega, found.damping_ratio
    with np.errstate(divide="ignore", invalid="ignore"):
        decay = math.log(1000) / (ratios * omegas)
    rows = (
        (
            str(i + 1),
            f"{frequencies[i]:.8g}",
            f"{omegas[i]:.8g}",
            f"{ratios[i]:.4g}",
            f"{decay[i]:.4g}",
        )
        for i in range(count)
    )
    show_table(
        "Damped modes" if damped else "Natural modes",
        rows,
        ("mode", "frequency", "angular frequency", "damping ratio", "time to decay by 60 dB"),
    )
    say(f"Estimated error of the frequencies on {space}: {error.in_words}.")
    if crowded := crowd(found, result.problem):
        warn(f"{crowded} That is --above.")
    folder.clear()
    record = {"jaxsplit": __version__, "case": path.name, "frequency": frequencies, "omega": omegas}
    record |= {
        "damping_ratio": ratios,
        "decay_time": decay,
        "damped": damped,
        "degree": space.degree,
    }
    write_json(
        folder.path / "modes.json", record | {"error": error.total, "error_basis": error.basis}
    )
    series = ParaViewSeries(folder.path, "modes", space)
    for index in range(count):
        parts = {"bulk": {"u": u[index]}, "surface": {"p": p[index]}}
        if damped:
            parts["bulk"]["u imag"], parts["surface"]["p imag"] = (
                found.u[index].imag,
                found.p[index].imag,
            )
        series.write_frame(index + 1, parts)
    series.write_index(((n, n) for n in range(1, count + 1)), ["bulk", "surface"])

    drawn, columns = min(count, _MOST_DRAWN), min(count, 3)
    lines = -(-drawn // columns)
    figure = new_figure(3.6 * columns, 3.4 * lines)
    for index in range(drawn):
        axes = add_axes(figure, space, lines, columns, index + 1)
        draw_field(axes, space, u[index])
        axes.set_title(f"{index + 1}: frequency {frequencies[index]:.5g}")
    with replacing(folder.path / "modes.png") as temporary:
        save(figure, temporary)
    say(f"Wrote modes.json, modes.png and modes.pvd to '{folder.path}'.")
