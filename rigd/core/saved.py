"""What a core starts from, and what it leaves for the next."""

from collections.abc import Mapping
from typing import Any, cast

from typing_extensions import TypedDict  # Before Python 3.12, pydantic can check no other.

from rigd.mqtt.messages import HistoryEntry, Sections, Trip, Values


class Position(TypedDict):
    """How far a procedure, a profile or a routine has come."""

    kind: str
    name: str
    #: The command that started it; of a routine, its table in the rig file.
    command: dict[str, Any]
    #: Unix time.
    time: float | None
    #: The sensors without which it may not go on.
    needs: list[str]
    #: The rest, which only that kind of program reads.
    place: dict[str, Any]


class Saved(TypedDict, total=False):
    """What is absent comes from the rig file."""

    controller: str | None
    setpoints: Values
    params: Sections
    model: dict[str, Any] | None
    history: list[HistoryEntry]
    #: By controller: what it has learnt about the plant, as corrections to this model.
    learnt: dict[str, Values]
    #: The rig file's variables; and by sensor, the value of each `total` in its formula.
    variables: Values
    totals: dict[str, list[float]]
    #: The sensors whose total counts an actuator that was not at its safe value.
    counting: list[str]
    #: The actuators that were running on. A start does not take that up again.
    running_on: list[str]
    #: The mode to start in, and the outputs to start from.
    mode: str
    outputs: Values
    #: In auto: those of the outputs that no controller drives. They are restored after any outage.
    held: Values
    #: The mode that the rig was in, whatever it is to start in; with `waiting`, the rig was
    #: still off, and was to enter that mode once it was ready.
    was: str
    waiting: bool
    trips: list[Trip]
    revision: int
    #: The kind of program that was running.
    interrupted: str | None
    #: The programs to resume; and the message of the alarm `program`.
    programs: list[Position]
    abandoned: str | None
    #: Actuator = [value, the procedure that has ended and left it there].
    parked: dict[str, list[Any]]
    #: Only in the record of a simulation that starts in steady state: the outputs there.
    settled: Values


def positions(saved: Mapping[str, Any]) -> list[Position]:
    """Its `programs`. Format 2, and the records of its release, have one `profile` instead."""
    if not (old := saved.get("profile")):
        return list(saved.get("programs", ()))
    command, place = old["command"], {k: v for k, v in old.items() if k not in ("command", "time")}
    needs = list(command.get("band", ()))
    named = {"kind": "profile", "name": "profile", "command": command}
    return [cast(Position, named | {"time": old["time"], "needs": needs, "place": place})]
