"""Stencils against their matrices."""

import numpy as np
import pytest
import scipy.sparse
from support import assert_close

from jaxsplit._linalg.sparse.stencil import Stencil


@pytest.mark.parametrize("rows", [10, 10_000])
@pytest.mark.parametrize("stack", [(), (3,)])
def test_products_with_vectors_and_stacks(rows, stack):
    rng = np.random.default_rng(0)
    matrix = scipy.sparse.random_array((rows, 40), density=0.2, rng=rng)
    x, y = rng.normal(size=(*stack, 40)), rng.normal(size=(*stack, rows))
    stencil, dense = Stencil.from_scipy(matrix), matrix.toarray()
    assert_close(stencil @ x, x @ dense.T, 1e-13)
    assert_close(stencil.add_transposed(np.ones(40), y), 1 + y @ dense, 1e-13)
