"""Declarations and checks that several drivers share."""

import re
from collections.abc import Iterator, Sequence
from typing import Annotated

from pydantic import AfterValidator

from drivers.protocol import Device, DeviceParams
from rigspec.declare import Problem, param, shown


def _compiles(text: str) -> str:
    try:
        re.compile(text)
    except (re.error, RecursionError, OverflowError) as error:
        raise ValueError(f"{shown(text)} is no regular expression: {error}") from None
    return text


Regex = Annotated[str, AfterValidator(_compiles)]


class CutOffParams(DeviceParams):
    cut_off_by: str | None = param(
        "What turns its outputs off if rigd dies, where rigd cannot see that. It ends the warning.",
        None,
        min_length=1,
    )


def no_dead_man(key: str, remedy: str) -> Problem:
    message = "has outputs and no watchdog; if rigd or this PC stops, they stay as they are"
    return Problem(key, f"{message}: {remedy}", warning=True)


def check_roles(
    device: Device, reading: Sequence[str], writing: Sequence[str]
) -> Iterator[Problem]:
    """Keys of `io` that only sensors have, and those that only actuators have."""
    for kind, points, foreign, other in (
        ("sensors", device.sensors, writing, "actuators"),
        ("actuators", device.actuators, reading, "sensors"),
    ):
        for name, point in points.items():
            for key in (key for key in foreign if key in point.model_fields_set):
                yield Problem(f"{kind}.{name}.io.{key}", f"is for {other}; leave it out")


def check_given(device: Device, kind: str, key: str, example: str) -> Iterator[Problem]:
    for name, point in getattr(device, kind).items():
        if getattr(point, key) is None:
            yield Problem(f"{kind}.{name}.io.{key}", f"missing; add it, as in {key} = {example}")
