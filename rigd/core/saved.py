"""What a core starts from, and what it leaves for the next."""

from typing import TypedDict

from rigd.mqtt.messages import Change, Sections, Trip, Values


class Saved(TypedDict, total=False):
    """What is absent comes from the rig file."""

    controller: str | None
    setpoints: Values
    params: Sections
    history: list[Change]
    #: The mode to start in, and the outputs to start from.
    mode: str
    outputs: Values
    trips: list[Trip]
    revision: int
    #: The kind of program that was running.
    interrupted: str | None
    #: Set to replay a run in which a newly selected controller went on from the present outputs.
    plain_takeover: bool
