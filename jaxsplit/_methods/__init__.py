"""One file per method. A subclass of `Method` in this folder is found by its `name`."""

import importlib
import pkgutil

from .base import Method


def by_name() -> dict[str, type[Method]]:
    modules = (
        importlib.import_module(f"{__name__}.{module.name}")
        for module in pkgutil.iter_modules(__path__)
    )
    return {
        member.name: member
        for module in modules
        for member in vars(module).values()
        if isinstance(member, type) and issubclass(member, Method) and member.name
    }
