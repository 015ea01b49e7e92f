"""Which request an RTU or ASCII reply answers.

Such a reply has no transaction id and names no register, so a late one looks like the answer to
any later request of the same shape. Two facts settle it. A device answers in order, so a reply
proves that all older requests are done with. And a reply has its request's shape, so a spare
read of a shape of its own, a marker, can get that proof.
"""

from drivers.modbus.blocks import MOST_READ, Request, read_request
from drivers.modbus.point import BIT_TABLES

#: A reply that has not come this long after its timeout is taken to be lost.
FORGET_AFTER = 10.0
_MOST_OWED = 64


class Ledger:
    """The requests that one device may yet answer, oldest first."""

    def __init__(self) -> None:
        #: Each with the time at which it was given up.
        self.owed: list[tuple[Request, float]] = []
        #: How the replies to its ordinary reads begin. No marker has such a shape.
        self.shapes: set[bytes] = set()

    def add(self, request: Request, now: float) -> None:
        self._forget(now)
        if len(self.owed) < _MOST_OWED or self.owed[-1][0] != request:
            self.owed.append((request, now))
        else:  # No device queues so many of one request.
            self.owed[-1] = request, now

    def _forget(self, now: float) -> None:
        kept = [(request, at) for request, at in self.owed if now - at < FORGET_AFTER]
        if len(kept) < len(self.owed):
            only_markers = all(owed.reads and owed.begins not in self.shapes for owed, _ in kept)
            self.owed = [] if only_markers else kept

    def explains(self, reply: bytes) -> bool:
        """Whether `reply` may be a late one. The oldest request that it fits is struck off."""
        for index, (request, _) in enumerate(self.owed):
            if request.answered_by(reply) or request.refused_by(reply):
                del self.owed[: index + 1]
                return True
        return False

    def marker(self, request: Request, now: float) -> Request | None:
        """What to ask first, if a late reply could pass for the reply to `request`."""
        self._forget(now)
        if all(owed.begins != request.begins for owed, _ in self.owed):
            return None
        step = 8 if request.table in BIT_TABLES else 1
        address = int.from_bytes(request.payload[1:3])
        markers = (read_request(request.table, address, step * n) for n in range(1, MOST_READ + 1))
        return next(marker for marker in markers if marker.begins not in self.shapes)
