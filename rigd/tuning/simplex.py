"""Nelder and Mead's search, for costs that have kinks."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from simplant.sampled import Real


def descend(
    cost: Callable[[Real], float],
    x: Real,
    size: float,
    trials: int,
    within: tuple[float, float] = (1e-2, 2e-4),
) -> Real:
    """From a simplex of this `size` at `x`, until x and the cost vary only `within` it."""
    simplex = np.vstack([x, x + size * np.eye(len(x))])
    found = minimize(
        cost,
        x,
        method="Nelder-Mead",
        options={
            "initial_simplex": simplex,
            "xatol": within[0],
            "fatol": within[1],
            "maxfev": trials,
        },
    )
    return np.asarray(found.x, float)
