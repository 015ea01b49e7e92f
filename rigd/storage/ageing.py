"""How old a record's rows are, on a PC whose clock may be wrong by years in either direction.

Within a run, age comes from the sample count. Only the pause between two runs comes from the wall
clock, and it counts as none where that clock went backwards, or leapt further than records are
kept. So a wrong clock makes records stay longer, and the size limit still holds.
"""

import sqlite3
from typing import NamedTuple

#: A place in a record: a run, and a time within it.
Place = tuple[int, float]
_LONGEST_PAUSE = 300 * 86400.0


class _Span(NamedTuple):
    run: int
    started: float
    #: The last row's time within the run, and on the wall clock.
    length: float
    ended: float


def periods(db: sqlite3.Connection) -> dict[int, float]:
    return dict(db.execute("SELECT run, json_extract(rig, '$.period') FROM runs"))


def _spans(db: sqlite3.Connection) -> list[_Span]:
    spans, period = [], periods(db)
    for run, started in db.execute("SELECT run, started FROM runs ORDER BY run").fetchall():
        query = "SELECT tick * ?, time FROM samples WHERE run = ? ORDER BY seq {} LIMIT 1"
        (first, began), (last, ended) = (
            db.execute(query.format(order), (period[run], run)).fetchone() or (0, started)
            for order in ("ASC", "DESC")
        )
        # The clock may have been set in between. The earlier start makes nothing older.
        spans.append(_Span(run, min(began - first, ended - last), last, ended))
    return spans


def older_than(db: sqlite3.Connection, age: float) -> Place:
    """Up to here, rows are that much older than the newest."""
    starts, elapsed, latest = [], 0.0, None
    for span in _spans(db):
        if latest is not None and 0 < span.started - latest <= min(age, _LONGEST_PAUSE):
            elapsed += span.started - latest
        starts.append((span.run, elapsed))
        elapsed += span.length
        latest = span.ended if latest is None else max(latest, span.ended)
    old = [(run, elapsed - age - start) for run, start in starts if start <= elapsed - age]
    return old[-1] if old else (0, 0.0)
