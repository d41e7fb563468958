"""Differentiable simulation and calibration of waves with kinetic boundary conditions."""

import importlib as _importlib
import typing as _typing

__version__ = "0.1.0"

if _typing.TYPE_CHECKING:
    from ._core import *  # noqa: F403
    from ._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        """Imports on first use, so that the command can answer --help without loading JAX."""
        if name == "__all__" or not name.startswith("_"):
            for module in ("._core", "._public"):
                names = _importlib.import_module(module, __name__)
                globals().update({each: getattr(names, each) for each in names.__all__})
                if name in globals():
                    return globals()[name]
            if name == "__all__":
                return names.__all__
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), *globals()]
