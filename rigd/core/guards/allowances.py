"""What a rig's own stages and relays do to a healthy reading. The model knows nothing of it."""

import math

from rigd.control.expectation import Expectation
from rigd.files.rig import Rig


def lateness(rig: Rig, sensor: str) -> float:
    """The most by which a reading can be behind the plant."""
    return 2 * rig.lateness(sensor)


def noise_factor(rig: Rig, sensor: str) -> float:
    """Medians of overlapping readings look this many times quieter than they are."""
    return math.sqrt(max(each.median for each in rig.sources(sensor)))


def unevenness(rig: Rig, actuator: str) -> float:
    relay = rig.actuators[actuator].relay if actuator in rig.actuators else None
    return relay.unevenness if relay else 0.0


def ripple(rig: Rig, model: Expectation) -> float:
    """How far the cycles of relays can take the reading from where their duties would."""
    total = 0.0
    for each in model.inputs:
        if uneven := unevenness(rig, each.name):
            lag = 1.0 if model.integrates else max(model.lag, 4 * uneven)
            total += 4 * abs(each.path.gain) * each.span * uneven / lag
    return total
