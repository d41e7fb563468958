"""Running the command in this process, and a small case to run it on."""

import contextlib
import io
import json

import numpy as np

from jaxsplit._cli.main import main

CASE = """\
[mesh]
shape = "disk"
h = 0.5

[bulk]
delta = 0.01
source = "sin(t)"

[surface]
kappa = 1.0

[initial]
u = "exp(-3*((x - 0.6)^2 + (y - 0.2)^2))"

[time]
end = 1.0
dt = 0.02

[output]
sensors = { centre = [0.0, 0.0], rim = [1.0, 0.0] }
every = 20
"""


def command(*arguments):
    """The exit status, and all that was printed."""
    text = io.StringIO()
    with contextlib.redirect_stdout(text), contextlib.redirect_stderr(text):
        return main([str(argument) for argument in arguments]), text.getvalue()


def run_case(folder, text=CASE, *flags, verb="run", expect=0):
    path = folder / "case.toml"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    status, output = command(verb, path, "--out", folder / "out", *flags)
    assert status == expect, output
    return output


def table(path):
    return np.loadtxt(path, delimiter=",", skiprows=1, encoding="utf-8")


def record(path):
    return json.loads(path.read_text())
