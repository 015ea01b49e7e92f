import random

import pytest

from rigd.daemon.realtime.health import Health


@pytest.mark.parametrize("count", [1, 2, 100, 1000, 2345])
def test_the_percentiles_are_of_the_last_thousand_samples(count):
    health, draw = Health(), random.Random(count).randrange
    times = [(draw(500), draw(10**7), draw(20_000)) for _ in range(count)]
    for each in times:
        health.add(0, False, *each)
    report = health.report(0.0, {})
    columns = (sorted(column) for column in zip(*times[-1000:], strict=True))
    for key, column in zip(("late_ms", "compute_ms", "io_ms"), columns, strict=True):
        found = column[len(column) // 2], column[len(column) * 99 // 100], column[-1]
        assert [*report[key].values()] == [micros / 1000 for micros in found]
