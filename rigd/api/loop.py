"""`rigd.Loop`: the shell that runs the core in a user's own loop."""

import contextlib
import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from rigd.api.arguments import Source, check_controller, plain, rig_from, table
from rigd.api.checks import Checks
from rigd.client.commands import procedure_keys
from rigd.control.support.structure import alone
from rigd.core.commands import Command
from rigd.core.commands.operation import Stop
from rigd.core.core import Core, Sample
from rigd.core.modes import ENERGISED
from rigd.core.registry import COMMANDS, make_command
from rigd.core.saved import Saved
from rigd.errors import Code, Refused, UsageError
from rigd.files import columns
from rigd.mqtt.messages import Reason, State, Trip
from rigd.signals.cadence import Cadence
from rigd.signals.wiring import Wiring
from rigd.sim.run import run_job
from rigd.spec.channel import HELD, Bad, Reading, missing
from rigd.spec.declare import unknown
from rigd.spec.duration import time_of

#: Sends the outputs to the devices. It raises, or returns why for each that was not confirmed.
Write = Callable[[dict[str, float]], Any]
_log = logging.getLogger("rigd")
_LOGGED = ("trip", "alarm", "guard", "prompt", "timeout", "command")
#: As in the daemon: the seconds for which a command is tried again while readings or writes fail.
_RETRY_FOR = 3.0
_MOST_EVENTS = 100_000


@dataclass
class _Sent:
    command: Command
    reply: dict[str, Any]
    first_refused: float | None = None


class Loop:
    """The core of a rig, with its clamp and its guards. It opens no device, and reads no clock.

    It starts as a daemon with no saved state does, unless given a `mode` or a `controller`. With
    `calibrate`, readings and outputs are the devices' numbers, before the rig file's calibrations.
    """

    def __init__(
        self,
        rig: Source,
        controller: str | None = None,
        *,
        mode: str | None = None,
        calibrate: bool = False,
    ) -> None:
        check_controller(controller)
        self._rig = loaded = rig_from(rig)
        if controller not in (None, *loaded.controllers):
            raise UsageError(unknown("controller", controller or "", loaded.controllers))
        mode = mode or ("auto" if loaded.top.start == "auto" else "off")
        if mode not in (modes := ["off", "manual", *["auto"] * loaded.has_auto]):
            raise UsageError(f"mode: {unknown('mode', str(mode), modes)}")
        self._core = core = Core(loaded, Saved(mode=mode, controller=controller or loaded.selected))
        if controller and (why := alone(controller, core.controllers[controller])):
            raise UsageError(why)
        self._checks = Checks(core)
        self._wiring = loaded.wiring if calibrate else Wiring({}, {})
        slow = loaded.slow_sensors
        self._cadence = Cadence({name: slow[name] for name in slow if name not in loaded.pushed})
        self._wired = [name for name in loaded.sensors if name not in loaded.formulas]
        self._shown = columns.shown(loaded.data)
        self._tick, self._waiting, self._job_results = -1, list[_Sent](), list[Command]()
        self._sample: Sample | None = None
        #: Trips, alarms, changes of mode, refused commands, and those of programs and their steps.
        self.events: list[dict[str, Any]] = []
        #: The rows that the `measure` of procedures and routines has given.
        self.results: list[dict[str, Any]] = []

    def __repr__(self) -> str:
        return f"<Loop of {self._rig.name}, {self.mode} after {self._tick + 1} periods>"

    @property
    def period(self) -> float:
        return self._rig.period

    @property
    def mode(self) -> str:
        return self._core.mode.value

    @property
    def trips(self) -> list[Trip]:
        """Those that stand until a `reset`."""
        return [trip.copy() for trip in self._core.trips]

    @property
    def state(self) -> State:
        """As on the `state` topic."""
        found: State = plain(self._core.state(), "state")
        return found

    @property
    def reasons(self) -> dict[str, Reason]:
        """For each actuator that is not simply doing what it was asked."""
        return self._core.reasons

    @property
    def safe(self) -> dict[str, float]:
        """The outputs to write when the program ends."""
        return dict(self._wiring.to_devices(self._rig.safe))

    @property
    def row(self) -> dict[str, Any]:
        """The last step, in the columns of a dataset. It is empty before the first."""
        if not (sample := self._sample):
            return {}
        known = {**sample.values, **sample.outputs, **sample.variables}
        known |= {f"{name}.setpoint": value for name, value in sample.setpoints.items()}
        known |= {f"{name}.on": float(on) for name, on in sample.contacts.items()}
        known |= {f"{name}.raw": value for name, value in sample.raw.items()}
        signals = {name: known.get(name, math.nan) for name in self._shown}
        labels = {"controller": sample.controller or "", "step": sample.step or ""}
        labels = {f"rigd.{key}" if key in signals else key: text for key, text in labels.items()}
        terms = {f"terms.{name}": value for name, value in sample.terms.items()}
        return {"t": sample.t, "mode": sample.mode.value, **signals, **labels, **terms}

    def send(self, command: str, value: Any = None, /, **keys: Any) -> dict[str, Any]:
        """Queue a command for the next step, and return its reply, whose `ok` that step fills in.

        `value` is its main key, as in `send("mode", "auto")`; for `procedure`, a file or steps.
        Raises `Refused` for what is wrong whatever the readings, or fails its rehearsal.
        """
        made = self._command(command, value, keys)
        reply: dict[str, Any] = {"command": command, "ok": None}
        made = self._checks.checked(made, [each.command for each in self._waiting], reply)
        if getattr(made, "dry_run", False):
            return reply | {"ok": True}
        if isinstance(made, Stop):
            for sent in [each for each in self._waiting if each.command.cancelled_by_stop]:
                self._waiting = [each for each in self._waiting if each is not sent]
                self._answer(sent, Refused(Code.SUPERSEDED, "a stop came before it was applied"))
        self._waiting.insert(
            0 if isinstance(made, Stop) else len(self._waiting), _Sent(made, reply)
        )
        return reply

    def _command(self, verb: str, value: Any, keys: dict[str, Any]) -> Command:
        if not isinstance(verb, str):
            raise UsageError(f"command: give its name, such as 'mode', not {verb!r:.100}")
        if verb == Stop.verb:  # Nothing in its keys can keep a stop from stopping.
            return Stop(by=by[:200]) if isinstance(by := keys.get("by"), str) else Stop()
        if verb == "procedure" and value is not None:
            keys = procedure_keys(plain(value, verb), plain(keys, verb))
        elif value is not None and verb in COMMANDS:
            if not (key := COMMANDS[verb].shorthand) or key in keys:
                raise UsageError(f"{verb}: give its keys by name, and each once")
            keys = keys | {key: value}
        if hasattr(keys.get("values"), "keys"):
            keys = keys | {"values": table(keys["values"], "values")}
        return make_command(verb, plain(keys, verb))

    def step(
        self, readings: Mapping[str, Any], *, write: Write | None = None, missed: int = 0
    ) -> dict[str, float]:
        """Take one period, and give each actuator's output; a relay's is one of its limits.

        A reading that is absent, None, NaN or no number is bad, but a slow sensor's may be left
        out. The outputs count as confirmed unless `write` fails. `missed` periods came before it.
        """
        taken = self._readings(readings)
        if not isinstance(missed := plain(missed, "missed"), int) or missed < 0:
            raise UsageError(f"missed: {missed!r:.100} is not a number of periods")
        core, self._tick = self._core, self._tick + 1 + missed
        if self._cadence.every:
            taken = self._cadence.thin(self._tick * self.period, taken)
        sent, self._waiting, write_failed = self._waiting, [], bool(core.write_failures)
        commands = [*(each.command for each in sent), *self._job_results]
        self._sample = sample = core.step(self._tick, taken, commands)
        outputs = dict(self._wiring.to_devices(sample.writes))
        core.written(_written(write, outputs))
        if sample.mode in ENERGISED and core.mode not in ENERGISED:
            _written(write, outputs := dict(self._wiring.to_devices(core.at_rest)))
        for event in core.take_events():
            self._report({**event})
        for each, (refused, _) in zip(sent, sample.outcomes, strict=False):
            io_failed = write_failed or bool(sample.bad)
            if refused and each is sent[-1] and io_failed and self._may_retry(each, refused):
                self._waiting.append(each)
            else:
                self._answer(each, refused)
        self._job_results = [run_job(job) for job in core.take_jobs()]
        return outputs

    def _readings(self, readings: Mapping[str, Any]) -> dict[str, Reading]:
        if not hasattr(readings, "keys"):
            raise UsageError(f"readings: give a dict of sensors and values, not {readings!r:.100}")
        for name in (readings := dict(readings)).keys() - self._shown:
            if not _is_own_column(name):
                raise UsageError(f"readings: {unknown('sensor', str(name), self._wired)}")
        slow, found = self._rig.slow_sensors, dict[str, Reading]()
        for name in self._wired:
            if (value := readings.get(name)) is not None:
                found[name] = _reading(value)
            else:
                found[name] = HELD if name in slow else missing("no reading")
        return self._wiring.from_devices(found)

    def _may_retry(self, sent: _Sent, refused: Refused) -> bool:
        now = self._tick * self.period
        sent.first_refused = now if sent.first_refused is None else sent.first_refused
        return refused.code == Code.UNSAFE and now - sent.first_refused < _RETRY_FOR

    def _answer(self, sent: _Sent, refused: Refused | None) -> None:
        command, reply = sent.command, sent.reply
        reply |= {"ok": not refused, "revision": self._core.revision}
        if refused:
            reply["error"] = {"code": refused.code, "message": refused.message, **refused.reply}
            t = time_of(max(self._tick, 0), self.period)
            head = {"type": "command", "t": t, "command": command.verb, "ok": False}
            message = f"{command.verb} refused: {refused.message}"
            self._report(head | {"code": refused.code, "message": message})
        elif warnings := [
            *self._core.warnings() * command.hands_over,
            *command.warnings(self._rig),
        ]:
            reply["warnings"] = warnings

    def _report(self, event: dict[str, Any]) -> None:
        """A warning of `logging` shows by default, and cannot keep a step from its outputs."""
        if event["type"] in _LOGGED or event.get("status") == "aborted":
            what = f"{event['type']}: {event['message']}"
            _log.warning("%s at %g s, %s", self._rig.name, event["t"], what)
        if event["type"] == "result":
            self.results.append(event["row"])
        self.events.append(event)
        if len(self.events) > _MOST_EVENTS:
            del self.events[: _MOST_EVENTS // 10]


def _is_own_column(name: object) -> bool:
    """So that a row of a dataset serves as readings."""
    own = name in ("t", "time", "mode", "controller", "step", "run")
    return own or str(name).startswith("terms.") or str(name).endswith((".reason", ".reason_by"))


def _reading(value: Any) -> Reading:
    """An array of one number serves too, as python-control gives it."""
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        number = value.item() if hasattr(value, "item") else value
        if not isinstance(number, str | bytes):
            return float(number)
    return Bad("missing", f"{value!r:.60} is not a number")


def _written(write: Write | None, outputs: dict[str, float]) -> dict[str, str]:
    """Why, for each actuator that did not confirm its value."""
    try:
        failures = write(dict(outputs)) if write else None
    except Exception as error:  # As a driver's: the guards take it from here.
        return dict.fromkeys(outputs, f"the write failed: {error!r}"[:300])
    if not isinstance(failures, Mapping):
        return {}
    return {name: why for name in outputs if isinstance(why := failures.get(name), str)}
