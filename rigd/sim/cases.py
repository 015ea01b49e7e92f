"""The test cases of a rehearsal: each has an operating point, a set-point step and a load.

The first starts at the present set-points. Further ones make each part of the controller act
that is idle there: the other side of a split range, an override, the points of a gain schedule.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rigd.control.base import Context
from rigd.control.registry import build
from rigd.control.split import Split
from rigd.control.support.stability import near_term, sign_of
from rigd.control.support.structure import alone
from rigd.core.settings import Settings
from rigd.errors import FileError
from rigd.files.rig import Rig
from rigd.sim.model_rig import Values, begin
from rigd.sim.steady_states import MARGIN, SteadyStates
from rigd.spec.declare import Invalid
from simplant.transfer import Transfer

#: The step and the load are worth these shares of the actuator's range.
_STEP, _LOAD = 0.1, 0.05
#: Where an idle actuator of a split range is put to work, as shares of its range.
_SIDE_SHARES = 0.3, 0.15, 0.06
#: Each loop's step is this share of the one before. Equal steps on like loops would excite only
#: their common mode.
_NEXT_STEP = 0.7
#: The step is cut to these shares until it is clear of interlocks and limits.
_STEP_SHARES, _SMALL_STEP = (1, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001), 0.02
#: A step of this share of a thermostat's hysteresis makes it switch.
_PAST_BAND = 0.6


@dataclass(frozen=True)
class Case:
    """From `start`, a set-point step to `targets`, and then a load."""

    rig: Rig
    controller: str
    #: What sets it apart, as in "with cooler at work"; empty for the main one.
    label: str
    #: Every set-point at the start; and those that are stepped, after the step.
    start: Values
    targets: Values
    #: By stepped sensor: the actuators that should move it.
    loops: Mapping[str, list[str]]
    #: Unmeasured offsets of actuators: from the start, and after the step's response.
    bias: Values
    load: Values
    #: The delay plus the dominant time constant of the slowest path, in seconds.
    time_scale: float
    #: The longest integral time of the stepped loops; 0 if they have none.
    integral_time: float
    #: Whether the controller swings about its set-point by design.
    cycles: bool
    #: False for a plant with no steady state, which starts cold.
    settled: bool
    #: The actuators that are off their limits at the start.
    unsaturated: list[str]
    #: Whether its feedback is positive at the start. It may still find a steady state elsewhere.
    wrong_sign: bool
    #: Whether it is a single loop on a plant without an inverse response.
    direct: bool
    #: For linearising the model at the start.
    context: Context


class CasePlanner:
    """`rig` is `on_model`, and `outputs` are the present ones. Raises `FileError` and `Invalid`."""

    def __init__(self, rig: Rig, settings: Settings, controller: str, outputs: Values) -> None:
        self._rig, self._settings, self._name = rig, settings, controller
        self._law = law = settings.controllers[controller]
        if why := alone(controller, law):
            raise FileError("", [why])
        self._limits = rig.context.limits
        self._loops = {y: us for y, us in law.loops() if y in law.measures}
        self.overrides = {
            y: us for y, us in law.loops() if y not in (*law.measures, *law.structure.inner_sensors)
        }
        self._steady = rig.context.operating_point().steady
        self._states = SteadyStates(rig, settings, controller, self._loops, self.overrides)
        #: The values of the actuators that the controller leaves alone.
        self.held, self._start = self._states.find_start(outputs)
        self._prepared = self._states.with_held(self.held)

    def main(self) -> Case:
        return self._case("", self._start, self._loops, {})

    def may_hide_cycle(self, main: Case) -> bool:
        """Whether a thermostat may not switch in this case, or may cycle clear of an interlock."""
        law, watched = self._law, {lock.sensor for lock in self._rig.interlocks.values()}
        small = any(abs(r - main.start[y]) <= law.dead_band(y) / 2 for y, r in main.targets.items())
        thermostat = main.cycles and main.settled and not law.structure.inner_sensors
        return thermostat and (small or not watched.isdisjoint(main.loops))

    def toward_start(self, label: str) -> Case:
        """The main case's step in reverse, and from outside a thermostat's band."""
        main, start = self.main(), dict(self._start)
        if not self._steady or any(r != self._settings.setpoints[y] for y, r in start.items()):
            raise FileError("", ["the model cannot hold that set-point"])
        for y, r in main.targets.items():
            step = r - start[y]
            start[y] += math.copysign(max(abs(step), _PAST_BAND * self._law.dead_band(y)), step)
        if not self._states.can_hold(start, self._loops, self.held, {}):
            raise FileError("", ["the model has no steady state outside the hysteresis"])
        targets = {y: self._start[y] for y in main.targets}
        return replace(main, label=label, start=start, targets=targets)

    def linearly_unstable(self, case: Case) -> bool:
        """By the warnings of `rigd check`, but at the case's own operating point."""
        sections, laws = self._rig.controllers, self._settings.controllers
        # Those warnings cover only linear laws, and the first actuator of each.
        linear = all(laws[name].linear() for name in sections[self._name].members())
        first = all(us[0] in case.unsaturated for us in case.loops.values())
        if not (case.settled and linear and first):
            return False
        case.context.operating_point()  # It is found with the outputs pinned, and then kept.
        context = replace(case.context, limits=self._limits, sections=sections, _analyses={})
        warnings = (each.message for each in build(sections[self._name], context).warnings())
        return any("loop is unstable" in each or "will run away" in each for each in warnings)

    def _case(
        self, label: str, start: Values, loops: Mapping[str, list[str]], bias: Values
    ) -> Case:
        core, plant = begin(self._prepared, self._name, start, bias, self._steady)
        outputs, targets, load = core.outputs, dict(start), dict(bias)
        inside = self._states.bounds({}, MARGIN)
        unsaturated = [u for u in self._law.drives if inside[u][0] < outputs[u] < inside[u][1]]
        context = self._context_at(
            plant.truth, {u: v + bias.get(u, 0.0) for u, v in outputs.items()}
        )
        scales, wrong_sign = [0.0], False
        for place, (sensor, actuators) in enumerate(loops.items()):
            actuator = next((u for u in actuators if u in unsaturated), actuators[0])
            path, (low, high) = self._path(context, actuator, sensor), self._limits[actuator]
            room = math.copysign(high - low, (low + high) / 2 - outputs[actuator])
            steps = ((part, s * _NEXT_STEP**place) for part, s in self._steps(sensor, room, path))
            share, step = next(
                each for each in steps if self._step_is_safe(targets, sensor, each[1], loops, bias)
            )
            targets[sensor] += step
            # Where interlocks leave room for hardly any step, no tuning could bear the whole load.
            size = _LOAD * (share if share < _SMALL_STEP else 1.0)
            load[actuator] = bias.get(actuator, 0.0) - size * room
            scales += [path.time_scale]
            if (law := self._law.linear()) and len(actuators) == 1 and path.stable:
                wrong_sign = sign_of(law, self._rig.period) * path.gain < 0
            scales += (self._path(self._rig.context, u, sensor).time_scale for u in actuators[1:])
        stepped = {sensor: targets[sensor] for sensor in loops}
        return Case(
            rig=self._prepared,
            controller=self._name,
            label=label,
            start=start,
            targets=stepped,
            loops=loops,
            bias=bias,
            load=load,
            time_scale=max(scales),
            integral_time=max(self._law.integral_time(sensor) or 0.0 for sensor in loops),
            cycles=self._law.cycles_by_design,
            settled=self._steady,
            unsaturated=unsaturated,
            wrong_sign=wrong_sign,
            direct=self._steady and len(self._law.measures) == 1 and not path.unstable_zeros,
            context=context,
        )

    def _context_at(self, truth: Values, inputs: Values) -> Context:
        """The context in which the model is linearised at this steady state."""
        context = self._rig.context
        if not self._steady:
            return context
        levels = {name: truth[name] for name in self._law.measures}
        model = self._rig.plant().model
        pinned = self._states.bounds(inputs)
        return replace(
            context,
            model=model,
            setpoints=levels,
            goals=[*levels],
            limits=pinned,
            _points=[],
            _paths={},
        )

    def _path(self, context: Context, actuator: str, sensor: str) -> Transfer:
        try:
            path = context.seen(actuator, sensor)
        except Invalid:  # It starts on a flat stretch, or at a peak.
            path = self._rig.context.seen(actuator, sensor)
        return path if self._steady else near_term(path, self._rig.period)

    def _steps(self, sensor: str, room: float, path: Transfer) -> Iterator[tuple[float, float]]:
        """The steps to try, each after its share of the full one.

        `room` is the actuator's range, signed toward its middle.
        """
        slow = (1 if path.integrators else 0.01) / max(path.time_scale, 20 * self._rig.period)
        gain = float(np.abs(path.response(np.geomspace(slow, 1e4 * slow, 30))).max())
        step = _STEP * room * math.copysign(gain, path.gain)
        if limits := self._rig.setpoints[sensor].limits:
            step = math.copysign(min(abs(step), 0.1 * (limits[1] - limits[0]) or abs(step)), step)
        step = math.copysign(max(abs(step), _PAST_BAND * self._law.dead_band(sensor)), step)
        yield from ((share, sign * share * step) for share in _STEP_SHARES for sign in (1, -1))
        raise FileError("", [f"the model leaves {sensor} no room for a step"])

    def _step_is_safe(
        self, setpoints: Values, sensor: str, step: float, loops: Mapping[str, Any], bias: Values
    ) -> bool:
        """Whether a sound tuning can make this step without reaching an interlock."""
        start, valid = setpoints[sensor], self._rig.sensors[sensor].valid
        locks = [lock for lock in self._rig.interlocks.values() if lock.sensor == sensor]
        return (
            not any(lock.violated_by(start + 2 * step) for lock in locks)
            and (not valid or valid[0] < start + 2 * step < valid[1])
            and (
                not self._steady
                or self._states.can_hold(
                    {**setpoints, sensor: start + step}, loops, self.held, bias
                )
            )
        )

    def override(self, sensor: str) -> Case:
        """With its set-point moved in, until its loop is the one that is chosen."""
        loops = {sensor: self.overrides[sensor]}
        base = self._settings.setpoints
        try:  # If it is in charge at the present set-points, the main case has started elsewhere.
            level = begin(self._prepared, self._name, base, {}, self._steady)[1].truth[sensor]
        except FileError:
            level = math.nan
        if not math.isclose(level, base[sensor], rel_tol=1e-5, abs_tol=1e-6):
            base = self._start
            level = begin(self._prepared, self._name, base, {}, self._steady)[1].truth[sensor]
        actuator = loops[sensor][0]
        low, high = self._limits[actuator]
        for _, step in self._steps(
            sensor, high - low, self._path(self._rig.context, actuator, sensor)
        ):
            start = base | {sensor: level + step}
            if self._steady and self._step_is_safe(start, sensor, step, loops, {}):
                case = self._case(f"with the override on {sensor} in charge", start, loops, {})
                # Further in, so that no other loop takes over during the step.
                return replace(case, targets={sensor: level + 2 * step})
        raise AssertionError

    def splits(self) -> dict[str, Split]:
        """By actuator."""
        sections = self._rig.controllers
        tables = (sections[n].table() for n in sections[self._name].members() or [self._name])
        found = (table["split"] for table in tables if table["type"] == "pid" and "split" in table)
        own = (each for each in found if len(each) > 1 and each.keys() <= self._limits.keys())
        return {name: Split(each, self._limits) for each in own for name in each}

    def side(self, actuator: str) -> Case:
        """With this actuator of a split range at work: at another set-point, or under a load."""
        split, label = self.splits()[actuator], f"with {actuator} at work"
        sensor = next((y for y, us in self._loops.items() if actuator in us), None)
        if sensor is None or not self._steady:
            raise FileError("", [f"no steady state has {actuator} at work"])
        ways = [split.outputs(split.demand_for(actuator, share)) for share in _SIDE_SHARES]
        wanted = {name: self._start[name] for name in self._law.measures}
        others = {name: r for name, r in wanted.items() if name != sensor}
        for outputs in ways:
            plant = self._rig.plant()
            if plant.settle(others, self._states.bounds(self.held | outputs)) is None:
                continue
            start = self._start | {sensor: plant.truth[sensor]}
            if self._rig.setpoints[sensor].allows(start[sensor]) and (
                case := self._side_case(label, actuator, start, {})
            ):
                return case
        for outputs in ways:
            for other in sorted(outputs.keys() - {actuator}):
                low, high = self._limits[other]
                wide = {other: (low - 10 * (high - low), high + 10 * (high - low))}
                found = self._rig.plant().settle(
                    wanted, self._states.bounds(self.held | outputs) | wide
                )
                bias = {other: found[other] - outputs[other]} if found else {}
                if bias and (case := self._side_case(label, actuator, self._start, bias)):
                    return case
        raise FileError("", [f"no steady state has {actuator} at work"])

    def _side_case(self, label: str, actuator: str, start: Values, bias: Values) -> Case | None:
        if not self._states.can_hold(start, self._loops, self.held, bias):
            return None
        case = self._case(label, start, self._loops, bias)
        return case if actuator in case.unsaturated else None
