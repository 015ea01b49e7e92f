"""The rig's mode and settings, and what each command does to them."""

from collections.abc import Callable, Iterable, Mapping
from typing import Unpack

from rigd.control.structure import SUFFIX, steered
from rigd.core import commands
from rigd.core.guards import EPSILON, Finding, Guards
from rigd.core.modes import ENERGISED, TRANSITIONS, Mode
from rigd.core.outputs import Outputs
from rigd.core.programs import Experiment, Profile, Program
from rigd.core.saved import Saved
from rigd.core.settings import Patch, Settings
from rigd.errors import Code, Refused
from rigd.files.rig import Rig
from rigd.mqtt.messages import Change, CoreEvent, Details
from rigspec.declare import unknown


class Supervisor:
    """Every handler checks first and changes last, so that a refusal changes nothing."""

    def __init__(self, rig: Rig, saved: Saved, guards: Guards, outputs: Outputs) -> None:
        self._rig, self._guards, self._outputs, self._clamp = rig, guards, outputs, outputs.clamp
        self.settings = Settings(rig, saved, guards.readings.intervals)
        self.trips = list(saved.get("trips", []))
        self.mode = Mode.TRIPPED if self.trips else Mode.OFF
        #: The mode to enter once the rig is ready.
        self.starting = Mode(saved.get("mode", "off")) if not self.trips else Mode.OFF
        #: The operator's outputs.
        self.manual: dict[str, float] = {}
        #: The outputs of the last run, until the starting mode has taken them up.
        self._resumed: dict[str, float] = dict(saved.get("outputs", {}))
        self.program: Program | None = None
        self.revision: int = saved.get("revision", 0)
        #: Counts the times that the rig left `off`, and that it entered `auto`.
        self.starts = self.handovers = 0
        self.came_from_off = False
        #: The caller takes them out.
        self.events: list[CoreEvent] = []
        #: Unix time, only as a label.
        self.time: float | None = None
        self._find_needed()

    def _find_needed(self) -> None:
        controller = self.settings.controller
        reads = self.settings.needs(controller) if controller else ()
        band = self.program.band if self.program else ()
        #: Without these sensors the rig may not run.
        self.needed = {*self._guards.interlocks.needed, *reads, *band}
        self._guards.selected(controller)

    @property
    def blind(self) -> bool:
        """While a needed sensor is bad, outputs hold or move toward safe."""
        return bool(self._guards.bad) and not self.needed.isdisjoint(self._guards.bad)

    def take_resumed(self) -> dict[str, float]:
        resumed, self._resumed = self._resumed, {}
        return resumed

    def adopt(self, setpoints: Mapping[str, float]) -> None:
        """A set-point that a cascade has stopped driving stays where it was left."""
        if setpoints:
            self.settings.setpoints = {**self.settings.setpoints, **setpoints}
            self.revision += 1

    def outputs_to_resume(self) -> dict[str, float]:
        """All that are not safe: also those that nobody typed, and that merely hold."""
        if self.mode not in ENERGISED or self._resumed:
            return self._resumed
        outputs = self._clamp.applied | self.manual
        return {name: u for name, u in outputs.items() if u != self._rig.safe[name]}

    def report(self, kind: str, message: str, /, **details: Unpack[Details]) -> None:
        self.events.append({"type": kind, "t": self._guards.t, "message": message, **details})

    def _go(self, trigger: str) -> None:
        old, new = self.mode, TRANSITIONS[self.mode][trigger]
        self.mode, self.starting = new, Mode.OFF
        if new is not old or new not in ENERGISED:
            self._resumed = {}
        self.revision += 1
        if new is old:
            return
        self.manual = {}
        if new in ENERGISED and old not in ENERGISED:
            self.starts += 1
            self._guards.energised()
        if old in ENERGISED and new not in ENERGISED:
            self._outputs.forget()
        if new is Mode.AUTO:
            self.handovers += 1
            self.came_from_off = old is Mode.OFF
        self.report("mode", f"mode {old} -> {new}", mode=new.value)

    def trip(self, findings: Iterable[Finding]) -> None:
        for cause, message in findings:
            if all(trip["cause"] != cause for trip in self.trips):
                self.trips = [*self.trips, {"cause": cause, "message": message, "time": self.time}]
                self.report("trip", message, cause=cause)
                self._drop_program("aborted", "the rig tripped")
                self._go("trip")

    def try_start(self) -> None:
        """Enter the starting mode at the first sample that allows it; give up in the end."""
        guards = self._guards
        if not guards.obstacles(self.needed):
            outputs = self._resumed
            self._go(self.starting)
            self.manual, self._resumed = (
                (outputs, {}) if self.mode is Mode.MANUAL else ({}, outputs)
            )
            return
        self.trip(guards.interlocks.trips())
        if guards.t >= self._rig.top.start_within - EPSILON:
            self.trip(guards.failed_io(self.needed))

    def _require_ready(self) -> None:
        if obstacles := self._guards.obstacles(self.needed):
            raise Refused(Code.UNSAFE, "; ".join(obstacles))

    def _require_untripped(self) -> None:
        if self.mode is Mode.TRIPPED:
            raise Refused(
                Code.TRIPPED, f"the rig is tripped, so reset it first: {self.trips[0]['message']}"
            )

    def _require_no_program(self) -> None:
        if self.program:
            raise Refused(Code.BUSY, f"a {self.program.kind} is running; abort it first")

    def check(self, command: commands.Command) -> None:
        if command.if_revision not in (None, self.revision):
            message = (
                f"the rig changed: it is at revision {self.revision}, not {command.if_revision}"
            )
            raise Refused(Code.CONFLICT, message)

    def apply(self, command: commands.Command) -> None:
        """Raises `Refused`."""
        self.check(command)
        match command:
            case commands.Stop():
                self.trip([("stop", "stopped by a stop command; reset when it is safe to go on")])
            case commands.Change():
                self._change(command)
            case commands.SetMode():
                self._set_mode(command.mode)
            case commands.SetOutput():
                self._set_outputs(command.values)
            case commands.Reset():
                self._reset()
            case commands.Confirm():
                self._confirm()
            case commands.Undo():
                self._undo()
            case commands.Heartbeat():
                self._guards.heartbeat()
            case commands.StartProfile():
                self._start_profile(command)
            case commands.StartExperiment():
                self._start_experiment(command)
            case commands.Abort():
                if not self.program:
                    raise Refused(Code.NOTHING_TO_DO, "no profile or experiment is running")
                self._end_program("aborted", "by an abort command", "restore")
            case commands.JobResult():
                for controller in self.settings.controllers.values():
                    controller.accept(command.ticket, command.value)

    def _set_mode(self, mode: str) -> None:
        self._require_untripped()
        if mode == "auto" and not self.settings.selected:
            raise Refused(Code.WRONG_MODE, "the rig file has no controller")
        if mode != "off" and mode != self.mode:
            self._require_ready()
        self._drop_program("aborted", "by a mode command")
        self._go(mode)

    def _set_outputs(self, values: Mapping[str, float]) -> None:
        self._require_untripped()
        self._require_no_program()
        if self.mode is not Mode.MANUAL:
            raise Refused(
                Code.WRONG_MODE, f"outputs can be set in manual only; the mode is {self.mode}"
            )
        for name, value in values.items():
            if name not in self._rig.actuators:
                raise Refused(Code.UNKNOWN_NAME, unknown("actuator", name, self._rig.actuators))
            low, high = self._rig.actuators[name].limits
            if not low <= value <= high:
                message = f"{name} = {value:g} is outside its limits, {low:g} to {high:g}"
                raise Refused(Code.OUT_OF_RANGE, message, {"key": name})
            if self.blind and not self._clamp.toward_safe(name, value):
                why = "; ".join(self._guards.obstacles(self.needed))
                message = f"{name} can only move toward {self._rig.safe[name]:g} now: {why}"
                raise Refused(Code.UNSAFE, message, {"key": name})
        self.manual = self.manual | dict(values)
        self.revision += 1

    def _reset(self) -> None:
        if self.mode is Mode.TRIPPED:
            self._require_ready()
            self.trips = []
            self._go("reset")

    def vet(self, command: commands.Change) -> Patch:
        """What the command would change. Raises `Refused`; whether it builds is not checked."""
        patch = self.settings.patch_of(command)
        in_cascade = isinstance(self.program, Experiment) and self.program.inner
        if "setpoints" in patch or (in_cascade and "controller" in patch):
            self._require_no_program()
        if trial := self.settings.trial:
            same_kind = ("setpoints" in patch) == ("setpoints" in trial[0]["before"])
            if same_kind or command.confirm_within:
                raise Refused(Code.BUSY, "a change is on trial; confirm or undo it first")
        return patch

    def _change(self, command: commands.Change) -> None:
        settings, patch = self.settings, self.vet(command)
        make = settings.prepare(patch)
        if "controller" in patch and self.mode in ENERGISED:
            for name in settings.needs(settings.controllers[patch["controller"]]):
                if name in self._guards.bad:
                    raise Refused(Code.UNSAFE, f"it needs sensor {name}, which is bad")
        if isinstance(command, commands.Rehearsed) and command.dry_run:
            return
        self._make(command.name, patch, make, command.confirm_within)

    def _make(
        self, command: str, patch: Patch, make: Callable[[], None], trial: float | None = None
    ) -> None:
        settings = self.settings
        before = settings.present(patch)
        make()
        self._changed()
        entry = Change(
            revision=self.revision,
            time=self.time,
            command=command,
            before=before,
            after=settings.present(patch),
            status="trial" if trial else "applied",
        )
        if trial:
            settings.trial = entry, self._guards.t + trial
        settings.remember(entry)

    def _changed(self) -> None:
        self.revision += 1
        self._find_needed()

    def _confirm(self) -> None:
        if not self.settings.trial:
            raise Refused(Code.NOTHING_TO_DO, "no change is on trial; it may have reverted already")
        self.settings.trial[0]["status"], self.settings.trial = "applied", None
        self.revision += 1

    def _undo(self) -> None:
        settings = self.settings
        standing = [entry for entry in settings.history if entry["status"] == "applied"]
        if not (standing or settings.trial):
            raise Refused(Code.NOTHING_TO_DO, "there is no change to undo")
        entry = settings.trial[0] if settings.trial else standing[-1]
        if "setpoints" in entry["before"]:
            self._require_no_program()
            if settings.present(entry["after"]) != entry["after"]:
                message = "the set-points have moved on since that change; set them by hand"
                raise Refused(Code.CONFLICT, message)
        self._revert(entry, "undone")

    def _revert(self, entry: Change, status: str) -> None:
        self.settings.prepare(entry["before"])()
        entry["status"], self.settings.trial = status, None
        self._changed()

    def _start_profile(self, command: commands.StartProfile) -> None:
        self._require_untripped()
        self._require_no_program()
        if self.mode is not Mode.AUTO:
            raise Refused(Code.WRONG_MODE, f"a profile runs in auto; the mode is {self.mode}")
        if self.settings.trial and "setpoints" in self.settings.trial[0]["before"]:
            raise Refused(Code.BUSY, "a set-point is on trial; confirm or undo it first")
        for segment in command.segments:
            self.settings.check_free(segment.to)
            self.settings.check_setpoints(segment.to)
        guards = self._guards
        self._begin(Profile(self._rig, command, guards.t, guards.values, self.settings.setpoints))

    def _start_experiment(self, command: commands.StartExperiment) -> None:
        self._require_untripped()
        self._require_no_program()
        self._require_ready()
        guards, controller = self._guards, self.settings.controller
        loops = controller.loops() if controller else []
        outputs = self._clamp.applied
        if controller and self.mode is Mode.AUTO and steered(command.actuator or ""):
            outputs = {name + SUFFIX: r for name, r in controller.driven().items()}
            loops = [(sensor, list(outputs)) for sensor in controller.measures]
        program = Experiment(self._rig, command, guards.t, guards.values, outputs, loops, self.mode)
        if not program.inner:
            self._go("manual")
        self._begin(program)

    def _begin(self, program: Program) -> None:
        self.program = program
        self._changed()
        self.report("program", f"{program.kind} started", status="started", kind=program.kind)

    def _drop_program(self, status: str, why: str) -> None:
        if program := self.program:
            self.program = None
            if isinstance(program, Experiment) and program.inner:
                self.handovers, self.came_from_off = self.handovers + 1, False
            elif isinstance(program, Experiment):
                self.manual = self.manual | {program.actuator: program.base}
            self._changed()
            message = f"{program.kind} {status}" + (f": {why}" if why else "")
            self.report("program", message, status=status, kind=program.kind)

    def _end_program(self, status: str, why: str, then: str) -> None:
        program = self.program
        self._drop_program(status, why)
        if then == "off":
            self._go("off")
        elif isinstance(program, Experiment):
            self._go(program.earlier_mode)
        elif isinstance(program, Profile) and then == "hold":
            patch = {"setpoints": program.setpoints}
            if self.settings.present(patch) != patch:
                self._make("profile", patch, self.settings.prepare(patch))

    def keep_time(self) -> None:
        """Revert a trial that has run out, and move the program on."""
        t, values = self._guards.t, self._guards.values
        if (trial := self.settings.trial) and t >= trial[1] - EPSILON:
            self._revert(trial[0], "reverted")
            self.report(
                "trial", f"the {trial[0]['command']} was not confirmed in time, and is reverted"
            )
        if program := self.program:
            if why := program.objection(t, values):
                self._end_program("aborted", f"{why}; the rig is off", "off")
            elif not program.advance(t, values):
                self._end_program("finished", "", program.then)
