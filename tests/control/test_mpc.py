"""The controller `mpc`, beyond the contract."""

import tomllib

import numpy as np
import pytest

import rigd
from rigd.control.mpc import planner
from rigd.errors import FileError
from rigd.files import shipped
from rigd.files.load import make_rig
from tests.control.plants import KINDS, random_plant
from tests.control.rigs import at, linear, moved, path, play, step, unwired
from tests.support import reference_mpc
from tests.support.bench import Bench

MPC = {"type": "mpc"}
BATH = path(gain=2, lags=[30, 6], delay=4)


@pytest.mark.parametrize(
    ("scenario", "iae"), [("heater-comparison", 365), ("heater-mismatch", 510)]
)
def test_one_setting_beats_the_papers_on_the_right_and_the_wrong_heater(scenario, iae):
    result = rigd.simulate("heater-comparison", scenario, "mpc")
    assert result.metrics["temperature"]["iae"] <= iae
    assert not result.trips


def test_the_tank_with_no_tuning():
    data = tomllib.loads(shipped.rigs()["tank-comparison"].read_text())
    law = data["controllers"]["mpc"]
    data["controllers"]["mpc"] = {key: law[key] for key in ("type", "measure", "drive")}
    figures = rigd.simulate(data, "tank-comparison", "mpc").metrics
    assert figures["pressure"]["ise"] / 24.5**2 + figures["flow"]["ise"] / 0.57**2 <= 16.6


@pytest.mark.parametrize("pressure", [90, 101, 377])
def test_the_tank_from_where_its_slopes_are_infinite(pressure):
    data = unwired("pressure-tank") | {"interlocks": {}}
    plant = {"initial": {"pressure": pressure}}
    result = play(data, 250, controller="mpc", settled=False, plant=plant)
    assert result.truth["pressure"][0] == pytest.approx(pressure, abs=2)
    for name, setpoint in data["setpoints"].items():
        assert result.truth[name][-1] == pytest.approx(setpoint["value"], rel=0.005)


@pytest.mark.parametrize(("seed", "gain", "delay"), [(1, 1.3, 1.3), (2, 1.3, 0.7), (3, 0.7, 1.3)])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.thinned(7)
def test_random_plants_settle_with_gain_and_delay_off_by_30_percent(kind, seed, gain, delay):
    plant = random_plant(kind, seed)
    rest, data = int(14 * plant.time + 60), linear(plant.law, *plant.paths)
    events = at(5, setpoint=plant.setpoints), at(rest, plant={"load": {"u": 0.5}})
    result = play(data, 2 * rest, *events, plant={"paths": plant.wrong(gain, delay)})
    for name, wanted in plant.setpoints.items():
        for end in (rest, 2 * rest):
            assert result.truth[name][end - rest // 8 : end] == pytest.approx(wanted, rel=0.02)


def test_its_inputs_are_those_of_do_mpc_on_a_constrained_case():
    data = reference_mpc.rig()
    steps = [at(t, setpoint={"y": y}) for t, y in reference_mpc.STEPS.items()]
    own = play(data, reference_mpc.DURATION, *steps).columns["u"][: reference_mpc.DURATION]
    cost = reference_mpc.move_cost(Bench(data).core.controllers["it"])
    reference = reference_mpc.Reference(cost)
    theirs = np.array([reference.step(t)[1] for t in range(reference_mpc.DURATION)])
    assert (theirs > 9.999).sum() > 5 and (theirs < 1e-3).sum() > 10
    assert np.abs(np.diff(theirs)).max() == pytest.approx(reference_mpc.RATE)
    assert np.abs(own - theirs).max() < 0.1


def test_response_sets_the_pace():
    for response in (6, 18):
        y = step(linear(MPC | {"response": response}, BATH), 0.5, 150).truth["y"]
        assert np.argmax(y > 0.5 * (1 - np.exp(-2))) - 4 == pytest.approx(2 * response, rel=0.35)
        assert y.max() < 0.505


def with_wall(**keys):
    return linear(MPC | keys, BATH, path(output="wall", gain=3, lags=[8], delay=1))


def test_a_kept_output_stays_within_its_bound_on_the_way():
    free, kept = (step(with_wall(**k), 4, 250) for k in ({}, {"keep": {"wall": [-20, 9]}}))
    assert free.truth["wall"].max() > 15
    assert 8.5 < kept.truth["wall"].max() < 9.1
    assert kept.truth["y"][-1] == pytest.approx(4, abs=0.01)


@pytest.mark.parametrize("measured", [True, False])
def test_a_bound_wins_over_a_setpoint(measured):
    data = with_wall(keep={"wall": [-20, 9]})
    del data["setpoints"]["wall"]
    if not measured:
        del data["sensors"]["wall"]
    assert step(data, 10, 300).truth["y"][-1] == pytest.approx(9 / 3 * 2, abs=0.1)


def test_a_bound_that_cannot_be_kept_is_no_failure():
    result = step(with_wall(keep={"wall": [-20, 9]}), 1, 100, at(20, plant={"load": {"u": 30}}))
    assert result.truth["wall"][-1] > 50
    assert result.columns["u"][-1] == pytest.approx(-10)
    assert "controller.it" not in [event.get("cause") for event in result.events]


def test_setpoints_that_exclude_each_other_are_weighed():
    paths = BATH, path(output="y2", gain=2, lags=[20], delay=2)
    ends = [
        step(linear(MPC | {"measure": ["y", "y2"], "weights": {"y": w}}, *paths), 4, 400)
        for w in (1, 9)
    ]
    assert [each.truth["y"][-1] for each in ends] == pytest.approx([2, 3.6], abs=0.15)


def test_spare_actuators_come_to_rest_where_they_are_preferred():
    paths = BATH, path("u2", gain=-1, lags=[20], delay=2)
    law = MPC | {"drive": ["u", "u2"]}
    plain = step(linear(law, *paths, limits=(0, 10)), 4, 600)
    assert [plain.columns[u][-1] for u in ("u", "u2")] == pytest.approx([2, 0], abs=0.01)
    other = step(linear(law | {"prefer": {"u": 3, "u2": 2}}, *paths, limits=(0, 10)), 4, 900)
    assert [other.columns[u][-1] for u in ("u", "u2")] == pytest.approx([3, 2], abs=0.02)


def test_a_measured_disturbance_is_met_before_it_shows():
    paths, push = (BATH, path("d", gain=2, lags=[30, 6], delay=8)), at(10, plant={"d": 1})
    met = play(linear(MPC, *paths, measured=["d"]), 150, push)
    unseen = play(linear(MPC, *paths), 150, push)
    assert np.abs(met.truth["y"]).max() < 0.1 * np.abs(unseen.truth["y"]).max()


def test_it_looks_ahead_along_a_profile():
    segments = [{"to": {"y": y}, "ramp": ramp, "soak": 40} for y, ramp in ((0, 0), (5, 60), (2, 0))]
    data = linear(MPC, BATH)
    data["setpoints"]["y"]["limits"] = [-20, 20]
    result = play(data, 200, at(0, profile={"segments": segments}))
    errors = result.truth["y"] - result.columns["y.setpoint"]
    assert np.abs(errors[:120]).max() < 5 / 60  # A sample's worth of the ramp; the delay is four.
    assert moved(result, "u", 130, 139) > 1, "it begins the step at 140 s in good time"


def test_it_looks_ahead_along_a_ramp():
    data = linear(MPC, BATH)
    data["setpoints"]["y"]["ramp"] = 0.05
    result = step(data, 5, 160)
    assert np.abs(result.truth["y"] - result.columns["y.setpoint"])[35:].max() < 0.05


def test_the_load_and_the_path_that_it_tells_come_true():
    """Not exactly, since each sample's plan is finer than what the one before had for that time."""
    bench = Bench(linear(MPC, BATH) | {"plant": {"load": {"u": 1.5}}})
    assert bench.run(600)[-1].terms["u.load"] == pytest.approx(1.5, abs=0.02)
    bench.send("setpoint", values={"y": 6})
    times, paths = bench.core.prediction
    seen = [bench.sample.values["y"], *(each.values["y"] for each in bench.run(int(times[-1])))]
    assert paths["y"] == pytest.approx([seen[int(t)] for t in times], abs=0.05 * (6 - seen[0]))
    assert times[-1] > 30


@pytest.mark.parametrize("answer", [(np.nan, 1), (1e3, 1), (0.0, -4)], ids=str)
@pytest.mark.parametrize(("failures", "trips"), [(3, False), (4, True)])
def test_a_failed_solve_follows_the_last_plan_then_trips(monkeypatch, answer, failures, trips):
    bench = Bench(linear(MPC, BATH, limits=(0, 10)))
    bench.send("setpoint", values={"y": 19})
    with monkeypatch.context() as patch:
        value, flag = answer
        patch.setattr(planner.daqp, "solve", lambda h, *_, **__: ([value] * len(h), 0, flag, {}))
        assert bench.run(3)[-1].outputs["u"] == pytest.approx(10)
        assert "follows its last plan" in bench.core.alarms["controller.it"]
        if failures > 3:
            bench.step()
    sample = bench.step()
    assert bool(bench.causes) == trips
    assert sample.outputs["u"] == pytest.approx(0 if trips else 10)
    assert not bench.core.alarms


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"keep": {"wal": [0, 1]}}, 'did you mean "wall"'),
        ({"keep": {"wall": [1, 0]}}, "lower bound 1 is above"),
        ({"weights": {"wall": 2}}, "weights.wall"),
        ({"weights": {"y": 1e9}}, "too far from 1"),
        ({"prefer": {"y": 2}}, "prefer.y"),
        ({"response": 0}, "response"),
        ({"horizon": float("nan")}, "horizon"),
    ],
)
def test_a_wrong_key_is_named(change, message):
    with pytest.raises(FileError, match=message):
        make_rig(with_wall(**change))


def test_a_problem_too_large_for_the_period_is_refused_with_a_period_that_serves():
    with pytest.raises(FileError, match="too large for the period") as refusal:
        make_rig(linear(MPC, BATH, period=0.001))
    advised = float(str(refusal.value).split("use a period of ")[1].split()[0])
    assert make_rig(linear(MPC, BATH, period=advised)).period < 0.01


def test_an_actuator_without_effect_is_refused():
    paths = BATH, path("u2", "y2", gain=1, lags=[5])
    with pytest.raises(FileError, match="u2 has no effect on y"):
        make_rig(linear(MPC | {"drive": ["u", "u2"]}, *paths))


@pytest.mark.parametrize(
    ("sensor", "actuator"),
    [({"every": 8}, {}), ({"smooth": 5, "median": 3}, {}), ({}, {"relay": {"cycle": 10}})],
    ids=str,
)
def test_slow_sensors_filters_and_relays(sensor, actuator):
    data = linear(MPC, path(gain=0.8, lags=[150], delay=10), limits=(0, 100))
    data["sensors"]["y"] |= sensor
    data["actuators"]["u"] |= actuator
    y = step(data, 30, 700, plant={"load": {"u": -8}, "noise": 0.02}).truth["y"]
    assert y.max() < 31.5
    assert y[-100:].mean() == pytest.approx(30, abs=0.1)
    assert np.ptp(y[-100:]) < 2
