"""What the core knows of I/O: readings, and the values that a register can hold."""

import math
from typing import NamedTuple

from rigspec.declare import Declared, param


class Bad(NamedTuple):
    """A reading that is no number. `quality` is published; `detail` is for people."""

    quality: str
    detail: str


Reading = float | Bad


def missing(detail: str) -> Bad:
    return Bad("missing", detail)


#: In place of a slow sensor's reading, between two of them.
HELD = Bad("held", "no new reading is due")


class Resolution:
    """The values that an output can take. This one holds every value exactly."""

    step = 0.0
    span = (-math.inf, math.inf)

    def nearest(self, value: float) -> float:
        return value

    def holds(self, value: float) -> bool:
        return math.isclose(self.nearest(value), value, rel_tol=1e-12, abs_tol=1e-9 * self.step)

    def inside(self, low: float, high: float) -> tuple[float, float]:
        """The lowest and highest value that it holds within the limits."""
        return self._inward(low, 1), self._inward(high, -1)

    def _inward(self, limit: float, direction: int) -> float:
        if self.holds(limit):
            return limit
        value = self.nearest(limit)
        nudge = abs(value - limit)
        for _ in range(80):
            if (value - limit) * direction >= 0:
                break
            value, nudge = self.nearest(limit + direction * nudge), nudge * 1.5
        return value


class Point(Declared):
    """The `io` table of a channel. A driver adds its own keys."""

    device: str = param("The device that has this channel.")

    def resolution(self) -> Resolution:
        return Resolution()
