"""The numbers in a `Problem` by name, such as "bulk.beta.steel" or "args.position.0"."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._errors import InputError, real_array, shorten, suggest
from ..._jaxtools.arrays import store
from ..._jaxtools.values import is_concrete, namespace
from ..._operators.materials import NAMES, TENSORS
from ..._problem.problem import DEFAULT, Problem
from ..._problem.walls import Wall

COEFFICIENTS = tuple(f"{side}.{name}" for side in ("bulk", "surface") for name in NAMES)


# Views of the bulk's rho and beta, as `Coefficients.fluid` makes them.
FLUID = "bulk.density", "bulk.sound_speed"


class ReadsArgs(eqx.Module):
    """A function that is not handed `Problem.args`, and so holds a copy, kept up to date."""

    args: Any


def canonical(name: str) -> str:
    """Indices may be written as in Python: args.position[0]."""
    return re.sub(r"\[([0-9]+)\]", r".\1", name)


def fluid_part(name: str) -> str | None:
    """What follows a name of `FLUID`, such as ".water"; `None` for any other name."""
    found = re.fullmatch(r"bulk\.(?:density|sound_speed)(\..+|)", name)
    return found and found[1]


def wall_of(problem: Problem, name: str) -> str | None:
    """The part whose wall has this entry."""
    own = (part for part in problem.walls or () if f"{name}.".startswith(f"walls.{part}."))
    return max(own, key=len, default=None)


def with_branches(problem: Problem, part: str) -> Problem:
    """With each of that wall's numbers given for each of its branches."""
    if part not in (walls := problem.walls or {}):
        return problem
    return dataclasses.replace(problem, walls={**walls, part: Wall(*walls[part]._checked(part))})


def read(problem: Problem, name: str) -> np.ndarray | None:
    """The value of that name, if the problem has one."""
    if (part := fluid_part(name)) is not None:
        rho, beta = (read(problem, f"bulk.{own}{part}") for own in ("rho", "beta"))
        if rho is None or beta is None or beta.ndim > 1:
            return None
        return np.asarray(1 / beta if name.startswith(FLUID[0]) else (beta / rho) ** 0.5)
    leaves = _flatten(problem)[0]
    place = _place(leaves, name)
    if place is None:
        return None
    if not is_concrete(leaves[place[0]]):
        raise InputError(f"The starting value of {name} is traced. Give a concrete number.")
    return np.asarray(real_array(name, leaves[place[0]])[place[1]])


def replaced(problem: Problem, values: Mapping[str, Any]) -> Problem:
    """The problem with those of `values` that it has a place for."""
    (leaves, tree), values = _flatten(problem), dict(values)
    for part in {fluid_part(name) for name in values} - {None}:
        density, speed = (values.get(f"{n}{part}", read(problem, f"{n}{part}")) for n in FLUID)
        if density is not None and speed is not None:
            values |= {f"bulk.rho{part}": 1 / (density * speed**2), f"bulk.beta{part}": 1 / density}
    for name, value in values.items():
        if (place := _place(leaves, name)) is not None:
            key, index = place
            if not index:
                leaves[key] = value
                continue
            array = store(namespace(leaves[key], value).array(leaves[key], float), index, value)
            mirrored = key.startswith(TENSORS) and array.ndim == len(index) == 2
            leaves[key] = store(array, index[::-1], value) if mirrored else array
    args = tree.unflatten(leaves.values()).args
    return tree.unflatten(
        dataclasses.replace(leaf, args=args) if isinstance(leaf, ReadsArgs) else leaf
        for leaf in leaves.values()
    )


def is_off_diagonal(problems: Sequence[Problem], name: str) -> bool:
    """Whether `name` is such an entry of a tensor, which its mirror image follows."""
    places = (
        _place(_flatten(problem)[0], name) for problem in problems if name.startswith(TENSORS)
    )
    return any(place and len(set(place[1])) == 2 for place in places)


def with_part(problem: Problem, name: str) -> Problem:
    """If `name` is a coefficient's value on a part that has none of its own yet, add one."""
    if (wall := wall_of(problem, name)) is not None and name[-1].isdigit():
        return with_branches(problem, wall)
    if (region := fluid_part(name)) is not None:
        return with_part(with_part(problem, f"bulk.rho{region}"), f"bulk.beta{region}")
    side, _, rest = name.partition(".")
    coefficient, _, part = rest.partition(".")
    if f"{side}.{coefficient}" not in COEFFICIENTS or not part:
        return problem
    old = getattr(getattr(problem, side), coefficient)
    parts = old if isinstance(old, Mapping) else {DEFAULT: old}
    if part in parts or not _is_numeric(parts.get(DEFAULT)) or np.ndim(parts[DEFAULT]):
        return problem
    new = {**parts, part: parts[DEFAULT]}
    return eqx.tree_at(lambda p: getattr(getattr(p, side), coefficient), problem, new)


def missing(problem: Problem, name: str) -> InputError:
    known = [key for key, leaf in _flatten(problem)[0].items() if _is_numeric(leaf)]
    known += FLUID
    if name in (*COEFFICIENTS, *FLUID):
        parts = [key for key in known if key.startswith(f"{name}.")]
        remedy = f"Name its parts: {shorten(parts, 200)}." if parts else "Start it from a number."
        return InputError(f"unknowns: {name} is not a single number or an array. {remedy}")
    return InputError(
        f"unknowns: the problem has no number named {shorten(name)}. {suggest(name, known)}"
    )


def _flatten(problem: Problem) -> tuple[dict[str, Any], Any]:
    pairs, tree = jax.tree.flatten_with_path(
        problem, lambda x: _is_numeric(x) or isinstance(x, ReadsArgs)
    )
    leaves: dict[str, Any] = {}
    for path, leaf in pairs:
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if name in leaves:
            raise InputError(f"Two entries of the problem are both called {name}. Rename one.")
        leaves[name] = leaf
    return leaves, tree


def _is_numeric(value: Any) -> bool:
    if type(value) in (list, tuple):
        if value and all(type(row) is list and len(row) == len(value) <= 3 for row in value):
            value = [x for row in value for x in row]  # a tensor
        return bool(value) and all(
            _is_numeric(x) and getattr(x, "ndim", 0) == 0 and type(x) not in (list, tuple)
            for x in value
        )
    if isinstance(value, np.ndarray | np.number | jax.Array):
        return any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer))
    return type(value) in (int, float)


def _place(leaves: Mapping[str, Any], name: str) -> tuple[str, tuple[int, ...]] | None:
    """The leaf, and an index into it."""
    index: tuple[int, ...] = ()
    while name not in leaves:
        name, _, last = name.rpartition(".")
        if not re.fullmatch("[0-9]{1,9}", last):
            return None
        index = (int(last), *index)
    if not _is_numeric(leaves[name]):
        return None
    shape = np.shape(jax.tree.map(lambda x: np.broadcast_to(0, np.shape(x)), leaves[name]))
    fits = len(index) <= len(shape) and all(i < n for i, n in zip(index, shape, strict=False))
    return (name, index) if fits else None
