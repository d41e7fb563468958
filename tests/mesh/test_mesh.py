"""Meshes from arrays and the built-in shapes."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_close, disk, model_problem

import jaxsplit as js

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]


@pytest.mark.parametrize(
    ("make", "volume", "boundary", "names"),
    [
        (js.Mesh.disk, math.pi, 2 * math.pi, {"boundary"}),
        (js.Mesh.ball, 4 * math.pi / 3, 4 * math.pi, {"boundary"}),
        (lambda h: js.Mesh.annulus(0.5, 1, h), 0.75 * math.pi, 3 * math.pi, {"inner", "outer"}),
        (lambda h: js.Mesh.rectangle(2, 1, h), 2, 6, {"left", "right", "bottom", "top"}),
        (
            lambda h: js.Mesh.box(2, 1, 1, h),
            2,
            10,
            {"left", "right", "bottom", "top", "back", "front"},
        ),
    ],
)
def test_shapes(make, volume, boundary, names):
    mesh = make(0.2)
    assert mesh.h == pytest.approx(0.2, rel=0.15)
    assert (mesh.volume, mesh.boundary_measure) == pytest.approx((volume, boundary), rel=0.01)
    assert set(mesh.boundaries) == names
    assert sum(map(len, mesh.boundaries.values())) == len(mesh.boundary_facets)


@pytest.mark.parametrize("make", [js.Mesh.disk, js.Mesh.ball, lambda h: js.Mesh.rectangle(1, 1, h)])
def test_an_absurd_width_is_refused_at_once(make):
    with pytest.raises(js.InputError, match="larger h"):
        make(1e-9)


def test_clean_input_keeps_its_numbering():
    mesh = js.Mesh(SQUARE, [[1, 2, 0], [0, 2, 3]])
    assert mesh.points.tolist() == SQUARE
    assert mesh.notes == ()
    assert np.array_equal(js.discretize(mesh).points, SQUARE)


def test_what_was_cleaned_is_said():
    points = [[x, y, 5] for x, y in [[9, 9], *SQUARE]]
    mesh = js.Mesh(points, [[1, 2, 3], [1, 3, 4], [3, 1, 2]])
    assert (mesh.points.tolist(), len(mesh.cells), mesh.volume) == (SQUARE, 2, 1)
    assert len(mesh.notes) == 3


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (SQUARE, [[0, 1, 2, 3]], "(?i)quadrilateral"),
        (SQUARE, [[0, 1, 4]], "4"),
        (SQUARE, [[0, 1, -1]], "-1"),
        (SQUARE, np.empty((0, 3), int), "empty"),
        ([[0, 0], [1, 0], [2, 0]], [[0, 1, 2]], "zero"),
        ([[0, 0], [1, 0], [np.nan, 1]], [[0, 1, 2]], "finite"),
        ([[0, 0, 0], [1, 0, 1], [0, 1, 0]], [[0, 1, 2]], "tilted"),
        ([*SQUARE, [0.5, -1]], [[0, 1, 2], [0, 1, 3], [0, 1, 4]], "manifold"),
    ],
)
def test_faults_are_refused(points, cells, message):
    with pytest.raises(js.InputError, match=message):
        js.Mesh(points, cells)


def test_unjoined_nodes_get_a_warning():
    with pytest.warns(js.JaxsplitWarning, match="kinetic"):
        js.Mesh([*SQUARE, [0, 0], [1, 1]], [[0, 1, 2], [4, 5, 3]])


def shuffled(mesh, seed):
    """Renumbered and reoriented, with a repeated cell and an unused point."""
    rng = np.random.default_rng(seed)
    new = rng.permutation(len(mesh.points) + 1)
    points = np.vstack([mesh.points, np.full(mesh.dim, 7.0)])[np.argsort(new)]
    cells = rng.permuted(new[np.vstack([mesh.cells, mesh.cells[:1]])], axis=1)
    return js.Mesh(points, rng.permutation(cells))


def sorted_matrices(space):
    for part in (space._host.bulk, space._host.surface):
        order = np.lexsort(np.round(part.elements.points, 9).T)
        yield from (part.layout.to_scipy(v).toarray()[np.ix_(order, order)] for v in part.matrices)


@settings(derandomize=True, max_examples=15, deadline=None, database=None)
@given(st.integers(0, 2**32), st.sampled_from([(2, 1), (2, 3), (3, 1), (3, 2)]))
def test_numbering_and_orientation_change_no_matrix(seed, kind):
    mesh = js.Mesh.rectangle(1, 2, 0.7) if kind[0] == 2 else js.Mesh.box(1, 1, 2, 1.2)
    spaces = (js.discretize(each, kind[1], 1) for each in (shuffled(mesh, seed), mesh))
    for actual, expected in zip(*map(sorted_matrices, spaces), strict=True):
        assert_close(actual, expected, 1e-12)


@pytest.mark.slow
def test_numbering_and_orientation_change_no_run():
    save = js.Save(sensors=[[0.2, 0.1], [0.0, 1.0]])
    spaces = js.discretize(shuffled(disk().mesh, 1)), disk()
    assert_close(*(js.solve(s, model_problem(), 1, 0.02, save=save).sensors for s in spaces), 1e-11)
