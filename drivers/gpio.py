"""The lines of a GPIO chip, through gpiod.

A released output stays driven on a Raspberry Pi, and becomes an input on most other boards. So each
line is set to its safe level before it is released, and its pull resistor is set toward that level.
"""

import asyncio
import contextlib
import errno
import os
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import Field

from drivers.bounded import BoundedDriver, Failure, Refused
from drivers.call_thread import CallThread
from drivers.checks import CutOffParams, check_roles, no_watchdog
from drivers.protocol import Access, Device
from rigd.spec.channel import Point, Reading, Resolution, Switch, missing
from rigd.spec.declare import Problem, param
from rigd.spec.extras import how_to_install

T = TypeVar("T")
Name = Annotated[int, Field(ge=0, le=65535)] | Annotated[str, Field(pattern=r"^[^\x00]+$")]
_CAUSES = {
    errno.EBUSY: "another program, or a kernel driver, has it",
    errno.EACCES: "permission denied; add this user to the chip's group",
    errno.EPERM: "its service may not use this chip; run `rigd install` again",
    errno.EINVAL: "the chip has no such line",
}
#: Where the chips are.
DEV = Path("/dev")
#: The labels of the chips behind the header of a Raspberry Pi 5, 4 and older.
_HEADERS = ("pinctrl-rp1", "pinctrl-bcm2711", "pinctrl-bcm2835")
#: Before Linux 6.6.45, gpiochip0 of a Pi 5 is one of these, whose lines serve the board itself.
_INTERNAL = "gpio-brcmstb"
_WATCHDOG = ""


class GpioParams(CutOffParams):
    chip: Name | None = param(
        "Its label, path, name under /dev or number. Default: the one that has a line of that "
        "name, a Raspberry Pi's header, or else the first.",
        None,
    )
    watchdog: Name | None = param("A line that toggles after each healthy sample.", None)

    @property
    def path(self) -> Path:
        """The default, which `_find_chip` may override."""
        return DEV / (self.chip if isinstance(self.chip, str) else f"gpiochip{self.chip or 0}")

    @property
    def label(self) -> str | None:
        chip = self.chip
        is_label = isinstance(chip, str) and "/" not in chip and not self.path.exists()
        return str(chip) if is_label and not str(chip).startswith("gpiochip") else None


def _find_chip(params: GpioParams, line: int | str) -> Path:
    """Numbers change from one kernel to the next, and labels do not. It may block."""
    path, label = params.path, params.label
    paths = sorted(each for each in path.parent.glob("gpiochip*") if not each.is_symlink())
    if not label and (len(paths) < 2 or path.name != "gpiochip0"):
        return path
    labels, with_line = _survey(paths, line)
    headers = [each for each in labels if labels[each] in _HEADERS]
    if label:
        found = [each for each in labels if labels[each] == label]
        if len(found) != 1:
            known = ", ".join(f"{labels[each]} ({each.name})" for each in labels) or "none"
            raise ValueError(f"{len(found)} chips have this label; of those in reach: {known}")
        return found[0]
    if params.chip is not None:
        is_internal = labels.get(path, _INTERNAL).startswith(_INTERNAL)
        return headers[0] if headers and is_internal else path
    if len(with_line) > 1 and not set(headers) & set(with_line):
        raise ValueError(f"{len(with_line)} chips have a line of this name; give `chip`")
    named = [each for each in headers if each in with_line] or with_line
    return (named or headers or [path])[0]


def _survey(paths: list[Path], line: int | str) -> tuple[dict[Path, str], list[Path]]:
    """The label of each chip that can be opened, and those that have a line of this name."""
    gpiod, labels, with_line = _gpiod()[0], {}, []
    for path in paths:
        with contextlib.suppress(OSError), gpiod.Chip(str(path)) as chip:
            labels[path] = chip.get_info().label
            if isinstance(line, str) and not line.isdigit():
                chip.line_offset_from_id(line)
                with_line.append(path)
    return labels, with_line


class GpioPoint(Point):
    line: Name = param("Its offset on the chip, or its name; not its pin on the header.")
    active_low: bool = param("It is on, or reads 1, while its pin is low.", False)
    bias: Literal["pull-up", "pull-down", "none"] | None = param("An input's resistor.", None)

    def resolution(self) -> Resolution:
        return Switch()


class _GpioLine:
    """It is requested at its first use, and anew after an error. Its methods may block."""

    def __init__(self, params: GpioParams, point: GpioPoint, safe: bool) -> None:
        self._params, self._point, self._chip = params, point, params.label or str(params.path)
        #: The value at which an output is left.
        self.safe = safe
        self._request: Any = None
        self._is_output = False

    def get(self) -> float:
        gpiod, enums = _gpiod()
        if self._request is None:
            biases = {"pull-up": "PULL_UP", "pull-down": "PULL_DOWN", "none": "DISABLED"}
            bias = self._point.bias
            more = {"bias": getattr(enums.Bias, biases[bias])} if bias else {}
            self._acquire(gpiod, direction=enums.Direction.INPUT, **more)
        return float(self._request.get_value(self._point.line) == enums.Value.ACTIVE)

    def set(self, on: bool) -> None:
        """An output is requested with its value, so that it never glitches through another."""
        gpiod, enums = _gpiod()
        value = enums.Value.ACTIVE if on else enums.Value.INACTIVE
        if self._request is None:
            safe_is_high = self.safe != self._point.active_low
            bias = enums.Bias.PULL_UP if safe_is_high else enums.Bias.PULL_DOWN
            self._acquire(gpiod, direction=enums.Direction.OUTPUT, output_value=value, bias=bias)
            self._is_output = True
        self._request.set_value(self._point.line, value)
        if self._request.get_value(self._point.line) != value:
            why = "it does not take its value; something else may be driving the pin"
            raise Refused(f"line {self._point.line} of {self._chip}: {why}")

    def _acquire(self, gpiod: Any, **settings: object) -> None:
        line = gpiod.LineSettings(active_low=self._point.active_low, **settings)
        config = {self._point.line: line}
        self._chip = str(_find_chip(self._params, self._point.line))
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
        if self._request is not None and self._is_output:
            with contextlib.suppress(OSError, ValueError, Refused):
                self.set(self.safe)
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
    opens_twice = True

    def __init__(self, device: Device, shared: dict[object, Any]) -> None:
        super().__init__(device, shared)
        points: dict[str, GpioPoint] = device.sensors | device.actuators
        if device.params.watchdog is not None:
            points[_WATCHDOG] = GpioPoint(device=device.name, line=device.params.watchdog)
        self._lines = {
            name: _GpioLine(device.params, point, (device.channel(name).safe or 0.0) > 0.5)
            for name, point in points.items()
        }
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
            yield no_watchdog(here, remedy)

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
        points = (device.sensors | device.actuators).values()
        lines, paths = [*(point.line for point in points), device.params.watchdog], set()
        for line in (each for each in lines if each is not None):
            try:
                paths.add(_find_chip(device.params, line))
            except (ValueError, Refused) as error:
                lacks = lacks or [f"chip {device.params.chip or line}: {error}"]
        return Access(devices=sorted(map(str, paths)), lacks=lacks)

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

        if not self._toggle:  # A daemon that was killed may have left it high.
            self._set_watchdog(False)
        await asyncio.gather(*(store_one(*each) for each in values.items()))
        return failures

    async def feed(self) -> None:
        if not self._toggle or self._toggle.done():
            self._set_watchdog(not self._level)

    def _set_watchdog(self, level: bool) -> None:
        """No sample waits for it."""

        def toggled(call: asyncio.Future[None]) -> None:
            self._watchdog_fails = "" if call.cancelled() else str(call.exception() or "")

        if line := self._lines.get(_WATCHDOG):
            self._level, self._toggle = level, self._call(_WATCHDOG, partial(line.set, level))
            self._toggle.add_done_callback(toggled)

    async def release(self) -> None:
        self._set_watchdog(False)
        if self._toggle:
            await asyncio.wait([self._toggle])

    async def close(self) -> None:
        await super().close()
        released = [self._threads[name].call(line.release) for name, line in self._lines.items()]
        for thread in self._threads.values():
            thread.close()
        await asyncio.gather(*released, return_exceptions=True)
