"""A case file, turned into the library's objects."""

import hashlib
import json
import os
from collections.abc import Collection
from functools import cached_property
from typing import Any

import jax
import numpy as np

from .._errors import InputError, warn
from .._linalg.options import Chebyshev, Direct
from .._mesh.mesh import Mesh
from .._methods import by_name
from .._methods.base import Method
from .._operators.binding import Inputs
from .._operators.probes import cells_of
from .._problem.problem import DEFAULT, Problem
from .._running.planning import Options
from .._running.saving import Save
from .._space.space import HIGHEST_DEGREE, Space, discretize
from .document import Document
from .meshes import mesh_of
from .problems import ProblemReader
from .walls import walls_of

# By the order of the derivative that they measure.
SENSOR_TABLES = ("sensors", "velocity_sensors", "acceleration_sensors")


class Case:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.document = Document(path)
        self.tables = self.document.tables
        self.dtype = np.dtype(self.tables.solver.precision)
        self.method, self.linear_solver = self._method(), self._linear_solver()
        self.options = Options(self.linear_solver, self.dtype, self.tables.solver.engine)
        self.mesh = mesh_of(self.document)
        self.sensors = self._sensors()

    @property
    def boundary(self) -> dict[str, Any]:
        """The keywords of `discretize` for the boundary and the surface."""
        sizes = self.tables.mesh.model_dump(include={"surface_refinement", "surface_degree"})
        keys = self.tables.boundary.model_dump(exclude={"motion"}) | sizes
        listed = keys["walls"] if isinstance(keys["walls"], list) else [keys["walls"]]
        keys["walls"] = listed + [name for name in self.tables.walls if name != DEFAULT]
        if DEFAULT in self.tables.walls and not listed:
            keys["walls"] = lambda x: True  # the other lists name smaller parts, which win
        return keys

    @cached_property
    def undeformed_space(self) -> Space:
        with self.document.at():
            space = discretize(self.mesh, self.tables.mesh.degree, **self.boundary)
        given = self.tables.model_fields_set
        if self.tables.bulk.density and len(space.trace_points) and "surface" not in given:
            warn(
                "Some of this fluid's boundary is kinetic, with rho = beta = 1, since the case "
                "says nothing of it. List rigid walls under boundary.neumann, or add [surface]."
            )
        return space

    @cached_property
    def space(self) -> Space:
        space = self.undeformed_space
        if (deform := self.reader().map()) is not None:
            with self.document.at("mesh.map"):
                space = space.deformed(lambda x: deform(x, self.tables.parameters))
        for table in SENSOR_TABLES:
            for name, position in getattr(self.tables.output, table).items():
                with self.document.at(f"output.{table}.{name}"):
                    cells_of(space._host, np.array([position]), [f"The sensor {name!r}"])
        return space

    @property
    def body(self) -> Mesh:
        """The mesh where the map has taken it, finely enough for any degree."""
        if (deform := self.reader().map()) is None:
            return self.mesh
        with self.document.at("mesh.map"):
            space = discretize(self.mesh, HIGHEST_DEGREE[self.mesh.dim] - 1)
            return space.deformed(lambda x: deform(x, self.tables.parameters)).mesh

    @cached_property
    def problem(self) -> Problem:
        return self.checked(self.reader().problem())

    @cached_property
    def steady_problem(self) -> Problem:
        """For the frequency domain, where point sources need no signal."""
        return self.checked(self.reader().problem(timed=False))

    @property
    def notes(self) -> list[str]:
        """What was made of the files and the materials."""
        fitted = (
            f"The wall {name!r} is a fit of {np.size(wall.mass)} branch(es), which misses by "
            f"at most {wall.fit_error:.2g}."
            for name, wall in walls_of(self.document).items()
            if not np.isnan(wall.fit_error)
        )
        return [*self.mesh.notes, *fitted]

    @property
    def t_end(self) -> float:
        if self.tables.time.end is None:
            raise self.document.error("time.end", "this key is missing. Add it.")
        return self.tables.time.end

    @property
    def save(self) -> Save:
        output, positions = self.tables.output, list(self.sensors.values())
        return Save(
            None,
            positions,
            True,
            sensor_velocity=bool(output.velocity_sensors),
            sensor_acceleration=bool(output.acceleration_sensors),
            flux=output.flux,
        )

    @cached_property
    def sensor_kinds(self) -> dict[str, int]:
        """By name, the order of the derivative that each sensor measures."""
        tables = (getattr(self.tables.output, table) for table in SENSOR_TABLES)
        return {name: kind for kind, table in enumerate(tables) for name in table}

    def reader(self, varied: Collection[str] = ()) -> ProblemReader:
        return ProblemReader(self.document, self.mesh.dim, varied)

    def checked(self, problem: Problem) -> Problem:
        with self.document.at():
            Inputs.of(self.space, problem, self.dtype)
        return problem

    def fingerprint(self, derived: bool = True) -> str:
        """Changes with anything that changes a run's files, the contents of data files included.

        The first checkpoints were made without the mesh's `derived` parts.
        """
        ignored: Any = {
            "calibrate": True,
            "response": True,
            "output": {"checkpoint_seconds", "animation", "wav"},
        }
        ignored["solver"] = {"engine"}
        ignored["accuracy"] = {"estimate", "seconds"}
        keys = self.tables.model_dump(exclude_defaults=True, exclude=ignored)
        digest = hashlib.sha256(json.dumps({k: v for k, v in keys.items() if v}).encode())
        kinds = zip((self.mesh.boundaries, self.mesh.regions), self.mesh._derived, strict=True)
        parts = [own[name] for own, later in kinds for name in own if derived or name not in later]
        # Rounded, since another machine may compute a built-in shape's last bits otherwise.
        points = np.round(self.space.points / self.mesh.h, 3) + 0.0
        data = (leaf for leaf in jax.tree.leaves(self.problem) if isinstance(leaf, np.ndarray))
        for array in (points, self.mesh.cells, *parts, *data):
            digest.update(np.ascontiguousarray(array, "<f8").tobytes())
        return digest.hexdigest()

    def _sensors(self) -> dict[str, list[float]]:
        sensors: dict[str, list[float]] = {}
        for table in SENSOR_TABLES:
            for name, position in getattr(self.tables.output, table).items():
                key = f"output.{table}.{name}"
                if name in sensors or not name.strip():
                    raise self.document.error(key, "each sensor needs a name of its own.")
                if len(position) != self.mesh.dim:
                    raise self.document.error(
                        key, f"needs {self.mesh.dim} coordinates on this mesh."
                    )
                sensors[name] = position
        return sensors

    def _method(self) -> Method | None:
        table = self.tables.method
        if table is None:
            return None
        with self.document.at("method"):
            return by_name()[table.name](**table.model_dump(exclude={"name"}))

    def _linear_solver(self) -> Direct | Chebyshev | None:
        table = self.tables.solver
        with self.document.at("solver.tolerance"):
            if table.name == "chebyshev":
                return Chebyshev(table.tolerance)
            if table.tolerance is not None:
                raise InputError('only applies with name = "chebyshev".')
        return Direct() if table.name == "direct" else None
