"""Outside programs, processes and waiting, for every test."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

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


_given = set()


def free_port():
    """A port below the range of outgoing connections, from this process's own stretch of them."""
    first = 10_000 + os.getpid() % 100 * 200
    for port in range(first, 32_000):
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        if port not in _given:
            _given.add(port)
            return port
    raise OSError("no free port")


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_for(condition, timeout=30.0, what=None):
    """The first true value of `condition()`. The timeout only ends a test that has failed."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            pytest.fail(f"still waiting after {timeout:g} s: {what() if what else condition}")
        time.sleep(0.01)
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
