"""Expressions in the shape of the functions that a `Problem` takes."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._calibration.fitting.entries import ReadsArgs
from .expression import Expression


def _coordinates(x: Any) -> dict[str, Any]:
    return {name: x[axis] if axis < len(x) else 0.0 for axis, name in enumerate("xyz")}


class OfPlace(ReadsArgs):
    expression: Expression = eqx.field(static=True)

    def __call__(self, x: Any) -> Any:
        return self.expression(self.args | _coordinates(x), jnp)


class Vector(ReadsArgs):
    components: tuple[Expression, ...] = eqx.field(static=True)

    def __call__(self, x: Any) -> Any:
        return jnp.array([each(self.args | _coordinates(x), jnp) for each in self.components])


class Tensor(ReadsArgs):
    rows: tuple[tuple[Expression, ...], ...] = eqx.field(static=True)

    def __call__(self, x: Any) -> Any:
        return jnp.stack([Vector(self.args, row)(x) for row in self.rows])


class OfTime(ReadsArgs):
    expression: Expression = eqx.field(static=True)

    def __call__(self, t: Any) -> Any:
        return self.expression(self.args | {"t": t}, jnp)


@dataclass(frozen=True)
class Source:
    expression: Expression

    def __call__(self, t: Any, x: Any, u: Any, args: Any) -> Any:
        return self.expression(args | _coordinates(x) | {"t": t, "u": u}, jnp)


@dataclass(frozen=True)
class Damping:
    """A parameter named v wins over the velocity."""

    expression: Expression

    def __call__(self, t: Any, x: Any, u: Any, v: Any, args: Any) -> Any:
        return self.expression({"v": v} | args | _coordinates(x) | {"t": t, "u": u}, jnp)


@dataclass(frozen=True)
class Map:
    components: tuple[Expression, ...]

    def __call__(self, x: Any, args: Any) -> Any:
        return Vector(args, self.components)(x)


@dataclass(frozen=True)
class Motion:
    expression: Expression

    def __call__(self, t: Any, x: Any, args: Any) -> Any:
        return self.expression(args | _coordinates(x) | {"t": t}, jnp)


class Driven(eqx.Module):
    """A motion that is the same all over its part."""

    signal: Any
    amplitude: float

    def __call__(self, t: Any, x: Any, args: Any) -> Any:
        return self.amplitude * self.signal(t)


@dataclass(frozen=True)
class Predicate:
    expression: Expression
    args: dict[str, float]

    def __call__(self, x: Any) -> Any:
        return np.not_equal(self.expression(self.args | _coordinates(x), np), 0)
