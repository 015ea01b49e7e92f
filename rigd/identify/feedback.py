"""Whether a controller set the input from the output."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rigd.datafiles.series import Series
from rigd.identify.noise import white_part
from rigd.identify.series import interval
from simplant.linalg import least_squares

_MOST_ROWS, _FEWEST_CYCLES = 20_000, 3
#: A control law accounts for an input if it leaves under this share of its standard deviation.
_LEFT_BY_LAW = 0.1


def has_feedback(t: Series, u: Series, y: Series, fitted: Series) -> bool:
    """`y` is NaN in a row without a reading."""
    rows = np.flatnonzero(~np.isnan(y))
    if _switches_at_thresholds(t[rows], u[rows], y[rows]):
        return True
    u, y, fitted = (each[rows[:_MOST_ROWS]] for each in (u, y, fitted))
    busy = len(u) >= 60 and np.count_nonzero(np.diff(u)) > 0.3 * len(u)
    return _moves_with_noise(u, y - fitted) or bool(
        busy and (_correlates_with_noise(u, y - fitted) or _follows(u, y))
    )


def holds_one_setpoint(t: Series, u: Series, y: Series) -> bool:
    """Whether a PID law with a constant set-point accounts for the input, up to its rounding.

    Nothing but the disturbance then excites the loop, and a fit tends to the negative inverse
    of the controller.
    """
    rows = np.flatnonzero(~np.isnan(y))
    t, u, y = t[rows], u[rows], y[rows] - y[rows].mean()
    # A start far from the set-point is a set-point step in the first row.
    later = y[len(y) // 2 :]
    if abs(y[0] - later.mean()) > 4 * later.std():
        return False
    integral = np.cumsum(y[1:] * np.diff(t))
    terms = np.column_stack([y[2:], y[1:-1], y[:-2], integral[1:], t[2:]])
    terms, moves = terms - terms.mean(axis=0), u[2:] - u[2:].mean()
    terms /= np.maximum(np.abs(terms).max(axis=0), 1e-300)
    left = np.std(moves - terms @ least_squares(terms, moves))
    # The two levels of a thermostat are no rounding: its switching does excite the plant.
    resolution = min(np.diff(np.unique(u)), default=0.0)
    rounding = resolution / 3 if resolution < 0.3 * np.ptp(u) else 0.0
    return bool(left < max(_LEFT_BY_LAW * np.std(moves), rounding))


def _moves_with_noise(u: Series, residual: Series) -> bool:
    """An input that is rounded, or set only now and then, moves when the noise pushes it."""
    steps = np.diff(u)
    sizes = steps[steps != 0]
    if len(sizes) < 30 or np.median(np.abs(sizes)) > 0.2 * np.ptp(u):
        return False
    # Noise turns it back at once. A wave dwells longest where it turns.
    waits = np.diff(np.flatnonzero(steps))
    if np.sum((sizes[1:] * sizes[:-1] < 0) & (waits <= np.median(waits))) < 3:
        return False
    # The innovation: each reading less its prediction from the earlier ones.
    noise = np.convolve(np.diff(residual), [1.0, *[-1 / 6] * 6], "valid")
    # A misfit is a function of the input too, but it is smooth.
    if np.median(np.abs(noise)) > np.median(np.abs(np.diff(residual, 2))):
        return False
    count = np.count_nonzero(moves := np.sign(steps[7:]))
    shares = (moves @ np.sign(each) for each in (noise[1:], noise[:-1]))
    return bool(max(map(abs, shares)) > max(0.25 * count, 4 * np.sqrt(count)))


def _correlates_with_noise(u: Series, residual: Series) -> bool:
    """Signs alone, so that the few jumps of a set-point do not drown the rest."""
    u, r = np.sign(np.diff(u, 2)), np.sign(np.diff(residual, 2))
    shares = (np.mean(u[lag:] * r[: len(r) - lag]) for lag in (0, 1))
    return bool(max(map(abs, shares)) > max(0.25, 7 / np.sqrt(len(u))))


def _follows(u: Series, y: Series) -> bool:
    """Whether the last few readings predict the input far better than its history does."""
    us, ys = (sliding_window_view(np.diff(each) / (np.ptp(each) or 1.0), 5) for each in (u, y))
    steps = np.abs(np.diff(us)).max(axis=1)
    small = steps <= np.percentile(steps, 90)
    own, both = (
        float(np.std(us[small, -1] - x[small] @ least_squares(x[small], us[small, -1])))
        for x in (us[:, :-1], np.hstack([us[:, :-1], ys]))
    )
    return own > 3 * both + 1e-7


def _switches_at_thresholds(t: Series, u: Series, y: Series) -> bool:
    """A thermostat switches at the same readings each time, and a timer at the same intervals."""
    high = u > (u.min() + u.max()) / 2
    two_levels = np.mean(np.minimum(u - u.min(), u.max() - u) < 0.15 * np.ptp(u)) > 0.9
    switches = np.flatnonzero(high[1:] != high[:-1]) + 1
    if not two_levels or len(switches) < 2 * _FEWEST_CYCLES:
        return False
    starts = switches[:-1]
    swing = np.median(np.maximum.reduceat(y, starts[::2]) - np.minimum.reduceat(y, starts[::2]))
    # An output that has settled before each switch is at the same readings too, for any cause.
    late = np.median(np.abs(y[switches[1:]] - y[switches[1:] - (np.diff(switches) + 3) // 4]))
    if late < 0.05 * swing:
        return False
    resolution = min(np.diff(np.unique(y)), default=0.0)
    for rows in (switches[::2], switches[1::2]):
        blur = max(2 * white_part(y) + np.median(np.abs(y[rows] - y[rows - 1])), resolution)
        if np.median(np.abs(np.diff(y[rows]))) > min(blur + 0.02 * swing, 0.25 * swing):
            return False
        times = t[rows]
        if np.abs(times - np.linspace(times[0], times[-1], len(rows))).max() < 0.9 * interval(t):
            return False
    return True
