"""A writer in a process of its own, which shares no interpreter lock with the samples.

The daemon keeps each row until it has a receipt for it. So a process that dies or hangs loses
nothing: another is started, takes the runs over, and is given the same rows.
"""

import contextlib
import ctypes
import logging
import os
import pickle
import signal
import socket
import sys
from dataclasses import replace
from subprocess import Popen
from typing import Any

from rigd import children
from rigd.storage.database import Handover
from rigd.storage.writer import Destination, LocalWriter, Receipt, Work, why

_FAILURES = (OSError, EOFError, pickle.PickleError)
#: Seconds for an answer. It is doubled each time that it runs out, in case the disk is that slow.
_FIRST_TIMEOUT = 10.0
_PR_SET_PDEATHSIG = 1


class WriterProcess:
    """Use it in one thread. On Linux its process cannot outlive that."""

    def __init__(self) -> None:
        self._process: Popen[bytes] | None = None
        self._timeout = _FIRST_TIMEOUT
        #: For each run that has been given to a process, what the next one would need of it.
        self._handovers: dict[Destination, Handover] = {}
        #: The runs that the present process has, by the numbers that they go by there.
        self._numbers: dict[Destination, int] = {}
        self._count = 0

    def write(self, work: Work) -> list[Receipt]:
        for _ in range(2):
            try:
                return self._write(work)
            except _FAILURES as error:
                failure = self._give_up(error)
        return [Receipt(False, failure)] * len(work)

    def _write(self, work: Work) -> list[Receipt]:
        new = {}
        for to, _ in work:
            if to not in self._numbers:
                self._numbers[to] = self._count = self._count + 1
                new[self._count] = replace(to, handover=self._handovers.get(to))
                self._handovers.setdefault(to, Handover())
        receipts = self._ask(new, [(self._numbers[to], piece) for to, piece in work], None)
        for (to, _), receipt in zip(work, receipts, strict=True):
            if receipt.handover:
                self._handovers[to] = receipt.handover
        return receipts

    def finish(self, to: Destination) -> None:
        self._handovers.pop(to, None)
        try:
            if number := self._numbers.pop(to, None):
                self._ask({}, [], number)
        except _FAILURES as error:
            self._give_up(error)

    def _start(self) -> None:
        ours, theirs = socket.socketpair()
        with theirs, contextlib.ExitStack() as on_failure:
            on_failure.enter_context(ours)
            self._process = children.start_module(__name__, stdin=theirs, stdout=theirs)
            on_failure.pop_all()
        ours.settimeout(self._timeout)
        self._socket, self._answers = ours, ours.makefile("rb")

    def _ask(self, *request: Any) -> list[Receipt]:
        if not self._process:
            self._start()
        self._socket.sendall(pickle.dumps(request))
        receipts: list[Receipt] = pickle.load(self._answers)
        return receipts

    def _give_up(self, error: Exception) -> str:
        """Returns what has happened, in words."""
        if not self._process:
            what = f"cannot be started: {why(error)}"
        elif isinstance(error, TimeoutError):
            what, self._timeout = f"did not answer within {self._timeout:g} s", 2 * self._timeout
        else:
            what = f"ended with exit code {children.end(self._process, 0.1)}"
        failure = f"the process that writes the records {what}"
        logging.getLogger("record").warning("%s; rigd starts another", failure)
        self.close()
        return failure

    def close(self) -> None:
        process, self._process, self._numbers = self._process, None, {}
        if process:
            children.end(process, 0)
            self._answers.close()
            self._socket.close()


def _serve() -> None:
    """It ends with the daemon, and not before: the last samples are written after the signal."""
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    if sys.platform == "linux":  # Even if it is stopped then, and keeps a record locked.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)
    writer, destinations = LocalWriter(), dict[int, Destination]()
    while True:
        try:
            new, work, finished = pickle.load(sys.stdin.buffer)
            destinations |= new
            receipts = writer.write([(destinations[number], piece) for number, piece in work])
            if finished:
                writer.finish(destinations.pop(finished))
            sys.stdout.buffer.write(pickle.dumps(receipts))
            sys.stdout.buffer.flush()
        except _FAILURES:
            os._exit(0)  # Closing each record would take seconds, and hold up the next daemon.


if __name__ == "__main__":
    _serve()
