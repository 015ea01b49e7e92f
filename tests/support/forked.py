"""`rigd` as a process of its own, forked from one that has imported it.

The tests start it hundreds of times, and importing takes most of a short run. Each child still has
its own signals, streams, environment and exit code. A test that is about importing, or about the
process's start, uses a real command line.
"""

import contextlib
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

#: For a process that will get a limit on the size of its files. Python would otherwise leave
#: truncated .pyc files, which then break every import of those modules.
NO_BYTECODE = {"PYTHONDONTWRITEBYTECODE": "1"}
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.support.preload"])


def run_as_main(code):
    """As `python -c` does."""
    exec(code, vars(sys.modules["__main__"]))


def _main(arguments, streams, environment, folder, prepare):
    from rigd.cli import main

    for number, (name, path) in enumerate(zip(("stdin", "stdout", "stderr"), streams, strict=True)):
        with Path(path).open("a" if number else "r") as file:
            os.dup2(file.fileno(), number)
        buffering = 1 if name == "stderr" else -1
        setattr(sys, name, os.fdopen(number, file.mode, buffering, closefd=False))
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    time.tzset()
    sys.dont_write_bytecode |= "PYTHONDONTWRITEBYTECODE" in os.environ
    sys.path[:0] = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.argv = ["rigd", *arguments]
    if prepare:
        prepare()
    main()


class Forked:
    """What the tests use of `subprocess.Popen`. `streams` are the paths of its three files.

    `prepare` is pickled, and called in the child before rigd starts.
    """

    def __init__(self, arguments, streams, env=None, cwd=None, prepare=None):
        self.args = [str(argument) for argument in arguments]
        where = dict(os.environ if env is None else env), cwd or Path.cwd()
        self._process = _CONTEXT.Process(target=_main, args=(self.args, streams, *where, prepare))
        self._process.start()
        self.pid, self.returncode = self._process.pid, None

    def poll(self):
        if self.returncode is None and self._process.exitcode is not None:
            self.returncode = self._process.exitcode
            self._process.close()
        return self.returncode

    def wait(self, timeout=None):
        if self.poll() is None:
            self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)
