import asyncio
import contextlib
import gc
import time

import psutil
import pytest

from tests.drivers.bench import Bench, Clock


@pytest.fixture
def clock(monkeypatch):
    made = Clock(time.monotonic)
    monkeypatch.setattr(time, "monotonic", made)
    return made


@pytest.fixture
async def bench(clock, tmp_path):
    """A test fails if it leaves a task or a descriptor behind, or an error in a callback."""
    errors = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: errors.append(context))
    gc.disable()  # Or it would close what the code has forgotten.
    descriptors = psutil.Process().num_fds()
    try:
        async with contextlib.AsyncExitStack() as stack:
            stack.enter_context(clock.ticking())
            yield Bench(clock, tmp_path, stack)
        assert asyncio.all_tasks() == {asyncio.current_task()}
        await clock.until(lambda: psutil.Process().num_fds() <= descriptors)
    finally:
        gc.enable()
    gc.collect(0)
    assert not errors
