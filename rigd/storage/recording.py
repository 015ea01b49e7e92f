"""Record samples and events. The sample only appends to a bounded queue; a thread writes.

What cannot be written waits in the queue, and is tried again. Only a full queue loses anything,
and the record then says what.
"""

import json
import math
import time
from collections import Counter, deque
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import rigd
from rigd.core.saved import Saved
from rigd.files.rig import Rig
from rigd.mqtt import wire
from rigd.mqtt.messages import Event, State
from rigd.spec.secrets import redacted
from rigd.storage.block_table import Row
from rigd.storage.database import HELD_OPEN, SETTINGS, Database, EventRow
from rigd.storage.disk import DAY, WARN_WITHIN
from rigd.storage.rows import RowMaker, Taken
from rigd.text import clock

FLUSH_EVERY = 0.75
#: How long a locked file may hold up the other records.
_SHARED_LOCK_WAIT = 0.08
#: Bytes of memory for what waits.
QUEUE_OF_RIG = 16_000_000
#: Samples leave the rest of a queue to events. What datasets are made from may go beyond it.
_SHARE_OF_SAMPLES, _SHARE_OF_PROGRAMS = 0.9, 1.1
#: What a row or an event takes in memory beside its numbers and its JSON, in bytes.
_ITEM_OVERHEAD = 250
#: A backlog is written in pieces of this many bytes of memory.
_PIECE = 100_000
#: A write that hangs for this long raises the alarm.
_STALL = 20.0
#: Writes to a nearly full disk fail on and off, so the alarm stays for this long after one.
_ALARM_HOLD = 30.0
_STATE_EVERY = 600.0
#: The alarm of a disk that fills ends only once the time left is this many times its threshold.
_HYSTERESIS = 1.2
#: Until a block is packed, a sample is taken to lose only its number and its tick by compression.
_COUNTER_BYTES = 16


def _with_intervals(rig: Rig) -> dict[str, Any]:
    """Its file, with each `every` that a driver has supplied. The record then has those sensors'
    raw readings, from which a replay tells a new reading from a held one.
    """
    intervals = {name: {"every": every} for name, every in rig.slow_sensors.items()}
    sensors = {name: table | intervals.get(name, {}) for name, table in rig.data["sensors"].items()}
    return {**rig.data, "sensors": sensors}


class Recording:
    """One rig's run. Each counter is changed by one thread only, so there is no lock."""

    def __init__(self, path: Path, rig: Rig, saved: Saved, simulated: bool = False) -> None:
        data = _with_intervals(rig)
        self.path, self._limits, self._period = path, rig.record, rig.period
        self._rows = RowMaker(data)
        start = json.dumps({**saved, "simulated": simulated})
        head = time.time(), rigd.__version__, json.dumps(redacted(data)), start
        self._database = Database(path, rig.record, head, self._report)
        self.disk = self._database.disk
        #: The most bytes that may wait.
        self.room = QUEUE_OF_RIG
        self._queue: deque[Row | EventRow] = deque()
        #: What has left the queue and may not be on the disk yet, and its bytes of memory.
        self._piece: list[Row | EventRow] = []
        self._piece_bytes = 0
        #: Bytes of memory that have entered the queue, and that have left it for the disk.
        self.added = self.written = 0
        self.is_urgent, self._settings = False, ""
        self.wake: Callable[[], None] = lambda: None
        #: What the queue had no room for.
        self.dropped = 0
        #: Of a loss that goes on: the samples and events, and its first and last Unix time.
        self._loss: tuple[Counter[str], float, float] | None = None
        self._losses: deque[tuple[Counter[str], float, float]] = deque()
        #: The record's own events, which wait for the disk and for `take_events`.
        self._unwritten: list[EventRow] = []
        self._unpublished: deque[Event] = deque(maxlen=100)
        self._tick = self._files = 0
        self._failure = self._damage = "", -math.inf
        #: When the thread last made progress. It may also hang in another rig's record.
        self._progress_at = time.monotonic()
        #: The alarm of a disk that will be full within days.
        self.shortage: str | None = None
        #: Set once nothing more will be added.
        self.ended = False
        self._snapshot = time.monotonic(), 0

    def stagger(self, phase: float) -> None:
        """Bring its periodic work forward by this share of each cycle, before the first sample."""
        self._database.stagger(phase)
        self._snapshot = time.monotonic() - phase * _STATE_EVERY, 0

    def share_thread(self) -> None:
        """The recorder's thread calls this if it also writes other files."""
        self._database.wait_for_locks(_SHARED_LOCK_WAIT)

    def wants_state(self) -> bool:
        """Whether a replay may have to begin here: after a loss, and as old samples age out."""
        then, breaks = self._snapshot
        age = (now := time.monotonic()) - then
        broken = breaks != self.dropped + self._files and age > FLUSH_EVERY
        if wanted := age > _STATE_EVERY or broken:
            self._snapshot = now, self.dropped + self._files
        return wanted

    def add_sample(self, taken: Taken, reasons: Mapping[str, Mapping[str, Any]]) -> None:
        """It is packed at once, or it would wait as garbage."""
        if self.added - self.written > _SHARE_OF_SAMPLES * self.room:
            self._lose("samples", taken.time)
            return
        row = self._rows.row(taken, reasons)
        if self._loss:
            self._losses.append(self._loss)
            self._loss = None
        self.added += _ITEM_OVERHEAD + len(row.numbers) + len(row.extra)
        self._queue.append(row)

    def add_event(self, event: Event) -> None:
        if event["type"] == "record" or "written" in event:  # Those are stored already.
            return
        self._enqueue(
            EventRow(event["t"], event["time"], wire.encode(event).decode(), event["type"])
        )
        if event["type"] == "program":  # It begins or ends a dataset.
            self.hurry()
            self._snapshot = -math.inf, 0

    def add_settings(self, t: float, state: State) -> None:
        """The controller, its tunings and the model are kept each time that they change."""
        text = json.dumps({key: state[key] for key in ("controller", "params", "model")})
        if text != self._settings:
            self._settings = text
            self._enqueue(EventRow(t, time.time(), text, SETTINGS))

    def _enqueue(self, row: EventRow) -> None:
        room = self.room * (_SHARE_OF_PROGRAMS if row.type in ("program", SETTINGS) else 1)
        if self.added - self.written > room:
            self._lose("events", row.time)
        else:
            self.added += _ITEM_OVERHEAD + len(row.json)
            self._queue.append(row)

    def hurry(self) -> None:
        """Have what waits written now."""
        self.is_urgent = True
        self.wake()

    @property
    def run(self) -> int | None:
        """Its number in the record, once something is written."""
        return self._database.run

    def datasets_changed(self) -> None:
        """Another connection has changed them."""
        self._database.datasets_changed, self._snapshot = True, (-math.inf, 0)

    def _lose(self, kind: str, when: float) -> None:
        counts, first, _ = self._loss or (Counter(), when, when)
        counts[kind] += 1
        self._loss = counts, first, when
        self.dropped += 1

    def _report(self, cause: str, message: str) -> None:
        t = round(self._tick * self._period, 9)
        event: Event = {"type": "record", "t": t, "time": time.time(), "message": message}
        event["cause"] = cause
        self._files += cause in ("replaced", "damaged")
        if cause == "damaged":  # People are notified of alarms, and not of every event.
            self._damage = message, time.monotonic()
        self._unwritten.append(EventRow(t, event["time"], wire.encode(event).decode(), "record"))
        self._unpublished.append(event)

    def take_events(self) -> list[Event]:
        """What has happened to the record: deletions, losses and new files."""
        return [self._unpublished.popleft() for _ in range(len(self._unpublished))]

    @property
    def waiting(self) -> bool:
        return bool(self._queue or self._piece or self._unwritten)

    @property
    def failure(self) -> str:
        """Why the last write that failed did so."""
        return self._failure[0]

    @property
    def problem(self) -> str | None:
        (why, when), now = self._failure, time.monotonic()
        if now - when > _ALARM_HOLD:
            if not (self._loss or (self._queue and now - self._progress_at > _STALL)):
                if self._database.held_open:
                    return f"{self.path}: {HELD_OPEN}"
                return self._damage[0] if now - self._damage[1] < _ALARM_HOLD else None
            why = "the disk is too slow"
        in_memory = (self._rows.width + _ITEM_OVERHEAD) / self._period
        minutes = _SHARE_OF_SAMPLES * self.room / in_memory / 60
        return (
            f"the record cannot be written, and control goes on: {self.path}: {why}. Samples wait "
            f"in memory, for up to {minutes:.0f} minutes and as long as rigd runs"
        )

    @property
    def growth(self) -> float:
        """The bytes that it will gain while the alarm of a full disk looks ahead."""
        days, megabytes = self._limits.keep_days or math.inf, self._limits.max_megabytes or math.inf
        rate = (self._database.sample_bytes or self._rows.width - _COUNTER_BYTES) / self._period
        most = min(rate * days * DAY, megabytes * 1e6) - self._database.size
        most = math.inf if self._database.open_datasets else most
        return max(min(rate * WARN_WITHIN, most), 0.0)

    def forecast(self, growth: float) -> None:
        """`growth` is that of all records on its disk."""
        days = self.disk.days_left(growth)
        if self._database.is_over_limit:
            self.shortage = (
                f"{self.path} is over its max_megabytes, because datasets are never deleted; "
                "raise the limit, or see `rigd dataset remove`"
            )
        elif days is None or days * DAY > WARN_WITHIN * (_HYSTERESIS if self.shortage else 1):
            self.shortage = None
        elif self.shortage or not self.problem:
            left = f"{days:.1f} days" if days >= 1 else f"{24 * days:.1f} hours"
            self.shortage = (
                f"the disk of {self.path} will be full in about {left}, and recording then stops; "
                "make room, or set max_megabytes or keep_days in [record]"
            )

    def flush(self) -> None:
        """Write what waits now. What cannot be written stays."""
        self.is_urgent = False
        self._progress_at, due = time.monotonic(), self.added
        try:
            while self._losses:
                counts, first, last = self._losses.popleft()
                what = f"{counts['samples']} samples and {counts['events']} events"
                when = f"from {clock(first)} to {clock(last)}"
                self._report("lost", f"{what} {when} are lost: the record could not be written")
            while self._queue and self.written < due:
                self._write_piece()
                self._progress_at = time.monotonic()
            if self._unwritten:
                self._write_piece()
        except Exception as error:  # The thread serves other rigs too.
            self._fail(error)

    def commit(self) -> bool:
        """The first part of a `flush` in a group. Returns whether `sync` has to follow."""
        if self._losses or self._unwritten or self.added - self.written > _PIECE:
            self.flush()
            return False
        self.is_urgent, self._progress_at = False, time.monotonic()
        try:
            if self._queue:
                self._append_piece(wait=False)
        except Exception as error:
            self._fail(error)
        return bool(self._piece)

    def sync(self) -> bool:
        """The second part. Returns whether `settle` has to follow."""
        try:
            self._database.sync()
        except OSError as error:
            self._fail(error)
            return False
        return True

    def settle(self) -> None:
        """The last part. It also writes the events that the others have given rise to."""
        self._end_piece()
        if self._unwritten:
            self.flush()

    def _end_piece(self) -> None:
        written, self._piece = self.written + self._piece_bytes, []
        try:
            self._database.upkeep()
        except Exception as error:
            self._fail(error)
        self.written = written

    def _fail(self, error: Exception) -> None:
        self._queue.extendleft(reversed(self._piece))
        self._piece = []
        self._failure = str(getattr(error, "strerror", None) or error), time.monotonic()

    def _write_piece(self) -> None:
        self._append_piece(wait=True)
        self._end_piece()

    def _append_piece(self, wait: bool) -> None:
        samples: list[Row] = []
        events = self._unwritten.copy()
        queue, piece, own, memory = self._queue, self._piece, len(events), 0
        while queue and memory < _PIECE:
            piece.append(item := queue.popleft())
            if isinstance(item, Row):
                samples.append(item)
                memory += _ITEM_OVERHEAD + len(item.numbers) + len(item.extra)
            else:
                events.append(item)
                memory += _ITEM_OVERHEAD + len(item.json)
        self._tick, self._piece_bytes = samples[-1].tick if samples else self._tick, memory
        self._database.append(samples, events, memory, wait or bool(events))
        del self._unwritten[:own]

    def close(self) -> None:
        if self._loss:
            self._losses.append(self._loss)
            self._loss = None
            self.flush()
        self._database.finish()
