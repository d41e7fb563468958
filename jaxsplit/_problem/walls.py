"""A wall that the pressure moves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import numpy as np

from .._errors import InputError, positive_number, real_array, shorten, warn
from .._jaxtools.values import as_array, is_concrete, namespace
from .._tables.impedances import read_impedances
from .._tables.reader import File
from .._types import Array, Number, Numbers
from . import absorbers
from .absorbers import AIR_DENSITY, AIR_SPEED, Incidence

KINDS = "mass", "resistance", "stiffness"
# A fit that misses a reflection factor or an absorption by more than this gets a warning.
_POOR = 0.05


@dataclass(frozen=True)
class Closeness:
    """All compare equal, so that a fitted wall and a given one are alike as pytrees."""

    miss: float = field(default=math.nan, compare=False)


def _as_branches(value: Any) -> Any:
    if type(value) in (int, float):
        return float(value)
    return as_array("Wall", value, float) if isinstance(value, list | tuple | str) else value


class Wall(eqx.Module):
    """Branches side by side, each with  m ẅ + r ẇ + k w = u.  A pytree.

    The pressure u pushes the wall outwards by the sum of the branches' displacements w. Any
    numbers that are not negative make a passive wall.

    Attributes:
        mass, resistance, stiffness: Per unit area: numbers, or one for each branch, (branches,).
    """

    mass: Number | Numbers = eqx.field(default=0.0, converter=_as_branches)
    resistance: Number | Numbers = eqx.field(default=0.0, converter=_as_branches)
    stiffness: Number | Numbers = eqx.field(default=0.0, converter=_as_branches)
    _closeness: Closeness = eqx.field(default=Closeness(), static=True, repr=False, kw_only=True)

    def __check_init__(self) -> None:
        self._checked("Wall")

    @property
    def fit_error(self) -> float:
        """The largest miss of a fitted wall, in its reflection factor or absorption; else NaN."""
        return self._closeness.miss

    def impedance(self, frequency: Number | Numbers) -> Array:
        """The pressure over the wall's velocity, for e^{2πift}; shaped like `frequency`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return 1 / self._admittance(frequency)

    def absorption(
        self,
        frequency: Number | Numbers,
        density: Number = AIR_DENSITY,
        sound_speed: Number = AIR_SPEED,
        incidence: Incidence = "normal",
    ) -> Array:
        """The share of the energy that it absorbs, by default in air.

        `incidence` is `"normal"`, `"random"`, or an angle from the normal in degrees.
        """
        return absorbers.absorbed(density * sound_speed * self._admittance(frequency), incidence)

    @classmethod
    def from_impedance(
        cls,
        frequency: Numbers,
        impedance: Sequence[complex] | Array,
        *,
        density: float = AIR_DENSITY,
        sound_speed: float = AIR_SPEED,
        branches: int | None = None,
    ) -> "Wall":
        """A passive fit to impedances for e^{2πift}, in the model's units such as Pa s/m.

        It makes the reflection in this fluid right, with at most so many `branches`; by default 6.
        """
        f, values = _frequencies(frequency), np.asarray(impedance)
        usable = values.dtype.kind in "fciu" and values.shape == f.shape
        if not (usable and np.isfinite(values).all() and values.any()):
            raise InputError(
                f"impedance must hold a finite number for each of the {len(f)} frequencies, not "
                f"{shorten(impedance)}."
            )
        fluid = _impedance_of(density, sound_speed)
        table, miss = absorbers.fitted_to_impedance(f, values, fluid, branches)
        if miss > _POOR:
            advice = "The data may be noisy or not passive; or allow more branches."
            if absorbers.fitted_to_impedance(f, values.conj(), fluid, branches)[1] < miss / 2:
                advice = "Their conjugates fit better: they seem to be for e^(−iωt). Give those."
            warn(f"The wall misses the impedances' reflection factor by up to {miss:.2g}. {advice}")
        return cls(*table, _closeness=Closeness(miss))

    @classmethod
    def read(
        cls,
        path: File,
        *,
        density: float = AIR_DENSITY,
        sound_speed: float = AIR_SPEED,
        branches: int | None = None,
        normalised: bool = False,
        time_unit: str = "s",
    ) -> "Wall":
        """`from_impedance` for a table of a frequency, and a real and an imaginary part.

        `normalised` says that the values are multiples of the fluid's own impedance.
        """
        f, values = read_impedances(path, time_unit)
        fluid = _impedance_of(density, sound_speed)
        if not normalised and np.median(abs(values)) < fluid / 10:
            warn(
                f"The impedances in '{path}' are far below the fluid's {fluid:.4g}. If they are "
                "multiples of it, set normalised."
            )
        return cls.from_impedance(
            f[f > 0],
            values[f > 0] * (fluid if normalised else 1),
            density=density,
            sound_speed=sound_speed,
            branches=branches,
        )

    @classmethod
    def from_absorption(
        cls,
        frequency: Numbers,
        absorption: Numbers,
        *,
        density: float = AIR_DENSITY,
        sound_speed: float = AIR_SPEED,
        incidence: Incidence = "random",
        branches: int | None = None,
    ) -> "Wall":
        """A passive fit to a data sheet's bands, which are usually for random incidence.

        An absorption does not fix the phase. Of the walls that have it, this is a hard one that
        resonates no more than it must.
        """
        f, shares = _frequencies(frequency), real_array("absorption", absorption)
        if shares.shape != f.shape:
            raise InputError(f"absorption must hold a share for each of the {len(f)} frequencies.")
        most = absorbers.MOST_AT_RANDOM if incidence == "random" else 1.0
        if not (possible := (shares >= 0) & (shares <= most)).all() or not shares.any():
            raise InputError(
                f"The absorption at the frequency {f[possible.argmin()]:g} is "
                f"{shares[possible.argmin()]:g}, but at this incidence a passive wall absorbs from "
                f"0 to {most:g}. Lower what is above that, which a reverberation room measures "
                "because of a sample's edges. For a wall that absorbs nothing, use neumann."
            )
        fluid = _impedance_of(density, sound_speed)
        table, miss = absorbers.fitted_to_absorption(f, shares, incidence, fluid, branches)
        if miss > _POOR:
            warn(
                f"The wall misses the absorption by up to {miss:.2g}. Allow more branches, or give "
                "only the bands that the simulation reaches."
            )
        return cls(*table, _closeness=Closeness(miss))

    @classmethod
    def porous(
        cls,
        flow_resistivity: float,
        thickness: float,
        *,
        gap: float = 0.0,
        band: Sequence[float] = (20.0, 2000.0),
        density: float = AIR_DENSITY,
        sound_speed: float = AIR_SPEED,
        branches: int | None = None,
    ) -> "Wall":
        """A fit over the `band` to Miki's model of a layer, a `gap` before a rigid back.

        All is in SI units: Pa s/m², m and Hz. The layer is taken to react locally.
        """
        if (ends := _frequencies(band)).shape != (2,):
            raise InputError(f"band must be (low, high), not {shorten(band)}.")
        f, fluid = np.geomspace(ends[0], ends[1], 80), _impedance_of(density, sound_speed)
        relative = absorbers.miki(
            f,
            positive_number("flow_resistivity", flow_resistivity),
            positive_number("thickness", thickness),
            gap and positive_number("gap", gap),
            sound_speed,
        )
        return cls.from_impedance(
            f, fluid / relative, density=density, sound_speed=sound_speed, branches=branches
        )

    def _checked(self, name: str) -> Array:
        """(3, branches)."""
        parts = [as_array(f"{name}: {kind}", getattr(self, kind), float) for kind in KINDS]
        shapes = {part.shape for part in parts} - {()}
        if len(shapes) > 1 or any(len(shape) > 1 or not shape[0] for shape in shapes):
            raise InputError(
                f"{name}: mass, resistance and stiffness must be numbers, or lists of one length, "
                f"not of the shapes {[part.shape for part in parts]}."
            )
        xp, shape = namespace(parts), shapes.pop() if shapes else (1,)
        table = xp.stack([xp.broadcast_to(part, shape) for part in parts])
        if is_concrete(table):
            values = np.asarray(table)
            for kind, branch in np.argwhere(~(np.isfinite(values) & (values >= 0))):
                raise InputError(
                    f"{name}: the {KINDS[kind]} of branch {branch} is {values[kind, branch]:g}, "
                    "but a passive wall's is finite and not negative."
                )
            for branch in np.flatnonzero(~values.any(axis=0)):
                raise InputError(
                    f"{name}: branch {branch} is all zero, so it would not resist at all. Give it "
                    "a mass, a resistance or a stiffness; or for no pressure there, use dirichlet."
                )
        return table

    def _admittance(self, frequency: Number | Numbers) -> Array:
        f, table = as_array("frequency", frequency, float), self._checked("Wall")
        xp, s = namespace(f, table), 2j * np.pi * f[..., None]
        m, r, k = table.reshape(3, *[1] * f.ndim, -1)
        # A spring does not yield to a steady pressure.
        held = (s == 0) & (k > 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return xp.where(held, 0, 1 / (m * s + r + k / xp.where(s == 0, 1, s))).sum(axis=-1)


def _frequencies(given: Any) -> np.ndarray:
    f = real_array("frequency", given)
    if f.ndim != 1 or not f.size or not (np.diff(f, prepend=0) > 0).all() or f[-1] == np.inf:
        raise InputError(f"The frequencies must be positive and increase, not {shorten(given)}.")
    return f


def _impedance_of(density: float, sound_speed: float) -> float:
    return positive_number("density", density) * positive_number("sound_speed", sound_speed)
