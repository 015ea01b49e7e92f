"""Equations, a second file, and the way from a recorded experiment to `mpc`."""

import json
import tomllib

import numpy as np
import pytest
import tomlkit

from rigd.files.load import load_rig
from tests.control.rigs import at, path, play
from tests.identify.synthetic import lags, response
from tests.identify.test_command import save
from tests.support.programs import rigd
from tests.support.recorded import Recorded

OVEN = """format = 1
name = "oven"
period = 2.0

[sensors.probe]
unit = "degC"

[actuators.heater]
unit = "%"
limits = [0, 100]
safe = 0

[model]
type = "equations"
inputs = { heater = "%" }
outputs = { probe = "degC" }
delays = { heater = 3 }

[model.parameters]  # All guessed.
loss = 0.05
room = 20
mass = 8
power = 0.04

[model.rates]
block = "(power * heater - loss * (block - room)) / mass"
probe = "(block - probe) / 15"
"""
TRUE = {"parameters": {"loss": 0.08, "room": 23, "mass": 5}, "delays": {"heater": 9}}


def logged(folder, name, steps, plant=TRUE):
    data = tomllib.loads(OVEN) | {"plant": plant | {"noise": 0.03}}
    bench, rows = Recorded(folder / f"{name}.sqlite", data=data, mode="manual"), []
    for value in steps:
        bench.send("output", values={"heater": value})
        rows += [
            (s.t, s.outputs["heater"], s.values["probe"]) for s in [bench.sample, *bench.run(60)]
        ]
    bench.close()
    return save(folder / f"{name}.csv", "t,heater,probe", *np.transpose(rows))


def test_the_parameters_of_equations_are_fitted_validated_and_written(tmp_path):
    (rig := tmp_path / "oven.toml").write_text(OVEN)
    test, other = logged(tmp_path, "a", [0, 60, 60, 20]), logged(tmp_path, "b", [80, 10, 40])
    words = "identify", test, "--model", rig, "--write", rig, "--json", "--validate"
    changed = logged(tmp_path, "c", [80, 10, 40], {"parameters": {"loss": 0.03}})
    refused = rigd(*words, changed, code=1)
    assert "does not hold" in refused.stderr and rig.read_text() == OVEN
    fit = json.loads(rigd(*words, other).stdout)
    model = load_rig(rig).data["model"]
    assert model["parameters"] == pytest.approx(TRUE["parameters"] | {"power": 0.04}, rel=0.01)
    assert model["delays"]["heater"] == pytest.approx(9, abs=0.2)
    assert fit["validation"]["rmse"] == pytest.approx(0.03, rel=0.25)
    assert ["power is held at 0.04" in warning for warning in fit["warnings"]] == [True]
    assert "# All guessed." in rig.read_text()
    fixed = json.loads(rigd("identify", test, "--model", rig, "--fix", "mass=10", "--json").stdout)
    assert fixed["parameters"]["power"] == pytest.approx(0.08, rel=0.01)


def test_a_linear_model_on_a_second_file(tmp_path):
    t = np.arange(300.0)

    def test(name, u, gain, level):
        y = level + response([gain], lags(30), 6, u) + np.random.default_rng(0).normal(0, 0.05, 300)
        return save(tmp_path / f"{name}.csv", "t,u,y", t, u, y)

    words = (
        "identify",
        test("a", 30.0 * (t > 20), 0.8, 25),
        "--input",
        "u",
        "--output",
        "y",
        "--json",
    )
    for gain, holds in ((0.8, True), (1.3, False)):
        done = rigd(*words, "--validate", test("b", 40.0 - 30 * (t > 150), gain, 19))
        found = json.loads(done.stdout)["validation"]
        assert (found["ok"], found["rmse"] < 0.06, "does not hold" not in done.stderr) == (
            holds,
        ) * 3


def test_from_a_recorded_experiment_on_two_heaters_to_mpc_holding_both(tmp_path):
    paths = [
        path("q1", "t1", gain=0.7, lags=[40, 8], delay=3),
        path("q2", "t1", gain=0.15, lags=[60], delay=12),
        path("q1", "t2", gain=0.2, lags=[55], delay=10),
        path("q2", "t2", gain=0.4, lags=[35], delay=4),
    ]
    point = {"t1": 21, "t2": 22}
    data = {
        "name": "pair",
        "period": 1.0,
        "sensors": {name: {"unit": "degC"} for name in point},
        "actuators": {name: {"limits": [0, 100], "safe": 0} for name in ("q1", "q2")},
        "setpoints": {
            "t1": {"value": 45, "limits": [0, 90]},
            "t2": {"value": 40, "limits": [0, 90]},
        },
        "plant": {"type": "linear", "paths": paths, "operating_point": point, "noise": 0.05},
    }
    bench = Recorded(tmp_path / "pair" / "record.sqlite", data=data, mode="manual")
    for heater, probe in (("q1", "t1"), ("q2", "t2")):
        keys = {"actuator": heater, "sensor": probe, "amplitude": 40, "baseline": 20}
        assert bench.send("experiment", kind="step", duration=200, **keys) is None
        bench.run(300)
    bench.close()
    data["controllers"] = {"mpc": {"type": "mpc", "measure": ["t1", "t2"], "drive": ["q1", "q2"]}}
    (rig := tmp_path / "pair.toml").write_text(tomlkit.dumps(data))
    done = rigd("identify", "pair", "--state-dir", tmp_path, "--model", "auto", "--write", rig)
    assert "warning" not in done.stderr
    written = load_rig(rig).data
    gains = {(p["input"], p["output"]): p["gain"] for p in written["model"]["paths"]}
    assert gains == pytest.approx({(p["input"], p["output"]): p["gain"] for p in paths}, rel=0.02)
    result = play(written, 700, at(350, plant={"load": {"q1": -8}}), settled=False)
    for name, setpoint in (("t1", 45), ("t2", 40)):
        assert result.truth[name].max() < setpoint + 1
        assert result.truth[name][[340, -1]] == pytest.approx(setpoint, abs=0.1)
