"""Tolerances on bodies with corners.  python benchmarks/corners.py

It fails if a tolerance is missed. Times are those of a new process, with nothing cached.
"""

import json
import tempfile
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from common import print_machine, print_table
from exact_cases import bodies, worst_error
from waiting import HERE, command, in_waits

import jaxsplit as js

L_SHAPE = """
[mesh]
shape = "polygon"
outline = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]
h = 1.5
boundaries = { all = "x > -9" }
[boundary]
dirichlet = ["all"]
"""
CLAMP_END = """
[mesh]
shape = "rectangle"
width = 2.0
height = 1.0
h = 0.36
degree = 6
boundaries = { clamp = "y < 1e-9 and x < 1" }
[boundary]
dirichlet = ["clamp"]
[surface]
rho = 0.1
beta = 0.0
"""
# The lowest ω. The clamp's are from NGSolve on a graded mesh.
MODES = {
    "L-shape": (L_SHAPE, [bodies.L_SHAPE_SQUARE**0.5]),
    "The end of a clamp": (CLAMP_END, [0.8832565, 1.6982544, 2.6375601]),
}


def modes(folder):
    rows = []
    for name, (text, exact) in MODES.items():
        (folder / "case.toml").write_text(text + "[accuracy]\ntolerance = 1e-6\n")
        time = in_waits({name: partial(command, folder, "modes", "case.toml")}, 2)[name]
        found = json.loads((folder / "out" / "modes.json").read_text())
        true = abs(np.array(found["omega"][: len(exact)]) / exact - 1).max()
        assert true < 1e-6, name
        rows.append([f"{name}: six modes to 1e-6", f"{found['error']:.1e}", f"{true:.1e}", *time])
    room = partial(command, folder, "modes", HERE.parent / "examples" / "room.toml", "--up-to", 150)
    time = in_waits({"room": room}, 1)["room"]
    found = json.loads((folder / "out" / "modes.json").read_text())
    name = f"examples/room.toml: {len(found['omega'])} modes to 0.1%"
    rows.append([name, f"{found['error']:.1e}", "", *time])
    print_table(["", "Stated", "True", "Time", "Waits"], rows)


def traces():
    """A pulse crosses a clamped L-shape some times."""
    mesh, t_end, save = bodies.l_shape(0.75), 8.0, js.Save(sensors=[[1.6, 0.4], [0.3, 1.5]])
    problem = js.Problem(f_bulk=lambda t, x, u, args: js.Ricker(0.5)(t) * jnp.exp(-2 * x @ x))
    times = js.Save(sensors=save.sensors, times=np.linspace(0, t_end, 400))

    def run(space, method=None, dt=0.1):
        return js.solve(space, problem, t_end, dt, method=method or js.Gauss(6), save=times).sensors

    def clamped(mesh, degree):
        return js.discretize(mesh, degree, dirichlet=bodies.everywhere)

    exact = run(clamped(mesh.refined().refined(14, near=[1.0, 1.0]), 8))
    found = js.recommend(mesh, problem, t_end, 1e-3, save=save, dirichlet=bodies.everywhere)
    error = worst_error(run(found.space, found.method, found.dt), exact)
    assert error < 1e-3
    rows = [["With a tolerance of 0.1%", found.space.degree, len(found.space.points), error]]
    for degree in sorted({found.space.degree, 8}):
        for halvings in range(6):
            space = clamped(mesh.refined(halvings), degree)
            if (error := worst_error(run(space), exact)) < 1e-3:
                break
        rows.append([f"Halved {halvings} times", degree, len(space.points), error])
    print_table(["Traces", "Degree", "Unknowns", "Error"], ([*r[:3], f"{r[3]:.3%}"] for r in rows))


if __name__ == "__main__":
    print_machine()
    with tempfile.TemporaryDirectory() as temporary:
        modes(Path(temporary))
    traces()
