"""Where the command keeps compiled programs, beside JAX's persistent cache."""

import os
import re
from contextlib import suppress
from pathlib import Path

import jax

from .. import _limits
from .._jaxtools.executables import keep_in

_DAMAGED = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


class Cache:
    """In JAXSPLIT_CACHE, or where JAX or the system keeps caches. It only ever saves time."""

    def __init__(self) -> None:
        own, shared = os.environ.get("JAXSPLIT_CACHE"), os.environ.get("JAX_COMPILATION_CACHE_DIR")
        # In JAX's own folder, other programs have entries too, and JAX's own limit applies.
        self._folder: Path | None = None
        self._shared, chosen = not own and bool(shared), own or shared or ""
        keep_in(None)
        if chosen == "off":
            return
        if "://" in chosen:  # JAX reaches such an address itself
            jax.config.update("jax_compilation_cache_dir", chosen)
            return
        try:
            folder = Path(
                chosen
                or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxsplit")
            )
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
            keep_in(folder)
            self._folder = folder

    def repairs(self, warning: str) -> bool:
        """JAX warns of a damaged entry and compiles anew, but only stores what is not there."""
        if self._folder is None or not (damaged := _DAMAGED.match(warning)):
            return False
        with suppress(OSError):
            for entry in self._folder.glob(f"{damaged[1]}-*cache"):
                entry.unlink()
        return True

    def trim(self) -> None:
        """Removes the least recently used entries."""
        if self._folder is None:
            return
        patterns, total = ["*.program"] + ["jit*-cache"] * (not self._shared), 0
        with suppress(OSError):
            entries = [(p.stat(), p) for pattern in patterns for p in self._folder.glob(pattern)]
            for status, path in sorted(entries, key=lambda e: -max(e[0].st_atime, e[0].st_mtime)):
                total += status.st_size
                if total > _limits.CACHE_BYTES:
                    path.unlink()
