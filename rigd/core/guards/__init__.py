"""All that can trip a rig or raise an alarm from what it reads: a file for each kind."""

from collections.abc import Collection, Container, Iterator, Mapping, Sequence, Set

from rigd.control.base import Controller
from rigd.core.guards.cadence import Cadence
from rigd.core.guards.finding import EPSILON, Finding
from rigd.core.guards.interlocks import Interlocks
from rigd.core.guards.mismatch import MismatchMonitor, mismatch_monitors
from rigd.core.guards.movement import Movement
from rigd.core.guards.outages import Outages
from rigd.core.guards.parallel_model import parallel_model
from rigd.core.guards.runaway import Runaways
from rigd.core.guards.runaway.monitor import GuardInputs, Monitor
from rigd.core.guards.timing import Timing
from rigd.core.guards.votes import Vote, votes
from rigd.core.modes import ENERGISED, Mode
from rigd.core.readings import NOT_YET, Readings
from rigd.files.rig import Rig
from rigd.spec.channel import Bad

__all__ = ["EPSILON", "Finding", "Guards"]


class Guards:
    """`observe` each sample; then ask what is wrong."""

    def __init__(self, rig: Rig, readings: Readings) -> None:
        self._rig, self.readings = rig, readings
        self._reads = Outages({name: rig.stale_after(name) for name in rig.sensors}, rig.period)
        self._writes = Outages({n: a.stale_after for n, a in rig.actuators.items()}, rig.period)
        self.interlocks = Interlocks(rig)
        #: The sensors without which the rig may not run, whatever its controller.
        self.needed = self.interlocks.needed | readings.actuators.needed
        self._movement, self._timing = Movement(rig), Timing(rig.trips)
        self._votes = tuple(votes(rig))
        self._has_movement, self._has_timing = bool(self._movement.watched), self._timing.enabled
        self._has_optional = self._has_movement or self._has_timing or bool(self._votes)
        #: Whether it has no guard that must be asked in every sample, whatever the readings.
        self.can_rest = False
        self._slow = any(sensor.every for sensor in rig.sensors.values())
        self._use_model(rig)
        self._unexplained: Sequence[Finding] = ()
        #: Whether a reading has been bad of late.
        self._outage = False
        #: Whether a runaway monitor has tests under way, and so needs each sample.
        self._testing = False
        #: The actuators that must be at their safe values now, each with the cause.
        self.inhibited: Mapping[str, str] = {}
        #: The guards' events that are no alarms.
        self.messages: list[Finding] = []
        self.t = 0.0
        #: The good readings of this sample, before any `smooth`.
        self.values: dict[str, float] = {}
        self.bad: dict[str, Bad] = {}
        #: The slow sensors that have no new reading.
        self._held: Collection[str] = ()

    def _use_model(self, rig: Rig) -> None:
        """The guards that need the model share one parallel model."""
        parallel, models = parallel_model(rig)
        self._mismatches = mismatch_monitors(rig, models, parallel) if parallel else []
        self._runaways = Runaways(rig, models, parallel)
        self._cadence = parallel and Cadence(
            rig, parallel, models, self._mismatches, self._runaways
        )

    def observe(
        self, t: float, missed: int, applied: Mapping[str, float], delivered: Mapping[str, float]
    ) -> bool:
        """Call once the readings are taken. The outputs have held since the last sample: in
        `applied` a relay with a cycle has its duty, and in `delivered` its contact.

        Returns whether it has news. If it has none, was `calm` and `can_rest`, nothing is wrong.
        """
        readings, cadence = self.readings, self._cadence
        self.t = t
        self.values = values = readings.values
        self.bad = bad = readings.bad
        if self._slow:
            self._held = {name for name, interval in readings.intervals.items() if not interval}
        if bad or self._outage:
            failures = {name: each.detail for name, each in bad.items() if each is not NOT_YET}
            self._reads.update(t, failures, readings.silent_since())
            self._outage = bool(bad or self._reads.recent)
        violated = self.interlocks.observe(t, values)
        if self._has_optional:
            if self._has_movement:
                self._movement.observe(t, values, self._held)
            if missed:
                self._timing.missed(t, missed)
            for vote in self._votes:
                vote.observe(readings.formula_values)
        found = cadence and cadence.observe(t, missed, values, self._held, applied, delivered)
        self._unexplained = found or ()
        return found is not None or violated or self._outage

    def written(self, failures: Mapping[str, str]) -> None:
        if failures or self._writes.recent:
            self._writes.update(self.t, failures)

    def prepare(self) -> None:
        """Call after `written`, and before the next sample."""
        if self._cadence and self._cadence.due:
            self._cadence.prepare()

    def heartbeat(self) -> None:
        self._timing.heartbeat(self.t)

    def energised(self) -> None:
        """The rig leaves `off`: the time until now counts toward no trip."""
        self._timing.energised(self.t)
        self._movement.energised(self.t)
        self._reads.reset_counts()
        self._writes.reset_counts()

    def selected(self, controller: Controller | None, rig: Rig) -> None:
        """Watch this controller's loops for a runaway, and judge by this rig's model."""
        if self._cadence:
            self._cadence.interrupt()
        if rig is not self._rig:
            self._rig, old = rig, self._runaways
            self._use_model(rig)
            self._runaways.inherit(old)
        self._runaways.select(controller)
        self.can_rest = not (self._has_optional or self._runaways.others)
        self._testing = any(each.testing for each in self._runaways.monitors)

    def runaways(
        self,
        setpoints: Mapping[str, float],
        applied: Mapping[str, float],
        mode: Mode,
        taken: Set[str],
    ) -> list[Finding]:
        """Call in every sample and mode, before the outputs move. A loop with an actuator that a
        program has `taken` is judged as in manual.
        """
        wanted = setpoints if mode is Mode.AUTO else {}
        self.inhibited, monitors = self.interlocks.inhibited, self._runaways.others
        found = []
        if cadence := self._cadence:
            if wanted != cadence.setpoints or taken != cadence.taken:
                found = cadence.retarget(self.t, self.values, wanted, taken)
            if cadence.parallel.stepped or self._testing:
                monitors = self._runaways.monitors
        if not monitors:
            return found
        now = GuardInputs(self.t, self.values, self._held, wanted, applied, mode in ENERGISED)
        return found + self._check(monitors, now, taken)

    def _check(self, monitors: list[Monitor], now: GuardInputs, taken: Set[str]) -> list[Finding]:
        findings, self._testing = [], False
        for monitor in monitors:
            closed = not taken or taken.isdisjoint(monitor.loop)
            if found := monitor.check(now if closed else now._replace(setpoints={})):
                findings.append(found)
            self._testing |= monitor.testing
            if monitor.holding:
                self.inhibited = dict.fromkeys(monitor.holding, monitor.cause) | dict(
                    self.inhibited
                )
            while monitor.messages:
                self.messages.append((monitor.cause, monitor.messages.pop(0)))
        return findings

    def take_messages(self) -> list[Finding]:
        messages, self.messages = self.messages, []
        return messages

    @property
    def calm(self) -> bool:
        if self._reads.recent or self._writes.recent or self.readings.actuators.failing:
            return False
        if self.interlocks.violated or self._testing or (self._cadence and self._cadence.alarmed):
            return False
        return not (self._votes and self._findings())

    def _findings(self) -> list[Finding]:
        monitors: list[MismatchMonitor | Monitor | Vote]
        monitors = [*self._mismatches, *self._runaways.monitors, *self._votes]
        return [each.finding for each in monitors if each.finding]

    def alarms(self) -> dict[str, str]:
        return dict([
            *(_sensor(*each) for each in self._reads.alarming().items()),
            *(_actuator(*each) for each in self._writes.alarming().items()),
            *self.interlocks.alarms(),
            *self._findings(),
            *self.readings.actuators.alarms(),
        ])  # fmt: skip

    def obstacles(self, needed: Container[str]) -> list[str]:
        """Why the rig may not be energised or reset now."""
        return [
            *self.interlocks.obstacles(),
            *(_sensor(name, bad.detail)[1] for name, bad in self.bad.items() if name in needed),
            *(_actuator(*each)[1] for each in self._writes.failing().items()),
        ]

    def failed_io(self, needed: Container[str]) -> Iterator[Finding]:
        for name, why in self._reads.lost():
            if name in needed:
                yield _sensor(name, f"{why}; check the probe, its wiring and its module")
        for name, why in self._writes.lost():
            yield _actuator(name, f"{why}; it may still be on, so check it and its module")

    def trips(self, needed: Container[str]) -> list[Finding]:
        """Why an energised rig must trip now."""
        found: list[Finding] = []
        if self.interlocks.violated:
            found += self.interlocks.trips()
        if self._reads.recent or self._writes.recent:
            found += self.failed_io(needed)
        if self._has_movement:
            found += self._movement.trips(self.t, self.values)
        if self._has_timing:
            found += self._timing.trips(self.t)
        found += self._unexplained
        if self.readings.actuators.failing:
            found += self.readings.actuators.trips(self.t)
        return found

    def bars_to_run_on(self) -> dict[str, str]:
        """By actuator, why an interlock that lists it does not let it run on."""
        lost = dict(self._reads.lost())
        locks = ((name, lock) for name, lock in self._rig.interlocks.items() if lock.sensor in lost)
        blind = {
            a: f"interlock.{n} has lost its sensor" for n, lock in locks for a in lock.actuators
        }
        return blind | self.interlocks.inhibited


def _sensor(name: str, why: str) -> Finding:
    return f"sensor.{name}", f"sensor {name} is bad: {why}"


def _actuator(name: str, why: str) -> Finding:
    return f"actuator.{name}", f"writing {name} fails: {why}"
