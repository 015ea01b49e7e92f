"""Starting points for a linear fit.

The error has a local minimum at every delay that lines up two edges of a PRBS or relay test. So
on an even grid every delay is tried, all at once by correlation, for lags over the whole range.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from rigd.identify.response import Steps, recur
from rigd.identify.series import interval
from rigd.logs.series import Series

_MOST_BINS = 4096
_LAGS_PER_DECADE = 5
_STARTS = 3


class Shape(NamedTuple):
    """The parameters that the output is not linear in."""

    lags: list[float]
    delay: float


def starts(t: Series, y: Series, inputs: Sequence[Steps], order: int) -> list[Shape]:
    """The best few shapes for y = level + a weighted sum of the responses to `inputs`."""
    end, fine = float(t[-1]), interval(t)
    bins = min(_MOST_BINS, max(16, round(end / fine)))
    views = [np.linspace(0, end, bins + 1)]
    if end > 2 * _MOST_BINS * fine:
        # The whole of a long record blurs fast changes, so its first ones are looked at closely.
        first = min(float(steps.t[np.argmax(steps.u != 0)]) for steps in inputs)
        close = max(0.0, first - 100 * fine) + fine * np.arange(_MOST_BINS + 1)
        views.append(close[close <= end])
    return [shape for grid in views if len(grid) > 16 for shape in _scan(grid, t, y, inputs, order)]


def _scan(
    grid: Series, t: Series, y: Series, inputs: Sequence[Steps], order: int
) -> Iterator[Shape]:
    n, step = len(grid), float(grid[1] - grid[0])
    area = np.concatenate([[0.0], np.cumsum(np.diff(t) * (y[1:] + y[:-1]) / 2)])
    edges = np.clip(np.append(grid, grid[-1] + step) - step / 2, t[0], t[-1])
    widths = np.diff(edges)
    means = np.diff(np.interp(edges, t, area)) / np.maximum(widths, 1e-9 * step)
    target = np.where(widths > 1e-6 * step, means, np.interp(grid, t, y))
    target -= target.mean()
    size = fft.next_fast_len(2 * n, real=True)
    spectrum = fft.rfft(target, size)
    u = np.array([np.diff(steps.response([], grid)) / step for steps in inputs])

    lags = np.geomspace(step / 2, 3 * n * step, round(_LAGS_PER_DECADE * np.log10(6 * n)))
    ratios = {0: [], 1: [[1.0]], 2: [[1.0, 0.1], [1.0, 0.7]]}[order]
    choices = [[float(lag) * ratio for ratio in pair] for lag in lags for pair in ratios] or [[]]
    explained = np.array(
        [_explained(np.array([_filtered(v, c, step) for v in u]), spectrum, size) for c in choices]
    )
    best = explained.max(axis=0)
    around = np.pad(best, 1, constant_values=-1.0)
    peaks = np.flatnonzero((best > around[:-2]) & (best >= around[2:]))
    for shift in peaks[np.argsort(-best[peaks], kind="stable")][:_STARTS]:
        if best[shift] >= 0.7 * best.max():
            yield Shape(choices[explained[:, shift].argmax()], float(shift) * step)


def _filtered(u: Series, lags: list[float], step: float) -> Series:
    x = recur(np.ones(len(u)), u * step)
    for lag in lags:
        keep = np.exp(-step / lag)
        x = recur(np.full(len(u), keep), (1 - keep) * u)
        u = (x[1:] + x[:-1]) / 2
    return x


def _explained(x: Series, spectrum: np.ndarray, size: int) -> Series:
    """For each delay, the sum of squares that a regression on the one or two rows of x explains."""
    n = x.shape[1]
    shifts = int(0.9 * n)
    cross = fft.irfft(spectrum * np.conj(fft.rfft(x, size)), size)[:, :shifts]
    sums = np.cumsum(x, axis=1)[:, ::-1][:, :shifts]

    def product(i: int, j: int) -> Series:
        return np.asarray(np.cumsum(x[i] * x[j])[::-1][:shifts] - sums[i] * sums[j] / n)

    first = product(0, 0)
    first = np.maximum(first, 1e-12 * first.max() + 1e-200)
    total = cross[0] ** 2 / first
    if len(x) == 2:
        both, second = product(0, 1), product(1, 1)
        left = np.maximum(second - both**2 / first, 1e-9 * second.max() + 1e-200)
        total += (cross[1] - cross[0] * both / first) ** 2 / left
    return np.asarray(total)
