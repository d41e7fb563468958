"""The channels of some sensors, from one file or several, as one table."""

import difflib
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from .. import _limits
from .._errors import InputError, positive_number, shorten, suggest, warn
from .channels import FREQUENCY, TIME, Channel
from .formats import data_file, read_channels
from .headings import SECONDS, Meaning, Names, folded, split_unit
from .units import motion_of

File: TypeAlias = str | os.PathLike[str]
Files: TypeAlias = File | Sequence[File] | Mapping[str, File]
# A spare column whose name is this alike to that of a sensor without one may be misspelt.
_ALIKE = 0.75


class Table(NamedTuple):
    axis: np.ndarray
    columns: list[Meaning]
    values: np.ndarray  # (rows, columns), NaN for a gap


def seconds_in(time_unit: str) -> float:
    if not isinstance(time_unit, str) or time_unit.casefold() not in SECONDS:
        raise InputError(f"time_unit must be like 's', 'ms' or 'us', not {shorten(time_unit)}.")
    return SECONDS[time_unit.casefold()]


def read_table(
    files: Files,
    names: Iterable[str],
    time_unit: str,
    domain: str = TIME,
    sample_rate: float | None = None,
    only_text: bool = False,
) -> Table:
    """A file that is given by a name holds that channel alone, under any heading."""
    seconds, known = seconds_in(time_unit), Names(names, domain == FREQUENCY)
    if isinstance(files, Mapping):
        for name in files.keys() - known.known.keys():
            raise InputError(f"{shorten(name)} is no sensor. {suggest(name, known.known)}")
        listed = list(files.items())
    else:
        listed = [(None, f) for f in (files if isinstance(files, list | tuple) else [files])]  # type: ignore[misc]
    found: dict[tuple[str, str], tuple[Meaning, np.ndarray, np.ndarray]] = {}
    for name, path in listed:
        with data_file(path) as file:
            channels = _in_domain(read_channels(file, None if name else known, only_text), domain)
            chosen = _of_one(channels, name, domain) if name else _chosen(channels, known, file)
            for meaning, channel in chosen:
                if (key := (meaning.name, meaning.part)) in found:
                    raise InputError(f"two columns are {shorten(meaning.name)}. Keep one.")
                axis = _axis(channel, domain, seconds, sample_rate)
                found[key] = (
                    meaning._replace(unit=meaning.unit or channel.unit),
                    axis,
                    channel.values,
                )
    if not found:
        raise InputError("No data file is given. Give at least one.")
    columns, axes, values = zip(*found.values(), strict=True)
    axis, table = _merged(axes, values)
    return Table(axis, list(columns), table)


def _in_domain(channels: list[Channel], domain: str) -> list[Channel]:
    kept = [c for c in channels if c.axis is None or c.axis.domain in ("", domain)]
    if not any(len(channel.values) for channel in kept):
        other = (
            "Spectrum.read, or the key spectrum" if domain == TIME else "Measurements.read, or data"
        )
        raise InputError(f"it holds no values over {domain}. For the other domain use {other}.")
    return kept


def _chosen(channels: list[Channel], names: Names, file: Path) -> list[tuple[Meaning, Channel]]:
    meanings = [
        next(filter(None, map(names.find, (c.heading, *c.aliases))), None) for c in channels
    ]
    if not any(meanings) and all(channel.numbered for channel in channels):
        if len(channels) < len(names.known):
            raise InputError(
                f"its {len(channels)} channel(s) have no names, and there are {len(names.known)} "
                'sensors. List only its sensors, in order, or give files by sensor: {"name": file}.'
            )
        meanings[: len(names.known)] = [Meaning(name, "") for name in names.known]
    spare = [c.heading for c, meaning in zip(channels, meanings, strict=True) if meaning is None]
    missing = names.known.keys() - {meaning.name for meaning in meanings if meaning}
    alike = [folded(name) for name in missing]
    for heading in spare[:1000]:
        texts = (folded(meaning.name[:200]) for meaning in names.meanings(heading))
        if not any(meanings) or any(difflib.get_close_matches(t, alike, 1, _ALIKE) for t in texts):
            raise InputError(
                f"the column {shorten(heading)} has no sensor of that name. Name a sensor like "
                f"it, or remove the one that has no column. {suggest(heading, sorted(missing))}"
            )
    if spare:
        warn(f"Skipped {shorten(spare, 200)} in '{file}', since no sensor has such a name.")
    return [(_with_rate(m), c) for m, c in zip(meanings, channels, strict=True) if m is not None]


def _with_rate(meaning: Meaning) -> Meaning:
    """A sensor may be named like a whole heading, whose unit still tells its kind."""
    unit = split_unit(meaning.name)[1]
    return meaning._replace(unit=meaning.unit or unit) if (motion_of(unit) or [0])[0] else meaning


def _of_one(channels: list[Channel], name: str, domain: str) -> list[tuple[Meaning, Channel]]:
    names = Names([name], domain == FREQUENCY)
    if own := [(meaning, c) for c in channels if (meaning := names.find(c.heading))]:
        return own
    meanings = []
    for channel in channels:
        unit = split_unit(channel.heading)[1]
        texts = (f"{name} {split_unit(channel.heading)[0]}", channel.heading)
        parts = (meaning.part for text in texts for meaning in names.meanings(text))
        meanings.append(Meaning(name, unit, next(filter(None, parts), "")))
    if len({meaning.part for meaning in meanings}) < len(channels):
        headings = shorten([channel.heading for channel in channels], 200)
        raise InputError(f"it must hold one channel, not {headings}. Save that one alone.")
    return list(zip(meanings, channels, strict=True))


def _axis(channel: Channel, domain: str, seconds: float, sample_rate: float | None) -> np.ndarray:
    """In the model's unit."""
    axis, values = channel.axis, np.zeros(1)
    if axis is not None and len(axis.values):
        unit = seconds if domain == TIME else 1 / seconds
        values = axis.values if axis.size is None else axis.values * axis.size / unit
    if sample_rate is not None:
        return values[0] + np.arange(len(channel.values)) / positive_number(
            "sample_rate", sample_rate
        )
    if axis is None:
        remedy = ", or give sample_rate" * (domain == TIME)
        raise InputError(
            f"it has no {domain} column for {shorten(channel.heading)}, or only a counter of the "
            f"rows. Export the {domain} too{remedy}."
        )
    if not len(axis.values) or not (np.diff(values) > 0).all():
        raise InputError(
            f"the {domain} of {shorten(channel.heading)} must increase. Save one record per file."
        )
    return values


def _merged(
    axes: Sequence[np.ndarray], values: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Channels with times of their own get gaps at those of the others."""
    slack = 1e-6 * np.diff(axes[0]).min() if len(axes[0]) > 1 else 0.0
    if all(a.shape == axes[0].shape and np.allclose(a, axes[0], 0, slack) for a in axes):
        return axes[0], np.column_stack(values)
    whole = np.unique(np.concatenate(axes))
    _limits.require_memory("The table", 32 * len(whole) * len(axes), "Read fewer channels.")
    table = np.full((len(whole), len(axes)), np.nan, np.result_type(*values))
    for column, axis, own in zip(table.T, axes, values, strict=True):
        column[np.searchsorted(whole, axis)] = own
    return whole, table
