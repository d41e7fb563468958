"""The one place that decides which column is the time or the frequency, and in which unit.

What the user says comes first, then the file's metadata, and a name last. A name counts only if
the values rise, and if no other column has an equal claim.
"""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._errors import InputError, positive_number, shorten, suggest
from .channels import FREQUENCY, TIME, Axis, Channel
from .headings import AXIS_WORDS, HERTZ, NO_UNIT, SECONDS, Names, folded, split_unit, words_of

_UNITS = {TIME: SECONDS, FREQUENCY: HERTZ}
_FILLERS = {
    "relative",
    "rel",
    "in",
    "x",
    "axis",
    "since",
    "start",
    "utc",
    "domain",
    "vector",
    "vec",
}
_COUNTERS = {"index", "idx", "i", "n", "no", "nr", "sample", "samples", "step", "row", "count"}
# How well a column's heading claims the axis.
_NONE, _PLACE, _HINT, _UNIT, _NAME = range(5)
# In seconds since 1970: the years from 1989 to 2100.
_EPOCH = 6e8, 4.1e9


class Request(NamedTuple):
    """What the user says of a file. Without `names`, all channels are wanted."""

    names: Names | None = None
    domain: str = TIME
    seconds: float = 1.0  # in the model's unit of time
    axis: str | None = None
    axis_unit: str | None = None
    sample_rate: float | None = None

    def is_sensor(self, channel: Channel) -> bool:
        return self.names is not None and any(
            map(self.names.find, (channel.heading, *channel.aliases))
        )

    def is_axis(self, channel: Channel) -> bool:
        texts = channel.heading, split_unit(channel.heading)[0], *channel.aliases
        return self.axis is not None and folded(self.axis) in map(folded, texts)

    def needs(self, channel: Channel) -> bool:
        """For a reader that can leave out the values of the others."""
        return self.is_sensor(channel) or self.is_axis(channel) or bool(claim(channel, self.domain))


def claim(channel: Channel, domain: str) -> int:
    name, unit = _name_and_unit(channel)
    words, units = set(words_of(name)), _UNITS[domain]
    if channel.origin is not None:
        return _UNIT * (domain == TIME)
    if (
        unit == "sequence"
        or unit in _COUNTERS
        or (words & _COUNTERS and not words & {*units, "time"})
    ):
        return _NONE if unit not in units else _UNIT
    if named := words & AXIS_WORDS[domain]:
        # T is also a temperature, and F a force.
        doubtful = named <= {"t", "f"} and not re.fullmatch(r"[tf]([ _/]\D*|[A-Z]\D*)?", name)
        if unit in units or not (doubtful or words - named - _FILLERS - units.keys()):
            return _NAME
        return _HINT if unit in NO_UNIT or (channel.leading and not doubtful) else _NONE
    if unit in units or (
        words and words - _FILLERS <= units.keys() - {"s", "h"} and words - _FILLERS
    ):
        return _UNIT
    other = FREQUENCY if domain == TIME else TIME
    foreign = unit not in NO_UNIT or words & AXIS_WORDS[other]
    return _PLACE * (channel.leading and not foreign)


def axis_for(channel: Channel, channels: list[Channel], request: Request) -> Axis:
    """In the model's unit. Raises an error if it is not certain."""
    own, domain = _own_axis(channel, request), request.domain
    if request.sample_rate is not None:
        # Only the start is kept, which tells when the trigger came.
        try:
            axis = axis_for(channel, channels, request._replace(sample_rate=None))
        except InputError:
            axis = Axis(np.zeros(1), "", domain, "")
        steps = np.arange(len(channel.values)) / positive_number("sample_rate", request.sample_rate)
        return axis._replace(values=axis.values[0] + steps, unit="", source="sample_rate")
    column = column_for(channel, channels, request)
    if column is not None:
        axis = _of_column(column, request)
        if own is not None and not own.default and request.axis is None:
            axis = _reconciled(axis, own, request)
        _require_rising(axis, channel, column)
    elif own is not None:
        axis = own._replace(unit=request.axis_unit or own.unit)
        _require_rising(axis, channel, channel)
    else:
        other = "Spectrum.read, or the key spectrum" if domain == TIME else "Measurements.read"
        raise InputError(
            f"it has no {domain} column for {shorten(channel.heading)}, or only a counter of the "
            f"rows. Name that column as axis{', or give sample_rate' * (domain == TIME)}. For "
            f"data over {FREQUENCY if domain == TIME else TIME}, use {other}."
        )
    return axis._replace(values=axis.values * _size(axis, request), domain=domain)


def axis_in_unit(column: Channel, request: Request) -> Axis:
    """Of a column that is known to hold times or frequencies, in the model's unit."""
    axis = _of_column(column, request)
    return axis._replace(values=axis.values * _size(axis, request))


def is_surely_axis(channel: Channel, request: Request) -> bool:
    """Or a counter of the rows: in any case, nothing that a sensor measured."""
    values = channel.values[:1000]
    counts = len(values) > 2 and values[0] in (0, 1) and (np.diff(values) == 1).all()
    named = max(claim(channel, domain) for domain in (TIME, request.domain)) >= _UNIT
    counter = channel.leading and (counts or set(words_of(channel.heading)) & _COUNTERS)
    return not request.is_sensor(channel) and bool(request.is_axis(channel) or named or counter)


def _own_axis(channel: Channel, request: Request) -> Axis | None:
    own = channel.axis
    return own if own is not None and own.domain in ("", request.domain) else None


def column_for(channel: Channel, channels: list[Channel], request: Request) -> Channel | None:
    own = _own_axis(channel, request)
    beside = [
        other
        for other in channels
        if other is not channel
        and len(other.values) == len(channel.values)
        and (not other.table or f"{channel.table}/".startswith(f"{other.table}/"))
    ]
    if request.axis is not None:
        if not (named := list(filter(request.is_axis, beside))):
            known = [other.heading for other in beside]
            raise InputError(
                f"axis: it has no column {shorten(request.axis)}. {suggest(request.axis, known)}"
            )
        return _nearest(channel, named, channels)
    claims = [(claim(c, request.domain), c) for c in beside if not request.is_sensor(c)]
    claims = [(strength, c) for strength, c in claims if strength and np.isrealobj(c.values)]
    # A clear name stands even if its values fall, so that the error can name their line.
    claims = [(n, c) for n, c in claims if n == _NAME or _is_plausible(c, n)]
    if own is not None and not own.default:
        claims = [
            (n, c)
            for n, c in claims
            if n == _NAME or _ratio(_of_column(c, request, True), own, request) == 1
        ]
    if not claims:
        return None
    if rising := [(n, c) for n, c in claims if _rises(c)]:
        claims = rising
    for telling in (_is_named_after, _is_numbered_like):
        if len(twins := [c for n, c in claims if n > _PLACE and telling(c, channel)]) == 1:
            return twins[0]
    best = max(strength for strength, _ in claims)
    # Nothing ranks a mere hint against the first column.
    rivals = [c for n, c in claims if n == best or best == _HINT]
    deepest = max(len(c.table) for c in rivals)
    rivals = [c for c in rivals if len(c.table) == deepest]
    if len(rivals) == 1:
        return rivals[0]
    axes = [_of_column(c, request, True) for c in rivals]
    if len({re.sub(r"[\d\W_]", "", _name_and_unit(c)[0]) for c in rivals}) == 1:
        return _nearest(channel, rivals, channels)
    elapsed = [c for c, axis in zip(rivals, axes, strict=True) if axis.origin is None]
    values = [(a.values - a.values[0]) * _size(a, request) for a in axes]
    if len(elapsed) == 1 or all(np.allclose(x, values[0], 1e-6, 0, True) for x in values):
        return (elapsed or rivals)[0]
    raise InputError(
        f"several {request.domain} columns could be that of {shorten(channel.heading)}: "
        f"{shorten([c.heading for c in rivals], 200)}. Name the right one as axis."
    )


def _nearest(channel: Channel, axes: list[Channel], channels: list[Channel]) -> Channel:
    """Where axes and channels take turns, each axis serves those after it."""
    places = {id(each): place for place, each in enumerate(channels)}
    before = [each for each in axes if places[id(each)] < places[id(channel)]]
    apart = all(places[id(b)] > places[id(a)] + 1 for a, b in pairwise(axes))
    if len(axes) > 1 and not (before and apart):
        raise InputError(
            f"several time or frequency columns could be that of {shorten(channel.heading)}: "
            f"{shorten([each.heading for each in axes], 200)}. Name the right one as axis."
        )
    return (before or axes)[-1]


def _is_named_after(column: Channel, channel: Channel) -> bool:
    """Like rim_time for rim."""
    own, theirs = (
        set(re.findall(r"[^\W_]+", folded(_name_and_unit(c)[0]))) for c in (column, channel)
    )
    return bool(theirs) and theirs < own


def _is_numbered_like(column: Channel, channel: Channel) -> bool:
    """Like t2 for ch2; but T2 may be a temperature."""
    own, theirs = (re.findall(r"\d+$", _name_and_unit(c)[0]) for c in (column, channel))
    return (
        bool(own) and own == theirs and not re.fullmatch(r"[TF]\W?\d+", _name_and_unit(column)[0])
    )


def _rises(column: Channel) -> bool:
    return bool((np.diff(column.values[~np.isnan(column.values)]) > 0).all())


def _is_plausible(column: Channel, strength: int) -> bool:
    values = column.values[~np.isnan(column.values)]
    if not len(values):
        return False
    if strength == _PLACE:
        counts = len(values) > 2 and values[0] in (0, 1) and (np.diff(values) == 1).all()
        # In a text file, the first column is no sensor's, so a fault in it is reported.
        return not counts and (_rises(column) or column.lines is not None)
    if strength == _HINT and not column.leading and re.fullmatch(r"[TF]\W?\d*", column.heading):
        return _rises(column) and abs(values[0]) <= np.ptp(values)
    return _rises(column) or column.leading


def _name_and_unit(channel: Channel) -> tuple[str, str]:
    name, unit = split_unit(channel.heading)
    name = name.removeprefix(f"{channel.table.replace('/', '.')}.")
    return name, _plain(unit or channel.unit)


def _plain(unit: str) -> str:
    """Millihertz and megahertz differ only by their case."""
    return "millihertz" if unit.strip() == "mHz" else folded(unit).partition(" since ")[0]


def _of_column(column: Channel, request: Request, lenient: bool = False) -> Axis:
    (name, unit), domain, values = _name_and_unit(column), request.domain, column.values
    source = f"the column {shorten(column.heading)}"
    if column.origin is not None:
        return Axis(values, "s", domain, f"the dates of {source}", column.origin)
    words, known = words_of(name), _UNITS[domain]
    units = [unit] * (unit not in (*NO_UNIT, "utc")) + [word for word in words if word in known]
    # As in t_ticks.
    rest = [word for word in words if word not in AXIS_WORDS[domain] | _FILLERS | _COUNTERS]
    if not units and not lenient and column.leading and words[:1] in (["t"], ["time"]):
        units = rest[:1]
    if request.axis_unit is not None:
        units = [request.axis_unit]
    if len({known.get(each, each) for each in units}) > 1:
        raise InputError(f"{source} has two units: {units}. Give the right one as axis_unit.")
    axis, first = Axis(values, "".join(units[:1]), domain, source), np.nanmin(values)
    for epoch_unit in ("s", "ms", "us", "ns") if domain == TIME else ():
        size = SECONDS[epoch_unit]
        is_date = _EPOCH[0] < first * size < _EPOCH[1] and np.nanmax(values) < 1.05 * first
        if is_date and SECONDS.get(axis.unit, size) == size:
            origin = round(first * round(1e9 * size))
            return Axis(values - first, epoch_unit, domain, f"{source}, since 1970", origin)
    return axis


def _size(axis: Axis, request: Request) -> float:
    """Of the axis's unit, in the model's."""
    if (unit := _plain(axis.unit)) in NO_UNIT:
        return 1.0
    if unit not in (known := _UNITS[request.domain]):
        usual = ["s", "ms", "us", "ns"] if request.domain == TIME else ["Hz", "kHz", "MHz", "rad/s"]
        raise InputError(
            f"the unit {shorten(unit)} of {axis.source} is not known. Give it as axis_unit. "
            f"{suggest(unit, usual)}"
        )
    return known[unit] * (1 / request.seconds if request.domain == TIME else request.seconds)


def _ratio(axis: Axis, own: Axis, request: Request) -> float:
    """Of the steps, to two digits."""
    if len(axis.values) < 2 or _plain(axis.unit) not in (*NO_UNIT, *_UNITS[request.domain]):
        return np.nan
    ratio = np.divide(*(np.nanmedian(np.diff(a.values)) * _size(a, request) for a in (axis, own)))
    return 1.0 if abs(ratio - 1) < 0.02 else float(f"{ratio:.2g}")


def _reconciled(axis: Axis, own: Axis, request: Request) -> Axis:
    """A column without a unit takes that which makes it agree with the metadata."""
    for unit in (axis.unit, *(() if axis.unit else ("s", "ms", "us", "ns"))):
        if len(axis.values) < 2 or _ratio(axis._replace(unit=unit), own, request) == 1:
            return axis._replace(unit=unit)
    raise InputError(
        f"{axis.source} and {own.source} give different steps. Name the column as axis if it is "
        "right, or else give sample_rate."
    )


def _require_rising(axis: Axis, channel: Channel, column: Channel) -> None:
    what, lines = "frequencies" if axis.domain == FREQUENCY else "times", column.lines
    places = np.arange(1, len(axis.values) + 1) if lines is None else lines
    row = "row" if lines is None else "line"
    if (lacking := np.isnan(axis.values) & ~np.isnan(channel.values)).any():
        raise InputError(f"{row} {places[lacking.argmax()]} has no time. Fill it in, or remove it.")
    values, places = (x[~np.isnan(axis.values)] for x in (axis.values, places))
    if not (rising := np.diff(values) > 0).all():
        index = int(rising.argmin()) + 1
        raise InputError(
            f"the {what} must increase, but {row} {places[index]} has {values[index]:.12g} after "
            f"{values[index - 1]:.12g} in {axis.source}. Save more digits, or one record per "
            "file; or give sample_rate, or another column as axis."
        )
