"""A stretch of a record by the wall clock, across restarts, in answers of a bounded size."""

import json
import math
import sqlite3
from collections.abc import Iterator, Mapping
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rigd.files import columns
from rigd.mqtt import wire
from rigd.mqtt.query import MODES, Query
from rigd.storage.opening import open_database
from rigd.thinning import Column, joined, longest_silence, thinned

#: The clock is looked up at every so many samples, which are then read at once or not at all.
_BLOCK = 4000
_BUCKETS, _MOST_CELLS, _MOST_EVENTS = 1000, 30_000, 400
_MODE = f"CASE mode {' '.join(f'WHEN {m!r} THEN {n}' for n, m in enumerate(MODES))} END"
_ROWS = "SELECT {} FROM samples WHERE run = ? AND seq BETWEEN ? AND ? AND time BETWEEN ? AND ?"
_JOINED = """SELECT CAST(group_concat(numbers, '') AS BLOB),
    CAST(group_concat(substr(mode, 1, 1), '') AS BLOB)
    FROM samples WHERE run = ? AND seq BETWEEN ? AND ?"""
_MODE_OF_LETTER = np.zeros(256)
_MODE_OF_LETTER[[ord(mode[0]) for mode in MODES]] = range(len(MODES))
_EVENT_KEYS = ("type", "t", "time", "message", "cause", "status", "kind", "by", "ok", "command")


class _Block(NamedTuple):
    run: int
    first: int
    last: int
    #: The earliest and latest time in it, as far as its ends show.
    began: float
    ended: float


def answer(record: Path, query: Query) -> bytes:
    if not record.exists():
        return wire.encode({"id": query.id})
    with open_database(record) as db:
        reader = _Reader(db, query)
        found = {"trend": reader.trend, "samples": reader.page, "events": reader.events}
        return wire.encode({"id": query.id, **found[query.kind]()})


def _keys(data: Mapping[str, Any]) -> list[str]:
    """The dashboard's names for the numbers of a sample."""
    kinds = {f"{n}.setpoint": f"setpoint:{n}" for n in data.get("setpoints", {})}
    for name in data.get("sensors", {}):
        kinds |= {name: f"sensor:{name}", f"{name}.raw": f"raw:{name}"}
    for name in data.get("actuators", {}):
        kinds |= {name: f"output:{name}", f"{name}.on": f"on:{name}"}
    return [kinds[name] for name in columns.stored(data)]


def _brief(text: str) -> dict[str, Any]:
    event = json.loads(text)
    kept = (*_EVENT_KEYS, "saved", "error", "payload") if len(text) < 700 else _EVENT_KEYS[:-1]
    return {key: event[key] for key in kept if key in event} | {"message": event["message"][:400]}


class _Reader:
    def __init__(self, db: sqlite3.Connection, query: Query) -> None:
        self._db, self._query = db, query
        self._data = cache(self._rig_of)

    def _rig_of(self, run: int) -> Any:
        return json.loads(
            self._db.execute("SELECT rig FROM runs WHERE run = ?", (run,)).fetchone()[0]
        )

    def _blocks(self) -> Iterator[_Block]:
        """Of the whole record. The clock may have been set at any moment, in either direction."""
        db = self._db
        end = "SELECT seq, time FROM samples WHERE run = ? ORDER BY seq DESC LIMIT 1"
        mark = "SELECT seq, time FROM samples WHERE run = ? AND seq >= ? ORDER BY seq LIMIT 1"
        for (run,) in db.execute("SELECT run FROM runs ORDER BY run").fetchall():
            marks: list[tuple[int, float]] = []
            while found := db.execute(
                mark, (run, marks[-1][0] + _BLOCK if marks else 0)
            ).fetchone():
                marks.append(found)
            if newest := db.execute(end, (run,)).fetchone():
                for (first, a), (beyond, b) in pairwise([*marks, (newest[0] + 1, newest[1])]):
                    yield _Block(run, first, beyond - 1, min(a, b), max(a, b))

    def _wanted(self, blocks: list[_Block]) -> list[_Block]:
        return [b for b in blocks if b.began <= self._query.end and b.ended >= self._query.start]

    def _read(self, block: _Block, more: str = "", limit: int = _BLOCK) -> dict[str, Column]:
        """`more` are further columns of the table."""
        select = _ROWS.format(f"numbers, time, {_MODE}{more}") + f" LIMIT {limit}"
        rows = self._db.execute(select, (*block[:3], self._query.start, self._query.end)).fetchall()
        if not rows:
            return {}
        numbers, *plain = zip(*rows, strict=True)
        table = np.frombuffer(b"".join(numbers), "<f8").reshape(len(rows), -1)
        names = ["time", "mode", *more.replace(",", " ").split()]
        found = {name: np.array(values, float) for name, values in zip(names, plain, strict=True)}
        return found | dict(zip(_keys(self._data(block.run)), table.T.copy(), strict=True))

    def _read_evenly(self, block: _Block, step: float) -> dict[str, Column]:
        """Several times faster, where the samples came on time and exact times are of no use."""
        data, count = self._data(block.run), block.last - block.first + 1
        late = abs(block.ended - block.began - count * data["period"])
        inside = self._query.start <= block.began and block.ended <= self._query.end
        if not (inside and step > 20 * data["period"] and late < data["period"]):
            return {}
        numbers, letters = self._db.execute(_JOINED, block[:3]).fetchone()
        if len(numbers or b"") != 8 * count * len(keys := _keys(data)):  # SQLite may cut at a NUL.
            return {}
        time = np.linspace(block.began, block.ended, count, endpoint=False)
        found = {"time": time, "mode": _MODE_OF_LETTER[np.frombuffer(letters, np.uint8)]}
        return found | dict(
            zip(keys, np.frombuffer(numbers, "<f8").reshape(count, -1).T, strict=True)
        )

    def trend(self) -> dict[str, Any]:
        blocks, parts = self._wanted(every := list(self._blocks())), list[dict[str, Column]]()
        if not blocks:
            return self.events() | {"oldest": min((b.began for b in every), default=None)}
        start = max(self._query.start, min(block.began for block in blocks))
        end = min(self._query.end, max(block.ended for block in blocks))
        width = len({key for block in blocks for key in _keys(self._data(block.run))})
        step = (end - start) / max(min(_BUCKETS, _MOST_CELLS // (3 * width + 6)), 1)
        last_run, last_time, silent = 0, math.nan, -math.inf
        for block in blocks:
            if not (part := self._read_evenly(block, step) or self._read(block)):
                continue
            longest = longest_silence(self._data(block.run)["period"])
            broken = block.run != last_run or abs(part["time"][0] - last_time) > longest
            if parts and broken and abs(last_time - silent) >= step:
                parts.append({"time": np.array([(silent := last_time) + 1e-3])})
            last_run, last_time = block.run, part["time"][-1]
            for key in [key for key in part if key.startswith("sensor:")]:
                if (bad := np.isnan(part[key])).any():
                    part[f"bad:{key.partition(':')[2]}"] = np.where(bad, 1.0, np.nan)
            parts.append(thinned(part, "time", step, longest))
        table = joined(parts, "time")
        order = np.argsort(table["time"], kind="stable")
        table = {name: values[order] for name, values in table.items()}
        if len(order) > 4 * _BUCKETS:  # Each of many short runs has brought its own points.
            table = thinned(table, "time", step, math.inf)
        shown = {n: [float(f"{v:.7g}") for v in values.tolist()] for n, values in table.items()}
        shown["time"] = np.round(table["time"], 4).tolist()
        oldest = min(block.began for block in every)
        return self.events() | {"columns": shown, "step": step, "oldest": oldest}

    def page(self) -> dict[str, Any]:
        """Every sample of one stretch, with its events. `names` are the columns of all pages."""
        blocks, (run, seq) = self._wanted(list(self._blocks())), self._query.after
        runs = dict.fromkeys(block.run for block in blocks)
        names = list(dict.fromkeys(key for each in runs for key in _keys(self._data(each))))
        for block in blocks:
            block = block._replace(first=max(block.first, seq + 1)) if block.run == run else block
            limit = max(_MOST_CELLS // (len(names) + 3), 1)
            if block.run >= run and (part := self._read(block, ", seq, tick", limit)):
                part["t"] = np.round(part.pop("tick") * self._data(block.run)["period"], 9)
                events = self._events_within(
                    block.run, part["t"][0] if part["seq"][0] else 0.0, part["t"][-1]
                )
                end = events[-1]["t"] + 1e-6 if len(events) == _MOST_EVENTS else math.inf
                rows = max(int(np.searchsorted(part["t"], end)), 1)
                after = block.run, int(part.pop("seq")[:rows][-1])
                table = {name: values[:rows].tolist() for name, values in part.items()}
                return {"columns": table, "names": names, "events": events, "after": after}
        return {}

    def _events_within(self, run: int, start: float, end: float) -> list[dict[str, Any]]:
        select = "SELECT event FROM events WHERE run = ? AND t BETWEEN ? AND ?"
        select += " ORDER BY t, id LIMIT ?"
        rows = self._db.execute(select, (run, start - 1e-6, end + 1e-6, _MOST_EVENTS))
        return [_brief(text) for (text,) in rows]

    def events(self) -> dict[str, Any]:
        """Where there are too many, commands give way first, then alarms, and old before new."""
        rank = (
            "CASE json_extract(event, '$.type') WHEN 'command' THEN 2 "
            "WHEN 'alarm' THEN 1 WHEN 'cleared' THEN 1 ELSE 0 END"
        )
        select = "SELECT id, event FROM events WHERE time BETWEEN ? AND ?"
        select += f" ORDER BY {rank}, id DESC LIMIT ?"
        rows = self._db.execute(select, (self._query.start, self._query.end, _MOST_EVENTS))
        return {"events": [_brief(text) for _, text in sorted(rows)]}
