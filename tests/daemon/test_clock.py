import asyncio
import time

import pytest

from rigd.daemon.realtime.clock import LEAD, Grid


@pytest.fixture(
    params=[(True, LEAD), (True, 0.0), (False, 0.0)], ids=["lead", "timerfd", "portable"]
)
async def grid(request):
    precise, lead = request.param
    made = Grid(0.01, time.monotonic_ns(), lead, precise)
    yield made
    made.close()


async def test_no_tick_comes_early_or_twice(grid):
    ticks = []
    for _ in range(15):
        ticks.append(await grid.wait())
        assert time.monotonic_ns() >= grid.due(ticks[-1])
    assert ticks == sorted(set(ticks))


async def test_after_an_overrun_the_missed_ticks_are_skipped(grid):
    first = await grid.wait()
    time.sleep(0.1)  # noqa: ASYNC251
    assert await grid.wait() >= first + 10


async def test_an_interrupt_ends_the_wait_and_keeps_the_grid():
    grid = Grid(3600, time.monotonic_ns())
    assert await grid.wait() == 0
    asyncio.get_running_loop().call_soon(grid.interrupt)
    assert await grid.wait() is None
    grid.close()
