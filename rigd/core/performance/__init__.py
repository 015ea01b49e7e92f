"""Alarms on a loop that controls poorly: it stays off its set-point, or it oscillates."""

import math
from typing import Any

from rigd.control.base import Controller
from rigd.control.support.structure import actuators_by_sensor
from rigd.core.guards.blocks import phase
from rigd.core.performance.loop import LoopMonitor
from rigd.core.performance.series import Samples, Values
from rigd.files.rig import Rig

#: It judges so many samples at a time.
_FEWEST, _MOST = 4, 64


class Performance:
    """Of one controller, from when it takes over. `observe` each sample in which it acts.

    It keeps the samples, and judges many at a time: fewer while an alarm is near.
    """

    def __init__(self, rig: Rig, controller: Controller) -> None:
        self._loops = {
            sensor: LoopMonitor(rig, controller, sensor, actuators)
            for sensor, actuators in actuators_by_sensor(controller).items()
        }
        self._goals = set(controller.measures)
        selector = controller.structure.selector
        self._overrides = set(selector.sensors) - self._goals if selector else set[str]()
        self._period, self._phase = rig.period, phase(rig)
        #: The fields of the samples that it has not judged, in a row; and how many more may join.
        self._samples: list[Any] = []
        self._room = _FEWEST
        #: Cause -> message.
        self.alarms: dict[str, str] = {}

    def observe(
        self, t: float, readings: Values, setpoints: Values, duties: Values, writes: Values
    ) -> bool:
        """Returns whether it is time to `judge`."""
        self._samples += t, readings, setpoints, duties, writes
        self._room -= 1
        return self._room <= 0

    def judge(self) -> None:
        if not self._samples:
            return
        width = len(Samples._fields)
        samples = Samples._make([self._samples[field::width] for field in range(width)])
        changed, t, due = False, samples.times[-1], math.inf
        for loop in self._loops.values():
            changed |= loop.observe(samples)
            due = min(due, loop.due(t))
        self._samples, self._phase = [], (self._phase + len(samples.times)) % _MOST
        self._room = math.ceil(min(max((due - t) / self._period, _FEWEST), _MOST - self._phase))
        if not changed:
            return
        # An inner or override loop is off its set-point by design, as is one that is overridden.
        overridden = any(self._loops[name].on_setpoint for name in self._overrides)
        self.alarms = {}
        for sensor, loop in self._loops.items():
            if loop.offset and sensor in self._goals and not overridden:
                self.alarms[f"offset.{sensor}"] = loop.offset
            if loop.oscillation:
                self.alarms[f"oscillation.{sensor}"] = loop.oscillation

    def taking_turns(self) -> None:
        """Relays take turns, which makes their readings swing."""
        self.judge()
        for loop in self._loops.values():
            loop.forget(offset=False)

    def disturbed(self) -> None:
        """An experiment or a guard moves the outputs, so the controller cannot be judged."""
        self.judge()
        for loop in self._loops.values():
            loop.forget(offset=True)
