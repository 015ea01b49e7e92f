"""An event loop on which no time passes while anything can run, and waiting takes none.

Sockets on loopback work, since the kernel delivers at once. Threads and terminals do not.
"""

import asyncio
import selectors
from unittest import mock


class _Skipping(selectors.DefaultSelector):
    now = 1000.0

    def select(self, timeout=None):
        ready = super().select(0) or (timeout is None and super().select(5))
        assert ready or timeout is not None, "everything waits for ever"
        self.now += 1e-6 if ready else timeout + 1e-6
        return ready or []


def in_virtual_time(coroutine):
    selector = _Skipping()
    with (
        mock.patch("time.monotonic", lambda: selector.now),
        asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(selector)) as runner,
    ):
        errors = []
        runner.get_loop().set_exception_handler(lambda _, context: errors.append(context))
        result = runner.run(coroutine)
    assert not errors
    return result
