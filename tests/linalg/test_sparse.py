"""Packed products and the staged Chebyshev inverse, against SciPy."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse.linalg import spsolve
from support import assert_close, disk, slow

import jaxsplit as js
from jaxsplit._jaxtools.arrays import take
from jaxsplit._jaxtools.barrier import apart
from jaxsplit._linalg.iterative.chebyshev import polynomial
from jaxsplit._linalg.sparse.matrix import Matrix


def shuffled():
    mesh = js.Mesh.disk(0.05)
    order = np.random.default_rng(0).permutation(len(mesh.points))
    return js.discretize(js.Mesh(mesh.points[order], np.argsort(order)[mesh.cells]))


SPACES = {
    "single rows": lambda: disk(0.3),
    "strips": lambda: disk(0.05),
    "strips with overflow": lambda: disk(0.01),
    "strips that had to be found": shuffled,
    "box": lambda: js.discretize(js.Mesh.box(1, 1, 1, 0.08)),
    "ball": lambda: js.discretize(js.Mesh.ball(0.1)),
    "long rows": lambda: js.discretize(js.Mesh.box(1, 1, 1, 0.3), 2),
}


@pytest.mark.parametrize("name", SPACES)
def test_products_with_two_batch_axes_and_their_derivatives(name):
    host, rng = SPACES[name]()._host, np.random.default_rng(0)
    layout, pattern = host.bulk.layout, host.geometry(float).bulk.pattern
    assert layout.pattern.structure.strip > 1 or not name.startswith("strips")
    values, vectors = np.array(host.bulk.matrices), rng.normal(size=(3, len(host.interior)))
    spread = np.array([layout.spread(x) for x in vectors])

    @jax.jit
    def ours(pattern, values, x):
        def product(values, x):
            return Matrix(pattern, values) @ x

        products = jax.vmap(jax.vmap(product, (None, 0)), (0, None))(values, x)
        return products, jax.grad(lambda values: x[0] @ product(values, x[1]))(values[0])

    products, gradient = map(np.asarray, ours(pattern, values, spread))
    for matrix, product in zip(values, products, strict=True):
        assert_close(product[:, layout.position], vectors @ layout.to_scipy(matrix), 1e-14)
    rows, columns = layout.entries()
    assert_close(gradient[layout.slots], vectors[0, rows] * vectors[1, columns], 1e-15)


@jax.jit
def inverted(pattern, values, block, b):
    inverses = (
        polynomial(Matrix(pattern, values), block, tolerance) for tolerance in (1e-8, 1e-12)
    )
    return [inverse.solve(b) for inverse in inverses]


def interior_system(space, mass_factor):
    host = space._host
    layout, (mass, stiffness) = host.bulk.layout, host.bulk.matrices
    values = mass_factor * mass + stiffness
    b = np.where(host.interior, np.random.default_rng(0).normal(size=len(host.interior)), 0)
    arguments = host.geometry(float).bulk.pattern, values, layout.spread(host.interior)
    return arguments, layout.to_scipy(values)[host.interior][:, host.interior], b


@pytest.mark.parametrize("name", ["strips", slow("single rows"), slow("long rows")])
@pytest.mark.parametrize("mass_factor", [1e6, 1e3, 0.0])
def test_single_precision_stages_reach_the_tolerance_at_any_scale(name, mass_factor):
    space = SPACES[name]()
    layout, interior = space._host.bulk.layout, space._host.interior
    arguments, matrix, b = interior_system(space, mass_factor)
    exact, weights = spsolve(matrix, b[interior]), np.sqrt(matrix.diagonal())
    for scale in (1.0, 1e-100, 1e100):
        results = inverted(*arguments, scale * layout.spread(b))
        for x, tolerance in zip(results, (1e-8, 1e-12), strict=True):
            error = np.asarray(x)[layout.position][interior] / scale - exact
            assert np.linalg.norm(weights * error) <= tolerance * np.linalg.norm(weights * exact)
    assert not np.any(inverted(*arguments, np.zeros(layout.size)))


def test_a_spectrum_that_cannot_be_bounded_gives_nan():
    space = SPACES["strips"]()
    arguments, _, b = interior_system(space, -100.0)
    layout = space._host.bulk.layout
    assert np.isnan(np.array(inverted(*arguments, layout.spread(b)))[:, layout.position]).all()


def test_the_barrier_keeps_a_vector_out_of_the_kernel_that_gathers_from_it():
    def kernels(call):
        gathered = jax.jit(lambda x, indices: call(take, x * x + x, indices))
        return gathered.lower(jnp.ones(1000), jnp.arange(500)).compile().as_text().count(" fusion(")

    assert kernels(apart) == kernels(operator.call) + 1
