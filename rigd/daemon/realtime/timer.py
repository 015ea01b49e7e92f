"""One precise timer for all the rigs of a process."""

import asyncio
import contextlib
import ctypes
import heapq
import os
import sys
import time
from collections.abc import Callable

_ABSOLUTE = 1
Wake = Callable[[], None]


class _TimerFd:
    """The kernel's timer. asyncio's own rounds every wait up to a whole millisecond."""

    def __init__(self, expired: Wake) -> None:
        self._libc, self._expired = ctypes.CDLL(None, use_errno=True), expired
        self._fd = self._libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC)
        if self._fd < 0:
            raise OSError(ctypes.get_errno(), "no timerfd")
        self._setting = (ctypes.c_long * 4)()
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._fd, self._readable)

    def _readable(self) -> None:
        try:
            os.read(self._fd, 8)
        except BlockingIOError:  # It has been set anew meanwhile.
            return
        self._expired()

    def set(self, when: int) -> None:
        self._setting[2], self._setting[3] = divmod(when, 10**9)
        if self._libc.timerfd_settime(self._fd, _ABSOLUTE, self._setting, None):
            raise OSError(ctypes.get_errno(), "the timer cannot be set")

    def close(self) -> None:
        self._loop.remove_reader(self._fd)
        os.close(self._fd)


class _LoopTimer:
    def __init__(self, expired: Wake) -> None:
        self._expired = expired
        self._handle: asyncio.TimerHandle | None = None

    def set(self, when: int) -> None:
        self.close()
        wait = (when - time.monotonic_ns()) / 1e9
        self._handle = asyncio.get_running_loop().call_later(wait, self._expired)

    def close(self) -> None:
        if self._handle:
            self._handle.cancel()


class Timer:
    """Times are nanoseconds of the monotonic clock. Those due together cost one wake-up."""

    def __init__(self, precise: bool = True) -> None:
        self._source: _TimerFd | _LoopTimer = _LoopTimer(self._expired)
        if precise and sys.platform == "linux":
            with contextlib.suppress(OSError, AttributeError):
                self._source = _TimerFd(self._expired)
        self._times: list[int] = []
        self._waiting: dict[int, dict[Wake, None]] = {}

    def call_at(self, when: int, wake: Wake) -> None:
        """It is called once, however often it was given for that time."""
        if when not in self._waiting:
            self._waiting[when] = {}
            heapq.heappush(self._times, when)
            if self._times[0] == when:
                self._source.set(when)
        self._waiting[when][wake] = None

    def _expired(self) -> None:
        times, now = self._times, time.monotonic_ns()
        while times and times[0] <= now:
            for wake in self._waiting.pop(heapq.heappop(times)):
                wake()
        if times:
            self._source.set(times[0])

    def close(self) -> None:
        self._source.close()
