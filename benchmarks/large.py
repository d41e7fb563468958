"""Large solids, each in a new process.  python benchmarks/large.py [PART ...]

memory     The peak of a run against its estimate, and a solve's share of the memory's bandwidth.
room       The same for a room with walls and 250,000 unknowns.
peer       A whole script on the ball with ten times the unknowns, beside the peer's.
gradient   Reverse mode over a forward run, on a ball of 29,000 unknowns.
"""

import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from common import in_new_process, peak_gib, print_machine, print_table, side_by_side, timed
from threadpoolctl import threadpool_limits
from waiting import script

import jaxsplit as js
from jaxsplit._running.grid import TimeGrid
from jaxsplit._running.planning import Options, make_plan
from jaxsplit._running.run import Run
from jaxsplit._running.solver import peak_bytes

STEPS = 36
# (h, degree, stages, steps). The peer has our degree, and the two quickest for our error.
OURS, PEERS = (0.4, 5, 4, 30), [(0.2, 5, 4, 30), (0.3, 8, 4, 30), (0.4, 9, 4, 30)]


def ball(h=0.28):
    space = js.discretize(js.Mesh.ball(h), 4)
    return space, lambda beta=1.0: js.Problem(
        bulk=js.Coefficients(beta=beta, delta=0.01),
        surface=js.Coefficients(kappa=1.0, delta=0.01),
        u0=np.exp(-5 * ((space.points - 0.3) ** 2).sum(axis=1)),
    )


def room():
    mesh = js.Mesh.box(7.0, 5.0, 3.0, h=0.55)
    space = js.discretize(mesh, 4, walls=list(mesh.boundaries))
    return space, lambda: js.Problem(
        bulk=js.Coefficients.fluid(1.2, 343.0),
        walls={"default": js.Wall.porous(1e4, 0.1, band=(20, 500))},
        point_sources=[js.PointSource([1.0, 1.0, 1.0], js.Ricker(200.0))],
    )


def bandwidth():
    """Bytes per second that two threads read in a product of a large matrix and a vector."""
    halves, x = np.ones((2, 8192, 8192)), np.ones(8192)
    with threadpool_limits(1), ThreadPoolExecutor(2) as pool:
        read = partial(pool.map, lambda half: half @ x, halves)
        return halves.nbytes / side_by_side({0: lambda: list(read())}, 5)[0][0]


def measured(case, engine, t_end):
    start, method = time.perf_counter(), js.Gauss()
    space, problem = case()
    grid = TimeGrid.spanning(0.0, t_end, t_end / STEPS)
    plan = make_plan(space, problem(), grid, method, options=Options(engine=engine))
    opening, run = timed(lambda: Run(plan))
    run.advance_to(6)
    step = timed(lambda: run.advance_to(STEPS))[0] / (STEPS - 6)
    whole, peak = time.perf_counter() - start, peak_gib()
    estimate = peak_bytes(space._host, method, True, engine, True) / 2**30
    # A solve reads the inverse of each front's pivots once, and the rest twice.
    batches = [b for level in plan.inverter.fronts["coupled"].levels for b in level.batches]
    read = 8 * method.factorisations * sum(n * p * (p + 2 * border) for n, p, border in batches)
    sizes = len(space.points), engine, f"{peak:.2f} GiB", f"{estimate / peak:.2f}"
    return [*sizes, f"{whole:.0f} s", f"{opening:.0f} s", f"{step:.2f} s"], read / step


def table(runs):
    rows, most = [], bandwidth()
    for case, engine, t_end in runs:
        row, rate = in_new_process(measured, case, engine, t_end)
        rows.append([case.__name__, *row, f"{rate / most:.0%}"])
    headings = [
        "",
        "Unknowns",
        "Engine",
        "Peak",
        "Estimate over it",
        "Whole",
        "Factorising",
        "Step",
    ]
    print_table([*headings, f"Share of {most / 1e9:.0f} GB/s"], rows)


def peer():
    jobs = {("ours", OURS): partial(script, "ours", 3, OURS)}
    jobs |= {("peer", setting): partial(script, "peer", 3, setting) for setting in PEERS}
    seconds, printed = side_by_side(jobs, 1)
    rows = ([*key, *printed[key][-2:], f"{seconds[key]:.1f} s"] for key in jobs)
    print_table(["", "Setting", "Unknowns", "Error", "Whole script"], rows)


def gradient():
    space, problem = ball(0.4)

    def loss(space, beta):
        save = js.Save(sensors=[[0.1, 0.2, 0.3]])
        solution = js.solve(space, problem(beta), 4.0, 4 / STEPS, method=js.Gauss(), save=save)
        return jnp.sum(solution.sensors**2)

    both = {f: partial(jax.jit(f), space, 1.0) for f in (loss, jax.value_and_grad(loss, 1))}
    forward, reverse = side_by_side(both, 2)[0].values()
    print_table(["Forward", "value_and_grad"], [[f"{forward:.1f} s", f"{reverse / forward:.1f}×"]])


PARTS = {
    "memory": partial(table, [(ball, "scipy", 4.0), (ball, "jax", 4.0)]),
    "room": partial(table, [(room, "scipy", 0.03)]),
    "peer": peer,
    "gradient": gradient,
}

if __name__ == "__main__":
    print_machine()
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
