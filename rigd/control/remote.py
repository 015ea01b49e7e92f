"""For an instrument that closes its own loop, such as a circulating bath."""

from dataclasses import replace
from typing import Self

from rigd.control.base import Context, Controller, ControllerParams, Now, Start, Values
from rigd.spec.declare import Invalid, invalid
from rigd.spec.units import between
from simplant.transfer import Transfer


class Remote(Controller):
    """It writes the set-point in effect, with its ramps and profiles, in the actuator's unit."""

    Params = ControllerParams

    def __init__(self, params: ControllerParams, context: Context) -> None:
        super().__init__(params, context)
        self._y, self._u = self.measures[0], self.drives[0]
        try:
            self._unit = between(context.units.get(self._y, ""), context.units.get(self._u, ""))
        except ValueError as error:
            raise invalid("drive", f"it cannot take the set-point of {self._y}: {error}") from None

    def start(self, now: Now, how: Start) -> None:
        """It keeps no state."""

    def has_law_of(self, old: Self) -> bool:
        return True

    def step(self, now: Now) -> dict[str, float]:
        return {self._u: self._unit.factor * now.setpoints[self._y] + self._unit.offset}

    def resting_setpoint(self, now: Now, how: Start) -> float:
        held = (now.outputs[self._u] - self._unit.offset) / self._unit.factor
        return now.sensors[self._y] if how.cold else held

    def unmet(self, error: float, cut: Values) -> float:
        return cut.get(self._u, 0.0) / self._unit.factor

    def closed_loop(self) -> Transfer | None:
        try:
            path = self.context.transfer(self._u, self._y)
        except Invalid:
            return None
        return replace(path, gain=path.gain * self._unit.factor)
