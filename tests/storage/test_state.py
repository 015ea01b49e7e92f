import errno
import json
import math
import os
import time

import pytest
from hypothesis import given, settings

from rigd.core.core import Core
from rigd.files.load import make_rig
from rigd.storage import state
from rigd.storage.state import StateFile
from tests.support.bench import Bench
from tests.support.lab import shipped
from tests.support.strategies import mutated
from tests.support.sweeps import sweep


@pytest.fixture
def path(tmp_path):
    return tmp_path / "water-heater" / "state.json"


def changed_live(**changes):
    bench = Bench(**changes)
    bench.send("select", controller="pid")
    bench.send("tune", params={"kc": 1.0})
    bench.send("setpoint", values={"temperature": 42})
    return bench


def restart(path, bench, **edits):
    """A new bench, started from what this one saved, and the notes on that."""
    StateFile(path, bench.rig).write(bench.core.saved())
    data = shipped("water-heater", **edits)
    saved, notes = StateFile(path, make_rig(data)).restore()
    again = Bench(data, saved=saved)
    again.step()
    return again, notes


def essentials(bench):
    now = bench.state
    return now["controller"], now["params"]["pid"]["kc"], now["setpoints"]["temperature"]


def test_changes_and_their_history_outlive_a_restart(path):
    bench = changed_live()
    again, notes = restart(path, bench)
    assert (essentials(again), notes, again.sample.mode) == (("pid", 1.0, 42), [], "off")
    assert again.state["revision"] > bench.state["revision"]
    assert again.send("undo") is None and essentials(again) == ("pid", 1.0, 30)


@pytest.mark.parametrize(
    ("start", "mode"), [("off", "off"), ("auto", "auto"), ("resume", "manual")]
)
def test_the_mode_after_a_restart(path, start, mode):
    bench = Bench(mode="manual")
    bench.send("output", values={"heater": 3.0})
    again, _ = restart(path, bench, start=start)
    assert again.sample.mode == mode
    assert (again.sample.outputs["heater"] == 3) == (mode == "manual")


@pytest.mark.parametrize("start", ["off", "auto", "resume"])
def test_a_trip_stays_latched(path, start):
    bench = Bench()
    bench.send("stop")
    again, _ = restart(path, bench, start=start, setpoints={"temperature": {"value": 33}})
    assert (again.sample.mode, again.causes) == ("tripped", ["stop"])


def test_an_edit_of_the_rig_file_wins_for_what_it_touches(path):
    again, notes = restart(path, changed_live(), controllers={"pid": {"ti": 50}})
    assert essentials(again) == ("pid", 2.04, 42)
    assert notes == ["the rig file's tuning of pid was edited, and replaces the saved one"]
    assert again.send("undo") == "nothing_to_do"


def test_a_parameter_that_the_state_does_not_know_yet_is_no_edit(path):
    bench = changed_live()
    file = StateFile(path, bench.rig)
    file.write(bench.core.saved())
    stored = json.loads(path.read_text())
    del stored["params"]["pid"]["filter"], stored["rig_file"]["params"]["pid"]["filter"]
    path.write_text(json.dumps(stored))
    saved, notes = file.restore()
    assert (saved["params"]["pid"]["kc"], notes) == (1.0, [])


def test_what_no_longer_fits_is_dropped_by_name(path):
    again, notes = restart(path, changed_live(), setpoints={"temperature": {"limits": [15, 40]}})
    assert essentials(again) == ("pid", 1.0, 30)
    assert "set-point of temperature no longer fits" in notes[0]
    again, notes = restart(path, changed_live(), controllers={"pid": None})
    assert (again.state["controller"], len(notes)) == ("inverse", 2)


def test_a_restart_reverts_a_trial_and_aborts_a_program(path):
    bench = Bench()
    bench.send("tune", params={"tau": 20}, confirm_within=600)
    bench.send("profile", segments=[{"to": {"temperature": 50}, "ramp": 100}])
    again, notes = restart(path, bench, start="resume")
    assert (again.state["params"]["inverse"]["tau"], again.state["program"]) == (5, None)
    assert again.sample.mode == "off"
    assert "profile that was running is aborted" in notes[0]


@pytest.mark.parametrize(
    "content", [b"", b'{"format": 1, "mode": "au', b"[]", b"\0" * 99, b'{"format": 2}']
)
def test_a_damaged_file_is_kept_aside_and_the_rig_starts_tripped(path, content):
    path.parent.mkdir()
    path.write_bytes(content)
    saved, _ = StateFile(path, make_rig(shipped("water-heater", start="auto"))).restore()
    bench = Bench(saved=saved)
    (kept,) = path.parent.glob("*.damaged-*")
    assert (bench.step().mode, kept.read_bytes()) == ("tripped", content)
    assert str(kept) in bench.state["trips"][0]["message"]


def test_any_changed_state_starts_a_core(path):
    bench = changed_live()
    file = StateFile(path, bench.rig)
    file.write(bench.core.saved())

    @settings(max_examples=sweep(80, 200))
    @given(mutated(json.loads(path.read_text())))
    def check(stored):
        path.write_text(json.dumps(stored))
        core = Core(bench.rig, file.restore().saved)
        assert 15 <= core.state()["setpoints"]["temperature"] <= 60

    check()


def test_a_full_disk_spends_the_reserve_and_a_failed_write_keeps_the_old_state(path, monkeypatch):
    bench = Bench()
    file, write = StateFile(path, bench.rig), state.write_atomically
    file.write(bench.core.saved())
    file.reserve()

    def needs_room(target, data):
        if (path.parent / "reserve").exists():
            raise OSError(errno.ENOSPC, "No space left on device")
        write(target, data)

    monkeypatch.setattr(state, "write_atomically", needs_room)
    bench.send("stop")
    file.write(bench.core.saved())
    assert (path.parent / "reserve").exists()
    monkeypatch.setattr("os.fsync", lambda _: 1 / 0)
    bench.send("reset")
    with pytest.raises(ZeroDivisionError):
        file.write(bench.core.saved())
    assert [trip["cause"] for trip in file.restore().saved["trips"]] == ["stop"]


def warm(**changes):
    bench = Bench(controller="pid", **changes)
    bench.run(400)
    return bench, bench.sample.outputs["heater"]


def test_in_manual_the_outputs_that_nobody_typed_return_too(path):
    bench, heater = warm()
    bench.send("mode", mode="manual")
    again, notes = restart(path, bench, start="resume", controller="pid")
    assert (again.sample.mode, again.sample.outputs["heater"], notes) == ("manual", heater, [])


@pytest.mark.parametrize("mode", ["manual", "auto"])
def test_a_saved_output_beyond_new_limits_gives_safe_and_says_so(path, mode):
    bench, _ = warm()
    bench.send("mode", mode=mode)
    StateFile(path, bench.rig).write(bench.core.saved())
    data = shipped("water-heater", start="resume", actuators={"heater": {"limits": [0, 4]}})
    saved, (note,) = StateFile(path, make_rig(data)).restore()
    assert saved["outputs"] == {} and "heater, 5.23" in note and "safe value" in note


@pytest.mark.parametrize("controller", ["pid", "inverse", "inverse-pid", "common-pi"])
@pytest.mark.parametrize(("outage", "resumes"), [(5, True), (3600, False), (-3600, False)])
@pytest.mark.thinned(2)
def test_after_a_short_outage_auto_starts_from_the_saved_output(path, controller, outage, resumes):
    bench = Bench(controller=controller, start="resume")
    heater = bench.run(900)[-1].outputs["heater"]
    file = StateFile(path, bench.rig)
    file.write(bench.core.saved())
    os.utime(path, (time.time() - outage,) * 2)
    saved = file.restore().saved
    assert bool(saved["outputs"]) == resumes
    bench.core, bench.tick = Core(bench.rig, saved), -1
    samples = bench.run(100)
    if resumes:
        assert samples[0].outputs["heater"] == pytest.approx(heater, abs=0.02)
        assert min(sample.values["temperature"] for sample in samples) > 29.95


def test_a_resumed_output_keeps_to_the_rate_and_is_not_taken_up_twice():
    data = shipped("water-heater", controller="pid", actuators={"heater": {"rate": 2.0}})
    bench = Bench(data, saved={"mode": "auto", "outputs": {"heater": 5.0}})
    assert bench.step().outputs["heater"] == 2
    waiting = Bench(data, saved={"mode": "manual", "outputs": {"heater": 5.0}})
    waiting.send("mode", mode="off", readings={"temperature": math.nan})
    waiting.send("mode", mode="manual")
    assert waiting.step().outputs["heater"] == 0


def test_a_damaged_state_still_trips_after_a_start_that_failed(path):
    path.parent.mkdir()
    path.write_text("{")
    rig = make_rig(shipped("water-heater", start="auto"))
    StateFile(path, rig).restore()
    assert Bench(saved=StateFile(path, rig).restore().saved).causes == ["state"]


def test_a_damaged_state_stays_in_place_until_its_trip_is_on_disk(path, monkeypatch):
    path.parent.mkdir()
    path.write_text("{")

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(state, "write_atomically", full)
    saved, _ = StateFile(path, make_rig(shipped("water-heater", start="auto"))).restore()
    assert (saved["trips"][0]["cause"], path.read_text()) == ("state", "{")
