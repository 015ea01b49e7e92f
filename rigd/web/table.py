"""A rig's history as CSV, with the columns of `rigd sim --csv` after the rig's Unix time."""

import csv
import io
import math
from collections.abc import Iterable, Iterator

from rigd.web.history import AT, Column
from rigd.web.messages import MODES

_HEADINGS = {
    "sensor": "{}",
    "setpoint": "{}.setpoint",
    "output": "{}",
    "on": "{}.on",
    "raw": "{}.raw",
    "term": "terms.{}",
}
_CELLS_AT_ONCE = 5000


def _heading(pattern: str, name: str) -> str:
    """A spreadsheet would run a name from the broker that starts like a formula."""
    heading = pattern.format(name)
    return f"'{heading}" if heading.lstrip().startswith(tuple("=+-@")) else heading


def _lines(rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def as_csv(columns: dict[str, Column]) -> Iterator[bytes]:
    """Every sample, unthinned, in pieces that are quick to make. A bad reading is empty."""
    headings = {
        key: _heading(pattern, key.partition(":")[2])
        for kind, pattern in _HEADINGS.items()
        for key in columns
        if key.startswith(f"{kind}:")
    }
    yield _lines([["time", "t", "mode", *headings.values()]])
    rows = 1 + _CELLS_AT_ONCE // len(columns)
    for first in range(0, len(columns[AT]), rows):
        piece = [columns[key][first : first + rows].tolist() for key in ("time", "t", "mode")]
        piece += [columns[key][first : first + rows].tolist() for key in headings]
        yield _lines(
            [time, t, MODES[int(mode)], *("" if math.isnan(v) else v for v in values)]
            for time, t, mode, *values in zip(*piece, strict=True)
        )
