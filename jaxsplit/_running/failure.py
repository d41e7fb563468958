"""The error of a failed run, raised from Python or from inside a compiled program."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import io_callback
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import PyTree

from .._errors import InputError, SimulationError
from .._jaxtools.sharded import per_device
from .._methods.base import Method
from .._types import Array


@dataclass(frozen=True)
class Diagnosis:
    """What is known about a run before it starts, to explain a failure."""

    method: Method
    origin: float
    dt: float
    nonlinear: bool
    linear_solver: str

    def raise_if_failed(self, failed_at: Array) -> np.ndarray:
        step = np.asarray(failed_at)
        if step == 0:
            raise InputError(
                "A traced input is not valid. Coefficients must be finite and non-negative, the "
                "bulk's rho positive, initial values finite, and sensors and point sources in "
                "the domain. A map must not fold a cell, and a wall's branch must not be all zero."
            )
        if step > 0:
            raise self.error(int(step))
        return step

    def error(self, step: int) -> SimulationError:
        time, remedies = self.origin + step * self.dt, []
        if not self.method.always_stable(self.nonlinear):
            remedies.append(
                f"{self.method} is probably unstable at dt = {self.dt:.4g}. Use a smaller dt "
                "(stable_dt gives the limit), Splitting(sequential=True, implicit_layer=True), "
                "or CrankNicolson()."
            )
        if self.nonlinear:
            remedies.append(
                "The nonlinear source or damping may be too stiff for this step, or may itself "
                "drive the solution to infinity: try a smaller dt."
            )
        if self.linear_solver != "direct":
            remedies.append("If the iterative solver did not converge, use Direct().")
        remedies.append("Check that the sources stay finite.")
        return SimulationError(
            f"The solution blew up by t = {time:.6g} (step {step}). {' '.join(remedies)}", time
        )


def checked(failed_at: jax.Array, diagnosis: Diagnosis) -> jax.Array:
    """`failed_at` itself. Computing it raises the error, if the run failed."""
    return per_device(partial(_check.bind, diagnosis=diagnosis))(failed_at)


def _call_back(failed_at: jax.Array, *, diagnosis: Diagnosis) -> jax.Array:
    def on_host(step: jax.Array) -> jax.Array:
        # To raise is a side effect, which a pure callback must not have.
        return io_callback(diagnosis.raise_if_failed, step, step)

    # One number for the whole batch, which may be spread over devices.
    latest = failed_at.max()
    return jnp.minimum(failed_at, jax.lax.cond(latest >= 0, on_host, lambda step: step, latest))


def _lower(context: mlir.LoweringRuleContext, failed_at: Array, *, diagnosis: Diagnosis) -> PyTree:
    # An exported program cannot call Python. Its NaN results and its status tell of a failure.
    if context.module_context.lowering_parameters.for_export:
        return [failed_at]
    return mlir.lower_fun(_call_back, multiple_results=False)(
        context, failed_at, diagnosis=diagnosis
    )


def _evaluate(failed_at: jax.Array, *, diagnosis: Diagnosis) -> jax.Array:
    # A maximum can be read even where the batch is spread over several processes.
    diagnosis.raise_if_failed(jnp.max(failed_at))
    return failed_at


_check = Primitive("raise_if_failed")
_check.def_impl(_evaluate)
_check.def_abstract_eval(lambda failed_at, *, diagnosis: failed_at)
mlir.register_lowering(_check, _lower, cacheable=False)
batching.primitive_batchers[_check] = lambda arguments, axes, *, diagnosis: (
    checked(arguments[0], diagnosis),
    axes[0],
)
