"""A crash ends a run-on, or keeps it from beginning. The next start says so."""

import pytest

from rigd.storage.state import StateFile
from tests.support.bench import Bench
from tests.support.procedures import rig

COOLED = {"valve": {"run_on": {"after": "u", "for": 60}}}


def notes_after_a_crash(folder, mode, start="off"):
    bench = Bench(rig(start=start, actuators=COOLED), mode="manual")
    bench.step()
    assert bench.send("output", values={"u": 5, "valve": 4}) is None
    assert (bench.send("stop") if mode == "stop" else bench.send("mode", mode=mode)) is None
    (file := StateFile(folder / "state.json", bench.rig)).write(bench.core.saved())
    return file.restore().notes


@pytest.mark.parametrize(
    ("mode", "said"),
    [
        ("off", "the run-on of valve was cut short"),
        ("manual", "rigd ended in manual: if valve was on, its run-on after u was cut short"),
        ("auto", "rigd ended in auto: if valve was on, its run-on after u was cut short"),
    ],
)
def test_it_says_that_the_run_on_was_cut_short(tmp_path, mode, said):
    (note,) = notes_after_a_crash(tmp_path, mode)
    assert said in note


@pytest.mark.parametrize(("mode", "start"), [("stop", "off"), ("manual", "resume")])
def test_it_says_nothing_after_a_stop_or_if_the_rig_goes_on(tmp_path, mode, start):
    assert notes_after_a_crash(tmp_path, mode, start) == []
