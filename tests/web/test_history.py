import csv
import math

import numpy as np
import pytest

from rigd.thinning import thinned
from rigd.web.history import AT, MOST_SAMPLES, History
from rigd.web.table import Page, as_csv
from rigd.web.timeline import Timeline


def everything(history):
    return history.between(-math.inf, math.inf)


def test_it_keeps_the_newest_samples_and_then_stops_growing():
    history, sizes = History(), []
    for step in range(1, 3 * MOST_SAMPLES + 1):
        history.add({AT: step, "y": -step})
        if step % MOST_SAMPLES == 0:
            sizes.append(history.nbytes)
    assert sizes[1] == sizes[2]
    kept = everything(history)
    assert MOST_SAMPLES <= len(kept[AT]) < 1.02 * MOST_SAMPLES
    assert np.array_equal(kept["y"], -np.arange(history.oldest, 3 * MOST_SAMPLES + 1))
    assert history.between(100_000, 100_002)[AT].tolist() == [100_001, 100_002]
    assert len(history.between(5, 10)[AT]) == len(history.between(1e5, 9e4)[AT]) == 0


def test_columns_come_and_go():
    history = History()
    for step, row in enumerate([{"a": 1}, {"a": None, "b": 2}, {"a": 3}]):
        history.add({AT: step, **row})
    np.testing.assert_equal(everything(history)["a"], [1, math.nan, 3])
    np.testing.assert_equal(everything(history)["b"], [math.nan, 2, math.nan])


def test_names_that_never_repeat_cost_bounded_memory():
    history = History()
    for step in range(700):
        history.add({AT: step} | {f"{step}.{n}": 1.0 for n in range(32)})
    assert history.nbytes < 9e6
    assert sum(column.nbytes for column in everything(history).values()) <= 16e6
    assert everything(history)[AT][-1] == 699


def test_thinning_keeps_spikes_flags_and_order():
    at = np.arange(36_000) / 10
    y, flag = np.random.default_rng(1).normal(size=len(at)), np.full(len(at), math.nan)
    y[12_345], y[23_456], y[777], flag[777] = 50, -50, math.nan, 1
    few = thinned({AT: at, "y": y, "flag": flag, "fall": -at}, AT, step := 7.2, 1)
    assert len(few[AT]) <= 1002
    assert np.all(np.diff(few[AT]) > 0)
    assert np.array_equal(few["fall"], -few[AT])
    assert abs(few[AT][np.argmax(few["y"])] - 1234.5) <= step
    assert (few["y"].min(), few["y"].max()) == (-50, 50)
    assert np.all(np.abs(few[AT][few["flag"] == 1] - 77.7) <= step) and (few["flag"] == 1).any()


def test_csv_has_every_digit_and_no_formula():
    history = History()
    for step in range(3000):
        level = None if step == 1 else step / 3
        history.add({AT: step, "time": 1e9 + step, "t": step, "mode": 2, 'sensor:=a,"b': level})
    columns, event = everything(history), {"message": "a;=1\n+2", "by": "\t@SUM(A1)"}
    page = Page(list(columns), columns, [(1, event)])
    header, *rows = csv.reader(b"".join(as_csv(page, True)).decode().splitlines())
    assert header == ["time", "t", "mode", "'=a,\"b", "event", "by"]
    assert rows[1] == ["1000000001.0", "1.0", "auto", "", "a,=1 +2", "'@SUM(A1)"]
    assert [float(row[3]) for row in rows[2:]] == [step / 3 for step in range(2, 3000)]


@pytest.mark.parametrize("jump", [3600, -3600])
def test_a_jump_of_the_rigs_wall_clock_moves_no_sample(jump):
    timeline = Timeline()
    placed = [timeline.place(t, 1e9 + t + jump * (t > 4), 50.0 + t) for t in range(10)]
    assert placed == pytest.approx(range(50, 60))


def test_samples_that_were_held_up_keep_their_spacing_and_their_age():
    timeline = Timeline()
    timeline.place(0, 0, 100)
    placed = [timeline.place(t, t, 108) for t in range(1, 9)]
    assert placed == pytest.approx(range(101, 109), abs=0.01)


def test_a_restart_a_suspend_and_a_paused_clock_all_end_in_the_present():
    timeline = Timeline()
    timeline.place(500, 500, 100)
    assert timeline.place(0, 520, 120) == 120
    assert timeline.place(1, 1520, 1120) == pytest.approx(1120)
    lags = [2000 + t - timeline.place(t, 1519 + t, 2000 + t) for t in range(2, 20)]
    assert lags[0] > 800 and lags[-1] == 0
