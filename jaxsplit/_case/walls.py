"""The [walls] tables of a case."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

from .._errors import InputError
from .._problem.walls import Wall
from .document import Document, called_with
from .schema import BulkTable, WallTable, is_number

# Of a data sheet with six values.
_OCTAVES = [125.0, 250.0, 500.0, 1000.0, 2000.0, 4000.0]


@lru_cache(1)  # a fit takes a moment, and warns
def walls_of(document: Document) -> dict[str, Wall]:
    walls = {}
    for name, table in document.tables.walls.items():
        with document.at(f"walls.{name}"):
            walls[name] = _wall(document, table)
    return walls


def fluid_beside(bulk: BulkTable, table: WallTable) -> dict[str, float] | None:
    """Its `density` and `sound_speed`, if the case gives them as plain numbers."""
    density, speed = table.density or bulk.density, table.sound_speed or bulk.sound_speed
    if bulk.density is None and all(is_number(x) and x > 0 for x in (bulk.rho, bulk.beta)):
        density, speed = density or 1 / bulk.beta, speed or (bulk.beta / bulk.rho) ** 0.5
    return (
        {"density": density, "sound_speed": speed}
        if is_number(density) and is_number(speed)
        else None
    )


def _wall(document: Document, table: WallTable) -> Wall:
    keys: dict[str, Any] = table.model_dump(exclude_none=True, exclude={"density", "sound_speed"})
    make: Callable[..., Wall]
    if table.impedance is not None:
        keys |= {
            "path": document.file(keys.pop("impedance")),
            "time_unit": document.tables.time.unit,
        }
        make, what = Wall.read, "a measured impedance"
    elif table.absorption is not None:
        if len(table.absorption) == len(_OCTAVES):
            keys.setdefault("frequency", _OCTAVES)
        make, what = Wall.from_absorption, "a wall from its absorption"
    elif table.flow_resistivity is not None or table.thickness is not None:
        make, what = Wall.porous, "a porous layer"
    elif keys:
        return called_with(Wall, keys, "a wall of branches")
    else:
        raise InputError(
            "this wall has no material. Give its mass, resistance and stiffness; an impedance "
            "file; its absorption; or a layer's flow_resistivity and thickness."
        )
    if (fluid := fluid_beside(document.tables.bulk, table)) is None:
        raise InputError("the fluid varies, so give the density and sound_speed beside this wall.")
    return called_with(make, keys | fluid, what)
