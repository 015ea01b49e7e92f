"""Several controllers as one: side by side, in cascades, or under an override selector.

Outer loops step first, and their `applied` is called last. Whatever limited a loop's demand reaches
it as a `cut`, just as from the clamp: a set-point's limits and ramp, a saturated inner loop, or the
selector's choice of another loop. So each loop's own anti-windup covers them all.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal, Self

from rigd.control.base import (
    Context,
    Controller,
    Now,
    Prediction,
    Section,
    Selector,
    Start,
    Values,
    clip,
)
from rigd.control.registry import build
from rigd.control.support.loop_graph import LoopGraph
from rigd.control.support.structure import SUFFIX, channels, overrides, steered
from rigd.spec.declare import Invalid, Problem, invalid, param, unknown


class MultiloopParams(Section):
    loops: list[str] = param("Other controllers of this rig.", wiring=True, min_length=1)
    choose: Literal["min", "max"] | None = param(
        "Where loops drive the same thing, the demand that wins.", None, wiring=True
    )

    def members(self) -> Sequence[str]:
        return self.loops


def _members(params: MultiloopParams, context: Context) -> dict[str, Controller]:
    for name in params.loops:
        if name not in context.sections:
            message = unknown("controller", name, context.sections)
            raise invalid("loops", message, needs=f"controllers.{name}")
        if context.sections[name].members():
            raise invalid("loops", f"{name} is a multiloop itself; list its loops here")
        if params.loops.count(name) > 1:
            raise invalid("loops", f"names {name} twice")
    drives = [d for name in params.loops for d in channels(context.sections[name], "drive")]
    loops = {}
    for name in params.loops:
        section = context.sections[name]
        shared = any(drives.count(drive) > 1 for drive in channels(section, "drive"))
        try:
            loops[name] = build(section, replace(context, under_selector=shared))
        except Invalid:
            message = f"controller {name} has errors"
            raise invalid("loops", message, needs=f"controllers.{name}") from None
    return loops


class _TermNames(dict[str, str]):
    """From the name of a loop's term to `LOOP.TERM`. Each is put together once."""

    def __init__(self, loop: str) -> None:
        self._loop = loop

    def __missing__(self, term: str) -> str:
        return self.setdefault(term, f"{self._loop}.{term}")


def _not_finite(loop: str, drive: str, demand: float) -> ValueError:
    return ValueError(f"the demand of {loop} for {drive} is {demand}")


class Multiloop(Controller):
    """It has no tuning of its own: retune a loop by that loop's name."""

    Params = MultiloopParams

    def __init__(self, params: MultiloopParams, context: Context) -> None:
        self.params, self.context = params, context
        listed = _members(params, context)
        self._graph = graph = LoopGraph(listed, context, bool(params.choose))
        self._loops = {name: listed[name] for name in graph.order}
        self._choose: Callable[..., float] = max if params.choose == "max" else min
        others = {*graph.inner, *overrides(loop.params for loop in listed.values())}
        self.measures = [y for loop in listed.values() for y in loop.measures if y not in others]
        self.drives = [drive for drive in graph.drivers if not steered(drive)]
        self.reads = [name for loop in listed.values() for name in loop.reads]
        self.cycles_by_design = any(loop.cycles_by_design for loop in listed.values())
        self.remembers = max(loop.remembers for loop in listed.values())
        self.structure.inner_sensors = list(graph.inner)
        for drive in graph.shared[:1]:
            sensors = [listed[name].measures[0] for name in graph.drivers[drive]]
            self.structure.selector = Selector(sensors, drive, self._choose)
        #: Without a cascade or a selector, no loop has a bearing on another.
        self._side_by_side = not (graph.inner or graph.shared)
        self._term_names = {name: _TermNames(name) for name in self._loops}
        #: Of the last step: each loop's demands, the chosen ones, and the inner loops' errors.
        self._demands: dict[str, dict[str, float]] = {}
        self._chosen: dict[str, float] = {}
        self._errors: dict[str, float] = {}

    def _inside(self, now: Now) -> Now:
        """The sample as the loops see it."""
        inner = self.structure.inner_setpoints
        virtual = {name + SUFFIX: value for name, value in inner.items()}
        return Now(now.sensors, {**now.setpoints, **inner}, {**now.outputs, **virtual})

    def start(self, now: Now, how: Start) -> None:
        inner_setpoints = self.structure.inner_setpoints = {}
        for sensor, (inner, *_) in self._graph.inner.items():
            at_rest = self._loops[inner].resting_setpoint(now, how)
            inner_setpoints[sensor] = clip(
                at_rest, *self._graph.context_of(sensor).limits[sensor + SUFFIX]
            )
        now = self._inside(now)
        for loop in self._loops.values():
            loop.start(now, how)
        for drive in () if how.cold else self._graph.shared:
            self._start_overrides(drive, now, how)

    def _start_overrides(self, drive: str, now: Now, how: Start) -> None:
        """A loop that is not selected starts with no error, so that its integral is the output."""
        loops, asked = [self._loops[name] for name in self._graph.drivers[drive]], []
        no_error = [
            now._replace(setpoints={**now.setpoints, **{y: now.sensors[y] for y in loop.measures}})
            for loop in loops
        ]
        for loop, at_rest in zip(loops, no_error, strict=True):
            loop.start(at_rest, how)
            asked.append(loop.step(now)[drive])
        present = now.outputs[drive]
        for loop, at_rest, demand in zip(loops, no_error, asked, strict=True):
            selected = demand in (self._choose(asked), self._choose(demand, present))
            loop.start(now if selected else at_rest, how)

    def has_law_of(self, old: Self) -> bool:
        return all(loop.has_law_of(old._loops[name]) for name, loop in self._loops.items())

    def inherit(self, old: Self, now: Now, how: Start) -> None:
        self.structure.inner_setpoints = old.structure.inner_setpoints.copy()
        same_model = self.context.model is old.context.model
        for name, before in old._loops.items():
            if same_model and before.params == self._loops[name].params:
                self._loops[name] = before
            else:
                self._loops[name].inherit(before, self._inside(now), how)

    def step(self, now: Now) -> dict[str, float]:
        if not self._side_by_side:
            return self._step_coupled(now)
        demands = {}
        for name, loop in self._loops.items():
            for drive, demand in loop.step(now).items():
                if not math.isfinite(demand):
                    raise _not_finite(name, drive, demand)
                demands[drive] = demand
        return demands

    def _step_coupled(self, now: Now) -> dict[str, float]:
        chosen: dict[str, float] = {}
        now, inner = self._inside(now), self.structure.inner_setpoints
        for name, loop in self._loops.items():
            for sensor in loop.measures:
                if (drive := sensor + SUFFIX) in chosen:
                    window = self._graph.context_of(sensor).window(drive, now.outputs[drive])
                    inner[sensor] = setpoint = clip(chosen[drive], *window)
                    self._errors[sensor] = setpoint - now.sensors[sensor]
                    now = now._replace(setpoints={**now.setpoints, sensor: setpoint})
            self._demands[name] = loop.step(now)
            for drive, demand in self._demands[name].items():
                if not math.isfinite(demand):  # The selector or a limit would hide it.
                    raise _not_finite(name, drive, demand)
                if drive in self.structure.forced and name == self._graph.drivers[drive][0]:
                    demand = self.structure.forced[drive]
                chosen[drive] = self._choose(chosen.get(drive, demand), demand)
        self._chosen = chosen
        return {drive: demand for drive, demand in chosen.items() if not steered(drive)}

    def applied(self, outputs: Values, cut: Values) -> None:
        if not self._side_by_side:
            self._applied_coupled(outputs, cut)
            return
        for loop in reversed(self._loops.values()):
            loop.applied(outputs, {u: cut[u] for u in loop.drives if cut.get(u)} if cut else cut)

    def _applied_coupled(self, outputs: Values, cut: Values) -> None:
        outputs, cut, inner = dict(outputs), dict(cut), self.structure.inner_setpoints
        for name, loop in reversed(self._loops.items()):
            own = {
                drive: amount
                for drive, demand in self._demands[name].items()
                if (amount := demand - self._chosen[drive] + cut.get(drive, 0.0))
            }
            loop.applied(outputs, own)
            for sensor in loop.measures:
                if (drive := sensor + SUFFIX) in self._chosen:
                    outputs[drive] = inner[sensor] - loop.unmet(self._errors[sensor], own)
                    cut[drive] = self._chosen[drive] - outputs[drive]

    def opposed(self) -> Sequence[tuple[str, str]]:
        return [pair for loop in self._loops.values() for pair in loop.opposed()]

    def terms(self) -> dict[str, float]:
        terms = {}
        for name, loop in self._loops.items():
            names = self._term_names[name]
            for term, value in loop.terms().items():
                terms[names[term]] = value
        for drive in self._graph.shared:
            for name in self._graph.drivers[drive]:
                wins = self._demands[name].get(drive) == self._chosen.get(drive)
                terms[f"{name}.chosen"] = float(wins)
        return terms

    def learnt(self) -> dict[str, float]:
        loops = self._loops.items()
        return {f"{name}.{key}": v for name, loop in loops for key, v in loop.learnt().items()}

    def recall(self, learnt: Values) -> None:
        for name, loop in self._loops.items():
            own = (key for key in learnt if key.startswith(f"{name}."))
            loop.recall({key.removeprefix(f"{name}."): learnt[key] for key in own})

    def reset_times(self) -> dict[str, float]:
        times = (each for loop in self._loops.values() for each in loop.reset_times().items())
        return {drive: time for drive, time in times if not steered(drive)}

    def integral_time(self, sensor: str) -> float | None:
        times = (loop.integral_time(sensor) for loop in self._loops.values())
        return max(filter(None, times), default=None)

    def dead_band(self, sensor: str) -> float:
        return max(loop.dead_band(sensor) for loop in self._loops.values())

    def prediction(self) -> Prediction | None:
        for loop in self._loops.values():
            if prediction := loop.prediction():
                return prediction
        return None

    def alarm(self) -> str | None:
        for loop in self._loops.values():
            if alarm := loop.alarm():
                return alarm
        return None

    def loops(self) -> list[tuple[str, list[str]]]:
        pairs = (pair for loop in self._graph.listed.values() for pair in loop.loops())
        return [(sensor, self._graph.actuators(drives)) for sensor, drives in pairs]

    def allocate(self, effort: float, now: Now) -> dict[str, float] | None:
        own = (loop for loop in self._loops.values() if set(loop.drives) == set(self.drives))
        return next((found for loop in own if (found := loop.allocate(effort, now))), None)

    def warnings(self) -> Iterator[Problem]:
        return self._graph.warnings()

    def accept(self, ticket: str, result: Any) -> None:
        for loop in self._loops.values():
            loop.accept(ticket, result)
