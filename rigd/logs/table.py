"""Read columns from a CSV file as labs save it."""

import re
import unicodedata
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from rigd.errors import FileError
from rigd.logs import times
from rigd.logs.cells import BadCell, is_missing, is_number, numbers
from rigd.logs.layout import BadLayout, Layout, find_layout, is_value, rows
from rigd.logs.series import Series
from rigd.logs.timeline import Timeline, in_seconds, ordered, unit_seconds
from rigd.text import read_text
from rigspec.declare import shown

MOST_BYTES = 200_000_000
MOST_LINES = 5_000_000
_WITH_UNIT = re.compile(r"(.*?\S)(?:\s*[(\[](.+)[)\]]|\s+(?:/|in)\s+(\S+))")
_TIME_NAMES = ("t", "time", "seconds", "elapsed", "timestamp", "datetime")


@dataclass(frozen=True)
class Hints:
    """The user's answers where a file is ambiguous."""

    decimal: str | None = None
    day_first: bool | None = None
    time_unit: str | None = None


@dataclass(frozen=True)
class Column:
    name: str
    unit: str
    values: Series


@dataclass(frozen=True)
class Table:
    """`t` is in seconds and never goes back. `columns` has each under the text that chose it."""

    t: Series
    columns: dict[str, Column]
    warnings: list[str] = field(default_factory=list)


def _folded(name: str) -> str:
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip("\ufeff ")


def _split_unit(title: str) -> tuple[str, str]:
    found = _WITH_UNIT.fullmatch(title[:200])
    return (found[1], (found[2] or found[3]).strip()) if found else (title, "")


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """The columns of that name: as typed, else in any case, else without their unit."""
    for same in (str, _folded, lambda name: _folded(_split_unit(name)[0])):
        key = wanted if same is str else _folded(wanted)
        if found := [i for i, name in enumerate(names) if name and same(name) == key]:
            return found
    return []


def find_column(wanted: str, names: Sequence[str], width: int) -> int:
    """`wanted` is a name, or a number from 1. Raises `LookupError`."""
    if wanted.isdecimal() and len(wanted) < 9 and 1 <= int(wanted) <= width:
        return int(wanted) - 1
    found = matches(wanted, names)
    if len(found) == 1:
        return found[0]
    if found:
        places = " and ".join(str(i + 1) for i in found[:10])
        raise LookupError(f"columns {places} are all called {shown(wanted)}; give its number")
    if not names:
        raise LookupError(f"has no header to find {shown(wanted)} in; give a number, 1 to {width}")
    known = ", ".join(f"{i} {shown(name)}" for i, name in enumerate(names[:40], 1) if name)
    raise LookupError(f"has no column {shown(wanted)}; it has: {known}")


def read_table(
    path: Path,
    time: str | None,
    wanted: Sequence[str],
    optional: Sequence[str] = (),
    hints: Hints | None = None,
) -> Table:
    """`optional` names are read if the header has them. Raises `FileError`."""
    text = read_text(path, MOST_BYTES).lstrip("\ufeff").rstrip("\0")
    if text.count("\n") > MOST_LINES:
        raise FileError(path, [f"is over the limit of {MOST_LINES:,} lines"])
    try:
        layout = find_layout(text)
        names = max(
            layout.headers,
            key=lambda header: sum(bool(matches(w, header)) for w in (time or "", *wanted)),
            default=[],
        )
        width = max(layout.width, len(names))
        time = time or next((name for name in _TIME_NAMES if matches(name, names)), None)
        if time is None:
            raise LookupError("has no column called t or time; give --time")
        chosen = [time, *wanted, *(name for name in optional if matches(name, names))]
        places = [find_column(name, names, width) for name in chosen]
        lines, cells, warnings = _gather(text, layout, places, width)
    except (BadLayout, LookupError) as error:
        raise FileError(path, [error]) from None
    del text
    hints = hints or Hints()
    columns = {}
    for position, (key, place) in enumerate(zip(chosen, places, strict=True)):
        name, unit = _split_unit(names[place]) if place < len(names) else ("", "")
        name = name or f"column {place + 1}"
        unit = unit or (layout.units[place].strip("-") if place < len(layout.units) else "")
        try:
            if position == 0:
                line = _timeline(cells[0], name, unit, layout, hints)
                warnings += line.notes
                if line.gap:
                    warnings.append(f"line {lines[line.gap[0]]}: {line.gap[1]}")
            else:
                values, own = numbers(cells[position], layout.decimal, hints.decimal)
                columns[key] = Column(name, own or unit, values[line.rows])
        except BadCell as bad:
            cell = shown(cells[position][bad.row].strip())
            raise FileError(path, [f"line {lines[bad.row]}, {name}: {cell} {bad}"]) from None
        cells[position] = []
    return Table(line.t, columns, warnings)


def _gather(
    text: str, layout: Layout, places: list[int], width: int
) -> tuple[Sequence[int], list[list[str]], list[str]]:
    """The line numbers, the chosen columns' cells, and a warning about the lines left out."""
    lines, skipped = array("l"), list[int]()
    columns: list[list[str]] = [[] for _ in places]
    pairs, needed = list(zip(columns, places, strict=True)), max(places) + 1
    length = before = 0
    for line, cells in rows(text, layout.separator):
        if line < layout.first_line:
            continue
        before, length = length, len(cells)
        if length > width and any(map(is_number, cells[width:])):
            cause = "; with decimal commas, separate by semicolons" * (layout.separator == ",")
            raise BadLayout(f"line {line} has {length} cells, but there are {width} columns{cause}")
        if length < needed:
            cells += [""] * (needed - length)
        when = cells[places[0]]
        # A remark, a repeated header, or an empty row with its number.
        if not (when[:1].isdigit() or any(is_value(cells[place]) for place in places)):
            skipped.append(line)
            continue
        lines.append(line)
        for column, place in pairs:
            column.append(cells[place])
    # A last row that a crash cut short, and totals under the table.
    cut = bool(lines) and lines[-1] == line and length < before and not text.endswith("\n")
    keep = len(lines) - cut
    timed = [row for row in range(max(0, keep - 20), keep) if is_value(columns[0][row])]
    keep = timed[-1] + 1 if timed else keep
    if not keep:
        raise BadLayout("has no numbers in the chosen columns")
    skipped += lines[keep:]
    for column in columns:
        del column[keep:]
    note = f"left out {len(skipped)} line(s) without a sample, first line {min(skipped, default=0)}"
    return lines, columns, [note] if skipped else []


def _timeline(cells: list[str], name: str, unit: str, layout: Layout, hints: Hints) -> Timeline:
    first = next((cell for cell in cells if not is_missing(cell)), None)
    if first is None:
        raise BadCell(0, "is no time, and the column has none; check --time")
    if times.is_time(first) or not is_number(first):
        last_unit = unit_seconds(hints.time_unit or {"mm:ss": "s", "hh:mm": "min"}.get(unit, ""))
        line = ordered(times.seconds(cells, hints.day_first, last_unit), [])
        return line._replace(t=line.t - line.t[0])
    values, own = numbers(cells, layout.decimal, hints.decimal)
    suffix = name.rpartition("_")[2]
    declared = own or unit or (suffix if unit_seconds(suffix) else "")
    return ordered(*in_seconds(values, hints.time_unit, declared))
