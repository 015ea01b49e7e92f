"""Probes that freeze or fall out trip; plants that are merely weak or slow do not."""

import random

import pytest

import rigd
from tests.control.rigs import at, path
from tests.support.bench import Bench
from tests.support.healthy import bath, heater_and_cooler, level


def aiming_at(value, data):
    data["setpoints"]["y"] = {"value": value}
    return data


def chiller():
    return aiming_at(-5, bath(path(gain=-0.4, lags=[60], delay=6), kc=-8, ti=60))


#: Each with its lag plus delay.
WARM_UPS = {
    "bath": (bath, 165),
    "hot bath": (lambda: aiming_at(95, bath()), 165),
    "oven": (lambda: aiming_at(300, bath(path(gain=5, lags=[900], delay=60), period=5.0,
                                         kc=0.7, ti=900)), 960),
    "two lags": (lambda: bath(path(gain=0.8, lags=[100, 30], delay=10), ti=130), 140),
    "chiller": (chiller, 66),
    "level": (lambda: aiming_at(80, level()), 15),
}  # fmt: skip


def trips(data, duration, *events, **keys):
    result = rigd.simulate(data, {"duration": duration, "events": list(events), **keys})
    return [(trip["cause"], trip["t"]) for trip in result.trips]


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("when", [0, 0.1, 0.4, 0.8, 1.3, 2])
@pytest.mark.parametrize("name", WARM_UPS)
@pytest.mark.thinned(5)
def test_a_reading_that_freezes_in_a_warm_up_trips_within_four_time_scales(name, when, noise):
    make, scale = WARM_UPS[name]
    bench, chance, full_at = Bench(make()), random.Random(1), None
    while bench.tick * bench.rig.period < 40 * scale:
        if (t := (bench.tick + 1) * bench.rig.period) <= when * scale:
            reading = bench.plant.truth["y"]
        sample = bench.step(readings={"y": reading + chance.gauss(0, noise)})
        if sample.mode == "tripped":
            break
        if sample.outputs["u"] < 90:
            full_at = None
        elif full_at is None and sample.outputs["u"] == 100:
            full_at = t
    assert bench.causes == ["runaway.y"]
    assert full_at is None or t - full_at <= 4 * scale


@pytest.mark.parametrize("cooling", [-0.2, -0.8, -2.5])
@pytest.mark.parametrize("when", [0, 60, 900])
@pytest.mark.thinned(2)
def test_a_probe_that_falls_out_beside_a_cooler_trips(cooling, when):
    ((cause, t),) = trips(heater_and_cooler(cooling), when + 700, at(when, fault={"y": 20.0}))
    assert cause == "runaway.y" and t - when < 4 * 165


def test_a_probe_that_reads_too_hot_trips_on_the_cooler():
    data = aiming_at(10, heater_and_cooler())
    data["controllers"]["cool"] |= {"kc": -5, "ti": 150}
    result = rigd.simulate(data, {"duration": 3000, "events": [at(1500, fault={"y": 24.0})]})
    assert "does not answer u2;" in result.trips[0]["message"]


def test_a_probe_that_cools_slowly_in_warm_air_trips():
    bench = Bench(bath())
    bench.run(1500)
    for second in range(700):
        bench.step(readings={"y": 43 + 17 * 0.98**second})
    assert bench.causes == ["runaway.y"]


def test_full_output_in_manual_is_watched_too():
    events = at(0, mode="manual", output={"u": 100}), at(100, fault={"y": "stuck"})
    assert [cause for cause, _ in trips(bath(), 700, *events)] == ["runaway.y"]


@pytest.mark.parametrize("pause", [1, 5, 200])
@pytest.mark.parametrize(("gain", "lag"), [(0.4, 150), (0.4, 600), (0.4, 50), (0.28, 150)])
@pytest.mark.thinned(2)
def test_a_weak_plant_that_is_off_for_a_while_does_not_trip(gain, lag, pause):
    plant = {"paths": [path(gain=gain, lags=[lag], delay=15)], "noise": 0.05}
    events = at(1000, mode="off"), at(1000 + pause, mode="auto")
    assert trips(bath(), 2200, *events, plant=plant) == []


def test_a_weak_plant_does_not_trip_after_a_restart_or_on_a_coarse_sensor():
    plant = {"paths": [path(gain=0.4, lags=[150], delay=15)], "initial": {"y": 52}}
    assert trips(aiming_at(90, bath()), 2000, plant=plant) == []
    bench = Bench(aiming_at(110, bath()))
    for _ in range(2000):
        bench.step(readings={"y": round(bench.plant.truth["y"])})
    assert [event["cause"] for event in bench.events[1:]] == ["offset.y"]


def test_a_load_that_creeps_up_until_the_output_is_full_does_not_trip():
    creep = [at(10 * n, plant={"load": {"u": -0.01 * n}}) for n in range(1200)]
    assert trips(aiming_at(92, bath()), 14_000, *creep, settled=True) == []


def test_a_rule_from_the_rig_file_serves_a_heater_beside_a_cooler():
    data = heater_and_cooler()
    data["sensors"]["y"] = {"runaway": {"within": 100, "change": 1}}
    data["plant"] = data.pop("model")
    assert trips(data, 1500) == []
    assert trips(data, 1500, at(10, fault={"y": 20.0})) == [("runaway.y", 101)]


@pytest.mark.parametrize("spike", [-30, 30])
@pytest.mark.parametrize("when", range(1400, 1419, 9))
def test_a_spike_in_a_long_saturation_does_not_trip(spike, when):
    events = at(when, fault={"y": 100.0 + spike}), at(when + 2, fault={"y": "none"})
    assert trips(aiming_at(150, bath()), 1900, *events) == []
