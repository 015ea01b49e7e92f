import contextlib
import sqlite3

from rigd.storage.watermark import Watermark
from tests.storage.test_keeping import record
from tests.support.recorded import Recorded


def test_a_later_event_vouches_for_a_sample_that_has_aged_out(tmp_path):
    path = tmp_path / "rig" / "record.sqlite"
    record(bench := Recorded(path), 10)
    bench.close()
    with contextlib.closing(sqlite3.connect(path)) as db:
        (started,) = db.execute("SELECT started FROM runs").fetchone()
        event = db.execute("SELECT t, event FROM events").fetchone()
        assert Watermark(started, 9).is_in(db, ages=True)
        assert not Watermark(started, 10).is_in(db, ages=True)
        assert Watermark(started, 10, event).is_in(db, ages=True)
        assert not Watermark(started, 9, (event[0], "{}")).is_in(db, ages=True)
