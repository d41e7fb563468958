"""The time to a given true error.  python benchmarks/accuracy.py [PART ...] [--plot FILE]

plot       Error against time on the disk and the ball, for our methods and the peer.
nonlinear  The disk with u − u³ on both sides, against the methods of order 2.
gradient   Reverse mode over a forward run.
compile    The first compilation, against the splitting's.
fit        Six coefficients until their bias is under one standard error.

`pip install ".[peers]"` adds the peer. The settings are the best of those that were tried.
"""

import argparse
import importlib.util
import sys
import warnings
from functools import partial

import calibration
import jax
import jax.numpy as jnp
import numpy as np
from common import in_new_process, print_machine, print_table, side_by_side, timed
from matplotlib.figure import Figure
from modes import BULK_DELTA, SURFACE_DELTA, SURFACE_KAPPA, T_END, Modes

import jaxsplit as js

G, CN, IMEX = js.Gauss, js.CrankNicolson(), js.ImexCrankNicolson()
PEER = "NGSolve and SuperLU"
# Ours are (shells, degree, method, steps), and the peer's (maxh, degree, stages, steps).
SETTINGS = {
    2: {
        "Gauss": [(4, 8, G(4), 42), (4, 8, G(8), 13), (6, 8, G(6), 30), (8, 8, G(8), 21)],
        "Crank–Nicolson": [(6, 5, CN, 1800), (5, 7, CN, 6400)],
        "Splitting": [(6, 5, js.Splitting(), 4400), (5, 7, js.Splitting(), 15_000)],
        PEER: [
            (0.3, 8, 6, 19),
            (0.28, 8, 6, 20),
            (0.28, 8, 8, 13),
            (0.28, 8, 4, 42),
            (0.5, 12, 6, 21),
            (0.3, 11, 6, 28),
            (0.3, 13, 8, 23),
            (0.25, 12, 8, 22),
            (0.14, 8, 8, 22),
        ],
    },
    3: {
        "Gauss": [(3, 4, G(2), 60), (3, 4, G(4), 12), (3, 5, G(4), 17)],
        "Crank–Nicolson": [(3, 4, CN, 800)],
        "Splitting": [(3, 4, js.Splitting(), 1900)],
        PEER: [(0.3, 4, 4, 12), (0.25, 4, 2, 60), (0.4, 6, 2, 60), (0.4, 6, 4, 13)],
    },
}
TARGETS = [(2, 1e-3), (2, 1e-6), (3, 5e-3)]
NAMES = {2: "Disk", 3: "Ball"}


def space_of(dim, shells, degree):
    mesh = js.Mesh.disk(1.431 / shells) if dim == 2 else js.Mesh.ball(1.951 / shells)
    return js.discretize(mesh, degree)


def problem_of(modes, space, beta=1.0, **sources):
    return js.Problem(
        bulk=js.Coefficients(beta=beta, delta=BULK_DELTA),
        surface=js.Coefficients(delta=SURFACE_DELTA, kappa=SURFACE_KAPPA),
        u0=modes.at(space.points),
        v0=modes.at(space.points, derivative=1),
        **sources,
    )


def our_run(modes, shells, degree, method, steps, **sources):
    """A function that factorises and steps, and returns the last values at the probes."""
    space, save = space_of(modes.dim, shells, degree), js.Save(sensors=modes.probes)
    problem = problem_of(modes, space, **sources)
    run = jax.jit(lambda s, p: js.solve(s, p, T_END, T_END / steps, method=method, save=save))
    return lambda: np.asarray(run(space, problem).sensors)[-1]


def measure(dim):
    """Rows of (program, setting, error, warm seconds, seconds from the geometry on)."""
    modes, runs, judges, first = Modes(dim), {}, {}, {}
    for name, settings in SETTINGS[dim].items():
        if name == PEER and not importlib.util.find_spec("ngsolve"):
            continue
        for setting in settings:
            key = name, setting
            if name == PEER:
                from high_order_peer import Peer

                setup, peer = timed(partial(Peer, modes, *setting[:2]))
                runs[key], judges[key] = partial(peer.run, *setting[2:]), peer.error
            else:
                setup, runs[key] = timed(partial(our_run, modes, *setting))
                judges[key] = modes.error
            first[key] = setup + timed(runs[key])[0]
            print(f"{key}: {first[key]:.3g} s", file=sys.stderr)
    quick = {key: run for key, run in runs.items() if key[0] in ("Gauss", PEER)}
    seconds, results = side_by_side(runs, 1)
    for key, again in side_by_side(quick, 2 if dim == 2 else 1)[0].items():
        seconds[key] = min(seconds[key], again)
    return [(*key, judges[key](results[key]), seconds[key], first[key]) for key in runs]


def plot(path):
    rows = {}
    for dim in SETTINGS:
        found = rows[dim] = in_new_process(measure, dim)
        cells = ([n, s, f"{e:.1e}", f"{warm:.3g}", f"{cold:.3g}"] for n, s, e, warm, cold in found)
        print_table([NAMES[dim], "Setting", "Error", "Warm", "With set-up"], cells)
    summary = []
    for dim, target in TARGETS:
        best = [
            min((r[3] for r in rows[dim] if r[0] == name and r[2] <= target), default=np.nan)
            for name in ("Gauss", PEER)
        ]
        summary.append([f"{NAMES[dim]} to {target:.0e}", *(f"{s:.3g} s" for s in best)])
        summary[-1].append(f"{best[1] / best[0]:.1f}×")
    print_table(["", "jaxsplit", PEER, "Ratio"], summary)

    figure = Figure(figsize=(10, 4.2), dpi=110, layout="constrained")
    for index, (dim, found) in enumerate(rows.items(), 1):
        axes = figure.add_subplot(1, 2, index, title=NAMES[dim], xlabel="seconds")
        for colour, name in enumerate(SETTINGS[dim]):
            own = sorted((r[3], r[2], r[4]) for r in found if r[0] == name)
            front = [r for i, r in enumerate(own) if all(r[1] < other[1] for other in own[:i])]
            if front:
                warm, errors, cold = np.transpose(front)
                axes.loglog(warm, errors, "o-", color=f"C{colour}", label=name)
                axes.loglog(cold, errors, "o:", color=f"C{colour}", fillstyle="none")
        axes.plot([], [], "ko:", fillstyle="none", label="with set-up and compilation")
        axes.set_ylabel("relative error")
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(path)


def reaction(t, x, u, args):
    return u - u**3


def nonlinear():
    modes = Modes(2)
    run = partial(our_run, modes, f_bulk=reaction, f_surface=reaction)
    settings = [(4, 8, G(4), 46), (20, 3, IMEX, 6500), (20, 3, CN, 6500)]
    exact = run(8, 8, G(6), 60)()
    seconds, results = side_by_side({setting: run(*setting) for setting in settings}, 2)
    rows = []
    for setting in settings:
        error = np.linalg.norm(results[setting] - exact) / np.linalg.norm(exact)
        ratio = seconds[setting] / seconds[settings[0]]
        rows.append([setting, f"{error:.1e}", f"{seconds[setting]:.3g} s", f"{ratio:.1f}×"])
    print_table(["u − u³", "Error", "Warm", "Ratio"], rows)


def gradient():
    rows = []
    for dim, shells, degree, steps in ((2, 4, 8, 42), (2, 4, 8, 400), (3, 3, 4, 12)):
        modes, space = Modes(dim), space_of(dim, shells, degree)

        def loss(beta, modes=modes, space=space, steps=steps):
            problem, save = problem_of(modes, space, beta), js.Save(sensors=modes.probes)
            solution = js.solve(space, problem, T_END, T_END / steps, method=G(4), save=save)
            return jnp.sum(solution.sensors**2)

        both = {f: partial(jax.jit(f), 1.0) for f in (loss, jax.value_and_grad(loss))}
        forward, reverse = side_by_side(both, 5)[0].values()
        rows.append([NAMES[dim], steps, f"{forward:.3g} s", f"{reverse / forward:.1f}×"])
    print_table(["", "Steps", "Forward", "value_and_grad"], rows)


def compile_seconds(dim, shells, degree, method, steps):
    space = space_of(dim, shells, degree)
    run = jax.jit(lambda s, p: js.solve(s, p, T_END, T_END / steps, method=method).u)
    traced = partial(run.lower, space, problem_of(Modes(dim), space))
    return timed(lambda: traced().compile())[0]


def compilation():
    rows = []
    for space in ((2, 4, 8), (3, 3, 4)):
        methods = (G(4), 40), (js.Splitting(), 10_000)
        tries = [[in_new_process(compile_seconds, *space, *m) for m in methods] for _ in range(4)]
        gauss, splitting = np.min(tries, axis=0)
        rows.append(
            [NAMES[space[0]], f"{gauss:.1f} s", f"{splitting:.1f} s", f"{gauss / splitting:.2f}"]
        )
    print_table(["First compilation", "Gauss", "Splitting", "Ratio"], rows)


def fit_seconds(shells, degree, method, dt, data):
    warnings.simplefilter("ignore", js.JaxsplitWarning)
    start, bounds = calibration.problem(calibration.START), calibration.BOUNDS
    seconds, found = timed(
        lambda: js.calibrate(
            space_of(2, shells, degree), start, data, bounds, dt, method=method, bias=False
        )
    )
    values, stderr = (np.array(list(each.values())) for each in (found.values, found.stderr))
    return seconds, np.abs((values - calibration.TRUTH) / stderr).max()


def fit():
    """The data have a stated noise but none added, so that all of the miss is bias."""
    t, clean = calibration.clean_data(calibration.problem(calibration.TRUTH))
    sensors = calibration.SENSORS
    data, rows = js.Measurements(t, sensors, clean, noise=0.01 * np.abs(clean).max(axis=0)), []
    of_order_2 = (7, 3, CN, 0.005), (7, 3, CN, 0.004), (14, 2, CN, 0.005)
    for setting in ((2, 6, G(4), 0.25), *of_order_2):
        seconds, bias = in_new_process(fit_seconds, *setting, data)
        rows.append([setting, f"{bias:.2f}", f"{seconds:.1f} s"])
    print_table(["Setting", "Largest bias in standard errors", "With compilation"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--plot", default="accuracy.png")
    arguments = parser.parse_args()
    parts = {"plot": partial(plot, arguments.plot), "nonlinear": nonlinear, "gradient": gradient}
    parts |= {"compile": compilation, "fit": fit}
    print_machine()
    for part in arguments.parts or parts:
        parts[part]()
