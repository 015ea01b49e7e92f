"""The one way to an actuator."""

import math
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass

from rigd.files.rig import Rig


@dataclass(slots=True)
class _Bounds:
    low: float
    high: float
    step: float
    nearest: Callable[[float], float] | None
    count: float
    #: A rate limit under one count per sample has to build up between the counts.
    creeps: bool


class Clamp:
    """Each value that it gives is the safe value, or is within the limits and fits the register."""

    def __init__(self, rig: Rig) -> None:
        self._safe = rig.safe
        self._bounds = {}
        for name, actuator in rig.actuators.items():
            resolution = rig.resolution(name)
            step, count = (actuator.rate or math.inf) * rig.period, resolution.step
            if 0 < count <= step < math.inf:
                step = math.floor(step / count + 1e-9) * count
            nearest = resolution.nearest if actuator.io else None
            low, high = resolution.inside(*actuator.limits)
            self._bounds[name] = _Bounds(low, high, step, nearest, count, step < count)
        #: What each actuator last confirmed.
        self.applied = dict(self._safe)
        self._between: dict[str, float] = {}

    def safe(self) -> dict[str, float]:
        """The safe values; they ignore the rate limit."""
        self._between.clear()
        return self._safe.copy()

    def forget(self) -> None:
        """The rig has left a running mode. Should it start again before the safe values are
        confirmed, it starts from them, and not from the old outputs.
        """
        self.applied = self.safe()

    def toward_safe(self, name: str, value: float) -> bool:
        """Whether the value lies between the actuator's present one and its safe one."""
        ends, count = sorted((self.applied[name], self._safe[name])), self._bounds[name].count
        return ends[0] - count / 2 <= value <= ends[1] + count / 2

    def move(
        self, demand: Mapping[str, float], inhibited: Iterable[str] = ()
    ) -> tuple[dict[str, float], dict[str, float]]:
        """The outputs, and by how much each demand was cut. An actuator without one holds.

        One that is inhibited is safe at once. Raises `ValueError` on a demand that is not finite.
        """
        outputs, cut = self.applied.copy(), {}
        for name, wanted in demand.items():
            if not math.isfinite(wanted):
                raise ValueError(f"the demand for {name} is {wanted}")
            bounds = self._bounds[name]
            low, high, step = bounds.low, bounds.high, bounds.step
            last = self._between.get(name, outputs[name]) if bounds.creeps else outputs[name]
            value = float(wanted)
            value = (
                last - step
                if value < last - step
                else last + step
                if value > last + step
                else value
            )
            value = low if value < low else high if value > high else value
            if value != wanted:
                cut[name] = wanted - value
            if bounds.nearest:
                if bounds.creeps:
                    self._between[name] = value
                value = bounds.nearest(value)
                value = low if value < low else high if value > high else value
            outputs[name] = value
        for name in inhibited:
            outputs[name] = self._safe[name]
            self._between.pop(name, None)
            if name in demand:
                cut[name] = demand[name] - outputs[name]
        return outputs, cut

    def confirm(self, outputs: dict[str, float], failed: Container[str]) -> None:
        if not failed:
            self.applied = outputs
            return
        self.applied = {n: self.applied[n] if n in failed else v for n, v in outputs.items()}
        self._between = {n: v for n, v in self._between.items() if n not in failed}
