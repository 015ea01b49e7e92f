"""A record by the wall clock, and its replay, across restarts and gaps."""

import json
import shutil

import numpy as np
import pytest

from rigd.mqtt.query import Query, read_query
from rigd.storage.answering import answer
from tests.support.programs import rigd
from tests.support.recorded import Recorded, as_format_1, lose, rewrite, without_extra

BEGAN = 1.7e9
SPIKE, BAD = 7001, 2345


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """9,000 s, an outage of 100 s, and 3,000 s with a filter more."""
    path, keep = tmp_path_factory.mktemp("night") / "record.sqlite", {"keep_days": 9000}
    bench = Recorded(path, BEGAN, controller="pid", record=keep)
    for tick in range(9000):
        bench.step(readings={SPIKE: {"flow": 99.0}, BAD: {"flow": float("nan")}}.get(tick))
    bench.send("stop", by="operator@bench")
    bench.close()
    bench = Recorded(
        path, BEGAN + 9100, controller="pid", record=keep, sensors={"flow": {"median": 3}}
    )
    bench.run(3000)
    bench.close()
    return path


@pytest.fixture(scope="module", params=[1, 2])
def record(request, night):
    """In each format."""
    return night if request.param == 2 else as_format_1(shutil.copy(night, night.with_stem("old")))


def ask(record, kind, start=-1e5, end=1e5, after=(0, -1)):
    return json.loads(answer(record, Query("0" * 32, 1, kind, BEGAN + start, BEGAN + end, after)))


def test_thinning_keeps_each_spike_and_shows_the_gap(record):
    found = ask(record, "trend")
    columns = {name: np.array(values, float) for name, values in found["columns"].items()}
    t, step = columns["time"] - BEGAN, found["step"]
    assert len(t) < 2100 and np.all(np.diff(t) > 0) and found["oldest"] == BEGAN
    assert t[columns["sensor:flow"] == 99] == pytest.approx([SPIKE], abs=step)
    assert np.abs(t[columns["bad:flow"] == 1] - BAD).max() <= step
    assert t[np.isnan(columns["sensor:temperature"])] == pytest.approx([9000], abs=0.01)
    assert [e.get("by") for e in found["events"] if e["type"] == "trip"] == ["operator@bench"]


def test_a_zoom_has_every_sample(record):
    columns = ask(record, "trend", 3900, 4100)["columns"]
    assert columns["time"] == [BEGAN + t for t in range(3900, 4101)]
    assert ask(record, "trend", -50, -10) == {"id": 1, "events": [], "oldest": BEGAN}


def test_the_pages_have_each_sample_and_event_once(record):
    times, events, page = [], [], {"after": (0, -1)}
    while "after" in (page := ask(record, "samples", 10, 9500, tuple(page["after"]))):
        assert "raw:flow" in page["names"] or times
        times, events = times + page["columns"]["time"], events + page["events"]
    assert times == [BEGAN + t for t in (*range(10, 9001), *range(9100, 9501))]
    assert [event["type"] for event in events].count("trip") == 1


def test_a_clock_that_was_set_in_mid_run_hides_nothing(tmp_path):
    bench = Recorded(path := tmp_path / "record.sqlite", BEGAN + 5e7, controller="pid")
    bench.run(300)
    bench.began = BEGAN
    bench.run(300)
    bench.close()
    assert ask(path, "trend", 0, 1000)["columns"]["time"] == [BEGAN + t for t in range(300, 600)]


@pytest.mark.parametrize(
    "change",
    [{"asker": "a/#"}, {"kind": "x"}, {"start": 9}, {"end": None}, {"after": [1]}, {"x": 1}],
)
def test_a_query_out_of_shape_is_ignored(change):
    sound = Query("a" * 32, 1, "trend", 0, 5)._asdict()
    assert read_query(json.dumps(sound).encode())
    assert read_query(json.dumps(sound | change).encode()) is None


def test_replay_crosses_restarts(record):
    found = json.loads(rigd("replay", record, "--all", "--json").stdout)
    assert [(run["verdict"], run["samples"]) for run in found["runs"]] == [
        ("identical", 9001),
        ("identical", 3000),
    ]


@pytest.mark.parametrize("controller", ["pid", "inverse", "mpc"])
@pytest.mark.parametrize("lost", [(0, 250), (400, 420)])
@pytest.mark.thinned(2)
def test_replay_goes_on_after_a_gap_and_would_show_a_wrong_output(tmp_path, controller, lost):
    bench = Recorded(path := tmp_path / "record.sqlite", controller=controller)
    bench.run(700)
    bench.send("setpoint", values={"temperature": 32})
    bench.run(200)
    bench.close()

    def after():
        found = json.loads(rigd("replay", path, "--json", code=1).stdout)
        assert (found["verdict"], found["samples"]) == ("gap", lost[0])
        return found["after_gaps"]

    lose(path, *lost)
    (stretch,) = after()
    assert stretch["samples"] > 300 and stretch["deviation"] < 0.05 and not stretch["other_mode"]
    rewrite(path, lambda block: without_extra(block, 700))
    assert after()[0]["deviation"] > 0.1
