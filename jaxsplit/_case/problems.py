"""From the tables of a case to a `Problem`."""

import dataclasses
import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from pydantic import ValidationError

from .. import _limits
from .._errors import suggest, warn
from .._operators.materials import NAMES
from .._problem.problem import Coefficients, PointSource, Problem
from .._problem.signals import GaussianPulse, Ricker, SampledSignal, ToneBurst
from .._tables.axes import Request
from .._tables.cells import read_column
from .._tables.reader import read_table, seconds_in
from . import functions
from .document import Document, called_with
from .expression import NAME, RESERVED, Expression, parse
from .schema import (
    PER_CELL,
    BulkTable,
    ExperimentTable,
    MotionTable,
    PointSourceTable,
    SideTable,
    SignalTable,
    is_signal,
    is_tensor,
)
from .walls import walls_of


class ProblemReader:
    """Parameters in `varied` will be fitted, so expressions keep them as variables."""

    def __init__(self, document: Document, dim: int, varied: Collection[str] = ()) -> None:
        self._document, self._dim, self._varied = document, dim, set(varied)
        self._args = dict(document.tables.parameters)
        for name in self._args:
            if name in RESERVED or not re.fullmatch(NAME, name):
                raise document.error(f"parameters.{name}", "this name is taken or is not one word.")

    def problem(
        self, experiment: ExperimentTable | None = None, key: str = "", timed: bool = True
    ) -> Problem:
        """`key` says where the experiment's table is. Only a `timed` one needs signals."""
        self._timed = timed
        tables, own = self._document.tables, experiment or ExperimentTable()
        for name in own.parameters.keys() - tables.parameters.keys():
            message = f"not among [parameters]. {suggest(name, tables.parameters)}"
            raise self._document.error(f"{key}.parameters.{name}", message)
        self._args = tables.parameters | own.parameters
        initial, start = (
            (own.initial, f"{key}.initial") if own.initial else (tables.initial, "initial")
        )
        points, strikes = own.point_sources, f"{key}.point_sources"
        if points is None:
            points, strikes = tables.point_sources, "point_sources"
        return Problem(
            bulk=self._bulk(tables.bulk),
            surface=self._side("surface", tables.surface),
            u0=self._of_place(f"{start}.u", initial.u),
            v0=self._of_place(f"{start}.v", initial.v),
            f_bulk=self._source("bulk.source", tables.bulk.source),
            f_surface=self._source("surface.source", tables.surface.source),
            damping_bulk=self._damping("bulk.damping", tables.bulk.damping),
            damping_surface=self._damping("surface.damping", tables.surface.damping),
            args=self._args,
            point_sources=[self._point(f"{strikes}.{i}", each) for i, each in enumerate(points)],
            motion=self._motion("boundary.motion", tables.boundary.motion),
            walls=walls_of(self._document) or None,
        )

    def predicate(self, key: str, text: str) -> functions.Predicate:
        return functions.Predicate(self._parse(key, text, "xyz"), self._args)

    def map(self) -> functions.Map | None:
        given = self._document.tables.mesh.map
        return None if given is None else functions.Map(self._components("mesh.map", given))

    def _components(self, key: str, given: list[Any]) -> tuple[Expression, ...]:
        if len(given) != self._dim:
            raise self._document.error(key, f"needs {self._dim} components on this mesh.")
        return tuple(self._parse(key, each, "xyz") for each in given)

    def _damping(self, key: str, formula: Any) -> functions.Damping | None:
        if formula in (None, 0):
            return None
        expression = self._parse(key, formula, "txyzuv")
        if "v" in self._args and "v" in expression.variables:
            warn(f"In {key}, v is the parameter of that name. Rename it to use the velocity.")
        return functions.Damping(expression)

    def _parse(self, key: str, formula: Any, variables: str) -> Expression:
        with self._document.at(key):
            expression = parse(str(formula), [*variables, *self._args])
        for name in sorted(expression.variables & set("xyz"[self._dim :])):
            warn(f"{key} uses {name}, which is 0 on this {self._dim}D mesh.")
        return expression

    def _of_place(self, key: str, formula: Any) -> Any:
        if is_tensor(formula):
            rows = tuple(self._components(key, row) for row in formula)
            if any(entry.variables for row in rows for entry in row):
                return functions.Tensor(self._args, rows)
            return np.array([[entry({}, np) for entry in row] for row in rows])
        expression = self._parse(key, formula, "xyz")
        if expression.variables & {"x", "y", "z", *self._varied}:
            return functions.OfPlace(self._args, expression)
        return float(expression(self._args, np))

    def _source(self, key: str, formula: Any) -> functions.Source | None:
        return (
            None if formula in (None, 0) else functions.Source(self._parse(key, formula, "txyzu"))
        )

    def _motion(self, key: str, given: Any) -> Any:
        if is_signal(given):
            try:
                table = MotionTable.model_validate(given)
            except ValidationError as error:
                fault = error.errors()[0]
                name = fault.get("ctx", {}).get("key") or fault["loc"][0]
                raise self._document.error(f"{key}.{name}", f"{fault['msg'].lower()}.") from None
            return functions.Driven(self._signal(key, table), table.amplitude)
        if isinstance(given, dict):
            return {name: self._motion(f"{key}.{name}", value) for name, value in given.items()}
        return None if given is None else functions.Motion(self._parse(key, given, "txyz"))

    def _bulk(self, table: BulkTable) -> Coefficients:
        bulk, keys = self._side("bulk", table), ("density", "sound_speed")
        if not (given := table.model_fields_set & {*keys, "rho", "beta"}) & set(keys):
            return bulk
        if given != set(keys):
            raise self._document.error("bulk", "give density and sound_speed, or rho and beta.")
        with self._document.at("bulk"):
            fluid = Coefficients.fluid(
                *(self._coefficient(f"bulk.{k}", getattr(table, k)) for k in keys)
            )
        return dataclasses.replace(bulk, rho=fluid.rho, beta=fluid.beta)

    def _side(self, side: str, table: SideTable) -> Coefficients:
        values = {name: self._coefficient(f"{side}.{name}", getattr(table, name)) for name in NAMES}
        if table.gamma is None:
            return Coefficients(**values)
        components = self._components(f"{side}.gamma", table.gamma)
        return Coefficients(**values, gamma=functions.Vector(self._args, components))

    def _coefficient(self, key: str, given: Any) -> Any:
        if isinstance(given, list) and not is_tensor(given):
            return np.array(given, float)
        if isinstance(given, dict) and list(given) == [PER_CELL]:
            with self._document.at(key):
                path = self._document.file(str(given[PER_CELL]))
                return read_column(_limits.checked_file(path, "data file", _limits.DATA_FILE_BYTES))
        if isinstance(given, dict):
            return {name: self._of_place(f"{key}.{name}", value) for name, value in given.items()}
        return self._of_place(key, given)

    def _point(self, key: str, table: PointSourceTable) -> PointSource:
        if table.signal is None and self._timed:
            raise self._document.error(f"{key}.signal", "this key is missing. Add it.")
        signal = table.signal or SignalTable(kind="expression", expression="0")
        return PointSource(table.position, self._signal(f"{key}.signal", signal), table.amplitude)

    def _signal(self, key: str, table: SignalTable) -> Any:
        def sampled(file: str) -> SampledSignal:
            unit, path = self._document.tables.time.unit, self._document.file(file)
            samples = read_table({"signal": path}, ["signal"], Request(seconds=seconds_in(unit)))
            return SampledSignal(samples.axis, samples.values[:, 0])

        def formula(expression: str) -> functions.OfTime:
            return functions.OfTime(self._args, self._parse(key, expression, "t"))

        kinds: dict[str, Callable[..., Any]] = {
            "ricker": Ricker,
            "gaussian-pulse": GaussianPulse,
            "tone-burst": ToneBurst,
            "sampled": sampled,
            "expression": formula,
        }
        with self._document.at(key):
            keys = table.model_dump(exclude={"kind", "amplitude"})
            return called_with(kinds[table.kind], keys, f"the kind {table.kind!r}")
