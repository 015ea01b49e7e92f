"""Set-points that may change only so fast."""

from collections.abc import Mapping

from rigd.control.base import Controller, clip
from rigd.control.handover import near
from rigd.files.rig import Rig
from rigspec.declare import Invalid

Values = Mapping[str, float]


class Ramps:
    def __init__(self, rig: Rig) -> None:
        self._context = rig.context
        #: Per sample, for each set-point with a `ramp`.
        self.steps = {n: s.ramp * rig.period for n, s in rig.setpoints.items() if s.ramp}

    def begin(
        self, setpoints: Values, values: Values, controller: Controller, cold: bool
    ) -> dict[str, float]:
        """Where ramps start: from where the plant is, not from where the set-point was left.

        A loop that is taken over at rest needs none: its noise would become a change of set-point.
        """
        resting = set() if cold else self._at_rest(setpoints, values, controller)
        starts = (n for n in self.steps if n in controller.measures and n not in resting)
        return {name: values[name] for name in starts}

    def _at_rest(self, setpoints: Values, values: Values, controller: Controller) -> set[str]:
        resting = set()
        for sensor, (actuator, *_) in controller.loops() if self.steps else ():
            try:
                small = near(self._context, actuator, self._context.transfer(actuator, sensor))
            except Invalid:
                continue
            if abs(setpoints[sensor] - values[sensor]) <= small:
                resting.add(sensor)
        return resting

    def move(self, setpoints: Values, targets: dict[str, float]) -> dict[str, float]:
        return targets | {
            name: clip(targets[name], setpoints[name] - step, setpoints[name] + step)
            for name, step in self.steps.items()
        }
