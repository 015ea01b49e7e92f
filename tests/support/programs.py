"""Outside programs, processes and waiting, for every test."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections import deque
from pathlib import Path

import psutil
import pytest

from tests.support.forked import Forked

ROOT = Path(__file__).resolve().parents[2]
RIGD = [sys.executable, "-m", "rigd"]


def need(program, package=None):
    """The path of an outside program. Without it the test skips; in CI it fails."""
    path = shutil.which(program) or shutil.which(program, path="/usr/sbin:/usr/local/sbin")
    if path is None:
        reason = f"{program} is not installed; on Debian: apt install {package or program}"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return path


def _own_ports():
    """Below the range of outgoing connections. No two workers of a run have one in common, since
    a port is free for a while after it is given out. Separate runs begin at different places.
    """
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    ports = range(10_000 + worker, 32_000, int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1)))
    first = os.getpid() % 100 * len(ports) // 100
    return deque([*ports[first:], *ports[:first]])


_PORTS = _own_ports()


def free_port():
    for _ in range(len(_PORTS)):
        _PORTS.rotate(-1)
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", _PORTS[0]))
            return _PORTS[0]
    raise OSError("no free port")


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def is_gone(process):
    """Whether a `psutil.Process` has ended, even if its parent has not yet waited for it."""
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def wait_for(condition, timeout=30.0, what=None, every=0.01):
    """The first true value of `condition()`. The timeout only ends a test that has failed.

    A long wait looks less often.
    """
    began = time.monotonic()
    while not (value := condition()):
        if (waited := time.monotonic() - began) > timeout:
            pytest.fail(f"still waiting after {timeout:g} s: {what() if what else condition}")
        time.sleep(max(every, min(waited / 20, 0.05)))
    return value


def rigd(*arguments, code=0, cwd=None, env=None, input=None):
    """Run the command line as a user does, and check its exit code."""
    with tempfile.TemporaryDirectory() as folder:
        streams = [Path(folder, name) for name in ("in", "out", "err")]
        streams[0].write_text(input or "")
        process = Forked(arguments, streams, os.environ | (env or {}), cwd)
        try:
            process.wait(180)
        finally:
            process.kill()
        said = (stream.read_text() for stream in streams[1:])
        done = subprocess.CompletedProcess(process.args, process.returncode, *said)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == code, done.stdout + done.stderr
    return done
