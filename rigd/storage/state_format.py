"""What state.json holds, in each of its formats."""

import contextlib
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field

from rigd.control.registry import read_section
from rigd.core.saved import Position
from rigd.spec.declare import Declared, Invalid, parse

#: Format 1 has no `model`, `profile`, `abandoned` or `by`.
#: Format 2 has no `held`, `was`, `learnt` or `parked`, and one `profile` in place of `programs`.
FORMAT = 3


class _Items(Declared):
    controller: str | None
    setpoints: dict[str, float]
    params: dict[str, dict[str, Any]]
    model: dict[str, Any] | None = None


class _Patch(Declared):
    model: dict[str, Any] | None = None
    controller: str | None = None
    setpoints: dict[str, float] = {}  # noqa: RUF012
    params: dict[str, dict[str, Any]] = {}  # noqa: RUF012


class _Entry(Declared):
    revision: int
    time: float | None
    command: str
    before: _Patch
    after: _Patch
    status: str
    by: str = ""


class _Trip(Declared):
    cause: str
    message: str
    time: float | None


class _Profile(Declared):
    command: dict[str, Any]
    index: int
    spent: float
    origin: dict[str, float]
    elapsed: float
    paused: bool
    idle: dict[str, float]
    time: float | None


class _Stored(_Items):
    format: int
    rig_file: _Items
    mode: Literal["off", "manual", "auto"]
    outputs: dict[str, float]
    held: dict[str, float] = {}  # noqa: RUF012
    learnt: dict[str, dict[str, float]] = {}  # noqa: RUF012
    variables: dict[str, float] = {}  # noqa: RUF012
    running_on: list[str] = []  # noqa: RUF012
    counting: list[str] = []  # noqa: RUF012
    initials: dict[str, float] = {}  # noqa: RUF012
    totals: dict[str, list[float]] = {}  # noqa: RUF012
    was: Literal["off", "manual", "auto", "tripped"] = "off"
    waiting: bool = False
    trips: list[_Trip]
    revision: int
    history: list[_Entry]
    interrupted: str | None
    profile: _Profile | None = None
    programs: list[Position] = []  # noqa: RUF012
    parked: dict[str, Annotated[tuple[float, str], Field(strict=False)]] = {}  # noqa: RUF012
    abandoned: str | None = None
    boot: str | None = None


def _mode_of(stored: Mapping[str, Any]) -> str:
    """Formats 1 and 2 have only the mode to start in, which is off after a trip or a program."""
    if stored["trips"]:
        return "tripped"
    kind = stored["interrupted"]
    return "auto" if kind == "profile" else "manual" if kind else str(stored["mode"])


def upgraded(stored: object, model: dict[str, Any] | None) -> dict[str, Any]:
    """In today's format. `model` is the rig file's. Raises `ValueError` if it is damaged."""
    if isinstance(stored, dict) and stored.get("format", FORMAT) not in range(1, FORMAT + 1):
        raise ValueError(
            f"it has format {repr(stored['format'])[:20]}; this rigd reads 1 to {FORMAT}"
        )
    checked = parse(_Stored, stored).model_dump(exclude_unset=True)
    # A parameter that a later release has added is no edit of the rig file.
    for sections in (checked["params"], checked["rig_file"]["params"]):
        for name, table in sections.items():
            with contextlib.suppress(Invalid):
                sections[name] = read_section(table).table()
    for items in (checked, checked["rig_file"]):
        items.setdefault("model", model)
    checked.setdefault("was", _mode_of(checked))
    return checked | {"format": FORMAT}
