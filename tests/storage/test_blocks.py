"""Samples are stored without loss, in little room, and are found again however they are packed."""

import math
import random
import sqlite3
import struct
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from rigd.errors import FileError
from rigd.storage import block_table, schema
from rigd.storage.block_table import LAST_SEQ, BlockTable, Row, append
from rigd.storage.blocks import Labels, extra_line, header
from rigd.storage.reading import Selection
from rigd.storage.replay import replay
from rigd.storage.rows import RowMaker, Taken
from rigd.storage.runs import open_record
from tests.support.bench import Bench
from tests.support.recorded import Recorded, stored, write_run

ODD = [0.0, -0.0, math.inf, -math.inf, math.nan, 5e-324, 1.8e308]
LABELS = [
    Labels("off"),
    Labels("auto", "pid", "it's'); DROP TABLE blocks; --\0\ud800é"),
    Labels("auto", "mpc", '"which":', (("heater", "inhibit", "dry"), ("fan", "limit", ""))),
]


def random_sample(chance, seq):
    terms, labels = chance.choice([(), ("p", "i"), ("i", "lag")]), chance.choice(LABELS)
    time, extra = chance.uniform(-10, 4e9), chance.choice([None, None, '{"stopped": true}'])
    values = chance.randbytes(8) + struct.pack("<d", chance.choice(ODD))
    inner = {name: chance.random() for name in terms}
    numbers = struct.pack("<3d", seq, 2 * seq, time) + values
    numbers += struct.pack(f"<{len(terms)}d", *inner.values())
    line = extra_line(seq, extra) if extra else b""
    row = Row(header(terms, [labels]), line, numbers)
    return row, (seq, time, values, labels, inner, bool(extra))


def read_back(table, first, last):
    for extent in table.extents(first, last, -math.inf, math.inf):
        if block := table.read(extent.first, extent.last):
            for at, (seq, _, time) in enumerate(map(block.point, range(len(block)))):
                terms = {n: v[at] for n, v in block.term_columns.items() if not math.isnan(v[at])}
                values, labels = block.stored[:, at].tobytes(), block.labels[block.which[at]]
                yield seq, time, values, labels, terms, seq in block.extra_by_seq()


@pytest.mark.parametrize("seed", range(6))
def test_every_bit_survives_appending_packing_and_deleting(seed, monkeypatch):
    for name in ("_FEW", "_LARGE") * (seed % 2):
        monkeypatch.setattr(block_table, name, 0)
    chance, expected, seq = random.Random(seed), [], 0
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as db:
        schema.upgrade(db)
        for neighbour in (6, 8):
            append(db, neighbour, [random_sample(chance, 0)[0]])
        table = BlockTable(db, 7)
        for _ in range(40):
            seq += chance.choice([0, 0, 5])
            made = [random_sample(chance, seq := seq + 1) for _ in range(chance.randint(1, 9))]
            for _ in range(chance.randint(1, 2)):  # A write that seemed to fail is repeated.
                append(db, 7, [row for row, _ in made])
            expected += [sample for _, sample in made]
            first, last = sorted(chance.choices(range(seq + 3), k=2))
            if chance.random() < 0.25:
                table.pack()
            elif chance.random() < 0.2:
                table.delete(first, top := min(last, first + 12))
                expected = [each for each in expected if not first <= each[0] <= top]
            within = [each for each in expected if first <= each[0] <= last]
            assert list(read_back(table, first, last)) == within
            assert table.count(first, last) == len(within)
            before, after = table.before(first), table.after(last)
            assert (before and before.seq) == max(
                (e[0] for e in expected if e[0] < first), default=None
            )
            assert (after and after.seq) == min(
                (e[0] for e in expected if e[0] > last), default=None
            )
        assert [BlockTable(db, run).count(0, LAST_SEQ) for run in (6, 8)] == [1, 1]


def test_a_noisy_heater_takes_under_40_bytes_a_sample_with_its_terms(tmp_path):
    path, sizes = tmp_path / "record.sqlite", []
    for count in (10, 6000):
        bench = Recorded(path, plant={"noise": {"temperature": 0.02}})
        bench.run(count)
        bench.close()
        sizes.append(path.stat().st_size)
    assert (sizes[1] - sizes[0]) / 6000 < 40
    with open_record(path) as record:
        assert replay(record.run(None))[:2] == ("identical", 6000)


def test_the_steps_of_a_converter_take_under_two_bytes_a_reading(tmp_path):
    data = {"period": 1.0, "sensors": {f"s{n}": {} for n in range(30)}, "actuators": {}}
    counts = np.random.default_rng(1).normal(0, 5, (30, 3000)).round()
    values = counts * np.linspace(0.01, 7, 30)[:, None]
    values[3] = np.resize(ODD, 3000)
    write_run(path := tmp_path / "record.sqlite", data, 2e9 + np.arange(3000.0), values)
    assert path.stat().st_size < 2 * values.size
    with open_record(path) as record:
        columns = Selection(record.runs()).columns()
    assert np.array([columns[name] for name in data["sensors"]]).tobytes() == values.tobytes()


def test_many_noisy_channels_take_less_than_their_doubles(tmp_path):
    data = {"period": 1.0, "sensors": {f"s{n}": {} for n in range(300)}, "actuators": {}}
    values = np.random.default_rng(1).normal(0, 1, (300, 1000))
    write_run(path := tmp_path / "record.sqlite", data, 2e9 + np.arange(1000.0), values)
    assert path.stat().st_size < values.nbytes
    with open_record(path) as record:
        assert np.array_equal(Selection(record.runs()).columns()["s299"], values[-1])


def test_a_reader_is_not_disturbed_when_the_daemon_packs(tmp_path):
    bench = Recorded(path := tmp_path / "record.sqlite")
    bench.run(501)
    with open_record(path) as record:
        extents = list((run := record.run(None)).extents())
        bench.run(3000)
        assert record.db.execute("SELECT packed FROM blocks ORDER BY id").fetchone() == (1,)
        assert [seq for each in extents for seq in run.read(each).seq] == [*range(501)]
    bench.close()


def test_what_a_crash_left_unpacked_is_packed_by_the_next_run(tmp_path):
    for end in (Recorded.crash, Recorded.close):
        bench = Recorded(path := tmp_path / "record.sqlite")
        bench.run(251)
        end(bench)
    with open_record(path) as record:
        assert record.db.execute("SELECT packed FROM blocks").fetchall() == [(1,), (1,)]
    assert stored(path) == {1: [*range(251)], 2: [*range(251)]}


def test_a_flipped_bit_is_an_error_and_no_wrong_number_and_recording_goes_on(tmp_path):
    bench = Recorded(path := tmp_path / "record.sqlite", plant={"noise": 0.02})
    bench.run(300)
    bench.close()
    with closing(sqlite3.connect(path)) as db, db:
        numbers = bytearray(db.execute("SELECT numbers FROM blocks").fetchone()[0])
        numbers[2000] ^= 1
        db.execute("UPDATE blocks SET numbers = ?", (numbers,))
    with pytest.raises(FileError, match="cannot be read as a record"):
        stored(path)
    later = Recorded(path, record={"keep_days": 1})
    later.run(10)
    later.close()
    with open_record(path) as record:
        assert len(Selection(record.runs(), 2).columns()["t"]) == 10


def test_a_term_that_is_no_number_does_not_fail_the_sample():
    bench = Bench()
    sample = replace(bench.step(), terms={"state": "heating", "p": 2.0})
    row = RowMaker(bench.rig.data).row(Taken(0, 0, 0.0, sample, (), (), {}, False), {})
    assert str(struct.unpack("<2d", row.numbers[-16:])) == "(nan, 2.0)"
