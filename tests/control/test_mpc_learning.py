"""What `mpc` learns of the plant, and what it must not."""

import numpy as np
import pytest

from rigd.core.core import Core
from rigd.files.load import make_rig
from rigd.sim.run import run
from rigd.sim.scenario import load_scenario
from rigd.storage.state import StateFile
from tests.control.rigs import at, linear, path, play
from tests.support.bench import Bench

MODEL = path(gain=2, lags=[30], delay=8)
STEPS = [at(t, setpoint={"y": y}) for t, y in ((5, 4), (150, 0), (300, 5))]


def learnt(duration, *events, gain=1, delay=1, noise=0.01, **law):
    plant = {"paths": [MODEL | {"gain": 2 * gain, "delay": 8 * delay}], "noise": noise}
    return play(linear({"type": "mpc", **law}, MODEL), duration, *events, plant=plant)


def estimates(result):
    return result.terms["u.gain"], result.terms["u.delay"]


@pytest.mark.parametrize(("gain", "delay"), [(1, 1), (1.4, 1.5), (0.6, 1.75), (1.8, 0.6)])
@pytest.mark.thinned(3)
def test_steps_teach_it_the_gain_and_the_delay(gain, delay):
    gains, delays = estimates(learnt(450, *STEPS, gain=gain, delay=delay))
    assert gains[-1] == pytest.approx(gain, rel=0.07)
    assert delays[-1] == pytest.approx(8 * delay, abs=1)


def test_it_pays_and_can_be_turned_off():
    on, off = (learnt(450, *STEPS, gain=1.4, delay=1.5, learn=learn) for learn in (True, False))
    assert [set(each) for each in estimates(off)] == [{1}, {8}]
    assert on.truth["y"][300:].max() - 5 < 0.25 * (off.truth["y"][300:].max() - 5)


def test_the_estimates_stay_within_their_bounds():
    gains, delays = estimates(learnt(450, *STEPS, gain=0.2, delay=3.5))
    assert 0.4 <= gains.min() <= gains.max() <= 2.5
    assert 4 <= delays.min() <= delays.max() <= 20


def test_noise_at_rest_and_load_steps_move_nothing():
    loads = [at(t, plant={"load": {"u": load}}) for t, load in ((900, 3), (1500, -2))]
    for each in estimates(learnt(3000, *STEPS, *loads, gain=1.4, delay=1.5, noise=0.1)):
        assert np.ptp(each[450:]) == 0


@pytest.mark.parametrize("load", [-3, 3])
@pytest.mark.parametrize("when", [0, 5, 20, 40])
@pytest.mark.thinned(3)
def test_a_load_in_the_midst_of_a_step_leads_it_not_astray(when, load):
    result = learnt(450, *STEPS, at(300 + when, plant={"load": {"u": load}}))
    gains, delays = estimates(result)
    assert gains[-1] == pytest.approx(1, abs=0.15)
    assert delays[-1] == pytest.approx(8, abs=2)


def test_a_retune_keeps_what_it_has_learnt():
    retune = at(440, tune={"controller": "it", "params": {"response": 9}})
    gains, delays = estimates(learnt(450, *STEPS, retune, gain=1.4, delay=1.5))
    assert (gains[-1], delays[-1]) == pytest.approx((gains[430], delays[430]), rel=0.05)


@pytest.mark.parametrize(("gain", "lag", "delay"), [(1, 1.8, 1), (1, 0.55, 1), (1.4, 1.5, 1.5)])
@pytest.mark.thinned(2)
def test_steps_teach_it_the_lag_too(gain, lag, delay):
    true = path(gain=2 * gain, lags=[30 * lag], delay=8 * delay)
    plant = {"paths": [true], "noise": 0.01}
    result = play(linear({"type": "mpc"}, MODEL), 450, *STEPS, plant=plant)
    assert result.terms["lag"][-1] == pytest.approx(lag, rel=0.1)
    assert result.terms["u.gain"][-1] == pytest.approx(gain, rel=0.1)
    assert result.truth["y"][300:].max() < 5.1


def test_it_calms_a_loop_that_rings_at_a_constant_setpoint():
    data = linear({"type": "mpc"}, path(gain=1, lags=[60]), limits=(-50, 50))
    plant = {"paths": [path(gain=2, lags=[60, 10], delay=3)]}
    retunes = (
        at(t, tune={"controller": "it", "params": params})
        for t, params in ((1180, {"weights": {"u": 1.1}}), (1190, {"response": 9}))
    )
    result = play(data, 1200, at(10, plant={"load": {"u": 5}}), *retunes, plant=plant)
    y, response = result.truth["y"], result.terms["response"]
    assert response[1185] == response[1175] > 9 == response[-1], "only a new response ends it"
    assert np.ptp(y[:300]) > 10
    assert np.abs(y[-200:]).max() < 0.1


def test_a_cycle_that_is_forced_from_outside_does_not_leave_it_slow():
    waves = [at(t, plant={"load": {"u": 2 * np.sin(t / 20)}}) for t in range(0, 2400, 10)]
    response = play(linear({"type": "mpc"}, MODEL), 2400, *waves).terms["response"]
    assert set(response[1500:]) == {response[0]}


def test_a_valve_that_sticks_does_not_leave_it_slow():
    events = at(5, plant={"load": {"u": 0.7}})
    result = play(linear({"type": "mpc"}, MODEL), 6000, events, plant={"stiction": 0.5})
    assert np.ptp(result.truth["y"][-1000:]) > 0.2, "it cycles"
    assert result.terms["response"][-1] == result.terms["response"][0]


SLOW = linear({"type": "mpc"}, path(gain=1, lags=[90], delay=20), limits=(-50, 50)) | {
    "plant": {"paths": [path(gain=1.35, lags=[80, 5], delay=26)]}
}


@pytest.fixture(scope="module")
def taught():
    bench = Bench(SLOW)
    bench.run(10)
    bench.send("setpoint", values={"y": 2})
    bench.run(400)
    bench.send("setpoint", values={"y": 0})
    return bench.core.saved()


def restarted(folder, saved, data):
    StateFile(folder / "state.json", make_rig(SLOW)).write(saved)
    return StateFile(folder / "state.json", make_rig(data)).restore().saved


def test_a_restart_keeps_what_it_has_learnt(tmp_path, taught):
    rig, kept = make_rig(SLOW), restarted(tmp_path, taught, SLOW)
    plan = {"duration": 300, "settled": True, "events": [at(10, setpoint={"y": 2})]}
    fresh, again = (run(rig, load_scenario(rig, plan), saved=saved) for saved in (None, kept))
    assert again.metrics["y"]["iae"] < 0.8 * fresh.metrics["y"]["iae"]
    assert again.metrics["y"]["overshoot"] < 8
    assert Core(rig, kept).saved()["learnt"] == taught["learnt"]


@pytest.mark.parametrize("size", [2, 30])
@pytest.mark.parametrize("settled", [True, False])
def test_the_first_step_on_a_stronger_and_later_plant_hardly_overshoots(size, settled):
    data = SLOW if settled else SLOW | {"setpoints": {"y": {"value": size}}}
    y = play(data, 400, at(0, setpoint={"y": size}), settled=settled).truth["y"]
    assert y.max() < 1.08 * size
    assert y[-1] == pytest.approx(size, rel=0.01)


def test_only_the_first_step_waits_for_a_model_that_is_right():
    steps = (at(t, setpoint={"y": y}) for t, y in ((5, 1), (150, 2)))
    first, second = learnt(300, *steps, noise=0).metrics["y"]["steps"]
    unwaited = learnt(150, at(5, setpoint={"y": 1}), noise=0, learn=False).metrics["y"]["iae"]
    assert second["iae"] == pytest.approx(unwaited, rel=0.01)
    assert unwaited < first["iae"] < 1.5 * unwaited


def test_spikes_are_not_taken_for_ringing():
    data = linear({"type": "mpc"}, path(gain=1, lags=[90], delay=20), limits=(-50, 50))
    plant = {"spikes": {"y": {"size": 5, "chance": 0.01}}, "noise": 0.03}
    steps = at(50, setpoint={"y": 10}), at(550, setpoint={"y": 0})
    response = play(data, 1500, *steps, plant=plant).terms["response"]
    assert response.max() < 1.5 * response[0]


def test_it_is_dropped_with_the_model_that_it_corrects(tmp_path, taught):
    edited = SLOW | {"model": SLOW["model"] | SLOW["plant"]}
    assert not restarted(tmp_path, taught, edited)["learnt"]


def test_absurd_saved_estimates_are_held_to_their_bounds():
    wild = {"u.gain": -1e300, "u.added_delay": 1e300, "lag": 0.0, "x": 1}
    wild |= {"slowed_by": 1e300, "slowed_from": 10.0}
    core = Core(make_rig(SLOW), {"mode": "auto", "learnt": {"it": wild, "gone": wild}})
    terms = core.step(0, {"y": 0.0}).terms
    assert (terms["u.gain"], terms["lag"]) == pytest.approx((0.4, 0.4))
    assert terms["response"] == pytest.approx(300)
    assert not core.trips
