"""The keys of a case file, and the kinds of their values."""

import dataclasses
import math
from typing import Annotated, Any, Literal, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator
from pydantic_core import PydanticCustomError

from .. import _limits
from .._errors import shorten, suggest
from .._methods import by_name

VERSION = 1
PER_CELL = "per_cell"
SignalKind = Literal["ricker", "gaussian-pulse", "tone-burst", "sampled", "expression"]


def is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e308


def _is_formula(value: Any) -> bool:
    return is_number(value) or isinstance(value, str)


def _either(test: Any, wanted: str) -> Any:
    """One plain message, where a union would give one per alternative."""

    def check(value: Any) -> Any:
        if not test(value):
            raise ValueError(f"must be {wanted}, not {shorten(value)}.")
        return value

    return AfterValidator(check)


def _each(test: Any, value: Any, *containers: type) -> bool:
    """Whether `value` passes, or is one of the `containers` and all in it pass."""
    if type(value) in containers:
        return all(map(test, value.values() if isinstance(value, dict) else value))
    return bool(test(value))


def _is_coefficient(value: Any) -> bool:
    by_part = _each(lambda part: _is_formula(part) or is_tensor(part), value, dict)
    return by_part or _each(is_number, value, list)


def is_tensor(value: Any) -> bool:
    return (
        isinstance(value, list)
        and bool(value)
        and all(
            isinstance(row, list) and len(row) == len(value) and all(map(_is_formula, row))
            for row in value
        )
    )


def is_signal(value: Any) -> bool:
    return isinstance(value, dict) and value.get("kind") in get_args(SignalKind)


def _is_motion(value: Any) -> bool:
    return _is_formula(value) or is_signal(value)


def _is_name(value: Any) -> bool:
    return type(value) in (str, int)


def _is_step(value: Any) -> bool:
    return value == "auto" or (is_number(value) and value > 0)


def _is_bound(value: Any) -> bool:
    return _each(lambda x: is_number(x) or x in (math.inf, -math.inf), value, list)


def _flattened(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Without quotes, TOML reads the key bulk.delta as a table inside a table."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        nested = isinstance(value, dict) and any(isinstance(v, dict | list) for v in value.values())
        flat |= _flattened(value, f"{prefix}{key}.") if nested else {prefix + key: value}
    return flat


def _bounds(table: dict[str, Any]) -> dict[str, Any]:
    flat = _flattened(table)
    for name, pair in flat.items():
        if not (isinstance(pair, list) and len(pair) == 2 and all(map(_is_bound, pair))):
            raise ValueError(f"{shorten(name)} needs bounds [lower, upper], not {shorten(pair)}.")
    return flat


Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=1, le=_limits.STEPS)]
Formula = Annotated[Any, _either(_is_formula, "a finite number or an expression in quotes")]
Coefficient = Annotated[
    Any, _either(_is_coefficient, "a finite number, an expression, or a table of them by name")
]
ByName = Annotated[
    Any, _either(lambda v: _each(is_number, v, dict), "a number, or a table of numbers by name")
]
PartNames = Annotated[Any, _either(lambda v: _each(_is_name, v, list), "a list of names or tags")]
FileNames = Annotated[
    Any,
    _either(
        lambda v: bool(v) and _each(lambda x: isinstance(x, str), v, list, dict),
        "a file, a list of files, or a table of them by sensor",
    ),
]
Branches = Annotated[
    Any, _either(lambda v: _each(is_number, v, list), "a number, or a list of them")
]
Range = Annotated[list[float], Field(min_length=2, max_length=2)]
Sensors = dict[str, list[float]]


class Table(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False, frozen=True, extra="allow")

    @classmethod
    def known_keys(cls, given: dict[str, Any]) -> list[str]:
        return list(cls.model_fields)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in (known := cls.known_keys(given)):
                context = {"key": key, "hint": suggest(key, known)}
                raise PydanticCustomError("unknown_key", "unknown key", context)
        return given


class MeshTable(Table):
    file: str | None = None
    boundary_file: str | None = None
    shape: Literal["interval", "disk", "ball", "annulus", "rectangle", "box", "polygon"] | None = (
        None
    )
    h: Positive | None = None
    length: Positive | None = None
    breaks: list[float] | None = None
    radius: Positive | None = None
    inner_radius: Positive | None = None
    outer_radius: Positive | None = None
    width: Positive | None = None
    height: Positive | None = None
    depth: Positive | None = None
    outline: list[list[float]] | None = None
    holes: list[list[list[float]]] | None = None
    unit: str | None = None
    names: dict[str, str] = {}
    degree: int = 1
    surface_degree: int | None = None
    surface_refinement: int = 0
    boundaries: dict[str, str] = {}
    regions: dict[str, str] = {}
    interfaces: dict[str, str] = {}
    map: list[Formula] | None = None


class BoundaryTable(Table):
    dirichlet: PartNames = []
    neumann: PartNames = []
    absorbing: PartNames = []
    walls: PartNames = []
    interfaces: PartNames = []
    motion: Annotated[
        Any,
        _either(
            lambda v: is_signal(v) or _each(_is_motion, v, dict),
            "an expression, a signal, or a table of them by part",
        ),
    ] = None


class SideTable(Table):
    rho: Coefficient = 1.0
    beta: Coefficient = 1.0
    kappa: Coefficient = 0.0
    delta: Coefficient = 0.0
    alpha: Coefficient = 0.0
    gamma: list[Formula] | None = None
    source: Formula = None
    damping: Formula = None


class BulkTable(SideTable):
    density: Coefficient = None
    sound_speed: Coefficient = None


class WallTable(Table):
    mass: Branches = None
    resistance: Branches = None
    stiffness: Branches = None
    impedance: str | None = None
    normalised: bool | None = None
    absorption: list[float] | None = None
    frequency: list[float] | None = None
    incidence: Annotated[Any, _either(_is_formula, '"normal", "random" or an angle')] = None
    flow_resistivity: Positive | None = None
    thickness: Positive | None = None
    gap: float | None = None
    band: list[float] | None = None
    branches: int | None = None
    density: Positive | None = None
    sound_speed: Positive | None = None


class InitialTable(Table):
    u: Formula = 0.0
    v: Formula = 0.0


class SignalTable(Table):
    kind: SignalKind
    frequency: Positive | None = None
    width: Positive | None = None
    cycles: Positive | None = None
    delay: float | None = None
    file: str | None = None
    expression: str | None = None


class MotionTable(SignalTable):
    amplitude: float = 1.0


class PointSourceTable(Table):
    position: list[float]
    signal: SignalTable | None = None
    amplitude: float = 1.0


class TimeTable(Table):
    end: Positive | None = None
    dt: Annotated[Any, _either(_is_step, 'a positive number or "auto"')] = "auto"
    unit: Literal["s", "ms", "us", "ns", "ps", "min", "h"] = "s"


class MethodTable(Table):
    """Its further keys are the fields of the method that it names."""

    name: str = "splitting"

    @classmethod
    def known_keys(cls, given: dict[str, Any]) -> list[str]:
        name, methods = given.get("name", "splitting"), by_name()
        if not isinstance(name, str) or name not in methods:
            raise ValueError(f"there is no method named {shorten(name)}. {suggest(name, methods)}")
        return ["name", *(field.name for field in dataclasses.fields(methods[name]))]  # type: ignore[arg-type]


class SolverTable(Table):
    name: Literal["auto", "direct", "chebyshev"] = "auto"
    tolerance: Positive | None = None
    precision: Literal["float64", "float32"] = "float64"
    engine: Literal["auto", "jax", "scipy"] = "auto"


class OutputTable(Table):
    sensors: Sensors = {}
    velocity_sensors: Sensors = {}
    acceleration_sensors: Sensors = {}
    every: Count | None = None
    sample_rate: Positive | None = None
    flux: bool = False
    animation: bool = False
    wav: bool = False
    checkpoint_seconds: Annotated[float, Field(ge=0)] = 30.0


class AccuracyTable(Table):
    tolerance: Annotated[float, Field(gt=0, lt=1)] | None = None
    estimate: bool = True
    seconds: Positive | None = None
    exact_polygon: bool = False


class ResponseTable(Table):
    start: Annotated[float, Field(ge=0)] | None = None
    end: Positive | None = None
    count: Annotated[int, Field(ge=2, le=1_000_000)] = 500
    spacing: Literal["linear", "log"] = "linear"


class DataKeys(Table):
    data: FileNames = None
    spectrum: FileNames = None
    resonances: str | None = None
    noise: ByName = None
    scale: ByName = None
    sample_rate: Positive | None = None
    damping_noise: Positive | None = None
    axis: Annotated[Any, _either(_is_name, "a column's name or number")] = None
    axis_unit: str | None = None
    channels: Annotated[
        Any,
        _either(lambda v: isinstance(v, dict) and _each(_is_name, v, dict), "a table by sensor"),
    ] = None
    use: Literal["traces", "spectrum", "resonances"] | None = None
    reference: str | None = None
    window: Range | None = None
    segment: Positive | None = None


class ExperimentTable(DataKeys):
    parameters: dict[str, float] = {}
    initial: InitialTable | None = None
    point_sources: list[PointSourceTable] | None = None


class RegularizationTable(Table):
    kind: Literal["smoothness", "total-variation"]
    weight: Positive


class CalibrateTable(DataKeys):
    unknowns: Annotated[dict[str, Any], AfterValidator(_bounds)]
    experiments: list[ExperimentTable] = []
    regularization: dict[str, RegularizationTable] = {}
    band: Range | None = None
    max_iterations: Count = 200
    starts: Count = 6


class CaseFile(Table):
    version: int = VERSION
    mesh: MeshTable
    boundary: BoundaryTable = BoundaryTable()
    parameters: dict[str, float] = {}
    bulk: BulkTable = BulkTable()
    surface: SideTable = SideTable()
    walls: dict[str, WallTable] = {}
    initial: InitialTable = InitialTable()
    point_sources: list[PointSourceTable] = []
    time: TimeTable = TimeTable()
    method: MethodTable | None = None
    solver: SolverTable = SolverTable()
    output: OutputTable = OutputTable()
    accuracy: AccuracyTable = AccuracyTable()
    response: ResponseTable = ResponseTable()
    calibrate: CalibrateTable | None = None
