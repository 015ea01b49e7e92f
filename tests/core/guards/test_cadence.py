"""Guards that work in blocks see a fault when those that judge each step do."""

import random

import pytest

from rigd.core import performance
from rigd.core.guards import cadence
from rigd.core.guards.noise import Noise
from rigd.core.guards.parallel_model import ParallelModel
from tests.control.rigs import path
from tests.support.bench import Bench
from tests.support.healthy import bath
from tests.support.sweeps import sweep
from tests.support.thermal import failing

LAG = 10.0


@pytest.fixture
def both_ways(monkeypatch):
    """What a function gives with each step judged on its own, and in blocks."""
    leap, leapt = ParallelModel.leap, []

    def counted(model, steps):
        leapt.append(steps)
        leap(model, steps)

    def run(function):
        with monkeypatch.context() as patch:
            patch.setattr(cadence, "_MOST_STEPS", 0)
            patch.setattr(performance, "_MOST", 1)
            singly = function()
        assert not leapt
        blocked = function()
        assert max(leapt) >= 10
        return singly, blocked

    monkeypatch.setattr(ParallelModel, "leap", counted)
    return run


def quick_bath(sensor=None, **tuning):
    """It has 100 samples to a lag."""
    plant = path(gain=0.8, lags=[LAG], delay=0.5)
    data = bath(plant, period=0.1, **{"kc": 3, "ti": LAG} | tuning)
    data["sensors"]["y"] = sensor or {}
    return data | {"interlocks": {"hot": {"sensor": "y", "above": 75}}, "plant": {"noise": 0.02}}


def told(bench):
    return [(e["type"], e["cause"], e["t"]) for e in bench.events if "cause" in e]


@pytest.mark.parametrize("at", range(200, 212, sweep(5, 1)))
@pytest.mark.parametrize("sensor", [None, {"every": 0.3}], ids=["quick", "slow"])
def test_a_jump_is_told_in_the_same_sample_wherever_in_a_block_it_comes(both_ways, at, sensor):
    def events():
        bench = Bench(quick_bath(sensor))
        bench.run(at)
        bench.plant.inject("y", bench.plant.truth["y"] - 5)
        bench.run(12)
        return told(bench)

    singly, blocked = both_ways(events)
    assert blocked == singly and ("alarm", "mismatch.y") in [each[:2] for each in blocked]


def test_a_probe_that_freezes_unseen_is_tested_as_soon_once_the_setpoint_rises(both_ways):
    def events():
        bench = Bench(quick_bath() | {"plant": {}})
        bench.run(400)
        bench.plant.inject("y", "stuck")
        bench.run(25)
        bench.send("setpoint", values={"y": 70})
        bench.run(100)
        return told(bench)

    singly, blocked = both_ways(events)
    assert blocked == singly and ("trip", "runaway.y") in [each[:2] for each in blocked]


def idle_at_a_frozen_reading():
    """The reading is stuck just short of its set-point, and the output has long been idle."""
    bench = Bench(quick_bath({"mismatch": False}) | {"plant": {}})
    bench.run(400)
    bench.send("mode", mode="manual")
    bench.send("output", values={"u": 0})
    bench.plant.inject("y", bench.sample.setpoints["y"] - 0.001)
    bench.run(250)
    return bench


def test_an_idle_loop_whose_reading_cannot_prove_frozen_is_judged_in_blocks(monkeypatch):
    bench, judged = idle_at_a_frozen_reading(), []
    bench.send("mode", mode="auto")
    advance = ParallelModel.advance
    monkeypatch.setattr(ParallelModel, "advance", lambda *a: judged.append(advance(*a)))
    bench.run(200)
    assert len(judged) < 200 / 4


@pytest.mark.parametrize("wait", range(0, 12, sweep(5, 1)))
@pytest.mark.parametrize("mode_first", [True, False])
def test_a_frozen_reading_trips_as_soon_once_it_is_beyond_its_setpoint(both_ways, wait, mode_first):
    def events():
        bench = idle_at_a_frozen_reading()
        if mode_first:
            bench.send("mode", mode="auto")
        bench.run(wait)
        bench.send("setpoint", values={"y": 40})
        bench.send("mode", mode="auto")
        bench.run(20)
        return [each for each in told(bench) if each[1] == "runaway.y"]

    singly, blocked = both_ways(events)
    assert blocked == singly and "trip" in [each[0] for each in blocked]


def test_missed_samples_bad_readings_and_commands_in_a_block_raise_nothing_new(both_ways):
    def events():
        bench, chance = Bench(quick_bath()), random.Random(1)
        for _ in range(6):
            bench.run(chance.randrange(30, 60))
            bench.plant.advance()
            bench.step(skip=1)
            bench.run(chance.randrange(10, 20))
            bench.step(readings={"y": float("nan")})
            bench.run(chance.randrange(10, 20))
            bench.send("setpoint", values={"y": chance.uniform(50, 60)})
        return told(bench)

    singly, blocked = both_ways(events)
    assert blocked == singly and {cause for _, cause, _ in blocked} == {"sensor.y"}


@pytest.mark.parametrize("seed", sweep([2, 3], range(60)))
def test_a_rig_with_a_short_period_tests_a_failed_probe_as_soon(monkeypatch, seed):
    blocked = failing(seed, faster=2)
    monkeypatch.setattr(cadence, "_MOST_STEPS", 0)
    if not (blocked and (singly := failing(seed, faster=2))):
        return
    assert blocked.trips == singly.trips and blocked.hottest < blocked.interlock
    # The trend's median is itself late by 3 % of the lag. Behind a relay the estimate rises in
    # pulses, so a threshold that one pulse just misses is met by the next.
    cycle = blocked.data["actuators"]["u"].get("relay", {}).get("cycle", 0.0)
    for late, early in zip(blocked.told("guard")[:1], singly.told("guard"), strict=False):
        assert late["t"] <= early["t"] + max(0.03 * blocked.lag, cycle) + 1e-9


@pytest.mark.parametrize(("seed", "faster"), [(49, 1), (91, 2)])
def test_a_probe_that_slips_out_within_a_block_raises_its_alarm_as_soon(monkeypatch, seed, faster):
    blocked = failing(seed, faster=faster).told("alarm")[0]
    monkeypatch.setattr(cadence, "_MOST_STEPS", 0)
    singly = failing(seed, faster=faster).told("alarm")[0]
    assert (blocked["cause"], blocked["t"]) == ("mismatch.y", singly["t"])


@pytest.mark.parametrize(
    ("tuning", "cause"), [({}, "offset.y"), ({"kc": 1, "ti": 0.1}, "oscillation.y")]
)
def test_a_poor_loop_is_told_within_a_thirtieth_of_the_time(monkeypatch, tuning, cause):
    def first():
        data = quick_bath({"runaway": False, "mismatch": False}, **tuning)
        if cause == "offset.y":
            del data["controllers"]["it"]["ti"]
        bench = Bench(data)
        while cause not in bench.core.alarms and bench.tick < 1000:
            bench.step()
        return bench.tick

    blocked = first()
    monkeypatch.setattr(performance, "_MOST", 1)
    assert blocked <= (singly := first()) * 31 / 30 and singly < 1000


@pytest.mark.parametrize("resolution", [1e-9, 0.25])
def test_the_noise_of_many_readings_is_that_of_each_in_turn(resolution):
    chance, singly, blocked = random.Random(1), Noise(1.0), Noise(1.0)
    for block in range(40):
        level = 50 * (block > 35)
        readings = [round(chance.gauss(level, 0.2) / resolution) * resolution for _ in range(16)]
        blocked.extend(readings)
        for y in readings:
            singly.add(y)
    assert blocked.resolution == singly.resolution
    assert blocked.deviation == pytest.approx(singly.deviation, rel=0.05)


def test_every_reading_of_a_block_narrows_the_band():
    def upper_edge(dip):
        bench = Bench(quick_bath())
        last = bench.run(400)[-1]
        bench.core._guards._cadence.interrupt()
        (monitor,) = bench.core._guards._mismatches
        readings = [last.values["y"] - dip * (k == 8) for k in range(10)]
        monitor.observe(
            [(last.t + 0.1 * k, last.outputs | {"y": y}, ()) for k, y in enumerate(readings, 1)]
        )
        return monitor._high

    assert upper_edge(3.0) < upper_edge(0.0) - 1
