"""A thread for calls that may block, or never return."""

import asyncio
import contextlib
import threading
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class CallThread:
    """Calls run in order, and one whose caller has gone is skipped.

    It is not an executor: the process would wait for a hung call at its end.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._waiting: deque[tuple[Callable[[], Any], asyncio.Future[Any]]] = deque()
        self._wake = threading.Condition()
        self._started = self._closed = False

    def call(self, function: Callable[[], T]) -> asyncio.Future[T]:
        result: asyncio.Future[T] = self._loop.create_future()
        with self._wake:
            self._waiting = deque(each for each in self._waiting if not each[1].cancelled())
            self._waiting.append((function, result))
            self._wake.notify()
            if not self._started:
                self._started, self._closed = True, False
                threading.Thread(target=self._work, name="device", daemon=True).start()
        return result

    def close(self) -> None:
        """It ends after the calls that wait."""
        with self._wake:
            self._closed = True
            self._wake.notify()

    def _work(self) -> None:
        while True:
            with self._wake:
                self._wake.wait_for(lambda: self._waiting or self._closed)
                if not self._waiting:
                    self._started = False
                    return
                function, result = self._waiting.popleft()
            if result.cancelled():
                continue
            try:
                outcome = result.set_result, function()
            except Exception as error:
                outcome = result.set_exception, error
            with contextlib.suppress(RuntimeError):  # The loop has closed.
                self._loop.call_soon_threadsafe(_deliver, result, *outcome)


def _deliver(result: asyncio.Future[Any], settle: Callable[[Any], None], outcome: object) -> None:
    if not result.done():
        settle(outcome)
