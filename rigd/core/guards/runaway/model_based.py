"""The runaway monitor of a sensor that the model describes, for one direction of danger.

A reading that is short of the estimate is suspect. Cold water, an open door and a load make it so
just as a failed probe does, so that alone trips nothing. It starts a test:

- when the estimate has used a share of the way to an interlock, heat on its way included; or
- when an actuator has been at full output for long, and the reading makes no progress.

A test holds the actuators that drive it that way at their safe values, and then releases them. A
healthy reading falls, and rises again. The rig trips if the reading stands still through a change
that any plant like the model shows, or if test after test brings no response. Meanwhile the tests
keep the estimate short of the interlock.
"""

import math
from bisect import bisect_left
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from operator import itemgetter, sub

from rigd.core.guards.finding import Finding
from rigd.core.guards.parallel_model import ParallelModel, Step
from rigd.core.guards.runaway.approach import Approach
from rigd.core.guards.runaway.estimate import MODEL, READING, STRONG_RESPONSE, WorstCase
from rigd.core.guards.runaway.monitor import GuardInputs, Monitor
from rigd.core.guards.runaway.response import COARSE, FAR, NEGLIGIBLE, WAIT, CutResponse
from rigd.core.guards.runaway.scales import Scales
from rigd.core.guards.runaway.settled import Settled
from rigd.core.guards.runaway.trend import Trend, bulge
from rigd.files.rig import Rig

#: Efforts that count as none, and as full.
_IDLE, _FULL = 0.03, 0.9
#: At full output, a shortfall of this share of the span is worth a test.
_WORTH_A_TEST = 0.03
#: A response of this share of the model's counts, if the next test has one too.
_WEAK = 0.17
#: The longest that it waits for unmodelled lags, in seconds.
_UNMODELLED = 900.0
#: A nonlinear model that is off by this share of the span starts again from the readings.
_DIVERGED = 0.25


@dataclass
class _Test:
    #: The unfiltered reading at the cut, and the filtered one before the first test of the series.
    at_cut: float = 0.0
    first_reading: float = math.nan
    #: For how long the actuators had been released since the test before.
    released_for: float = 0.0
    #: Whether this test, and the one before it, had a weak response.
    responded: bool = False
    responded_before: bool = False


class ModelBased(Monitor):
    """`within` replaces the wait for a response."""

    def __init__(
        self, rig: Rig, scales: Scales, parallel: ParallelModel, within: float | None
    ) -> None:
        super().__init__(rig, scales.sensor, scales.actuators)
        self._scales, self._parallel, self._within = scales, parallel, within
        self._trend = Trend(rig, self.sensor, parallel.step, scales.time, COARSE * scales.span)
        self._estimate = WorstCase(self._trend, scales)
        self._response, self._settled = (
            CutResponse(self._trend, scales),
            Settled(scales, self._trend),
        )
        self._approach, self._test = Approach(rig, scales, self._estimate, parallel), _Test()
        self._starts, self._inherited = 0, 0.0
        #: After the last step: the model's value, and the lowest and highest that it would read.
        self._modelled = 0.0, 0.0, 0.0
        #: The least shortfall that is suspect, and whether the reading may be judged late.
        self._least, self._quiet = 0.0, False
        self._suspect_since: float | None = None
        self._last_suspect_at = self._tried_at = -math.inf
        #: Since when the loop has been at full output, and since when all have been idle.
        self._full_at = self._idle_at = math.inf
        #: The highest reading so far, and that when a test last ended.
        self._highest = self._highest_then = -math.inf

    def inherit(self, old: "ModelBased") -> None:
        """Under a new model, a suspect reading stays suspect."""
        if old._starts and old._suspect_since is not None:
            self._inherited, self._approach.origin = old._estimate.shortfall, old._approach.origin
            self._parallel.estimates[self.sensor] = old._scales.toward * old._approach.value

    def serves(self, driven: Container[str]) -> bool:
        """Takes the actuators of this sensor's loop. Returns whether it has anything to guard."""
        self.loop = [name for name in self.efforts if name in driven]
        return bool(self.loop) or self._scales.limit < math.inf

    @property
    def _wait(self) -> float:
        """How long a reading gets to respond. It is longer while the model may be all wrong."""
        share = 1.0 if self._model_unproved else 0.2
        usual = max(WAIT * self._scales.dead, min(share * self._scales.time, _UNMODELLED))
        return (self._within or usual) + self._trend.latency

    @property
    def _further_advice(self) -> str:
        unproved = ". If the [model] is not this plant's, run `rigd autotune` while the rig is off"
        return unproved if self._model_unproved else ""

    @property
    def _model_unproved(self) -> bool:
        """Whether a wrong model explains the shortfall: it has never fitted, and nothing fell."""
        fell = self._trend.newest[READING] < self._highest - FAR * self._scales.span
        return self._estimate.validated_at == -math.inf and not fell

    @property
    def leeway(self) -> float:
        """How far the reading may stray from the model's course before it has to be judged."""
        _, low, high = self._modelled
        return self._least + self._trend.spread + high - low if self._quiet else 0.0

    def check(self, now: GuardInputs) -> Finding | None:
        if self._tests and not now.energised:
            self._end_tests(passed=False)
            self._estimate.tests_ended()
        if not self._parallel.stepped:
            return None
        self._quiet = False
        if self.sensor not in now.values:
            return None
        y = self._scales.toward * now.values[self.sensor]
        value, low, high = self._modelled = self._model_now()
        if self._starts != self._parallel.starts:
            self._restart(low - y)
        if self.sensor not in self._parallel.held:
            self._trend.noise.add(now.values[self.sensor])
        effort = self._effort(now.t, now.outputs)
        if ended := self._trend.add(now.t, now.t, (y, low, high, effort)):
            self._take_block(now)
        self._approach.update(value)
        if ended and self._frozen_beyond(now):
            idle = " and ".join(self.efforts)
            return self._runaway(now, idle, f"has stood still while {idle} went to safe")
        shortfall = self._shortfall(now, y, low, ended)
        if self.holding:
            return self._follow_test(now) if ended else None
        driven = now.energised and effort > 0 and shortfall > self._least
        if driven and (self._near_limit(now.t, effort) or self._stalled(now, shortfall)):
            self._begin_test(now)
        return None

    def catch_up(self, steps: Sequence[Step], setpoints: Mapping[str, float]) -> None:
        """Take steps that lay within its `leeway`, and that the model has just leapt over.

        The model is taken to have moved on a straight line. A test starts only in `check`.
        """
        trend, sensor, total = self._trend, self.sensor, len(steps)
        times, signals, _ = zip(*steps, strict=True)
        readings = [*map(itemgetter(sensor), signals)]
        trend.noise.extend([each[sensor] for _, each, held in steps if sensor not in held])
        (value, low, high), self._modelled = self._modelled, self._model_now()
        rise, low_rise, high_rise = map(sub, self._modelled, (value, low, high))
        start = 0
        while start < total:
            end = min(bisect_left(times, trend.block_end(times[start]), start) + 1, total)
            count, middle = end - start, (start + end + 1) / 2 / total
            y = self._scales.toward * sum(readings[start:end])
            lows, highs = count * (low + middle * low_rise), count * (high + middle * high_rise)
            t, last = times[end - 1], signals[end - 1]
            now = GuardInputs(t, last, (), setpoints, last, energised=True)
            efforts = count * self._effort(times[start], last)
            if ended := trend.add(times[start], t, (y, lows, highs, efforts), count):
                self._take_block(now)
            self._approach.update(value + end / total * rise)
            self._shortfall(now, y / count, lows / count, ended)
            start = end

    def _model_now(self) -> tuple[float, float, float]:
        value, (low, high) = self._parallel.value(self.sensor), self._parallel.span(self.sensor)
        return (value, low, high) if self._scales.toward > 0 else (-value, -high, -low)

    def _effort(self, t: float, outputs: Mapping[str, float]) -> float:
        """The largest among the actuators, which have had these outputs since `t`."""
        effort = 0.0
        for name, each in self.efforts.items():
            effort = max(effort, each.share(outputs[name]))
        full = effort >= _FULL and all(self.efforts[n].full(outputs[n]) for n in self.loop)
        self._full_at = min(self._full_at, t) if full else math.inf
        self._idle_at = min(self._idle_at, t) if effort <= _IDLE else math.inf
        return effort

    def _shortfall(self, now: GuardInputs, y: float, low: float, ended: bool) -> float:
        """By how much the reading is under the estimate. It notes whether that is suspect."""
        scales, estimate, trend, way = self._scales, self._estimate, self._trend, self._approach
        share = NEGLIGIBLE if trend.noise.known else COARSE
        least = self._least = 2 * trend.tolerance + share * scales.span
        # The filtered reading is late, and a fast plant cannot wait for it.
        shortfall = max(estimate.shortfall, low - estimate.offset - y - least - trend.spread)
        if shortfall > least:
            self._suspect_since = now.t if self._suspect_since is None else self._suspect_since
            self._last_suspect_at = now.t
        elif self._tests and now.t - self._last_suspect_at > self._wait + scales.time:
            self.messages.append(f"{self.sensor} agrees with the model again")
            self._end_tests(passed=False)
        if shortfall <= least and not self._tests:
            way.origin, self._suspect_since = way.value, None
            self._quiet = trend.noise.known
            return shortfall
        self._quiet = False
        way.origin = min(way.origin, way.value)
        far = min(FAR * scales.span, (scales.limit - way.origin) / 2) + least
        if ended and not estimate.fallen and way.origin - trend.newest[READING] > far:
            estimate.has_fallen()
        return shortfall

    def _take_block(self, now: GuardInputs) -> None:
        estimate = self._estimate
        self._highest = max(self._highest, self._trend.newest[READING])
        if estimate.update(now.t):
            self._validate(now.t)
        short = not self._tests and estimate.shortfall > 0 and self.loop and now.setpoints
        if short and self._settled.check(now.t, abs(self._error(now)), self._approach.longest):
            estimate.discount_model_rise()

    def _restart(self, offset: float) -> None:
        """The model has started anew. A suspect reading stays suspect."""
        shortfall = self._estimate.shortfall if self._starts else self._inherited
        self._starts = self._parallel.starts
        self._trend.forget()
        self._estimate.restart(offset - max(shortfall, 0.0))

    def _validate(self, t: float) -> None:
        if self._tests:
            model, since = self._scales.model, self._suspect_since
            self._settled.passed(t, self._test.first_reading)
            if model.integrates:  # Its range was only a guess.
                self._approach.longest *= 2
            self._estimate.accept(t, self._first_at if since is None else since)
            if not model.linear and abs(self._estimate.offset) > _DIVERGED * self._scales.span:
                self._parallel.restart()
        self._end_tests(passed=True)
        self._approach.origin, self._suspect_since = math.inf, None

    def _near_limit(self, t: float, effort: float) -> bool:
        estimate, since, tested = self._estimate, self._suspect_since or 0.0, bool(self._tests)
        creeps = max(t - self._wait, since) < estimate.progress_at
        rising = (creeps or t - estimate.validated_at < self._scales.time) and not tested
        # With no interlock ahead there is no haste, and a healthy reading gets time to respond.
        early = t - since < self._scales.dead + self._trend.latency and not tested
        most = math.inf if early else max(self._approach.longest, 6 * self._response.least)
        return self._approach.too_near(t, effort, tested, rising, most)

    def _stalled(self, now: GuardInputs, shortfall: float) -> bool:
        scales, estimate, trend = self._scales, self._estimate, self._trend
        if self._tests:  # The last test had no clear response, so another must follow.
            return now.t - self._released_at > 2 * self._wait * self._tests
        if not self.loop or shortfall < _WORTH_A_TEST * scales.span:
            return False
        if now.setpoints and self._error(now) <= trend.tolerance:
            return False
        if abs(trend.newest[READING] - self._settled.passed_at) < _WORTH_A_TEST * scales.span:
            return False
        since = max(estimate.progress_at, self._suspect_since or 0.0)
        if self._full_at < math.inf:
            return now.t - max(since, self._full_at) > max(self._wait, scales.time / 2)
        if estimate.dropped_at > estimate.validated_at:
            return now.t - max(since, estimate.dropped_at) > 1.5 * self._wait
        far = bool(now.setpoints) and shortfall > FAR * scales.span
        return far and now.t - since > self._wait + 2 * scales.time

    def _error(self, now: GuardInputs) -> float:
        return self._scales.toward * now.setpoints[self.sensor] - self._trend.newest[READING]

    def _frozen_beyond(self, now: GuardInputs) -> bool:
        """A reading that freezes beyond its set-point makes the controller do the test."""
        due = self._idle_for_long(now.t) and self.loop and now.setpoints
        if not (due and self._error(now) < -self._trend.tolerance):
            return False
        return self._response.frozen(now.t - self._idle_at, self._wait + self._scales.time)

    def looks_for_frozen(self, t: float) -> bool:
        """Whether its loop has been idle so long that a frozen reading would show in a block."""
        return bool(self.loop) and self._idle_for_long(t, self._scales.time / 4)

    def may_be_frozen(self, setpoints: Mapping[str, float]) -> bool:
        """Whether `_frozen_beyond` can come true within a block, if these set-points hold.

        It takes a reading that has long stayed within its tolerance, and ends further than that
        beyond the set-point. One that has lately moved, or been short of the set-point, cannot.
        """
        if not setpoints:
            return False
        y = self._trend.last(self._wait + self._scales.time / 2)
        beyond = min(y) > self._scales.toward * setpoints[self.sensor]
        return beyond and max(y) - min(y) <= 2 * self._trend.tolerance

    def _idle_for_long(self, t: float, ahead: float = 0.0) -> bool:
        """Whether a frozen reading would show by now, or within the time `ahead`."""
        idle, time = t - self._idle_at, self._scales.time
        return idle > 0 and -ahead < idle - self._wait - time < 5 * time

    def _begin_test(self, now: GuardInputs) -> None:
        scales = self._scales
        if now.t - self._tried_at < scales.dead / 4:
            return
        horizon = max(scales.dead, scales.time / 8)

        def end(*cut: str) -> float:
            return scales.toward * self._parallel.forecast(self.sensor, horizon, cut)[-1]

        as_is, last = end(), self._test
        if not (raising := [name for name in self.efforts if end(name) < as_is]):
            self._tried_at = now.t
            return
        y = scales.toward * now.values[self.sensor]
        if self._tests:
            released_for = now.t - self._released_at
            self._test = _Test(y, last.first_reading, released_for, responded_before=last.responded)
        else:
            self._test = _Test(y, self._trend.newest[READING], math.inf)
            self._approach.first_origin = self._approach.origin
        self._cut(now, raising)

    def _follow_test(self, now: GuardInputs) -> Finding | None:
        scales, estimate, trend, test = self._scales, self._estimate, self._trend, self._test
        held = now.t - self._cut_at
        if held >= self._wait and self._response.stands_still(held):
            why = f"stood still when {self._tested} was cut for {held:.0f} s"
            return self._runaway(now, self._tested, why)
        at_cut = test.at_cut if self._tests == 1 else None
        bend, due = self._response.bends(held, test.released_for, at_cut)
        if bend > _WEAK * due:
            strong, large = bend > STRONG_RESPONSE * due, bend >= estimate.shortfall / 10
            if strong + test.responded_before + large >= 2 and bend >= estimate.wander:
                self._validate(now.t)
                return None
            test.responded = True
        least = max(3 * trend.tolerance, NEGLIGIBLE * scales.span)
        depth = max(least, estimate.shortfall / 8) * 2 ** min(self._tests - 1, 9)
        y, model = trend.last(held), trend.last(held, MODEL)
        fallen, seen = max(model) - model[-1] >= depth, max(y) - y[-1] >= depth
        enough = (fallen and seen) or (held >= self._wait and (fallen or seen))
        if not enough and held < self._wait + scales.time * min(self._tests, 6) / 6:
            return None
        # A plant that is far slower than its model climbs on from test to test.
        climbs = self._highest > max(self._highest_then, test.first_reading) + 2 * trend.tolerance
        self._highest_then, climbs = self._highest, climbs and self._model_unproved
        within_noise = bulge(trend.last(2 * held, MODEL)) < self._response.least / 2
        test.responded |= estimate.rose_after_test
        if not test.responded:
            estimate.withdraw_credit()
        self._approach.origin = self._approach.peak()
        estimate.released(now.t, held)
        patience = math.inf if climbs else 6 * scales.time
        return self._release(now, test.responded or within_noise, patience)
