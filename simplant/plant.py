"""A simulated plant: a model with the imperfections of real valves and sensors."""

import math
import random
from collections.abc import Callable, Mapping
from typing import Any, Literal

from rigd.spec.declare import (
    Declared,
    Invalid,
    NonNegative,
    Positive,
    Problem,
    collecting,
    param,
    parse,
    unknown,
)
from rigd.spec.formula import Node
from simplant.analysis import trim
from simplant.binding import bind, kind_of, overlay
from simplant.derived import voters, with_formulas
from simplant.model import Model, Vector
from simplant.models.still import Still
from simplant.process import Process

PerChannel = dict[str, NonNegative] | NonNegative
#: For a sensor, a number is the value that it reads from now on. An actuator can be
#: "stuck" (it takes writes and does not move) or "missing" (writes fail).
Fault = Literal["none", "nan", "inf", "missing", "stuck"] | float


class Spikes(Declared):
    size: float = param("How far a spike is off, up or down.", gt=0)
    chance: float = param("The share of the readings that are spikes.", ge=0, le=1)


class Imperfections(Declared):
    """The keys of `[plant]` beside the model's. A bare number applies to every channel."""

    noise: PerChannel = param("Standard deviation of each reading, by sensor.", 0.0)
    resolution: PerChannel = param("The step of the readings, by sensor.", 0.0)
    sensor_lag: PerChannel = param("First-order lag, by sensor.", 0.0, unit="s")
    spikes: dict[str, Spikes] = param("Isolated outliers, by sensor.", {})
    backlash: PerChannel = param("Total width of the play, by actuator, in its unit.", 0.0)
    stiction: PerChannel = param("An actuator stays until it is asked to move this far.", 0.0)
    load: dict[str, float] = param("Unmeasured offset added to an actuator's effect.", {})
    effect_factor: dict[str, Positive] = param(
        "An actuator's effect, from the model's nominal input on, is so many times the model's.", {}
    )
    extra_delay: dict[str, NonNegative] = param("Added to an actuator's delay.", {}, unit="s")
    initial: dict[str, float] = param("Readings at a cold start, by sensor.", {})
    fixed: dict[str, float] = param("Readings of sensors that the model does not have.", {})
    seed: int = param("Seed of the noise.", 0)


def _by_channel(setting: dict[str, float] | float, names: Mapping[str, object]) -> dict[str, float]:
    every = setting if isinstance(setting, dict) else dict.fromkeys(names, setting)
    return {name: value for name, value in every.items() if value and name in names}


class Plant:
    """Write outputs, advance one period, read sensors. Channels have the rig's names and units.

    `rest` has the value of each actuator before the start. `formulas` are the rig's, by sensor.
    """

    def __init__(
        self,
        section: Mapping[str, Any],
        units: Mapping[str, str],
        rest: Mapping[str, float],
        period: float,
        formulas: Mapping[str, Node] | None = None,
    ) -> None:
        self.period, self._formulas = period, formulas or {}
        self.faults: dict[str, Fault] = {}
        self._units = units
        self._sensors = {name: unit for name, unit in units.items() if name not in rest}
        #: What was asked of the actuators, and where they are. Neither is changed in place.
        self._written = self._positions = dict(rest)
        self._configure(dict(section), *self._split(section))
        self._random = random.Random(self._flaws.seed)
        u = self._inputs()
        levels = self._by_output(self._flaws.initial)
        self._start(self.model.cold_state(self.model.tapped(u), levels), u)

    def _split(self, section: Mapping[str, Any]) -> tuple[Imperfections, Model]:
        flaws, model = split_section(section, self._units, self._written)
        copies = {
            name: node
            for name, node in voters(model, self._formulas).items()
            if name in self._sensors and name not in flaws.fixed
        }
        model = with_formulas(model, {**copies, **self._formulas}, self._units)
        later = [flaws.extra_delay.get(name, 0.0) for name in model.inputs]
        model.taps = [(index, delay + later[index]) for index, delay in model.taps]
        return flaws, model

    def _configure(self, section: dict[str, Any], flaws: Imperfections, model: Model) -> None:
        self._section, self._flaws, self.model = section, flaws, model
        wired = {name: unit for name, unit in self._sensors.items() if name not in self._formulas}
        self._noise, self._lag = (
            _by_channel(flaws.noise, wired),
            _by_channel(flaws.sensor_lag, wired),
        )
        self._resolution = _by_channel(flaws.resolution, wired)
        self._spikes = [(name, each) for name, each in flaws.spikes.items() if name in wired]
        self._reads_truly = not (self._noise or self._spikes or self._resolution)
        self._backlash = _by_channel(flaws.backlash, self._written)
        self._stiction = _by_channel(flaws.stiction, self._written)
        self._has_play, self._has_lag = bool(self._backlash or self._stiction), bool(self._lag)
        inputs = list(enumerate(model.inputs))
        factors = [flaws.effect_factor.get(name, 1.0) for name in model.inputs]
        #: The model's input is factor * position + offset.
        self._driven = tuple(
            (i, n, factors[i], flaws.load.get(n, 0.0) + (1 - factors[i]) * model.nominal[i])
            for i, n in inputs
            if n in self._written
        )
        self._measured = tuple((i, n) for i, n in enumerate(model.outputs) if n in self._sensors)
        self._constant = flaws.fixed | {
            n: model.nominal[i] for i, n in inputs if n in self._sensors
        }

    def _by_output(self, values: Mapping[str, float]) -> dict[int, float]:
        return {i: values[name] for i, name in self._measured if name in values}

    def _inputs(self) -> list[float]:
        u = self.model.nominal.copy()
        for index, name, factor, offset in self._driven:
            u[index] = factor * self._positions[name] + offset
        return u

    def _start(self, x: Vector, u: Vector) -> None:
        self._process = Process(self.model, self.period, x, u)
        self._observe(self._constant)
        self._sensed = self.truth

    def _observe(self, others: dict[str, float]) -> None:
        """`others` has the readings that are no outputs of the model."""
        y, truth = self.model.output(self._process.x, self._process.v), others.copy()
        for index, name in self._measured:
            truth[name] = y[index]
        #: What perfect sensors would read now.
        self.truth = truth

    def settle(
        self, wanted: Mapping[str, float], limits: Mapping[str, Vector]
    ) -> dict[str, float] | None:
        """Jump to the steady state with these readings, moving the actuators in `limits`.

        Returns every actuator's value there, or None if the limits do not allow it.
        """
        free = {
            index: [factor * bound + offset for bound in limits[name]]
            for index, name, factor, offset in self._driven
            if name in limits
        }
        point = trim(self.model, self._inputs(), self._by_output(wanted), free, search=True)
        if not point.reached:
            return None
        moved = {n: (point.u[i] - offset) / k for i, n, k, offset in self._driven if n in limits}
        self._written, self._positions = self._written | moved, self._positions | moved
        self._start(point.x, point.u)
        return dict(self._written)

    def start_at(
        self,
        outputs: Mapping[str, float],
        readings: Mapping[str, float],
        state: Callable[[Model, Vector, Mapping[int, float]], Vector],
    ) -> None:
        """Jump to where a running rig is. `state` gets the model, its inputs and its outputs."""
        self._written = self._positions = dict(outputs)
        if levels := self._by_output(readings):
            self._start(state(self.model, u := self._inputs(), levels), u)

    def change(self, keys: Mapping[str, Any]) -> None:
        """Give plant parameters new values, keeping the state. A refusal changes nothing."""
        section = overlay(self._section, keys)
        flaws, model = self._split(section)
        self._process.change_model(model)
        self._configure(section, flaws, model)
        self._observe(self._constant)
        self._sensed = self.truth | {name: self._sensed[name] for name in self._lag}

    def inject(self, name: str, fault: Fault) -> None:
        if fault == "none":
            self.faults.pop(name, None)
        elif fault == "stuck" and name in self._sensors:
            self.faults[name] = self._rounded(name, self._sensed[name])
        else:
            self.faults[name] = fault

    def _rounded(self, sensor: str, value: float) -> float:
        step = self._resolution.get(sensor)
        return round(value / step) * step if step and math.isfinite(value / step) else value

    def read(self) -> dict[str, float]:
        """Each sensor's reading. A sensor that does not answer is left out."""
        readings = self._sensed.copy()
        if self._reads_truly and not self.faults:
            return readings
        for name, deviation in self._noise.items():
            readings[name] += self._random.gauss(0.0, deviation)
        for name, spikes in self._spikes:
            if self._random.random() < spikes.chance:
                readings[name] += self._random.choice((-1, 1)) * spikes.size
        for name in self._resolution:
            readings[name] = self._rounded(name, readings[name])
        for name, fault in self.faults.items():
            if name in readings:
                if fault == "missing":
                    del readings[name]
                else:
                    readings[name] = float(fault)
        return readings

    def write(self, outputs: Mapping[str, float]) -> dict[str, str]:
        """Take new outputs. Returns why, for each actuator that did not take its value."""
        if not self.faults:
            self._written = {**self._written, **outputs}
            return {}
        self._written = self._written | {n: u for n, u in outputs.items() if n not in self.faults}
        return {n: "simulated fault" for n in outputs if self.faults.get(n) == "missing"}

    def _behind_play(self) -> dict[str, float]:
        positions = self._positions.copy()
        for name, asked in self._written.items():
            gap = asked - positions[name]
            play = self._backlash.get(name, 0.0) / 2
            if not abs(gap) <= play + self._stiction.get(name, 0.0):
                positions[name] = asked - math.copysign(play, gap)
        return positions

    def advance(self) -> None:
        self._positions = self._behind_play() if self._has_play else self._written
        before = self.truth
        self._process.step(self._inputs())
        self._observe(before)
        self._sensed = self._lagged(before) if self._has_lag else self.truth

    def _lagged(self, before: Mapping[str, float]) -> dict[str, float]:
        """What the sensors show, one period after the truth was `before`."""
        sensed = self.truth.copy()
        for name, lag in self._lag.items():
            # Exact for a true value that moves in a straight line over the period.
            trail = (self.truth[name] - before[name]) * lag / self.period
            decay = math.exp(-self.period / lag)
            sensed[name] += (self._sensed[name] - before[name] + trail) * decay - trail
        return sensed


def split_section(
    section: Mapping[str, Any], units: Mapping[str, str], actuators: Mapping[str, object]
) -> tuple[Imperfections, Model]:
    """Check a plant's section, and split it into its imperfections and its model."""
    own = {key: value for key, value in section.items() if key in Imperfections.model_fields}
    rest = {key: value for key, value in section.items() if key not in own}
    if (states := kind_of(section).named_states(section)) and isinstance(own.get("initial"), dict):
        given, is_sensor = own["initial"], (units.keys() - states).__contains__
        own["initial"] = {name: value for name, value in given.items() if is_sensor(name)}
        rest["initial"] = {name: value for name, value in given.items() if not is_sensor(name)}
    problems: list[Problem] = []
    flaws, model = Imperfections(), None
    with collecting(problems):
        flaws = parse(Imperfections, own)
    with collecting(problems):
        still = Still(Declared()) if "fixed" in own and not rest else None
        model = still or bind(rest, units, also_known=Imperfections.model_fields)
    sensors = [name for name in units if name not in actuators]
    for key, setting in flaws:
        of_actuators = key in ("backlash", "stiction", "load", "effect_factor", "extra_delay")
        kind, names = ("actuator", list(actuators)) if of_actuators else ("sensor", sensors)
        for name in setting if isinstance(setting, dict) else ():
            if name not in names:
                problems.append(Problem(f"{key}.{name}", unknown(kind, name, names)))
    if problems or model is None:
        raise Invalid(*problems)
    return flaws, model
