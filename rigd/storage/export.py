"""A recorded run as CSV, a piece at a time."""

import csv
import json
import math
from datetime import datetime
from typing import TextIO

from rigd.storage.reading import Run
from rigd.text import as_cell

_EVENT_COLUMNS = ("t", "time", "type", "cause", "command", "id", "ok", "message", "payload", "by")


def clock(unix: float) -> str:
    """Local time, with its offset."""
    return datetime.fromtimestamp(unix).astimezone().isoformat(" ", "seconds")


def as_text(value: object) -> object:
    if isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    return as_cell(value) if isinstance(value, str) else value


def write_samples(file: TextIO, run: Run, start: float | None, end: float | None) -> None:
    """A bad reading is an empty cell."""
    writer = csv.writer(file, lineterminator="\n")
    for index, table in enumerate(run.tables(start, end)):
        if not index:
            writer.writerow(map(as_text, table))
        columns = [
            [None if math.isnan(v) else v for v in c.tolist()] if c.dtype == float else c.tolist()
            for c in table.values()
        ]
        writer.writerows(zip(*columns, strict=True))


def write_events(file: TextIO, run: Run, start: float | None, end: float | None) -> None:
    # All text is quoted, so that a spreadsheet that splits at semicolons starts no cell inside it.
    writer = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(_EVENT_COLUMNS)
    for event in run.events(start, end):
        cells = {**event, "time": clock(event["time"])}
        writer.writerow(as_text(cells.get(key)) for key in _EVENT_COLUMNS)
