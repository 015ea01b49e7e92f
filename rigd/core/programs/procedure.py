"""A procedure: a list of steps, with `abort_if` beside them and `finally` after them."""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, ClassVar

from rigd.core import changes
from rigd.core.commands.programs import StartProgram
from rigd.core.modes import Mode
from rigd.core.programs import End, Values
from rigd.core.programs.conditions import Condition
from rigd.core.programs.cursor import BlockFrame
from rigd.core.programs.loops import setpoints_in_use
from rigd.core.programs.sequence import Sequence
from rigd.core.saved import Position
from rigd.core.supervisor import Supervisor
from rigd.errors import Code, Refused
from rigd.files.procedures.plan import Plan
from rigd.files.procedures.planner import make_plan
from rigd.files.procedures.values import OUTSIDE
from rigd.files.rig import Rig
from rigd.mqtt.messages import Details, Progress, Running
from rigd.spec import procedure
from rigd.spec.declare import Invalid, Problem, param


class StartProcedure(StartProgram, procedure.Procedure):
    """Run a procedure. It starts in any mode but `tripped`; from `off`, it goes to manual."""

    verb = "procedure"
    ordered = slow = True
    on_command_line = False
    rehearsed: ClassVar[bool] = True
    most_bytes: ClassVar[int] = 200_000
    source: str | None = param("The text of its file, for the record.", None, max_length=200_000)
    force: bool = param("Start it without a rehearsal.", False)
    dry_run: bool = param("Only check and rehearse it.", False)
    expected: float | None = param(
        "How long it should take. A daemon fills this in from its rehearsal.", None, unit="s", ge=0
    )
    _plan: tuple[Rig, Plan] | None = None

    def plan(self, rig: Rig) -> Plan:
        """It is kept, so that a daemon can make it outside a sample. Raises `Refused`."""
        if not (self._plan and self._plan[0] is rig):
            try:
                self._plan = rig, make_plan(rig, self)
            except Invalid as error:
                raise refusal_of(error.problems) from None
        return self._plan[1]

    def program(self, supervisor: Supervisor) -> "Procedure":
        return Procedure(supervisor, self.plan(supervisor.rig), self)

    def checked(self, supervisor: Supervisor) -> "Procedure":
        """The program, if it may start now. It changes nothing. Raises `Refused`."""
        supervisor.require_untripped()
        program, rig = self.program(supervisor), supervisor.rig
        supervisor.require_room_for(program)
        plan = program.plan
        if problems := _unused_setpoints(supervisor, plan):
            raise refusal_of(problems)
        if supervisor.mode is Mode.AUTO or "auto" in plan.modes:
            for name, routine in rig.routines.items():
                if shared := ", ".join(sorted(plan.channels & routine.channels)):
                    raise Refused(Code.BUSY, f"in auto, the routine {name} sets {shared}")
        changes_settings = any(s.step.to or s.step.select or s.step.tune for s in plan.walk())
        if supervisor.settings.trial and changes_settings:
            raise Refused(Code.BUSY, "a change is on trial; confirm or undo it first")
        if supervisor.mode is Mode.OFF:
            supervisor.require_ready()
        for name in supervisor.guards.bad.keys() & program.needs:
            raise Refused(Code.UNSAFE, f"`abort_if` needs sensor {name}, which is bad")
        return program

    def apply(self, supervisor: Supervisor) -> None:
        program = self.checked(supervisor)
        if self.dry_run:
            return
        if supervisor.mode is Mode.OFF:
            supervisor.enter("manual")
        supervisor.begin(program, self.announcement())


def refusal_of(problems: Collection[Problem]) -> Refused:
    first = next(iter(problems))
    code = Code.OUT_OF_RANGE if OUTSIDE in first.message else Code.INVALID
    code = Code.UNKNOWN_NAME if first.message.startswith("unknown ") else code
    listed = [{"key": each.key[:200], "message": each.message[:500]} for each in problems]
    message = "; ".join(map(str, problems))[:2000]
    return Refused(code, message, {"key": first.key[:200], "problems": listed})


def _unused_setpoints(supervisor: Supervisor, plan: Plan) -> list[Problem]:
    """The steps that wait at a set-point to which nothing would bring the plant."""
    settings, in_auto = supervisor.settings, supervisor.mode is Mode.AUTO
    used = setpoints_in_use(settings, None, plan)
    why = f'the rig is in {supervisor.mode}; give this step or an earlier one mode = "auto"'
    if in_auto or "auto" in plan.modes:
        why = f"{settings.selected} does not control it; select another"
        for name in {settings.selected, *plan.controllers}:
            used |= setpoints_in_use(settings, name, plan)
    problems = []
    for each in (each for each in plan.walk() if each.waits):
        here, reason = used, why
        if (own := each.step.select) in settings.controllers and (in_auto or "auto" in plan.modes):
            here = setpoints_in_use(settings, own, plan)
            reason = f"{own} does not control it; select another"
        problems += [
            Problem(f"{each.key}.to.{name}", f"nothing would bring {name} there, since {reason}")
            for name in each.step.to
            if name not in here
        ]
    return problems


def keep_setpoints(supervisor: Supervisor, verb: str, setpoints: Values) -> None:
    """Make them the rig's own, as one change that can be undone."""
    settings, patch = supervisor.settings, {"setpoints": dict(setpoints)}
    if settings.present(patch) != patch:
        changes.make(supervisor, verb, patch, settings.prepare(patch))


class Procedure(Sequence):
    kind = "procedure"

    def __init__(self, supervisor: Supervisor, plan: Plan, command: StartProcedure) -> None:
        super().__init__(supervisor, plan, supervisor.free_name(command.name))
        self._command, self.then, self.resume_within = command, command.then, command.resume_within
        self._abort_if = Condition(plan.formulas[plan.abort_if]) if plan.abort_if else None
        #: While `finally` runs: how it ends after that.
        self._ending: End | None = None
        self._stopped_at = Details()
        self._disk_failed = False

    def _move_on(self, t: float, dt: float, values: Values) -> End | None:
        end = None
        if self._abort_if and not self._ending:
            scope = self._engine.scope() | {"elapsed": self.elapsed}
            if self._abort_if.holds(t, scope):
                known = (n for n in self.plan.names(self.plan.abort_if or "") if n in scope)
                given = ", ".join(f"{name} = {scope[name]:.6g}" for name in known)
                why = f"its abort_if holds at {self.label or 'its start'}: {self.plan.abort_if}"
                end = End("off", "limit", why + f" ({given})" * bool(given))
        end = end or super()._move_on(t, dt, values)
        if end and not self._ending and not self._clean_up(end):
            end = super()._move_on(t, 0.0, values)
        elif not self._ending:
            return end
        if not end:
            return None
        assert self._ending
        if end.cause and self._ending.cause:
            return end._replace(why=f"{self._ending.why}; and then {end.why}")
        return end if end.cause else self._ending

    def _on_unsaved(self) -> None:
        """`finally` goes on without a disk, up to an output that a restart would add to."""
        self._disk_failed = True
        if not self._ending or self.doses:
            super()._on_unsaved()

    @property
    def doses(self) -> Mapping[str, int]:
        doses = super().doses
        if doses and self._disk_failed:
            return {name: doses[name] for name in self._engine.metered if name in doses}
        return doses

    def _clean_up(self, end: End) -> End | None:
        """Go on with `finally`. Without one, it ends now."""
        if not self.plan.cleanup.steps:
            return end
        self._ending, self.paused = end, False
        self._stopped_at = self._where() if end.cause else Details()
        self._engine.begin_block(BlockFrame(self.plan.cleanup))
        self._supervisor.changed()
        if end.cause == "limit":
            self._supervisor.raise_alarm(self, end)
        return None

    def abort(self, end: End) -> End | None:
        end = end._replace(then="off")
        if not self._ending:
            return self._clean_up(end)
        if end.cause == "command":
            why = (
                f"{self._ending.why}; " * bool(self._ending.cause) + f"{end.why}, within `finally`"
            )
            return End("off", self._ending.cause or end.cause, why)
        self._ending = self._ending if self._ending.cause else end
        return None

    def finish(self, then: str) -> None:
        keep_setpoints(self._supervisor, "procedure", self.setpoints)
        if self._supervisor.mode is Mode.MANUAL:
            self._supervisor.manual = {**self._supervisor.manual, **self.outputs}
        else:
            self._supervisor.park(self.outputs, self.name)

    @property
    def needs(self) -> Collection[str]:
        watched = self._abort_if.needs if self._abort_if and not self._ending else ()
        return [*super().needs, *(name for name in watched if name in self._rig.sensors)]

    @property
    def progress(self) -> float:
        left = self._expected_left()
        return super().progress if left is None else self.elapsed / (self.elapsed + left or 1.0)

    def _expected_left(self) -> float | None:
        """By the rehearsal, while waits of unknown length remain."""
        expected, least = self._command.expected, self._left()
        if expected is None or not self._whole.open or (self._ending and self._ending.cause):
            return None
        return max(expected - self.elapsed, least.seconds) if least.open else least.seconds

    def telemetry(self) -> Progress:
        found, left = super().telemetry(), self._expected_left()
        if left is None:
            return found
        return {**found, "left": round(left, 3), "estimated": found["open"]}

    @cached_property
    def _data(self) -> dict[str, Any]:
        left_out = {"source", "force", "dry_run", "if_revision"}
        return self._command.model_dump(exclude_unset=True, exclude=left_out) | {"name": self.name}

    def describe(self) -> Running:
        data = self._data
        return {
            **super().describe(),
            "tags": self._command.tags,
            "parameters": self._command.parameters,
            "steps": data["steps"],
            "finally": data.get("finally", []),
        }

    def save(self, time: float | None) -> Position:
        totals = self._abort_if.totals if self._abort_if else []
        return self._position(
            self._data, time, ending=self._ending and [*self._ending], totals=totals
        )

    def restore(self, saved: Position) -> None:
        place = saved["place"]
        if place["ending"]:
            self._ending = End(*place["ending"])
            self._engine.begin_block(BlockFrame(self.plan.cleanup))
        if self.plan.abort_if:
            self._abort_if = Condition(self.plan.formulas[self.plan.abort_if], place["totals"])
        super().restore(saved)

    def details(self, status: str) -> Details:
        if status == "aborted":
            return self._stopped_at or self._where()
        return Details(rows=list(self._engine.last_rows)) if status == "resumed" else Details()

    def _where(self) -> Details:
        here = self._here()
        return Details(step=here.number, label=self.label or "") if here else Details()
