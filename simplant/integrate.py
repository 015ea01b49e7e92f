"""Integrate dx/dt = f(x) over one period, whether or not it is stiff.

The daemon does not load scipy, whose set-up for each call also costs more than a whole sample.
Each call depends on its arguments alone, so that a run can be replayed.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from rigd.spec.evaluation import FAULTS
from simplant.linalg import Array

Slope = Callable[[list[float]], list[float]]

#: At a tolerance of 1e-6, what takes more explicit steps is stiff, or has a discontinuity.
_MOST_EXPLICIT = 16
#: After this many implicit steps, it is chattering about a switch. The rest are of one size.
_MOST_CONTROLLED, _REST = 400, 100


def integrate(
    f: Slope, x: Sequence[float], duration: float, floors: Sequence[float], tolerance: float
) -> list[float]:
    """`floors` are sizes under which a state counts as zero. It raises what `f` raises."""
    state, left = _explicit(f, list(x), duration, floors, tolerance)
    if left > 0:
        with np.errstate(all="ignore"):
            state = _implicit(f, np.array(state), left, np.array(floors), tolerance).tolist()
    if not all(map(math.isfinite, state)):
        raise OverflowError("a state grows beyond all bounds")
    return state


def integrate_scalar(
    f: Callable[[float], float], start: float, duration: float, floor: float, tolerance: float
) -> float:
    """`integrate` for a single state. It makes no lists if a few explicit steps will do."""
    x, left, h, k1 = start, duration, duration, f(start)
    for _ in range(_MOST_EXPLICIT):
        try:
            k2 = f(x + 0.5 * h * k1)
            k3 = f(x + 0.75 * h * k2)
            new = x + h * (2.0 * k1 + 3.0 * k2 + 4.0 * k3) / 9.0
            k4 = f(new)
        except FAULTS:  # A shorter step may stay within the range of `f`.
            break
        miss = abs(6.0 * k2 + 8.0 * k3 - 5.0 * k1 - 9.0 * k4) / (abs(x) + floor)
        if (error := h / 72.0 / tolerance * miss) <= 1.0 and math.isfinite(new):
            x, k1, left = new, k4, left - h
            if left <= 1e-9 * duration:
                return x
        h = min(h * _growth(error), left)
    return integrate(lambda z: [f(z[0])], [start], duration, [floor], tolerance)[0]


def _explicit(
    f: Slope, x: list[float], duration: float, floors: Sequence[float], tolerance: float
) -> tuple[list[float], float]:
    """Bogacki and Shampine's pair, as far as it gets. Returns the state and the time left."""
    span, left, h, k1 = range(len(x)), duration, duration, f(x)
    most = round(_MOST_EXPLICIT * math.cbrt(1e-6 / tolerance))
    for _ in range(most):
        try:
            k2 = f([x[i] + 0.5 * h * k1[i] for i in span])
            k3 = f([x[i] + 0.75 * h * k2[i] for i in span])
            new = [x[i] + h * (2 * k1[i] + 3 * k2[i] + 4 * k3[i]) / 9 for i in span]
            k4 = f(new)
            error = (h / 72 / tolerance) * sum(
                [
                    abs(6 * k2[i] + 8 * k3[i] - 5 * k1[i] - 9 * k4[i]) / (abs(x[i]) + floors[i])
                    for i in span
                ]
            )
        except FAULTS:
            error = math.inf
        if error <= 1:
            x, k1, left = new, k4, left - h
            if left <= 1e-9 * duration:
                return x, 0.0
        h = min(h * _growth(error), left)
        if h < duration / (4 * most) and h < left:
            break
    return x, left


def _growth(error: float) -> float:
    return min(6.0, max(0.1, 0.9 / math.cbrt(error + 1e-12))) if error < math.inf else 0.1


def slopes(f: Slope, x: Array, at_x: Array, floors: Array) -> Array:
    """The Jacobian, by differences to whichever side `f` allows."""
    columns, point = [], x.tolist()
    for i, h in enumerate((1e-7 * (np.abs(x) + floors)).tolist()):
        try:
            moved = f([*point[:i], point[i] + h, *point[i + 1 :]])
        except FAULTS:
            moved, h = f([*point[:i], point[i] - h, *point[i + 1 :]]), -h
        columns.append((np.array(moved) - at_x) / h)
    return np.array(columns).T


def _implicit(f: Slope, x: Array, duration: float, floors: Array, tolerance: float) -> Array:
    """RODAS3 of Sandu et al., "Benchmarking Stiff ODE Solvers for Atmospheric Chemistry Problems
    II: Rosenbrock Solvers". It is of third order, and damps a fast mode in one step.
    """
    left, h, eye, f0 = duration, duration, np.eye(len(x)), np.array(f(x.tolist()))
    jacobian = slopes(f, x, f0, floors)
    for step in range(_MOST_CONTROLLED + _REST):
        forced = step >= _MOST_CONTROLLED
        h = left / (_MOST_CONTROLLED + _REST - step) if forced else min(h, left)
        try:
            solver = np.linalg.inv(eye * (2 / h) - jacobian)
            k1 = solver @ f0
            k2 = solver @ (f0 + 4 / h * k1)
            mixed, ahead = (k1 - k2) / h, x + 2 * k1
            k3 = solver @ (f(ahead.tolist()) + mixed)
            k4 = solver @ (f((ahead + k3).tolist()) + mixed - 8 / 3 / h * k3)
            new = ahead + k3 + k4
            f_new = np.array(f(new.tolist()))
            error = float(np.max(np.abs(k4) / (np.abs(x) + floors))) / tolerance
        except FAULTS:
            if forced:
                raise
            error = math.inf
        if error <= 1 or forced:
            x, f0, left = new, f_new, left - h
            if left <= 1e-9 * duration:
                break
            jacobian = slopes(f, x, f0, floors)
        h = max(h * _growth(error), 1e-14 * duration)
    return x
