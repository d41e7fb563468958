"""`jaxsplit inspect`."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._accuracy.dispersion import Dispersion
from .._accuracy.estimate import percent
from .._accuracy.traces.frequencies import Content
from .._accuracy.traces.observation import Observation
from .._accuracy.traces.unresolved import survey
from .._calibration.data.reading import extent_of, kind_of
from .._case.case import Case
from .._case.document import CaseError
from .._case.stepping import chooser_of, in_case_terms, settle
from .._case.walls import fluid_beside, walls_of
from .._errors import InputError, warn
from .._limits import device_memory, format_bytes
from .._mesh import topology
from .._mesh.mesh import Mesh
from .._mesh.meshing.cad import is_cad_file
from .._mesh.readers import is_mesh_file
from .._methods.candidates import FALLBACKS
from .._output.files import replacing
from .._pictures.parts import draw_parts
from .._pictures.style import save
from .._running.costs import Size
from .._running.progress import status_line
from .._running.solver import peak_bytes
from .._tables.axes import Request, axis_for, claim, is_surely_axis
from .._tables.channels import FREQUENCY, TIME
from .._tables.formats import data_file, read_channels
from .._tables.headings import split_unit
from .._tables.reader import clipping, signals_among
from .._tables.units import KINDS
from .terminal import say, show_table

Rows = Iterator[tuple[str, str]]


def inspect(path: Path, out: Path) -> None:
    case = Case(path) if path.suffix.lower() == ".toml" else None
    if case is not None:
        mesh = case.mesh
    elif is_cad_file(path):
        mesh = Mesh.from_cad(path)
    elif is_mesh_file(path):
        mesh = Mesh.read(path)
    else:
        _show_channels(path)
        return
    show_table("Mesh", _mesh_rows(mesh))
    for title, parts, items in (
        ("Boundaries", mesh.boundaries, "facets"),
        ("Interfaces", mesh.interfaces, "facets"),
        ("Regions", mesh.regions, "cells"),
    ):
        if parts:
            show_table(title, ((name, f"{len(found)} {items}") for name, found in parts.items()))
    for note in mesh.notes if case is None else case.notes:
        say(note)
    _draw(mesh, out / f"{path.stem}-parts.png")
    if case is not None:
        with status_line(None) as show:
            show("Finding the stable step")
            rows = list(_case_rows(case))
        show_table("Case", rows)
        _show_walls(case)


def _draw(mesh: Mesh, path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as temporary:
            save(draw_parts(mesh), temporary)
    except OSError as error:
        warn(f"The picture '{path}' cannot be written: {error.strerror}. Use --out.")
    else:
        say(f"Drew the mesh and its parts in '{path}'.")


def _show_walls(case: Case) -> None:
    """In octaves, from below the body's lowest mode."""
    for name, wall in walls_of(case.document).items():
        if (fluid := fluid_beside(case.tables.bulk, case.tables.walls[name])) is None:
            say(f"For the absorption of the wall {name!r}, give its density and sound_speed.")
            continue
        lowest = fluid["sound_speed"] / (2 * np.ptp(case.mesh.points, axis=0).max())
        f = 1000 * 2.0 ** (math.floor(math.log2(lowest / 1000)) + np.arange(9))
        rows = (
            [
                f"{incidence} incidence",
                *(f"{x:.3f}" for x in wall.absorption(f, **fluid, incidence=incidence)),
            ]
            for incidence in ("normal", "random")
        )
        show_table(
            f"Absorption of the wall {name!r}", rows, ["frequency", *(f"{x:.5g}" for x in f)]
        )


def _show_channels(path: Path) -> None:
    """With what a reader would decide, if it were told nothing."""
    rows, doubts = dict[int, list[str]](), dict[int, str]()
    with data_file(path) as file:
        channels = [each for each in read_channels(file, Request()) if len(each.values)]
    claims = {d: max(claim(c, d) for c in channels) for d in (TIME, FREQUENCY)}
    for request in (Request(domain=d) for d in sorted(claims, key=lambda d: -claims[d])):
        for channel in signals_among(channels, request):
            if (request.domain == TIME and np.iscomplexobj(channel.values)) or is_surely_axis(
                channel, Request(domain=FREQUENCY)
            ):
                continue
            name, unit = split_unit(channel.heading)
            kind = kind_of(channel._replace(unit=unit or channel.unit))
            row = [name, unit or channel.unit or "-", "-" if kind is None else KINDS[kind]]
            try:
                axis = axis_for(channel, channels, request)
            except InputError as doubt:
                if id(channel) not in rows:
                    doubts[id(channel)] = str(doubt)
                    rows[id(channel)] = [*row, "unknown", f"{len(channel.values)} rows"]
                continue
            if id(channel) not in rows or doubts.pop(id(channel), ""):
                values, named = axis.values[~np.isnan(axis.values)], bool(axis.unit)
                units = {TIME: " (s and Hz)", FREQUENCY: " (Hz)"}[request.domain] * named
                source = f"{request.domain}, from {axis.source}" + f", in {axis.unit}" * named
                rows[id(channel)] = [*row, source, extent_of(values, request.domain) + units]
    show_table("Channels", rows.values(), ("name", "unit", "kind", "axis", "span"))
    notes = [f"{c.heading} is {c.note}." for c in channels if c.note and id(c) in rows]
    for note in [*notes, *filter(None, map(clipping, channels)), *list(doubts.values())[:1]]:
        say(note[:1].upper() + note[1:])


def _mesh_rows(mesh: Mesh) -> Rows:
    dim, edges = mesh.dim, topology.longest_edges(mesh.points, mesh.cells)
    regular = edges**dim * math.sqrt((dim + 1) / 2**dim) / math.factorial(dim)
    quality = np.abs(topology.signed_volumes(mesh.points, mesh.cells)) / regular
    yield "dimension", str(dim)
    yield "vertices", str(len(mesh.points))
    yield "cells", f"{len(mesh.cells)} {('segments', 'triangles', 'tetrahedra')[dim - 1]}"
    yield "boundary facets", str(len(mesh.boundary_facets))
    yield "extent", " × ".join(f"[{axis.min():.6g}, {axis.max():.6g}]" for axis in mesh.points.T)
    yield ("length", "area", "volume")[dim - 1], f"{mesh.volume:.8g}"
    if dim > 1:
        yield "boundary length" if dim == 2 else "boundary area", f"{mesh.boundary_measure:.8g}"
    yield "longest edge h", f"{mesh.h:.4g} (in the finest cell {edges.min():.4g})"
    yield "quality", f"worst {quality.min():.2g}, median {np.median(quality):.2g} (1 is regular)"


def _case_rows(case: Case) -> Rows:
    space, t_end = case.space, case.tables.time.end
    host, chooser = (
        space._host,
        chooser_of(case, space, case.problem if t_end else case.steady_problem, t_end or 1.0),
    )
    yield "unknowns", f"{len(space.points)} in the bulk, {len(space.surface_points)} on the surface"
    kinds = zip(("kinetic", "clamped", "free", "absorbing", "of walls"), host.boundary, strict=True)
    yield "boundary facets", ", ".join(f"{len(facets)} {kind}" for kind, facets in kinds)
    for method in FALLBACKS if case.method is None else [case.method]:
        limit = chooser.limit(method)
        text = {0.0: "0: no step is stable", math.inf: "every step"}.get(limit, f"{limit:.4g}")
        yield f"stable step of {method}", text
    if t_end is not None:
        yield from _resolution_rows(case, chooser.observation)
    needed = Size.of(space.mesh, space.degree).footprint.bytes(0, "scipy")
    if t_end is not None:
        try:
            setting = settle(case)
        except CaseError as refusal:
            yield "run", f"would be refused: {refusal}"
        else:
            plan, chosen = setting.plan, setting.space
            steps = f"{plan.grid.last} steps of dt = {plan.grid.dt:.4g} with {plan.method}"
            yield "run", f"{steps}; solver {plan.linear_solver}; engine {plan.engine}"
            if setting.verified is not None:
                yield "for the tolerance", f"{chosen}; error {setting.verified}"
            direct, symmetric = plan.linear_solver == "direct", plan.problem.system.symmetric
            needed = peak_bytes(chosen._host, plan.method, direct, plan.engine, symmetric)
    yield "memory needed", f"about {format_bytes(needed)} of {format_bytes(device_memory())}"


def _resolution_rows(case: Case, observation: Observation) -> Rows:
    space, activity = case.space.resolving(case.problem, case.t_end), observation.activity
    for feature in survey(space, case.problem, activity):
        name, _, text = in_case_terms(feature).partition(" ")
        resolved = f"resolved: the elements are off by {percent(feature.missed)} of it"
        yield name, text if feature.doubtful else resolved
    dispersion = Dispersion(observation.inputs, None)
    waves = {"the sources' waves": activity.omega}
    if not activity.starts_at_rest:
        waves["the initial values' waves"] = observation.initial_omega
    for name, omega in waves.items():
        if omega and (crossing := dispersion.crossing(1)):
            nodes = 2 * math.pi * space.degree / (omega * crossing)
            content = Content.guessed(observation, omega)
            error = max(
                content.error(*d) for d in dispersion.distortions(content.omega, space.degree, 0)
            )
            yield (
                name,
                (
                    f"frequency {omega / (2 * math.pi):.3g}, {nodes:.3g} nodes per wavelength; "
                    f"undamped, they are off by about {percent(error)} over the run"
                ),
            )
