"""Named sets of cells or boundary facets, and their selection by predicates."""

import numbers
from collections.abc import Mapping

import numpy as np

from .._errors import InputError, shorten, suggest
from .._types import Predicate


class UnknownPart(InputError, KeyError):
    def __str__(self) -> str:
        return str(self.args[0])


class Parts(dict[str, np.ndarray]):
    """Name → indices. The tag numbers of a mesh file also work, as ints or as text."""

    def __init__(
        self,
        kind: str,
        parts: Mapping[str, np.ndarray] | None = None,
        tags: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(parts or {})
        self._kind = kind
        self._tags = dict(tags or {})

    def __missing__(self, name: object) -> np.ndarray:
        if isinstance(name, str | numbers.Integral):
            for spelling in (str(name), self._tags.get(str(name))):
                if spelling is not None and spelling in self:
                    return self[spelling]
        raise UnknownPart(
            f"The mesh has no {self._kind} named {shorten(name)}. {suggest(name, self)}"
        )

    def of_pieces(self, whole: np.ndarray) -> "Parts":
        """The same names on a finer mesh, whose item i is a piece of the item `whole[i]`."""
        parts = {name: np.flatnonzero(np.isin(whole, members)) for name, members in self.items()}
        return Parts(self._kind, parts, self._tags)

    def renamed(self, names: Mapping[str, str]) -> "Parts":
        tags = {tag: names.get(name, name) for tag, name in self._tags.items()}
        parts = Parts(self._kind, {}, tags)
        for old, members in self.items():
            new = names.get(old, old)
            parts[new] = np.union1d(parts.get(new, members), members)
        return parts

    def find(self, name: object, argument: str) -> np.ndarray:
        """Like `self[name]`, with an error that says which argument gave the name."""
        try:
            return self[str(name)]
        except UnknownPart as error:
            raise InputError(f"{argument}: {error}") from None


def assign(parts: Mapping[str, np.ndarray], count: int, what: str) -> np.ndarray:
    """Which of `parts` each of `count` items belongs to, or -1. A part inside another wins."""
    names, owner = list(parts), np.full(count, -1)
    for index in sorted(range(len(names)), key=lambda index: -len(parts[names[index]])):
        members = parts[names[index]]
        before = np.unique(owner[members])
        if len(before) and before[-1] >= 0:
            other = names[before[-1]]
            if len(before) > 1 or len(parts[other]) == len(members):
                raise InputError(
                    f"{what}: {shorten(names[index])} and {shorten(other)} overlap, and neither "
                    "is a smaller part inside the other. Name each place once."
                )
        owner[members] = index
    return owner


def select(predicate: Predicate, points: np.ndarray, what: str) -> np.ndarray:
    """Indices of the points (n, dim) where a predicate of one point holds."""
    chosen = _all_at_once(predicate, points)
    if chosen is None:
        chosen = np.array([_at_one_point(predicate, point, what) for point in points])
    if not chosen.any():
        raise InputError(
            f"The predicate for {what} selects nothing. It is tested at the centres of cells "
            "and facets; allow some tolerance where it compares coordinates."
        )
    return np.flatnonzero(chosen)


def _at_one_point(predicate: Predicate, point: np.ndarray, what: str) -> bool:
    answer = np.asarray(predicate(point))
    if answer.shape != () or answer.dtype != bool:
        raise InputError(
            f"The predicate for {what} must return True or False for one point x, "
            f"not {shorten(answer)}."
        )
    return bool(answer)


def _all_at_once(predicate: Predicate, points: np.ndarray) -> np.ndarray | None:
    """Most predicates also work on (dim, n); trust that only if spot checks agree."""
    if len(points) < 2000:
        return None
    try:
        chosen = np.asarray(predicate(points.T))
    except (TypeError, ValueError, IndexError):
        return None
    if chosen.shape != (len(points),) or chosen.dtype != bool:
        return None
    for group in (np.flatnonzero(chosen), np.flatnonzero(~chosen)):
        for index in group[:: max(1, len(group) // 50)]:
            if bool(predicate(points[index])) != chosen[index]:
                return None
    return chosen
