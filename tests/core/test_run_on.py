"""Run-on: the water outlasts its heater."""

import random

import pytest

from rigd.core.registry import make_command
from rigd.errors import FileError, Refused
from rigd.spec.channel import missing
from rigd.storage.state import StateFile
from tests.support.by_hand import ByHand
from tests.support.lab import merged
from tests.support.sweeps import sweep

ON_OFF = {"limits": [0, 1], "safe": 0}
DATA = {
    "sensors": {"temperature": {}, "wet": {}},
    "actuators": {"heater": ON_OFF, "water": ON_OFF | {"run_on": {"after": "heater", "for": 10}}},
    "interlocks": {
        "hot": {"sensor": "temperature", "above": 80},
        "leak": {"sensor": "wet", "above": 0.5, "actuators": ["water"]},
    },
}


def heating(water=0.7, **changes):
    rig = ByHand(merged(DATA, changes), {"temperature": 40, "wet": 0})
    rig.set(heater=1, water=water)
    rig.run(30)
    return rig


def water(samples):
    return [sample.writes["water"] for sample in samples]


def overheat(rig):
    rig.readings["temperature"] = 90
    return rig.step()


def turn_off(rig):
    return rig.send("mode", mode="off")


@pytest.mark.parametrize("end", [turn_off, overheat])
def test_it_holds_its_value_for_just_that_long(end):
    rig = heating()
    first = end(rig)
    assert first.writes == {"heater": 0, "water": 0.7}
    assert rig.core.reasons == {"water": {"code": "run_on", "by": "heater", "left": 10}}
    assert rig.core.state()["running_on"] == ["water"]
    revision = rig.core.revision
    assert water(rig.run(11)) == [0.7] * 9 + [0, 0]
    assert (rig.core.reasons, rig.core.state()["running_on"]) == ({}, [])
    assert rig.core.revision > revision
    assert len(rig.told("run_on")) == 2


@pytest.mark.parametrize(("earlier", "more"), [(4, 6), (10, 0)])
def test_the_time_counts_from_when_the_heater_went_safe(earlier, more):
    rig = heating()
    rig.set(heater=0)
    rig.run(earlier - 1)
    assert water([turn_off(rig), *rig.run(12)]).count(0.7) == more


def test_a_heater_that_has_not_confirmed_keeps_the_water_on():
    rig = heating()
    rig.failing = {"heater"}
    assert set(water([turn_off(rig), *rig.run(50)])) == {0.7}
    assert rig.core.reasons["water"] == {"code": "run_on", "by": "heater"}
    rig.failing = set()
    assert water(rig.run(12)).count(0.7) == 10


def leak(rig):
    rig.readings["wet"] = 1
    return rig.step()


def lose_leak_sensor(rig):
    rig.readings["wet"] = missing("unplugged")
    return rig.run(4)[-1]


CUTS = {
    "stop": lambda rig: rig.send("stop"),
    "stop between samples": lambda rig: rig.core.stop(),
    "stop and reset": lambda rig: rig.step(make_command("stop", {}), make_command("reset", {})),
    "sleep": lambda rig: rig.step(faults=[("suspend", "")]),
    "its device": lambda rig: rig.step(faults=[("device.plant", "")]),
    "leak": leak,
    "lost sensor": lose_leak_sensor,
}


@pytest.mark.parametrize("cut", CUTS)
@pytest.mark.parametrize("before", [lambda rig: None, turn_off, overheat])
def test_these_cut_it_at_once_and_for_good(cut, before):
    rig = heating(actuators={"water": {"rate": 0.1}})
    before(rig)
    rig.readings["temperature"] = 40
    assert CUTS[cut](rig).writes == {"heater": 0, "water": 0}
    rig.readings["wet"] = 0
    assert set(water(rig.run(5))) == {0}
    assert ("cut short" in "".join(rig.told("run_on"))) == (before in (turn_off, overheat))


def test_it_goes_on_through_a_reset_and_a_start_until_its_time_is_up():
    rig = heating()
    overheat(rig)
    rig.readings["temperature"] = 40
    samples = [rig.send("reset"), rig.send("mode", mode="manual"), *rig.run(10)]
    assert water(samples) == [0.7] * 9 + [0] * 3


def test_a_value_that_the_operator_sets_ends_it():
    rig = heating()
    turn_off(rig)
    rig.send("mode", mode="manual")
    assert set(water([rig.set(water=0.2), *rig.run(20)])) == {0.2}


def test_a_relay_runs_on_without_a_break_and_one_that_is_resting_stays_off():
    running = heating(1, actuators={"water": {"relay": {"min_off": 5}}})
    assert water([turn_off(running), *running.run(11)]) == [1] * 10 + [0, 0]
    resting = heating(1, actuators={"water": {"relay": {"min_off": 33}}})
    assert set(water([turn_off(resting), *resting.run(11)])) == {0}


def test_one_run_on_can_follow_another():
    fan = ON_OFF | {"active": 1, "run_on": {"after": ["heater", "water"], "for": "5s"}}
    rig = heating(actuators={"fan": fan})
    assert sum(sample.writes["fan"] for sample in [turn_off(rig), *rig.run(20)]) == 15


def test_a_restart_turns_nothing_on_but_takes_the_heater_for_hot():
    rig = heating()
    turn_off(rig)
    assert water(ByHand(DATA, rig.readings, rig.core.saved()).run(3)) == [0, 0, 0]
    resumed = ByHand(
        DATA, rig.readings, {"mode": "manual", "was": "manual", "outputs": {"water": 1}}
    )
    resumed.run(2)
    assert sum(water([turn_off(resumed), *resumed.run(12)])) == 8


def test_the_start_after_a_crash_says_that_it_was_cut(tmp_path):
    rig = heating()
    turn_off(rig)
    (file := StateFile(tmp_path / "state.json", rig.rig)).write(rig.core.saved())
    assert "run-on of water was cut short" in file.restore().notes[0]


def test_a_reload_waits_for_it_unless_forced():
    rig = heating()
    turn_off(rig)
    with pytest.raises(Refused, match="water is running on after heater, 10 s left"):
        rig.core.require_at_rest(make_command("reload", {}))
    rig.core.require_at_rest(make_command("reload", {"force": True}))


@pytest.mark.parametrize("seed", range(sweep(10, 300)))
def test_whatever_happens_it_is_never_early_or_late_and_turns_nothing_on(seed):
    dice, rig = random.Random(seed), heating(actuators={"heater": {"stale_after": 5}})
    cool, stopped, ran_on = 0, False, 0
    orders = [("mode", {"mode": mode}) for mode in ("off", "manual", "manual")] + [("reset", {})]
    orders += [("output", {"values": {"heater": u, "water": 0.7}}) for u in (0, 1, 1)]
    for step in range(4000):
        if step >= 400 and ran_on:
            break
        if dice.random() < 0.1:
            rig.failing = {"heater"} if dice.random() < 0.2 else set()
            rig.readings["temperature"] = dice.choice([40, 40, 40, 90])
        verb, payload = ("stop", {}) if dice.random() < 0.01 else dice.choice(orders)
        commands = [make_command(verb, payload)] * (verb == "stop" or dice.random() < 0.2)
        before, stopped = rig.held["water"], verb == "stop"
        sample = rig.step(*commands)
        if sample.mode in ("off", "tripped"):
            assert sample.writes == {"heater": 0, "water": 0 if stopped or cool >= 10 else before}
            ran_on += bool(sample.writes["water"])
        cool = 0 if sample.writes["heater"] else cool + bool(cool or not rig.failing)
    assert ran_on


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ({"actuators": {"water": {"run_on": {"after": "heatr"}}}}, 'mean "heater"'),
        ({"actuators": {"water": {"run_on": {"after": "water"}}}}, "would never end"),
        ({"actuators": {"heater": {"run_on": {"after": "water", "for": 1}}}}, "would never end"),
        ({"interlocks": {"hot": {"actuators": ["heater"]}}}, 'use "inhibit"'),
    ],
)
def test_mistakes_are_named(changes, why):
    with pytest.raises(FileError, match=why):
        heating(**changes)
