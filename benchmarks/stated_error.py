"""The stated error against the true one.  python benchmarks/stated_error.py [WORD ...]

It covers traces, modes, responses and fitted values. It fails if an error is off by more than a
factor 3, or if a tolerance is missed. Words select the cases whose names hold them. A case marked *
has no exact solution, and is compared with a run of much higher order instead.
"""

import dataclasses
import sys
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from common import print_machine, print_table
from exact_cases import FOLDER, bodies, exact_traces, worst_error
from modes import BULK_DELTA, SURFACE_DELTA, SURFACE_KAPPA, Modes
from scipy.special import jn_zeros

import jaxsplit as js
from jaxsplit._accuracy.estimate import ErrorEstimate
from jaxsplit._accuracy.traces.chooser import Chooser
from jaxsplit._case.case import Case
from jaxsplit._experiments.exact import manufactured
from jaxsplit._running.planning import Options

CN, SENSORS = js.CrankNicolson(), [[0.3, 0.1], [-0.2, -0.6]]


def from_file(name, degree=1, method=None, dt=None, t_end=None, polygon=False, **changes):
    case = Case(FOLDER / f"{name}.toml")
    mesh = js.Mesh(case.mesh.points, case.mesh.cells) if polygon else case.mesh
    t_end, problem = t_end or case.t_end, dataclasses.replace(case.problem, **changes)
    space = js.discretize(mesh, degree, neumann=case.tables.boundary.neumann)
    return (
        space.resolving(problem, t_end),
        problem,
        t_end,
        method,
        dt,
        case.save,
        exact_traces(name),
    )


def strike(width, delay):
    return js.PointSource([0.06, 0.0], js.GaussianPulse(width, delay), 20.0)


def lab(t, kinds):
    names = (
        (FOLDER / "lab.csv").read_text().split("\nt,")[-1].removeprefix("t,").split()[0].split(",")
    )
    columns = [names.index(f"{sensor}_{kind}") for kind in kinds for sensor in ("a", "b", "rim")]
    return exact_traces("lab")(t)[:, columns]


def second_strike():
    *setting, _ = from_file(
        "drum", t_end=0.05, point_sources=[strike(5e-4, 3e-3), strike(3e-4, 0.0318)]
    )
    return *setting, lambda t: lab(t, "u") + exact_traces("drum", 0.03)(t)


def velocities():
    *setting, save, _ = from_file("drum", t_end=0.05, point_sources=[strike(5e-4, 3e-3)])
    return *setting, dataclasses.replace(save, sensor_velocity=True), partial(lab, kinds="uv")


def small_tip_at_nodes():
    space, *rest = from_file("small-tip", dt=2e-5)
    return js.discretize(space.mesh), *rest


def modes(dim, h, degree, method, dt, sensors=True):
    exact = Modes(dim)
    space = js.discretize((js.Mesh.disk if dim == 2 else js.Mesh.ball)(h), degree)
    problem = js.Problem(
        bulk=js.Coefficients(delta=BULK_DELTA),
        surface=js.Coefficients(delta=SURFACE_DELTA, kappa=SURFACE_KAPPA),
        u0=exact.at(space.points),
        v0=exact.at(space.points, derivative=1),
    )
    if not sensors:
        return space, problem, 4.0, method, dt, js.Save(), exact
    save = js.Save(sensors=exact.probes[:4])
    return (
        space,
        problem,
        4.0,
        method,
        dt,
        save,
        lambda t: np.array([exact.at(save.sensors, s) for s in t]),
    )


def made_up(u, h, t_end, dt, **options):
    problem = manufactured(u, **options)

    def exact(t):
        return jax.vmap(lambda t: jax.vmap(partial(u, t))(jnp.array(SENSORS)))(t)

    return js.discretize(js.Mesh.disk(h)), problem, t_end, CN, dt, js.Save(sensors=SENSORS), exact


def wave(t, x):
    return jnp.cos(4 * t + 0.3) * jnp.sin(2 * x[0] + 3 * x[1] + 0.5)


def bump(x):
    return jnp.exp(-12 * ((x[0] - 0.4) ** 2 + (x[1] - 0.4) ** 2))


def against_better(mesh, degree, problem, t_end, dt, sensors, halvings=0, **boundary):
    def exact(t):
        space = js.discretize(mesh.refined(halvings), 6, **boundary)
        save = js.Save(sensors=sensors, times=t)
        return js.solve(space, problem, t_end, t_end / 150, method=js.Gauss(), save=save).sensors

    space = js.discretize(mesh, degree, **boundary)
    return space, problem, t_end, CN, dt, js.Save(sensors=sensors), exact


def l_shape():
    mesh, sensors = bodies.l_shape(0.36), [[1.5, 0.5], [0.3, 1.6]]
    return against_better(
        mesh, 3, js.Problem(u0=bump), 5.0, 0.004, sensors, 2, neumann=lambda x: x[1] > 0
    )


def struck_rectangle(h, degree, problem, sensor, better_h, **boundary):
    """The better mesh has edges where a coefficient jumps."""
    source = js.PointSource([0.4, 0.4], js.Ricker(0.5))
    problem = dataclasses.replace(problem, point_sources=[source])
    _, *setting = against_better(
        js.Mesh.rectangle(2, 0.5, better_h), 1, problem, 10.0, 0.01, [sensor], **boundary
    )
    return js.discretize(js.Mesh.rectangle(2, 0.5, h), degree, **boundary), *setting


JUMP = js.Problem(bulk=js.Coefficients(beta=lambda x: jnp.where(x[0] < 1.1, 1, 0.1)))
SLOW_SURFACE = js.Problem(surface=js.Coefficients(rho=0.5, beta=0.02))
ALIGNED = 0.1 * 2**0.5
RAMP = js.Problem(
    bulk=js.Coefficients(alpha=1.0),
    surface=js.Coefficients(kappa=5.0),
    f_bulk=lambda t, x, u, args: bump(x) * jnp.minimum(t / 30, 1) ** 2,
)
GROWING = js.Problem(u0=lambda x: 0.01 * bump(x), f_bulk=lambda t, x, u, args: 6 * (u - u**3))
SHAKEN = js.Problem(
    bulk=js.Coefficients(beta=lambda x: 1 + 0.5 * x[0]),
    motion=lambda t, x, args: js.ToneBurst(1.5)(t) * jnp.cos(x[1]),
)
TRACES = {
    "drum": partial(from_file, "drum"),
    "drum, degree 2, Crank–Nicolson": partial(from_file, "drum", 2, CN, 1e-5, 0.1),
    "drum, degree 2, Gauss": partial(from_file, "drum", 2, js.Gauss(), 5e-4),
    "drum, as a polygon": partial(from_file, "drum", polygon=True, t_end=0.05),
    "drum, as a polygon of degree 2": partial(from_file, "drum", 2, js.Gauss(), 4e-4, polygon=True),
    "drum, velocities": velocities,
    "drum, a second, sharper strike": second_strike,
    "late strike": partial(from_file, "late-strike"),
    "small tip": partial(from_file, "small-tip"),
    "small tip, not integrated": small_tip_at_nodes,
    "steel": partial(from_file, "steel"),
    "steel, degree 3, Gauss": partial(from_file, "steel", 3, js.Gauss()),
    "air": partial(from_file, "air"),
    "disk modes, degree 3, BDF₂": partial(modes, 2, 0.12, 3, js.BDF2(), 0.002),
    "disk modes, degree 8, Gauss": partial(modes, 2, 0.36, 8, js.Gauss(6), 0.1),
    "disk modes, field": partial(modes, 2, 0.1, 2, CN, 0.002, sensors=False),
    "disk modes, 70k nodes": partial(modes, 2, 0.0095, 1, js.Splitting(), 0.002),
    "ball modes, degree 3, Gauss": partial(modes, 3, 0.66, 3, js.Gauss(), 0.2),
    "ball modes, 30k nodes": partial(modes, 3, 0.1, 1, CN, 0.02),
    "forced wave with u − u³": partial(made_up, wave, 0.1, 5.0, 0.01, reaction=lambda u: u - u**3),
    "slow ramp *": partial(against_better, js.Mesh.disk(0.15), 1, RAMP, 40.0, 0.2, SENSORS),
    "growth by u − u³ *": partial(
        against_better, js.Mesh.disk(0.2), 1, GROWING, 5.0, 0.01, SENSORS
    ),
    "shaken, graded ring *": partial(
        against_better,
        js.Mesh.annulus(0.25, 1, 0.15),
        2,
        SHAKEN,
        5.0,
        0.004,
        SENSORS,
        dirichlet="inner",
    ),
    "L-shape, degree 3 *": l_shape,
    "a jump inside cells *": partial(
        struck_rectangle, 0.25, 4, JUMP, [1.5, 0.3], ALIGNED, absorbing=bodies.everywhere
    ),
    "waves along the surface *": partial(
        struck_rectangle, 0.07, 1, SLOW_SURFACE, [1.5, 0.5], ALIGNED, neumann=["left", "bottom"]
    ),
}


def of_traces(space, problem, t_end, method, dt, save, exact):
    """Stated and true. Where the method or the step is open, it is what the command would take."""
    chooser = Chooser(space, problem, t_end, method, save, Options())
    if method is None or dt is None:
        method, dt, _ = chooser.choose(dt)
    stated = js.estimate_error(space, problem, t_end, dt, method=method, save=save)
    seen = chooser.observation
    traces = seen.of_run(chooser.plan(method, dt))
    if save.sensors is not None:
        return stated, worst_error(traces, np.asarray(exact(seen.t)))
    true = np.array([exact.at(seen.positions, t) for t in seen.t[::8]])
    return stated, np.linalg.norm(traces[::8] - true, axis=1).max() / np.linalg.norm(
        true, axis=1
    ).max()


def of_modes(space, problem, omega, tolerance=None):
    found = js.accurate_modes(space, problem, len(omega), tolerance)
    return found.error, np.abs(found.value.omega / np.asarray(omega) - 1).max(), tolerance


def of_l_shape(degree, tolerance=None):
    space = js.discretize(bodies.l_shape(), degree, dirichlet=bodies.everywhere)
    return of_modes(space, js.Problem(), [bodies.L_SHAPE_SQUARE**0.5], tolerance)


def of_clamped_disk(degree, polygon, tolerance=None):
    mesh = js.Mesh.disk(0.3)
    mesh = js.Mesh(mesh.points, mesh.cells) if polygon else mesh
    omega = [jn_zeros(order, 1)[0] for order in (0, 1, 1, 2, 2)]
    space = js.discretize(mesh, degree, dirichlet=bodies.everywhere)
    return of_modes(space, js.Problem(), omega, tolerance)


def of_dashpot(degree, tolerance=None):
    return of_modes(*bodies.dashpot(degree), abs(bodies.dashpot_roots(4)), tolerance)


def free_body(h, degree):
    mesh = js.Mesh.rectangle(bodies.WIDTH, bodies.HEIGHT, h)
    return js.discretize(mesh, degree, neumann=bodies.RIGID)


def of_response(h, degree, tolerance=None):
    f = np.linspace(0.005, 3, 600)
    arguments = free_body(h, degree), bodies.free_body(), f, [bodies.SENSOR], tolerance
    found = js.accurate_response(*arguments)
    true = bodies.worst_part(np.asarray(found.value), bodies.free_body_response(f))
    return found.error, true, tolerance


def of_fit(space, problem, data, truth):
    """The data are exact, so that all of the value's error is bias."""
    fit = js.calibrate(space, problem, data, {"bulk.beta": (0.5, 2.0)})
    stated = ErrorEstimate(abs(fit.bias["bulk.beta"]), 0, 0, "the fit's bias")
    return stated, abs(fit.values["bulk.beta"] - truth)


def of_fitted_spectrum(h, degree):
    f = np.linspace(0.2, 1.5, 60)
    data = js.Spectrum(f, [bodies.SENSOR], bodies.free_body_response(f, 1.1, 0.4), noise=1e-4)
    return of_fit(free_body(h, degree), bodies.free_body(1.0, 0.4), data, 1.1)


def of_fitted_resonance(degree):
    space = js.discretize(bodies.l_shape(0.75), degree, dirichlet=bodies.everywhere)
    data = js.Resonances([(1.1 * bodies.L_SHAPE_SQUARE) ** 0.5 / (2 * np.pi)], noise=1e-6)
    return of_fit(space, js.Problem(), data, 1.1)


CASES = {
    **{f"traces: {name}": lambda case=case: of_traces(*case()) for name, case in TRACES.items()},
    "modes: disk": partial(of_clamped_disk, 2, False),
    "modes: disk, to 1e-7": partial(of_clamped_disk, 1, False, 1e-7),
    "modes: disk, as a polygon": partial(of_clamped_disk, 3, True),
    "modes: L-shape, degree 3": partial(of_l_shape, 3),
    "modes: L-shape, degree 8": partial(of_l_shape, 8),
    "modes: L-shape, to 1e-6": partial(of_l_shape, 1, 1e-6),
    "modes: dashpot": partial(of_dashpot, 2),
    "modes: dashpot, to 1e-5": partial(of_dashpot, 1, 1e-5),
    "response: free body, degree 1": partial(of_response, 0.05, 1),
    "response: free body, degree 4": partial(of_response, 0.15, 4),
    "response: free body, to 1%": partial(of_response, 0.3, 1, 0.01),
    "fit: spectrum, degree 1": partial(of_fitted_spectrum, 0.08, 1),
    "fit: spectrum, degree 3": partial(of_fitted_spectrum, 0.3, 3),
    "fit: resonance of an L-shape": partial(of_fitted_resonance, 4),
}
# Beyond this, a result is simply wrong, and the size of its error says no more.
SATURATED = 0.3

if __name__ == "__main__":
    print_machine()
    warnings.simplefilter("ignore", js.JaxsplitWarning)
    rows, worst, missed = [], 1.0, []
    for name, case in CASES.items():
        if not sys.argv[1:] or any(word in name for word in sys.argv[1:]):
            stated, true, *tolerance = case()
            ratio = stated.total / true
            factor = 1.0 if min(stated.total, true) > SATURATED else max(ratio, 1 / ratio)
            worst = max(worst, factor)
            if not factor <= 3 or any(true > each for each in tolerance if each):
                missed.append(name)
            rows.append([name, f"{stated.total:.2g}", f"{true:.2g}", f"{ratio:.2f}", stated.basis])
            print(*rows[-1], file=sys.stderr)
    print_table(["Case", "Stated", "True", "Ratio", "Basis"], rows)
    print(f"The worst ratio is {worst:.2f}, leaving out cases where both exceed {SATURATED:.0%}.")
    sys.exit(f"Missed: {missed}" if missed else 0)
