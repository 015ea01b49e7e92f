"""Whether a controller set the input from the output."""

from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, optimize

from rigd.datafiles.series import Series
from rigd.identify.noise import white_part
from rigd.identify.series import interval
from simplant.linalg import least_squares

_MOST_ROWS, _FEWEST_CYCLES = 20_000, 3
#: A control law accounts for an input if it leaves under this share of its standard deviation.
_LEFT_BY_LAW = 0.1
#: A constant one is "approached" if the output starts far from it: a step in the first row.
Setpoint = Literal["held", "approached", "sinusoid", "other"]


def has_feedback(t: Series, u: Series, y: Series, fitted: Series) -> bool:
    """`y` is NaN in a row without a reading."""
    rows = np.flatnonzero(~np.isnan(y))
    if _switches_at_thresholds(t[rows], u[rows], y[rows]):
        return True
    u, y, fitted = (each[rows[:_MOST_ROWS]] for each in (u, y, fitted))
    busy = len(u) >= 60 and np.count_nonzero(np.diff(u)) > 0.3 * len(u)
    return _moves_with_noise(u, y - fitted) or bool(
        busy and (_noise_correlation(u, y - fitted) or _follows(u, y))
    )


def holds_one_setpoint(t: Series, u: Series, y: Series) -> bool:
    """Only disturbances then excite the loop, and a fit tends to the controller's inverse."""
    return setpoint_of(t, u, y) == "held"


def setpoint_of(t: Series, u: Series, y: Series) -> Setpoint:
    """The set-point with which a PID law accounts for the input, up to its rounding."""
    rows = np.flatnonzero(~np.isnan(y))
    t, u, y = t[rows], u[rows], y[rows] - y[rows].mean()
    integral = np.cumsum(y[1:] * np.diff(t))
    terms = np.column_stack([y[2:], y[1:-1], y[:-2], integral[1:], t[2:]])
    terms, moves = terms - terms.mean(axis=0), u[2:] - u[2:].mean()
    terms /= np.maximum(np.abs(terms).max(axis=0), 1e-300)
    left = float(np.std(moves - terms @ least_squares(terms, moves)))
    # The two levels of a thermostat are no rounding: its switching does excite the plant.
    resolution = min(np.diff(np.unique(u)), default=0.0)
    rounding = resolution / 3 if resolution < 0.3 * np.ptp(u) else 0.0
    allowed = max(_LEFT_BY_LAW * float(np.std(moves)), rounding)
    if not left < allowed:
        return "other"
    later = y[len(y) // 2 :]
    if abs(y[0] - later.mean()) > 4 * later.std():
        return "approached"
    return "sinusoid" if _needs_wave(t[2:], moves, terms, left, allowed) else "held"


def plant_sign(u: Series, y: Series) -> float:
    """The sign of a gain that makes the feedback negative; 0 if the record does not show it."""
    rows = np.flatnonzero(~np.isnan(y))
    return -float(np.sign(_noise_correlation(u[rows], y[rows])))


def _wave(t: Series, cycles: float) -> Series:
    angle = 2 * np.pi * cycles * (t - t[0]) / np.ptp(t)
    return np.column_stack([np.sin(angle), np.cos(angle), np.ones(len(t))])


def _needs_wave(t: Series, moves: Series, terms: Series, left: float, allowed: float) -> bool:
    """Whether the law needs a sinusoidal set-point that adds more than `allowed` to the input.

    At a single frequency some PID law relates any input to any output. That law leaves the noise
    and the transients (`left`), which the true one accounts for. A sinusoidal disturbance
    reaches the input through the output, and needs no term of its own.
    """

    def with_wave(cycles: float) -> tuple[float, float]:
        """What is left then, and the size of the wave."""
        wave = _wave(t, cycles)
        both = np.hstack([terms, wave])
        weights = least_squares(both, moves)
        return float(np.std(moves - both @ weights)), float(np.std(wave @ weights[-3:]))

    even = np.interp(np.linspace(t[0], t[-1], len(t)), t, moves)
    peak = float(np.argmax(np.abs(fft.rfft(even, 4 * len(even))))) / 4
    if peak < 1:
        return False
    found = optimize.minimize_scalar(
        lambda cycles: with_wave(cycles)[0], bounds=(peak - 0.5, peak + 0.5), method="bounded"
    )
    rest, size = with_wave(float(found.x))
    return rest < left / 2 and size > allowed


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


def _noise_correlation(u: Series, residual: Series) -> float:
    """0 unless it is significant. Of signs alone, so that a set-point's jumps do not drown it."""
    u, r = np.sign(np.diff(u, 2)), np.sign(np.diff(residual, 2))
    share = max((float(np.mean(u[lag:] * r[: len(r) - lag])) for lag in (0, 1)), key=abs)
    return share if abs(share) > max(0.25, 7 / np.sqrt(len(u))) else 0.0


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
