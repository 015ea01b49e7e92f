"""A writer in a process of its own, which shares no interpreter lock with the samples.

The daemon keeps each row until it has a receipt for it. So if this process dies, that is a failed
write like any other: the next write starts another, which takes the runs over.
"""

import os
import pickle
import signal
import sys
from dataclasses import replace
from subprocess import PIPE, Popen
from typing import Any

from rigd import children
from rigd.storage.writer import Destination, LocalWriter, Receipt, Work, why

_FAILURES = (OSError, EOFError, pickle.PickleError)


class WriterProcess:
    def __init__(self) -> None:
        self._process: Popen[bytes] | None = None
        #: Every run that has been given to a process, and the numbers of those that this one has.
        self._given: set[Destination] = set()
        self._numbers: dict[Destination, int] = {}
        self._count = 0

    def write(self, work: Work) -> list[Receipt]:
        new = {}
        for to, _ in work:
            if to not in self._numbers:
                self._numbers[to] = self._count = self._count + 1
                new[self._count] = replace(to, is_taken_over=to in self._given)
                self._given.add(to)
        try:
            return self._ask(new, [(self._numbers[to], piece) for to, piece in work], None)
        except _FAILURES as error:
            return [Receipt(False, self._end(error))] * len(work)

    def finish(self, to: Destination) -> None:
        self._given.discard(to)
        try:
            if number := self._numbers.pop(to, None):
                self._ask({}, [], number)
        except _FAILURES as error:
            self._end(error)

    def _ask(self, *request: Any) -> list[Receipt]:
        if not self._process:
            self._process = children.start_module(__name__, stdin=PIPE, stdout=PIPE)
        process = self._process
        assert process.stdin and process.stdout
        process.stdin.write(pickle.dumps(request))
        process.stdin.flush()
        receipts: list[Receipt] = pickle.load(process.stdout)
        return receipts

    def _end(self, error: Exception) -> str:
        """Returns what has happened, in words."""
        process, self._process, self._numbers = self._process, None, {}
        if not process:
            return f"the process that writes it cannot be started: {why(error)}"
        return f"the process that writes it ended with exit code {children.end(process, 0.1)}"

    def close(self) -> None:
        if process := self._process:
            self._process = None
            children.end(process, 0)


def _serve() -> None:
    """It ends with the daemon, and not before: the last samples are written after the signal."""
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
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
