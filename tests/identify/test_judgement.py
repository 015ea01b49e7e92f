"""A fit is right, or says what it misses."""

import numpy as np
import pytest

from rigd.identify.fit import fit_linear, fit_output
from rigd.identify.initial import Input
from tests.identify.synthetic import covered, lags, logged, response
from tests.support.sweeps import sweep

T = np.arange(400.0)
ONE, THREE = ([0.8], lags(30), 6), ([0.8], lags(15, 15, 15), 2)
both_forms = pytest.mark.parametrize("plant", [ONE, THREE], ids=["one lag", "three lags"])


def noise(seed=0):
    return np.random.default_rng(seed).normal(0, 0.05, len(T))


@pytest.mark.parametrize("seed", sweep([1], range(3)))
@pytest.mark.parametrize(
    ("kind", "warning", "form"),
    [
        ("fopdt", None, "fopdt"),
        ("sopdt", None, "sopdt"),
        ("many lags", None, "sopdt"),
        ("integrating", "too short", "integrating"),
        ("fast and slow", "a fast and a slow part", "lead"),
        ("inverse", "inverse response", "inverse"),
        ("oscillating", "overshoot", "oscillating"),
        ("overshooting", "overshoot", "lead"),
    ],
)
@pytest.mark.thinned(3)
def test_random_plants(kind, warning, form, seed):
    t, u, y, (num, _, _) = logged(kind, seed, ["step", "doublet", "steps"][seed], memory=seed)
    plain, best = fit_linear(t, u, y), fit_linear(t, u, y, "auto")
    assert (best.paths[0].model, best.gain) == (form, pytest.approx(num[-1], rel=0.02))
    assert plain.earlier[0][1] == best.earlier[0][1] == "first row"
    if warning:
        assert warning in " ".join(plain.warnings + plain.notes)
    else:
        assert (plain.gain, plain.warnings) == (pytest.approx(0.8, rel=0.03), [])
    assert plain.warnings or plain.gain == pytest.approx(num[-1], rel=0.06)


def test_intervals_hold_under_coloured_noise():
    """benchmarks/intervals.py has many more."""
    runs = [covered("fopdt", seed, "step", (3, 10, 30)[seed % 3]) for seed in range(sweep(15, 60))]
    assert min(np.mean([run[key] for run in runs]) for key in runs[0]) >= 0.9


@both_forms
@pytest.mark.parametrize("cut", [5, 40])
@pytest.mark.thinned(3)
def test_a_record_that_begins_on_the_way(plant, cut):
    u = np.where(np.arange(len(T) + cut) < cut + 80, 50.0, 20.0)
    fit = fit_linear(T, u[cut:] + 20, response(*plant, u)[cut:] + noise())
    assert (fit.gain, fit.earlier[0][1]) == (pytest.approx(0.8, rel=0.03), "estimated")


@both_forms
@pytest.mark.parametrize("drift", [T / 80, -T / 80, 10 * np.exp(-T / 300)], ids=range(3))
@pytest.mark.thinned(5)
def test_a_drift_that_the_baseline_shows_is_left_out(plant, drift):
    u = 30.0 * (T >= 100)
    fit = fit_linear(T, u + 10, response(*plant, u) + drift + noise())
    assert fit.gain == pytest.approx(0.8, rel=0.04)
    assert "drifts by" in " ".join(fit.warnings) or fit.earlier[0][1] == "estimated"


@both_forms
@pytest.mark.thinned(2)
def test_a_load_or_a_curved_gain_or_a_short_test_is_told(plant):
    u = 30.0 * (T >= 20)
    y = response(*plant, u) + noise()
    loaded = y + response([1], lags(20), 0, -6.0 * (T > 250))
    assert "no linear model" in " ".join(fit_linear(T, u, loaded).warnings)
    u -= 15 * (T >= 200)
    assert "no linear model" in " ".join(fit_linear(T, u, response(*plant, u * u / 30)).warnings)
    assert "too short" in " ".join(fit_linear(T[:65], u[:65], y[:65]).warnings)


@pytest.mark.parametrize(("spread", "step"), [(0.05, 1e-9), (0, 1e-9), (0, 0.25)])
@pytest.mark.thinned(2)
def test_feedback_is_told(spread, step):
    x, total, us, ys = 0.0, 0.0, [0.0] * 6, []
    for t, off in zip(T, noise() * spread / 0.05, strict=True):
        ys.append(step * round((x + off) / step))
        total += (error := 10 * (t > 20) - ys[-1]) / 30
        us.append(2 * (error + total))
        x += (0.8 * (us[-7] + 8 * (t > 200)) - x) / 30
    assert "feedback" in " ".join(fit_linear(T, us[6:], ys).warnings)


def test_a_wave_in_open_loop_is_no_feedback():
    u = np.round(20 * np.sin(T / 12), 2)
    assert fit_linear(T, u, response(*ONE, u) + noise()).warnings == []


def test_of_other_columns_only_those_that_matter_are_named():
    u, room = 30.0 * ((T > 20) & (T < 150)), 3 * np.sin(T / 40)
    others = {
        "room": 20 + room,
        "second probe": response([0.3], lags(50, 20), 3, u) + noise(1),
        "lamp": T // 70 % 2,
        "row": T,
        "twin": 2 * u,
    }
    y = response(*ONE, u) + response([1], lags(30), 0, room) + noise()
    fit = fit_output([Input(T, u)], y, "fopdt", "y", [Input(T, v, n) for n, v in others.items()])
    assert {name for name in others if f"{name} moves" in " ".join(fit.warnings)} == {
        "room",
        "twin",
    }


def test_each_path_gets_its_own_form_and_an_idle_input_none():
    a, b = 30.0 * ((T > 20) & (T < 150)), 40.0 * ((T > 90) & (T < 280))
    y = response(*ONE, a) + response([-0.3], lags(60, 10), 20, b) + noise()
    fit = fit_output([Input(T, u) for u in (a, T // 70 % 2, b + 5)], y, "auto")
    assert [(path.input, path.model) for path in fit.paths] == [(0, "fopdt"), (2, "sopdt")]
    assert [path.gain for path in fit.paths] == pytest.approx([0.8, -0.3], rel=0.01)
