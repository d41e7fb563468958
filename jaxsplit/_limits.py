"""Limits on the size of inputs, and the refusal of work that cannot fit in memory."""

import os
from collections.abc import Iterator
from pathlib import Path

import jax
import psutil

from ._errors import InputError

MESH_FILE_BYTES = 4 * 2**30
DATA_FILE_BYTES = 512 * 2**20
CASE_FILE_BYTES = 2**20
# All of it is checked when a command starts.
CACHE_BYTES = 128 * 2**20
EXPRESSION_LENGTH = 10_000
EXPRESSION_NESTING = 100
CELLS = 500_000_000
STEPS = 1_000_000_000

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def format_bytes(count: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1024
    return f"{count:.3g} TiB"


def host_memory() -> int:
    """Bytes of memory this process may use: the machine's, or its container's or job's if less."""
    total = psutil.virtual_memory().total
    for file in _limit_files():
        try:
            total = min(total, int(file.read_text()))
        except (OSError, ValueError):
            continue
    return total


def _limit_files() -> Iterator[Path]:
    """Of Linux's control groups of both versions: this process's own, and all above it."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in lines):
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            if not controllers:
                yield _GROUPS / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield _GROUPS / "memory" / folder / "memory.limit_in_bytes"


def device_memory() -> int:
    statistics = jax.local_devices()[0].memory_stats()
    return (statistics or {}).get("bytes_limit") or host_memory()


def require_device_memory(what: str, needed: float, remedy: str) -> None:
    require_memory(what, needed, remedy, device_memory())


def require_memory(what: str, needed: float, remedy: str, available: int | None = None) -> None:
    available = available or host_memory()
    if needed > available:
        raise InputError(
            f"{what} needs about {format_bytes(needed)} of memory, "
            f"but there are only {format_bytes(available)}. {remedy}"
        )


def checked_file(path: str | os.PathLike[str], what: str, limit: int) -> Path:
    """The path of a readable, non-empty, regular file of at most `limit` bytes."""
    try:
        path = Path(path)
    except TypeError:
        raise InputError(f"The {what} must be given as a path, not {path!r}.") from None
    try:
        if not path.exists():
            raise InputError(f"The {what} '{path}' does not exist. Check the path.")
        if not path.is_file():
            raise InputError(f"The {what} '{path}' is not a regular file. Give the file's path.")
        size = path.stat().st_size
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"The {what} '{path}' cannot be read: {error.strerror}.") from None
    if size == 0:
        raise InputError(f"The {what} '{path}' is empty. Save or export it again.")
    if size > limit:
        raise InputError(
            f"The {what} '{path}' is too large: {format_bytes(size)}, "
            f"where the limit is {format_bytes(limit)}. Use a smaller one."
        )
    return path
