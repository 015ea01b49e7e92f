import pytest

from rigd.core.clamp import Clamp
from tests.support.soak import rigs, soak


@pytest.mark.parametrize("index", range(4))
def test_no_write_leaves_the_clamps(index):
    modes = soak(rigs()[index], 20_000 if index < 2 else 8000, seed=index)
    assert all(modes[mode] > 200 for mode in ("off", "manual", "auto", "tripped")), modes
    assert all(modes[cause] for cause in ("sensor", "actuator", "mismatch")), modes


def test_the_soak_notices_a_clamp_that_leaks(monkeypatch):
    monkeypatch.setattr(Clamp, "move", lambda self, demand, _: (self.applied | demand, {}))
    with pytest.raises(AssertionError):
        soak(rigs()[0], 2000, seed=0)
