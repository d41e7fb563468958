"""Time signals for point sources. Each is a function of `t`, and a differentiable pytree."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._errors import InputError
from .._jaxtools.values import as_array, require_positive
from .._types import Array, Number, Numbers


class _Pulse(eqx.Module):
    def __check_init__(self) -> None:
        for name in ("frequency", "width", "cycles"):
            if hasattr(self, name):
                require_positive(f"{type(self).__name__}: {name}", getattr(self, name))


class Ricker(_Pulse):
    """The Ricker wavelet with peak `frequency`, centred on `delay` (1.5 periods by default)."""

    frequency: Number
    delay: Number | None = None

    def __call__(self, t: Number | Array) -> jax.Array:
        periods = self.frequency * t - (1.5 if self.delay is None else self.frequency * self.delay)
        square = (jnp.pi * periods) ** 2
        return jnp.exp(-square) * (1 - 2 * square)


class GaussianPulse(_Pulse):
    """exp(−½((t − delay) / width)²), a soft strike. The default delay is 6 widths."""

    width: Number
    delay: Number | None = None

    def __call__(self, t: Number | Array) -> jax.Array:
        delay = 6 * self.width if self.delay is None else self.delay
        return jnp.exp(-(((t - delay) / self.width) ** 2) / 2)


class ToneBurst(_Pulse):
    """`cycles` periods of a sine under a Hann window, starting at `delay`."""

    frequency: Number
    cycles: Number = 5.0
    delay: Number = 0.0

    def __call__(self, t: Number | Array) -> jax.Array:
        periods = jnp.clip(self.frequency * (t - self.delay), 0, self.cycles)
        return jnp.sin(jnp.pi * periods / self.cycles) ** 2 * jnp.sin(2 * jnp.pi * periods)


class SampledSignal(eqx.Module):
    """Straight lines between `values` (samples,) at increasing times `t`; zero outside them."""

    t: Float[Array, " samples"]
    values: Float[Array, " samples"]

    def __init__(self, t: Numbers, values: Numbers) -> None:
        self.t, self.values = as_array("t", t, float), as_array("values", values, float)
        if self.t.ndim != 1 or self.t.shape != self.values.shape or len(self.t) < 2:
            raise InputError(
                "SampledSignal needs t and values of one shape (samples,), with at least two "
                f"samples, not {self.t.shape} and {self.values.shape}."
            )
        for name, array in (("t", self.t), ("values", self.values)):
            if isinstance(array, np.ndarray) and not np.isfinite(array).all():
                raise InputError(f"SampledSignal: {name} must be finite. Fill or drop the gaps.")
        if isinstance(self.t, np.ndarray) and not (np.diff(self.t) > 0).all():
            raise InputError("SampledSignal: the times t must increase. Sort the samples.")

    def __call__(self, t: Number | Array) -> jax.Array:
        # jnp.interp has an absolute threshold on the spacing, so give it times of order 1.
        span = self.t[-1] - self.t[0]
        return jnp.interp(t / span, self.t / span, self.values, left=0.0, right=0.0)
