"""What a shell may ask of the core between samples. Nothing here changes the rig."""

from collections.abc import Mapping
from typing import Any

from rigd.control.base import Controller, Prediction
from rigd.core.alarms import Alarms
from rigd.core.commands import Command
from rigd.core.commands.tuning import Rehearsed
from rigd.core.modes import ENERGISED, Mode
from rigd.core.programs import Program
from rigd.core.programs.procedure import StartProcedure
from rigd.core.programs.profile import StartProfile
from rigd.core.readings import Readings
from rigd.core.roles import Roles
from rigd.core.saved import Saved
from rigd.core.supervisor import Supervisor
from rigd.errors import Code, Refused
from rigd.files.rig import Rig
from rigd.mqtt.messages import Place, Progress, Reason, State, Trip
from rigd.spec.reasons import explain


class CoreView:
    """The read-only half of `Core`."""

    def __init__(self, readings: Readings, supervisor: Supervisor, alarms: Alarms) -> None:
        self.rig = supervisor.rig
        self._readings, self._supervisor, self._alarms = readings, supervisor, alarms
        self._settings, self._outputs = supervisor.settings, supervisor.outputs
        #: The controller that has made the last sample's outputs, and its terms under a selector.
        self._stepped: Controller | None = None
        self._terms: dict[str, float] = {}

    @property
    def mode(self) -> Mode:
        return self._supervisor.mode

    @property
    def alarms(self) -> dict[str, str]:
        """Cause -> message, for what is abnormal now."""
        return self._alarms.active

    @property
    def revision(self) -> int:
        return self._supervisor.revision

    @property
    def trips(self) -> list[Trip]:
        return self._supervisor.trips

    @property
    def running(self) -> bool:
        """Whether it is energised, or will be as soon as it is ready."""
        supervisor = self._supervisor
        waiting = supervisor.starting is not Mode.OFF or supervisor.pending or supervisor.programs
        return self.mode in ENERGISED or bool(waiting)

    @property
    def selected(self) -> str | None:
        return self._settings.selected

    @property
    def controllers(self) -> Mapping[str, Controller]:
        return self._settings.controllers

    @property
    def setpoints(self) -> dict[str, float]:
        """The targets, before any ramp or profile."""
        return self._settings.setpoints

    @property
    def readings(self) -> dict[str, float]:
        """The good ones of the last sample, after all their stages."""
        return self._readings.smoothed

    @property
    def outputs(self) -> dict[str, float]:
        """What each actuator last confirmed."""
        return self._outputs.clamp.applied

    @property
    def delivered(self) -> dict[str, float]:
        """The same, with each relay as its contact is."""
        return self._outputs.confirmed

    @property
    def write_failures(self) -> Mapping[str, str]:
        """What `written` was last told."""
        return self._outputs.failures

    @property
    def reasons(self) -> dict[str, Reason]:
        """Of the last sample, once it is `written`."""
        terms = self._terms
        return self._outputs.reasons(self.roles.overridden(terms) if terms else {})

    @property
    def roles(self) -> Roles:
        return self._settings.roles

    @property
    def running_on(self) -> list[str]:
        return list(self._outputs.run_on.holding)

    @property
    def at_rest(self) -> dict[str, float]:
        """What to write between two samples in off or tripped: safe, but for what runs on."""
        return self._outputs.at_rest

    @property
    def memory(self) -> Saved:
        """What changes with no new revision, and must outlast a restart."""
        return Saved(variables=self._readings.variables, totals=self._readings.totals)

    @property
    def _program(self) -> Program | None:
        """The oldest of those that a command has started."""
        return next(iter(self._supervisor.commanded), None) if self._supervisor.programs else None

    @property
    def progress(self) -> float | None:
        return program.progress if (program := self._program) else None

    @property
    def place(self) -> Place | None:
        return self._program.place if self._program else None

    @property
    def places(self) -> list[Progress]:
        return [found for each in self._supervisor.programs if (found := each.telemetry())]

    @property
    def programmed(self) -> set[str]:
        """The set-points that programs set now."""
        return {name for each in self._supervisor.programs for name in each.setpoints}

    @property
    def prompting(self) -> list[str]:
        """The programs that wait for `continue` at a prompt, by name."""
        return [each.name for each in self._supervisor.programs if each.prompt]

    @property
    def resumable(self) -> list[Program]:
        """The running programs that a restart would go on with."""
        start, programs = self.rig.top.start, self._supervisor.programs
        if not programs:
            return []
        if any(each.kind == "procedure" and each.resume_within for each in programs):
            start = "resume"
        return [
            each
            for each in programs
            if (start != "off" if each.is_routine else start == "resume" and each.resume_within)
        ]

    @property
    def program_work(self) -> float:
        return sum(each.work for each in self._supervisor.programs)

    @property
    def has_programs(self) -> bool:
        return bool(self._supervisor.programs)

    @property
    def set_by(self) -> dict[str, str]:
        """By actuator or `SENSOR.setpoint`: the program that sets it now."""
        return self._outputs.set_by | {
            f"{name}.setpoint": each.name
            for each in self._supervisor.programs
            for name in (*each.setpoints, *each.inner_setpoints)
        }

    @property
    def blind(self) -> bool:
        return self._supervisor.blind if self._readings.bad else False

    @property
    def modelled(self) -> Rig:
        """The rig with the model in use."""
        return self._settings.rig

    @property
    def prediction(self) -> Prediction | None:
        """Of the controller that has made this sample's outputs."""
        return self._stepped.prediction() if self._stepped else None

    @property
    def has_events(self) -> bool:
        return bool(self._supervisor.events)

    @property
    def has_jobs(self) -> bool:
        return bool(self._settings.jobs)

    def warnings(self, controller: str | None = None) -> list[str]:
        """What an operator should know if this controller, or the selected, is in charge."""
        law = self._settings.controllers.get(controller or self._settings.selected or "")
        if law is None or self._supervisor.mode is not Mode.AUTO:
            return []
        return [message for _, message in self._outputs.left_alone(law.drives)]

    def preview(self, command: Rehearsed) -> tuple[Saved, str]:
        """The settings as the command would leave them, and the controller that it is about.

        It changes nothing. Raises `Refused`.
        """
        self._supervisor.require_revision(command.if_revision)
        patch = command.allowed_patch(self._supervisor)
        self._settings.prepare(patch)
        after = self._settings.patched(patch)
        return after, next(iter(patch.get("params", ())), after["controller"] or "")

    def present(self, command: StartProcedure | StartProfile) -> dict[str, Any]:
        """Where a rehearsal of the command starts, as plain data.

        It changes nothing. Raises `Refused`.
        """
        self._supervisor.require_revision(command.if_revision)
        command.checked(self._supervisor)
        saved = self.saved() | self._settings.patched({}) | Saved(mode=self.mode.value, history=[])
        return {"saved": saved, "readings": self._readings.smoothed, "outputs": self.outputs}

    def require_at_rest(self, command: Command) -> None:
        """Raises `Refused`."""
        self._supervisor.require_revision(command.if_revision)
        if self.running:
            starting = self.state()["starting"]
            now = f"goes to {starting} once it is ready" if starting else f"is {self.mode}"
            raise Refused(Code.WRONG_MODE, f"the rig must be off or tripped; it {now}")
        for name in () if getattr(command, "force", False) else self.running_on:
            how = explain(self._outputs.run_on.reason(name))
            raise Refused(Code.BUSY, f"{name} is {how}; wait for that, or use force to cut it")

    def state(self) -> State:
        supervisor, settings = self._supervisor, self._settings
        trial, program = settings.trial, self._program
        return State(
            mode=supervisor.mode.value,
            controller=settings.selected,
            setpoints=dict(settings.setpoints),
            unused=self.roles.unused(),
            driven=self.roles.driven(),
            also_reads=self.roles.also_reads(),
            running_on=self.running_on,
            params=settings.tables(),
            outputs=supervisor.manual,
            trips=supervisor.trips,
            alarms=[{"cause": c, "message": m} for c, m in self.alarms.items()],
            revision=supervisor.revision,
            starting=None if supervisor.starting is Mode.OFF else supervisor.starting.value,
            trial={"revision": trial[0]["revision"], "until": trial[1]} if trial else None,
            program=program.describe() if program else None,
            programs=[each.describe() for each in supervisor.programs],
            model=settings.rig.data.get("model"),
            history=[entry.copy() for entry in settings.history],
        )

    def saved(self) -> Saved:
        """What a restart should find. It finds no trial and no experiment."""
        supervisor, program = self._supervisor, self._program
        mode = supervisor.starting if supervisor.mode is Mode.OFF else supervisor.mode
        kind = program.kind if program else next((p["kind"] for p in supervisor.pending), None)
        return self._settings.lasting() | Saved(
            variables=self._readings.variables,
            totals=self._readings.totals,
            counting=self._readings.counting(self._outputs.values),
            running_on=self.running_on,
            mode="off" if kind or mode is Mode.TRIPPED else mode.value,
            outputs=supervisor.outputs_to_resume(),
            held=supervisor.held_to_resume(),
            was=mode.value,
            waiting=mode is not supervisor.mode,
            trips=supervisor.trips,
            revision=supervisor.revision,
            interrupted=kind,
            programs=supervisor.programs_to_resume(),
            parked=supervisor.parked_to_resume(),
            abandoned=supervisor.program_alarm,
        )
