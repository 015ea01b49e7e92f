"""All of a rig's devices as one. They are served concurrently, so none waits for another."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Container, Mapping, Sequence
from functools import partial
from typing import Any, ParamSpec, TypeVar

from drivers import DRIVERS
from drivers.protocol import Driver
from drivers.simulated import SimulatedDriver
from drivers.stream.wire import WiredDriver
from rigd.core.guards import Finding
from rigd.daemon.realtime.deadline import Deadlines
from rigd.daemon.realtime.device import GuardedDevice, read_time
from rigd.daemon.realtime.slow import SlowReads, parts
from rigd.errors import FileError
from rigd.files.rig import Rig
from rigd.signals.cadence import Cadence
from rigd.signals.wiring import Wiring
from rigd.spec.channel import Reading
from rigd.spec.declare import Invalid

T = TypeVar("T")
P = ParamSpec("P")
#: A safe value is reported as unconfirmed only after this long, not for one lost frame.
_UNCONFIRMED_AFTER = 0.5


class Devices:
    def __init__(
        self, rig: Rig, drivers: Sequence[Driver], deadlines: Deadlines | None = None
    ) -> None:
        deadlines, self._read_time = deadlines or Deadlines(), read_time(rig)
        self._deadlines = deadlines
        simulated = any(isinstance(driver, SimulatedDriver) for driver in drivers)
        wiring = Wiring({}, {}) if simulated else rig.wiring
        self._all = [GuardedDevice(driver, rig, deadlines, wiring) for driver in drivers]
        self._in_loop = [device for device in self._all if not device.slow]
        self._fed = [d for d in self._in_loop if type(d.driver).feed is not Driver.feed]
        self._slow = [SlowReads(device) for device in self._all if device.slow]
        paces = {n: d.device.period for d in drivers for n in d.device.sensors}
        paces |= {} if simulated else dict.fromkeys(rig.pushed, math.inf)
        self._cadence = Cadence({n: e for n, e in rig.slow_sensors.items() if e > paces.get(n, 0)})
        #: The rig's time at the last read.
        self._t: float | None = None
        self._period, self._units = rig.period, rig.units
        self._writers = [device for device in self._all if device.actuators]
        self.simulated = all(driver.device.params.simulated for driver in drivers)
        #: Whether a driver may run code of its own in a thread.
        self.may_use_threads = not all(
            isinstance(d, SimulatedDriver | WiredDriver) for d in drivers
        )
        self.can_wait = any(device.can_wait for device in self._all)
        # A device without sensors is read too: it may have a watchdog's status to look at.
        self._read = _as_one([device.read for device in self._in_loop])
        self._feed = _as_one([partial(_feed, device) for device in self._fed])
        #: Why, for each actuator that did not confirm its value. Safe values are then retried.
        self.write = _as_one([device.write for device in self._writers])

    @classmethod
    def of(
        cls, rig: Rig, simulate: bool, shared: dict[object, Any], leave_out: Container[str] = ()
    ) -> "Devices":
        """Raises `FileError`. `shared` is common to the rigs of a process."""
        deadlines = shared.setdefault(Deadlines, Deadlines())
        if simulate:
            return cls(rig, [SimulatedDriver(rig.plant(), list(rig.actuators))], deadlines)
        if not rig.devices:
            raise FileError(rig.source, ["has no [devices]; add them, or run it with --sim"])
        if rig.unwired:
            lines = (f"{key}: has no `io`; add it, or run with --sim" for key in rig.unwired)
            raise FileError(rig.source, lines)
        try:
            wanted = (device for name, device in rig.devices.items() if name not in leave_out)
            each = (part for device in wanted for part in parts(rig, device))
            drivers = [DRIVERS.find(part.params.driver)(part, shared) for part in each]
            return cls(rig, drivers, deadlines)
        except Invalid as error:
            raise FileError(rig.source, error.problems) from None

    async def open(self, within: float = 2.0) -> None:
        await asyncio.gather(*(d.attempt(d.driver.open, within) for d in self._all))

    def replace_drivers(self, fresh: "Devices") -> None:
        """After `close`: go on with another's drivers, and keep what is known of the outputs."""
        for device, other in zip(self._all, fresh._all, strict=True):
            device.driver = other.driver

    def inherit(self, earlier: "Devices") -> None:
        """An output that may be on is still treated so after a reload."""
        may_be_on, unconfirmed = earlier.in_doubt(), earlier.unconfirmed()
        for device in self._writers:
            last = {n: earlier.last_confirmed(n) for n in device.actuators if n in may_be_on}
            device.acknowledged = {n: value for n, value in last.items() if value is not None}
            device.driven = any(may_be_on[name] for name in last)
            if failures := {n: unconfirmed[n] for n in device.actuators if n in unconfirmed}:
                device.failures, device.unsafe_since = failures, -math.inf

    def read(self, t: float = 0.0) -> Awaitable[dict[str, Reading]]:
        return self._read_with_slow(t) if self._slow or self._cadence.every else self._read()

    def expect_read(self, at: float) -> None:
        """`at` is the time of the next sample, by the monotonic clock."""
        self._deadlines.expect(at + self._read_time)

    async def _read_with_slow(self, t: float) -> dict[str, Reading]:
        first, self._t, end = self._t is None, t, time.monotonic() + self._read_time / 2
        readings = dict(await self._read())
        for slow in self._slow if first else ():  # So that a quick one starts without an alarm.
            slow.begin(t)
            await slow.wait(end - time.monotonic())
        for slow in self._slow:
            readings |= slow.take()
        return self._cadence.thin(t, readings)

    def probe(self) -> Awaitable[dict[str, Reading]]:
        """Like `read`, but with a long time-out, and sure to write nothing."""
        return _merged([device.probe() for device in self._all])

    def take_faults(self) -> list[Finding]:
        found = []
        for device in self._all:
            while faults := device.driver.faults:
                found.append((f"device.{device.name}", f"device {device.name}: {faults.pop(0)}"))
        return found

    def failures(self) -> dict[str, str]:
        """Why, for each actuator that did not confirm the last value that it was sent."""
        return {name: why for device in self._writers for name, why in device.failures.items()}

    def last_confirmed(self, actuator: str) -> float | None:
        return next(d.acknowledged.get(actuator) for d in self._writers if actuator in d.actuators)

    def doubt(self, failures: Mapping[str, str], safe: bool = True) -> str:
        """In words: these actuators have not confirmed their safe values, or else new ones."""

        def known(name: str) -> str:
            if (last := self.last_confirmed(name)) is None:
                return ""
            return f" (last confirmed {last:.4g} {self._units[name]}".rstrip() + ")"

        first, *others = failures
        what = "its safe value, and may still be on" if safe else "its new value"
        more = f". Nor did {', '.join(name + known(name) for name in others)}" if others else ""
        return f"{first} did not confirm {what}{known(first)}: {failures[first]}{more}"

    def unconfirmed(self) -> dict[str, str]:
        """Why, for each actuator that should have been safe for a while, and may be on."""
        then = time.monotonic() - _UNCONFIRMED_AFTER
        overdue = (d for d in self._writers if d.may_be_on and d.unsafe_since < then)
        return {name: why for device in overdue for name, why in device.failures.items()}

    def in_doubt(self) -> dict[str, bool]:
        """The actuators that may be on, each with whether this run has driven its device."""
        return {n: d.driven for d in self._writers if d.may_be_on for n in d.actuators}

    async def confirmed(self) -> None:
        """Returns once no safe value is being retried."""
        if tasks := [device.retrying.task for device in self._writers if device.retrying]:
            await asyncio.wait(tasks)

    def feed_is_due(self) -> bool:
        """Whether `feed` has anything to do."""
        for device in self._fed:
            if device.driver.feed_is_due():
                return True
        return bool(self._slow)

    async def feed(self) -> None:
        """After a sample: feed the devices' watchdogs, and begin the slow reads that are due."""
        await self._feed()
        for slow in self._slow:
            slow.begin((self._t or 0.0) + self._period)

    def make_safe(self, within: float, open_within: float = 0.0) -> Awaitable[dict[str, str]]:
        """Try until the safe values are confirmed, or the time is up. It can open devices first."""
        return _merged([_make_safe(device, within, open_within) for device in self._all])

    async def close(self, unconfirmed: Mapping[str, str] | None) -> None:
        """A device that has confirmed its safe values is released. With None, none is."""
        for slow in self._slow:
            slow.cancel()
        for device in self._writers:
            await device.stop_retrying()
        safe = [
            device
            for device in self._all
            if unconfirmed is not None and unconfirmed.keys().isdisjoint(device.actuators)
        ]
        await asyncio.gather(*(d.attempt(d.driver.release, 0.4) for d in safe))
        await asyncio.gather(*(d.attempt(d.driver.close, 0.1) for d in self._all))


async def _feed(device: GuardedDevice) -> dict[str, None]:
    await device.feed()
    return {}


async def _make_safe(device: GuardedDevice, within: float, open_within: float) -> dict[str, str]:
    if open_within:
        await device.attempt(device.driver.open, open_within)
    return await device.make_safe(within) if device.actuators else {}


def _as_one(
    calls: Sequence[Callable[P, Awaitable[dict[str, T]]]],
) -> Callable[P, Awaitable[dict[str, T]]]:
    """One call for all devices, with their results merged. A single device needs no task."""
    if len(calls) == 1:
        return calls[0]
    return lambda *given, **named: _merged([call(*given, **named) for call in calls])


async def _merged(calls: list[Awaitable[dict[str, T]]]) -> dict[str, T]:
    return {key: value for part in await asyncio.gather(*calls) for key, value in part.items()}
