"""Compares work spread over devices with the same on one. Started by jaxtools/test_sharded.py.

python on_devices.py CHECK [PORT PROCESS]
"""

import re
import sys

import jax

jax.config.update("jax_enable_x64", True)
if len(sys.argv) > 2:
    address = f"127.0.0.1:{sys.argv[2]}"
    jax.distributed.initialize(address, 2, int(sys.argv[3]), coordinator_bind_address=address)
else:
    jax.config.update("jax_num_cpu_devices", 3)

import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
from support import assert_close, disk, model_problem  # noqa: E402

import jaxsplit as js  # noqa: E402

SENSORS = [[0.3, 0.1], [0.0, -1.0]]
DEVICES = jax.sharding.Mesh(np.array(jax.devices()), ("members",))
EVERYWHERE = jax.sharding.NamedSharding(DEVICES, jax.sharding.PartitionSpec())


def loss(beta, space, solver=None):
    problem = model_problem(bulk=js.Coefficients(beta=beta))
    solution = js.solve(
        space, problem, 0.4, 0.02, save=js.Save(sensors=SENSORS), linear_solver=solver
    )
    return jnp.sum(solution.sensors**2) + jnp.sum(solution.u**2)


def mesh():
    both = jax.jit(jax.value_and_grad(loss), static_argnums=2)
    whole, parted = disk(0.2), js.discretize(js.Mesh.disk(0.2), devices=jax.devices())
    compiled = both.lower(1.1, parted, js.Chebyshev(1e-13)).compile()
    assert_close(np.array(compiled(1.1, parted)), np.array(both(1.1, whole, js.Direct())), 1e-10)
    moves = re.findall(
        r"[^\n]* (all-gather|all-to-all|collective-permute)\S*\([^\n]*while/body",
        compiled.as_text(),
    )
    assert set(moves) == {"collective-permute"}, set(moves)


def walls():
    def loudness(resistance, space):
        wall = js.Wall([0.5, 0.0], resistance, [1.0, 2.0])
        problem = model_problem(walls={"outer": wall})
        return jnp.sum(js.solve(space, problem, 0.2, 0.02, method=js.CrankNicolson()).u ** 2)

    mesh, both = js.Mesh.annulus(0.3, 1, 0.3), jax.jit(jax.value_and_grad(loudness))
    parted, whole = (js.discretize(mesh, walls="outer", devices=d) for d in (jax.devices(), None))
    assert_close(np.array(both(1.1, parted)), np.array(both(1.1, whole)), 1e-9)


def ensemble():
    betas = np.linspace(0.8, 1.3, 6)
    both = jax.vmap(jax.value_and_grad(lambda beta: loss(beta, disk())))
    split = jax.sharding.NamedSharding(DEVICES, jax.sharding.PartitionSpec("members"))
    spread = jax.make_array_from_callback(betas.shape, split, betas.__getitem__)
    results = jax.jit(both, out_shardings=EVERYWHERE)(spread)
    assert_close(np.array(results), np.array(jax.jit(both)(betas)), 1e-12)


def documented_ways():
    """`jax.make_mesh`'s default axes, and `jax.shard_map` with its default checks."""
    betas, split = np.linspace(0.8, 1.3, 6), jax.sharding.PartitionSpec("members")

    def outputs(beta):
        problem = model_problem(
            bulk=js.Coefficients(beta=beta, alpha=lambda x: beta * x[0] ** 2),
            f_surface=lambda t, x, u, args: -beta * u**3,
        )
        run = js.solve(disk(), problem, 0.4, 0.02, save=js.Save(sensors=SENSORS))
        return jnp.sum(run.sensors**2) + js.natural_modes(disk(), problem, 1).omega[0]

    both = jax.vmap(jax.value_and_grad(outputs))
    expected, devices = np.array(jax.jit(both)(betas)), jax.make_mesh((3,), ("members",))
    spread = jax.device_put(betas, jax.sharding.NamedSharding(devices, split))
    assert_close(np.array(jax.jit(both)(spread)), expected, 1e-9)
    with jax.set_mesh(devices):
        assert_close(np.array(jax.jit(both)(spread)), expected, 1e-9)
    mapped = jax.shard_map(both, mesh=devices, in_specs=split, out_specs=split)
    assert_close(np.array(jax.jit(mapped)(spread)), expected, 1e-9)


def experiments():
    problems = [model_problem(u0=disk().points[:, 0] ** k) for k in (1, 2, 3, 4)]
    t, save = np.linspace(0, 1, 51), js.Save(sensors=SENSORS)
    data = [
        js.Measurements(t, SENSORS, js.solve(disk(), p, 1.0, 0.02, save=save).sensors)
        for p in problems
    ]
    starts = [js.Problem(u0=p.u0, surface=js.Coefficients(kappa=2.0)) for p in problems]
    arguments = disk(), starts, data, {"surface.kappa": (0, 5)}, 0.02
    fit = js.calibrate(*arguments, devices=jax.devices())
    assert_close(fit.values["surface.kappa"], 1.0, 1e-6)
    slopes = [
        jax.grad(js.Misfit(*arguments, devices=devices))({"surface.kappa": 2.0})["surface.kappa"]
        for devices in (jax.devices(), None)
    ]
    assert_close(*slopes, 1e-12)


if __name__ == "__main__":
    globals()[sys.argv[1]]()
    print("equal")
