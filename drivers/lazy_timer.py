"""A timer for limits that are seldom reached.

To set and cancel one of asyncio's timers costs about as much as a Modbus request. This one is left
running, and looks only when it rings whether its limit still stands.
"""

import asyncio
import math
from collections.abc import Callable


class LazyTimer:
    """Times are of the monotonic clock. As with asyncio's, sockets are read before it expires."""

    def __init__(self, expired: Callable[[], None]) -> None:
        self._loop, self._expired = asyncio.get_running_loop(), expired
        self._handle: asyncio.TimerHandle | None = None
        self.due = self._rings = math.inf

    def set(self, due: float) -> None:
        """In place of any earlier limit. Infinity is none."""
        self.due = due
        if due < self._rings:
            self.expect(due)

    def expect(self, when: float) -> None:
        """Do now, while there is time to spare, what a limit at or after `when` would cost."""
        if self._handle:
            self._handle.cancel()
        self._rings = when = min(when, self.due)
        self._handle = self._loop.call_at(when, self._ring) if when < math.inf else None

    def _ring(self) -> None:
        if reached := self.due <= self._rings:
            self.due = math.inf
        self.expect(math.inf)
        if reached:
            self._expired()
