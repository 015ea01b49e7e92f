"""On-off control with hysteresis, as in a thermostat."""

from collections.abc import Sequence
from typing import Self

from rigd.control.base import Context, Controller, ControllerParams, Now, Start, Values, clip
from rigd.control.cascade import closed
from rigd.control.support.pid_law import PidLaw
from rigd.spec.declare import Invalid, invalid, param
from simplant.transfer import Transfer


class OnOffParams(ControllerParams):
    hysteresis: float = param("The full width of the band about the set-point.", 0.0, ge=0)
    reverse: bool | None = param(
        "Whether the first actuator lowers the reading. Default: as in the model, or else no.", None
    )


class OnOff(Controller):
    """One actuator goes to its upper limit at one edge of the band, and to its lower at the other.

    Of two, such as a heater and a cooler, each goes on at its edge and off at the set-point.
    Within the band an output stays as it is, also one that it took over.
    """

    Params = OnOffParams
    params: OnOffParams
    drives_count = (1, 2)
    cycles_by_design = True

    def __init__(self, params: OnOffParams, context: Context) -> None:
        super().__init__(params, context)
        self._y, self._half = self.measures[0], params.hysteresis / 2
        try:
            lowers = [context.transfer(name, self._y).gain < 0 for name in self.drives]
        except Invalid:
            lowers = [False, True]
        if len(self.drives) == 2 and lowers[0] == lowers[1]:
            raise invalid("drive", f"both move {self._y} the same way in the model; drive one")
        first = -1.0 if (lowers[0] if params.reverse is None else params.reverse) else 1.0
        self._signs = dict(zip(self.drives, (first, -first), strict=False))
        self._off_at = 0.0 if len(self.drives) == 2 else -self._half
        self._outputs: dict[str, float] = {}

    def start(self, now: Now, how: Start) -> None:
        self._outputs = {n: clip(now.outputs[n], *self.context.limits[n]) for n in self.drives}

    def has_law_of(self, old: Self) -> bool:
        return self.params == old.params and self._signs == old._signs

    def inherit(self, old: Self, now: Now, how: Start) -> None:
        self._outputs = old._outputs

    def step(self, now: Now) -> dict[str, float]:
        error, self._outputs = now.setpoints[self._y] - now.sensors[self._y], self._outputs.copy()
        for name, sign in self._signs.items():
            low, high = self.context.limits[name]
            if sign * error > self._half:
                self._outputs[name] = high
            elif sign * error < self._off_at:
                self._outputs[name] = low
        return self._outputs

    def unmet(self, error: float, cut: Values) -> float:
        """Outside the band it is already doing all that it can."""
        return error - clip(error, -self._half, self._half)

    def dead_band(self, sensor: str) -> float:
        return float(self.params.hysteresis) if sensor == self._y else 0.0

    def closed_loop(self) -> Transfer | None:
        """It acts about like a P controller whose band is its hysteresis."""
        context, (low, high) = self.context, self.context.limits[self.drives[0]]
        law = PidLaw((high - low) / max(self.params.hysteresis, 1e-9), 0, 0, 0, context.period)
        return closed(context.seen(self.drives[0], self._y), law.response, context.period)

    def opposed(self) -> Sequence[tuple[str, str]]:
        return [(self.drives[0], self.drives[1])] if len(self.drives) == 2 else []

    def allocate(self, effort: float, now: Now) -> dict[str, float] | None:
        if len(self.drives) == 1:
            return None
        shares = {name: max(sign * (2 * effort - 1), 0.0) for name, sign in self._signs.items()}
        limits = self.context.limits
        return {
            n: limits[n][0] + share * (limits[n][1] - limits[n][0]) for n, share in shares.items()
        }
