"""Loops with no set-point step in the record, on a plant with a gain of 2 and a lag of 60 s."""

import numpy as np
import pytest

from rigd.identify.fit import fit_linear
from tests.identify import field


def loop(kc, ti=np.inf, start=0.0, aim=lambda row: 20.0, rows=600, load=None):
    """The times, the input and the output. The plant has rested under the input `start`."""
    noise, integral = np.random.default_rng(1).normal(0, 0.05, rows), [start]

    def law(row, y):
        push = kc * (aim(row) - y - noise[row])
        integral[0] += push / ti
        return integral[0] + push

    u, y = field.heater(law, rows, 1.0, 2.0, 60.0, 1e-3, 8, start, load)
    return np.arange(float(rows)), u, y + noise


def sinusoid(row):
    return 20 + 5 * np.sin(row / 40)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("kc", "ti", "rows"), [(1, np.inf, 1500), (0.3, 60, 600)])
def test_a_cold_start_gives_the_plant(kc, ti, rows, sign):
    t, u, y = loop(kc, ti, rows=rows)
    fit = fit_linear(t, u, sign * y)
    assert [fit.gain, *fit.paths[0].lags] == pytest.approx([2 * sign, 60], rel=0.02)
    assert fit.earlier == [(0, "zero")]
    assert not fit.biased


@pytest.mark.parametrize(
    ("options", "before"),
    [({"kc": 0.1, "rows": 300}, 0.0), ({"kc": 2, "start": 10.0, "aim": lambda row: 28.0}, 10.0)],
    ids=["gentle", "warm"],
)
def test_an_ambiguous_start_needs_the_earlier_input(options, before):
    record = loop(ti=60, **options)
    fit = fit_linear(*record)
    assert fit.gain_error == np.inf
    assert "give --input-before" in fit.warnings[-1]
    assert fit_linear(*record, input_before=before).gain == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize(("first", "rows"), [(0, 6000), (1084, 3000)])
def test_a_sinusoidal_setpoint_determines_no_model(first, rows):
    fit = fit_linear(*(each[first:] for each in loop(1, 60, 10.0, sinusoid, rows)))
    assert fit.gain_error == np.inf
    assert "one sinusoid" in fit.warnings[-1]


def test_a_sinusoidal_load_is_no_setpoint():
    fit = fit_linear(*loop(1, start=10.0, rows=1500, load=8 * np.sin(np.arange(1500) / 40)))
    assert "only one set-point" in fit.warnings[-1]
