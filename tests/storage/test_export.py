"""An export is whole, across restarts and records, or says what it lacks."""

import io
import json
import os
import random
from pathlib import Path

import pandas
import pytest

from rigd.cli.records import export
from rigd.errors import FileError, UsageError
from rigd.mqtt.query import Query
from rigd.storage import places, sample_table
from rigd.storage.answering import answer
from rigd.storage.blocks import Labels
from rigd.storage.catalogue import read_columns
from rigd.text import clock
from tests.support.programs import rigd
from tests.support.recorded import Recorded, as_format_1, lose, rewrite

BEGAN = 1_700_000_000.0


def run(folder, at, count=100, name="water-heater", **options):
    bench = Recorded(folder / name / "record.sqlite", BEGAN + at, controller="pid", **options)
    for _ in range(count):
        bench.step()
    bench.close()
    return folder / name / "record.sqlite"


@pytest.fixture
def pc(tmp_path, monkeypatch):
    """The user's folder and the service's, neither of them named."""
    monkeypatch.delenv("RIGD_STATE_DIR")
    monkeypatch.delenv("SUDO_USER", raising=False)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    monkeypatch.setattr(places, "SERVICE_FOLDER", tmp_path / "service")
    monkeypatch.setattr(places, "SERVICE_RIGS", tmp_path / "etc")
    return tmp_path / "rigd", tmp_path / "service"


@pytest.fixture
def exported(capsys):
    def read(start=None, end=None, rig="water-heater", to="csv", **options):
        dates = (None if at is None else clock(BEGAN + at) for at in (start, end))
        export(
            rig,
            None if "run" not in options else options.pop("run"),
            *dates,
            **{to: Path("-")},
            **options,
        )
        out, err = capsys.readouterr()
        return pandas.read_csv(io.StringIO(out)), err

    return read


def seconds(frame):
    return (frame["time"] - BEGAN).tolist()


@pytest.mark.parametrize("service_is_newer", [True, False])
def test_both_records_are_listed_and_the_newest_run_is_taken(
    pc, exported, capsys, service_is_newer
):
    older, newer = pc if service_is_newer else pc[::-1]
    run(older, 0)
    path = run(newer, 1000, 50)
    export("water-heater", as_json=True)
    listed = json.loads(capsys.readouterr().out)
    assert sorted(each["samples"] for each in listed) == [50, 100]
    frame, said = exported()
    assert seconds(frame) == [*range(1000, 1050)]
    assert str(path) in said and "newest of 2 runs" in said
    assert len(read_columns("water-heater", None, None, None, None)[1]["t"]) == 50
    assert seconds(exported(every=True)[0]) == [*range(100), *range(1000, 1050)]
    with pytest.raises(UsageError, match=f"2 records have a run 1; choose with .*{newer}"):
        exported(run=1)


def test_a_range_spans_restarts_with_every_channel_of_every_run(pc, exported, tmp_path):
    run(pc[0], 0, sensors={"flow": {"median": 3}})
    run(pc[0], 110, sensors={"spare": {"unit": "K", "formula": "temperature + 273"}})
    run(pc[1], 220, sensors={"spare": {"unit": "°F", "formula": "1.8 * temperature + 32"}})
    frame, said = exported(50, 250)
    assert (
        frame["t"].tolist()
        == seconds(frame)
        == [*range(50, 100), *range(110, 210), *range(220, 251)]
    )
    counts = frame[["temperature", "flow.raw", "spare (K)", "spare"]].count().tolist()
    assert counts == [181, 50, 100, 31]
    assert said.count("restarted") == 2 and "only some of the runs have" in said
    assert seconds(exported(50)[0])[-1] == 319 and seconds(exported(None, 115)[0])[0] == 0
    assert exported(0, 300, to="events")[0]["t"].unique().tolist() == [0, 110, 220]
    export("water-heater", every=True, plot=tmp_path / "all.png")
    assert (tmp_path / "all.png").stat().st_size
    with pytest.raises(UsageError, match="no samples in that range"):
        exported(101, 105, to="events")


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.thinned(2)
def test_a_range_has_just_its_samples_however_the_clock_was_set(pc, exported, monkeypatch, seed):
    monkeypatch.setattr(sample_table, "ROWS_AT_ONCE", 50)
    chance, times = random.Random(seed), []
    for at in (0, 230):
        bench = Recorded(pc[0] / "water-heater/record.sqlite", BEGAN + at, controller="pid")
        jump = chance.randrange(1, 200)
        for tick in range(200):
            bench.began += chance.choice([-300, -30, 20, 500]) * (tick == jump)
            times.append(bench.step().t + bench.began - BEGAN)
        bench.close()
    if seed % 2:
        as_format_1(bench.recording.path)
    for _ in range(15):
        start, end = sorted(chance.sample(times, 2))
        frame, said = exported(start, end)
        assert seconds(frame) == [time for time in times if start <= time <= end]
        assert frame["t"].is_monotonic_increasing and "lost" not in said


@pytest.mark.parametrize(
    ("start", "end", "told"),
    [
        (0, 99, "20 samples before"),
        (50, 99, "were lost"),
        (0, 50, "were lost"),
        (60, 99, ""),
        (0, 39, ""),
    ],
)
def test_samples_that_the_range_lacks_are_named(pc, exported, start, end, told):
    lose(run(pc[0], 0), 40, 59)
    said = exported(start, end)[1]
    assert told in said and ("note" in said) == bool(told)


def test_a_damaged_file_beside_the_record_is_named(pc, exported):
    run(pc[0], 0).write_bytes(b"no database" * 999)
    run(pc[0], 200)
    assert ".damaged-" in exported(0, 300)[1]


def test_a_record_that_cannot_be_read_is_not_passed_over(pc, exported, capsys):
    run(pc[0], 0)
    run(pc[1], 200).write_bytes(b"no database" * 999)
    with pytest.raises(FileError, match="cannot be read as a record"):
        exported()
    with pytest.raises(FileError, match="cannot be read as a record"):
        export(as_json=True)
    assert len(json.loads(capsys.readouterr().out)) == 1


@pytest.mark.parametrize("installed", ["water-heater", "kiln"])
def test_a_closed_service_folder_is_not_passed_over(pc, exported, monkeypatch, tmp_path, installed):
    run(pc[0], 0)
    run(pc[1], 200, name=installed)
    (tmp_path / "etc").mkdir()
    (tmp_path / f"etc/{installed}.toml").touch()
    listing = Path.iterdir

    def closed(folder):  # The tests may run as root, whom no mode keeps out.
        if folder == pc[1]:
            raise PermissionError(13, os.strerror(13))
        return listing(folder)

    monkeypatch.setattr(Path, "iterdir", closed)
    if installed == "kiln":
        assert "cannot be read, and is left out" in exported()[1]
    else:
        with pytest.raises(FileError, match=f"adduser.*--state-dir {pc[0]}"):
            exported()
    assert len(exported(state_dir=pc[0])[0]) == 100


@pytest.mark.parametrize("in_format", [as_format_1, Path])
def test_an_unconfirmed_output_is_marked_in_exports_and_history(pc, exported, tmp_path, in_format):
    bench = Recorded(pc[0] / "water-heater/record.sqlite", BEGAN, controller="pid")
    for count, failures in ((4500, {}), (2, {"heater": "no answer"}), (498, {})):
        bench.failures = failures
        bench.run(count)
    bench.close()
    path = in_format(bench.recording.path)
    frame, said = exported()
    assert frame.index[frame["heater.reason"] == "unconfirmed"].tolist() == [4500, 4501]
    assert "heater is unconfirmed in 2 samples" in said
    export("water-heater", plot=tmp_path / "plot.png")

    def ask(kind):
        return json.loads(answer(path, Query("0" * 32, 1, kind, BEGAN - 1, BEGAN + 6000)))

    trend = ask("trend")["columns"]
    marked = [
        at - BEGAN for at, on in zip(trend["time"], trend["unconfirmed:heater"], strict=True) if on
    ]
    assert marked and all(abs(at - 4500) < 10 for at in marked)
    assert "unconfirmed:heater" in ask("samples")["names"]


def test_an_export_replaces_neither_the_record_nor_a_files_permissions(tmp_path):
    path, target = run(tmp_path, 0), tmp_path / "private.csv"
    assert "the record itself" in rigd("export", path, "--csv", path, code=2).stderr
    assert "named twice" in rigd("export", path, "--csv", target, "--events", target, code=2).stderr
    target.touch(0o600)
    rigd("export", path, "--csv", target)
    assert (target.stat().st_mode & 0o777, len(pandas.read_csv(target))) == (0o600, 100)


def test_a_range_says_where_the_record_ends_and_what_a_wrong_clock_hides(pc, exported):
    rewrite(run(pc[0], 0), lambda block: block.time.put(range(40, 60), block.time[40:60] + 9e6))
    said = exported(-50, 500)[1]
    assert "20 samples before" in said and "clock was set" in said
    assert "no samples before" in said and "no samples after" in said


def test_a_fit_takes_no_unconfirmed_output_for_the_plants_input(tmp_path):
    bench = Recorded(path := tmp_path / "record.sqlite", BEGAN, mode="manual")
    for level in (10, 20):
        bench.send("output", values={"heater": level})
        bench.run(300)
    bench.close()
    fit = "identify", path, "--input", "heater", "--output", "temperature", "--json"
    before = json.loads(rigd(*fit).stdout)["gain"]

    def asked_for_nothing(block):  # The heater stayed as it was.
        block.stored[-1, 400:500] = 0
        block.which[400:500] = len(block.labels)
        block.labels.append(Labels("manual", reasons=(("heater", "unconfirmed", ""),)))

    rewrite(path, asked_for_nothing)
    after = rigd(*fit)
    assert "heater is unconfirmed in 100 samples" in after.stderr
    assert json.loads(after.stdout)["gain"] == pytest.approx(before, rel=0.01)
