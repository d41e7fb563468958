"""The units of sensors."""

import re
from typing import NamedTuple

from .headings import folded

KINDS = ("displacement", "velocity", "acceleration")
FULL_SCALE = "full scale"
_PREFIXES = {"": 1.0, "c": 1e-2, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}
_LENGTHS = {
    **{prefix + "m": size for prefix, size in _PREFIXES.items()},
    **dict.fromkeys(("meter", "meters", "metre", "metres"), 1.0),
    **dict.fromkeys(("micron", "microns"), 1e-6),
    **dict.fromkeys(("in", "inch"), 0.0254),
    **dict.fromkeys(("mil", "mils"), 2.54e-5),
    "ft": 0.3048,
}
_GRAVITY = dict.fromkeys(("g", "gn", "g's"), 9.80665) | {"mg": 9.80665e-3}
_PRESSURES = {"pa": 1.0, "pascal": 1.0, "mpa": 1e-3, "hpa": 100.0, "kpa": 1e3}
FORCES = {"n": 1.0, "kn": 1e3, "lb": 4.4482216152605, "lbf": 4.4482216152605, "kgf": 9.80665}
_PER_TIME = {"": 0, "/s": 1, "s-1": 1, "/s2": 2, "/s/s": 2, "s-2": 2, "/ss": 2}


class Motion(NamedTuple):
    kind: int  # the order of the derivative
    size: float  # in SI units; for a response, per newton


def motion_of(unit: str) -> Motion | None:
    """`None` for a unit that tells nothing of the motion, such as V."""
    text = re.sub(r"[\s()^*·.]", "", folded(unit[:100]).replace("−", "-").replace("sec", "s"))
    text = re.sub(r"^1/(k?n|lbf?|kgf)(.+)", r"\2/\1", text)
    text, force = re.fullmatch(r"(.*?)(?:/(k?n|lbf?|kgf))?", text).groups("n")  # type: ignore[union-attr]
    found = Motion(2, _GRAVITY[text]) if text in _GRAVITY else None
    if text in _PRESSURES:
        found = Motion(0, 1e6 if "MPa" in unit else _PRESSURES[text])
    for ending, kind in _PER_TIME.items():
        if text.endswith(ending) and (length := text.removesuffix(ending)) in _LENGTHS:
            found = Motion(kind, _LENGTHS[length])
    return found and found._replace(size=found.size / FORCES[force])


def magnitude_of(unit: str) -> float | str:
    """Equal for units that one factor can serve."""
    motion = motion_of(unit)
    return (motion and motion.size) or re.sub("olts?$", "", folded(unit))
