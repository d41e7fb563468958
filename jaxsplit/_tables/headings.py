"""What a column's heading says: a name, and perhaps a unit."""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from .channels import FREQUENCY, TIME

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
HERTZ = {
    "hz": 1.0,
    "millihertz": 1e-3,
    "1/s": 1.0,
    "khz": 1e3,
    "mhz": 1e6,
    "ghz": 1e9,
    "rad/s": 0.5 / math.pi,
}
NO_UNIT = ("", "-", "1", "a.u.")
AXIS_WORDS = {
    TIME: {"t", "time", "timestamp", "elapsed", "zeit", "temps", "tiempo", "tempo"},
    FREQUENCY: {"f", "freq", "frequency", "frequencies", "frequenz", "eigenfrequency"},
}
# After a slash, as SI writes it; or after an underscore or a space, if it can be no word.
_UNIT = r"[cmuµμn]m(?:/s(?:\^?2|²)?)?|m/s(?:\^?2|²)?|[mk]?Pa|mV"
_BEHIND = re.compile(
    rf"(.*?[^/])(?: in |[_ ])({_UNIT})|([^(\[]+?)\s*/\s*({_UNIT}|[mgV]|[muµμn]?s|[kM]?Hz)"
)
_BRACKETED = re.compile(r"(.*?)[(\[]((?:[^()\[\]]|\([^()]*\))*+)[)\]]", re.DOTALL)
# COMSOL puts the unit before the place, and Rigol joins it to the channel.
_INNER_UNITS = re.compile(r"(.*?) \(([^()]*)\)(, .*)"), re.compile(r"(CH[0-9])(V)()")
_PARTS = {
    **dict.fromkeys(("re", "real"), "real"),
    **dict.fromkeys(("im", "imag", "imaginary"), "imag"),
    **dict.fromkeys(("abs", "mag", "magnitude", "amp", "amplitude"), "magnitude"),
    **dict.fromkeys(("arg", "phase", "angle"), "phase"),
}
_PART = "|".join(_PARTS)
_WITH_PART = (
    re.compile(rf"(?P<name>.+?)[ _.:(\[]+(?P<part>{_PART})(?: part)?[)\]]?", re.IGNORECASE),
    re.compile(rf"(?P<part>{_PART})(?: part)?[ _.:(\[]+(?P<name>.+?)[)\]]?", re.IGNORECASE),
)


def folded(text: str) -> str:
    """Without letter case, stray spaces, or the apostrophe that guards against formulas."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).removeprefix("'")


def split_unit(heading: str) -> tuple[str, str]:
    if len(heading) >= 500:
        return heading, ""
    heading = heading.translate(str.maketrans("（）［］", "()[]"))
    for pattern in _INNER_UNITS:
        if match := pattern.fullmatch(heading):
            return match[1] + match[3], match[2]
    if match := _BEHIND.fullmatch(heading):
        return (match[3], match[4]) if match[3] else (match[1], match[2])
    match = _BRACKETED.fullmatch(heading)
    return (heading, "") if match is None else (match[1].strip(), match[2].strip())


class Meaning(NamedTuple):
    name: str
    unit: str
    part: str = ""  # of a complex number


class Names:
    """Finds the known name that a heading means. With `parts`, also in "name real" and such."""

    def __init__(self, names: Iterable[str], parts: bool = False) -> None:
        self.known, self._parts = dict.fromkeys(names), parts
        self._by_fold: dict[str, list[str]] = {}
        for name in self.known:
            for key in {folded(name), folded(name).replace(" ", "")}:
                self._by_fold.setdefault(key, []).append(name)

    def find(self, heading: str) -> Meaning | None:
        for meaning in self.meanings(heading):
            if meaning.name in self.known:
                return meaning
            for key in (folded(meaning.name), folded(meaning.name).replace(" ", "")):
                if len(matches := self._by_fold.get(key, [])) == 1:
                    return meaning._replace(name=matches[0])
        return None

    def meanings(self, heading: str) -> Iterator[Meaning]:
        whole, split = Meaning(heading, ""), Meaning(*split_unit(heading))
        yield whole
        for text, unit, _ in (whole, split) if self._parts and len(heading) < 500 else ():
            for match in filter(None, (pattern.fullmatch(text) for pattern in _WITH_PART)):
                yield Meaning(match["name"], unit, _PARTS.get(match["part"].casefold(), ""))
        yield split


def words_of(text: str) -> list[str]:
    spaced = re.sub(r"(?i:(time))(?=[^\W\d_])(?!(?i:stamp|s\b))", r"\1 ", text[:500])
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", spaced)
    return ["time" if w == "times" else w for w in re.findall(r"[^\W\d_]+", folded(spaced))]


def speaks_of(heading: str, domain: str) -> bool:
    """Whether a word of it is one for the time, or for the frequency."""
    return bool(AXIS_WORDS[domain].intersection(words_of(split_unit(heading)[0])))
