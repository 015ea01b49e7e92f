"""`mpc` on hard plants, with their exact models and the default guards."""

import numpy as np
import pytest

from rigd.core.core import Core
from rigd.errors import FileError
from rigd.files.load import make_rig
from tests.control import family
from tests.control.published import PLANTS, compare, field, rig
from tests.control.rigs import at, linear, path, play, step
from tests.support.bench import Bench
from tests.support.sweeps import sweep

MPC = {"type": "mpc"}


def played(name, scenario):
    plan = field(f"{name}.{scenario}")
    return play(field(name), plan.pop("duration"), *plan.pop("events", ()), **plan)


@pytest.mark.parametrize("seed", range(sweep(1, 12)))
@pytest.mark.parametrize("kind", family.KINDS)
@pytest.mark.thinned(2)
def test_the_family_settles_without_offset(kind, seed):
    outcome = family.outcome(kind, seed)
    assert (outcome.refusal, outcome.misses) == ("", ())


@pytest.mark.parametrize(
    ("name", "scenario", "sensor", "level"),
    [
        ("flat-top", "step", "y", 70),
        ("dead-zone", "cold", "y", 50),
        ("ph", "step", "pH", 8),
        ("fed-batch", "run", "S", 0.7),
    ],
)
@pytest.mark.thinned(2)
def test_it_reaches_the_setpoint_without_overshoot(name, scenario, sensor, level):
    y = played(name, scenario).truth[sensor]
    assert y[-len(y) // 4 :] == pytest.approx(level, rel=1e-3)
    assert y.max() < level + 0.02 * (level - y[0])


def test_it_holds_a_plant_whose_unstable_zero_no_single_output_shows():
    truth = played("four-tanks", "hold").truth
    assert np.abs([truth["y1"] - 6.3, truth["y2"] - 6.5]).max() < 0.1


@pytest.mark.parametrize(("first", "second"), [(4, 8), (8, 10), (10, 6.5), (8, 3.5)])
@pytest.mark.thinned(3)
def test_it_settles_anywhere_on_a_titration_curve(first, second):
    data = field("ph")
    data["setpoints"]["pH"]["value"] = first
    result = play(data, 1200, at(30, setpoint={"pH": second}))
    assert result.truth["pH"][-40:] == pytest.approx(second, abs=0.01)
    assert np.ptp(result.columns["q3"][-40:]) < 0.05


def test_out_of_reach_it_stays_at_the_peak_and_comes_back():
    result = played("van-de-vusse", "weak-feed")
    flows = np.linspace(0.01, 2, 400)
    rate = flows + 5 / 6
    a = 3 * (np.sqrt(rate**2 + 4 * flows * 8 / 6) - rate)
    peak = (5 / 6 * a / (flows + 5 / 3)).max()
    assert result.truth["Cb"][150:200] == pytest.approx(peak, rel=0.002)
    assert result.truth["Cb"][-1] == pytest.approx(1.117, rel=1e-3)


def test_a_rate_limit_holds_in_the_actuators_own_units_across_a_dead_zone():
    data = field("dead-zone")
    data["actuators"]["u"]["rate"] = 2
    result = play(data, 400, settled=False)
    assert np.diff(result.columns["u"])[:15] == pytest.approx(2)
    assert result.truth["y"].max() < 51
    assert result.truth["y"][-1] == pytest.approx(50, abs=0.01)


@pytest.mark.parametrize("edge", [12, 28])
def test_a_dead_zone_that_differs_from_the_models_leaves_no_offset(edge):
    plant = {"rates": {"y": f"(max(u - {edge}, 0) - (y - 20)) / 60"}}
    result = play(field("dead-zone"), 600, settled=False, plant=plant)
    assert result.truth["y"][-50:] == pytest.approx(50, abs=0.02)


def flat(effect, level, delay=2):
    model = family.equations({"y": f"({effect} - y) / 20"}, {"y": 0}) | {"delays": {"u": delay}}
    law = MPC | {"measure": "y", "drive": "u"}
    return rig(model, 1, {"y": level}, {"u": (0, 100)}) | {"controllers": {"it": law}}


@pytest.mark.parametrize(
    ("model", "plant", "level"),
    [
        ("max(u - 30, 0)", "max(u - 22, 0)", 3),
        ("min(u, 30)", "min(u, 45)", 36),
        ("min(u, 40) + max(u - 70, 0)", "min(u, 35) + max(u - 62, 0)", 38),
    ],
)
def test_it_settles_where_the_model_is_flat_and_the_plant_is_not(model, plant, level):
    keys = {"rates": {"y": f"({plant} - y) / 20"}}
    result = play(flat(model, 20), 400, at(5, setpoint={"y": level}), plant=keys)
    assert result.truth["y"][-50:] == pytest.approx(level, abs=0.02)
    assert np.ptp(result.columns["u"][-50:]) < 0.1
    assert not [e for e in result.events if e.get("cause") == "oscillation.y"]


def test_a_restart_and_a_retune_keep_a_flat_region_uncompensated():
    data = flat("max(u - 30, 0)", 3) | {"plant": {"rates": {"y": "(max(u - 22, 0) - y) / 20"}}}
    bench = Bench(data)
    bench.run(300)
    bench.send("tune", controller="it", params={"weights": {"u": 1.1}})
    assert np.ptp([each.outputs["u"] for each in bench.run(40)]) < 0.1
    learnt = bench.core.saved()["learnt"]
    assert learnt["it"]["u.uncompensated"] == 1
    assert Core(make_rig(data), {"mode": "auto", "learnt": learnt}).saved()["learnt"] == learnt


def test_a_small_load_below_a_peak_is_no_mismatch():
    assert family.outcome("peak", 9104).guards == ()


def test_a_cold_start_below_all_steady_states_is_not_taken_for_a_load():
    assert not any(family.outcome("varying_gain", 5203))


def test_a_slow_valve_comes_back_in_time_on_a_level():
    level = path(gain=0.01, integrator=True, lags=[5], delay=3)
    y = step(linear(MPC, level, limits=(-50, 50), rate=0.5), 30, 400).truth["y"]
    assert y.max() < 1.08 * 30
    assert y[-1] == pytest.approx(30, abs=0.05)


def test_noise_leaves_it_quick_enough_for_a_load_on_a_double_integrator():
    beam = linear(MPC, path(gain=0.01, den=[1, 0, 0], lags=[1]), period=0.5, limits=(-50, 50))
    y = play(beam, 200, at(80, plant={"load": {"u": 3}}), plant={"noise": 0.05}).truth["y"]
    assert np.abs(y).max() < 2


def test_a_horizon_that_is_unstable_is_refused_with_the_one_that_serves():
    data = field("four-tanks")
    data["controllers"]["mpc"]["horizon"] = 90
    with pytest.raises(FileError, match="with 90 s, the loop is unstable") as refusal:
        make_rig(data)
    assert float(str(refusal.value).split("which gives ")[1].split()[0]) > 90


def test_an_unstable_mode_that_no_actuator_can_move_is_refused():
    twice = [path(gain=gain, den=[20, -1]) for gain in (1, 2)]
    with pytest.raises(FileError, match=r"doubles in 13\.9 s, which no actuator can move"):
        make_rig(linear(MPC, *twice))


def test_a_long_delay_at_a_short_period_is_judged_too():
    slow = path(gain=1, lags=[20, 10], num=[-60, 1], delay=15)
    y = step(linear(MPC, slow, period=0.1), 1, 700).truth["y"]
    assert y[-1] == pytest.approx(1, abs=0.01)


def test_coarse_readings_do_not_make_it_hunt():
    result = play(field("two-heaters"), 600, settled=False, plant={"resolution": 0.32})
    assert sum(result.metrics[u]["travel"] for u in ("Q1", "Q2")) < 450
    for name, level in (("T1", 40), ("T2", 35)):
        assert result.truth[name][200:] == pytest.approx(level, abs=0.32)


@pytest.mark.parametrize("plant", PLANTS[sweep(9, 0) :: sweep(2, 1)], ids=lambda plant: plant.name)
def test_it_is_as_calm_as_a_tuned_pi_or_clearly_better(plant):
    own, pi = compare(plant, wrong=False)
    assert own.is_as_calm_as(pi)


def test_it_slows_down_only_for_as_long_as_there_is_noise():
    data = linear(MPC, path(gain=1, lags=[60, 8], delay=1))
    events = at(100, plant={"noise": 0.05}), at(400, plant={"noise": 0})
    response = play(data, 800, *events).terms["response"]
    assert response[399] > 1.5 * response[99]
    assert response[-1] == response[0] == response[99]


ODD = {
    "no lag": [path(gain=2)],
    "only a delay": [path(gain=2, delay=7.5)],
    "undamped": [path(den=[25, 0, 1], delay=1)],
    "two integrators": [path(den=[20, 0], delay=2), path("u2", gain=-1, den=[30, 0], lags=[4])],
    "two double integrators": [path(u, den=[k, 0, 0], delay=1) for u, k in (("u", 99), ("u2", 50))],
    "two outputs that integrate one input": [path(output=y, den=[20, 0]) for y in ("y", "y2")],
    "singular": [path(u, y, lags=[9], delay=2) for u in ("u", "u2") for y in ("y", "y2")],
    "a zero from delays": [path(gain=1, lags=[5], delay=1), path(gain=-2, lags=[5], delay=20)],
}


@pytest.mark.parametrize("name", ODD)
def test_an_odd_plant_is_not_refused_and_settles(name):
    drives, sensors = (sorted({each[end] for each in ODD[name]}) for end in ("input", "output"))
    data = linear(MPC | {"measure": sensors, "drive": drives}, *ODD[name])
    truth = play(data, 350, at(0, setpoint=dict.fromkeys(sensors, 1))).truth
    assert [truth[y][-1] for y in sensors] == pytest.approx([1] * len(sensors), abs=0.01)
