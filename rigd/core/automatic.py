"""The selected controller in `auto`: how it takes over, and its step."""

from collections.abc import Collection

from rigd.control.base import Controller, Now, Start
from rigd.control.support.outlook import Array
from rigd.control.support.takeover import Takeover
from rigd.core.outputs import Outputs
from rigd.core.performance import Performance
from rigd.core.readings import Readings
from rigd.core.setpoints import Setpoints
from rigd.core.supervisor import Supervisor

#: A controller that takes over is told each reading's slope over so many samples.
_SLOPE_SAMPLES = 5


class Automatic:
    """In each sample `arrange` and then `step`. While it is `steady`, only `step` is needed."""

    def __init__(
        self, supervisor: Supervisor, readings: Readings, setpoints: Setpoints, outputs: Outputs
    ) -> None:
        self._supervisor, self._settings = supervisor, supervisor.settings
        self._readings, self._setpoints, self._outputs = readings, setpoints, outputs
        #: Whether the plant is known to be in steady state at the start.
        self.settled = False
        #: The controller in charge, its name, and the handover and start at which it took charge.
        self._controller: Controller | None = None
        self._name: str | None = None
        self._handover = self._starts = -1
        #: Cause -> message: for each actuator that is on and undriven, and the controller's alarms.
        self.alarms: dict[str, str] = {}
        self._undriven: dict[str, str] = {}
        self._own_alarm: str | None = None
        #: Whether to call `review` once this sample's outputs are written.
        self.review_due = False
        self._performance: Performance | None = None
        self._settings.outlook.remember(_SLOPE_SAMPLES)
        self._settings.outlook.setpoint = self._setpoint_ahead
        self.opposed: Collection[tuple[str, str]] = ()
        self._is_cascade, self._takeover = False, Takeover()
        #: Of this sample: whether the loops can be judged by it, and a takeover alters it.
        self._judged = self._in_transient = False

    @property
    def drives(self) -> Collection[str]:
        """The actuators of the controller that was last in charge, since the rig left `off`."""
        controller = self._controller if self._starts == self._supervisor.starts else None
        return controller.drives if controller else ()

    @property
    def steady(self) -> bool:
        """Whether `arrange` has nothing more to do, short of a command or a program."""
        moves = self._is_cascade or self._setpoints.moving or self._in_transient
        return self._judged and not (moves or self.alarms)

    def arrange(self, controller: Controller) -> None:
        """Put the selected controller in charge, and move the set-points. It may raise."""
        supervisor, setpoints, outputs = self._supervisor, self._setpoints, self._outputs
        returned = outputs.take_returned() if outputs.returned else None
        if controller is not self._controller or self._handover != supervisor.handovers:
            self._take_over(controller)
        elif self._is_cascade or supervisor.programs or setpoints.moving:
            self._move_setpoints(controller)
        else:
            setpoints.working = self._settings.setpoints
        if returned and not returned.keys().isdisjoint(controller.drives):
            self._takeover.end()
            now = Now(self._readings.smoothed, setpoints.working, outputs.clamp.applied | returned)
            controller.start(now, Start(False, self._slopes()))
        if self._is_cascade:
            forced = (each.inner_setpoints.items() for each in supervisor.programs)
            controller.structure.forced = {name: r for items in forced for name, r in items}
        self._in_transient = bool(self._takeover.transient)
        assert self._performance
        disturbed = (outputs.taken or supervisor.programs) and self._is_disturbed()
        self._judged = not (outputs.inhibited or disturbed)
        if not self._judged:
            self._performance.disturbed()
        elif outputs.has_relays and outputs.taking_turns:
            self._performance.taking_turns()
        self.alarms = self._undriven
        if self._performance.alarms or self._own_alarm:
            self._gather_alarms()

    def step(self, controller: Controller) -> dict[str, float]:
        """The demand of the selected controller. Whatever it raises goes to the caller."""
        readings, outputs, performance = self._readings, self._outputs, self._performance
        values, setpoints = readings.smoothed, self._setpoints.working
        sensors = self._takeover.shown(values) if self._in_transient else values
        # The rate limit counts from `applied`, so a controller gets a copy.
        applied = outputs.clamp.applied
        demand = controller.step(Now(sensors, setpoints, applied.copy()))
        assert performance
        self.review_due = self._judged and performance.observe(
            readings.t, values, setpoints, applied, outputs.writes
        )
        if (alarm := controller.alarm()) != self._own_alarm:
            self._own_alarm = alarm
            self._gather_alarms()
        for name in demand:
            if name not in controller.drives:
                raise ValueError(f"it drives {name}, which is not its own")
        if self._is_cascade:
            self._setpoints.working = {**setpoints, **controller.structure.inner_setpoints}
        return demand

    def review(self) -> None:
        """Judge the loops by their last samples. It is slow, and no output depends on it."""
        assert self._performance
        self._performance.judge()
        self._gather_alarms()
        self._settings.outlook.pack()

    def _gather_alarms(self) -> None:
        assert self._performance
        self.alarms = self._undriven | self._performance.alarms
        if why := self._own_alarm:
            name = self._settings.selected
            self.alarms[f"controller.{name}"] = f"controller {name} {why}"

    def _is_disturbed(self) -> bool:
        """Whether a program has one of the controller's actuators, or is an experiment."""
        taken = not self._outputs.taken.keys().isdisjoint(self.drives)
        return taken or any(each.disturbs for each in self._supervisor.programs)

    def without_controller(self) -> None:
        """In place of `step`, for a rig whose routines and formulas are all that runs in auto."""
        self._supervisor.take_resumed()
        self._outputs.take_returned()
        self._move_to(self._targets(), ramps=True)
        self.alarms = dict(self._outputs.left_alone(()))

    def stand_by(self) -> None:
        """In place of `step`, outside auto: each set-point is at its target."""
        self.alarms = {}
        if self._setpoints.computed or self._supervisor.programs:
            self._move_to(self._targets(), ramps=False)
        else:
            self._setpoints.working = self._settings.setpoints

    def _take_over(self, controller: Controller) -> None:
        """Start it without a bump, and advance the set-points."""
        supervisor, settings, setpoints = self._supervisor, self._settings, self._setpoints
        values = self._readings.smoothed
        old, entering = self._controller, self._handover != supervisor.handovers
        if old is not None and not entering:
            freed = (
                each
                for each in old.structure.inner_sensors
                if each not in controller.structure.inner_sensors
            )
            supervisor.adopt({each: setpoints.working[each] for each in freed})
        resumed = supervisor.take_resumed()
        cold = entering and supervisor.came_from_off and not (self.settled or resumed)
        ramping = setpoints.begin(values, controller, cold) if entering else []
        earlier, self._is_cascade = setpoints.working, bool(controller.structure.inner_sensors)
        self._move_setpoints(controller)
        # A new ramp's first step is part of the handover, or it would be a bump.
        first = {} if cold else {n: setpoints.working[n] for n in ramping}
        computed = {n: setpoints.working[n] for n in setpoints.computed if entering}
        now = Now(values, earlier | computed | first, self._outputs.clamp.applied | resumed)
        if resumed:
            settings.outlook.resume(self._readings.t, now)
        stays = not entering and self._name == settings.selected
        if old is not None and stays and self._can_inherit(controller, old):
            controller.inherit(
                old,
                now._replace(sensors=self._takeover.hidden(values)),
                Start(False, self._slopes()),
            )
        elif old is not None and not entering:
            self._takeover.start(controller, now, Start(False, self._slopes()))
        else:
            self._takeover.end()
            controller.start(now, Start(cold, self._slopes()))
        self._controller, self._name = controller, settings.selected
        self._handover, self.settled = supervisor.handovers, False
        self._performance, self._own_alarm = Performance(settings.rig, controller), None
        self._starts, self.opposed = supervisor.starts, controller.opposed()
        self._undriven = dict(self._outputs.left_alone(controller.drives))

    def _can_inherit(self, new: Controller, old: Controller) -> bool:
        """A takeover that is under way rests on the old model, so a new one begins it afresh."""
        if new.context.model is old.context.model:
            return True
        return new.has_law_of(old) and not self._takeover.transient

    def _setpoint_ahead(self, name: str, times: Array) -> Array | None:
        controller, programs = self._settings.controller, self._supervisor.programs
        if not (programs or self._setpoints.moving) or (
            controller and name in controller.structure.inner_sensors
        ):
            return None
        plans = (program.ahead(name, times) for program in programs)
        planned = next((plan for plan in plans if plan is not None), None)
        return self._setpoints.ahead(name, times, planned, self._settings.setpoints[name])

    def _slopes(self) -> dict[str, float]:
        then, before = self._settings.outlook.earlier(_SLOPE_SAMPLES)
        t, values = self._readings.t, self._readings.smoothed
        known = (name for name in before if t > then and name in values)
        slow = self._readings.slopes()
        return {name: slow.get(name, (values[name] - before[name]) / (t - then)) for name in known}

    def _targets(self) -> dict[str, float]:
        """The rig's set-points, with those of its programs in their place."""
        targets = self._settings.setpoints
        for program in self._supervisor.programs:
            targets = {**targets, **program.setpoints}
        return targets

    def _move_setpoints(self, controller: Controller) -> None:
        targets = self._targets()
        for program in self._supervisor.programs:
            if jump := program.take_jump():
                self._setpoints.working = {**self._setpoints.working, **jump}
        if self._is_cascade:
            targets = targets | {
                name: self._setpoints.working[name] for name in controller.structure.inner_sensors
            }
        self._move_to(targets, ramps=True)

    def _move_to(self, targets: dict[str, float], ramps: bool) -> None:
        readings = self._readings
        held = self._outputs.felt | readings.variables
        self._setpoints.move(readings.t, targets, readings.smoothed, held, ramps)
