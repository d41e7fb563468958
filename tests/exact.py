"""Bodies whose modes and responses are known exactly. The benchmarks use them too."""

import numpy as np

import jaxsplit as js

# The lowest ω² of the clamped L of three unit squares (Fox, Henrici and Moler).
L_SHAPE_SQUARE = 9.6397238440219
WIDTH, HEIGHT = 1.0, 0.7
SOURCE, SENSOR = [0.37, 0.21], [0.8, 0.55]
RIGID = ["left", "top", "bottom"]


def l_shape(h=1.5):
    square = js.Mesh.rectangle(2, 2, h)
    kept = (square.points[square.cells].mean(axis=1) < 1).any(axis=1)
    return js.Mesh(square.points, square.cells[kept])


def everywhere(x):
    return True


def dashpot(degree=4):
    """A clamped strip that ends in a dashpot. Its roots are s = −atanh(1/3) + iπn."""
    mesh = js.Mesh.rectangle(1, 0.1, 0.15)
    space = js.discretize(mesh, degree, dirichlet="left", neumann=["top", "bottom"])
    return space, js.Problem(surface=js.Coefficients(rho=0.0, beta=0.0, alpha=3.0))


def dashpot_roots(count, alpha=3.0):
    return -np.arctanh(1 / alpha) + 1j * np.pi * np.arange(1, count + 1)


def free_body(beta=1.0, alpha=0.05):
    """On a rectangle with `RIGID` sides. Its right edge is heavy."""
    return js.Problem(
        bulk=js.Coefficients(beta=beta, alpha=alpha),
        surface=js.Coefficients(rho=0.3, beta=0.5),
        point_sources=[js.PointSource(SOURCE, js.GaussianPulse(0.06))],
    )


def free_body_response(frequency, beta=1.0, alpha=0.05):
    """At `SENSOR`, as a series of cosines across the rectangle."""
    s, n = 2j * np.pi * np.asarray(frequency)[:, None], np.arange(40)[None]
    across = n * np.pi / HEIGHT
    q = np.sqrt(across**2 + (s**2 + alpha * s) / beta)
    edge, gap = (0.3 * s**2 + 0.5 * across**2) / (beta * q), WIDTH - SENSOR[0]
    along = np.cosh(q * SOURCE[0]) * (np.cosh(q * gap) + edge * np.sinh(q * gap))
    along /= beta * q * (np.sinh(q * WIDTH) + edge * np.cosh(q * WIDTH))
    shapes = np.cos(across * SOURCE[1]) * np.cos(across * SENSOR[1]) * np.where(n, 2, 1) / HEIGHT
    return (along * shapes).sum(axis=1, keepdims=True)


def worst_part(values, exact):
    """The relative error in the worst eighth of the band."""
    parts = np.array_split(np.arange(len(exact)), 8)
    return max(np.linalg.norm((values - exact)[p]) / np.linalg.norm(exact[p]) for p in parts)
