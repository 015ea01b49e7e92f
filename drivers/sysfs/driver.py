"""Each channel has a thread of its own, so that one that hangs holds up no other."""

import asyncio
import contextlib
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from drivers.bounded import BoundedDriver
from drivers.call_thread import CallThread
from drivers.checks import CutOffParams, check_roles, no_watchdog
from drivers.protocol import Access, Device, Refusal
from drivers.replies import judged
from drivers.sysfs import iio, outputs, sensors
from drivers.sysfs.files import explain
from drivers.sysfs.units import in_unit
from rigd.spec.channel import Bad, Point, Reading, Resolution, missing
from rigd.spec.declare import Problem, param

#: A thermometer converts for 750 ms. With a period of this or more, a sample can wait for that.
_W1_EVERY, _W1_WITHIN_SAMPLE = 1.0, 5.0
_NAME = r"^[^/\x00]+$"


class SysfsParams(CutOffParams):
    root: str = param("Where sysfs is.", "/sys", pattern=r"^[^\x00]+$")


class SysfsPoint(Point):
    w1: str | None = param("A 1-Wire thermometer, such as 28-0316a2795cff.", None, pattern=_NAME)
    hwmon: str | None = param("A hwmon chip's name, label or bus address.", None, pattern=_NAME)
    iio: str | None = param("An IIO chip's name, label or bus address.", None, pattern=_NAME)
    channel: str | None = param(
        "Of that chip: temp1 or in0 for hwmon; temp or voltage0 for IIO.", None, pattern=_NAME
    )
    fault_values: list[int | float] = param('Readings that mean "sensor broken".', [])
    reference: float | None = param(
        "The reference resistor of a MAX31865. It then reads ohms.", None, unit="ohm", gt=0, le=1e6
    )
    pwm: list[Annotated[int, Field(ge=0)] | Annotated[str, Field(pattern=_NAME)]] | None = param(
        "A PWM output: [chip, number], the chip by its number or bus address. Its value is the "
        "duty in per cent.",
        None,
        min_length=2,
        max_length=2,
    )
    frequency: float | None = param("Of that PWM output.", None, unit="Hz", ge=0.01, le=1e7)
    active_low: bool = param("The output is on while its pin is low.", False)

    @model_validator(mode="after")
    def _is_one_thing(self) -> Self:
        if sum(each is not None for each in (self.w1, self.hwmon, self.iio, self.pwm)) != 1:
            raise ValueError("give just one of `w1`, `hwmon`, `iio` and `pwm`")
        if bool(self.hwmon or self.iio) != bool(self.channel):
            raise ValueError('`hwmon` and `iio` go with a `channel`, such as "temp1" or "voltage0"')
        if bool(self.pwm) != bool(self.frequency):
            raise ValueError("`pwm` and `frequency` go together; give both or neither")
        if self.pwm and isinstance(self.pwm[1], str):
            raise ValueError("the second part of `pwm` is the output's number, as in [0, 1]")
        if self.reference and not self.iio:
            raise ValueError("`reference` is for a MAX31865, and goes with `iio`")
        return self

    def resolution(self) -> Resolution:
        return outputs.Duty(self.frequency) if self.frequency else Resolution()

    def usual_every(self, period: float) -> float | None:
        if not self.w1 or period >= _W1_WITHIN_SAMPLE:
            return None
        return _W1_EVERY if period < _W1_EVERY else 2 * period


def _root(device: Device) -> Path:
    return device.folder / str(device.params.root)


def _pwm_outputs(device: Device) -> Iterator[tuple[str, Path, int]]:
    """A chip that is not there just now is taken to be where its name says."""
    for name, point in device.actuators.items():
        if point.pwm:
            folder = _root(device) / "class/pwm" / str(point.pwm[0])
            with contextlib.suppress(OSError):
                folder = outputs.chip_folder(_root(device), point.pwm[0])
            yield name, folder, point.pwm[1]


class SysfsDriver(BoundedDriver):
    Params = SysfsParams
    Point = SysfsPoint
    opens_twice = True

    def __init__(self, device: Device, shared: dict[object, Any]) -> None:
        super().__init__(device, shared)
        self._root = _root(device)
        self._threads = defaultdict[str, CallThread](CallThread)
        self._raw: dict[str, str] = {}

    @classmethod
    def check(cls, device: Device) -> Iterator[Problem]:
        reading = ["w1", "hwmon", "iio", "channel", "fault_values", "reference"]
        yield from check_roles(device, reading, ["pwm", "active_low"])
        for name, point in device.sensors.items():
            takes = device.channel(name).calibrated_from
            if point.iio == iio.RTD_CONVERTER and not point.reference and takes != "":
                message = f"its readings will be bad, as it gives no temperature; {iio.RTD_ADVICE}"
                yield Problem(f"sensors.{name}.io", message, warning=True)
        for name in device.actuators:
            key, channel = f"actuators.{name}", device.channel(name)
            if channel.limits and channel.limits[1] <= 1 and channel.unit != "%":
                message = f"a duty is in per cent, so {channel.limits[1]:g} is nearly off"
                yield Problem(f"{key}.limits", f"{message}; use [0, 100]", warning=True)
        if device.actuators and not device.params.cut_off_by:
            remedy = (
                "PWM even runs on. Feed the load through a relay that the `watchdog` line of a "
            )
            remedy += "gpio device holds, and name that in `cut_off_by`"
            yield no_watchdog(f"devices.{device.name}", remedy)

    @classmethod
    def claims(cls, device: Device) -> Iterator[tuple[str, str]]:
        for name, chip, number in _pwm_outputs(device):
            yield f"actuators.{name}.io", f"PWM {number} of {os.path.realpath(chip)}"

    @classmethod
    def access(cls, device: Device) -> Access:
        return Access(pwm=[(chip, number) for _, chip, number in _pwm_outputs(device)])

    @classmethod
    def beside(cls, device: Device) -> Device:
        return device

    async def fetch(self, found: dict[str, Reading], until: float) -> None:
        async def fetch_one(name: str, point: SysfsPoint) -> None:
            try:
                measurement = await self._threads[name].call(partial(self._measure, point))
            except OSError as error:
                found[name] = missing(explain(error))
            else:
                self._raw[name] = measurement.raw
                found[name] = self._reading(name, measurement)

        await asyncio.gather(*(fetch_one(*each) for each in self.device.sensors.items()))

    def raw(self, sensor: str) -> str:
        return self._raw.get(sensor, "")

    def _measure(self, point: SysfsPoint) -> sensors.ChipReading:
        if point.w1:
            return sensors.one_wire(self._root, point.w1.lower())
        if point.hwmon:
            return sensors.hwmon(self._root, point.hwmon, point.channel or "")
        return iio.read(self._root, point.iio or "", point.channel or "", point.reference)

    def _reading(self, name: str, measurement: sensors.ChipReading) -> Reading:
        value, fault_values = measurement.reading, self.device.sensors[name].fault_values
        if isinstance(value, Bad) or isinstance(value := judged(value, fault_values), Bad):
            return value
        return in_unit(value, measurement.unit, self.device.channel(name))

    async def store(self, values: Mapping[str, float], safe: bool) -> dict[str, str]:
        failures: dict[str, str] = {}

        async def store_one(name: str, value: float) -> None:
            try:
                await self._threads[name].call(partial(self._set, name, value))
            except OSError as error:
                failures[name] = Refusal(explain(error))

        await asyncio.gather(*(store_one(*each) for each in values.items()))
        return failures

    def _set(self, name: str, value: float) -> None:
        point = self.device.actuators[name]
        chip = outputs.chip_folder(self._root, point.pwm[0])
        output = outputs.Pwm(chip, point.pwm[1], point.active_low)
        safe = self.device.channel(name).safe or 0.0
        output.set(value, outputs.Duty(point.frequency).counts, safe)

    async def close(self) -> None:
        await super().close()
        for thread in self._threads.values():
            thread.close()
