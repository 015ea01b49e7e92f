"""One device on a line, and how far its next reply can be believed.

A reply names no question. So once a device has missed one, its next line may be the late reply:

- It is left alone for a little longer than that line could have been under way. Late replies
  that are still to come then fall into silence. The rest ends early once all of them have come.
- It must then answer twice in a row, which neither a slow nor a babbling device does.
"""

import math
from dataclasses import dataclass, field

from drivers.text.params import TextParams

#: How long a missed reply is waited out, at most.
_MAY_COME_FOR = 3.0


@dataclass(eq=False)
class Talker:
    params: TextParams
    #: Questions in a row that got no reply, and how often it has come back after two or more.
    strikes: int = 0
    returns: int = 0
    #: Questions that got no reply since it last proved itself.
    misses: int = 0
    #: Whether it has to prove itself, and the time before which it cannot.
    doubted: bool = True
    rests_until: float = 0.0
    #: On a shared line, a silent one is not asked before this time.
    next_try: float = 0.0
    #: The longest of its recent replies' times, and of those to messages that need none.
    latency: float = 0.0
    remark_latency: float = 0.0
    #: The last query that it answered, and its last error in reply to a message that needs none.
    answers: str | None = None
    complaint: str | None = None
    #: When each question was sent whose reply may yet come.
    _missed: list[float] = field(default_factory=list)

    @property
    def owes(self) -> bool:
        return bool(self._missed)

    def missed(self, sent_at: float) -> None:
        self._missed = [*(t for t in self._missed if sent_at - t < _MAY_COME_FOR), sent_at]
        self.strikes, self.misses = self.strikes + 1, self.misses + 1
        self.doubted, self.rests_until = True, math.inf

    def answered(self, sent_at: float, now: float) -> None:
        if self.rests_until == math.inf:
            ages = [now - t for t in self._missed if now - t < _MAY_COME_FOR]
            self.rests_until = now + 1.25 * max(ages, default=0.0)
        self.returns += self.strikes > 1
        self.strikes, self.latency = 0, max(now - sent_at, 0.9 * self.latency)

    def heard_late(self) -> None:
        del self._missed[0]
        if not self._missed:
            self.rests_until = 0.0

    def proved(self, since: float) -> None:
        """It has answered a question that was put at that time, and is about to get the next."""
        if self.rests_until <= since:
            self.doubted, self.misses, self._missed = False, 0, []
