"""Compiled programs kept on disk under the shape of their arguments.

JAX's own cache finds a program only after tracing and lowering it, which takes seconds. This one
is off unless the command gives it a folder, and only serves calls that are not traced.
"""

import hashlib
import io
import math
import os
import pickle
import platform
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable
from jaxtyping import PyTree

from .programs import Program

# The least recently used programs go once the folder holds more than this.
_MOST_BYTES = 2**29
_folder: list[Path] = []


def keep_in(folder: Path | None) -> None:
    """The folder must be the user's own: what it holds is run."""
    _folder[:] = [] if folder is None else [folder]


def kept(function: Callable[..., PyTree], **options: Any) -> Callable[..., PyTree]:
    """Like `jax.jit(function, **options)`, for a function of pytrees that reads nothing else."""
    jitted, loaded = jax.jit(function, **options), dict[Any, Any]()

    def call(*arguments: PyTree) -> PyTree:
        if not _folder or jax.device_count() > 1:
            return jitted(*arguments)
        leaves, tree = jax.tree.flatten(arguments)
        kinds = tuple(map(jax.typeof, leaves))
        if (tree, kinds) not in loaded:
            loaded[tree, kinds] = _executable(function, options, tree, leaves)
        executable, result_tree = loaded[tree, kinds]
        return result_tree.unflatten(executable(*leaves))

    return call


def _executable(
    function: Callable[..., PyTree], options: dict[str, Any], tree: Any, leaves: list[Any]
) -> tuple[Any, Any]:
    named: dict[str, object] = {}
    name = function.__module__, function.__name__, options, [repr(jax.typeof(x)) for x in leaves]
    path = None
    with suppress(pickle.PicklingError, AttributeError, TypeError):
        key = hashlib.sha256(_surroundings() + _pickled((name, tree), named))
        path = _folder[0] / f"{key.hexdigest()}.program"
    if path is not None and path.exists():
        # A file that is cut off, or from another machine, is made again.
        with suppress(Exception):
            parts, result_tree = _Reader(io.BytesIO(path.read_bytes()), named).load()
            path.touch()
            return serialize_executable.deserialize_and_load(*parts), result_tree

    result_trees = []

    def flat(*leaves: Any) -> list[Any]:
        results, result_tree = jax.tree.flatten(function(*tree.unflatten(leaves)))
        result_trees.append(result_tree)
        return results

    if path is None:
        return jax.jit(flat, **options).lower(*leaves).compile(), result_trees[0]

    # What comes out of JAX's own cache cannot be stored again. A new name is never found there.
    flat.__name__ = f"{function.__name__}_{uuid.uuid4().hex}"
    with _not_cached_by_jax():
        executable = jax.jit(flat, **options).lower(*leaves).compile()
    with suppress(Exception):  # the cache only saves time
        _store(path, _pickled((serialize_executable.serialize(executable), result_trees[0]), named))
    return executable, result_trees[0]


@contextmanager
def _not_cached_by_jax() -> Iterator[None]:
    option = "jax_persistent_cache_min_compile_time_secs"
    before = jax.config.values[option]
    jax.config.update(option, math.inf)
    try:
        yield
    finally:
        if before < math.inf:  # or else another thread is compiling, and will put it back
            jax.config.update(option, before)


def _store(path: Path, content: bytes) -> None:
    temporary = path.with_name(f"{uuid.uuid4()}.program")
    temporary.write_bytes(content)
    temporary.replace(path)
    total = 0
    for each in sorted(path.parent.glob("*.program"), key=lambda p: -p.stat().st_mtime):
        total += each.stat().st_size
        if total > _MOST_BYTES:
            each.unlink()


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
def _surroundings() -> bytes:
    """All else that a compiled program depends on."""
    device = jax.devices()[0]
    settings = sorted((k, str(v)) for k, v in jax.config.values.items() if "cache" not in k)
    facts = jax.__version__, jaxlib.__version__, device.device_kind, device.client.platform_version
    digest = hashlib.sha256(
        repr((facts, settings, platform.uname()[:5], os.environ.get("XLA_FLAGS"))).encode()
    )
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.digest()
