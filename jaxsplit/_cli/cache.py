"""The folder of JAX's persistent cache of compiled programs. It only ever saves time.

What an entry holds is run, and JAX checks neither its bytes nor the CPU that it was made for. So
each kind of CPU has its own folder, each entry a checksum, and only the user may write there.
"""

import hashlib
import os
import platform
import re
import stat
import time
import zlib
from contextlib import suppress
from pathlib import Path

import jax

from .. import _limits
from .terminal import say

_CHECKSUM = ".crc"
_COMPLAINT = re.compile(
    r"Error (reading|writing) persistent compilation cache entry for '([\w.-]+)'"
)


class Cache:
    """In JAXSPLIT_CACHE, or where JAX or the system keeps caches."""

    def __init__(self) -> None:
        chosen = os.environ.get("JAXSPLIT_CACHE") or os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
        self._began = time.time()
        self._folder = None if chosen == "off" or "://" in chosen else _private_folder(chosen)
        if self._folder is not None and not self._without_damage():
            self._folder = None
        # JAX reaches an address itself.
        place = chosen if "://" in chosen else self._folder and str(self._folder)
        jax.config.update("jax_compilation_cache_dir", place)
        if self._folder is not None:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)

    def explains(self, warning: str) -> bool:
        """Whether JAX only says that it compiles anew. It would not replace the entry itself."""
        if (complaint := _COMPLAINT.match(warning)) and self._folder is not None:
            with suppress(OSError):
                for entry in self._folder.glob(f"{complaint[2]}-*"):
                    entry.unlink()
        return complaint is not None

    def close(self) -> None:
        """Seals the new entries, and removes the oldest beyond the limit."""
        total = 0
        with suppress(OSError):
            for entry in sorted(self._entries(), key=lambda path: -path.stat().st_mtime):
                status, seal = entry.stat(), _seal_of(entry)
                if (total := total + status.st_size) > _limits.CACHE_BYTES:
                    _remove(entry)
                elif not seal.exists() and status.st_mtime >= self._began - 2:
                    seal.write_text(_checksum(entry))

    def _entries(self) -> list[Path]:
        return [] if self._folder is None else list(self._folder.glob("*-cache"))

    def _without_damage(self) -> bool:
        """Removes the entries that do not match their seals. False if that is not possible."""
        try:
            for entry in self._entries():
                seal = _seal_of(entry)
                if not seal.is_file() or seal.read_text("latin-1") != _checksum(entry):
                    _remove(entry)
        except OSError:
            return False
        return True


def _private_folder(chosen: str) -> Path | None:
    try:
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        parent = Path(chosen or Path(home, "jaxsplit"))
        folder = parent / f"cpu-{_processor()}"
        for each in (parent, folder):
            each.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not _is_private(each.stat()):
                say(
                    f"Note: others can write to '{each}', so it is not used as a cache.", error=True
                )
                return None
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows keeps a user's folders apart by other means
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _processor() -> str:
    facts = [platform.machine()]
    try:
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        facts += [line for line in lines if line.startswith(("model name", "flags", "Features"))]
    except OSError:
        facts += [platform.processor(), platform.node()]
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:12]


def _seal_of(entry: Path) -> Path:
    return entry.with_name(entry.name + _CHECKSUM)


def _checksum(entry: Path) -> str:
    """With the name, so that one entry cannot stand in for another."""
    return f"{zlib.crc32(entry.read_bytes(), zlib.crc32(entry.name.encode())):08x}"


def _remove(entry: Path) -> None:
    for path in (entry, _seal_of(entry)):
        path.unlink(missing_ok=True)
