"""Kilns, thermostats, closed loops, coupled heaters and drifting rooms, held against the truth."""

import contextlib
import io
import json
from itertools import product

import numpy as np
import pytest
from scipy import signal

from rigd.cli.identify import identify
from rigd.errors import RigdError
from rigd.files.load import load_rig
from rigd.identify.feedback import has_feedback, holds_one_setpoint
from rigd.identify.rise import Rise
from tests.identify import field
from tests.identify.synthetic import lags, response
from tests.identify.test_command import RIG
from tests.support.sweeps import every_nth, sweep


@pytest.fixture
def fitted(tmp_path):
    """Every fit that a test asks for is also simulated from its printed section alone."""

    def fitted(log, model="fopdt", inputs=None, **options):
        file, out = log.save(tmp_path / "log.csv"), io.StringIO()
        with contextlib.redirect_stdout(out):
            ends = inputs or list(log.inputs), list(log.outputs)
            identify(file, None, *ends, model, as_json=True, **options)
        fit = json.loads(out.getvalue())
        for name, y in log.outputs.items():
            rmse = np.sqrt(np.mean((y - simulated(fit["section"], log, name)) ** 2))
            assert fit["outputs"][name]["rmse"] == pytest.approx(rmse, 0.01, 1e-4 * np.ptp(y))
        assert fit["rmse"] == next(iter(fit["outputs"].values()))["rmse"]
        return fit | {"warnings": " ".join(fit["warnings"])}

    return fitted


def simulated(section, log, output):
    """By scipy, as the sum of a step response for each change of an input."""
    point, period = section["operating_point"], log.t[1]
    y = np.full(len(log.t), point[output])
    for path in (path for path in section["paths"] if path["output"] == output):
        den = np.convolve(lags(*path.get("lags", [])), path.get("den", [1]))
        den = np.append(den, [0.0] * path.get("integrator", False))
        a, b, c, _ = signal.tf2ss(path["gain"] * np.array(path.get("num", [1])), den)
        whole, part = divmod(path["delay"], period)
        first = signal.cont2discrete((a, b, c, 0), period - part)[1]
        a, b, *_ = signal.cont2discrete((a, b, c, 0), period)
        step = signal.dlsim((a, b, c, 0, period), np.ones(len(y)), x0=first.ravel())[1].ravel()
        changes = np.diff(log.inputs[path["input"]], prepend=point[path["input"]])
        y += np.append(np.zeros(int(whole) + 1), np.convolve(changes, step))[: len(y)]
    return y


@pytest.mark.parametrize(
    ("kind", "model"),
    every_nth(9, product(field.KINDS, ["integrating-lag", "lead", "second-order", "auto"])),
)
@pytest.mark.thinned(2)
def test_any_form_on_any_kind_has_its_printed_rmse(fitted, kind, model):
    assert fitted(kind(7), model)["rmse"] > 0


@pytest.mark.parametrize("seed", sweep([1, 3], range(12)))
@pytest.mark.parametrize("kind", [field.kiln, field.radiant_kiln])
@pytest.mark.thinned(3)
def test_the_slow_rise_of_a_kiln_is_no_drift(fitted, tmp_path, kind, seed):
    fit = fitted(log := kind(seed))
    assert (fit["drift"], fit["input_before"]) == (0, 0)
    assert fit["warnings"]
    (rig := tmp_path / "kiln.toml").write_text(RIG)
    if 100 * fit["gain"] < 0.9 * np.ptp(log.outputs["temperature"]):
        with pytest.raises(RigdError, match="left unchanged"):
            fitted(log, write=rig)


@pytest.mark.parametrize("seed", sweep([0, 2], range(4)))
@pytest.mark.thinned(2)
def test_a_drift_that_the_record_shows_is_no_earlier_input(fitted, seed):
    fit = fitted(log := field.drifting_room(seed), "sopdt")
    assert [fit["gain"], fit["drift"]] == pytest.approx([log.gain, log.drift], rel=0.03)
    assert fit["input_before_source"] == "first row"
    assert fit["rmse"] > 5 * fit["residual"]


@pytest.mark.parametrize("seed", sweep([14], range(16)))
def test_a_plant_that_is_still_warm_is_no_drift(fitted, seed):
    fit = fitted(log := field.still_warm(seed), "sopdt")
    assert [fit["gain"], fit["input_before"]] == pytest.approx([log.gain, log.before], rel=0.03)
    assert fit["drift"] == 0


@pytest.mark.parametrize("seed", sweep([14], range(16)))
def test_a_warm_start_adds_nothing_to_the_error_of_too_simple_a_form(fitted, seed):
    """The plant has two lags, so one lag misses its gain after a short pulse even from rest."""
    fit, gain = fitted(log := field.still_warm(seed)), fitted(field.plain(seed))["gain"]
    assert [fit["gain"], fit["input_before"]] == pytest.approx([gain, log.before], rel=0.03)
    assert fit["drift"] == 0


@pytest.mark.parametrize("seed", sweep([4], [0, 1, 3, 4, 5, 9, 10, 11]))
def test_a_thermostat_is_named_and_does_not_spoil_the_gain(fitted, seed):
    fit = fitted(log := field.thermostat(seed))
    assert "feedback" in fit["warnings"]
    assert fit["gain"] == pytest.approx(log.gain, rel=0.2)


UNNOTICED = pytest.mark.xfail(
    strict=True, reason="the noise moves the rounded output too seldom to prove feedback"
)
LOOPS = [pytest.param(seed, marks=[UNNOTICED] * (seed in (1, 6))) for seed in range(12)]


@pytest.mark.parametrize("seed", sweep([2], LOOPS))
def test_a_controller_is_named_also_when_its_output_is_rounded(fitted, seed):
    assert "feedback" in fitted(field.closed_loop(seed))["warnings"]


@pytest.mark.parametrize("seed", sweep([2], range(12)))
def test_the_gain_of_a_closed_loop_is_within_its_error(fitted, seed):
    fit = fitted(log := field.closed_loop(seed))
    error = np.inf if fit["errors"]["gain"] is None else fit["errors"]["gain"]
    assert abs(fit["gain"] - log.gain) < max(3 * error, 0.02 * log.gain)


@pytest.mark.parametrize("seed", sweep([28], [7, 16, 25, 28, 58, 70]))
def test_a_loop_that_held_one_setpoint_determines_no_gain(fitted, seed):
    fit = fitted(field.closed_loop(seed))
    assert fit["errors"]["gain"] is None
    assert "step the set-point" in fit["warnings"]


def test_a_proportional_loop_whose_inverse_fits_well_determines_no_gain(fitted):
    random = np.random.default_rng(0)
    noise, load = random.normal(0, 0.01, 700), 4 * field.coloured(random, 700, 100)

    def law(row, y):
        return 30 + 3 * (60 - y - noise[row])

    u, y = field.heater(law, 700, 1.0, 2.0, 40.0, 1.0, 3, 30.0, load)
    fit = fitted(field.Log(np.arange(700.0), {"heater": u}, {"temperature": y + noise}, 2.0, 30.0))
    assert fit["errors"]["gain"] is None


@pytest.mark.parametrize("seed", [0, 2, 3, 5, 8, 11])
@pytest.mark.parametrize("kind", [field.closed_loop, field.thermostat])
def test_a_setpoint_step_or_a_thermostat_excites_the_plant(kind, seed):
    log = kind(seed)
    assert not holds_one_setpoint(log.t, log.inputs["heater"], log.outputs["temperature"])


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("lag", [2, 30, 200])
def test_no_test_in_open_loop_is_taken_for_feedback(lag, noise):
    random, t = np.random.default_rng(lag), np.arange(900.0)
    tests = [t // 20 % 2, t % 30 < 8, np.round(20 * np.sin(t / 40)) / 40, np.round(t / 20) / 45]
    holds = (2, 5), (2, 25), (50, 5), (50, 25)
    tests += [random.integers(0, levels, 900).repeat(n)[:900] / levels for levels, n in holds]
    for u in (50.0 * each for each in tests):
        y = response([1], lags(lag, lag / 5), 3, u) + random.normal(0, noise, len(t))
        assert not has_feedback(t, u, y, response([1], lags(1.1 * lag), 3 + lag // 10, u))


@pytest.mark.parametrize("seed", sweep([2], range(12)))
def test_coupled_heaters_get_plain_forms(fitted, seed):
    fit = fitted(field.coupled_heaters(seed), "auto")
    assert {path["model"] for path in fit["paths"]} <= {"fopdt", "sopdt"}
    own = [path["gain"] for path in fit["paths"] if path["input"][1] == path["output"][1]]
    assert own == pytest.approx([0.34, 0.23], rel=0.5)


def test_a_long_record_with_another_column(fitted):
    t, random = np.arange(6000.0), np.random.default_rng(0)
    u = 40.0 * ((t > 100) & (t < 400))
    y = 30 + response([2], lags(900, 100), 50, u) + random.normal(0, 0.05, len(t))
    room = 22 + np.cumsum(random.normal(0, 0.01, len(t)))
    log = field.Log(t, {"heater": u, "room": room}, {"temperature": y}, 2.0)
    assert fitted(log, inputs=["heater"])["gain"] == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize(("power", "is_stored"), [(50.0, True), (100.0, False)])
def test_write_stores_no_model_that_cannot_make_the_rise(fitted, tmp_path, power, is_stored):
    (rig := tmp_path / "oven.toml").write_text(RIG)
    t = np.arange(400.0)
    u = power * (t >= 150)
    y = 20 + response([20 / power], lags(25), 4, u) + t / 100
    log = field.Log(t, {"heater": u}, {"temperature": y}, 20 / power)
    if is_stored:
        fitted(log, write=rig)
        assert load_rig(rig).model.transfer(0, 0).gain == pytest.approx(log.gain, rel=0.01)
    else:
        with pytest.raises(RigdError, match=r"a rise of 20 in temperature, where 2[34]"):
            fitted(log, write=rig)
        assert rig.read_text() == RIG


def test_a_spike_is_no_rise():
    y = 20 + np.minimum(np.arange(100.0), 30)
    assert not Rise.of("y", np.where(np.arange(100) == 60, 85, y), y).falls_short(0.95)


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 5, 9, 10, 11])
def test_a_thermostat_is_named_in_a_log_of_whole_degrees(seed):
    log = field.thermostat(seed)
    y = np.round(log.outputs["temperature"])
    assert has_feedback(log.t, log.inputs["heater"], y, y)


def test_a_start_far_from_the_setpoint_excites_the_plant():
    log = field.closed_loop(5)
    t, u, y = log.t[42:330], log.inputs["heater"][42:330], log.outputs["temperature"][42:330]
    assert not holds_one_setpoint(t, u, y)
