"""Try a tuning on the rig's model before the rig gets it.

The loop starts settled, takes a set-point step, and then an unmeasured load on its actuator. So
it is excited even when the real rig is at rest.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from rigd.control.base import Controller
from rigd.control.structure import alone, driven_setpoints
from rigd.core.commands import SetSetpoint
from rigd.core.saved import Saved
from rigd.core.settings import Settings
from rigd.errors import FileError
from rigd.files.formulas import of_sensors
from rigd.files.load import make_rig, with_model
from rigd.files.rig import Rig
from rigd.files.sections import Trips
from rigd.mqtt.messages import Rehearsal
from rigd.sim.result import Result
from rigd.sim.run import run
from rigd.sim.scenario import Event, Scenario
from rigd.sim.verdict import Verdict, judge
from rigspec.declare import Invalid
from simplant.derived import voters
from simplant.transfer import Transfer

_MOST_SAMPLES = 3000
#: The step and the load are worth these shares of the actuator's range.
_STEP, _LOAD = 0.1, 0.05
_MARGIN = 0.03
_CURVE_POINTS = 200
NO_MODEL: Rehearsal = {
    "rehearsed": False,
    "ok": True,
    "message": "nothing was rehearsed: the rig has no [model]",
}


def rehearse_data(
    data: Mapping[str, Any],
    saved: Saved,
    controller: str,
    readings: Mapping[str, float],
) -> Rehearsal:
    """`rehearse`, for a worker process."""
    return rehearse(make_rig(data), saved, controller, readings)


def rehearse(rig: Rig, saved: Saved, controller: str, readings: Mapping[str, float]) -> Rehearsal:
    """`saved` has the `setpoints` and `params` to try; `readings` are the present disturbances.

    Gives `rehearsed`, `ok`, `message`, and the predicted `figures` and `response`.
    """
    if (rig := with_model(rig, saved.get("model"))).model is None:
        return NO_MODEL
    settings = Settings(rig, saved)
    users = settings.users_of(controller)
    if users and settings.selected != controller:  # A loop is judged beside its partners.
        controller, users = settings.selected if settings.selected in users else users[0], []
    try:
        stage = _Stage(rig, settings, controller, readings)
        result, verdict = stage.perform()
    except (Invalid, FileError) as error:
        why = "; ".join(map(str, error.problems))
        return {"rehearsed": False, "ok": True, "message": f"nothing was rehearsed: {why}"}
    law, columns = settings.controllers[controller], result.columns
    keep = _telling_samples(result)
    names = ["t", *law.measures, *(f"{name}.setpoint" for name in law.measures), *law.drives]
    return {
        "rehearsed": True,
        "ok": not verdict.objection,
        "message": verdict.message + (f". It is one loop of {users[0]}" if users else ""),
        "figures": verdict.figures,
        "response": {name: [float(f"{v:.6g}") for v in columns[name][keep]] for name in names},
    }


def _telling_samples(result: Result) -> list[int]:
    """Dense after the step and after the load, and ever sparser as the loop comes to rest."""
    keep = {0}
    for start, end in pairwise([*result.marks, len(result.columns["t"])]):
        offsets = np.linspace(0, 1, _CURVE_POINTS // 2) ** 2.5 * (end - start)
        keep |= {start - 1 + round(offset) for offset in offsets}
    return sorted(keep)


def _ideal(rig: Rig, readings: Mapping[str, float]) -> Rig:
    """The rig with its model for a plant, and without the watches that need real hardware."""
    model = rig.context.need_model()
    plant: dict[str, Any] = {"fixed": {}}
    copies = voters(model, rig.formulas)
    # A cycle is taken as its mean, and a set-point with a formula is stepped like any other.
    cycling = [name for name, each in rig.actuators.items() if each.relay and each.relay.cycle]
    tables = {
        name: {key: value for key, value in table.items() if key != "relay" or name not in cycling}
        for name, table in rig.data["actuators"].items()
    }
    for name, sensor in rig.sensors.items():
        locks = [lock for lock in rig.interlocks.values() if lock.sensor == name]
        value = readings.get(name, rig.data.get("plant", {}).get("fixed", {}).get(name))
        usable = value is not None and not any(lock.violated_by(value) for lock in locks)
        if name in model.inputs and usable:
            plant[name] = value
        elif name not in (*model.inputs, *model.outputs, *rig.formulas, *copies):
            plant["fixed"][name] = sum(sensor.valid or [0.0]) / 2 if value is None else value
    return replace(
        rig,
        data=rig.data | {"plant": plant, "actuators": tables},
        actuators=rig.actuators
        | {n: rig.actuators[n].model_copy(update={"relay": None}) for n in cycling},
        formulas=of_sensors(rig.formulas),
        setpoints={n: s.model_copy(update={"formula": None}) for n, s in rig.setpoints.items()},
        devices={},
        trips=Trips(),
        sensors={n: sensor.unwatched() for n, sensor in rig.sensors.items()},
        interlocks={n: i for n, i in rig.interlocks.items() if i.sensor in model.outputs},
    )


class _Stage:
    def __init__(
        self, rig: Rig, settings: Settings, controller: str, readings: Mapping[str, float]
    ) -> None:
        self._rig, self._settings, self._name = _ideal(rig, readings), settings, controller
        self._law: Controller = settings.controllers[controller]
        self._loops = [(y, us) for y, us in self._law.loops() if y in self._law.measures]
        if why := alone(controller, self._law):
            raise FileError("", [why])
        self._paths = {y: (us[0], rig.context.transfer(us[0], y)) for y, us in self._loops}
        self._slowest = max(rig.context.seen(u, y).time_scale for y, us in self._loops for u in us)
        self._start, self._outputs = self._starting_point()
        self._targets = dict(self._start)
        for sensor, (actuator, path) in self._paths.items():
            steps = self._steps(sensor, actuator, path)
            self._targets[sensor] += next(step for step in steps if self._safe_step(sensor, step))

    def _holds(self, setpoints: Mapping[str, float]) -> dict[str, float] | None:
        wanted = {name: setpoints[name] for name in self._law.measures}
        # With an output at its limit, even a wrong sign would move nothing.
        limits = self._rig.context.limits.items()
        room = {u: (a + _MARGIN * (b - a), b - _MARGIN * (b - a)) for u, (a, b) in limits}
        return self._rig.plant().settle(wanted, room)

    def _starting_point(self) -> tuple[dict[str, float], dict[str, float]]:
        """The present set-points; or, where the model cannot hold them, some that it can."""
        context, model = self._rig.context, self._rig.plant().model
        middle = [
            sum(context.limits[name]) / 2 if name in context.limits else nominal
            for name, nominal in zip(model.inputs, model.nominal, strict=True)
        ]
        v = model.tapped(middle)
        halfway = dict(zip(model.outputs, model.output(model.steady(v, {}), v), strict=True))
        bounds = [y for y, _ in self._law.loops() if y not in self._law.measures]
        for setpoints in (self._settings.setpoints, context.setpoints, halfway):
            start = {name: setpoints.get(name, old) for name, old in context.setpoints.items()}
            start |= {name: self._settings.setpoints[name] for name in bounds}
            if outputs := self._holds(start):
                return start, outputs
        raise FileError("", ["the model has no steady state within the limits"])

    def _room(self, actuator: str) -> float:
        """The actuator's range, signed toward its middle."""
        low, high = self._rig.context.limits[actuator]
        return math.copysign(high - low, (low + high) / 2 - self._outputs[actuator])

    def _steps(self, sensor: str, actuator: str, path: Transfer) -> Iterator[float]:
        slow = (1 if path.integrators else 0.01) / max(path.time_scale, 20 * self._rig.period)
        gain = float(np.abs(path.response(np.geomspace(slow, 1e4 * slow, 30))).max())
        step = _STEP * self._room(actuator) * math.copysign(gain, path.gain)
        if limits := self._rig.setpoints[sensor].limits:
            step = math.copysign(min(abs(step), 0.1 * (limits[1] - limits[0]) or abs(step)), step)
        for share in (1, 0.3, 0.1, 0.03):
            yield from (share * step, -share * step)
        raise FileError("", [f"the model leaves {sensor} no room for a step"])

    def _safe_step(self, sensor: str, step: float) -> bool:
        """Whether a sound tuning can make this step without reaching an interlock."""
        start, valid = self._start[sensor], self._rig.sensors[sensor].valid
        locks = [i for i in self._rig.interlocks.values() if i.sensor == sensor]
        return (
            not any(lock.violated_by(start + 2 * step) for lock in locks)
            and (not valid or valid[0] < start + 2 * step < valid[1])
            and self._holds(self._targets | {sensor: start + step}) is not None
        )

    def perform(self) -> tuple[Result, Verdict]:
        """At the true period first. A loop that is still moving then gets longer, coarser runs."""
        period = self._rig.period
        usual = max(16 * self._slowest, 300 * period)
        horizon = min(usual, _MOST_SAMPLES * period)
        result, verdict = self._attempt(horizon, period)
        for wanted in (usual, 6 * usual):
            longer = wanted
            while longer > horizon and not (verdict.settled or verdict.objection):
                coarse = max(period, longer / _MOST_SAMPLES)
                other, its_verdict = self._attempt(longer, coarse)
                # Once a coarse period has upset the loop, a finer one may too, but none
                # holds it on the wrong side of its start.
                doubted = longer < wanted and its_verdict.objection and not its_verdict.wrong_way
                if coarse > period and (its_verdict.rapid or doubted):
                    longer /= 4  # The period made that oscillation, not the tuning.
                else:
                    result, verdict, horizon = other, its_verdict, longer
            if longer < wanted:
                break
        return result, verdict

    def _attempt(self, horizon: float, period: float) -> tuple[Result, Verdict]:
        old, unlimited = self._rig, {"limits": None}
        sections = self._settings.sections.items()
        freed = old.setpoints.keys() - driven_setpoints(each.table() for _, each in sections)
        coarse = {"median": 1} if period > old.period else {}
        rig = replace(
            old,
            top=old.top.model_copy(update={"period": period}),
            controllers={name: section.at_period(old.period, period) for name, section in sections},
            setpoints=old.setpoints
            | {n: old.setpoints[n].model_copy(update=unlimited) for n in freed},
            sensors={name: s.model_copy(update=coarse) for name, s in old.sensors.items()},
        )
        measures = self._law.measures
        step = SetSetpoint(values={name: self._targets[name] for name in measures})
        load = {u: -_LOAD * self._room(u) for u, _ in self._paths.values()}
        events = [Event(horizon / 50, [step]), Event(horizon / 2, plant={"load": load})]
        scenario = Scenario(horizon, settled=True, events=events, source="the rehearsal")
        result = run(rig, scenario, self._name, saved={"setpoints": self._start}, jobs=False)
        return result, judge(result, self._loops, self._law.cycles_by_design)
