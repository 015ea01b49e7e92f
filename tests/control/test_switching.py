import math

import control
import numpy as np
import pytest

from rigd.control.support.step_recursion import identify_step
from rigd.control.support.switching_adapt import StepRecord, fit_step
from simplant.transfer import Transfer
from tests.control import reference
from tests.control.rigs import at, linear, path, play, step

POINT = {"u": 2, "y": 50}
LAG, LEVEL = path(gain=1, lags=[4], delay=1.2), path(gain=0.5, integrator=True, delay=0.3)


def rig_of(plant, period=0.1, rate=None, **tuning):
    """With a cautious PID."""
    lag, dead = plant.get("lags", [1])[0], plant["delay"] + 2 * period
    pid = {"kc": 0.4 * lag / (dead * plant["gain"]), "ti": lag if "lags" in plant else 8 * dead}
    controller = {"type": "switching", **pid, **tuning}
    return linear(controller, plant, period=period, rate=rate, point=POINT)


def assert_lands(result, by=math.inf):
    """On the last set-point, and with no help from the PID."""
    last = result.metrics["y"]["steps"][-1]
    assert last["overshoot"] < 1e-4
    assert last["settling_time"] <= by
    assert result.truth["y"][-1] == pytest.approx(last["to"], abs=1e-6)
    assert np.abs(result.terms["p"]).max() < 1e-6


def learnt(result):
    return [result.terms[key][-1] for key in ("gain", "lag", "delay") if key in result.terms]


@pytest.mark.parametrize("change", [3, -5])
@pytest.mark.parametrize(
    ("gain", "lag", "delay", "period"),
    [(1, 4, 1.2, 0.25), (-30, 200, 47, 10), (0.02, 0.5, 2, 0.01), (-2, None, 0.37, 0.1)],
)
def test_steps_in_minimum_time(gain, lag, delay, period, change):
    plant = path(gain=gain, delay=delay, **{"lags": [lag]} if lag else {"integrator": True})
    push = 8 - 2 if change > 0 else -7 - 2
    least = -lag * math.log(1 - change / push) if lag else change / push
    rig = rig_of(plant, period, u_max=8, u_min=-7)
    result = step(rig, 50 + gain * change, 2 * (least + delay) + 20 * period)
    assert_lands(result, by=least + delay + 2 * period)
    assert result.columns["u"][: int(least / period)] == pytest.approx(2 + push)


@pytest.mark.parametrize("plant", [LAG, LEVEL])
@pytest.mark.parametrize("to", [56, 51, 47])
def test_a_new_setpoint_in_mid_step(plant, to):
    result = step(rig_of(plant), 54, 20, at(0.8, setpoint={"y": to}))
    assert result.truth["y"][80:] == pytest.approx(to, abs=1e-6)
    assert np.abs(result.terms["p"]).max() < 1e-6


@pytest.mark.parametrize("plant", [LAG, LEVEL, path(gain=-2, lags=[0.3], delay=0.55)])
@pytest.mark.parametrize("rate", [0.5, 7, 40])
@pytest.mark.parametrize("change", [0.3, -4])
@pytest.mark.thinned(5)
def test_plans_for_a_rate_limit(plant, rate, change):
    assert_lands(step(rig_of(plant, rate=rate), 50 + change, 30))


@pytest.mark.parametrize("profile", [False, True])
def test_follows_a_ramp_one_delay_late(profile):
    rig = rig_of(LAG, adapt=True)
    rig["setpoints"]["y"]["limits"] = [40, 60]
    if profile:
        result = play(rig, 40, at(0, profile={"segments": [{"to": {"y": 54}, "ramp": 20}]}))
    else:
        rig["setpoints"]["y"]["ramp"] = 0.2
        result = step(rig, 54, 40)
    assert result.truth["y"][13:] == pytest.approx(result.columns["y.setpoint"][:-13], abs=1e-6)
    assert learnt(result) == pytest.approx([1, 4, 1.2], rel=1e-3)


@pytest.mark.parametrize("plant", [path(gain=2, lags=[1], delay=1.2), LEVEL])
@pytest.mark.parametrize("change", [1, -1])
def test_the_lead_lag_makes_the_plant_step_like_another_lag(plant, change):
    result = step(rig_of(plant, lead_lag=4), 50 + change, 20)
    t = np.maximum(result.columns["t"] - plant["delay"], 0)
    rise = plant["gain"] * (8 if change > 0 else 12) * (1 - np.exp(-t / 4))
    assert (result.truth["y"] - 50) * change == pytest.approx(np.minimum(rise, 1), abs=1e-6)


def test_the_answer_to_a_load_agrees_with_python_control():
    plant = path(gain=-2, lags=[5, 1], delay=0.93)
    rig = rig_of(plant, kc=-0.9, ti=4, td=0.6)
    closed = control.feedback(reference.sampled(plant, 0.1), reference.pid(-0.9, 4, 0.6, 0.1)[1])
    y = play(rig, 30, at(0, plant={"load": {"u": 1}})).truth["y"] - 50
    assert y == pytest.approx(reference.unit_step(closed, 301), abs=1e-7)


def test_u_max_bounds_a_step_under_a_standing_load():
    events = at(0, plant={"load": {"u": -2}}), at(60, setpoint={"y": 52})
    result = play(rig_of(LAG, u_max=8), 80, *events)
    assert result.metrics["u"]["max"] == pytest.approx(8, abs=1e-3)
    assert result.metrics["y"]["overshoot"] < 0.01


def test_an_integrator_starts_cold_from_a_safe_value_that_drains_it():
    rig = rig_of(LEVEL | {"delay": 0})
    rig["actuators"]["u"]["safe"] = 0
    result = step(rig, 53, 10, settled=False, plant={"initial": {"y": 50}})
    assert_lands(result, by=1)


@pytest.mark.parametrize("estimator", ["least-squares", "recursion"])
@pytest.mark.parametrize(
    ("model", "true"),
    [
        (LAG, {"gain": 1.3, "lags": [5], "delay": 0.87}),
        (LAG | {"gain": -1}, {"gain": -0.7, "lags": [3], "delay": 1.5}),
        (LEVEL, {"gain": 0.45, "delay": 0.33}),
    ],
)
@pytest.mark.thinned(5)
def test_adapts_to_the_plant_and_keeps_the_loop_gain(model, true, estimator):
    rig = rig_of(model, 0.05, adapt=True, estimator=estimator, u_max=5, u_min=-1)
    events = at(0, setpoint={"y": 48.4}), at(45, setpoint={"y": 50})
    result = play(rig, 60, *events, plant={"paths": [model | true]})
    wanted = [true["gain"], *true.get("lags", []), true["delay"]]
    assert learnt(result) == pytest.approx(wanted, rel=2e-3)
    loop_gain = rig["controllers"]["it"]["kc"] * model["gain"]
    assert result.terms["kc"][-1] * true["gain"] == pytest.approx(loop_gain, rel=2e-3)
    assert result.metrics["y"]["steps"][1]["overshoot"] < 0.1


@pytest.mark.parametrize(
    "trouble",
    [
        {"paths": [LAG | {"gain": 0.25}]},
        {"load": {"u": -2}},
        {"noise": 1.5},
    ],
    ids=["implausible", "load in the step", "drowned in noise"],
)
def test_a_doubtful_estimate_is_dropped(trouble):
    when = 2 if "load" in trouble else 0
    result = step(rig_of(LAG, adapt=True), 51, 40, at(when, plant=trouble))
    assert learnt(result) == pytest.approx([1, 4, 1.2], abs=1e-9)


def test_what_was_learnt_outlives_a_retune_and_a_restart_but_not_adapt():
    events = at(30, tune={"params": {"ti": 5}}), at(31, mode="off"), at(32, mode="auto")
    rig, plant = rig_of(LAG, adapt=True), {"paths": [LAG | {"gain": 0.8}]}
    assert learnt(step(rig, 51, 33, *events, plant=plant))[0] == pytest.approx(0.8, rel=1e-3)
    forget = at(34, tune={"params": {"adapt": False}}), at(35, tune={"params": {"adapt": True}})
    assert learnt(step(rig, 51, 36, *events, *forget, plant=plant))[0] == pytest.approx(1)


def test_a_long_record_is_thinned_and_still_fits():
    record = StepRecord(Transfer(1, (4,), delay=1.2), 0.001, 0.0, 0.0)
    for t in np.arange(12_000) * 0.001:
        record.measure(-2 * math.expm1(-max(t - 1.2, 0) / 4))
        record.apply(2.0)
    job = record.job("u")
    assert len(record.outputs) <= 2000
    found = job.function(*job.arguments)
    assert [found["gain"], *found["lags"], found["delay"]] == pytest.approx([1, 4, 1.2], rel=1e-3)


def test_a_plant_that_does_not_answer_gives_no_model():
    assert fit_step([1.0] * 50, [0.0] * 50, 0.1, False) is None
    assert identify_step([0.0] * 50, 1.0, 0.1, False) is None
