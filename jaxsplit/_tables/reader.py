"""The channels of some sensors, from one file or several, as one table."""

import difflib
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .. import _limits
from .._errors import InputError, require_type, shorten, suggest, warn
from .axes import Request, axis_for, column_for, is_surely_axis
from .channels import FREQUENCY, TIME, Axis, Channel
from .formats import data_file, read_channels
from .headings import SECONDS, Meaning, Names, folded, split_unit
from .units import FULL_SCALE, motion_of

File: TypeAlias = str | os.PathLike[str]
Files: TypeAlias = File | Sequence[File] | Mapping[str, File]
# A spare column whose name is this alike to that of a sensor without one may be misspelt.
_ALIKE = 0.75
# Only so many channels are compared with all others.
_SEARCHED = 200


class Column(NamedTuple):
    """Of one sensor, or of one part of its complex values."""

    name: str
    unit: str
    part: str = ""
    kind: int | None = None  # as for a `Channel`
    size: float | None = None
    source: str = ""  # in words


class Table(NamedTuple):
    axis: np.ndarray
    columns: list[Column]
    values: np.ndarray  # (rows, columns), NaN for a gap
    source: str  # of the axis, in words


def seconds_in(time_unit: str) -> float:
    if not isinstance(time_unit, str) or time_unit.casefold() not in SECONDS:
        raise InputError(f"time_unit must be like 's', 'ms' or 'us', not {shorten(time_unit)}.")
    return SECONDS[time_unit.casefold()]


def read_table(
    files: Files,
    sensors: Iterable[str],
    request: Request,
    headings: Mapping[str, str | int] | None = None,
    only_text: bool = False,
) -> Table:
    """A file that is given by a name holds that channel alone, under any heading.

    `headings` gives the channels of sensors that are not named like them.
    """
    sensors, headings = list(sensors), headings or {}
    require_type("channels", headings, Mapping, '{"rim": "CH1"}')
    by_file = files if isinstance(files, Mapping) else {}
    for name in (headings.keys() | by_file.keys()) - set(sensors):
        raise InputError(f"{shorten(name)} is no sensor. {suggest(name, sensors)}")
    sensor_of = {str(headings.get(name, name)): name for name in sensors}
    listed: list[tuple[Any, Any]] = list(by_file.items())
    if not isinstance(files, Mapping):
        listed = [(None, file) for file in (files if isinstance(files, list | tuple) else [files])]
    found: dict[tuple[str, str], tuple[Column, Axis, np.ndarray]] = {}
    for name, path in listed:
        alone = name is not None and name not in headings
        wanted = sensor_of if name is None else [str(headings.get(name, name))]
        names = Names(wanted, request.domain == FREQUENCY)
        own = request._replace(names=None if alone else names)
        with data_file(path) as file:
            channels = read_channels(file, own, only_text, bool(headings))
            signals = signals_among(channels, own)
            if not any(len(channel.values) for channel in signals):
                raise _no_values(request.domain)
            chosen = (
                _of_one(signals, names) if alone else _chosen(signals, names, file, bool(headings))
            )
            for meaning, channel in chosen:
                if (key := (sensor_of[meaning.name], meaning.part)) in found:
                    raise InputError(f"two columns are {shorten(meaning.name)}. Keep one.")
                axis = axis_for(channel, channels, own)
                source = ", ".join(filter(None, [shorten(channel.heading), channel.note]))
                unit, timed = meaning.unit or channel.unit, ~np.isnan(axis.values)
                column = Column(key[0], unit, key[1], channel.kind, channel.size, source)
                found[key] = column, axis._replace(values=axis.values[timed]), channel.values[timed]
                if request.domain == TIME and (clipped := clipping(channel)):
                    warn(f"In '{file}', {clipped}")
    if not found:
        raise InputError("No data file is given. Give at least one.")
    if missing := headings.keys() - {name for name, _ in found}:
        heading = shorten(headings[min(missing)])
        raise InputError(f"channels: there is no channel {heading}. jaxsplit inspect lists them.")
    columns, axes, values = zip(*found.values(), strict=True)
    start = min((axis.origin for axis in axes if axis.origin is not None), default=0)
    times = [
        a.values + (0 if a.origin is None else (a.origin - start) / 1e9 / request.seconds)
        for a in axes
    ]
    whole, table = _merged(times, values)
    sources = dict.fromkeys(a.source + f", in {a.unit}" * bool(a.unit) for a in axes)
    return Table(whole, list(columns), table, " and ".join(list(sources)[:3]))


def signals_among(channels: list[Channel], request: Request) -> list[Channel]:
    """Without those that are an axis, or over another domain."""
    axes = set()
    plain = request._replace(sample_rate=None)
    for channel in channels[:_SEARCHED]:
        with suppress(InputError):
            if not is_surely_axis(channel, request):
                axes.add(id(column_for(channel, channels, plain)))
    return [
        channel
        for channel in channels
        if (
            channel.axis is None
            or channel.axis.default
            or channel.axis.domain in ("", request.domain)
        )
        and (
            request.is_sensor(channel)
            or not (id(channel) in axes or is_surely_axis(channel, request))
        )
    ]


def clipping(channel: Channel) -> str | None:
    """A sentence, if the values stay at a limit."""
    sizes = np.abs(channel.values[~np.isnan(channel.values)])
    if channel.unit == FULL_SCALE:
        count = np.count_nonzero((sizes > 0.9999) & (sizes <= 1))
        clipped = count > 2 and sizes.max() <= 1
    else:
        levels, counts = np.unique(sizes, return_counts=True)
        count = counts[-1:].sum()
        # A sine also lingers at its peak, but hardly longer than just below it.
        clipped = len(levels) > 50 and count > max(20, 10 * counts[-10:-1].max())
    if not clipped:
        return None
    return (
        f"the channel {shorten(channel.heading)} is clipped: {count / len(sizes):.1%} of its "
        "samples are at the limit. Use a later window, or record it with less gain."
    )


def _no_values(domain: str) -> InputError:
    other = "Spectrum.read, or the key spectrum" if domain == TIME else "Measurements.read, or data"
    return InputError(f"it holds no values over {domain}. For the other domain use {other}.")


def _chosen(
    channels: list[Channel], names: Names, file: Path, told: bool
) -> list[tuple[Meaning, Channel]]:
    meanings = [
        next(filter(None, map(names.find, (c.heading, *c.aliases))), None) for c in channels
    ]
    numbered = [index for index, channel in enumerate(channels) if channel.numbered]
    if not any(meanings) and numbered and not told:
        channels = [channels[index] for index in numbered]
        meanings = [None] * len(channels)
        if len(channels) < len(names.known):
            raise InputError(
                f"its {len(channels)} channel(s) have no names, and there are {len(names.known)} "
                "sensors. List only its sensors, in order, or say which is which by channels."
            )
        meanings[: len(names.known)] = [Meaning(name, "") for name in names.known]
    spare = [c.heading for c, meaning in zip(channels, meanings, strict=True) if meaning is None]
    missing = names.known.keys() - {meaning.name for meaning in meanings if meaning}
    alike = [folded(name) for name in missing]
    for heading in () if told else spare[:_SEARCHED]:
        texts = (folded(meaning.name[:200]) for meaning in names.meanings(heading))
        if not any(meanings) or any(difflib.get_close_matches(t, alike, 1, _ALIKE) for t in texts):
            raise InputError(
                f"the column {shorten(heading)} has no sensor of that name. Name a sensor like "
                f"it, or say which is which by channels. {suggest(heading, sorted(missing))}"
            )
    if spare and not told:
        warn(f"Skipped {shorten(spare, 200)} in '{file}', since no sensor has such a name.")
    return [(_with_rate(m), c) for m, c in zip(meanings, channels, strict=True) if m is not None]


def _with_rate(meaning: Meaning) -> Meaning:
    """A sensor may be named like a whole heading, whose unit still tells its kind."""
    unit = split_unit(meaning.name)[1]
    return meaning._replace(unit=meaning.unit or unit) if (motion_of(unit) or [0])[0] else meaning


def _of_one(channels: list[Channel], names: Names) -> list[tuple[Meaning, Channel]]:
    (name,) = names.known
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
        raise InputError(f"it must hold one channel, not {headings}. Name it by channels.")
    return list(zip(meanings, channels, strict=True))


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
