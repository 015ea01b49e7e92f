"""All that surrounds a rig's sample loop: its topics, its commands, its saved state, its alarms."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import aiomqtt

from rigd.core.core import Core
from rigd.core.modes import Mode
from rigd.daemon.desk import SUPERSEDED, Desk
from rigd.daemon.devices import Devices
from rigd.daemon.logs import Logs
from rigd.daemon.meta import describe
from rigd.daemon.outlet import Outlet
from rigd.daemon.reporter import Reporter
from rigd.daemon.requests import Request, ReturnAddress, read_request
from rigd.daemon.twins import Twins
from rigd.daemon.worker import Worker
from rigd.errors import Refused
from rigd.mqtt import wire
from rigd.mqtt.broker import Broker
from rigd.storage.recorder import Recording
from rigd.storage.saver import Saver
from rigd.storage.state import StateFile

_CHECK_EVERY = 0.5
_RETRY_SAVE = 2.0
#: An output that may be on is logged this often.
_REMIND_EVERY = 60.0
#: A rig that resumes saves its outputs in auto: this soon if one has moved by this share of its
#: range, and else this often, since the file's age tells how long an outage was.
_SAVE_MOVED, _MOVED, _SAVE_RESTING = 2.0, 0.01, 10.0


class Services(NamedTuple):
    """What the rigs of a process share."""

    logs: Logs
    saver: Saver
    worker: Worker


class Station:
    def __init__(
        self,
        core: Core,
        devices: Devices,
        state: StateFile,
        recording: Recording | None,
        services: Services,
    ) -> None:
        self._core, self._state, self._recording, self._services = core, state, recording, services
        self.outlet = Outlet(core.rig.name)
        self.reporter = Reporter(core, self.outlet, recording, lambda: services.logs.dropped)
        self.desk = Desk(core, self.outlet, services.worker, self.reporter.event)
        self.twins = Twins()
        #: Called when a stop waits on the desk.
        self.on_stop: Callable[[], None] = lambda: None
        self._meta = describe(core.rig, core.supervisor.settings.controllers, devices.simulated)
        self._devices = devices
        self._saving = -1
        self._unsaved: tuple[str, float] | None = None
        self._on_disk = asyncio.Event()
        self._checked = self._remind_at = self._saved_at = 0.0
        self._saved_outputs: dict[str, float] = {}
        self._problems: dict[str, str] = {}
        self._said: str | None = ""
        self._rival: str | None = None

    def open(self, broker: Broker) -> None:
        self.outlet.retain("meta", wire.encode(self._meta))
        self.tend()
        self.outlet.retain("status", b"online")
        self.outlet.connect(broker, self.receive, self._line_changed)

    @property
    def tried(self) -> bool:
        """Whether the first attempt to reach the broker has ended."""
        return self._said != ""

    def _line_changed(self) -> None:
        self.twins.forget()
        line = self.outlet.line
        assert line
        problem = str(line.problem) if line.problem else None
        if problem and problem != self._said:
            self.reporter.log.warning(
                f"{problem}; control goes on, and rigd keeps trying", type="mqtt"
            )
        elif not problem:
            self.reporter.log.info(f"connected to {line.broker}", type="mqtt")
        self._said = problem

    def receive(self, message: aiomqtt.Message, on_stop_line: bool = False) -> None:
        topic, payload = message.topic.value.removeprefix(self.outlet.prefix), message.payload
        if topic == "meta":
            if not message.retain:
                self._look_for_rival(payload)
            return
        if topic == "status":
            if not message.retain:
                self.outlet.correct_status(payload)
            return
        path = topic.removeprefix("cmd").removeprefix("/")
        if message.retain and on_stop_line:
            return
        # A stop that was just published counts, with retain or without. One from the store is old.
        replaying = bool(self.outlet.line and self.outlet.line.replaying)
        retained = message.retain and (path != "stop" or replaying)
        request = read_request(path, payload, retained)
        if request.name == "reset" and self.twins.overtaken:
            request.refused = SUPERSEDED
        if path != "stop" or retained or self.twins.is_first(on_stop_line, payload):
            self.desk.receive(request, _return_address(message))
        elif not on_stop_line:
            self.desk.stop(request)  # Unanswered: it undoes what was sent before it, and came late.
        if self.desk.stops:
            self.on_stop()

    def _look_for_rival(self, payload: bytes) -> None:
        if payload and self._meta["instance"].encode() not in payload:
            self._rival = (
                "another daemon has published under this rig's name, and takes the same commands; "
                "stop or rename one of them, then restart this one"
            )

    def tend(
        self, taken: Sequence[Request] = (), outcomes: Sequence[tuple[Refused | None, int]] = ()
    ) -> None:
        """After each sample, and now and then between slow ones."""
        core, now = self._core, time.monotonic()
        if now - self._checked > _CHECK_EVERY:
            self._checked = now
            self._check(now)
        self.reporter.changes(now)
        if taken:
            self.desk.decided(taken, outcomes)
        if core.supervisor.revision != self._saving or (taken and self._unsaved):
            self._save()
        self.desk.tend()
        self.reporter.health_if_due(now)

    def _check(self, now: float) -> None:
        unsaved = (
            self._unsaved and f"the state cannot be saved; control goes on: {self._unsaved[0]}"
        )
        problems: dict[str, Any] = {
            "log": self._services.logs.problem,
            "rival": self._rival,
            # One alarm for one full disk.
            "disk": unsaved or (self._recording and self._recording.problem),
        }
        problems = {cause: why for cause, why in problems.items() if why}
        problems |= self._unconfirmed(now) | self.outlet.refusals()
        for cause in sorted(problems.keys() ^ self._problems.keys()):
            self._core.alarm(cause, problems.get(cause))
        self._problems = problems
        if now - self._unsaved[1] > _RETRY_SAVE if self._unsaved else self._outputs_are_due(now):
            self._save()
        self.outlet.flush()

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

    @property
    def _resumes_auto(self) -> bool:
        return self._core.rig.top.start == "resume" and self._core.supervisor.mode is Mode.AUTO

    def _outputs_are_due(self, now: float) -> bool:
        if not self._resumes_auto or now - self._saved_at < _SAVE_MOVED:
            return False
        rig = self._core.rig
        outputs = rig.safe | self._core.supervisor.outputs_to_resume()
        return now - self._saved_at > _SAVE_RESTING or any(
            abs(outputs[name] - self._saved_outputs[name]) > _MOVED * (high - low)
            for name, (low, high) in rig.context.limits.items()
        )

    def _save(self) -> None:
        self._saving = self._core.supervisor.revision
        self._on_disk.clear()
        saved = self._core.saved()
        self._saved_at, self._saved_outputs = (
            time.monotonic(),
            self._core.rig.safe | saved["outputs"],
        )
        self._services.saver.save(self._state, saved, self._saved)

    def _saved(self, revision: int, problem: str | None) -> None:
        self._unsaved = (problem, time.monotonic()) if problem else None
        self.desk.saved(revision, problem)
        if revision == self._saving:
            self._on_disk.set()

    async def close(self) -> None:
        self.desk.close()
        if self._resumes_auto:
            self._save()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(0.15):  # Replies may wait for it.
                await self._on_disk.wait()
        self.reporter.last_word()
        await self.outlet.close()


def _return_address(message: aiomqtt.Message) -> ReturnAddress | None:
    topic = getattr(message.properties, "ResponseTopic", None)
    return topic and ReturnAddress(topic, getattr(message.properties, "CorrelationData", None))
