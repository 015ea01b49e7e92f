"""A text instrument in software: it answers as its section expects, from a simulated plant."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Self

from drivers.channel import Bad
from drivers.emulation import Bytes, Emulated, Simulation
from drivers.protocol import Device
from drivers.text.example import example
from drivers.text.line import LONGEST_REPLY
from drivers.text.params import TextParams, TextPoint
from rigspec.declare import shown

_NO_READING = "9.91E37"


class Instrument(Emulated):
    """It is silent on what it does not know. Raises `OSError` if it cannot make up a reply."""

    def __init__(self, device: Device, simulation: Simulation) -> None:
        self._params: TextParams = device.params
        self.endpoint, self.role = self._params.endpoint, f"text device {device.name}"
        self._simulation = simulation
        self._actuators: dict[str, TextPoint] = device.actuators
        self.outputs = {name: float(simulation.outputs[name]) for name in device.actuators}
        #: By query: the channels in its reply.
        self._queries: dict[str, dict[str, TextPoint]] = {}
        for name, point in (device.sensors | device.actuators).items():
            if (query := point.read_back if point.ask is None else point.ask) is not None:
                self._queries.setdefault(query, {})[name] = point
        for query, points in self._queries.items():
            reply = _compose(points, dict.fromkeys(points, 1.0))
            if any(isinstance(point.number(reply), Bad) for point in points.values()):
                raise OSError(f"no reply to {shown(query)} can be made up; simplify its `pattern`")
        for name, point in self._actuators.items():
            if point.reply is not None and _acknowledgement(point, 1.0) is None:
                raise OSError(f"no reply for {name} can be made up; simplify its `reply`")

    def clash(self, other: Self) -> str | None:
        if self._params.send_end != other._params.send_end:
            return "its devices have different `send_end`"
        both = self._queries.keys() & other._queries
        return f"two devices answer {shown(min(both))}" if both else None

    @classmethod
    def converse(cls, devices: Sequence[Self], send: Bytes) -> Bytes:
        end, buffer = devices[0]._params.send_end, ""

        def received(data: bytes) -> None:
            nonlocal buffer
            buffer = buffer[-LONGEST_REPLY:] + data.decode("latin-1")
            *messages, buffer = buffer.split(end) if end else (buffer, "")
            for message in messages:
                for device in devices:
                    if (reply := device.answer(message)) is not None:
                        send((reply + device._params.reply_end).encode("latin-1", "replace"))

        return received

    def answer(self, message: str) -> str | None:
        plant = self._simulation.plant
        if points := self._queries.get(message) or self._queries.get(message.strip()):
            values = plant.read() | self.outputs
            return _compose(points, values) if points.keys() <= values.keys() else None
        for name, point in self._actuators.items():
            if (value := point.value_of(message)) is not None:
                if plant.write({name: value}):
                    return None if point.reply is None else "ERROR"
                if value != self.outputs[name]:
                    self.outputs = self.outputs | {name: value}
                    self._simulation.changed()
                return _acknowledgement(point, value)
        return None


def _spellings(value: float) -> Iterator[str]:
    """The most exact first."""
    if not math.isfinite(value):
        yield from (_NO_READING, "nan")
        return
    for spec in (".10g", ".6f", ".8E", ".4f", ".3f", ".2f", ".1f", ".0f"):
        yield from (format(value, spec), format(value, "+" + spec))


def _put(line: str, pattern: str, group: int | str, value: float) -> str:
    """With the value where the pattern's group is."""
    if not (found := re.search(pattern, line)):
        line = f"{line} {example(pattern)}".strip()
    if not (found := re.search(pattern, line)):
        return line
    for spelling in _spellings(value):
        tried = line[: found.start(group)] + spelling + line[found.end(group) :]
        if (again := re.search(pattern, tried)) and again[group] == spelling:
            return tried
    return "ERROR"


def _compose(points: Mapping[str, TextPoint], values: Mapping[str, float]) -> str:
    fields = {p.field or 1: values[name] for name, p in points.items() if not p.pattern}
    places = range(1, max(fields, default=0) + 1)
    line = " ".join(next(_spellings(fields.get(place, 0.0))) for place in places)
    patterns = [(point.pattern, name) for name, point in points.items() if point.pattern]
    for pattern, name in sorted(patterns, key=lambda each: -len(each[0])):
        line = _put(line, pattern, 1, values[name])
    return line


def _acknowledgement(point: TextPoint, value: float) -> str | None:
    if (pattern := point.reply) is None:
        return None
    if "value" in re.compile(pattern).groupindex:
        replies = [_put("", pattern, "value", value)]
    else:
        replies = [point.template.number(value), example(pattern), point.message(value)]
    return next((reply for reply in replies if re.match(pattern, reply)), None)
