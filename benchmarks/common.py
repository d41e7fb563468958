"""What the benchmarks share: the problem, timing, fresh processes and tables."""

import multiprocessing
import platform
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import peers
from scipy.spatial import Delaunay

import jaxsplit as js

jax.config.update("jax_enable_x64", True)

# The widths of the built-in meshes with about this many nodes.
DISKS = {"1.5k": 0.067, "11k": 0.024, "100k": 0.0079, "1M": 0.00247}
BALL_100K = 0.064


def irregular_disk(nodes):
    """Random points, evened out. A mesh generator's result lies between this and `Mesh.disk`."""
    spacing, rng = np.sqrt(3.6 / nodes), np.random.default_rng(0)
    count = round(2 * np.pi / spacing)
    k = np.arange(nodes - count) + 0.5
    spiral = (1 - spacing) * np.sqrt(k / len(k)) * np.exp(1j * np.pi * (3 - 5**0.5) * k)
    spiral += 0.9 * spacing * rng.random(len(k)) * np.exp(2j * np.pi * rng.random(len(k)))
    points = np.concatenate([np.exp(2j * np.pi * np.arange(count) / count), spiral])
    for _ in range(8):  # each point moves to the centroid of its triangles
        cells = Delaunay(points.view(float).reshape(-1, 2)).simplices
        a, b, c = points[cells].T
        areas = np.abs(((b - a).conj() * (c - a)).imag)
        sums = np.zeros((nodes, 2), complex)
        np.add.at(sums, cells, np.column_stack([areas * (a + b + c) / 3, areas])[:, None])
        points[count:] = sums[count:, 0] / sums[count:, 1]
    return js.Mesh(points.view(float).reshape(-1, 2), cells)


def _bump(x):
    return peers.bump(x, jnp)


def problem(**bulk):
    return js.Problem(
        bulk=js.Coefficients(**peers.BULK | bulk),
        surface=js.Coefficients(**peers.SURFACE),
        u0=_bump,
    )


def timed(function):
    """The seconds that `function` takes, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def side_by_side(functions, rounds):
    """Each function's shortest time and its result. They take turns, to share any slow spell."""
    best, results = dict.fromkeys(functions, np.inf), {}
    for _ in range(rounds):
        for name, function in functions.items():
            seconds, results[name] = timed(function)
            best[name] = min(best[name], seconds)
    return best, results


def require_equal(name, actual, expected, tolerance=1e-8):
    error = np.abs(actual - expected).max() / np.abs(expected).max()
    if not error <= tolerance:
        raise SystemExit(f"{name} differs from the reference by {error:.2g}.")
    return error


def in_new_process(function, *arguments):
    """For what must start without compiled programs, or needs its own peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_gib():
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would count the parent's peak as well
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**20
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**30 if sys.platform == "darwin" else 2**20)


def print_machine():
    device = jax.devices()[0]
    print(
        f"{platform.machine()}, {multiprocessing.cpu_count()} cores, device {device.device_kind}, "
        f"Python {platform.python_version()}, JAX {jax.__version__}\n"
    )


def print_table(headings, rows):
    for row in (headings, ["---"] * len(headings), *rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()
