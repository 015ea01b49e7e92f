"""A rig, as its file describes it."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from drivers.protocol import Device
from rigd.control.base import Context, Section, Steerable
from rigd.control.support.expectation import Expectation, expectation
from rigd.control.support.structure import goals
from rigd.errors import FileError
from rigd.files.devices import curve_to_device, resolution_of, safe_value
from rigd.files.formulas import formula_names, of_sensors
from rigd.files.procedures.plan import Plan
from rigd.files.sections import (
    Actuator,
    Interlock,
    Mqtt,
    Record,
    Sensor,
    Setpoint,
    Top,
    Trips,
    Variable,
)
from rigd.signals.calibration import Curve
from rigd.signals.wiring import InUnit, Wiring
from rigd.spec.channel import Point, Resolution
from rigd.spec.declare import Problem
from rigd.spec.formula import Node
from rigd.spec.units import conversion
from simplant.binding import overlay
from simplant.model import Model
from simplant.plant import Imperfections, Plant


class SensorTiming(NamedTuple):
    #: It, and each sensor that its formula uses, however indirectly.
    sources: list[str]
    #: The time between its new readings.
    gap: float
    stale_after: float
    #: How much its stages delay a reading on average: without `smooth`, and with it.
    delay: float
    with_lag: float


@dataclass(frozen=True)
class Rig:
    """Made by `load_rig`, and free of errors."""

    source: str
    #: The file as plain data with its times in seconds, from which the same rig can be made again.
    data: dict[str, Any]
    top: Top
    mqtt: Mqtt | None
    trips: Trips
    record: Record
    devices: dict[str, Device]
    sensors: dict[str, Sensor]
    actuators: dict[str, Actuator]
    setpoints: dict[str, Setpoint]
    interlocks: dict[str, Interlock]
    controllers: dict[str, Section]
    model: Model | None
    warnings: list[Problem]
    #: By `SENSOR` or `SENSOR.setpoint`, each after those that it uses.
    formulas: dict[str, Node]
    actuator_formulas: dict[str, Node]
    variables: dict[str, Variable]
    #: Filled in by `make_rig`, since they are checked against all the rest.
    routines: dict[str, Plan] = field(default_factory=dict, compare=False)
    #: Kept by `with_model`.
    variants: dict[str, "Rig"] = field(default_factory=dict, init=False, compare=False, repr=False)

    @property
    def name(self) -> str:
        return self.top.name

    @property
    def period(self) -> float:
        return self.top.period

    @property
    def folder(self) -> Path:
        return Path(self.source).parent

    @property
    def selected(self) -> str | None:
        return self.top.controller or next(iter(self.controllers), None)

    @property
    def has_auto(self) -> bool:
        """Whether anything acts in auto."""
        return bool(self.controllers or self.actuator_formulas or self.data.get("routines"))

    @cached_property
    def totals(self) -> dict[str, int]:
        """The sensors with a `total` in their formula, each with how many it has."""
        calls = {
            name: {part.name for part in node.walk() if part.kind == "total"}
            for name, node in self.formulas.items()
        }
        return {name: len(calls[name]) for name in self.sensors if calls.get(name)}

    @property
    def units(self) -> dict[str, str]:
        return {
            name: c.unit for group in (self.sensors, self.actuators) for name, c in group.items()
        }

    @property
    def unwired(self) -> list[str]:
        groups = (("sensors", self.sensors), ("actuators", self.actuators))
        keys = ((kind, n) for kind, group in groups for n, c in group.items() if c.io is None)
        return [f"{kind}.{name}" for kind, name in keys if name not in self.formulas]

    @cached_property
    def places(self) -> dict[str, int]:
        """Each name that a formula may use, with its index in a list of their values."""
        return {name: place for place, name in enumerate(formula_names(self.data))}

    @cached_property
    def timing(self) -> dict[str, SensorTiming]:
        found: dict[str, SensorTiming] = {}
        wired = (name for name in self.sensors if name not in self.formulas)
        for name in (*wired, *(name for name in self.formulas if name in self.sensors)):
            own, used = (
                self.sensors[name],
                self.formulas[name].names if name in self.formulas else [],
            )
            inputs = [found[each] for each in used if each in self.sensors]
            sources = list(dict.fromkeys([name, *(n for each in inputs for n in each.sources)]))
            gap = max(self.sensors[each].every or self.period for each in sources)
            usual = max((each.stale_after for each in inputs), default=3 * gap)
            held, median = (own.every or 0.0) / 2, (own.median - 1) / 2 * gap
            delay = max((each.delay for each in inputs), default=held) + median
            lagged = max((each.with_lag for each in inputs), default=held) + median + own.smooth
            stale_after = usual if own.stale_after is None else own.stale_after
            found[name] = SensorTiming(sources, gap, stale_after, delay, lagged)
        return found

    @property
    def slow_sensors(self) -> dict[str, float]:
        return {name: sensor.every for name, sensor in self.sensors.items() if sensor.every}

    @cached_property
    def sensor_points(self) -> dict[str, Point]:
        """The `io` of each sensor that has one."""
        return {n: point for d in self.devices.values() for n, point in d.sensors.items()}

    @cached_property
    def _actuator_points(self) -> dict[str, Point]:
        return {n: point for d in self.devices.values() for n, point in d.actuators.items()}

    @cached_property
    def pushed(self) -> set[str]:
        """The sensors whose devices send readings unasked."""
        return {name for name, point in self.sensor_points.items() if point.pushed}

    def gap(self, sensor: str) -> float:
        return self.timing[sensor].gap

    def stale_after(self, sensor: str) -> float:
        return self.timing[sensor].stale_after

    def register(self, actuator: str) -> Resolution:
        """What its device can take."""
        point = self._actuator_points.get(actuator)
        return point.resolution() if point else Resolution()

    def is_switch(self, actuator: str) -> bool:
        """Whether it is only on or off, with no cycle to give the values in between."""
        relay = self.actuators[actuator].relay
        low, high = self.actuators[actuator].limits
        return not relay.cycle if relay else self.resolution(actuator).step >= high - low

    def resolution(self, actuator: str) -> Resolution:
        curve = self.wiring.actuators.get(actuator)
        return resolution_of(self.actuators[actuator], self.register(actuator), curve)

    @cached_property
    def wiring(self) -> Wiring:
        sensors, actuators = dict[str, Curve](), dict[str, Curve]()
        for name, sensor in self.sensors.items():
            if sensor.calibration:
                point = self.sensor_points.get(name)
                low, high = point.resolution().span if point else (0.0, math.inf)
                sensors[name] = curve = sensor.calibration.curve((max(low, 0.0), high))
                if sensor.calibration.gives_celsius:
                    with contextlib.suppress(ValueError):  # The file is refused for that.
                        sensors[name] = InUnit(curve, conversion(sensor.unit, "degC"))
        for name, actuator in self.actuators.items():
            if to_device := curve_to_device(actuator, self.register(name)):
                actuators[name] = to_device
        return Wiring(sensors, actuators)

    @cached_property
    def safe(self) -> dict[str, float]:
        return {name: safe_value(a, self.resolution(name)) for name, a in self.actuators.items()}

    @cached_property
    def context(self) -> Context:
        free = [name for name, setpoint in self.setpoints.items() if not setpoint.formula]
        return Context(
            period=self.period,
            sensors=list(self.sensors),
            setpoints={name: setpoint.first for name, setpoint in self.setpoints.items()},
            limits={name: (a.limits[0], a.limits[1]) for name, a in self.actuators.items()},
            rates={name: a.rate or math.inf for name, a in self.actuators.items()},
            model=self.model,
            sections=self.controllers,
            units=self.units,
            steerable={
                name: Steerable(s.bounds, s.ramp or math.inf)
                for name, s in self.setpoints.items()
                if not s.formula
            },
            goals=goals(self.controllers, free) or list(self.setpoints),
            gaps={n: self.gap(n) for n in self.sensors if self.gap(n) > self.period},
            stage_lags=self._stage_lags(),
        )

    def expectation(self, sensor: str) -> Expectation | None:
        """The model's analysis of this sensor, if it has one."""
        return self.context.once(("guards", sensor), lambda: expectation(self.context, sensor))

    def _stage_lags(self) -> dict[str, tuple[float, float]]:
        lags = {
            n: (a.relay.cycle / 2, 0.0)
            for n, a in self.actuators.items()
            if a.relay and a.relay.cycle
        }
        filtered = ((name, each) for name, each in self.timing.items() if each.with_lag)
        return lags | {name: (each.delay, each.with_lag - each.delay) for name, each in filtered}

    def plant(self, period: float | None = None) -> Plant:
        """A fresh simulated plant, cold. Raises `FileError` if the file describes none."""
        section = plant_section(self.data)
        if not section:
            raise FileError(self.source, ["has no [model] or [plant] to simulate; add one"])
        try:
            formulas = of_sensors(self.formulas)
            plant = Plant(section, self.units, self.safe, period or self.period, formulas)
        except (ValueError, ArithmeticError) as error:
            raise FileError(self.source, [f"plant: {error}"]) from error
        remedy = "bind it with `signals` in [model], or give its reading in [plant] as `fixed`"
        if absent := [n for n in self.sensors if n not in plant.truth and n not in self.formulas]:
            lines = (f"sensors.{name}: is no signal of the model; {remedy}" for name in absent)
            raise FileError(self.source, lines)
        return plant


def plant_section(data: Mapping[str, Any]) -> dict[str, Any]:
    """`[model]`, overridden by `[plant]`; a plant of another type inherits nothing."""
    model, plant = data.get("model", {}), data.get("plant", {})
    if plant.get("type", model.get("type")) != model.get("type"):
        return dict(plant)
    if not model and plant.keys() <= Imperfections.model_fields.keys():
        return dict(plant) if "fixed" in plant else {}
    return overlay(model, plant)
