"""A program that the engine runs: what procedures, routines and profiles share."""

import math
from collections.abc import Collection, Mapping
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from rigd.control.support.outlook import Array
from rigd.core.guards import EPSILON
from rigd.core.modes import Mode
from rigd.core.programs import End, Program, Values, position
from rigd.core.programs.actions import Failed
from rigd.core.programs.cursor import BlockFrame, Forecast, Length
from rigd.core.programs.engine import Engine
from rigd.core.programs.loops import actuators_of, setpoints_in_use
from rigd.core.saved import Position
from rigd.core.settings import Patch
from rigd.core.supervisor import Supervisor
from rigd.errors import Code, Refused
from rigd.files.procedures.plan import Plan, Planned
from rigd.mqtt.messages import Progress, Running

#: So many steps are looked ahead to.
_MOST_AHEAD = 50
#: A dose waits for so many seconds for its start to be saved.
_MOST_UNSAVED = 15.0


class Sequence(Program):
    then = "off"

    def __init__(
        self, supervisor: Supervisor, plan: Plan, name: str, passes: int | None = 1
    ) -> None:
        self._supervisor, self._rig, self.plan, self.name = supervisor, supervisor.rig, plan, name
        self._passes, self._forecast = passes, Forecast(plan)
        self._engine = Engine(supervisor, plan, BlockFrame(plan.main, passes), self.kind, name)
        self._actions = self._engine.actions
        self.started = self._t = supervisor.guards.t
        #: Seconds since the start, pauses and outages aside.
        self.elapsed = 0.0
        #: The place for which the rest was last estimated, and that estimate.
        self._rest: tuple[object, Length] = None, Length()
        #: Whether its outputs of the last sample were not written, so that its time did not count.
        self._withheld = False
        #: For how long that has been so.
        self._unsaved_for = 0.0

    def advance(self, t: float, values: Values) -> End | None:
        engine, dt, self._t = self._engine, t - self._t, t
        engine.clock = round(engine.clock + dt, 9)
        self._unsaved_for = self._unsaved_for + dt if self._withheld else 0.0
        dt, self._withheld = 0.0 if self.paused or self._withheld else dt, False
        self.elapsed = round(self.elapsed + dt, 9)
        end = self._move_on(t, dt, values)
        self.setpoints, self.outputs = self._actions.setpoints, self._actions.outputs
        if self.paused:
            self.outputs = {**self.outputs, **self._pulses()}
        return end

    def _move_on(self, t: float, dt: float, values: Values) -> End | None:
        try:
            if self._unsaved_for >= _MOST_UNSAVED - EPSILON and self.doses:
                self._on_unsaved()
            return None if self._engine.advance(t, dt, self.paused) else End(self.then)
        except Failed as failed:
            return End("off", "limit", f"it failed at {self._label() or 'its end'}: {failed}")

    def _on_unsaved(self) -> None:
        """The disk does not answer. Raises `Failed`."""
        doses, self._engine.doses = self._engine.doses, {}
        applied = self._supervisor.outputs.clamp.applied
        self._actions.outputs = self._actions.outputs | {name: applied[name] for name in doses}
        raise Failed(
            f"the state cannot be saved, so {' and '.join(sorted(doses))} is not switched on: "
            "after a crash it would be given twice; check the disk"
        )

    def _pulses(self) -> dict[str, float]:
        return self._actions.pulses(self._engine.wait, self._engine.scope())

    @property
    def checkpoint(self) -> int:
        return self._engine.checkpoint

    @property
    def work(self) -> float:
        return self._engine.work

    @property
    def doses(self) -> Mapping[str, int]:
        return self._engine.doses

    def written(self, withheld: Collection[str]) -> None:
        if doses := self._engine.doses:
            self._engine.doses = doses = {name: doses[name] for name in doses if name in withheld}
        self._withheld = bool(doses)

    def pause(self, paused: bool) -> bool:
        if self.paused == paused:
            return False
        self.paused = paused
        if not paused:
            self._engine.save_before(self._pulses())
        return True

    @property
    def prompt(self) -> str | None:
        wait = self._engine.wait
        return wait.prompt if wait and not (wait.answered or wait.ramping) else None

    def answer(self) -> None:
        if wait := self._engine.wait:
            wait.answered = True

    def sets(self, actuator: str) -> bool:
        return actuator in self.plan.channels

    def obstacle(self, other: Program) -> str | None:
        if other.is_routine or not isinstance(other, Sequence):
            return super().obstacle(other)
        if shared := sorted(self.plan.channels & other.plan.channels):
            return f"it sets {', '.join(shared)}"
        for one, two in ((self, other), (other, self)):
            if "off" in one.plan.modes or ("manual" in one.plan.modes and two._needs_auto()):
                return "they need different modes"
        return None

    def _needs_auto(self) -> bool:
        return self.kind == "profile" or "auto" in self.plan.modes or self.plan.has_setpoints

    def check_change(self, patch: Patch) -> None:
        if self._actions.acting:
            return
        if any(f"{name}.setpoint" in self.plan.channels for name in patch.get("setpoints", ())):
            raise self.busy("it sets that set-point")
        if "controller" in patch and self.plan.controllers:
            raise self.busy("it selects the controller")
        settings = self._supervisor.settings
        if patch.get("controller") in settings.controllers and self.setpoints:
            used = setpoints_in_use(settings, patch["controller"], self.plan)
            for name in self.setpoints.keys() - used:
                message = f"{patch['controller']} would not follow the set-point {name}"
                raise Refused(Code.BUSY, f"{message} of the {self.title}; abort that first")

    @property
    def needs(self) -> Collection[str]:
        """An output that only a reading can switch off must not stay on without that reading."""
        wait, names = self._engine.wait, list[str]()
        if wait and wait.until and wait.timeout is None and not wait.timed:
            on = (n for n, u in self._actions.outputs.items() if u != self._rig.safe[n])
            if self._actions.fresh or not wait.planned.next_outputs.keys().isdisjoint(on):
                names += wait.until.needs
        for frame in self._engine.frames:
            names += frame.break_if.needs if frame.break_if else ()
        return [name for name in names if name in self._rig.sensors]

    @property
    def returns(self) -> Values:
        return self._pulses()

    def actuators(self) -> set[str]:
        in_auto = self._supervisor.mode is Mode.AUTO
        controller = self._supervisor.settings.controller if in_auto else None
        return {*self.outputs, *actuators_of(controller, self.setpoints)}

    def _here(self) -> Planned | None:
        frames = self._engine.frames
        return (frames[-1].step or (frames[-1].block if frames[1:] else None)) if frames else None

    def _label(self) -> str | None:
        if wait := self._engine.wait:
            return wait.label
        return here.label(self._engine.scope()) if (here := self._here()) else None

    @property
    def label(self) -> str | None:
        return self._label()

    @cached_property
    def _whole(self) -> Length:
        frames = BlockFrame(self.plan.main, self._passes), BlockFrame(self.plan.cleanup)
        main, cleanup = (self._forecast.rest([frame], False) for frame in frames)
        return main.plus(cleanup)

    def _left(self) -> Length:
        engine, wait = self._engine, self._engine.wait
        key = wait, [(frame.block, frame.count, frame.index) for frame in engine.frames]
        if self._rest[0] != key:
            rest = self._forecast.rest(engine.frames, wait is not None)
            if engine.frames and engine.frames[0].block is self.plan.main:
                rest = rest.plus(self._forecast.rest([BlockFrame(self.plan.cleanup)], False))
            self._rest = key, rest
        return self._rest[1].plus(
            Length(wait.left, not wait.planned.is_timed) if wait else Length()
        )

    @property
    def progress(self) -> float:
        """Of the time that is planned; with no such time, of the steps."""
        if whole := self._whole.seconds:
            return min(max(1 - self._left().seconds / whole, 0.0), 1.0)
        if not self._engine.frames or (root := self._engine.frames[0]).block is not self.plan.main:
            return 1.0
        steps = len(root.block.steps)
        return max(root.count + min(root.index / steps, 1.0), 0.0) / (root.passes or math.inf)

    def _limit(self) -> float | None:
        """The seconds until a time-out, or a lack of progress, ends the wait."""
        wait, frames = self._engine.wait, self._engine.frames
        limits = [frame.timeout - frame.elapsed for frame in frames if frame.timeout is not None]
        if wait and (left := wait.time_out_in) is not None:
            limits.append(left)
        if wait and wait.approach:
            limits.append(wait.approach.left)
        return min(limits, default=None)

    def telemetry(self) -> Progress:
        engine, wait, here, left = self._engine, self._engine.wait, self._here(), self._left()
        waiting = wait.waiting if wait else "reading" if engine.blind else None
        about = wait.about(wait.waiting) if wait else "a good reading" if engine.blind else ""
        return Progress(
            kind=self.kind,
            name=self.name,
            step=here.number if here else "",
            label=self._label() or "",
            waiting="pause" if self.paused else waiting,
            about="`continue`" if self.paused else about,
            spent=round(wait.elapsed, 3) if wait else 0.0,
            step_left=round(wait.left, 3) if wait and wait.timed else None,
            left=round(left.seconds, 3),
            open=left.open,
            estimated=False,
            limit=None if (limit := self._limit()) is None else round(max(limit, 0.0), 3),
            prompt=self.prompt,
            progress=round(self.progress, 4),
            variables=engine.loops | self._actions.variables,
        )

    def describe(self) -> Running:
        return Running(
            kind=self.kind,
            name=self.name,
            started=self.started,
            band={},
            then=self.then,
            duration=self._whole.seconds,
            open=self._whole.open,
            paused=self.paused,
            prompt=self.prompt,
        )

    def ahead(self, name: str, times: Array) -> Array | None:
        """It looks no further than a wait that judges or measures the plant at its set-point."""
        wait = self._engine.wait
        if name not in self.setpoints or not wait:
            return None
        corners, level = [(0.0, self.setpoints[name])], wait.to.get(name, self.setpoints[name])
        if self.paused or wait.held == "hold_back":
            return np.full(len(times), corners[0][1])
        corners += [(wait.ramp - wait.spent, level)] * wait.ramping
        start, last = wait.ramp + wait.soak - wait.spent, wait.planned
        for coming in islice(self._forecast.coming(self._engine.frames), _MOST_AHEAD):
            step = last.step
            if not coming or start > times[-1] or step.measure or step.within:
                break
            if step.until or step.steady or step.prompt:
                break
            last, scope = coming
            if last.step.let or last.step.note:  # These may read the plant where it is now.
                break
            ramp, soak, target = (
                self.plan.value(last.numbers.get(key, default), scope)
                for key, default in (("ramp", 0.0), ("soak", 0.0), (f"to.{name}", level))
            )
            if not (ramp >= 0 and soak >= 0 and math.isfinite(target)):
                break
            corners += [c for c in ((start - EPSILON, level), (start + ramp, target)) if c[0] > 0]
            start, level = start + ramp + soak, target
        return np.asarray(np.interp(times, *np.array(corners).T))

    def _position(self, command: dict[str, Any], time: float | None, **own: Any) -> Position:
        place = {"engine": position.place_of(self._engine), "paused": self.paused}
        place |= {"elapsed": self.elapsed, **own}
        return Position(
            kind=self.kind,
            name=self.name,
            command=command,
            time=time,
            needs=[*self.needs],
            place=place,
        )

    def restore(self, saved: Position) -> None:
        place, engine, now = saved["place"], self._engine, self._supervisor.time
        try:
            self.paused, self.elapsed = bool(place["paused"]), float(place["elapsed"])
            position.go_to(engine, self._rig, place["engine"])
        except Failed as failed:
            raise Refused(Code.INVALID, str(failed)) from None
        outage = max(now - saved["time"], 0.0) if now and saved["time"] else 0.0
        engine.clock = round(engine.clock + outage, 9)
        if not self.paused:
            engine.count_outage(position.in_periods(outage, self._rig.period))
        self.setpoints, self.outputs = self._actions.setpoints, self._actions.outputs
