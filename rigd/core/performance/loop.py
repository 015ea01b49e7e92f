"""The monitor of one loop: its error, averaged over a relay's cycle, beside its noise."""

import contextlib
import math
from collections.abc import Sequence
from itertools import accumulate, repeat
from operator import add, gt, itemgetter, sub, truediv

from rigd.control.base import Controller
from rigd.core.guards import allowances
from rigd.core.guards.blocks import block_means
from rigd.core.guards.noise import Noise
from rigd.core.performance.noise import PeriodicNoise
from rigd.core.performance.offset import Offset
from rigd.core.performance.oscillation import Oscillation
from rigd.core.performance.series import Errors, Samples, Values
from rigd.files.rig import Rig

#: An error counts beyond this many deviations of the noise, and this share of the sensor's range.
_DEVIATIONS, _NEGLIGIBLE = 5.0, 0.004
#: Errors are averaged over this share of the time constant, but over at most this many seconds.
_BLOCK, _LONGEST_BLOCK = 1 / 400, 1.0
#: A relay's ripple has one pulse in each period, and leaves its duty within this span.
_ONE_PULSE, _STEADY_DUTY = 1.5, 0.6
#: Samples wait to be judged for at most this share of the time constant.
_LONGEST_WAIT = 0.25


class LoopMonitor:
    def __init__(self, rig: Rig, controller: Controller, sensor: str, actuators: list[str]) -> None:
        self._sensor, self._unit = sensor, rig.sensors[sensor].unit
        self._limits = {name: rig.context.limits[name] for name in actuators}
        relays = {n: relay for n in actuators if (relay := rig.actuators[n].relay)}
        self._band = controller.dead_band(sensor)
        #: Whether its outputs can only be on or off, so that the reading has to cycle.
        self._on_off = controller.cycles_by_design or any(not r.cycle for r in relays.values())
        self._switched = list(actuators if controller.cycles_by_design else relays)
        size, ripple = allowances.sensor_range(rig, sensor), 0.0
        if model := rig.expectation(sensor):
            size, ripple = min(size, model.range), allowances.ripple(rig, model) / 4
        self._least, self._ripple = _NEGLIGIBLE * size, ripple
        time_constant = _time_constant(rig, controller, sensor, actuators)
        self._offset, self._oscillation = Offset(time_constant, not model), Oscillation()
        cycles = (relay.cycle or 0.0 for relay in relays.values())
        block = max(min(_BLOCK * time_constant, _LONGEST_BLOCK), rig.gap(sensor), *cycles)
        self._block, self._wait = round(block / rig.period), _LONGEST_WAIT * time_constant
        #: The errors of the samples that are in no whole block yet.
        self._errors: list[float] = []
        #: Of the blocks, whatever they oscillate by; and of single readings, with their resolution.
        self._noise, self._sensor_noise = PeriodicNoise(), Noise(0.03 * size)
        self._averaged = self._block > 1 and rig.gap(sensor) == rig.period
        self._noise_factor = allowances.noise_factor(rig, sensor)
        self._pulses, self._was = dict.fromkeys(self._switched, 0), dict.fromkeys(actuators, 0.0)
        #: The lowest and highest recent duty, as shares of the range.
        self._duties = {name: [math.inf, -math.inf] for name in relays}
        #: Its alarms' messages, and whether the reading is at its set-point.
        self.offset = self.oscillation = ""
        self.on_setpoint = False

    def forget(self, offset: bool) -> None:
        if offset:
            self._offset.forget()
        self._oscillation.forget()

    def due(self, t: float) -> float:
        """By when it needs the samples that follow `t`."""
        return min(t + self._wait, self._offset.due, self._oscillation.due(t))

    def observe(self, samples: Samples) -> bool:
        """Returns whether it has completed a block."""
        if not (blocks := self._blocks(samples.that_read(self._sensor))):
            return False
        self._noise.extend(blocks.errors)
        # A swing of a few blocks looks like noise, but not from one sample to the next.
        quick = 2 * self._sensor_noise.deviation if self._averaged else math.inf
        noise = _DEVIATIONS * self._noise_factor * min(self._noise.deviation, quick)
        tolerance = max(noise, self._least) + self._sensor_noise.resolution
        self.on_setpoint = abs(blocks.errors[-1]) <= 2 * tolerance + self._band
        self._offset.extend(blocks, tolerance + self._band)
        if self._oscillation.extend(blocks, 2 * tolerance + self._ripple) and not self._ripples():
            self._oscillation.raise_alarm()
        self.offset = self._describe_offset(blocks.setpoints[-1]) if self._offset.error else ""
        self.oscillation = self._describe_oscillation() if self._oscillation.swing else ""
        return True

    def _blocks(self, samples: Samples) -> Errors | None:
        """Those that end with these samples."""
        times, readings, setpoints, duties, writes = samples
        if not times:
            return None
        own, size = itemgetter(self._sensor), self._block
        y, r = [*map(own, readings)], [*map(own, setpoints)]
        self._sensor_noise.extend(y)
        pulses = self._count_pulses(writes)
        ends = slice(size - len(self._errors) - 1, None, size)
        self._errors += map(sub, r, y)
        if len(self._errors) < size:
            return None
        errors, self._errors = self._errors, self._errors[len(self._errors) // size * size :]
        outputs = [0.0] * len(duties := duties[ends])
        for name, (low, high) in self._limits.items():
            u = [*map(itemgetter(name), duties)]
            outputs = [*map(add, outputs, map(truediv, u, repeat(high - low)))]
            if seen := self._duties.get(name):
                seen[:] = min(seen[0], *u), max(seen[1], *u)
        return Errors(times[ends], block_means(errors, size), r[ends], outputs, pulses[ends])

    def _count_pulses(self, writes: Sequence[Values]) -> list[int]:
        """The running total at each sample, of the actuator that has had the most."""
        most = [0] * len(writes)
        for name in self._switched:
            u = [*map(itemgetter(name), writes)]
            _, *totals = accumulate(map(gt, u, (self._was[name], *u)), initial=self._pulses[name])
            self._pulses[name], self._was[name] = totals[-1], u[-1]
            most = [*map(max, most, totals)]
        return most

    def _ripples(self) -> bool:
        """Whether the swing is that of a relay's pulses, or of an on-off cycle."""
        if self._band:  # Of a thermostat's uneven cycles only the largest may count, at any pace.
            return True
        spans = [
            (b - a) / (self._limits[n][1] - self._limits[n][0])
            for n, (a, b) in self._duties.items()
        ]
        steady = max(spans, default=0.0) < _STEADY_DUTY
        self._duties = {name: [math.inf, -math.inf] for name in self._duties}
        one_pulse = bool(self._switched) and self._oscillation.pulses_per_period <= _ONE_PULSE
        return one_pulse and (self._on_off or steady)

    def _amount(self, value: float) -> str:
        return f"{value:.3g} {self._unit}".strip()

    def _describe_offset(self, setpoint: float) -> str:
        error = self._offset.error
        return (
            f"{self._sensor} stays {self._amount(abs(error))} {'below' if error > 0 else 'above'} "
            f"its set-point of {setpoint:.6g}, and has come no nearer in "
            f"{self._offset.window:.0f} s. Check whether {' or '.join(self._limits)} is at a limit "
            "or stuck, and the tuning"
        )

    def _describe_oscillation(self) -> str:
        swing = self._oscillation
        return (
            f"{self._sensor} swings by {self._amount(swing.swing)} every {swing.period:.3g} s, and "
            "does not settle. Lower the gain, or check the [model] and whether a valve sticks"
        )


def _time_constant(rig: Rig, controller: Controller, sensor: str, actuators: list[str]) -> float:
    """The plant's, or the integral time if that is longer."""
    times = [controller.integral_time(sensor) or 0.0]
    for name in actuators:
        with contextlib.suppress(ValueError, ArithmeticError):
            path = rig.context.seen(name, sensor)
            times.append(path.time_scale * (8 if path.integrators else 1))
    return max(max(times) or allowances.USUAL_TIME_SCALE, 10 * rig.gap(sensor))
