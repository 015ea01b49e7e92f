"""What is known of one actuator, from the commands sent and the reports heard.

A report names no command, so it confirms the latest only when no different one is still under
way. Devices are of two kinds:

- One that answers every command must answer each within the timeout. What the broker has retained
  of it counts for nothing.
- One that reports only changes is taken to be in its last reported state, for as long as the
  broker passes commands on and the device is not offline.
"""

import math
from typing import NamedTuple

from drivers.channel import Bad
from drivers.mqtt import reports
from drivers.mqtt.firmware import firmware
from drivers.mqtt.params import MqttPoint
from drivers.replies import Number
from rigspec.declare import shown

#: A command that has had no report for so many timeouts is taken for lost.
_LOST_AFTER = 3
#: So many reports that follow a command and change nothing show that it answers every one.
_HABIT = 3


class _Command(NamedTuple):
    value: float
    at: float


class Output:
    def __init__(self, point: MqttPoint, timeout: float) -> None:
        self.point, self._timeout = point, timeout
        known = firmware(point.topic).answers_repeats
        self._answers = known if point.on_change is None else not point.on_change
        self._habit = 0
        self.forget()

    def forget(self) -> None:
        """The broker or the device has been away."""
        self.value, self.sent_at = math.nan, -math.inf
        self._state: Number | None = None
        self._said, self._retained = "nothing", False
        self._pending: list[_Command] = []
        #: Since when a command has had no report, and since when the broker has passed none on.
        self._unanswered_since = self._unpassed_since = math.inf
        self._answered = self._passed = False

    def sent(self, value: float, now: float) -> None:
        if value != self.value:
            self._answered = self._passed = False
        young = [each for each in self._pending if now - each.at < _LOST_AFTER * self._timeout]
        self.value, self.sent_at, self._pending = value, now, [*young, _Command(value, now)]
        self._unanswered_since = min(self._unanswered_since, now)
        self._unpassed_since = min(self._unpassed_since, now)

    def passed_on(self, payload: bytes) -> None:
        """The broker has delivered a command to its subscribers, of which rigd is one."""
        if math.isfinite(self.value) and payload == self.point.message(self.value).encode():
            self._passed, self._unpassed_since = True, math.inf

    def reported(self, payload: bytes, retained: bool) -> None:
        if (said := reports.item(payload, self.point.field, is_state=True)) is None:
            return
        before, self._state = self._state, self._number(said)
        self._said = said.detail if isinstance(said, Bad) else shown(said)
        was_live, self._retained = not self._retained, retained
        if retained:
            return
        matches = (i for i, each in enumerate(self._pending) if self._is(each.value))
        if (first := next(matches, None)) is not None:
            self._habit += was_live and before == self._state
            del self._pending[: first + 1]
            while not self._answers and self._pending and self._is(self._pending[0].value):
                del self._pending[0]  # It will not report the repeats.
        if self._answers is None and self._habit >= _HABIT:
            self._answers = True
        self._answered, self._unanswered_since = True, math.inf

    def _number(self, said: str | Bad) -> Number | None:
        payloads = [payload.lower() for payload in self.point.payloads or ()]
        if isinstance(said, Bad):
            return None
        if said.lower() in payloads:
            return Number(payloads.index(said.lower()), 1.0)
        return None if isinstance(number := reports.number(said), Bad) else number

    def _is(self, value: float) -> bool:
        return self._state is not None and self._state.agrees(value, self.point.tolerance)

    def objection(self, now: float, online: bool | None) -> str | None:
        """Why the last value sent is not confirmed."""
        point, late = self.point, now - self._timeout
        if not point.confirm:
            return self._unpassed(late)
        silent = f"no report on {point.confirm} confirms {shown(point.message(self.value))}"
        if self._state is None and self._said == "nothing":
            return silent
        if not self._is(self.value):
            return f"{silent}; the last said {self._said}"
        others = [each.at for each in self._pending if not self._is(each.value)]
        if self._answers:
            return (
                None if self._answered and self._unanswered_since > late and not others else silent
            )
        if others and (others[-1] > late or not (online or self._answered)):
            return silent
        if self._retained and not (online or self._answers is False):
            return f"{silent}; see the `on_change` key if it reports only changes"
        return None if self._answered and self._unanswered_since > late else self._unpassed(late)

    def _unpassed(self, late: float) -> str | None:
        if self._passed and self._unpassed_since > late:
            return None
        return f"the broker does not pass on {self.point.topic}; rigd must write and read it"
