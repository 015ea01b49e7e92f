"""The path of a reading: `valid` and `median` for the guards, and then `smooth` for the controller.

Calibration has been done by then. A formula is worked out twice, so that no `smooth` among its
inputs delays an interlock on it. For `total`, `average` and `slope` it is worked out a third time,
with the actuators as their devices confirmed them.
"""

import math
from collections.abc import Iterable, Mapping

from rigd.core.actuator_formulas import ActuatorFormulas
from rigd.core.saved import Saved
from rigd.files.rig import Rig
from rigd.signals.filters import Median, Smooth
from rigd.signals.history import Formula
from rigd.spec.channel import HELD, Bad, Reading, missing
from rigd.spec.duration import in_words
from rigd.spec.evaluation import needed

_ABSENT = missing("no reading")
#: It lasts one sample, and is no fault.
NOT_YET = missing("a slope needs two readings")
Values = dict[str, float]


class Readings:
    """`take` each sample's readings. Its results are new dicts each time, in the file's order."""

    def __init__(self, rig: Rig, saved: Saved) -> None:
        self._rig, sensors = rig, rig.sensors
        self._valid = {n: tuple(s.valid or (-1e300, 1e300)) for n, s in sensors.items()}
        wired = (item for item in self._valid.items() if item[0] not in rig.formulas)
        self._wired = tuple((name, low, high) for name, (low, high) in wired)
        self._staged = {name: _Stages(rig, name) for name, s in sensors.items() if s.has_stages}
        self._formulas = {
            name: Formula(node, rig.places, bridge=rig.stale_after(name))
            for name, node in rig.formulas.items()
            if name in sensors
        }
        self._slow_inputs = {
            name: [n for n in rig.timing[name].sources[1:] if sensors[n].every]
            for name in self._formulas
        }
        self._has_stages = bool(self._staged or self._formulas or rig.actuator_formulas)
        self._remembering = {name for name in self._formulas if rig.formulas[name].remembers}
        for name, totals in saved.get("totals", {}).items():
            if len(totals) == rig.totals.get(name):
                self._formulas[name].totals = totals
        kept = saved.get("variables", {})
        #: Replaced when one changes.
        self.variables = {name: kept.get(name, v.initial) for name, v in rig.variables.items()}
        self.actuators = ActuatorFormulas(rig)
        #: The texts of events about totals, each with its cause. The caller takes them out.
        self.messages: list[tuple[str, str]] = []
        self.t = 0.0
        self._applied: Mapping[str, float] = rig.safe
        self._setpoints: Mapping[str, float] = {}
        #: What the guards see, and what controllers and people see. Good readings only.
        self.values: Values = {}
        self.smoothed: Values = {}
        self.bad: dict[str, Bad] = {}
        #: Of each wired sensor with stages: this sample's new and good reading, before them.
        self.raw: Values = {}
        #: Of each slow sensor: the time since its previous reading; 0 while it merely holds.
        #: It is changed in place, since controllers keep it.
        self.intervals: Values = {}
        #: For the formulas: every name's value, as the guards see it; NaN if bad.
        self.formula_values: list[float] = []
        self.smoothed_values: list[float] = []

    def take(
        self,
        t: float,
        readings: Mapping[str, Reading],
        applied: Mapping[str, float],
        setpoints: Mapping[str, float],
        confirmed: Mapping[str, float],
    ) -> None:
        """`applied` has a relay's duty, and `confirmed` its contact."""
        self.t = t
        self._applied = applied
        self._setpoints = setpoints
        values: Values = {}
        bad: dict[str, Bad] = {}
        for name, low, high in self._wired:
            reading = readings.get(name, _ABSENT)
            if isinstance(reading, Bad):
                bad[name] = reading
            elif low <= reading <= high:
                values[name] = float(reading)
            else:
                bad[name] = _invalid(reading, low, high)
        self.values = self.smoothed = values
        self.bad = bad
        if self._has_stages:
            self.smoothed = values.copy()
            self.raw = {name: values[name] for name in self._staged if name in values}
            for name in self._staged:
                if name not in self._formulas:
                    self._filter(t, name, bad.get(name) != HELD)
            self._evaluate(confirmed)

    @property
    def remembers(self) -> bool:
        """Whether a formula has a memory. Only then can there be `messages`."""
        return bool(self._remembering)

    def signals(self, setpoints: Mapping[str, float]) -> Values:
        """All that a formula may name, but for bad readings."""
        named = {f"{name}.setpoint": r for name, r in setpoints.items()}
        return {**self._applied, **self.variables, **named, **self.smoothed}

    @property
    def totals(self) -> dict[str, list[float]]:
        return {name: self._formulas[name].totals for name in self._rig.totals}

    def counting(self, outputs: Mapping[str, float]) -> list[str]:
        """The totals that count one of these outputs, which is not at its safe value."""
        rig, on = self._rig, {name for name, u in outputs.items() if u != self._rig.safe[name]}
        for name in self._formulas:
            on |= {name} if on.intersection(rig.formulas[name].names) else set()
        return [name for name in rig.totals if name in on]

    def let(self, values: Mapping[str, float]) -> None:
        """Set variables of the rig file. Formulas show it in this sample."""
        self.variables = {name: values.get(name, old) for name, old in self.variables.items()}
        self._evaluate(None)

    def zero(self, names: Iterable[str]) -> None:
        """Reset the totals of these sensors. Formulas show it in this sample."""
        for name in names:
            self._formulas[name].totals = [0.0] * self._rig.totals[name]
            if name in self._staged:
                self._staged[name] = _Stages(self._rig, name)
        self._evaluate(None)

    def _filter(self, t: float, name: str, new: bool) -> None:
        stages, values, bad = self._staged[name], self.values, self.bad
        if new:
            stages.add(t, bad.get(name) or values[name], self.smoothed.get(name))
        if stages.gap:
            self.intervals[name] = stages.interval if new else 0.0
        bad.pop(name, None)
        if isinstance(found := stages.at(t), Bad):
            bad[name] = found
        else:
            values[name], self.smoothed[name] = found

    def _evaluate(self, confirmed: Mapping[str, float] | None) -> None:
        """Without `confirmed`, it is the same sample again, and filters and totals stand still."""
        places, signals = self._rig.places, self.signals(self._setpoints)
        smoothed = [signals.get(name, math.nan) for name in places]
        plain = [self.values.get(name, known) for name, known in zip(places, smoothed, strict=True)]
        actual = []
        if confirmed is not None and self._remembering:
            actual = [confirmed.get(name, known) for name, known in zip(places, plain, strict=True)]
        for name, formula in self._formulas.items():
            stages = self._staged.get(name)
            if confirmed is None and stages and stages.good:
                continue
            if actual and name in self._remembering:
                self._advance(name, actual)
            self._note(name, formula(plain), formula(smoothed) if smoothed != plain else math.nan)
            if stages:
                self._filter(self.t, name, True)
            if slow := self._slow_inputs[name]:
                self.intervals[name] = max(self.intervals.get(n, 0.0) for n in slow)
            value = self.values.get(name, math.nan)
            if actual:
                actual[places[name]] = value if stages or name in self.bad else formula(actual)
            plain[places[name]], smoothed[places[name]] = value, self.smoothed.get(name, math.nan)
        self.formula_values, self.smoothed_values = plain, smoothed
        if self.smoothed is not self.values:
            ordered = {name: self.smoothed[name] for name in self._valid if name in self.values}
            self.smoothed.clear()  # In place, since the guards and programs have it already.
            self.smoothed.update(ordered)

    def _advance(self, name: str, values: list[float]) -> None:
        self._formulas[name].advance(self.t, values)
        if seconds := self._formulas[name].left_out:
            message = f"{name} leaves out {in_words(seconds)} in which its input was bad"
            self.messages.append((f"total.{name}", message))

    def _note(self, name: str, value: float, lagged: float) -> None:
        low, high = self._valid[name]
        for old in (self.values, self.smoothed, self.bad):
            old.pop(name, None)
        if math.isnan(value):
            self.bad[name] = self._why_none(name)
        elif not low <= value <= high:
            self.bad[name] = _invalid(value, low, high)
        else:
            self.values[name], self.smoothed[name] = value, value if math.isnan(lagged) else lagged

    def _why_none(self, name: str) -> Bad:
        node = self._rig.formulas[name]
        if lost := [n for n in (*needed(node), *node.names) if n in self.bad]:
            first = self.bad[lost[0]]
            return first if first is NOT_YET else Bad(first.quality, f"its input {lost[0]} is bad")
        if self._formulas[name].starting:
            return NOT_YET
        return Bad("not-finite", "its formula has no value")

    def silent_since(self) -> Values:
        """Of the sensors that push their readings: when each last gave a good reading."""
        return {name: good[0] for name in self._rig.pushed if (good := self._staged[name].good)}

    def slopes(self) -> Values:
        """Of the slow sensors: between their last two readings."""
        return {name: stages.slope for name, stages in self._staged.items() if stages.gap}


def _invalid(reading: float, low: float, high: float) -> Bad:
    if not math.isfinite(reading):
        return Bad("not-finite", f"reads {reading}")
    return Bad("out-of-range", f"reads {reading:g}, outside its valid range of {low:g} to {high:g}")


class _Stages:
    """One sensor's filters, and what it holds between readings."""

    def __init__(self, rig: Rig, name: str) -> None:
        sensor = rig.sensors[name]
        self.gap = sensor.every or 0.0
        self._stale_after = rig.stale_after(name)
        self._holds_for = max(self._stale_after, self.gap) if name in rig.pushed else 3 * self.gap
        self._medians = [Median(sensor.median) for _ in range(2)] if sensor.median > 1 else []
        self._smooth = Smooth(sensor.smooth) if sensor.smooth else None
        self._held: Bad | tuple[float, float] = missing("no reading yet")
        self.good: tuple[float, float] | None = None
        self.interval = self.slope = 0.0

    def add(self, t: float, reading: Reading, lagged: float | None) -> None:
        """`lagged` is the same reading from smoothed inputs."""
        if isinstance(reading, Bad):
            self._held, self.interval = reading, 0.0
            return
        lagged = reading if lagged is None else lagged
        then, before = self.good or (t - self.gap, lagged)
        if self._medians:
            if t - then > max(self._stale_after, 3 * self.gap):  # They say nothing of the present.
                for median in self._medians:
                    median.forget()
            reading, lagged = self._medians[0].add(reading), self._medians[1].add(lagged)
        if self._smooth:
            lagged = self._smooth.add(t, lagged)
        self.interval = t - then
        self.slope = (lagged - before) / self.interval if self.interval else 0.0
        self._held, self.good = (reading, lagged), (t, lagged)

    def at(self, t: float) -> Bad | tuple[float, float]:
        """The reading for the guards and the one for the controller."""
        age = t - self.good[0] if self.good else 0.0
        if self.gap and age > self._holds_for + 1e-9 and not isinstance(self._held, Bad):
            self._held = missing(f"no new reading for {age:.3g} s")
        return self._held
