"""Record samples and events. The sample only appends to a bounded queue; a thread writes.

What cannot be written waits in the queue, and is tried again. Only a full queue loses anything,
and the record then says what.
"""

import json
import math
import time
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import rigd
from rigd.core.saved import Saved
from rigd.files.rig import Rig
from rigd.mqtt import wire
from rigd.mqtt.messages import Event, State
from rigd.spec.duration import time_of
from rigd.spec.secrets import redacted
from rigd.storage.backlog import Marker
from rigd.storage.block_table import Row
from rigd.storage.database import HELD_OPEN, SETTINGS, EventRow, Handover
from rigd.storage.disk import DAY, WARN_WITHIN
from rigd.storage.rows import RowMaker, Taken
from rigd.storage.watermark import Predecessor
from rigd.storage.writer import Destination, LocalWriter, Piece, Receipt, Status, Writer
from rigd.text import clock

FLUSH_EVERY = 0.75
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
        self._destination, self._status = Destination(path, rig.record, head), Status()
        self.backlog = Marker(path, head[0])
        #: It may be replaced by a shared one before the first write.
        self.writer: Writer = LocalWriter()
        #: These go to the writer with each piece.
        self.lock_wait, self.is_shutting_down, self._datasets_changed = 1.0, False, False
        #: The most bytes that may wait.
        self.room = QUEUE_OF_RIG
        self._queue: deque[Row | EventRow] = deque()
        #: What has left the queue and may not be on the disk yet.
        self._taken: list[Row | EventRow] = []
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
        self._newest: Row | None = None
        self._files = 0
        self._failure = self._damage = "", -math.inf
        #: When the thread last made progress. It may also hang in another rig's record.
        self._progress_at = time.monotonic()
        #: The alarm of a disk that will be full within days.
        self.shortage: str | None = None
        #: Set once nothing more will be added.
        self.ended = False
        self._earlier: Recording | None = None
        self._successor: Recording | None = None
        self._handover = Handover()
        self._snapshot = time.monotonic(), 0

    def follow(self, earlier: "Recording") -> None:
        """After a reload, so that a file that goes at about that time is told of exactly once."""
        self._earlier = earlier
        # The earlier run may still find the file gone, when nobody takes its events any longer.
        self._unpublished, earlier._successor = earlier._unpublished, self

    @property
    def _has_taken_to_file(self) -> bool:
        """Whether it has stored something, or reported a new file."""
        return bool(self._status.watermark or self._files)

    def _predecessor(self) -> Predecessor | None:
        """It is looked up for each write, since the earlier run may write in between."""
        if self._has_taken_to_file:
            self._earlier = None
        earlier = self._earlier
        while earlier and not earlier._has_taken_to_file:
            earlier = earlier._earlier
        if earlier and (watermark := earlier._status.watermark):
            return Predecessor(watermark, earlier._handover.open_datasets)
        return None

    def _is_superseded(self) -> bool:
        later = self._successor
        while later and not later._has_taken_to_file:
            later = later._successor
        return later is not None

    def stagger(self, phase: float) -> None:
        """Bring its periodic work forward by this share of each cycle, before the first sample."""
        self._destination.phase = phase
        self._snapshot = time.monotonic() - phase * _STATE_EVERY, 0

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
        return self._status.run

    def datasets_changed(self) -> None:
        """Another connection has changed them."""
        self._datasets_changed, self._snapshot = True, (-math.inf, 0)

    def _lose(self, kind: str, when: float) -> None:
        counts, first, _ = self._loss or (Counter(), when, when)
        counts[kind] += 1
        self._loss = counts, first, when
        self.dropped += 1

    def _report(self, cause: str, message: str) -> None:
        t = time_of(self._newest.point.tick, self._period) if self._newest else 0.0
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
        return bool(self._queue or self._taken or self._unwritten)

    @property
    def failure(self) -> str:
        """Why the last write that failed did so."""
        return self._failure[0]

    @property
    def problem(self) -> str | None:
        (why, when), now = self._failure, time.monotonic()
        if now - when > _ALARM_HOLD:
            if not (self._loss or (self._queue and now - self._progress_at > _STALL)):
                if self._status.held_open:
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
    def disk(self) -> int:
        """The same for all records on one file system."""
        return self._status.space.device

    @property
    def growth(self) -> float:
        """The bytes that it will gain while the alarm of a full disk looks ahead."""
        days, megabytes = self._limits.keep_days or math.inf, self._limits.max_megabytes or math.inf
        rate = (self._status.sample_bytes or self._rows.width - _COUNTER_BYTES) / self._period
        most = min(rate * days * DAY, megabytes * 1e6) - self._status.size
        most = math.inf if self._status.has_open_datasets else most
        return max(min(rate * WARN_WITHIN, most), 0.0)

    def forecast(self, growth: float) -> None:
        """`growth` is that of all records on its disk."""
        days = self._status.space.days_left(growth)
        if self._status.is_over_limit:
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
        flush_together([self])

    def _next_piece(self) -> Piece | None:
        while self._losses:
            counts, first, last = self._losses.popleft()
            what = f"{counts['samples']} samples and {counts['events']} events"
            when = f"from {clock(first)} to {clock(last)}"
            self._report("lost", f"{what} {when} are lost: the record could not be written")
        self._progress_at = time.monotonic()
        if not (self._queue or self._unwritten):
            return None
        samples: list[Row] = []
        events, queue, taken, memory = self._unwritten.copy(), self._queue, self._taken, 0
        while queue and memory < _PIECE:
            taken.append(queue[0])
            if isinstance(item := queue.popleft(), Row):
                samples.append(item)
                memory += _ITEM_OVERHEAD + len(item.numbers) + len(item.extra)
            else:
                events.append(item)
                memory += _ITEM_OVERHEAD + len(item.json)
        self._newest = samples[-1] if samples else self._newest
        if changed := self._datasets_changed:
            self._datasets_changed = False
        return Piece(
            samples, events, memory, self.lock_wait, changed, self.is_shutting_down,
            self._predecessor(), self._is_superseded(),
        )  # fmt: skip

    def _end_piece(self, piece: Piece, receipt: Receipt) -> None:
        stored, failure, reports, status, handover = receipt
        self._status, self._handover = status or self._status, handover or self._handover
        self._destination.watermark = self._status.watermark
        if failure is not None:
            self._failure = failure, time.monotonic()
        if stored:
            self.backlog.clear()
            self._unwritten = []
        else:
            self.backlog.set()
            self._queue.extendleft(reversed(self._taken))
        for cause, message in reports:
            self._report(cause, message)
        self._taken, self.written = [], self.written + piece.size * stored

    def close(self) -> None:
        if self._loss:
            self._losses.append(self._loss)
            self._loss = None
            self.flush()
        self.writer.finish(self._destination)


def flush_together(recordings: Sequence[Recording]) -> None:
    """Write what waits now for records that have one writer, and a file each."""
    for each in recordings:
        each.is_urgent = False
    due = {each: each.added for each in recordings}
    while work := [(each, piece) for each in recordings if (piece := each._next_piece())]:
        receipts = recordings[0].writer.write([(each._destination, p) for each, p in work])
        recordings = []
        for (each, piece), receipt in zip(work, receipts, strict=True):
            each._end_piece(piece, receipt)
            # A write's reports follow at once, but must not keep the writes going for ever.
            has_news = receipt.reports and each.written - piece.size < due[each]
            if receipt.stored and (each.written < due[each] or has_news):
                recordings.append(each)
