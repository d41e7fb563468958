"""The keyword blocks of an Abaqus input file."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ... import _limits
from ..._errors import InputError
from ..._text import decode_names, portable_path, split_lines

_MOST_FILES = 1000
_OPTIONS = "COMBINE ELSET GENERATE INPUT INSTANCE INTERNAL NAME NSET PART SYSTEM TYPE"


class Keyword(NamedTuple):
    name: str  # upper case, without spaces
    options: dict[str, str]
    lines: list[str]

    def fields(self) -> Iterator[list[str]]:
        for line in self.lines:
            yield [field.strip().strip('"') for field in line.rstrip(", \t").split(",")]


def read_keywords(path: Path) -> list[Keyword]:
    keywords = [Keyword("", {}, [])]
    _append(path, keywords, [], [])
    return keywords


def _append(path: Path, keywords: list[Keyword], parents: list[Path], seen: list[Path]) -> None:
    seen.append(path)
    if path.resolve() in parents or len(parents) > 20 or len(seen) > _MOST_FILES:
        raise InputError(f"Its includes never end, at '{path.name}'. Remove the circular one.")
    lines = (line.strip() for line in split_lines(decode_names(path.read_bytes())))
    content = [line for line in lines if line and not line.startswith("**")]
    position = 0
    while position < len(content):
        pieces = [content[position]]
        position += 1
        if not pieces[0].startswith("*"):
            keywords[-1].lines.append(pieces[0])
            continue
        while pieces[-1].endswith(",") and position < len(content):
            if content[position].startswith("*") or "=" not in content[position]:
                break
            pieces.append(content[position])
            position += 1
        keyword = _parse("".join(pieces))
        if keyword.name != "INCLUDE":
            keywords.append(keyword)
        if "INPUT" in keyword.options and keyword.name in ("INCLUDE", "NODE", "ELEMENT"):
            # Abaqus looks in the job's folder; other programs look beside the including file.
            name = portable_path(keyword.options["INPUT"])
            included = (
                seen[0].parent / name if (seen[0].parent / name).exists() else path.parent / name
            )
            _limits.checked_file(included, "included file", _limits.MESH_FILE_BYTES)
            _append(included, keywords, [*parents, path.resolve()], seen)


def _parse(line: str) -> Keyword:
    name, *settings = line[1:].split(",")
    pairs = (setting.partition("=") for setting in settings)
    options = {_in_full(key): value.strip().strip('"') for key, _, value in pairs}
    return Keyword(name.replace(" ", "").upper(), options, [])


def _in_full(option: str) -> str:
    """Any beginning will do that only one option has."""
    option = option.replace(" ", "").upper()
    known = [each for each in _OPTIONS.split() if each.startswith(option)]
    return known[0] if len(known) == 1 else option
