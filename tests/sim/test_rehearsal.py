import itertools
import random
import re
import time

import control
import numpy as np
import pytest

from rigd import simulate
from rigd.core.settings import Settings
from rigd.files import shipped as shipped_files
from rigd.files.load import load_rig, make_rig
from rigd.sim.cases import CasePlanner
from rigd.sim.closed_loop import run_case
from rigd.sim.model_rig import on_model
from rigd.sim.rehearsal import failure, rehearse, rehearse_data
from tests.support.lab import shipped
from tests.support.sweeps import every_nth


def tried(data, name, readings=None, setpoints=None, **params):
    rig = make_rig(data)
    saved = {"params": {name: rig.controllers[name].changed(params)}, "setpoints": setpoints or {}}
    return rehearse(rig, saved, name, readings or {})


def linear(period, kc, ti, **path):
    return {
        "name": "linear",
        "period": period,
        "sensors": {"y": {}},
        "actuators": {"u": {"limits": [-10, 10], "safe": 0}},
        "setpoints": {"y": {"value": 0}},
        "controllers": {"pid": {"type": "pid", "measure": "y", "drive": "u", "kc": kc, "ti": ti}},
        "model": {"type": "linear", "paths": [{"input": "u", "output": "y", **path}]},
    }


@pytest.mark.parametrize("name", shipped_files.rigs())
@pytest.mark.thinned(2)
def test_every_shipped_tuning_is_accepted(name):
    rig = load_rig(name)
    loops = {loop for section in rig.controllers.values() for loop in section.members()}
    for controller in every_nth(2, [name for name in rig.controllers if name not in loops]):
        report = rehearse(rig, {}, controller, {})
        assert report["rehearsed"] and report["ok"], (controller, report["message"])


@pytest.mark.parametrize(
    ("rig", "name", "params", "reason"),
    [
        ("water-heater", "pid", {"kc": -2.0}, "sign"),
        ("water-heater", "pid", {"kc": -0.01}, "sign"),
        ("water-heater", "pid", {"kc": 30.0}, "oscillates without decay"),
        ("water-heater", "pid", {"kc": 0.5, "ti": 0.5, "td": 0.0}, "oscillates without decay"),
        ("water-heater", "inverse", {"tau": 0.1}, "oscillates without decay"),
        ("pressure-tank", "gmc", {"k1": [5.0, 0.36]}, "oscillates without decay"),
        ("pressure-tank", "gmc", {"k1": [0.4, 2.5]}, "oscillates without decay"),
        # Rounding, which differs between processors, decides whether this loop runs off upward to
        # its interlock or downward to the ambient pressure.
        ("pressure-tank", "pid-pressure", {"kp": -22.0, "ki": -4.7}, "the rig trips|gain's sign"),
    ],
)
def test_a_bad_tuning_is_refused_with_the_reason_and_figures(rig, name, params, reason):
    report = tried(shipped(rig), name, **params)
    assert not report["ok"]
    assert re.search(reason, report["message"])
    assert all("overshoot" in figures for figures in report["figures"].values())


def test_a_tuning_that_would_hit_an_interlock_is_refused():
    data = linear(1.0, 0.1, 100, gain=1.0, lags=[20], delay=2)
    assert tried(data, "pid")["ok"]
    data["interlocks"] = {"band": {"sensor": "y", "above": 0.5, "below": -0.5}}
    assert "the rig trips" in tried(data, "pid")["message"]
    assert tried(data, "pid", kc=4.0, ti=15)["ok"]


@pytest.mark.parametrize(
    "situation",
    [
        {"setpoints": {"temperature": 60}},
        {"setpoints": {"temperature": 15}},
        {"readings": {"flow": 0.0, "feed_temperature": 15.0}},
        {"readings": {"flow": 150.0, "feed_temperature": 35.0}},
    ],
)
def test_it_works_wherever_the_rig_is(situation):
    assert tried(shipped("water-heater"), "pid", kc=1.0, **situation)["ok"]
    assert not tried(shipped("water-heater"), "pid", kc=-1.0, **situation)["ok"]


@pytest.mark.parametrize("period", [1.0, 0.2, 0.05])  # It runs away after 3,000 short periods.
def test_a_loop_that_is_only_sound_beside_its_partner_cannot_be_selected_alone(period):
    rig = make_rig(shipped("pressure-tank", period=period))
    report = rehearse(rig, {"controller": "pid-flow"}, "pid-flow", {})
    assert not report["ok"]
    assert "one loop of pid" in report["message"]


def test_a_slow_tuning_is_sound():
    assert tried(shipped("water-heater"), "pid", kc=0.01, ti=2000.0, td=0.0)["ok"]


@pytest.mark.wide
def test_a_slow_plant_at_a_short_period_is_judged_at_its_own_pace():
    plant = {"gain": 1.0, "lags": [3000], "delay": 200}
    assert tried(linear(0.01, 5.0, 1500, **plant), "pid")["figures"]["y"]["settling_time"]
    assert not tried(linear(0.01, 40.0, 1500, **plant), "pid")["ok"]
    assert tried(linear(0.01, 300.0, 40, gain=1.0, lags=[3000]), "pid")["ok"]


@pytest.mark.wide
def test_a_quick_inner_loop_is_not_blamed_for_what_a_coarse_period_does_to_it():
    rig = make_rig(load_rig("reactor").data | {"period": 0.05})
    settings = Settings(rig, {})
    result = run_case(CasePlanner(on_model(rig, settings, {}), settings, "cascade", {}).main())
    assert result.period > 10 * rig.period
    assert not failure(result)


def test_the_verdict_follows_the_poles_of_random_linear_loops():
    chance, verdicts = random.Random(5), []
    while len(verdicts) < 30:
        lag, delay, integrator = chance.uniform(3, 40), chance.randint(1, 8), chance.random() < 0.3
        kc = 10 ** chance.uniform(-1, 1) * (0.3 if integrator else lag) / (delay + lag * integrator)
        ti = 10 ** chance.uniform(0.5, 2.3)
        plant = control.c2d(control.tf([1], [lag, 1, 0] if integrator else [lag, 1]), 1.0)
        z = control.tf("z")
        loop = control.feedback(kc * (1 + z / (z - 1) / ti) * plant / z**delay)
        poles = np.log(loop.poles()[np.abs(loop.poles()) > 1e-9].astype(complex))
        damping = min(-poles.real / np.abs(poles))
        if not -0.005 < damping < 0.1:
            data = linear(1.0, kc, ti, lags=[lag], delay=delay, integrator=integrator)
            assert tried(data, "pid")["ok"] == (damping > 0), data
            verdicts.append(damping > 0)
    assert 5 < sum(verdicts) < 25


def test_a_rig_without_a_model_says_so():
    data = linear(1.0, 1.0, 5.0)
    del data["model"]
    report = tried(data, "pid")
    assert (report["ok"], report["rehearsed"]) == (True, False)
    assert "nothing was rehearsed" in report["message"]


def behind_a_valve():
    """A through-flow heater, whose water is opened by hand."""
    data = linear(1.0, 0.5, 15)
    data["sensors"] = {"y": {}, "flow": {}}
    data["actuators"] = {
        "u": {"limits": [0, 10], "safe": 0},
        "water": {"limits": [0, 1], "safe": 0},
    }
    data["setpoints"]["y"]["value"] = 30
    data["interlocks"] = {
        "dry": {"sensor": "flow", "below": 10, "action": "inhibit", "actuators": ["u"]}
    }
    data["model"] = {
        "type": "equations",
        "inputs": {"u": "", "water": ""},
        "outputs": {"y": "", "flow": ""},
        "initial": {"y": 15, "flow": 0},
        "delays": {"u": 4},
        "rates": {
            "flow": "(60 * water - flow) / 4",
            "y": "(flow / 450 + 0.001) * (15 - y) + 0.4 * u",
        },
    }
    return make_rig(data)


@pytest.mark.parametrize("water", [1.0, 0.2])
def test_it_starts_from_the_outputs_as_they_are(water):
    report = rehearse(rig := behind_a_valve(), {}, "pid", {}, {"water": water, "u": 3.0})
    assert report["ok"]
    assert f"water is held at {water:g}" in report["message"]
    said, actuators = report["figures"]["y"], rig.data["actuators"]
    data = rig.data | {"actuators": actuators | {"water": actuators["water"] | {"active": water}}}
    events = [{"at": 5, "setpoint": {"y": said["to"]}}]
    true = simulate(data, {"duration": 600, "settled": True, "events": events}).metrics["y"]
    assert said["settling_time"] == true["settling_time"]
    assert said["overshoot"] == pytest.approx(true["overshoot"], abs=0.1)


def test_a_valve_that_is_shut_is_opened_for_it_and_named():
    report = rehearse(behind_a_valve(), {}, "pid", {}, {"water": 0.0, "u": 0.0})
    assert report["figures"]["y"]["outcome"] == "settles"
    assert "water is held at 0." in report["message"]


def test_an_override_is_made_to_act():
    report = tried(shipped("reactor"), "wall", kc=200.0)
    assert not report["ok"]
    assert "with the override on wall in charge, wall oscillates" in report["message"]


@pytest.mark.parametrize("limits", [[-50, 50], [0, 50]])  # The second needs a load to get there.
def test_each_side_of_a_split_range_is_made_to_act(limits):
    data = linear(1.0, 4.0, 60, gain=0.5, lags=[60], delay=6)
    data["actuators"] = {name: {"limits": [0, 100], "safe": 0} for name in ("u", "cooler")}
    data["model"]["paths"].append(data["model"]["paths"][0] | {"input": "cooler", "gain": -6})
    data["setpoints"]["y"] = {"value": 20, "limits": limits}
    data["controllers"]["pid"] |= {"split": {"u": [0, 100], "cooler": [0, -100]}}
    del data["controllers"]["pid"]["drive"]
    assert "with cooler at work, y oscillates" in tried(data, "pid")["message"]
    assert tried(data, "pid", kc=0.7)["ok"]


def test_the_verdict_does_not_depend_on_how_slow_the_pc_is(monkeypatch):
    rig, hours = load_rig("water-heater"), itertools.count(step=3600.0)
    usual = rehearse(rig, {}, "pid", {})
    with monkeypatch.context() as patch:
        for clock in ("time", "monotonic", "perf_counter", "process_time", "thread_time"):
            patch.setattr(time, clock, lambda: next(hours))
        slow = rehearse_data(rig.data, {}, "pid", {}, {})
    assert usual["ok"]
    assert slow == usual


@pytest.mark.wide
def test_a_wrong_sign_shows_on_a_plant_too_slow_to_be_followed_to_its_end():
    assert "check the gain's sign" in tried(shipped("fridge"), "beer", kc=-4.69)["message"]


def test_a_wrong_sign_that_only_a_load_excites_is_refused():
    assert not tried(shipped("water-heater"), "inverse-pid", kc=-2.0)["ok"]
