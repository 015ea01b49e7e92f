"""Seeded tests of random plants, simulated by scipy."""

import numpy as np
from scipy import signal

from rigd.identify.fit import fit_linear
from rigd.identify.report import intervals

REST, LEVEL = 10.0, 25.0


def response(num, den, delay, u):
    """At a period of 1 s, from rest at 0. The delay is in tenths of a second."""
    b, a, _ = signal.cont2discrete((num, den), 0.1)
    fine = np.repeat(u, 10)
    a, b = np.roots(a), b.ravel()
    y = signal.lfilter(b, [1], fine).astype(complex)
    for pole in a:
        y = signal.lfilter([1], [1, -pole], y)
    return np.concatenate([np.zeros(round(10 * delay)), y.real])[: len(fine) : 10]


def lags(*times):
    den = [1.0]
    for time in times:
        den = np.convolve(den, [time, 1])
    return den


def coloured(random, rows, memory):
    """Of unit variance; `memory` is its correlation time in rows."""
    keep = np.exp(-1 / memory) if memory else 0.0
    start = [keep * random.normal()]
    return signal.lfilter([np.sqrt(1 - keep**2)], [1, -keep], random.normal(size=rows), zi=start)[0]


def excitation(kind, random, rows):
    t = np.arange(rows)
    return (
        30.0
        * {
            "step": t >= rows // 10,
            "doublet": (t >= rows // 10) & (t < rows // 2),
            "steps": np.append(0, random.integers(0, 2, 11) | [1, *[0] * 10]).repeat(
                rows // 12 + 1
            )[:rows],
        }[kind]
    )


def plant(kind, random):
    """The numerator, the denominator and the delay of one with a gain of 0.8."""
    t, u = random.uniform(12, 30), random.uniform
    num, den = {
        "fopdt": ([1], lags(t)),
        "sopdt": ([1], lags(t, t * u(0.3, 0.6))),
        "integrating": ([0.01], [1, 0]),
        "many lags": ([1], lags(*[t / 3] * random.integers(3, 5))),
        "fast and slow": ([t * u(0.9, 1.4), 1], lags(2 * t, t / 5)),
        "inverse": ([-t * u(0.3, 1), 1], lags(t, t * u(0.15, 0.5))),
        "oscillating": ([1], [t * t / 9, 2 * u(0.1, 0.5) * t / 3, 1]),
        "overshooting": ([t * u(1.8, 3), 1], lags(t, t * u(0.2, 0.5))),
    }[kind]
    return np.multiply(0.8, num), den, round(u(0, 0.5) * t, 1)


def logged(kind, seed, test="step", noise=0.003, memory=0, rows=360):
    """Times, inputs, outputs, and the plant. `noise` is a share of the output's range."""
    random = np.random.default_rng(seed)
    made, u = plant(kind, random), excitation(test, random, rows)
    y = response(*made, u)
    y += noise * np.ptp(y) * coloured(random, rows, memory)
    return np.arange(float(rows)), REST + u, LEVEL + y, made


def covered(model, seed, test, memory):
    """For each value of a fit in the plant's own form, whether its interval has the truth."""
    t, u, y, (num, den, delay) = logged(model, seed, test, 0.01, memory)
    path = fit_linear(t, u, y, model).paths[0]
    truth = {"gain": num[-1], "delay": delay}
    if model == "oscillating":
        truth |= {"frequency": den[0] ** -0.5, "damping": den[1] / 2 / den[0] ** 0.5}
    elif model != "integrating":
        truth["lags"] = sorted(-1 / np.roots(den), reverse=True)
    ends = {
        key: np.reshape(each, (-1, 2))
        for key, each in intervals(path.values(), path.errors).items()
    }
    return {
        key: np.mean((ends[key][:, 0] <= x) & (x <= ends[key][:, 1])) for key, x in truth.items()
    }
