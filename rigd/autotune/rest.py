"""Wait until a rig is fit for a test: at rest, or at least drifting smoothly."""

import math
from typing import Any, NamedTuple

import numpy as np

from rigd.autotune.loop import Loop
from rigd.client.blocking import Client
from rigd.client.trace import Trace
from rigd.errors import Code, Refused, RigdError
from rigd.identify.noise import white_part
from rigd.logs.series import Series

WINDOW = 20
#: Less drift than this share of the set-point's range is rest.
_REST = 0.002
#: After this share of its patience, a smooth drift will do.
_WAITS_FOR_REST = 0.1


class Rest(NamedTuple):
    sample: dict[str, Any]
    #: The seconds before that sample in which the rig was as it is.
    since: float
    #: Of the sensor, per second: the slope that it shows, and the most that it may have.
    slope: float
    most: float


def wait_for_rest(client: Client, loop: Loop, trace: Trace, patience: float) -> Rest:
    """The actuator must be steady, and the sensor must not swing."""
    low, high = loop.channel["limits"]
    per_cycle = math.ceil(loop.cycle / loop.meta["period"] / loop.meta["telemetry_every"])
    fewest = max(WINDOW, 4 * per_cycle)
    first, next_look = client.sample(loop.rig), fewest
    while (waited := (sample := client.sample(loop.rig))["t"] - first["t"]) < patience:
        if sample["mode"] == "tripped":
            raise Refused(Code.TRIPPED, f"{loop.rig} is tripped; see: rigd status {loop.rig}")
        if len(trace) < next_look:
            continue
        next_look, recent = len(trace) + max(3, len(trace) // 20), max(fewest, len(trace) // 3)
        columns, recent = trace.columns, recent - recent % (4 * per_cycle or 1)
        t, y, u = (columns[name][-recent:] for name in ("t", loop.sensor, loop.actuator))
        if (good := np.isfinite(y)).sum() < WINDOW - 5 or sample["sensors"][loop.sensor] is None:
            continue
        t, y, tolerance = t[good] - t[0], y[good], _REST * (loop.span or abs(y[good][-1]))
        trend = np.polynomial.Polynomial.fit(t, y, 2)(t) * (waited > _WAITS_FOR_REST * patience)
        tolerance += 0.05 * np.ptp(y - trend) * bool(per_cycle)  # Its pulses are not all alike.
        if _steady(y - trend, tolerance) and _steady(u, 5 * _REST * (high - low)):
            return Rest(sample, float(t[-1]), *_slope(t, y))
    raise RigdError(
        f"{loop.sensor} did not come to rest in {patience:g} s; hold its output in manual "
        f"(rigd mode {loop.rig} manual), let it settle, and try again"
    )


def _steady(series: Series, tolerance: float) -> bool:
    means = [part.mean() for part in np.array_split(series, 4)]
    by_chance = 4 * white_part(series) / math.sqrt(len(series) / 4)
    return bool(np.ptp(means) <= tolerance + by_chance)


def _slope(t: Series, y: Series) -> tuple[float, float]:
    slope, level = np.polyfit(t, y, 1)
    error = np.std(y - level - slope * t) / np.std(t) / math.sqrt(len(t))
    return float(slope), float(abs(slope) + 2 * error)
