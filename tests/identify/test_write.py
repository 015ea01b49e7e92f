"""What `--write` stores has the printed RMSE, and keeps what the test did not touch."""

import json
import tomllib

import numpy as np
import pytest
import tomlkit

from rigd.cli.identify import identify
from rigd.errors import RigdError
from rigd.files.load import load_rig
from tests.control.rigs import path
from tests.identify.field import Log
from tests.identify.synthetic import lags, response
from tests.identify.test_command import RIG
from tests.identify.test_field import simulated
from tests.identify.test_own_models import OVEN, logged
from tests.support.recorded import Recorded

T = np.arange(400.0)
NOISE = np.random.default_rng(0).normal(0, 0.05, len(T))
STEP = 40.0 * (T >= 50)
Y = 20 + response([0.7], lags(50), 5, STEP) + NOISE
OLD = {
    "11": path("q1", "t1", gain=0.5, lags=[100], delay=0),
    "21": path("q2", "t1", gain=0.1, lags=[250], delay=0),
    "12": path("q1", "t2", gain=0.1, lags=[250], delay=0),
    "22": path("q2", "t2", gain=0.3, lags=[200], delay=0),
}
POINT = {"q1": 50, "q2": 30, "t1": 48, "t2": 40}


@pytest.fixture
def stored(tmp_path, capsys):
    """The printed fit, and the `[model]` of the rig file afterwards."""

    def stored(log, paths, point, inputs=("q1",)):
        used = {p[end] for p in paths for end in ("input", "output")}
        data = {
            "name": "pair",
            "period": 1.0,
            "sensors": {"t1": {}, "t2": {}},
            "actuators": {name: {"limits": [0, 100], "safe": 0} for name in ("q1", "q2")},
            "model": {"type": "linear", "paths": paths},
        }
        data["model"]["operating_point"] = {n: v for n, v in point.items() if n in used}
        (rig := tmp_path / "pair.toml").write_text(tomlkit.dumps(data))
        file = log.save(tmp_path / "log.csv")
        identify(file, None, list(inputs), ["t1"], "fopdt", as_json=True, write=rig)
        fit, model = json.loads(capsys.readouterr().out), tomllib.loads(rig.read_text())["model"]
        assert model == fit["section"]
        model["operating_point"] = dict.fromkeys(POINT, 0.0) | model["operating_point"]
        return fit, model

    return stored


def rmse(model, log):
    return np.sqrt(np.mean((simulated(model, log, "t1") - log.outputs["t1"]) ** 2))


def settled(model, output, **inputs):
    point = model["operating_point"]
    own = (p for p in model["paths"] if p["output"] == output)
    return point[output] + sum(p["gain"] * (inputs[p["input"]] - point[p["input"]]) for p in own)


@pytest.mark.parametrize("point", [POINT, {}])
@pytest.mark.parametrize("ends", ["11 21 12 22", "11 12 22", "21 22", "11 22"])
def test_a_merged_section_has_the_printed_rmse_and_the_other_output_as_it_was(stored, ends, point):
    log, paths = Log(T, {"q1": STEP, "q2": 0 * T + 10}, {"t1": Y}, 0.7), map(OLD.get, ends.split())
    old = {"paths": list(paths), "operating_point": dict.fromkeys(POINT, 0) | point}
    fit, model = stored(log, old["paths"], point)
    assert rmse(model, log) == pytest.approx(fit["rmse"], rel=0.01)
    assert settled(model, "t2", q1=70, q2=20) == pytest.approx(settled(old, "t2", q1=70, q2=20))


def test_an_input_without_a_column_is_taken_at_its_operating_point(stored):
    log = Log(T, {"q1": STEP}, {"t1": Y}, 0.7)
    fit, model = stored(log, list(OLD.values()), POINT)
    whole = log._replace(inputs={"q1": STEP, "q2": 0 * T + 30})
    assert rmse(model, whole) == pytest.approx(fit["rmse"], rel=0.01)
    assert "q2 = 30" in " ".join(fit["assumptions"])


def test_the_path_of_an_input_that_never_moved_is_kept(stored):
    log = Log(T, {"q1": STEP, "q2": 0 * T}, {"t1": Y}, 0.7)
    fit, model = stored(log, list(OLD.values()), POINT, ["q1", "q2"])
    assert OLD["21"] in model["paths"]
    assert rmse(model, log) == pytest.approx(fit["rmse"], rel=0.01)


def test_an_input_stays_where_a_kept_integrator_balances(stored):
    log, tank = Log(T, {"q1": STEP}, {"t1": Y}, 0.7), path("q1", "t2", gain=0.01, integrator=True)
    fit, model = stored(log, [tank], POINT)
    assert model["operating_point"]["q1"] == 50
    assert settled(model, "t1", q1=40) == pytest.approx(48, abs=0.05)
    assert "q1 = 50" in " ".join(fit["assumptions"])


@pytest.mark.parametrize("model", ["fopdt", "auto"])
@pytest.mark.parametrize(("share", "quick", "slow"), [(0.5, 60, 4000), (0.45, 20, 6000)])
@pytest.mark.thinned(3)
def test_a_kiln_that_still_rises_is_not_stored_with_half_its_gain(
    tmp_path, share, quick, slow, model
):
    u = 100.0 * (T >= 30)
    parts = (response([8 * k], lags(lag), 2, u) for k, lag in ((share, quick), (1 - share, slow)))
    file = Log(T, {"heater": u}, {"temperature": 20 + sum(parts) + 10 * NOISE}, 8).save(
        tmp_path / "log.csv"
    )
    (rig := tmp_path / "kiln.toml").write_text(RIG)
    with pytest.raises(RigdError, match="left unchanged"):
        identify(file, None, ["heater"], ["temperature"], model, write=rig)
    assert rig.read_text() == RIG


@pytest.mark.parametrize("cell", [np.inf, -np.inf])
def test_an_infinite_reading_does_not_count(stored, cell):
    fit, _ = stored(Log(T, {"q1": STEP}, {"t1": np.where(T == 99, cell, Y)}, 0.7), [OLD["11"]], {})
    assert fit["rmse"] == pytest.approx(0.05, rel=0.1)


def test_stored_equations_have_the_printed_rmse(tmp_path, capsys):
    file = logged(tmp_path, "run", [0, 50, 50, 20])
    (rig := tmp_path / "oven.toml").write_text(OVEN)
    identify(str(file), None, [], [], str(rig), fix=["power=0.04"], as_json=True, write=rig)
    fit, keys = json.loads(capsys.readouterr().out), load_rig(rig).data["model"]
    t, u, y = np.loadtxt(file, delimiter=",", skiprows=1).T
    loss, room, mass, power = map(keys["parameters"].get, ("loss", "room", "mass", "power"))
    own = path("u", "t1", gain=power / loss, lags=[mass / loss, 15], delay=keys["delays"]["heater"])
    grid, rows = np.unique(t), np.searchsorted(t, np.unique(t), "right") - 1
    log = Log(grid - grid[0], {"u": u[rows]}, {"t1": y[rows]}, power / loss)
    model = {"paths": [own], "operating_point": {"u": 0, "t1": float(room)}}
    assert rmse(model, log) == pytest.approx(fit["rmse"], rel=0.02)


def test_a_water_heater_that_is_merged_has_the_printed_rmse(tmp_path, capsys):
    def run(name, data):
        bench, rows = Recorded(tmp_path / f"{name}.sqlite", data=data, mode="manual"), []
        for value in (0, 5, 5, 2):
            bench.send("output", values={"heater": value})
            samples = [bench.sample, *bench.run(100)]
            rows += [(s.t, s.outputs["heater"], s.values["temperature"]) for s in samples]
        bench.close()
        return np.transpose(rows)

    data = tomllib.loads(RIG.replace('"%"', '"V"'))
    data["model"] = {"type": "water-heater", "feed_temperature": 12.0}
    del data["sensors"]["wall"]
    (rig := tmp_path / "oven.toml").write_text(tomlkit.dumps(data))
    t, u, y = run("test", data | {"plant": {"feed_temperature": 18.0, "delay": 6.0, "noise": 0.05}})
    file = Log(t, {"heater": u}, {"temperature": y}, 0).save(tmp_path / "log.csv")
    identify(file, None, [], [], "water-heater", as_json=True, write=rig)
    alone = run("model", tomllib.loads(rig.read_text()))[2]
    printed = json.loads(capsys.readouterr().out)["rmse"]
    assert np.sqrt(np.mean((alone - y) ** 2)) == pytest.approx(printed, rel=0.03)
