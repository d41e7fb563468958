"""A case file as text: reading it, and errors that name the key and its line."""

import inspect
import os
import re
import tomllib
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from .. import _limits
from .._errors import InputError, shorten, suggest, warn
from .._text import decode_names, decode_unicode, portable_path, split_lines
from .schema import VERSION, CaseFile

_PATH = re.compile(
    r'(\b(?:file|boundary_file|data|spectrum|resonances|per_cell)[ \t]*=[ \t]*")([^"\n]*)"'
)
_BACKSLASH = re.compile(r"\\\\|\\(?!u[0-9a-fA-F]{4})")
_KEY = r"""(?:[\w-]++|"[^"]*+"|'[^']*+')"""
_DOTTED = rf"{_KEY}(?:\s*+\.\s*+{_KEY})*+"
_HEADER, _ASSIGNMENT = re.compile(rf"\s*(\[\[?)\s*({_DOTTED})"), re.compile(rf"\s*({_DOTTED})\s*=")
# tomllib needs quadratic time and memory for the parts of one key.
_ENDLESS_KEY = re.compile(
    rf"[\n\[{{,][ \t]*+(?:{_KEY}[ \t]*+\.[ \t]*+){{{_limits.EXPRESSION_NESTING}}}"
)


class CaseError(InputError):
    """Already says where in the file."""


class Document:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = _limits.checked_file(path, "case file", _limits.CASE_FILE_BYTES)
        data = self.path.read_bytes()
        try:
            text = decode_unicode(data)
        except UnicodeDecodeError:
            text = decode_names(data)
            warn(f"{self.path} is not UTF-8, and was read as Windows-1252. Check its names.")
        self._lines = split_lines(text.rstrip("\x1a"))
        tables = self._parsed()
        version = tables.get("version", VERSION)
        if type(version) is int and not 1 <= version <= VERSION:
            raise self.error("version", f"this jaxsplit reads version {VERSION} only. Upgrade it.")
        try:
            self.tables = CaseFile.model_validate(tables)
        except ValidationError as error:
            raise self.error(*_explained(error.errors()[0])) from None

    def file(self, text: str) -> Path:
        """A path of the case. Accents may be composed otherwise on disk than in the text."""
        forms = [text, *(unicodedata.normalize(form, text) for form in ("NFC", "NFD"))]
        paths = [self.path.parent / portable_path(form) for form in forms]
        return next(filter(os.path.exists, paths), paths[0])

    def error(self, key: str, message: str) -> CaseError:
        line = self._line_of(key)
        where = f"{self.path}" + (f", line {line}" if line else "")
        return CaseError(f"{where}: {key[:200]}: {message}" if key else f"{where}: {message}")

    @contextmanager
    def at(self, key: str = "") -> Iterator[None]:
        """Add the place to an error. Without a key, take the one that the message starts with."""
        try:
            yield
        except CaseError:
            raise
        except InputError as error:
            if key:
                raise self.error(key, str(error)) from None
            message = str(error)
            for argument, name in ARGUMENT_KEYS.items():
                message = re.sub(rf"^{argument}\b", name, message)
            line = self._line_of(re.split(r"[\s:]", message)[0])
            raise CaseError(f"{self.path}{f', line {line}' if line else ''}: {message}") from None

    def _parsed(self) -> dict[str, Any]:
        # In a Windows path, a backslash is no escape.
        text = _PATH.sub(lambda m: f'{m[1]}{_BACKSLASH.sub("/", m[2])}"', "\n".join(self._lines))
        try:
            if _ENDLESS_KEY.search("\n" + text):
                raise RecursionError
            tables = tomllib.loads(text)
            _require_shallow(tables, _limits.EXPRESSION_NESTING)
        except RecursionError:
            limit = _limits.EXPRESSION_NESTING
            raise self.error("", f"it is nested more than {limit} levels deep.") from None
        except ValueError as error:
            raise self.error(
                "",
                f"this is not valid TOML: {str(error)[:300]}. Text and expressions need straight "
                "quotes, as do keys that are not ASCII, and numbers a decimal point.",
            ) from None
        return tables

    def _line_of(self, key: str) -> int | None:
        """Where the longest start of the key is written."""
        best, length, table, seen = None, 0, "", Counter[str]()
        for number, line in enumerate(self._lines, 1):
            if header := _HEADER.match(line):
                name = table = _plain(header[2])
                if header[1] == "[[":
                    name = table = f"{table}.{seen[table]}"
                    seen[_plain(header[2])] += 1
            elif assignment := _ASSIGNMENT.match(line):
                name = f"{table}.{_plain(assignment[1])}".removeprefix(".")
            else:
                continue
            if len(name) > length and f"{key}.".startswith(f"{name}."):
                best, length = number, len(name)
        return best


ARGUMENT_KEYS = {
    "u0": "initial.u",
    "v0": "initial.v",
    "f_bulk": "bulk.source",
    "f_surface": "surface.source",
    "damping_bulk": "bulk.damping",
    "damping_surface": "surface.damping",
    "absorbing": "boundary.absorbing",
    "interfaces": "boundary.interfaces",
    "motion": "boundary.motion",
    "dirichlet": "boundary.dirichlet",
    "neumann": "boundary.neumann",
    "In 2D, degree": "mesh.degree in 2D",
    "In 3D, degree": "mesh.degree in 3D",
    "surface_degree": "mesh.surface_degree",
    "surface_refinement": "mesh.surface_refinement",
    "unknowns": "calibrate.unknowns",
    "regularization": "calibrate.regularization",
}


def _plain(dotted: str) -> str:
    return ".".join(part.strip("\"'") for part in re.findall(_KEY, dotted))


def _require_shallow(value: Any, levels: int) -> None:
    if levels < 0:
        raise RecursionError
    for item in value.values() if isinstance(value, dict) else value:
        if isinstance(item, dict | list):
            _require_shallow(item, levels - 1)


def _explained(error: Any) -> tuple[str, str]:
    """The key and the message for one of pydantic's errors."""
    key, kind, context = ".".join(map(str, error["loc"])), error["type"], error.get("ctx", {})
    if kind == "unknown_key":
        return f"{key}.{context['key']}".removeprefix("."), f"unknown key. {context['hint']}"
    if kind == "value_error":
        return key, str(context["error"])
    if kind == "missing":
        return key, "this key is missing. Add it."
    given = shorten(error["input"])
    if kind == "literal_error":
        known = re.findall("'([^']*)'", context["expected"])
        return key, f"{given} is not known. {suggest(error['input'], known)}"
    if kind in ("model_type", "dict_type"):
        return key, f"must be a table of keys and values, not {given}."
    return key, f"{error['msg'].replace('Input should', 'must')}, not {given}."


def called_with(function: Callable[..., Any], keys: dict[str, Any], what: str) -> Any:
    """`function(**keys)` for the keys that are given, with errors in the file's terms."""
    given = {key: value for key, value in keys.items() if value is not None}
    wanted = inspect.signature(function).parameters
    for key in given.keys() - wanted.keys():
        raise InputError(f"{what} takes no {key}. {suggest(key, wanted)}")
    for key, parameter in wanted.items():
        if parameter.default is parameter.empty and key not in given:
            raise InputError(f"{what} needs the key {key}. Add it.")
    return function(**given)
