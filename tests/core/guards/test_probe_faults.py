"""The guards' promises, with no setting, on seeded families. `make bench ONLY=guards` has more."""

from pathlib import Path

import pytest

import rigd
from rigd.files.load import load_rig
from tests.control.rigs import at, linear, path
from tests.support.bench import Bench
from tests.support.equations import run_on_its_model
from tests.support.healthy import bath, complaints, level
from tests.support.lab import shipped
from tests.support.sweeps import sweep
from tests.support.thermal import FAULTS, failing, sound

FIELD = Path(__file__).parents[2] / "control/field"
TEMPLATE = Path(__file__).parents[3] / "config/templates/rig.toml"


def told(result, *kinds):
    return [event for event in result.events if event["type"] in kinds]


def guarded(**changes):
    return bath() | {"interlocks": {"hot": {"sensor": "y", "above": 75}}} | changes


def without_model(data):
    return {key: value for key, value in data.items() if key != "model"} | {"plant": data["model"]}


@pytest.mark.parametrize("rig", ["tasmota", TEMPLATE])
def test_a_probe_that_falls_out_of_a_shipped_bath_trips_before_the_interlock(rig):
    result = rigd.simulate(rig, FIELD / "fallen-probe.toml")
    (trip,) = result.trips
    assert trip["cause"] == "runaway.temperature" and trip["t"] < 600 + 1200
    assert (
        result.truth["temperature"].max() < 60 < load_rig(rig).interlocks["overtemperature"].above
    )


@pytest.mark.parametrize("seed", range(sweep(15, 600)))
def test_a_failed_probe_trips_before_the_true_value_reaches_the_interlock(seed):
    if rig := failing(seed):
        assert rig.hottest < rig.interlock
        if seed in (337, 359) and not rig.trips:
            pytest.xfail(
                "a bath of hours, whose probe lies in air that swings, passes tests by chance"
            )
        assert rig.trips == ["runaway.y"] or (rig.fault == "freezes too high" and not rig.trips)


@pytest.mark.parametrize("seed", range(sweep(6, 300)))
@pytest.mark.parametrize("model", [True, False])
@pytest.mark.thinned(2)
def test_a_sound_plant_does_not_trip_whatever_upsets_it(seed, model):
    assert set(sound(seed, model=model).trips) <= {"interlock.hot"}


@pytest.mark.parametrize("seed", range(sweep(9, 120)))
def test_a_rig_with_no_model_trips_on_a_failed_probe(seed):
    if FAULTS[seed % len(FAULTS)] != "freezes too high" and (rig := failing(seed, model=False)):
        assert rig.trips == ["runaway.y"] or "runaway.y" in rig.core.alarms


@pytest.mark.parametrize("seed", range(sweep(15, 1000)))
@pytest.mark.thinned(3)
def test_a_plant_that_is_its_model_raises_no_alarm_and_is_never_tested(seed):
    assert run_on_its_model(seed) == []


@pytest.mark.parametrize(
    "scenario", ["square-law.idle", "ph.by-hand", "van-de-vusse.by-hand", "fed-batch.run"]
)
def test_powers_peaks_and_batches_raise_no_mismatch(scenario):
    result = rigd.simulate(FIELD / f"{scenario.split('.')[0]}.toml", FIELD / f"{scenario}.toml")
    assert told(result, "alarm", "trip", "guard") == []


def test_a_reactor_with_a_weak_feed_does_not_trip():
    result = rigd.simulate(FIELD / "van-de-vusse.toml", FIELD / "van-de-vusse.weak-feed.toml")
    assert result.trips == []


@pytest.mark.parametrize("when", range(150, 420, 30))
@pytest.mark.thinned(3)
def test_a_load_that_cancels_the_rest_of_a_rise_does_not_trip(when):
    data = bath() | {"setpoints": {"y": {"value": 102}}}
    scenario = {"duration": 2500, "events": [at(when, plant={"load": {"u": -12}})]}
    assert rigd.simulate(data, scenario).trips == []


@pytest.mark.parametrize("reading", [62.0, 70.0])
def test_a_probe_that_freezes_above_its_setpoint_trips(reading):
    scenario = {"duration": 4000, "settled": True, "events": [at(300, fault={"y": reading})]}
    assert [trip["cause"] for trip in rigd.simulate(guarded(), scenario).trips] == ["runaway.y"]


def test_a_probe_that_only_an_interlock_reads_is_guarded_in_manual():
    data = guarded(controllers={}, setpoints={})
    data.pop("controller", None)
    events = [at(0, output={"u": 40}), at(600, fault={"y": 20.0}), at(700, output={"u": 100})]
    result = rigd.simulate(data, {"duration": 2000, "events": events})
    assert [trip["cause"] for trip in result.trips] == ["runaway.y"]
    assert result.truth["y"].max() < 75


def test_resetting_again_and_again_does_not_heat_past_the_interlock():
    bench, hottest = Bench(guarded()), 0
    bench.run(900)
    bench.plant.inject("y", 20.0)
    for _ in range(2000):
        if bench.step().mode == "tripped":
            bench.send("reset")
            bench.send("mode", mode="auto")
        hottest = max(hottest, bench.plant.truth["y"])
    assert hottest < 75 and sum(event["type"] == "trip" for event in bench.events) > 5


def test_a_test_says_why_the_output_is_held_and_that_the_probe_passed():
    bench = Bench(guarded())
    bench.run(900)
    bench.plant.change({"load": {"u": -70}})
    reasons = [bench.step() and bench.core.reasons for _ in range(600)]
    assert {"u": {"code": "inhibit", "by": "runaway.y"}} in reasons
    began, passed, *_ = (event for event in bench.events if event["type"] == "guard")
    assert "test the probe" in began["message"] and "is sound" in passed["message"]
    assert bench.sample.mode == "auto" and bench.sample.outputs["u"] == 100


def test_without_a_model_the_time_scale_is_the_integral_time_or_else_ten_minutes():
    def tripped_after(data):
        scenario = {"duration": 6000, "settled": True, "events": [at(600, fault={"y": 20.0})]}
        return [trip["t"] - 600 for trip in rigd.simulate(without_model(data), scenario).trips]

    assert tripped_after(bath()) == [pytest.approx(3.5 * 150, abs=20)]
    thermostat = {"it": {"type": "on-off", "measure": "y", "drive": "u", "hysteresis": 1}}
    assert tripped_after(bath() | {"controllers": thermostat}) == [pytest.approx(2100, abs=350)]
    assert tripped_after(bath() | {"sensors": {"y": {"runaway": False}}}) == []


def test_an_experiment_is_refused_while_a_test_holds_its_actuator():
    bench = Bench(guarded())
    bench.run(900)
    bench.plant.change({"load": {"u": -70}})
    while not bench.core.reasons:
        bench.step()
    assert bench.send("experiment", kind="step", amplitude=10, duration=100) == "busy"


def test_a_flow_that_follows_its_valve_at_once_needs_no_test_at_a_short_period():
    data = shipped("pressure-tank", period=0.1, controller="pid")
    step = at(6, setpoint={"pressure": 195.9, "flow": 0.64})
    result = rigd.simulate(data, {"duration": 40, "settled": True, "events": [step]})
    assert told(result, "alarm", "trip", "guard") == []


def with_a_loose_probe(**parameters):
    """The bath, whose probe is in the air while `out` is 1. All of it is assumed."""
    rates = {
        "x": "(0.8 * u - loss * (x - 20)) / 150",
        "y": "(1 - out) * (x - y) / 2 + out * (air - y) / 30",
        "air": "out * (room - air) / 300",
    }
    return {
        "type": "equations",
        "inputs": {"u": ""},
        "outputs": {"y": "", "bath": ""},
        "values": {"bath": "x"},
        "rates": rates,
        "initial": {"x": 20, "y": 20, "air": 5},
        "parameters": {"out": 0, "loss": 1, "room": 5} | parameters,
        "delays": {"u": 15},
    }


LOOSE = {
    "warms up in the air": [at(900, plant={"out": 1, "room": 25})],
    "as a door shuts": [at(600, plant={"loss": 2.2}), at(1400, plant={"loss": 1, "out": 1})],
    "before a new model": [
        at(900, plant={"out": 1}),
        at(930, model={"model": bath(path(gain=0.81, lags=[150], delay=15))["model"]}),
    ],
}


@pytest.mark.parametrize("how", LOOSE)
def test_a_probe_that_falls_out_amid_other_events_trips_in_time(how):
    data = guarded(plant=with_a_loose_probe())
    data["sensors"]["bath"] = {}
    result = rigd.simulate(data, {"duration": 2800, "events": LOOSE[how]})
    assert [trip["cause"] for trip in result.trips] == ["runaway.y"]
    assert result.truth["bath"].max() < 75


def test_one_of_two_averaged_probes_is_guarded():
    paths = [path(gain=0.8, lags=[150], delay=15) | {"output": name} for name in "ab"]
    point = {"u": 0, "a": 20, "b": 20}
    data = guarded(model={"type": "linear", "paths": paths, "operating_point": point})
    data["sensors"] = {"a": {}, "b": {}, "y": {"formula": "mean(a, b)"}}
    result = rigd.simulate(data, {"duration": 2000, "events": [at(900, fault={"a": 20.0})]})
    assert "runaway.a" in [trip["cause"] for trip in result.trips]
    assert result.truth["a"].max() < 75


def test_tests_do_not_wind_a_strong_plant_up_into_its_interlock():
    data = guarded(setpoints={"y": {"value": 71}})
    data["controllers"]["it"] |= {"kc": 1.5}
    plant = {"paths": [path(gain=1.6, lags=[75], delay=8)], "noise": 0.05}
    result = rigd.simulate(data, {"duration": 1500, "plant": plant})
    assert result.trips == [] and len(told(result, "guard")) <= 4


@pytest.mark.parametrize("load", [-40, -55, -75])
def test_a_level_under_a_heavy_load_passes_its_tests(load):
    events = [at(60, plant={"load": {"u": load}}), at(900, plant={"load": {"u": 0}})]
    scenario = {"duration": 1500, "settled": True, "events": events, "plant": {"noise": 0.05}}
    assert rigd.simulate(level(), scenario).trips == []


def test_a_level_that_is_stronger_and_later_than_its_model_needs_no_test():
    data = linear(
        {"type": "mpc"}, path(gain=0.05, integrator=True, lags=[3], delay=7), limits=(-4, 4)
    )
    data["actuators"]["u"]["safe"], data["sensors"]["y"] = -4, {}
    plant = {"effect_factor": {"u": 1.25}, "extra_delay": {"u": 4.75}}
    scenario = {"duration": 400, "settled": True, "events": [at(10, setpoint={"y": 3})]}
    assert told(rigd.simulate(data, scenario | {"plant": plant}), "guard", "alarm", "trip") == []


def test_a_test_of_a_flow_with_no_dead_time_does_not_fail():
    assert complaints("pressure-tank", seed=3, hours=2) == []
