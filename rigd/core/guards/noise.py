"""How noisy and how coarse a sensor is, learnt from its readings."""

import math

_MEMORY = 100
#: The mean size of the second difference of white noise, over its deviation.
_SECOND_DIFFERENCE = math.sqrt(6 * 2 / math.pi)
#: After this many readings the estimate is of some use.
_FEWEST = 10


class Noise:
    """`coarsest` is the largest step that could be the sensor's resolution, and not a jump."""

    def __init__(self, coarsest: float) -> None:
        self.deviation = self.resolution = 0.0
        self.known = False
        self._coarsest, self._least_step = coarsest, math.inf
        self._count = 0
        self._y = self._step = 0.0

    def add(self, y: float) -> None:
        step, self._y = y - self._y, y
        self._count = count = self._count + 1
        if count > 1 and 0 < abs(step) < self._least_step:
            self._least_step = abs(step)
            self.resolution = abs(step) if abs(step) <= self._coarsest else 0.0
        self.known = count > _FEWEST
        if count > 2:
            size = abs(step - self._step) / _SECOND_DIFFERENCE
            # One jump is no noise, and must not hide itself.
            most = 4 * self.deviation + self._coarsest * (0.1 if count > _FEWEST else 3)
            memory = count - 2 if count < _MEMORY else _MEMORY
            self.deviation += ((size if size < most else most) - self.deviation) / memory
        self._step = step
