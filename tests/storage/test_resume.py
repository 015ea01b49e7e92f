"""A rig that resumes gets all its outputs back, or stays off."""

import json
import os
import shutil
import signal
import time
import tomllib

import pytest

from rigd.core.core import Core
from rigd.files.load import load_rig, make_rig
from rigd.storage.state import StateFile
from tests.support.bench import Bench
from tests.support.lab import merged, quick_heater
from tests.support.programs import ROOT, rigd, wait_for

SAMPLE = ROOT / "tests/formats/3"
RIG = tomllib.loads((SAMPLE / "rig.toml").read_text())
PROFILE = {"segments": [{"to": {"temperature": 30}, "ramp": 600}], "resume_within": 7200}


def with_water(mode="auto", data=RIG, **profile):
    bench = Bench(data, mode="manual")
    bench.send("output", values={"water": 1})
    bench.run(20)
    assert bench.send("mode", mode=mode) is None
    assert not profile or bench.send("profile", **profile) is None
    bench.run(60)
    return bench


def restarted(tmp_path, bench, outage=0, edit=lambda stored: None, **changes):
    StateFile(path := tmp_path / "state.json", bench.rig).write(bench.core.saved())
    stored = json.loads(path.read_text())
    for program in stored["programs"]:
        program["time"] = time.time() - outage
    edit(stored)
    path.write_text(json.dumps(stored))
    os.utime(path, (time.time() - outage,) * 2)
    saved, notes = StateFile(path, make_rig(data := merged(RIG, changes))).restore()
    again = Bench(data, saved=saved)
    again.run(30)
    return again, notes


@pytest.mark.parametrize("outage", [5, 3600])
@pytest.mark.parametrize("profile", [{}, PROFILE])
@pytest.mark.thinned(3)
def test_a_valve_that_was_opened_by_hand_returns_in_auto(tmp_path, profile, outage):
    again, notes = restarted(tmp_path, with_water(**profile), outage)
    assert (again.sample.mode, again.sample.outputs["water"], notes) == ("auto", 1, [])
    assert bool(again.state["program"]) == bool(profile)
    assert restarted(tmp_path, again, outage)[0].sample.outputs["water"] == 1


def test_a_valve_that_only_a_later_segment_sets_returns_too(tmp_path):
    segments = [*PROFILE["segments"], {"outputs": {"water": 0.5}, "soak": 60}]
    again, _ = restarted(tmp_path, with_water(**PROFILE | {"segments": segments}))
    assert (again.sample.outputs["water"], again.state["program"]["kind"]) == (1, "profile")


def test_a_valve_that_is_inhibited_at_the_moment_is_not_forgotten(tmp_path):
    lock = {"sensor": "temperature", "above": 65, "action": "inhibit", "actuators": ["water"]}
    bench = with_water(data=merged(RIG, {"interlocks": {"hot": lock}}))
    assert bench.step(readings={"temperature": 66}).outputs["water"] == 0
    assert restarted(tmp_path, bench)[0].sample.outputs["water"] == 1


def test_a_second_outage_before_the_first_good_reading_loses_nothing(tmp_path):
    bench = with_water()
    bench.core = Core(bench.rig, bench.core.saved())
    assert restarted(tmp_path, bench)[0].sample.outputs["water"] == 1


@pytest.mark.parametrize(("mode", "profile"), [("manual", {}), ("auto", {}), ("auto", PROFILE)])
def test_it_stays_off_if_the_valve_cannot_return(tmp_path, mode, profile):
    narrower = {"water": {"limits": [0, 0.5]}}
    again, (note,) = restarted(tmp_path, with_water(mode, **profile), actuators=narrower)
    assert (again.sample.mode, again.state["program"]) == ("off", None)
    assert "water, 1, is outside its limits" in note
    assert [alarm["message"] for alarm in again.state["alarms"] if alarm["cause"] == "program"] == [
        note
    ]


def test_what_a_controller_drove_is_not_left_on_by_another(tmp_path):
    bench = with_water()
    bench.send("setpoint", values={"temperature": 30})
    bench.run(60)
    other = {"type": "pid", "measure": "temperature", "drive": "water", "kc": -0.1}
    again, notes = restarted(tmp_path, bench, controllers={"other": other}, controller="other")
    assert again.sample.mode == "off" and "nothing drives heater" in notes[-1]


def test_a_state_of_format_2_brings_the_valve_back(tmp_path):
    def as_format_2(stored):
        del stored["held"], stored["was"]
        stored["format"] = 2

    again, _ = restarted(tmp_path, with_water(**PROFILE), edit=as_format_2)
    assert (again.sample.outputs["water"], again.state["program"]["kind"]) == (1, "profile")


def test_the_sample_of_format_3(tmp_path):
    path = shutil.copy(SAMPLE / "state.json", tmp_path / "state.json")
    saved, notes = StateFile(path, load_rig(SAMPLE / "rig.toml")).restore()
    assert (saved["was"], saved["held"], notes) == ("auto", {"water": 1}, [])
    assert Bench(RIG, saved=saved).step().outputs["water"] == 1


def test_after_a_kill_the_profile_resumes_with_its_water_and_the_run_replays(lab):
    data, client, spy = RIG | {"period": 0.2}, lab.client(), lab.spy()
    daemon, name = lab.daemon(data), RIG["name"]
    client.mode(name, "manual")
    client.output(name, {"water": 1})
    client.mode(name, "auto")
    client.profile(name, **PROFILE)
    daemon.end(signal.SIGKILL)
    daemon = lab.daemon(data)
    wait_for(lambda: "resumed" in [event.get("status") for event in spy.all("event", name)])
    assert client.sample(name)["outputs"]["water"] == 1
    daemon.end()
    assert "identical" in rigd("replay", name, "--state-dir", lab.state_dir).stdout


def test_each_start_is_an_event_with_the_mode_before_and_after(lab):
    spy, client, data = lab.spy(), lab.client(), quick_heater()
    for number, command, keys in (
        (signal.SIGTERM, "mode", {"mode": "auto"}),
        (signal.SIGKILL, "experiment", {"kind": "step", "amplitude": 1, "duration": 600}),
        (signal.SIGTERM, "stop", {}),
        (signal.SIGTERM, "reload", {}),
    ):
        daemon = lab.daemon(data)
        client.send("heater", command, **keys)
        daemon.end(number)
    starts = [(e["type"], e["before"], e["after"]) for e in spy.all("event") if "after" in e]
    modes = [(None, "off"), ("auto", "off"), ("manual", "off"), ("tripped", "tripped")]
    assert starts == [("restart", *pair) for pair in modes]
