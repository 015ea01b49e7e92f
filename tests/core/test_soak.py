import pytest

from rigd.core.clamp import Clamp
from rigd.signals.relay import Contact
from tests.support.soak import soak
from tests.support.soak_rigs import RIGS, soak_rig
from tests.support.sweeps import sweep


@pytest.mark.parametrize("name", RIGS)
def test_no_write_leaves_the_clamps(name):
    modes = soak(soak_rig(name), sweep(6000, 30_000), seed=1)
    assert all(modes[mode] > 200 for mode in ("off", "manual", "auto", "tripped")), modes
    assert all(modes[cause] for cause in ("sensor", "actuator")), modes


def test_the_soak_notices_a_clamp_that_leaks(monkeypatch):
    monkeypatch.setattr(Clamp, "move", lambda self, demand, _: (self.applied | demand, {}))
    with pytest.raises(AssertionError):
        soak(soak_rig("heater"), 2000, seed=0)


def test_the_soak_notices_a_relay_that_does_not_rest(monkeypatch):
    monkeypatch.setattr(Contact, "held_for", lambda self, tick: 10**9)
    with pytest.raises(AssertionError):
        soak(soak_rig("kiln"), 2000, seed=0)
