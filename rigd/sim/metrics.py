"""The figures of a run."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Series = NDArray[np.float64]
SENSOR_FIGURES = ("min", "max", "final")
CONTROL_FIGURES = ("iae", "ise", "load_iae", "overshoot", "settling_time")
STEP_FIGURES = ("overshoot", "settling_time", "peak", "iae")
ACTUATOR_FIGURES = ("min", "max", "final", "saturation_time", "travel")
RELAY_FIGURES = ("switches", "on_time", "shortest_on", "shortest_off", "overlap")
BAND = 0.02


def extent(series: Series) -> dict[str, float]:
    low, high = np.fmin.reduce(series), np.fmax.reduce(series)  # A formula may have gaps.
    return {"min": float(low), "max": float(high), "final": float(series[-1])}


def step_figures(y: Series, start: float, end: float, period: float) -> dict[str, Any]:
    """`y` runs from the step to the next event. Overshoot is in % of the step.

    The settling time is None if the last sample is outside the band.
    """
    beyond = (y - end) / (end - start)
    outside = np.flatnonzero(~(np.abs(beyond) <= BAND))
    settled_at = int(outside[-1]) + 1 if len(outside) else 0
    return {
        "overshoot": 100 * max(0.0, float(beyond.max())),
        "settling_time": round(settled_at * period, 9) if settled_at < len(y) else None,
        "peak": float(y[beyond.argmax()]),
        "iae": float(np.abs(y - end).sum()) * period,
    }


def control_figures(
    y: Series,
    setpoint: Series,
    steps: list[dict[str, Any]],
    stepping: NDArray[np.bool_],
    period: float,
) -> dict[str, Any]:
    """Overshoot and settling time are those of the worst step.

    `load_iae` leaves out the samples from each step to the next event, which `stepping` marks.
    """
    error = setpoint - y
    times = [step["settling_time"] for step in steps]
    return {
        "iae": float(np.abs(error).sum()) * period,
        "ise": float(error @ error) * period,
        "load_iae": float(np.abs(error[~stepping]).sum()) * period,
        "overshoot": max((step["overshoot"] for step in steps), default=None),
        "settling_time": None if None in times else max(times, default=None),
        "steps": steps,
    }


def actuator_figures(
    u: Series, energised: NDArray[np.bool_], limits: tuple[float, float], period: float
) -> dict[str, float]:
    at_limit = energised & ((u <= limits[0]) | (u >= limits[1]))
    return extent(u) | {
        "saturation_time": round(int(at_limit.sum()) * period, 9),
        "travel": float(np.abs(np.diff(u)).sum()),
    }


def relay_figures(
    on: NDArray[np.bool_], others: list[NDArray[np.bool_]], period: float
) -> dict[str, float | None]:
    """The shortest times are between two switches. `overlap` is time on with any other relay."""
    edges = np.flatnonzero(np.diff(on)) + 1
    lengths, was_on = np.diff(edges), on[edges[:-1]]

    def seconds(samples: Any) -> float:
        return round(int(samples) * period, 9)

    return {
        "switches": len(edges),
        "on_time": seconds(on.sum()),
        "shortest_on": seconds(lengths[was_on].min()) if was_on.any() else None,
        "shortest_off": seconds(lengths[~was_on].min()) if (~was_on).any() else None,
        "overlap": seconds((on & np.any(others, axis=0)).sum()),
    }
