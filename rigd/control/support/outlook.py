"""A sample, and what a controller may know beyond it: past samples and coming set-points."""

import math
from array import array
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from itertools import repeat
from typing import Any, NamedTuple

from simplant.linalg import Array as Array

Values = Mapping[str, float]
#: It packs its samples unasked once it has this many.
_MOST_UNPACKED = 100
#: The rest before a resumed start fills this share of the past. An estimator may skip the oldest
#: samples, and must still begin within it.
_REST_SHARE = 1 / 20


class Now(NamedTuple):
    """One sample. Every sensor in `Controller.reads` is good and finite."""

    sensors: Values
    setpoints: Values
    #: What is applied, from the previous sample.
    outputs: Values


def _trim(column: "array[float]", keep: int) -> None:
    """That moves all the values, so it waits until there are many to drop."""
    if len(column) > keep + keep // 2:
        del column[:-keep]


class _Columns:
    """The last values of some channels, the oldest first. NaN stands for none."""

    def __init__(self, names: Iterable[str]) -> None:
        self._columns = {name: array("d") for name in names}

    def extend(self, rows: Sequence[dict[str, float]], keep: int) -> None:
        for name, column in self._columns.items():
            column.fromlist([*map(dict.get, rows, repeat(name), repeat(math.nan))])
            _trim(column, keep)

    def row(self, age: int) -> dict[str, float]:
        """The newest has the age 1."""
        values = ((name, column[-age]) for name, column in self._columns.items())
        return {name: value for name, value in values if not math.isnan(value)}


class Outlook:
    """The core fills it in, with the samples before this one in any mode."""

    def __init__(
        self,
        sensors: Values | None = None,
        setpoints: Iterable[str] = (),
        outputs: Iterable[str] = (),
    ) -> None:
        """Each of the `sensors` has its `stale_after`."""
        self._stale_after = sensors or {}
        #: The arguments of the last calls of `add`, in a row. As dicts, samples take ten times the
        #: memory of packed ones, and the garbage collector looks through them all.
        self._unpacked: list[Any] = []
        self._times = array("d")
        self._packed = _Columns(self._stale_after), _Columns(setpoints), _Columns(outputs)
        #: How many packed samples it is to keep, and how many of those it has.
        self._keep, self._count = 1, 0
        #: When the rig last resumed, and the steady state that stands in for the time until then.
        self._resumed_at, self._rest = -math.inf, Now({}, {}, {})
        #: From a name and seconds from now to that set-point then; None if it is expected to stay.
        self.setpoint: Callable[[str, Array], Array | None] = lambda *_: None

    def remember(self, count: int) -> None:
        self.pack()
        self._keep = max(self._keep, count)

    def add(self, t: float, sensors: Values, setpoints: Values, outputs: Values) -> None:
        """A sample has ended. Its dicts must not change afterwards."""
        self._unpacked += t, sensors, setpoints, outputs
        if len(self._unpacked) >= 4 * _MOST_UNPACKED:
            self.pack()

    def resume(self, t: float, rest: Now) -> None:
        """The outputs have been safe only for a restart, and are not what the plant rested at."""
        self._resumed_at, self._rest = t, rest

    def resumed_within(self, seconds: float) -> Now | None:
        """What `resume` was given, if that was so recently."""
        return self._rest if self.earlier(1)[0] - self._resumed_at < seconds else None

    def pack(self) -> None:
        """Call when no output waits. It costs least when the samples have just been read anyway."""
        if self._unpacked:
            times, *parts = [self._unpacked[part::4] for part in range(4)]
            self._unpacked, self._count = [], min(self._count + len(times), self._keep)
            self._times.fromlist(times)
            _trim(self._times, self._keep)
            for columns, rows in zip(self._packed, parts, strict=True):
                columns.extend(rows, self._keep)

    def earlier(self, count: int) -> tuple[float, Values]:
        """The time and the readings of so many samples ago, or of the oldest that it has."""
        self.pack()
        age = min(count, self._count)
        return (self._times[-age], self._packed[0].row(age)) if age else (math.inf, {})

    def past(self, count: int, sensors: Collection[str], actuators: Collection[str]) -> list[Now]:
        """Up to so many samples, the oldest first, as far back as they have these channels.

        The last good reading stands in for a bad one until it is stale. A past that one lost
        reading cut off would begin in mid-step, where an estimator takes the plant to be at rest.
        For the same reason, the past of `actuators` begins with the rest that `resume` was given.
        """
        self.pack()
        found: list[Now] = []
        wanted, driven = {*sensors}, {*actuators}
        good: dict[str, tuple[float, float]] = {}
        resumed_at, reaches_rest = self._resumed_at if driven else -math.inf, False
        for age in range(min(count, self._count), 0, -1):
            t, (readings, *others) = self._times[-age], (each.row(age) for each in self._packed)
            good |= {name: (t, readings[name]) for name in wanted & readings.keys()}
            held = {n: y for n, (then, y) in good.items() if t - then <= self._stale_after[n]}
            now = Now(readings | held, *others)
            if t > resumed_at and held.keys() == wanted and now.outputs.keys() >= driven:
                found.append(now)
            else:
                found.clear()
                reaches_rest = t <= resumed_at
        if reaches_rest and self._rest.sensors.keys() >= wanted:
            return [self._rest] * math.ceil(_REST_SHARE * (len(found) + 1)) + found
        return found
