"""Write pieces of several records at once. All that goes in or out can cross a pipe.

Code runs on cold caches after each wait for the disk. So the samples of a group of records are
committed first, and only then does the writer wait for the disk to take each: a group commit.
"""

import contextlib
import math
import sqlite3
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

from rigd.files.sections import Record as Limits
from rigd.storage.block_table import Row
from rigd.storage.database import Database, EventRow, Handover, Head
from rigd.storage.disk import Space
from rigd.storage.watermark import Predecessor, Watermark

#: A group commit adds its own duration to what a power cut can lose. Where it would take more than
#: this many seconds, as on a slow disk, each record is written alone.
_GROUP_TIME = 0.05


@dataclass(eq=False)
class Destination:
    """One run in one record."""

    path: Path
    limits: Limits
    head: Head
    #: The share of each cycle by which its periodic work comes early.
    phase: float = 0.0
    #: Set if another writer has had it, which may have stored more than it has lived to say.
    handover: Handover | None = None
    #: As of the last receipt, for a writer that takes it over.
    watermark: Watermark | None = None


class Piece(NamedTuple):
    samples: Sequence[Row] = ()
    events: Sequence[EventRow] = ()
    #: The most bytes that they take.
    size: int = 0
    #: How many seconds it may wait while another program locks the file.
    lock_wait: float = 1.0
    #: Whether another connection has changed the datasets.
    datasets_changed: bool = False
    is_shutting_down: bool = False
    #: After a reload, until this run has taken to the file.
    predecessor: Predecessor | None = None
    #: Whether a run after a reload has taken to the file. After a failure it may write first.
    is_superseded: bool = False


class Status(NamedTuple):
    """Of a record after a write."""

    #: The run's number in it, once something is written.
    run: int | None = None
    size: int = 0
    #: What a sample took in the newest packed block.
    sample_bytes: float | None = None
    has_open_datasets: bool = False
    held_open: bool = False
    is_over_limit: bool = False
    space: Space = Space()
    watermark: Watermark | None = None


class Receipt(NamedTuple):
    #: If not, the same rows must be given again.
    stored: bool
    #: What failed, be it the write or the upkeep after it.
    failure: str | None = None
    #: A cause and a message for each deletion and each new file.
    reports: Sequence[tuple[str, str]] = ()
    status: Status | None = None
    #: Only if it has changed.
    handover: Handover | None = None


Work = Sequence[tuple[Destination, Piece]]


class Writer(Protocol):
    def write(self, work: Work) -> list[Receipt]:
        """At most one piece for each file. It blocks, and raises nothing."""

    def finish(self, to: Destination) -> None:
        """The run has ended."""

    def close(self) -> None:
        """Leave the runs that have not ended as a crash would."""


class _Record:
    """Its methods raise nothing, since the writer serves other rigs too."""

    def __init__(self, to: Destination) -> None:
        self._reports: list[tuple[str, str]] = []
        self.database = Database(to.path, to.limits, to.head, self._report, to.handover)
        self.database.stagger(to.phase)
        self.database.watermark = to.watermark
        self._error: Exception | None = None
        self._handover = to.handover

    def _report(self, cause: str, message: str) -> None:
        self._reports.append((cause, message))

    def commit(self, piece: Piece, wait: bool) -> None:
        database, self._error = self.database, None
        database.datasets_changed |= piece.datasets_changed
        database.disk.is_shutting_down = piece.is_shutting_down
        database.predecessor, database.is_superseded = piece.predecessor, piece.is_superseded
        database.wait_for_locks(piece.lock_wait)
        try:
            database.append(piece.samples, piece.events, piece.size, wait or bool(piece.events))
        except Exception as error:
            self._error = error

    def sync(self) -> None:
        try:
            if not self._error:
                self.database.sync()
        except OSError as error:
            self._error = error

    def settle(self) -> Receipt:
        database, error, self._error = self.database, self._error, None
        stored = not error
        try:
            if stored:
                database.upkeep()
        except Exception as later:
            error = later
        status = Status(
            database.run, database.size, database.sample_bytes, bool(database.open_datasets),
            database.held_open, database.is_over_limit, database.disk.space, database.watermark,
        )  # fmt: skip
        reports, self._reports = self._reports, []
        before, self._handover = self._handover, database.handover
        handover = None if self._handover == before else self._handover
        return Receipt(stored, why(error) if error else None, reports, status, handover)


def why(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error)


class LocalWriter:
    """It writes in the caller's thread."""

    def __init__(self) -> None:
        self._records: dict[Destination, _Record] = {}
        #: The seconds that a record took in the last write.
        self._write_time = math.inf

    def write(self, work: Work) -> list[Receipt]:
        began, count = time.monotonic(), len(work)
        if count > 1 and count * self._write_time < _GROUP_TIME:
            receipts = self._write_group(work, wait=False)
        else:
            receipts = [receipt for one in work for receipt in self._write_group([one], wait=True)]
        if count:
            self._write_time = (time.monotonic() - began) / count
        return receipts

    def _write_group(self, work: Work, wait: bool) -> list[Receipt]:
        records = []
        for to, piece in work:
            if not (record := self._records.get(to)):
                self._leave_if_changed(to.path)
                record = self._records[to] = _Record(to)
            record.commit(piece, wait)
            records.append(record)
        for record in records:
            record.sync()
        return [record.settle() for record in records]

    def _leave_if_changed(self, path: Path) -> None:
        """SQLite would apply the log of an earlier run's file to one that has replaced it."""
        for to, record in self._records.items():
            if to.path == path:
                with contextlib.suppress(OSError, sqlite3.Error):
                    record.database.leave_if_changed()

    def finish(self, to: Destination) -> None:
        if record := self._records.pop(to, None):
            record.database.finish()

    def close(self) -> None:
        while self._records:
            self._records.popitem()[1].database.close()
