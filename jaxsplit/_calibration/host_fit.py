"""Traces and their Jacobian from SciPy, for fits that end before a compilation would."""

import copy
import warnings
from typing import Any, Self

import numpy as np
import scipy.sparse
from threadpoolctl import ThreadpoolController

from .._accuracy.costs import Size
from .._accuracy.host_solver import HostSystem
from .._errors import InputError, JaxsplitWarning, SimulationError
from .._methods.gauss import Gauss
from .._operators.materials import material
from .entries import COEFFICIENTS
from .measurements import Measurements
from .misfit import Misfit
from .prediction import measured_series
from .records import Series

# A search costs about as much as this many Jacobians over the whole time span.
_JACOBIANS = 15
# What a step takes on the smallest space.
_PYTHON_SECONDS = 2e-4
# Of an unknown's scale. Differences are exact at any size, but must stay admissible.
_CHANGE = 1e-3


class HostFit:
    """For coefficients of a linear problem, in which M, D and A are affine."""

    @classmethod
    def if_quicker(cls, misfit: Misfit) -> Self | None:
        predictor, unknowns = misfit._predictor, misfit._unknowns
        space = predictor.arrays[0]
        paths = [u.path for u in unknowns.by_name.values() if not u.path.startswith("sensors.")]
        impedance = ("bulk.rho", "bulk.beta") if len(space._host.boundary.absorbing) else ()
        if not (
            isinstance(predictor.method, Gauss)
            and predictor.is_plain
            and not misfit._penalties
            and all(isinstance(data, Measurements) for data in predictor.data)
            and all(path.startswith(COEFFICIENTS) for path in paths)
            and not any(path.startswith(impedance) for path in paths)
        ):
            return None
        size = Size.of(space.mesh, space.degree)
        run = size.stepping(predictor.method, predictor.steps, True)
        run = (run + _PYTHON_SECONDS * predictor.steps) * len(predictor.data)
        # A derivative costs half a run. Compiled, the search takes about half as long.
        if _JACOBIANS * run * (1 + len(unknowns.in_problem) / 2) > 2 * size.compiling():
            return None
        try:
            return cls(misfit)
        except InputError:
            return None

    def __init__(self, misfit: Misfit) -> None:
        self._misfit, self._space = misfit, misfit._predictor.arrays[0]
        unknowns, self._threads = misfit._unknowns, ThreadpoolController()
        self._systems = self._systems_at(unknowns.start)
        self._slopes: list[list[Any]] = [[] for _ in self._systems]  # of M, D and A, per unknown
        for index in unknowns.in_problem:
            moved = unknowns.start.copy()
            moved[index] += _CHANGE * unknowns.scale[index]
            change = moved[index] - unknowns.start[index]
            others = self._systems_at(moved)
            for slopes, a, b in zip(self._slopes, self._systems, others, strict=True):
                slopes.append([(b.M - a.M) / change, (b.D - a.D) / change, (b.A - a.A) / change])
        self._stacked = [
            scipy.sparse.block_array([[a.E.T @ m for m in own] for own in slopes], format="csr")
            if slopes
            else None
            for a, slopes in zip(self._systems, self._slopes, strict=True)
        ]

    def __call__(self, vector: np.ndarray, until: float) -> tuple[np.ndarray, list[Series]]:
        """Rows (observations, 1 + unknowns in the problem) with their slopes; and the results."""
        misfit, unknowns = self._misfit, self._misfit._unknowns
        try:
            with self._threads.limit(limits=1, user_api="blas"):
                for problem in unknowns.filled(vector):
                    for side in ("bulk", "surface"):  # only for its checks
                        material(self._space._host, side, getattr(problem, side), float)
                runs = [self._run(index, vector, until) for index in range(len(self._systems))]
        except (InputError, SimulationError, RuntimeError):  # the last is SuperLU's
            return np.full((len(misfit._observations.t), 1 + len(unknowns.in_problem)), np.nan), []
        results = [list(each) for each in zip(*runs, strict=True)]
        rows = [misfit._rows(each, unknowns.delay(vector)) for each in results]
        return np.column_stack(rows), results[0]

    def _systems_at(self, vector: np.ndarray) -> list[HostSystem]:
        with warnings.catch_warnings():  # the plans have warned already
            warnings.simplefilter("ignore", JaxsplitWarning)
            return [HostSystem(self._space, each) for each in self._misfit._unknowns.filled(vector)]

    def _run(self, index: int, vector: np.ndarray, until: float) -> list[Series]:
        predictor, unknowns = self._misfit._predictor, self._misfit._unknowns
        data, method, grid = predictor.data[index], predictor.method, predictor.grid(until)
        assert isinstance(data, Measurements) and isinstance(method, Gauss) and grid is not None
        system, changes = copy.copy(self._systems[index]), vector - unknowns.start
        for change, slopes in zip(changes[unknowns.in_problem], self._slopes[index], strict=True):
            system.M, system.D, system.A = (
                matrix + change * slope if slope.nnz else matrix
                for matrix, slope in zip((system.M, system.D, system.A), slopes, strict=True)
            )
        samples = system.samples(data.positions, method.stages, grid, 0, None, self._stacked[index])
        count = 1 + len(unknowns.in_problem)
        series = measured_series(method, grid, np.tile(data._kinds, count), samples, np)
        return [series._replace(coefficients=c) for c in np.split(series.coefficients, count, 2)]
