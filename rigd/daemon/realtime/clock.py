"""Wake on a fixed grid of the monotonic clock."""

import asyncio
import math
import time
from collections.abc import Awaitable, Iterator, Sequence
from typing import NamedTuple

from rigd.daemon.realtime.timer import Timer

#: Long enough for the event loop to wake and run two iterations, when idle and when busy.
LEAD, _LONGEST_LEAD = 0.0003, 0.001
#: A short sleep ends more exactly than a long one, so a long lead is slept in two.
_LAST_SLEEP_NS = 200_000
#: The event loop serves nothing during a lead, so leads may take only this share of its time.
_LEAD_SHARE = 0.1
#: A first sample starts a controller, saves the state and opens the record. Each gets this long,
#: and proportionally more as the samples a second of the running rigs approach `_BUSY`.
_FIRST_SAMPLE, _BUSY = 0.04, 3000
#: Rigs share slots this far apart.
_SLOT, _FEWEST_SLOTS = 0.01, 4
#: A busy process has fewer slots, since a sample that follows another runs on warm caches. A slot
#: then holds up to `_BATCH` rigs, and no more than one for each `_ROOM` seconds of the shortest
#: period, so that the last of them is under half a period late at 1.25 ms for each.
_BATCH, _ROOM = 40, 0.0025


class Slot(NamedTuple):
    """The rigs whose samples are due together."""

    #: Its place among the slots of the process, from 0 up to 1.
    phase: float
    is_shared: bool

    def next_multiple(self, interval: float, now: float) -> float:
        """When to do some periodic work next, in seconds of the monotonic clock.

        The rigs of a slot thus do it in the same sample, on warm caches, and other slots later.
        """
        return now + interval - (now - self.phase * interval) % interval


ALONE = Slot(0.0, False)


class Grid:
    """Tick n is due at `start` + n periods. Times are nanoseconds of the monotonic clock.

    With a `lead`, the event loop is woken that much early and then sleeps to the very deadline,
    so that its own overhead passes before the tick and not after it.
    """

    def __init__(
        self, timer: Timer, period: float, start: int, lead: float = 0.0, slot: Slot = ALONE
    ) -> None:
        self.slot = slot
        self._loop, self._timer = asyncio.get_running_loop(), timer
        self._period, self._start, self.lead = round(period * 1e9), start, round(lead * 1e9)
        self._next = 0
        self._interrupted = False
        #: Whether `wait` has returned None since the last tick.
        self._was_interrupted = False
        self._waiter: asyncio.Future[None] | None = None

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def due(self, tick: int) -> int:
        return self._start + tick * self._period

    def with_period(self, period: float) -> "Grid":
        """A grid that takes this one's place: it begins at once, and keeps its slot if it can."""
        soon = time.monotonic_ns() + 10**7
        start = soon + (self._start - soon) % min(self._period, 10**8)
        return Grid(self._timer, period, start, self.lead / 1e9, self.slot)

    def interrupt(self) -> None:
        """Make `wait` return None, now or at its next call. It holds a tick up only once."""
        self._interrupted = True
        self._wake()

    def give_way(self) -> Awaitable[None]:
        """Call in a shared slot, once the outputs are written. Its other rigs now write theirs.

        One of them that is too late for its tick thus waits for the next before this one does,
        and comes first then. Otherwise an overload would starve the same rigs in every period.
        """
        return asyncio.sleep(0)

    async def wait(self) -> int | None:
        """The next tick. One that is over half a period old is skipped, so there is no burst."""
        period, yielded = self._period, False
        while True:
            since = time.monotonic_ns() - self._start
            tick = max(self._next, (since + period // 2) // period)
            early = tick * period - since
            if self._interrupted and (early > self.lead or not self._was_interrupted):
                break
            if early > self.lead:
                self._waiter = self._loop.create_future()
                self._timer.call_at(self.due(tick) - self.lead, self._wake)
                await self._waiter
            elif not yielded:  # A rig that is always late must still let the others run.
                await asyncio.sleep(0)
            else:
                if early > 0:
                    _sleep_until(self.due(tick))
                self._next, self._was_interrupted = tick + 1, False
                return tick
            yielded = True
        self._interrupted, self._was_interrupted = False, True
        if not yielded:
            await asyncio.sleep(0)
        return None


def _sleep_until(when: int) -> None:
    if (left := when - time.monotonic_ns()) > 1.5 * _LAST_SLEEP_NS:
        time.sleep((left - _LAST_SLEEP_NS) / 1e9)
    if (left := when - time.monotonic_ns()) > 0:
        time.sleep(left / 1e9)


def lead_for(periods: Sequence[float]) -> float:
    """How early a process with rigs of these periods can afford to wake; 0 if it is busy."""
    affordable = _LEAD_SHARE / sum(1 / period for period in periods)
    return min(affordable, _LONGEST_LEAD) if affordable >= LEAD else 0.0


def staggered(timer: Timer, periods: Sequence[float]) -> Iterator[Grid]:
    """A grid for each rig of a process, spread over the shortest period."""
    lead = lead_for(periods)
    start, shortest = time.monotonic_ns() + 10**7, min(1.0, *periods)
    slots = min(len(periods), max(_FEWEST_SLOTS, round(shortest / _SLOT)))
    if not lead:
        batch = min(max(round(shortest / _ROOM), 1), _BATCH)
        slots = min(slots, math.ceil(len(periods) / batch))
    whole, waits, rate = round(1e9 * shortest), 0.0, 0.0
    for index, period in enumerate(periods):
        later, place = math.floor(waits / shortest), index % slots
        slot = Slot(place / slots, place + slots < len(periods))
        yield Grid(timer, period, start + later * whole + place * whole // slots, lead, slot)
        waits, rate = waits + _FIRST_SAMPLE * (1 + rate / _BUSY), rate + 1 / period
