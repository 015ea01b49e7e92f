"""A time limit on calls, at almost no cost to a call that keeps it.

`asyncio.timeout` sets and cancels a timer around every call. Here one timer serves all the calls
of a process, and can be set ahead of a sample, while there is time to spare.
"""

import asyncio
import math
import time
from collections.abc import Awaitable
from typing import Any, TypeVar

from drivers.lazy_timer import LazyTimer

T = TypeVar("T")


class Deadlines:
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        #: When each call in progress is up; infinite once it has been cancelled for that.
        self._calls: dict[asyncio.Task[Any], float] = {}
        self._timer = LazyTimer(self._check)

    def expect(self, when: float) -> None:
        """Set the timer, for calls of which none is up before this time of the monotonic clock."""
        self._timer.set(min(self._calls.values(), default=math.inf))
        self._timer.expect(when)

    def _check(self) -> None:
        now = time.monotonic()
        for task, until in self._calls.items():
            if until <= now:
                self._calls[task] = math.inf
                task.cancel()
        self.expect(math.inf)

    async def run(self, call: Awaitable[T], within: float) -> T:
        """Raises `TimeoutError`."""
        task = asyncio.current_task(self._loop)
        assert task
        self._calls[task] = until = time.monotonic() + within
        if until < self._timer.due:
            self._timer.set(until)
        try:
            result = await call
        except BaseException as error:
            ours = self._calls.pop(task) == math.inf and not task.uncancel()
            if ours and isinstance(error, asyncio.CancelledError):
                raise TimeoutError from None
            raise
        if self._calls.pop(task) == math.inf:  # The call has swallowed its cancellation.
            task.uncancel()
        return result
