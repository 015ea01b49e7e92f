"""What devices and their channels' sections need to know of each other."""

import contextlib
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from drivers import DRIVERS
from drivers.protocol import Channel, Device
from rigd.files.sections import Actuator, Sensor
from rigd.signals.calibration import Curve, PiecewiseLinear
from rigd.signals.wiring import Calibrated
from rigd.spec.channel import Resolution
from rigd.spec.evaluation import FAULTS


def with_default_intervals(
    sensors: Mapping[str, Sensor], devices: Iterable[Device]
) -> dict[str, Sensor]:
    """Some kinds of sensor are slow whether or not the file says so."""
    timed = dict(sensors)
    for device in devices:
        for name, point in device.sensors.items():
            every = point.usual_every(device.period)
            if every and name in sensors and not sensors[name].every:
                timed[name] = sensors[name].model_copy(update={"every": every})
    return timed


def curve_to_device(actuator: Actuator, register: Resolution) -> Curve | None:
    """None if its device takes its values as they are."""
    low, high = actuator.limits
    if actuator.calibration:
        return actuator.calibration.curve((low, high))
    if actuator.relay and register.span == (0, 1) != (low, high):
        return PiecewiseLinear([[low, 0.0], [high, 1.0]])
    return None


def resolution_of(actuator: Actuator, register: Resolution, curve: Curve | None) -> Resolution:
    """What its device can take, in the actuator's own unit. A relay's duty can be anything."""
    if actuator.relay:
        return Resolution()
    return Calibrated(curve, register) if curve else register


def safe_value(actuator: Actuator, resolution: Resolution) -> float:
    """One that falls between two counts is rounded, within the limits."""
    low, high = resolution.inside(*actuator.limits)
    rounded = min(max(resolution.nearest(actuator.safe), low), high)
    return actuator.safe if resolution.holds(actuator.safe) else rounded


def completed(
    device: Device, sensors: Mapping[str, Sensor], actuators: Mapping[str, Actuator], folder: Path
) -> Device:
    """One with only slow sensors is read at their shortest interval, and may take that long."""
    channels = {}
    for name in device.sensors.keys() & sensors.keys():
        sensor = sensors[name]
        unit, takes = sensor.unit, None
        if sensor.calibration:
            unit, takes = "", "ohm" if sensor.calibration.gives_celsius else ""
        channels[name] = Channel(unit, sensor.every, sensor.stale_after, calibrated_from=takes)
    for name in device.actuators.keys() & actuators.keys():
        if not (actuator := actuators[name]).calibration:
            channels[name] = Channel(actuator.unit, limits=actuator.limits, safe=actuator.safe)
    driver = DRIVERS.find(device.params.driver)
    device = driver.complete(replace(device, channels=channels, folder=folder))
    for name in device.actuators.keys() & actuators.keys():
        actuator, register = actuators[name], device.actuators[name].resolution()
        with contextlib.suppress(*FAULTS):  # The file is refused for that.
            curve = curve_to_device(actuator, register)
            safe = safe_value(actuator, resolution_of(actuator, register, curve))
            if math.isfinite(safe := curve.forward(safe) if curve else safe):
                channels = {**device.channels, name: device.channel(name)._replace(safe=safe)}
                device = replace(device, channels=channels)
    intervals = [
        0.0 if p.pushed else device.channel(n).every or 0.0 for n, p in device.sensors.items()
    ]
    interval = 0.0 if device.actuators else min(intervals, default=0.0)
    return replace(device, period=interval, slow=True) if interval > device.period else device
