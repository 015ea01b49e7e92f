"""Profiles and experiments: plans that run inside the core, and so outlive their client."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from rigd.control.outlook import Array
from rigd.control.structure import steered
from rigd.core.commands import Programmed, StartExperiment, StartProfile
from rigd.core.guards import EPSILON
from rigd.core.modes import Mode
from rigd.errors import Code, Refused
from rigd.files.rig import Rig
from rigd.mqtt.messages import Running
from rigspec.declare import unknown

Values = Mapping[str, float]


def _prbs() -> list[int]:
    """A maximal-length sequence of 63 bits, from x^6 + x^5 + 1."""
    register, bits = 0b101101, []
    for _ in range(63):
        bits.append(1 if register & 1 else -1)
        register = register >> 1 | ((register ^ register >> 1) & 1) << 5
    return bits


_PRBS = _prbs()
#: So many segments of a profile are looked ahead to.
_MOST_AHEAD = 50


class Program(ABC):
    """Constructors raise `Refused`."""

    kind: str
    then: str
    time_limit: float

    def __init__(
        self, rig: Rig, command: Programmed, sensors: list[str], t: float, values: Values
    ) -> None:
        self.started = t
        self.progress = 0.0
        self.band: dict[str, list[float]] = {}
        for name in dict.fromkeys([*sensors, *command.band]):
            if name not in rig.sensors:
                raise Refused(Code.UNKNOWN_NAME, unknown("sensor", name, rig.sensors))
            if name not in values:
                raise Refused(Code.UNSAFE, f"sensor {name} is bad")
            self.band[name] = command.band.get(name) or _default_band(rig, name, values[name])
        if why := self.objection(t, values, timed=False):
            raise Refused(Code.OUT_OF_RANGE, f"{why} already", {"key": "band"})

    def objection(self, t: float, values: Values, timed: bool = True) -> str | None:
        """Why it may not go on."""
        for name, (low, high) in self.band.items():
            if name in values and not low <= values[name] <= high:
                return f"{name} is {values[name]:.6g}, outside the band of {low:g} to {high:g}"
        if timed and t - self.started > self.time_limit:
            return f"it reached its time limit of {self.time_limit:g} s"
        return None

    @abstractmethod
    def advance(self, t: float, values: Values) -> bool:
        """Move on to time `t`. False once it has finished."""

    def describe(self) -> Running:
        return {"kind": self.kind, "started": self.started, "band": self.band, "then": self.then}


def _default_band(rig: Rig, name: str, value: float) -> list[float]:
    setpoint = rig.setpoints.get(name)
    if setpoint is None or setpoint.limits is None:
        message = f"{name} has no set-point limits to stay within; give a band"
        raise Refused(Code.INVALID, message, {"key": "band"})
    low, high = setpoint.limits
    margin = 0.05 * (high - low)
    return [min(low, value) - margin, max(high, value) + margin]


class Profile(Program):
    kind = "profile"

    def __init__(
        self, rig: Rig, command: StartProfile, t: float, values: Values, setpoints: Values
    ) -> None:
        names = [name for segment in command.segments for name in segment.to]
        super().__init__(rig, command, names, t, values)
        self._segments, self._count = command.segments, len(command.segments) * command.repeat
        self._planned = command.repeat * sum(s.ramp + s.soak for s in command.segments)
        if self._planned < command.repeat * rig.period:
            raise Refused(
                Code.INVALID, "the segments take less than one period; add a ramp or a soak"
            )
        self.then, self.time_limit = command.then, command.time_limit or 2 * self._planned + 60
        for name, value in (pair for s in command.segments for pair in s.to.items()):
            if not self.band[name][0] <= value <= self.band[name][1]:
                raise Refused(
                    Code.OUT_OF_RANGE, f"{name} = {value:g} is outside the band", {"key": "band"}
                )
        #: The set-points that the profile asks for now.
        self.setpoints = {name: setpoints[name] for name in names}
        self._from = self.setpoints.copy()
        self._index, self._spent, self._done, self._t = 0, 0.0, 0.0, t

    def advance(self, t: float, values: Values) -> bool:
        segment = self._segments[self._index % len(self._segments)]
        waiting = (
            segment.within
            and self._spent >= segment.ramp
            and any(
                abs(values.get(name, math.inf) - value) > segment.within
                for name, value in segment.to.items()
            )
        )
        self._spent += 0.0 if waiting else t - self._t
        self._t = t
        while self._spent >= (length := segment.ramp + segment.soak) - EPSILON:
            self.setpoints |= segment.to
            self._from = self.setpoints.copy()
            self._index, self._spent, self._done = (
                self._index + 1,
                self._spent - length,
                self._done + length,
            )
            if self._index == self._count:
                return False
            segment = self._segments[self._index % len(self._segments)]
        share = min(max(self._spent / segment.ramp, 0.0), 1.0) if segment.ramp else 1.0
        for name, value in segment.to.items():
            self.setpoints[name] = value + (1 - share) * (self._from[name] - value)
        self.progress = (self._done + self._spent) / self._planned
        return True

    def ahead(self, name: str, times: Array) -> Array | None:
        """A set-point at these times from now. No one knows how long a `within` will wait."""
        if name not in self.setpoints:
            return None
        corners, level, start = [(0.0, self.setpoints[name])], self._from[name], -self._spent
        for index in range(self._index, min(self._count, self._index + _MOST_AHEAD)):
            segment = self._segments[index % len(self._segments)]
            for at, value in (
                (start - EPSILON, level),
                (start + segment.ramp, level := segment.to.get(name, level)),
            ):
                corners += [(at, value)] * (at > 0)
            begun = index == self._index and self._spent > segment.ramp + EPSILON
            start += segment.ramp + segment.soak
            if (segment.within and not begun) or start > times[-1]:
                break
        return np.asarray(np.interp(times, *np.array(corners).T))

    def describe(self) -> Running:
        return super().describe() | {"duration": self._planned}


class Experiment(Program):
    def __init__(
        self,
        rig: Rig,
        command: StartExperiment,
        t: float,
        values: Values,
        outputs: Values,
        loops: list[tuple[str, list[str]]],
        mode: Mode,
    ) -> None:
        self.actuator = command.actuator or (loops[0][1][0] if loops else next(iter(rig.actuators)))
        #: The sensor whose set-point it moves, if it tests the outer loop of a cascade.
        self.inner = steered(self.actuator)
        if self.inner and self.actuator not in outputs:
            message = f"{self.actuator} can be moved only while a cascade drives it, in auto"
            raise Refused(Code.WRONG_MODE, message, {"key": "actuator"})
        if self.actuator not in outputs:
            raise Refused(Code.UNKNOWN_NAME, unknown("actuator", self.actuator, rig.actuators))
        controlled = (sensor for sensor, actuators in loops if self.actuator in actuators)
        self._sensor = command.sensor or next(controlled, next(iter(rig.sensors)))
        super().__init__(rig, command, [self._sensor], t, values)
        channel = rig.setpoints[self.inner] if self.inner else rig.actuators[self.actuator]
        low, high = channel.limits or (-math.inf, math.inf)
        self.base = self.output = min(max(outputs[self.actuator], low), high)
        if not command.amplitude:
            raise Refused(Code.INVALID, "amplitude is 0", {"key": "amplitude"})
        for sign in (1,) if command.kind == "step" else (1, -1):
            if not low <= (value := self.base + sign * command.amplitude) <= high:
                message = (
                    f"{self.actuator} would go from {self.base:g} to {value:g}, outside its "
                    f"limits of {low:g} to {high:g}; use a smaller amplitude"
                )
                raise Refused(Code.OUT_OF_RANGE, message, {"key": "amplitude"})
        self.kind, self.then, self.earlier_mode = command.kind, command.then, mode
        self._command, self._length = command, command.baseline + command.duration
        self.time_limit = math.inf  # It ends by the clock alone.
        self._centre, self._relay = values[self._sensor], 1

    def _sign(self, elapsed: float, y: float | None) -> int:
        command = self._command
        if elapsed < 0:
            return 0
        if self.kind == "doublet":
            return (1, -1, 0)[min(int(3 * elapsed / command.duration), 2)]
        if self.kind == "prbs":
            return _PRBS[int(elapsed / (command.bit_time or command.duration / 63)) % 63]
        if self.kind == "relay" and y is not None and abs(y - self._centre) > command.hysteresis:
            self._relay = 1 if y < self._centre else -1
        return self._relay

    def advance(self, t: float, values: Values) -> bool:
        elapsed = t - self.started + EPSILON
        sign = self._sign(elapsed - self._command.baseline, values.get(self._sensor))
        self.output = self.base + sign * self._command.amplitude
        self.progress = min(elapsed / self._length, 1.0)
        return elapsed < self._length

    def describe(self) -> Running:
        common = super().describe()
        return {
            **common,
            "duration": self._length,
            "actuator": self.actuator,
            "sensor": self._sensor,
        }
