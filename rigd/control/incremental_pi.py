"""PI in velocity form."""

from collections.abc import Iterator
from typing import Self

from rigd.control.base import Context, Controller, ControllerParams, Now, Start, Values, clip
from rigd.control.support.pid_law import PidLaw
from rigd.control.support.stability import Law
from rigd.control.support.tuning_checks import unstable
from rigd.control.support.windup import withdrawn_error
from rigd.spec.declare import Problem, param


class IncrementalPiParams(ControllerParams):
    c: float = param("Weight of this sample's error: kc (1 + period / ti).")
    g: float = param("Weight of the previous sample's error: -kc.")

    def at_period(self, old: float, new: float) -> Self:
        return self.model_copy(update={"c": (self.c + self.g) * new / old - self.g})


class IncrementalPi(Controller):
    """Koumboulis, "On the Heuristic Design of Common PI Controllers for Multi-Model Plants",
    eq. 2: u(k) = u(k-1) + c e(k) + g e(k-1).

    u(k-1) is what was applied, so there is nothing to wind up. It is taken before rounding to
    a register, or increments under half a count would be lost and leave an offset.

    One departure: a set-point that comes back from out of reach kicks the output only by the part
    that asks for a real move. The paper's law would also kick by the error that it never met.
    """

    Params = IncrementalPiParams
    params: IncrementalPiParams
    needs_limits = False

    def __init__(self, params: IncrementalPiParams, context: Context) -> None:
        super().__init__(params, context)
        self._y, self._u = self.measures[0], self.drives[0]
        self._output = self._error = self._increment = self._setpoint = self._unmet = 0.0

    def start(self, now: Now, how: Start) -> None:
        self._output = clip(now.outputs[self._u], *self.context.limits[self._u])
        self._error = 0.0 if how.cold else now.setpoints[self._y] - now.sensors[self._y]
        self._setpoint, self._unmet = now.setpoints[self._y], 0.0

    def has_law_of(self, old: Self) -> bool:
        return self.params == old.params

    def inherit(self, old: Self, now: Now, how: Start) -> None:
        self._output, self._error = old._output, old._error
        self._setpoint, self._unmet = old._setpoint, old._unmet

    def step(self, now: Now) -> dict[str, float]:
        setpoint = now.setpoints[self._y]
        error = setpoint - now.sensors[self._y]
        if self._unmet:
            withdrawn = withdrawn_error(setpoint - self._setpoint, self._unmet)
            self._unmet, self._error = self._unmet + withdrawn, self._error + withdrawn
        self._setpoint = setpoint
        self._increment = self.params.c * error + self.params.g * self._error
        self._output, self._error = self._output + self._increment, error
        return {self._u: self._output}

    def applied(self, outputs: Values, cut: Values) -> None:
        held_back, c, g = cut.get(self._u, 0.0), self.params.c, self.params.g
        self._output -= held_back
        if (held_back or self._unmet) and c * g < 0:
            # What the clamp has cut, as an error. It fades with the integral time.
            unmet = self._unmet * min(-g / c, 1.0) + held_back / c
            self._unmet = clip(unmet, min(self._error, 0.0), max(self._error, 0.0))

    def reset_times(self) -> dict[str, float]:
        c, g = self.params.c, self.params.g
        return {self._u: -g / (c + g) * self.context.period} if g * (c + g) < 0 else {}

    def terms(self) -> dict[str, float]:
        return {"increment": self._increment}

    def linear(self) -> Law | None:
        c, g, period = self.params.c, self.params.g, self.context.period
        return PidLaw(-g, (c + g) / period, 0.0, 0.0, period).response

    def warnings(self) -> Iterator[Problem]:
        if self.params.c * (self.params.c + self.params.g) < 0:
            message = "outweighs c, so the integral acts against the gain; keep |g| below |c|"
            yield Problem("g", message, warning=True)
        else:
            yield from unstable(self, "c")
