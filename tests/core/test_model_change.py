"""A new model, while the rig runs."""

import numpy as np
import pytest

from rigd import FileError
from rigd.files.load import make_rig
from rigd.storage.state import StateFile
from tests.control.rigs import linear, path
from tests.support.bench import Bench

TRUE = {"type": "linear", "paths": [path(gain=2, lags=[20, 5], delay=6)]}


def rig(controller, model):
    data = linear(controller, *TRUE["paths"], limits=(0, 100)) | {"plant": TRUE}
    data["sensors"]["y"], data["setpoints"]["y"] = {}, {"value": 40, "limits": [0, 150]}
    del data["model"]
    return data | ({"model": model} if model else {})


def test_the_guards_get_it_and_an_undo_takes_it_back():
    alarms = []
    for commands in (["heartbeat"], ["model"], ["model", "undo"]):
        bench = Bench(rig({"type": "pid", "kc": 0.3, "ti": 25}, None))
        before = bench.run(400)[-1].outputs["u"]
        for name in commands:
            assert (
                bench.send(
                    name, **{"model": TRUE, "params": {"kc": 0.4}} if name == "model" else {}
                )
                is None
            )
        assert [s.outputs["u"] for s in bench.run(200)] == pytest.approx([before] * 200, abs=0.01)
        assert not bench.state["alarms"]
        bench.run(10, readings={"y": 5.0})
        alarms.append([alarm["cause"] for alarm in bench.state["alarms"]])
    assert alarms == [[], ["mismatch.y"], []]
    assert (bench.state["model"], bench.state["params"]["it"]["kc"]) == (None, 0.3)


def test_mpc_takes_it_without_a_bump_and_then_does_as_if_it_had_always_had_it():
    wrong, errors = {"type": "linear", "paths": [path(gain=3.5, lags=[60], delay=9)]}, []
    for first, then in ((TRUE, TRUE), (wrong, TRUE), (wrong, wrong)):
        bench = Bench(rig({"type": "mpc", "learn": False}, first))
        bench.run(1200)
        assert bench.send("model", model=then) is None
        assert [s.outputs["u"] for s in bench.run(100)] == pytest.approx([20] * 100, abs=0.1)
        bench.send("setpoint", values={"y": 50})
        errors.append(np.abs([s.values["y"] - 50 for s in bench.run(300)]).sum())
    assert errors[1] == pytest.approx(errors[0], rel=0.02) and errors[2] > 1.3 * errors[0]


def test_an_mpc_waits_for_the_first_model():
    data = rig({"type": "pid", "kc": 0.3, "ti": 25}, None)
    data["controllers"]["mpc"] = {"type": "mpc", "measure": "y", "drive": "u"}
    with pytest.raises(FileError, match=r"needs a \[model\]"):
        make_rig(data | {"controller": "mpc"})
    bench = Bench(data)
    bench.run(50)
    assert bench.send("select", controller="mpc") == "invalid"
    assert (bench.send("model", model=TRUE), bench.send("select", controller="mpc")) == (None, None)
    assert bench.send("model", model=None) == "invalid"
    assert bench.run(300)[-1].values["y"] == pytest.approx(40, abs=0.01)
    assert [bench.send("undo") for _ in range(2)] == [None, None] and not bench.causes


@pytest.mark.parametrize("model", [{"type": "nonesuch"}, {"type": "linear", "paths": [path("x")]}])
def test_a_bad_one_changes_nothing(model):
    bench = Bench(rig({"type": "mpc"}, TRUE))
    bench.step()
    before = bench.state
    assert (bench.send("model", model=model, params={"response": 9}), bench.state) == (
        "invalid",
        before,
    )


def test_it_survives_a_restart_unless_the_files_model_was_edited(tmp_path):
    bench = Bench(data := rig({"type": "pid", "kc": 0.3}, None))
    bench.send("model", model=TRUE, by="operator@bench")
    StateFile(file := tmp_path / "state.json", bench.rig).write(bench.core.saved())
    saved, notes = StateFile(file, bench.rig).restore()
    assert (saved["model"], notes, saved["history"][0]["by"]) == (TRUE, [], "operator@bench")
    again = Bench(data, saved=saved)
    assert (again.send("undo"), again.state["model"]) == (None, None)
    edited = {"type": "linear", "paths": [path(lags=[9])]}
    saved, notes = StateFile(file, make_rig(data | {"model": edited})).restore()
    assert saved["model"] == edited and "model was edited" in notes[0]
