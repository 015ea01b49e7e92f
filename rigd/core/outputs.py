"""The path of an output: from a demand through the clamp, to the contacts of relays.

Of the demands on one actuator, the first of these counts: a program's, the controller's or the
operator's, its formula's, its `active` value, and its run-on. With none, it holds.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping

from rigd.core.clamp import Clamp
from rigd.core.guards import Finding
from rigd.core.readings import Readings
from rigd.core.relays import Relays
from rigd.core.run_on import RunOn
from rigd.files.rig import Rig
from rigd.mqtt.messages import Reason

Values = dict[str, float]
_NO_FAILURES: Mapping[str, str] = {}


class Outputs:
    """`move` or `rest` in each sample, and then `confirm`. Its dicts are never changed in place."""

    def __init__(self, rig: Rig, readings: Readings, was_running: bool = False) -> None:
        self._rig, self._readings, self.clamp = rig, readings, Clamp(rig)
        self._relays, self.run_on = Relays(rig), RunOn(rig, was_running)
        self._active = {n: a.active for n, a in rig.actuators.items() if a.active is not None}
        self.has_relays = bool(self._relays.contacts)
        #: Whether the rig has more than the clamp between a controller and its actuators.
        self._has_stages = self.has_relays or any(a.run_on for a in rig.actuators.values())
        #: Whether the rig file has demands of its own.
        self._has_demands = bool(self._active or rig.actuator_formulas)
        #: What an actuator held that nothing drives, until it is back there after an inhibit.
        self._interrupted = Values()
        #: What such actuators go to once a program has given them back, or after a restart.
        self._returning = Values()
        #: What programs ask of the actuators that they have taken, and each one's program.
        self.taken, self._taken_by = Values(), dict[str, str]()
        #: What others asked of those in this sample; and those given back since the last.
        self._overruled, self.returned = Values(), Values()
        #: Of this sample: what was asked for, what the clamp made of it, and the difference.
        self.demand, self.values, self._cut = Values(), self.clamp.applied, Values()
        #: For the devices: `values`, with each relay at one of its limits.
        self.writes = self.values
        #: The last of the `writes` that each device confirmed, whatever the mode has done since.
        self.confirmed = self.values
        self.contacts: dict[str, bool] = {}
        #: Why, for each actuator that did not confirm the last sample's value.
        self.failures: Mapping[str, str] = {}
        #: The cause, for each actuator that a guard holds at its safe value in a running mode.
        self.inhibited: Mapping[str, str] = {}
        #: The lowered outputs of relays that take turns.
        self._shared = Values()
        #: Whether this sample's outputs have come by `follow_on`.
        self._only_clamped = False

    @property
    def felt(self) -> Values:
        """What the plant has got since the last sample, a relay's cycle aside."""
        applied = self.clamp.applied
        return self._relays.felt(applied) if self.has_relays else applied

    @property
    def delivered(self) -> Values:
        """What the plant has got since the last sample, with each relay at one of its limits."""
        applied = self.clamp.applied
        return self._relays.delivered(applied) if self.has_relays else applied

    @property
    def direct(self) -> bool:
        """Whether only the clamp lies between a controller and the actuators."""
        contested = self.taken or self._returning or self._interrupted
        return not (contested or self._has_stages or self._has_demands)

    @property
    def set_by(self) -> dict[str, str]:
        """The actuators that programs have taken, each with its program's name."""
        return {name: self._taken_by[name] for name in self.taken}

    @property
    def taking_turns(self) -> bool:
        return self._relays.taking_turns

    @property
    def at_rest(self) -> Values:
        """What to write between two samples in off or tripped: safe, but for what runs on."""
        return self._rig.safe | {name: self.writes[name] for name in self.run_on.holding}

    def assume_settled(self, outputs: Mapping[str, float]) -> None:
        self.clamp.applied = self.confirmed = dict(outputs)
        self._relays.assume_settled()
        self.run_on.written(0.0, outputs, ())

    def forget(self) -> None:
        """The rig has left a running mode."""
        self.run_on.begin(self.felt)
        self.clamp.forget(self.run_on.holding)
        self._interrupted, self._returning, self.taken, self.returned = {}, {}, {}, {}
        self._readings.actuators.failing = {}
        self._relays.make_safe(None, self.run_on.holding)

    def rest(self, tick: int | None) -> None:
        """The safe values, but for what runs on. With no tick, it is between two samples."""
        self.inhibited, self._overruled, run_on = {}, {}, self.run_on
        self._only_clamped = False
        run_on.advance(self._readings.t, ())
        if run_on.holding and tick is not None:
            others = [name for name in self._rig.actuators if name not in run_on.holding]
            self._pass(tick, run_on.holding.copy(), others, (), running=False)
            return
        self.demand, self.values, self._cut, self._shared = {}, self.clamp.safe(), {}, {}
        self._relays.make_safe(tick, ())
        self.writes, self.contacts = self.values, self._relays.states()

    def tripped(self, cause: str) -> None:
        if self.run_on.holding:
            self.run_on.tripped(cause)
            self.clamp.forget(self.run_on.holding)
            self._relays.make_safe(None, self.run_on.holding)

    def cut_run_on(self, name: str, why: str) -> None:
        if name in self.run_on.holding:
            self.run_on.cut([name], why)
            self._returning = self._returning | {name: self._rig.safe[name]}
            self.clamp.applied = self.clamp.applied | {name: self._rig.safe[name]}

    def take(self, values: Mapping[str, float], by: str) -> None:
        """The program `by` sets these actuators, until it gives them back."""
        self.taken = {**self.taken, **values}
        self._taken_by = self._taken_by | dict.fromkeys(values, by)

    def give_back(self, names: Iterable[str], to: Mapping[str, float] = {}) -> None:
        """One that nothing else drives stays at the program's value, or goes to that in `to`."""
        last = {name: self.taken[name] for name in names if name in self.taken}
        self.taken = {name: u for name, u in self.taken.items() if name not in last}
        self.returned = self.returned | {n: to.get(n, self.clamp.applied[n]) for n in last}
        self.run_on.begin({n: self.felt[n] for n in last if to.get(n) == self._rig.safe[n]})
        free = (name for name in last if name not in self.run_on.holding)
        self._returning = self._returning | {name: to.get(name, last[name]) for name in free}

    def take_returned(self) -> Values:
        """Those given back since the last call, each with the value for a controller's start."""
        returned, self.returned = self.returned, {}
        return {name: u for name, u in returned.items() if name not in self.taken}

    def idle(
        self, driven: Collection[str], holding: Collection[str] = (), auto: bool = False
    ) -> Values:
        """Demands for the actuators that are not `driven`. One that gets none holds."""
        if not (self._has_demands or self._returning or self._interrupted):
            return {}
        readings, formulas = self._readings, self._rig.actuator_formulas
        busy = {*driven, *self.taken}
        self._returning = {n: u for n, u in self._returning.items() if n not in busy}
        self._interrupted = {n: u for n, u in self._interrupted.items() if n not in busy}
        unused = set(busy) if auto else formulas
        computed = readings.actuators.demands(readings.t, readings.smoothed_values, unused)
        busy.update(holding, formulas if auto else ())
        active = {name: u for name, u in self._active.items() if name not in busy}
        return self._interrupted | self._returning | active | computed

    def restore(self, values: Values) -> None:
        """The rig resumes, and these actuators go back to what they held."""
        self._returning = values

    def resting(self) -> Values:
        """What each actuator holds, or will, while nothing drives it."""
        return self.clamp.applied | self._interrupted | self._returning

    def follow(
        self,
        tick: int,
        demand: Values,
        drives: Collection[str],
        inhibited: Mapping[str, str],
        opposed: Iterable[tuple[str, str]],
    ) -> None:
        """`move`, for the demand of a controller with these `drives`."""
        if inhibited or not self.direct:
            self.move(tick, self.idle(drives, auto=True) | demand, inhibited, opposed)
        else:
            self.inhibited, self._overruled = inhibited, {}
            self.follow_on(demand)

    def follow_on(self, demand: Values) -> None:
        """`follow` again, while the path is `direct` and nothing is inhibited."""
        self.values, self._cut = self.clamp.move(demand, ())
        self.demand, self.writes, self._only_clamped = demand.copy(), self.values, True

    def move(
        self,
        tick: int,
        demand: Values,
        inhibited: Mapping[str, str],
        opposed: Iterable[tuple[str, str]] = (),
        blind: bool = False,
    ) -> None:
        """While `blind`, programs move outputs only toward safe. Raises `ValueError` on a NaN."""
        before, safe, programs = self.clamp.applied, self._rig.safe, self.taken
        if blind:
            wanted = (self._returning | programs).items()
            programs = {name: u for name, u in wanted if self.clamp.toward_safe(name, u)}
        self._overruled = {n: u for n, u in demand.items() if n in self.taken} if self.taken else {}
        demand = demand | programs
        if self.run_on.holding:
            ended = {name: safe[name] for name in self.run_on.advance(self._readings.t, demand)}
            self._returning, demand = self._returning | ended, self.run_on.holding | ended | demand
        # A safe value may lie outside the limits, and only an inhibit would take an output there.
        off = (
            [
                name
                for name, u in (self._returning | self.taken).items()
                if u == safe[name] == demand.get(name) and self.clamp.outside(name, u)
            ]
            if self._returning or self.taken
            else []
        )
        self.inhibited = inhibited
        self._pass(tick, demand, [*inhibited, *off], opposed, running=True)
        for name in off:
            del self._cut[name]
        if inhibited or self._shared or self._interrupted:
            held = {n: before[n] for n in (*inhibited, *self._shared) if n not in demand}
            self.demand = held | demand
            self._interrupted = {
                name: value
                for name, value in (held | self._interrupted).items()
                if value != safe[name] and (name not in demand or name in self._cut)
            }

    def _pass(
        self,
        tick: int,
        demand: Values,
        safe: Collection[str],
        opposed: Iterable[tuple[str, str]],
        running: bool,
    ) -> None:
        """Through the clamp and the relays. The actuators in `safe` are safe at once."""
        before, relays = self.clamp.applied, self._relays
        self.values, self._cut = self.clamp.move(demand, safe)
        self.demand, self.writes, self._only_clamped = demand, self.values, False
        if self.has_relays:
            self._shared = relays.share(self.values)
            for name, value in self._shared.items():
                self._cut[name] = demand.get(name, before[name]) - value
                self.values[name] = value
            relays.step(tick, self.values, safe, opposed, running)
            self.writes, self.contacts = relays.to_write(self.values), relays.states()

    def confirm(self, failures: Mapping[str, str]) -> Values:
        """Returns by how much each demand was not met."""
        clamp, cut, self.failures = self.clamp, self._cut, failures or _NO_FAILURES
        if self._only_clamped and not failures:
            clamp.applied = self.confirmed = self.values
            return cut
        if failures:
            clamp.confirm_all_but(failures, self.values)
            self.confirmed = self.writes | {name: self.confirmed[name] for name in failures}
        else:
            clamp.applied, self.confirmed = self.values, self.writes
        if self._has_stages:
            self.run_on.written(self._readings.t, self.writes, failures)
        if self.has_relays:
            self._relays.written(failures)
            held = self._relays.held_back(self.values)
            cut = cut | {name: cut.get(name, 0.0) + more for name, more in held.items()}
        if self._returning:
            on_the_way = {*self._cut, *failures, *self._returning.keys() - self.demand.keys()}
            self._returning = {n: u for n, u in self._returning.items() if n in on_the_way}
        if failures or self._overruled:
            unmet = {n: u for n, u in self.demand.items() if n in failures} | self._overruled
            cut = cut | {name: u - clamp.applied[name] for name, u in unmet.items()}
        return cut

    def reasons(self, overridden: Mapping[str, str]) -> dict[str, Reason]:
        """Why actuators are not simply as asked, in the sample that was confirmed last."""
        staged = not self._only_clamped and (self._has_stages or self.inhibited or self.taken)
        others = staged or self.failures or overridden
        if self.clamp.as_asked and not others:
            return {}
        limited = self.clamp.reasons(self.demand, self.values, self._cut)
        if not others:
            return limited
        found = ((name, self._reason(name, limited, overridden)) for name in self.values)
        return {name: why for name, why in found if why}

    def _reason(
        self, name: str, limited: Mapping[str, Reason], overridden: Mapping[str, str]
    ) -> Reason | None:
        """Of several, the one that is nearest to the device."""
        value = self.values[name]
        wanted = self.demand.get(name, value)
        if name in self.failures:
            return Reason(code="unconfirmed")
        if name in self.inhibited and wanted != value:
            return Reason(code="inhibit", by=self.inhibited[name])
        if name in self.run_on.holding:
            return self.run_on.reason(name)
        if self.has_relays and (reason := self._relays.reason(name)):
            return reason
        if name in self._shared:
            return Reason(code="excluded", by=self._relays.partner(name))
        if name in limited:
            return limited[name]
        if name in self.taken:
            return Reason(code="procedure", by=self._taken_by[name])
        return Reason(code="override", by=overridden[name]) if name in overridden else None

    def left_alone(self, drives: Collection[str]) -> Iterator[Finding]:
        """Each actuator that a controller with these `drives` would leave on and alone."""
        cared_for = {*drives, *self._active, *self._rig.actuator_formulas, *self.run_on.holding}
        cared_for.update(self.taken)
        for name, value in self.resting().items():
            if name not in cared_for and value != self._rig.safe[name]:
                held = f"{value:.4g} {self._rig.units[name]}".strip()
                remedy = "select a controller that drives it, or set it in manual"
                yield f"undriven.{name}", f"nothing drives {name}, which holds at {held}; {remedy}"
