"""Complex values over frequency, from their parts in a table."""

import numpy as np

from .._errors import InputError, shorten
from .axes import Request
from .channels import FREQUENCY
from .headings import folded
from .reader import Column, File, Table, read_table, seconds_in


def read_impedances(path: File, time_unit: str) -> tuple[np.ndarray, np.ndarray]:
    table = read_table(
        {"impedance": path}, ["impedance"], Request(None, FREQUENCY, seconds_in(time_unit))
    )
    values = complex_columns(table)[1][:, 0]
    if not np.iscomplexobj(values):
        raise InputError(f"'{path}' has no phase. Give the impedance's real and imaginary part.")
    return table.axis[~np.isnan(values)], values[~np.isnan(values)]


def complex_columns(table: Table) -> tuple[list[Column], np.ndarray]:
    """One column for each sensor, from its real and imaginary parts, or its size and phase."""
    by_name: dict[str, dict[str, tuple[str, np.ndarray]]] = {}
    for column, values in zip(table.columns, table.values.T, strict=True):
        if folded(column.unit).startswith("db"):
            values = 10 ** (values / 20)
        by_name.setdefault(column.name, {})[column.part or "magnitude"] = column.unit, values
    columns, responses = [], []
    for name, parts in by_name.items():
        if "real" in parts and "imag" in parts:
            unit, response = parts["real"][0], parts["real"][1] + 1j * parts["imag"][1]
        elif "magnitude" in parts:
            unit, response = parts["magnitude"]
            if "phase" in parts:
                response = response * np.exp(1j * _radians(name, *parts["phase"]))
        else:
            raise InputError(
                f"{shorten(name)} has only the column(s) {list(parts)}. Give its real and imag, "
                "or its magnitude with or without a phase."
            )
        columns.append(next(c for c in table.columns if c.name == name and c.unit == unit))
        responses.append(response)
    if len({np.iscomplexobj(response) for response in responses}) > 1:
        raise InputError("Only some sensors have a phase. Read those as a spectrum of their own.")
    return columns, np.column_stack(responses)


def _radians(name: str, unit: str, phase: np.ndarray) -> np.ndarray:
    if not folded(unit).startswith(("rad", "deg", "°")):
        raise InputError(f"The phase of {shorten(name)} needs a unit. Add (deg) or (rad) to it.")
    return phase if folded(unit).startswith("rad") else np.radians(phase)
