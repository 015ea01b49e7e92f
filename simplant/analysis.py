"""Steady states and linearisations of any model."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simplant.linalg import least_squares
from simplant.model import Model, Vector
from simplant.transfer import Transfer

Array = NDArray[np.float64]


class OperatingPoint(NamedTuple):
    x: list[float]
    u: list[float]
    #: Whether the wanted outputs are met. If not, this is the nearest point within the limits.
    reached: bool


def jacobian(f: Callable[[list[float]], Vector], at: Vector) -> Array:
    columns = []
    for i, value in enumerate(at):
        h = 1e-6 * (abs(value) + 1e-2)
        up, down = ([*at[:i], value + step, *at[i + 1 :]] for step in (h, -h))
        columns.append((np.array(f(up)) - np.array(f(down))) / (2 * h))
    return np.array(columns).T


def trim(
    model: Model, u: Vector, wanted: Mapping[int, float], free: Mapping[int, Vector]
) -> OperatingPoint:
    """The steady state with the `wanted` outputs, moving the `free` inputs within their limits."""
    order = list(free)
    low, high = (np.array([free[i][side] for i in order], float) for side in (0, 1))

    def inputs(share: Vector) -> list[float]:
        values = dict(zip(order, (low + np.array(share) * (high - low)).tolist(), strict=True))
        return [values.get(i, value) for i, value in enumerate(u)]

    def miss(share: Vector) -> list[float]:
        v = model.tapped(inputs(share))
        x = model.steady(v, wanted)
        y = model.output(x, v)
        # An integrator sits at any level; what it misses by is its drift.
        return [(y[o] - w + model.rate(x, v, o)) / (abs(w) or 1.0) for o, w in wanted.items()]

    share = [0.5] * len(order)
    errors = miss(share)
    for _ in range(40 if order and wanted else 0):
        size = float(np.linalg.norm(errors))
        if not 1e-13 < size < np.inf:
            break
        step = least_squares(jacobian(miss, share), -np.array(errors))
        for halvings in range(12):
            tried = np.clip(share + step / 2**halvings, 0, 1).tolist()
            if np.linalg.norm(tried_errors := miss(tried)) < size:
                share, errors = tried, tried_errors
                break
        else:
            break
    found = inputs(share)
    reached = all(abs(error) < 1e-7 for error in errors)
    return OperatingPoint(model.steady(model.tapped(found), wanted), found, reached)


def linearise(model: Model, point: OperatingPoint, input: int, output: int) -> Transfer:
    """The transfer function from one input to one output, about a steady state."""
    if (exact := model.transfer(input, output)) is not None:
        return exact
    x, v = point.x, model.tapped(point.u)

    def moved(value: Vector) -> list[float]:
        return model.tapped([*point.u[:input], value[0], *point.u[input + 1 :]])

    a = jacobian(lambda state: model.derivative(state, v), x)
    b = jacobian(lambda value: model.derivative(x, moved(value)), [point.u[input]])[:, 0]
    row = jacobian(lambda state: model.output(state, v), x)[output]
    factor = jacobian(lambda value: model.output(x, moved(value)), [point.u[input]])[output, 0]
    delay = min(delay for index, delay in model.taps if index == input)
    return from_states(a, b, row, factor, delay)


def from_states(a: Array, b: Array, row: Array, factor: float, delay: float) -> Transfer:
    """Of dx/dt = a x + b u and y = row x + factor u."""
    relative_order = 0
    with np.errstate(all="ignore"):
        while factor == 0 and relative_order < len(b):
            factor, row, relative_order = float(row @ b), row @ a, relative_order + 1
    if not (np.isfinite(factor) and np.isfinite(row).all()):
        raise ValueError("it has too many fast lags in a row; take the fastest as instant")
    if factor == 0:
        return Transfer(0.0, delay=delay)
    # The zeros are the poles that remain when the input holds the output still.
    held = sorted(np.linalg.eigvals(a - np.outer(b, row) / factor), key=abs)
    return Transfer.from_roots(float(factor), held[relative_order:], np.linalg.eigvals(a), delay)
