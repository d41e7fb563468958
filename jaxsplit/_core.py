"""The public names that a simulation needs. Importing them loads JAX."""

from ._errors import InputError, JaxsplitWarning, SimulationError
from ._linalg.options import Chebyshev, Direct
from ._mesh.mesh import Mesh
from ._methods.bdf2 import BDF2
from ._methods.crank_nicolson import CrankNicolson
from ._methods.gauss import Gauss
from ._methods.imex_crank_nicolson import ImexCrankNicolson
from ._methods.splitting import Splitting
from ._problem.problem import Coefficients, PointSource, Problem
from ._problem.signals import GaussianPulse, Ricker, SampledSignal, ToneBurst
from ._problem.walls import Wall
from ._running.saving import Save
from ._running.stability import stable_dt
from ._simulation.solution import Solution
from ._simulation.solve import solve
from ._space.space import Space, discretize

__all__ = [
    "BDF2",
    "Chebyshev",
    "Coefficients",
    "CrankNicolson",
    "Direct",
    "Gauss",
    "GaussianPulse",
    "ImexCrankNicolson",
    "InputError",
    "JaxsplitWarning",
    "Mesh",
    "PointSource",
    "Problem",
    "Ricker",
    "SampledSignal",
    "Save",
    "SimulationError",
    "Solution",
    "Space",
    "Splitting",
    "ToneBurst",
    "Wall",
    "discretize",
    "solve",
    "stable_dt",
]
