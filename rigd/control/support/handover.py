"""Bumpless transfer from another controller, or from manual."""

import math

from rigd.control.base import Context
from simplant.transfer import Transfer

#: An error that this share of the actuator's range would cancel counts as being at rest.
_AT_REST = 0.005


def reach(context: Context, actuator: str, path: Transfer) -> float:
    """How far the actuator's whole range moves the sensor; an integrator, within its delay."""
    low, high = context.limits[actuator]
    time = max(path.delay, 10 * context.period) if path.integrators else 1.0
    return abs(path.gain) * time * (high - low)


def near(context: Context, actuator: str, path: Transfer) -> float:
    """The largest error of a loop that is at rest."""
    return _AT_REST * reach(context, actuator, path)


class Easing:
    """Masks the small error that a law finds at a transfer, and fades it in.

    A law that inverts a model reacts to any error at once and with a high gain. Loading its
    integrator against that error would work too, but would leave a tail of many minutes.
    """

    def __init__(self, context: Context, actuator: str, path: Transfer) -> None:
        self.near = near(context, actuator, path)
        self._decay = math.exp(-context.period / max(2 * path.time_scale, 50 * context.period))
        self.hidden = self._setpoint = 0.0

    def begin(self, setpoint: float, error: float) -> None:
        self._setpoint, self.hidden = setpoint, error if abs(error) <= self.near else 0.0

    def step(self, setpoint: float) -> float:
        """What to add to this sample's reading. A new set-point ends the easing."""
        if not self.hidden:
            return 0.0
        hidden = self.hidden if setpoint == self._setpoint else 0.0
        self.hidden = hidden * self._decay
        return hidden
