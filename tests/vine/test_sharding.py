import socket
import subprocess
import sys
from pathlib import Path

import pytest

JOB = [sys.executable, "-m", "tests.vine.sharded_job"]


def run_together(*argument_lists):
    options = {
        "cwd": Path(__file__).parents[2],
        "stdout": subprocess.PIPE,
        "stderr": subprocess.STDOUT,
    }
    processes = [
        subprocess.Popen(JOB + arguments, text=True, **options) for arguments in argument_lists
    ]
    try:
        for process in processes:
            output = process.communicate(timeout=400)[0]
            assert process.returncode == 0 and "agreed" in output, output
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_rows_sharded_over_four_devices():
    run_together([])


@pytest.mark.slow
def test_rows_spread_over_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    run_together([port, "0"], [port, "1"])
