"""A sample, and what a controller may know beyond it: past samples and coming set-points."""

import math
from array import array
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from itertools import repeat
from typing import NamedTuple

from simplant.linalg import Array as Array

Values = Mapping[str, float]
#: It packs its samples unasked once it has this many.
_MOST_UNPACKED = 100


class Now(NamedTuple):
    """One sample. Every sensor in `Controller.reads` is good and finite."""

    sensors: Values
    setpoints: Values
    #: What is applied, from the previous sample.
    outputs: Values


class _Columns:
    """The last values of some channels, the oldest first. NaN stands for none."""

    def __init__(self, names: Iterable[str]) -> None:
        self._columns = {name: array("d") for name in names}

    def extend(self, rows: Sequence[dict[str, float]], keep: int) -> None:
        for name, column in self._columns.items():
            column.fromlist([*map(dict.get, rows, repeat(name), repeat(math.nan))])
            del column[:-keep]

    def row(self, age: int) -> dict[str, float]:
        """The newest has the age 1."""
        values = ((name, column[-age]) for name, column in self._columns.items())
        return {name: value for name, value in values if not math.isnan(value)}


class Outlook:
    """The core fills it in, with the samples before this one in any mode."""

    def __init__(
        self,
        sensors: Iterable[str] = (),
        setpoints: Iterable[str] = (),
        outputs: Iterable[str] = (),
    ) -> None:
        #: The newest samples. As dicts they take ten times the memory of the packed ones, and the
        #: garbage collector looks through them all.
        self._unpacked: list[tuple[float, Values, Values, Values]] = []
        self._times = array("d")
        self._packed = _Columns(sensors), _Columns(setpoints), _Columns(outputs)
        self._keep = 1
        #: From a name and seconds from now to that set-point then; None if it is expected to stay.
        self.setpoint: Callable[[str, Array], Array | None] = lambda *_: None

    def remember(self, count: int) -> None:
        self.pack()
        self._keep = max(self._keep, count)

    def add(self, t: float, sensors: Values, setpoints: Values, outputs: Values) -> None:
        """A sample has ended. Its dicts must not change afterwards."""
        self._unpacked.append((t, sensors, setpoints, outputs))
        if len(self._unpacked) >= _MOST_UNPACKED:
            self.pack()

    def pack(self) -> None:
        """Call when no output waits. It costs least when the samples have just been read anyway."""
        if self._unpacked:
            times, *parts = zip(*self._unpacked, strict=True)
            self._unpacked = []
            self._times.extend(times)
            del self._times[: -self._keep]
            for columns, rows in zip(self._packed, parts, strict=True):
                columns.extend(rows, self._keep)

    def earlier(self, count: int) -> tuple[float, Values]:
        """The time and the readings of so many samples ago, or of the oldest that it has."""
        self.pack()
        age = min(count, len(self._times))
        return (self._times[-age], self._packed[0].row(age)) if age else (math.inf, {})

    def past(self, count: int, sensors: Collection[str], actuators: Collection[str]) -> list[Now]:
        """Up to so many samples, the oldest first, as far back as they have these channels."""
        self.pack()
        found: list[Now] = []
        wanted, driven = {*sensors}, {*actuators}
        for age in range(1, min(count, len(self._times)) + 1):
            now = Now._make([columns.row(age) for columns in self._packed])
            if not (now.sensors.keys() >= wanted and now.outputs.keys() >= driven):
                break
            found.append(now)
        return found[::-1]
