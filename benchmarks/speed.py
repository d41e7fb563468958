"""Time a step beside other libraries, and check that the results agree.

    python benchmarks/speed.py [steps] [job] [ensemble] [million] [compile] [stability]

Without arguments it runs every part. Peers that are not installed are left out.
"""

import argparse
import importlib.util
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import peers
from common import (
    BALL_100K,
    DISKS,
    in_new_process,
    irregular_disk,
    peak_gib,
    print_machine,
    print_table,
    problem,
    require_equal,
    side_by_side,
    timed,
)
from matplotlib.figure import Figure

import jaxsplit as js

SHORT = 20  # a run this long is subtracted, which leaves the steps alone
SOLVERS = {"jaxsplit": None, "Direct()": js.Direct(), "Chebyshev()": js.Chebyshev()}


def last_field(space, steps, solver=None, **bulk):
    dt = space.mesh.h / 2
    return js.solve(space, problem(**bulk), steps * dt, dt, linear_solver=solver).u[-1]


def step_times(runs, steps, rounds):
    """Seconds per step and last fields, for functions of the number of steps."""
    both = {(name, n): partial(run, n) for name, run in runs.items() for n in (SHORT, steps)}
    seconds, results = side_by_side(both, rounds)
    per_step = {
        name: (seconds[name, steps] - seconds[name, SHORT]) / (steps - SHORT) for name in runs
    }
    return per_step, {name: results[name, steps] for name in runs}


def peer_loops(mesh):
    matrices, dt = peers.Matrices(mesh), mesh.h / 2
    # In 3D, factorising on one thread takes minutes, and then a step is slower still.
    solver = peers.superlu if mesh.dim == 2 else peers.conjugate_gradients
    loops = {"SciPy": peers.SplittingLoop(matrices, dt, solver)}
    if mesh.dim == 2 and importlib.util.find_spec("qdldl"):
        loops["QDLDL"] = peers.SplittingLoop(matrices, dt, peers.qdldl)
    if importlib.util.find_spec("ngsolve"):
        loops["NGSolve"] = peers.NGSolveLoop(mesh, loops["SciPy"])
    return {name: loop.run for name, loop in loops.items()}


def measure_steps(shape, size, steps, rounds):
    mesh = shape(size)
    setup, space = timed(lambda: js.discretize(mesh))
    solvers = SOLVERS if mesh.dim == 2 else {"jaxsplit": None}
    runs = {name: partial(last_field, space, solver=solver) for name, solver in solvers.items()}
    first = timed(lambda: runs["jaxsplit"](SHORT))[0] - timed(lambda: runs["jaxsplit"](SHORT))[0]
    seconds, fields = step_times(runs | peer_loops(mesh), steps, rounds)
    error = max(require_equal(name, field, fields["SciPy"]) for name, field in fields.items())
    return len(mesh.points), setup, first, seconds, error


def steps(plot):
    cases = {
        "2D, 1.5k": (js.Mesh.disk, DISKS["1.5k"], 2000, 15),
        "2D, 11k": (js.Mesh.disk, DISKS["11k"], 800, 5),
        "2D, 100k": (js.Mesh.disk, DISKS["100k"], 220, 3),
        "2D, 100k, irregular": (irregular_disk, 100_000, 220, 3),
        "3D, 100k": (js.Mesh.ball, BALL_100K, 100, 3),
    }
    results = {}
    for label, case in cases.items():
        print(f"Measuring {label} ...", file=sys.stderr)
        results[label] = in_new_process(measure_steps, *case)
    names, rows = [*SOLVERS, "SciPy", "QDLDL", "NGSolve"], []
    for label, (nodes, setup, first, seconds, error) in results.items():
        cells = {
            name: f"{1e6 * s:,.0f}"
            + ("" if name in SOLVERS else f" ({s / seconds['jaxsplit']:.1f}×)")
            for name, s in seconds.items()
        }
        costs = f"{setup:.2f} s", f"{first:.1f} s", f"{error:.0e}"
        rows.append([label, f"{nodes:,}", *(cells.get(name, "–") for name in names), *costs])
    print("Microseconds per step, and how many times faster jaxsplit is:\n")
    print_table(["Mesh", "Nodes", *names, "Set-up", "Compilation", "Difference"], rows)

    figure = Figure(figsize=(9, 3.6), dpi=110, layout="constrained")
    axes = figure.add_subplot(ylabel="nanoseconds per node and step")
    places = np.arange(len(results))
    for offset, name in enumerate(["jaxsplit", "SciPy", "QDLDL", "NGSolve"]):
        costs = [1e9 * seconds.get(name, np.nan) / n for n, _, _, seconds, _ in results.values()]
        axes.bar_label(axes.bar(places + 0.2 * offset, costs, 0.2, label=name), fmt="%.0f")
    axes.set_xticks(places + 0.3, list(results))
    axes.margins(y=0.1)
    axes.legend()
    figure.savefig(plot)


def our_job():
    return timed(lambda: np.asarray(last_field(js.discretize(js.Mesh.disk(DISKS["100k"])), 2000)))


def scipy_job():
    def run():
        mesh = js.Mesh.disk(DISKS["100k"])
        return peers.SplittingLoop(peers.Matrices(mesh), mesh.h / 2).run(2000)

    return timed(run)


def job():
    (ours, result), (theirs, expected) = in_new_process(our_job), in_new_process(scipy_job)
    require_equal("The whole job", result, expected)
    print(
        f"Mesh to result, 100k nodes, 2,000 steps: {ours:.1f} s; "
        f"SciPy {theirs:.1f} s ({theirs / ours:.1f}×)\n"
    )


def ensemble():
    space, betas = js.discretize(js.Mesh.disk(DISKS["1.5k"])), jnp.linspace(0.8, 1.2, 32)
    one = jax.jit(lambda beta, steps: last_field(space, steps, beta=beta), static_argnums=1)
    many = jax.jit(jax.vmap(one, (0, None)), static_argnums=1)
    seconds, fields = step_times(
        {"one": partial(one, betas[0]), "many": partial(many, betas)}, 1000, 5
    )
    require_equal("The first member", fields["many"][0], fields["one"])
    alone, member = 1e6 * seconds["one"], 1e6 * seconds["many"] / 32
    print(
        f"32 sets under vmap, 1.5k nodes: {member:.0f} µs per member and step; "
        f"alone {alone:.0f} ({alone / member:.1f}×)\n"
    )


def measure_million():
    setup, space = timed(lambda: js.discretize(js.Mesh.disk(DISKS["1M"])))
    first = timed(lambda: last_field(space, SHORT))[0]
    spaces = {"1M": space, "100k": js.discretize(js.Mesh.disk(DISKS["100k"]))}
    seconds = step_times({name: partial(last_field, s) for name, s in spaces.items()}, 220, 3)[0]
    peak, large = peak_gib(), jnp.ones(2**26)
    bandwidth = large.nbytes / min(timed(lambda: jnp.sum(large))[0] for _ in range(5))
    costs = {name: 1e9 * seconds[name] / len(s.points) for name, s in spaces.items()}
    return setup, first, peak, costs, bandwidth


def million():
    setup, first, peak, costs, bandwidth = in_new_process(measure_million)
    print(
        f"A million nodes: set-up {setup:.0f} s, a first short solve {first:.0f} s, "
        f"peak {peak:.1f} GiB, "
        f"{costs['1M']:.0f} ns per node and step; at 100k {costs['100k']:.0f} ns "
        f"({costs['1M'] / costs['100k']:.1f}×). The machine reads {bandwidth / 1e9:.0f} GB/s.\n"
    )


def compile_seconds(gradient):
    space = js.discretize(js.Mesh.disk(DISKS["11k"]))

    def loss(beta):
        return jnp.sum(last_field(space, 1000, beta=beta) ** 2)

    return timed(lambda: jax.jit(jax.grad(loss) if gradient else loss).lower(1.0).compile())[0]


def compilation():
    for name, gradient in (("forward", False), ("gradient", True)):
        seconds = [in_new_process(compile_seconds, gradient) for _ in range(5)]
        print(
            f"First compilation, 11k nodes, {name}: median {np.median(seconds):.1f} s, "
            f"from {min(seconds):.1f} to {max(seconds):.1f} s\n"
        )


def stability_seconds(size):
    space = js.discretize(js.Mesh.disk(DISKS[size]))
    return timed(lambda: js.stable_dt(space, problem()))


def stability():
    for size in ("11k", "100k"):
        seconds, limit = in_new_process(stability_seconds, size)
        print(f"stable_dt, {size} nodes: {limit:.4g} in {seconds:.1f} s, with compilation\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--plot", default="speed.png")
    arguments = parser.parse_args()
    parts = {
        "steps": partial(steps, arguments.plot),
        "job": job,
        "ensemble": ensemble,
        "million": million,
        "compile": compilation,
        "stability": stability,
    }
    print_machine()
    for part in arguments.parts or parts:
        parts[part]()
