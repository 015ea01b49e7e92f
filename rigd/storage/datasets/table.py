"""The table `datasets`, and how the events of programs fill it.

A dataset's ends are positions in runs and not times of the clock, which may be set at any moment.
"""

import json
import math
import sqlite3
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

from rigd.errors import UsageError
from rigd.spec.declare import unknown
from rigd.storage import schema
from rigd.text import clock

MANUAL, OPEN, INTERRUPTED = "manual", "open", "interrupted"
_MAX_OFFERED = 20


class Moment(NamedTuple):
    """A position in a record, and the Unix time there."""

    run: int
    t: float
    time: float


class Entry(NamedTuple):
    """A row of the table."""

    id: int
    name: str
    kind: str
    status: str
    tags: dict[str, str]
    by: str | None
    began: float
    ended: float | None
    first_run: int
    first_t: float
    last_run: int | None
    last_t: float | None

    def summary(self) -> dict[str, Any]:
        return dict(zip(self._fields[:8], self, strict=False))

    def within(self, run: int) -> tuple[float, float] | None:
        """Its first and last `t` in that run."""
        if not self.first_run <= run <= (self.last_run or run):
            return None
        start = self.first_t if run == self.first_run else -math.inf
        return start, self.last_t if run == self.last_run and self.last_t is not None else math.inf


def entries(db: sqlite3.Connection, condition: str = "1", *values: object) -> list[Entry]:
    """Oldest first."""
    if "datasets" not in schema.tables(db):
        return []
    rows = db.execute(f"SELECT * FROM datasets WHERE {condition} ORDER BY id", values).fetchall()
    return [Entry._make((*row[:4], json.loads(row[4]), *row[5:])) for row in rows]


def store(db: sqlite3.Connection, entry: Entry) -> Entry:
    """One with the id 0 is new, and gets its own."""
    row = entry.id or None, *entry[1:4], json.dumps(entry.tags), *entry[5:]
    cursor = db.execute(f"REPLACE INTO datasets VALUES ({', '.join('?' * len(row))})", row)
    return entry._replace(id=cursor.lastrowid or entry.id)


def new(name: str, kind: str, tags: Mapping[str, str], by: str | None, at: Moment) -> Entry:
    return Entry(0, name, kind, OPEN, dict(tags), by, at.time, None, at.run, at.t, None, None)


def closed(entry: Entry, at: Moment, status: str = "finished") -> Entry:
    run, t = max((at.run, at.t), (entry.first_run, entry.first_t))
    return entry._replace(status=status, ended=at.time, last_run=run, last_t=t)


def interrupt_programs(db: sqlite3.Connection, at: Moment) -> None:
    """A run has ended there. A program's dataset ends with it, unless the program is resumed."""
    for entry in entries(db, "status = ? AND kind != ? AND first_run <= ?", OPEN, MANUAL, at.run):
        store(db, closed(entry, at, INTERRUPTED))


def interrupt_others(db: sqlite3.Connection, still_open: Sequence[Entry], at: Moment) -> None:
    """A restored backup ends there, and so do those of its datasets that have been ended since."""
    starts = {entry.began for entry in still_open}
    for entry in entries(db, "status = ?", OPEN):
        if entry.began not in starts:
            store(db, closed(entry, at, INTERRUPTED))


def follow_program(db: sqlite3.Connection, run: int, event: Mapping[str, Any]) -> None:
    """Take a `program` event, or the `restart` event of a program that is not resumed."""
    kind, status = event.get("kind", ""), event.get("status")
    name, at = event.get("name"), Moment(run, event["t"], event["time"])
    condition = "status IN (?, ?) AND kind = ? AND name = coalesce(?, name)"
    unfinished = entries(db, condition, OPEN, INTERRUPTED, kind, name)
    if status == "resumed" and unfinished:
        store(db, unfinished[-1]._replace(status=OPEN, ended=None, last_run=None, last_t=None))
    elif status in ("started", "resumed"):
        store(db, new(name or kind, kind, event.get("tags") or {}, event.get("by"), at))
    elif status in ("finished", "aborted"):
        for entry in unfinished:
            if entry.status == INTERRUPTED:
                store(db, entry._replace(status="aborted"))
            elif event["type"] == "program":
                store(db, closed(entry, at, status))


class Named(Protocol):
    @property
    def id(self) -> int: ...
    @property
    def name(self) -> str: ...
    @property
    def began(self) -> float: ...
    @property
    def tags(self) -> dict[str, str]: ...


N = TypeVar("N", bound=Named)


def choose(known: Sequence[N], wanted: str) -> N:
    """By NAME if only one has it, or else by NAME@ID or NAME@last. Raises `UsageError`."""
    name, _, which = wanted.rpartition("@")
    namesakes = [each for each in known if each.name == name]
    found = [each for each in known if each.name == wanted]
    found += namesakes[-1:] if which == "last" else [e for e in namesakes if str(e.id) == which]
    if len(found) == 1:
        return found[0]
    if not (found or namesakes):
        raise UsageError(unknown("dataset", wanted, dict.fromkeys(e.name for e in known[::-1])))
    offered = (found or namesakes)[-_MAX_OFFERED:]
    lines = (f"  {e.name}@{e.id}  {clock(e.began)}  {in_words(e.tags)}".rstrip() for e in offered)
    problem = f"{len(found)} datasets match {wanted}" if found else f"there is no dataset {wanted}"
    remedy = f"give one of these, or {offered[0].name}@last"
    if len({each.id for each in found}) < len(found):
        remedy = "they are in several records, so choose one with --state-dir"
    raise UsageError("\n".join([f"{problem}; {remedy}:", *lines]))


def in_words(tags: Mapping[str, str]) -> str:
    return ", ".join(f"{key}={value}" for key, value in tags.items())
