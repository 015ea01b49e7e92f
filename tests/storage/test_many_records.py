"""The records of one process share group commits, and take turns at their periodic work."""

import contextlib
import errno
import os
import sqlite3
import time
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import pytest

from rigd.storage import database, recorder
from rigd.storage import recording as recording_module
from rigd.storage import writer as writer_module
from rigd.storage.backlog import backlogs
from rigd.storage.database import Database
from rigd.storage.recorder import Recorder
from rigd.storage.recording import Recording, flush_together
from rigd.storage.writer import _GROUP_TIME
from tests.storage.test_keeping import column, numbers
from tests.support.recorded import Recorded

_SYNCHRONOUS_FULL = 2


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=1000.0, time=time.time)
    clock.monotonic = lambda: clock.now
    for module in (database, recorder, recording_module, writer_module):
        monkeypatch.setattr(module, "time", clock)
    return clock


@pytest.fixture
def writer():
    """A recorder whose thread has ended, so that the test does its work."""
    (writer := Recorder()).close()
    writer.thread.join()
    writer._closing = False
    return writer


@pytest.fixture
def start(tmp_path, writer, monkeypatch):
    """Start so many rigs together, and write the first sample of each."""
    monkeypatch.setattr(writer_module, "_GROUP_TIME", 1000)
    benches = []

    def start(count):
        for number in range(count):
            benches.append(Recorded(tmp_path / f"rig{number}" / "record.sqlite", controller="pid"))
            benches[-1].flush_every = 10**9
            writer.add(benches[-1].recording)
        for recording in step(benches):
            recording.flush()
        return benches

    yield start
    for bench in benches:
        bench.crash()


def step(benches, count=1):
    for bench in benches * count:
        bench.step()
    return [bench.recording for bench in benches]


@pytest.fixture
def synced(monkeypatch):
    """The inode of each file that a group commit syncs."""
    inodes = []
    monkeypatch.setattr(database, "_sync", lambda fd: inodes.append(os.fstat(fd).st_ino))
    return inodes


def logs(recordings):
    return [Path(f"{each.path}-wal").stat().st_ino for each in recordings]


def pragma(recording, name):
    connection = recording.writer._records[recording._destination].database._connection
    return connection.execute(f"PRAGMA {name}").fetchone()[0]


def syncs_each_commit(recording):
    return pragma(recording, "synchronous") == _SYNCHRONOUS_FULL


def test_a_group_commit_syncs_the_log_of_each_record(start, synced):
    flush_together(recordings := step(start(3), 5))
    assert synced == logs(recordings)
    assert [numbers(each.path) for each in recordings] == [[*range(6)]] * 3


def test_samples_count_as_written_only_after_the_sync(start, monkeypatch):
    recordings, seen = step(start(2)), []

    def sync(_):
        seen.extend(each.waiting and each.written < each.added for each in recordings)

    monkeypatch.setattr(database, "_sync", sync)
    flush_together(recordings)
    assert seen == [True] * 4


def test_a_group_commit_syncs_the_log_that_follows_a_removed_one(start, synced):
    flush_together(recordings := step(benches := start(2)))
    for file in recordings[0].path.parent.iterdir():
        file.unlink()
    for _ in range(3):
        flush_together(step(benches))
    assert synced[-2:] == logs(recordings)


def test_a_flush_after_a_group_commit_waits_for_the_disk_itself(start):
    flush_together(step(benches := start(2)))
    recording, _ = step(benches)
    assert not syncs_each_commit(recording)
    recording.flush()
    assert syncs_each_commit(recording)


def test_events_are_synced_with_their_commit(start):
    flush_together(step(benches := start(2)))
    benches[0].send("stop")
    flush_together(recordings := step(benches))
    assert [*map(syncs_each_commit, recordings)] == [True, False]


def test_a_failed_sync_is_an_alarm_of_that_record_and_loses_nothing(start, monkeypatch):
    failing, other = recordings = step(benches := start(2), 5)
    (inode,) = logs([failing])

    def sync(fd):
        if os.fstat(fd).st_ino == inode:
            raise OSError(errno.EIO, "Input/output error")

    with monkeypatch.context() as broken:
        broken.setattr(database, "_sync", sync)
        flush_together(recordings)
    assert "Input/output error" in failing.problem and failing.waiting and backlogs(failing.path)
    assert not other.problem and not other.waiting
    flush_together(step(benches, 5))
    assert numbers(failing.path) == [*range(11)] and not backlogs(failing.path)


@pytest.mark.parametrize(("seconds", "is_group"), [(0.001, True), (0.03, False)])
def test_on_a_slow_disk_each_record_is_written_alone(
    clock, start, writer, synced, monkeypatch, seconds, is_group
):
    benches, append = start(3), Database.append

    def slow_append(*arguments):
        clock.now += seconds
        append(*arguments)

    monkeypatch.setattr(writer_module, "_GROUP_TIME", _GROUP_TIME)
    monkeypatch.setattr(Database, "append", slow_append)
    for _ in range(3):
        synced.clear()
        writer._write(step(benches))
    assert bool(synced) == is_group


def test_a_run_that_ends_in_a_group_is_packed_and_closed(clock, start, writer):
    benches = start(3)
    for _ in range(2):
        writer._write(recordings := step(benches))
    recordings[1].ended = True
    writer._write(step(benches))
    assert column(recordings[1].path, "SELECT count FROM blocks WHERE packed") == [4]
    assert recordings[1] not in writer._recordings


@pytest.mark.parametrize("work", ["_pack", "_checkpoint"])
def test_rigs_that_start_together_take_turns(clock, start, monkeypatch, work):
    monkeypatch.setattr(database, "_PACK_AT", 3000)
    benches, done, real = start(20), [], getattr(Database, work)

    def noted(self, *arguments):
        done.append((clock.now, self))
        return real(self, *arguments)

    monkeypatch.setattr(Database, work, noted)
    for _ in range(45):
        clock.now += 0.5
        flush_together(step(benches))
    times, databases = map(Counter, zip(*done, strict=True))
    assert max(times.values()) <= 3
    assert len(databases) == 20 and set(databases.values()) <= {2, 3, 4}


def test_snapshots_are_spread_and_none_is_late(clock, start):
    recordings, times = [bench.recording for bench in start(20)], []
    for _ in range(61):
        clock.now += recording_module._STATE_EVERY / 60
        times += [clock.now] * sum(map(Recording.wants_state, recordings))
    assert len(times) == 20
    assert max(Counter(times).values()) <= 2


def test_a_short_first_block_does_not_inflate_the_forecast(start):
    (recording,) = step(start(1))
    before = recording.growth
    recording.writer._records[recording._destination].database.stagger(0.9999)
    recording.flush()
    assert column(recording.path, "SELECT count FROM blocks WHERE packed") == [2]
    assert recording.growth <= before


def test_a_slow_batch_is_reported_as_behind_and_made_up(clock, start, writer, monkeypatch):
    start(4)
    began, seen = clock.now, []

    def write(batch):
        clock.now += 0.3 * (len(seen) == 1)
        seen.append((clock.now - began, writer.is_behind))
        writer._closing = len(seen) == 5

    def sleep(seconds):
        clock.now += max(seconds, 0)

    monkeypatch.setattr(writer, "_write", write)
    monkeypatch.setattr(writer, "_sleep", sleep)
    writer._work()
    times, behind = zip(*seen, strict=True)
    assert behind == (False, True, True, False, False)
    assert times[4] - times[0] == pytest.approx(recorder.FLUSH_EVERY)


@pytest.mark.parametrize("count", [1, 3])
def test_a_locked_record_holds_up_no_other_and_loses_nothing(start, writer, count):
    benches = start(count)
    writer._share_memory_and_disk()
    locked, *others = recordings = step(benches)
    with contextlib.closing(sqlite3.connect(locked.path)) as outside:
        outside.execute("BEGIN IMMEDIATE")
        writer._write(recordings)
        assert "locked" in locked.problem
        assert not any(each.waiting or each.problem for each in others)
    writer._write(step(benches))
    assert all(numbers(each.path) == [0, 1, 2] for each in recordings)
    waits = pragma(locked, "busy_timeout")
    assert 750 + waits < 1000 if others else waits == 1000
