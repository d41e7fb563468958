"""Users' functions in NumPy, for many points at once and without compiling them.

The jaxpr is of one point. Each value here has its axes, followed by those of the points, which
broadcast. So an equation's own axis numbers stay as they are.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from string import ascii_letters
from typing import Any

import numpy as np
import scipy.special
from jax.extend.core import Jaxpr, Literal

# From the number of the points' axes and the inputs, to the outputs.
Interpreted = Callable[..., list[np.ndarray]]


class Unsupported(Exception):
    """The function has an operation that is not in the tables below."""


def interpreted(jaxpr: Jaxpr) -> Interpreted:
    steps = [(_operation(equation), equation.invars, equation.outvars) for equation in jaxpr.eqns]

    def run(rank: int, *inputs: np.ndarray) -> list[np.ndarray]:
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(atom: Any) -> np.ndarray:
            if isinstance(atom, Literal):
                return shared(np.asarray(atom.val, atom.aval.dtype), rank)  # type: ignore[attr-defined]
            return known[atom]

        for operation, sources, targets in steps:
            known.update(zip(targets, operation(rank, *map(read, sources)), strict=True))
        return list(map(read, jaxpr.outvars))

    return run


def shared(value: Any, rank: int) -> np.ndarray:
    """A value that is the same at all points."""
    return np.asarray(value)[(..., *[None] * rank)]


def _operation(equation: Any) -> Interpreted:
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        inner = params[_CALLS[name]]
        run = interpreted(inner.jaxpr)
        return lambda rank, *x: run(rank, *(shared(c, rank) for c in inner.consts), *x)
    result = equation.outvars[0].aval if equation.outvars else None
    if result is None or not isinstance(result.dtype, np.dtype) or result.dtype.kind == "V":
        raise Unsupported
    # Whole numbers divide and round otherwise in XLA.
    if name in _ELEMENTWISE and (result.dtype.kind in "fc" or name not in ("div", "rem", "pow")):
        function = _ELEMENTWISE[name]
        return lambda _, *x: [function(*x).astype(result.dtype, copy=False)]
    if name in _REDUCTIONS:
        return lambda _, x: [_REDUCTIONS[name](x, axis=params["axes"]).astype(result.dtype)]
    if name == "unstack":
        return lambda _, x: list(np.moveaxis(x, params["axis"], 0))
    if name not in _OTHERS:
        raise Unsupported
    rule = partial(_OTHERS[name], shape=result.shape, params=params)
    return lambda rank, *x: [rule(rank, *x).astype(result.dtype, copy=False)]


def _points(x: np.ndarray, rank: int) -> tuple[int, ...]:
    return x.shape[x.ndim - rank :]


def _reshape(rank: int, x: np.ndarray, *, shape: Any, params: Any) -> np.ndarray:
    if params.get("dimensions") is not None and "new_sizes" in params:
        raise Unsupported
    return x.reshape(*shape, *_points(x, rank))


def _broadcast(rank: int, x: np.ndarray, *, shape: Any, params: Any) -> np.ndarray:
    new = [axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"]]
    return np.broadcast_to(np.expand_dims(x, new), (*shape, *_points(x, rank)))


def _alike(rank: int, parts: Sequence[np.ndarray]) -> list[np.ndarray]:
    points = np.broadcast_shapes(*(_points(x, rank) for x in parts))
    return [np.broadcast_to(x, (*x.shape[: x.ndim - rank], *points)) for x in parts]


def _slice(rank: int, x: np.ndarray, *, shape: Any, params: Any) -> np.ndarray:
    strides = params["strides"] or [1] * len(shape)
    return x[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _dynamic_slice(rank: int, x: np.ndarray, *starts: np.ndarray, shape: Any, params: Any) -> Any:
    if any(start.size > 1 for start in starts):
        raise Unsupported
    limits = zip(starts, shape, x.shape, strict=False)
    firsts = [max(0, min(start.item(), length - size)) for start, size, length in limits]
    return x[tuple(slice(first, first + size) for first, size in zip(firsts, shape, strict=True))]


def _dot(rank: int, a: np.ndarray, b: np.ndarray, *, shape: Any, params: Any) -> np.ndarray:
    summed, batched = params["dimension_numbers"]
    left, right = list(ascii_letters[: a.ndim - rank]), list(ascii_letters[26:][: b.ndim - rank])
    for i, j in (*zip(*summed, strict=True), *zip(*batched, strict=True)):
        right[j] = left[i]
    kept = [left[i] for i in batched[0]] + [c for c in left + right if (c in left) != (c in right)]
    return np.einsum(f"{''.join(left)}...,{''.join(right)}...->{''.join(kept)}...", a, b)


def _whole_power(x: np.ndarray, exponent: int) -> np.ndarray:
    """By products, since `np.power` is many times slower."""
    if exponent < 0:
        return 1 / _whole_power(x, -exponent)
    if exponent < 2:
        return x if exponent else np.ones_like(x)
    half = _whole_power(x * x, exponent // 2)
    return half * x if exponent % 2 else half


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return reduce(
        lambda old, k: np.where(which == k, cases[k], old), range(1, len(cases)), cases[0]
    )


_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_SAME_NAMES = (
    "abs acos acosh add asin asinh atan atan2 atanh cbrt ceil conj cos cosh exp exp2 expm1 floor "
    "imag log log1p pow real sign sin sinh sqrt square tan tanh"
)
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAMES.split()},
    **dict.fromkeys(("convert_element_type", "copy", "stop_gradient"), np.asarray),
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "rem": np.fmod,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "is_finite": np.isfinite,
    "erf": scipy.special.erf,
    "erfc": scipy.special.erfc,
    "logistic": scipy.special.expit,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "clamp": lambda low, x, high: np.clip(x, low, high),
    "complex": lambda real, imag: real + 1j * imag,
    "select_n": _select,
}
_REDUCTIONS: dict[str, Callable[..., Any]] = {
    "reduce_sum": np.sum,
    "reduce_prod": np.prod,
    "reduce_max": np.max,
    "reduce_min": np.min,
    "reduce_and": np.all,
    "reduce_or": np.any,
}
_OTHERS: dict[str, Callable[..., np.ndarray]] = {
    "squeeze": _reshape,
    "reshape": _reshape,
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "dot_general": _dot,
    "integer_pow": lambda _, x, *, shape, params: _whole_power(x, params["y"]),
    "stack": lambda rank, *x, shape, params: np.stack(_alike(rank, x), params["axis"]),
    "concatenate": lambda rank, *x, shape, params: np.concatenate(
        _alike(rank, x), params["dimension"]
    ),
}
