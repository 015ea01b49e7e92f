import random

import pytest

from rigd.control.support.outlook import Now, Outlook


@pytest.mark.parametrize("seed", range(5))
def test_the_past_is_what_was_added_as_far_back_as_it_has_the_channels(seed):
    rng, outlook, added = random.Random(seed), Outlook(dict.fromkeys("abc", 0), "b", "uv"), []
    outlook.remember(5)
    for number in range(200):
        if number == 5:
            outlook.remember(20)
        sensors = {name: rng.gauss(0, 1e3) for name in "abc" if rng.random() < 0.95}
        added.append(Now(sensors, {"b": rng.random()}, {"u": rng.random(), "v": 0.0}))
        outlook.add(number, *added[-1])
        if rng.random() < 0.7:
            continue
        count, wanted = rng.randrange(1, 30), {*rng.sample("abc", rng.randrange(3))}
        expected = added[-min(count, 20) :]
        while not all(wanted <= each.sensors.keys() for each in expected):
            del expected[0]
        assert outlook.past(count, wanted, ["u"]) == expected


@pytest.mark.parametrize(
    ("readings", "past"),
    [
        ([1, None, None, 4], [1, 1, 1, 4]),
        ([1, None, None, None, 5], [5]),
        ([None, 2, None], [2, 2]),
    ],
)
def test_the_last_good_reading_stands_in_until_it_is_stale(readings, past):
    outlook = Outlook({"y": 2})
    outlook.remember(10)
    for t, y in enumerate(readings):
        outlook.add(t, {} if y is None else {"y": y}, {}, {})
    assert [each.sensors["y"] for each in outlook.past(10, ["y"], [])] == past
