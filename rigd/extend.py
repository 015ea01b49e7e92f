"""All that a controller, a driver or a model in another package needs; see docs/extending.md."""

from drivers.channel import Bad, Point, Reading
from drivers.protocol import Device, DeviceParams, Driver
from rigd.control.base import Context, Controller, ControllerParams, Now, Start
from rigspec.declare import Declared, invalid, param
from simplant.model import Model

__all__ = [
    "Bad",
    "Context",
    "Controller",
    "ControllerParams",
    "Declared",
    "Device",
    "DeviceParams",
    "Driver",
    "Model",
    "Now",
    "Point",
    "Reading",
    "Start",
    "invalid",
    "param",
]
