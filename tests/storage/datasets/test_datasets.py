"""Datasets hold what happened in them, and are found again."""

import csv
import io
import json
import os
import random
import shutil
import sys
import time
import tomllib

import numpy as np
import pandas
import pytest
import tomlkit

import rigd
from rigd.cli import datasets as cli
from rigd.cli.records import export
from rigd.core.registry import make_command
from rigd.errors import Refused, UsageError
from rigd.files.load import make_rig
from rigd.mqtt.query import FOREVER, Query
from rigd.storage import ageing, places
from rigd.storage.answering import answer
from rigd.storage.datasets import answers
from rigd.storage.datasets.extract import write_record
from rigd.storage.datasets.finding import choose
from rigd.storage.handover import plan
from rigd.storage.state import StateFile
from rigd.text import clock
from tests.support import procedures
from tests.support.programs import rigd as command_line
from tests.support.recorded import Recorded, as_format_1, lose, stored

BEGAN = 1_700_000_000.0
NOISY = {"plant": {"noise": 0.02}}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "water-heater" / "record.sqlite"


def heater(path, at=0, **options):
    return Recorded(path, BEGAN + at, **{"controller": "pid"} | options)


def event(bench, type, **keys):
    when = {"t": bench.sample.t, "time": bench.began + bench.sample.t}
    bench.recording.add_event({"type": type, "message": "", "kind": "procedure", **when, **keys})


def ask(path, kind, dataset=1, after=(0, -1)):
    payload = answer(path, Query("0" * 32, 1, kind, -FOREVER, FOREVER, after, dataset))
    assert len(payload) < 1_000_000, "the shipped broker would drop it"
    return json.loads(payload)


@pytest.fixture
def night(path):
    """A dataset from 10 s into one run, through a crash and new channels, to 20 s into the next."""
    bench = heater(path)
    bench.run(5)
    bench.send("tune", params={"kc": 1.5})
    bench.run(5)
    bench.begin("night", sample="S-17")
    bench.run(19)
    bench.send("note", text="lid opened", by="operator@bench")
    bench.send("select", controller="inverse")
    bench.run(19)
    bench.recording.flush()
    bench.crash()
    bench = heater(path, 100, sensors={"kelvin": {"unit": "K", "formula": "temperature + 273"}})
    bench.run(21)
    bench.end()
    bench.run(10)
    bench.close()
    return path


def test_it_crosses_a_crash_and_a_change_of_channels(night, tmp_path):
    (found,) = rigd.datasets("water-heater", tmp_path, sample="S-17")
    frame = found.frame()
    assert frame["t"].tolist() == [*range(41), *range(90, 111)]
    assert frame["controller"].tolist() == ["pid"] * 21 + ["inverse"] * 20 + ["pid"] * 21
    counts = frame[["temperature", "kelvin", "terms.p", "terms.reference"]].count()
    assert counts.tolist() == [62, 21, 42, 20]
    assert [(gap["t"], gap["until"], gap["cause"]) for gap in found.gaps] == [(40, 90, "restart")]
    assert found.units.keys() == found.columns.keys()
    assert (found.units["kelvin"], found.units["temperature.setpoint"]) == ("K", "degC")
    assert np.isnan(found.drawn()["temperature"]).sum() == 1


def test_it_has_what_was_in_effect_and_who_did_what(night):
    (found,) = rigd.datasets(night)
    settings = [(s["t"], s["controller"], s["params"]["pid"]["kc"]) for s in found.settings]
    assert settings == [(0, "pid", 1.5), (21, "inverse", 1.5), (90, "pid", 2.04)]
    assert found.settings[0]["model"]["gain"] == 200
    assert [(n["t"], n["message"], n["by"]) for n in found.notes] == [
        (20, "lid opened", "operator@bench")
    ]
    rigs = [make_rig(tomllib.loads(run["rig_file"])) for run in found.runs]
    assert ["kelvin" in rig.sensors for rig in rigs] == [False, True]
    assert (found.version, found.by, found.status) == (
        rigd.__version__,
        "operator@bench",
        "finished",
    )


def test_its_export_is_its_frame_and_it_replays(night):
    text = command_line("export", night, "--dataset", "night", "--csv", "-").stdout
    exported = pandas.read_csv(io.StringIO(text))
    frame = rigd.datasets(night)[0].frame()
    assert list(exported) == list(frame)
    pandas.testing.assert_frame_equal(
        exported[frame.select_dtypes("number").columns], frame.select_dtypes("number")
    )
    found = json.loads(command_line("replay", night, "--dataset", "night", "--json").stdout)
    assert [(run["verdict"], run["samples"]) for run in found["runs"]] == [
        ("identical", 51),
        ("identical", 21),
    ]


def test_a_copy_for_replay_is_exact_and_says_that_it_was_simulated(night, tmp_path):
    as_format_1(night).parent.rename(folder := tmp_path / "water-heater@sim")
    cli.add(str(folder / night.name), "late", "20", "30", run=1)
    cli.copy(str(folder / night.name), "late", copy := tmp_path / "late.sqlite", for_replay=True)
    assert (
        "all 31 samples are identical" in command_line("replay", copy, "--dataset", "late").stdout
    )
    assert [(each.simulated, len(each.columns["t"])) for each in rigd.datasets(copy)] == [
        (True, 11)
    ]


def test_a_crashed_record_is_read_whole_where_nothing_can_be_written(path, tmp_path, monkeypatch):
    bench = heater(path)
    bench.step()
    bench.begin("last words")
    for _ in range(2):
        bench.run(5)
        bench.recording.flush()
    stick = shutil.copytree(path.parent, tmp_path / "stick", ignore=shutil.ignore_patterns("*-shm"))
    bench.close()
    monkeypatch.setattr(os, "access", lambda _, mode: mode != os.W_OK)
    assert len(rigd.datasets(stick / path.name)[0].columns["t"]) == 11
    assert len(list(stick.iterdir())) == 2
    with pytest.raises(rigd.FileError, match="cannot be written"):
        cli.tag(str(stick / path.name), "last words", ["a=b"])


def test_a_copy_needs_neither_the_rigs_drivers_nor_pandas(night, tmp_path, monkeypatch):
    cli.copy(str(night), "night", copy := tmp_path / "night.sqlite")
    (original,), (copied,) = rigd.datasets(night), rigd.datasets(copy)
    frame, whole = (
        original.frame(),
        [getattr(original, key) for key in ("events", "settings", "runs")],
    )
    shutil.rmtree(night.parent)
    monkeypatch.setitem(sys.modules, "rigd.files.load", None)
    pandas.testing.assert_frame_equal(copied.frame(), frame)
    assert [copied.events, copied.settings, copied.runs] == whole and copied.gaps == original.gaps
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(UsageError, match="pip install pandas"):
        copied.frame()


@pytest.mark.parametrize("page_bytes", [1, 3000])
def test_the_pages_of_a_query_add_up_to_it(night, tmp_path, monkeypatch, page_bytes):
    monkeypatch.setattr(answers, "_PAGE_BYTES", page_bytes)
    page, items = {"after": (0, -1)}, []
    while "after" in page:
        items += (page := ask(night, "extract", after=tuple(page["after"])))["items"]
    write_record(tmp_path / "sent.sqlite", items)
    (original,), (sent,) = rigd.datasets(night), rigd.datasets(tmp_path / "sent.sqlite")
    pandas.testing.assert_frame_equal(sent.frame(), original.frame())
    assert (sent.events, sent.settings) == (original.events, original.settings)


def test_the_dashboard_gets_its_description_and_its_trend(night):
    about, trend = ask(night, "dataset"), ask(night, "dataset-trend")["columns"]
    assert (about["dataset"]["tags"], about["truncated"], len(about["runs"])) == (
        {"sample": "S-17"},
        [],
        2,
    )
    drawn = [t for t, y in zip(trend["t"], trend["sensor:temperature"], strict=True) if y]
    assert drawn == [*range(41), *range(90, 111)] and len(trend["t"]) == 63
    assert {"setpoint:temperature", "output:heater", "term:p"} < trend.keys()
    assert "no dataset 9" in ask(night, "dataset", 9)["error"]


def test_answers_fit_the_broker_however_long_the_notes(path):
    bench = heater(path)
    bench.step()
    bench.begin("talk")
    for _ in range(300):
        bench.send("note", text="𝄞" * 2000)
    bench.close()
    assert ask(path, "dataset")["truncated"] == ["events"]
    assert all(ask(path, kind) for kind in ("events", "samples", "trend", "extract"))


def test_lost_and_missed_samples_are_gaps(path):
    bench = heater(path)
    bench.step()
    bench.begin("rough")
    bench.run(30)
    bench.step(skip=9)
    bench.close()
    lose(path, 10, 19)
    (found,) = rigd.datasets(path)
    gaps = [(gap["t"], gap["until"], gap["cause"]) for gap in found.gaps]
    assert gaps == [(9, 20, "lost"), (30, 40, "missed")] and "still open" in found.caveats[0]


def test_a_clock_that_is_set_does_not_move_its_ends(path):
    bench = heater(path)
    bench.run(10)
    bench.begin("then")
    bench.began -= 5000
    bench.send("note", text="inside")
    bench.run(9)
    bench.end()
    bench.run(10)
    bench.close()
    (found,) = rigd.datasets(path)
    assert found.columns["t"].tolist() == [*range(11)] and len(found.notes) == 1


def test_an_open_one_goes_on_in_a_new_file(path):
    bench = heater(path)
    bench.run(5)
    bench.begin("long", sample="S-1")
    bench.run(5)
    bench.recording.flush()
    shutil.rmtree(path.parent)
    bench.run(5)
    bench.end()
    bench.close()
    (found,) = rigd.datasets(path, sample="S-1")
    assert found.columns["t"].tolist() == [6, 7, 8, 9, 10]
    assert found.gaps[0]["cause"] == "deleted" and found.settings[0]["controller"] == "pid"


def test_an_install_ends_the_open_one_and_says_so(path, tmp_path):
    bench = heater(path)
    bench.step()
    bench.begin("commissioning")
    bench.run(5)
    bench.close()
    StateFile(path.with_name("state.json"), bench.rig).write(bench.core.saved())
    said = plan("water-heater", [tmp_path], tmp_path / "service").carry_out()
    assert "dataset commissioning ends here" in said
    assert [(d.status, d.ended) for d in rigd.datasets(path)] == [("interrupted", BEGAN + 5)]


def test_only_one_is_open_by_hand(path):
    bench = heater(path)
    bench.step()
    with pytest.raises(Refused, match="no dataset was begun"):
        bench.end()
    bench.begin("first")
    with pytest.raises(Refused, match="first is open"):
        bench.begin("second")
    bench.close()


def test_a_name_that_repeats_is_never_resolved_in_silence(path, tmp_path):
    bench = heater(path)
    for sample in ("S-17", "S-18", "007"):
        bench.run(5)
        bench.begin("sweep", sample=sample)
        bench.end()
    bench.close()
    known = rigd.datasets(state_dir=tmp_path)
    with pytest.raises(UsageError, match=r"(?s)3 datasets match.*sweep@1.*S-17.*sweep@3"):
        choose(known, "sweep")
    assert [choose(known, name).id for name in ("sweep@2", "sweep@last")] == [2, 3]
    assert [cli.pick(str(path), ["sweep"], ["sample=007"], None)[0].id] == [3]
    for name, said in (("swep", 'did you mean "sweep"'), ("sweep@9", "there is no dataset")):
        with pytest.raises(UsageError, match=said):
            choose(known, name)
    assert rigd.datasets(path, sample="7") == rigd.datasets(path, other="S-17") == []


def test_namesakes_in_two_records_are_told_apart_by_their_folders(tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("RIGD_STATE_DIR")
    monkeypatch.delenv("SUDO_USER", raising=False)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    monkeypatch.setattr(places, "SERVICE_FOLDER", tmp_path / "service")
    for at, folder in enumerate(("rigd", "service")):
        bench = heater(tmp_path / folder / "water-heater/record.sqlite", 100 * at)
        bench.step()
        bench.begin("sweep")
        bench.close()
    with pytest.raises(UsageError, match="choose one with --state-dir"):
        cli.pick("water-heater", ["sweep@1"], None, None)
    cli.list_()
    assert capsys.readouterr().out.endswith(f"{tmp_path / 'service'}\n")


def test_one_is_added_tagged_noted_and_removed_afterwards(night, tmp_path, capsys):
    where = {"state_dir": tmp_path}
    cli.add("water-heater", "both", clock(BEGAN + 45), clock(BEGAN + 104), ["a=1", "b=2"], **where)
    cli.add("water-heater", "early", "2", "4s", run=1, **where)
    cli.tag("water-heater", "both", ["a=3", "c=x=y"], untag=["b"], rename="across", **where)
    for second in (44, 45, 70, 104, 105):
        cli.note("water-heater", ["at", str(second)], clock(BEGAN + second), **where)
    cli.remove("water-heater", "night", **where)
    across, early = rigd.datasets("water-heater", tmp_path)
    assert (across.name, across.tags) == ("across", {"a": "3", "c": "x=y"})
    assert (across.columns["time"] - BEGAN).tolist() == [*range(45, 51), *range(100, 105)]
    assert [note["message"] for note in across.notes] == ["at 45", "at 70", "at 104"]
    assert (early.columns["time"] - BEGAN).tolist() == [2, 3, 4]
    assert sum(map(len, stored(night).values())) == 82
    for words in (
        ("none", clock(BEGAN + 60), clock(BEGAN + 70)),
        ("back", "9", "3"),
        ("", "1", "2"),
    ):
        with pytest.raises(UsageError):
            cli.add("water-heater", *words, **where)
    for when, said in ((BEGAN - 9, "before the record"), (time.time() + 99, "in the future")):
        with pytest.raises(UsageError, match=said):
            cli.note("water-heater", ["no"], clock(when), **where)
    capsys.readouterr()
    cli.list_(**where)
    assert [line.split()[1] for line in capsys.readouterr().out.splitlines()[1:]] == [
        "across@2",
        "early@3",
    ]


@pytest.mark.parametrize(
    ("verb", "keys", "said"),
    [
        ("dataset", {"action": "begin"}, "name: is needed"),
        ("dataset", {"action": "begin", "name": "x" * 101}, "limit of 100"),
        ("dataset", {"action": "begin", "name": "a\x1b[2J"}, "control character"),
        ("dataset", {"action": "begin", "name": "a", "tags": {"k": 1}}, "tags"),
        ("dataset", {"action": "begin", "name": "a", "tags": {"k": "v" * 201}}, "limit of 200"),
        (
            "dataset",
            {"action": "tag", "name": "a", "tags": dict.fromkeys(map(str, range(33)), "v")},
            "limit of 32",
        ),
        ("dataset", {"action": "end", "tags": {"k": "v"}}, "not taken by end"),
        ("dataset", {"action": "add", "name": "a", "from": 2, "to": 1}, "swap them"),
        ("note", {"text": " "}, "empty"),
        ("note", {"text": "x" * 2001}, "limit of 2000"),
    ],
)
def test_a_bad_command_names_its_fault(verb, keys, said):
    with pytest.raises(Refused, match=said):
        make_command(verb, keys)


def test_programs_that_overlap_keep_their_own_results_through_a_crash(path, tmp_path):
    bench = heater(path)
    bench.run(3)
    for name in ("a", "b"):
        data = {"name": name, "steps": [{"soak": 9}], "tags": {}}
        event(bench, "program", name=name, status="started", tags={"of": name}, data=data)
    bench.run(4)
    event(bench, "result", name="a", index=0, row={"label": "=1+1", "t": 6.0, "y.mean": 1.5})
    event(bench, "result", name="b", index=0, row={"label": "other", "t": 6.0})
    bench.recording.flush()
    bench.crash()
    bench = heater(path, 20)
    bench.step()
    lost = {"index": 1, "elapsed": 4.5, "row": {"label": "lost", "t": 6.5, "y.mean": None}}
    event(bench, "program", name="a", status="resumed", rows=[lost])
    bench.run(5)
    event(bench, "program", name="a", status="finished")
    bench.run(5)
    bench.close()
    a, b = rigd.datasets(path)
    assert [(d.status, d.columns["t"][-1]) for d in (a, b)] == [
        ("finished", 23),
        ("interrupted", 4),
    ]
    assert [(row["label"], row["t"]) for row in a.results] == [("=1+1", 4), ("lost", 4.5)]
    assert tomllib.loads(b.procedure) == {"format": 1, "name": "b", "steps": [{"soak": 9}]}
    export(str(path), names=["a"], results=tmp_path / "results.csv")
    rows = list(csv.DictReader(io.StringIO((tmp_path / "results.csv").read_text())))
    assert [(row["label"], row["y.mean"]) for row in rows] == [("'=1+1", "1.5"), ("lost", "")]


def test_a_procedure_makes_one_with_its_steps_variables_and_results(path):
    bench = Recorded(path, BEGAN, data=procedures.RIG, mode="off")
    bench.run(7)
    step = {
        "label": "=to {level};@x",
        "outputs": {"valve": "level"},
        "soak": 3,
        "measure": ["valve"],
    }
    steps = [{"for_each": {"level": [2, "top"]}, "steps": [step | {"let": {"count": "count + 1"}}]}]
    source = "# Mine.\n" + tomlkit.dumps({"parameters": {"top": 3}, "steps": steps})
    keys = {
        "source": source,
        "parameters": {"top": 4},
        "name": "grid",
        "steps": steps,
        "tags": {"sample": "S-17"},
        "by": "operator@bench",
    }
    assert bench.send("procedure", **keys) is None
    bench.run(20)
    bench.close()
    (found,) = rigd.datasets(path, sample="S-17")
    assert (found.name, found.status, found.by) == ("grid", "finished", "operator@bench")
    assert found.columns["step"].tolist()[:6] == ["=to 2;@x"] * 3 + ["=to 4;@x"] * 3
    assert found.columns["count"].tolist() == [1, 1, 1, 2, 2, 2, 2]
    assert [(row["t"], row["valve.mean"]) for row in found.results] == [(3, 2), (6, 4)]
    assert found.procedure == source.replace("top = 3", "top = 4.0")
    exported = command_line("export", path, "--dataset", "grid", "--csv", "-").stdout
    assert ',"\'=to 2;@x"' in exported
    assert "identical" in command_line("replay", path, "--dataset", "grid").stdout


def test_a_rig_with_only_sensors_has_them_too(path):
    logger = {"name": "logger", "period": 1.0, "sensors": {"step": {"unit": "mm"}}}
    bench = Recorded(path, BEGAN, data=logger | {"plant": {"fixed": {"step": 3}}}, mode="off")
    bench.step()
    bench.begin("watch")
    bench.run(4)
    bench.close()
    (found,) = rigd.datasets(path)
    assert list(found.columns) == ["t", "time", "mode", "step", "controller", "rigd.step"]
    assert ask(path, "dataset-trend")["columns"]["sensor:step"] == [3] * 5
    assert make_rig(tomllib.loads(found.rig_file)).sensors.keys() == {"step"}


def test_an_experiment_makes_one_that_identify_takes(path):
    bench = heater(path, mode="manual")
    bench.send("output", values={"heater": 3})
    bench.run(300)
    assert bench.send("experiment", kind="step", amplitude=1, duration=200, baseline=0) is None
    bench.run(220)
    bench.send("output", values={"heater": 9})
    bench.run(100)
    bench.close()
    (found,) = rigd.datasets(path)
    assert (found.kind, found.status, found.columns["t"][-1]) == ("step", "finished", 200)
    fit = "identify", path, "--dataset", found.name, "--input", "heater", "--output", "temperature"
    fitted = json.loads(command_line(*fit, "--json").stdout)
    assert fitted["gain"] == pytest.approx(2.87, rel=0.05) and fitted["rows"] == 202


def test_an_inhibit_shows_in_the_export(path):
    dry = {"sensor": "flow", "below": 30, "action": "inhibit", "actuators": ["heater"]}
    bench = heater(path, interlocks={"dry": dry})
    bench.run(3)
    bench.run(2, readings={"flow": 20.0})
    bench.close()
    frame = pandas.read_csv(io.StringIO(command_line("export", path, "--csv", "-").stdout))
    assert frame["heater.reason"].tolist()[3:] == ["inhibit"] * 2
    assert "dry" in frame["heater.reason_by"][4] and frame["heater"][4] == 0


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.thinned(3)
def test_ageing_deletes_all_that_is_old_but_datasets(path, monkeypatch, seed):
    monkeypatch.setattr(ageing, "_AGE_CHECK_EVERY", -1)
    chance, expected, at = random.Random(seed), [], 0
    monkeypatch.setattr(
        time, "time", lambda: bench.began + bench.tick if "bench" in scope else BEGAN
    )
    scope, is_open = {}, False
    for _ in range(3):
        bench = scope["bench"] = heater(path, at, record={"keep_days": 100 / 86400})
        bench.flush_every = 40
        for _ in range(300):
            now = bench.step().t + at
            if is_open:
                expected[-1].append(now)
            if chance.random() < 0.015:
                bench.end() if is_open else (bench.begin("kept"), expected.append([now]))
                is_open = not is_open
        bench.close()
        at += 310
    found = rigd.datasets(path)
    assert [(each.columns["time"] - BEGAN).tolist() for each in found] == expected
    assert all(each.settings[0]["params"] for each in found)
    kept = {seq + 310 * (run - 1) for run, numbers in stored(path).items() for seq in numbers}
    near = {now + step for each in expected for now in each for step in (-1, 0, 1)}
    assert set(range(820, 920)) <= kept <= near | set(range(819, 920))


def test_a_size_limit_spares_datasets_and_says_when_they_exceed_it(path):
    bench = heater(
        path,
        record={"max_megabytes": 1},
        sensors={f"f{n}": {"formula": f"temperature / {n + 1.1}"} for n in range(40)},
        **NOISY,
    )
    bench.flush_every = 50
    bench.run(100)
    bench.begin("kept")
    bench.run(3600)
    bench.end()
    bench.run(1200)
    bench.recording.flush()
    bench.recording.forecast(0)
    assert "datasets are never deleted" in bench.recording.shortage
    assert len(rigd.datasets(path)[0].columns["t"]) == 3601
    kept = stored(path)[1]
    assert 300 < len([seq for seq in kept if seq > 3700]) < 1000 and kept[0] >= 98
    cli.remove(str(path), "kept")
    bench.run(200)
    bench.close()
    assert path.stat().st_size < 1e6
