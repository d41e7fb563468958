"""How long the command takes.  python benchmarks/waiting.py [rerun] [tolerance] [--beside FOLDER]

rerun      --help, and a case run again with a changed coefficient, with and without the estimate.
tolerance  The cases with exact answers at a tolerance of 1%, each from an empty cache.

--beside names another checkout of jaxsplit, whose reruns take turns with ours.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
from common import print_machine, print_table, side_by_side, timed
from exact_cases import FOLDER, NAMES, exact_traces, worst_error

HERE = Path(__file__).parent


def command(checkout, folder, *arguments):
    settings = {"PYTHONPATH": str(checkout), "JAXSPLIT_CACHE": str(folder / "cache")}
    subprocess.run(
        [sys.executable, "-m", "jaxsplit", *arguments],
        cwd=folder,
        env=os.environ | settings,
        check=True,
        capture_output=True,
    )


def run_case(checkout, folder, text):
    (folder / "case.toml").write_text(text)
    command(checkout, folder, "run", "case.toml", "--out", "out", "--overwrite")


def rerun(folder, beside):
    shutil.copy(HERE / "first-drum" / "drum.msh", folder)
    text, changes = (HERE / "first-drum" / "drum.toml").read_text(), count(1)

    def changed(checkout, more=""):
        run_case(checkout, folder, text.replace("0.002", f"0.002{next(changes):03d}") + more)

    runs = {
        "--help": partial(command, HERE.parent, folder, "--help"),
        "run": partial(changed, HERE.parent),
        "run, without the estimate": partial(changed, HERE.parent, "[accuracy]\nestimate = false"),
    }
    if beside:
        runs["beside: --help"] = partial(command, beside, folder, "--help")
        runs["beside: run"] = partial(changed, beside)
    first = {name: timed(run)[0] for name, run in runs.items()}
    warm = side_by_side(runs, 2)[0]
    print_table(
        ["", "First", "Again"], ([n, f"{first[n]:.3g} s", f"{warm[n]:.3g} s"] for n in runs)
    )


def tolerance(folder, beside):
    rows = []
    for name in NAMES:
        shutil.rmtree(folder / "cache", ignore_errors=True)
        text = (FOLDER / f"{name}.toml").read_text() + "\n[accuracy]\ntolerance = 0.01\n"
        seconds = timed(partial(run_case, HERE.parent, folder, text))[0]
        summary = json.loads((folder / "out" / "summary.json").read_text())
        table = np.loadtxt(folder / "out" / "sensors.csv", delimiter=",", skiprows=1)
        true = worst_error(table[:, 1:], exact_traces(name)(table[:, 0]))
        chosen = summary["degree"], summary["refinements"], summary["method"], summary["steps"]
        rows.append(
            [name, *chosen, f"{summary['error']['total']:.2%}", f"{true:.2%}", f"{seconds:.0f} s"]
        )
    print_table(["Case", "Degree", "Refined", "Method", "Steps", "Stated", "True", "Time"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--beside", type=lambda text: Path(text).absolute())
    arguments = parser.parse_args()
    print_machine()
    for part in arguments.parts or ["rerun", "tolerance"]:
        with tempfile.TemporaryDirectory() as temporary:
            {"rerun": rerun, "tolerance": tolerance}[part](Path(temporary), arguments.beside)
