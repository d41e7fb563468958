"""Three CPU devices in one process, and two processes on the loopback interface."""

import socket
import subprocess
import sys

import pytest
from support import ROOT, slow


def run_together(*argument_lists):
    command = [sys.executable, ROOT / "tests" / "on_devices.py"]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    processes = [subprocess.Popen([*command, *each], **options) for each in argument_lists]
    try:
        for process in processes:
            output = process.communicate(timeout=400)[0]
            assert process.returncode == 0, output[-4000:]
            assert "equal" in output
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize(
    "check", ["mesh", "walls", slow("ensemble"), slow("documented_ways"), slow("experiments")]
)
def test_several_devices(check):
    run_together([check])


@pytest.mark.parametrize("check", [slow("mesh"), slow("ensemble"), slow("experiments")])
def test_two_processes(check):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    run_together([check, port, "0"], [check, port, "1"])
