"""The engine that runs the steps of procedures, routines and profiles.

In each sample it counts the time, and then goes from step to step until one waits. So the next
step begins in the sample in which the last one ends, and takes over the fraction of a period by
which that one ran late.
"""

import math
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable
from typing import Any

from rigd.core.guards import EPSILON
from rigd.core.modes import ENERGISED, Mode
from rigd.core.programs.actions import Actions, Failed
from rigd.core.programs.conditions import Condition, Convergence
from rigd.core.programs.cursor import BlockFrame
from rigd.core.programs.loops import actuators_of, progress_window
from rigd.core.programs.wait import Wait
from rigd.core.supervisor import Supervisor
from rigd.files.procedures.plan import Plan, Planned, Scope, as_text, filled
from rigd.mqtt.messages import Details
from rigd.spec.duration import in_words
from rigd.spec.procedure import MOST_ROWS

#: The work of one sample: a step costs 1, and 1 more for so many characters of its formulas. A
#: change of controller or tuning costs half of it all. What is left over waits for the next sample.
_WORK, _CHARACTERS = 100, 100
#: A step that starts this often while nothing waits gives no more events until something does.
_MOST_REPORTED = 100
#: The rows that a restart announces again, since a kill may have lost their events.
_ROWS_SAVED = 20


class Engine:
    def __init__(
        self, supervisor: Supervisor, plan: Plan, root: BlockFrame, kind: str, name: str
    ) -> None:
        self._supervisor, self._rig, self.plan = supervisor, supervisor.rig, plan
        self._kind, self._name = kind, name
        self.actions = Actions(supervisor, plan, name)
        self.frames = [root]
        self.wait: Wait | None = None
        #: The values of the loops' variables.
        self.loops: dict[str, float | str] = {}
        #: The rig's time at the start, and the seconds since, with pauses and outages.
        self.started, self.clock = supervisor.guards.t, 0.0
        self.rows, self.last_rows = 0, deque[dict[str, Any]](maxlen=_ROWS_SAVED)
        #: Time that the coming waits have had already: by a late end, and by a dose in an outage.
        self._late = self._outage = 0.0
        #: Whether the next step waits for a sensor, and since when each has been bad.
        self.blind = False
        self._bad_since: dict[str, float] = {}
        self._skipped: set[str] = set()
        #: By step: its starts since anything last waited, and the time of the last of them.
        self._starts, self._started_at = Counter[Planned](), dict[Planned, float]()
        #: A wait that depends on the plant is given up if this allows it, and it makes no progress.
        self.may_give_up: Callable[[], bool] = lambda: True
        #: The same for an `until`, over windows of this length. With 0 it waits for ever.
        self.until_window = 0.0
        #: Grows when its place should be saved.
        self.checkpoint = 0
        #: The outputs that must not be written yet, each with the checkpoint that it waits for.
        self.doses: dict[str, int] = {}
        #: The cost of all its steps so far.
        self.work = 0.0

    def scope(self) -> dict[str, Any]:
        return self.actions.scope(self.loops)

    def begin_block(self, root: BlockFrame) -> None:
        """Leave whatever is under way, with its pulses off, and go on with this block."""
        outage = self._outage  # A dose that stays on may have run into this block's time too.
        self._leave(0)
        self.frames, self._outage = [root], outage

    def advance(self, t: float, dt: float, paused: bool) -> bool:
        """False once the steps are done. Raises `Failed`."""
        if (bad := self._supervisor.guards.bad) or self._bad_since:
            self._bad_since = {name: self._bad_since.get(name, t) for name in bad}
        if paused:
            if self.wait:
                self.wait.ended_by(t, self.scope(), False)  # A break in a steady state counts.
            return True
        for frame in self.frames:
            frame.elapsed = round(frame.elapsed + dt, 9)
        scope, self.blind = self.scope(), False
        if self.wait:
            self.wait.count(dt, self._rig.period, scope, self._arrived(self.wait, 0))
        if self._leave_blocks(t, scope):
            scope = self.scope()
        most = self.work + _WORK
        while self.work < most:
            if self.wait and not self._wait_is_over(self.wait, t, dt, scope):
                return True
            if not self.frames:
                return False
            frame, dt = self.frames[-1], 0.0
            if not (self._begin(step, t) if (step := frame.step) else self._next_pass(frame, t)):
                return True
            self.work += self._cost(step or frame.block)
            scope = self.scope() if self.wait else scope
        return bool(self.frames)

    def _cost(self, planned: Planned) -> float:
        step = planned.step
        texts = (*step.let.values(), *planned.numbers.values(), *planned.conditions.values())
        size = sum(len(text) if isinstance(text, str) else 5 for text in texts)
        return 1 + size / _CHARACTERS + (_WORK / 2 if step.select or step.tune else 0)

    def _report(self, kind: str, message: str, planned: Planned, label: str) -> None:
        about = Details(kind=self._kind, name=self._name, step=planned.number, label=label)
        self._supervisor.report(kind, message, **about)

    def _leave_blocks(self, t: float, scope: dict[str, Any]) -> bool:
        """Leave the outermost block whose `break_if` holds or whose time is up, if there is one."""
        for depth, frame in enumerate(self.frames):
            scope["elapsed"] = frame.elapsed
            if not (frame.break_if and frame.break_if.holds(t, scope)):
                if frame.timeout is None or frame.elapsed < frame.timeout - EPSILON:
                    continue
                self._timed_out(frame.block, frame.block.label(scope), frame.timeout, "its steps")
            self._leave(depth)
            self.frames[-1].index += 1
            return True
        return False

    def _leave(self, depth: int) -> None:
        """An output that the next step would have switched off must not stay on."""
        actions = self.actions
        if pulses := actions.pulses(self.wait, self.scope()):
            actions.outputs, actions.dosing = actions.outputs | pulses, actions.dosing - {*pulses}
        self._set_wait(None)
        del self.frames[depth:]
        actions.fresh, self._late, self._outage = set(), 0.0, 0.0
        self.find_loops()

    def find_loops(self) -> None:
        self.loops = {n: v for frame in self.frames for n, v in frame.variables().items()}

    def _set_wait(self, wait: Wait | None) -> None:
        if self.wait and self.wait.asked:
            self._supervisor.revision += 1
        self.wait = wait

    def _waits_for_readings(self, names: Iterable[str], t: float) -> bool:
        """One bad reading should decide nothing. It waits for the next, unless a dose is on."""
        if self._bad_since and not self.actions.fresh:
            since = ((name, self._bad_since[name]) for name in names if name in self._bad_since)
            self.blind = any(t - then < self._rig.stale_after(name) for name, then in since)
        return self.blind

    def _holds(self, planned: Planned, key: str, t: float, elapsed: float = 0.0) -> bool | None:
        """An `if` or a `while`. None if it is to be asked again in the next sample."""
        text, scope = planned.conditions[key], self.scope() | {"elapsed": elapsed}
        if not math.isnan(value := self.plan.value(text, scope)):
            self._skipped.discard(text)
            return bool(value)
        if self._waits_for_readings(self.plan.names(text), t):
            return None
        if text not in self._skipped:
            self._skipped.add(text)
            label = planned.label(scope)
            message = f"{self._name}: {label} is left out, since `{text}` has no value"
            self._report("skipped", message, planned, label)
        return False

    def _next_pass(self, frame: BlockFrame, t: float) -> bool:
        """Begin the next pass of a block, or end it. False if that waits for the next sample."""
        again: bool | None = frame.passes is None or frame.count + 1 < frame.passes
        if frame.block.step.loop_while is not None:
            again = self._holds(frame.block, "while", t, frame.elapsed)
        # A pass that took no time and changed nothing would only be repeated. A routine has at
        # most one pass in a sample in any case.
        now = t, 0 if frame is self.frames[0] else self.actions.changes
        if again is None or (again and frame.passes is None and frame.began == now):
            return False
        if again:
            frame.count, frame.index, frame.began = frame.count + 1, 0, now
        else:
            self.frames.pop()
            for outer in self.frames[-1:]:
                outer.index += 1
        if frame.lists:
            self.find_loops()
        return True

    def _begin(self, planned: Planned, t: float) -> bool:
        """Begin a step, or skip it. False if that waits for the next sample."""
        step, actions, supervisor = planned.step, self.actions, self._supervisor
        if step.condition is not None and not (holds := self._holds(planned, "if", t)):
            self.frames[-1].index += holds is not None
            return holds is not None
        if self._bad_since:
            formulas = (*step.let.values(), *planned.numbers.values())
            names = [name for each in formulas for name in self.plan.names(each)]
            if step.select or step.mode in ENERGISED:
                names += supervisor.needed
            if self._waits_for_readings(names, t):
                return False
        scope = actions.assign(planned, self.loops)
        label, reported = planned.label(scope), self._is_reported(planned, t)
        if reported and (step.label or not planned.steps):
            self._report_step(planned, label)
        numbers = actions.numbers(planned, scope)
        origin = actions.perform(planned, numbers, scope)
        if step.note and reported:
            self._report("note", filled(step.note, scope), planned, label)
        prompt = step.prompt and filled(step.prompt, scope)
        state = {"label": label, "prompt": prompt, "numbers": numbers, "origin": origin}
        wait = Wait(self.plan, planned, state)
        self._note_doses(wait)
        if planned.steps:
            actions.follow(wait)
            self._enter_block(planned, numbers, scope, t)
            return True
        wait.unreported = not reported
        if wait.timed and planned.waits:
            wait.spent, self._late = self._late, 0.0
        self._set_wait(wait)
        self.count_outage(self._outage)
        return True

    def _is_reported(self, planned: Planned, t: float) -> bool:
        hurried = t - self._started_at.get(planned, -math.inf) < 1.5 * self._rig.period
        self._starts[planned] = self._starts[planned] + 1 if hurried else 1
        self._started_at[planned] = t
        return self._starts[planned] <= _MOST_REPORTED

    def _report_step(self, planned: Planned, label: str) -> None:
        given = ", ".join(f"{name} = {as_text(value)}" for name, value in self.loops.items())
        self._report("step", f"{self._name}: {label}" + f" ({given})" * bool(given), planned, label)
        self.checkpoint += self._kind != "routine"

    def _note_doses(self, wait: Wait) -> None:
        for name, value in wait.outputs.items():
            before, safe = wait.origin[f"outputs.{name}"], self._rig.safe[name]
            if value != before or name not in self.actions.outputs:
                self._outage = 0.0
                if value != safe and (before == safe or name in wait.planned.next_outputs):
                    self.save_before([name])

    def save_before(self, doses: Iterable[str]) -> None:
        self.checkpoint += 1
        self.doses |= dict.fromkeys(doses, self.checkpoint)

    @property
    def metered(self) -> Collection[str]:
        """The outputs that are on for a time or an amount, and not until the plant is somewhere."""
        wait, rig = self.wait, self._rig
        if not (wait and wait.until) or wait.timed or wait.planned.step.on_timeout == "continue":
            return self.actions.dosing
        names = [*self.plan.names(wait.planned.step.until or "")]
        for name in names:  # The list grows by what each derived sensor reads.
            if formula := rig.formulas.get(name):
                names += [each for each in formula.names if each not in names]
        counts = wait.until.totals or "elapsed" in names or rig.totals.keys() & names
        return self.actions.dosing if counts or rig.sensors.keys().isdisjoint(names) else ()

    def _enter_block(self, block: Planned, numbers: Scope, scope: Scope, t: float) -> None:
        step, lists = block.step, self.plan.lists(block, scope)
        for name in lists.keys() - block.words:
            for entry in step.for_each[name]:
                self.actions.number(f"for_each.{name}", entry, scope)
        passes = int(numbers.get("repeat", math.prod(map(len, lists.values()))))
        frame = BlockFrame(
            block, None if step.loop_while else passes, lists, numbers.get("timeout")
        )
        if step.break_if is not None:
            frame.break_if = Condition(self.plan.formulas[step.break_if])
            if frame.break_if.holds(t, self.scope() | {"elapsed": 0.0}):
                frame.passes, self.frames[-1].index = 0, self.frames[-1].index + 1
                return
        self.frames.append(frame)

    def count_outage(self, seconds: float) -> None:
        """A dose may have gone on for this long while rigd was down, so that counts as given."""
        self._outage = seconds if self.actions.dosing else 0.0
        if self._outage and (wait := self.wait):
            if wait.timed:
                counted = min(seconds, max(wait.ramp + wait.soak - wait.spent, 0.0))
                wait.spent, self._outage = wait.spent + counted, seconds - counted
            else:
                wait.outage, self._outage = wait.outage + seconds, 0.0

    def _arrived(self, wait: Wait, periods: int) -> bool:
        """Whether each set-point with a `ramp` of its own is at its target within so many periods.

        A dose does not wait for those of earlier steps.
        """
        supervisor, rig = self._supervisor, self._rig
        if not supervisor.setpoints.moving or supervisor.mode is not Mode.AUTO:
            return True
        targets = wait.to if self.actions.dosing else self.actions.setpoints | wait.to
        for name, target in targets.items():
            way = abs(supervisor.setpoints.working[name] - target)
            if (rate := rig.setpoints[name].ramp) and way > (periods + 1e-6) * rate * rig.period:
                return False
        return True

    def _wait_is_over(self, wait: Wait, t: float, dt: float, scope: dict[str, Any]) -> bool:
        self.actions.follow(wait)
        if not wait.ramping:
            scope.update({f"{name}.setpoint": value for name, value in wait.to.items()})
        must_arrive = wait.planned.waits or self._kind == "profile"
        ended = wait.ended_by(t, scope, not must_arrive or self._arrived(wait, 1))
        timed_out = not ended and (left := wait.time_out_in) is not None and left <= EPSILON
        if timed_out:
            self._timed_out(wait.planned, wait.label, wait.timeout or 0.0, self._about(wait))
        elif not ended:
            self._keep_waiting(wait, dt, scope)
            return False
        elif ended == "time" and wait.until:
            self._timed_out(wait.planned, wait.label, wait.soak, wait.about("until"))
        if wait.planned.waits and (ended == "time" or wait.elapsed):
            late = wait.spent - (wait.ramp + wait.soak) if ended == "time" else 0.0
            self._late = late if late < self._rig.period else 0.0
        if wait.measurement:
            self._add_row(wait, scope, timed_out)
        self.actions.wait_ended(wait)
        self._set_wait(None)
        self.frames[-1].index += 1
        return True

    def _keep_waiting(self, wait: Wait, dt: float, scope: Scope) -> None:
        if not dt:
            self._starts.clear()
            if wait.unreported:
                wait.unreported = False
                self._report_step(wait.planned, wait.label)
        if wait.prompt and not (wait.ramping or wait.asked):
            wait.asked, self._supervisor.revision = True, self._supervisor.revision + 1
            self._report("prompt", wait.prompt, wait.planned, wait.label)
        if self.actions.fresh and (self._rig.totals or (wait.until and wait.until.totals)):
            self.checkpoint += 1  # What a restart does not find in a total would be dosed again.
        if wait.timeout is not None:
            return
        controller = self._supervisor.settings.controller
        if wait.until and not wait.timed and self.until_window and not wait.ramping:
            wait.approach = wait.approach or Convergence(self.until_window, 0.0)
            distance = wait.until.distance(scope)
        elif wait.held in ("within", "hold_back"):
            band = wait.numbers[wait.held]
            wait.approach = wait.approach or Convergence(progress_window(controller, wait.to), band)
            distance = wait.distance(scope)
        else:
            wait.approach = None
            return
        wait.approach.observe(dt, distance)
        if wait.approach.left <= EPSILON and self.may_give_up():
            stalled = f"the plant has come no nearer for {in_words(wait.approach.patience)}"
            raise Failed(f"it waits for {self._about(wait)}, and {stalled}")

    def _about(self, wait: Wait) -> str:
        controller, about = self._supervisor.settings.controller, wait.about(wait.waiting)
        if held := sorted(actuators_of(controller, wait.to) & self.actions.outputs.keys()):
            return f"{about} (it holds {' and '.join(held)} itself; add a `release`)"
        return about

    def _timed_out(self, planned: Planned, label: str, after: float, about: str) -> None:
        goes_on = planned.step.on_timeout == "continue"
        what = f"timed out after {in_words(after)}, waiting for {about}"
        message = f"{self._name}: {label} {what}" + "; the next step follows" * goes_on
        self._report("timeout", message, planned, label)
        if not goes_on:
            raise Failed(f"it {what}")

    def _add_row(self, wait: Wait, scope: Scope, timed_out: bool) -> None:
        assert wait.measurement
        if self.rows >= MOST_ROWS and self._kind != "routine":
            raise Failed(f"it has given {MOST_ROWS:,} rows of results, which is the most")
        if not wait.measurement.samples:
            wait.measurement.add(scope, 1)
        row: dict[str, Any] = {"label": wait.label, "t": round(self.started + self.clock, 9)}
        row |= (
            self.loops
            | {name: scope[name] for name in self._rig.variables}
            | self.actions.variables
        )
        row |= wait.measurement.figures()
        row |= {
            k: True for k, v in (("interrupted", wait.interrupted), ("timed_out", timed_out)) if v
        }
        self.last_rows.append({"index": self.rows, "elapsed": self.clock, "row": row})
        means = ((name, row[f"{name}.mean"]) for name in wait.planned.step.measure)
        found = ", ".join(f"{n} {'bad' if mean is None else as_text(mean)}" for n, mean in means)
        details = Details(kind=self._kind, name=self._name, row=row, index=self.rows)
        self._supervisor.report("result", f"{self._name}: {wait.label}: {found}", **details)
        self.rows, self.checkpoint = self.rows + 1, self.checkpoint + 1
