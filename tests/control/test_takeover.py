"""A change of controller in the midst of a step."""

import itertools

import pytest

from rigd.core.core import Core
from rigd.spec.channel import missing
from tests.control.rigs import at, linear, path, play, unwired
from tests.support.bench import Bench

STEPS = {
    "water-heater": (["inverse", "inverse-pid", "pid", "mpc"], {"temperature": 33}, [4, 15], 200),
    "pressure-tank": (["gmc", "pid", "mpc"], {"pressure": 201.4, "flow": 1.42}, [3, 15], 120),
}
PAIRS = [(rig, *pair) for rig in STEPS for pair in itertools.permutations(STEPS[rig][0], 2)]


def overshoot(data, to, duration, first, *events):
    result = play(data, duration, at(0, setpoint=to), *events, controller=first)
    homes = {name: data["setpoints"][name]["value"] for name in to}
    return max(0, *(((result.truth[n] - to[n]) / (to[n] - homes[n])).max() for n in to))


def assert_adds_little(data, to, duration, first, then, times):
    alone = max(overshoot(data, to, duration, each) for each in (first, then))
    for time in times:
        assert overshoot(data, to, duration, first, at(time, select=then)) < alone + 0.1


@pytest.mark.parametrize(("rig", "first", "then"), PAIRS)
@pytest.mark.thinned(4)
def test_adds_little_overshoot_on_the_shipped_rigs(rig, first, then):
    _, to, times, duration = STEPS[rig]
    data = unwired(rig)
    data.pop("plant", None)
    assert_adds_little(data, to, duration, first, then, times)


@pytest.mark.parametrize("model", [True, False])
@pytest.mark.parametrize(("first", "then"), [("it", "calm"), ("calm", "it")])
@pytest.mark.thinned(3)
def test_between_two_pids_with_and_without_a_model(model, first, then):
    data = linear({"type": "pid", "kc": 6, "ti": 100}, path(gain=1, lags=[100], delay=5))
    data["controllers"]["calm"] = data["controllers"]["it"] | {"kc": 1.5}
    if not model:
        data["plant"] = data.pop("model")
    assert_adds_little(data, {"y": 1}, 500, first, then, [1, 4, 10, 25])


def oven_in_mid_step(*others):
    pid = {"type": "pid", "measure": "y", "drive": "u", "kc": 3, "ti": 100}
    data = linear(pid, path(gain=1, lags=[100, 10], delay=3))
    data["actuators"]["u"]["limits"] = [0, 100]
    data["setpoints"]["y"]["limits"] = [0, 70]
    data["controllers"] |= dict.fromkeys(others, pid | {"kc": 2.5})
    bench = Bench(data | {"period": 1.0, "start": "resume", "controller": "it"})
    bench.run(200)
    assert not bench.send("setpoint", values={"y": 15})
    bench.run(3)
    return bench


def peak(bench):
    return max(sample.values["y"] for sample in bench.run(400))


def test_a_new_model_in_mid_step_adds_little_overshoot_under_a_lone_controller():
    bench = oven_in_mid_step()
    bench.run(17)
    model = linear({}, path(gain=1.1, lags=[100, 10], delay=3))["model"]
    assert not bench.send("model", model=model)
    assert peak(bench) < 1.1 * 15


def test_a_lost_reading_before_the_select_adds_little_overshoot():
    bench = oven_in_mid_step("calm")
    bench.step(readings={"y": missing("no reply")})
    bench.run(4)
    assert not bench.send("select", controller="calm")
    assert peak(bench) < 1.1 * 15


def test_soon_after_a_restart_a_select_keeps_the_output():
    bench = oven_in_mid_step("calm")
    bench.run(50)
    bench.core, bench.tick = Core(bench.rig, bench.core.saved()), -1
    before = bench.run(5)[-1].outputs["u"]
    assert not bench.send("select", controller="calm")
    assert bench.sample.outputs["u"] == pytest.approx(before, abs=1)


@pytest.mark.parametrize("samples", [2, 45, 130])
@pytest.mark.parametrize("then", [{"type": "pid", "kc": 2.5, "ti": 100}, {"type": "mpc"}])
def test_a_select_at_rest_after_a_restart_moves_no_output(then, samples):
    pid = {"type": "pid", "kc": 3, "ti": 100}
    data = linear(pid, path(gain=1, lags=[100, 10], delay=10), limits=(0, 100))
    data["controllers"]["then"] = then | {"measure": "y", "drive": "u"}
    data["setpoints"]["y"] = {"value": 30, "limits": [0, 70]}
    bench = Bench(data | {"period": 1.0, "start": "resume", "controller": "it"})
    held = bench.run(1000)[-1].outputs["u"]
    bench.core, bench.tick = Core(bench.rig, bench.core.saved()), -1
    bench.run(samples)
    assert not bench.send("select", controller="then")
    assert [sample.outputs["u"] for sample in bench.run(40)] == pytest.approx([held] * 40, abs=0.5)


@pytest.mark.parametrize("modes", [[], ["off", "auto"]])
def test_a_step_that_begins_after_a_restart_is_taken_over(modes):
    pid = {"type": "pid", "measure": "y", "drive": "u", "kc": 3, "ti": 100}
    data = linear(pid, path(gain=1, lags=[100, 10], delay=3), limits=(0, 100))
    data["controllers"]["calm"] = pid | {"kc": 0.7}
    data["setpoints"]["y"] = {"value": 20, "limits": [0, 70]}
    bench = Bench(data | {"period": 1.0, "start": "resume", "controller": "it"})
    bench.run(600)
    bench.core, bench.tick = Core(bench.rig, bench.core.saved()), -1
    bench.run(10)
    for mode in modes:
        assert not bench.send("mode", mode=mode)
    assert not bench.send("setpoint", values={"y": 50})
    bench.run(10)
    assert not bench.send("select", controller="calm")
    assert peak(bench) < 50 + 0.1 * 30


def test_a_corrected_model_ends_a_takeover_that_rests_on_the_wrong_one():
    right = linear({}, path(gain=1, lags=[60, 8], delay=5))["model"]
    pid = {"type": "pid", "measure": "y", "drive": "u", "kc": 3, "ti": 60}
    data = linear(pid, path(gain=1, lags=[60, 8], delay=100), limits=(0, 100))
    data["controllers"]["calm"] = pid | {"kc": 2.5}
    data["setpoints"]["y"] = {"value": 0, "limits": [0, 70]}
    bench = Bench(data | {"period": 1.0, "controller": "it", "plant": right})
    bench.run(100)
    assert not bench.send("setpoint", values={"y": 20})
    bench.run(15)
    assert not bench.send("select", controller="calm")
    bench.run(10)
    assert not bench.send("model", model=right)
    assert bench.run(60)[-1].values["y"] == pytest.approx(20, abs=1)


def test_a_new_model_leaves_a_weighted_pid_on_its_ramp():
    def course(name, **payload):
        pid = {"type": "pid", "kc": 1.5, "ti": 50, "weight": 0}
        data = linear(pid, path(gain=1, lags=[60, 8], delay=5), limits=(0, 100))
        data["setpoints"]["y"] = {"value": 0, "limits": [0, 70], "ramp": 0.25}
        bench = Bench(data | {"period": 1.0})
        bench.run(20)
        assert not bench.send("setpoint", values={"y": 30})
        bench.run(90)
        assert not bench.send(name, **payload)
        return [sample.outputs["u"] for sample in bench.run(60)]

    model = linear({}, path(gain=1.01, lags=[60, 8], delay=5))["model"]
    assert course("model", model=model) == pytest.approx(course("heartbeat"))


@pytest.mark.parametrize("samples", [5, 40])
def test_a_new_model_within_the_dead_time_adds_little_overshoot(samples):
    data = unwired("config/papers/switching-lag.toml")
    data["setpoints"]["y"]["value"] = 0
    bench = Bench(data)
    bench.run(600)
    assert not bench.send("setpoint", values={"y": 0.08})
    bench.run(samples)
    model = {"type": "linear", "paths": [path(gain=1.001, lags=[4], delay=1.2)]}
    assert not bench.send("model", model=model)
    assert peak(bench) < 1.05 * 0.08


def test_a_new_model_in_mid_step_leaves_a_cascade_of_pids_on_its_course():
    def paths(gain):
        return path(gain=gain, lags=[200, 10]), path(output="z", gain=gain, lags=[10])

    def course(name, **payload):
        data = linear({}, *paths(1), limits=(0, 100))
        data["actuators"]["u"]["relay"] = {"cycle": 10}
        data["setpoints"]["z"] = {"limits": [0, 100]}
        data["controllers"] = {
            "it": {"type": "multiloop", "loops": ["outer", "inner"]},
            "outer": {"type": "pid", "measure": "y", "drive": "z.setpoint", "kc": 6, "ti": 200},
            "inner": {"type": "pid", "measure": "z", "drive": "u", "kc": 1, "ti": 12},
        }
        bench = Bench(data)
        bench.run(100)
        assert not bench.send("setpoint", values={"y": 5})
        bench.run(2)
        assert not bench.send(name, **payload)
        return [sample.outputs["u"] for sample in bench.run(100)]

    model = linear({}, *paths(1.2))["model"]
    assert course("model", model=model) == pytest.approx(course("heartbeat"))
