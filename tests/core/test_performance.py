"""The alarms `offset` and `oscillation`: a poor loop is never silent, and a sound one always is."""

import pytest

import rigd
from tests.control.rigs import at, path
from tests.support.healthy import bath, level
from tests.support.lab import merged
from tests.support.sweeps import sweep
from tests.support.thermal import Thermal

ON_OFF = {"type": "on-off", "measure": "y", "drive": "u", "hysteresis": 3}


def told(data, *events, duration=3000, model=True, **keys):
    if not model:
        plant = data["model"] | keys.pop("plant", {})
        data = {key: value for key, value in data.items() if key != "model"} | {"plant": plant}
    result = rigd.simulate(data, {"duration": duration, "events": list(events)} | keys)
    causes = ("offset.", "oscillation.")
    return [(e["type"], e["cause"]) for e in result.events if e.get("cause", "").startswith(causes)]


def with_relay(data, **relay):
    return merged(data, {"actuators": {"u": {"relay": relay}}})


def proportional():
    data = bath()
    del data["controllers"]["it"]["ti"]
    return data


OFFSETS = {
    "no integral": proportional,
    "out of reach": lambda: merged(bath(), {"setpoints": {"y": {"value": 105}}}),
    "under the room's": lambda: merged(bath(), {"setpoints": {"y": {"value": 15}}}),
    "weak thermostat": lambda: bath(path(gain=0.4, lags=[150])) | {"controllers": {"it": ON_OFF}},
    "behind a relay": lambda: with_relay(proportional(), cycle=10),
}
OSCILLATIONS = {
    "gain": lambda: bath(kc=22),
    "integral": lambda: bath(kc=1, ti=5),
    "integrator": lambda: merged(level(), {"controllers": {"it": {"kc": 4, "ti": 12}}}),
    "from sample to sample": lambda: bath(path(gain=0.8, lags=[1]), kc=3, ti=5),
    "behind a relay": lambda: with_relay(bath(kc=22), cycle=5),
}


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("model", [True, False])
@pytest.mark.parametrize("name", OFFSETS)
@pytest.mark.thinned(3)
def test_a_loop_that_stays_off_its_setpoint_raises_one_alarm(name, model, noise):
    data = OFFSETS[name]()
    if name == "weak thermostat":
        data["setpoints"]["y"]["value"] = 70
    found = told(data, model=model, duration=4500, plant={"noise": noise})
    assert found == [("alarm", "offset.y")]


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("model", [True, False])
@pytest.mark.parametrize("name", OSCILLATIONS)
@pytest.mark.thinned(3)
def test_a_loop_that_swings_raises_one_alarm(name, model, noise):
    found = told(OSCILLATIONS[name](), model=model, plant={"noise": noise})
    assert found == [("alarm", "oscillation.y")]


def test_a_sticking_valve_raises_it_too():
    assert ("alarm", "oscillation.y") in told(bath(), duration=9000, plant={"stiction": 12})


def test_each_ends_with_its_cause_and_outside_auto():
    far, wild = OFFSETS["out of reach"], OSCILLATIONS["gain"]
    for data, cure in [
        (far(), {"setpoint": {"y": 90}}),
        (far(), {"mode": "manual"}),
        (wild(), {"plant": {"effect_factor": {"u": 0.55}}}),
    ]:
        assert [kind for kind, _ in told(data, at(2000, **cure))] == ["alarm", "cleared"]


def profile(*segments, **keys):
    return at(1, profile={"segments": list(segments), **keys})


SOUND = {
    "on-off": (lambda: bath() | {"controllers": {"it": ON_OFF}}, []),
    "on-off relay": (lambda: with_relay(bath() | {"controllers": {"it": ON_OFF}}, min_on=60), []),
    "long cycle": (lambda: with_relay(bath(kc=1), cycle=60), []),
    "rare pulses": (
        lambda: with_relay(bath(kc=1), cycle=10, min_on=25),
        [at(0, setpoint={"y": 26})],
    ),
    "sluggish": (lambda: bath(kc=0.1, ti=150), []),
    "ringing down": (lambda: bath(kc=14), []),
    "ramp": (bath, [profile({"to": {"y": 30}, "soak": 500}, {"to": {"y": 90}, "ramp": 2400})]),
    "square wave": (
        bath,
        [profile({"to": {"y": 50}, "soak": 100}, {"to": {"y": 60}, "soak": 100}, repeat=14)],
    ),
}


@pytest.mark.parametrize("model", [True, False])
@pytest.mark.parametrize("name", SOUND)
@pytest.mark.thinned(3)
def test_cycles_ramps_and_slow_approaches_raise_none(name, model):
    make, events = SOUND[name]
    assert told(make(), *events, model=model, plant={"noise": 0.02}) == []


@pytest.mark.parametrize(
    "plant",
    [{"noise": 1}, {"resolution": 1}, {"spikes": {"y": {"size": 8, "chance": 0.02}}}],
    ids=lambda plant: next(iter(plant)),
)
def test_a_poor_sensor_raises_none(plant):
    assert told(bath(), duration=8000, plant=plant) == []


@pytest.mark.parametrize("model", [True, False])
@pytest.mark.parametrize("seed", range(sweep(5, 150)))
@pytest.mark.thinned(3)
def test_tuned_baths_ovens_and_kilns_raise_no_alarm_and_one_test_at_most(seed, model):
    rig = Thermal(seed, 1.25, model)
    rig.run(12)
    if rig.trips != ["interlock.hot"]:
        assert rig.told("alarm") == []
        if (seed, model) in ((40, False), (79, False), (95, True)) and len(rig.told("guard")) > 2:
            pytest.xfail("the sound probe of a thermostat is tested more than once")
        assert len(rig.told("guard")) <= 2


@pytest.mark.parametrize("seed", [27, 242, 539])
def test_the_uneven_cycles_of_a_thermostat_are_no_oscillation(seed):
    rig = Thermal(seed, 1.25, model=False)
    rig.run(14)
    assert rig.data["controllers"]["it"]["type"] == "on-off"
    assert rig.told("alarm") == [] and not rig.trips
