"""Transfer from another controller during a transient.

Keeping the output would be wrong then: it is there to move the plant, and a law that takes it for
the steady output overshoots by far. So the plant's motion is split into a steady state (the inputs
that would stop it, and the levels at which it would stop) and the transient to it, which nothing
can change any more. An MPC's estimator and planner find both. The new controller starts in that
steady state, and the transient is subtracted from its readings. It sees the remaining error as a
step, and overshoots no more than on any step of its own.
"""

import contextlib
import math
from collections.abc import Mapping

import numpy as np

from rigd.control.base import Context, Controller, Now, Prediction, Start, clip
from rigd.control.mpc.controller import Mpc
from rigd.control.mpc.params import MpcParams
from rigd.spec.declare import Invalid

#: A plant whose inputs are within this share of their ranges of stopping it is at rest.
_AT_REST = 0.02
_FEWEST, _MOST = 50, 600
_ANYWHERE = [-1e30, 1e30]


def samples_needed(controller: Controller) -> int:
    """How far back `Takeover` has to see."""
    context, times = controller.context, list(controller.reset_times().values())
    with contextlib.suppress(Invalid):
        times += [context.seen(us[0], y).time_scale for y, us in controller.loops()]
    return int(
        clip(max(times, default=0.0) / context.period * (1 if context.model else 4), _FEWEST, _MOST)
    )


class Takeover:
    """`start` in place of the controller's own, and then `shown` in each step with a transient."""

    def __init__(self) -> None:
        #: What is taken out of the readings, until it has died away.
        self.transient: Prediction | None = None
        self._t = self._period = 0.0

    def start(self, controller: Controller, now: Now, how: Start) -> None:
        self.transient, self._t, self._period = None, 0.0, controller.context.period
        is_plain = isinstance(controller, Mpc) or _began_before_restart(controller, now)
        stopping = None if is_plain else _stopping(controller, now)
        if not stopping or not _moves(controller, now, stopping):
            controller.start(now, how)
            return
        ends = {name: path[-1] for name, path in stopping.paths.items()}
        levels = {name: y for name, y in ends.items() if name in now.sensors}
        transients = {name: [y - end for y in stopping.paths[name]] for name, end in levels.items()}
        self.transient = Prediction(stopping.times, transients)
        sensors = self.hidden(now.sensors)
        setpoints = {**now.setpoints, **{name: sensors[name] for name in controller.measures}}
        outputs = {**now.outputs, **{name: ends[name] for name in controller.drives}}
        controller.start(Now(sensors, setpoints, outputs), Start(False, {}))

    def end(self) -> None:
        self.transient = None

    def hidden(self, sensors: Mapping[str, float]) -> Mapping[str, float]:
        """The readings less what is left of the transient."""
        if not self.transient:
            return sensors
        times, paths = self.transient
        left = {name: float(np.interp(self._t, times, path)) for name, path in paths.items()}
        return {name: y - left.get(name, 0.0) for name, y in sensors.items()}

    def shown(self, sensors: Mapping[str, float]) -> Mapping[str, float]:
        """`hidden`, and then one sample on."""
        sensors, self._t = self.hidden(sensors), self._t + self._period
        if self.transient and self._t > self.transient.times[-1]:
            self.transient = None
        return sensors


def _began_before_restart(controller: Controller, now: Now) -> bool:
    """Whether the rig resumed with most of the present error. No sample then shows its cause."""
    context = controller.context
    if not (then := context.outlook.resumed_within(samples_needed(controller) * context.period)):
        return False
    return any(
        2 * abs(then.setpoints[y] - then.sensors[y]) > abs(now.setpoints[y] - now.sensors[y])
        for y in controller.measures
        if y in then.setpoints and y in then.sensors
    )


def _moves(controller: Controller, now: Now, stopping: Prediction) -> bool:
    """Outputs that merely jitter with the noise, on the set-point, do not count."""
    limits = controller.context.limits
    past = controller.context.outlook.past(_MOST, controller.reads, ())
    apart = (
        abs(stopping.paths[u][-1] - clip(now.outputs[u], *limits[u]))
        / (limits[u][1] - limits[u][0])
        for u in controller.drives
    )

    def is_off(name: str) -> bool:
        readings, (first, *_, last) = [each.sensors[name] for each in past], stopping.paths[name]
        noise = float(np.median(np.abs(np.diff(readings, 2)))) if len(past) > 9 else 0.0
        error = now.setpoints[name] - now.sensors[name]
        return max(abs(error), abs(last - first)) > 4 * noise

    moved = any(
        np.ptp([each.outputs[u] for each in past] or [0]) > _AT_REST * (limits[u][1] - limits[u][0])
        for u in controller.drives
    )
    coasts = any(
        abs(stopping.paths[y][-1] - stopping.paths[y][0])
        > 0.1 * abs(now.setpoints[y] - now.sensors[y])
        for y in controller.measures
    )
    return (max(apart) > _AT_REST or (moved and coasts)) and any(map(is_off, controller.measures))


def _stopping(controller: Controller, now: Now) -> Prediction | None:
    """The channels' paths to the nearest steady state."""
    context = controller.context
    if context.model is None:
        return _without_model(controller, context, now)
    inner = [
        y for y in controller.reads if y in context.model.outputs and y not in controller.measures
    ]
    keep = dict.fromkeys(inner, _ANYWHERE)
    try:
        params = MpcParams(
            type="mpc", measure=controller.measures, drive=controller.drives, keep=keep, learn=False
        )
        return Mpc(params, context, verified=False).stopping(now)
    except (ValueError, ArithmeticError, LookupError):
        return _without_model(controller, context, now)


def _without_model(controller: Controller, context: Context, now: Now) -> Prediction | None:
    """An integral time is about the plant's lag, so the outputs behind such a lag would hold it."""
    times, past = controller.reset_times(), context.outlook.past(_MOST, (), controller.drives)
    if not past or times.keys() != set(controller.drives):
        return None
    paths = {name: [now.sensors[name]] * 2 for name in controller.measures}
    for name, time in times.items():
        held, share = past[0].outputs[name], -math.expm1(-context.period / time)
        for sample in (*past, now):
            held += share * (sample.outputs[name] - held)
        paths[name] = [clip(held, *context.limits[name])] * 2
    return Prediction([0.0, context.period], paths)
