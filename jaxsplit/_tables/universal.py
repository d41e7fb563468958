"""The Universal File Format's functions (dataset 58), units (164) and modes (55)."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import universal_sets
from .._text import decode_names, split_lines
from .channels import FREQUENCY, TIME, Axis, Channel
from .units import FORCES, motion_of

# By the format's numbers.
_KINDS, _FORCES, _PRESSURE = {8: 0, 11: 1, 12: 2}, (9, 13), 15
_DIRECTIONS = {1: "X", 2: "Y", 3: "Z", 4: "RX", 5: "RY", 6: "RZ"}
_DOMAINS, _ABSCISSAS = {1: TIME, 4: FREQUENCY, 12: FREQUENCY}, {17: TIME, 18: FREQUENCY}
_RESPONSE = 4
_MARK = re.compile(r"^ {0,5}-1 *$", re.MULTILINE)


def read_universal(path: Path) -> list[Channel]:
    sets = universal_sets(path, 58, 164)
    units = next((each for each in sets if each["type"] == 164), {"length": 1.0, "force": 1.0})
    return [_function(each, units["length"], units["force"]) for each in sets if each["type"] == 58]


def _function(record: dict[str, Any], per_metre: float, per_newton: float) -> Channel:
    count, function = record["num_pts"], record["func_type"]
    if len(values := record["data"][:count]) < count:
        raise ValueError(f"a function has {len(values)} of its {count} values")
    domain = _DOMAINS.get(function, "other") if function else ""
    domain = domain or _ABSCISSAS.get(record["abscissa_spec_data_type"], "")
    (unit, what), (per, over) = (
        (_label(record[f"{axis}_axis_units_lab"]), record[f"{axis}_spec_data_type"])
        for axis in ("ordinate", "orddenom")
    )
    notes, rotation = [], abs(record["rsp_dir"]) > 3
    if what in _FORCES and over in _KINDS:
        values, unit, per, what, over = 1 / values, per, unit, over, what
        notes.append("inverted, since the file has the force over the motion")
    if (record["rsp_dir"] < 0) != (function == _RESPONSE and record["ref_dir"] < 0):
        values = -values
        notes.append("negated, since it was measured against the axis")
    # Labels name units; where there are none, those of dataset 164 hold.
    sizes = dict.fromkeys(_KINDS, 1 / per_metre) | {_PRESSURE: per_metre**2 / per_newton}
    size = None if rotation else sizes.get(what, 1.0 if per_metre == 1 and what < 2 else None)
    if unit:
        size = None if (motion := motion_of(unit)) is None else motion.size
    if size and (per or over > 1) and not re.search("(?i)/(k?n|lbf?|kgf)", unit):
        force = FORCES.get(per.lower()) if per else (over in _FORCES) / per_newton
        size = size / force if force else None
    node, direction = str(record["rsp_node"]), _DIRECTIONS.get(abs(record["rsp_dir"]), "")
    place = f"{node}{'-' if record['rsp_dir'] < 0 else '+'}{direction}"
    along = _label(record["abscissa_axis_units_lab"]) or {TIME: "s", FREQUENCY: "Hz"}.get(
        domain, ""
    )
    return Channel(
        _label(record["id1"]) or place,
        "/".join(filter(None, [unit or "the file's unit", per])),
        values,
        Axis(record["x"][:count], along, domain, "each function's own abscissa"),
        (place, f"{node}+{direction}", _label(record["rsp_ent_name"]), node),
        table=f"{id(record)}",
        kind=_KINDS.get(what),
        size=size or np.nan,
        note=", ".join(notes),
    )


def _label(text: str) -> str:
    """pyuff cannot decode a legacy code page's µ and ²."""
    text = re.sub("(?<=s)\ufffd", "²", re.sub("^\ufffd(?=m)", "µ", text.strip()))
    return "" if text.upper() == "NONE" else text


def read_modes(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and damping ratios. pyuff fails on complex shapes with rotations."""
    modes = []
    for part in _MARK.split("\n".join(split_lines(decode_names(path.read_bytes())))):
        lines = part.removeprefix("\n").split("\n")
        if lines[0].strip() != "55" or len(lines) < 9:
            continue
        analysis, text = int(lines[6].split()[1]), lines[8].upper().replace("D", "E")
        numbers = [float(x) for x in re.findall(r"[-+]?\d*\.?\d+(?:E[-+]?\d\d)?", text)]
        if analysis == 2 and numbers[0]:
            modes.append((numbers[0], [*numbers, 0, 0][2] or np.nan))
        elif analysis in (3, 7) and (pole := complex(*numbers[:2])):
            modes.append((abs(pole) / (2 * np.pi), -pole.real / abs(pole)))
    if not modes:
        raise InputError("it has no modes, which are datasets 55. Export them too.")
    frequency, ratios = np.transpose(modes)
    return frequency, ratios
