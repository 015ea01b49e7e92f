"""Where a reading and its inputs may go in a block of steps that the guards judge later."""

import math

from rigd.control.support.expectation import Expectation
from rigd.core.guards.parallel_model import Values

#: Within a block the model is taken to move on a straight line. It may be off that line by this
#: share of the leeway, or of its range if that is more.
_OF_LEEWAY, _OF_RANGE = 1 / 8, 0.001


class Corridor:
    """Of one sensor. It follows the model's forecast, give or take the monitors' leeway.

    The forecast takes the inputs as held. So an input leaves the corridor once its changes may have
    bent the plant's course, which a frozen probe would not show.
    """

    def __init__(self, sensor: str, model: Expectation, step: float) -> None:
        self.sensor, self._least_bend = sensor, _OF_RANGE * model.range
        #: Each input's name, its delay in steps, and what one unit of it does in one step.
        self._effects = []
        for name, _, path, _, _ in model.inputs:
            lag = 1.0 if path.integrators else max(path.time_scale - path.delay, step)
            effect = abs(path.gain) * (step / lag if path.relative_order else 1.0)
            self._effects.append((name, path.delay / step, effect))
        self._start = self._slope = self._leeway = self._bend = 0.0
        #: The inputs that can act within the block: name, value at its start, and effect.
        self._inputs: list[tuple[str, float, float]] = []
        #: How far their changes may have moved the plant.
        self._moved = 0.0
        #: Whether the reading was off the model's course in the last step.
        self.strayed = False

    def lay(self, signals: Values, steps: int, before: float, slope: float, leeway: float) -> bool:
        """The model has been moving by `before` in a step, and will by `slope`. Returns whether
        that is straight enough. Among the `signals`, a relay has its contact.
        """
        self._start, self._slope, self._leeway = signals.get(self.sensor, math.nan), slope, leeway
        self._bend, self._moved = max(_OF_LEEWAY * leeway, self._least_bend), 0.0
        self.strayed = False
        self._inputs = [
            (name, signals.get(name, math.nan), effect)
            for name, delay, effect in self._effects
            if delay < steps
        ]
        return abs(slope - before) * steps / 4 <= self._bend

    def holds(self, signals: Values, step: int) -> bool:
        """Call with each step in turn, from 1. A bad reading is outside."""
        try:
            off = signals[self.sensor] - self._start - self._slope * step
            for name, start, effect in self._inputs:
                self._moved += effect * abs(signals[name] - start)
        except KeyError:
            return False
        self.strayed = not abs(off) <= self._leeway
        return not self.strayed and self._moved <= self._bend
