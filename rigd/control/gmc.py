"""Generic model control."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from rigd.control.base import (
    Context,
    Controller,
    ControllerParams,
    Now,
    Start,
    Values,
    clip,
    listed,
    model_inputs,
)
from rigd.control.support.handover import Easing
from rigd.control.support.inversion import invertible, solve
from rigd.control.support.tuning_checks import too_fast
from rigd.spec.declare import NonNegative, Positive, Problem, invalid, param
from simplant.linalg import least_squares
from simplant.process import Process

_GAINS, _SHAPE = {"k1", "k2"}, {"xi", "tau"}
_MOST_NEWTON_STEPS = 8
Each = Positive | list[Positive] | None


class GmcParams(ControllerParams):
    k1: Each = param(
        "Gain on the error, for each measured sensor.",
        None,
        unit="1/s",
        when={"xi": [None], "tau": [None]},
    )
    k2: NonNegative | list[NonNegative] | None = param(
        "Gain on its integral.", None, unit="1/s2", when={"xi": [None], "tau": [None]}
    )
    xi: Each = param(
        "Damping, in place of k1 and k2: k1 = 2 xi / tau.", None, when={"k1": [None], "k2": [None]}
    )
    tau: Each = param(
        "Time constant: k2 = 1 / tau^2.", None, unit="s", when={"k1": [None], "k2": [None]}
    )
    switch_error: float | None = param(
        "After a step, drive at the limit until the error is this small. One actuator only.",
        None,
        gt=0,
    )

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        given = self.table().keys() & (_GAINS | _SHAPE)
        if given not in (_GAINS, _SHAPE):
            raise ValueError("give k1 and k2, or else xi and tau")
        count = len(listed(self.measure))
        for key in sorted(given):
            if isinstance(values := getattr(self, key), list) and len(values) != count:
                raise ValueError(f"{key} has {len(values)} values for {count} measured sensors")
        return self

    def _each(self, key: str) -> list[float]:
        value = getattr(self, key)
        return value if isinstance(value, list) else [value] * len(listed(self.measure))

    def gains(self) -> tuple[list[float], list[float]]:
        if self.k1 is not None:
            return self._each("k1"), self._each("k2")
        shape = list(zip(self._each("xi"), self._each("tau"), strict=True))
        return [2 * xi / tau for xi, tau in shape], [1 / tau / tau for _, tau in shape]

    def changed(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """A change in the other form carries the rest of the tuning over into that form."""
        k1, k2 = self.gains()
        given = {key for key, value in changes.items() if value is not None}
        other: dict[str, Any] = dict.fromkeys(_GAINS | _SHAPE)
        if given & _GAINS and self.k1 is None:
            return super().changed({**other, "k1": k1, "k2": k2, **changes})
        if given & _SHAPE and self.k1 is not None:
            if all(k2):
                tau = [k**-0.5 for k in k2]
                other |= {"tau": tau, "xi": [k * t / 2 for k, t in zip(k1, tau, strict=True)]}
            return super().changed({**other, **changes})
        return super().changed(changes)


def _independent(effects: list[list[float]]) -> bool:
    """Whether the matrix is regular, in whatever units its rows and columns are."""
    matrix = np.array(effects)
    return bool(abs(np.linalg.det(matrix / np.diag(matrix))) > 1e-4)


@dataclass(slots=True, eq=False)
class _Loop:
    """A sensor and its actuator, with their positions among the model's outputs and inputs."""

    sensor: str
    output: int
    actuator: str
    input: int
    #: The model's taps that the actuator feeds.
    taps: tuple[int, ...]
    limits: tuple[float, float]
    rate_limited: bool
    k1: float
    k2: float
    #: The names of its terms.
    v_name: str
    integral_name: str
    #: None if the sensor follows the actuator at once.
    easing: Easing | None = None
    integral: float = 0.0
    demand: float = 0.0
    #: Of the last step: the error, the integral's update, the wanted slope, and the input's effect.
    error: float = 0.0
    added: float = 0.0
    v: float = 0.0
    effect: float = 0.0


class Gmc(Controller):
    """Guo, Hua and Jutan, "Generic Model Controller Tuning for Chemical Processes with Input
    Saturation", eq. 2: choose u so that the model's dy/dt is v = k1 e + k2 sum(e) dt.

    The drift term, which their eqs. 3 and 4 lose, is kept. An output that follows an input at
    once has no dy/dt to set, so their eq. 15 cannot track it; that input moves by
    dt v / (dy/du), and the other inputs then allow for it.

    Their heuristic switching asks here for the whole error in one sample. That is the limit,
    except in a last sample in which the limit would carry y past the set-point.
    """

    Params = GmcParams
    params: GmcParams
    measures_count = drives_count = (1, 8)

    def __init__(self, params: GmcParams, context: Context) -> None:
        super().__init__(params, context)
        if len(self.drives) != len(self.measures):
            raise invalid("drive", "needs one actuator for each measured sensor")
        if params.switch_error and len(self.drives) > 1:
            raise invalid("switch_error", "works with one actuator only; remove it")
        self._model = model = context.need_model()
        self.reads += context.disturbances()
        self._switch_error, self._period, self._sources = (
            params.switch_error,
            context.period,
            context.sources,
        )
        pairs = zip(self.measures, self._actuators(), *params.gains(), strict=True)
        self._loops = tuple(self._loop(*each) for each in pairs)
        self._direct = tuple(k for k in self._loops if model.feedthrough.get(k.output) == k.input)
        self._dynamic = tuple(k for k in self._loops if k not in self._direct)
        paths = [invertible(context, loop.actuator, loop.sensor) for loop in self._dynamic]
        for loop, path in zip(self._dynamic, paths, strict=True):
            if path.relative_order != 1:
                message = (
                    f"{loop.actuator} does not act on the slope of {loop.sensor} (relative order "
                    f"{path.relative_order}); use constrained-inverse, or pair them in another "
                    "order"
                )
                raise invalid("drive", message)
            loop.easing = Easing(context, loop.actuator, path)
        self._x, u, *_ = context.operating_point()
        if len(self._dynamic) > 1 and not _independent(self._effects(self._x, u, self._dynamic)):
            message = "in the model, these actuators cannot move the sensors independently"
            raise invalid("drive", message)
        measured_states = {model.states.get(loop.output) for loop in self._loops} - {None}
        self._all_measured = len(measured_states) == len(self._x)
        self._process: Process | None = None
        self._u: list[float] = []
        self._setpoint = self._direction = 0.0

    def _actuators(self) -> list[str]:
        """For each sensor: the actuator that it follows at once, or else the next of the others."""
        outputs = [self.context.position(name) for name in self.measures]
        names = {self.context.position(name): name for name in self.drives}
        direct = [names.get(self._model.feedthrough.get(output, -1)) for output in outputs]
        others = [name for name in self.drives if name not in direct]
        if len(others) != direct.count(None):
            raise invalid("measure", "two of these sensors follow the same actuator at once")
        return [name or others.pop(0) for name in direct]

    def _loop(self, y: str, u: str, k1: float, k2: float) -> _Loop:
        context = self.context
        output, index, limited = (
            context.position(y),
            context.position(u),
            context.rates[u] < math.inf,
        )
        taps = tuple(tap for tap, (own, _) in enumerate(self._model.taps) if own == index)
        return _Loop(
            y, output, u, index, taps, context.limits[u], limited, k1, k2, f"{y}.v", f"{y}.i"
        )

    def start(self, now: Now, how: Start) -> None:
        model, u = self._model, self.context.inputs(now)
        v, measured = model.tapped(u), {k.output: now.sensors[k.sensor] for k in self._loops}
        x = model.reconcile(model.steady(v, measured), measured)
        self._process = None if self._all_measured else Process(model, self.context.period, x, u)
        for loop in self._loops:
            # The integral takes up only the model's error. Loaded to hide the control error too,
            # it would unwind for minutes.
            loop.demand, loop.integral = now.outputs[loop.actuator], 0.0
            if loop.easing:
                r = now.setpoints[loop.sensor]
                loop.easing.begin(r, 0.0 if how.cold else r - now.sensors[loop.sensor])
                if not how.cold:
                    seen = how.slopes.get(loop.sensor, 0.0)
                    loop.integral = model.rate(x, v, loop.output) - seen
        self._setpoint = (now.sensors if how.cold else now.setpoints)[self.measures[0]]
        self._direction = 0.0

    def inherit(self, old: Self, now: Now, how: Start) -> None:
        self._process, self._setpoint, self._direction = old._process, old._setpoint, old._direction
        for loop, was in zip(self._loops, old._loops, strict=True):
            loop.integral, loop.demand = was.integral, was.demand
            if loop.easing and was.easing:
                # A slow integral leaves a small error for long, which a new k1 would make a bump.
                small = abs(was.error) <= loop.easing.near
                hidden = was.easing.hidden + was.error * (1 - was.k1 / loop.k1) * small
                loop.easing.begin(now.setpoints[loop.sensor], hidden)

    def step(self, now: Now) -> dict[str, float]:
        period, process, (sensors, setpoints, previous) = self._period, self._process, now
        u, measured = model_inputs(self._sources, sensors, previous), {}
        for loop in self._loops:
            r = setpoints[loop.sensor]
            y = measured[loop.output] = sensors[loop.sensor]
            loop.error = error = r - y - loop.easing.step(r) if loop.easing else r - y
            switching = self._switch_error and self._switching(r, y, self._switch_error)
            self._setpoint = r  # Also without `switch_error`, which a retune may add.
            loop.added = 0.0 if switching else loop.k2 * error * period
            loop.integral += loop.added
            loop.v = (1 / period if switching else loop.k1) * error + loop.integral
        x = self._model.reconcile(process.x if process else self._x, measured)
        if process:
            process.x, self._u = x, u
        for loop in self._direct:
            loop.effect = effect = self._sensitivity(x, u, loop.output, loop, 0)
            loop.demand += period * loop.v / effect if effect else 0.0
            u[loop.input] = self._allowed(loop, previous)
        if len(self._dynamic) == 1:
            self._solve_one(x, u)
        elif self._dynamic:
            self._solve_many(x, u, previous)
        return {loop.actuator: loop.demand for loop in self._loops}

    def _allowed(self, loop: _Loop, previous: Values) -> float:
        """What the clamp will make of its demand."""
        low, high = loop.limits
        if loop.rate_limited:
            low, high = self.context.window(loop.actuator, previous[loop.actuator])
        return clip(loop.demand, low, high)

    def _switching(self, r: float, y: float, margin: float) -> bool:
        step = r - self._setpoint
        if abs(step) > margin:  # The small moves of a ramp are no steps.
            self._direction = math.copysign(1, step)
        if self._direction * (r - y) <= margin:
            self._direction = 0.0
        return self._direction != 0

    def _sensitivity(
        self, x: list[float], u: list[float], output: int, by: _Loop, order: int
    ) -> float:
        """How the actuator of the loop `by` changes this derivative of an output."""
        model, (low, high) = self._model, by.limits
        v, h = model.tapped(u), 1e-6 * (high - low)
        before = model.rate(x, v, output, order)
        for tap in by.taps:
            v[tap] += h
        return (model.rate(x, v, output, order) - before) / h

    def _solve_one(self, x: list[float], u: list[float]) -> None:
        model, (loop,) = self._model, self._dynamic
        v, misses = model.tapped(u), []

        def miss(value: float) -> float:
            for tap in loop.taps:
                v[tap] = value
            misses.append(model.rate(x, v, loop.output) - loop.v)
            return misses[-1]

        loop.demand = solve(miss, 0.0, loop.limits, model.affine, u[loop.input])
        loop.effect = misses[1] - misses[0]

    def _effects(self, x: list[float], u: list[float], loops: Sequence[_Loop]) -> list[list[float]]:
        """How the actuator of each of these loops changes the slope of each of their sensors."""
        return [[self._sensitivity(x, u, k.output, j, 1) for j in loops] for k in loops]

    def _solve_many(self, x: list[float], u: list[float], previous: Values) -> None:
        """Newton's method from the present inputs; one step is exact for an affine model.

        A loop whose actuator meets its limit drops out, and the others allow for that.
        """
        model, free = self._model, list(self._dynamic)
        for _ in range(len(free) + (0 if model.affine else _MOST_NEWTON_STEPS)):
            effects, v = self._effects(x, u, free), model.tapped(u)
            misses = [k.v - model.rate(x, v, k.output) for k in free]
            moves = least_squares(effects, misses).tolist()
            beyond, largest = {}, 0.0
            for row, loop in enumerate(free):
                index, (low, high) = loop.input, loop.limits
                loop.effect, loop.demand = effects[row][row], u[index] + moves[row]
                allowed = self._allowed(loop, previous)
                # Only a step that starts at the limit shows that a curved model needs to be there.
                if allowed != loop.demand and (model.affine or allowed == u[index]):
                    beyond[loop] = abs(loop.demand - allowed) / (high - low)
                u[index], largest = allowed, max(largest, abs(moves[row]) / (high - low))
            if beyond:
                free.remove(max(beyond, key=beyond.__getitem__))
            if not free or (not beyond and (model.affine or largest < 1e-7)):
                break

    def applied(self, outputs: Values, cut: Values) -> None:
        for loop in self._loops if cut else ():
            excess = cut.get(loop.actuator, 0.0)
            if excess * loop.effect * loop.added > 0:
                loop.integral -= loop.added
            loop.demand -= excess
        if self._process:
            for loop in self._loops:
                self._u[loop.input] = outputs[loop.actuator]
            self._process.step(self._u)

    def terms(self) -> dict[str, float]:
        terms = {}
        for loop in self._loops:
            terms[loop.v_name], terms[loop.integral_name] = loop.v, loop.integral
        return terms

    def loops(self) -> list[tuple[str, list[str]]]:
        return [(loop.sensor, [loop.actuator]) for loop in (*self._direct, *self._dynamic)]

    def warnings(self) -> Iterator[Problem]:
        key = "tau" if self.params.k1 is None else "k1"
        yield from too_fast(self, key, 1 / max(loop.k1 for loop in self._loops))
        for k1, k2 in zip(*self.params.gains(), strict=True):
            if k2 * self.context.period > k1:
                yield from too_fast(self, "xi" if self.params.k1 is None else "k2", k1 / k2)
        for loop in self._dynamic:
            if loop.k1 * (delay := self.context.transfer(loop.actuator, loop.sensor).delay) > 1:
                message = (
                    f"k1 is above 1 / delay ({delay:g} s), which this law ignores; "
                    "lower it, or use constrained-inverse"
                )
                yield Problem(key, message, warning=True)
