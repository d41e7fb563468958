"""The command's arguments."""

import argparse
import gc
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__


def main(argv: Sequence[str] | None = None) -> int:
    arguments = vars(_parser().parse_args(argv))
    from .execution import execute  # only now, since it loads JAX

    return execute(arguments.pop("command"), arguments)


def script() -> NoReturn:
    """`main` in a process of its own, which spends no time on searching JAX's many objects."""
    gc.set_threshold(100_000)
    # A thread that comes back from compiled code would wait 5 ms for its turn.
    sys.setswitchinterval(2e-4)
    status = main()
    gc.freeze()
    sys.exit(status)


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
    modes.add_argument(
        "--above", type=float, default=0.0, metavar="FREQUENCY", help="leave out lower modes"
    )
    modes.add_argument(
        "--up-to", type=float, metavar="FREQUENCY", help="all modes up to this, instead of a count"
    )
    add("response", "find the steady response to harmonic point forces", "CASE-response")
    inspect = add("inspect", "describe a mesh, a CAD file, a data file or a case", None)[0]
    inspect.add_argument("path", type=Path, metavar="FILE")
    inspect.add_argument(
        "--out", type=Path, default=Path(), metavar="DIR", help="for the picture of a mesh's parts"
    )
    reproduce = add("reproduce", "run the paper's experiments and some more", "reproduction")[0]
    reproduce.add_argument("experiment", nargs="?", metavar="EXPERIMENT", help="by default all")
    reproduce.add_argument("--quick", action="store_true", help="coarser meshes and fewer steps")
    return parser
