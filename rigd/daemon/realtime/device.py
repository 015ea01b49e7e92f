"""One driver, with deadlines. An error or time-out becomes a bad reading or a failed write."""

import asyncio
import contextlib
import math
import time
from collections.abc import Awaitable, Callable, Mapping

from drivers.protocol import Driver
from drivers.simulated import SimulatedDriver
from rigd.daemon.realtime.deadline import Deadlines
from rigd.daemon.realtime.safe_retry import SafeRetry
from rigd.files.rig import Rig
from rigd.signals.wiring import Wiring
from rigd.spec.channel import Reading, missing

#: Shares of the period. A sample whose read comes late still gets to write.
_READ_SHARE, _WRITE_SHARE = 0.8, 1.0
#: However long the period, a stop waits no longer than this for a read or write to end.
LONGEST_CALL = 5.0


def read_time(rig: Rig) -> float:
    return min(_READ_SHARE * rig.period, LONGEST_CALL)


class GuardedDevice:
    def __init__(self, driver: Driver, rig: Rig, deadlines: Deadlines, wiring: Wiring) -> None:
        self.driver, self._deadlines = driver, deadlines
        self.name, self.actuators = driver.device.name, driver.device.actuators
        self._safe = {name: rig.safe[name] for name in self.actuators}
        #: What the retries write: the safe values, but for an actuator that runs on.
        self._at_rest = self._safe
        self._wiring = wiring
        #: A simulated plant answers within the call, and needs no deadline.
        self.can_wait = type(driver) is not SimulatedDriver
        #: Whether it is read in the background. It may then take two of its own periods.
        self.slow = driver.device.slow
        self._read_time = 2 * driver.device.period if self.slow else read_time(rig)
        self._write_time = min(_WRITE_SHARE * rig.period, LONGEST_CALL)
        #: Until the safe values are confirmed, and again from any other write on.
        self.may_be_on = True
        #: Whether rigd has ever sent it other values than the safe ones.
        self.driven = False
        self._retrying: SafeRetry | None = None
        #: Why, for each actuator that did not confirm the last value that it was sent.
        self.failures: Mapping[str, str] = {}
        #: Since when its safe values have gone unconfirmed, by the monotonic clock.
        self.unsafe_since = math.inf
        #: The last value that each actuator confirmed, if any. It may hold other devices' too.
        self.acknowledged: Mapping[str, float] = {}

    @property
    def retrying(self) -> SafeRetry | None:
        """Set while its safe values are not confirmed."""
        return self._retrying if self._retrying and self._retrying.failures else None

    async def read(self) -> dict[str, Reading]:
        retrying = self._retrying and self.retrying
        if retrying and retrying.quiet:
            return self._missing(next(iter(retrying.failures.values())))
        try:
            call = self._read_in_turn(retrying) if retrying else self.driver.read()
            readings = await (self._deadlines.run(call, self._read_time) if self.can_wait else call)
            return self._wiring.from_devices(readings)
        except Exception as error:
            return self._missing(self._why(error))

    def _missing(self, why: str) -> dict[str, Reading]:
        return dict.fromkeys(self.driver.device.sensors, missing(why))

    async def _read_in_turn(self, retrying: SafeRetry) -> dict[str, Reading]:
        async with retrying.turn:
            return await self.driver.read()

    async def probe(self) -> dict[str, Reading]:
        try:
            found = await self._deadlines.run(self.driver.probe(), LONGEST_CALL)
        except Exception as error:
            return self._missing(self._why(error))
        return self._wiring.from_devices({name: each.reading for name, each in found.items()})

    def write(self, outputs: Mapping[str, float], safe: bool) -> Awaitable[dict[str, str]]:
        """Why, for each actuator that did not confirm its value."""
        if safe or (self._retrying and self.retrying):
            return self._write_with_retries(outputs, safe, self._write_time)
        return self._write(outputs, False, self._write_time)

    async def _write_with_retries(
        self, outputs: Mapping[str, float], safe: bool, within: float
    ) -> dict[str, str]:
        """Safe values that fail are tried until they are confirmed. Nothing else is, meanwhile."""
        if safe and (at_rest := {name: outputs[name] for name in self.actuators}) != self._at_rest:
            self._at_rest = at_rest
            await self.stop_retrying()
        if retrying := self.retrying:
            reason = next(iter(retrying.failures.values()))
            return retrying.failures if safe else dict.fromkeys(self.actuators, reason)
        failures = await self._write(outputs, safe, within)
        if safe and failures:
            self._retrying = SafeRetry(failures, self.may_be_on, self._write_safe, self._renew)
        return failures

    async def _write(
        self, outputs: Mapping[str, float], safe: bool, within: float
    ) -> dict[str, str]:
        own = self.actuators
        if on := not safe or self._at_rest != self._safe:
            self.may_be_on = self.driven = True
        try:
            values = self._wiring.to_devices({name: outputs[name] for name in own})
            call = self.driver.write(values, safe)
            failures = await (self._deadlines.run(call, within) if self.can_wait else call)
        except Exception as error:
            failures = dict.fromkeys(own, self._why(error))
        self.failures = failures
        if failures:
            taken = {name: outputs[name] for name in own if name not in failures}
            self.acknowledged = {**self.acknowledged, **taken}
            self.unsafe_since = min(self.unsafe_since, time.monotonic()) if safe else math.inf
        else:
            self.acknowledged, self.may_be_on, self.unsafe_since = outputs, on, math.inf
        return failures

    def _write_safe(self, tries: int) -> Awaitable[dict[str, str]]:
        """A device that is slower than the period gets ever more time."""
        return self._write(self._at_rest, True, min(max(self._write_time, tries), LONGEST_CALL))

    async def _renew(self) -> None:
        with contextlib.suppress(Exception):
            self.driver = await self._deadlines.run(self.driver.renew(), LONGEST_CALL)

    async def make_safe(self, within: float) -> dict[str, str]:
        """Try afresh, until the safe values are confirmed or the time is up."""
        end = asyncio.get_running_loop().time() + within
        await self.stop_retrying()
        failures = await self._write_with_retries(self._safe, True, 0.7 * within)
        if retrying := self.retrying:
            await asyncio.wait([retrying.task], timeout=end - asyncio.get_running_loop().time())
            failures = retrying.failures
            await self.stop_retrying()
        return failures

    async def stop_retrying(self) -> None:
        if retrying := self._retrying:
            self._retrying = None
            retrying.task.cancel()
            await asyncio.wait([retrying.task], timeout=0.05)

    async def feed(self) -> None:
        """Its watchdog is fed while rigd is in charge of its outputs, whatever other devices do."""
        if not self.failures:
            await self.attempt(self.driver.feed, self._write_time)

    async def attempt(self, call: Callable[[], Awaitable[None]], within: float) -> None:
        """For calls whose failure the next read or write shows."""
        with contextlib.suppress(Exception):
            await self._deadlines.run(call(), within)

    def _why(self, error: Exception) -> str:
        if isinstance(error, TimeoutError):
            return f"device {self.name} did not answer in time"
        return f"the driver of device {self.name} failed: {error!r}"[:300]
