"""The runs of a record."""

import contextlib
import json
import math
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigd.errors import UsageError
from rigd.files import columns
from rigd.spec.duration import time_of
from rigd.spec.secrets import Scrubber
from rigd.storage import schema
from rigd.storage.block_table import LAST_SEQ, BlockTable
from rigd.storage.blocks import Block, Extent, RecordedSample
from rigd.storage.opening import open_database
from rigd.storage.places import SIMULATED
from rigd.storage.sample_table import SampleTable

if TYPE_CHECKING:
    from rigd.core.saved import Saved
    from rigd.files.rig import Rig

Table = dict[str, NDArray[Any]]
#: Times on the grid are rounded, so they are compared with this tolerance, in periods.
_ROUNDING = 1e-6


class Bounds(NamedTuple):
    #: In seconds of a run.
    start: float = -math.inf
    end: float = math.inf
    #: In Unix time.
    since: float = -math.inf
    until: float = math.inf


WHOLE = Bounds()


@dataclass(frozen=True)
class Run:
    """What is written after the first look at its samples is left out, so that all looks agree."""

    _db: sqlite3.Connection
    _tables: set[str]
    source: str
    number: int
    started: float
    version: str
    _rig: str
    _saved: str

    @cached_property
    def data(self) -> dict[str, Any]:
        """Of its rig file."""
        return dict(json.loads(self._rig))

    @cached_property
    def saved(self) -> "Saved":
        saved: Saved = json.loads(self._saved)
        return saved

    @property
    def is_simulated(self) -> bool:
        """In format 1, only the name of its folder says so."""
        return bool(self.saved.get("simulated", Path(self.source).parent.name.endswith(SIMULATED)))

    @cached_property
    def rig(self) -> "Rig":
        """It needs the rig's drivers and plug-ins, which reading the samples does not."""
        from rigd.files.load import make_rig

        return make_rig(self.data, f"{self.source}, run {self.number}")

    @property
    def period(self) -> float:
        return float(self.data["period"])

    def t(self, tick: float) -> float:
        return time_of(tick, self.period)

    @cached_property
    def is_format_1(self) -> bool:
        query = "SELECT 1 FROM samples WHERE run = ? LIMIT 1"
        return "blocks" not in self._tables or (
            "samples" in self._tables and bool(self._db.execute(query, (self.number,)).fetchall())
        )

    @cached_property
    def samples(self) -> BlockTable | SampleTable:
        if self.is_format_1:
            return SampleTable(self._db, self.number, self.period, self.scrubber)
        return BlockTable(self._db, self.number)

    @cached_property
    def first(self) -> RecordedSample | None:
        return self.samples.after(-1)

    @cached_property
    def last(self) -> RecordedSample | None:
        return self.samples.before(LAST_SEQ)

    @property
    def ends(self) -> list[tuple[float, float]]:
        """`t` and Unix time of its first and last sample."""
        points = self.first, self.last
        return [(self.t(at.tick), at.time) if at else (0.0, self.started) for at in points]

    @property
    def ended(self) -> float:
        return self.last.time if self.last else self.started

    def summary(self) -> dict[str, Any]:
        taken = self.last.seq + 1 if self.last else 0
        count = self.samples.count(0, taken - 1)
        return {
            "run": self.number,
            "started": self.started,
            "from": self.ends[0][0],
            "to": self.ends[1][0],
            "samples": count,
            "lost": taken - count,
            "trips": sum(event["type"] == "trip" for event in self.events()),
        }

    def _ticks(self, bounds: Bounds) -> tuple[float, float]:
        return bounds.start / self.period - _ROUNDING, bounds.end / self.period + _ROUNDING

    def extents(self, bounds: Bounds = WHOLE, first: int = 0) -> Iterator[Extent]:
        """Those that may have samples within the bounds, from the number `first` on."""
        if last := self.last:
            # A sample's number is its tick, less the periods that were missed before it.
            low, high = self._ticks(bounds)
            low = min(max(low - (last.tick - last.seq), first), last.seq + 1)
            high = max(min(high, last.seq), -1)
            yield from self.samples.extents(math.ceil(low), math.floor(high), *bounds[2:])

    def read(self, extent: Extent, bounds: Bounds = WHOLE) -> Block | None:
        if not (block := self.samples.read(extent.first, extent.last)):
            return None
        (low, high), tick, time = self._ticks(bounds), block.tick, block.time
        inside = (low <= tick) & (tick <= high) & (bounds.since <= time) & (time <= bounds.until)
        return block.take(inside) or None

    def blocks(self, bounds: Bounds = WHOLE, first: int = 0) -> Iterator[Block]:
        for extent in self.extents(bounds, first):
            if block := self.read(extent, bounds):
                yield block

    def limits(self, bounds: Bounds) -> tuple[RecordedSample, RecordedSample] | None:
        """Its first and last sample within the bounds."""
        extents = list(self.extents(bounds))
        head, tail = (
            next(filter(None, (self.read(extent, bounds) for extent in order)), None)
            for order in (extents, reversed(extents))
        )
        return (head.point(0), tail.point(-1)) if head and tail else None

    def has(self, bounds: Bounds) -> bool:
        """Whether any of its samples or events lies within them."""
        return any(self.blocks(bounds)) or any(self.events(bounds))

    def times(self, block: Block) -> NDArray[np.float64]:
        """`t` of each sample."""
        return np.round(block.tick * self.period, 9)

    def channels(self, block: Block) -> Table:
        """The columns that its rig file gives it."""
        return dict(zip(self._stored, block.stored, strict=True))

    @cached_property
    def _stored(self) -> list[str]:
        return columns.stored(self.data)

    def events(self, bounds: Bounds = WHOLE, limit: int = -1) -> Iterator[Any]:
        query = """SELECT event FROM events WHERE run = ? AND t BETWEEN ? AND ?
            AND time BETWEEN ? AND ? ORDER BY t, id LIMIT ?"""
        for (text,) in self._db.execute(query, (self.number, *bounds, limit)).fetchall():
            yield self.read_event(text)

    def read_event(self, text: str) -> Any:
        event = json.loads(text)
        if event["type"] == "note":  # A user wrote it, and no device.
            return event
        return event | {"message": self.scrubber.scrub(event["message"])}

    @cached_property
    def scrubber(self) -> Scrubber:
        """Earlier releases recorded the devices' secrets, and let them into messages."""
        return Scrubber(self.data.get("devices", {}))

    def settings(self, start: float, end: float) -> list[tuple[float, dict[str, Any]]]:
        """The controller, params and model at `start`, and after each change up to `end`.

        Format 1 has only those that the run began with, and its commands among the events.
        """
        query = """SELECT t, settings FROM settings WHERE run = :run AND t <= :end
            AND t >= coalesce((SELECT max(t) FROM settings WHERE run = :run AND t <= :start), 0)
            ORDER BY t"""
        given = {"run": self.number, "start": start, "end": end}
        rows = self._db.execute(query, given).fetchall() if "settings" in self._tables else []
        own = {
            "controller": self.data.get("controller"),
            "params": self.data.get("controllers", {}),
        }
        own["model"] = self.data.get("model")
        began = {key: self.saved.get(key) or value for key, value in own.items()}
        return [(t, json.loads(text)) for t, text in rows] or [(0.0, began)]


class RecordFile:
    def __init__(self, db: sqlite3.Connection, source: str = "") -> None:
        self.db, self.source = db, source

    def runs(self, first: int = 0, last: int | None = None) -> list[Run]:
        query = "SELECT * FROM runs WHERE run >= ? AND run <= coalesce(?, run) ORDER BY run"
        rows = self.db.execute(query, (first, last)).fetchall()
        tables = schema.tables(self.db)  # After the runs, since a daemon may migrate the file.
        return [Run(self.db, tables, self.source, *row) for row in rows]

    def run(self, number: int | None) -> Run:
        return choose(self.runs(), number)


def choose(runs: list[Run], number: int | None) -> Run:
    """The newest, unless a number is given."""
    found = runs[-1:] if number is None else [run for run in runs if run.number == number]
    if len(found) > 1:
        folders = " or ".join(f"--state-dir {Path(run.source).parents[1]}" for run in found)
        raise UsageError(f"{len(found)} records have a run {number}; choose with {folders}")
    if not found:
        numbers = [run.number for run in runs]
        has = f"runs {min(numbers)} to {max(numbers)}" if runs else "no run yet"
        raise UsageError(f"the record has {has}; list them with `rigd export`")
    return found[0]


@contextlib.contextmanager
def open_record(path: Path) -> Iterator[RecordFile]:
    """Raises `FileError`, also for damage that is met later."""
    with open_database(path) as db:
        yield RecordFile(db, str(path))
