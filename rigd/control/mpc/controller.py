"""The controller `mpc`."""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from rigd.control.base import Context, Controller, Now, Prediction, Start, Values, clip
from rigd.control.mpc.curves import Chatter
from rigd.control.mpc.design import KNOTS
from rigd.control.mpc.dynamics import Array, Dynamics
from rigd.control.mpc.estimator import Estimator
from rigd.control.mpc.learning import Learner
from rigd.control.mpc.params import MpcParams
from rigd.control.mpc.planner import MovePlan
from rigd.control.mpc.ringing import SLOWEST
from rigd.control.mpc.scheduling import Redesign
from rigd.control.support.tuning_checks import too_fast
from rigd.spec.declare import Invalid, Problem, invalid, unknown
from simplant.transfer import Transfer

#: It follows its last plan for so many samples without a new one, and then gives up.
_MOST_FAILURES = 3
#: A sample may take this share of the period, by an estimate from the problem's size.
_SHARE = 0.4
#: At a takeover, an error of under this share of the reach is let in over so many responses.
_AT_REST, _EASES_IN = 0.005, 15
#: Until a step has tested the model, it aims short by this share of the way.
_WITHHELD = 0.4
#: Crossings of a flat region count for so many times the dead time and response.
_CHATTER_MEMORY = 100
_LONGEST_MEMORY = 600
_SHOWN_POINTS = 16


def _within(value: float, low: float, high: float) -> float:
    """A valve that is to be shut is shut, whatever the solver's rounding."""
    near = 1e-9 * (high - low)
    return low if value < low + near else high if value > high - near else value


class Mpc(Controller):
    """Offset-free MPC by a disturbance model, as in Pannocchia and Rawlings, "Disturbance Models
    for Offset-Free Model-Predictive Control". `planner` has the cost, and `estimator` the filter.
    """

    Params = MpcParams
    params: MpcParams
    measures_count = drives_count = (1, 8)
    awaits_model = True

    def __init__(self, params: MpcParams, context: Context, verified: bool = True) -> None:
        """One that is not `verified` stable is quick to make, and only good for `stopping`."""
        super().__init__(params, context)
        model = context.need_model()
        for name in (*self.measures, *self.drives):
            context.position(name)
        if problems := list(self._problems()):
            raise Invalid(*problems)
        kept = [name for name in params.keep if name not in self.measures]
        self._sensors = [*self.measures, *(name for name in kept if name in context.sensors)]
        self._outputs = [*self._sensors, *(name for name in kept if name not in context.sensors)]
        self.reads = [*self._sensors, *context.disturbances()]
        self._dynamics = dynamics = Dynamics(context, self.drives, self._outputs)
        self._check_size(len(context.operating_point().x))
        with np.errstate(all="ignore"):
            self._schedule = schedule = Redesign(params, dynamics, verified)
        self._design, self._planner = schedule.design, schedule.planner
        self._learner = learner = Learner(dynamics, self._design)
        gaps = [context.gaps.get(name, 0.0) / context.period for name in self._sensors]
        self._slow = any(gaps)
        self._estimator = Estimator(dynamics, self._design, gaps, learner.length, schedule.peaks)
        self._actuators = np.array([name in context.limits for name in model.inputs])
        self.remembers = int(
            min(2 * self._design.delays.max() + 20 * self._design.response, _LONGEST_MEMORY)
        )
        #: By actuator, while its flat regions are still compensated.
        self._chatter = {j: Chatter(c) for j, c in dynamics.curves.items() if c.flat.any()}
        self._uncompensated: list[int] = []
        self._spans, self._failures, self._why = dynamics.span.tolist(), 0, ""

    def _problems(self) -> Iterator[Problem]:
        params, outputs = self.params, self.context.need_model().outputs
        for key, kind, known in (
            ("keep", "model output", list(outputs)),
            ("weights", "sensor or actuator of this controller", [*self.measures, *self.drives]),
            ("prefer", "actuator of this controller", self.drives),
        ):
            for name in getattr(params, key).keys() - known:
                yield Problem(f"{key}.{name}", unknown(kind, name, known))
        for name, weight in params.weights.items():
            if not 1e-6 <= weight <= 1e6:
                yield Problem(f"weights.{name}", f"{weight:g} is too far from 1; use 1e-6 to 1e6")

    def _check_size(self, states: int) -> None:
        """By counts, so that a file is good or bad on every PC. A slow one takes this long."""
        unknowns, taps = KNOTS * len(self.drives), len(self._dynamics.model.taps)
        rows = 48 * len(self.params.keep) + unknowns
        delay = max(delay for _, delay in self._dynamics.model.taps) / self.context.period
        work = 800 + 60 * taps * len(self._outputs) + 0.1 * states**3 + 0.01 * unknowns**2 * rows
        seconds = 1e-6 * (work + 0.01 * delay * taps)
        if seconds > _SHARE * self.context.period:
            size = f"{states} states and {len(self.drives)} actuators"
            cause = f"with {size}, a sample may take {seconds * 1e3:.2g} ms"
            remedy = f"use a period of {1.05 * seconds / _SHARE:.2g} s or more"
            raise invalid("type", f"is too large for the period: {cause}; {remedy}")

    def _inputs(self, now: Now) -> Array:
        return np.array(self._dynamics.effective(self.context.inputs(now)), float)

    def _readings(self, now: Now) -> Array:
        return np.array([now.sensors[name] for name in self._sensors])

    def start(self, now: Now, how: Start) -> None:
        """What it has learnt of the plant stays."""
        past = [*self.context.outlook.past(self.remembers, self.reads, self.drives), now]
        inputs = [self._inputs(each) for each in past]
        # A sample has the outputs from before it, but the disturbances from its own time on.
        earlier = [
            np.where(self._actuators, a, b)
            for a, b in zip(inputs, [inputs[0], *inputs], strict=False)
        ]
        estimator = self._estimator
        estimator.use(*self._learner.taps())
        with np.errstate(all="ignore"):
            estimator.start(earlier, [self._readings(each) for each in past])
        self._learner.start(estimator)
        self._schedule.start()
        self._before: Array | None = None
        self._applied: Values = {}
        self._last: list[float] = inputs[-1][self._dynamics.inputs].tolist()
        self._hold()
        self._failures = 0
        self._setpoints = [now.setpoints[name] for name in self.measures]
        errors = self._setpoints - self._readings(now)[: len(self.measures)]
        near = np.abs(errors) <= _AT_REST * np.abs(self._design.effects).max(axis=1)[: len(errors)]
        self._hidden: list[float] = (errors * near * (not how.cold)).tolist()
        self._withheld = [0.0] * len(errors)
        for row in np.flatnonzero(~near).tolist() if how.cold else ():
            self._begin_step(row, now)

    def _begin_step(self, row: int, now: Now) -> None:
        """The plant may be stronger than its model, which the dead time hides until too late."""
        name, params = self.measures[row], self.params
        for chatter in self._chatter.values():
            chatter.forget()
        planned = self.context.outlook.setpoint(name, np.zeros(1)) is not None
        self._learner.open_window(params.learn and not (params.response or planned))
        if self._dynamics.rows[row] not in self._dynamics.model.feedthrough:  # That shows at once.
            self._withheld[row] = _WITHHELD * (now.setpoints[name] - now.sensors[name])

    def inherit(self, old: Self, now: Now, how: Start) -> None:
        if old.params == self.params:
            vars(self).update(vars(old), context=self.context)
            return
        for drive in old._uncompensated:
            self._stop_compensating(drive)
        if self.params.learn:
            self._learner.recall(old._learner.gains, old._learner.shifts, old._learner.lag)
        self._learner.tested |= old._learner.tested
        self._withheld = [0.0] * len(self.measures)
        self._schedule.inherit(old._schedule)
        estimator = self._estimator
        estimator.use(*self._learner.taps())
        estimator.inherit(old._estimator, self._readings(now))
        self._learner.start(estimator)
        self._before, self._applied, self._last = old._before, old._applied, old._last
        self._setpoints, self._hidden = old._setpoints, old._hidden
        self._hold()

    def _hold(self) -> None:
        """The plan to fall back on until there is one."""
        self._plan = MovePlan(np.zeros(1), self._last.copy(), np.zeros(len(self._last)))
        self._planned = False

    def learnt(self) -> dict[str, float]:
        learner, found = self._learner, {}
        for name, gain, shift in zip(self.drives, learner.gains, learner.shifts, strict=True):
            if gain != 1 or shift:
                found[f"{name}.gain"] = float(gain)
                found[f"{name}.added_delay"] = float(shift) * self.context.period
        found |= {f"{self.drives[drive]}.uncompensated": 1.0 for drive in self._uncompensated}
        if learner.lag != 1:
            found["lag"] = learner.lag
        if learner.tested and not found:
            found["tested"] = 1.0
        if (slowdown := self._schedule.detuning.slowdown) > 1:
            found["slowed_by"] = slowdown
            found["slowed_from"] = self._schedule.first.response * self.context.period
        return found

    def recall(self, learnt: Values) -> None:
        if not self.params.learn:
            return
        for drive, name in enumerate(self.drives):
            if learnt.get(f"{name}.uncompensated"):
                self._stop_compensating(drive)
        period, schedule = self.context.period, self._schedule
        gains = np.array([learnt.get(f"{name}.gain", 1.0) for name in self.drives])
        delays = np.array([learnt.get(f"{name}.added_delay", 0.0) for name in self.drives])
        self._learner.recall(gains, delays / period, learnt.get("lag", 1.0))
        self._learner.tested |= bool(learnt.get("tested"))
        if math.isclose(learnt.get("slowed_from", 0.0), schedule.first.response * period):
            schedule.detuning.slowdown = clip(learnt.get("slowed_by", 1.0), 1.0, SLOWEST)

    def _stop_compensating(self, drive: int) -> None:
        """What was learnt during the chatter is dropped."""
        if self._chatter.pop(drive, None):
            self._dynamics.stop_compensating(drive)
            self._uncompensated.append(drive)
            self._learner = Learner(self._dynamics, self._schedule.first)
            self._learner.retune(self._design)

    def _watch_flat_regions(self, now: Now) -> None:
        memory = _CHATTER_MEMORY * (self._design.dead + self._design.response)
        for drive, chatter in list(self._chatter.items()):
            if chatter.add(now.outputs[self.drives[drive]], memory):
                self._stop_compensating(drive)
                self.start(now, Start(False, {}))

    def step(self, now: Now) -> dict[str, float]:
        if self._chatter and self.params.learn:
            self._watch_flat_regions(now)
        try:
            with np.errstate(all="ignore"):
                self._plan = self._new_plan(now)
            self._failures, self._planned, demand = 0, True, self._plan.first(self._spans)
        except (ArithmeticError, ValueError) as error:
            self._failures, self._why, self._planned = self._failures + 1, str(error), False
            if self._failures > _MOST_FAILURES:
                raise ArithmeticError(f"no plan for {self._failures} samples: {error}") from None
            demand = [float(u) for u in self._plan.at(self._failures, self._spans)]
        outputs, self._last = {}, demand
        for drive, name in enumerate(self.drives):
            demand[drive] = _within(demand[drive], *self.context.limits[name])
            outputs[name] = self._dynamics.output(drive, demand[drive])
        return outputs

    def _new_plan(self, now: Now) -> MovePlan:
        inputs = self._inputs(Now(now.sensors, now.setpoints, {**now.outputs, **self._applied}))
        before, self._before = self._before, inputs
        if before is not None:
            # The disturbances of the period that has passed are those read at its start.
            disturbed = len(self.reads) > len(self._sensors)
            self._estimate(now, np.where(self._actuators, inputs, before) if disturbed else inputs)
        schedule, estimator = self._schedule, self._estimator
        wanted = self._wanted(now)
        slopes = schedule.slopes(estimator, inputs, wanted[0])
        if schedule.renew(self._learner.added_delay):
            self._design, self._planner = schedule.design, schedule.planner
            estimator.retune(self._design)
            self._learner.retune(self._design)
            wanted = self._wanted(now)
        self._planner.begin(estimator, inputs, slopes)
        return self._planner.plan(wanted, self._last)

    def _estimate(self, now: Now, inputs: Array) -> None:
        intervals, estimator = self.context.intervals, self._estimator
        fresh = (
            np.array([intervals.get(n) != 0 for n in self._sensors], float) if self._slow else None
        )
        estimator.advance(inputs)
        readings = [now.sensors[name] for name in self._sensors]
        estimator.correct(np.array(readings), fresh)
        errors = [r - y for r, y in zip(self._setpoints, readings, strict=False)]
        self._schedule.observe(estimator, readings, errors, fresh, self._learner.explains)
        if self.params.learn:
            self._learner.observe(estimator)

    def _wanted(self, now: Now) -> list[float | Array]:
        """By sensor: its set-point, or that by point if it is going to move."""
        times = self._planner.preview(self._estimator.delays)
        wanted: list[float | Array] = []
        for row, name in enumerate(self.measures):
            if (setpoint := now.setpoints[name]) != self._setpoints[row]:
                self._schedule.setpoint_moved(row, setpoint - self._setpoints[row])
                self._setpoints[row], self._hidden[row] = setpoint, 0.0
                self._begin_step(row, now)
            ahead = self.context.outlook.setpoint(name, times)
            self._withheld[row] *= self._learner.testing
            short = self._hidden[row] + self._withheld[row]
            wanted.append((setpoint if ahead is None else ahead) - short)
            self._hidden[row] *= math.exp(-1 / (_EASES_IN * self._design.response))
        return wanted

    def applied(self, outputs: Values, cut: Values) -> None:
        self._applied = {name: outputs[name] for name in self.drives}
        if cut:
            dynamics = self._dynamics
            for drive, name in enumerate(self.drives):
                let_through = dynamics.output(drive, self._last[drive]) - cut.get(name, 0.0)
                self._last[drive] = dynamics.effect(drive, let_through)

    def terms(self) -> dict[str, float]:
        estimator, dynamics, terms = self._estimator, self._dynamics, {}
        if self._failures:
            return {}
        gains, shifts = self._learner.gains.tolist(), self._learner.shifts.tolist()
        loads = estimator.loads.tolist()
        for drive, name in enumerate(self.drives):
            tap = int(dynamics.owner[:, drive].argmax())
            # As the plant has it: gain * output + load.
            offset = (1 - estimator.gains[tap]) * estimator.origin[tap]
            terms[f"{name}.load"] = loads[drive] + float(offset)
            terms[f"{name}.gain"] = gains[drive]
            terms[f"{name}.delay"] = dynamics.model.taps[tap][1] + shifts[drive] * dynamics.period
        terms["lag"], terms["response"] = self._learner.lag, self._design.response * dynamics.period
        return terms | {
            f"{n}.bias": b for n, b in zip(self._sensors, estimator.biases.tolist(), strict=True)
        }

    def alarm(self) -> str | None:
        return (
            f"follows its last plan, as it found no new one: {self._why}"
            if self._failures
            else None
        )

    def prediction(self) -> Prediction | None:
        if not self._planned:
            return None
        planner, points = self._planner, self._planner.points
        shown = np.unique(np.linspace(0, len(points) - 1, _SHOWN_POINTS - 1).astype(int))
        shown = shown[points[shown] > 0]
        times = np.append(0.0, points[shown])
        paths = np.column_stack([planner.now, planner.path(self._plan)[:, shown]])
        plans = self._plan.at(times, self._spans)
        for drive, curve in self._dynamics.curves.items():
            plans[drive] = np.interp(plans[drive], curve.effects, curve.outputs)
        named = zip((*self._outputs, *self.drives), (*paths, *plans), strict=True)
        return Prediction((times * self.context.period).tolist(), {n: v.tolist() for n, v in named})

    def stopping(self, now: Now) -> Prediction:
        """For another controller: the steady inputs that best stop the plant, and its path."""
        self.start(now, Start(False, {}))
        planner, inputs = self._planner, self._inputs(now)
        estimator, dynamics = self._estimator, self._dynamics
        oldest, *_ = *self.context.outlook.past(self.remembers, (), self.drives), now
        with np.errstate(all="ignore"):
            slopes = estimator.relinearise(estimator.present_taps(inputs))
            planner.begin(estimator, inputs, slopes)
            usual = [dynamics.effect(j, oldest.outputs[u]) for j, u in enumerate(self.drives)]
            holding, paths = planner.stop(estimator, np.array(usual))
            stopped = inputs.copy()
            stopped[dynamics.inputs] = holding
            # The planner has no points within the dead time, in which earlier moves still arrive.
            dead = min(int(planner.points[0]) - 1, _LONGEST_MEMORY)
            early, outputs = estimator.run_ahead(stopped, dead)
        times = np.concatenate([[0.0], early, planner.points + 1e-9]) * self.context.period
        paths = np.column_stack([planner.now, *outputs, paths])
        named = dict(zip(self._outputs, paths.tolist(), strict=True))
        held = {
            u: [dynamics.output(j, float(holding[j]))] * len(times)
            for j, u in enumerate(self.drives)
        }
        return Prediction(times.tolist(), named | held)

    def loops(self) -> list[tuple[str, list[str]]]:
        """With as many of each, they are paired by their effects."""
        effects = self._design.early_effects[: len(self.measures)]
        effects = effects / np.maximum(effects.max(axis=1, keepdims=True), 1e-300)
        if len(self.drives) != len(self.measures):
            ranked = (
                sorted(np.flatnonzero(row), key=lambda j: (row[j] < 0.1, j)) for row in effects
            )
            return [
                (y, [self.drives[j] for j in js])
                for y, js in zip(self.measures, ranked, strict=True)
            ]
        pairs, left = {}, effects / effects.sum(axis=1, keepdims=True)
        for _ in self.measures:
            row, column = np.unravel_index(left.argmax(), left.shape)
            pairs[int(row)] = int(column if effects[row, column] else effects[row].argmax())
            left[row], left[:, column] = -1, -1
        return [(y, [self.drives[pairs[row]]]) for row, y in enumerate(self.measures)]

    def closed_loop(self) -> Transfer:
        period = self.context.period
        return Transfer(
            1.0, (1.3 * self._design.response * period,), delay=self._design.points[0] * period
        )

    def warnings(self) -> Iterator[Problem]:
        if self.params.response:
            yield from too_fast(self, "response", self.params.response, 0.5)
