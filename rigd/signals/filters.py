"""Filters of a sensor's good readings."""

import math
from collections import deque
from statistics import median


class Median:
    def __init__(self, count: int) -> None:
        self._last: deque[float] = deque(maxlen=count)

    def add(self, value: float) -> float:
        self._last.append(value)
        return median(self._last)

    def forget(self) -> None:
        self._last.clear()


class Smooth:
    """A first-order lag, exact for any time between readings. It starts at the first."""

    def __init__(self, lag: float) -> None:
        self._lag = lag
        self._last: tuple[float, float] | None = None

    def add(self, t: float, value: float) -> float:
        then, before = self._last or (t, value)
        kept = math.exp((then - t) / self._lag)
        self._last = t, before if before == value else kept * before + (1 - kept) * value
        return self._last[1]
