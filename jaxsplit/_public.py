"""All public names. Those that are not in `_core` are imported only if a program asks for one."""

from . import _core
from ._accuracy.steady import accurate_modes, accurate_response
from ._accuracy.traces.estimate import estimate_error
from ._accuracy.traces.recommend import recommend
from ._calibration.calibrate import calibrate
from ._calibration.data.measurements import Measurements
from ._calibration.data.spectra import Resonances, Spectrum
from ._calibration.fit import Fit
from ._calibration.fitting.misfit import Misfit
from ._calibration.fitting.regularization import Smoothness, TotalVariation
from ._core import *  # noqa: F403
from ._simulation.modes import Modes, natural_modes
from ._simulation.response import frequency_response

__all__ = [
    "Fit",
    "Measurements",
    "Misfit",
    "Modes",
    "Resonances",
    "Smoothness",
    "Spectrum",
    "TotalVariation",
    "accurate_modes",
    "accurate_response",
    "calibrate",
    "estimate_error",
    "frequency_response",
    "natural_modes",
    "recommend",
]
__all__ += _core.__all__
