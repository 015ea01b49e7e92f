"""A rig, as its file describes it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from drivers.channel import Resolution
from drivers.protocol import Device
from rigd.control.base import Context, Section
from rigd.errors import FileError
from rigd.files.sections import Actuator, Interlock, Mqtt, Record, Sensor, Setpoint, Top, Trips
from rigspec.declare import Problem
from simplant.model import Model
from simplant.plant import Imperfections, Plant


@dataclass(frozen=True)
class Rig:
    """Made by `load_rig`, and free of errors."""

    source: str
    #: The file as plain data, from which the same rig can be made again.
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
    def units(self) -> dict[str, str]:
        return {
            name: c.unit for group in (self.sensors, self.actuators) for name, c in group.items()
        }

    @property
    def unwired(self) -> list[str]:
        groups = (("sensors", self.sensors), ("actuators", self.actuators))
        return [f"{kind}.{n}" for kind, group in groups for n, c in group.items() if c.io is None]

    def resolution(self, actuator: str) -> Resolution:
        points = (d.actuators[actuator] for d in self.devices.values() if actuator in d.actuators)
        return next((point.resolution() for point in points), Resolution())

    @cached_property
    def safe(self) -> dict[str, float]:
        """The safe values. One that falls between two counts is rounded, within the limits."""
        values = {}
        for name, actuator in self.actuators.items():
            resolution = self.resolution(name)
            low, high = resolution.inside(*actuator.limits)
            rounded = min(max(resolution.nearest(actuator.safe), low), high)
            values[name] = actuator.safe if resolution.holds(actuator.safe) else rounded
        return values

    @cached_property
    def context(self) -> Context:
        return Context(
            period=self.period,
            sensors=list(self.sensors),
            setpoints={name: setpoint.value for name, setpoint in self.setpoints.items()},
            limits={name: (a.limits[0], a.limits[1]) for name, a in self.actuators.items()},
            rates={name: a.rate or math.inf for name, a in self.actuators.items()},
            model=self.model,
            sections=self.controllers,
        )

    def plant(self, period: float | None = None) -> Plant:
        """A fresh simulated plant, cold. Raises `FileError` if the file describes none."""
        section = plant_section(self.data)
        if not section:
            raise FileError(self.source, ["has no [model] or [plant] to simulate; add one"])
        try:
            plant = Plant(section, self.units, self.safe, period or self.period)
        except (ValueError, ArithmeticError) as error:
            raise FileError(self.source, [f"plant: {error}"]) from error
        remedy = "bind it with `signals` in [model], or give its reading in [plant] as `fixed`"
        if absent := [name for name in self.sensors if name not in plant.truth]:
            lines = (f"sensors.{name}: is no signal of the model; {remedy}" for name in absent)
            raise FileError(self.source, lines)
        return plant


def plant_section(data: Mapping[str, Any]) -> dict[str, Any]:
    """`[model]`, overridden by `[plant]`; a plant of another type inherits nothing."""
    model, plant = data.get("model", {}), data.get("plant", {})
    if plant.get("type", model.get("type")) != model.get("type"):
        return dict(plant)
    if not model and plant.keys() <= Imperfections.model_fields.keys():
        return {}
    return {**model, **plant}
