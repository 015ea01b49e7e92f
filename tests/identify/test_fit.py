"""The data comes from `simplant`, which shares no code with the fit."""

import numpy as np
import pytest
from scipy.signal import lfilter

from rigd.errors import UsageError
from rigd.identify.fit import CannotFit, fit_linear
from rigd.identify.response import Steps
from simplant.binding import bind
from simplant.process import Process
from tests.support.sweeps import sweep

REST, LEVEL = 30.0, 55.0
PLANTS = {
    "fopdt": {"gain": 1.7, "lags": [25.0], "delay": 12.4},
    "sopdt": {"gain": -0.6, "lags": [30.0, 10.0], "delay": 6.7},
    "integrating": {"gain": 0.02, "integrator": True, "delay": 9.3},
}


def section_of(path, rest=REST):
    paths = [{"input": "u", "output": "y", **path}]
    return {"type": "linear", "paths": paths, "operating_point": {"u": rest, "y": LEVEL}}


def record(section, law, rows=600, noise=0.0, seed=0):
    """`law` takes the row and the measured deviation, and gives the input's deviation."""
    model, random = bind(section, {}), np.random.default_rng(seed)
    rest = model.nominal
    level = section["operating_point"]["y"]
    plant = Process(model, 1.0, model.steady(rest, {0: level}), rest)
    u, y = [], []
    for row in range(rows):
        y.append(plant.outputs()[0] + random.normal(0, noise))
        u.append(rest[0] + law(row, y[-1] - level))
        plant.step(u[-1:])
    return np.arange(float(rows)), np.array(u), np.array(y)


def noisy_record(path, law, seed=0, rest=REST):
    """With noise of 1 % of the output's range, which a closed loop feeds back."""
    section = section_of(path, rest)
    return record(section, law, noise=0.01 * np.ptp(record(section, law)[2]), seed=seed)


def laws(sign):
    bits = np.random.default_rng(5).choice([-5.0, 5.0], 50)
    return {
        "step": lambda row, y: 10.0 * (row >= 60),
        "doublet": lambda row, y: 10.0 * (40 <= row < 160) - 10.0 * (160 <= row < 280),
        "prbs": lambda row, y: bits[row // 12],
        "relay": lambda row, y: 5.0 if sign * y < 0.4 else -5.0,
        "closed loop": lambda row, y: 0.8 * (8.0 * (50 <= row < 330) - sign * y),
    }


@pytest.mark.parametrize(
    ("model", "test"), [(m, t) for m in PLANTS for t in laws(1) if (m, t) != ("sopdt", "relay")]
)
@pytest.mark.thinned(2)
def test_gain_and_lag_are_within_five_percent_under_one_percent_noise(model, test):
    true = PLANTS[model]
    fit = fit_linear(*noisy_record(true, laws(np.sign(true["gain"]))[test]), model)
    assert fit.gain == pytest.approx(true["gain"], rel=0.05)
    assert fit.lags[:1] == pytest.approx(true.get("lags", [])[:1], rel=0.05)
    assert abs(fit.delay - true["delay"]) < 4 * fit.paths[0].errors["delay"]
    assert fit.input_before == pytest.approx(REST, abs=0.5)


def test_a_relay_tells_two_lags_less_well_and_the_errors_say_so():
    """It excites little but one frequency: the true plant fits its data no better."""
    true = PLANTS["sopdt"]
    t, u, y = noisy_record(true, laws(-1)["relay"])
    fit = fit_linear(t, u, y, "sopdt")
    exact = record(section_of(true), lambda row, _: u[row] - REST)[2]
    assert fit.rmse <= np.sqrt(np.mean((y - exact) ** 2))
    assert fit.lag_errors[0] > 0.05 * fit.lags[0]
    assert (np.abs(np.subtract(fit.lags, true["lags"])) < 2 * np.array(fit.lag_errors)).all()


@pytest.mark.parametrize("model", PLANTS)
def test_clean_uneven_data_gives_the_plant_and_a_section_that_reproduces_it(model):
    true, law = PLANTS[model], laws(1)["doublet"]
    t, u, y = record(section_of(true), law)
    keep = (np.random.default_rng(1).random(len(t)) < 0.4) | (np.diff(u, prepend=0) != 0)
    fit = fit_linear(list(1e9 + t[keep]), list(u[keep]), list(y[keep]), model)
    assert [fit.gain, *fit.lags, fit.delay] == pytest.approx(
        [true["gain"], *true.get("lags", []), true["delay"]], rel=1e-4
    )
    assert fit.warnings == []
    assert fit.fitted == pytest.approx(y[keep], abs=1e-4)
    assert record(fit.section("u", "y"), law)[2] == pytest.approx(y, abs=2e-3)
    assert fit.transfer().gain == pytest.approx(true["gain"], rel=1e-4)


@pytest.mark.parametrize("delay", [0.0, 0.4, 47.0, 133.3, 301.0])
def test_the_delay_is_found_among_the_local_minima_of_a_square_wave(delay):
    path = {"gain": 1.0, "lags": [4.0], "delay": delay}
    fit = fit_linear(*noisy_record(path, lambda row, y: 5.0 * (row // 10 % 2)))
    assert fit.delay == pytest.approx(delay, abs=0.2)


def test_a_long_record_of_fast_changes_is_not_blurred():
    random = np.random.default_rng(2)
    u = random.choice([0.0, 1.0], 40_000)
    keep = np.exp(-1 / 3)
    y = lfilter([0] * 8 + [2 * (1 - keep)], [1, -keep], u) + random.normal(0, 0.02, len(u))
    fit = fit_linear(np.arange(len(u)), u, y, "fopdt", 0.0)
    assert [fit.gain, *fit.lags, fit.delay] == pytest.approx([2, 3, 7], rel=0.01)


@pytest.mark.parametrize(
    ("rest", "law", "given", "source"),
    [
        (0.0, lambda row, y: 50.0, None, "zero"),
        (0.0, lambda row, y: 50 + 20 * np.sin(row / 30), None, "zero"),
        (30.0, lambda row, y: 10.0 * (row > 80), None, "first row"),
        (30.0, lambda row, y: 10.0 + 10 * (row > 200), None, "estimated"),
        (30.0, lambda row, y: 10.0, 30.0, "given"),
    ],
)
def test_the_earlier_input(rest, law, given, source):
    fit = fit_linear(*noisy_record(PLANTS["fopdt"], law, rest=rest), "fopdt", given)
    assert fit.earlier[0][1] == source
    assert fit.input_before == pytest.approx(rest, abs=0.3)
    assert fit.gain == pytest.approx(1.7, rel=0.02)


def test_bad_readings_are_skipped_and_missing_inputs_hold():
    t, u, y = record(section_of(PLANTS["fopdt"]), laws(1)["step"])
    y[:3], y[55:70], y[200], u[300:320] = np.nan, np.nan, np.inf, np.nan
    fit = fit_linear(t, u, y)
    assert [fit.gain, *fit.lags, fit.delay] == pytest.approx([1.7, 25, 12.4], rel=1e-4)
    assert np.isfinite(fit.fitted).all()


def test_equal_lags_have_the_textbook_response():
    t = np.linspace(0, 50, 11)
    response = Steps(t, np.ones(11)).response([7.0, 7.0], t)
    assert response == pytest.approx(1 - (1 + t / 7) * np.exp(-t / 7))


@pytest.mark.parametrize("memory", sweep([0.9], [0.0, 0.9]))
@pytest.mark.wide
def test_standard_errors_match_the_scatter_also_when_the_noise_drifts(memory):
    """At 0.9, errors that took the residuals as independent would be 4.4 times too small."""
    t, u, y = record(section_of({"gain": 1, "lags": [60], "delay": 10}), laws(1)["step"])
    random, scores = np.random.default_rng(3), []
    for _ in range(80):
        noise = lfilter([np.sqrt(1 - memory**2)], [1, -memory], random.normal(0, 0.1, 800))[200:]
        fit = fit_linear(t, u, y + noise, "fopdt", REST)
        errors = [fit.gain_error, *fit.lag_errors, fit.paths[0].errors["delay"]]
        scores.append((np.array([fit.gain, *fit.lags, fit.delay]) - [1, 60, 10]) / errors)
    assert np.sqrt(np.mean(np.square(scores), axis=0)) == pytest.approx(1, abs=0.4)


@pytest.mark.parametrize(
    ("path", "model", "warning"),
    [
        ({"lags": [5000.0], "delay": 5}, "fopdt", "ends long before the output settles"),
        ({"lags": [0.05], "delay": 5}, "fopdt", "does not determine the lag"),
        ({"lags": [40.0], "delay": 5}, "sopdt", "does not determine the shorter lag"),
        ({"lags": [20.0, 20.0]}, "sopdt", "does not tell the two lags apart"),
        ({"lags": [10.0]}, "integrating", "explains only"),
    ],
)
def test_it_warns_where_the_data_cannot_tell(path, model, warning):
    fit = fit_linear(*noisy_record(path, laws(1)["step"]), model, REST)
    assert warning in " ".join(fit.warnings)


def test_it_warns_of_an_output_that_is_only_noise_and_of_a_spike():
    t, u, y = noisy_record(PLANTS["fopdt"], laws(1)["step"])
    noise = np.random.default_rng(0).normal(size=len(t))
    assert "explains only" in fit_linear(t, u, noise).warnings[0]
    y[400] = 85.0
    assert "the worst 400 s after" in " ".join(fit_linear(t, u, y).warnings)


T = np.arange(50.0)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((T, 0 * T, T), "input never changes from 0"),
        ((T, 0 * T + 5, T, "fopdt", 5.0), "input never changes from 5"),
        ((T, 0 * T + 5, T % 2), "the output shows no step"),
        ((T, T == 49, T), "input never changes"),
        ((T, T, 0 * T + 3), "output is 3 throughout"),
        ((T[:5], T[:5], T[:5]), "at least 8 rows"),
        ((T, T, T * np.nan), "the output has 0"),
        ((T, T * np.nan, T), "input has no values"),
        ((T, T[1:], T), "one value for each row"),
        ((T % 20, T, T), "goes back from 19 to 0"),
        ((0 * T, T, T), "never advances"),
        ((T, T, T * 9.9e37), "no measurement"),
        ((T, T, ["a"] * 50), "not a series of numbers"),
    ],
)
def test_it_says_why_no_fit_is_possible(arguments, cause):
    with pytest.raises(CannotFit, match=cause):
        fit_linear(*arguments)


def test_an_unknown_model_is_named():
    with pytest.raises(UsageError, match='did you mean "fopdt"'):
        fit_linear(T, T, T, "fodt")
