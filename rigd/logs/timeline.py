"""From a file's times to seconds that never go back."""

from typing import NamedTuple

import numpy as np

from rigd.logs.cells import BadCell
from rigd.logs.series import LARGEST, Rows, Series

_UNITS = {
    1e-9: ("ns",),
    1e-6: ("us", "µs", "μs"),
    1e-3: ("ms", "msec", "millis", "milliseconds"),
    1.0: ("s", "sec", "secs", "sek", "second", "seconds"),
    60.0: ("min", "mins", "minute", "minutes"),
    3600.0: ("h", "hr", "hour", "hours"),
    86400.0: ("d", "day", "days"),
}


class Timeline(NamedTuple):
    t: Series
    #: The rows that have a time, oldest first.
    rows: Rows
    notes: list[str]
    #: The row after a long gap, and what to say about it.
    gap: tuple[int, str] | None


def unit_seconds(unit: str) -> float | None:
    return next((size for size, names in _UNITS.items() if unit.lower() in names), None)


def in_seconds(values: Series, given: str | None, declared: str) -> tuple[Series, list[str]]:
    """Numbers count seconds, unless the user or the header says otherwise. Raises `BadCell`."""
    if (huge := np.flatnonzero(np.abs(values) > LARGEST)).size:
        raise BadCell(int(huge[0]), "is too large for a time; remove its row")
    if size := unit_seconds(given or declared):
        return values * size, []
    rows = np.flatnonzero(~np.isnan(values))
    first = float(values[rows[0]])
    step = abs(float(values[rows[-1]]) - first) / len(rows)
    if 36_000 < first < 60_000 and 0 < step < 0.005:
        raise BadCell(
            int(rows[0]), "may be seconds or a spreadsheet's date; give --time-unit s or d"
        )
    for unit, size in (("ms", 1e-3), ("us", 1e-6), ("ns", 1e-9)):
        if 1e9 < first * size < 4e9:
            return (values - first) * size, [f"the time is read as Unix time in {unit}"]
    if 19e12 < first < 22e12:
        raise BadCell(int(rows[0]), "may be a date without separators; write 2024-05-17 14:03:20")
    note = f"the time is read as seconds, though its unit is {declared}; --time-unit changes that"
    return values, [note] if declared else []


def ordered(t: Series, notes: list[str]) -> Timeline:
    """Raises `BadCell` where the clock goes back."""
    rows = np.flatnonzero(~np.isnan(t))
    if len(rows) < len(t):
        notes = [*notes, f"left out {len(t) - len(rows)} row(s) without a time"]
    steps = np.diff(t[rows])
    if (steps < 0).any() and (steps <= 0).all():
        rows, steps = rows[::-1], -steps[::-1]
    if (back := np.flatnonzero(steps < 0)).size:
        raise BadCell(
            int(rows[back[0] + 1]),
            f"is {-steps[back[0]]:.6g} s before the row above; if the clock was set back or "
            "a second run starts here, correct the times or split the file",
        )
    t, forward = t[rows], steps[steps > 0]
    if not forward.size:
        raise BadCell(int(rows[0]), "is the time of every row; check --time")
    usual, longest = float(np.median(forward)), int(steps.argmax())
    gap = None
    if steps[longest] > 30 * np.percentile(forward, 80, method="lower"):
        message = (
            f"the time jumps by {steps[longest]:.6g} s, through which the input is taken to hold; "
            "if the clock was changed, correct the times or cut the data with --to"
        )
        gap = int(rows[longest + 1]), message
    if len(forward) > 2 and len(t) > 1.8 * (len(forward) + 1):
        t = _between_ticks(t, usual)
        notes = [
            *notes,
            f"the clock counts in steps of {usual:g} s; rows are spaced evenly in each",
        ]
    return Timeline(t, rows, notes, gap)


def _between_ticks(t: Series, tick: float) -> Series:
    """For a clock that is coarser than the sampling. The first and last tick may be part full."""
    ticks, starts, counts = np.unique(t, return_index=True, return_counts=True)
    room = np.minimum(np.diff(ticks, append=np.inf), tick)
    full = counts.astype(float)
    full[[0, -1]] = np.maximum(counts[[0, -1]], np.median(counts))
    position = np.arange(len(t), dtype=float) - np.repeat(starts, counts)
    position[: counts[0]] += full[0] - counts[0]
    return np.asarray(t + position * np.repeat(room / full, counts))
