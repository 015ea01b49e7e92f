"""Append to a record, whatever happens to its file meanwhile. Every method may block."""

import contextlib
import errno
import json
import math
import os
import sqlite3
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from rigd.files.sections import Record as Limits
from rigd.storage import block_table, schema
from rigd.storage.ageing import Ageing
from rigd.storage.block_table import LAST_SEQ, BlockTable, Row
from rigd.storage.blocks import Damaged
from rigd.storage.datasets import table as datasets
from rigd.storage.disk import Disk
from rigd.storage.file_watch import Change, FileWatch
from rigd.storage.places import make_rig_folder
from rigd.storage.runs import RecordFile
from rigd.storage.watermark import Predecessor, Watermark, has_event, run_number

_PAGE, _MAX_WAL_PAGES = 4096, 1000
#: The write-ahead log (WAL) is checkpointed this often, so that a copy of the file lacks little.
_CHECKPOINT_EVERY = 10.0
#: Plain blocks are packed once they take about this many bytes, or less in a small record.
_PACK_AT = 250_000
#: The limits are checked after this many bytes.
_TRIM_EVERY = 10_000
_TRUNCATE_WAL = "PRAGMA wal_checkpoint(TRUNCATE)"
HELD_OPEN = "another program keeps a query on it open, so that its -wal file grows; close that"
SETTINGS = "settings"
_sync: Callable[[int], None] = getattr(os, "fdatasync", os.fsync)  # macOS lacks the first.
#: A run's start in Unix time, the version of rigd, the rig file, and the state that it starts from.
Head = tuple[float, str, str, str]


class EventRow(NamedTuple):
    t: float
    time: float
    json: str
    #: The event's type, or `SETTINGS` for a row of that table.
    type: str


class Handover(NamedTuple):
    """What a writer needs to go on with a run that another has begun, even if its file has gone."""

    run: int | None = None
    settings: Sequence[EventRow] = ()
    open_datasets: Sequence[datasets.Entry] = ()


def _last_moment(db: sqlite3.Connection, number: int | None) -> datasets.Moment | None:
    for run in RecordFile(db).runs(number, number) if number else ():
        end = 0.0, run.started
        with contextlib.suppress(Damaged):
            end = run.ends[1]
        return datasets.Moment(run.number, *end)
    return None


class Database:
    """Methods raise `sqlite3.Error` or `OSError`; the same rows may then be given again."""

    def __init__(
        self,
        path: Path,
        limits: Limits,
        head: Head,
        report: Callable[[str, str], None],
        handover: Handover | None = None,
    ) -> None:
        """`report` is called for each deletion and each new file."""
        self._path, self._limits, self._head, self._report = path, limits, head, report
        self._watch, self._is_taken_over = FileWatch(path, head[0]), handover is not None
        self._connection: sqlite3.Connection | None = None
        #: A descriptor of the log, for as long as commits leave it to `sync` to wait for the disk.
        self._wal_fd: int | None = None
        self._ageing: Ageing | None = None
        self.disk = Disk(path.parent)
        self._checkpoint_due, self._untrimmed, self._unpacked = 0.0, 0, 0
        #: The shares of their cycles by which the checkpoints and the next packing come early.
        self._phase = self._pack_early = 0.0
        #: Earlier runs that a crash has left with plain blocks.
        self._to_pack: list[int] = []
        #: What a sample took in the newest packed block.
        self.sample_bytes: float | None = None
        #: A new file takes over the settings in effect, and the datasets that are open.
        self.run, self._settings, self.open_datasets = handover or Handover()
        #: Whenever the file is opened, it must have these rows, or else those of the predecessor.
        self.watermark: Watermark | None = None
        self.predecessor: Predecessor | None = None
        #: Whether a run after a reload has taken to the file. It is then that run which reports.
        self.is_superseded = False
        #: Whether the file has been replaced, and nothing is stored in the new one yet.
        self._is_new_file = False
        #: Set it after another connection has changed the datasets.
        self.datasets_changed = False
        self._pages = (limits.max_megabytes or math.inf) * 1e6 / _PAGE
        #: The run and number of the newest sample.
        self._newest: tuple[int, int] | None = None
        #: Whether a reader blocks the checkpoints.
        self.held_open = False
        self._lock_wait = 1.0

    def wait_for_locks(self, seconds: float) -> None:
        """How long a write may wait while another program locks the file."""
        if self._connection and seconds != self._lock_wait:
            with contextlib.suppress(sqlite3.Error):
                self._connection.execute(f"PRAGMA busy_timeout = {round(1000 * seconds)}")
        self._lock_wait = seconds

    def stagger(self, phase: float) -> None:
        self._phase = self._pack_early = phase

    @property
    def handover(self) -> Handover:
        return Handover(self.run, self._settings, self.open_datasets)

    @property
    def size(self) -> int:
        return self._watch.file.st_size if self._watch.file else 0

    @property
    def is_over_limit(self) -> bool:
        return bool(self._ageing and self._ageing.is_over_limit)

    def _open(self) -> sqlite3.Connection:
        mode = make_rig_folder(self._path.parent)
        real = self._watch.follow_links()
        self.disk.watch(real.parent)  # The record may be a link to another disk.
        self._require_room(0)
        self._watch.adopt_file(mode)
        self._wal_pages = int(
            min(max(min(self._pages, self.disk.space.size / _PAGE) / 25, 8), _MAX_WAL_PAGES)
        )
        self._connection = db = sqlite3.connect(
            real, timeout=self._lock_wait, isolation_level=None, cached_statements=4
        )
        self._pack_at = min(_PACK_AT, 0.6 * self._wal_pages * _PAGE)
        owner, found = (
            db.execute(f"PRAGMA {key}").fetchone()[0] for key in ("application_id", "user_version")
        )
        fresh = not db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]
        if not fresh and not (owner == schema.APPLICATION_ID and 1 <= found <= schema.FORMAT):
            raise sqlite3.DatabaseError("it has another format")
        db.executescript(
            f"""PRAGMA page_size = {_PAGE}; PRAGMA auto_vacuum = INCREMENTAL;
            PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = 24;
            PRAGMA secure_delete = FAST; PRAGMA wal_autocheckpoint = {self._wal_pages};
            PRAGMA journal_size_limit = {self._wal_pages * _PAGE};"""
        )
        if found != schema.FORMAT:
            schema.upgrade(db)
        self._to_pack = block_table.runs_to_pack(db)
        if self._limits.max_megabytes or self._limits.keep_days:
            self._ageing = Ageing(db, self._limits, self._report)
        if self._is_another_file(db):
            if self.is_superseded:
                self._forget_file()
            else:
                self._start_new_file("replaced", f"{self._path} was removed, moved or replaced")
        self._watch.adopt_log()
        self._checkpoint_due = 0.0
        return db

    def _is_another_file(self, db: sqlite3.Connection) -> bool:
        """Whether it lacks what has been stored, as even a backup from the same run does."""
        mark = self.watermark or (self.predecessor and self.predecessor.watermark)
        return mark is not None and not mark.is_in(db, ages=self._ageing is not None)

    def append(
        self, samples: Sequence[Row], events: Sequence[EventRow], most: int, wait: bool = True
    ) -> None:
        """`most` is the most bytes that they take. Call `upkeep` once they are on the disk.

        Without `wait`, they outlast a crash at once, but a power cut only after `sync`. That is for
        samples alone: if `sync` fails, they can be given again without being stored twice.
        """
        try:
            self._append(samples, events, most, wait)
        except sqlite3.DatabaseError as error:
            if type(error) is not sqlite3.DatabaseError:  # Its subclasses are transient errors.
                raise
            self._keep_aside(error)
            self._append(samples, events, most, wait)

    def sync(self) -> None:
        """Wait until what was appended is on the disk."""
        if self._wal_fd is not None:
            try:
                _sync(self._wal_fd)
            except OSError:
                self.close()
                raise

    def _append(
        self, samples: Sequence[Row], events: Sequence[EventRow], most: int, wait: bool
    ) -> None:
        try:
            self.leave_if_changed()
            db = self._connection or self._open()
            mark = self._watermark_after(samples, events)
            if self._is_taken_over:
                samples, events = self._take_over(db, samples, events)
            self._limit_wal(db)
            self._require_room(most)
            if wait or not (self.run and self._watch.wal_file):
                self._sync_each_commit(db)
            elif self._wal_fd is None:
                self._defer_syncs(db)
            if self.run and not events:
                size = block_table.append(db, self.run, samples)
            else:
                size = self._append_with_events(db, samples, events)
        except sqlite3.Error:
            self.close()
            raise
        except OSError:
            self._keep_to_limits()  # On a full disk, data that is due to go makes room.
            raise
        self.watermark, self._is_taken_over, self._is_new_file = mark, False, False
        self._newest = (self.run or 0, samples[-1].point.seq) if samples else self._newest
        self._unpacked, self._untrimmed = self._unpacked + size, self._untrimmed + most

    def _watermark_after(self, samples: Sequence[Row], events: Sequence[EventRow]) -> Watermark:
        if samples:
            return Watermark(self._head[0], samples[-1].point.seq)
        mark = self.watermark or Watermark(self._head[0])
        newest_first = ((each.t, each.json) for each in reversed(events) if each.type != SETTINGS)
        return mark._replace(event=next(newest_first, mark.event))

    def _take_over(
        self, db: sqlite3.Connection, samples: Sequence[Row], events: Sequence[EventRow]
    ) -> tuple[Sequence[Row], Sequence[EventRow]]:
        """Go on with a run where an earlier writer has left it. Returns the rows that it lacks."""
        if not (run := run_number(db, self._head[0])):
            return samples, events
        if not self._is_new_file:  # That still needs the settings and the open datasets.
            self.run, self.datasets_changed = run, True
        with contextlib.suppress(Damaged):
            if newest := BlockTable(db, run).before(LAST_SEQ):
                samples = [row for row in samples if row.point.seq > newest.seq]
        return samples, [each for each in events if not has_event(db, run, each.t, each.json)]

    def _defer_syncs(self, db: sqlite3.Connection) -> None:
        """In WAL mode, FULL adds to NORMAL only a sync of the log after each commit.

        SQLite holds no lock on the log itself, so closing a second descriptor releases none.
        """
        with contextlib.suppress(OSError):  # Without a descriptor to spare, each commit syncs.
            self._wal_fd = os.open(self._watch.wal, os.O_WRONLY)
            db.execute("PRAGMA synchronous = NORMAL")

    def _sync_each_commit(self, db: sqlite3.Connection) -> None:
        if self._wal_fd is not None:
            db.execute("PRAGMA synchronous = FULL")
            self._close_wal_fd()

    def _close_wal_fd(self) -> None:
        fd, self._wal_fd = self._wal_fd, None
        if fd is not None:
            with contextlib.suppress(OSError):
                os.close(fd)

    def _append_with_events(
        self, db: sqlite3.Connection, samples: Sequence[Row], events: Sequence[EventRow]
    ) -> int:
        with db:
            db.execute("BEGIN IMMEDIATE")
            run = self.run or self._begin_run(db)
            size = block_table.append(db, run, samples)
            for event in events if self.run else (*self._settings, *events):
                if event.type == SETTINGS:
                    db.execute("REPLACE INTO settings VALUES (?, ?, ?)", (run, event.t, event.json))
                    self._settings = [event]
                    continue
                db.execute("INSERT INTO events VALUES (NULL, ?, ?, ?, ?)", (run, *event[:3]))
                if event.type in ("program", "restart"):
                    datasets.follow_program(db, run, json.loads(event.json))
                    self.datasets_changed = True
        self.run = run
        return size

    def _begin_run(self, db: sqlite3.Connection) -> int:
        """In a backup that has this run already, the run goes on after a gap."""
        newest = db.execute("SELECT max(run) FROM runs").fetchone()[0]
        if self._is_new_file and not self.is_superseded and (end := _last_moment(db, newest)):
            datasets.interrupt_others(db, self.open_datasets, end)
        if not (run := run_number(db, self._head[0]) if self._is_new_file else None):
            self._interrupt_programs(db, newest)
            run = db.execute("INSERT INTO runs VALUES (NULL, ?, ?, ?, ?)", self._head).lastrowid
        assert run
        for entry in self.open_datasets:  # Their file has gone, and they go on in this one.
            if not datasets.entries(db, "status = ? AND began = ?", datasets.OPEN, entry.began):
                datasets.store(db, entry._replace(id=0, first_run=run))
        self.datasets_changed = True
        return run

    def _interrupt_programs(self, db: sqlite3.Connection, number: int | None) -> None:
        if end := _last_moment(db, number):
            datasets.interrupt_programs(db, end)

    def upkeep(self) -> None:
        """A failure here is not one of the rows just written. The next write meets it again."""
        db = self._connection
        assert db
        if self.datasets_changed:
            self.datasets_changed, self._checkpoint_due = False, 0.0
            self._read_open_datasets(db)
        # While the log is held open, packing or deleting would only make it longer.
        is_full = self._unpacked > self._pack_at * (1 - self._pack_early)
        if is_full and self.run and not self.held_open:
            sample_bytes = self._pack(db, self.run)
            if self._unpacked > self._pack_at / 2:  # A short block would overstate the growth.
                self.sample_bytes = sample_bytes or self.sample_bytes
            self._unpacked, self._pack_early = 0, 0.0
        elif self._to_pack and not self.held_open:
            self._pack(db, self._to_pack.pop())
        if self._ageing and (self._ageing.is_due or self._untrimmed > _TRIM_EVERY):
            self._keep_to_limits()
        if is_due := time.monotonic() > self._checkpoint_due:
            self._checkpoint(db)
        if is_due or self._wal_pages < _MAX_WAL_PAGES:  # Only a checkpoint changes the file.
            with contextlib.suppress(OSError):
                self._watch.accept_checkpoint()

    def _read_open_datasets(self, db: sqlite3.Connection) -> None:
        with contextlib.suppress(sqlite3.Error):
            self.open_datasets = datasets.entries(db, "status = ?", datasets.OPEN)

    def _pack(self, db: sqlite3.Connection, run: int) -> float | None:
        with contextlib.suppress(sqlite3.Error), db:
            db.execute("BEGIN IMMEDIATE")
            return BlockTable(db, run).pack()
        return None

    def _require_room(self, size: int) -> None:
        """Rows are written twice, to the log and from there to the file."""
        if self.disk.room() < 2 * size + 8 * _PAGE:
            raise OSError(errno.ENOSPC, "the disk is full, but for the saved state's room")

    def _checkpoint(self, db: sqlite3.Connection) -> None:
        cycles = math.floor(time.monotonic() / _CHECKPOINT_EVERY + self._phase)
        self._checkpoint_due = (cycles + 1 - self._phase) * _CHECKPOINT_EVERY
        with contextlib.suppress(sqlite3.OperationalError):  # The rows are safe in the log.
            busy, written, copied = db.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()
            if copied == written and not busy:
                self._watch.checkpointed = self._newest

    def leave_if_changed(self) -> None:
        """Close a file that others have changed. What that has cost is seen at the next opening."""
        if not (db := self._connection):
            return
        match self._watch.check():
            case Change.GONE:
                if self.datasets_changed and self.run:
                    self._read_open_datasets(db)
                with contextlib.suppress(sqlite3.Error):  # A moved file gets its last rows.
                    db.execute(_TRUNCATE_WAL)
                self.close()
                self._watch.remove_log()
            case Change.OVERWRITTEN:
                with self._watch.moved_away():  # Closing would checkpoint into the new content.
                    self.close()
                    self._watch.remove_log()
            case Change.LOG_GONE:
                db.execute(_TRUNCATE_WAL)
                self.close()

    def _keep_aside(self, why: Exception) -> None:
        kept = self._watch.keep_aside()
        self._start_new_file(
            "damaged", f"{self._path} cannot be used ({why}), and is kept as {kept.name}"
        )

    def _start_new_file(self, cause: str, what: str) -> None:
        self._forget_file()
        self._report(cause, f"{what}; a new record begins there")

    def _forget_file(self) -> None:
        """The next has no earlier run, so a dataset from one begins before this run's start."""
        if earlier := self.predecessor:  # A program's dataset has ended with its run.
            self.open_datasets = [e for e in earlier.open_datasets if e.kind == datasets.MANUAL]
        if self.is_superseded:  # The later run carries the others over, and may have ended them.
            self.open_datasets = [e for e in self.open_datasets if e.kind != datasets.MANUAL]
        self.open_datasets = [
            entry._replace(first_t=round(min(entry.began - self._head[0], 0.0), 6))
            if earlier or (self.run and entry.first_run != self.run)
            else entry
            for entry in self.open_datasets
        ]
        self.run = self._newest = self._watch.checkpointed = None
        self.watermark, self.predecessor, self._is_new_file = None, None, True

    def _limit_wal(self, db: sqlite3.Connection) -> None:
        """While an outside reader keeps a cursor open, the log cannot be checkpointed."""
        self.held_open, size = False, self._watch.wal_file.st_size if self._watch.wal_file else 0
        if size > 3 * self._wal_pages * _PAGE:
            _, written, copied = db.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()
            self.held_open = copied < written or bool(db.execute(_TRUNCATE_WAL).fetchone()[0])
            self._watch.accept_checkpoint()
        if self.held_open and self.size + size > 0.95 * self._pages * _PAGE:
            raise OSError(f"it is at its size limit, since {HELD_OPEN}")

    def _keep_to_limits(self) -> None:
        if self._connection and self._ageing and not self.held_open:
            self._untrimmed = 0
            with contextlib.suppress(sqlite3.Error):
                self._ageing.trim(self.run or 0)

    def finish(self) -> None:
        """The run has ended: pack the rest, give free pages back, and close."""
        with contextlib.suppress(OSError, sqlite3.Error):
            self.leave_if_changed()
        if (db := self._connection) and self.run:
            with contextlib.suppress(OSError, sqlite3.Error):
                self._require_room(self._unpacked)
                self._sync_each_commit(db)
                self._pack(db, self.run)
                with db:
                    db.execute("BEGIN IMMEDIATE")
                    self._interrupt_programs(db, self.run)
                db.executescript("PRAGMA incremental_vacuum")
        self.close()

    def close(self) -> None:
        self._close_wal_fd()
        if self._connection:
            with contextlib.suppress(sqlite3.Error):
                self._connection.close()
            self._connection = None
