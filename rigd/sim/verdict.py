"""Judge a rehearsal: does the loop trip, run away, or oscillate without decay?"""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from rigd.sim.metrics import BAND, Series
from rigd.sim.result import Result

#: An oscillation that keeps this share of its swing over a third of a phase does not decay.
_UNDAMPED = 0.8
#: Samples per half cycle, under which an oscillation may be the period's own doing.
_RAPID = 10


class Verdict(NamedTuple):
    objection: str
    settled: bool
    rapid: bool
    wrong_way: bool
    figures: dict[str, dict[str, Any]]
    message: str


def _swings(series: Series, least: float) -> list[tuple[int, float]]:
    """(sample, size) of each movement between two turning points that is over `least`."""
    turns: list[tuple[int, float]] = []
    direction, (at, extreme) = 0, (0, float(series[0]))
    for index, value in enumerate(series.tolist()):
        if (value - extreme) * direction > 0:
            at, extreme = index, value
        elif abs(value - extreme) > least:
            turns += [(at, extreme)] if direction else []
            direction, at, extreme = 1 if value > extreme else -1, index, value
    return [(end, abs(b - a)) for (_, a), (end, b) in pairwise(turns)]


def _undamped(swings: list[tuple[int, float]], length: int) -> float:
    """The last swing, if it is nearly as large as the earlier ones; else 0."""
    middle = [size for at, size in swings if length / 3 <= at < 2 * length / 3]
    last = [size for at, size in swings if at >= 2 * length / 3]
    return max(last) if middle and last and max(last) >= _UNDAMPED * max(middle) else 0.0


def judge(result: Result, loops: list[tuple[str, list[str]]], cycles: bool = False) -> Verdict:
    """A loop that `cycles` by design, or that ends in a plain relay, may oscillate."""
    rig, (stepped, loaded) = result.rig, result.marks
    objections, figures, settled, rapid, wrong_way = [], {}, True, False, False
    for sensor, actuators in loops:
        step, unit = result.metrics[sensor]["steps"][0], rig.units[sensor]
        size, y = step["to"] - step["from"], result.truth[sensor]
        figures[sensor] = {key: step[key] for key in ("from", "to", "overshoot", "settling_time")}
        ranges = {u: rig.context.limits[u][1] - rig.context.limits[u][0] for u in actuators}
        switched = cycles or any(rig.actuators[u].relay for u in actuators)
        for name, scale in () if switched else ({sensor: abs(size)} | ranges).items():
            for phase in np.split(result.columns[name], [stepped, loaded])[1:]:
                swings = _swings(phase, BAND * scale)
                rapid |= any(b - a < _RAPID for (a, _), (b, _) in pairwise(swings))
                if swing := _undamped(swings, len(phase)):
                    amount = f"{swing:.3g} {rig.units[name]}".strip()
                    objections.append(f"{name} oscillates without decay, by {amount}")
        error = (step["to"] - y) / size
        late = error[(stepped + 3 * loaded) // 4 : loaded]
        if late.min() > 1.01:
            reading = f"{y[loaded - 1]:.4g} {unit}".strip()
            away = f"{sensor} moves away from its set-point, to {reading}; check the gain's sign"
            objections.append(away)
            wrong_way = True
        elif not np.abs(late).max() < (math.inf if switched else 5):
            objections.append(f"{sensor} diverges")
        settled &= step["settling_time"] is not None and bool(abs(error[-1]) < 2 * BAND)
    if result.trips:
        trip = result.trips[0]
        objections.insert(
            0, f"the rig trips after {trip['t']:.4g} s ({trip['message'].split(';')[0]})"
        )
    predicted = "; ".join(_in_words(name, each) for name, each in figures.items())
    objection = objections[0] if objections else ""
    message = (
        f"on the model, {objection}. {predicted}" if objection else f"on the model: {predicted}"
    )
    return Verdict(objection, settled, rapid, wrong_way, figures, message)


def _in_words(sensor: str, step: dict[str, Any]) -> str:
    time = step["settling_time"]
    return (
        f"{sensor} {step['from']:.4g} -> {step['to']:.4g} overshoots {step['overshoot']:.0f} % and "
        + ("does not settle" if time is None else f"settles in {time:.4g} s")
    )
