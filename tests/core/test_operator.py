"""What an operator meets on a rig whose sensors fail, or whose settings have a past."""

import itertools
import math

import pytest

from tests.control.cases import CASES
from tests.control.rigs import at, moved, play
from tests.support.bench import Bench
from tests.support.healthy import bath
from tests.support.lab import merged, shipped

BAD = {"y": math.nan}


def patient(**actuator):
    return merged(bath(), {"sensors": {"y": {"stale_after": 30}}, "actuators": {"u": actuator}})


def kinds(bench):
    return [event["type"] for event in bench.events if "cause" in event]


@pytest.mark.parametrize("data", [bath(), patient()])
@pytest.mark.parametrize("pattern", ["bbg", "bbbgg", "bbgbg"])
def test_too_few_good_readings_give_one_alarm_and_then_a_trip(pattern, data):
    bench = Bench(data)
    bench.run(5)
    for mark in itertools.islice(itertools.cycle(pattern), 200):
        bench.step(readings=BAD if mark == "b" else None)
    assert (kinds(bench), bench.causes) == (["alarm", "trip"], ["sensor.y"])
    assert "every other sample" in bench.state["trips"][0]["message"]


@pytest.mark.parametrize("pattern", ["bg", "bgg", "bggggggg"])
def test_enough_good_readings_give_one_alarm_that_ends_with_the_trouble(pattern):
    bench = Bench(bath())
    for mark in itertools.islice(itertools.cycle(pattern), 1, 600):
        bench.step(readings=BAD if mark == "b" else None)
    assert kinds(bench) == ["alarm"]
    bench.run(10)
    assert kinds(bench) == ["alarm", "cleared"]


def test_a_rare_fault_does_not_flap():
    bench = Bench(bath())
    for _ in range(20):
        bench.run(30)
        bench.step(readings=BAD)
    assert kinds(bench) == ["alarm", "cleared", "alarm"]


def test_writes_that_mostly_fail_trip_too():
    bench = Bench(bath())
    for tick in range(60):
        bench.plant.inject("u", "missing" if tick % 3 else "none")
        bench.step()
    assert (kinds(bench), bench.causes) == (["alarm", "trip"], ["actuator.u"])


def test_with_a_bad_sensor_an_output_moves_toward_safe_and_only_so():
    bench = Bench(patient(rate=20), "manual")
    bench.send("output", values={"u": 60})
    bench.run(3)
    assert bench.send("output", values={"u": 70}, readings=BAD) == "unsafe"
    assert bench.send("output", values={"u": 10}, readings=BAD) is None
    assert [sample.outputs["u"] for sample in bench.run(3, readings=BAD)] == [20, 10, 10]
    assert bench.send("output", values={"u": 30}, readings=BAD) == "unsafe"


def test_toward_safe_may_be_upward():
    bench = Bench(shipped("pressure-tank", sensors={"flow": {"stale_after": 30}}), "manual")
    blind = {"flow": math.nan}
    bench.send("output", values={"outlet": 40})
    assert bench.send("output", values={"outlet": 30}, readings=blind) == "unsafe"
    assert bench.send("output", values={"outlet": 80}, readings=blind) is None
    assert bench.sample.outputs["outlet"] == 80


def test_an_actuator_that_is_left_on_and_alone_holds_and_is_named():
    bench = Bench(shipped("pressure-tank"))
    bench.run(3)
    bench.send("select", controller="pid-flow")
    (alarm,) = bench.state["alarms"]
    assert alarm["cause"] == "undriven.inlet" and "100 %" in alarm["message"]
    assert bench.step().outputs["inlet"] == 100
    bench.send("select", controller="pid")
    assert bench.state["alarms"] == []


def test_an_undriven_actuator_at_its_safe_value_is_no_alarm():
    bench = Bench(shipped("pressure-tank", controller="pid-pressure"))
    bench.run(5)
    assert bench.state["alarms"] == []


@pytest.mark.parametrize("then", ["hold", "restore", "off"])
def test_undo_after_a_profile_never_skips_the_value_before_it(then):
    bench = Bench(bath())
    for value in (70, 45):
        bench.send("setpoint", values={"y": value})
    bench.send("profile", segments=[{"to": {"y": 30}, "ramp": 5}], then=then)
    bench.run(10)
    values = [bench.state["setpoints"]["y"]]
    while bench.send("undo") is None:
        values.append(bench.state["setpoints"]["y"])
    assert values == ([30] if then == "hold" else []) + [45, 70, 60]


def test_a_history_that_lacks_a_change_refuses_to_undo():
    bench = Bench(bath())
    bench.send("setpoint", values={"y": 45})
    again = Bench(bath(), saved=bench.core.saved() | {"setpoints": {"y": 30}})
    assert again.send("undo") == "conflict"


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
@pytest.mark.parametrize("ramp", [0.002, 5])
@pytest.mark.thinned(4)
def test_manual_to_auto_at_rest_is_bumpless_on_a_setpoint_with_a_ramp(case, ramp):
    data = merged(case.rig, {"setpoints": {name: {"ramp": ramp} for name in case.home}})
    off = {name: home + 0.003 * (case.near[name] - home) for name, home in case.home.items()}
    result = play(data, 60, at(1, mode="manual"), at(2, setpoint=off), at(10, mode="auto"))
    for name in case.rig["actuators"]:
        assert moved(result, name, 10) <= 0.005 * case.span(name)


@pytest.mark.parametrize("ramp", [0.05, 2, 100])
@pytest.mark.parametrize("tuning", [{}, {"weight": 0.5, "td": 10}])
def test_away_from_its_setpoint_a_ramp_starts_at_the_operators_output(tuning, ramp):
    data = merged(bath(**tuning), {"setpoints": {"y": {"ramp": ramp}}})
    result = play(data, 3000, at(0, mode="manual", output={"u": 25}), at(1500, mode="auto"))
    one_sample_of_integral = 3 / 150 * min(ramp, 20.01)
    assert moved(result, "u", 1500, 1500) <= one_sample_of_integral + 1e-3
    assert result.columns["y.setpoint"][1500] == pytest.approx(min(40 + ramp, 60), abs=0.01)
    assert result.truth["y"][-1] == pytest.approx(60, abs=0.01)
