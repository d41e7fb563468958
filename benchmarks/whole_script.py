"""A user's whole script, from the geometry to the error.  python whole_script.py WHO DIM SETTING...

It imports only what that user would. `waiting.py` times it.
"""

import sys

from modes import BULK_DELTA, SURFACE_DELTA, SURFACE_KAPPA, T_END, Modes


def ours(modes, h, degree, stages, steps):
    import jax

    import jaxsplit as js

    jax.config.update("jax_enable_x64", True)
    space = js.discretize((js.Mesh.disk if modes.dim == 2 else js.Mesh.ball)(h), degree)
    problem = js.Problem(
        bulk=js.Coefficients(delta=BULK_DELTA),
        surface=js.Coefficients(delta=SURFACE_DELTA, kappa=SURFACE_KAPPA),
        u0=modes.at(space.points),
        v0=modes.at(space.points, derivative=1),
    )
    save = js.Save(sensors=modes.probes)
    solution = js.solve(space, problem, T_END, T_END / steps, method=js.Gauss(stages), save=save)
    return len(space.points), modes.error(jax.device_get(solution.sensors)[-1])


def peer(modes, h, degree, stages, steps):
    from high_order_peer import Peer

    solver = Peer(modes, h, degree)
    return solver.space.ndof, solver.error(solver.run(stages, steps))


if __name__ == "__main__":
    who, dim, h, *counts = sys.argv[1:]
    print(*{"ours": ours, "peer": peer}[who](Modes(int(dim)), float(h), *map(int, counts)))
