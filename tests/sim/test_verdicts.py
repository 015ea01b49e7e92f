"""The rehearsal's verdicts and figures, held against `rigd sim` on the same model."""

import copy
import itertools
import random

import numpy as np
import pytest

from rigd.files import shipped as shipped_files
from rigd.files.load import load_rig, make_rig
from rigd.sim.rehearsal import failure, report, run_cases, step_figures
from rigd.sim.run import run
from rigd.sim.scenario import load_scenario
from tests.support.sweeps import sweep

#: The keys that make a loop quicker as they grow, and those that make it slower.
GAINS = ("kc", "kp", "ki", "kd", "k1", "k2", "c", "g")
TIMES = ("tau", "tau_error", "lambda1", "lambda2", "hysteresis")
#: Samples of one simulation.
MOST = sweep(8000, 60_000)
FACTORS = (1, 0.2, 0.6, 2.5, 8, -1)


def scaled(table, factor):
    """None if the factor does not apply to this kind of controller."""
    gains = {key: (factor * np.array(table[key])).tolist() for key in GAINS if key in table}
    times = {key: table[key] / factor for key in TIMES if key in table}
    signed = table["type"] in ("pid", "incremental-pi", "switching")
    if factor != 1 and (not (gains or times) or (factor < 0 and not signed)):
        return None
    return table | gains | times


def family():
    for name in shipped_files.rigs():
        for (controller, table), factor in itertools.product(
            load_rig(name).data.get("controllers", {}).items(), FACTORS
        ):
            if scaled(table, factor):
                yield name, controller, factor


def simulated(data, result, duration, load=False):
    """The case's step, as `rigd sim` runs it."""
    case, data = result.case, copy.deepcopy(data)
    data["plant"] = case.rig.data["plant"] | {"load": dict(case.bias)}
    data.pop("trips", None)
    # An MPC is designed at the file's set-points, so the start is set as a saved state sets it.
    start = {n: case.start[n] for n in data["setpoints"] if case.rig.setpoints[n].limits is None}
    for name, value in start.items():
        low, high = data["setpoints"][name].get("limits", (-np.inf, np.inf))
        if not all(low <= each <= high for each in (value, case.targets.get(name, value))):
            del data["setpoints"][name]["limits"]
    for name, actuator in case.rig.actuators.items():
        if actuator.active is not None:
            data["actuators"][name]["active"] = actuator.active
    # As in a rehearsal: a guard would cut short the bad responses that are to be compared.
    for table in data["sensors"].values():
        table.pop("stuck_after", None)
        table["runaway"] = False
    for table in (*data["sensors"].values(), *data["actuators"].values()):
        if table.pop("io", None):
            table.pop("calibration", None)
    data.pop("devices", None)
    at = -result.columns["t"][0]
    events = [{"at": at, "setpoint": dict(case.targets)}]
    events += [{"at": at + duration / 3, "plant": {"load": dict(case.load)}}] * load
    scenario = {"duration": at + duration, "settled": case.settled, "events": events}
    rig = make_rig(data)
    return run(rig, load_scenario(rig, scenario), case.controller, saved={"setpoints": start})


def check(data, controller, outputs=None, most=MOST):
    """Returns the report."""
    rig = make_rig(data)
    findings = run_cases(rig, {}, controller, {}, outputs or {})
    for result in findings.results:
        followed = result.columns["t"][result.step.stop - 1]
        # For longer than the rehearsal, so that a verdict that came too early shows.
        duration = max(min(3 * followed, most * rig.period), 20 * rig.period)
        true = simulated(data, result, duration)
        if any(each.fails for each in result.outcomes.values()):
            ends = (true.metrics[y]["steps"][0]["settling_time"] for y in result.case.loops)
            swinging = [o.channel for o in result.outcomes.values() if o.kind == "oscillates"]
            assert (
                true.trips
                or any(end is None or end > followed / 2 for end in ends)
                or any(np.ptp(true.columns[name][-50:]) > 0 for name in swinging)
            ), failure(result)
            continue
        if failure(result):  # The step has hardly excited it, and the load has.
            loaded = simulated(data, result, duration, load=True)
            late = {y: loaded.truth[y][-len(loaded.truth[y]) // 10 :] for y in result.case.loops}
            errors = (
                np.abs(late[y] - r).max() / abs(r - result.case.start[y])
                for y, r in result.case.targets.items()
            )
            assert loaded.trips or max(errors) > 0.02, failure(result)
            continue
        assert not true.trips
        for sensor in result.case.loops:
            agree(step_figures(result, sensor), true, sensor, result.period, duration)
    return report(findings)


def agree(said, true, sensor, period, duration):
    step = true.metrics[sensor]["steps"][0]
    assert (said["from"], said["to"]) == pytest.approx((step["from"], step["to"]))
    if said["outcome"] == "unknown" or duration < min(
        said["duration"], 2 * (said["settling_time"] or 1e99)
    ):
        return
    assert said["overshoot"] == pytest.approx(step["overshoot"], abs=1.5, rel=0.03)
    if said["outcome"] == "settles":
        assert said["settling_time"] == pytest.approx(step["settling_time"], rel=0.05, abs=period)
    else:
        late = true.truth[sensor][-len(true.truth[sensor]) // 3 :]
        assert np.abs(late - step["to"]).max() > 0.02 * abs(step["to"] - step["from"])


QUICK = [
    ("water-heater", "pid", 0.2),
    ("water-heater", "pid", 2.5),
    ("water-heater", "inverse", 8),
    ("water-heater", "mpc", 1),
    ("pressure-tank", "gmc", 0.2),
    ("pressure-tank", "pid-flow", -1),
    ("reactor", "single", 0.6),
    ("tasmota", "pid", 1),
    ("flexible", "split-range", 0.6),
    ("switching-second-order", "switching", 2.5),
    ("evaporator", "common-pi", 8),
]


@pytest.mark.parametrize(("name", "controller", "factor"), sweep(QUICK, None) or list(family()))
@pytest.mark.thinned(3)
def test_it_agrees_with_the_simulator_on_shipped_rigs(name, controller, factor):
    data = copy.deepcopy(load_rig(name).data)
    data["controllers"][controller] = scaled(data["controllers"][controller], factor)
    found = check(data, controller)
    assert found["ok"] or factor != 1
    assert not found["ok"] or factor > 0


TOO_SLOW = pytest.mark.xfail(
    strict=True, reason="it settles after 11,000 of the 20,000 samples, too late for a verdict"
)


@pytest.mark.parametrize("hysteresis", sweep([1.5], [pytest.param(0.5, marks=TOO_SLOW), 1.5, 25]))
def test_a_thermostat_is_rehearsed_at_its_own_period(hysteresis):
    data = copy.deepcopy(load_rig("fridge").data)
    data["controllers"]["air"]["hysteresis"] = hysteresis
    beer = check(data, "air", most=sweep(12_000, 60_000))["figures"]["beer"]
    assert (beer["outcome"] == "settles" and beer["overshoot"] < 3) == (hysteresis < 2)


@pytest.mark.parametrize("period", [0.01, 0.1])
def test_a_short_period_does_not_cut_the_response_short(period):
    found = check(load_rig("pressure-tank").data | {"period": period}, "pid", most=8000)
    assert [each["outcome"] for each in found["figures"].values()] == ["settles", "settles"]


def plant(period, controller, limits=(-10, 10), actuator=None, **path):
    return {
        "name": "plant",
        "period": period,
        "sensors": {"y": {}},
        "actuators": {"u": {"limits": list(limits), "safe": 0, **(actuator or {})}},
        "setpoints": {"y": {"value": 0 if limits[0] else 40}},
        "controllers": {"it": {"type": "pid", "measure": "y", "drive": "u", **controller}},
        "model": {"type": "linear", "paths": [{"input": "u", "output": "y", "gain": 1, **path}]},
    }


SLOW_RELAY = {"limits": (0, 100), "actuator": {"relay": {"cycle": 30}}, "lags": [600], "delay": 5}
THERMOSTAT = {"type": "on-off", "hysteresis": 4}
PLANTS = {
    "no integral": (plant(1, {"kc": 3}, lags=[30], delay=2), "offset"),
    "a tail that overshoots late": (plant(1, {"kc": 0.3, "ti": 120}, integrator=True), "settles"),
    "rings for long": (plant(1, {"kc": 0.012, "ti": 1.5}, lags=[2000], delay=1), "settles"),
    "first the wrong way": (plant(1, {"kc": 0.1, "ti": 20}, lags=[20, 9], num=[-60, 1]), "settles"),
    "too slow to tell": (plant(1, {"kc": 0.01, "ti": 3000}, lags=[10]), "unknown"),
    "a thermostat": (plant(1, THERMOSTAT, (0, 100), lags=[300], delay=10), "cycles"),
    "a slow relay": (plant(1, {"kc": 3, "ti": 300}, **SLOW_RELAY), "cycles"),
    "an integral that a relay upsets": (plant(1, {"kc": 3, "ti": 6}, **SLOW_RELAY), "oscillates"),
    "slow for its period": (plant(0.1, {"kc": 2, "ti": 700}, lags=[1500], delay=90), "settles"),
}


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.thinned(3)
def test_it_agrees_with_the_simulator_on_other_plants(name):
    data, outcome = PLANTS[name]
    found = check(data, "it", most=100_000 if "period" in name else 25_000)
    assert found["figures"]["y"]["outcome"] == outcome
    assert found["ok"] == (outcome != "oscillates")
    assert ("does not settle" in found["message"]) == (outcome == "oscillates")
    assert ("cannot tell" in found["message"]) == (outcome == "unknown")


@pytest.mark.parametrize("path", [{"integrator": True, "gain": 0.01}, {"lags": [300], "gain": 20}])
def test_an_mpc_keeps_the_design_that_the_limits_of_its_setpoint_give_it(path):
    data = plant(1, {"type": "mpc"}, delay=2, **path)
    data["setpoints"]["y"]["limits"] = [-20, 20]
    assert check(data, "it")["figures"]["y"]["outcome"] == "settles"


def random_loop(seed):
    """Plants that ring, first go the wrong way, integrate or are unstable, under any gain."""
    dice = random.Random(seed)
    lag, delay = 10 ** dice.uniform(0.7, 2.2), dice.choice([0, 1, 3.5, 12])
    path = dice.choice([
        {"lags": [lag, lag * dice.random()]},
        {"den": [lag**2, lag * dice.uniform(0.1, 1), 1]},
        {"lags": [lag, lag / 3], "num": [-lag * dice.uniform(0.1, 2), 1]},
        {"lags": [lag / 10], "integrator": True, "gain": 1 / lag},
        {"den": [4 * lag, -1]},
    ])  # fmt: skip
    gains = {"kc": dice.choice([1, 1, 1, -1]) * 10 ** dice.uniform(-1, 1)}
    gains |= {"ti": lag * 10 ** dice.uniform(-0.7, 0.7), "td": dice.choice([0, lag / 10])}
    return plant(dice.choice([0.25, 1]), gains, delay=delay, **path)


@pytest.mark.parametrize("seed", sweep(range(6), range(120)))
@pytest.mark.thinned(2)
def test_it_agrees_with_the_simulator_on_random_loops(seed):
    check(random_loop(seed), "it")
