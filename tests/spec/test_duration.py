import random

import numpy as np
import pytest

from rigd.files.load import make_rig
from rigd.spec.declare import Declared, Invalid, param, parse
from rigd.spec.duration import in_words, seconds, time_of


class Timed(Declared):
    wait: float | None = param("A time.", None, unit="s", gt=0, le=86400)
    lags: list[float] = param("Times.", [], unit="s")
    delays: float | dict[str, float] = param("By channel.", 0.0, unit="s")
    soak: float | str = param("A time or a formula.", 0.0, unit="s")
    gain: float = param("No time.", 1.0)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("90s", 90),
        ("20min", 1200),
        ("1.1h", 3960),
        ("14d", 1209600),
        ("250ms", 0.25),
        ("1h30min", 5400),
        (" 2 hours 5 s ", 7205),
        ("1e3", 1000),
        ("0.5", 0.5),
    ],
)
def test_a_time_is_read_exactly(text, expected):
    assert seconds(text) == expected


@pytest.mark.parametrize(
    "text", ["", "h", "-5s", "1,5h", "1:30", "5 months", "1h30", "5s1h", "1h1h", "nan", "1e999"]
)
def test_other_text_is_refused_with_examples(text):
    with pytest.raises(ValueError, match="20min"):
        seconds(text)


def test_each_parameter_in_seconds_takes_units():
    data = {"wait": "2min", "lags": [3, "1h"], "delays": {"a": "1.5s"}, "soak": "1min"}
    expected = {"wait": 120, "lags": [3, 3600], "delays": {"a": 1.5}, "soak": 60, "gain": 1}
    assert parse(Timed, data).model_dump() == expected


def test_a_formula_in_place_of_a_time_is_left_alone():
    assert parse(Timed, {"soak": "2 * s"}).soak == "2 * s"


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"wait": "soon"}, 'wait: "soon" is not allowed; it should be seconds, or a time such'),
        ({"lags": ["1x"]}, r"lags\[0\]: .* a time such as"),
        ({"wait": "2d"}, "less than or equal to 86400"),
        ({"wait": "0s"}, "greater than 0"),
        ({"gain": "2s"}, "should be a number"),
    ],
)
def test_errors_name_the_key_and_the_remedy(data, message):
    with pytest.raises(Invalid, match=message):
        parse(Timed, data)


def test_the_schema_marks_a_time_and_keeps_its_bounds():
    properties = Timed.model_json_schema()["properties"]
    assert properties["wait"]["duration"] is True
    assert properties["wait"]["anyOf"][0]["maximum"] == 86400
    assert "duration" not in properties["gain"]


@pytest.mark.parametrize(
    ("time", "words"),
    [(0.25, "0.25 s"), (45, "45 s"), (59.7, "1 min"), (5400, "1 h 30 min"), (1209600, "14 d")],
)
def test_a_time_in_words(time, words):
    assert in_words(time) == words


def test_a_rig_with_units_is_the_same_rig_as_with_seconds():
    def rig(minute):
        path = {"input": "u", "output": "y", "gain": 1, "lags": [minute], "delay": minute}
        return make_rig(
            {
                "name": "1h",
                "period": minute,
                "sensors": {"y": {"unit": "1min", "smooth": minute, "stale_after": minute}},
                "actuators": {"u": {"limits": [0, 1], "safe": 0, "relay": {"min_on": minute}}},
                "setpoints": {"y": {"value": 0.5}},
                "interlocks": {"hot": {"sensor": "y", "above": 2, "for": minute}},
                "controllers": {
                    "pid": {"type": "pid", "measure": "y", "drive": "u", "kc": 1, "ti": minute}
                },
                "trips": {"deadman": minute},
                "model": {"type": "linear", "paths": [path]},
                "plant": {"sensor_lag": minute, "paths": [path]},
            }
        )

    assert rig("1min").data == rig(60).data
    assert rig("1min").data["name"] == "1h"


@pytest.mark.parametrize("period", [0.002, 0.007, 0.1, 1 / 3, 1.0000000005, 3600.0])
def test_a_sample_has_the_same_time_alone_and_in_a_column(period):
    ticks = [*range(100), *random.Random(1).sample(range(round(3e7 / period)), 2000)]
    column = np.round(np.array(ticks) * period, 9)
    assert [time_of(tick, period) for tick in ticks] == column.tolist()


def test_a_sample_time_shows_no_rounding_error():
    assert [time_of(3, 0.1), time_of(100, 0.07), time_of(864_003, 0.1)] == [0.3, 7.0, 86400.3]
