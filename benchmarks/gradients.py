"""The time and the memory of reverse mode.  python benchmarks/gradients.py [cost] [memory]"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
from common import (
    DISKS,
    in_new_process,
    peak_gib,
    print_machine,
    print_table,
    problem,
    side_by_side,
    timed,
)

import jaxsplit as js


def loss(space, steps, checkpoint, theta):
    dt, save = space.mesh.h / 2, js.Save(sensors=[[0.3, 0.1], [0.0, 1.0]])
    varied = problem(beta=theta[0], kappa=theta[1], delta=theta[2])
    solution = js.solve(space, varied, steps * dt, dt, save=save, checkpoint=checkpoint)
    return jnp.sum(solution.sensors**2)


THETA = jnp.array([1.0, 0.1, 1e-4])


def cost():
    rows = []
    for size, steps in (("1.5k", 4000), ("11k", 1000)):
        space = js.discretize(js.Mesh.disk(DISKS[size]))
        functions = {"forward": jax.jit(partial(loss, space, steps, True))}
        for checkpoint in (True, False):
            functions[checkpoint] = jax.jit(
                jax.value_and_grad(partial(loss, space, steps, checkpoint))
            )
        seconds = side_by_side({name: partial(f, THETA) for name, f in functions.items()}, 6)[0]
        ratios = (f"{seconds[flag] / seconds['forward']:.1f}×" for flag in (True, False))
        rows.append([size, steps, f"{seconds['forward']:.2f} s", *ratios])
    print_table(["Nodes", "Steps", "Forward", "value_and_grad", "without checkpoints"], rows)


def long_gradient():
    space = js.discretize(js.Mesh.disk(DISKS["11k"]))
    return timed(lambda: jax.jit(jax.grad(partial(loss, space, 20_000, True)))(THETA))[
        0
    ], peak_gib()


def memory():
    seconds, peak = in_new_process(long_gradient)
    print(
        f"A gradient over 20,000 steps at 11k nodes: {seconds:.0f} s, process peak {peak:.2f} GiB"
    )


if __name__ == "__main__":
    print_machine()
    for part in sys.argv[1:] or ["cost", "memory"]:
        {"cost": cost, "memory": memory}[part]()
