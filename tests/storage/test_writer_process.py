"""The records of many rigs are written by a process of its own, which may die at any moment."""

import pickle
import signal
import sys

import psutil
import pytest

from rigd import children
from rigd.storage.backlog import backlogs
from rigd.storage.database import Handover
from rigd.storage.recording import flush_together
from rigd.storage.writer import LocalWriter, Receipt
from rigd.storage.writer_process import WriterProcess
from tests.storage.test_keeping import back_up, column, numbers, own_events, record
from tests.support.lab import quick_heater
from tests.support.programs import is_gone, wait_for
from tests.support.recorded import Recorded


@pytest.fixture
def path(tmp_path):
    return tmp_path / "rig" / "record.sqlite"


@pytest.fixture
def process():
    yield (process := WriterProcess())
    process.close()


@pytest.mark.parametrize(
    ("fault", "told"), [(signal.SIGKILL, "exit code -9"), (signal.SIGSTOP, "did not answer")]
)
def test_records_go_on_in_their_runs_under_another(tmp_path, process, caplog, fault, told):
    benches = [Recorded(tmp_path / name / "record.sqlite", controller="pid") for name in "ab"]
    recordings = [bench.recording for bench in benches]
    for bench in benches:
        bench.recording.writer = process
        record(bench, 5)
    process._process.send_signal(fault)
    process._socket.settimeout(0.1 if fault == signal.SIGSTOP else 60)
    record(benches[0], 5)
    assert told in caplog.text and numbers(recordings[0].path) == [*range(10)]
    for bench in benches * 5:
        bench.step()
    flush_together(recordings)
    assert not any(each.waiting or each.problem for each in recordings)
    for bench, count in zip(benches, (15, 10), strict=True):
        bench.close()
        assert numbers(bench.recording.path) == [*range(count)]
        assert column(bench.recording.path, "SELECT run FROM runs") == [1]
        assert column(bench.recording.path, "SELECT min(packed) FROM blocks") == [1]


def test_one_that_cannot_start_is_an_alarm_and_loses_nothing(path, process, monkeypatch):
    path.parent.mkdir()
    bench = Recorded(path, controller="pid")
    bench.recording.writer = process
    with monkeypatch.context() as broken:
        broken.setattr(children, "_PYTHON", (f"{sys.executable}-gone",))
        record(bench, 5)
    assert "cannot be started: No such file" in bench.recording.problem and backlogs(path)
    bench.close()
    assert numbers(path) == [*range(5)] and not backlogs(path)


class Forgetful:
    """Writers that each give so many receipts, then store one more piece, and die."""

    def __init__(self, stored):
        self._writer, self._to, self._left = LocalWriter(), None, stored

    def write(self, work):
        ((to, piece),) = work
        if not self._to:
            self._to = pickle.loads(pickle.dumps(to))
            to.handover = Handover()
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


@pytest.mark.parametrize("dies", [False, True])
def test_a_new_file_gets_the_settings_and_the_open_dataset(path, process, dies):
    bench = Recorded(path, controller="pid")
    bench.recording.writer = process
    record(bench, 5)
    bench.begin("night")
    record(bench, 5)
    if dies:
        process._process.kill()
    for file in path.parent.iterdir():
        file.unlink()
    record(bench, 5)
    assert [event["cause"] for event in own_events(path)] == ["replaced"]
    assert column(path, "SELECT name FROM datasets WHERE status = 'open'") == ["night"]
    assert column(path, "SELECT count(*) FROM settings") == [1]


@pytest.mark.parametrize("stored", [0, 1])
def test_a_backup_is_told_once_though_the_writer_dies_around_it(path, process, stored):
    bench = Recorded(path, controller="pid")
    bench.recording.writer = process
    record(bench, 5)
    backup = back_up(path)
    bench.begin("night")
    record(bench, 5)
    process.close()
    for log in path.parent.glob("*.sqlite-*"):
        log.unlink()
    backup.replace(path)
    if stored:  # A writer stores the next piece, and its receipt never arrives.
        bench.recording.writer = Forgetful(0)
        record(bench, 1)
        bench.recording.writer = process
    record(bench, 5 - stored)
    bench.close()
    assert [event["cause"] for event in own_events(path)] == ["replaced"]
    assert numbers(path) == [*range(5), *range(10, 15)]
    assert column(path, "SELECT name FROM datasets WHERE status = 'open'") == ["night"]


def started(lab):
    """A daemon, the process that writes for it, and its record."""
    prelude = "from rigd.storage import recorder\nrecorder._MANY = 1"
    daemon = lab.daemon(quick_heater(), prelude=prelude)
    (log,) = wait_for(lambda: list(lab.folder.rglob("record.sqlite-wal")))
    return daemon, *psutil.Process(daemon.pid).children(), log.with_name("record.sqlite")


def test_a_stop_while_it_hangs_says_what_is_lost_and_leaves_it_not_behind(lab):
    daemon, child, path = started(lab)
    child.suspend()
    lab.client().sample("heater")
    daemon.end()
    assert backlogs(path) and f"waited for {path} are lost" in daemon.stderr
    wait_for(lambda: is_gone(child))


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_it_ends_with_its_daemon_and_not_before(lab, ending):
    spy, (daemon, child, path) = lab.spy(), started(lab)
    child.terminate()
    wait_for(lambda: len(spy.all("telemetry")) > 30)
    assert not is_gone(child)
    daemon.send(ending)
    wait_for(lambda: is_gone(child))
    kept = numbers(path)
    assert kept == [*range(len(kept))]
    if ending == signal.SIGTERM:
        assert kept[-1] >= spy.all("telemetry")[-1]["seq"]
