"""Whatever a plug-in does to the mappings that it is given stays with it."""

import contextlib

import pytest

from rigd.control.registry import CONTROLLERS
from rigd.extend import Controller, ControllerParams
from tests.support.bench import Bench
from tests.support.procedures import rig

LOOP = {"measure": "y", "drive": "u"}


class Tidy(Controller):
    Params = ControllerParams

    def use(self, *mappings):
        pass

    def start(self, now, how):
        context = self.context
        self.use(*now, how.slopes, context.limits, context.rates, context.setpoints)
        self.use(context.intervals, context.gaps, context.units, context.sections)

    def inherit(self, old, now, how):
        self.use(*now, how.slopes)

    def step(self, now):
        self.use(*now)
        self.demand, self.inner = {"u": 200.0}, {"p": 1.0}
        return self.demand

    def terms(self):
        return self.inner

    def applied(self, outputs, cut):
        self.use(outputs, cut, self.demand, self.inner)


class Careless(Tidy):
    def use(self, *mappings):
        for each in mappings:
            with contextlib.suppress(TypeError):
                each |= dict.fromkeys([*each, "y"], -1.0)


def trace(kind, controllers, monkeypatch):
    monkeypatch.setitem(CONTROLLERS._built_in, "own", f"{__name__}:{kind}")
    bench = Bench(rig(controller="top", controllers=controllers))
    samples = bench.run(3)
    assert bench.send("select", controller="other") is None
    samples += bench.run(60)
    return samples, bench.events, bench.state, bench.rig.context.limits


@pytest.mark.parametrize(
    "top", [{"type": "own", **LOOP}, {"type": "multiloop", "loops": ["member"]}]
)
def test_samples_trips_and_state_are_as_under_a_tidy_one(top, monkeypatch):
    own = {"type": "own", **LOOP}
    controllers = {"top": top, "member": own, "other": own}
    tidy = trace("Tidy", controllers, monkeypatch)
    assert tidy[2]["trips"][0]["cause"] == "interlock.hot"
    assert trace("Careless", controllers, monkeypatch) == tidy
