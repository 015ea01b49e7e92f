"""Each channel has a thread of its own, so that one that hangs holds up no other."""

import asyncio
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from drivers.bounded import BoundedDriver
from drivers.call_thread import CallThread
from drivers.channel import Bad, Point, Reading, Resolution, missing
from drivers.checks import CutOffParams, check_roles, no_dead_man
from drivers.protocol import Access, Device, Refusal
from drivers.replies import judged
from drivers.sysfs import outputs, sensors
from drivers.sysfs.files import explain
from rigspec.declare import Problem, param
from rigspec.units import between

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
    pwm: list[Annotated[int, Field(ge=0)]] | None = param(
        "A PWM output: [chip, number]. Its value is the duty in per cent.",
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
        return self

    def resolution(self) -> Resolution:
        return outputs.Duty(self.frequency) if self.frequency else Resolution()

    def usual_every(self, period: float) -> float | None:
        if not self.w1 or period >= _W1_WITHIN_SAMPLE:
            return None
        return _W1_EVERY if period < _W1_EVERY else 2 * period


def _root(device: Device) -> Path:
    return device.folder / str(device.params.root)


class SysfsDriver(BoundedDriver):
    Params = SysfsParams
    Point = SysfsPoint

    def __init__(self, device: Device, shared: dict[object, Any]) -> None:
        super().__init__(device, shared)
        self._root = _root(device)
        self._threads = defaultdict[str, CallThread](CallThread)
        self._raw: dict[str, str] = {}

    @classmethod
    def check(cls, device: Device) -> Iterator[Problem]:
        reading = ["w1", "hwmon", "iio", "channel", "fault_values"]
        yield from check_roles(device, reading, ["pwm", "active_low"])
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
            yield no_dead_man(f"devices.{device.name}", remedy)

    @classmethod
    def claims(cls, device: Device) -> Iterator[tuple[str, str]]:
        for name, point in device.actuators.items():
            yield f"actuators.{name}.io", f"PWM {point.pwm} under {os.path.realpath(_root(device))}"

    @classmethod
    def access(cls, device: Device) -> Access:
        chips = (point.pwm for point in device.actuators.values())
        return Access(pwm=[(outputs.chip_folder(_root(device), chip), n) for chip, n in chips])

    @classmethod
    def beside(cls, device: Device) -> Device:
        return device

    async def fetch(self, found: dict[str, Reading], until: float) -> None:
        async def fetch_one(name: str, point: SysfsPoint) -> None:
            try:
                sample = await self._threads[name].call(partial(self._sample, point))
            except OSError as error:
                found[name] = missing(explain(error))
            else:
                self._raw[name] = sample.raw
                found[name] = _in_unit(sample, point, self.device.channel(name).unit)

        await asyncio.gather(*(fetch_one(*each) for each in self.device.sensors.items()))

    def raw(self, sensor: str) -> str:
        return self._raw.get(sensor, "")

    def _sample(self, point: SysfsPoint) -> sensors.Sample:
        if point.w1:
            return sensors.one_wire(self._root, point.w1.lower())
        read = sensors.hwmon if point.hwmon else sensors.iio
        return read(self._root, point.hwmon or point.iio or "", point.channel or "")

    async def store(self, values: Mapping[str, float], safe: bool) -> dict[str, str]:
        failures: dict[str, str] = {}

        async def store_one(name: str, value: float) -> None:
            try:
                await self._threads[name].call(
                    partial(self._set, self.device.actuators[name], value)
                )
            except OSError as error:
                failures[name] = Refusal(explain(error))

        await asyncio.gather(*(store_one(*each) for each in values.items()))
        return failures

    def _set(self, point: SysfsPoint, value: float) -> None:
        assert point.pwm and point.frequency
        duty = outputs.Duty(point.frequency)
        high = duty.counts - duty.count(value) if point.active_low else duty.count(value)
        outputs.pwm(self._root, point.pwm[0], point.pwm[1], duty.counts, high)

    async def close(self) -> None:
        await super().close()
        for thread in self._threads.values():
            thread.close()


def _in_unit(sample: sensors.Sample, point: SysfsPoint, unit: str) -> Reading:
    value = sample.reading
    if isinstance(value, Bad) or isinstance(value := judged(value, point.fault_values), Bad):
        return value
    if sample.unit and unit == f"m{sample.unit}":
        return 1e3 * value
    try:
        factor, offset = between(sample.unit, unit)
    except ValueError:
        return Bad("fault", f"it is in {sample.unit}, not {unit}; add a `calibration`")
    return factor * value + offset
