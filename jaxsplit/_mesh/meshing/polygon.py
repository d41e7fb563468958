"""Polygons with holes: their checks, and their meshes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._errors import InputError, positive_number, real_array, shorten
from ..bodies import place_of
from ..source import Group, MeshSource
from .process import meshed

# Of the polygon's size: what is closer counts as touching.
_GAP = 1e-6
_MOST_CORNERS = 5000


def checked_rings(outline: Any, holes: Any) -> list[np.ndarray]:
    """The corners of the outline and of each hole."""
    if isinstance(holes, str) or not isinstance(holes, Sequence | np.ndarray):
        raise InputError(f"holes must be a list of outlines, not {shorten(holes)}.")
    names = ["the outline", *(f"hole {number}" for number in range(len(holes)))]
    rings = [_ring(name, ring) for name, ring in zip(names, [outline, *holes], strict=True)]
    starts, ends, owner = _edges(rings)
    if len(starts) > _MOST_CORNERS:
        raise InputError(
            f"The polygon has {len(starts)} corners; the limit is {_MOST_CORNERS}. Simplify it, "
            "or give its curves as a STEP file."
        )
    gap = _GAP * np.ptp(rings[0], axis=0).max()
    for edge in range(len(starts)):
        if (other := _first_met(edge, starts, ends, owner, gap)) is not None:
            first, second = (names[owner[each]] for each in (edge, other))
            spans = (f"{place_of(starts[i])} to {place_of(ends[i])}" for i in (edge, other))
            raise InputError(
                f"{first.capitalize()} crosses or touches {'itself' if first == second else second}"
                f": see the edges from {' and from '.join(spans)}. List the corners in their order "
                "around it, and keep holes apart from it and from each other."
            )
    for number, hole in enumerate(rings[1:], 1):
        around = [index for index, ring in enumerate(rings) if index != number]
        around = [index for index in around if _holds(rings[index], hole[0])]
        if around != [0]:
            where = f"inside {names[around[-1]]}" if 0 in around else "outside the outline"
            raise InputError(f"{names[number].capitalize()} lies {where}. Move or remove it.")
    return rings


def polygon(rings: list[np.ndarray], h: float) -> MeshSource:
    """The outline's edge from corner i is named `edge<i>`, and all of hole j `hole<j>`."""
    origin, (starts, ends, owner) = rings[0].min(axis=0), _edges(rings)
    extent, moved, numbers = np.ptp(rings[0], axis=0).max(), [], []
    for index, ring in enumerate(rings):
        own, ring = np.flatnonzero(owner == index), (ring - origin) / extent
        if (_cross(ring, np.roll(ring, -1, axis=0)).sum() > 0) != (index == 0):
            ring, own = ring[::-1], np.roll(own[::-1], -1)
        moved.append(ring.tolist())
        numbers += own.tolist()
    source = meshed({"rings": moved}, positive_number("h", h), extent)
    points, edges = source.points + origin, {}
    for group in source.boundaries:
        edge = numbers[int(group.name)]
        edges[edge] = group.members
        # Shifting and scaling have cost the last bits, which a predicate like x == 3 would see.
        along, own = ends[edge] - starts[edge], np.unique(group.members)
        shares = (points[own] - starts[edge]) @ along / (along @ along)
        points[own] = starts[edge] + shares[:, None] * along
        points[own[[shares.argmin(), shares.argmax()]]] = starts[edge], ends[edge]
    source.points, source.regions = points, []
    source.boundaries = [
        Group(f"hole{owner[edge] - 1}" if owner[edge] else f"edge{edge}", edges[edge])
        for edge in sorted(edges)
    ]
    return source


def _ring(name: str, corners: Any) -> np.ndarray:
    ring = np.array(real_array(name.capitalize(), corners), float)
    if ring.ndim == 2 and len(ring) > 1 and (ring[0] == ring[-1]).all():
        ring = ring[:-1]
    if ring.ndim != 2 or ring.shape[1] != 2 or len(ring) < 3 or not (abs(ring) < 1e90).all():
        raise InputError(
            f"{name.capitalize()} must list three or more corners [x, y], not {shorten(corners)}."
        )
    lengths = np.linalg.norm(ring - np.roll(ring, -1, axis=0), axis=1)
    if lengths.min() <= _GAP * np.ptp(ring, axis=0).max():
        place = place_of(ring[lengths.argmin()])
        raise InputError(f"{name.capitalize()} has the corner {place} twice. Remove one.")
    return ring


def _edges(rings: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their starts, their ends, and their rings."""
    owner = np.repeat(np.arange(len(rings)), [len(ring) for ring in rings])
    return np.vstack(rings), np.vstack([np.roll(ring, -1, axis=0) for ring in rings]), owner


def _first_met(
    edge: int, starts: np.ndarray, ends: np.ndarray, owner: np.ndarray, gap: float
) -> int | None:
    """Another edge that crosses this one, or that starts on it without being its successor."""
    start, along, others = starts[edge], ends[edge] - starts[edge], ends - starts
    crossing = (_cross(along, starts - start) * _cross(along, ends - start) < 0) & (
        _cross(others, start - starts) * _cross(others, ends[edge] - starts) < 0
    )
    shares = np.clip((starts - start) @ along / (along @ along), 0, 1)
    touching = np.linalg.norm(starts - start - shares[:, None] * along, axis=1) <= gap
    ring = np.flatnonzero(owner == owner[edge])
    touching[[edge, ring[(edge + 1 - ring[0]) % len(ring)]]] = False
    # Between edges on one line, the signs above are those of round-off.
    crossing &= abs(_cross(along, others)) > gap * np.linalg.norm(along)
    met = np.flatnonzero(crossing | touching)
    return int(met[0]) if len(met) else None


def _holds(ring: np.ndarray, point: np.ndarray) -> bool:
    """By the angle that the ring sweeps around the point."""
    rays = (ring - point) @ [1, 1j]
    return bool(abs(np.angle(np.roll(rays, -1) / rays).sum()) > np.pi)


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
