"""The records of many rigs are written by a process of its own, which may die at any moment."""

import pickle
import signal
import sys

import psutil
import pytest

from rigd import children
from rigd.storage.backlog import backlogs
from rigd.storage.recording import flush_together
from rigd.storage.writer import LocalWriter, Receipt
from rigd.storage.writer_process import WriterProcess
from tests.storage.test_keeping import column, numbers, own_events, record
from tests.support.lab import quick_heater
from tests.support.programs import wait_for
from tests.support.recorded import Recorded


@pytest.fixture
def path(tmp_path):
    return tmp_path / "rig" / "record.sqlite"


@pytest.fixture
def process():
    yield (process := WriterProcess())
    process.close()


def test_records_go_on_in_their_runs_after_it_is_killed(tmp_path, process):
    benches = [Recorded(tmp_path / name / "record.sqlite", controller="pid") for name in "ab"]
    first, second = recordings = [bench.recording for bench in benches]
    for bench in benches:
        bench.recording.writer = process
        record(bench, 5)
    process._process.kill()
    record(benches[0], 5)
    assert "ended with exit code -9" in first.problem and backlogs(first.path)
    for bench in benches * 5:
        bench.step()
    flush_together(recordings)
    assert not (first.waiting or backlogs(first.path) or second.problem)
    for bench, count in zip(benches, (15, 10), strict=True):
        bench.close()
        assert numbers(bench.recording.path) == [*range(count)]
        assert column(bench.recording.path, "SELECT run FROM runs") == [1]
        assert column(bench.recording.path, "SELECT packed FROM blocks") == [1]


def test_one_that_cannot_start_is_an_alarm_and_loses_nothing(path, process, monkeypatch):
    bench = Recorded(path, controller="pid")
    bench.recording.writer = process
    with monkeypatch.context() as broken:
        broken.setattr(children, "_PYTHON", (f"{sys.executable}-gone",))
        record(bench, 5)
    assert "cannot be started: No such file" in bench.recording.problem
    bench.close()
    assert numbers(path) == [*range(5)]


class Forgetful:
    """Writers that each give so many receipts, then store one more piece, and die."""

    def __init__(self, stored):
        self._writer, self._to, self._left = LocalWriter(), None, stored

    def write(self, work):
        ((to, piece),) = work
        if not self._to:
            self._to = pickle.loads(pickle.dumps(to))
            to.is_taken_over = True
        receipts, self._left = self._writer.write([(self._to, piece)]), self._left - 1
        if self._left >= 0:
            return receipts
        self.close()
        self.__init__(1)
        return [Receipt(False, "it died")]

    def finish(self, to):
        self._writer.finish(self._to)

    def close(self):
        self._writer.close()


@pytest.mark.parametrize("stored", [0, 1])
def test_what_it_stored_without_a_receipt_is_not_stored_twice(path, tmp_path, monkeypatch, stored):
    monkeypatch.setattr("rigd.storage.database._PACK_AT", 500)
    found = []
    for each, writer in ((path, Forgetful(stored)), (tmp_path / "b" / path.name, LocalWriter())):
        bench = Recorded(each, controller="pid")
        bench.recording.writer = writer
        for value in range(30, 36):
            bench.send("setpoint", values={"temperature": value})
            bench.send("stop")
            bench.send("reset")
            record(bench, 7)
        bench.close()
        events = column(each, "SELECT json_extract(event, '$.message') FROM events ORDER BY id")
        found.append((numbers(each), events, column(each, "SELECT run FROM runs")))
    assert found[0] == found[1] and found[0][1] and not own_events(path)


def test_its_reports_reach_the_record(path, process):
    bench = Recorded(path, controller="pid")
    bench.recording.writer = process
    record(bench, 5)
    for file in path.parent.iterdir():
        file.unlink()
    record(bench, 5)
    assert [event["cause"] for event in own_events(path)] == ["replaced"]


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_it_ends_with_its_daemon_and_not_before(lab, ending):
    prelude = "from rigd.storage import recorder\nrecorder._MANY = 1"
    spy, daemon = lab.spy(), lab.daemon(quick_heater(), prelude=prelude)
    (written,) = wait_for(lambda: list(lab.folder.rglob("record.sqlite-wal")))
    (child,) = psutil.Process(daemon.pid).children()
    child.terminate()
    wait_for(lambda: len(spy.all("telemetry")) > 30)
    assert child.status() != psutil.STATUS_ZOMBIE
    daemon.send(ending)
    wait_for(lambda: not child.is_running() or child.status() == psutil.STATUS_ZOMBIE)
    kept = numbers(written.with_name("record.sqlite"))
    assert kept == [*range(len(kept))]
    if ending == signal.SIGTERM:
        assert kept[-1] >= spy.all("telemetry")[-1]["seq"]
