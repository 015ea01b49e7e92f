import math
from collections.abc import Mapping

import numpy as np
import pytest

from rigd.spec.declare import Declared
from simplant.model import Model
from simplant.models import MODELS
from tests.control import reference
from tests.control.reference import s
from tests.control.rigs import at, linear, moved, path, play, step, unwired


class Valve(Model):
    """An equal-percentage valve that fills a tank with a free outflow."""

    Params = Declared
    inputs: Mapping[str, str] = {"u": ""}
    outputs: Mapping[str, str] = {"y": ""}
    states: Mapping[int, int] = {0: 0}

    def derivative(self, x, v):
        return [50 ** (v[0] - 1) - 0.2 * math.sqrt(max(x[0], 0))]

    def output(self, x, v):
        return list(x)

    def steady(self, v, levels):
        return [(50 ** (v[0] - 1) / 0.2) ** 2]


class TwoValves(Valve):
    """Each valve fills both of two tanks."""

    inputs: Mapping[str, str] = {"u": "", "u2": ""}
    outputs: Mapping[str, str] = {"y": "", "y2": ""}
    states: Mapping[int, int] = {0: 0, 1: 1}

    def derivative(self, x, v):
        return [0.2 * (level - now) for level, now in zip(self.steady(v, {}), x, strict=True)]

    def steady(self, v, levels):
        first, second = (50 ** (opening - 1) for opening in v)
        return [5 * first + 2 * second, 2 * first + 5 * second]


@pytest.fixture
def curved(monkeypatch):
    def rig(model):
        monkeypatch.setattr(MODELS, "find", lambda name: model)
        wiring = {"measure": list(model.outputs), "drive": list(model.inputs)}
        paths = [path(u, y) for u, y in zip(model.inputs, model.outputs, strict=True)]
        tuning = {"type": "gmc", "k1": 0.5, "k2": 0.0, **wiring}
        point = dict.fromkeys(model.outputs, 1.5)
        data = linear(tuning, *paths, period=0.02, limits=(0, 1), point=point)
        return data | {"model": {"type": "curved"}}

    return rig


@pytest.mark.parametrize(
    "plant",
    [
        path(gain=3, lags=[7]),
        path(gain=-0.2, integrator=True),
        path(gain=2, num=[3, 1], lags=[8, 1.5]),
        path(den=[5, -1]),
    ],
    ids=["lag", "reverse integrator", "stable zero", "unstable pole"],
)
def test_follows_its_reference_trajectory_on_any_linear_plant(plant):
    tuning = {"type": "gmc", "xi": 0.9, "tau": 3}
    rig = linear(tuning, plant, period=0.02, point={"u": 1, "y": 4})
    k1, k2 = 2 * 0.9 / 3, 1 / 9
    wanted = ((k1 * s + k2) / (s**2 + k1 * s + k2)).sample(0.02)
    assert step(rig, 5, 20).truth["y"] - 4 == pytest.approx(
        reference.unit_step(wanted, 1001), abs=0.006
    )


@pytest.mark.parametrize("to", [0.4, 1.9, 2.6])
def test_solves_a_model_that_is_not_affine(curved, to):
    result = step(curved(Valve), to, 10)
    t, u = result.columns["t"], result.columns["u"]
    free = np.argmax(u > 0)
    wanted = to + (result.truth["y"][free] - to) * np.exp(-0.5 * (t[free:] - t[free]))
    assert result.truth["y"][free:] == pytest.approx(wanted, abs=0.004)
    assert free < len(t) / 2


def test_decouples_two_inputs_that_are_not_affine(curved):
    result = play(curved(TwoValves), 10, at(0.02, setpoint={"y": 1.8}))
    assert result.truth["y"][-1] == pytest.approx(1.8 - 0.3 * math.exp(-5), abs=1e-3)
    assert moved(result, "y2", 0.02) < 1e-4


@pytest.mark.parametrize("rate", [None, 0.5])
def test_one_loop_holds_while_the_others_actuator_is_held_back(rate):
    paths = [path(u, y, gain=k, lags=[10]) for u, y, k in COUPLED]
    tuning = {"type": "gmc", "measure": ["y", "y2"], "drive": ["u", "u2"], "k1": 0.5, "k2": 0.02}
    result = play(linear(tuning, *paths, rate=rate), 250, at(1, setpoint={"y": 12}))
    u = result.columns["u"]
    assert u[1:5] == pytest.approx(np.arange(1, 5) * rate if rate else 10)
    assert result.truth["y"][-1] == pytest.approx(12, abs=0.01)
    assert moved(result, "y2", 1) < 1e-6


COUPLED = [("u", "y", 2), ("u2", "y", 0.5), ("u", "y2", 0.6), ("u2", "y2", -2)]


def test_answers_a_measured_disturbance_before_it_shows():
    paths = path(gain=2, lags=[10]), path("d", gain=3, lags=[10])
    rig = linear({"type": "gmc", "k1": 0.3, "k2": 0.01}, *paths, measured=["d"])
    assert moved(play(rig, 60, at(5, plant={"d": 2})), "y", 5) < 1e-6


@pytest.mark.parametrize("gain", [2, -2])
@pytest.mark.parametrize("to", [5, -5])
def test_heuristic_switching_holds_the_limit_and_lands(gain, to):
    tuning = {"type": "gmc", "k1": 0.1, "k2": 1e-4, "switch_error": 0.1}
    result = step(linear(tuning, path(gain=gain, lags=[20]), period=0.2), to, 40)
    at_limit = -20 * math.log(1 - 5 / 20)
    assert (result.columns["u"][: int(at_limit / 0.2)] == math.copysign(10, to * gain)).all()
    assert result.metrics["y"]["overshoot"] < 0.2
    assert result.metrics["y"]["settling_time"] <= at_limit + 0.2


def test_a_retune_that_adds_heuristic_switching_sees_no_step_that_is_long_past():
    rig = linear({"type": "gmc", "k1": 0.1, "k2": 1e-3}, path(gain=2, lags=[20]))
    upset = at(0, setpoint={"y": 5}), at(300, plant={"load": {"u": -1}})
    plain = play(rig, 330, *upset)
    retuned = play(rig, 330, *upset, at(310, tune={"params": {"switch_error": 0.1}}))
    assert retuned.columns["u"] == pytest.approx(plain.columns["u"])


def test_heuristic_switching_leaves_a_ramp_alone():
    rig = linear({"type": "gmc", "k1": 0.1, "k2": 1e-3}, path(gain=2, lags=[20]))
    rig["setpoints"]["y"]["ramp"] = 0.05
    plain = step(rig, 5, 150)
    rig["controllers"]["it"]["switch_error"] = 0.1
    assert (step(rig, 5, 150).columns["u"] == plain.columns["u"]).all()


@pytest.mark.parametrize(("volume", "period"), [(0.005, 0.2), (0.0215, 0.1), (0.1, 2.0)])
def test_decouples_a_tank_of_any_volume_at_any_period(volume, period):
    rig = unwired("pressure-tank") | {"period": period}
    rig["model"]["volume"] = volume
    rig["controllers"]["gmc"] |= {"k1": 0.3 / period, "k2": [0.01 / period**2, 0]}
    result = play(rig, 100 * period, at(period, setpoint={"flow": 1.2}))
    assert moved(result, "pressure", period) < 0.01
    assert result.truth["flow"][6] == pytest.approx(1.2 - 0.35 * 0.7**5, abs=1e-3)


def test_from_manual_it_heads_for_the_setpoint_without_a_tail():
    events = at(0, mode="manual"), at(1, setpoint={"pressure": 190}), at(5, mode="auto")
    plant = {"kv_inlet": 1.1e-6}
    result = play(unwired("pressure-tank"), 60, *events, controller="gmc-paper", plant=plant)
    assert result.truth["pressure"][30:] == pytest.approx(190, abs=0.1)
