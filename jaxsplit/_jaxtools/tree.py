"""Frozen dataclasses that are pytrees.

Equinox's modules would do, but their methods take several microseconds to look up, which shows in
a step that is not compiled.
"""

import dataclasses
from typing import Any, dataclass_transform

import jax


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """A field that belongs to the structure, so that a compiled program may depend on it."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Tree:
    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(
            dataclasses.dataclass(cls, frozen=True, eq=False, repr=False)  # type: ignore[call-overload]
        )
