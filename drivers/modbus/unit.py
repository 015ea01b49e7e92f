"""What a bus remembers of its devices, and how much of its time the silent ones get."""

from collections.abc import Hashable

from drivers.modbus.rtu import Ledger

_LONGEST_REST = 0.5
_BUSY_FOR = 0.025
_LEAST_CAUTION, _MOST_CAUTION = 0.06, 1.0


class Unit:
    def __init__(self, id: int) -> None:
        self.id = id
        #: Requests in a row that got no reply.
        self.strikes = 0
        #: Counts the occasions on which the device may have restarted.
        self.lapses = 0
        self.ledger = Ledger()
        #: The least silence before a request.
        self.pause = 0.0
        self._busy_for = _BUSY_FOR
        #: When it last replied, and how long a safe value then waits, once such have failed.
        self.heard_at = self.caution = 0.0
        self._missed_at = 0.0

    def missed_safe(self, now: float) -> None:
        """If it answers some requests and not others, it may be deaf after each reply."""
        if self.heard_at > self._missed_at:
            longer = max(2 * self.caution, _LEAST_CAUTION)
            self.caution = longer if longer <= _MOST_CAUTION else 0.0
        self._missed_at = now

    def busy(self, again: bool, longest: float) -> float:
        """How long to wait after a "busy": as long as sufficed before, or else twice that."""
        self._busy_for = min(self._busy_for * (1 + again), longest)
        return self._busy_for

    def unanswered(self) -> None:
        self.strikes += 1
        self.lapses += 1


class Ration:
    """However many devices are silent, they get one try, in turn, and then the bus rests."""

    def __init__(self) -> None:
        self._rest_until = 0.0
        #: Who was refused, longest ago first, and whether it has already let others go first.
        self._line: dict[Hashable, bool] = {}

    def admits(self, asker: Hashable, now: float) -> bool:
        yielded = self._line.setdefault(asker, False)
        if now < self._rest_until:
            return False
        ahead = list(self._line)
        ahead = ahead[: ahead.index(asker)]
        if ahead and not yielded:
            self._line[asker] = True
            return False
        for gone in ahead:  # They had their chance, and no longer ask.
            del self._line[gone]
        del self._line[asker]
        self._line = dict.fromkeys(self._line, False)
        return True

    def wasted(self, unit: Unit, timeout: float, now: float) -> None:
        self._rest_until = now + max(timeout, min(timeout * unit.strikes, _LONGEST_REST))
