"""The least-squares search for a linear model.

The output is linear in the rest level and the gain, so those are solved for directly, and the
optimiser sees only the lags and the delay (variable projection).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from rigd.identify.response import Steps
from rigd.identify.scan import Shape, starts
from rigd.identify.series import interval, opening_rows, spread
from rigd.logs.series import Rows, Series

_SEARCH_ROWS, _OPENING_ROWS = 4000, 10_000
#: The range of a lag: from this share of a sample to this multiple of the record.
SHORTEST, LONGEST = 0.01, 100.0


class Trial(NamedTuple):
    """A local minimum. `weights` has the rest level, then one weight per input."""

    squares: float
    shape: Shape
    weights: Series


class Search:
    """y = level + weighted responses to `inputs`, which share their lags and delay."""

    def __init__(self, t: Series, y: Series, inputs: Sequence[Steps], order: int) -> None:
        self.t, self.y, self.inputs, self.order = t, y, inputs, order
        self.interval = interval(t)
        self.every = np.arange(len(t))
        u = np.interp(t, inputs[0].t, inputs[0].u) if len(inputs[0].t) > _OPENING_ROWS else None
        # Only an input that changes all the time makes the late rows costly.
        opening = self.every if u is None else self.every[: opening_rows(_OPENING_ROWS, u, y)]
        #: The rows on which minima are compared. The first ones tell the earlier input.
        self.some = np.union1d(opening[: _SEARCH_ROWS // 8], spread(opening, _SEARCH_ROWS))

    def responses(self, shape: Shape, at: Series) -> Series:
        return np.array([steps.response(shape.lags, at - shape.delay) for steps in self.inputs])

    def project(self, shape: Shape, rows: Rows) -> tuple[Series, Series]:
        """The best weights for a shape, and their residual."""
        x, y = self.responses(shape, self.t[rows]), self.y[rows]
        means, level = x.mean(axis=1), y.mean()
        x -= means[:, None]
        norms = np.sqrt(np.einsum("ij,ij->i", x, x))
        norms[norms < 1e-100] = np.inf
        x /= norms[:, None]
        scaled = np.linalg.lstsq(x @ x.T, x @ (y - level), rcond=1e-12)[0]
        weights = scaled / norms
        return np.concatenate([[level - weights @ means], weights]), y - level - scaled @ x

    def refine(self, start: Shape, rows: Rows) -> Trial:
        end, scale = float(self.t[-1]), float(np.std(self.y)) * math.sqrt(len(rows))
        unit = min(end, max(self.interval, 0.1 * sum(start.lags), 0.1 * start.delay))

        # Every variable is kept at 1 or above: the optimiser sizes its first step by them.
        def shape(x: Series) -> Shape:
            lags = SHORTEST * self.interval * np.exp(x[:-1] - 1)
            return Shape(sorted(map(float, lags), reverse=True), float(x[-1] - 1) * unit)

        def variables(lags: Sequence[float], delay: float) -> Series:
            logs = [math.log(lag / (SHORTEST * self.interval)) for lag in lags]
            return np.array([1 + value for value in (*logs, delay / unit)])

        def scaled_residual(x: Series) -> Series:
            return self.project(shape(x), rows)[1] / scale

        high = variables([LONGEST * end] * self.order, end)
        found = least_squares(
            scaled_residual,
            np.clip(variables(*start), 1.001, high - 0.001),
            bounds=(1.0, high),
            xtol=1e-8,
            ftol=1e-4 / len(rows),
            gtol=1e-13,
            max_nfev=40,
        )
        best = shape(found.x)
        if best.delay < 1e-4 * self.interval:
            best = Shape(best.lags, 0.0)
        weights, residual = self.project(best, rows)
        return Trial(float(residual @ residual), best, weights)

    def minima(self) -> list[Trial]:
        """The lowest local minima, best first."""
        shapes = starts(self.t, self.y, self.inputs, self.order)
        return sorted((self.refine(shape, self.some) for shape in shapes), key=lambda m: m.squares)

    def polish(self, trial: Trial) -> Trial:
        """The minimum over all rows. The error has a kink wherever the delay passes a sample."""
        lags, delay = trial.shape
        nearby = [Shape(lags, max(0.0, delay + side * self.interval)) for side in (-0.7, 0.7)]
        if self.order == 2:
            # A short lag and a delay look alike, and each can hide the other.
            nearby.append(Shape([lags[0], lags[1] + delay / 2], delay / 2))
        trials = [trial, *(self.refine(shape, self.some) for shape in nearby)]
        best = min(trials, key=lambda m: m.squares)
        return best if len(self.some) == len(self.t) else self.refine(best.shape, self.every)

    def slopes(self, trial: Trial) -> Series:
        """The output's derivatives by the level, the weights, the lags and the delay."""
        lags, delay = trial.shape

        def slope(low: Shape, high: Shape, width: float) -> Series:
            change = self.responses(high, self.t) - self.responses(low, self.t)
            return np.asarray(trial.weights[1:] @ change / width)

        rows = [np.ones(len(self.t)), *self.responses(trial.shape, self.t)]
        for i, lag in enumerate(lags):
            low, high = ([*lags[:i], lag * f, *lags[i + 1 :]] for f in (0.9999, 1.0001))
            rows.append(slope(Shape(low, delay), Shape(high, delay), 0.0002 * lag))
        h = 0.01 * self.interval
        rows.append(slope(Shape(lags, delay - h), Shape(lags, delay + h), 2 * h))
        return np.array(rows)
