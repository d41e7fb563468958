"""What a column's heading says: a name, and perhaps a unit."""

import re
import unicodedata
from collections.abc import Iterable

from .._errors import InputError, shorten, suggest

_PREFIXES = {"": 1.0, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9, "pico": 1e-12}
SECONDS = {
    **{
        prefix + word: size
        for prefix, size in _PREFIXES.items()
        for word in ("second", "seconds", "sec", "secs")
    },
    **{
        prefix + word: size
        for prefix, size in {
            "": 1.0,
            "m": 1e-3,
            "u": 1e-6,
            "μ": 1e-6,
            "n": 1e-9,
            "p": 1e-12,
        }.items()
        for word in ("s", "sec")
    },
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
    "millis": 1e-3,
    "micros": 1e-6,
}
NO_UNIT = ("", "-", "1", "a.u.")
_TIME_WORDS = {"t", "time", "timestamp", "zeit", "temps", "tiempo", "tempo"}
_PLAIN_WORDS = {*_TIME_WORDS, "elapsed", "relative", "rel", "in", "x", "axis", "since", "start"}
_COUNTER_WORDS = {"index", "idx", "i", "n", "no", "nr", "sample", "samples", "step", "row", "count"}
_BRACKETED = re.compile(r"(.*)[(\[]([^()\[\]]*)[)\]]", re.DOTALL)


def folded(text: str) -> str:
    """Without letter case, stray spaces, or the apostrophe that guards against formulas."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).removeprefix("'")


def split_unit(heading: str) -> tuple[str, str]:
    match = _BRACKETED.fullmatch(heading) if len(heading) < 500 else None
    return (heading, "") if match is None else (match[1].strip(), match[2].strip())


class Names:
    """Finds the known name that a heading means."""

    def __init__(self, names: Iterable[str]) -> None:
        self.known = dict.fromkeys(names)
        self._by_fold: dict[str, list[str]] = {}
        for name in self.known:
            self._by_fold.setdefault(folded(name), []).append(name)

    def find(self, heading: str) -> tuple[str, str] | None:
        """The name and the unit."""
        for text, unit in ((heading, ""), split_unit(heading)):
            if text in self.known:
                return text, unit
            if len(matches := self._by_fold.get(folded(text), [])) == 1:
                return matches[0], unit
        return None


def is_time(heading: str) -> bool:
    return bool(_TIME_WORDS.intersection(_words(split_unit(heading)[0])))


def seconds_per_unit(heading: str, unit_below: str = "") -> float | None:
    """From a time column's heading and its cell in a row of units; `None` if they name no unit."""
    name, bracketed = split_unit(heading)
    words = _words(name)
    units = [folded(unit.strip("()[] ")) for unit in (bracketed, unit_below)]
    units = [unit for unit in units if unit not in NO_UNIT] + [w for w in words if w in SECONDS]
    if _COUNTER_WORDS.intersection(words) and not units:
        raise InputError(
            f"the column {shorten(heading)} looks like a counter, not a time. "
            "Give the times in a column named 'time'."
        )
    if is_time(heading) and not units:
        units = [word for word in words if word not in _PLAIN_WORDS]
    for unit in units:
        if unit not in SECONDS:
            raise InputError(
                f"the unit {shorten(unit)} of the time column {shorten(heading)} is not known. "
                f"{suggest(unit, ['s', 'ms', 'us', 'ns', 'ps', 'min', 'h'])}"
            )
    if len({SECONDS[unit] for unit in units}) > 1:
        raise InputError(f"the time column {shorten(heading)} has two units: {units}. Keep one.")
    return SECONDS[units[0]] if units else None


def _words(text: str) -> list[str]:
    spaced = re.sub(r"(?i:(time))(?=[^\W\d_])(?!(?i:stamp|s\b))", r"\1 ", text[:500])
    return ["time" if w == "times" else w for w in re.findall(r"[^\W\d_]+", folded(spaced))]
