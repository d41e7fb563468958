"""Control flow for both engines: JAX's own on JAX's arrays, and plain Python on NumPy's."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from .._types import Count
from .values import namespace

Carry = TypeVar("Carry")


def while_loop(unfinished: Callable[[Carry], Any], body: Callable[..., Any], carry: Carry) -> Carry:
    if namespace(carry) is not np:
        return jax.lax.while_loop(unfinished, body, carry)
    while unfinished(carry):
        carry = body(carry)
    return carry


def fori_loop(start: Count, stop: Count, body: Callable[..., Any], carry: Carry) -> Carry:
    if namespace(carry) is not np:
        return jax.lax.fori_loop(start, stop, body, carry)
    for index in range(int(start), int(stop)):
        carry = body(index, carry)
    return carry


def scan(body: Callable[..., Any], carry: Carry, inputs: PyTree) -> tuple[Carry, PyTree]:
    if namespace(carry, inputs) is not np:
        return jax.lax.scan(body, carry, inputs)
    outputs = []
    for index in range(len(jax.tree.leaves(inputs)[0])):
        carry, output = body(carry, member(inputs, index))
        outputs.append(output)
    return carry, stack(outputs)


def each(function: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    """`function` of one member of a stack after another."""
    return scan(lambda _, one: (None, function(one)), None, inputs)[1]


def when(condition: Any, change: Callable[..., Carry], value: Carry, *others: PyTree) -> Carry:
    """`change(value, *others)` if the condition holds, and else `value`."""
    if namespace(condition) is not np:
        return jax.lax.cond(condition, change, lambda old, *_: old, value, *others)
    return change(value, *others) if condition else value


def stacked(function: Callable[..., PyTree], axes: Any = 0) -> Callable[..., PyTree]:
    """`jax.vmap` of a function that returns vectors, and whose NumPy form broadcasts."""

    def of_stacks(*arguments: PyTree) -> PyTree:
        if namespace(arguments) is not np:
            return jax.vmap(function, axes)(*arguments)
        each_axis = axes if isinstance(axes, tuple) else [axes] * len(arguments)
        mapped = [x for x, axis in zip(arguments, each_axis, strict=True) if axis is not None]
        count = len(jax.tree.leaves(mapped)[0])
        return jax.tree.map(
            lambda x: x if x.ndim == 2 else np.broadcast_to(x, (count, len(x))),
            function(*arguments),
        )

    return of_stacks


def stack(members: list[PyTree]) -> PyTree:
    xp = namespace(members)
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *members)


def member(stack: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda x: x[index], stack)
