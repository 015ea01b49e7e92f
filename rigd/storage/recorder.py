"""Record samples and events. The sample only appends to a bounded queue; a thread writes."""

import json
import math
import threading
import time
from collections import deque
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import rigd
from rigd.core.commands import Command
from rigd.core.core import Sample
from rigd.core.guards import Finding
from rigd.core.saved import Saved
from rigd.files import columns
from rigd.files.rig import Rig
from rigd.mqtt import wire
from rigd.mqtt.messages import Event
from rigd.storage import schema
from rigd.storage.database import HELD_OPEN, Database, Row

FLUSH_EVERY, _LEAST_WAIT = 0.75, 0.025
#: The disk may stall this long before records are dropped.
_STALL = 20.0
#: A disk that is nearly full comes and goes; the alarm stays until it has worked this long.
_CALM_AFTER = 30.0
_STATE_EVERY = 600.0


class Taken(NamedTuple):
    """One sample, with all that the core was given for it."""

    seq: int
    tick: int
    time: float
    sample: Sample
    commands: Sequence[Command]
    faults: Sequence[Finding]
    failures: Mapping[str, str]
    #: Whether a stop came between the previous sample and this one.
    stopped: bool
    #: Now and then: the settings after it.
    state: Saved | None = None

    @property
    def usual(self) -> bool:
        """Whether its numbers say it all."""
        given = self.commands or self.faults or self.failures or self.stopped
        return not (given or self.state or self.sample.bad)


class Recording:
    """One rig's run."""

    def __init__(self, path: Path, rig: Rig, saved: Saved) -> None:
        self._path, self._sensors = path, list(rig.sensors)
        self._staged = columns.staged(rig.data)
        self._pack = schema.layout(rig.data).pack
        start = json.dumps({"plain_takeover": False, **saved})
        head = time.time(), rigd.__version__, json.dumps(rig.data), start
        self._database = Database(path, rig.record, head)
        self._room = min(max(int(_STALL / rig.period), 500), 5000)
        self._queue: deque[Row | Taken | Event] = deque()
        # Each thread has its own count.
        self._overflowed = self._unwritten = 0
        self._trouble = "", -math.inf
        #: Set once nothing more will be added.
        self.ended = False
        self._noted = time.monotonic(), 0

    def wants_state(self) -> bool:
        """Whether a replay may have to begin here: after a loss, and as old samples age out."""
        then, dropped = self._noted
        age = (now := time.monotonic()) - then
        if wanted := age > _STATE_EVERY or (dropped != self.dropped and age > FLUSH_EVERY):
            self._noted = now, self.dropped
        return wanted

    def add(self, item: Taken | Event) -> None:
        """A sample or an event. A usual sample is packed at once, or it would wait as garbage."""
        if len(self._queue) < self._room:
            self._queue.append(self._row(item) if isinstance(item, Taken) and item.usual else item)
        else:
            self._overflowed += 1
            self._complain("the disk is too slow")

    @property
    def dropped(self) -> int:
        return self._overflowed + self._unwritten

    def _complain(self, why: str) -> None:
        self._trouble = why, time.monotonic()

    @property
    def problem(self) -> str | None:
        why, when = self._trouble
        if time.monotonic() - when > _CALM_AFTER:
            return f"{self._path}: {HELD_OPEN}" if self._database.held_open else None
        return f"records are dropped, and control goes on: {self._path}: {why}"

    def _row(self, taken: Taken, extra: str | None = None) -> Row:
        sample = taken.sample
        values = sample.values
        if sample.bad:
            values = {name: values.get(name, math.nan) for name in self._sensors}
        numbers = [*values.values(), *sample.setpoints.values(), *sample.outputs.values()]
        if sample.contacts or self._staged:
            numbers += (
                *sample.contacts.values(),
                *(sample.raw.get(n, math.nan) for n in self._staged),
            )
        return taken.seq, taken.tick, taken.time, str(sample.mode), self._pack(*numbers), extra

    def _unusual_row(self, taken: Taken) -> Row:
        given = [(c.name, c.model_dump(exclude_unset=True)) for c in taken.commands]
        parts = {"bad": taken.sample.bad, "commands": given, "faults": taken.faults}
        more = {"failures": taken.failures, "stopped": taken.stopped, "state": taken.state}
        extra = {key: value for key, value in (parts | more).items() if value}
        return self._row(taken, json.dumps(extra))

    def flush(self) -> None:
        items = [self._queue.popleft() for _ in range(len(self._queue))]
        if not items:
            return
        try:
            samples = [
                self._unusual_row(item) if isinstance(item, Taken) else item
                for item in items
                if not isinstance(item, dict)
            ]
            events = [
                (item["t"], item["time"], wire.encode(item).decode())
                for item in items
                if isinstance(item, dict)
            ]
            self._database.append(samples, events)
        except Exception as error:  # The thread serves other rigs too.
            why = str(getattr(error, "strerror", None) or error)
            if kept := self._database.kept_aside:
                self._database.kept_aside = None
                self._queue.extendleft(reversed(items))
                self._complain(f"{why}; it is kept as {kept.name}, and a new record begins")
            else:
                self._unwritten += len(items)
                self._complain(why)

    def close(self) -> None:
        self._database.close()


class Recorder:
    """The thread that writes every rig's record."""

    def __init__(self) -> None:
        self._recordings: list[Recording] = []
        self._closing = threading.Event()
        self.thread = threading.Thread(target=self._work, name="recorder", daemon=True)
        self.thread.start()

    def add(self, recording: Recording) -> None:
        self._recordings.append(recording)

    def close(self) -> None:
        """The thread ends once all that waits is written."""
        self._closing.set()

    def _work(self) -> None:
        due = time.monotonic()
        while not self._closing.wait(0 if self._recordings else FLUSH_EVERY):
            for recording in self._recordings.copy():
                # Spread out, so that many rigs make no burst of work; but to wake costs too.
                due = max(due + FLUSH_EVERY / len(self._recordings), now := time.monotonic())
                if self._closing.is_set() or (
                    due - now > _LEAST_WAIT and self._closing.wait(due - now)
                ):
                    break
                ended = recording.ended
                recording.flush()
                if ended:
                    recording.close()
                    self._recordings.remove(recording)
        for recording in self._recordings:
            recording.flush()
        for recording in self._recordings:
            recording.close()
