"""A Python object as a device. Only the rig file names what is imported or called."""

import asyncio
import contextlib
import json
import math
import re
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from drivers.bounded import BoundedDriver, Failure, Refused
from drivers.protocol import Access, Claim, Device
from drivers.python.child import LONGEST_ERROR, Answer, Child, Preempted, Raised
from drivers.python.params import (
    FramedPythonPoint,
    PythonParams,
    PythonPoint,
    check_device,
    framed_arguments,
    with_frames,
)
from drivers.replies import Number, read_number
from rigd.spec.channel import Bad, Reading, missing
from rigd.spec.declare import shown

#: Libraries make callbacks with ctypes, and find USB devices through udev.
_SERVICE_SETTINGS = ("MemoryDenyWriteExecute=no", "RestrictAddressFamilies=AF_NETLINK")
#: This many `watchdog` calls in a row may fail before a running rig trips.
_MOST_UNFED = 3
#: The longest that a call which keeps raising is left out: while others work, and while none does.
_LONGEST_BACK_OFF, _LONGEST_BACK_OFF_OF_ALL = 60.0, 8.0


@dataclass
class _Raising:
    """A sensor's call that keeps raising. Each try costs the other channels a new object."""

    since: float
    tried_at: float
    why: str


class PythonDriver(BoundedDriver):
    Params = PythonParams
    Point = PythonPoint
    complete = staticmethod(with_frames)
    check = staticmethod(check_device)

    def __init__(self, device: Device, shared: dict[object, Any]) -> None:
        super().__init__(device, shared)
        self._params: PythonParams = device.params
        self._child: Child = shared.setdefault((Child, id(device.params)), Child(device))
        self._resource = self._child
        if device.actuators:
            self._child.on_lost = self._lost
        self._timeout = self._params.timeout_at(device.period)
        #: Sensors with the same call share it.
        self._calls: dict[str, dict[str, PythonPoint]] = {}
        for name, point in device.sensors.items():
            self._calls.setdefault(json.dumps([point.get, point.args]), {})[name] = point
        self._raising: dict[str, _Raising] = {}
        #: The actuators of each call.
        groups = (
            p.places if isinstance(p, FramedPythonPoint) else [n]
            for n, p in device.actuators.items()
        )
        self._order = list(dict.fromkeys(map(tuple, groups)))
        self._raw: dict[str, str] = {}
        self._unfed = 0
        #: The safe values that the device has confirmed, until others are written. They change
        #: when an actuator's run-on ends.
        self._at_rest: Mapping[str, float] | None = None

    @classmethod
    def claims(cls, device: Device) -> Iterator[tuple[str, str]]:
        """What the object reaches is unknown, so it is identified by how it is made, in any folder.

        Two modules beside their rig files may share a name and drive different hardware. They are
        the same device if their text is the same, or if their rigs' names are.
        """
        params: PythonParams = device.params
        made = [params.factory, params.args, params.via and params.via.request()]
        source, first_with = "", dict[str, str]()
        with contextlib.suppress(OSError):
            source = _module_beside(device).read_text("latin-1")
        for name, point in device.actuators.items():
            key, call = f"actuators.{name}.io", [point.set, point.args]
            call += [name] if isinstance(point, FramedPythonPoint) else []
            first = first_with.setdefault(json.dumps(call), name)
            text = f"{first} through `{point.set}` of device {device.name} ({params.factory})"
            yield key, Claim(text, [made, call, device.name], per_rig=True)
            if not params.simulated:
                yield key, Claim(text, [made, call, source])

    @classmethod
    def access(cls, device: Device) -> Access:
        params: PythonParams = device.params
        given = json.dumps([params.args, params.via and params.via.args])
        beside = _module_beside(device)
        module = beside.stem
        lacks = [f"{module}/ lies beside the rig file; install it with pip, or make it one file"]
        return Access(
            devices=[*params.device_files, *re.findall(r'/dev/(?:(?!::)[^"])+', given)],
            settings=_SERVICE_SETTINGS,
            companions=[beside] if beside.is_file() else [],
            paths=[params.python] if params.python else [],
            lacks=lacks if (device.folder / module / "__init__.py").is_file() else [],
        )

    @classmethod
    def beside(cls, device: Device) -> Device:
        return device

    def _lost(self, why: str) -> None:
        self._child.safe_first = True
        if self._child.driven and not self.faults:
            self.faults.append(f"{why}; a fresh one writes the safe values. Check its library")

    def _wait_for_safe(self) -> None:
        if self._child.safe_first:
            raise Failure("its process was lost, and a fresh one is to write the safe values first")

    @property
    def why_late(self) -> str:
        return "its process is starting" if self._child.starting else super().why_late

    @property
    def connection(self) -> object:
        return self._child.generation if self._params.on_connect else None

    async def set_up(self) -> None:
        self._wait_for_safe()
        with contextlib.suppress(Preempted):  # The new object is set up in its turn.
            for call in self._params.on_connect:
                await self._child.call(call.request(), self._params.start_timeout)

    async def fetch(self, found: dict[str, Reading], until: float) -> None:
        connection = self.connection
        for key, points in list(self._calls.items()):
            self._wait_for_safe()
            if self.connection != connection:
                return
            if why := self._backing_off(key):
                found |= dict.fromkeys(points, missing(why))
                continue
            first, fields = next(iter(points.values())), [p.field for p in points.values()]
            request = {"do": "get", "name": first.get, "args": first.args, "fields": fields}
            try:
                parts = (await self._child.call(request, self._timeout))["parts"]
            except Failure as failure:
                found |= dict.fromkeys(points, missing(str(failure)))
                if isinstance(failure, Raised):
                    now, old = time.monotonic(), self._raising.get(key)
                    self._raising[key] = _Raising(old.since if old else now, now, str(failure))
                    self._calls[key] = self._calls.pop(key)
                continue
            except asyncio.CancelledError:  # It is asked last from now on, to spare the others.
                self._calls[key] = self._calls.pop(key)
                raise
            if self._raising.pop(key, None):  # The others may have had the same cause.
                for raising in self._raising.values():
                    raising.since = raising.tried_at
            for (name, point), part in zip(points.items(), parts, strict=True):
                number = self._number(point, part)
                self._raw[name] = self._child.redact(str(part.get("value", "")))[:80]
                found[name] = number if isinstance(number, Bad) else number.value

    def _backing_off(self, key: str) -> str | None:
        """A call is skipped for as long as it has been raising, at least for one sample."""
        if not (raising := self._raising.get(key)):
            return None
        alone = len(self._raising) < len(self._calls)
        longest = _LONGEST_BACK_OFF if alone else _LONGEST_BACK_OFF_OF_ALL
        rest = min(raising.tried_at - raising.since, longest)
        due = self._read_at > raising.tried_at + rest or self._read_at == -math.inf  # A probe.
        return None if due else raising.why

    def raw(self, sensor: str) -> str:
        return self._raw.get(sensor, "")

    async def store(self, values: Mapping[str, float], safe: bool) -> dict[str, str]:
        child, failures = self._child, dict[str, str]()
        if not safe:
            self._wait_for_safe()
            child.driven = True
        if not safe or values != self._at_rest:
            self._at_rest, child.may_be_on = None, True

        async def store_call(names: tuple[str, ...]) -> None:
            points = {name: self.device.actuators[name] for name in names}
            first = points[names[0]]
            framed = isinstance(first, FramedPythonPoint)
            args = framed_arguments(points, values) if framed else first.arguments(values[names[0]])
            try:
                await child.call(
                    {"do": "set", "name": first.set, "args": args}, self._timeout, safe
                )
            except Failure as failure:
                failures.update(dict.fromkeys(names, failure.why))
                return
            for name, point in points.items():
                try:
                    await self._read_back(point, values[name], safe)
                except Failure as failure:
                    failures[name] = failure.why

        # All are queued at once, so that no read comes between two safe values.
        losses = child.losses
        await asyncio.gather(*map(store_call, self._order))
        self._order.sort(key=lambda names: not failures.keys().isdisjoint(names))
        if safe and not failures:
            self._at_rest, child.may_be_on, child.driven = values, False, False
        if safe:  # A write that only raised may need the set-up, which must not wait any longer.
            child.safe_first &= losses != child.losses and bool(failures)
        return failures

    async def _read_back(self, point: PythonPoint, value: float, safe: bool) -> None:
        if not point.read_back:
            return
        request = point.read_back.request() | {"fields": [point.field]}
        part = (await self._child.call(request, self._timeout, safe)).get("parts", [{}])[0]
        held, number = part.get("value"), self._number(point, part)
        if point.payloads and (held.strip() if isinstance(held, str) else held) in point.payloads:
            number = Number(
                point.payloads.index(held.strip() if isinstance(held, str) else held), 1
            )
        if isinstance(number, Bad) or not number.agrees(value, point.tolerance):
            held = self._child.redact(held) if isinstance(held, str) else held
            raise Refused(f"it holds {shown(held)} after {value:g} was written")

    def _number(self, point: PythonPoint, part: Answer) -> Number | Bad:
        redact = self._child.redact
        if "value" not in part:
            why = redact(str(part.get("error")))[:LONGEST_ERROR]
            return Bad("fault", f"{point.get or 'its read_back'}: {why}")
        if not isinstance(value := part["value"], str):
            return read_number(repr(value), None, None, point.fault_values)
        field = point.field if isinstance(point.field, int) else None
        number = read_number(value, field, None, point.fault_values, point.decimal)
        if isinstance(number, Bad) and (hidden := redact(value)) != value:
            return Bad(number.quality, f"its reply {shown(hidden)} is no reading")
        return number

    async def feed(self) -> None:
        if self._params.watchdog and not self.device.slow:
            self.feed_with(call := self._child.call(self._params.watchdog.request(), self._timeout))
            call.add_done_callback(self._fed)

    def _fed(self, call: asyncio.Future[Answer]) -> None:
        if call.cancelled():
            return
        self._unfed = self._unfed + 1 if call.exception() else 0
        if self._unfed >= _MOST_UNFED and self._child.driven and not self.faults:
            self.faults.append(f"its `watchdog` call fails: {call.exception()}")

    async def release(self) -> None:
        self.feed_with(None)
        with contextlib.suppress(Failure):
            for call in () if self.device.slow else self._params.on_stop:
                await self._child.call(call.request(), self._timeout)


def _module_beside(device: Device) -> Path:
    package = re.split("[:.]", device.params.factory)[0]
    return device.folder / f"{package}.py"
