"""Plants for PID tuners, and a judge that shares no code with them: python-control.

The batch is from Åström and Hägglund, "Revisiting the Ziegler–Nichols step response method for PID
control". Each period is about a twentieth of the plant's apparent dead time.
"""

import math
from functools import reduce
from typing import NamedTuple

import control
import numpy as np
from scipy.optimize import differential_evolution

from simplant.transfer import Transfer

FILTER = 0.1


class Plant(NamedTuple):
    num: list
    den: list
    delay: float
    period: float

    @property
    def transfer(self):
        return Transfer.from_polynomials(self.num, self.den, self.delay)


def plant(lags=(), delay=0.0, num=(1,), den=(1,), dead=None):
    den = reduce(np.convolve, ([lag, 1] for lag in lags if lag), den)
    rest = sorted(lags, reverse=True)[1:]
    period = (dead or delay + sum(rest) / 3) / 20
    period = delay / math.ceil(delay / period - 1e-9) if delay else period
    return Plant(list(num), list(den), delay, period)


_TIMES = (0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.3, 1.5, 2, 4, 6, 8, 10, 20, 50, 100, 200, 500)
_DELAYS = (0.01, 0.02, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
_TENTHS = [n / 10 for n in range(1, 12)]
BATCH = {
    **{f"P1 {t}": plant([t], 1) for t in (*_TIMES, 1000)},
    **{f"P2 {t}": plant([t, t], 1, dead=1 + t / 50) for t in (0.01, *_TIMES)},
    **{f"P3 {t}": plant([1, t, t]) for t in (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 2, 5, 10)},
    **{f"P4 {n}": plant([1] * n) for n in range(3, 9)},
    **{f"P5 {a}": plant([1, a, a**2, a**3]) for a in _TENTHS[:9]},
    **{f"P6 {d}": plant([1 - d], d, den=[1, 0], dead=d + 0.05) for d in (*_DELAYS, 0.2)},
    **{
        f"P7 {t} {d}": plant([t, 1 - d], d, [t], dead=d + 0.05)
        for t in (1, 2, 5, 10)
        for d in _DELAYS
    },
    **{f"P8 {a}": plant([1, 1, 1], num=[-a, 1]) for a in _TENTHS},
    **{f"P9 {t}": plant([1], den=[t * t, 1.4 * t, 1], dead=t) for t in _TENTHS[:10]},
}
#: Kinds that the batch lacks.
OTHERS = {
    "unstable": plant([], 0.1, den=[1, -1]),
    "unstable with a lag": plant([0.5], 0.2, [-3], [10, -1]),
    "ringing": plant([], 0.3, den=[1, 0.2, 1]),
    "ringing and late": plant([], 3, den=[1, 0.4, 1]),
    "integrating, inverse": plant([1], 0.1, [-2, 1], [1, 0], dead=2),
    "integrating twice": plant([], 0.1, den=[1, 0, 0]),
    "overshooting": plant([2, 1], 0.5, [6, 1]),
    "pure delay": plant([], 1),
    "coarsely sampled": plant([5], 1, dead=20),
}


class Judge:
    def __init__(self, plant):
        self._plant, h = plant, plant.period
        self._sampled = control.c2d(control.ss(control.tf(plant.num, plant.den)), h)
        # A reading comes before the write, so what passes at once shows a sample later.
        self._late = round(plant.delay / h) + (len(plant.num) == len(plant.den))
        omega = np.union1d(np.geomspace(1e-5, np.pi, 2000), np.linspace(1e-3, np.pi, 1000))
        self._z = np.exp(1j * omega)
        self._response = self._sampled(self._z) * self._z**-self._late
        delay = control.ss(control.tf([1], [1] + [0] * self._late, h))
        self._whole = self._sampled * delay

    def _law(self, kc, ti, td):
        h, lag = self._plant.period, FILTER * td
        integral, slope = ([h / ti, 0], [1, -1]), ([td, -td], [lag + h, -lag])
        return [np.multiply(kc, integral[0]), integral[1]], [np.multiply(kc, slope[0]), slope[1]]

    def peak(self, kc, ti, td):
        law = kc + sum(
            np.polyval(n, self._z) / np.polyval(d, self._z) for n, d in self._law(kc, ti, td)
        )
        return float(1 / np.abs(1 + law * self._response).min())

    def iae(self, kc, ti, td):
        """After a unit load; infinite if the loop is unstable."""
        h = self._plant.period
        parts = [control.ss(control.tf(*part, h)) for part in self._law(kc, ti, td)[: 1 + (td > 0)]]
        closed = control.feedback(self._whole, sum(parts, kc))
        slowest = np.abs(closed.poles()).max()
        if slowest >= 1:
            return math.inf
        # The response is its first difference summed up, and that comes by repeated doubling.
        x, power = closed.B, closed.A
        while x.shape[1] < min(10 / (1 - slowest), 50_000):
            x, power = np.hstack([x, power @ x]), power @ power
        y = h * np.cumsum(closed.C @ x)
        return float(np.abs(y).sum() + abs(ti / kc - y.sum()))

    def least_iae(self, peak, sign, generations=120, known=None):
        """By differential evolution over all times from a hundredth of a period on.

        `known` gains join the first generation, so that the search cannot end above them.
        """
        h = self._plant.period

        def cost(x):
            gains = sign * 10 ** x[0], h * 10 ** x[1], h * 10 ** x[2]
            if (found := self.peak(*gains)) > peak:
                return 100 + found
            return min(math.log(self.iae(*gains)), 200)

        bounds = [(-3, 5), (-2, 4.5), (-2, 4)]
        x0 = known and np.log10(np.abs(known) / [1, h, h] + 1e-9).clip(
            *np.transpose(bounds) * 0.999
        )
        options = {"maxiter": generations, "popsize": 12, "tol": 0, "atol": 2e-3, "polish": False}
        found = differential_evolution(cost, bounds, seed=1, x0=x0, **options)
        return math.exp(found.fun)
