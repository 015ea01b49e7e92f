"""Read columns from a data file as labs save it."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rigd.errors import FileError
from rigd.logs import times
from rigd.logs.cells import BadCell, Cells, is_missing, is_number, numbers
from rigd.logs.gather import Gathered, gather
from rigd.logs.layout import BadLayout
from rigd.logs.names import find_column, matches, split_unit, time_column
from rigd.logs.series import Column, Hints, Rows, Series, Table
from rigd.logs.source import Source, open_source
from rigd.logs.tags import Signals, Tagged, find_tagged
from rigd.logs.timeline import Timeline, in_seconds, ordered, unit_seconds
from rigspec.declare import shown

_MOST_OTHERS = 16


def read_table(
    path: Path,
    time: str | None,
    wanted: Sequence[str],
    optional: Sequence[str] = (),
    hints: Hints | None = None,
) -> Table:
    """`optional` names are read if the file has them. Raises `FileError`."""
    hints, named = hints or Hints(), [time or "", *wanted]
    try:
        return _Reader(open_source(path, named, hints), named, hints).read(time, wanted, optional)
    except (BadLayout, LookupError) as error:
        raise FileError(path, [error]) from None


class _Reader:
    def __init__(self, source: Source, named: Sequence[str], hints: Hints) -> None:
        self._text, self._layout, self._added, self._notes = source
        self._hints, self._names = hints, source.layout.header(named)
        self._width = max(source.layout.width, len(self._names))
        self._marks = source.layout.decimal, hints.decimal
        self._warnings: list[str] = []

    def read(self, time: str | None, wanted: Sequence[str], optional: Sequence[str]) -> Table:
        names, width = self._names, self._width
        keys = [*wanted, *(name for name in optional if matches(name, names))]
        try:
            places = [find_column(key, names, width) for key in keys]
        except LookupError:
            if (when := self._time_of_tags(time)) is None or not (
                tagged := find_tagged(self._layout, names, wanted, when)
            ):
                self._time(time, [])
                raise
            return self._long(when, tagged, wanted, optional)
        when = self._time(time, places)
        if (
            not keys
            and when is not None
            and (tagged := find_tagged(self._layout, names, optional, when))
        ):
            return self._long(when, tagged, wanted, optional)
        return self._wide(when, dict(zip(keys, places, strict=True)))

    def _time(self, given: str | None, taken: Sequence[int]) -> int | None:
        if given:
            return find_column(given, self._names, self._width)
        return (
            None if self._hints.period else time_column(self._names, self._layout.clocks(), taken)
        )

    def _time_of_tags(self, given: str | None) -> int | None:
        with contextlib.suppress(LookupError):
            return self._time(given, [])
        return None

    def _title(self, place: int) -> tuple[str, str]:
        name, unit = split_unit(self._names[place]) if place < len(self._names) else ("", "")
        units = self._layout.units
        return name or f"column {place + 1}", unit or (
            units[place].strip("-") if place < len(units) else ""
        )

    def _gather(
        self, places: Sequence[int], others: Sequence[int] = (), plain: bool = False
    ) -> Gathered:
        if not places:
            raise LookupError("has none of the model's signals; name the columns with --output")
        self._found = found = gather(self._text, self._layout, self._width, places, others, plain)
        self._text = ""
        if found.skipped:
            first = min(found.skipped) - self._added
            self._warnings.append(
                f"left out {len(found.skipped)} line(s) without a sample, first line {first}"
            )
        return found

    def _refusal(self, bad: BadCell, place: int, cells: Cells) -> BadLayout:
        line, name = self._found.lines[bad.row] - self._added, self._title(place)[0]
        return BadLayout(f"line {line}, {name}: {shown(str(cells[bad.row]).strip())} {bad}")

    def _tell_gap(self, gap: tuple[int, str] | None) -> None:
        if gap:
            self._warnings.append(f"line {self._found.lines[gap[0]] - self._added}: {gap[1]}")

    def _wide(self, when: int | None, places: dict[str, int]) -> Table:
        chosen = [*([] if when is None else [when]), *places.values()]
        others = [place for place in self._layout.numeric() if place not in chosen]
        found = self._gather(chosen, others[:_MOST_OTHERS], "," not in self._marks)
        if when is None:
            rows = np.arange(len(found.lines))
            line = Timeline(np.asarray(rows * (self._hints.period or 1.0), float), rows, [], None)
        else:
            cells = found.columns.pop(0)
            try:
                t, warnings, is_clock = self._seconds(cells, when)
                line = ordered(t, warnings)
            except BadCell as bad:
                raise self._refusal(bad, when, cells) from None
            line = line._replace(t=line.t - line.t[0]) if is_clock else line
        self._warnings += line.notes
        self._tell_gap(line.gap)
        columns = {}
        for key, place in places.items():
            cells = found.columns.pop(0)
            try:
                columns[key] = self._column(place, cells, line.rows)
            except BadCell as bad:
                raise self._refusal(bad, place, cells) from None
        thinned = []
        for place, cells in found.others.items():
            with contextlib.suppress(BadCell):
                thinned.append(self._column(place, cells, line.rows // found.stride))
        return Table(
            line.t, columns, self._warnings, self._notes, thinned, sparse=bool(self._added)
        )

    def _column(self, place: int, cells: Cells, rows: Rows) -> Column:
        (name, unit), (values, own) = self._title(place), numbers(cells, *self._marks)
        return Column(name, own or unit, values[rows])

    def _long(
        self, when: int, tagged: Tagged, wanted: Sequence[str], optional: Sequence[str]
    ) -> Table:
        places = [when, *(place for place in tagged if place is not None)]
        stamps, *cells = self._gather(places).columns
        try:
            seconds, warnings, is_clock = self._seconds(stamps, when)
            signals = Signals(seconds, [list(map(str, each)) for each in cells], self._marks)
            t, columns, others = signals.table(wanted, optional)
        except BadCell as bad:
            culprit = (tagged.value, cells[1]) if bad.of_value else (when, stamps)
            raise self._refusal(bad, *culprit) from None
        self._tell_gap(signals.gap)
        t = t - t[:1] if is_clock else t
        return Table(t, columns, self._warnings + warnings, self._notes, others, sparse=True)

    def _seconds(self, cells: Cells, place: int) -> tuple[Series, list[str], bool]:
        """In the file's order; warnings; and whether they are from a clock."""
        (name, unit), hints = self._title(place), self._hints
        first = next((cell for cell in map(str, cells) if not is_missing(cell)), None)
        if first is None:
            raise BadCell(0, "is no time, and the column has none; check --time")
        if isinstance(cells, list) and (times.is_time(first) or not is_number(first)):
            last_unit = unit_seconds(
                hints.time_unit or {"mm:ss": "s", "hh:mm": "min"}.get(unit, "")
            )
            return times.seconds(cells, hints.day_first, last_unit), [], True
        values, own = numbers(cells, *self._marks)
        suffix = name.replace(" ", "_").rpartition("_")[2]
        declared = own or unit or (suffix if unit_seconds(suffix) else "")
        t, warnings = in_seconds(values, hints.time_unit, declared)
        if not (hints.time_unit or declared or warnings or np.nanmin(values) > 1e9):
            step = np.nanmax(values) - np.nanmin(values)
            apart = f"so its rows are {step / max(len(values) - 1, 1):.3g} s apart"
            self._notes.append(
                f"the column {name} has no unit, and is assumed to count seconds, {apart}; "
                "if it does not, give --time-unit, as in --time-unit ms"
            )
        return t, warnings, False
