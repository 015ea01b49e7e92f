"""The runs of a record."""

import contextlib
import json
import math
import os
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigd.core.saved import Saved
from rigd.errors import FileError, UsageError
from rigd.files import columns
from rigd.files.load import load_rig, make_rig
from rigd.files.rig import Rig
from rigd.mqtt.messages import Event
from rigd.storage import schema
from rigd.storage.opening import open_database
from rigd.storage.places import RECORD_FILE, SERVICE_FOLDER, rig_folder, state_folder
from rigspec.declare import unknown

_CHUNK = 10_000


def records(state_dir: Path | None) -> dict[str, Path]:
    """Every record, by its folder's name. Without a folder named, the service's count too."""
    named = state_dir or os.environ.get("RIGD_STATE_DIR")
    folders = [state_folder(state_dir)] if named else [SERVICE_FOLDER, state_folder(None)]
    return {path.parent.name: path for f in folders for path in sorted(f.glob(f"*/{RECORD_FILE}"))}


def find_record(rig: str, state_dir: Path | None) -> Path:
    """From a record's path, a rig's name or its file. Hardware wins over NAME@sim."""
    if rig.endswith(".sqlite") or ".sqlite." in rig:
        return Path(rig)
    name, known = load_rig(rig).name if rig.endswith(".toml") else rig, records(state_dir)
    for simulated in (False, True):
        if path := known.get(rig_folder(Path(), name, simulated).name):
            return path
    message = f"{unknown('recorded rig', name, known)}. Is --state-dir the daemon's, and readable?"
    raise FileError(state_folder(state_dir), [message])


class Row(NamedTuple):
    seq: int
    tick: int
    time: float
    mode: str
    numbers: bytes
    extra: str | None


@dataclass(frozen=True)
class Run:
    _db: sqlite3.Connection
    source: str
    number: int
    started: float
    version: str
    data: dict[str, Any]
    saved: Saved

    @cached_property
    def rig(self) -> Rig:
        return make_rig(self.data, f"{self.source}, run {self.number}")

    def t(self, tick: int) -> float:
        return round(tick * float(self.data["period"]), 9)

    @property
    def ended(self) -> float:
        query = "SELECT time FROM samples WHERE run = ? ORDER BY seq DESC LIMIT 1"
        return float((self._db.execute(query, (self.number,)).fetchone() or [self.started])[0])

    def t_at(self, unix: float) -> float:
        """The run's time at a time of the wall clock, which may have been set in between."""
        query = "SELECT tick, time FROM samples WHERE run = ? AND time >= ? ORDER BY seq LIMIT 1"
        row = self._db.execute(query, (self.number, unix)).fetchone()
        return self.t(row[0]) - float(row[1] - unix) if row else math.inf

    def summary(self) -> dict[str, Any]:
        query = "SELECT count(*), min(tick), max(tick), max(seq) FROM samples WHERE run = ?"
        count, first, last, top = self._db.execute(query, (self.number,)).fetchone()
        return {
            "run": self.number,
            "started": self.started,
            "from": self.t(first or 0),
            "to": self.t(last or 0),
            "samples": count,
            "lost": top + 1 - count if count else 0,
            "trips": sum(event["type"] == "trip" for event in self.events()),
        }

    def chunks(self, start: float | None = None, end: float | None = None) -> Iterator[list[Row]]:
        """In short reads: one long read would keep the daemon from folding its log."""
        period, seq = self.data["period"], -1
        low = -math.inf if start is None else start / period - 1e-6
        high = math.inf if end is None else end / period + 1e-6
        query = (
            "SELECT seq, tick, time, mode, numbers, extra FROM samples WHERE run = ? AND seq > ? "
            f"AND seq <= ? AND tick BETWEEN ? AND ? ORDER BY seq LIMIT {_CHUNK}"
        )
        while rows := self._db.execute(query, (self.number, seq, high, low, high)).fetchall():
            yield [Row(*row) for row in rows]
            if len(rows) < _CHUNK:
                return
            seq = rows[-1][0]

    def table(self, rows: list[Row]) -> dict[str, NDArray[Any]]:
        """The columns of `rigd sim --csv`, and `time`."""
        names = schema.number_names(self.data)
        numbers = np.frombuffer(b"".join([row.numbers for row in rows]), "<f8")
        flat = dict(zip(names, numbers.reshape(len(rows), len(names)).T, strict=True))
        modes = {row.mode: row.mode for row in rows}
        return {
            "t": np.round(np.array([row.tick for row in rows]) * float(self.data["period"]), 9),
            "time": np.array([row.time for row in rows]),
            "mode": np.array([modes[row.mode] for row in rows], object),
            **{key: flat[key] for key in columns.shown(self.data)},
        }

    def tables(self, start: float | None, end: float | None) -> Iterator[dict[str, NDArray[Any]]]:
        """At least one, or else `UsageError`."""
        rows = None
        for rows in self.chunks(start, end):
            yield self.table(rows)
        if rows is None:
            has = "it has {from:g} to {to:g} s".format_map(self.summary())
            raise UsageError(f"run {self.number} has no samples in that range; {has}")

    def columns(self, start: float | None, end: float | None) -> dict[str, NDArray[Any]]:
        parts = list(self.tables(start, end))
        return {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}

    def events(self, start: float | None = None, end: float | None = None) -> Iterator[Event]:
        query = "SELECT event FROM events WHERE run = ? AND t BETWEEN ? AND ? ORDER BY t, id"
        bounds = -math.inf if start is None else start, math.inf if end is None else end
        return (json.loads(text) for (text,) in self._db.execute(query, (self.number, *bounds)))


class Record:
    def __init__(self, db: sqlite3.Connection, source: str) -> None:
        self._db, self._source = db, source

    def runs(self) -> list[Run]:
        rows = self._db.execute("SELECT * FROM runs ORDER BY run").fetchall()
        return [Run(self._db, self._source, *row[:3], *map(json.loads, row[3:])) for row in rows]

    def run(self, number: int | None) -> Run:
        """The newest, unless a number is given."""
        runs = self.runs()
        for run in reversed(runs):
            if number in (None, run.number):
                return run
        has = f"runs {runs[0].number} to {runs[-1].number}" if runs else "no run yet"
        raise UsageError(f"{self._source} has {has}; list them with `rigd export`")


@contextlib.contextmanager
def open_record(path: Path) -> Iterator[Record]:
    """Raises `FileError`, also for damage that is met later."""
    with open_database(path) as db:
        yield Record(db, str(path))


def read_columns(
    rig: str, state_dir: Path | None, run: int | None, start: float | None, end: float | None
) -> tuple[Rig, dict[str, NDArray[Any]]]:
    with open_record(find_record(rig, state_dir)) as record:
        found = record.run(run)
        return found.rig, found.columns(start, end)
