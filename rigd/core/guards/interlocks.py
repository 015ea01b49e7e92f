"""Thresholds on readings."""

import math
from collections.abc import Iterator, Mapping

from rigd.core.guards.finding import EPSILON, Finding
from rigd.files.rig import Rig


class Interlocks:
    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        #: The sensors of those that trip or inhibit.
        self.needed = {i.sensor for i in rig.interlocks.values() if i.action != "alarm"}
        #: The actuators that must be safe now, each with the cause.
        self.inhibited: dict[str, str] = {}
        #: By name: since when, and the message.
        self.violated: dict[str, tuple[float, str]] = {}
        #: Those among them that have lasted their time.
        self._acting: list[str] = []
        self._t = 0.0
        #: Of each: its sensor, and the lowest and highest reading that does not violate it.
        self._bounds = tuple(
            (
                lock.sensor,
                -math.inf if lock.below is None else lock.below,
                math.inf if lock.above is None else lock.above,
            )
            for lock in rig.interlocks.values()
        )
        self._clear = True

    def observe(self, t: float, values: Mapping[str, float]) -> bool:
        """Returns whether any is violated, or was until now."""
        if self._clear:
            for sensor, low, high in self._bounds:
                if not low <= values.get(sensor, low) <= high:
                    break
            else:
                return False
        self._t = t
        self._follow(t, values)
        self._clear = not self.violated
        return True

    def _follow(self, t: float, values: Mapping[str, float]) -> None:
        for name, lock in self._rig.interlocks.items():
            # A bad reading is no evidence that the danger has passed.
            if (value := values.get(lock.sensor)) is None:
                continue
            if lock.violated_by(value):
                since = self.violated[name][0] if name in self.violated else t
                self.violated[name] = since, self._violation(name, value)
            elif name in self.violated and not (
                name in self._acting and lock.violated_by(value, lock.hysteresis)
            ):
                del self.violated[name]
        self._acting = [name for name in self.violated if self._lasted(name)]
        self.inhibited = {
            a: f"interlock.{n}" for n in self._acting for a in self._rig.interlocks[n].actuators
        }

    def _violation(self, name: str, value: float) -> str:
        interlock = self._rig.interlocks[name]
        high = interlock.above is not None and value > interlock.above
        limit = f"above {interlock.above:g}" if high else f"below {interlock.below:g}"
        reading = f"{value:.6g} {self._rig.sensors[interlock.sensor].unit}".strip()
        held = f"; {' and '.join(interlock.actuators)} held safe" if interlock.actuators else ""
        return f"interlock {name}: {interlock.sensor} is {reading}, {limit}{held}"

    def _trips(self, name: str) -> bool:
        return self._rig.interlocks[name].action == "trip"

    def _lasted(self, name: str) -> bool:
        return self._t - self.violated[name][0] >= self._rig.interlocks[name].duration - EPSILON

    def alarms(self) -> Iterator[Finding]:
        for name, (_, message) in self.violated.items():
            if self._trips(name) or self._lasted(name):
                yield f"interlock.{name}", message

    def obstacles(self) -> Iterator[str]:
        return (message for name, (_, message) in self.violated.items() if self._trips(name))

    def trips(self) -> Iterator[Finding]:
        for name, (_, message) in self.violated.items():
            if self._trips(name) and self._lasted(name):
                yield f"interlock.{name}", f"{message}; find the cause before you reset"
