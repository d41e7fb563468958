"""What walls cost.  python benchmarks/walls.py

A room of 5 m by 4 m by 2.7 m, rigid and with four branches on every wall. The time of a short run
is subtracted, so that the figures are per step.
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from common import print_machine, print_table, side_by_side

import jaxsplit as js

WALL = np.array([[0.5, 0.1, 0.02, 0.01], [4e3, 2e3, 3e3, 900.0], [2e5, 9e5, 3e6, 2e7]])
# (h, degree, method, dt, steps)
CASES = [
    (1.3, 4, js.Gauss(), 1e-3, 200),
    (0.8, 2, js.CrankNicolson(), 1e-4, 600),
    (0.2, 1, js.Splitting(), 1e-4, 600),
]


def loudness(method, dt, steps, numbers, space):
    problem = js.Problem(
        bulk=js.Coefficients.fluid(1.2, 343.0),
        walls=None if numbers is None else {"default": js.Wall(*numbers)},
        point_sources=[js.PointSource([0.4, 0.5, 0.6], js.Ricker(80.0))],
    )
    save = js.Save(sensors=[[3.0, 2.5, 1.2]])
    return jnp.sum(js.solve(space, problem, steps * dt, dt, method=method, save=save).sensors ** 2)


if __name__ == "__main__":
    print_machine()
    rows = []
    for h, degree, method, dt, steps in CASES:
        mesh, runs = js.Mesh.box(5, 4, 2.7, h), {}
        rigid, walled = (
            js.discretize(mesh, degree, **{k: list(mesh.boundaries)}) for k in ("neumann", "walls")
        )
        for count in (8, 8 + steps):
            function = partial(loudness, method, dt, count)
            runs["rigid", count] = partial(jax.jit(function), None, rigid)
            runs["walls", count] = partial(jax.jit(function), WALL, walled)
        runs["gradient"] = partial(jax.jit(jax.value_and_grad(function)), WALL, walled)
        seconds = side_by_side(runs, 3)[0]
        bare, own = ((seconds[k, 8 + steps] - seconds[k, 8]) / steps for k in ("rigid", "walls"))
        gradient = seconds["gradient"] / seconds["walls", 8 + steps]
        name = f"{method}, degree {degree}, {len(walled.points):,} unknowns"
        rows.append([name, f"{1e3 * bare:.2f} ms", f"{own / bare:.2f}×", f"{gradient:.1f}×"])
        print(*rows[-1], file=sys.stderr)
    print_table(["", "A rigid room's step", "With walls", "Gradient over a run"], rows)
