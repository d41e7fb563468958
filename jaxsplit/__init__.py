from ._errors import InputError, JaxsplitWarning, SimulationError
from ._linalg.options import Chebyshev, Direct
from ._mesh.mesh import Mesh
from ._model.problem import Coefficients, PointSource, Problem
from ._model.signals import GaussianPulse, Ricker, SampledSignal, ToneBurst
from ._space.space import Space, discretize
from ._stepping.methods.bdf2 import BDF2
from ._stepping.methods.crank_nicolson import CrankNicolson
from ._stepping.methods.imex_crank_nicolson import ImexCrankNicolson
from ._stepping.methods.splitting import Splitting
from ._stepping.saving import Save
from ._stepping.solution import Solution
from ._stepping.solve import solve
from ._stepping.stability import stable_dt
from ._model.modes import Modes, natural_modes
