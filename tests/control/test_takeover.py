"""A change of controller in the midst of a step."""

import itertools

import pytest

from tests.control.rigs import at, linear, path, play, unwired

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
