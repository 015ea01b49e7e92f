"""PID, with the derivative on the measurement."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

from pydantic import model_validator

from rigd.control.base import Context, Controller, ControllerParams, Now, Start, Values, clip
from rigd.control.pid_law import PidLaw
from rigd.control.stability import Law
from rigd.control.windup import ResetFeedback, given_up, plant_of
from rigspec.declare import Problem, invalid, param, unknown

_STANDARD, _PARALLEL = {"kc", "ti", "td"}, {"kp", "ki", "kd"}


class PidParams(ControllerParams):
    kc: float | None = param("Gain; negative if more output lowers the measurement.", None)
    ti: float | None = param("Integral time; leave it out for none.", None, unit="s", gt=0)
    td: float | None = param("Derivative time.", None, unit="s", ge=0)
    kp: float | None = param("Proportional gain, in place of kc.", None)
    ki: float | None = param("Integral gain, kc / ti.", None, unit="1/s")
    kd: float | None = param("Derivative gain, kc * td.", None, unit="s")
    filter: float = param("Lag of the derivative, as a fraction of td.", 0.1, ge=0, le=10)
    weight: float = param("Share of a set-point step that P acts on.", 1.0, ge=0, le=1)
    feedforward: dict[str, float] = param("Output added per unit of each of these sensors.", {})

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        given = self.table().keys()
        if given & _STANDARD and given & _PARALLEL:
            raise ValueError("mixes kc, ti, td with kp, ki, kd; give one set")
        if self.kc is None and not given & _PARALLEL:
            raise ValueError("has no gain; give kc, or kp and ki")
        if min(self.gains()) < 0 < max(self.gains()):
            raise ValueError("kp, ki and kd work against each other; give them one sign")
        return self

    def gains(self) -> tuple[float, float, float]:
        if self.kc is None:
            return self.kp or 0.0, self.ki or 0.0, self.kd or 0.0
        return self.kc, self.kc / self.ti if self.ti else 0.0, self.kc * (self.td or 0.0)

    def changed(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """A change in the other form carries the rest of the tuning over into that form."""
        kp, ki, kd = self.gains()
        given = {key for key, value in changes.items() if value is not None}
        other: dict[str, Any] = dict.fromkeys(_STANDARD | _PARALLEL)
        if given & _PARALLEL and self.kc is not None:
            return super().changed({**other, "kp": kp, "ki": ki, "kd": kd, **changes})
        if given & _STANDARD and self.kc is None:
            times = {"ti": kp / ki if ki else None, "td": kd / kp} if kp else {}
            return super().changed({**other, "kc": kp, **times, **changes})
        return super().changed(changes)


class Pid(Controller):
    """u = kp (weight r - y) + ki sum(r - y) dt - kd dy/dt + feed-forward."""

    Params = PidParams
    params: PidParams

    def __init__(self, params: PidParams, context: Context) -> None:
        super().__init__(params, context)
        for name in params.feedforward:
            if name not in context.sensors:
                message = unknown("sensor", name, context.sensors)
                raise invalid(f"feedforward.{name}", message, needs=f"sensors.{name}")
        self.reads += params.feedforward
        self._law = PidLaw(*params.gains(), params.filter, context.period)
        self._y, self._u = self.measures[0], self.drives[0]
        plant = plant_of(context, self._u, self._y)
        self._feedback = ResetFeedback(self._law.kp, self._law.ki, context.period, plant)
        self._forward = self._setpoint = 0.0

    def _feedforward(self, now: Now) -> float:
        return sum(gain * now.sensors[name] for name, gain in self.params.feedforward.items())

    def start(self, now: Now, how: Start) -> None:
        y = now.sensors[self._y]
        self._setpoint = y if how.cold else now.setpoints[self._y]
        u = clip(now.outputs[self._u], *self.context.limits[self._u])
        self._law.start(u - self._feedforward(now), self._setpoint - y, y)
        self._feedback.start(u - self._feedforward(now), y)

    def inherit(self, old: Self, now: Now, how: Start) -> None:
        self._setpoint = old._setpoint
        self._law.inherit(old._law)
        # A sensor that the new tuning drops may be bad by now.
        known = old.params.feedforward.keys() <= now.sensors.keys()
        shift = (old._feedforward(now) if known else old._forward) - self._feedforward(now)
        self._law.i += shift
        self._feedback.inherit(old._feedback, shift)

    def step(self, now: Now) -> dict[str, float]:
        r, y = now.setpoints[self._y], now.sensors[self._y]
        if change := r - self._setpoint:
            if self._feedback.gives_way(change):
                self._law.i = self._feedback.renewed(self._law.i, change)
                change -= given_up(change, self._setpoint - y)
            # The weight goes through the integral, which so stays the steady output at any gain.
            self._law.i -= self._law.kp * (1 - self.params.weight) * change
        self._setpoint = r
        self._forward = self._feedforward(now) if self.params.feedforward else 0.0
        return {self._u: self._law.step(r - y, y) + self._forward}

    def applied(self, outputs: Values, cut: Values) -> None:
        self._law.clamped(cut.get(self._u, 0.0))
        self._law.follow(self._feedback)

    def terms(self) -> dict[str, float]:
        terms = self._law.terms()
        return terms | {"feedforward": self._forward} if self.params.feedforward else terms

    def linear(self) -> Law | None:
        return self._law.response

    def warnings(self) -> Iterator[Problem]:
        yield from self.unstable("kp" if self.params.kc is None else "kc")
        kp, ki, _ = self.params.gains()
        if kp and ki and self.context.model is None:
            yield from self.too_fast("ti" if self.params.kc else "ki", kp / ki)
