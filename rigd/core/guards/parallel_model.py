"""The rig's model, run open loop beside the plant on the inputs that the plant really got."""

import contextlib
import math
from collections import deque
from collections.abc import Collection, Container, Iterable, Mapping

from rigd.control.support.expectation import Expectation
from rigd.core.guards import allowances
from rigd.core.guards.blocks import block_means
from rigd.core.guards.finding import EPSILON
from rigd.core.guards.first_state import first_state
from rigd.files.rig import Rig
from simplant.model import Model, Vector
from simplant.process import Process

#: A step of the model is at most this long, and at most this share of the plant's time scale.
_LONGEST_STEP, _SHARE = 1.0, 0.005
#: After a gap of more steps than this, it starts again from the readings.
_MOST_STEPS = 50
_FORECAST_POINTS = 4

Values = Mapping[str, float]
#: The sample with which a step of the model ends: its time; the good readings and the outputs, of
#: which a relay with a cycle has its duty; and the slow sensors with no new reading in the step.
Step = tuple[float, Values, Container[str]]


class ParallelModel:
    """`record` each sample, and `advance` or `leap` over the steps that have ended.

    `ranges` has the range of each sensor that is asked about.
    """

    def __init__(self, rig: Rig, model: Model, ranges: Values, time_scale: float) -> None:
        self._rig, self._model, self._ranges = rig, model, ranges
        # Only in an affine model does an input act by its mean, and on a feedthrough it never does.
        self._prompt = not any(delay for _, delay in model.taps)
        self._averages = model.affine and (self._prompt or not model.feedthrough)
        longest = min(_LONGEST_STEP, _SHARE * time_scale) if self._averages else 0.0
        #: The length of a step, in samples and in seconds.
        self.samples = max(math.floor(longest / rig.period + EPSILON), 1)
        self.step = self.samples * rig.period
        self._positions = {name: list(model.outputs).index(name) for name in ranges}
        self._names = tuple(model.inputs)
        #: The last value of each input, among others. One whose sensor is bad keeps it.
        self._signals = dict(zip(self._names, model.nominal, strict=True))
        #: The inputs of the samples that it has not stepped over, one sample's after another's.
        self._inputs: list[float] = []
        #: The whole steps among those samples, and the samples that are in no step yet.
        self._ended = self._pending = 0
        self._duties: Values = {}
        #: The slow sensors that have had no new reading in its present step.
        self.held: Collection[str] = ()
        self._process: Process | None = None
        #: Each sensor's last values, newest first: as many as its reading can be behind.
        self._recent = {
            name: deque[float](
                maxlen=math.ceil(allowances.reading_delay(rig, name) / self.step) + 1
            )
            for name in ranges
        }
        #: By how much each has last changed in a step.
        self.slopes = dict.fromkeys(ranges, 0.0)
        #: Counts its starts. Values from before and after one cannot be compared.
        self.starts = 0
        #: When it last started, if its state then had to be guessed.
        self.guessed_at: float | None = None
        #: Values for its next start, in place of readings that are suspect.
        self.estimates: dict[str, float] = {}
        #: Whether it has taken a step in this sample, and so has new values.
        self.stepped = False

    @property
    def running(self) -> bool:
        return self._process is not None

    def knows(self, sensor: str) -> bool:
        return sensor in self._positions

    def record(
        self, missed: int, values: Values, held: Collection[str], duties: Values, delivered: Values
    ) -> int:
        """Returns how many steps have ended. Until it runs, each sample ends one."""
        signals, self._duties = self._signals, duties
        signals |= delivered
        for name in self._names:
            self._inputs.append(signals[name])
        signals |= values  # A disturbance holds from its reading on.
        self.held = {*held}.intersection(self.held) if held and self._pending else held
        self.stepped = False
        if missed:
            missed = min(missed, (_MOST_STEPS + 1) * self.samples)
            self._inputs += self._inputs[-len(self._names) :] * missed
        self._pending += missed + 1
        if self._pending < self.samples and self._process:
            return 0
        ended, self._pending = divmod(self._pending, self.samples)
        self._ended += ended
        return ended if self._process else 1

    def advance(self, t: float, values: Values) -> None:
        """Take the steps that have ended, or start from these readings."""
        try:
            if self._process and self._ended <= _MOST_STEPS:
                self._note(self._take(self._ended, merged=False))
                self.stepped = True
            else:
                self.stepped = self._start(t, values)
        except Exception:  # A model may fail at inputs that its plant takes well.
            self.restart()

    def leap(self, steps: int) -> None:
        """Take the oldest steps as one, where the model allows it. It is no longer `running` if
        it has failed.
        """
        try:
            self._note(self._take(steps, merged=self._averages), steps)
        except Exception:  # As in `advance`.
            self.restart()

    def _take(self, steps: int, merged: bool) -> Vector:
        """Returns the outputs after them."""
        process, inputs, width = self._process, self._inputs, len(self._names)
        assert process
        end, self._ended = steps * self.samples * width, self._ended - steps
        means = [block_means(inputs[index:end:width], self.samples) for index in range(width)]
        self._inputs = inputs[end:]
        if merged:
            process.leap(means)
        else:
            for u in zip(*means, strict=True):
                process.step(u)
        v = self._model.tapped(inputs[end - width : end]) if self._prompt else process.v
        return self._model.output(process.x, v)

    def _note(self, outputs: Vector, steps: int = 1) -> None:
        """Over several steps, the values lie on a straight line."""
        for name, position in self._positions.items():
            recent, value = self._recent[name], outputs[position]
            if not math.isfinite(value):
                raise OverflowError(name)
            slope = self.slopes[name] = (value - recent[0]) / steps if recent else 0.0
            if earlier := min(steps, recent.maxlen or 1) - 1:
                recent.extendleft(value - slope * age for age in range(earlier, 0, -1))
            recent.appendleft(value)

    def restart(self) -> None:
        """Start again from the next readings."""
        self._process, self.stepped = None, False

    def _start(self, t: float, values: Values) -> bool:
        self._process, self._inputs, self._ended, self._pending = None, [], 0, 0
        values, self.estimates = {**values, **self.estimates}, {}
        levels = {i: values[name] for name, i in self._positions.items() if name in values}
        if not levels:
            return False
        rig, u = self._rig, self._coming(())
        limits = rig.context.limits
        free = {index: limits[name] for index, name in enumerate(self._names) if name in limits}
        cold = all(u[index] == rig.safe[self._names[index]] for index in free)
        sizes = {i: self._ranges[name] for name, i in self._positions.items()}
        x, guessed = first_state(
            self._model, u, levels, sizes, free, cold, rig.context.operating_point
        )
        self._process = Process(self._model, self.step, x, u)
        self.guessed_at, self.starts = t if guessed else None, self.starts + 1
        for recent in self._recent.values():
            recent.clear()
        self._note(self._process.outputs())
        return True

    def _coming(self, cut: Iterable[str]) -> list[float]:
        """The inputs from now on, if the actuators in `cut` go safe and the others hold."""
        coming = {**self._signals, **self._duties}
        for name in cut:
            coming[name] = self._rig.safe[name]
        return [*map(coming.__getitem__, self._names)]

    def slopes_ahead(self, steps: int) -> dict[str, float]:
        """By how much each value changes in each of so many steps, if the inputs hold. It is NaN
        where the model fails.
        """
        assert self._process
        try:
            ahead = self._process.glance(steps, [*map(self._signals.__getitem__, self._names)])
        except Exception:  # As in `advance`.
            return dict.fromkeys(self._positions, math.nan)
        return {n: (ahead[i] - self._recent[n][0]) / steps for n, i in self._positions.items()}

    def value(self, sensor: str) -> float:
        return self._recent[sensor][0]

    def span(self, sensor: str) -> tuple[float, float]:
        """The lowest and highest that its sensor can show now, behind its filters."""
        recent = self._recent[sensor]
        return min(recent), max(recent)

    def forecast(self, sensor: str, horizon: float, cut: Iterable[str]) -> list[float]:
        """Its values over `horizon` after the delay, if the actuators in `cut` go safe."""
        process, model, position = self._process, self._model, self._positions[sensor]
        assert process
        u = self._coming(cut)
        delay, v = max(delay for _, delay in model.taps), model.tapped(u)
        path = [self.value(sensor)]
        with contextlib.suppress(Exception):  # As in `advance`.
            x = process.forecast(delay, u) if delay else process.x
            path.append(model.output(x, v)[position])
            for _ in range(_FORECAST_POINTS):
                x = model.advance(x, v, horizon / _FORECAST_POINTS)
                path.append(model.output(x, v)[position])
        return path


def parallel_model(rig: Rig) -> tuple[ParallelModel | None, dict[str, Expectation]]:
    """The model of the guarded sensors, if any, and its analysis of each that it can analyse."""
    outputs = rig.model.outputs if rig.model else ()
    guarded = [
        n for n, s in rig.sensors.items() if n in outputs and (s.runaway or s.mismatch_setting)
    ]
    if not (rig.model and guarded):
        return None, {}
    models = {name: model for name in guarded if (model := rig.expectation(name))}
    ranges = {n: allowances.sensor_range(rig, n) for n in guarded}
    ranges |= {n: max(model.range, ranges[n]) for n, model in models.items()}
    scale = min(models[n].time_scale if n in models else 0.0 for n in guarded)
    return ParallelModel(rig, rig.model, ranges, scale), models
