"""The lines of a GPIO chip, through gpiod."""

import asyncio
import errno
import os
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Annotated, Any, Literal, TypeVar

from pydantic import Field

from drivers.bounded import BoundedDriver, Failure, Refused
from drivers.call_thread import CallThread
from drivers.channel import Point, Reading, Resolution, Switch, missing
from drivers.checks import CutOffParams, check_roles, no_dead_man
from drivers.protocol import Access, Device
from rigspec.declare import Problem, param
from rigspec.extras import how_to_install

T = TypeVar("T")
Name = Annotated[int, Field(ge=0, le=65535)] | Annotated[str, Field(pattern=r"^[^\x00]+$")]
_CAUSES = {
    errno.EBUSY: "another program, or a kernel driver, has it",
    errno.EACCES: "permission denied; add this user to the chip's group",
    errno.EPERM: "its service may not use this chip; run `rigd install` again",
    errno.EINVAL: "the chip has no such line",
}


class GpioParams(CutOffParams):
    chip: Name = param("Its path, its name under /dev, or its number.", "/dev/gpiochip0")
    watchdog: Name | None = param("A line that toggles after each healthy sample.", None)

    @property
    def path(self) -> str:
        name = f"gpiochip{self.chip}" if isinstance(self.chip, int) else self.chip
        return name if name.startswith("/") else f"/dev/{name}"


class GpioPoint(Point):
    line: Name = param("Its offset on the chip, or its name; not its pin on the header.")
    active_low: bool = param("It is on, or reads 1, while its pin is low.", False)
    bias: Literal["pull-up", "pull-down", "none"] | None = param("An input's resistor.", None)

    def resolution(self) -> Resolution:
        return Switch()


class _Line:
    """It is requested at its first use, and anew after an error. Its methods may block."""

    def __init__(self, chip: str, point: GpioPoint) -> None:
        self._chip, self._point = chip, point
        self._request: Any = None

    def get(self) -> float:
        gpiod, words = _gpiod()
        if self._request is None:
            biases = {"pull-up": "PULL_UP", "pull-down": "PULL_DOWN", "none": "DISABLED"}
            bias = self._point.bias
            more = {"bias": getattr(words.Bias, biases[bias])} if bias else {}
            self._take(gpiod, direction=words.Direction.INPUT, **more)
        return float(self._request.get_value(self._point.line) == words.Value.ACTIVE)

    def set(self, on: bool) -> None:
        """An output is requested with its value, so that it never glitches through another."""
        gpiod, words = _gpiod()
        value = words.Value.ACTIVE if on else words.Value.INACTIVE
        if self._request is None:
            self._take(gpiod, direction=words.Direction.OUTPUT, output_value=value)
        self._request.set_value(self._point.line, value)
        if self._request.get_value(self._point.line) != value:
            why = "it does not take its value; something else may be driving the pin"
            raise Refused(f"line {self._point.line} of {self._chip}: {why}")

    def _take(self, gpiod: Any, **settings: object) -> None:
        line = gpiod.LineSettings(active_low=self._point.active_low, **settings)
        config = {self._point.line: line}
        self._request = gpiod.request_lines(self._chip, consumer="rigd", config=config)

    def attempt(self, call: Callable[[], T]) -> T:
        try:
            return call()
        except (OSError, ValueError) as error:
            self.release()
            why = str(error)
            if isinstance(error, OSError):
                why = _CAUSES.get(error.errno or 0, error.strerror or why)
            raise Refused(f"line {self._point.line} of {self._chip}: {why}") from None

    def release(self) -> None:
        request, self._request = self._request, None
        if request is not None:
            request.release()


def _gpiod() -> tuple[Any, Any]:
    try:
        return import_module("gpiod"), import_module("gpiod.line")
    except ImportError:
        raise Refused(f"gpiod 2 is not installed; {how_to_install('gpio')}") from None


class GpioDriver(BoundedDriver):
    """Each line has a thread: one on an I2C or USB expander can block."""

    Params = GpioParams
    Point = GpioPoint

    def __init__(self, device: Device, shared: dict[object, Any]) -> None:
        super().__init__(device, shared)
        points: dict[str, GpioPoint] = device.sensors | device.actuators
        if device.params.watchdog is not None:
            points[""] = GpioPoint(device=device.name, line=device.params.watchdog)
        self._lines = {name: _Line(device.params.path, point) for name, point in points.items()}
        self._threads = {name: CallThread() for name in points}
        self._toggle: asyncio.Future[None] | None = None
        self._level, self._watchdog_fails = False, ""

    @classmethod
    def check(cls, device: Device) -> Iterator[Problem]:
        here, used = f"devices.{device.name}", {device.params.watchdog: "the watchdog"}
        yield from check_roles(device, ["bias"], [])
        for kind, points in (("actuators", device.actuators), ("sensors", device.sensors)):
            for name, point in points.items():
                if used.setdefault(point.line, name) != name:
                    message = f"{point.line} is also the line of {used[point.line]}; use another"
                    yield Problem(f"{kind}.{name}.io.line", message)
        if device.actuators and device.params.watchdog is None and not device.params.cut_off_by:
            remedy = "add a `watchdog` line, and a timer relay on it that cuts the load's power"
            yield no_dead_man(here, remedy)

    @classmethod
    def claims(cls, device: Device) -> Iterator[tuple[str, str]]:
        """Between processes the kernel keeps a line to one; these are for one folder's rigs."""
        chip = f"{os.path.realpath(device.params.path)} in {device.folder}"
        for name, point in device.actuators.items():
            yield f"actuators.{name}.io", f"line {point.line} of {chip}"

    @classmethod
    def access(cls, device: Device) -> Access:
        lacks = (
            [] if find_spec("gpiod") else [f"gpiod 2 is not installed; {how_to_install('gpio')}"]
        )
        return Access(devices=[device.params.path], lacks=lacks)

    def _call(self, name: str, call: Callable[[], T]) -> asyncio.Future[T]:
        return self._threads[name].call(partial(self._lines[name].attempt, call))

    async def open(self) -> None:
        """The import is the slow part of a first call."""
        if self._threads:
            await asyncio.gather(
                next(iter(self._threads.values())).call(_gpiod), return_exceptions=True
            )

    async def fetch(self, found: dict[str, Reading], until: float) -> None:
        async def fetch_one(name: str) -> None:
            try:
                found[name] = await self._call(name, self._lines[name].get)
            except Failure as failure:
                found[name] = missing(str(failure))

        await asyncio.gather(*map(fetch_one, self.device.sensors))

    async def store(self, values: Mapping[str, float], safe: bool) -> dict[str, str]:
        if self._watchdog_fails and not safe:
            raise Refused(f"its watchdog fails: {self._watchdog_fails}")
        failures: dict[str, str] = {}

        async def store_one(name: str, value: float) -> None:
            try:
                await self._call(name, partial(self._lines[name].set, value > 0.5))
            except Failure as failure:
                failures[name] = failure.why

        await asyncio.gather(*(store_one(*each) for each in values.items()))
        return failures

    async def feed(self) -> None:
        if "" not in self._lines or (self._toggle and not self._toggle.done()):
            return

        def toggled(call: asyncio.Future[None]) -> None:
            self._watchdog_fails = "" if call.cancelled() else str(call.exception() or "")

        self._level = not self._level
        self._toggle = self._call("", partial(self._lines[""].set, self._level))
        self._toggle.add_done_callback(toggled)

    async def close(self) -> None:
        await super().close()
        released = [self._threads[name].call(line.release) for name, line in self._lines.items()]
        for thread in self._threads.values():
            thread.close()
        await asyncio.gather(*released, return_exceptions=True)
