"""One sample: time, readings and commands go in; outputs, telemetry and events come out.

Most samples are steady: the rig is in auto, its controller alone moves the outputs, and nothing is
pending. Such a sample goes from the readings through the guards to the controller and the clamp.
Any command, fault, change or doubt of a guard makes it a supervised one, which looks at everything.
"""

from collections.abc import Iterable, Mapping, Sequence

from rigd.control.base import Job
from rigd.core import changes
from rigd.core.alarms import Alarms
from rigd.core.automatic import Automatic
from rigd.core.commands import Command
from rigd.core.commands.operation import Stop
from rigd.core.guards import Finding, Guards
from rigd.core.modes import ENERGISED, Mode
from rigd.core.outputs import Outputs
from rigd.core.readings import Readings
from rigd.core.registry import build_program
from rigd.core.sample import Outcome, Sample
from rigd.core.saved import Saved
from rigd.core.supervisor import Supervisor
from rigd.core.view import CoreView
from rigd.errors import Refused
from rigd.files.rig import Rig
from rigd.mqtt.messages import CoreEvent
from rigd.spec.channel import Reading
from rigd.spec.duration import time_of

__all__ = ["UNSAVED", "Core", "Outcome", "Sample"]

_NOTHING: dict[str, float] = {}
#: In place of a write's failure: the shell has held a dose back until the state is on the disk.
UNSAVED = "it waits for the state to be saved"


class Core(CoreView):
    """Call `step`, write its `writes`, then call `written`. No input makes either raise.

    `saved` is what `saved()` gave in an earlier run, with `mode` the mode to start in.
    """

    def __init__(self, rig: Rig, saved: Saved) -> None:
        readings = Readings(rig, saved)
        was_running = saved.get("was", "off") != "off" or bool(saved.get("running_on"))
        outputs = Outputs(rig, readings, was_running)
        self._guards, self._clamp = Guards(rig, readings), outputs.clamp
        supervisor = Supervisor(rig, saved, self._guards, outputs, build_program)
        super().__init__(readings, supervisor, Alarms(supervisor))
        self._setpoints = supervisor.setpoints
        self._auto = Automatic(supervisor, readings, self._setpoints, outputs)
        self._period, self._tick = rig.period, -1
        #: The revision at which the last sample left the rig steady, or None.
        self._steady_at: int | None = None

    def assume_settled(self, outputs: Mapping[str, float]) -> None:
        """For a simulation that starts in steady state, with these outputs applied."""
        self._outputs.assume_settled(outputs)
        self._auto.settled = True

    def step(
        self,
        tick: int,
        readings: Mapping[str, Reading],
        commands: Sequence[Command] = (),
        faults: Iterable[Finding] = (),
        time: float | None = None,
    ) -> Sample:
        """`tick` counts periods since the start, missed ones too. `faults` trip in any mode."""
        supervisor, outputs, taken = self._supervisor, self._outputs, self._readings
        t, supervisor.time = time_of(tick, self._period), time
        applied = felt = delivered = self._clamp.applied
        if outputs.has_relays:
            felt, delivered = outputs.felt, outputs.delivered
        taken.take(t, readings, felt, self._setpoints.working, outputs.confirmed)
        has_news = self._guards.observe(t, tick - self._tick - 1, felt, delivered)
        self._tick = tick
        if has_news or commands or faults or self._steady_at != supervisor.revision:
            sample = self._supervised(commands, faults, felt)
        else:
            sample = self._steady()
        self._settings.outlook.add(t, sample.values, sample.setpoints, applied)
        return sample

    def _steady(self) -> Sample:
        auto, controller = self._auto, self._stepped
        assert controller
        try:
            demand, terms = auto.step(controller), controller.terms()
            self._outputs.follow_on(demand)
        except Exception as error:
            self._fail(error)
            return self._conclude(_NOTHING, ())
        return self._conclude(terms, ()) if auto.alarms else self._sample(terms, ())

    def _supervised(
        self, commands: Sequence[Command], faults: Iterable[Finding], felt: Mapping[str, float]
    ) -> Sample:
        supervisor, guards, outputs = self._supervisor, self._guards, self._outputs
        setpoints, self._stepped, terms = self._setpoints, None, _NOTHING
        if faults:
            supervisor.trip(faults)
        if supervisor.starting is not Mode.OFF or supervisor.pending:
            supervisor.try_start()
        outcomes = [*map(self._apply, commands)] if commands else ()
        if supervisor.mode in ENERGISED and (findings := guards.trips(supervisor.needed)):
            supervisor.trip(findings)
        watched = None
        try:
            if self._settings.trial:
                changes.revert_expired_trial(supervisor)
            if supervisor.programs or self.rig.routines:
                supervisor.advance_programs()
            watched = setpoints.working
            findings = guards.runaways(watched, felt, supervisor.mode, outputs.taken.keys())
            if findings or guards.messages or setpoints.failing or outputs.run_on.holding:
                self._act_on(findings)
            if supervisor.mode in ENERGISED:
                terms = self._drive()
        except Exception as error:
            self._fail(error)
            self._check_run_on()
        sample = self._conclude(terms, outcomes)
        # The guards have yet to be given a set-point that has just moved.
        steady = guards.can_rest and setpoints.working is watched and self._is_steady()
        self._steady_at = supervisor.revision if steady else None
        return sample

    def _is_steady(self) -> bool:
        """Whether all that `_supervised` adds to `_steady` has nothing to do in the next sample."""
        supervisor, settings, outputs = self._supervisor, self._settings, self._outputs
        if not (self._stepped and outputs.direct and self._auto.steady and self._guards.calm):
            return False
        pending = supervisor.programs or self.rig.routines or settings.trial or outputs.inhibited
        reports = self._alarms.from_core or self._readings.remembers or settings.roles.has_selector
        return not (pending or reports)

    def _conclude(self, terms: dict[str, float], outcomes: Sequence[Outcome]) -> Sample:
        supervisor = self._supervisor
        if supervisor.mode is not Mode.AUTO:
            self._auto.stand_by()
        abnormal = self._alarms.from_core or self._auto.alarms or self._setpoints.failing
        if abnormal or supervisor.program_alarm or not self._guards.calm:
            self._update_alarms()
        return self._sample(terms, outcomes, self._wind_up(terms, self._tick))

    def _act_on(self, findings: list[Finding]) -> None:
        """Report what the guards say, and trip on their findings or on a set-point's formula."""
        supervisor, guards, controller = self._supervisor, self._guards, self._settings.controller
        for cause, message in guards.take_messages():
            supervisor.report("guard", message, cause=cause)
        if supervisor.mode is Mode.AUTO and controller:
            findings = [*findings, *self._setpoints.trips(guards.t, controller)]
        if supervisor.mode in ENERGISED:
            supervisor.trip(findings)
        self._check_run_on()

    def _check_run_on(self) -> None:
        if self._outputs.run_on.holding:
            for name, why in self._guards.bars_to_run_on().items():
                self._outputs.cut_run_on(name, why)

    def _wind_up(self, terms: dict[str, float], tick: int | None) -> str | None:
        """Rest the outputs unless the rig runs, and report. Returns the steps under way."""
        readings, outputs, supervisor = self._readings, self._outputs, self._supervisor
        if supervisor.mode not in ENERGISED:
            outputs.rest(tick)
            self._stepped = None
        self._terms = terms if self._stepped and self._settings.roles.has_selector else _NOTHING
        while readings.messages:
            cause, message = readings.messages.pop(0)
            supervisor.report("total", message, cause=cause)
        if outputs.run_on.messages:
            self._report_run_on()
            supervisor.revision += 1
        if not supervisor.programs:
            return None
        return ", ".join(filter(None, (each.label for each in supervisor.programs))) or None

    def _sample(
        self, terms: dict[str, float], outcomes: Sequence[Outcome], step: str | None = None
    ) -> Sample:
        readings, outputs = self._readings, self._outputs
        return Sample(
            readings.t, self._supervisor.mode, self._settings.selected, readings.smoothed,
            readings.bad, self._setpoints.working, outputs.demand, outputs.values, terms, outcomes,
            readings.raw, outputs.contacts, outputs.writes, readings.variables, step,
        )  # fmt: skip

    def stop(self, time: float | None = None, by: str | None = None) -> Sample:
        """Trip between two samples. Write the outputs; do not call `written`."""
        self._supervisor.time = time
        outcomes = [self._apply(Stop(by=by))]
        return self._sample(_NOTHING, outcomes, self._wind_up(_NOTHING, None))

    def trip(self, findings: Iterable[Finding], time: float | None) -> None:
        """Trip between two samples, for the shell's own reasons. Write the safe values."""
        self._supervisor.time = time
        self._supervisor.trip(findings)

    def shut_down(self) -> None:
        """The shell has written the safe values, and ends."""
        for name in self.running_on:
            self._outputs.cut_run_on(name, "rigd is shutting down or reloading")
        self._report_run_on()

    def _report_run_on(self) -> None:
        messages, self._outputs.run_on.messages = self._outputs.run_on.messages, []
        for cause, message in messages:
            self._supervisor.report("run_on", message, cause=cause)

    def _apply(self, command: Command) -> Outcome:
        try:
            self._supervisor.require_revision(command.if_revision)
            command.apply(self._supervisor)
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
        """Move the outputs. Returns the terms of the controller, if it has acted."""
        supervisor, outputs, auto = self._supervisor, self._outputs, self._auto
        inhibited, controller = self._guards.inhibited, self._settings.controller
        if self._readings.bad and supervisor.blind:
            demand = {n: u for n, u in supervisor.manual.items() if self._clamp.toward_safe(n, u)}
            opposed = auto.opposed if supervisor.mode is Mode.AUTO else ()
            outputs.move(self._tick, demand, inhibited, opposed, blind=True)
        elif supervisor.mode is not Mode.AUTO:
            # In manual, the controller's actuators hold their last values.
            demand = outputs.idle(supervisor.manual, auto.drives) | supervisor.manual
            outputs.move(self._tick, demand, inhibited)
        elif controller is None:
            auto.without_controller()
            outputs.move(self._tick, outputs.idle((), auto=True), inhibited, auto.opposed)
        else:
            auto.arrange(controller)
            demand, self._stepped = auto.step(controller), controller
            terms = controller.terms()
            outputs.follow(self._tick, demand, controller.drives, inhibited, auto.opposed)
            return terms
        return _NOTHING

    def written(self, failures: Mapping[str, str]) -> None:
        """`confirm` and `review`. A shell with more urgent work may do that between the two."""
        self.confirm(failures)
        self.review()

    def confirm(self, failures: Mapping[str, str]) -> None:
        """Tell the core, and through it the controller, which writes were not confirmed."""
        cut = self._outputs.confirm(failures)
        withheld = []
        if failures:
            withheld = [name for name, why in failures.items() if why == UNSAVED]
            failures = {name: why for name, why in failures.items() if why != UNSAVED}
            self._steady_at = None
        if self._steady_at is None:
            self._guards.written(failures)
            for program in self._supervisor.programs:
                program.written(withheld)
        if self._stepped:
            try:
                # It gets a copy, since the clamp and the sample's record share these outputs.
                self._stepped.applied(self._clamp.applied.copy(), cut)
            except Exception as error:
                self._fail(error)

    def review(self) -> None:
        """Let the guards and the loops' monitors work through the samples they have collected."""
        self._guards.prepare()
        if self._stepped and self._auto.review_due:
            before = self._auto.alarms
            try:
                self._auto.review()
            except Exception as error:
                self._fail(error)
            if self._auto.alarms != before:
                self._update_alarms()

    def take_jobs(self) -> list[Job]:
        jobs = self._settings.jobs.copy()
        self._settings.jobs.clear()
        return jobs

    def take_events(self) -> list[CoreEvent]:
        events, self._supervisor.events = self._supervisor.events, []
        return events

    def alarm(self, cause: str, message: str | None) -> None:
        """Raise an alarm of the shell's, such as a full disk, or clear it with None."""
        self._alarms.set_by_shell(cause, message)
        self._update_alarms()

    def _update_alarms(self) -> None:
        self._steady_at = None
        own = self._guards.alarms() | dict(self._setpoints.alarms()) | self._auto.alarms
        if why := self._supervisor.program_alarm:
            own["program"] = why
        self._alarms.update(own)
