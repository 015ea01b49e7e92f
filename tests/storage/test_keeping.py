"""No sample goes unasked, and whatever happens to the record or its disk is told."""

import contextlib
import json
import os
import random
import shutil
import sqlite3
import time
from types import SimpleNamespace

import pytest

from rigd import datasets
from rigd.storage import database, disk, recorder
from rigd.storage import recording as recording_module
from rigd.storage.disk import DAY, Disk
from rigd.storage.replay import replay
from rigd.storage.runs import open_record
from rigd.storage.writer import LocalWriter
from tests.support.lab import quick_heater
from tests.support.programs import rigd, wait_for
from tests.support.recorded import Recorded, stored, wait_for_samples

NOISY = {"plant": {"noise": 0.02}}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state" / "water-heater" / "record.sqlite"


def column(path, query):
    with contextlib.closing(sqlite3.connect(path)) as db:
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        return [value for (value,) in db.execute(query)]


def numbers(path):
    return [seq for run in stored(path).values() for seq in run]


def own_events(path):
    events = map(json.loads, column(path, "SELECT event FROM events ORDER BY id"))
    return [event for event in events if event["type"] == "record"]


def record(bench, count):
    for _ in range(count):
        bench.step()
    bench.flush()


@pytest.fixture(params=["alone", "in a group"])
def alone_or_in_a_group(request, monkeypatch):
    if request.param == "in a group":
        monkeypatch.setattr(LocalWriter, "write", lambda self, work: self._write_group(work, False))


@pytest.fixture
def volume(monkeypatch, tmp_path):
    """A disk of `size` bytes, which holds the test's files and `others` bytes more."""
    found = SimpleNamespace(size=2_000_000, others=0)

    def free():
        own = sum(file.stat().st_size for file in tmp_path.rglob("*") if file.is_file())
        return max(found.size - found.others - own, 0)

    found.free = free
    monkeypatch.setattr(
        os, "statvfs", lambda _: SimpleNamespace(f_frsize=1, f_blocks=found.size, f_bavail=free())
    )
    return found


def test_by_default_nothing_is_too_old(path):
    for days in (290, 200, 100, 0):
        bench = Recorded(path, time.time() - days * DAY)
        record(bench, 20)
        bench.close()
    assert numbers(path) == [*range(20)] * 4
    assert bench.rig.record.max_megabytes is None and not own_events(path)


def test_each_deletion_by_age_is_an_event_that_counts_it(path):
    for days in (40, 20, 0):
        bench = Recorded(path, time.time() - days * DAY, record={"keep_days": 90 if days else 30})
        record(bench, 20)
        bench.close()
    (event,) = own_events(path)
    assert event["cause"] == "deleted" and "oldest 20 samples" in event["message"]
    assert "keep_days = 30" in event["message"] and bench.recording.take_events() == [event]


@pytest.mark.usefixtures("alone_or_in_a_group")
def test_the_events_of_deletions_by_size_add_up_to_what_is_gone(path):
    bench, told = Recorded(path, controller="pid", record={"max_megabytes": 1}, **NOISY), []
    for _ in range(20):
        record(bench, 1000)
        told += bench.recording.take_events()
    bench.close()
    assert sum(int(event["message"].split()[3]) for event in told) == numbers(path)[0] > 0


HARMS = {
    "removed": lambda path: path.unlink(),
    "removed with its log": lambda path: [file.unlink() for file in path.parent.iterdir()],
    "folder removed": lambda path: shutil.rmtree(path.parent),
    "state folder removed": lambda path: shutil.rmtree(path.parents[1]),
    "emptied": lambda path: os.truncate(path, 0),
}


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.usefixtures("alone_or_in_a_group")
def test_what_follows_the_loss_of_the_file_is_in_a_new_record(path, harm):
    bench = Recorded(path)
    record(bench, 30)
    record(bench, 10)
    HARMS[harm](path)
    record(bench, 20)
    assert numbers(path) == [*range(40, 60)]
    assert [event["cause"] for event in own_events(path)] == ["replaced"]
    assert not path.stat().st_mode & 0o077 and not path.parent.stat().st_mode & 0o077
    bench.close()


@pytest.mark.parametrize("whole_folder", [False, True])
@pytest.mark.usefixtures("alone_or_in_a_group")
def test_a_record_that_is_moved_away_keeps_its_last_samples(path, tmp_path, whole_folder):
    bench, moved = Recorded(path), tmp_path / "archive" / path.name
    record(bench, 30)
    record(bench, 10)
    if whole_folder:
        path.parent.rename(moved.parent)
    else:
        moved.parent.mkdir()
        path.rename(moved)
    record(bench, 20)
    bench.close()
    assert (numbers(moved), numbers(path)) == ([*range(40)], [*range(40, 60)])


@pytest.mark.parametrize("restore", [shutil.copyfile, os.replace])
@pytest.mark.usefixtures("alone_or_in_a_group")
def test_a_backup_that_is_put_in_its_place_stays_whole(path, tmp_path, restore):
    earlier = Recorded(backup := tmp_path / "backup" / path.name)
    record(earlier, 300)
    earlier.close()
    bench = Recorded(path)
    record(bench, 30)
    record(bench, 10)
    restore(backup, path)
    record(bench, 20)
    bench.close()
    assert numbers(path) == [*range(300), *range(40, 60)]
    assert [event["cause"] for event in own_events(path)] == ["replaced"]


@pytest.mark.usefixtures("alone_or_in_a_group")
def test_the_loss_of_the_log_alone_loses_nothing(path):
    bench = Recorded(path)
    record(bench, 30)
    record(bench, 10)
    for file in path.parent.glob("*.sqlite-*"):
        file.unlink()
    record(bench, 20)
    assert numbers(path) == [*range(60)] and not own_events(path)
    bench.close()


@pytest.mark.usefixtures("alone_or_in_a_group")
def test_a_copy_of_the_file_alone_lacks_only_the_last_seconds(path, tmp_path, monkeypatch):
    monkeypatch.setattr(database, "_CHECKPOINT_EVERY", 1e-6)
    bench = Recorded(path)
    for _ in range(3):
        record(bench, 10)
    assert numbers(shutil.copy(path, tmp_path)) == [*range(30)]
    bench.close()


@pytest.mark.usefixtures("alone_or_in_a_group")
def test_samples_wait_while_another_program_locks_the_record(path):
    bench = Recorded(path)
    record(bench, 10)
    with contextlib.closing(sqlite3.connect(path)) as other:
        other.execute("BEGIN IMMEDIATE")
        record(bench, 10)
        assert "locked" in bench.recording.problem
    record(bench, 10)
    bench.close()
    assert numbers(path) == [*range(30)] and column(path, "SELECT run FROM runs") == [1]
    assert not own_events(path)


def test_a_disk_that_hangs_for_an_hour_loses_nothing(path, monkeypatch):
    bench = Recorded(path, controller="pid")
    with monkeypatch.context() as hung:
        hung.setattr(bench.recording, "flush", lambda: None)
        record(bench, 3600)
        hung.setattr(recording_module, "_STALL", 0.0)
        assert "too slow" in bench.recording.problem
    bench.close()
    assert numbers(path) == [*range(3600)]


def test_a_queue_that_overflows_keeps_events_and_says_what_it_lost(path, monkeypatch):
    bench = Recorded(path, controller="pid")
    bench.recording.room = 100_000
    with monkeypatch.context() as hung:
        hung.setattr(bench.recording, "flush", lambda: None)
        record(bench, 1000)
        bench.send("stop")
    assert "too slow" in bench.recording.problem
    bench.recording.flush()
    record(bench, 10)
    bench.close()
    lost = 1011 - len(numbers(path))
    (event,) = own_events(path)
    assert 600 < lost == bench.recording.dropped
    assert event["message"].startswith(f"{lost} samples and 0 events from")
    assert any('"trip"' in text for text in column(path, "SELECT event FROM events"))


@pytest.mark.usefixtures("alone_or_in_a_group")
def test_a_full_disk_leaves_the_states_room_and_deletes_nothing(path, volume):
    volume.size = 580_000
    bench = Recorded(path, controller="pid", **NOISY)
    for _ in range(60):
        record(bench, 100)
        assert volume.free() >= 250_000
    assert "the disk is full" in bench.recording.problem
    assert 1000 < len(written := numbers(path)) < 6000 and written[0] == 0
    volume.size *= 10
    bench.close()
    assert numbers(path) == [*range(6000)]
    assert not own_events(path)


@pytest.mark.parametrize(
    ("days", "rigs", "limits", "alarm"),
    [
        (3, 1, {}, True),
        (8, 1, {}, False),
        (8, 3, {}, True),
        (3, 1, {"max_megabytes": 2}, False),
        (3, 1, {"keep_days": 1}, False),
    ],
)
def test_the_alarm_comes_days_before_the_disk_is_full(path, volume, days, rigs, limits, alarm):
    paths = [path.parents[1] / f"rig{n}" / path.name for n in range(rigs)]
    benches = [Recorded(each, controller="pid", record=limits, **NOISY) for each in paths]
    volume.size = 10**9
    writer = recorder.Recorder()
    writer.close()
    writer.thread.join()
    for bench in benches:
        writer.add(bench.recording)
    record(benches[0], 3000)
    next(iter(writer._writer._records.values())).database.finish()  # It packs all.
    daily = column(paths[0], "SELECT sum(length(numbers)) FROM blocks")[0] / 3000 * DAY
    volume.others = volume.size - 50_000_000 - int(days * daily)
    for bench in benches:
        record(bench, 1)
    writer._share_memory_and_disk()
    assert [bool(bench.recording.shortage) for bench in benches] == [alarm] * rigs
    for bench in benches:
        bench.close()


@pytest.mark.parametrize(("hourly", "days"), [([1e8] * 6, 3.9), ([0, 0, 4e9, 0, 0, 0], None)])
def test_other_programs_count_unless_it_is_one_copy(tmp_path, volume, monkeypatch, hourly, days):
    volume.size, watched = 10**10, Disk(tmp_path)
    for hour, taken in enumerate([0, *hourly]):
        monkeypatch.setattr(disk, "time", SimpleNamespace(monotonic=lambda at=hour: 3600.0 * at))
        volume.others += int(taken)
        watched.room()
    assert watched.space.days_left(0) == (days and pytest.approx(days, abs=0.05))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.usefixtures("alone_or_in_a_group")
@pytest.mark.thinned(3)
def test_every_sample_is_in_one_file_whatever_is_moved_or_full(path, tmp_path, volume, seed):
    chance, bench, files = random.Random(seed), Recorded(path, controller="pid"), []
    volume.size = 10**8
    for step in range(40):
        record(bench, chance.randrange(1, 30))
        volume.others = chance.choice([0, 0, volume.size])
        if chance.random() < 0.2 and path.exists():
            files.append(path.rename(tmp_path / f"moved-{step}.sqlite"))
    volume.others = 0
    record(bench, 1)
    bench.close()
    assert [seq for file in (*files, path) for seq in numbers(file)] == [*range(bench.tick + 1)]


@pytest.mark.parametrize("removed", [False, True])
def test_a_removal_just_after_a_reload_is_told(path, removed):
    record(first := Recorded(path), 10)
    first.close()
    unwritten, last = Recorded(path), Recorded(path)
    unwritten.recording.follow(first.recording)
    last.recording.follow(unwritten.recording)
    if removed:
        path.unlink()
    record(last, 10)
    assert [event["cause"] for event in last.recording.take_events()] == ["replaced"] * removed


def reloaded(path, earlier):
    later = Recorded(path)
    later.recording.writer = earlier.recording.writer  # As in a daemon.
    later.recording.follow(earlier.recording)
    return later


@pytest.mark.parametrize("order", ["ab", "ba", "abc", "bca", "cab", "bc"])
@pytest.mark.parametrize("earlier_runs", [0, 1])
def test_a_removal_just_before_a_reload_is_told_once(path, earlier_runs, order):
    """Run `a` has written to the file. After a failed write, a later run can be the first."""
    for _ in range(earlier_runs):
        record(past := Recorded(path), 10)
        past.close()
    record(first := Recorded(path), 10)
    if "a" not in order:
        first.close()
    path.unlink()
    runs = {"a": first, "b": reloaded(path, first)}
    if "c" in order:
        runs["c"] = reloaded(path, runs["b"])
    for name in order:
        record(runs[name], 10)
        runs[name].close()
    assert [event["cause"] for event in own_events(path)] == ["replaced"]
    assert [event["cause"] for event in runs[max(order)].recording.take_events()] == ["replaced"]
    assert len(numbers(path)) == 10 * len(order)


def test_removals_before_and_after_a_reload_are_both_told(path):
    record(first := Recorded(path), 10)
    path.unlink()
    last = reloaded(path, first)
    record(first, 10)
    first.close()
    path.unlink()
    record(last, 10)
    assert [event["cause"] for event in last.recording.take_events()] == ["replaced"] * 2


def back_up(path):
    backup = path.with_name("backup")
    db, copy = sqlite3.connect(path), sqlite3.connect(backup)
    with contextlib.closing(db), contextlib.closing(copy):
        db.backup(copy)
    return backup


def causes(bench):
    return [event["cause"] for event in bench.recording.take_events()]


@pytest.mark.parametrize("restore", [shutil.copyfile, os.replace])
@pytest.mark.usefixtures("alone_or_in_a_group")
def test_a_run_goes_on_in_a_backup_of_itself(path, restore):
    record(bench := Recorded(path), 10)
    backup = back_up(path)
    bench.begin("night")
    record(bench, 10)
    restore(backup, path)
    record(bench, 10)
    bench.close()
    assert causes(bench) == [event["cause"] for event in own_events(path)] == ["replaced"]
    assert stored(path) == {1: [*range(10), *range(20, 30)]}
    (night,) = datasets(path)
    assert (night.status, [gap["cause"] for gap in night.gaps]) == ("open", ["lost"])
    with open_record(path) as restored:
        assert "The 10 before it are identical" in replay(restored.run(1)).message


@pytest.mark.parametrize("order", ["aAbB", "AbB", "bBA", "baAB", "abAB", "AcC", "cbaABC"])
@pytest.mark.parametrize("content", ["backup", "empty", "junk"])
def test_a_replacement_around_a_reload_is_told_once_and_datasets_go_on(path, content, order):
    """A small letter is a write of that run, and a capital is its end."""
    record(first := Recorded(path), 10)
    other = back_up(path)
    if content != "backup":
        other.write_text("junk" * 3000 * (content == "junk"))
    first.begin("night")
    record(first, 10)
    other.replace(path)
    runs = {"a": first, "b": (second := reloaded(path, first)), "c": reloaded(path, second)}
    for name in order:
        record(runs[name], 10) if name.islower() else runs[name.lower()].close()
    assert causes(second) == ["damaged" if content == "junk" else "replaced"]
    assert len(own_events(path)) == 1
    assert len(numbers(path)) == 10 * (sum(map(str.islower, order)) + (content == "backup"))
    assert column(path, "SELECT name FROM datasets WHERE status = 'open'") == ["night"]


def test_a_backup_that_lacks_only_an_event_and_a_dataset_is_told(path):
    record(bench := Recorded(path), 10)
    backup = back_up(path)
    bench.recording.add_event({"type": "note", "t": 9, "time": bench.began + 9, "message": "hi"})
    bench.begin("night")
    backup.replace(path)
    record(bench, 1)
    bench.close()
    assert causes(bench) == ["replaced"]
    assert column(path, "SELECT name FROM datasets") == ["night"]


def test_a_backup_does_not_reopen_a_dataset_that_has_ended(path):
    record(bench := Recorded(path), 10)
    bench.begin("day")
    record(bench, 10)
    backup = back_up(path)
    bench.end()
    record(bench, 1)
    bench.begin("night")
    record(bench, 10)
    backup.replace(path)
    record(bench, 10)
    bench.close()
    assert {d.name: d.status for d in datasets(path)} == {"day": "interrupted", "night": "open"}


def test_neither_a_whole_copy_nor_ageing_is_a_replacement(path, monkeypatch):
    monkeypatch.setattr("rigd.storage.ageing._AGE_CHECK_EVERY", 0.0)
    bench = Recorded(path, time.time() - DAY, record={"keep_days": 0.01})
    bench.send("stop")
    record(bench, 1000)
    back_up(path).replace(path)
    record(bench, 10)
    bench.close()
    record(later := reloaded(path, bench), 10)
    later.close()
    assert set(causes(later)) == {"deleted"}


def test_a_daemon_tells_of_a_removed_folder_and_of_a_disk_that_fills(lab):
    nearly_full = """
import os, types
os.statvfs = lambda _: types.SimpleNamespace(f_frsize=1, f_blocks=10**10, f_bavail=3 * 10**8)
"""
    spy = lab.spy()
    daemon = lab.daemon(quick_heater(start="auto"), prelude=nearly_full)
    (alarm,) = wait_for(lambda: [e for e in spy.all("event") if e.get("cause") == "disk.low"])
    assert "days" in alarm["message"]
    assert spy.ask("stop")["ok"]
    folder = lab.state_dir / "heater@sim"
    wait_for_samples(folder / "record.sqlite", 1)
    folder.rename(lab.folder / "moved")
    wait_for(lambda: [event for event in spy.all("event") if event.get("cause") == "replaced"])
    wait_for((folder / "state.json").exists)
    daemon.end()
    assert '"stop"' in (folder / "state.json").read_text()
    kept = numbers(lab.folder / "moved/record.sqlite") + numbers(folder / "record.sqlite")
    assert kept == [*range(len(kept))] and kept[-1] >= spy.last("telemetry")["seq"]
    told = rigd("export", "heater", "--state-dir", lab.state_dir, "--events", "-").stdout
    assert told.count('"replaced"') == 1
