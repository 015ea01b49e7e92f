"""The payload of `meta`: all that a client needs to show and command a rig it has never seen."""

import uuid
from collections.abc import Mapping
from typing import Any

import rigd
from rigd.control.base import Controller, Section
from rigd.files.rig import Rig
from rigd.mqtt.messages import Meta

_SCHEMAS: dict[type, dict[str, Any]] = {}


def _schema(params: Section) -> dict[str, Any]:
    if type(params) not in _SCHEMAS:
        _SCHEMAS[type(params)] = params.model_json_schema()
    return _SCHEMAS[type(params)]


def describe(rig: Rig, controllers: Mapping[str, Controller], simulated: bool) -> Meta:
    """It holds no address and no secret."""
    return {
        "name": rig.name,
        "version": rigd.__version__,
        "instance": uuid.uuid4().hex,
        "period": rig.period,
        "telemetry_every": rig.mqtt.telemetry_every if rig.mqtt else 1,
        "simulated": simulated,
        "model": rig.data.get("model", {}).get("type"),
        "deadman": rig.trips.deadman,
        "sensors": {n: s.model_dump(include={"unit", "valid"}) for n, s in rig.sensors.items()},
        "actuators": {
            name: actuator.model_dump(include={"unit", "limits", "safe", "rate"})
            for name, actuator in rig.actuators.items()
        },
        "setpoints": {
            name: {"unit": rig.units[name], "limits": setpoint.limits, "ramp": setpoint.ramp}
            for name, setpoint in rig.setpoints.items()
        },
        "interlocks": {n: lock.model_dump(by_alias=True) for n, lock in rig.interlocks.items()},
        "controllers": {
            name: {
                "type": controller.params.type,
                "measure": controller.measures,
                "drive": controller.drives,
                "schema": _schema(controller.params),
            }
            for name, controller in controllers.items()
        },
    }
