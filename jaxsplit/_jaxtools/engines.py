"""The two engines. The same code runs on both, and the kind of its arrays decides which it is.

On JAX's arrays it is traced and compiled. On NumPy's it runs at once, with SciPy's sparse solvers.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any, Literal, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import ThreadpoolController

from .values import namespace

Engine: TypeAlias = Literal["jax", "scipy"]
Function = TypeVar("Function", bound=Callable[..., Any])

_lock = threading.Lock()
_limits: list[Any] = []  # one for each caller that is inside `eagerly`


@contextmanager
def eagerly() -> Iterator[None]:
    """Around work in NumPy. As in a compiled program, an overflow shows only in the results.

    BLAS keeps to one thread: on a busy machine, its others slow SuperLU many times over.
    """
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        with _lock:
            if (first := _limits.pop()) is not None:
                first.restore_original_limits()


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (it finds only the libraries that are loaded)

    return ThreadpoolController()


def on_engine(
    function: Function, deciding: Callable[..., Any], static: tuple[int, ...] = ()
) -> Function:
    """`function` as it is if `deciding(*arguments)` gives NumPy's arrays, and else compiled."""

    @wraps(function)
    def of_arrays(*arguments: Any) -> Any:
        # Only under `jax.disable_jit` is anything left to convert.
        numbered = enumerate(arguments)
        return function(*(x if i in static else jax.tree.map(jnp.asarray, x) for i, x in numbered))

    compiled = jax.jit(of_arrays, static_argnums=static)

    @wraps(function)
    def dispatched(*arguments: Any) -> Any:
        if namespace(deciding(*arguments)) is not np:
            return compiled(*arguments)
        with eagerly():
            return function(*arguments)

    dispatched.compiled = compiled  # type: ignore[attr-defined]
    return cast(Function, dispatched)


def for_users(results: Any) -> Any:
    """As JAX's arrays, whichever engine made them. `jnp.asarray` would compile a copy for each."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), results)
