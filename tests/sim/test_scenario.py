import io
import math

import pandas
import pytest
from hypothesis import given, settings

import rigd
from rigd.files.load import load_rig
from rigd.sim.scenario import load_scenario
from tests.support.strategies import mutated
from tests.support.sweeps import sweep

EVERYTHING = {
    "duration": 30,
    "settled": True,
    "events": [
        {"at": 2, "setpoint": {"temperature": 35}},
        {"at": 4, "select": "pid", "tune": {"controller": "pid", "params": {"kc": 2}}},
        {"at": 6, "mode": "manual", "output": {"heater": 1.5}},
        {"at": 8, "fault": {"temperature": "nan"}, "plant": {"flow": 50}},
        {"at": 9, "fault": {"temperature": "none"}},
        {"at": 10, "stop": True},
        {"at": 11, "mode": "auto"},
        {"at": 12, "reset": {}},
    ],
    "expect": {"trips": [1, 1], "refused": [1, 1], "heater": {"final": [0, 0]}},
}


def test_each_event_takes_effect_in_the_sample_at_its_time():
    result = rigd.simulate("water-heater", EVERYTHING)
    columns = result.columns
    assert columns["temperature.setpoint"][1:3].tolist() == [30, 35]
    assert columns["mode"][[5, 6, 10, 11, 12]].tolist() == [
        "auto",
        "manual",
        "tripped",
        "tripped",
        "off",
    ]
    assert (columns["heater"][6], columns["flow"][7], columns["flow"][8]) == (1.5, 60, 50)
    assert [math.isnan(y) for y in columns["temperature"][7:10]] == [False, True, False]
    assert result.misses == []


def test_csv_has_a_row_per_sample_and_is_what_pandas_gets():
    result, file = rigd.simulate("water-heater", EVERYTHING), io.StringIO()
    result.write_csv(file)
    read = pandas.read_csv(io.StringIO(file.getvalue()))
    assert list(read) == [
        "t",
        "mode",
        "temperature",
        "temperature.setpoint",
        "feed_temperature",
        "flow",
        "heater",
    ]
    assert read["t"].tolist() == list(range(31))
    pandas.testing.assert_frame_equal(read, pandas.DataFrame(result.columns), check_dtype=False)


def test_metrics_agree_with_the_columns():
    result = rigd.simulate("water-heater", controller="pid")
    frame = pandas.DataFrame(result.columns)
    error = frame["temperature.setpoint"] - frame["temperature"]
    assert result.metrics["temperature"]["iae"] == pytest.approx(error.abs().sum())
    assert result.metrics["temperature"]["ise"] == pytest.approx((error**2).sum())
    assert result.metrics["heater"]["travel"] == pytest.approx(frame["heater"].diff().abs().sum())
    assert result.metrics["heater"]["saturation_time"] == frame["heater"].isin([0, 10]).sum()
    first = result.metrics["temperature"]["steps"][0]
    assert first["overshoot"] == pytest.approx(-error[100:400].min() / 5 * 100)
    assert (
        first["settling_time"] == error[100:400].abs().gt(0.1).loc[lambda out: out].index[-1] - 99
    )


def test_a_missed_expectation_names_the_figure():
    expect = {
        "temperature": {"iae": [0, 1], "steps": [{"overshoot": [0, 1]}, {"overshoot": [0, 1]}]}
    }
    first, second = rigd.simulate("water-heater", {"duration": 200, "expect": expect}).misses
    assert first.startswith("temperature.iae is ") and first.endswith("expected 0 to 1")
    assert second == "temperature.steps[1].overshoot has no value; expected 0 to 1"


def test_all_mistakes_of_a_scenario_come_together():
    events = [
        {"at": 1, "setpiont": {"temperature": 35}},
        {"at": 2, "setpoint": {"temprature": 35}},
        {"at": 99, "stop": True},
        {"at": 3, "plant": {"flwo": 1}},
        {"at": 4, "fault": {"heater": "nan"}},
    ]
    scenario = {
        "duration": 10,
        "setled": True,
        "events": events,
        "expect": {"temperature": {"overshot": [0, 1]}},
    }
    with pytest.raises(rigd.FileError) as caught:
        rigd.simulate("water-heater", scenario)
    text = str(caught.value)
    assert len(text.splitlines()) == 7
    for word in ("settled", "setpoint", "temperature", "flow", "overshoot"):
        assert f'did you mean "{word}"' in text


def test_noise_is_seeded():
    def run(seed):
        scenario = {"duration": 50, "plant": {"noise": 0.1, "seed": seed}}
        return rigd.simulate("water-heater", scenario).columns["temperature"].tolist()

    assert run(1) == run(1) != run(2)


def test_any_changed_scenario_gives_a_scenario_or_a_clear_error():
    rig = load_rig("water-heater")

    @settings(max_examples=sweep(100, 300))
    @given(mutated(EVERYTHING))
    def check(data):
        try:
            assert load_scenario(rig, data).duration > 0
        except rigd.FileError as error:
            assert error.problems

    check()
