"""Ask whether any plausible plant explains a sensor's readings.

Plausible are the plants with a gain and lags within a factor of the model's, a delay of up to that
factor times the model's, and a bounded load on each actuator. The monitor keeps the band in which
the true value of all of them lies:

1. Each input has a range: all its values that the slowest plant may still be responding to.
2. The ends of those ranges, with the extreme gains and loads, give two extreme steady states.
3. Each edge of the band moves toward its steady state: outward fast, and inward slowly.
4. The band is cut down to the reading, give or take its noise. If nothing is left, no plant fits.

For a nonlinear model, steps 2 and 3 are an approximation, which a peak or a dead zone defeats. So
the band also follows each move of the parallel model, and a reading on that model's path is never
outside it.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from operator import itemgetter

from rigd.control.support.expectation import Expectation, remainder
from rigd.core.guards import allowances
from rigd.core.guards.finding import Finding
from rigd.core.guards.noise import Noise
from rigd.core.guards.parallel_model import ParallelModel, Step
from rigd.files.guard_settings import Mismatch
from rigd.files.rig import Rig

#: A reading may be off by this many deviations of its noise, and this share of the plant's span.
_DEVIATIONS, _SLACK = 5.0, 0.005
#: So many readings in a row must be outside the band. A spike is no fault.
_IN_A_ROW = 3
#: Every probe and valve has some lag that no model names: this share of the plant's.
_UNMODELLED = 0.02
#: A state that had to be guessed is forgotten after this many time scales.
_FORGOTTEN = 5
_PARTS = 8
#: Inputs are rounded outward to this share of their effect, so that steady states can be cached.
_QUANTUM, _MOST_CACHED = 0.01, 2000
_FAILED = (math.nan, math.nan)


class _Range:
    """The lowest and highest that an input has been within `hold`. Older ends fade with `fade`."""

    def __init__(self, hold: float, fade: float, period: float, low: float, high: float) -> None:
        self.low, self.high = low, high
        count = min(max(round(hold / (4 * period)), 2), _PARTS)
        self._part, self._fading = hold / count, math.exp(-hold / count / fade)
        #: The ends of each whole part of `hold`, and those of the present part with its age.
        self._lows, self._highs = deque([low] * count, count), deque([high] * count, count)
        self._low, self._high, self._age = low, high, 0.0

    def follow(self, values: list[float], elapsed: float, close: float) -> tuple[float, float]:
        """Takes its values over that time, and returns its widest ends meanwhile. Values that lie
        `close` together count as of one moment.
        """
        low, high = min(values), max(values)
        if low == high == self.low == self.high:  # All of its parts are alike, and stay so.
            self._age = (self._age + elapsed) % self._part
            return low, high
        if len(values) == 1:
            self._add(values, elapsed)
            return self.low, self.high
        widest = min(self.low, low), max(self.high, high)
        if high - low <= close or self._age + elapsed < self._part:
            self._low, self._high = min(self._low, low), max(self._high, high)
            self.low, self.high = widest
            values = values[-1:] * (int(elapsed / self._part) + 1)
        self._add(values, elapsed / len(values))
        return widest

    def _add(self, values: list[float], each: float) -> None:
        """`each` is the time for which one of them has lasted."""
        for value in values:
            if value < self._low:
                self._low, self.low = value, min(self.low, value)
            if value > self._high:
                self._high, self.high = value, max(self.high, value)
            self._age += each
            if self._age >= self._part:
                self._end_part()
                self._low = self._high = value

    def _end_part(self) -> None:
        passed = min(int(self._age / self._part), len(self._lows))
        self._lows.extend([self._low] * passed)
        self._highs.extend([self._high] * passed)
        low, high, fading = min(self._lows), max(self._highs), self._fading**passed
        self.low, self.high = low - (low - self.low) * fading, high + (self.high - high) * fading
        self._age %= self._part


class MismatchMonitor:
    def __init__(
        self, rig: Rig, sensor: str, setting: Mismatch, model: Expectation, parallel: ParallelModel
    ) -> None:
        self._parallel = parallel
        self._rig, self.sensor, self._setting, self._model = rig, sensor, setting, model
        self._names = [each.name for each in model.inputs]
        self.trips = setting.action == "trip"
        self._load, self._late = setting.load / 100, allowances.reading_delay(rig, sensor)
        rests = [remainder(each.path, model.lag) for each in model.inputs]
        self._backwards = max(rest.backwards for rest in rests)
        least = max(rig.period, _UNMODELLED * model.lag)
        self._fades = [setting.factor * (rest.time + least) for rest in rests]
        #: Whether the state has more to it than the reading, whose rate then holds for all of it.
        self._hidden = not model.linear and any(rest.time > least for rest in rests)
        slowest = max(max(each.path.time_scale for each in model.inputs), 10 * rig.period)
        self._stays = 2 * max(slowest, 5 * rig.gap(sensor))
        reach = model.reach * (slowest if model.integrates else 1.0)
        self._slack = _SLACK * reach + allowances.ripple(rig, model)
        self._noise_factor = allowances.noise_factor(rig, sensor)
        self._quantum = _QUANTUM * model.reach
        self._quanta = [self._quantum / abs(each.path.gain) for each in model.inputs]
        self._noise = Noise(0.03 * reach)
        self._cache: dict[tuple[float, ...], tuple[float, float]] = {}
        self._ranges: list[_Range] = []
        #: The ends of the ranges over the last steps, in quanta.
        self._ends: list[tuple[float, float]] = []
        #: The extreme steady states, each with its rate constant; and the reading that they fit.
        self._targets = 0.0, 0.0, 0.0, 0.0
        self._level: int | None = None
        self._low, self._high = -math.inf, math.inf
        self._t, self._slowed, self._outside = 0.0, 1.0, 0
        self._y = model.base
        #: The parallel model's last value and start.
        self._modelled, self._starts = 0.0, 0
        #: How far a reading may stray from the model's course before it has to be judged.
        self.leeway = 0.0
        #: For how long the hidden states of a nonlinear model remember a wrong start.
        self._fastest = reach / (model.lag or slowest)
        self._memory = _FORGOTTEN * slowest if not model.linear and model.hidden_states else 0.0
        #: What was last seen, and when; None once the plant has fitted for a while.
        self.finding: Finding | None = None
        self._seen_at = 0.0

    def observe(self, steps: Sequence[Step]) -> bool:
        """Takes the steps that the model has just taken. Returns whether no plant fits."""
        modelled, total, count = self._parallel.value(self.sensor), len(steps), len(steps)
        while count and self.sensor in steps[count - 1][2]:
            count -= 1
        if 0 < count < total:  # A slow reading counts at its own time.
            then = self._modelled + (modelled - self._modelled) * count / total
            unexplained = self._judge(steps[:count], True, then)
            return self._judge(steps[count:], False, modelled) or unexplained
        return self._judge(steps, count > 0, modelled)

    def observe_each(self, steps: Sequence[Step]) -> bool:
        """Like `observe`, but one by one. The model is taken to have moved on a straight line."""
        before, modelled, unexplained = self._modelled, self._parallel.value(self.sensor), False
        for count, step in enumerate(steps, 1):
            then = before + (modelled - before) * count / len(steps)
            unexplained |= self._judge([step], self.sensor not in step[2], then)
        return unexplained

    def _judge(self, steps: Sequence[Step], new: bool, modelled: float) -> bool:
        """`new` says whether the last step has a new reading, and `modelled` is the model's."""
        t, signals, _ = steps[-1]
        elapsed, self._t, before = t - self._t, t, (self._low, self._high)
        if self.finding and t - self._seen_at > self._stays:
            self.finding = None
        try:
            self._widen(steps, elapsed)
        except Exception:  # A disturbance is unknown, or the model fails at so wild an input.
            self._low, self._high = -math.inf, math.inf
        if not self._model.linear:
            self._follow_model(t, elapsed, modelled, *before)
        if (y := signals.get(self.sensor)) is None:
            self.leeway = 0.0
            return False
        if not new:
            return False
        noise = self._noise
        readings = {at: each[self.sensor] for at, each, held in steps if self.sensor not in held}
        noise.extend([*readings.values()])
        deviation = max(self._noise_factor * noise.deviation, self._setting.noise)
        margin = _DEVIATIONS * deviation + noise.resolution + self._slack
        # Once an edge presses on the reading, each step counts toward the alarm.
        room = margin - 2 * deviation
        clear = self._low <= y - room and y + room <= self._high
        self.leeway = margin if clear and noise.known and not self.finding else 0.0
        if not (self._low <= y + margin and y - margin <= self._high):
            low, high = self._parallel.span(self.sensor)
            if low <= y + margin and y - margin <= high:
                self._low, self._high = -math.inf, math.inf
        if noise.known and not (self._low <= y + margin and y - margin <= self._high):
            self._outside += 1
            if self._outside < _IN_A_ROW:
                return False
            self.finding, self._seen_at = self._describe(y, margin), t
        if self._outside >= _IN_A_ROW or not noise.known:
            self._low, self._high = -math.inf, math.inf
        unexplained, self._outside, self._y = self._outside >= _IN_A_ROW, 0, y
        self._narrow(readings, margin, elapsed, *before)
        return unexplained

    def _narrow(
        self,
        readings: Mapping[float, float],
        margin: float,
        elapsed: float,
        low: float,
        high: float,
    ) -> None:
        """Cut the band down to each of the readings, which are given by their times.

        Since an earlier one, each edge has gone its share of the way from `low` or `high`.
        """
        now, most, least = self._t, readings[self._t], readings[self._t]
        if len(readings) > 1 and math.isfinite(high - low + self._high - self._low):
            down, up = (self._low - low) / elapsed, (self._high - high) / elapsed
            least = max([y + down * (now - t) for t, y in readings.items()])
            most = min([y + up * (now - t) for t, y in readings.items()])
        self._low, self._high = max(self._low, least - margin), min(self._high, most + margin)

    def _follow_model(
        self, t: float, elapsed: float, modelled: float, low: float, high: float
    ) -> None:
        """`low` and `high` are the band before this step."""
        parallel, spread = self._parallel, self._setting.factor**2
        before, self._modelled = self._modelled, modelled
        guessed = parallel.guessed_at is not None and t - parallel.guessed_at < self._memory
        if self._starts != parallel.starts:
            self._low, self._high, self._starts = -math.inf, math.inf, parallel.starts
            return
        least, most = sorted((self._modelled - before) * each for each in (1 / spread, spread))
        if guessed:  # The plant may be on its way anywhere, but cannot jump.
            anywhere = spread * self._fastest * elapsed
            least, most = least - anywhere, most + anywhere
        self._low, self._high = min(self._low, low + least), max(self._high, high + most)

    def _widen(self, steps: Sequence[Step], elapsed: float) -> None:
        stale = self._follow_inputs(steps, elapsed * self._slowed)
        level = 0 if self._model.linear else round(self._y / self._quantum)
        if stale or level != self._level:
            self._level = None  # Until the model has given a result.
            (low, sinking), (high, rising) = (
                self._steady_state(1, level),
                self._steady_state(-1, level),
            )
            beyond = self._backwards * (high - low)
            self._level, self._targets = level, (low - beyond, sinking, high + beyond, rising)
        if self._low == -math.inf:
            return
        low, sinking, high, rising = self._targets
        if self._model.integrates:  # A level also stands still at the top and at the bottom.
            self._low += min(low, 0.0) * elapsed
            self._high += max(high, 0.0) * elapsed
        elif not self._model.lag:
            self._low, self._high = low, high
        else:
            factor = self._setting.factor
            down = sinking * elapsed * (factor if low < self._low else 1 / factor)
            up = rising * elapsed * (factor if high > self._high else 1 / factor)
            self._low += (self._low - low) * math.expm1(-down)
            self._high += (self._high - high) * math.expm1(-up)
            if self._hidden:
                self._slowed = min(min(sinking, rising) * self._model.lag, 1.0)

    def _follow_inputs(self, steps: Sequence[Step], elapsed: float) -> bool:
        """Returns whether their ends have changed, in quanta."""
        signals = [each for _, each, _ in steps]
        if not self._ranges:
            self._ranges = self._first_ranges([signals[0][name] for name in self._names])
        columns = [[*map(itemgetter(name), signals)] for name in self._names]
        before, self._ends = self._ends, []
        for held, values, quantum in zip(self._ranges, columns, self._quanta, strict=True):
            low, high = held.follow(values, elapsed, quantum)
            self._ends.append((low // quantum, -(-high // quantum)))
        return self._ends != before

    def _first_ranges(self, u: list[float]) -> list[_Range]:
        """Before rigd started, an actuator may have been anywhere."""
        ranges = []
        for each, value, fade in zip(self._model.inputs, u, self._fades, strict=True):
            low, high = self._rig.context.limits.get(each.name, (value, value))
            hold = self._setting.factor * each.path.delay + fade + self._late
            if each.name in self._rig.sensors:
                hold += allowances.reading_delay(self._rig, each.name)
            ranges.append(_Range(hold, fade, self._rig.period, min(low, value), max(high, value)))
        return ranges

    def _steady_state(self, toward: int, level: int) -> tuple[float, float]:
        """The steady state that lies least far `toward` +1 or -1, and its rate constant."""
        model, quanta = self._model, self._quanta
        counts = [
            ends[toward * each.path.gain < 0]
            for each, ends in zip(model.inputs, self._ends, strict=True)
        ]
        key = (toward, level, *counts)
        if (known := self._cache.get(key)) is None:
            if len(self._cache) > _MOST_CACHED:
                self._cache.clear()
            factor = self._setting.factor
            u = [count * quantum for count, quantum in zip(counts, quanta, strict=True)]
            u = model.worst(u, toward, (1 / factor, factor), self._load)
            self._cache[key] = _FAILED  # So that it is not tried in every sample.
            known = self._cache[key] = model.heading(u, level * self._quantum, toward)
        if known is _FAILED:
            raise ValueError("the model has no solution for these inputs")
        return known

    def _describe(self, y: float, margin: float) -> Finding:
        name, unit = self.sensor, self._rig.sensors[self.sensor].unit
        side, edge = (
            ("least", self._low - margin) if y < self._low else ("most", self._high + margin)
        )
        return f"mismatch.{name}", (
            f"{name} reads {f'{y:.4g} {unit}'.strip()}, where any plant like the model reads at "
            f"{side} {edge:.4g}. Check that the probe is in place, and that no relay or valve is "
            f"stuck. If all is well, mend the [model] or widen `mismatch` in [sensors.{name}]"
        )


def mismatch_monitors(
    rig: Rig, models: Mapping[str, Expectation], parallel: ParallelModel
) -> list[MismatchMonitor]:
    monitors, modelled = [], set(rig.model.outputs if rig.model else ())
    for name, sensor in rig.sensors.items():
        # A difference of two plausible readings can be anything, and each has its own monitor.
        derived = name in rig.formulas and modelled.intersection(rig.formulas[name].names)
        if derived and "mismatch" not in sensor.model_fields_set:
            continue
        setting = sensor.mismatch_setting
        if setting and (model := models.get(name)) and model.bounded:
            monitors.append(MismatchMonitor(rig, name, setting, model, parallel))
    return monitors
