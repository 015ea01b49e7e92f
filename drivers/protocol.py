"""What every driver provides."""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

from drivers.emulation import Emulated, Simulation
from rigd.spec import channel
from rigd.spec.channel import Reading
from rigd.spec.declare import Declared, Problem, param


class DeviceParams(Declared):
    """A `[devices.*]` section. A driver adds its own keys."""

    driver: str = param("The kind of device.")
    simulated: bool = param("Tell clients that no hardware is behind this device.", False)


class Channel(NamedTuple):
    """A channel's keys other than `io`. With a calibration, only its times and `safe` are given."""

    unit: str = ""
    every: float | None = None
    stale_after: float | None = None
    limits: Sequence[float] | None = None
    #: As the device takes it. A write with `safe` may differ: it can hold a value that runs on.
    safe: float | None = None
    #: What a sensor's calibration takes: "ohm", or "" for any number. None if it has none.
    calibrated_from: str | None = None


@dataclass(frozen=True)
class Device:
    """A device's section, with the `io` table of each of its channels."""

    name: str
    params: Any
    period: float
    sensors: dict[str, Any] = field(default_factory=dict)
    actuators: dict[str, Any] = field(default_factory=dict)
    channels: Mapping[str, Channel] = field(default_factory=dict)
    #: Where its rig file is.
    folder: Path = Path()
    #: Whether it has only slow sensors, and is read in the background at their interval.
    slow: bool = False

    def channel(self, name: str) -> Channel:
        return self.channels.get(name, Channel())


class Access(NamedTuple):
    """What the systemd service must be allowed for a device."""

    #: Files under /dev.
    devices: Sequence[str] = ()
    #: PWM outputs, each as its chip's folder and its number.
    pwm: Sequence[tuple[Path, int]] = ()
    #: Lines for the unit's [Service].
    settings: Sequence[str] = ()
    #: Files beside the rig file that must be installed with it.
    companions: Sequence[Path] = ()
    #: Other files that it must be able to read where they are.
    paths: Sequence[str] = ()
    #: Why the service could not run it.
    lacks: Sequence[str] = ()


class Claim(str):
    """A claim that is shown as its text, but locked by `identity`, which may hold secrets."""

    identity: str
    #: Whether it conflicts only with rigs of the same name.
    per_rig: bool

    def __new__(cls, text: str, identity: object, per_rig: bool = False) -> Self:
        place = super().__new__(cls, text)
        place.identity, place.per_rig = json.dumps(identity, sort_keys=True, default=str), per_rig
        return place


class Probed(NamedTuple):
    reading: Reading
    raw: str = ""
    #: What the same bits would mean with another setting, by that setting.
    otherwise: Mapping[str, float] = {}
    #: The number that the device sent, before scaling.
    unscaled: float | None = None


class Need(NamedTuple):
    """A key that a device's section should have."""

    key: str
    value: object
    why: str


class Refusal(str):
    """The cause of a write that the device rejected, so waiting or reconnecting cannot help."""


class Driver(ABC):
    """One device. No method blocks the event loop, and a failure is a result, not an exception.

    The caller cancels a `read` or `write` that outlasts its deadline; a cancelled write must
    not reach the device after a later one.
    """

    Params: ClassVar[type[DeviceParams]] = DeviceParams
    Point: ClassVar[type[channel.Point]] = channel.Point
    #: Whether `rigd safe` and `rigd probe` may open a device that a daemon is using.
    opens_twice: ClassVar[bool] = False

    def __init__(self, device: Device, shared: dict[object, Any]) -> None:
        """`shared` is common to all drivers in the process, for devices on one bus."""
        self.device, self.__shared = device, shared
        #: Reasons to trip the rig. The caller takes them out.
        self.faults: list[str] = []

    @classmethod
    def complete(cls, device: Device) -> Device:
        """Work out what its channels need to know of each other, before they are checked."""
        return device

    @classmethod
    def check(cls, device: Device) -> Iterator[Problem]:
        """What is wrong with the wiring. Keys count from the top of the rig file."""
        return iter(())

    @classmethod
    def claims(cls, device: Device) -> Iterator[tuple[str, str]]:
        """(key in the rig file, place on the hardware) for all that only one writer may have."""
        return iter(())

    @classmethod
    def access(cls, device: Device) -> Access:
        return Access()

    @classmethod
    def emulate(cls, devices: Sequence[Device], simulation: Simulation) -> list[Emulated]:
        """Emulators of these devices, for `rigd plant`. Raises `OSError`."""
        which = f"device {devices[0].name} is no Modbus or text device"
        raise OSError(f"{which}, so it cannot be served; try the rig with `rigd run --sim`")

    @classmethod
    def beside(cls, device: Device) -> Device | None:
        """`device` holds the slow sensors of a larger one. Returns the device for a second driver
        that reads them in the background, or None to have them read in every sample.
        """
        return None

    async def open(self) -> None:  # noqa: B027
        """Try to connect. If that fails, keep trying in the background."""

    @abstractmethod
    async def read(self) -> dict[str, Reading]:
        """A reading for each of the device's sensors."""

    @abstractmethod
    async def write(self, values: Mapping[str, float], safe: bool) -> dict[str, str]:
        """Write the device's actuators. Returns why, for each that was not confirmed.

        `safe` means that the rig is not running, so the write is urgent. The first such write
        has the safe values.
        """

    async def feed(self) -> None:  # noqa: B027
        """Called after each healthy sample, for a device with a watchdog of its own."""

    def feed_is_due(self) -> bool:
        """`feed` is left out in a sample in which this is false."""
        return True

    async def release(self) -> None:  # noqa: B027
        """Called on a clean stop, once the safe values are confirmed."""

    async def probe(self) -> dict[str, Probed]:
        """Like `read`, with more detail, and sure to write nothing."""
        return {name: Probed(reading) for name, reading in (await self.read()).items()}

    async def trial_read(self) -> dict[str, Reading]:
        """Like `probe`, but with no more time than a sample has. The caller may cancel it."""
        return {name: each.reading for name, each in (await self.probe()).items()}

    @classmethod
    async def needs(cls, device: Device) -> list[Need]:
        """Find the keys that the device needs, by reads alone. No driver has it open."""
        return []

    async def renew(self) -> "Driver":
        """Called while safe values go unconfirmed. Returns the driver to go on with, opened."""
        await self.close()
        try:
            fresh = type(self)(self.device, self.__shared)
        except Exception:  # Go on with the old driver.
            fresh = self
        fresh.faults = self.faults
        await fresh.open()
        return fresh

    async def close(self) -> None:  # noqa: B027
        """Disconnect."""
