"""Feed-forward by the constrained inverse of a model, and feedback on the model's error."""

import math
from collections.abc import Callable, Iterator
from typing import Literal, Self

from pydantic import model_validator

from rigd.control.base import (
    Context,
    Controller,
    ControllerParams,
    Now,
    Start,
    Values,
    clip,
    model_inputs,
)
from rigd.control.support.handover import Easing
from rigd.control.support.inversion import invertible, solve
from rigd.control.support.pid_law import PidLaw
from rigd.control.support.stability import Law
from rigd.control.support.tuning_checks import too_fast, unstable
from rigd.spec.declare import Problem, invalid, param
from simplant.analysis import OperatingPoint, trim
from simplant.model import Model, Vector
from simplant.process import Process

_FOR_PID = {"compensator": ["pid"]}
#: Each derivative of y in (tau d/dt + 1)^r y: its order, and its weight.
_Weights = tuple[tuple[int, float], ...]


class ConstrainedInverseParams(ControllerParams):
    tau: float = param("Time constant of the response to a set-point.", unit="s", gt=0)
    compensator: Literal["imc", "pid"] = param("What corrects the model's error.", "imc")
    tau_error: float | None = param(
        "For imc: its time constant. Default: tau.",
        None,
        unit="s",
        gt=0,
        when={"compensator": ["imc"]},
    )
    kc: float | None = param("For pid: gain.", None, when=_FOR_PID)
    ti: float | None = param("For pid: integral time.", None, unit="s", gt=0, when=_FOR_PID)
    td: float = param("For pid: derivative time.", 0.0, unit="s", ge=0, when=_FOR_PID)
    filter: float = param(
        "For pid: lag of the derivative, as a fraction of td.",
        0.1,
        ge=0,
        le=10,
        when=_FOR_PID,
        unless={"td": [None, 0]},
    )

    @model_validator(mode="after")
    def _pid_has_gain(self) -> Self:
        if self.compensator == "pid" and self.kc is None:
            raise ValueError('compensator = "pid" needs kc')
        return self


class _Copy:
    """A running copy of the model, and the same copy one dead time on."""

    def __init__(self, model: Model, period: float, delay: float, x: Vector, u: Vector) -> None:
        self.now = Process(model, period, x, u)
        self.ahead = Process(model, period, x, u, lead=delay) if delay else self.now
        self._delay = delay
        self.predict(u)

    def predict(self, u: Vector) -> None:
        if self._delay:
            self.ahead.x = self.now.forecast(self._delay, u)

    def step(self, u: Vector) -> None:
        self.now.step(u)
        if self.ahead is not self.now:
            self.ahead.step(u)


class ConstrainedInverse(Controller):
    """Szeifert, Chován and Nagy, "Control Structures Based on Constrained Inverses", eqs. 5 to 9:
    u_FF makes a reference model obey (tau d/dt + 1)^r y = w, one dead time on, where r is the
    relative order. u_FB brings the plant to that reference.

    Their error model (fig. 8) is the difference between two copies of the model, one driven by
    u_FF and one by u_FF + u_FB, which also serves nonlinear models. u_FF is clipped to the room
    that u_FB leaves; with their fixed limits, a plant stronger than its model stops short.
    """

    Params = ConstrainedInverseParams
    params: ConstrainedInverseParams

    def __init__(self, params: ConstrainedInverseParams, context: Context) -> None:
        super().__init__(params, context)
        self._model = context.need_model()
        self.reads += context.disturbances()
        self._y, self._u = self.measures[0], self.drives[0]
        self._output, self._input = context.position(self._y), context.position(self._u)
        path = invertible(context, self._u, self._y)
        self._path, self._delay, self._order = path, path.delay, path.relative_order
        if self._order < 1:
            raise invalid("type", f"{self._y} follows {self._u} at once in the model; use a pid")
        if path.delay and not path.stable:
            message = "the model is unstable and has a delay, so its forecast diverges; use a pid"
            raise invalid("type", message)
        self._imc = params.compensator == "imc"
        if self._imc and (path.integrators or not path.stable):
            raise invalid("compensator", '"imc" needs a model that settles by itself; use "pid"')
        self._pid = PidLaw.standard(
            params.kc or 0, params.ti, params.td, params.filter, context.period
        )
        self._weights = self._error_weights = self._weights_for(params.tau)
        if params.tau_error and params.tau_error != params.tau:
            self._error_weights = self._weights_for(params.tau_error)
        self._sources, self._intervals = context.sources, context.intervals
        self._limits, self._rate_limited = (
            context.limits[self._u],
            context.rates[self._u] < math.inf,
        )
        self._easing = Easing(context, self._u, path)
        self._inputs: list[float] = []
        self._error: float | None = None
        self._forward = self._feedback = self._feedback_cut = self._expected = 0.0

    def _weights_for(self, tau: float) -> _Weights:
        return tuple((k, math.comb(self._order, k) * tau**k) for k in range(1, self._order + 1))

    def start(self, now: Now, how: Start) -> None:
        model, context, r = self._model, self.context, now.setpoints[self._y]
        self._easing.begin(r, 0.0 if how.cold else r - now.sensors[self._y])
        y, u = now.sensors[self._y] + self._easing.hidden, context.inputs(now)
        self._inputs, self._error = u, None
        point = self._holding(y, u)
        x, history, self._feedback = point.x, u, 0.0
        if not how.cold:
            # At rest, what the model cannot explain is its error. From cold, nothing says so yet.
            x = model.steady(model.tapped(u), {self._output: y})
            settles_at = model.output(x, model.tapped(u))[self._output]
            if to_come := self._to_come(now, how, settles_at - y):
                x = self._holding(settles_at - to_come, u).x
            final = self._holding(y + to_come, u) if to_come else point
            history, self._feedback = final.u, u[self._input] - final.u[self._input]
        self._reference = _Copy(model, context.period, self._delay, point.x, history)
        self._whole = _Copy(model, context.period, self._delay, x, u)
        error = self._reference.now.outputs()[self._output] - y
        self._pid.start(self._feedback, error, -error)

    def _holding(self, y: float, u: Vector) -> OperatingPoint:
        """The model's steady state at `y`. A wrong model may need an input beyond the limits."""
        low, high = self._limits
        wide = (2 * low - high, 2 * high - low)
        return trim(self._model, u, {self._output: y}, {self._input: wide})

    def _to_come(self, now: Now, how: Start, gap: float) -> float:
        """How much of the gap between the model's steady state and the reading is no model error.

        Away from the set-point, the plant may be on the move, or have been driven that way too
        recently to show it. Taking that for model error would overshoot.
        """
        error = now.setpoints[self._y] - now.sensors[self._y]
        if abs(error) <= self._easing.near:
            return 0.0
        speed = how.slopes.get(self._y, 0.0) + error / self.params.tau
        return clip(speed * self._path.time_scale, min(gap, 0.0), max(gap, 0.0))

    def inherit(self, old: Self, now: Now, how: Start) -> None:
        if self._imc != old._imc:
            self.start(now, how)
            return
        self._reference, self._whole, self._easing = old._reference, old._whole, old._easing
        self._inputs, self._feedback, self._error = old._inputs, old._feedback, old._error
        self._pid.inherit(old._pid)

    def _filtered(self, ahead: Process, weights: _Weights) -> Callable[[float], float]:
        """From its input to (tau d/dt + 1)^r y of a copy, one dead time on (eq. 6)."""
        model, output, prompt = self._model, self._output, ahead.prompt[self._input]
        x, v = ahead.x, ahead.coming(self._inputs)
        y = model.output(x, v)[output]

        def filtered(u: float) -> float:
            for tap in prompt:
                v[tap] = u
            total = y
            for order, weight in weights:
                total += weight * model.rate(x, v, output, order)
            return total

        return filtered

    def step(self, now: Now) -> dict[str, float]:
        reference, whole, (sensors, setpoints, outputs) = self._reference, self._whole, now
        r, previous = setpoints[self._y], outputs[self._u]
        y = sensors[self._y] + self._easing.step(r)
        inputs = model_inputs(self._sources, sensors, outputs)
        self._inputs[self._input] = previous
        if inputs != self._inputs:
            self._inputs = inputs
            reference.predict(inputs)
            if self._imc:
                whole.predict(inputs)
        low, high = self.context.window(self._u, previous) if self._rate_limited else self._limits
        of_reference, affine = self._filtered(reference.ahead, self._weights), self._model.affine
        forward = solve(of_reference, r, self._limits, affine, previous - self._feedback)
        self._forward = forward = clip(forward, low - self._feedback, high - self._feedback)
        self._expected = reference.now.outputs()[self._output]
        # A held reading is not to be compared with a model that moves on.
        if (elapsed := self._intervals.get(self._y)) != 0 or self._error is None:
            self._error = (whole.now.outputs()[self._output] if self._imc else self._expected) - y
        if self._imc:
            if (weights := self._error_weights) is not self._weights:
                of_reference = self._filtered(reference.ahead, weights)
            target = of_reference(forward) + self._error
            of_whole = self._filtered(whole.ahead, weights)
            feedback = solve(of_whole, target, self._limits, affine, previous) - forward
        else:
            feedback = self._pid.step(self._error, -self._error, elapsed)
        self._feedback = clip(feedback, low - forward, high - forward)
        self._feedback_cut = feedback - self._feedback
        return {self._u: forward + feedback}

    def applied(self, outputs: Values, cut: Values) -> None:
        self._inputs[self._input] = outputs[self._u]
        if self._imc:
            self._whole.step(self._inputs)
        else:
            self._pid.clamped(self._feedback_cut or cut.get(self._u, 0.0))
        # The reference gets the rounding and any failed write, so neither looks like model error.
        self._inputs[self._input] -= self._feedback
        self._reference.step(self._inputs)

    def terms(self) -> dict[str, float]:
        return {
            "feedforward": self._forward,
            "feedback": self._feedback,
            "reference": self._expected,
        }

    def linear(self) -> Law | None:
        return None if self._imc else self._pid.response

    def warnings(self) -> Iterator[Problem]:
        yield from too_fast(self, "tau", self.params.tau, self._order)
        if self._imc and self.params.tau_error:
            yield from too_fast(self, "tau_error", self.params.tau_error, self._order)
        yield from unstable(self, "kc")
        path, period = self._path, self.context.period
        lags = [abs(lag) for lag in path.lags]
        # The law sets a derivative and holds it, which a lag under a period or two does not.
        fastest = min(lags, default=math.inf) / 2 if self._order > 1 else sum(lags)
        if lags and fastest < period and (self._order > 1 or not path.integrators):
            message = (
                f"the model has a lag of {min(lags):.3g} s, too short to invert at the period of "
                f"{period:g} s, so the response will not follow tau. Add that lag to the model's "
                "delay, or shorten the period"
            )
            yield Problem("type", message, warning=True)
        low, high = self._limits
        stroke = (high - low) / self.context.rates[self._u]
        if stroke > 10 * self.params.tau and (path.integrators or self.params.tau < path.residence):
            message = (
                f"is too short for the rate limit of {self._u}, which takes {stroke:.3g} s over "
                "its range; a large step will overshoot. Raise tau"
            )
            yield Problem("tau", message, warning=True)
