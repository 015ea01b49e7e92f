"""PWM outputs, on chips that refuse what the kernel's drivers refuse."""

import itertools
import os
import random

import pytest

from tests.drivers.bench import described
from tests.support.kernel import Pca9685, Pwm
from tests.support.sweeps import sweep


async def opened(bench, root, frequency, active_low, pwm=(0, 0)):
    io = {"pwm": list(pwm), "frequency": frequency, "active_low": active_low}
    return await bench.open(described("sysfs", {"root": str(root)}, None, {"u": io}, 60.0))


def loads(chip, active_low, number=0):
    """In per cent, after each write since the last call."""
    highs, chip.history[number] = chip.history[number], chip.history[number][-1:]
    return [round(100 * (1 - high if active_low else high), 3) for high in highs]


@pytest.mark.parametrize("active_low", [False, True])
@pytest.mark.parametrize("frequency", [10, 2000])
async def test_a_refused_frequency_leaves_the_load_off(
    bench, tmp_path, monkeypatch, frequency, active_low
):
    chip = Pca9685(tmp_path, monkeypatch.setattr)
    chip.export(0, duty_cycle=5_079_040 * active_low)
    driver = await opened(bench, tmp_path, frequency, active_low)
    assert await driver.write({"u": 0}, True) == {}
    assert set(loads(chip, active_low)) == {0}
    assert "try that `frequency`" in (await driver.write({"u": 20}, False))["u"]
    *passing, last = loads(chip, active_low)
    assert max(passing) <= 20 and last == 0


@pytest.mark.parametrize("active_low", [False, True])
@pytest.mark.parametrize(("kind", "frequency"), [(Pwm, 100), (Pwm, 0.01), (Pca9685, 2000)])
async def test_a_new_output_is_exported_and_turned_off(
    bench, tmp_path, monkeypatch, kind, frequency, active_low
):
    chip = kind(tmp_path, monkeypatch.setattr, 2)
    driver = await opened(bench, tmp_path, frequency, active_low, ("fe20c000.pwm", 1))
    assert await driver.write({"u": 0}, True) == {}
    seen = loads(chip, active_low, 1)
    assert seen == sorted(seen, reverse=True) and seen[-1] == 0 and chip.states[1].enable


async def test_from_any_state_no_write_gives_the_load_more_than_it_had_or_is_to_get(
    bench, tmp_path, monkeypatch
):
    chance, write = random.Random(11), os.write
    cases = itertools.product(
        (0, 10**6, 10**7, 10**8), (0, 0.4, 1), ("normal", "inversed"), (0, 1), (False, True)
    )
    for count, (period, share, polarity, enable, active_low) in enumerate(cases):
        monkeypatch.setattr(os, "write", write)
        chip = Pwm(root := tmp_path / str(count), monkeypatch.setattr)
        held = {"period": period, "duty_cycle": int(share * period), "polarity": polarity}
        chip.export(0, **held, enable=enable if period else 0)
        driver = await opened(bench, root, 100, active_low)
        for duty in (0, *chance.choices((0, 25.5, 60, 100), k=sweep(2, 30)), 50):
            assert await driver.write({"u": duty}, not duty) == {}
            seen = loads(chip, active_low)
            assert seen[-1] == duty and max(seen) <= max(seen[0], duty), (held, enable, seen)
        assert chip.states[0].period == 10**7
        await driver.close()


async def test_outputs_that_share_a_prescaler_name_the_frequency_that_works(
    bench, tmp_path, monkeypatch
):
    chip = Pca9685(tmp_path, monkeypatch.setattr)
    chip.export(1)
    driver = await opened(bench, tmp_path, 100, False)
    assert "196.9 Hz" in (await driver.write({"u": 20}, False))["u"]
    driver = await opened(bench, tmp_path, 197, False)
    assert await driver.write({"u": 20}, False) == {} and loads(chip, False)[-1] == 20


@pytest.mark.parametrize(("percent", "nearest"), [(1.7e308, 100), (-1.7e308, 0), (33.3, 33.3)])
def test_any_finite_value_has_a_nearest_duty(percent, nearest):
    device = described("sysfs", {}, None, {"u": {"pwm": [0, 0], "frequency": 100}}, 60.0)
    assert device.actuators["u"].resolution().nearest(percent) == pytest.approx(nearest)
