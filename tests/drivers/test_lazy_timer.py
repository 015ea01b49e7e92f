import asyncio
import math
import random
import time

import pytest

from drivers.lazy_timer import LazyTimer
from tests.support.virtual import in_virtual_time


@pytest.mark.parametrize("seed", range(5))
def test_it_expires_when_an_ordinary_timer_would(seed):
    async def run():
        chance, lazy, plain = random.Random(seed), [], []
        timer, handle = LazyTimer(lambda: lazy.append(time.monotonic())), None
        for _ in range(300):
            when = time.monotonic() + chance.choice([0.25, 1.25, 3.25, math.inf])
            if chance.random() < 0.3:
                timer.expect(when)
            else:
                timer.set(when)
                if handle:
                    handle.cancel()
                if when < math.inf:
                    handle = asyncio.get_running_loop().call_at(when, plain.append, when)
            await asyncio.sleep(chance.choice([0, 0.5, 1, 2]))
        return lazy, plain

    lazy, plain = in_virtual_time(run())
    assert len(plain) > 30 and lazy == pytest.approx(plain, abs=1e-3, rel=0)
