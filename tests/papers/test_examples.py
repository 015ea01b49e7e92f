"""The shipped examples carry the reference figures of each paper in their `[expect]`."""

import json

import pytest
from typer.testing import CliRunner

import rigd
from rigd.cli.app import make_app
from rigd.files import shipped
from rigd.files.load import load_rig
from rigd.sim.examples import EXAMPLES
from rigd.sim.rehearsal import rehearse
from tests.support.sweeps import every_nth

PAPER_RIGS = [name for name, file in shipped.rigs().items() if file.parent.name == "papers"]
#: The baselines that are there to be compared with, and the alarm that each earns.
POOR = {
    ("heater-strong", "pid"): {"oscillation.temperature"},
    ("heater-mismatch", "pid-sharp"): {"oscillation.temperature"},
    **{
        (f"flexible{name}", "primary-only"): {"offset.y"}
        for name in ("", "-opposing-load", "-full-range", "-frozen-up", "-frozen-down")
    },
    **{
        ("flexible-frozen-down", one_sided): {"offset.y"}
        for one_sided in ("flexible", "split-range", "half-share", "robust", "preventive")
    },
}


def alarms(result):
    causes = {e["cause"] for e in result.events if e["type"] == "alarm"}
    return {each for each in causes if each.startswith(("mismatch", "offset", "oscillation"))}


def command(*words):
    return CliRunner().invoke(make_app("examples"), ["examples", *map(str, words)])


@pytest.mark.parametrize("name", EXAMPLES)
def test_meets_its_figures(name):
    for result in EXAMPLES[name].run():
        assert len(result.expected) > 1
        assert not result.misses
        assert alarms(result) == POOR.get((name, result.controller), set())


@pytest.mark.parametrize(("name", "controller"), every_nth(4, POOR))
def test_a_baseline_that_is_alarmed_is_really_poor(name, controller):
    result = rigd.simulate(EXAMPLES[name].rig, name, controller)
    (alarm,) = alarms(result)
    assert {alarm} == POOR[name, controller]
    kind, sensor = alarm.split(".")
    raised = next(e["t"] for e in result.events if e.get("cause") == alarm)
    before = (result.columns["t"] <= raised) & (result.columns["t"] > raised - 30)
    errors = (result.truth[sensor] - result.columns[f"{sensor}.setpoint"])[before]
    assert (abs(errors).min() if kind == "offset" else errors.max() - errors.min()) > 0.1


def test_every_paper_rig_is_an_example_under_its_own_name():
    assert {example.rig for example in EXAMPLES.values()} == set(PAPER_RIGS)
    assert [load_rig(name).name for name in PAPER_RIGS] == PAPER_RIGS


@pytest.mark.parametrize("name", PAPER_RIGS)
def test_only_the_papers_tank_gains_are_warned_of(name):
    warned = [problem.key for problem in load_rig(name).warnings]
    assert warned == ["controllers.gmc-paper.k1"] * (name == "tank-comparison")


@pytest.mark.parametrize("name", PAPER_RIGS)
def test_a_rehearsal_accepts_the_selected_controller(name):
    rig = load_rig(name)
    verdict = rehearse(rig, {}, rig.selected, {})
    assert verdict["rehearsed"]
    assert verdict["ok"], verdict["message"]


def test_the_command_writes_tables_and_plots(tmp_path):
    done = command("bilinear", "--out", tmp_path / "new", "--json")
    assert done.exit_code == 0
    assert len(json.loads(done.stdout)["examples"]["bilinear"]) == 3
    assert "| least-squares | y.iae | 3.10" in (tmp_path / "new" / "tables.md").read_text()
    assert (tmp_path / "new" / "bilinear.png").read_bytes().startswith(b"\x89PNG")


def test_a_missed_figure_fails_the_command(tmp_path, monkeypatch):
    scenario = tmp_path / "evaporator.toml"
    scenario.write_text("duration = 6000\nexpect.steam.final = [5, 6]")
    monkeypatch.setattr(shipped, "scenarios", lambda: {"evaporator": scenario})
    monkeypatch.setattr("rigd.cli.examples.find_spec", lambda name: None)
    done = command("evaporator", "--out", tmp_path)
    assert done.exit_code == 1
    assert "MISSED" in done.stdout
    assert "plots need matplotlib" in done.stderr
    assert "MISSED" in (tmp_path / "tables.md").read_text()


def test_an_unknown_example_is_named(tmp_path):
    assert 'did you mean "bilinear"' in str(command("bilnear", "--out", tmp_path).exception)


def test_a_controllers_own_figure_replaces_the_common_one():
    scenario = {
        "duration": 20,
        "expect": {"y": {"iae": [0, 1], "final": [5, 6]}},
        "expect_with": {"heuristic": {"y": {"iae": [1, 3]}}},
    }
    missed = {c: rigd.simulate("bilinear", scenario, c).misses for c in ("gmc", "heuristic")}
    assert [line.split()[0] for line in missed["gmc"]] == ["y.iae", "y.final"]
    assert [line.split()[0] for line in missed["heuristic"]] == ["y.final"]
    with pytest.raises(rigd.FileError, match=r"expect_with\.gcm: unknown controller"):
        rigd.simulate("bilinear", {"duration": 20, "expect_with": {"gcm": {}}})
