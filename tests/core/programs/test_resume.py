"""A kill at every sample, through the state's file and back."""

import json
import random
import time

import pytest

from rigd.core.core import UNSAVED, Core
from rigd.core.registry import make_command
from rigd.files.load import make_rig
from rigd.storage.handover import Handover
from rigd.storage.state import StateFile
from tests.support.procedures import RIG, rig
from tests.support.sweeps import sweep

ON, OFF = {"outputs": {"pump": 1}}, {"outputs": {"pump": 0}}
READINGS = {"y": 0.0, "aux": 1.0}


class Run:
    """A daemon's part: it saves ahead of a dose, and otherwise only when `lag` allows."""

    def __init__(self, rig, saved, now):
        self.rig, self.core, self.now, self.tick = rig, Core(rig, saved), now, 0
        self.on_disk, self.pumped, self.events = None, [], []

    def step(self, *commands, save=True, slow=False):
        core = self.core
        self.sample = core.step(self.tick, READINGS, commands, time=self.now)
        doses = [name for each in core.resumable for name in each.doses]
        if (doses or save) and not slow:
            self.on_disk = core.saved()
        core.written(dict.fromkeys(doses, UNSAVED) if slow else {})
        self.pumped.append(core.outputs["pump"])
        self.events += core.take_events()
        self.tick, self.now = self.tick + 1, self.now + 1

    def finish(self):
        while self.step() or self.core.progress is not None:
            pass
        return self

    def rows(self):
        found = {e["index"]: e["row"] for e in self.events if e["type"] == "result"}
        return {
            each["index"]: each["row"] for e in self.events for each in e.get("rows", ())
        } | found


@pytest.fixture
def restart(tmp_path, monkeypatch):
    monkeypatch.setattr("rigd.storage.state.write_atomically", lambda p, data: p.write_bytes(data))

    def again(saved, old, now, new=None):
        monkeypatch.setattr(time, "time", lambda: now)
        StateFile(tmp_path / "state.json", old).write(saved)
        return Run(new or old, StateFile(tmp_path / "state.json", new or old).restore().saved, now)

    return again


def begun(rig, steps, **keys):
    run = Run(rig, {}, 1e9)
    run.step(make_command("procedure", {"steps": steps, "resume_within": 600, **keys}))
    return run


def random_steps(dice, depth=0):
    steps = []
    for _ in range(dice.randint(1, 2)):
        kind = dice.choice(
            ["dose", "long dose", "ramp", "measure", "until"] + ["block"] * 3 * (depth < 3)
        )
        seconds = dice.randint(1, 3)
        if kind == "block":
            loop = dice.choice([{"repeat": 2}, {"for_each": {f"v{depth}": [1, "count"]}}])
            steps.append(loop | {"steps": random_steps(dice, depth + 1)})
        elif "dose" in kind:
            steps += [ON | {"soak": seconds}, *[{"soak": 2}] * (kind != "dose"), OFF | {"soak": 1}]
        elif kind == "ramp":
            level = {"y": dice.randint(0, 1)}
            steps.append({"mode": "auto", "to": level, "ramp": seconds, "outputs": {"u": 0}})
        elif kind == "measure":
            counted = {"count": "count + 1", "own": "2 * count"}
            steps.append({"let": counted, "soak": seconds, "measure": ["count"]})
        else:
            steps.append({"until": f"elapsed >= {seconds}"})
    return steps


def doses(pumped):
    return [len(run) for run in "".join(str(int(u)) for u in pumped).split("0") if run]


def plain(rows):
    return {
        n: {k: v for k, v in row.items() if k not in ("t", "interrupted")}
        for n, row in rows.items()
    }


@pytest.mark.parametrize("seed", range(1, sweep(4, 60)))
def test_after_a_kill_at_any_sample_it_goes_on_and_no_dose_is_given_twice(seed, restart):
    dice, bench = random.Random(seed), make_rig(RIG)
    steps = [{"repeat": 2, "steps": [*random_steps(dice, 1), ON | {"soak": 3}, OFF | {"soak": 1}]}]
    keys = {"finally": [{"soak": 2, "measure": "count"}]}
    whole, run = begun(bench, steps, **keys).finish(), begun(bench, steps, **keys)
    while run.core.progress is not None:
        # The pump keeps its last value until its watchdog stops it, here until the restart.
        outage = dice.choice([0, 0, 1, 4])
        after = restart(run.on_disk, bench, run.now + outage).finish()
        assert after.events[-2]["status"] == "finished"
        assert plain(run.rows() | after.rows()) == plain(whole.rows())
        if outage == 0:
            assert doses(run.pumped + after.pumped) == doses(whole.pumped)
        else:
            given = doses(run.pumped + after.pumped)
            assert len(given) == len(doses(whole.pumped))
            assert all(a <= b for a, b in zip(given, doses(whole.pumped), strict=True))
            assert sum(given) >= sum(whole.pumped) - outage
        run.step(save=dice.random() < 0.4)


def test_it_is_in_the_same_place_with_the_same_outputs(restart):
    bench = make_rig(RIG)
    step = {"mode": "auto", "to": {"y": "level"}, "outputs": {"valve": "level"}, "ramp": 10}
    run = begun(bench, [{"for_each": {"level": [2, 8]}, "steps": [step]}])
    for _ in range(15):
        run.step()
    after = restart(run.on_disk, bench, run.now + 300)
    after.step()
    assert (after.sample.mode, after.sample.setpoints, after.sample.outputs["valve"]) == (
        "auto",
        {"y": 5},
        5,
    )
    assert after.core.places == run.core.places


def test_a_dose_that_waits_for_the_disk_is_given_whole_and_trips_nothing():
    run = begun(make_rig(RIG), [{"soak": 1}, ON | {"soak": 3}, OFF | {"soak": 1}])
    for _ in range(6):
        run.step(slow=True)
    assert run.core.reasons["pump"]["code"] == "unconfirmed"
    assert run.finish().pumped == [0] * 7 + [1, 1, 1, 0, 0]


@pytest.mark.parametrize(
    ("keys", "outage", "changes", "why"),
    [
        ({}, 700, {}, "over its `resume_within`"),
        ({"resume_within": None}, 1, {}, "no `resume_within`"),
        ({"resume_within": None}, 1, {"start": "auto"}, "no `resume_within`"),
        ({}, 1, {"actuators": {"valve": {"limits": [0, 4]}}}, "outside its limits"),
    ],
)
def test_otherwise_the_rig_stays_safe_and_says_why(keys, outage, changes, why, restart):
    run = begun(
        make_rig(RIG), [{"mode": "auto", "outputs": {"valve": "5 * aux"}, "soak": 99}], **keys
    )
    after = restart(run.on_disk, run.rig, run.now + outage, make_rig(rig(**changes)))
    after.step()
    assert (after.sample.mode, set(after.sample.outputs.values())) == ("off", {0})
    assert why in after.core.alarms["program"]


@pytest.mark.parametrize("start", ["off", "auto"])
def test_its_own_resume_within_is_enough(start, restart):
    run = begun(make_rig(rig(start=start)), [{"outputs": {"valve": 5}, "until": "y > 1"}])
    assert run.core.resumable
    after = restart(run.on_disk, run.rig, run.now + 30)
    after.step()
    assert (after.sample.mode, after.sample.outputs["valve"]) == ("manual", 5)


def test_the_run_on_follows_a_procedure_that_ends_as_it_resumes(restart):
    cooled = make_rig(rig(actuators={"valve": {"run_on": {"after": "pump", "for": 5}}}))
    run = begun(cooled, [{"outputs": {"valve": 4, "pump": 1}, "soak": 2}])
    after, valve = restart(run.on_disk, cooled, run.now + 3), []
    for _ in range(8):
        after.step()
        valve.append(after.sample.writes["valve"])
    assert (valve, sum(after.pumped), after.sample.mode) == ([4] * 5 + [0] * 3, 0, "off")


def test_on_a_dead_disk_no_dose_is_given_and_finally_runs():
    vent = {"finally": [{"outputs": {"valve": 10}, "until": "y > 1", "timeout": 2}]}
    run, valve = begun(make_rig(RIG), [{"soak": 1}, ON | {"soak": 3}, OFF], **vent), []
    for _ in range(30):
        run.step(slow=True)
        valve.append(run.core.outputs["valve"])
    assert (sum(run.pumped), valve.count(10), run.sample.mode) == (0, 2, "off")
    assert "the state cannot be saved, so pump" in run.core.alarms["program"]


def test_a_damaged_place_is_not_resumed(restart):
    run = begun(make_rig(RIG), [{"repeat": 2, "steps": [ON | {"soak": 99}]}])
    saved = json.loads(json.dumps(run.on_disk))
    saved["programs"][0]["place"]["engine"]["frames"][0]["index"] = 5
    after = restart(saved, run.rig, run.now)
    after.step()
    assert (after.sample.mode, "does not fit" in after.core.alarms["program"]) == ("off", True)


def test_an_abort_outlasts_a_kill_within_finally(restart):
    run = begun(make_rig(RIG), [{"soak": 99}], then="hold", **{"finally": [{"soak": 5}]})
    run.step(make_command("abort", {}))
    after = restart(run.on_disk, run.rig, run.now).finish()
    assert (after.events[-2]["status"], after.sample.mode) == ("aborted", "off")


@pytest.mark.parametrize("start", ["resume", "auto"])
@pytest.mark.parametrize("killed_at", [1, 2, 3, 4, 20])
def test_a_routine_does_not_feed_again_after_a_restart(start, killed_at, restart):
    feed = {"steps": [ON | {"soak": 3}, OFF | {"soak": "6h"}]}
    run = Run(make_rig(rig(start=start, routines={"feed": feed})), {"mode": "auto"}, 1e9)
    for _ in range(killed_at):
        run.step(save=False)
    after = restart(run.on_disk, run.rig, run.now)
    for _ in range(10):
        after.step()
    assert (after.sample.mode, sum(run.pumped + after.pumped)) == ("auto", 3)


def test_what_a_procedure_has_left_on_hold_returns(restart):
    run = begun(make_rig(RIG), [{"mode": "auto", "outputs": {"u": 7, "valve": 2}}], then="hold")
    after = restart(run.on_disk, run.rig, run.now + 5000)
    after.step(), after.step()
    assert after.sample.outputs == {"u": 7, "pump": 0, "valve": 2}


def test_an_install_hands_no_running_procedure_to_the_service(tmp_path):
    run = begun(make_rig(RIG), [ON | {"soak": 99}])
    run.on_disk["programs"][0]["time"] = time.time()
    StateFile(own := tmp_path / "own/state.json", run.rig).write(run.on_disk)
    Handover(
        "bench", own, target := tmp_path / "service/bench/state.json", own.read_bytes()
    ).carry_out()
    after = Run(run.rig, StateFile(target, run.rig).restore().saved, time.time())
    after.step()
    assert (after.sample.mode, after.pumped) == ("off", [0])
