"""Jaxprs that compare by structure, so that `jit` recognises a function traced afresh."""

from collections.abc import Callable, Hashable
from functools import cached_property, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var


class Program:
    def __init__(self, jaxpr: Jaxpr, function: Callable[..., Any]) -> None:
        self.jaxpr = jaxpr
        opaque: list[object] = []
        self._structure = _structure(jaxpr, opaque)
        self._hash = hash(self._structure)
        # Where the structure hides code, such as a custom derivative, rely on identity as jit does.
        leaves, tree = jax.tree.flatten(function)
        self._identity = (tree, list(filter(callable, leaves))) if opaque else None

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
        return self.jaxpr.invars[argument] in self._needed

    @cached_property
    def _needed(self) -> set[Any]:
        needed = {v for v in self.jaxpr.outvars if not isinstance(v, Literal)}
        for equation in reversed(self.jaxpr.eqns):
            if needed.intersection(equation.outvars):
                needed.update(v for v in equation.invars if not isinstance(v, Literal))
        return needed


def with_changing_numbers_apart(name: str, jaxpr: Jaxpr) -> tuple[Jaxpr, list[np.ndarray]]:
    """Numbers in which it differs from an earlier function of its form become further constants.

    So a function that closes over a changing float is compiled twice, not for every value.
    """
    places = [
        (i, j)
        for i, equation in enumerate(jaxpr.eqns)
        for j, atom in enumerate(equation.invars)
        if _is_float(atom)
    ]
    literals: list[Any] = [jaxpr.eqns[i].invars[j] for i, j in places]
    values = [np.asarray(literal.val, literal.aval.dtype) for literal in literals]
    first, changed = _history(name, _structure(jaxpr, [], blind=True))
    for index, value in enumerate(values):
        if first.setdefault(index, value.tobytes()) != value.tobytes():
            changed.add(index)
    if not (chosen := sorted(changed)):
        return jaxpr, []
    variables, equations = [Var(literals[index].aval) for index in chosen], list(jaxpr.eqns)
    for index, variable in zip(chosen, variables, strict=True):
        i, j = places[index]
        inputs = equations[i].invars
        equations[i] = equations[i].replace(invars=[*inputs[:j], variable, *inputs[j + 1 :]])
    jaxpr = jaxpr.replace(constvars=[*jaxpr.constvars, *variables], eqns=equations)
    return jaxpr, [values[index] for index in chosen]


@lru_cache(maxsize=256)
def _history(name: str, form: Hashable) -> tuple[dict[int, bytes], set[int]]:
    """The first value of each number, and which of them have changed."""
    return {}, set()


def _is_float(atom: object) -> bool:
    return isinstance(atom, Literal) and jnp.issubdtype(atom.aval.dtype, jnp.floating)  # type: ignore[attr-defined]


def _structure(jaxpr: Any, opaque: list[object], blind: bool = False) -> Hashable:
    """If `blind`, without the values of its own floats."""
    numbers: dict[Any, int] = {}

    def atom(variable: Any) -> Hashable:
        if isinstance(variable, Literal):
            value = None if blind and _is_float(variable) else describe(variable.val)
            return value, str(variable.aval)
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
