"""Records made in virtual time, and harm to them."""

import contextlib
import json
import sqlite3
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from rigd.errors import FileError
from rigd.storage import schema
from rigd.storage.block_table import LAST_SEQ
from rigd.storage.blocks import Block, Labels, extra_line, join
from rigd.storage.datasets import editing
from rigd.storage.datasets.table import Moment
from rigd.storage.recording import Recording
from rigd.storage.rows import Taken
from rigd.storage.runs import open_record
from tests.support.bench import Bench
from tests.support.programs import wait_for


class Recorded(Bench):
    """It feeds the record as a daemon does. `failures` are the writes that are not confirmed."""

    flush_every = 250

    def __init__(self, path, began=None, **options):
        super().__init__(**options)
        self.began, self.failures, self._revision = began or time.time(), {}, None
        saved = options.get("saved") or {"mode": options.get("mode", "auto")}
        self.recording, self.seq = Recording(path, self.rig, saved), -1
        write = self.plant.write
        self.plant.write = lambda values: dict(write(values)) | self.failures

    def step(self, *commands, **options):
        sample, self.seq = super().step(*commands, **options), self.seq + 1
        when = self.began + sample.t
        state = self.core.saved() if self.tick % 600 == 599 else None
        taken = Taken(self.seq, self.tick, when, sample, commands, (), self.failures, False, state)
        self.recording.add_sample(taken, self.core.reasons)
        if self._revision != self.core.revision:
            self._revision = self.core.revision
            self.recording.add_settings(sample.t, self.core.state())
        while self.events:
            self.recording.add_event({"time": when, **self.events.pop(0)})
        if self.tick % self.flush_every == 0:
            self.flush()
        return sample

    def flush(self):
        self.recording.flush()

    def _edit(self, edit, *arguments):
        self.recording.flush()
        with editing.editing(self.recording.path) as record:
            now = Moment(self.recording.run, self.sample.t, self.began + self.sample.t)
            entry = edit(record, *arguments, now)
        self.recording.datasets_changed()
        return entry

    def begin(self, name, /, **tags):
        return self._edit(editing.begin, name, tags, "operator@bench")

    def end(self):
        return self._edit(editing.end, None)

    def close(self):
        self.recording.flush()
        self.recording.close()

    def crash(self):
        """What has not been flushed is lost, and nothing is tidied up."""
        self.recording.writer.close()


def stored(path):
    """The number of each sample in a record, by run."""
    with open_record(Path(path)) as record:
        assert record.db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        return {
            run.number: [int(seq) for block in run.blocks() for seq in block.seq]
            for run in record.runs()
        }


def wait_for_samples(path, count):
    """Until a running daemon has written so many, and with them the events before them."""

    def written():
        with contextlib.suppress(FileError, sqlite3.Error):  # The file is only being made.
            return sum(map(len, stored(path).values())) >= count
        return False

    wait_for(written, 60, lambda: stored(path), every=0.2)


def lose(path, first, last=LAST_SEQ):
    with editing.editing(path) as record:
        for run in record.runs():
            run.samples.delete(first, last)


def rewrite(path, change):
    """`change` takes the newest run as one block, which it may alter in place, or replace."""
    with editing.editing(path) as record:
        run = record.run(None)
        block = join(list(run.blocks()))
        block = replace(block, numbers=block.numbers.copy())
        run.samples.delete(0, LAST_SEQ)
        run.samples.write(change(block) or block)


def write_run(path, data, times, columns):
    """A run in auto with these stored columns, at once."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with contextlib.closing(sqlite3.connect(path)) as db:
        schema.upgrade(db)
    with editing.editing(path) as record:
        head = times[0], json.dumps(data)
        record.db.execute("INSERT INTO runs VALUES (NULL, ?, '0.1.0', ?, '{}')", head)
        ticks = np.round((times - times[0]) / data["period"])
        numbers = np.array([np.arange(len(times)), ticks, times, *columns], float)
        for at in range(0, len(times), 1000):
            piece = numbers[:, at : at + 1000]
            block = Block(piece, (), [Labels("auto")], np.zeros(piece.shape[1], int), b"")
            record.run(None).samples.write(block)


def as_format_1(path):
    """Store its samples as the releases of format 1 did."""
    with editing.editing(path) as record:
        runs, db = record.runs(), record.db
        db.execute(
            """CREATE TABLE samples (run INTEGER NOT NULL, seq INTEGER NOT NULL, tick INTEGER NOT
            NULL, time REAL NOT NULL, mode TEXT NOT NULL, numbers BLOB NOT NULL, extra TEXT,
            PRIMARY KEY (run, seq)) WITHOUT ROWID"""
        )
        for run, block in [(each, block) for each in runs for block in each.blocks()]:
            extras, modes = block.extra_by_seq(), block.column(lambda labels: labels.mode)
            for at, numbers in enumerate(block.stored.T):
                point = block.point(at)
                extra = json.dumps(extras[point.seq]) if point.seq in extras else None
                row = run.number, *point, modes[at], numbers.tobytes(), extra
                db.execute("INSERT INTO samples VALUES (?, ?, ?, ?, ?, ?, ?)", row)
        for table in ("blocks", "settings", "datasets"):
            db.execute(f"DROP TABLE {table}")
        db.execute("UPDATE runs SET saved = json_remove(saved, '$.simulated')")
        db.execute("PRAGMA user_version = 1")
    return path


def without_extra(block, seq):
    kept = (pair for pair in block.extra_by_seq().items() if pair[0] != seq)
    return replace(block, extras=b"".join(extra_line(n, json.dumps(extra)) for n, extra in kept))
