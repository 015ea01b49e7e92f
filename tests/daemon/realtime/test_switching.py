import sys

import pytest

from rigd.daemon.realtime.switching import LONG, SHORT, SwitchInterval

CROWD = [0.1] * 100


@pytest.fixture
def interval():
    before = sys.getswitchinterval()
    sys.setswitchinterval(SHORT)
    yield SwitchInterval()
    sys.setswitchinterval(before)


@pytest.mark.parametrize(
    ("periods", "threads", "expected"),
    [
        (CROWD, False, LONG),
        (CROWD, True, SHORT),
        ([*CROWD, 0.01], False, SHORT),
        ([0.1] * 8, False, SHORT),
        ([0.002], False, SHORT),
    ],
)
def test_only_a_crowd_of_slow_rigs_makes_other_threads_wait(interval, periods, threads, expected):
    interval.allow_for(periods, threads)
    interval.adjust(records_are_behind=False)
    assert sys.getswitchinterval() == pytest.approx(expected, abs=2e-6)


def test_records_that_are_behind_do_not_wait(interval):
    interval.allow_for(CROWD, has_driver_threads=False)
    seen = []
    for behind in (False, True, False):
        interval.adjust(behind)
        seen.append(sys.getswitchinterval())
    assert seen == pytest.approx([LONG, SHORT, LONG], abs=2e-6)
