"""How far a run has come in its record, by which a file that has been replaced is recognised."""

import contextlib
import sqlite3
from collections.abc import Sequence
from typing import NamedTuple

from rigd.storage.block_table import LAST_SEQ, BlockTable
from rigd.storage.blocks import Damaged
from rigd.storage.datasets.table import Entry


class Watermark(NamedTuple):
    """The newest rows that a run has stored. A copy of the file that has them lacks nothing."""

    #: A run that goes on in a new file gets another number there, but keeps its start.
    started: float
    seq: int | None = None
    #: The `t` and JSON of an event that was stored after that sample. Ageing may delete any other.
    event: tuple[float, str] | None = None

    def is_in(self, db: sqlite3.Connection, ages: bool) -> bool:
        """If it `ages`, a writer that died may have stored later samples, and deleted this one."""
        if not (run := run_number(db, self.started)):
            return False
        if self.event:
            return has_event(db, run, *self.event)
        if self.seq is not None:
            with contextlib.suppress(Damaged):
                return bool(BlockTable(db, run).count(self.seq, LAST_SEQ if ages else self.seq))
        return True


class Predecessor(NamedTuple):
    """What the run before a reload has left in the file."""

    watermark: Watermark
    open_datasets: Sequence[Entry]


def run_number(db: sqlite3.Connection, started: float) -> int | None:
    query = "SELECT max(run) FROM runs WHERE started = ?"
    number: int | None = db.execute(query, (started,)).fetchone()[0]
    return number


def has_event(db: sqlite3.Connection, run: int, t: float, json: str) -> bool:
    query = "SELECT 1 FROM events WHERE run = ? AND t = ? AND event = ?"
    return bool(db.execute(query, (run, t, json)).fetchall())
