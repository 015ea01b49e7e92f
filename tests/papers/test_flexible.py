"""Giovanini: what the examples' `[expect]` cannot say."""

import pytest

import rigd
from rigd.control import flexible
from simplant.transfer import Transfer


def test_the_cancellation_design_with_the_reduced_predictor(monkeypatch):
    """A rig file has one model for both, so the unreduced path is handed to the design here."""
    design, true = flexible.design_auxiliary, Transfer(2, (6, 17), delay=10)
    monkeypatch.setattr(
        flexible, "design_auxiliary", lambda _, *rest: design(true, *rest[:-1], "cancellation")
    )
    assert rigd.simulate("flexible").metrics["y"]["iae"] == pytest.approx(21.54, rel=0.003)


@pytest.mark.parametrize(
    ("watched", "controller", "ends_at"),
    [("u1", "split-range", 2.125), ("u2", "early-share", 2.747)],
)
def test_an_integral_that_stops_on_one_input_falls_short(monkeypatch, watched, controller, ends_at):
    applied = flexible.Flexible.applied

    def stopping_on_one(self, outputs, cut):
        before = self._pi.i
        applied(self, outputs, {})
        if cut.get(watched, 0) * self._pi.added > 0:
            self._pi.i = before

    monkeypatch.setattr(flexible.Flexible, "applied", stopping_on_one)
    result = rigd.simulate("flexible", "flexible-full-range", controller)
    assert result.metrics["y"]["final"] == pytest.approx(ends_at, abs=0.01)
