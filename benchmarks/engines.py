"""The choice of the engine, and the model of cost.  python benchmarks/engines.py [WORD ...]

Each size is timed on both engines in a new process, at two numbers of steps. That gives the time
to start and the time per step, and so the time for any number of steps. The first table holds the
model against them. The second shows how much slower than the better engine `auto` is, for 10 to
100,000 steps. It fails if that exceeds 1.5, or if the model is off by more than a factor 3.
"""

import sys

import jax
import numpy as np
from common import in_new_process, print_machine, print_table, problem, timed

import jaxsplit as js
from jaxsplit._running.costs import Size, Work
from jaxsplit._running.grid import TimeGrid
from jaxsplit._running.planning import make_plan

S, CN, G = js.Splitting(), js.CrankNicolson(), js.Gauss()
# (dim, h, degree, method)
CASES = [
    *((2, h, 1, method) for h in (0.28, 0.08, 0.024, 0.0079) for method in (S, CN)),
    *((2, h, 4, method) for h in (0.8, 0.1) for method in (S, G)),
    *((2, h, 8, G) for h in (0.36, 0.065)),
    *((3, h, 1, S) for h in (0.66, 0.14, 0.064)),
    (3, 0.66, 4, G),
    (3, 0.2, 2, CN),
]
STEPS = 10, 30, 100, 300, 1000, 3000, 10_000, 30_000, 100_000


def setting(dim, h, degree, method):
    mesh = (js.Mesh.disk if dim == 2 else js.Mesh.ball)(h)
    return js.discretize(mesh, degree), h / degree**2 * (1 / 8 if method.order == 2 else 4)


def measured(case, engine, solver=None):
    """Seconds for a first run without its steps, and for one step."""
    (space, dt), method = setting(*case), case[3]
    steps = int(np.clip(1e7 / len(space.points) / method.order, 50, 2000))

    def run(count):
        options = {"method": method, "engine": engine, "linear_solver": solver}
        return js.solve(space, problem(), count * dt, dt, **options).u

    first = timed(lambda: run(10))[0]
    if engine == "jax":
        jax.block_until_ready(run(10 + steps))
    short, long = (min(timed(lambda n=n: run(n))[0] for _ in range(2)) for n in (10, 10 + steps))
    step = max(long - short, 0) / steps
    return first - 10 * step, step


def chosen(space, dt, method, steps):
    space._host.cache = {k: v for k, v in space._host.cache.items() if k[0] != "lost"}
    grid = TimeGrid.spanning(0.0, steps * dt, dt)
    return make_plan(space, problem(), grid, method, whole=True).engine


if __name__ == "__main__":
    print_machine()
    costs, choices, worst_model, worst_choice = [], [], 1.0, 1.0
    for case in CASES:
        (space, dt), method = setting(*case), case[3]
        name = f"{case[0]}D, degree {case[2]}, {len(space.points):,} unknowns, {method.name}"
        if sys.argv[1:] and not any(word in name for word in sys.argv[1:]):
            continue
        clock = {engine: [in_new_process(measured, case, engine)] for engine in ("scipy", "jax")}
        if method.iterates and len(space.points) > 20_000 and (case[0], case[2]) != (3, 1):
            # The short runs that are timed may iterate, where a long one factorises.
            clock["scipy"].append(in_new_process(measured, case, "scipy", js.Direct()))
        row, slower = [name], []
        for engine, ways in clock.items():
            start, step = min(ways, key=lambda way: way[0] + 1000 * way[1])
            none, many = (Work(Size.of(space.mesh, case[2]), method, n) for n in (0, 1000))
            extra = none.compiling() * (engine == "jax")
            ratio = (extra + many.seconds(engine)) / (start + 1000 * step)
            worst_model = max(worst_model, ratio, 1 / ratio)
            row += [f"{start:.2f} s", f"{1e3 * step:.3g} ms", f"{ratio:.2f}"]
        for steps in STEPS:
            seconds = {e: min(start + steps * step for start, step in clock[e]) for e in clock}
            slower.append(seconds[chosen(space, dt, method, steps)] / min(seconds.values()))
        worst_choice = max(worst_choice, *slower)
        costs.append(row)
        choices.append([name, *(f"{ratio:.2f}" for ratio in slower)])
        print(*row, max(slower), file=sys.stderr)
    columns = ["start", "step", "model over clock"]
    print_table(["", *(f"{e}: {c}" for e in ("SciPy", "JAX") for c in columns)], costs)
    print_table(["auto over the better, by steps", *STEPS], choices)
    print(f"The model is off by at most {worst_model:.1f}, and auto by {worst_choice:.2f}.")
    sys.exit(worst_model > 3 or worst_choice > 1.5)
