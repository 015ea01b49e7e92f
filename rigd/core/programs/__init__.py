"""All that the core knows of a program: a plan that runs within it, and so outlives its client.

A kind of program is a file in this folder, with a `Program` and the `StartProgram` command that
builds it. That command hands it the supervisor, through which it reads the rig, changes the mode
and applies other commands. This module imports none of them.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import NamedTuple

from rigd.control.support.outlook import Array
from rigd.core.saved import Position
from rigd.core.settings import Patch
from rigd.errors import Code, Refused
from rigd.mqtt.messages import Details, Place, Progress, Running

Values = Mapping[str, float]
_NONE: Values = {}


class End(NamedTuple):
    """How a program ends."""

    #: "off" turns the rig off. Any other word goes to `Program.finish`.
    then: str
    #: None if it has finished. Otherwise the cause of its abort, and that in words.
    cause: str | None = None
    why: str = ""


class Program(ABC):
    """In each sample the core calls `advance`, and then reads what the program asks for."""

    kind: str
    #: No two that run have the same. Default: its kind.
    name = ""
    #: Whether it belongs to the rig file. It then runs in auto, and has no `program` events.
    is_routine = False
    paused = False
    #: The targets of set-points, in auto.
    setpoints: Values = _NONE
    #: The demands for actuators. They outrank a controller's, and go through the clamp.
    outputs: Values = _NONE
    #: By `SENSOR.setpoint`: what a cascade hands to its inner loop, in place of its outer loop.
    inner_setpoints: Values = _NONE
    #: Whether it upsets the loop on purpose, so that the alarms on a poor loop should hold off.
    disturbs = False
    #: The longest outage, in seconds, after which it goes on.
    resume_within: float | None = None

    @abstractmethod
    def advance(self, t: float, values: Values) -> End | None:
        """Move on to time `t`, with these good readings. Returns None while it goes on."""

    @abstractmethod
    def describe(self) -> Running:
        """For the rig's `state`."""

    def abort(self, end: End) -> End | None:
        """One that must clean up first returns None, and ends in a later `advance`."""
        return end

    @property
    def returns(self) -> Values:
        """Where its actuators go when it ends. Those that are not named hold."""
        return _NONE

    def release(self) -> None:  # noqa: B027
        """Give back what else it has taken. This follows every end, also a trip."""

    def finish(self, then: str) -> None:  # noqa: B027
        """Leave the rig as `End.then` says. This follows `release`, if it gave such an `End`."""

    def pause(self, paused: bool) -> bool:
        """Whether that has changed anything."""
        return False

    @property
    def prompt(self) -> str | None:
        """What it waits for the operator to do."""
        return None

    def answer(self) -> None:  # noqa: B027
        """A `continue` has answered its prompt."""

    def save(self, time: float | None) -> Position | None:
        """How far it has come; None if a restart ends it."""
        return None

    def restore(self, saved: Position) -> None:
        """Go on from what `save` gave. Raises `Refused`."""
        raise Refused(Code.INVALID, f"a {self.kind} cannot be resumed")

    @property
    def checkpoint(self) -> int:
        """Grows whenever what `save` gives should go to the disk at once."""
        return 0

    @property
    def work(self) -> float:
        """The computing that it has taken so far, in plain steps."""
        return 0.0

    @property
    def doses(self) -> Mapping[str, int]:
        """The actuators that must not be written before such a checkpoint is on the disk."""
        return {}

    def written(self, withheld: Collection[str]) -> None:  # noqa: B027
        """After a sample with `doses`: those that were not written, since the disk was slow."""

    def obstacle(self, other: "Program") -> str | None:
        """Why another cannot run beside it."""
        return None if other.is_routine else "it needs the rig to itself"

    def sets(self, actuator: str) -> bool:
        """Whether the operator must leave this actuator alone while it runs."""
        return True

    def actuators(self) -> Collection[str]:
        """Those that it moves now, itself or through its set-points."""
        return self.outputs

    def check_change(self, patch: Patch) -> None:
        """Raise `Refused` if the settings may not be changed like this while it runs."""
        if "setpoints" in patch:
            raise self.busy()

    @property
    def title(self) -> str:
        return self.kind if self.name == self.kind else f"{self.kind} {self.name}"

    def busy(self, why: str = "") -> Refused:
        remedy = "leave auto first" if self.is_routine else "abort it first"
        return Refused(
            Code.BUSY, f"the {self.title} is running{f', and {why}' * bool(why)}; {remedy}"
        )

    @property
    def needs(self) -> Collection[str]:
        """The sensors without which it may not run."""
        return ()

    @property
    def progress(self) -> float:
        """From 0 to 1."""
        return 0.0

    @property
    def label(self) -> str | None:
        """Of the step that it is at."""
        return None

    @property
    def place(self) -> Place | None:
        """For telemetry's `profile`."""
        return None

    def telemetry(self) -> Progress | None:
        """For telemetry's `programs`."""
        return None

    def details(self, status: str) -> Details:
        """Further fields of its `program` event."""
        return Details()

    def take_jump(self) -> Values:
        """Once: the set-points that move at once, whatever their own `ramp`."""
        return {}

    def ahead(self, name: str, times: Array) -> Array | None:
        """A set-point at these times from now, if it knows that. A predictive controller asks."""
        return None
