"""Functions that the command compiles ahead of their use, side by side, and keeps on disk."""

import math
import threading
import uuid
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import jax
from jaxtyping import PyTree

from .program_files import ProgramFile, executable_in, used_last

_pool = ThreadPoolExecutor(3)
_folder: list[Path | None] = []  # empty in a library's process, where JAX does all this itself
_preloaded: dict[Path, Future[Any]] = {}
# Two programs for the test of stability, and three each for the trials and for the run.
_OF_A_RUN = 8


def keep_in(folder: Path | None) -> None:
    _folder[:] = [folder]


def preload() -> None:
    """A case is often run again, so the last run's programs load while Python still imports."""
    if compiles_ahead() and _folder[0] is not None:
        in_turn = ThreadPoolExecutor(1)
        for path in used_last(_folder[0], _OF_A_RUN):
            _preloaded[path] = in_turn.submit(executable_in, path)
        in_turn.shutdown(wait=False)


def compiles_ahead() -> bool:
    return bool(_folder) and jax.device_count() == 1


class Kept:
    """Like `jax.jit(function)`, for untraced calls of a function of pytrees alone."""

    def __init__(self, function: Callable[..., PyTree]) -> None:
        self._function, self._jitted = function, jax.jit(function)
        self._known: dict[Hashable, tuple[Future[Any], PyTree]] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: PyTree) -> PyTree:
        if not compiles_ahead():
            return self._jitted(*arguments)
        leaves, tree = jax.tree.flatten(arguments)
        executable, shapes = self._started(leaves, tree)
        return jax.tree.unflatten(jax.tree.structure(shapes), executable.result()(*leaves))

    def start(self, *arguments: PyTree) -> PyTree:
        """Begin to compile. Takes shapes for arrays, and returns those of the results."""
        return self._started(*jax.tree.flatten(arguments))[1]

    def _started(self, leaves: list[Any], tree: Any) -> tuple[Future[Any], PyTree]:
        kinds = tuple(map(_kind, leaves))
        with self._lock:
            if (tree, kinds) not in self._known:
                self._known[tree, kinds] = self._loaded_or_compiled(tree, kinds)
            return self._known[tree, kinds]

    def _loaded_or_compiled(self, tree: Any, kinds: tuple[Any, ...]) -> tuple[Future[Any], PyTree]:
        file = ProgramFile(_folder[0], (self._function.__name__, tree, kinds))
        result_trees = []

        def flat(*leaves: jax.Array) -> list[jax.Array]:
            results, result_tree = jax.tree.flatten(self._function(*tree.unflatten(leaves)))
            result_trees.append(result_tree)
            return results

        if file.path is not None:
            # What comes out of JAX's own cache cannot be stored again. A new name is not in it.
            flat.__name__ = f"{self._function.__name__}_{uuid.uuid4().hex}"

        def traced() -> Any:
            return jax.jit(flat).trace(*map(_shape, kinds))

        def compiled(lowered: Any) -> Any:
            with _not_cached_by_jax() if file.path else nullcontext():
                executable = lowered.compile()
            file.write(executable, (result_tree, results))
            return executable

        def loaded(path: Path) -> Any:
            early = _preloaded.pop(path, None)
            found = executable_in(path) if early is None or early.cancel() else early.result()
            return found or compiled(traced().lower())

        if file.path is not None and (stored := file.read()) is not None:
            result_tree, results = stored
            executable = _pool.submit(loaded, file.path)
        else:
            program = traced()
            result_tree = result_trees[0]
            results = list(map(_kind, program.jaxpr.out_avals))
            executable = _pool.submit(compiled, program.lower())
        return executable, result_tree.unflatten(map(_shape, results))


def _kind(leaf: Any) -> tuple[Any, ...]:
    """Asked of hundreds of leaves at each call, for which `dtype.name` is too slow."""
    x = leaf if hasattr(leaf, "weak_type") else jax.typeof(leaf)
    return x.shape, x.dtype.str, x.weak_type


def _shape(kind: tuple[Any, ...]) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(kind[0], kind[1], weak_type=kind[2])


_compiling: list[float] = []
_counting = threading.Lock()


@contextmanager
def _not_cached_by_jax() -> Iterator[None]:
    option = "jax_persistent_cache_min_compile_time_secs"
    with _counting:
        _compiling.append(jax.config.values[option])
        jax.config.update(option, math.inf)
    try:
        yield
    finally:
        with _counting:
            jax.config.update(option, _compiling.pop())
