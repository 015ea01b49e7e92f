import itertools
import math

import numpy as np
import pytest

from rigd import simulate
from rigd.errors import UsageError
from rigd.files.load import load_rig, make_rig
from rigd.sim.run import run as run_scenario
from rigd.sim.scenario import load_scenario
from rigd.tuning import CannotTune
from rigd.tuning.pid import METHODS, tune_pid
from rigd.tuning.pid_loop import PidLoop
from rigd.tuning.pid_rig import propose_pid
from rigd.tuning.proposal import with_controllers
from rigd.tuning.request import TuningRequest
from simplant.transfer import Transfer
from tests.tuning.plants import PLANTS, rig_data, run, transfer


@pytest.mark.parametrize(
    ("path", "method", "time", "expected"),
    [
        # With the half period of the hold, each delay is 10.
        (Transfer(2.0, (100.0,), delay=9.5), "simc", None, (2.5, 80, 0)),
        (Transfer(2.0, (30.0,), delay=9.5), "simc", 20, (0.5, 30, 0)),
        (Transfer(0.1, delay=9.5, integrators=1), "simc", None, (0.5, 80, 0)),
        (Transfer(1.0, (38.0, 4.0, 1.0), delay=6.5), "simc", None, (2, 40, 0)),
        (Transfer(1.0, (40.0, 20.0), delay=9.5), "simc", None, (3, 60, 13.33)),
        (Transfer(-2.0, (100.0,), delay=9.5), "lambda", 40, (-1, 100, 0)),
        (Transfer(0.1, delay=9.5, integrators=1), "lambda", 40, (0.36, 90, 0)),
    ],
)
def test_the_rules_give_their_textbook_gains(path, method, time, expected):
    assert tune_pid(path, 1.0, method, time).gains[:3] == pytest.approx(expected)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.thinned(5)
def test_each_tuning_settles_in_the_real_core_as_predicted(name, method):
    path, period = PLANTS[name]
    tuning = tune_pid(transfer(path, period), period, method)
    figures = run(path, period, tuning.params, 700 * period).metrics["y"]
    assert figures["final"] == pytest.approx(1, abs=0.01)
    assert figures["overshoot"] == pytest.approx(tuning.overshoot, abs=0.05)
    assert tuning.robust
    assert tuning.margins.gain >= (2.5 if method == "iae" else 2)
    assert method == "iae" or tuning.margins.phase > 35


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.thinned(3)
def test_lambda_overshoots_little_on_a_plant_that_differs(name):
    path, period = PLANTS[name]
    params = tune_pid(transfer(path, period), period, "lambda").params
    for gain, delay in itertools.product((0.9, 1.1), (0.75, 1.25)):
        real = path | {"gain": path.get("gain", 1) * gain, "delay": path.get("delay", 0) * delay}
        assert run(real, period, params, 400 * period).metrics["y"]["overshoot"] < 10


def test_least_iae_trades_error_for_margin_and_no_neighbour_is_better():
    path = Transfer(1.0, (4.0,), delay=1.2)
    tunings = [tune_pid(path, 0.1, "iae", gain_margin=margin) for margin in (1.5, 2.5, 5)]
    assert [t.margins.gain for t in tunings] == pytest.approx([1.5, 2.5, 5], rel=0.01)
    assert tunings[0].load_iae < tunings[1].load_iae < tunings[2].load_iae
    best, loop = tunings[1], PidLoop(path, 0.1)
    for factors in itertools.product((0.95, 1, 1.05), repeat=3):
        other = type(best.gains)(*(np.array(best.gains[:3]) * factors))
        if loop.margins(other).gain >= best.margins.gain:
            assert best.steps.load_iae(other) >= best.load_iae * 0.999


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.thinned(2)
def test_a_tuning_scales_with_the_units_of_time_and_gain(method):
    one = tune_pid(Transfer(1.0, (5.0, 1.0), delay=1.0), 0.1, method).gains
    other = tune_pid(Transfer(-1e-4, (5e3, 1e3), delay=1e3), 100.0, method).gains
    assert (-other.kc / 1e4, other.ti / 1e3, other.td / 1e3) == pytest.approx(one[:3], rel=5e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.thinned(2)
def test_a_period_far_shorter_than_the_plant_no_longer_matters(method):
    path = Transfer(1.0, (900.0,), delay=100.0)
    short, shorter = (tune_pid(path, period, method) for period in (0.1, 0.001))
    assert shorter.gains[:3] == pytest.approx(short.gains[:3], rel=0.01)


@pytest.mark.parametrize(
    ("path", "time", "message"),
    [
        (Transfer(1.0, (-5.0,)), None, "unstable"),
        (Transfer(1.0, integrators=2), None, "integrates twice"),
        (Transfer.from_polynomials([1], [1, 0, 1]), None, "undamped"),
        (Transfer(1.0, (5.0,), integrators=-1), None, "no lasting effect"),
        (Transfer(0.0), None, "no lasting effect"),
        (Transfer(1.0), 0.01, "ask for a longer one"),
    ],
)
def test_what_cannot_be_tuned_is_refused_with_the_reason(path, time, message):
    with pytest.raises(CannotTune, match=message):
        tune_pid(path, 1.0, "simc", time)


@pytest.mark.parametrize(
    ("method", "time"), [("zn", None), ("iae", 3.0), ("simc", 0.0), ("lambda", math.nan)]
)
def test_bad_arguments_are_usage_errors(method, time):
    with pytest.raises(UsageError):
        tune_pid(Transfer(1.0, (5.0,)), 1.0, method, time)


def test_a_sharp_tuning_and_a_gain_that_noise_would_saturate_are_warned_of():
    sharp = make_rig(rig_data({"gain": 0.5, "integrator": True, "delay": 0.3}, 0.01))
    assert "poorly damped" in propose_pid(sharp, TuningRequest(), "iae", gain_margin=1).warnings[0]
    assert "goes unstable" in propose_pid(sharp, TuningRequest(), "simc", 0.001).warnings[0]
    ideal = make_rig(rig_data({"lags": [1000]}, 0.1))
    assert "noise" in propose_pid(ideal, TuningRequest(), "iae").warnings[0]


def tank(**changes):
    data = {k: v for k, v in load_rig("pressure-tank").data.items() if "controller" not in k}
    return make_rig(data | changes)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.thinned(2)
def test_the_flow_loop_of_the_tank_is_tuned_with_the_pressure_loop_closed(method):
    # On its own, opening the outlet ends in less flow; with the pressure held, in more.
    rig = tank(setpoints=dict(reversed(tank().data["setpoints"].items())))
    assert rig.context.transfer("outlet", "flow").gain < 0
    found = propose_pid(rig, TuningRequest(), method).controllers
    assert found["pid"] == {"type": "multiloop", "loops": ["pid-flow", "pid-pressure"]}
    assert (found["pid-pressure"]["drive"], found["pid-flow"]["drive"]) == ("inlet", "outlet")
    assert found["pid-flow"]["kc"] > 0
    tuned = with_controllers(rig, found)
    result = run_scenario(tuned, load_scenario(tuned, "pressure-tank"), "pid")
    assert not result.trips
    assert result.metrics["pressure"]["final"] == pytest.approx(176.9, rel=0.02)
    assert result.metrics["flow"]["final"] == pytest.approx(0.85, rel=0.01)


def test_one_loop_of_a_multiloop_is_tuned_beside_the_others_as_they_are():
    found = propose_pid(load_rig("pressure-tank"), TuningRequest("pid-flow")).controllers
    assert list(found) == ["pid-flow"]
    assert found["pid-flow"]["kc"] > 0
    assert not found["pid-flow"].keys() & {"kp", "ki"}


def test_the_margin_of_coupled_loops_holds_with_both_closed():
    # Wood and Berry's distillation column.
    paths = [
        {"input": u, "output": y, "gain": gain, "lags": [lag], "delay": delay}
        for u, y, gain, lag, delay in [
            ("reflux", "top", 12.8, 16.7, 1),
            ("steam", "top", -18.9, 21.0, 3),
            ("reflux", "bottom", 6.6, 10.9, 7),
            ("steam", "bottom", -19.4, 14.4, 3),
        ]
    ]
    data = rig_data({}, 0.5) | {
        "sensors": {y: {} for y in ("top", "bottom")},
        "actuators": {u: {"limits": [-1e4, 1e4], "safe": 0} for u in ("steam", "reflux")},
        "setpoints": {"top": {"value": 1.0}, "bottom": {"value": 0.0}},
        "model": {"type": "linear", "paths": paths},
    }
    proposal = propose_pid(make_rig(data), TuningRequest())
    assert proposal.controllers["pid-top"]["drive"] == "reflux"
    for name, figures in proposal.figures.items():
        assert figures["peak_sensitivity"] <= 2
        for factor, grows in ((0.97, False), (1.03, True)):
            table = proposal.controllers[name]
            raised = {name: table | {"kc": table["kc"] * figures["gain_margin"] * factor}}
            rig = data | {"controller": "pid", "controllers": proposal.controllers | raised}
            u = simulate(rig, {"duration": 500}).columns[table["drive"]]
            assert (np.ptp(u[-100:]) > np.ptp(u[400:500])) == grows
