"""Compiled programs on disk, under the shape of their arguments.

JAX's own cache finds a program only after tracing and lowering it, which takes seconds.
"""

import hashlib
import io
import os
import pickle
import platform
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable

from .programs import Program


class ProgramFile:
    """The folder must be the user's own, since what it holds is run. It only ever saves time."""

    def __init__(self, folder: Path | None, description: object) -> None:
        self._named, self.path = dict[str, object](), None
        if folder is not None:
            with suppress(pickle.PicklingError, AttributeError, TypeError):
                key = hashlib.sha256(_pickled(description, self._named)).hexdigest()
                self.path = folder / f"{_surroundings()}-{key}.program"

    def read(self) -> Any:
        """What was written with the executable; `None` if the file is missing or cut off."""
        if self.path is not None:
            with suppress(Exception):
                pickle.load(file := io.BytesIO(self.path.read_bytes()))
                content = _Reader(file, self._named).load()
                self.path.touch()
                return content
        return None

    def write(self, executable: Any, content: object) -> None:
        if self.path is not None:
            # Some programs cannot be serialised.
            with suppress(OSError, pickle.PicklingError, ValueError, RuntimeError):
                code = pickle.dumps(serialize_executable.serialize(executable))
                _store(self.path, code + _pickled(content, self._named))


def executable_in(path: Path) -> Any:
    """`None` if it cannot be loaded."""
    with suppress(Exception):
        return serialize_executable.deserialize_and_load(*pickle.loads(path.read_bytes()))
    return None


def used_last(folder: Path, count: int) -> list[Path]:
    """In the order of their use, and only those that can run here."""
    with suppress(OSError):
        paths = folder.glob(f"{_surroundings()}-*.program")
        return sorted(paths, key=lambda path: path.stat().st_mtime_ns)[-count:]
    return []


def _store(path: Path, content: bytes) -> None:
    temporary = path.with_name(f"{uuid.uuid4()}.program")
    temporary.write_bytes(content)
    temporary.replace(path)


def _pickled(value: object, named: dict[str, object]) -> bytes:
    """Parts that cannot be pickled stand in it by a name, and are entered in `named`."""

    class Writer(pickle.Pickler):
        def persistent_id(self, part: object) -> str | None:
            if isinstance(part, Program):
                name = part.digest
            elif type(part).__module__.startswith("equinox") and not callable(part):
                name = type(part).__name__  # a marker that Equinox compares by identity
            else:
                return None
            if name is None:
                raise pickle.PicklingError
            named[name] = part
            return name

    writer = Writer(file := io.BytesIO())
    writer.fast = True  # no memo, so that equal values give equal bytes
    writer.dump(value)
    return file.getvalue()


class _Reader(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, named: dict[str, object]) -> None:
        super().__init__(file)
        self._named = named

    def persistent_load(self, name: str) -> object:
        return self._named[name]


@cache
def _surroundings() -> str:
    """All else that a compiled program depends on."""
    device = jax.devices()[0]
    settings = sorted((k, str(v)) for k, v in jax.config.values.items() if "cache" not in k)
    facts = jax.__version__, jaxlib.__version__, device.device_kind, device.client.platform_version
    digest = hashlib.sha256(
        repr((facts, settings, platform.uname()[:5], os.environ.get("XLA_FLAGS"))).encode()
    )
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]
