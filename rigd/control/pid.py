"""PID, with the derivative on the measurement."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from pydantic import ConfigDict, model_validator

from rigd.control.base import (
    Context,
    Controller,
    ControllerParams,
    Now,
    Start,
    Values,
    clip,
    listed,
)
from rigd.control.schedule import Schedule, ScheduleParams
from rigd.control.split import Split
from rigd.control.support.pid_law import PidLaw
from rigd.control.support.stability import Law
from rigd.control.support.tuning_checks import too_fast, unstable
from rigd.control.support.windup import ResetFeedback, plant_of, withdrawn_error
from rigd.spec.declare import Pair, Problem, invalid, param, unknown

#: A ramp that lasts for this many integral times is followed without the set-point weight.
_RAMP = 2.0
_STANDARD, _PARALLEL = {"kc", "ti", "td"}, {"kp", "ki", "kd"}
_NO_STANDARD, _NO_PARALLEL = (
    {key: [None] for key in sorted(form)} for form in (_STANDARD, _PARALLEL)
)


def _drive_or_split(schema: dict[str, Any]) -> None:
    schema["required"].remove("drive")
    schema["anyOf"] = [{"required": ["drive"]}, {"required": ["split"]}]


class PidParams(ControllerParams):
    model_config = ConfigDict(json_schema_extra=_drive_or_split)

    kc: float | None = param(
        "Gain; negative if more output lowers the measurement.", None, when=_NO_PARALLEL
    )
    ti: float | None = param(
        "Integral time; leave it out for none.", None, unit="s", gt=0, when=_NO_PARALLEL
    )
    td: float | None = param("Derivative time.", None, unit="s", ge=0, when=_NO_PARALLEL)
    kp: float | None = param("Proportional gain, in place of kc.", None, when=_NO_STANDARD)
    ki: float | None = param("Integral gain, kc / ti.", None, unit="1/s", when=_NO_STANDARD)
    kd: float | None = param("Derivative gain, kc * td.", None, unit="s", when=_NO_STANDARD)
    filter: float = param(
        "Lag of the derivative, as a fraction of td.",
        0.1,
        ge=0,
        le=10,
        unless={"td": [None, 0], "kd": [None, 0], "schedule": [None]},
    )
    weight: float = param("Share of a set-point step that P acts on.", 1.0, ge=0, le=1)
    feedforward: dict[str, float] = param("Output added per unit of each of these sensors.", {})

    split: dict[str, Pair] | None = param(
        "By actuator: the range of the demand over which it goes from its lower to its upper "
        "limit. `drive` may then be left out.",
        None,
        min_length=1,
        unless={"split": [None]},
    )
    schedule: ScheduleParams | None = param("Gains that follow a signal or formula.", None)

    @model_validator(mode="before")
    @classmethod
    def _split_names_the_drives(cls, data: Any) -> Any:
        has_split = isinstance(data, dict) and isinstance(data.get("split"), dict)
        return {"drive": list(data["split"]), **data} if has_split else data

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        columns = self.schedule.columns if self.schedule else {}
        if twice := sorted(self.table().keys() & columns.keys()):
            raise ValueError(f"has {twice[0]} both by itself and in its schedule; give one")
        given = {*self.table(), *columns}
        if given & _STANDARD and given & _PARALLEL:
            raise ValueError("mixes kc, ti, td with kp, ki, kd; give one set")
        if "kc" not in given and not given & _PARALLEL:
            raise ValueError("has no gain; give kc, or kp and ki")
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        gains = [gain for row in rows or [{}] for gain in self.gains(row)]
        if min(gains) < 0 < max(gains):
            raise ValueError("kp, ki and kd work against each other; give them one sign")
        return self

    @model_validator(mode="after")
    def _split_fits(self) -> Self:
        if self.split and set(self.split) != set(listed(self.drive)):
            raise ValueError("split and drive name different actuators; leave `drive` out")
        for name, (start, end) in (self.split or {}).items():
            if not 1e-100 < abs(end - start) < 1e100:
                raise ValueError(f"the split range of {name} is empty; give one like [0, 100]")
        return self

    def gains(self, scheduled: Mapping[str, float] | None = None) -> tuple[float, float, float]:
        """kp, ki and kd. Those of a schedule are `scheduled`, or else from its first point."""
        keys = vars(self)
        if self.schedule:
            keys = {**keys, **(scheduled or {k: v[0] for k, v in self.schedule.columns.items()})}
        if (kc := keys["kc"]) is None:
            return keys["kp"] or 0.0, keys["ki"] or 0.0, keys["kd"] or 0.0
        return kc, kc / keys["ti"] if keys["ti"] else 0.0, kc * (keys["td"] or 0.0)

    def changed(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """A change in the other form carries the rest of the tuning over into that form."""
        kp, ki, kd = self.gains()
        given = {key for key, value in changes.items() if value is not None}
        other: dict[str, Any] = dict.fromkeys(_STANDARD | _PARALLEL)
        if changes.get("schedule", self.schedule):
            return super().changed(changes)
        if given & _PARALLEL and self.kc is not None:
            return super().changed({**other, "kp": kp, "ki": ki, "kd": kd, **changes})
        if given & _STANDARD and self.kc is None:
            times = {"ti": kp / ki if ki else None, "td": kd / kp} if kp else {}
            return super().changed({**other, "kc": kp, **times, **changes})
        return super().changed(changes)


class Pid(Controller):
    """u = kp (weight r - y) + ki sum(r - y) dt - kd dy/dt + feed-forward.

    The textbook PID with set-point weighting and a filtered derivative, as in Åström and Hägglund,
    "Advanced PID Control". It departs in that the weight spares a ramp, which it would only trail.
    """

    Params = PidParams
    params: PidParams
    drives_count = (1, 16)
    needs_limits = False

    def __init__(self, params: PidParams, context: Context) -> None:
        super().__init__(params, context)
        if len(self.drives) > 1 and not params.split:
            message = f"names {len(self.drives)} actuators; this controller takes 1, or a `split`"
            raise invalid("drive", message)
        for name in params.feedforward:
            if name not in context.sensors:
                message = unknown("sensor", name, context.sensors)
                raise invalid(f"feedforward.{name}", message, needs=f"sensors.{name}")
        self._schedule = params.schedule and Schedule(params.schedule, context)
        self.reads += [*params.feedforward, *(self._schedule.reads if self._schedule else ())]
        self._law = PidLaw(*params.gains(), params.filter, context.period)
        self._y, self._u = self.measures[0], self.drives[0]
        self._split = Split(params.split, context.limits) if params.split else None
        self._slope = self._split.slope(self._u) if self._split else 1.0
        plant = plant_of(context, self._u, self._y)
        plant = plant and replace(plant, gain=plant.gain * self._slope)
        law, delayed = self._law, not context.under_selector
        self._feedback = ResetFeedback(law.kp, law.ki, context.period, plant, delayed)
        self._forward_gains, self._intervals = params.feedforward, context.intervals
        self._forward = self._setpoint = self._demand = 0.0
        #: The set-point's last change, and the share of it that was a ramp's.
        self._moved = self._ramped = 0.0

    def _feedforward(self, now: Now) -> float:
        gains = self._forward_gains
        return sum(gain * now.sensors[name] for name, gain in gains.items()) if gains else 0.0

    def _follow_schedule(self, now: Now) -> None:
        if self._schedule:
            kp, ki, kd = self.params.gains(self._schedule.values(now))
            self._law.set_gains(kp, ki, kd)
            self._feedback.set_gains(kp, ki)

    def start(self, now: Now, how: Start) -> None:
        y = now.sensors[self._y]
        self._setpoint, self._moved = y if how.cold else now.setpoints[self._y], 0.0
        u = clip(now.outputs[self._u], *self.context.limits[self._u])
        u = self._split.demand(now.outputs) if self._split else u
        self._follow_schedule(now)
        self._law.start(u - self._feedforward(now), self._setpoint - y, y)
        self._feedback.start(u - self._feedforward(now), y)

    def has_law_of(self, old: Self) -> bool:
        """The model serves only the anti-windup."""
        return self.params == old.params

    def inherit(self, old: Self, now: Now, how: Start) -> None:
        if (self._split is None) != (old._split is None):
            self.start(now, how)
            return
        self._setpoint, self._moved, self._ramped = old._setpoint, old._moved, old._ramped
        self._follow_schedule(now)
        self._law.inherit(old._law)
        # A sensor that the new tuning drops may be bad by now.
        known = old.params.feedforward.keys() <= now.sensors.keys()
        shift = (old._feedforward(now) if known else old._forward) - self._feedforward(now)
        if self._split and self.params.split != old.params.split:
            shift += self._split.demand(now.outputs) - (old._demand - old._law.cut)
        self._law.i += shift
        self._feedback.inherit(old._feedback, shift)

    def step(self, now: Now) -> dict[str, float]:
        r, y = now.setpoints[self._y], now.sensors[self._y]
        if self._schedule:
            self._follow_schedule(now)
        if r != self._setpoint or self._moved:
            self._follow_setpoint(r, y)
        if self._forward_gains:
            self._forward = self._feedforward(now)
        demand = self._law.step(r - y, y, self._intervals.get(self._y)) + self._forward
        self._demand = demand
        return self._split.outputs(demand) if self._split else {self._u: demand}

    def _follow_setpoint(self, r: float, y: float) -> None:
        if change := r - self._setpoint:
            if self._feedback.backs_off(change):
                self._law.i = self._feedback.after_back_off(self._law.i, change)
                change -= withdrawn_error(change, self._setpoint - y)
            # The weight is applied to the integral, so that it is the steady output at any gain.
            if self.params.weight < 1:
                stepped = change * (1 - self._ramp_share(r, r - self._setpoint))
                self._law.i -= self._law.kp * (1 - self.params.weight) * stepped
        self._moved, self._setpoint = r - self._setpoint, r

    def _ramp_share(self, setpoint: float, change: float) -> float:
        """How much of this change belongs to a ramp, which the weight would only make it trail.

        It is judged where the set-point's rate changes. A ramp that is over within a few integral
        times is partly a step.
        """
        law, period = self._law, self.context.period
        if not math.isclose(change, self._moved, rel_tol=1e-3):
            span = max(_RAMP * law.kp / law.ki if law.ki else 0.0, period)
            ahead = self.context.outlook.setpoint(self._y, np.array([span]))
            coming = 0.0 if ahead is None else float(ahead[0]) - setpoint
            self._ramped = clip(coming / span * period / change, 0.0, 1.0) if law.ki else 0.0
        return self._ramped

    def applied(self, outputs: Values, cut: Values) -> None:
        law, split = self._law, self._split
        if split or cut or law.cut:
            law.clamped(split.cut(self._demand, cut) if split else cut.get(self._u, 0.0))
        law.i = self._feedback.follow(law.i, law.output, law.cut, law.y)

    def unmet(self, error: float, cut: Values) -> float:
        """The part of the error without which the output would just reach its limit."""
        law = self._law
        share = law.cut / law.kp if law.kp else error if law.cut else 0.0
        return clip(share, min(error, 0.0), max(error, 0.0))

    def reset_times(self) -> dict[str, float]:
        kp, ki, _ = self.params.gains()
        return dict.fromkeys(self.drives, kp / ki) if kp and ki else {}

    def opposed(self) -> Sequence[tuple[str, str]]:
        return self._split.opposed() if self._split else ()

    def allocate(self, effort: float, now: Now) -> dict[str, float] | None:
        split = self._split
        return split.outputs(split.low + effort * (split.high - split.low)) if split else None

    def terms(self) -> dict[str, float]:
        terms = self._law.terms()
        if self._forward_gains:
            terms["feedforward"] = self._forward
        if self._split:
            terms["demand"] = self._demand
        if self._schedule:
            terms |= {"schedule": self._schedule.at, "gain": self._law.kp}
        return terms

    def linear(self) -> Law | None:
        """With a split, to its first actuator. A schedule has no one law."""
        response, slope = self._law.response, self._slope
        return None if self._schedule else lambda back, period: slope * response(back, period)

    def warnings(self) -> Iterator[Problem]:
        try:
            steady = self.context.operating_point().steady
        except (ValueError, ArithmeticError):  # It needs no model, nor one that has a value here.
            steady = False
        # Where a batch starts is no equilibrium, so only the rehearsal can judge that loop.
        if steady:
            yield from unstable(self, "kp" if self.params.kc is None else "kc")
        kp, ki, _ = self.params.gains()
        if kp and ki and self.context.model is None:
            yield from too_fast(self, "ti" if self.params.kc else "ki", kp / ki)
        for name in self.drives[1:]:
            path = plant_of(self.context, name, self._y)
            if self._split and path and path.gain * self._split.slope(name) * (kp or ki) < 0:
                message = f"in the model, {name} moves {self._y} the wrong way; swap its two ends"
                yield Problem(f"split.{name}", message, warning=True)
