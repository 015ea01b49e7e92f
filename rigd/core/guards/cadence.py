"""When the guards that need the model do their work.

They judge each step of the model while anything is in doubt. While nothing is, the model forecasts
a corridor for a block of steps, and a step that lies in it is only noted. At the block's end the
model leaps over those steps, and the monitors catch up. A step outside the corridor ends the block
at once and is judged on its own, so a fault does not wait for the block.

Blocks double while they hold and halve when they do not, as an integrator's steps do.
"""

import math
from collections.abc import Collection, Mapping, Set

from rigd.control.support.expectation import Expectation
from rigd.core.guards.blocks import phase
from rigd.core.guards.corridor import Corridor
from rigd.core.guards.finding import EPSILON, Finding
from rigd.core.guards.mismatch import MismatchMonitor
from rigd.core.guards.parallel_model import ParallelModel, Step, Values
from rigd.core.guards.runaway import Runaways
from rigd.core.guards.runaway.model_based import ModelBased
from rigd.files.rig import Rig

#: A block is at most this share of the plant's lag. These limits keep the work at its end short.
_SHARE, _MOST_STEPS, _MOST_SAMPLES = 1 / 8, 32, 256
#: Fewer steps than this are not worth a forecast.
_FEWEST = 3


class Cadence:
    """`observe` each sample, and `prepare` for the next once its outputs are written."""

    def __init__(
        self,
        rig: Rig,
        parallel: ParallelModel,
        models: Mapping[str, Expectation],
        mismatches: list[MismatchMonitor],
        runaways: Runaways,
    ) -> None:
        self.parallel = parallel
        self._corridors = {n: Corridor(n, model, parallel.step) for n, model in models.items()}
        self._mismatches, self._runaways = mismatches, runaways
        paths = (each.path for model in models.values() for each in model.inputs if each.span)
        lag = min((path.time_scale - path.delay for path in paths), default=0.0)
        steps = math.floor(_SHARE * lag / parallel.step + EPSILON)
        self._longest = min(steps, _MOST_STEPS, _MOST_SAMPLES // parallel.samples)
        #: The steps of the next block, and a count of all steps.
        self._length, self._count = 0, phase(rig)
        #: Of the present block: its length or 0, its corridors, and its steps so far.
        self._block, self._laid, self._deferred = 0, list[Corridor](), list[Step]()
        #: The time of the last step; the good readings then, and what the actuators delivered.
        self._t = 0.0
        self._signals: Values = {}
        #: Whether `prepare` may have work: a step has been judged, or the block is full.
        self.due = False
        #: Whether a mismatch monitor has an alarm.
        self.alarmed = False
        #: As the runaway monitors were last given them: the set-points, and what programs drive.
        self.setpoints: Values = {}
        self.taken: Set[str] = frozenset()
        #: Whether the present block is free of doubt only as long as those two hold.
        self._rests_on_setpoints = False

    def observe(
        self,
        t: float,
        missed: int,
        values: Values,
        held: Collection[str],
        duties: Values,
        delivered: Values,
    ) -> list[Finding] | None:
        """Returns the mismatches that trip, or None if it has judged nothing."""
        parallel = self.parallel
        if not (ended := parallel.record(missed, values, held, duties, delivered)):
            return None
        self._signals = signals = {**values, **delivered}
        self._t = t
        step = t, signals if duties is delivered else {**values, **duties}, parallel.held
        self._count += ended
        deferred = self._deferred
        if len(deferred) < self._block and ended == 1:
            for corridor in self._laid:
                if not corridor.holds(signals, len(deferred) + 1):
                    return self._judge(step, values, corridor.strayed)
            deferred.append(step)
            self.due = len(deferred) == self._block
            return None
        return self._judge(step, values)

    def retarget(
        self, t: float, values: Values, setpoints: Values, taken: Set[str]
    ) -> list[Finding]:
        """The set-points, or what programs drive, have changed. Returns the trips, if any."""
        unexplained = []
        if self._block and self._rests_on_setpoints:
            if self._t == t:
                unexplained = self._judge(self._deferred.pop(), values)
            else:
                self._catch_up()
        self.setpoints, self.taken = {**setpoints}, {*taken}
        return unexplained

    def _judge(self, step: Step, values: Values, strayed: bool = False) -> list[Finding]:
        """End the block, if there is one, and take this step on its own."""
        parallel, self.due = self.parallel, True
        self._length = len(self._deferred) // 2 if self._block else self._length + 1
        unfit = self._catch_up(strayed)
        parallel.advance(self._t, values)
        unexplained, self.alarmed = [], False
        for each in self._mismatches:
            fails = (parallel.stepped and each.observe([step])) or each in unfit
            if fails and each.trips and each.finding:
                unexplained.append(each.finding)
            self.alarmed |= bool(each.finding)
        return unexplained

    def prepare(self) -> None:
        """End a block that is full, and begin the next. No output waits for this."""
        self.due = False
        if self._block and len(self._deferred) == self._block:
            self._length *= 2
            self._catch_up()
            self._plan()
        elif self.parallel.stepped:
            self._plan()

    def interrupt(self) -> None:
        """The monitors are about to change, so the next steps are judged one by one."""
        self._catch_up()
        self._length = 0

    def _catch_up(self, strayed: bool = False) -> list[MismatchMonitor]:
        """End the block, if there is one. Returns the monitors that no plant has fitted in it.

        If a reading has `strayed` from its corridor, a fault may have begun within the block. Then
        the mismatch monitors take its steps one by one, so that each reading narrows their band.
        """
        steps, self._deferred, self._block = self._deferred, [], 0
        if not steps:
            return []
        self.parallel.leap(len(steps))
        if not self.parallel.running:
            return []
        observe = MismatchMonitor.observe_each if strayed else MismatchMonitor.observe
        unfit = [each for each in self._mismatches if observe(each, steps)]
        for monitor in self._runaways.model_based:
            monitor.catch_up(steps, self._setpoints_of(monitor))
        return unfit

    def _setpoints_of(self, monitor: ModelBased) -> Values:
        return self.setpoints if self.taken.isdisjoint(monitor.loop) else {}

    def _plan(self) -> None:
        """Begin a block, unless a monitor has a doubt."""
        parallel, longest = self.parallel, self._longest
        self._length = min(self._length, longest)
        if self._length < _FEWEST or not parallel.running:
            return
        if any(parallel.knows(each.sensor) for each in self._runaways.others):
            return  # Such a monitor compares each of its readings with the model.
        leeways: dict[str, float] = {}
        monitors: list[MismatchMonitor | ModelBased]
        monitors = [*self._mismatches, *self._runaways.model_based]
        for each in monitors:
            if not (leeway := each.leeway):
                return
            leeways[each.sensor] = min(leeways.get(each.sensor, math.inf), leeway)
        idle = [each for each in self._runaways.model_based if each.looks_for_frozen(self._t)]
        if any(each.may_be_frozen(self._setpoints_of(each)) for each in idle):
            return
        self._rests_on_setpoints = bool(idle)
        steps = min(self._length, longest - self._count % longest)
        signals, slopes = self._signals, parallel.slopes_ahead(steps)
        self._laid = [self._corridors[name] for name in leeways]
        for corridor in self._laid:
            name = corridor.sensor
            if not corridor.lay(signals, steps, parallel.slopes[name], slopes[name], leeways[name]):
                self._length = steps // 2
                self._plan()
                return
        self._block = steps
