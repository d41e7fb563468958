"""The unknowns as one vector, and the unit-free coordinates that optimisers move in."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._errors import InputError, real_array, shorten, suggest
from ..._jaxtools.values import namespace
from ..._mesh.mesh import Mesh
from ..._operators.materials import TENSORS
from ..._problem.problem import Problem
from ..._problem.walls import KINDS
from ..data.measurements import Measurements
from ..data.records import Data, highest_omega
from ..data.spectra import Spectrum
from . import entries

DELAY = "sensors.delay"
# Of each sensor, with their neutral values. They enter linearly.
LINEAR = {"gain": 1.0, "offset": 0.0}
# A wall's number moves in steps of at least this share of its branch's impedance.
_LEAST_SHARE = 0.1


class Unknown(NamedTuple):
    path: str
    shape: tuple[int, ...]
    span: slice  # of the vector


class Unknowns:
    """Coordinates y give values θ = start + scale · sinh(y).

    That is linear near the start, so a bound of 0 can be reached, and logarithmic far from it.
    """

    def __init__(
        self,
        mesh: Mesh,
        problems: Sequence[Problem],
        bounds: Any,
        fields: Iterable[str],
        data: Sequence[Data],
    ) -> None:
        if not isinstance(bounds, Mapping) or not bounds:
            raise InputError(
                'unknowns must map names to bounds, like {"bulk.delta": (0, 1)}, '
                f"not {shorten(bounds)}."
            )
        self.problems, self.by_name = list(problems), dict[str, Unknown]()
        columns, size, fields = [], 0, set(fields)
        self.sensors = list(dict.fromkeys(n for each in data for n in getattr(each, "names", ())))
        for name, pair in self._with_each_kind(_with_each_sensor(bounds, data)).items():
            if str(name).startswith("sensors."):
                path, start = name, np.array(LINEAR.get(name.rpartition(".")[2], 0.0))
            else:
                path = entries.canonical(str(name))
                start = self._start(mesh, path, name in fields)
            self.by_name[name] = Unknown(path, start.shape, slice(size, size := size + start.size))
            signed = entries.is_off_diagonal(self.problems, path)
            columns.append(_with_bounds(path, start, pair, signed, self._sizes(path, start, data)))
        self.start, self.lower, self.upper, self.scale = np.hstack(columns)
        # Per kind and sensor, the entry of the vector, or -1. A last sensor stands for none.
        self.linear = np.array(
            [[self.place(f"sensors.{n}.{kind}") for n in self.sensors] + [-1] for kind in LINEAR]
        )
        self.searched = np.setdiff1d(np.arange(size), self.linear)
        self.in_problem = np.setdiff1d(self.searched, self.place(DELAY))
        if (delay := self.place(DELAY)) >= 0:
            if not np.isfinite([self.lower[delay], self.upper[delay]]).all():
                raise InputError(f"unknowns: {DELAY} needs finite bounds.")
            self.scale[delay] = (self.upper[delay] - self.lower[delay]) / 4
        self.y_bounds = self.coordinates(self.lower), self.coordinates(self.upper)

    def of_walls(self) -> dict[str, np.ndarray]:
        """By part, which entries of the vector are its wall's."""
        found: dict[str, np.ndarray] = {}
        for unknown in self.by_name.values():
            for part in filter(None, {entries.wall_of(p, unknown.path) for p in self.problems}):
                found.setdefault(part, np.zeros(len(self.start), bool))[unknown.span] = True
        return found

    def place(self, name: str) -> int:
        return self.by_name[name].span.start if name in self.by_name else -1

    def delay(self, vector: Any) -> Any:
        return vector[self.place(DELAY)] if DELAY in self.by_name else 0.0

    def instruments(self, vector: Any) -> Any:
        """The gains and the offsets, (2, sensors + 1)."""
        neutral = np.array(list(LINEAR.values()))[:, None]
        return namespace(vector).where(self.linear < 0, neutral, vector[self.linear])

    @property
    def labels(self) -> list[str]:
        """One per entry of the vector."""
        return [
            name + "".join(f"[{i}]" for i in index)
            for name, unknown in self.by_name.items()
            for index in np.ndindex(unknown.shape)
        ]

    def coordinates(self, vector: np.ndarray) -> np.ndarray:
        return np.arcsinh((vector - self.start) / self.scale)

    def at(self, y: np.ndarray) -> np.ndarray:
        return np.clip(self.start + self.scale * np.sinh(y), self.lower, self.upper)

    def named(self, vector: Any) -> dict[str, Any]:
        values = {name: vector[u.span].reshape(u.shape) for name, u in self.by_name.items()}
        if isinstance(vector, np.ndarray):
            return {name: v if v.ndim else float(v) for name, v in values.items()}
        return values

    def vector(self, values: Any) -> Any:
        shapes = {name: unknown.shape for name, unknown in self.by_name.items()}
        if not isinstance(values, Mapping) or shapes != {k: np.shape(v) for k, v in values.items()}:
            raise InputError(f"values must be a dict with these names and shapes: {shapes}.")
        return jnp.concatenate([jnp.ravel(jnp.asarray(values[name], float)) for name in shapes])

    def filled(self, vector: Any) -> list[Problem]:
        values = {self.by_name[name].path: value for name, value in self.named(vector).items()}
        return [entries.replaced(problem, values) for problem in self.problems]

    def _with_each_kind(self, bounds: dict[str, Any]) -> dict[str, Any]:
        """A whole wall becomes its three kinds of numbers."""
        expanded: dict[str, Any] = {}
        for name, pair in bounds.items():
            part, names = str(name).removeprefix("walls."), [name]
            walls = [p.walls[part] for p in self.problems if p.walls and part in p.walls]
            if walls and part != name:
                names = [f"{name}.{kind}" for kind in KINDS]
                if walls[0]._checked(name).shape[1] > 1:
                    self.problems = [entries.with_branches(p, part) for p in self.problems]
            expanded |= {n: bounds.get(n, pair) for n in names}
        return expanded

    def _sizes(self, path: str, start: np.ndarray, data: Sequence[Data]) -> np.ndarray:
        """Of its entries. A wall's differ widely, and a zero takes its measure from its branch."""
        for problem in self.problems:
            if problem.walls and (part := entries.wall_of(problem, path)) is not None:
                factors = (max(map(highest_omega, data)) / 2) ** np.array([[1.0], [0], [-1]])
                shares = _LEAST_SHARE * (factors * problem.walls[part]._checked(part)).max(axis=0)
                kind, _, index = path.removeprefix(f"walls.{part}.").partition(".")
                least = shares / factors[KINDS.index(kind)]
                return np.maximum(start, least if start.ndim else least[int(index or 0)]).ravel()
        return np.full(start.size, np.abs(start).mean())

    def _start(self, mesh: Mesh, path: str, field: bool) -> np.ndarray:
        for other in (unknown.path for unknown in self.by_name.values()):
            if f"{other}.".startswith(f"{path}.") or f"{path}.".startswith(f"{other}."):
                raise InputError(f"unknowns: {other} and {path} overlap. Keep one.")
            if sum(entries.fluid_part(n) is not None for n in (path, other)) == 1 and any(
                n.startswith(("bulk.rho", "bulk.beta")) for n in (path, other)
            ):
                raise InputError(f"unknowns: {other} and {path} describe the same fluid. Keep one.")
        self.problems = [entries.with_part(problem, path) for problem in self.problems]
        starts = [s for problem in self.problems if (s := entries.read(problem, path)) is not None]
        if not starts:
            raise entries.missing(self.problems[0], path)
        if any(not np.array_equal(start, starts[0], equal_nan=True) for start in starts):
            raise InputError(
                f"The experiments share the unknown {path}, but start it from different values. "
                "Give it one start, or another name in each experiment."
            )
        if path.startswith(TENSORS) and starts[0].ndim > 1:
            raise InputError(
                f"unknowns: {path} is a symmetric tensor. Name its entries, such as {path}.0.0, "
                f"{path}.0.1 and {path}.1.1."
            )
        if field and not starts[0].ndim:
            count = len(mesh.cells if path.startswith("bulk") else mesh._facets.corners)
            return np.full(count, starts[0])
        return starts[0]


def _with_each_sensor(bounds: Mapping[str, Any], data: Sequence[Data]) -> dict[str, Any]:
    """`*` becomes each sensor that has no bounds of its own."""
    traces = [each for each in data if isinstance(each, Measurements)]
    spectra = [each for each in data if isinstance(each, Spectrum)]
    known = [f"sensors.{n}.gain" for each in (*traces, *spectra) for n in each.names]
    known += [f"sensors.{n}.offset" for each in traces for n in each.names]
    known += [DELAY] * bool(traces or any(np.iscomplexobj(each.values) for each in spectra))
    expanded: dict[str, Any] = {}
    for name, pair in bounds.items():
        names = [name]
        if name in ("sensors.*.gain", "sensors.*.offset"):
            names = [n for n in known if n.endswith(name[9:])] or names
        if str(name).startswith("sensors.") and names[0] not in known:
            raise InputError(
                f"unknowns: the data have no {shorten(name)}. {suggest(name, dict.fromkeys(known))}"
            )
        expanded |= {n: bounds.get(n, pair) for n in names}
    return expanded


def _with_bounds(
    name: str, start: np.ndarray, pair: Any, may_be_negative: bool, size: np.ndarray
) -> np.ndarray:
    """Rows: start, lower, upper and scale."""
    try:
        lower, upper = (np.broadcast_to(real_array(name, b), start.shape).ravel() for b in pair)
    except (TypeError, ValueError):
        raise InputError(
            f"The bounds of {name} must be (lower, upper), not {shorten(pair)}."
        ) from None
    start = start.ravel()
    if not (lower < upper).all():
        raise InputError(f"The lower bound of {name} must be below the upper: {shorten(pair)}.")
    if (
        (
            ".".join(name.split(".")[:2]) in entries.COEFFICIENTS
            or name.startswith(("walls.", *entries.FLUID))
        )
        and (lower < 0).any()
        and not may_be_negative
    ):
        raise InputError(f"{name} cannot be negative. Raise its lower bound to 0.")
    if not (inside := (lower <= start) & (start <= upper) & np.isfinite(start)).all():
        i = inside.argmin()
        raise InputError(
            f"{name} starts at {start[i]:g}, outside its bounds ({lower[i]:g}, {upper[i]:g}). "
            + (
                "Widen them."
                if name.startswith("sensors.")
                else "Change the start in the problem, or widen the bounds."
            )
        )
    width = upper - lower
    signed, bounded = (lower < 0) & (upper > 0), np.isfinite(width)
    guess = np.where(
        signed, width / 4, np.where(size == 0, width / 100, np.minimum(size, width) / 2)
    )
    scale = np.where(bounded, np.maximum(guess, 1e-9 * width), np.where(size == 0, 1.0, size / 2))
    return np.stack([start, lower, upper, scale])
