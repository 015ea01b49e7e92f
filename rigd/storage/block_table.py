"""The samples of a run, in the table `blocks`.

Each write of the recorder appends plain blocks, which is cheap and safe against a crash. Now and
then, one transaction replaces those by a single packed block. Plain blocks are thus always the last
of their run. A reader asks for samples by their numbers, so packing never disturbs it.
"""

import math
import sqlite3
import struct
from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

from rigd.storage.blocks import Block, Extent, RecordedSample, decode, encode, join

_SEQ_BITS = 40
LAST_SEQ = 2**_SEQ_BITS - 1
ROWS_AT_ONCE, _BYTES_AT_ONCE = 4000, 250_000
#: A number of rows, and the bytes of one.
_FEW, _LARGE = 120, 4000
_REPLACE = "REPLACE INTO blocks VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"
_header_of = attrgetter("header")
#: A sample's numbers begin with its own number, its tick and its time.
_leading = struct.Struct("<3d").unpack_from
#: What a row takes in the file beside its three byte strings.
ROW_OVERHEAD = 45
_CONTENT = "count, packed, header, extras, numbers"
#: The blocks that may have samples from :first to :last, which are given as ids.
_OVERLAPPING = """FROM blocks WHERE id <= :last AND :base + last >= :first AND id >= coalesce(
    (SELECT max(id) FROM blocks WHERE id BETWEEN :base AND :first), :first)"""
_PLAIN = """FROM blocks WHERE id <= :last AND id > coalesce((SELECT id FROM blocks
    WHERE id BETWEEN :base AND :last AND packed ORDER BY id DESC LIMIT 1), :base - 1)"""
_UNFINISHED = f"""SELECT run FROM runs WHERE NOT (SELECT packed FROM blocks
    WHERE id BETWEEN run << {_SEQ_BITS} AND (run << {_SEQ_BITS}) + {LAST_SEQ}
    ORDER BY id DESC LIMIT 1)"""


class Row(NamedTuple):
    """One sample as it waits to be written: the parts of a plain block."""

    header: bytes
    extra: bytes
    numbers: bytes

    @property
    def point(self) -> RecordedSample:
        seq, tick, time = _leading(self.numbers)
        return RecordedSample(int(seq), int(tick), time)


def append(db: sqlite3.Connection, run: int, rows: Sequence[Row]) -> int:
    """Write them as plain blocks. Returns about how many bytes that adds.

    A commit that reported an error may have reached the disk, so a second try replaces its rows.
    """
    blocks, size = [], 0
    for header, group in groupby(rows, _header_of):
        _, extras, numbers = zip(*group, strict=True)
        seqs, _, times = zip(*map(_leading, numbers), strict=True)
        first, extra, data = (run << _SEQ_BITS) + int(seqs[0]), b"".join(extras), b"".join(numbers)
        earliest, latest = math.floor(min(times)), math.ceil(max(times))
        blocks.append((first, int(seqs[-1]), len(seqs), earliest, latest, 0, header, extra, data))
        size += ROW_OVERHEAD + len(header) + len(extra) + len(data)
    if db.in_transaction or (size > _LARGE and len(blocks) == 1):
        db.executemany(_REPLACE, blocks)
    elif blocks:
        # A sample may have to wait each time that this thread takes the GIL. A script takes it
        # once, and a statement with parameters half a dozen times.
        values = [
            f"({a},{b},{c},{d},{e},0,x'{header.hex()}',x'{extra.hex()}',x'{data.hex()}')"
            for a, b, c, d, e, _, header, extra, data in blocks
        ]
        db.executescript(f"REPLACE INTO blocks VALUES {','.join(values)}")
    return size


def runs_to_pack(db: sqlite3.Connection) -> list[int]:
    return [run for (run,) in db.execute(_UNFINISHED)]


def _decoded(rows: Sequence[Sequence[Any]]) -> Block:
    """Plain blocks are many and small, so neighbours with one header are decoded as one."""
    blocks = []
    for (packed, header), group in groupby(rows, lambda row: (row[1], row[2])):
        counts, _, _, extras, numbers = zip(*group, strict=True)
        if packed or b'"which":' in header:
            parts = zip(counts, extras, numbers, strict=True)
            blocks += [decode((header, extra, data), count, packed) for count, extra, data in parts]
        else:
            blocks.append(decode((header, b"".join(extras), b"".join(numbers)), sum(counts), False))
    return join(blocks)


class BlockTable:
    """Samples are given by their numbers, with both ends included."""

    def __init__(self, db: sqlite3.Connection, run: int) -> None:
        self._db, self._base = db, run << _SEQ_BITS

    def _select(self, query: str, first: int, last: int, **more: float) -> list[Any]:
        """All rows at once: a query that stays open would block the daemon's checkpoints."""
        base = self._base
        ids = {"base": base, "first": base + max(first, 0), "last": base + min(last, LAST_SEQ)}
        return self._db.execute(query, ids | more).fetchall()

    def before(self, seq: int) -> RecordedSample | None:
        query = f"SELECT {_CONTENT} FROM blocks WHERE id BETWEEN :first AND :last ORDER BY id DESC"
        rows = self._select(f"{query} LIMIT 1", 0, seq - 1)
        return _decoded(rows).between(0, seq - 1).point(-1) if rows else None

    def after(self, seq: int) -> RecordedSample | None:
        query = f"SELECT {_CONTENT} {_OVERLAPPING} ORDER BY id LIMIT 1"
        rows = self._select(query, seq + 1, LAST_SEQ)
        return _decoded(rows).between(seq + 1, LAST_SEQ).point(0) if rows else None

    def count(self, first: int, last: int) -> int:
        inside = "id >= :first AND :base + last <= :last"
        columns = f"count, CASE WHEN {inside} THEN NULL ELSE id - :base END, last"
        total = 0
        for count, edge, top in self._select(f"SELECT {columns} {_OVERLAPPING}", first, last):
            total += (
                count if edge is None else len(self.read(max(edge, first), min(top, last)) or ())
            )
        return total

    def extents(self, first: int, last: int, since: float, until: float) -> Iterator[Extent]:
        """Those that may have samples between these Unix times. Small blocks are joined."""
        size = f"{ROW_OVERHEAD} + length(header) + length(extras) + length(numbers)"
        query = f"""SELECT id - :base, last, earliest, latest, {size} {_OVERLAPPING}
            AND latest >= :since AND earliest <= :until ORDER BY id LIMIT 200"""
        held = None
        while first <= last and (
            rows := self._select(query, first, last, since=since, until=until)
        ):
            for low, high, earliest, latest, whole in rows:
                start, end = max(low, first), min(high, last)
                share = whole * (end - start + 1) // (high - low + 1)
                near = held and start == held.last + 1 and end - held.first < ROWS_AT_ONCE
                if held and near and held.size + share < _BYTES_AT_ONCE:
                    times = min(earliest, held.earliest), max(latest, held.latest)
                    held = Extent(held.first, end, *times, held.size + share)
                else:
                    if held:
                        yield held
                    held = Extent(start, end, earliest, latest, share)
                first = end + 1
        if held:
            yield held

    def read(self, first: int, last: int) -> Block | None:
        rows = self._select(f"SELECT {_CONTENT} {_OVERLAPPING} ORDER BY id", first, last)
        return (_decoded(rows).between(first, last) or None) if rows else None

    def write(self, block: Block, packed: bool = True) -> int:
        """Returns the bytes that it takes. This and the following need a transaction."""
        encoded = encode(block, packed)
        place = self._base + int(block.seq[0]), int(block.seq[-1]), len(block)
        times = math.floor(block.time.min()), math.ceil(block.time.max())
        self._db.execute(_REPLACE, (*place, *times, packed, *encoded))
        return ROW_OVERHEAD + sum(map(len, encoded))

    def delete(self, first: int, last: int) -> None:
        reaches_out = "(id < :first OR :base + last > :last)"
        edges = self._select(f"SELECT {_CONTENT} {_OVERLAPPING} AND {reaches_out}", first, last)
        self._select(f"DELETE {_OVERLAPPING}", first, last)
        for row in edges:
            block = _decoded([row])
            for rest in (block.between(0, first - 1), block.between(last + 1, LAST_SEQ)):
                if rest:
                    self.write(rest, packed=row[1])

    def pack(self) -> float | None:
        """Replace the plain blocks by a packed one. Returns its bytes a sample, if any."""
        query = f"SELECT {_CONTENT} {_PLAIN} ORDER BY id"
        ((count,),) = self._select(f"SELECT count(*) {_PLAIN}", 0, LAST_SEQ)
        if not count:
            return None
        block = _decoded(
            self._select(query, 0, LAST_SEQ) if count < _FEW else self._plain_at_once()
        )
        self._select(f"DELETE {_PLAIN}", 0, LAST_SEQ)
        return self.write(block) / len(block)

    def _plain_at_once(self) -> list[tuple[Any, ...]]:
        """As one text. Each row of a result takes the GIL, which a busy daemon is slow to give."""
        fields = "id||' '||count||' '||hex(header)||' '||hex(extras)||' '||hex(numbers)"
        ((text,),) = self._select(f"SELECT group_concat({fields}) {_PLAIN}", 0, LAST_SEQ)
        rows = sorted((row.split(" ", 4) for row in text.split(",")), key=lambda row: int(row[0]))
        return [(int(row[1]), False, *map(bytes.fromhex, row[2:])) for row in rows]
