"""Wake on a fixed grid of the monotonic clock."""

import asyncio
import ctypes
import math
import os
import sys
import time
from collections.abc import Iterator, Sequence

_ABSOLUTE = 1
#: Long enough for the event loop to wake and turn twice.
LEAD = 0.0003
#: The event loop serves nothing during a lead, so leads may take only this share of its time.
_LEAD_SHARE = 0.1
#: A first sample starts a controller, saves the state and opens the record. Each gets this long.
_FIRST_SAMPLE = 0.02
#: Many rigs share slots this far apart. A sample that follows another runs on warm caches, at
#: half the cost of one that wakes the process.
_SLOT, _FEWEST_SLOTS = 0.01, 4


class _TimerFd:
    """The kernel's timer. asyncio's own rounds every wait up to a whole millisecond."""

    def __init__(self) -> None:
        self._libc = ctypes.CDLL(None, use_errno=True)
        self.fd: int = self._libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC)
        if self.fd < 0:
            raise OSError(ctypes.get_errno(), "no timerfd")

    def start(self, first: int, every: int) -> None:
        spec = (ctypes.c_long * 4)(*divmod(every, 10**9), *divmod(first, 10**9))
        if self._libc.timerfd_settime(self.fd, _ABSOLUTE, spec, None):
            raise OSError(ctypes.get_errno(), "no timerfd")


class Grid:
    """Tick n is due at `start` + n periods. Times are nanoseconds of the monotonic clock.

    With a `lead`, the event loop is woken that much early and then sleeps to the very deadline,
    so that its own overhead passes before the tick and not after it.
    """

    def __init__(self, period: float, start: int, lead: float = 0.0, precise: bool = True) -> None:
        self._loop = asyncio.get_running_loop()
        self._period, self._start, self._lead = round(period * 1e9), start, round(lead * 1e9)
        self._next = 0
        self._interrupted = False
        self._waiter: asyncio.Future[None] | None = None
        self._timer = self._open_timer() if precise and sys.platform == "linux" else None

    def _open_timer(self) -> _TimerFd | None:
        try:
            timer = _TimerFd()
            timer.start(self._start - self._lead, self._period)
        except (OSError, AttributeError):
            return None
        self._loop.add_reader(timer.fd, self._expired, timer.fd)
        return timer

    def _expired(self, fd: int) -> None:
        try:
            os.read(fd, 8)
        except BlockingIOError:
            return
        self._wake()

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def due(self, tick: int) -> int:
        return self._start + tick * self._period

    def interrupt(self) -> None:
        """Make `wait` return None, now or at its next call."""
        self._interrupted = True
        self._wake()

    async def wait(self) -> int | None:
        """The next tick. One that is over half a period old is skipped, so there is no burst."""
        await asyncio.sleep(0)  # A rig that is always late must still let the others run.
        while not self._interrupted:
            now = time.monotonic_ns()
            tick = max(self._next, (now - self._start + self._period // 2) // self._period)
            early = self.due(tick) - now
            if early <= self._lead:
                if early > 0:
                    time.sleep(early / 1e9)  # noqa: ASYNC251
                self._next = tick + 1
                return tick
            self._waiter = self._loop.create_future()
            if self._timer:
                await self._waiter
                continue
            alarm = self._loop.call_later((early - self._lead) / 1e9, self._wake)
            try:
                await self._waiter
            finally:
                alarm.cancel()
        self._interrupted = False
        return None

    def close(self) -> None:
        if timer := self._timer:
            self._timer = None
            self._loop.remove_reader(timer.fd)
            os.close(timer.fd)


def staggered(periods: Sequence[float]) -> Iterator[Grid]:
    """A grid for each rig of a process, spread over the shortest period."""
    lead = LEAD if sum(LEAD / period for period in periods) <= _LEAD_SHARE else 0.0
    start, shortest = time.monotonic_ns() + 10**7, min(1.0, *periods)
    slots = min(len(periods), max(_FEWEST_SLOTS, round(shortest / _SLOT)))
    for index, period in enumerate(periods):
        wait = math.floor(index * _FIRST_SAMPLE / shortest) + index % slots / slots
        yield Grid(period, start + round(1e9 * shortest * wait), lead)
