"""The call that asks for a tolerance."""

from collections.abc import Iterable

from jax.typing import DTypeLike

from .._choosing.observation import Observation
from .._errors import InputError, positive_number, require_type
from .._jaxtools.values import float_type, require_concrete
from .._linalg.options import LinearSolver
from .._mesh.mesh import Mesh
from .._methods.base import Method
from .._problem.problem import Problem
from .._running.grid import TimeGrid
from .._running.planning import require_method
from .._running.saving import LAST_FIELDS, Save
from .._space.space import discretize
from .._types import Part
from .search import Fixed, Recommendation, Search
from .study import Study


def recommend(
    mesh: Mesh,
    problem: Problem,
    t_end: float,
    tolerance: float,
    *,
    save: Save = LAST_FIELDS,
    method: Method | None = None,
    degree: int | None = None,
    dt: float | None = None,
    dirichlet: Part | Iterable[Part] = (),
    neumann: Part | Iterable[Part] = (),
    absorbing: Part | Iterable[Part] = (),
    interfaces: Part | Iterable[Part] = (),
    surface_refinement: int = 0,
    surface_degree: int | None = None,
    linear_solver: LinearSolver = None,
    dtype: DTypeLike | None = None,
    seconds: float = 3600.0,
    exact_polygon: bool = False,
) -> Recommendation:
    """The degree, refinement, method and step that meet `tolerance` at the least cost.

    What is given stays as it is. The error is that of `estimate_error`. Not traceable.

    Args:
        tolerance: The relative error of the sensors in `save`, or else of the field.
        dirichlet, neumann, absorbing, interfaces: As for `discretize`.
        surface_refinement, surface_degree: Likewise.
        linear_solver, dtype: What `solve` will be called with.
        seconds: Runs that would take longer than about this on two cores count as out of reach.
        exact_polygon: As for `estimate_error`.

    Raises:
        InputError: If the tolerance is out of reach, with what can be reached and what limits it.
    """
    require_concrete("recommend", (problem, save))
    require_type("save", save, Save, "Save(sensors=[[0.0, 0.0]])")
    if not positive_number("tolerance", tolerance) < 1:
        raise InputError(
            f"tolerance is a share, such as 0.01 for 1%, so it must be below 1, not {tolerance:g}."
        )
    if method is not None:
        require_method(method)
    space = discretize(
        mesh,
        degree or 1,
        surface_refinement,
        dirichlet,
        neumann,
        absorbing=absorbing,
        interfaces=interfaces,
        surface_degree=surface_degree,
    )
    observation = Observation(space, problem, positive_number("t_end", t_end), save, float_type())
    dt = None if dt is None else TimeGrid.spanning(0.0, t_end, dt).dt
    fixed = Fixed(degree, surface_degree, method, dt, linear_solver, float_type(dtype))
    study = Study(space, problem, observation)
    return Search(
        study, float(tolerance), fixed, positive_number("seconds", seconds), exact_polygon
    ).best()
