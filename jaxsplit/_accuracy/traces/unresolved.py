"""How well a space resolves each input that is a function of the place."""

from collections.abc import Mapping
from functools import cache

import numpy as np

from ..._fem.elements import quadrature_rule
from ..._operators.materials import NAMES
from ..._problem.problem import Problem
from ..._space.detail import Feature, Field, Samples, field_of
from ..._space.space import Space
from .forces import Activity


def survey(space: Space, problem: Problem, activity: Activity) -> list[Feature]:
    host, dim = space._host, space.mesh.dim
    samples = cache(lambda side: Samples(getattr(host, side).elements))
    found = []
    for name in ("u0", "v0"):
        if callable(given := getattr(problem, name)) and (field := field_of(given, dim)):
            missed, total = samples("bulk").missed_by_nodes(field)
            found += [samples("bulk").feature(name, missed / total)] if total else []
    for side in ("bulk", "surface") if len(host.trace_nodes) else ("bulk",):
        for name in NAMES:
            given = getattr(getattr(problem, side), name)
            for each in given.values() if isinstance(given, Mapping) else [given]:
                if callable(each) and (field := field_of(each, dim)):
                    found.append(_coefficient(f"{side}.{name}", field, samples(side)))
    return found + [each.feature(host) for each in activity.sources if each.varies_in_space]


def _coefficient(name: str, field: Field, samples: Samples) -> Feature:
    """Its cell averages by the elements' own rule, against its contrast."""
    elements, true = samples.elements, samples.values(field)
    points = elements.quadrature_points()
    weights = quadrature_rule(elements.dim, elements.degree)[1]
    seen = (
        field(points.reshape(-1, points.shape[2])).reshape(points.shape[:2])
        @ weights
        / weights.sum()
    )
    contrast, size = (samples.sizes @ np.abs(true - x).mean(axis=1) for x in (np.median(true), 0))
    missed = samples.sizes * np.abs(seen - true.mean(axis=1))
    return samples.feature(name, missed / (max(contrast, 1e-3 * size) or 1))
