"""Thermostats, split ranges, schedules, cascades, overrides and remote loops."""

import json
from itertools import pairwise

import numpy as np
import pytest

import rigd
from rigd.core.registry import make_command
from rigd.errors import Code, FileError, UsageError
from rigd.files.load import load_rig, make_rig
from rigd.tuning.pid_rig import propose_pid
from rigd.tuning.proposal import with_controllers
from rigd.tuning.request import TuningRequest
from tests.control.cases import CASES
from tests.control.rigs import at, linear, moved, path, play, unwired, warnings_of
from tests.support.bench import Bench
from tests.support.lab import merged
from tests.support.sweeps import sweep


def bath(law, gain=0.8, value=50, **changes):
    paths = path(gain=gain, lags=[100], delay=2), path("u2", gain=-0.5, lags=[100], delay=2)
    data = linear(law, *paths, limits=(0, 100), point={"y": 20})
    return merged(merged(data, {"setpoints": {"y": {"value": value}}}), changes)


THERMOSTAT = {"type": "on-off", "hysteresis": 4}


@pytest.mark.parametrize(
    ("gain", "value", "law"), [(0.8, 50, {}), (-0.8, -10, {}), (-0.8, -10, None)]
)
def test_a_thermostat_switches_at_the_edges_of_its_band(gain, value, law):
    data = bath(THERMOSTAT, gain, value)
    if law is None:
        data["plant"], data["controllers"]["it"]["reverse"] = data.pop("model"), True
    columns = play(data, 900, settled=False).columns
    u, error = columns["u"], (value - columns["y"]) * np.sign(gain)
    assert set(u) == {0, 100} and len(np.flatnonzero(np.diff(u))) > 20
    assert (u[error > 2] == 100).all() and not u[error < -2].any()
    assert not np.diff(u)[np.abs(error[1:]) <= 2].any()


def test_a_thermostat_with_two_actuators_rests_between_them():
    data = bath(THERMOSTAT | {"drive": ["u2", "u"], "hysteresis": 6}, value=30)
    columns = play(data, 1200, at(600, setpoint={"y": 10}), settled=False).columns
    assert not columns["u2"][:600].any() and not columns["u"][600:].any()
    assert columns["y"][200:600] == pytest.approx(29.5, abs=3)
    assert columns["y"][800:] == pytest.approx(11, abs=2.5)


@pytest.mark.parametrize("law", [THERMOSTAT, {"type": "remote"}], ids=lambda law: law["type"])
def test_these_too_are_bumpless_hold_on_bad_readings_and_keep_to_rates(law):
    data = bath(law, 0.6, actuators={"u": {"rate": 3}})
    data["controllers"]["other"] = {"type": "pid", "measure": "y", "drive": "u", "kc": 2, "ti": 90}
    retune = {"hysteresis": 1} if "hysteresis" in law else {"type": "remote"}
    events = at(5, select="other"), at(10, select="it"), at(15, tune={"params": retune})
    later = at(40, setpoint={"y": 90}), at(45, fault={"y": "nan"}), at(47, fault={"y": "none"})
    result = play(data, 99, *events, at(20, mode="manual"), at(25, mode="auto"), *later)
    assert moved(result, "u", 1, 39) < 1e-6 and moved(result, "u", 45, 46) == 0
    assert np.diff(result.columns["u"]).max() == pytest.approx(3)


def test_remote_writes_the_setpoint_in_effect_in_the_instruments_unit():
    units = {
        "sensors": {"y": {"unit": "°C"}},
        "actuators": {"u": {"unit": "degF", "limits": [0, 200]}},
    }
    data = merged(
        bath({"type": "remote"}, setpoints={"y": {"ramp": 0.5, "limits": [0, 90]}}), units
    )
    profile = {"segments": [{"to": {"y": 30}, "ramp": 100, "soak": 10}]}
    columns = play(data, 300, at(100, profile=profile), settled=False).columns
    assert columns["u"] == pytest.approx(1.8 * columns["y.setpoint"] + 32)
    assert columns["y.setpoint"][[0, 19, 99, 150, 300]] == pytest.approx([20.5, 30, 50, 40, 30])


def test_an_outer_loop_trims_a_remote_instrument():
    paths = path(output="x", lags=[10]), path(gain=0.8, lags=[10, 60])
    data = linear(
        {"type": "pid", "drive": "x.setpoint", "kc": 2, "ti": 60}, *paths, limits=(0, 100)
    )
    data["setpoints"] = {"y": {"value": 40}, "x": {"limits": [0, 120]}}
    data["controllers"]["bath"] = {"type": "remote", "measure": "x", "drive": "u"}
    data["controllers"]["both"] = {"type": "multiloop", "loops": ["it", "bath"]}
    events = at(20, setpoint={"y": 95}), at(1000, setpoint={"y": 60})
    result = play(data | {"controller": "both"}, 1500, *events)
    assert result.columns["u"][[0, 19, 999, -1]] == pytest.approx([50, 50, 100, 75], abs=0.01)
    assert result.columns["u"][1000] < 70


@pytest.mark.parametrize(
    ("split", "demands"),
    [
        ({"u": [0, 100], "u2": [0, -100]}, {-150: (0, 100), -30: (0, 30), 0: (0, 0), 45: (45, 0)}),
        ({"u": [55, 100], "u2": [45, 0]}, {9: (0, 80), 50: (0, 0), 64: (20, 0)}),
        ({"u": [0, 60], "u2": [40, 100]}, {30: (50, 0), 52: (260 / 3, 20), 100: (100, 100)}),
    ],
)
def test_each_actuator_of_a_split_moves_over_its_range(split, demands):
    data = bath({"type": "pid", "kp": 1, "split": split}, value=0)
    del data["controllers"]["it"]["drive"]
    bench = Bench(data)
    offset = bench.step(readings={"y": 0}).terms["demand"]
    for demand, outputs in demands.items():
        sample = bench.step(readings={"y": offset - demand})
        assert tuple(sample.outputs.values()) == pytest.approx(outputs)


def test_a_split_goes_from_heating_to_cooling_and_takes_over_either():
    law = {"type": "pid", "kc": 4, "ti": 100, "split": {"u": [0, 100], "u2": [0, -100]}}
    events = at(0, setpoint={"y": 0}), at(900, mode="manual"), at(910, mode="auto")
    result = play(bath(law | {"drive": ["u", "u2"]}), 1000, *events)
    assert not (result.columns["u"] * result.columns["u2"]).any()
    assert result.columns["u2"][-1] == pytest.approx(40, abs=0.1) and moved(result, "u2", 900) < 0.1


def test_a_schedule_is_interpolated_and_a_change_of_its_signal_is_no_bump():
    schedule = {"over": "2 * flow", "at": [0, 100], "kc": [1, 5]}
    data = bath({"type": "pid", "ti": 100, "schedule": schedule}, sensors={"flow": {}})
    flows = {50: 40, 80: 900}
    events = [at(t, plant={"fixed": {"flow": flow}}) for t, flow in flows.items()]
    result = play(data | {"plant": {"fixed": {"flow": 10}}}, 99, at(9, setpoint={"y": 60}), *events)
    assert result.terms["gain"][[0, 50, 80]] == pytest.approx([1.8, 4.2, 5])
    assert moved(result, "u", 50, 50) < 0.3 < 10 < moved(result, "u", 9, 9)


def cascade(**changes):
    return merged(CASES["cascade"].rig, changes)


@pytest.mark.parametrize("obstacle", ["saturated", "inhibited", "limited", "ramping"])
def test_an_outer_loop_does_not_wind_up_behind(obstacle):
    lock = {"sensor": "wet", "below": 1, "action": "inhibit", "actuators": ["u"]}
    data = cascade(sensors={"wet": {}}, plant={"fixed": {"wet": 2}}, interlocks={"dry": lock})
    begin, end = {"setpoint": {"y": 10}}, {}
    if obstacle == "saturated":
        begin, end = begin | {"plant": {"load": {"u": -70}}}, {"plant": {"load": {}}}
    elif obstacle == "inhibited":
        begin, end = begin | {"plant": {"fixed": {"wet": 0}}}, {"plant": {"fixed": {"wet": 2}}}
    elif obstacle == "limited":
        data["setpoints"]["x"] = {"limits": [25, 90]}
        begin, end = {"setpoint": {"y": -30}}, begin
    else:
        data["setpoints"]["x"]["ramp"] = 0.1
    result = play(data, 1200, at(1, **begin), at(600, **end))
    assert result.truth["y"][600 * (obstacle != "ramping") :].min() > 7.2
    assert result.truth["y"][680:] == pytest.approx(10, abs=0.5)
    if obstacle == "ramping":
        assert np.abs(np.diff(result.columns["x.setpoint"])).max() == pytest.approx(0.1)


def test_three_loops_run_from_the_outside_in_whatever_their_order():
    lags = {"z": [2], "x": [2, 15], "y": [2, 15, 90]}
    data = linear({}, *(path(output=n, lags=each) for n, each in lags.items()), limits=(0, 100))
    data["setpoints"] = {"y": {"value": 10}, "x": {"limits": [0, 60]}, "z": {"limits": [0, 90]}}
    data["controllers"] = {
        "z": {"type": "pid", "measure": "z", "drive": "u", "kc": 0.5, "ti": 2},
        "y": {"type": "pid", "measure": "y", "drive": "x.setpoint", "kc": 2, "ti": 90},
        "x": {"type": "pid", "measure": "x", "drive": "z.setpoint", "kc": 1.5, "ti": 15},
        "it": {"type": "multiloop", "loops": ["z", "y", "x"]},
    }
    result = play(data, 700, at(5, setpoint={"y": 20}))
    assert moved(result, "u", 1, 4) < 1e-6 and moved(result, "u", 5, 5) > 15
    assert result.truth["y"][-1] == pytest.approx(20, abs=0.02) and not warnings_of(data)
    tuned = with_controllers(
        make_rig(data), propose_pid(make_rig(data), TuningRequest()).controllers
    )
    assert play(tuned.data, 2500, at(5, setpoint={"y": 20})).metrics["y"]["overshoot"] < 10


def test_a_driven_setpoint_takes_no_command_and_stays_when_the_cascade_lets_go():
    bench = Bench(cascade(setpoints={"y": {"value": 15}}))
    assert bench.send("setpoint", values={"x": 3}) == Code.WRONG_MODE
    assert bench.send("select", controller="outer") == Code.INVALID
    before = bench.run(300)[-1]
    assert bench.send("select", controller="inner") is None
    assert bench.state["setpoints"]["x"] == before.setpoints["x"] == pytest.approx(40)
    assert bench.step().outputs == pytest.approx(before.outputs)
    assert bench.send("setpoint", values={"x": 3}) is None
    with pytest.raises(UsageError, match="cannot run alone"):
        rigd.simulate(cascade(), {"duration": 5}, "outer")


@pytest.mark.parametrize("name", ["split", "schedule", "cascade", "override"])
def test_a_restart_resumes_without_a_bump(name):
    case = CASES[name]
    bench = Bench(case.rig)
    bench.send("setpoint", values=case.near)
    before = bench.run(400)[-1].outputs
    again = Bench(case.rig, saved=json.loads(json.dumps(bench.core.saved())))
    again.plant = bench.plant
    for sample in again.run(30):
        assert sample.mode == "auto" and sample.outputs == pytest.approx(before, abs=0.01)


@pytest.mark.parametrize("order", [["outer", "inner"], ["inner", "outer"]])
@pytest.mark.parametrize("wait", [10, 2000])
@pytest.mark.thinned(3)
def test_an_override_takes_over_at_its_bound_however_long_it_was_idle(order, wait):
    data = merged(CASES["override"].rig, {"setpoints": {"x": {"value": 30}}})
    data["controllers"]["it"]["loops"] = order
    result = play(data, wait + 600, at(wait, setpoint={"y": 0}), at(wait + 300, setpoint={"y": 15}))
    x, chosen = result.truth["x"], result.terms["inner.chosen"]
    assert moved(result, "u", 1, wait - 1) < 1e-6
    assert x.min() > 28.5 and x[wait + 299] == pytest.approx(30, abs=0.01)
    assert chosen[[wait - 1, wait + 299, wait + 302]].tolist() == [0, 1, 0]
    assert result.truth["y"][wait + 300 :].max() < 15.6


def test_a_settled_start_is_on_the_override_if_that_governs():
    data = merged(CASES["override"].rig, {"setpoints": {"x": {"value": 30}, "y": {"value": 0}}})
    result = play(data, 50, at(10, mode="manual"), at(20, mode="auto"))
    assert result.truth["x"] == pytest.approx(30) and moved(result, "u", 1) < 1e-6


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"it": {"loops": ["outer"]}}, "add a loop that measures x"),
        ({"inner": {"drive": "y.setpoint"}}, "a cascade must end in an actuator"),
        ({"outer": {"drive": "y.setpoint"}}, "its own set-point"),
        ({"outer": {"drive": "u"}}, 'or add choose = "min" or "max"'),
        ({"it": {"choose": "max"}}, "no two of its loops"),
        ({"inner": {"split": {"u": [5, 5]}}}, "split range of u is empty"),
        ({"inner": {"schedule": {"over": "y", "at": [0, 1], "kc": [1, 2]}}}, "kc both"),
        ({"inner": {"schedule": {"over": "q", "at": [0, 1], "td": [1, 2]}}}, 'unknown name "q"'),
    ],
)
def test_what_does_not_fit_together(changes, said):
    with pytest.raises(FileError, match=said):
        make_rig(cascade(controllers=changes))


def test_an_outer_loop_that_is_too_quick_for_its_inner_one_is_warned_of():
    """The warning begins where the simulated loop stops coming to rest."""
    verdicts = []
    for kc in (5, 10, 40, 80):
        data = cascade(controllers={"outer": {"kc": kc}})
        swing = np.ptp(play(data, 900, at(0, setpoint={"y": 20.1})).truth["y"][-100:])
        verdicts.append((bool(warnings_of(data)), bool(swing > 1e-3)))
    assert verdicts == [(False, False)] * 2 + [(True, True)] * 2


def test_an_experiment_on_an_inner_setpoint_keeps_that_loop_closed():
    bench = Bench(cascade(setpoints={"y": {"limits": [0, 40]}}))
    bench.run(50)
    test = {"kind": "step", "amplitude": 5, "duration": 150, "actuator": "x.setpoint"}
    assert bench.send("experiment", **test) is None
    assert bench.send("select", controller="other") == Code.BUSY
    samples = bench.run(500)
    assert {sample.mode for sample in samples} == {"auto"}
    assert samples[140].values == pytest.approx({"y": 22.5, "x": 55, "d": 5}, abs=0.01)
    assert max(abs(a.outputs["u"] - b.outputs["u"]) for a, b in pairwise(samples[100:])) < 1
    assert samples[-1].values["y"] == pytest.approx(20, abs=0.01)
    bench.step(make_command("mode", {"mode": "manual"}))
    assert bench.send("experiment", **test) == Code.WRONG_MODE


def test_the_tuner_takes_one_loop_or_all_and_gives_the_reactors_gains():
    rig = load_rig("reactor")
    together = propose_pid(rig, TuningRequest())
    assert list(together.figures) == ["jacket", "batch", "wall"]
    for name in (*together.figures, "single"):
        alone = propose_pid(rig, TuningRequest(name)).controllers
        assert list(alone) == [name]
        assert (alone[name]["kc"], alone[name]["ti"]) == (
            rig.controllers[name].kc,
            rig.controllers[name].ti,
        )


@pytest.mark.parametrize("name", sweep(["reactor"], ["kiln", "fridge", "reactor"]))
def test_a_shipped_rig_meets_its_scenario_without_an_alarm(name):
    result = rigd.simulate(name)
    assert len(result.expected) > 4 and not result.misses
    assert {event["type"] for event in result.events} <= {"mode", "program", "step"}
    if name == "fridge":
        t, on = (
            result.columns["t"],
            [result.columns[f"{n}.on"] > 0 for n in ("heater", "compressor")],
        )
        assert t[on[0] | on[1]].min() >= 600
        assert np.abs(t[on[0]][:, None] - t[on[1]][::5]).min() >= 600


@pytest.mark.wide
def test_the_reactors_cascade_rejects_a_jacket_disturbance_three_times_better():
    both, single = (rigd.simulate("reactor", "reactor-jacket", c) for c in ("cascade", "single"))
    assert not both.misses + single.misses
    assert single.metrics["batch"]["iae"] > 3 * both.metrics["batch"]["iae"]
    assert np.ptp(single.truth["batch"]) > 3 * np.ptp(both.truth["batch"])


@pytest.mark.wide
def test_without_its_override_the_reactors_wall_gets_too_hot():
    data = merged(unwired("reactor"), {"controllers": {"cascade": {"choose": None}}})
    data["controllers"]["cascade"]["loops"].remove("wall")
    assert rigd.simulate(data, "reactor").metrics["wall"]["max"] > 90
