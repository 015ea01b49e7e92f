"""One sample: time, readings and commands go in; outputs, telemetry and events come out."""

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from drivers.channel import Bad, Reading
from rigd.control.base import Controller, Job, Now, Start
from rigd.core.clamp import Clamp
from rigd.core.commands import Command, Rehearsed, Stop
from rigd.core.guards import Finding, Guards
from rigd.core.modes import ENERGISED, Mode
from rigd.core.programs import Experiment, Profile
from rigd.core.ramps import Ramps
from rigd.core.saved import Saved
from rigd.core.supervisor import Supervisor
from rigd.errors import Refused
from rigd.files.rig import Rig
from rigd.mqtt.messages import CoreEvent, State, Trip

_NOTHING: dict[str, float] = {}
#: Why a command was refused, or None; and the revision after it.
Outcome = tuple[Refused | None, int]


@dataclass(slots=True)
class Sample:
    """Nothing in it changes after `Core.step` has returned it."""

    t: float
    mode: Mode
    controller: str | None
    #: The good readings, and the others.
    values: dict[str, float]
    bad: dict[str, Bad]
    setpoints: dict[str, float]
    demand: dict[str, float]
    outputs: dict[str, float]
    terms: dict[str, float]
    #: One for each command.
    outcomes: Sequence[Outcome]


class Core:
    """Call `step`, write its outputs, then call `written`. No input makes either raise.

    `saved` is what `saved()` gave in an earlier run, with `mode` the mode to start in.
    """

    def __init__(self, rig: Rig, saved: Saved) -> None:
        self.rig = rig
        self._guards, self._clamp = Guards(rig), Clamp(rig)
        self._supervisor = Supervisor(rig, saved, self._guards, self._clamp)
        self._settings = self._supervisor.settings
        self._period = rig.period
        self._ramps = Ramps(rig)
        self._working = self._settings.setpoints
        #: Cause -> message, for what is abnormal now.
        self.alarms: dict[str, str] = {}
        self._outside_alarms: dict[str, str] = {}
        self._tick = -1
        self._recent: deque[tuple[float, dict[str, float]]] = deque(maxlen=6)
        #: The controller that is in charge, by name, and the handover at which it took charge.
        self._running: tuple[Controller, str | None, int] | None = None
        self._undriven: dict[str, str] = {}
        self._settled = False
        self._stepped: Controller | None = None
        self._demand, self._outputs, self._cut = _NOTHING, self._clamp.applied, _NOTHING

    @property
    def mode(self) -> Mode:
        return self._supervisor.mode

    @property
    def revision(self) -> int:
        return self._supervisor.revision

    @property
    def trips(self) -> list[Trip]:
        return self._supervisor.trips

    @property
    def running(self) -> bool:
        """Whether it is energised, or will be as soon as it is ready."""
        return self.mode in ENERGISED or self._supervisor.starting is not Mode.OFF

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
    def outputs(self) -> dict[str, float]:
        """What each actuator last confirmed."""
        return self._clamp.applied

    @property
    def progress(self) -> float | None:
        """Of the running profile or experiment."""
        program = self._supervisor.program
        return program.progress if program else None

    @property
    def has_events(self) -> bool:
        return bool(self._supervisor.events)

    @property
    def has_jobs(self) -> bool:
        return bool(self._settings.jobs)

    def assume_settled(self, outputs: Mapping[str, float]) -> None:
        """For a simulation that starts in steady state, with these outputs applied."""
        self._clamp.applied, self._settled = dict(outputs), True

    def step(
        self,
        tick: int,
        readings: Mapping[str, Reading],
        commands: Sequence[Command] = (),
        faults: Iterable[Finding] = (),
        time: float | None = None,
    ) -> Sample:
        """`tick` counts periods since the start, missed ones too. `faults` trip in any mode."""
        supervisor, guards = self._supervisor, self._guards
        t, supervisor.time = round(tick * self._period, 9), time
        guards.observe(t, readings, tick - self._tick - 1, self._clamp.applied)
        self._tick = tick
        self._recent.append((t, guards.values))
        if faults:
            supervisor.trip(faults)
        if supervisor.starting is not Mode.OFF:
            supervisor.try_start()
        outcomes = [self._apply(command) for command in commands] if commands else ()
        if supervisor.mode in ENERGISED and (findings := guards.trips(supervisor.needed)):
            supervisor.trip(findings)
        self._demand, self._cut, self._stepped, terms = _NOTHING, _NOTHING, None, _NOTHING
        try:
            if supervisor.program or self._settings.trial:
                supervisor.keep_time()
            auto = supervisor.mode is Mode.AUTO
            runaways = guards.runaways(self._working, self._clamp.applied, auto)
            if runaways and supervisor.mode in ENERGISED:
                supervisor.trip(runaways)
            if supervisor.mode in ENERGISED:
                terms = self._drive()
        except Exception as error:
            self._fail(error)
        if supervisor.mode is not Mode.AUTO:
            self._working, self._undriven = self._settings.setpoints, {}
        if self.alarms or self._undriven or not guards.calm:
            self._update_alarms()
        return self._sample(terms, outcomes)

    def _sample(self, terms: dict[str, float], outcomes: Sequence[Outcome]) -> Sample:
        guards, mode = self._guards, self._supervisor.mode
        if mode not in ENERGISED:
            self._outputs, self._demand, self._stepped = self._clamp.safe(), _NOTHING, None
        return Sample(
            *(guards.t, mode, self._settings.selected, guards.values, guards.bad),
            *(self._working, self._demand, self._outputs, terms, outcomes),
        )

    def stop(self, time: float | None = None) -> Sample:
        """Trip between two samples. Write the outputs; do not call `written`."""
        self._supervisor.time = time
        return self._sample(_NOTHING, [self._apply(Stop())])

    def trip(self, findings: Iterable[Finding], time: float | None) -> None:
        """Trip between two samples, for the shell's own reasons. Write the safe values."""
        self._supervisor.time = time
        self._supervisor.trip(findings)

    def preview(self, command: Rehearsed) -> tuple[Saved, str]:
        """The settings as the command would leave them, and the controller that it is about.

        It changes nothing. Raises `Refused`.
        """
        self._supervisor.check(command)
        patch = self._supervisor.vet(command)
        self._settings.prepare(patch)
        after = self._settings.patched(patch)
        return after, next(iter(patch.get("params", ())), after["controller"] or "")

    def _apply(self, command: Command) -> Outcome:
        try:
            self._supervisor.apply(command)
        except Refused as refused:
            return refused, self._supervisor.revision
        except Exception as error:
            self._fail(error)
        return None, self._supervisor.revision

    def _fail(self, error: Exception) -> None:
        name = self._settings.selected
        message = f"controller {name} failed: {type(error).__name__}: {error}; check its parameters"
        self._supervisor.trip([(f"controller.{name}", message[:500])])

    def _drive(self) -> dict[str, float]:
        supervisor, clamp, guards = self._supervisor, self._clamp, self._guards
        terms = _NOTHING
        if supervisor.blind:
            demand = {n: u for n, u in supervisor.manual.items() if clamp.toward_safe(n, u)}
        elif supervisor.mode is Mode.AUTO:
            controller = self._in_charge()
            demand = controller.step(Now(guards.values, self._working, clamp.applied))
            for name in demand:
                if name not in controller.drives:
                    raise ValueError(f"it drives {name}, which is not its own")
            self._stepped, terms = controller, controller.terms()
        elif isinstance(supervisor.program, Experiment):
            demand = supervisor.manual | {supervisor.program.actuator: supervisor.program.output}
        else:
            demand = supervisor.manual
        self._outputs, self._cut = clamp.move(demand)
        self._demand = demand
        return terms

    def _in_charge(self) -> Controller:
        """The selected controller, started if it is new to the job. It moves the set-points on."""
        supervisor, settings, values = self._supervisor, self._settings, self._guards.values
        controller = settings.controller
        assert controller is not None
        old, name, handover = self._running or (None, None, -1)
        if old is controller and handover == supervisor.handovers:
            self._move_setpoints()
            return controller
        entering = handover != supervisor.handovers
        resumed = supervisor.take_resumed()
        cold = entering and supervisor.came_from_off and not (self._settled or resumed)
        begun = self._ramps.begin(self._working, values, controller, cold) if entering else {}
        self._working = self._working | begun
        earlier = self._working
        self._move_setpoints()
        # A new ramp's first step is part of the handover, or it would be a bump.
        first = {} if cold else {n: self._working[n] for n in begun}
        now = Now(values, earlier | first, self._clamp.applied | resumed)
        if old is not None and not entering and name == settings.selected:
            controller.inherit(old, now, Start(False, self._slopes()))
        else:
            controller.start(now, Start(cold, self._slopes()))
        self._running, self._settled = (controller, settings.selected, supervisor.handovers), False
        self._undriven = self._left_alone(controller)
        return controller

    def _slopes(self) -> dict[str, float]:
        (then, before), values = self._recent[0], self._guards.values
        elapsed = self._guards.t - then
        return {n: (values[n] - y) / elapsed for n, y in before.items() if elapsed and n in values}

    def _move_setpoints(self) -> None:
        targets, program = self._settings.setpoints, self._supervisor.program
        if isinstance(program, Profile):
            targets = targets | program.setpoints
        self._working = self._ramps.move(self._working, targets) if self._ramps.steps else targets

    def warnings(self, controller: str | None = None) -> list[str]:
        """What an operator should know if this controller, or the selected, is in charge."""
        law = self._settings.controllers.get(controller or self._settings.selected or "")
        in_auto = self._supervisor.mode is Mode.AUTO
        return list(self._left_alone(law).values()) if law and in_auto else []

    def _left_alone(self, controller: Controller) -> dict[str, str]:
        """Cause -> message, for each actuator that this controller would leave on and alone."""
        found = {}
        for name, value in self._clamp.applied.items():
            if name not in controller.drives and value != self.rig.safe[name]:
                held = f"{value:.4g} {self.rig.units[name]}".strip()
                found[f"undriven.{name}"] = (
                    f"nothing drives {name}, which holds at {held}; select a controller that "
                    "drives it, or set it in manual"
                )
        return found

    def written(self, failures: Mapping[str, str]) -> None:
        """Tell the core, and through it the controller, which writes were not confirmed."""
        clamp, cut = self._clamp, self._cut
        clamp.confirm(self._outputs, failures)
        self._guards.written(failures)
        if self._stepped:
            if failures:
                cut = cut | {
                    n: u - clamp.applied[n] for n, u in self._demand.items() if n in failures
                }
            try:
                self._stepped.applied(clamp.applied, cut)
            except Exception as error:
                self._fail(error)

    def take_jobs(self) -> list[Job]:
        jobs = self._settings.jobs.copy()
        self._settings.jobs.clear()
        return jobs

    def take_events(self) -> list[CoreEvent]:
        events, self._supervisor.events = self._supervisor.events, []
        return events

    def alarm(self, cause: str, message: str | None) -> None:
        """Raise an alarm of the shell's, such as a full disk, or clear it with None."""
        if message:
            self._outside_alarms[cause] = message
        else:
            self._outside_alarms.pop(cause, None)
        self._update_alarms()

    def _update_alarms(self) -> None:
        old, now = self.alarms, self._guards.alarms() | self._undriven | self._outside_alarms
        if now.keys() == old.keys():
            return
        self.alarms = {cause: old.get(cause, message) for cause, message in now.items()}
        for cause in sorted(now.keys() - old.keys()):
            self._supervisor.report("alarm", now[cause], cause=cause)
        for cause in sorted(old.keys() - now.keys()):
            self._supervisor.report("cleared", f"no longer: {old[cause]}", cause=cause)

    def state(self) -> State:
        supervisor, settings = self._supervisor, self._settings
        trial, program = settings.trial, supervisor.program
        return State(
            mode=supervisor.mode.value,
            controller=settings.selected,
            setpoints=dict(settings.setpoints),
            params=settings.tables(),
            outputs=supervisor.manual,
            trips=supervisor.trips,
            alarms=[{"cause": c, "message": m} for c, m in self.alarms.items()],
            revision=supervisor.revision,
            starting=None if supervisor.starting is Mode.OFF else supervisor.starting.value,
            trial={"revision": trial[0]["revision"], "until": trial[1]} if trial else None,
            program=program.describe() if program else None,
            history=[entry.copy() for entry in settings.history],
        )

    def saved(self) -> Saved:
        """What a restart should find. It finds no trial and no program."""
        supervisor, program = self._supervisor, self._supervisor.program
        mode = supervisor.starting if supervisor.mode is Mode.OFF else supervisor.mode
        return self._settings.lasting() | Saved(
            mode="off" if program or mode is Mode.TRIPPED else mode.value,
            outputs=supervisor.outputs_to_resume(),
            trips=supervisor.trips,
            revision=supervisor.revision,
            interrupted=program.kind if program else None,
        )
