"""One rig's messages in, notices out. It reads no clock and does no I/O."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from rigd.client.findings import left_unconfirmed, outputs_while_away, unconfirmed
from rigd.client.mirror import Message, read_message
from rigd.notify import programs
from rigd.notify.alarms import AlarmChange, AlarmFilter
from rigd.notify.memory import OfRig
from rigd.notify.notice import Level, Notice, moment, notice, readings
from rigd.spec.duration import in_words

#: Trips that come together make one message, which also waits for a sample that shows them.
_GATHER, _FIRST_SAMPLE = 0.3, 3.0
#: `health` comes every two seconds.
_LEAST_SILENCE = 5.0
_MOST_REMEMBERED, _MOST_WAITING = 1000, 500
_RUNNING = ("auto", "manual")
_ALL_WELL = "Nothing needs doing now."


def _tables(message: Message, key: str) -> list[dict[str, Any]]:
    found = message.get(key)
    return [each for each in found if isinstance(each, dict)] if isinstance(found, list) else []


def _findings(state: Message, key: str) -> list[dict[str, Any]]:
    tables = _tables(state, key)
    return [each for each in tables if isinstance(each.get("cause"), str) and "message" in each]


class Watch:
    def __init__(self, name: str, memory: OfRig, after: float, now: float) -> None:
        self.name, self.memory, self._after = name, memory, after
        self._alarms = AlarmFilter(after, memory.alarms, now)
        self.meta: Message = {}
        self._state: Message = {}
        self._telemetry = b""
        self._online = False
        #: When its last `health` came, by our clock; and the time by its own clock then.
        self._last_health, self.clock = now, memory.seen
        self.live = False
        #: Whether its silence counts although it was never seen.
        self.expected = False
        #: Trips and programs' events that are still to be sent, and since when.
        self._waiting: list[Mapping[str, Any]] = []
        self._waiting_since = self._state_received = now
        #: When a restart of a running rig was noticed; and its time by the rig's clock, if known.
        self._restarted: float | None = None
        self._restart_time = 0.0
        #: Whether this is a simulation that has come after a real daemon.
        self._replaces_real = False
        #: Whether a program's failure has had its message, so that its alarm needs none.
        self._failure_sent = False

    def reconnected(self, now: float) -> None:
        """The time without a broker says nothing of the rig."""
        self._last_health, self.live = now, False

    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        if topic == "telemetry":
            self._telemetry = payload
        elif topic == "status":
            self._online = payload == b"online"
            self.live &= self._online
        elif not (message := read_message(topic, payload)):
            return
        elif topic == "health" and not retained:
            self._last_health, self.clock, self.live = now, message["time"], True
        elif topic == "meta":
            self._receive_meta(message, now)
        elif topic == "state":
            self._state, self._state_received = message, now
            if "shutdown" not in message:  # Its mode is off, but nobody has turned the rig off.
                self.memory.running = (message.get("starting") or message["mode"]) in _RUNNING
            for trip in _findings(message, "trips"):
                self.take({**trip, "type": "trip"}, now)
        elif topic == "event" and not retained:
            cause = str(message.get("cause"))
            if message["type"] == "alarm":
                self._alarms.raised(cause, message["message"], now)
            elif message["type"] == "cleared":
                self._alarms.cleared(cause, now)
                self._failure_sent &= cause != "program"
            self.take(message, now)

    def _receive_meta(self, meta: Message, now: float) -> None:
        memory, instance = self.memory, str(meta.get("instance"))
        simulated = meta.get("simulated") is True
        was_simulated = (self.meta or meta).get("simulated") is True
        if instance != memory.instance:
            self._telemetry = b""
            if memory.running and simulated == was_simulated:
                self._restarted = now
            self._replaces_real = simulated and not was_simulated
        self.meta, memory.instance = meta, instance

    def take(self, event: Mapping[str, Any], now: float) -> None:
        """An event, live or from the record, or a latched trip. Each gives one message."""
        cause, time = event.get("cause"), event.get("time")
        time = float(time) if isinstance(time, int | float) else 0.0
        if event.get("waited_for", event.get("before")) in _RUNNING and time > self._last_restart:
            self._restarted, self._restart_time = self._restarted or now, time
        is_trip = event.get("type") == "trip"
        identity = programs.Identity(f"trip {cause}"[:200]) if is_trip else programs.identity(event)
        if not identity:
            return
        kind, apart = identity
        if any(kind == told and abs(time - at) < apart for told, at in self.memory.told):
            return
        self.memory.told = [*self.memory.told[1 - _MOST_REMEMBERED :], (kind, time)]
        self._waiting_since = self._waiting_since if self._waiting else now
        self._waiting = [*self._waiting[1 - _MOST_WAITING :], event]

    @property
    def settled(self) -> bool:
        """Whether every event that it has taken has become a notice."""
        return not self._waiting and not (self._restarted is not None and self.live)

    @property
    def _last_restart(self) -> float:
        """By the rig's clock: the restarts up to here have been dealt with."""
        return max((at for kind, at in self.memory.told if kind == "restart"), default=0.0)

    def _notice(self, level: Level, title: str, causes: list[str], advice: str) -> Notice:
        sample = read_message("telemetry", self._telemetry)
        name = self.name + " (simulated)" * (self.meta.get("simulated") is True)
        cautions = []
        if self.live and (names := unconfirmed(sample)):
            cautions = [
                f"NOT confirmed, and may still be on: {', '.join(names)}. Check at the rig."
            ]
            level = "failure" if level == "failure" else "warning"
            advice = "" if advice.endswith((_ALL_WELL, programs.ALL_AS_PLANNED)) else advice
        elif advice.endswith((_ALL_WELL, programs.ALL_AS_PLANNED)) and (
            left := self._still_wrong()
        ):
            level = "warning"
            advice = advice.removesuffix(_ALL_WELL).removesuffix(programs.ALL_AS_PLANNED) + left
        lines = [*cautions, *causes, *readings(self.meta, sample), advice]
        return notice(level, f"{name}: {title}", lines)

    def _still_wrong(self) -> str:
        trips, alarms = (
            ", ".join(each["cause"] for each in _findings(self._state, key))
            for key in ("trips", "alarms")
        )
        if trips:
            return f"The rig is still tripped ({trips}); see `rigd status {self.name}`."
        return alarms and f"Still on: {alarms}; see `rigd status {self.name}`."

    def due(self, now: float, connected: bool) -> Iterator[Notice]:
        delay = _GATHER if self._telemetry or not self._online else _FIRST_SAMPLE
        if self._waiting and now - self._waiting_since >= delay:
            yield from self._events()
        if not connected:
            return
        yield from self._silence(now)
        if self.live and self._state:
            if (
                now - self._state_received >= _GATHER
            ):  # By then its events have come, and `state` is up to date.
                present = _findings(self._state, "alarms")
                self._alarms.synchronise(
                    {each["cause"]: str(each["message"]) for each in present}, now
                )
                self._take_earlier_prompts(now)
            tripped = {trip["cause"] for trip in _findings(self._state, "trips")}
            tripped |= {"program"} if self._failure_sent else set()
            yield from map(self._of_alarm, self._alarms.due(now, tripped))
            self.memory.alarms = self._alarms.notified
            yield from self._restart(now)

    def _events(self) -> Iterator[Notice]:
        events, self._waiting = self._waiting, []
        if trips := [event for event in events if event.get("type") == "trip"]:
            causes = [
                f"{self.name} tripped at {moment(trip.get('time'))}: {trip.get('message')}"
                for trip in trips[-10:]
            ]
            causes += [f"And {len(trips) - 10} more before these."] * (len(trips) > 10)
            running_on = ", ".join(map(str, self._state.get("running_on") or ()))
            advice = (
                f"rigd commands the safe values{f', but {running_on} runs on' * bool(running_on)}. "
                "Check the rig and remove the cause; then run "
                f"`rigd reset {self.name}`, and choose a mode."
                if self._state.get("mode") == "tripped"
                else f"It has been reset since. See `rigd status {self.name}`."
            )
            named = ", ".join(dict.fromkeys(str(trip.get("cause")) for trip in trips))
            yield self._notice("failure", f"TRIPPED ({named})", causes, advice)
        failed = [event.get("name") for event in events if event.get("status") == "aborted"]
        for event in events:
            kind, name = event.get("type"), event.get("name")
            answered = kind == "prompt" and self._prompts().get(name) != event.get("message")
            if kind == "trip" or answered or (kind == "timeout" and name in failed):
                continue
            level, title, advice = programs.wording(event, self.name)
            lines = [f"On {self.name}, at {moment(event.get('time'))}: {event.get('message')}"]
            if event.get("cause") == "restart" and self._is_off:
                self._close_restart()
                lines.append("The rig is off now.")
            self._failure_sent |= event.get("cause") == "limit"
            yield self._notice(level, title, lines, advice)

    def _prompts(self) -> dict[object, str]:
        """By program: the prompt that waits for an answer now."""
        return {str(each.get("name")): each["prompt"] for each in self._prompting()}

    def _prompting(self) -> list[dict[str, Any]]:
        return [each for each in _tables(self._state, "programs") if each.get("prompt")]

    def _take_earlier_prompts(self, now: float) -> None:
        """One that came before the notifier did is only in the state."""
        for each in self._prompting():
            event = {"type": "prompt", "message": each["prompt"], "time": self.clock}
            event |= {key: each.get(key) for key in ("kind", "name")}
            identity = programs.identity(event)
            if identity and all(identity.key != told for told, _ in self.memory.told):
                self.take(event, now)

    def _of_alarm(self, change: AlarmChange) -> Notice:
        often = f" It came {change.times} times." if change.times > 1 else ""
        if change.what == "ended":
            cause = f"No longer on {self.name}: {change.message}"
            length = (
                "" if math.isnan(change.seconds) else f"It was on for {in_words(change.seconds)}."
            )
            advice = f"{length}{often} {_ALL_WELL}".lstrip()
            return self._notice("success", f"alarm ended ({change.cause})", [cause], advice)
        often += " While it comes and goes, no more is sent; its end brings the count." * bool(
            often
        )
        advice = f"Look into it, with `rigd status {self.name}` or at the rig.{often}"
        cause = f"Alarm on {self.name}: {change.message}"
        level: Level = "failure" if change.cause.startswith("unconfirmed.") else "warning"
        return self._notice(level, f"alarm ({change.cause})", [cause], advice)

    def _silence(self, now: float) -> Iterator[Notice]:
        memory, silent_for = self.memory, now - self._last_health
        allowed = max(self._after, _LEAST_SILENCE) if self._online else self._after
        known = self.expected or self._online or self.clock is not None
        if known and not memory.silent and silent_for > allowed:
            memory.silent = True
            ended = "has ended" + ", or lost the broker" * (left_unconfirmed(self._state) is None)
            how = "is frozen or cut off" if self._online else ended
            cause = f"The daemon of {self.name} is silent since {moment(self.clock)}: it {how}."
            cause += f" {outputs_while_away(self._state, self.meta)}"
            advice = "Check the rig, and on its PC `systemctl status rigd`."
            yield self._notice(
                "failure", f"daemon is {'silent' if self._online else 'offline'}", [cause], advice
            )
        elif memory.silent and self.live and silent_for < allowed:
            memory.silent = False
            yield self._back()

    def _back(self) -> Notice:
        if self._replaces_real:
            self._replaces_real = False
            cause = f"The real daemon of {self.name} is not back. Its outputs may still be on."
            title = "a simulation has taken the real rig's name"
            return self._notice("warning", title, [cause], "These values are simulated.")
        cause = f"The daemon of {self.name} is online again."
        return self._notice("success", "daemon is back", [cause], "Check that its mode is right.")

    @property
    def _is_off(self) -> bool:
        return self._state.get("mode") == "off" and not self._state.get("starting")

    def _close_restart(self) -> None:
        """A restart shows in `meta`, as an event and in the record. It gives one message."""
        told = [each for each in self.memory.told if each[0] != "restart"]
        self.memory.told = [*told, ("restart", max(self._restart_time, self.clock or 0.0))]
        self._restarted = None

    def _restart(self, now: float) -> Iterator[Notice]:
        """However quick it was, a restart that has left a running rig off gives a message."""
        if self._restarted is None or now - self._restarted < _FIRST_SAMPLE:
            return
        if self._state.get("starting"):
            return
        self._close_restart()
        two_daemons = any(alarm["cause"] == "rival" for alarm in _findings(self._state, "alarms"))
        if self._is_off and not two_daemons:
            cause = f"The daemon of {self.name} restarted, and did not go on. The rig is off now."
            advice = 'Choose a mode. Only `start = "resume"` in its file lets a rig go on.'
            yield self._notice("failure", "restarted, and is off", [cause], advice)
