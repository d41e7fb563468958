"""Fits to the exact drum of the examples.  python benchmarks/laboratory.py [PART ...]

coverage  How often the 95% intervals hold the truth, with unknown gains, offsets and delay.
rows      Four coefficients from starts 30% off, from 2,500 noisy rows and from a million.
response  500 frequencies at 10,000 unknowns, against a SuperLU factorisation for each.
"""

import sys
from pathlib import Path

import numpy as np
import peers
import scipy.sparse
from common import DISKS, in_new_process, peak_gib, print_machine, print_table, require_equal, timed
from scipy.interpolate import CubicSpline

import jaxsplit as js

sys.path += [str(Path(__file__).parents[1] / folder) for folder in ("tests", "examples")]
import drum
import exact_drum
from drum import CLEAN, T, fitted


def first_fit(rows):
    t = np.linspace(0, T[-1], rows)
    # The same information, however many rows hold it.
    data = drum.noisy(CubicSpline(T, CLEAN)(t), 0.02 * (rows / len(T)) ** 0.5)
    seconds, fit = timed(lambda: fitted(*data, t=t, bias=True))
    misses = (f"{miss:+.1f}" for miss in drum.misses(fit))
    return [f"{rows:,}", *misses, f"{seconds:.0f} s", f"{peak_gib():.2f} GiB"]


def rows():
    headings = ["Rows", *drum.TRUTH, "With compilation", "Peak"]
    print_table(headings, (in_new_process(first_fit, count) for count in (len(T), 1_000_000)))


def coverage():
    gains, offsets, delay = np.array([1.1, 0.93, 1.04]), np.array([30.0, -50.0, 4.0]), 1.3e-4
    truth = drum.TRUTH | {"sensors.delay": delay}
    for name, gain, offset in zip(drum.NAMES, gains, offsets, strict=True):
        truth |= {f"sensors.{name}.gain": gain, f"sensors.{name}.offset": offset}
    more = {"sensors.*.gain": (0.5, 2), "sensors.*.offset": (-np.inf, np.inf)}
    more["sensors.delay"] = (-1e-3, 1e-3)
    clean, table = gains * exact_drum.traces(T - delay, 2), []
    for label, memory in (("White", 0.0), ("Correlated", 0.95)):
        hits = []
        for seed in range(100):
            values, level = drum.noisy(clean, seed=seed, memory=memory)
            # Every other fit is told the noise's level.
            noise, start = level if seed % 2 else None, (1.002, 0.9, 1.02, 1.1)
            fit = fitted(values + offsets, noise, more, factors=start)
            hits.append(np.abs(drum.misses(fit, truth)) <= 1.96)
        each = np.mean(hits, axis=0)
        shares = [*each[:5], each[5::2].mean(), each[6::2].mean(), each.mean()]
        table.append([label, *(f"{share:.0%}" for share in shares)])
    print_table(["Noise", *drum.TRUTH, "Delay", "Gains", "Offsets", "All"], table)


def response():
    mesh, f = js.Mesh.disk(DISKS["11k"]), np.linspace(0.01, 3, 500)
    source, sensors = [0.3, 0.2], np.array([[-0.5, 0.1], [0.0, 0.7]])
    problem = js.Problem(
        bulk=js.Coefficients(alpha=0.1),
        surface=js.Coefficients(kappa=1.0),
        point_sources=[js.PointSource(source, js.Ricker(1.0))],
    )

    def with_superlu():
        matrices = peers.Matrices(mesh)
        mass, stiffness = matrices.bulk
        rim_mass, rim_stiffness = (
            scipy.sparse.block_diag([scipy.sparse.csr_array((matrices.interior,) * 2), each])
            for each in matrices.surface
        )
        constant = (stiffness + rim_stiffness + rim_mass).tocsc()
        inertia = (mass + rim_mass).tocsc()
        force = matrices.probes(mesh, [source]).toarray()[0] + 0j
        matrix = (constant + 0.1 * s * mass + s**2 * inertia for s in 2j * np.pi * f)
        probes = matrices.probes(mesh, sensors)
        return np.array([probes @ peers.superlu(each)(force) for each in matrix])

    ours, found = timed(lambda: js.frequency_response(js.discretize(mesh), problem, f, sensors))
    theirs, expected = timed(with_superlu)
    error = require_equal("The response", found, expected, 1e-6)
    print(
        f"500 frequencies at 11k nodes: {ours:.1f} s with compilation; SuperLU {theirs:.1f} s "
        f"({theirs / ours:.1f}×). They differ by {error:.0e}.\n"
    )


if __name__ == "__main__":
    print_machine()
    parts = {part.__name__: part for part in (rows, coverage, response)}
    for name in sys.argv[1:] or parts:
        parts[name]()
