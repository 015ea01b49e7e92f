"""An output's way: relays, `active` and inhibits, through the whole core."""

import random
from itertools import groupby
from pathlib import Path

import numpy as np
import pytest

import rigd
from rigd.core.registry import make_command
from tests.control.rigs import at, linear, path, play
from tests.support.bench import Bench
from tests.support.lab import merged
from tests.support.sweeps import sweep

FAULTS = Path(__file__).parents[1] / "control/field"
PI = {"type": "pid", "kc": 3, "ti": 60}


def rig(relay=None, controller=PI, **changes):
    plant = path(gain=0.8, lags=[60]), path("u2", gain=-0.5, lags=[60])
    data = linear(controller, *plant, limits=(0, 100), point={"y": 20}, measured=["level"])
    data["plant"] = {"fixed": {"level": 50}}
    return merged(merged(data, {"actuators": {"u": {"relay": relay}}}), changes)


def spells(states):
    return [(state, len(list(run))) for state, run in groupby(states)]


def random_relay(dice):
    relay = {"min_on": dice.choice([0, 1, 2.5, 7, 30]), "min_off": dice.choice([0, 1, 4.2, 12])}
    return relay | dice.choice([{}, {"cycle": 2}, {"cycle": 7.3}, {"cycle": 20}, {"cycle": 60}])


@pytest.mark.parametrize("seed", range(sweep(20, 40)))
@pytest.mark.thinned(2)
def test_least_times_hold_whatever_happens_and_safe_cuts_at_once(seed):
    dice = random.Random(seed)
    relay, other = random_relay(dice), random_relay(dice) | {"excludes": ["u"], "changeover": 9}
    lock = {"sensor": "level", "below": 20, "action": "inhibit", "actuators": ["u"]}
    data = rig(relay, actuators={"u2": {"relay": other}}, interlocks={"dry": lock})
    bench, level, since, was, switches = Bench(data, "manual"), 50, {"u": 0, "u2": 0}, {}, 0
    for _ in range(1500):
        commands, mode = [], bench.core.mode
        if dice.random() < 0.03:
            duties = {name: dice.choice([0, 100, dice.uniform(0, 100)]) for name in since}
            commands.append(make_command("output", {"values": duties}))
        if dice.random() < (0.004 if mode == "manual" else 0.1):
            name = dice.choice(["off", "auto", "manual", "manual"])
            commands += [make_command("reset", {}), make_command("mode", {"mode": name})]
        if stopped := dice.random() < 0.002:
            assert set(bench.core.stop().writes.values()) == {0}
        level = 60 - level if dice.random() < 0.005 else level
        sample = bench.step(*commands, readings={"level": level}, skip=dice.random() < 0.02)
        safe = sample.mode in ("off", "tripped")
        for name, times in (("u", relay), ("u2", other)):
            on, cut = sample.contacts[name], safe or (name == "u" and level < 20)
            assert sample.writes[name] == 100 * on and 0 <= sample.outputs[name] <= 100
            assert not (on and cut)
            if on != was.get(name, False):
                least = times["min_off"] if on else 0 if cut or stopped else times["min_on"]
                assert sample.t - since[name] >= least
                assert not on or sample.t - since["u2" if name == "u" else "u"] >= 9
                since[name], was[name], switches = sample.t, on, switches + 1
        assert not all(sample.contacts.values())
    assert switches >= 4


@pytest.mark.parametrize("seed", range(sweep(10, 30)))
@pytest.mark.thinned(2)
def test_the_mean_is_the_duty(seed):
    dice = random.Random(seed)
    relay = random_relay(dice) | {"cycle": dice.choice([2, 5, 20])}
    duty = dice.choice([dice.uniform(0, 100), dice.uniform(0, 3), dice.uniform(97, 100)])
    bench = Bench(rig(relay), "manual")
    bench.run(15)
    bench.send("output", values={"u": duty})
    ahead = np.cumsum([sample.contacts["u"] - duty / 100 for sample in bench.run(3000)])
    assert np.abs(ahead).max() <= relay["cycle"] + relay["min_on"] + relay["min_off"] + 2


def test_a_cycle_has_one_pulse():
    bench = Bench(rig({"cycle": 20}), "manual")
    bench.step()
    bench.send("output", values={"u": 35})
    assert set(spells(s.contacts["u"] for s in bench.run(400))[2:-1]) == {(True, 7), (False, 13)}


def test_min_off_counts_from_the_start_and_from_a_trip():
    bench = Bench(rig({"min_on": 50, "min_off": 30}, setpoints={"y": {"value": 90}}))
    assert spells(s.contacts["u"] for s in bench.run(35)) == [(False, 30), (True, 5)]
    bench.send("stop")
    assert not bench.sample.contacts["u"]
    bench.send("reset")
    bench.send("mode", mode="auto")
    assert spells(s.contacts["u"] for s in bench.run(30)) == [(False, 27), (True, 3)]


def test_a_loop_holds_its_setpoint_through_a_relay_without_an_alarm():
    data = rig({"cycle": 10, "min_on": 2, "min_off": 2})
    data["sensors"]["y"] = {}
    result = play(data, 3000, at(0, setpoint={"y": 50}))
    assert result.truth["y"][1000:].mean() == pytest.approx(50, abs=0.05)
    assert 100 * result.columns["u.on"][1000:].mean() == pytest.approx(37.5, abs=0.3)
    assert [event["type"] for event in result.events] == ["mode"]


def test_heater_and_cooler_of_a_split_are_never_on_together():
    split = {"type": "pid", "kc": 20, "ti": 60, "split": {"u": [0, 100], "u2": [0, -100]}}
    relay = {"cycle": 20, "min_on": 15}
    data = rig(relay, split | {"drive": ["u", "u2"]}, actuators={"u2": {"relay": relay}})
    steps = (at(t, setpoint={"y": 20 + 8 * (-1) ** n}) for n, t in enumerate(range(0, 900, 47)))
    figures = play(data, 900, *steps).metrics
    assert figures["u"]["overlap"] == 0 and figures["u"]["shortest_on"] >= 15
    assert min(figures[name]["switches"] for name in ("u", "u2")) > 10


def test_active_holds_in_manual_and_auto_and_is_no_alarm():
    bench = Bench(rig(actuators={"u2": {"active": 30}}), "off")
    seen = [bench.step().outputs["u2"]]
    for name, payload in [
        ("mode", {"mode": "manual"}),
        ("output", {"values": {"u2": 5}}),
        ("mode", {"mode": "auto"}),
        ("stop", {}),
    ]:
        assert bench.send(name, **payload) is None and not bench.core.alarms
        seen.append(bench.step().outputs["u2"])
    assert seen == [0, 30, 5, 30, 0]


DRY = {"sensor": "level", "below": 20, "hysteresis": 5, "action": "inhibit", "actuators": ["u"]}


def test_an_inhibit_holds_safe_with_hysteresis_and_lets_go_without_windup():
    levels = {100: 19, 600: 24, 900: 26}
    events = [at(t, plant={"fixed": {"level": level}}) for t, level in levels.items()]
    data = rig(interlocks={"dry": DRY}, setpoints={"y": {"value": 50}})
    result = play(merged(data, {"actuators": {"u": {"rate": 5}}}), 1400, *events)
    u = result.columns["u"]
    assert u[99] > 30 and not u[100:900].any() and u[900] == 5
    assert result.truth["y"][900:].max() < 51.5
    assert [(e["t"], e["type"]) for e in result.events[1:]] == [(100, "alarm"), (900, "cleared")]


def test_an_output_that_merely_held_comes_back_after_an_inhibit():
    bench = Bench(rig(interlocks={"dry": DRY}, setpoints={"y": {"value": 50}}))
    held = bench.run(300)[-1].outputs["u"]
    bench.send("mode", mode="manual")
    assert [bench.step(readings={"level": y}).outputs["u"] for y in (5, 5, 50)] == [0, 0, held]


def test_an_inhibit_does_not_bar_a_start_but_its_lost_sensor_trips():
    bench = Bench(rig(interlocks={"dry": DRY}, setpoints={"y": {"value": 50}}))
    sample = bench.run(3, readings={"level": 5})[-1]
    assert (sample.mode, sample.outputs["u"]) == ("auto", 0)
    assert not any(s.outputs["u"] for s in bench.run(5, readings={"level": float("nan")}))
    assert bench.causes == ["sensor.level"]


def taking_turns(relay, other, duties, count=6000):
    data = rig(relay, actuators={"u2": {"relay": other | {"excludes": ["u"]}}})
    bench = Bench(data, "manual")
    bench.run(40)
    bench.send("output", values=dict(zip(("u", "u2"), duties, strict=True)))
    return bench, bench.run(count)


@pytest.mark.parametrize("seed", range(sweep(6, 200)))
@pytest.mark.thinned(3)
def test_relays_that_exclude_each_other_get_the_duty_that_is_reported(seed):
    dice = random.Random(seed)
    relay, other = (random_relay(dice) | {"cycle": dice.choice([4, 10, 30])} for _ in range(2))
    other["changeover"] = dice.choice([0, 0, 3])
    duties = [dice.choice([100, dice.uniform(1, 100), dice.uniform(1, 40)]) for _ in range(2)]
    _, samples = taking_turns(relay, other, duties)
    assert not any(all(sample.contacts.values()) for sample in samples)
    for name, asked, rival in zip(("u", "u2"), duties, duties[::-1], strict=True):
        reported = samples[-1].outputs[name]
        assert min(asked, max(90 - rival, 45)) - 1e-9 <= reported <= asked
        on = 100 * np.mean([sample.contacts[name] for sample in samples])
        assert on == pytest.approx(reported, abs=2)


def test_plain_relays_take_turns_too_and_say_so():
    bench, samples = taking_turns({"min_on": 30}, {}, [100, 100])
    for name in ("u", "u2"):
        assert np.mean([sample.contacts[name] for sample in samples]) > 0.4
    assert bench.core.reasons["u"] == {"code": "excluded", "by": "u2"}
    bench.send("output", values={"u2": 0})
    assert bench.run(700)[-1].outputs["u"] == 100 and not bench.core.reasons


def test_a_heater_keeps_its_temperature_while_another_on_its_breaker_heats_up():
    result = rigd.simulate(FAULTS / "one-breaker.toml", FAULTS / "one-breaker.heat-up.toml")
    assert [event["type"] for event in result.events] == ["mode"]
    assert np.abs(result.truth["mash"][3000:] - 66).max() < 1
    assert result.truth["water"][-1] == pytest.approx(95, abs=1)
