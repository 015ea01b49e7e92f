"""The loop that is tuned, as its rig's `meta` describes it."""

from typing import Any, NamedTuple

from rigd.control.structure import steered
from rigd.errors import UsageError


class Loop(NamedTuple):
    rig: str
    controller: str
    sensor: str
    actuator: str
    meta: dict[str, Any]
    #: Of the actuator, per unit of the controller's demand; it is not 1 in a split range.
    slope: float = 1.0

    @property
    def channel(self) -> dict[str, Any]:
        """The actuator's `unit`, `limits`, `safe` and `rate`; or the same of an inner set-point."""
        if not (inner := steered(self.actuator)):
            return dict(self.meta["actuators"][self.actuator])
        setpoint = self.meta["setpoints"][inner]
        if not (limits := setpoint["limits"]):
            raise UsageError(f"{self.actuator} has no range; add `limits` to [setpoints.{inner}]")
        return {
            "unit": setpoint["unit"],
            "limits": limits,
            "safe": limits[0],
            "rate": setpoint["ramp"],
        }

    @property
    def input(self) -> str:
        """The actuator's name in a model."""
        return self.actuator.replace(".", "_")

    def output(self, sample: dict[str, Any]) -> float:
        inner = steered(self.actuator)
        return float(sample["setpoints"][inner] if inner else sample["outputs"][self.actuator])

    @property
    def span(self) -> float | None:
        limits = self.meta["setpoints"][self.sensor]["limits"]
        return float(limits[1] - limits[0]) if limits else None

    @property
    def cycle(self) -> float:
        """Of its relay; 0 without one."""
        return float((self.channel.get("relay") or {}).get("cycle") or 0.0)
