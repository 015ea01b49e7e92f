"""Append to a record, and keep it within its size and age. Every method may block."""

import contextlib
import math
import sqlite3
import time
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

from rigd.files.sections import Record
from rigd.storage import schema
from rigd.storage.ageing import Place, older_than, periods
from rigd.storage.places import keep_aside

_PAGE = 4096
_AGE_CHECK_EVERY = 600.0
#: The size is looked at after this many samples.
_TRIM_EVERY = 100
#: Old rows go in bites, so that neither the log nor the wait for new rows grows large.
_BITE_SHARE, _LARGEST_BITE = 0.02, 20_000
_END = (2**62, 0.0)
_EMPTY_LOG = "PRAGMA wal_checkpoint(TRUNCATE)"
HELD_OPEN = "another program keeps a query on it open, so that its -wal file grows; close that"

#: The columns of `samples`, after `run`.
Row = tuple[int, int, float, str, bytes, str | None]


class Database:
    """Methods raise `sqlite3.Error` or `OSError`."""

    def __init__(self, path: Path, limits: Record, head: tuple[float, str, str, str]) -> None:
        self._path, self._limits, self._head = path, limits, head
        self._connection: sqlite3.Connection | None = None
        self._run: int | None = None
        self._age_check_due, self._untrimmed, self._appends = 0.0, 0, 0
        self._pages = int(limits.max_megabytes * 1e6 / _PAGE)
        self._log_pages = min(max(self._pages // 25, 8), 1000)
        #: Whether a reader keeps the log from being folded.
        self.held_open = False
        #: Where an unusable file went. The caller takes it out.
        self.kept_aside: Path | None = None

    def _open(self) -> sqlite3.Connection:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._connection = db = sqlite3.connect(
            self._path, timeout=1.0, isolation_level=None, cached_statements=4
        )
        self._log = Path(f"{self._path.resolve()}-wal")
        mark = [db.execute(f"PRAGMA {k}").fetchone()[0] for k in ("application_id", "user_version")]
        fresh = not db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]
        if not fresh and mark != [schema.APPLICATION_ID, schema.FORMAT]:
            raise sqlite3.DatabaseError("it has another format")
        log_pages = self._log_pages
        db.executescript(
            f"""PRAGMA page_size = {_PAGE}; PRAGMA auto_vacuum = INCREMENTAL;
            PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = 24;
            PRAGMA wal_autocheckpoint = {log_pages};
            PRAGMA journal_size_limit = {log_pages * _PAGE};"""
        )
        if fresh:
            db.executescript(schema.TABLES)
        return db

    def append(self, samples: Sequence[Row], events: Sequence[tuple[Any, ...]]) -> None:
        try:
            db = self._connection or self._open()
            if self.held_open or not self._appends % max(self._log_pages // 100, 1):
                self._mind_the_log(db)
            self._appends += 1
            if self._run and not events:
                # Each time that this thread needs the interpreter, a sample may have to wait for
                # it. A script needs it once; a statement with parameters, half a dozen times.
                db.executescript(_insertion(self._run, samples))
            else:
                self._run = self._append_with_events(db, samples, events)
            self._untrimmed += len(samples) + 20 * len(events)
            due = self._untrimmed >= _TRIM_EVERY or time.monotonic() > self._age_check_due
            if due and not self.held_open:  # Deleting would only make the log longer.
                self._trim(db)
        except sqlite3.Error as error:
            self.close()
            if type(error) is sqlite3.DatabaseError:  # Its subclasses are passing troubles.
                self._start_anew()
            raise

    def _append_with_events(
        self, db: sqlite3.Connection, samples: Sequence[Row], events: Sequence[tuple[Any, ...]]
    ) -> int:
        """Returns the run, which may begin here."""
        with db:
            db.execute("BEGIN")
            run = self._run or db.execute(_NEW_RUN, self._head).lastrowid
            assert run
            db.execute(_insertion(run, samples))
            db.executemany(f"INSERT INTO events VALUES (NULL, {run}, ?, ?, ?)", events)
        return run

    def _start_anew(self) -> None:
        self._run, self.kept_aside = None, keep_aside(self._path)
        for suffix in ("-wal", "-shm"):
            with contextlib.suppress(FileNotFoundError):
                Path(f"{self._path}{suffix}").rename(f"{self.kept_aside}{suffix}")

    def _used(self, db: sqlite3.Connection) -> int:
        return int(db.execute(_USED).fetchone()[0])

    def _log_size(self) -> int:
        try:
            return self._log.stat().st_size
        except FileNotFoundError:
            return 0

    def _mind_the_log(self, db: sqlite3.Connection) -> None:
        """While an outside reader keeps a cursor open, the log cannot be folded into the file."""
        self.held_open = False
        if (size := self._log_size()) > 3 * self._log_pages * _PAGE:
            _, written, folded = db.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()
            self.held_open = folded < written or bool(db.execute(_EMPTY_LOG).fetchone()[0])
        if self.held_open and self._path.stat().st_size + size > 0.95 * self._pages * _PAGE:
            raise OSError(f"it is at its size limit, since {HELD_OPEN}")

    def _trim(self, db: sqlite3.Connection) -> None:
        bite = min(int(self._pages * _BITE_SHARE * 40), _LARGEST_BITE)
        self._untrimmed = 0
        if time.monotonic() > self._age_check_due:
            age = self._limits.keep_days * 86400
            if not self._drop_oldest(db, bite, older_than(db, age), time.time() - age):
                self._age_check_due = time.monotonic() + _AGE_CHECK_EVERY
        for _ in range(25):  # The rest of the limit is for the write-ahead log.
            if self._used(db) <= 0.8 * self._pages or not self._drop_oldest(db, bite):
                break

    def _drop_oldest(
        self, db: sqlite3.Connection, count: int, until: Place = _END, before: float = math.inf
    ) -> bool:
        """Up to `count` samples and as many events, of the same age. Not past `until`, and not
        past a row that the wall clock puts between `before` and now.
        """
        period, now = periods(db), time.time()
        query = "SELECT run, tick, time, seq FROM samples ORDER BY run, seq LIMIT ?"
        samples = [((r, k * period[r]), *rest) for r, k, *rest in db.execute(query, (count,))]
        query = "SELECT run, t, time, id FROM events ORDER BY id LIMIT ?"
        events = [((run, t), *rest) for run, t, *rest in db.execute(query, (count,))]
        until = min([until, *(rows[-1][0] for rows in (samples, events) if len(rows) == count)])

        def last_old(rows: list[tuple[Any, ...]]) -> tuple[int, int]:
            old = list(takewhile(lambda row: row[0] <= until and not before < row[1] <= now, rows))
            return (old[-1][0][0], old[-1][2]) if old else (0, 0)

        changes = db.total_changes
        with db:
            db.execute("BEGIN")
            db.execute("DELETE FROM samples WHERE (run, seq) <= (?, ?)", last_old(samples))
            db.execute("DELETE FROM events WHERE id <= ?", last_old(events)[1:])
            db.execute(_DROP_EMPTY_RUNS, (self._run,))
        db.executescript("PRAGMA incremental_vacuum")
        return db.total_changes > changes

    def close(self) -> None:
        if self._connection:
            with contextlib.suppress(sqlite3.Error):
                self._connection.close()
            self._connection = None


def _insertion(run: int, samples: Sequence[Row]) -> str:
    """A time is given as a quotient, since SQLite may misread a decimal's last digit."""
    rows = []
    for seq, tick, stamp, mode, numbers, extra in samples:
        above, below = stamp.as_integer_ratio()
        text = "NULL" if extra is None else "'" + extra.replace("'", "''") + "'"
        rows.append(f"({run},{seq},{tick},{above}/{below}.0,'{mode}',x'{numbers.hex()}',{text})")
    return f"INSERT INTO samples VALUES {','.join(rows)}" if rows else ""


_NEW_RUN = "INSERT INTO runs VALUES (NULL, ?, ?, ?, ?)"
_USED = "SELECT page_count - freelist_count FROM pragma_page_count, pragma_freelist_count"
_DROP_EMPTY_RUNS = """DELETE FROM runs WHERE run < ?
    AND NOT EXISTS (SELECT 1 FROM samples WHERE samples.run = runs.run)
    AND NOT EXISTS (SELECT 1 FROM events WHERE events.run = runs.run)"""
