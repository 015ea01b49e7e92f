"""One destination's queue. No destination waits for another."""

import asyncio
from collections.abc import Callable

from rigd.notify.notice import Notice, lasting

MOST_WAITING = 100
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 60.0
#: So many in a row go out singly. A longer backlog is sent in bundles.
_SINGLY, _BUNDLE = 5, 10


class Outbox:
    """`waiting` is changed in place. `send` blocks, and says whether it worked."""

    def __init__(
        self,
        name: str,
        send: Callable[[Notice], bool],
        waiting: list[Notice],
        say: Callable[[str], None],
    ) -> None:
        self._name, self._send, self.waiting, self._say = name, send, waiting, say
        self._dropped = 0
        self._news = asyncio.Event()

    def add(self, notice: Notice) -> None:
        """When it is full, the oldest goes that is no failure; or else the oldest."""
        if len(self.waiting) >= MOST_WAITING:
            minor = (place for place, old in enumerate(self.waiting) if old.level != "failure")
            del self.waiting[next(minor, 0)]
            self._dropped += 1
        self.waiting.append(notice)
        self._news.set()

    def _next(self, bundled: bool) -> tuple[Notice, list[Notice]]:
        taken = self.waiting[: _BUNDLE if bundled else 1]
        first = next((each for each in taken if each.level == "failure"), taken[0])
        if len(taken) > 1:
            body = "\n\n".join(f"{each.title}\n{each.body}" for each in taken)
            first = Notice(f"{first.title}, and {len(taken) - 1} more", body, first.level)
        if self._dropped:
            lost = f"\n{self._dropped} other messages could not be delivered, and were dropped."
            first = first._replace(body=first.body + lost)
        return first, taken

    async def serve(self) -> None:
        pause = 0.0
        while True:
            while not self.waiting:
                self._news.clear()
                await self._news.wait()
            dropped, bundled = self._dropped, len(self.waiting) > _SINGLY and not pause
            notice, taken = self._next(bundled)
            if await asyncio.to_thread(self._send, notice):
                self.waiting[:] = [n for n in self.waiting if all(n is not t for t in taken)]
                self._dropped, pause = self._dropped - dropped, 0.0
                self._say(f"sent to {self._name}: {notice.title}")
                continue
            pause = min(2 * pause or _FIRST_PAUSE, _LONGEST_PAUSE)
            self._say(f"cannot deliver to {self._name}; trying again in {lasting(pause)}")
            if pause == _LONGEST_PAUSE:  # The service may refuse just this one.
                self.waiting.append(self.waiting.pop(0))
            await asyncio.sleep(pause)
