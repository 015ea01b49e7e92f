"""Report what a rig's core has done to the broker, the record and the log."""

import time
from collections.abc import Callable, Mapping
from typing import Any, Unpack, cast

import structlog

from rigd.core.core import Core
from rigd.core.modes import ENERGISED
from rigd.core.saved import Saved
from rigd.daemon.realtime.devices import Devices
from rigd.daemon.realtime.health import Health
from rigd.daemon.remote.publisher import Publisher
from rigd.files import columns
from rigd.mqtt import wire
from rigd.mqtt.messages import Details, Event, Telemetry, Verdict
from rigd.storage.recording import Recording
from rigd.storage.rows import Taken

#: A sensor that flickers changes the alarms in every sample; `state` follows no faster than this.
_ALARMS_EVERY = 0.1
_LEVELS = dict.fromkeys(("alarm", "trial", "restart", "record"), "warning") | {"trip": "error"}


def _in_mode(mode: str) -> str:
    return f"in {mode}" if mode in ENERGISED else mode


class Reporter:
    def __init__(
        self,
        core: Core,
        devices: Devices,
        publisher: Publisher,
        recording: Recording | None,
        log_drops: Callable[[], int],
    ) -> None:
        self._core, self._publisher, self._recording = core, publisher, recording
        self._devices, self._log_drops = devices, log_drops
        self._every = core.rig.mqtt.telemetry_every if core.rig.mqtt else 1
        self._good = dict.fromkeys(core.rig.sensors, "good")
        self._staged = columns.staged(core.rig.data)
        self.log = structlog.get_logger().bind(rig=core.rig.name)
        self.health = Health()
        #: Of the newest sample.
        self.t = 0.0
        self._shown: tuple[int, dict[str, str], float] = -1, {}, 0.0

    def report(self, kind: str, message: str, /, **details: Unpack[Details]) -> None:
        """An event of the daemon's own."""
        self.publish(
            {"type": kind, "t": self.t, "time": time.time(), "message": message, **details}
        )

    def started(self, saved: Saved, after: str) -> None:
        """The event of a daemon's start."""
        before = saved.get("was")
        level = "warning" if before in ENERGISED else "info"
        was = f"the rig was {_in_mode(before)}" if before else "the rig's earlier mode is not known"
        modes: Details = {"before": before, "after": after}
        if before and saved.get("waiting"):
            was = f"the rig was off, waiting to go to {before}"
            modes |= {"before": "off", "waited_for": before}
        now = f"goes to {after} once it is ready" if after in ENERGISED else f"is {after} now"
        message = f"rigd has started; {was}, and it {now}"
        head: Event = {"type": "restart", "t": 0.0, "time": time.time(), "message": message}
        self.publish({**head, **modes}, level)

    def command(
        self, message: str, verdict: Verdict, payload: dict[str, Any], by: str | None
    ) -> None:
        event: Event = {
            "type": "command",
            "t": self.t,
            "time": time.time(),
            "message": message,
            "payload": payload,
        }
        event = cast(Event, {**event, **verdict, **({"by": by} if by else {})})
        self.publish(event, "info" if verdict["ok"] else "warning")

    def publish(self, event: Event, level: str | None = None) -> None:
        keys = {
            key: value
            for key in ("type", "cause", "id", "by")
            if (value := event.get(key)) is not None
        }
        getattr(self.log, level or _LEVELS.get(event["type"], "info"))(event["message"], **keys)
        self._publisher.post("event", wire.encode(event))
        if self._recording:
            self._recording.add_event(event)

    def sample(self, taken: Taken, late: int, compute: int, io: int) -> None:
        """The times are in microseconds."""
        core, seq, sample = self._core, taken.seq, taken.sample
        self.t, missed, reasons = sample.t, taken.tick - seq, core.reasons
        self.health.add(missed, bool(sample.bad or taken.failures), late, compute, io)
        if recording := self._recording:
            if recording.wants_state():
                taken = taken._replace(state=core.saved() | Saved(history=[]))
            recording.add_sample(taken, reasons)
        if seq % self._every or not self._publisher.listening:
            return
        values: Mapping[str, float | None] = sample.values
        quality = self._good
        if sample.bad:
            values = {name: values.get(name) for name in quality}
            quality = quality | {name: bad.quality for name, bad in sample.bad.items()}
        message: Telemetry = {
            "seq": seq,
            "time": taken.time,
            "t": sample.t,
            "mode": sample.mode.value,
            "controller": sample.controller,
            "sensors": values,
            "quality": quality,
            "setpoints": sample.setpoints,
            "outputs": sample.outputs,
            "demand": sample.outputs | sample.demand,
            "reasons": reasons,
            "terms": sample.terms,
            "late_ms": late / 1000,
            "compute_ms": compute / 1000,
            "io_ms": io / 1000,
            "missed": missed,
        }
        if self._staged:
            message["raw"] = {name: sample.raw.get(name) for name in self._staged}
        if sample.variables:
            message["variables"] = sample.variables
        roles = core.roles
        if roles.has_selector and (in_charge := roles.in_charge(sample.terms)):
            message["in_charge"] = in_charge
        if core.blind and sample.mode in ENERGISED:
            message["holding"] = True
        if sample.contacts:
            message["contacts"] = sample.contacts
        if taken.failures:
            message["last_confirmed"] = {n: self._devices.last_confirmed(n) for n in taken.failures}
        if core.has_programs:
            self._add_programs(message)
        if sample.step:
            message["step"] = sample.step
        if prediction := core.prediction:
            paths = (prediction.paths | {"t": prediction.times}).items()
            message["prediction"] = {n: [float(f"{y:.6g}") for y in path] for n, path in paths}
        self._publisher.stream("telemetry", message)

    def _add_programs(self, message: Telemetry) -> None:
        if set_by := self._core.set_by:
            message["set_by"] = set_by
        if (progress := self._core.progress) is not None:
            message["progress"] = round(progress, 4)
            if place := self._core.place:
                message["profile"] = place
        if places := self._core.places:
            message["programs"] = places

    def changes(self, now: float) -> None:
        """Publish the state if it has changed, and then the events that explain it."""
        core, (revision, alarms, at) = self._core, self._shown
        if core.revision != revision or (core.alarms is not alarms and now - at > _ALARMS_EVERY):
            self._shown = core.revision, core.alarms, now
            self._publisher.retain("state", wire.encode(state := core.state()))
            if self._recording and core.revision != revision:
                self._recording.add_settings(self.t, state)
        if core.has_events:
            tripped = {("trip", trip["cause"]): trip["time"] for trip in core.trips}
            for event in core.take_events():
                stamp = tripped.get((event["type"], event.get("cause", "")))
                self.publish({**event, "time": stamp or time.time()})

    def publish_health(self) -> None:
        dropped = {"messages": self._publisher.dropped, "log_lines": self._log_drops()}
        dropped["records"] = self._recording.dropped if self._recording else 0
        self._publisher.retain("health", wire.encode(self.health.report(time.time(), dropped)))

    def publish_shutdown(self, unconfirmed: Mapping[str, str]) -> None:
        """The retained state says that control has ended, and which outputs may still be on."""
        state = self._core.state()
        mode = state["mode"]
        state["shutdown"] = {"time": time.time(), "mode": mode, "unconfirmed": list(unconfirmed)}
        state["alarms"] = [
            {"cause": f"unconfirmed.{name}", "message": self._devices.doubt({name: why})}
            for name, why in unconfirmed.items()
        ]
        state.update(
            {"outputs": {}, "program": None, "programs": [], "starting": None, "trial": None}
        )
        if state["mode"] != "tripped":
            state["mode"] = "off"
        self._publisher.retain("state", wire.encode(state))
