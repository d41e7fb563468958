"""The command's arguments, its settings for JAX, and its exit status."""

import argparse
import errno
import importlib
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from .. import __version__
from .._errors import InputError, JaxsplitWarning, SimulationError
from .terminal import say

DONE, FAILED, BAD_INPUT = 0, 1, 2


def main(argv: Sequence[str] | None = None) -> int:
    arguments = vars(_parser().parse_args(argv))
    name = arguments.pop("command")
    command = getattr(importlib.import_module(f".{name}", __package__), name)
    jax.config.update("jax_enable_x64", True)
    _keep_compiled_programs()
    seen = set()

    def show_once(message: Any, *_: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"Warning: {message}", error=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxsplitWarning)
        warnings.showwarning = show_once  # type: ignore[assignment]
        try:
            command(**arguments)
        except InputError as error:
            return _fail(str(error), BAD_INPUT)
        except SimulationError as error:
            return _fail(str(error), FAILED)
        except KeyboardInterrupt:
            return _fail("Interrupted.", FAILED)
        except OSError as error:
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            what = "The disk is full" if full else "A file could not be used"
            resume = " A checkpoint that was written is intact; continue with --resume."
            return _fail(
                f"{what}: {error}. Fix that and try again.{resume * (name == 'run')}", FAILED
            )
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
                raise
            return _fail('Out of memory. Use a coarser mesh, or the solver "chebyshev".', FAILED)
    return DONE


def _fail(message: str, status: int) -> int:
    say(f"Error: {message}", error=True)
    return status


def _keep_compiled_programs() -> None:
    """JAX's persistent cache: in JAXSPLIT_CACHE, or where JAX or the system keeps caches."""
    chosen = os.environ.get("JAXSPLIT_CACHE") or os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if chosen == "off":
        return
    try:
        folder = Path(
            chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxsplit")
        )
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return  # the cache only saves time
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxsplit",
        description="Simulate and calibrate waves with kinetic boundary conditions.",
        epilog="Exit status: 0 done, 1 the computation failed or was interrupted, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"jaxsplit {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def add(name: str, does: str, folder: str | None) -> Any:
        command = commands.add_parser(name, help=does, description=does, allow_abbrev=False)
        if folder is None:
            return command, None
        if folder.startswith("CASE"):
            command.add_argument("path", type=Path, metavar="CASE.toml")
        command.add_argument("--out", type=Path, metavar="DIR", help=f"by default {folder}")
        earlier = command.add_mutually_exclusive_group()
        earlier.add_argument("--overwrite", action="store_true", help="replace earlier results")
        return command, earlier

    earlier = add("run", "simulate a case", "CASE-results")[1]
    earlier.add_argument("--resume", action="store_true", help="continue from the last checkpoint")
    add("calibrate", "fit a case's unknowns to measurements", "CASE-fit")
    modes = add("modes", "find the lowest natural frequencies and mode shapes", "CASE-modes")[0]
    modes.add_argument("--count", type=int, default=6, help="how many; by default 6")
    inspect = add("inspect", "describe a mesh, or a case with its stable step", None)[0]
    inspect.add_argument("path", type=Path, metavar="MESH_OR_CASE")
    reproduce = add("reproduce", "run the paper's experiments and some more", "reproduction")[0]
    reproduce.add_argument("experiment", nargs="?", metavar="EXPERIMENT", help="by default all")
    reproduce.add_argument("--quick", action="store_true", help="coarser meshes and fewer steps")
    return parser
