"""A host's addresses. A name server may be slow, or away, when the device is needed most."""

import asyncio
import contextlib
import ipaddress
import socket
import threading
import time

_LOOK_UP_WITHIN, _LOOK_UP_EVERY = 10.0, 5.0


class Addresses:
    def __init__(self, host: str) -> None:
        self._host, self._loop = host, asyncio.get_running_loop()
        self._known: list[str] = []
        self._looking: asyncio.Future[OSError | None] | None = None
        self._next_look = 0.0
        with contextlib.suppress(ValueError):
            self._known, self._next_look = [str(ipaddress.ip_address(host))], float("inf")

    async def find(self) -> list[str]:
        """Those last known, the one that worked first. Raises `OSError`."""
        if not self._known:
            async with asyncio.timeout(_LOOK_UP_WITHIN):
                if error := await asyncio.shield(self._looking or self._look_up()):
                    raise error
        return self._known

    def worked(self, address: str) -> None:
        self._known = sorted(self._known, key=lambda other: other != address)

    def failed(self) -> None:
        """The device may have moved. The old addresses serve until the new ones are known."""
        if not self._looking and time.monotonic() >= self._next_look:
            self._look_up()

    def _look_up(self) -> asyncio.Future[OSError | None]:
        looking = self._looking = self._loop.create_future()

        def done(found: list[str], error: OSError | None) -> None:
            self._known, self._looking = found or self._known, None
            self._next_look = time.monotonic() + _LOOK_UP_EVERY
            looking.set_result(error)

        def work() -> None:
            found, failure = [], None
            try:
                entries = socket.getaddrinfo(self._host, None, type=socket.SOCK_STREAM)
                found = list(dict.fromkeys(str(entry[4][0]) for entry in entries))
            except OSError as error:
                failure = error
            with contextlib.suppress(RuntimeError):  # The loop has closed.
                self._loop.call_soon_threadsafe(done, found, failure)

        # Not the loop's executor: the process would wait for it at its end.
        threading.Thread(target=work, name="look-up", daemon=True).start()
        return looking
