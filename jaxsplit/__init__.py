"""Differentiable simulation and calibration of waves with kinetic boundary conditions."""

import importlib as _importlib
import typing as _typing

__version__ = "0.1.0"

if _typing.TYPE_CHECKING:
    from ._public import *  # noqa: F403
else:

    def _load() -> None:
        """On first use, so that the command can answer --help without loading JAX."""
        public = _importlib.import_module("._public", __name__)
        globals().update({name: getattr(public, name) for name in [*public.__all__, "__all__"]})

    def __getattr__(name: str) -> object:
        if name == "__all__" or not name.startswith("_"):
            _load()
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        _load()
        return list(globals())
