import json
import re
import shlex
import tomllib

import pytest

from rigd import simulate
from rigd.files import shipped
from rigd.files.load import load_rig
from tests.support.programs import ROOT, rigd

METHODS = ["pid", "flexible", "switching", "gmc", "common-pi"]
RIG = """# Bench 3.
name = "oven"
period = 1.0  # the module is slow

[sensors.y]
[actuators.u]
limits = [0, 100]
safe = 0

[setpoints.y]
value = 20

# From a step test.
[model]
type = "linear"
paths = [{ input = "u", output = "y", gain = 0.8, lags = [30], delay = 2.5 }]
"""


@pytest.fixture
def oven(tmp_path):
    path = tmp_path / "oven.toml"
    path.write_text(RIG)
    return path


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.thinned(2)
def test_the_output_pasted_into_a_rig_without_a_controller_runs(tune, oven, method):
    done = tune(method, oven)
    assert "warning" not in done.err
    oven.write_text(f"{RIG}\n{done.out}")
    result = simulate(oven, {"duration": 600})
    assert result.controller == method
    assert not result.trips
    assert not load_rig(oven).warnings
    assert result.metrics["y"]["final"] == pytest.approx(20, rel=0.01)


def test_every_tuner_writes_what_its_json_says_and_keeps_the_comments(tune, oven):
    written = {}
    for method in METHODS:
        found = json.loads(tune(method, oven, "--write", "--json").out)
        assert list(found) == ["controllers", "figures", "notes", "warnings"]
        written |= found["controllers"]
    text = oven.read_text()
    assert tomllib.loads(text)["controllers"] == written
    assert load_rig(oven).selected == "pid"
    assert text.replace('controller = "pid"\n', "").startswith(RIG)


def test_a_retune_replaces_the_gains_and_keeps_the_other_keys(tune, oven):
    section = '[controllers.main]\ntype = "pid"\nmeasure = "y"\ndrive = "u"\nfilter = 0.3\n'
    oven.write_text(f"{RIG}{section}kp = 1\nki = 0.1\n")
    tune("pid", oven, "--write", "--method", "iae")
    table = load_rig(oven).data["controllers"]["main"]
    assert table["filter"] == 0.3
    assert table.keys() - {"type", "measure", "drive", "filter", "weight"} == {"kc", "ti", "td"}


def test_a_second_controller_comes_with_the_line_that_selects_the_first(tune, oven):
    tune("pid", oven, "--write")
    assert 'controller = "pid"' in tune("switching", oven).err
    assert "[controllers.slow]" in tune("pid", oven, "--controller", "slow").out


def test_a_rig_without_a_model_takes_models_from_a_file(tune, oven, tmp_path):
    oven.write_text(RIG.partition("# From")[0])
    models = tmp_path / "models.toml"
    models.write_text("period = 1\n[models]\na = { lags = [30] }\nb = { gain = 1.2, lags = [33] }")
    tune("common-pi", oven, "--models", models, "--write")
    assert load_rig(oven).controllers["common-pi"].c > 0
    assert "has no [model]" in tune("pid", oven, code=2).err
    models.write_text("period = 2\n[models]\na = { lags = [30] }")
    assert "period of 2 s" in tune("common-pi", oven, "--models", models, code=2).err
    models.write_text("period = 1\n[models]\na = { a = [1, -0.9], b = [1, 1] }\nb = { lag = 3 }")
    problems = tune("common-pi", "--models", models, code=2).err
    assert "models.a: b must start with 0" in problems
    assert 'models.b.lag: unknown key "lag"; did you mean "lags"?' in problems


@pytest.mark.parametrize(
    ("command", "code", "message"),
    [
        ("pid water-heater --write", 2, "is shipped with rigd"),
        ("pid water-heater --controller inverse", 2, "has the type constrained-inverse"),
        ("pid water-heater --measure temprature", 2, 'did you mean "temperature"'),
        ("pid water-heater --controller a.b", 2, "no usable name"),
        ("pid water-heater --gain-margin 3", 2, "is for --method iae"),
        ("pid water-heater --closed-loop-time nan", 2, "is not a time"),
        ("pid pressure-tank --measure pressure,flow --drive inlet", 2, "one --drive for each"),
        ("switching switching-lag --gain-margin 0.5", 2, "from 1 to 100"),
        ("switching switching-lag --set kc=1", 2, "cannot change kc"),
        ("flexible flexible --set lamda1=2", 2, 'did you mean "lambda1"'),
        ("flexible flexible --set lambda1=-2", 2, "greater than 0"),
        ("flexible switching-integrator", 1, "does not settle"),
        ("gmc switching-second-order", 1, "relative order 2"),
        ("common-pi", 2, "give a RIG"),
        ("common-pi switching-integrator", 1, "does not settle"),
        ("common-pi water-heater --at flwo=40", 2, 'did you mean "flow"'),
        ("common-pi water-heater --at flow=fast", 2, "should be a number"),
        ("common-pi water-heater --at flow=500", 1, "cannot hold the set-points at flow=500"),
        ("common-pi evaporator --plot regions.bmp", 2, "cannot plot"),
    ],
)
def test_mistakes_are_named(tune, command, code, message):
    done = tune(*command.split(), code=code)
    assert message in " ".join(done.err.replace("│", "").split())
    assert done.out == ""


@pytest.mark.parametrize("method", METHODS)
def test_each_help_has_an_example(tune, method):
    assert f"Example: rigd tune {method} " in tune(method, "--help").out


@pytest.mark.parametrize(
    "command",
    ["pid water-heater", "pid pressure-tank", "flexible flexible", "common-pi evaporator"],
)
@pytest.mark.thinned(2)
def test_shipped_rigs_run_their_scenario_with_what_the_tuner_writes(tune, tmp_path, command):
    method, name = command.split()
    copy = tmp_path / f"{name}.toml"
    copy.write_bytes(shipped.rigs()[name].read_bytes())
    assert "warning" not in tune(method, copy, "--write").err
    result = simulate(copy, name, method)
    assert not result.trips
    for sensor in result.rig.setpoints:
        wanted = result.columns[f"{sensor}.setpoint"][-1]
        assert result.metrics[sensor]["final"] == pytest.approx(wanted, rel=0.01)


def test_the_output_in_the_manual_is_the_real_one():
    manual = (ROOT / "docs" / "tuning.md").read_text()
    command, shown = re.search(r"```console\n\$ rigd (.*?)\n(.*?)```", manual, re.DOTALL).groups()
    assert rigd(*shlex.split(command)).stdout == shown


def test_a_closed_loop_time_may_have_a_unit(tune):
    flags = "--method", "lambda", "--closed-loop-time", "1.5min", "--json"
    figures = json.loads(tune("pid", "water-heater", *flags).out)["figures"]
    assert figures["pid"]["closed_loop_time"] == 90
