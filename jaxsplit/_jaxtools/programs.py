"""Jaxprs that compare by structure, so that `jit` recognises a function traced afresh."""

import hashlib
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


class Program:
    def __init__(self, jaxpr: Jaxpr, function: Callable[..., Any]) -> None:
        self.jaxpr = jaxpr
        opaque: list[object] = []
        self._structure = _structure(jaxpr, opaque)
        self._hash = hash(self._structure)
        # Where the structure hides code, such as a custom derivative, rely on identity as jit does.
        leaves, tree = jax.tree.flatten(function)
        self._identity = (tree, list(filter(callable, leaves))) if opaque else None

    @cached_property
    def digest(self) -> str | None:
        """The same in every process; `None` if the structure does not say all."""
        text = repr(self._structure)
        readable = self._identity is None and " at 0x" not in text
        return hashlib.sha256(text.encode()).hexdigest() if readable else None

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Program)
            and self._structure == other._structure
            and self._identity == other._identity
        )

    def needs(self, argument: int) -> bool:
        """Whether the result depends on an argument."""
        needed = {v for v in self.jaxpr.outvars if not isinstance(v, Literal)}
        for equation in reversed(self.jaxpr.eqns):
            if needed.intersection(equation.outvars):
                needed.update(v for v in equation.invars if not isinstance(v, Literal))
        return self.jaxpr.invars[argument] in needed


def _structure(jaxpr: Any, opaque: list[object]) -> Hashable:
    numbers: dict[Any, int] = {}

    def atom(variable: Any) -> Hashable:
        if isinstance(variable, Literal):
            return describe(variable.val), str(variable.aval)
        return numbers.setdefault(variable, len(numbers)), str(variable.aval)

    def describe(value: Any) -> Hashable:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            inner = _structure(getattr(value, "jaxpr", value), opaque)
            return inner, describe(getattr(value, "consts", ()))
        if isinstance(value, tuple | list):
            return tuple(map(describe, value))
        if hasattr(value, "__array__") and not isinstance(value, type):
            if isinstance(value, jax.core.Tracer) or jnp.issubdtype(
                value.dtype, jax.dtypes.extended
            ):
                return object()  # unreadable, so never equal
            return value.shape, str(value.dtype), np.asarray(value).tobytes()
        if isinstance(value, jax.sharding.Mesh):  # callable, and part of every inner jit
            return value
        if callable(value) or hasattr(value, "call_wrapped") or " at 0x" in repr(value):
            opaque.append(value)
            return None
        return repr(value)

    inputs = tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars]))
    equations = tuple(
        (
            equation.primitive.name,
            tuple(map(atom, [*equation.invars, *equation.outvars])),
            tuple((key, describe(equation.params[key])) for key in sorted(equation.params)),
        )
        for equation in jaxpr.eqns
    )
    return inputs, equations, tuple(map(atom, jaxpr.outvars))
