"""A step test that lasts as long as the plant needs, which nobody knows beforehand.

The daemon runs it, with its time limit and band, so it ends safely even if this client dies.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rigd.client.blocking import Client
from rigd.client.programs import follow_program
from rigd.client.trace import Columns
from rigd.control.structure import steered
from rigd.errors import Code, Refused, RigdError, UsageError
from rigd.identify.fit import CannotFit, LinearFit, fit_linear

_WINDOW = 20
#: Shares of the set-point's range: less drift than this is rest, and this much movement is enough.
_REST, _FAR_ENOUGH = 0.002, 0.25
#: The response must stand this many standard deviations above the noise.
_CLEAR = 8.0


class Loop(NamedTuple):
    rig: str
    controller: str
    sensor: str
    actuator: str
    meta: dict[str, Any]
    #: Of the actuator, per unit of the controller's demand; it is not 1 in a split range.
    slope: float = 1.0

    @property
    def channel(self) -> dict[str, Any]:
        """The actuator's `unit`, `limits`, `safe` and `rate`; or the same of an inner set-point."""
        if not (inner := steered(self.actuator)):
            return dict(self.meta["actuators"][self.actuator])
        setpoint = self.meta["setpoints"][inner]
        if not (limits := setpoint["limits"]):
            raise UsageError(f"{self.actuator} has no range; add `limits` to [setpoints.{inner}]")
        return {
            "unit": setpoint["unit"],
            "limits": limits,
            "safe": limits[0],
            "rate": setpoint["ramp"],
        }

    @property
    def input(self) -> str:
        """The actuator's name in a model."""
        return self.actuator.replace(".", "_")

    def output(self, sample: dict[str, Any]) -> float:
        inner = steered(self.actuator)
        return float(sample["setpoints"][inner] if inner else sample["outputs"][self.actuator])

    @property
    def span(self) -> float | None:
        limits = self.meta["setpoints"][self.sensor]["limits"]
        return float(limits[1] - limits[0]) if limits else None


def wait_for_rest(client: Client, loop: Loop, patience: float) -> dict[str, Any]:
    """The last sample, once neither the sensor nor the actuator drifts or swings."""
    low, high = loop.channel["limits"]
    with client.recording(loop.rig) as trace:
        first, next_look = client.sample(loop.rig), _WINDOW
        while (sample := client.sample(loop.rig))["t"] - first["t"] < patience:
            if sample["mode"] == "tripped":
                raise Refused(Code.TRIPPED, f"{loop.rig} is tripped; see: rigd status {loop.rig}")
            if len(trace) < next_look:
                continue
            columns, recent = trace.columns, max(_WINDOW, len(trace) // 3)
            y, u = (columns[name][-recent:] for name in (loop.sensor, loop.actuator))
            if _steady(y, _REST * (loop.span or abs(y[-1]))) and _steady(
                u, 5 * _REST * (high - low)
            ):
                return sample
            next_look = len(trace) + max(3, len(trace) // 20)
    raise RigdError(
        f"{loop.sensor} did not come to rest in {patience:g} s; hold its output in manual "
        f"(rigd mode {loop.rig} manual), let it settle, and try again"
    )


def _noise(series: Any) -> float:
    return float(np.std(np.diff(series, 2))) / math.sqrt(6)


def _steady(series: Any, tolerance: float) -> bool:
    means = [part.mean() for part in np.array_split(series, 4)]
    by_chance = 4 * _noise(series) / math.sqrt(len(series) / 4)
    return bool(np.ptp(means) <= tolerance + by_chance)


def step_test(
    client: Client, loop: Loop, rest: float, keys: dict[str, Any], tell: Callable[[float], None]
) -> tuple[LinearFit, Columns]:
    """`rest` is the reading before it; `keys` are the experiment's amplitude, duration and band."""
    gap = loop.meta["period"] * loop.meta["telemetry_every"]
    keys = keys | {"baseline": _WINDOW * gap, "actuator": loop.actuator, "sensor": loop.sensor}
    with client.recording(loop.rig) as trace:
        _begin(client, loop.rig, keys)
        try:
            program = client.state(loop.rig)["program"]
            if program is None:
                raise RigdError(f"the test ended at once; see: rigd status {loop.rig}")
            next_look, band, last = 2 * _WINDOW, program["band"][loop.sensor], program["started"]
            for sample in follow_program(client, loop.rig, trace):
                last, y = sample["t"], sample["sensors"][loop.sensor]
                if y is None or len(trace) < _WINDOW + 10:
                    continue
                if _far_enough(loop, y, rest, band):
                    break
                if len(trace) >= next_look:
                    columns = _between(trace.columns, program["started"], last)
                    next_look, done = int(1.15 * len(trace)), _share_done(loop, columns)
                    tell(max(done, sample["progress"]))
                    if done >= 1:
                        break
        finally:
            with contextlib.suppress(RigdError):  # It has ended by itself.
                client.abort(loop.rig)
    columns = _between(trace.columns, program["started"], last)
    return _best_fit(loop, columns), columns


def _begin(client: Client, rig: str, keys: dict[str, Any]) -> None:
    """One lost reading must not waste the wait for rest."""
    for last in (False, False, False, True):
        try:
            client.send(rig, "experiment", kind="step", **keys)
            return
        except Refused as refused:
            if last or refused.code != Code.UNSAFE:
                raise


def _between(columns: Columns, start: float, end: float) -> Columns:
    keep = (columns["t"] >= start) & (columns["t"] <= end)
    return {name: column[keep] for name, column in columns.items()}


def _far_enough(loop: Loop, y: float, rest: float, band: list[float]) -> bool:
    """An integrator never settles, and the band must not be reached."""
    room = abs(band[y > rest] - rest)
    span = loop.span or band[1] - band[0]
    return abs(y - rest) > max(min(0.6 * room, _FAR_ENOUGH * span), 0.02 * span)


def _fit(loop: Loop, columns: Columns, model: str) -> LinearFit:
    u = columns[loop.actuator]
    return fit_linear(columns["t"], u, columns[loop.sensor], model, float(u[0]))


def _stands_out(loop: Loop, columns: Columns, fit: LinearFit) -> bool:
    y = columns[loop.sensor]
    return bool(np.ptp(fit.fitted) > _CLEAR * _noise(y[np.isfinite(y)])) and fit.explained > 0.8


def _share_done(loop: Loop, columns: Columns) -> float:
    try:
        fit = _fit(loop, columns, "fopdt")
    except CannotFit:
        return 0.0
    # A reading that moves by one count of its register fits a fast lag perfectly.
    if not _stands_out(loop, columns, fit) or len(np.unique(columns[loop.sensor])) < 4:
        return 0.0
    seen = columns["t"][-1] - columns["t"][_WINDOW]
    return min(float(seen / (fit.delay + 4 * fit.lags[0])), 1.0)


def _best_fit(loop: Loop, columns: Columns) -> LinearFit:
    """The simplest model that explains the test."""
    fit = _fit(loop, columns, "fopdt")
    if not _stands_out(loop, columns, fit):
        raise RigdError(
            f"{loop.sensor} does not clearly follow {loop.actuator}; check that it works, "
            "or give a larger --amplitude or a longer --time-limit"
        )
    if fit.lags[0] > 3 * (columns["t"][-1] - columns["t"][0]):
        return _fit(loop, columns, "integrating")
    second = _fit(loop, columns, "sopdt")
    return second if second.rmse < 0.7 * fit.rmse else fit
