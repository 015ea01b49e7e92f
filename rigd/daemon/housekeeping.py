"""What a rig does between samples: it reports, answers, saves, and raises the daemon's alarms."""

import asyncio
import contextlib
import time
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from rigd.core.core import Core, Outcome
from rigd.daemon.logs import Logs
from rigd.daemon.realtime.clock import ALONE
from rigd.daemon.realtime.devices import Devices
from rigd.daemon.remote.command_queue import CommandQueue
from rigd.daemon.remote.confirmations import Confirmations
from rigd.daemon.remote.duplicates import RIVAL, Duplicates
from rigd.daemon.remote.inbox import Inbox
from rigd.daemon.remote.meta import describe
from rigd.daemon.remote.publisher import Publisher
from rigd.daemon.remote.queries import QueryServer, RecordReader
from rigd.daemon.remote.reporter import Reporter
from rigd.daemon.remote.requests import Request
from rigd.daemon.saving import Saving
from rigd.daemon.worker import Worker
from rigd.mqtt import wire
from rigd.mqtt.connection.broker import Broker
from rigd.storage.places import LIBRARY_FILE
from rigd.storage.recorder import Recorder
from rigd.storage.recording import Recording
from rigd.storage.saver import Saver
from rigd.storage.state import StateFile

_CHECK_EVERY, _HEALTH_EVERY = 0.5, 2.0
#: An output that may be on is logged this often.
_REMIND_EVERY = 60.0


class Services(NamedTuple):
    """What the rigs of a process share."""

    logs: Logs
    saver: Saver
    recorder: Recorder
    #: One process rehearses, and another reads records, so that neither waits for the other.
    worker: Worker
    reader: RecordReader


class Parts(NamedTuple):
    """What a rig gets anew when its file is read."""

    core: Core
    devices: Devices
    state: StateFile
    recording: Recording | None


class Housekeeping:
    """It outlasts a reload, and so do its connection and the commands that wait."""

    def __init__(self, parts: Parts, services: Services, record: Path) -> None:
        self._services, self._logs = services, services.logs
        self._instance, self._loads = uuid.uuid4().hex, 0
        self.publisher = Publisher(parts.core.rig.name)
        self.queue = CommandQueue(self.publisher, services.worker, record.with_name(LIBRARY_FILE))
        queries = QueryServer(record, self.publisher, services.reader)
        self.duplicates = Duplicates(self.publisher, self._instance)
        self.inbox = Inbox(self.publisher, self.queue, queries, self.duplicates)
        self.slot = ALONE
        self._check_due = self._health_due = self._remind_at = 0.0
        self._logged_problem: str | None = ""
        self._alarms: dict[str, str] = {}
        self.serve(parts)

    def serve(self, parts: Parts) -> None:
        self._core, self._devices, state, self._recording = parts
        self.reporter = Reporter(
            parts.core, parts.devices, self.publisher, parts.recording, lambda: self._logs.dropped
        )
        self.queue.serve(parts.core, self.reporter, Confirmations(parts.core, parts.devices))
        self.saving = Saving(parts.core, state, self._services.saver, self.queue.saved)
        self.queue.on_record.serve(parts.recording, self.reporter)
        self._alarms = {c: text for c, text in self._alarms.items() if c in parts.core.alarms}
        self._loads, self._check_due, self._health_due = self._loads + 1, 0.0, 0.0
        self._describe()

    def _describe(self) -> None:
        core, instance = self._core, f"{self._instance}-{self._loads}"
        self._described = core.modelled
        meta = describe(core.modelled, core.controllers, self._devices.simulated, instance)
        self.publisher.retain("meta", wire.encode(meta))

    def open(self, broker: Broker) -> None:
        self.tend()
        self.publisher.retain("status", b"online")
        self.publisher.connect(broker, self.inbox.receive, self._connection_changed)

    @property
    def tried(self) -> bool:
        """Whether the first attempt to reach the broker has ended."""
        return self._logged_problem != ""

    def _connection_changed(self) -> None:
        self.inbox.stop_copies.forget()
        line = self.publisher.line
        assert line
        problem = str(line.problem) if line.problem else None
        if problem and problem != self._logged_problem:
            self.reporter.log.warning(
                f"{problem}; control goes on, and rigd keeps trying", type="mqtt"
            )
        elif not problem:
            self.reporter.log.info(f"connected to {line.broker}", type="mqtt")
        self._logged_problem = problem

    def tend(self, taken: Sequence[Request] = (), outcomes: Sequence[Outcome] = ()) -> None:
        """After each sample, and now and then between slow ones."""
        now = time.monotonic()
        if now >= self._check_due:
            self._check_due = self.slot.next_multiple(_CHECK_EVERY, now)
            self.duplicates.tend(now)
            self._update_alarms(now)
            self.saving.if_due(now)
            self.publisher.flush()
        if self._core.modelled is not self._described:
            self._describe()
        self.reporter.changes(now)
        if taken:
            self.queue.decided(taken, outcomes)
        self.saving.after_changes(bool(taken))
        self.queue.tend()
        if now >= self._health_due and self.reporter.health.samples:
            self._health_due = self.slot.next_multiple(_HEALTH_EVERY, now)
            self.reporter.publish_health()

    def _update_alarms(self, now: float) -> None:
        disk = self._recording.problem if self._recording else None
        if why := self.saving.problem:  # One alarm for one full disk.
            disk = f"the state cannot be saved; control goes on: {why}"
        rival = RIVAL.message if self.duplicates.present else None
        own = {"log": self._logs.problem, "rival": rival, "disk": disk}
        if recording := self._recording:
            own["disk.low"] = recording.shortage
            for event in recording.take_events():
                self.reporter.report("record", event["message"], cause=event["cause"])
        alarms = self._unconfirmed(now) | self.publisher.refusals()
        if self._alarms or alarms or any(own.values()):
            alarms |= {cause: message for cause, message in own.items() if message}
            for cause in sorted(alarms.keys() | self._alarms.keys()):
                if alarms.get(cause) != self._alarms.get(cause):
                    self._core.alarm(cause, alarms.get(cause))
            self._alarms = alarms

    def _unconfirmed(self, now: float) -> dict[str, str]:
        found = {
            f"unconfirmed.{name}": (
                f"{name} is NOT confirmed safe, and may still be on; rigd keeps trying. "
                f"Cut its power by hand if it must be off: {why}"
            )
            for name, why in self._devices.unconfirmed().items()
        }
        if not found:
            self._remind_at = 0.0
        elif now >= self._remind_at:
            self._remind_at = now + _REMIND_EVERY
            for cause, message in found.items():
                self.reporter.log.error(message, cause=cause)
        return found

    async def close(self, unconfirmed: Mapping[str, str]) -> None:
        """`unconfirmed` says why, for each actuator that has not confirmed its safe value."""
        self.queue.close()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(0.15):  # Replies may wait for it.
                await self.saving.finish()
        self.reporter.publish_shutdown(unconfirmed)
        self.queue.finish()
        await self.publisher.close()
