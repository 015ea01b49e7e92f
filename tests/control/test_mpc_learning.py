"""What `mpc` learns of the plant, and what it must not."""

import numpy as np
import pytest

from tests.control.rigs import at, linear, path, play

MODEL = path(gain=2, lags=[30], delay=8)
STEPS = [at(t, setpoint={"y": y}) for t, y in ((5, 4), (150, 0), (300, 5))]


def learnt(duration, *events, gain=1, delay=1, noise=0.01, **law):
    plant = {"paths": [MODEL | {"gain": 2 * gain, "delay": 8 * delay}], "noise": noise}
    return play(linear({"type": "mpc", **law}, MODEL), duration, *events, plant=plant)


def estimates(result):
    return result.terms["u.gain"], result.terms["u.delay"]


@pytest.mark.parametrize(("gain", "delay"), [(1, 1), (1.4, 1.5), (0.6, 1.75), (1.8, 0.6)])
def test_steps_teach_it_the_gain_and_the_delay(gain, delay):
    gains, delays = estimates(learnt(450, *STEPS, gain=gain, delay=delay))
    assert gains[-1] == pytest.approx(gain, rel=0.07)
    assert delays[-1] == pytest.approx(8 * delay, abs=1)


def test_it_pays_and_can_be_turned_off():
    on, off = (learnt(450, *STEPS, gain=1.4, delay=1.5, learn=learn) for learn in (True, False))
    assert [set(each) for each in estimates(off)] == [{1}, {8}]
    assert on.truth["y"][300:].max() - 5 < 0.25 * (off.truth["y"][300:].max() - 5)


def test_the_estimates_stay_within_their_bounds():
    gains, delays = estimates(learnt(450, *STEPS, gain=0.2, delay=3.5))
    assert 0.4 <= gains.min() <= gains.max() <= 2.5
    assert 4 <= delays.min() <= delays.max() <= 20


def test_noise_at_rest_and_load_steps_move_nothing():
    loads = [at(t, plant={"load": {"u": load}}) for t, load in ((900, 3), (1500, -2))]
    for each in estimates(learnt(3000, *STEPS, *loads, gain=1.4, delay=1.5, noise=0.1)):
        assert np.ptp(each[450:]) == 0


@pytest.mark.parametrize("load", [-3, 3])
@pytest.mark.parametrize("when", [0, 5, 20, 40])
def test_a_load_in_the_midst_of_a_step_leads_it_not_astray(when, load):
    result = learnt(450, *STEPS, at(300 + when, plant={"load": {"u": load}}))
    gains, delays = estimates(result)
    assert gains[-1] == pytest.approx(1, abs=0.15)
    assert delays[-1] == pytest.approx(8, abs=2)


def test_a_retune_keeps_what_it_has_learnt():
    retune = at(440, tune={"controller": "it", "params": {"response": 9}})
    gains, delays = estimates(learnt(450, *STEPS, retune, gain=1.4, delay=1.5))
    assert (gains[-1], delays[-1]) == pytest.approx((gains[430], delays[430]), rel=0.05)
