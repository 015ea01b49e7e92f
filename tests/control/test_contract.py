"""What every controller must do."""

import copy

import numpy as np
import pytest

from rigd.control.registry import CONTROLLERS
from rigd.files.load import make_rig
from tests.control.cases import CASES
from tests.control.rigs import at, linear, moved, path, play
from tests.support.lab import merged
from tests.support.sweeps import sweep

#: Every case is at rest this long after a change.
REST = 400
every = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
#: The long runs take the first case of each type, and each structure.
_FIRST = {case.rig["controllers"]["it"]["type"]: name for name, case in [*CASES.items()][::-1]}
_KINDS = sweep(sorted({*_FIRST.values(), "split", "schedule", "cascade", "override"}), CASES)
every_kind = pytest.mark.parametrize("case", [CASES[name] for name in _KINDS], ids=_KINDS)


def assert_arrives(case, result, setpoints, within=0.01):
    for name, wanted in setpoints.items():
        size = abs(case.near[name] - case.home[name])
        assert result.truth[name][-20:] == pytest.approx(wanted, abs=within * size)


def tune(case):
    return {"controller": case.tuned, "params": case.retune}


def test_every_type_has_a_case():
    """Two types never rest on a set-point by their own doing; test_structures has their part."""
    types = {case.rig["controllers"]["it"]["type"] for case in CASES.values()}
    assert types == set(CONTROLLERS) - {"on-off", "remote"}


@every
def test_loads_without_a_warning(case):
    assert not [w for w in make_rig(case.rig).warnings if not w.key.startswith("controllers.gmc-")]


@every
def test_reaches_the_setpoint_from_cold_on_a_wrong_plant(case):
    events = at(0, setpoint=case.near), at(200, plant=case.disturbed)
    result = play(case.rig, 200 + REST, *events, settled=False, plant=case.wrong)
    assert_arrives(case, result, case.near)


@every_kind
def test_keeps_to_limits_and_rates(case):
    rig = copy.deepcopy(case.rig)
    for name, actuator in rig["actuators"].items():
        actuator["rate"] = case.span(name) / 20
    result = play(rig, 150 + REST, at(5, setpoint=case.far), at(60, setpoint=case.near))
    for name, actuator in rig["actuators"].items():
        u, (low, high) = result.columns[name], actuator["limits"]
        assert low <= u.min() <= u.max() <= high
        assert np.abs(np.diff(u)).max() <= actuator["rate"] * (1 + 1e-9)
    assert max(result.metrics[name]["saturation_time"] for name in rig["actuators"]) > 10
    assert_arrives(case, result, case.near)


@every
@pytest.mark.thinned(2)
def test_a_bad_reading_holds_the_outputs_and_leaves_no_trace(case):
    faults = {3: "nan", 5: "none", 6: "inf", 8: "none", 9: "missing", 11: "none"}
    broken = [at(t, fault=dict.fromkeys(case.rig["sensors"], f)) for t, f in faults.items()]
    at_rest = play(case.rig, 100, *broken, at(15, setpoint=case.near))
    clean = play(case.rig, 100, at(15, setpoint=case.near))
    in_a_step = play(case.rig, REST, at(1, setpoint=case.near), *broken)
    for name in case.rig["actuators"]:
        assert at_rest.columns[name] == pytest.approx(clean.columns[name], abs=1e-6)
        assert [moved(in_a_step, name, t, t + 1) for t in (3, 6, 9)] == [0, 0, 0]
    assert_arrives(case, in_a_step, case.near)


@every_kind
@pytest.mark.thinned(2)
def test_does_not_wind_up(case):
    """The way back is the same after a long saturation as after a short one."""
    rig = case.rig
    if "integrator" in rig["model"].get("paths", [{}])[0]:
        # It never stops, so a load that matches the full output keeps it where it is. The guard
        # would test a probe that stands still like this, and so interrupt the saturation.
        rig = merged(rig, {"sensors": {"y": {"runaway": False}}})
        push, release = {"plant": {"load": {"u": -60}}}, {"plant": {"load": {}}}
        push["setpoint"], release["setpoint"] = {"y": 0}, case.home
    else:
        push, release = {"setpoint": case.far}, {"setpoint": case.home}
    short, long = (
        play(
            rig,
            held + REST,
            at(0, **push),
            at(held, **release),
            plant=case.wrong | {"load": {}},
        )
        for held in (900, 1400)
    )
    first, actuator = next(iter(case.rig["actuators"].items()))
    assert long.columns[first][800:1400] == pytest.approx(actuator["limits"][1])
    for name in case.rig["actuators"]:
        back = long.columns[name][-REST:]
        assert back == pytest.approx(short.columns[name][-REST:], abs=0.02 * case.span(name))
    left = [moved(long, name, 1400, 1405) / case.span(name) for name in case.rig["actuators"]]
    assert max(left) > 0.05
    assert_arrives(case, long, case.home)


HANDOVERS = {
    "retune": lambda case: ("it", [at(REST, tune=tune(case))]),
    "select": lambda case: ("other", [at(REST, select="it")]),
    "deselect": lambda case: ("it", [at(REST, select="other")]),
    "manual": lambda case: ("it", [at(REST, mode="manual"), at(REST + 10, mode="auto")]),
}


@every_kind
@pytest.mark.parametrize("handover", HANDOVERS)
@pytest.mark.thinned(3)
def test_is_bumpless_at_rest_on_a_wrong_and_disturbed_plant(case, handover):
    first, events = HANDOVERS[handover](case)
    start = at(0, setpoint=case.near), at(0, plant=case.wrong | case.disturbed)
    result = play(case.rig, REST + 80, *start, *events, controller=first)
    for name in case.rig["actuators"]:
        assert moved(result, name, REST) <= 0.005 * case.span(name)
    assert_arrives(case, result, case.near)


@every_kind
def test_a_settled_start_and_every_handover_move_nothing(case):
    events = at(10, select="other"), at(20, select="it"), at(30, tune=tune(case))
    result = play(case.rig, 80, *events, at(40, mode="manual"), at(50, mode="auto"))
    for name in case.rig["actuators"]:
        assert moved(result, name, 1) < 1e-5 * case.span(name)


@every_kind
def test_is_bumpless_with_a_small_error_left(case):
    off = {name: home + 0.003 * (case.near[name] - home) for name, home in case.home.items()}
    events = at(1, mode="manual"), at(2, setpoint=off), at(10, mode="auto"), at(12, tune=tune(case))
    result = play(case.rig, REST, *events)
    for name in case.rig["actuators"]:
        assert moved(result, name, 10) <= 0.005 * case.span(name)
    assert_arrives(case, result, off, within=0.001)


@every_kind
@pytest.mark.thinned(2)
def test_a_retune_acts_like_the_same_tuning_in_the_file(case):
    rig = make_rig(case.rig)
    edited = copy.deepcopy(case.rig)
    edited["controllers"][case.tuned] = rig.controllers[case.tuned].changed(case.retune)
    events = at(10, setpoint=case.near), at(200, plant=case.wrong | case.disturbed)
    live = play(case.rig, 200 + REST, at(5, tune=tune(case)), *events)
    filed, untouched = (play(data, 200 + REST, *events) for data in (edited, case.rig))
    for name in rig.actuators:
        assert live.columns[name] == pytest.approx(filed.columns[name], abs=1e-6)
    assert any(np.ptp(live.columns[n] - untouched.columns[n]) > 0.01 for n in rig.actuators)
    assert_arrives(case, live, case.near)


@every_kind
@pytest.mark.parametrize("when", [2, 15])
@pytest.mark.thinned(3)
def test_a_change_in_mid_step_still_arrives(case, when):
    step = at(0, setpoint=case.near)
    for first, change in ("it", at(when, tune=tune(case))), ("other", at(when, select="it")):
        result = play(case.rig, REST, step, change, controller=first, plant=case.wrong)
        assert_arrives(case, result, case.near)
        for name in case.near:
            beyond = (result.truth[name] - case.near[name]) / (case.near[name] - case.home[name])
            assert beyond.max() < 0.75


@every
@pytest.mark.thinned(2)
def test_the_same_tuning_again_changes_nothing(case):
    section = case.rig["controllers"][case.tuned]
    same = {"controller": case.tuned, "params": {"type": section["type"]}}
    noise = {name: 0.01 * abs(case.near[name] - home) for name, home in case.home.items()}
    plant, step = case.wrong | {"noise": noise}, at(0, setpoint=case.near)
    plain = play(case.rig, 100, step, plant=plant)
    again = play(case.rig, 100, step, at(3, tune=same), at(30, tune=same), plant=plant)
    for name in case.rig["actuators"]:
        assert again.columns[name] == pytest.approx(plain.columns[name], abs=1e-6)


@every_kind
@pytest.mark.parametrize("mode", ["off", "manual"])
@pytest.mark.thinned(3)
def test_nothing_integrates_outside_auto(case, mode):
    rig = case.rig
    short, long = (
        play(rig, idle + 60, at(0, mode=mode), at(1, setpoint=case.near), at(idle, mode="auto"))
        for idle in (600, 1200)
    )
    for name in rig["actuators"]:
        assert long.columns[name][-61:] == pytest.approx(short.columns[name][-61:], abs=1e-6)
    assert max(moved(long, name, 1200) for name in rig["actuators"]) > 0


def _derivative(case):
    return case.rig["controllers"]["it"].get("td")


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if _derivative(case)])
def test_a_setpoint_step_gives_no_derivative_kick(name):
    case = CASES[name]
    small = {name: home + 0.1 * (case.near[name] - home) for name, home in case.home.items()}
    without = copy.deepcopy(case.rig)
    without["controllers"]["it"]["td"] = 0
    results = [play(rig, 7, at(5, setpoint=small)) for rig in (case.rig, without)]
    for actuator in case.rig["actuators"]:
        assert results[0].columns[actuator] == pytest.approx(results[1].columns[actuator], abs=1e-6)
        assert moved(results[0], actuator, 5) > 0


BATH = path(gain=0.8, lags=[150], delay=15)
LAWS = {
    "pid": {"type": "pid", "kc": 3, "ti": 150},
    "pid-short-ti": {"type": "pid", "kc": 5, "ti": 60, "td": 5},
    "pid-weighted": {"type": "pid", "kc": 5, "ti": 90, "weight": 0.4},
    "incremental-pi": {"type": "incremental-pi", "c": 3.02, "g": -3},
    "flexible": {"type": "flexible", "lambda1": 50},
    "gmc": {"type": "gmc", "k1": 0.015, "k2": 1e-5},
    "constrained-inverse": {"type": "constrained-inverse", "tau": 50},
    "switching": {"type": "switching", "kc": 3, "ti": 150},
}


def bath(law, value=60):
    rig = linear(LAWS[law], BATH, limits=(0, 100), point={"y": 20})
    rig["setpoints"]["y"]["value"] = value
    return rig


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("law", LAWS)
@pytest.mark.thinned(3)
def test_after_a_rest_at_the_limit_a_step_goes_as_from_a_cold_start(law, noise):
    hot, low, step = (at(t, setpoint={"y": y}) for t, y in ((10, 95), (600, 0), (2000, 35)))
    rested = play(bath(law), 2500, hot, low, step, plant={"noise": noise})
    cold = play(bath(law, 35), 500, settled=False, plant={"noise": noise})
    assert rested.truth["y"][2000:].max() < max(cold.truth["y"].max(), 35) + 0.5
    assert rested.truth["y"][2100] > cold.truth["y"][100] - 1.5


@pytest.mark.parametrize("law", ["pid", "pid-short-ti", "pid-weighted", "incremental-pi"])
def test_without_a_model_too_the_integral_does_not_go_stale(law):
    rig = bath(law)
    rig["plant"] = rig.pop("model")
    hot, low, step = (at(t, setpoint={"y": y}) for t, y in ((10, 95), (600, 0), (2000, 35)))
    rested = play(rig, 2500, hot, low, step).truth["y"][2000:]
    rig["setpoints"]["y"]["value"] = 35
    assert rested == pytest.approx(play(rig, 500, settled=False).truth["y"], abs=0.2)


@every_kind
@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.thinned(3)
def test_a_retune_in_saturation_does_not_wind_up(case, backwards):
    """The way back is the same as if it had had that tuning all along."""
    if "integrator" in case.rig["model"].get("paths", [{}])[0]:
        push = {"plant": {"load": {"u": -60}}, "setpoint": {"y": 0}}
    else:
        push = {"setpoint": case.far}
    original = make_rig(case.rig).controllers[case.tuned].table()
    back = {"controller": case.tuned, "params": dict.fromkeys(case.retune) | original}
    first, then = (tune(case), back) if backwards else (back, tune(case))
    story = at(1, **push), at(250, setpoint=case.home, plant={"load": {}})
    late = play(case.rig, 450, at(0, tune=first), at(245, tune=then), *story)
    early = play(case.rig, 450, at(0, tune=then), *story)
    for name, home in case.home.items():
        errors = [np.abs(each.truth[name][250:] - home).sum() for each in (late, early)]
        assert errors[0] < 1.25 * errors[1]
