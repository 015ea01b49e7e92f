"""The `state-space` model against python-control, and against `linear` wherever a model serves."""

import json

import control
import numpy as np
import pytest
import tomlkit
from scipy import linalg

import rigd
from rigd.errors import FileError
from rigd.files.load import make_rig
from simplant.binding import bind
from simplant.process import Process
from tests.support.bench import Bench
from tests.support.lab import merged
from tests.support.programs import rigd as cli
from tests.support.sweeps import every_nth, sweep

s = control.tf("s")
PLANTS = {
    "lag": 2 / (30 * s + 1),
    "two lags": 2 / (30 * s + 1) / (8 * s + 1),
    "equal slow lags": 5e5 / (1000 * s + 1) ** 6,
    "stiff": 3e4 / (1e4 * s + 1) / (0.01 * s + 1),
    "inverse": 2 * (1 - 5 * s) / (30 * s + 1) / (8 * s + 1),
    "oscillating": 2 / (100 * s**2 + 8 * s + 1),
    "direct": 2 * (10 * s + 1) / (30 * s + 1),
    "integrator": 0.02 / s,
    "integrator and lag": 0.02 / s / (5 * s + 1),
    "double integrator": 0.001 / s**2,
    "unstable": 1 / (50 * s - 1),
    "no steady gain": 5 * s / (30 * s + 1) / (8 * s + 1),
}


def section(system, **keys):
    matrices = dict(zip("abcd", (m.tolist() for m in control.ssdata(system)), strict=True))
    return {"type": "state-space", "inputs": ["u"], "outputs": ["y"], **matrices, **keys}


def rotated(system, seed=0):
    """In coordinates where no entry is zero."""
    a, b, c, d = control.ssdata(control.ss(system))
    scales = np.diag(linalg.matrix_balance(a, permute=False)[1])
    q = np.linalg.qr(np.random.default_rng(seed).normal(size=a.shape))[0] / scales
    return control.ss(q @ a @ np.linalg.inv(q), q @ b, c @ np.linalg.inv(q), d)


@pytest.mark.parametrize("form", [control.ss, rotated])
@pytest.mark.parametrize("name", PLANTS)
def test_its_transfer_function_does_not_depend_on_the_coordinates(name, form):
    plant, omega = PLANTS[name], np.logspace(-4, -1, 7)
    path = bind(section(form(plant)), {}).transfer(0, 0)
    assert path.response(omega) == pytest.approx(plant(1j * omega), rel=1e-6)
    assert path.relative_order == len(plant.poles()) - len(plant.zeros())
    assert path.integrators == sum(plant.poles() == 0) - sum(plant.zeros() == 0)


@pytest.mark.parametrize("seed", range(sweep(6, 200)))
def test_random_systems_step_as_in_python_control(seed):
    np.random.seed(seed)
    system, u = control.rss(1 + seed % 7, 2, 3), np.random.normal(size=(3, 30))
    model = bind(section(system, inputs=["p", "q", "r"], outputs=["y", "z"]), {})
    process, found = Process(model, 0.2, [0.0] * system.nstates, [0.0] * 3), []
    for inputs in u.T.tolist():
        found.append(model.output(process.x, inputs))
        process.step(inputs)
    wanted = control.forced_response(system.sample(0.2), inputs=u).outputs
    if seed in (137, 193):
        pytest.skip("so ill-conditioned that python-control's own response is off by 1e-6 or more")
    np.testing.assert_allclose(np.transpose(found), wanted, atol=1e-8)
    for output, column in np.ndindex(2, 3):
        response = model.transfer(column, output).response(np.array([0.7]))[0]
        assert response == pytest.approx(system(0.7j)[output, column], rel=1e-6, abs=1e-9)


def test_modes_that_an_input_does_not_move_are_no_part_of_its_path():
    both = rotated(control.append(*(control.ss(PLANTS[n]) for n in ("two lags", "integrator"))))
    model = bind(section(both, inputs=["p", "q"], outputs=["y", "z"]), {})
    assert sorted(abs(lag) for lag in model.transfer(0, 0).lags) == pytest.approx([8, 30])
    assert (model.transfer(0, 0).integrators, model.transfer(1, 1).integrators) == (0, 1)
    assert model.transfer(0, 1).gain == model.transfer(1, 0).gain == 0


def rig(model, **controller):
    loop = {"measure": "y", "drive": "u", "type": "pid", "kc": 0.6, "ti": 30}
    loop = {"measure": "y", "drive": "u", **controller} if controller else loop
    return {
        "name": "bench",
        "period": 1.0,
        "sensors": {"y": {}},
        "actuators": {"u": {"limits": [0, 100], "safe": 0}},
        "setpoints": {"y": {"value": 50, "limits": [0, 100]}},
        "controllers": {"law": loop},
        "model": model | {"operating_point": {"u": 40, "y": 50}},
    }


def as_paths(plant, delay):
    path = {"num": plant.num[0][0].tolist(), "den": plant.den[0][0].tolist(), "delay": delay}
    return {"type": "linear", "paths": [{"input": "u", "output": "y", **path}]}


STEP = {
    "duration": 400,
    "settled": True,
    "events": [{"at": 10, "setpoint": {"y": 55}}, {"at": 200, "plant": {"load": {"u": 3}}}],
}


@pytest.mark.parametrize("form", sweep([rotated], [rotated, control.ss]))
@pytest.mark.parametrize(
    ("name", "controller"),
    [
        ("two lags", {}),
        ("direct", {}),
        ("integrator and lag", {"type": "pid", "kc": 2, "ti": 80}),
        ("lag", {"type": "gmc", "tau": 20, "xi": 1}),
        ("integrator", {"type": "gmc", "tau": 20, "xi": 1}),
        ("two lags", {"type": "constrained-inverse", "tau": 10}),
        *((name, {"type": "mpc"}) for name in ("two lags", "inverse", "oscillating", "direct")),
        *((name, {"type": "mpc"}) for name in ("integrator and lag", "unstable")),
    ],
)
@pytest.mark.thinned(2)
def test_it_is_controlled_and_guarded_as_the_same_linear_model_is(name, controller, form):
    models = section(form(PLANTS[name]), delays=2.5), as_paths(PLANTS[name], 2.5)
    own, other = (rigd.simulate(rig(model, **controller), STEP) for model in models)
    assert own.columns["y"][-1] == pytest.approx(55, abs=0.2) and not own.trips
    np.testing.assert_allclose(own.columns["y"], other.columns["y"], atol=0.02)


def test_the_guards_find_a_probe_that_has_fallen_out_by_it():
    scenario = {
        "duration": 600,
        "settled": True,
        "events": [{"at": 5, "fault": {"y": 30}}],
    }
    models = section(control.ss(PLANTS["two lags"])), as_paths(PLANTS["two lags"], 0)
    own, other = (rigd.simulate(rig(model), scenario).trips for model in models)
    assert own and [(t["cause"], t["t"]) for t in own] == [(t["cause"], t["t"]) for t in other]


def test_a_cold_start_takes_its_initial_reading_and_an_event_another_matrix():
    data = merged(rig(section(rotated(PLANTS["two lags"]))), {"plant": {"initial": {"y": 10}}})
    doubled = (2 * np.array(data["model"]["b"])).tolist()
    events = [{"at": 0, "output": {"u": 45}}, {"at": 300, "plant": {"b": doubled}}]
    y = rigd.simulate(data, {"duration": 600, "mode": "manual", "events": events}).columns["y"]
    assert [y[0], y[300], y[600]] == pytest.approx([10, 60, 70], abs=0.01)


@pytest.mark.parametrize(("tuner", "name"), every_nth(2, [("pid", "two lags"), ("gmc", "lag")]))
def test_check_and_the_tuners_take_it_from_a_file(tuner, name, tmp_path):
    found, keys = [], {"type": "gmc", "tau": 20, "xi": 1} if tuner == "gmc" else {}
    for model in (section(rotated(PLANTS[name]), delays=2), as_paths(PLANTS[name], 2)):
        (file := tmp_path / "bench.toml").write_text(tomlkit.dumps(rig(model, **keys)))
        cli("check", file)
        found.append(json.loads(cli("tune", tuner, file, "--json").stdout)["controllers"])
    assert found[0] == found[1]


def test_the_model_command_takes_one():
    bench = Bench(rig(as_paths(PLANTS["lag"], 1), type="mpc"))
    bench.run(5)
    new = rig(section(control.ss(PLANTS["two lags"])))["model"]
    assert bench.send("model", model=new) is None
    assert bench.run(300)[-1].values["y"] == pytest.approx(50, abs=0.1)
    assert bench.state["model"]["type"] == "state-space"


@pytest.mark.parametrize(
    "keys",
    [
        {"a": -0.1, "b": 0.2, "c": 1, "delays": "3s"},
        {"a": [[-0.1]], "b": [0.2], "c": [1], "d": [[0]], "delays": [3]},
        {"a": [-0.1], "b": [[0.2]], "c": [[1]], "d": 0, "delays": {"u": "3s"}},
        {"a": [[-0.1]], "b": [[0.2]], "c": [[1]], "delays": [[3]]},
    ],
)
def test_short_forms(keys):
    path = make_rig(rig(section(control.ss(PLANTS["lag"]), **keys))).context.transfer("u", "y")
    assert (path.gain, *path.lags, path.delay) == pytest.approx((2, 10, 3))


def test_a_static_gain_has_no_states():
    model = bind(section(control.ss([], [], [], [[3.0]])), {})
    assert model.output(model.advance(model.steady([2], {}), [2], 1.0), [2]) == [6]
    assert model.transfer(0, 0).gain == 3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"a": [[1, 2], [3]]}, "model.a: its rows differ in length"),
        ({"a": [[1, 2, 3], [4, 5, 6]]}, "model.a: is 2 by 3; it should be 2 by 2"),
        ({"b": [[1, 2]]}, "model.b: is 1 by 2; it should be 2 by 1, with a row for each state"),
        ({"c": [1, 2, 3]}, "model.c: is a list of 3; it should be 1 by 2"),
        ({"d": [1, 2]}, "model.d: is a list of 2"),
        ({"a": [[1, "x"], [0, 1]]}, r"model.a\[0\]\[1\]: .* should be a number"),
        ({"a": [[float("nan"), 0], [0, 1]]}, "finite"),
        ({"a": [[1e200, 0], [0, 1]]}, "scale the states"),
        ({"a": np.eye(101).tolist()}, "101 states"),
        ({"delays": [1, 2]}, "model.delays: .* one for each input"),
        ({"delays": {"v": 1}}, 'model.delays.v: unknown input "v"'),
        ({"delays": -1}, "model.delays"),
        ({"outputs": ["u"]}, "u stands twice"),
        ({"A": [[1]]}, 'did you mean "a"'),
    ],
)
def test_what_is_wrong_is_named(keys, message):
    with pytest.raises(FileError, match=message):
        make_rig(rig(section(control.ss(PLANTS["two lags"]), **keys)))
