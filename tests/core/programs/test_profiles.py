"""What a real program needs of a profile, in virtual time."""

import json
import random
import time

import numpy as np
import pytest

import rigd
from rigd.core.registry import make_command
from rigd.files.load import make_rig
from rigd.storage.state import StateFile
from tests.control.rigs import linear, path
from tests.support.bench import Bench
from tests.support.lab import merged, shipped


def oven(start="resume", **setpoint):
    data = linear({"type": "pid", "kc": 4, "ti": 30}, path(lags=[30]), limits=(0, 100))
    data["actuators"]["vent"] = {"limits": [0, 1], "safe": 0, "rate": 0.25}
    data["setpoints"]["y"] |= {"limits": [0, 150], **setpoint}
    return data | {"start": start}


def begun(*segments, data=None, **keys):
    bench = Bench(data or oven())
    bench.run(300)
    assert bench.send("profile", segments=list(segments), **keys) is None
    return bench


def path_of(bench, count):
    return [sample.setpoints["y"] for sample in bench.run(count)]


def statuses(bench):
    return [event["status"] for event in bench.events if event["type"] == "program"]


RAMP = {"to": {"y": 50}, "ramp": 100, "soak": 20}


def test_a_pause_stops_the_clock_and_the_time_limit():
    bench = begun(RAMP, time_limit=130)
    bench.run(40)
    assert (bench.send("continue"), bench.send("pause")) == ("nothing_to_do", None)
    assert path_of(bench, 500) == pytest.approx([20.5] * 500)
    assert bench.core.place == {"segment": 0, "spent": 41, "left": 79, "waiting": "pause"}
    assert bench.state["program"]["paused"] and bench.send("continue") is None
    assert path_of(bench, 2) == pytest.approx([21.5, 22])
    bench.run(80)
    assert statuses(bench) == ["started", "paused", "continued", "finished"]
    assert bench.send("pause") == "nothing_to_do"


@pytest.mark.parametrize("own_ramp", [{}, {"ramp": 1}])
def test_the_first_ramp_can_begin_at_the_reading(own_ramp):
    bench = begun({"to": {"y": 60}, "ramp": 80}, data=oven(value=140, **own_ramp), begin="reading")
    assert bench.sample.setpoints["y"] == pytest.approx(100, abs=0.1)
    assert path_of(bench, 40)[-1] == pytest.approx(80, abs=0.1)


@pytest.mark.parametrize(("start", "end"), [(0, 90), (90, 10)])
def test_a_ramp_holds_back_in_either_direction(start, end):
    bench = begun(
        {"to": {"y": end}, "ramp": 40, "hold_back": 3}, data=oven(value=start), time_limit=900
    )
    samples = bench.run(60)
    assert max(abs(s.setpoints["y"] - s.values["y"]) for s in samples) < 3 + 90 / 40
    assert bench.state["program"]
    bench.run(600)
    assert statuses(bench) == ["started", "finished"]


def test_a_plant_that_is_ahead_holds_nothing_back_and_one_that_never_arrives_turns_off():
    ahead = begun({"to": {"y": 50}, "ramp": 10, "hold_back": 1})
    ahead.run(11, readings={"y": 70.0})
    assert statuses(ahead) == ["started", "finished"]
    weak = begun({"to": {"y": 140}, "ramp": 100, "hold_back": 5})
    weak.run(300)
    limit = weak.core.places[0]["limit"]
    assert weak.run(int(limit) - 1)[-1].mode == "auto"
    assert weak.run(4 * 120)[-1].mode == "off"
    assert "has come no nearer" in weak.core.alarms["program"]


def test_until_ends_a_soak_and_soak_is_its_longest():
    bench = begun(
        {"to": {"y": 50}, "until": "y > y.setpoint - 1 and u < 60"},
        {"to": {"y": 20}, "until": "y < 0", "soak": 30},
        {"until": "1 / (y - y) > 0"},
    )
    samples = bench.run(300)
    first = next(n for n, sample in enumerate(samples) if sample.setpoints["y"] == 20)
    assert samples[first - 1].values["y"] <= 49 < samples[first].values["y"]
    assert bench.core.place == {"segment": 2, "spent": 269 - first, "left": 0, "waiting": "until"}


@pytest.mark.parametrize("end", ["finish", "abort"])
def test_outputs_pass_the_clamp_hold_on_and_go_back(end):
    bench = begun({"outputs": {"vent": 1}, "soak": 10}, {"to": {"y": 5}, "soak": 10})
    assert [s.outputs["vent"] for s in (bench.sample, *bench.run(3))] == [0.25, 0.5, 0.75, 1]
    assert bench.send("tune", params={"kc": 3}) is None
    assert bench.run(12)[-1].outputs["vent"] == 1 and not bench.state["alarms"]
    if end == "abort":
        bench.send("abort")
    assert bench.run(10)[-1].outputs["vent"] == 0 and not bench.state["alarms"]


@pytest.mark.parametrize(
    ("segment", "code"),
    [
        ({"outputs": {"u": 1}}, "wrong_mode"),
        ({"outputs": {"vent": 2}}, "out_of_range"),
        ({"outputs": {"fan": 1}}, "unknown_name"),
        ({"until": "z > 1"}, "invalid"),
        ({"until": "__import__('os')"}, "invalid"),
        ({"hold_back": 1}, "invalid"),
    ],
)
def test_a_bad_segment_refuses_it_all(segment, code):
    bench = Bench(oven())
    bench.step()
    assert bench.send("profile", segments=[RAMP, {"soak": 5, **segment}]) == code
    assert bench.state["program"] is None and bench.step().setpoints["y"] == 0


def restarted(bench, folder, outage=1.0, data=None):
    saved = bench.core.saved()
    saved["programs"][0]["time"] = time.time() - outage
    StateFile(folder / "state.json", bench.rig).write(saved)
    data = data or bench.rig.data
    restored = StateFile(folder / "state.json", make_rig(data)).restore()
    after = Bench(data, saved=restored.saved)
    after.plant = bench.plant
    return after, restored.notes


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.thinned(3)
def test_it_goes_on_from_where_it_was(seed, tmp_path):
    dice = random.Random(seed)
    segments = [
        {"to": {"y": dice.uniform(0, 80)}, "ramp": dice.randrange(30), "soak": dice.randrange(1, 9)}
        | ({"outputs": {"vent": dice.choice([0, 0.25])}} if dice.random() < 0.5 else {})
        for _ in range(3)
    ]
    whole, cut = (begun(*segments, repeat=3, resume_within=60) for _ in range(2))
    for bench in (whole, cut):
        bench.run(random.Random(seed).randrange(int(bench.state["program"]["duration"]) - 2))
        bench.send("pause" if seed % 2 else "heartbeat")
    cut, notes = restarted(cut, tmp_path)
    assert cut.step().setpoints == whole.sample.setpoints
    assert (notes, statuses(cut), cut.state["program"]["paused"]) == (
        [],
        ["resumed"],
        seed % 2 == 1,
    )
    stories = []
    for bench in (whole, cut):
        bench.send("continue")
        stories.append([(s.setpoints["y"], s.outputs["vent"]) for s in bench.run(400)])
    assert stories[0] == stories[1] and statuses(cut)[-1] == "finished"


@pytest.mark.parametrize(
    ("outage", "data", "why"),
    [
        (100, None, "the outage took 100 s, over its `resume_within` of 60 s"),
        (-500, None, "clock has gone back"),
        (1, oven("off"), 'lacks `start = "resume"`'),
        (1, oven(limits=[0, 40]), "outside its limits"),
    ],
)
def test_else_it_stays_safe_and_says_why(outage, data, why, tmp_path):
    bench = begun(RAMP, resume_within=60)
    bench.run(30)
    bench, _ = restarted(bench, tmp_path, outage, data)
    assert {(s.mode, s.outputs["u"]) for s in bench.run(5)} == {("off", 0)}
    assert why in bench.state["alarms"][0]["message"]
    assert why in json.dumps(bench.core.saved()).replace("\\", "")
    bench.send("mode", mode="auto")
    assert (bench.state["alarms"], bench.state["program"]) == ([], None)


def test_a_second_crash_before_it_is_taken_up_does_not_renew_its_time(tmp_path):
    bench, _ = restarted(begun(RAMP, resume_within=60), tmp_path, 50)
    bench.step(readings={"y": float("nan")})
    saved = bench.core.saved()
    assert (saved["mode"], time.time() - saved["programs"][0]["time"] >= 50) == ("off", True)
    assert (bench.send("stop"), bench.core.saved()["programs"]) == (None, [])


def finished_at(result):
    return [event["t"] for event in result.events if event.get("status") == "finished"]


@pytest.mark.parametrize("controller", ["pid", "mpc"])
def test_a_controller_that_looks_ahead_stays_for_a_soak_within(controller):
    segments = [{"to": {"temperature": r}, "soak": 60, "within": 0.2} for r in (25, 35, 40)]
    events = [{"at": 10, "profile": {"time_limit": 1400, "segments": segments}}]
    result = rigd.simulate(
        "water-heater", {"duration": 700, "settled": True, "events": events}, controller
    )
    near = [np.sum(abs(result.columns["temperature"] - r) <= 0.2) for r in (25, 35, 40)]
    assert (len(finished_at(result)), min(near) >= 60) == (1, True)


@pytest.mark.parametrize("has_model", [True, False])
def test_a_wait_goes_on_while_the_plant_makes_progress(has_model):
    """It cools for 4,400 s, beside a plan of 60 s."""
    data = linear({"type": "pid", "kc": 20, "ti": 300}, path(lags=[2000]), limits=(0, 100))
    data["setpoints"]["y"] |= {"value": 90, "limits": [0, 100]}
    data = (
        data | {"period": 5.0}
        if has_model
        else merged(data, {"period": 5.0, "model": None, "plant": data["model"]})
    )
    events = [
        {"at": 0, "profile": {"segments": [{"to": {"y": 10}, "soak": "1min", "within": 0.5}]}}
    ]
    result = rigd.simulate(data, {"duration": 6000, "settled": True, "events": events})
    assert finished_at(result)[0] > 4300


def test_an_until_goes_on_for_days_while_it_comes_nearer():
    data = oven() | {"period": 600.0}
    data["sensors"]["gravity"], data["plant"] = {}, {"fixed": {"gravity": 1.05}}
    data["controllers"]["it"] |= {"kc": 0.1, "ti": 600}
    bench = begun({"until": "gravity < 1.01"}, data=data)
    for n in range(4 * 144):
        bench.step(readings={"gravity": 1.05 - 0.03 * n / (4 * 144)})
    assert statuses(bench) == ["started"]
    bench.run(5 * 36, readings={"gravity": 1.02})
    assert statuses(bench) == ["started", "aborted"]


def test_a_time_limit_is_shown_beforehand_and_raises_an_alarm():
    bench = begun(RAMP, time_limit="1min")
    (warning,) = make_command("profile", {"segments": [RAMP], "time_limit": 60}).warnings(bench.rig)
    assert warning == "its time limit of 1 min will turn the rig off: it takes 2 min"
    assert (bench.state["program"]["time_limit"], bench.core.places[0]["limit"]) == (60, 60)
    assert (bench.run(61)[-1].mode, "time limit" in bench.core.alarms["program"]) == ("off", True)


def test_a_profile_that_the_selected_controller_would_not_follow_is_refused():
    bench = Bench(shipped("reactor"))
    segments = [{"to": {"batch": 50}, "soak": 60}]
    assert bench.send("profile", segments=segments) is None
    assert (bench.send("select", controller="jacket"), bench.send("abort")) == ("busy", None)
    assert bench.send("select", controller="jacket") is None
    assert bench.send("profile", segments=segments) == "wrong_mode"
    assert bench.sample.outcomes[0][0].reply == {"key": "segments[0].to.batch"}


@pytest.mark.parametrize(
    "segments", [[{"to": {"y": 50}, "ramp": 10, "soak": 20}], [{"to": {"y": 50}}, {"soak": 20}]]
)
def test_a_soak_counts_once_the_setpoint_in_effect_has_arrived(segments):
    bench = begun(*segments, data=oven(ramp=0.5), then="off")
    assert [bench.sample.setpoints["y"], *path_of(bench, 150)].count(50) == 20


def test_a_soak_that_ends_an_until_is_an_event_and_a_bad_sensor_only_an_alarm():
    data = oven()
    data["sensors"]["gravity"], data["plant"] = {}, {"fixed": {"gravity": 1.05}}
    bench = begun({"to": {"y": 50}, "until": "not gravity > 1", "soak": 30}, data=data)
    assert {s.mode for s in bench.run(40, readings={"gravity": float("nan")})} == {"auto"}
    assert [(e["t"], e["label"]) for e in bench.events if e["type"] == "timeout"] == [
        (330, "segment 1")
    ]
    assert (statuses(bench)[-1], list(bench.core.alarms)) == ("finished", ["sensor.gravity"])


def test_outputs_ramp_and_a_soak_may_take_weeks():
    bench = begun({"outputs": {"vent": 1}, "ramp": 10, "soak": "14d"})
    assert bench.run(5)[-1].outputs["vent"] == 0.5
    assert bench.state["program"]["duration"] == 14 * 86400 + 10


@pytest.mark.parametrize("paused", [False, True])
def test_a_place_of_format_2_resumes(paused):
    segments = [RAMP | {"outputs": {"vent": 0.25}}, {"to": {"y": 10}, "ramp": 40}]
    command = {"segments": segments, "repeat": 3, "resume_within": 60, "band": {"y": [-9, 99]}}
    place = {"index": 3, "spent": 10.0, "origin": {"y": 50.0}, "elapsed": 290.0, "paused": paused}
    old = {"command": command, **place, "idle": {"vent": 0.0}, "time": None}
    bench = Bench(oven(), saved={"mode": "auto", "profile": old})
    assert path_of(bench, 3) == ([40] * 3 if paused else [40, 39, 38])
    assert (bench.sample.outputs["vent"], bench.core.place["segment"]) == (0.25, 3)
    assert bench.core.place["left"] == (190 if paused else 188)
