"""Users' functions, traced once into a program and its data.

A lambda made afresh in every call, or one that closes over other arrays or numbers, then causes no
recompilation. The data are ordinary differentiable leaves.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jax.typing import DTypeLike
from jaxtyping import PyTree

from .._errors import InputError, shorten
from .._types import Array, Number
from .interpreter import Interpreted, Unsupported, interpreted, shared
from .programs import Program, with_changing_numbers_apart
from .sharded import evaluated, per_device, untyped
from .tree import Tree, static
from .values import is_concrete, namespace

_TRACING_ERRORS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


_CHUNKS = 16, 1024, 16384


class _NotTraceable(InputError):
    pass


class WrongShape(InputError):
    pass


class Traced(Tree):
    """A function of one point. `by` lists the arguments, all numbers, to differentiate it by."""

    constants: list[Array]
    numbers: list[Array]
    program: Program = static()

    def __call__(self, *arguments: Number | Array, by: tuple[int, ...] = ()) -> jax.Array:
        if not by:
            return evaluated(self.program.jaxpr, self.constants, *arguments, *self.numbers)[0]
        index, x = by[0], jnp.asarray(arguments[by[0]])

        def of_one(x: jax.Array) -> jax.Array:
            return self(*arguments[:index], x, *arguments[index + 1 :], by=by[1:])

        return jax.jvp(of_one, (x,), (jnp.ones_like(x),))[1]

    def at_time(self, t: Array, by: tuple[int, ...] = ()) -> Array:
        """Of a signal."""
        return self.in_numpy(t, by=by) if namespace(t) is np else self(t, by=by)

    def at_nodes(self, t: Array, points: Array, *states: Array, by: tuple[int, ...] = ()) -> Array:
        """Of a function of (t, x, …), at one time and many points."""
        if namespace(t, points, states) is np:
            return self.in_numpy(np.asarray(t)[..., None], points, *states, by=by)
        axes = None, *[0] * (1 + len(states))
        return jax.vmap(partial(self, by=by), axes)(t, points, *states)

    def in_numpy(self, *arguments: Any, by: tuple[int, ...] = ()) -> np.ndarray:
        """For concrete arguments with further axes in front, which broadcast."""
        kinds = [variable.aval for variable in self.program.jaxpr.invars[: len(arguments)]]
        arrays = [np.asarray(x, kind.dtype) for x, kind in zip(arguments, kinds, strict=True)]  # type: ignore[attr-defined]
        ranks = [kind.ndim for kind in kinds]  # type: ignore[attr-defined]
        shapes = [x.shape[: x.ndim - own] for x, own in zip(arrays, ranks, strict=True)]
        shape = np.broadcast_shapes(*shapes)
        if (run := self._interpreted(by)) is not None:
            rank = len(shape)
            # The only argument with an axis of its own is the point.
            moved = [
                np.moveaxis(x, -1, 0) if own else x for x, own in zip(arrays, ranks, strict=True)
            ]
            inputs = [
                x.reshape(x.shape[:own] + (1,) * (rank - len(lead)) + lead)
                for x, own, lead in zip(moved, ranks, shapes, strict=True)
            ]
            with suppress(Unsupported), np.errstate(all="ignore"):
                values = run(rank, *inputs)
                own = values.ndim - rank
                values = values.transpose(*range(own, values.ndim), *range(own))
                return values + np.zeros(shape + (1,) * own, values.dtype)
        flat = [
            np.broadcast_to(x, shape + x.shape[len(lead) :]).reshape(-1, *x.shape[len(lead) :])
            for x, lead in zip(arrays, shapes, strict=True)
        ]
        values = _in_chunks(self, by, flat)
        return values.reshape(shape + values.shape[1:])

    def _interpreted(self, by: tuple[int, ...]) -> Callable[..., np.ndarray] | None:
        known = vars(self).setdefault("_known", {})
        if by not in known:
            try:
                run = _interpreter(self.program, by)
                constants, numbers = jax.tree.map(np.asarray, (self.constants, self.numbers))
            except (Unsupported, TypeError):  # the second for a random key
                known[by] = None
            else:
                known[by] = lambda rank, *inputs: run(
                    rank,
                    *(shared(x, rank) for x in constants),
                    *inputs,
                    *(shared(x, rank) for x in numbers),
                )[0]
        return known[by]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_known"}


@lru_cache(maxsize=256)
def _interpreter(program: Program, by: tuple[int, ...]) -> Interpreted:
    """Its inputs are the constants, the arguments and the numbers."""
    jaxpr, count = program.jaxpr, len(program.jaxpr.constvars)
    if not by:
        return interpreted(jaxpr)

    def derivative(*inputs: jax.Array) -> jax.Array:
        return Traced(list(inputs[:count]), [], program)(*inputs[count:], by=by)

    closed = jax.make_jaxpr(derivative)(*(x.aval for x in (*jaxpr.constvars, *jaxpr.invars)))
    run = interpreted(closed.jaxpr)
    return lambda rank, *inputs: run(rank, *(shared(x, rank) for x in closed.consts), *inputs)


def _in_chunks(function: Traced, by: tuple[int, ...], arguments: list[np.ndarray]) -> np.ndarray:
    """For what NumPy cannot interpret. The chunks have few sizes, since each is compiled."""
    count, chunks = len(arguments[0]), []
    size = next((size for size in _CHUNKS if size >= count), _CHUNKS[-1])
    arguments = [x if count else np.zeros((1, *x.shape[1:]), x.dtype) for x in arguments]
    with jax.ensure_compile_time_eval():
        for start in range(0, max(count, 1), size):
            rows = np.arange(start, start + size)
            chunks.append(_chunk(function, by, *(x.take(rows, 0, mode="clip") for x in arguments)))
    return np.concatenate(chunks)[:count]


@partial(jax.jit, static_argnums=1)
def _chunk(function: Traced, by: tuple[int, ...], *arguments: Array) -> jax.Array:
    return jax.vmap(partial(function, by=by))(*arguments)


def trace(
    name: str,
    function: Callable[..., PyTree],
    signature: str,
    shapes: Sequence[tuple[int, ...]],
    dtype: DTypeLike,
    result: tuple[int, ...] = (),
    args: tuple[PyTree, ...] = (),
) -> Traced:
    """Trace `function(*arrays of the given shapes, *args)`. `signature` is for messages."""
    if not callable(function):
        raise InputError(f"{name} must be a function {signature}, not {shorten(function)}.")
    leaves, tree = jax.tree.flatten((function, args))
    numeric = [index for index, leaf in enumerate(leaves) if _is_numeric(leaf)]
    numbers = [_in_precision(leaves[index], dtype) for index in numeric]

    def flat(*inputs: jax.Array) -> jax.Array:
        given = dict(zip(numeric, inputs[len(shapes) :], strict=True))
        function, args = jax.tree.unflatten(
            tree, [given.get(i, leaf) for i, leaf in enumerate(leaves)]
        )
        value = function(*inputs[: len(shapes)], *args)
        if value is None or isinstance(value, str | dict):
            raise InputError(f"{name} must return a number, not {shorten(value)}.")
        value = jnp.asarray(value)
        if value.shape != result or jnp.iscomplexobj(value):
            wanted = f"a real array of shape {result}" if result else "one real number"
            raise WrongShape(
                f"{name}{signature} is called at one point and must return {wanted}, "
                f"not {value.dtype} of shape {value.shape}."
            )
        return value.astype(dtype)

    try:
        with untyped():
            closed = jax.make_jaxpr(flat)(
                *(jax.ShapeDtypeStruct(s, dtype) for s in shapes), *numbers
            )
    except _TRACING_ERRORS as error:
        raise _NotTraceable(
            f"{name} cannot be traced by JAX. Write it with jax.numpy instead of numpy or math, "
            "and with jnp.where instead of if."
        ) from error
    except (TypeError, KeyError, IndexError) as error:
        raise InputError(
            f"{name} failed when called as {name}{signature}: {type(error).__name__}: {error}"
        ) from error
    _check_indices(name, closed.jaxpr)
    jaxpr, changing = with_changing_numbers_apart(name, closed.jaxpr)
    return Traced([*closed.consts, *changing], numbers, Program(jaxpr, function))


def _is_numeric(leaf: object) -> bool:
    """Python ints stay as they are, so that they can be exponents and loop counts."""
    is_array = isinstance(leaf, np.ndarray | np.floating) and leaf.dtype.kind in "fiubc"
    return is_array or isinstance(leaf, float | jax.Array)


def _in_precision(leaf: float | Array, dtype: DTypeLike) -> Array:
    if isinstance(leaf, float):
        return np.asarray(leaf, dtype)
    return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf


def _check_indices(name: str, jaxpr: Any) -> None:
    """JAX clamps an index that is out of range, so x[2] in 2D would silently mean x[1]."""
    chosen = {}  # an index passes through a selection that wraps negative ones
    for equation in jaxpr.eqns:
        if equation.primitive.name == "select_n" and isinstance(equation.invars[1], Literal):
            chosen[equation.outvars[0]] = equation.invars[1]
        elif equation.primitive.name == "dynamic_slice" and len(equation.invars) == 2:
            array, index = equation.invars
            index = index if isinstance(index, Literal) else chosen.get(index)
            if index is not None and index.val >= (length := array.aval.shape[0]):
                raise InputError(
                    f"{name} asks for entry {int(index.val)} of a vector of length {length}. "
                    "A point x has one entry per dimension of the mesh, counted from 0."
                )


def evaluate(
    name: str,
    function: Callable[..., PyTree],
    points: np.ndarray,
    dtype: DTypeLike,
    result: tuple[int, ...] = (),
) -> Array:
    """A user's function of x at points (..., dim); in NumPy unless it closes over traced values."""
    finest = jax.dtypes.canonicalize_dtype(float)  # since positions need more digits than values
    try:
        traced = trace(name, function, "(x)", [points.shape[-1:]], finest, result)
    except _NotTraceable:
        if not is_concrete(points):
            raise
        return _one_by_one(name, function, points, result).astype(dtype)
    if not is_concrete((traced, points)):
        return at_points(traced, points.astype(finest)).astype(dtype)
    with np.errstate(over="ignore"):
        return traced.in_numpy(points).astype(dtype, copy=False)


@per_device
@jax.jit
def at_points(function: Callable[..., PyTree], points: Array) -> jax.Array:
    points = jax.lax.optimization_barrier(points)  # or an outer jit would fold them, slowly
    values = jax.vmap(function)(points.reshape(-1, points.shape[-1]))
    return values.reshape(*points.shape[:-1], *values.shape[1:])


def _one_by_one(
    name: str, function: Callable[..., PyTree], points: np.ndarray, result: tuple[int, ...]
) -> Array:
    try:
        with jax.ensure_compile_time_eval():
            values = [np.asarray(function(x), float) for x in points.reshape(-1, points.shape[-1])]
        return np.reshape(values, points.shape[:-1] + result)
    except (*_TRACING_ERRORS, ValueError) as error:
        raise WrongShape(
            f"{name}(x) must return an array of shape {result} for one point. Where it depends "
            "on traced values, write it with jax.numpy, and with jnp.where instead of if."
        ) from error
