"""Writing that never leaves half a file, and never replaces results unasked."""

import json
import math
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError

FORMAT_VERSION = 1


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a temporary name. The file takes the place of `path` once it is whole and on disk."""
    temporary = path.with_name(f".partial-{path.name}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_json(path: Path, content: dict[str, Any]) -> None:
    text = json.dumps(_plain({"version": FORMAT_VERSION, **content}), indent=2, allow_nan=False)
    with replacing(path) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


def _plain(value: Any) -> Any:
    """JSON has no infinity and no NaN, so they become null."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "__array__"):
        return _plain(np.asarray(value).tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Folder:
    """`patterns` match what a command writes. Nothing else in the folder is ever touched."""

    def __init__(self, path: Path, patterns: Iterable[str]) -> None:
        self.path, self._patterns = path, tuple(patterns)

    def results(self) -> list[Path]:
        return [found for pattern in self._patterns for found in self.path.glob(pattern)]

    def nearest_existing(self) -> Path:
        return next(p for p in (self.path, *self.path.absolute().parents) if os.path.exists(p))

    def require_free(self, overwrite: bool, more: str = "") -> None:
        existing = self.nearest_existing()
        if not existing.is_dir() or not os.access(existing, os.W_OK):
            raise InputError(f"'{existing}' is not a folder that can be written to. Use --out.")
        if not overwrite and (found := self.results()):
            raise InputError(
                f"'{self.path}' already holds results, such as {found[0].name}. "
                f"Use --out for another folder, {more}or --overwrite to replace them."
            )

    def clear(self) -> None:
        for found in self.results():
            found.unlink()
        self.path.mkdir(parents=True, exist_ok=True)

    def move_into(self, name: str) -> Path:
        """Into a new folder inside this one."""
        numbered = (self.path / f"{name}{f'-{n}' if n > 1 else ''}" for n in range(1, 10**9))
        target = next(path for path in numbered if not path.exists())
        for found in self.results():
            moved = target / found.relative_to(self.path)
            moved.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(found, moved)
        return target
