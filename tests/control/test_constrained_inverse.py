import numpy as np
import pytest

from tests.control import reference
from tests.control.rigs import at, linear, moved, path, play, step, unwired

IMC = {"type": "constrained-inverse", "tau": 3}
PID = IMC | {"compensator": "pid", "kc": 0.3, "ti": 10}
WIDE = {"period": 0.05, "limits": (-500, 500), "point": {"u": 3, "y": 20}}
PLANTS = {
    "first order": (path(gain=2, lags=[9], delay=1.33), 1),
    "second order": (path(gain=-0.5, lags=[9, 4], delay=2), 2),
    "third order": (path(gain=2, lags=[9, 4, 2], delay=0.72), 3),
    "stable zero": (path(gain=2, num=[2, 1], lags=[9, 4, 3], delay=1), 2),
    "oscillating": (path(den=[5, 1, 1], delay=0.5), 2),
}


@pytest.mark.parametrize(("plant", "order"), PLANTS.values(), ids=PLANTS)
def test_the_output_follows_as_many_lags_as_the_relative_order(plant, order):
    result = step(linear(IMC, plant, **WIDE), 21, 30)
    wanted = reference.sampled({"lags": [3] * order, "delay": plant["delay"]}, 0.05)
    assert result.truth["y"] - 20 == pytest.approx(reference.unit_step(wanted, 601), abs=0.015)
    assert np.abs(result.terms["feedback"]).max() < 1e-6


@pytest.mark.parametrize(("plant", "order"), PLANTS.values(), ids=PLANTS)
def test_imc_rejects_a_load_with_tau_error(plant, order):
    rig = linear(IMC | {"tau": 20, "tau_error": 2}, plant, **WIDE)
    y = play(rig, 30, at(0, plant={"load": {"u": 1}})).truth["y"] - 20
    once = reference.unit_step(reference.sampled(plant, 0.05), 601)
    undone = plant | {"lags": [*plant.get("lags", []), *[2] * order], "delay": 2 * plant["delay"]}
    wanted = once - reference.unit_step(reference.sampled(undone, 0.05), 601)
    assert y == pytest.approx(wanted, abs=0.04 * np.abs(wanted).max())


@pytest.mark.parametrize(
    ("plant", "kc"),
    [(path(gain=0.3, integrator=True, lags=[2], delay=1.02), 0.5), (path(den=[8, -1]), 4)],
    ids=["integrator", "unstable"],
)
def test_the_pid_compensator_serves_a_plant_that_does_not_settle(plant, kc):
    rig = linear(PID | {"kc": kc, "ti": 20}, plant, **WIDE | {"period": 0.2})
    result = step(rig, 21, 300, at(60, plant={"load": {"u": 0.2}}))
    assert result.metrics["y"]["overshoot"] < 0.1
    assert result.truth["y"][-1] == pytest.approx(21, abs=1e-3)


@pytest.mark.parametrize(
    ("period", "model"),
    [
        (1, {"cells": 1, "delay": 0}),
        (1, {"cells": 12, "delay": 7.4, "volume": 0.6}),
        (0.25, {"delay": 20.1}),
        (3, {"volume": 5, "delay": 40, "gain": 260}),
    ],
)
@pytest.mark.parametrize("controller", ["inverse", "inverse-pid"])
@pytest.mark.thinned(3)
def test_is_right_for_any_heater(period, model, controller):
    rig = unwired("water-heater") | {"period": period}
    rig["model"] |= model
    rig["controllers"]["inverse-pid"] |= {"kc": 0.5, "td": 0}
    events = at(0, setpoint={"temperature": 35}), at(250 * period, plant={"flow": 45})
    result = play(rig, 650 * period, *events, controller=controller)
    assert result.metrics["temperature"]["overshoot"] < 0.3
    assert result.truth["temperature"][-1] == pytest.approx(35, abs=0.02)
    assert np.abs(result.terms["feedback"]).max() < 1e-5


def test_cancels_a_measured_disturbance_that_is_slower_than_its_input():
    paths = path(gain=2, lags=[9], delay=2), path("d", gain=3, lags=[6], delay=5)
    rig = linear(IMC, *paths, period=0.1, measured=["d"])
    assert moved(play(rig, 40, at(1, plant={"d": 1})), "y", 1) < 0.005


def test_inverts_a_nonlinear_model():
    rig = unwired("bilinear") | {"controller": "it"}
    rig["controllers"]["it"] = IMC | {"measure": "y", "drive": "u"}
    result = step(rig, 0.5, 20)
    assert result.truth["y"] == pytest.approx(
        0.5 + 0.5 * np.exp(-result.columns["t"] / 3), abs=5e-3
    )


def test_saturation_and_a_rate_limit_are_no_model_error():
    result = step(linear(IMC, path(lags=[20, 5], delay=3.5), rate=2), 8, 150)
    assert result.metrics["u"]["saturation_time"] > 10
    assert np.abs(result.terms["feedback"]).max() < 1e-6
    assert result.metrics["y"]["overshoot"] < 2


@pytest.mark.parametrize("controller", ["inverse", "inverse-pid"])
@pytest.mark.parametrize("heated_for", [1, 10, 25])
def test_taking_over_a_plant_on_the_move_does_not_overshoot_far(controller, heated_for):
    events = (
        at(0, mode="manual", output={"heater": 10}, setpoint={"temperature": 37}),
        at(heated_for, mode="auto"),
    )
    result = play(unwired("water-heater"), 300, *events, controller=controller)
    assert result.metrics["temperature"]["max"] < 37.7
    assert result.truth["temperature"][-1] == pytest.approx(37, abs=0.02)
