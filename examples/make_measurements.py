"""Writes measured.csv, the synthetic data of calibrate.toml.

They come from a finer mesh, a higher degree and a higher order than the fit uses, with
noise of 0.002.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxsplit as js

jax.config.update("jax_enable_x64", True)

folder = Path(__file__).parent
sensors = {"centre": [0.0, 0.0], "east": [1.0, 0.0], "north": [0.0, 1.0], "inner": [-0.4, -0.5]}
truth = js.Problem(
    bulk=js.Coefficients(delta=0.02, beta=1.0),
    surface=js.Coefficients(beta=0.6, kappa=3.0),
    u0=lambda x: jnp.exp(-10 * ((x[0] - 0.7) ** 2 + (x[1] - 0.2) ** 2)),
)
t = np.linspace(0, 5, 201)
space = js.discretize(js.Mesh.disk(0.17), degree=8)
save = js.Save(sensors=list(sensors.values()), times=t)
values = np.asarray(js.solve(space, truth, 5.0, 0.025, method=js.Gauss(), save=save).sensors)
table = np.column_stack([t, values + 0.002 * np.random.default_rng(0).normal(size=values.shape)])
header = "# Synthetic data, made by make_measurements.py\n" + ",".join(["Time (s)", *sensors])
np.savetxt(folder / "measured.csv", table, "%.5f", ",", header=header, comments="")
