"""An extended Kalman filter for the model's state, each actuator's load and each sensor's bias.

Loads and biases are random walks, so no offset stays. A dead time is a queue of the inputs that
were really applied, and needs no states.
"""

import contextlib
import math
from collections.abc import Mapping, Sequence

import numpy as np

from rigd.control.mpc.design import Design
from rigd.control.mpc.dynamics import Array, Dynamics, Linearisation
from rigd.control.mpc.history import Delays, InputHistory
from rigd.control.mpc.noise import SensorNoise
from simplant.linalg import least_squares, singular
from simplant.lti import transition

#: How much of an innovation is first taken for the sensor's bias, beside the load. More makes a
#: wrong model matter less. An unstable plant runs away while a load is taken for a bias.
_BIAS, _BIAS_IF_UNSTABLE = 2.5, 0.1
#: A bias that a load can explain becomes that load within so many filter times.
_BIAS_FADES = 10.0
#: A plant is taken to be at rest if a load of no more than so many ranges explains its readings.
_LARGEST_LOAD = 1.5
#: A large load that leaves under this share of the usual gain is no rest, but a cold start.
_LOST_GAIN, _LOAD_IF_LOST = 0.05, 0.25
#: The past, and a run ahead, are gone through in no more steps than these.
_MOST_REPLAYED, _MOST_AHEAD = 40, 120
#: After new slopes, the covariance comes to rest within so many filter times.
_SETTLES = 20
#: The most samples between two linearisations.
_LONGEST_INTERVAL = 8
#: Below this share of the usual gain, a reading tells too little of the load: the bias is used.
_LOW_GAIN = 0.2
#: A coarse reading agrees with any estimate within half a step. So little of that part counts, or
#: the loop would hunt between two steps.
_WITHIN_STEP = 0.1
_ONE = np.ones(1)


class Estimator:
    """`z` is the states, the loads and the biases. The first `len(gaps)` outputs are measured.

    A tap gets origin + gain * (its delayed input - origin) + load. On a plant that `peaks`, a load
    would put the peak at a wrong input, so there the bias alone is used.
    """

    def __init__(
        self, dynamics: Dynamics, design: Design, gaps: Sequence[float], length: int, peaks: bool
    ) -> None:
        self._peaks, self.deviations = peaks, np.zeros(len(gaps))
        self._half_steps: Array | None = None
        self._dynamics, self._design, self.measured = dynamics, design, len(gaps)
        self.sources = np.array([index for index, _ in dynamics.model.taps])
        self._length, self._gaps = length, np.maximum(gaps, 1.0)
        self.n, self._exchange_age = 0, math.inf
        self._linearised_at = self._tolerance = np.zeros(len(self.sources))
        #: A measured disturbance with no delay acts at once, through the model itself.
        self._at_once = np.flatnonzero(~dynamics.driven & (design.delays == 0)).tolist()
        self.origin = np.zeros(len(self.sources))
        self.use(design.delays, np.ones(len(self.sources)))

    def use(self, delays: Array, gains: Array) -> None:
        self.delays, self.gains = delays, gains
        self._lookup = Delays.of(self.sources, delays, gains, self._length)
        self._offset = (1 - gains) * self.origin

    def allow_for(self, noises: Sequence[SensorNoise]) -> None:
        """One for each sensor."""
        self.deviations = np.array([each.deviation for each in noises])
        halves = [each.resolution / 2 for each in noises]
        self._half_steps = np.array(halves) if any(halves) else None

    def retune(self, design: Design) -> None:
        self._design = design
        self.converge()

    def start(self, inputs: Sequence[Array], readings: Sequence[Array]) -> None:
        """From the recent past, oldest first: the readings, and the inputs up to each."""
        stride = math.ceil((len(inputs) - 1) / _MOST_REPLAYED) or 1
        first = (len(inputs) - 1) % stride
        self.history = InputHistory(inputs[first], self._length)
        self.origin = inputs[first][self.sources]
        self.use(self.delays, self.gains)
        self._assume_rest(readings[first])
        self.converge(stride)
        for end in range(first + stride, len(inputs), stride):
            self._advance_through(inputs[end - stride + 1 : end + 1])
            self.correct(readings[end], None)
        if stride > 1:
            self.converge()
            self._scaled = self._delayed()

    def run_ahead(self, inputs: Array, samples: int) -> tuple[list[int], list[Array]]:
        """Go on without readings while these inputs hold. Returns times, and the outputs then."""
        stride = math.ceil(samples / _MOST_AHEAD) if samples > 0 else 1
        times, outputs = list(range(stride, samples + 1, stride)), []
        for _ in times:
            self._advance_through([inputs] * stride)
            y = self._dynamics.outputs(self.x, self.taps, self.slopes)
            y[: self.measured] += self.biases
            outputs.append(y)
        return times, outputs

    def _advance_through(self, inputs: Sequence[Array]) -> None:
        """One step for all these samples, with the mean of their taps."""
        taps = np.zeros(len(self.sources))
        for each in inputs:
            self.history.push(each)
            taps += self._delayed() / len(inputs)
        self._advance(taps, len(inputs))

    def inherit(self, old: "Estimator", readings: Array) -> None:
        """It has the same actuators, but may have other sensors, delays and gains."""
        self.history, self.origin, self.n = old.history.resized(self._length), old.origin, old.n
        self.use(self.delays, self.gains)
        self._scaled = self._delayed()
        self.z = np.concatenate([old.x, old.loads, np.zeros(self.measured)])
        if (self.gains != old.gains).any():
            owner = self._dynamics.owner
            self.loads[:] += (old.taps - self.taps) @ owner / owner.sum(axis=0)
        self.slopes = self._dynamics.slopes(self.x, self.taps)
        known = dict(zip(old._dynamics.rows, old.biases, strict=False))
        misses = (
            readings - self._dynamics.evaluate(self.x, self.taps, self.slopes)[1][: self.measured]
        )
        self.biases[:] = [
            known.get(*each) for each in zip(self._dynamics.rows, misses, strict=False)
        ]
        self.converge()

    @property
    def x(self) -> Array:
        return self.z[: self.n]

    @property
    def loads(self) -> Array:
        return self.z[self.n : len(self.z) - self.measured]

    @property
    def biases(self) -> Array:
        return self.z[len(self.z) - self.measured :]

    @property
    def taps(self) -> Array:
        taps: Array = self._scaled + self._dynamics.owner.dot(self.loads)
        return taps

    def taps_of(self, inputs: Array) -> Array:
        """Once these inputs have come through the delays."""
        scaled = self._offset + self.gains * inputs[self.sources]
        return np.asarray(scaled + self._dynamics.owner.dot(self.loads))

    def _delayed(self) -> Array:
        """The taps of the last sample, without the loads."""
        return self.history.through(self._lookup) + self._offset

    def _assume_rest(self, readings: Array) -> None:
        """Find the loads that hold the plant still at these readings, by Newton's method."""
        dynamics, m = self._dynamics, self.measured
        self._scaled = self.origin
        levels: Mapping[int, float] = dict(zip(dynamics.rows, readings.tolist(), strict=False))
        steady = dynamics.usual_state.tolist()
        if dynamics.steady:
            steady = dynamics.model.steady(dynamics.actual(self.origin.tolist()), levels)
        placed = dynamics.model.place(steady, levels)
        self.n = n = len(steady)
        drives, reach = len(dynamics.inputs), self._design.scales[:m]
        for x in (steady, placed) if dynamics.steady else ():
            self.z = np.concatenate([x, np.zeros(drives + m)])
            with contextlib.suppress(ValueError, ArithmeticError):
                if self._solve_rest(readings, reach):
                    return
        self.z = np.concatenate([placed, np.zeros(drives + m)])
        self.slopes = dynamics.slopes(self.x, self.taps)
        self.z[n + drives :] = readings - dynamics.evaluate(self.x, self.taps, self.slopes)[1][:m]

    def _solve_rest(self, readings: Array, scales: Array) -> bool:
        dynamics, m = self._dynamics, self.measured
        for _ in range(12):
            self.slopes = s = dynamics.slopes(self.x, self.taps)
            rates, y = dynamics.evaluate(self.x, self.taps, s)
            misses = np.concatenate([rates, y[:m] + self.biases - readings])
            matrix = self._at_rest(s)
            # States move freely, and a bias is the last resort.
            sizes = np.concatenate([1e2 * (np.abs(self.x) + 1), dynamics.span, 1e-3 * scales])
            if self._peaks:
                sizes[self.n :] = np.append(1e-3 * dynamics.span, scales)
            norms = np.maximum(np.abs(matrix * sizes).max(axis=1), 1e-300)
            if np.abs(misses / norms).max() < 1e-13:
                usual = self._reach(self._design.slopes)
                lost = not dynamics.linear and (self._reach(s) < _LOST_GAIN * usual).any()
                largest = _LOAD_IF_LOST if lost else _LARGEST_LOAD
                return bool((np.abs(self.loads) <= largest * dynamics.span).all())
            step = least_squares(matrix * sizes / norms[:, None], misses / norms, 1e-12)
            self.z = self.z - sizes * step
        return False

    def _lay_out(self, samples: int) -> None:
        """The filter's matrices for steps of so many samples."""
        s, n, m, dynamics = self.slopes, self.n, self.measured, self._dynamics
        phi, psi = s.sampled if samples == 1 else transition(s.a, samples * dynamics.step)
        self._psi, self.gamma, self._laid_out = psi, psi @ s.b, (s, samples)
        size, time = len(self.z), self._design.filter_time
        self.f = np.eye(size)
        self.f[:n, :n], self.f[:n, n : size - m] = phi, self.gamma @ dynamics.owner
        reach, self._direct = self._design.reach[:m], s.d[:m]
        gains = np.ones(m)
        if not dynamics.linear:
            gains = self._reach(s) / np.maximum(self._reach(self._design.slopes), 1e-4 * reach)
        #: By sensor: the plant's gain here, over that at the operating point.
        self.gain_ratios = np.maximum(gains, _LOW_GAIN)
        reach = reach * self.gain_ratios
        self.reach, self._no_loads = reach, self._peaks or gains.max() < _LOW_GAIN
        if self._exchange_age >= time:
            self._exchange, self._exchange_age = self._find_exchange(), 0.0
        self._exchanged = self._exchange * -math.expm1(-samples / (_BIAS_FADES * time))
        self.f[:, n:] += self._exchanged
        self.h = np.hstack([s.c[:m], s.d[:m] @ dynamics.owner, np.eye(m)])
        if dynamics.linear:
            self._multiply_out()
        walks = np.concatenate(
            [
                np.zeros(n),
                dynamics.span * (0.01 if self._peaks else 1.0),
                reach * (_BIAS_IF_UNSTABLE if self._design.growth else _BIAS),
            ]
        )
        self._q = np.diag(walks**2 * samples / time**2)
        self._noise = np.diag(reach**2 / np.maximum(self._gaps, samples))

    def _multiply_out(self) -> None:
        """For a linear model, each half of a step is one matrix on [z, the taps, 1]."""
        s, n, m, size = self.slopes, self.n, self.measured, len(self.z)
        model = np.zeros((len(s.matrix), size + len(self.sources) + 1))
        model[:, :n], model[:, n : size - m] = (
            s.matrix[:, :n],
            s.matrix[:, n:] @ self._dynamics.owner,
        )
        model[:, size:-1], model[:, -1] = s.matrix[:, n:], s.offset
        model[n : n + m, size - m : size] = np.eye(m)
        step = np.eye(model.shape[1])
        step[:size, :size], step[:n, size:] = self.f, self._psi @ model[:n, size:]
        #: To the rates and the outputs; and to `z` one sample on, with the readings it expects.
        self._model, self._step = model, np.vstack([step[:size], model[n : n + m] @ step])

    def _reach(self, slopes: Linearisation) -> Array:
        """By sensor: how far the actuators move it within the filter's time."""
        steps = slopes.within(max(self._design.filter_time, 1.0))[: self.measured]
        return np.asarray((steps @ self._dynamics.owner * self._dynamics.span).max(axis=1))

    def _find_exchange(self) -> Array:
        """From the loads and biases to the change of `z` that no sensor sees, and that leaves the
        least of them, biases first. Without it, the filter could never tell the two apart, and its
        covariance would grow for ever.
        """
        n, rest = self.n, self._at_rest(self.slopes)
        if not self._dynamics.steady:  # There is no rest to keep: a bias fades, and a load grows.
            is_bias = np.arange(len(self.z)) >= len(self.z) - self.measured
            return -np.diag(is_bias.astype(float))[:, n:]
        sizes = np.concatenate(
            [np.abs(self.x) + 1, self._dynamics.span, self._design.scales[: self.measured]]
        )
        scaled = rest * sizes
        values, directions = singular(
            scaled / np.maximum(np.abs(scaled).max(axis=1, keepdims=True), 1e-300)
        )
        unseen = directions[int((values > 1e-12 * values[0]).sum()) :].T * sizes[:, None]
        weights = np.append((1e3 if self._no_loads else 0.01) / self._dynamics.span, 1 / self.reach)
        return -unseen @ least_squares(unseen[n:] * weights[:, None], np.diag(weights), 1e-9)

    def _at_rest(self, slopes: Linearisation) -> Array:
        """From a change of `z` to that of the rates and the readings."""
        n, rows = self.n, slopes.matrix[: self.n + self.measured]
        return np.hstack(
            [rows[:, :n], rows[:, n:] @ self._dynamics.owner, np.eye(len(rows))[:, n:]]
        )

    def converge(self, samples: int = 1) -> None:
        """The covariance after a long run, by the doubling algorithm for Riccati's equation."""
        self._exchange_age = math.inf
        self._lay_out(samples)
        weights = samples / self.reach**2
        a, g, p, eye = self.f.T, self.h.T * weights @ self.h, self._q, np.eye(len(self.z))
        # A batch starts from a known state, which a long run would leave wholly unknown.
        times = 300 if self._dynamics.steady else 3
        for _ in range(int(math.log2(times * (self._design.filter_time / samples + 1))) + 1):
            both = np.linalg.solve(eye + g @ p, np.hstack([a, g]))
            ahead, gain = both[:, : len(a)], both[:, len(a) :]
            a, g, p = a @ ahead, g + a @ gain @ a.T, p + a.T @ p @ ahead
        self._update_gain(p, self.h, np.diag(1 / weights))
        self._settled_in, self._interval, self._due_in = 0.0, 1, 0
        self._exchange_age = math.inf

    def advance(self, inputs: Array) -> None:
        """One sample on, in which the model had these inputs."""
        self.history.push(inputs)
        self.inputs = inputs
        self._advance(self._delayed(), 1)

    def _advance(self, tapped: Array, samples: int) -> None:
        dynamics, self._scaled = self._dynamics, tapped
        if self._laid_out != (self.slopes, samples):
            self._lay_out(samples)
            self._settled_in = _SETTLES * self._design.filter_time
        if dynamics.linear:
            both = self._step.dot(np.concatenate([self.z, tapped, _ONE]))
            self.z, self._expected = both[: -self.measured], both[-self.measured :]
            return
        duration = samples * dynamics.step
        self.z[: self.n] = dynamics.advance(self.x, self.taps, duration, self.slopes, self._psi)
        self.z += self._exchanged.dot(self.z[self.n :])
        self._exchange_age += samples
        y = dynamics.outputs(self.x, self.taps, self.slopes)
        self._expected = y[: self.measured] + self.biases

    def correct(self, readings: Array, fresh: Array | None) -> None:
        """`fresh` is 1 for each sensor that has a new reading; None if all have."""
        self.seen, self.seen_at_once = self.h, self._direct
        self.innovation = self.raw_innovation = readings - self._expected
        if (steps := self._half_steps) is not None:
            within = np.minimum(np.maximum(self.innovation, -steps), steps)
            self.innovation = self.innovation - (1 - _WITHIN_STEP) * within
        if fresh is not None:
            self.innovation, self._settled_in = self.innovation * fresh, 1.0
            self.seen, self.seen_at_once = self.h * fresh[:, None], self._direct * fresh[:, None]
        if self._settled_in > 0:  # After that, the gain stays as it is.
            self._settled_in -= 1
            self._update_gain(self.f @ self._p @ self.f.T + self._q, self.seen, self._noise)
        self.z = self.z + self.gain.dot(self.innovation)

    def shown_by(self, changes: Array) -> Array:
        """What columns of changes of `z` do to the rates and the outputs."""
        n, m, matrix = self.n, self.measured, self.slopes.matrix
        both = matrix @ np.vstack([changes[:n], self._dynamics.owner @ changes[n:-m]])
        both[n : n + m] += changes[-m:]
        return np.asarray(both)

    def present_taps(self, inputs: Array) -> Array:
        """`taps`, with the newest readings of the disturbances that act at once."""
        taps = self.taps
        for tap in self._at_once:
            source = self.sources[tap]
            taps[tap] += inputs[source] - self.history.values[source, 0]
        return taps

    def rates_and_outputs(self, inputs: Array, planned: Linearisation) -> Array:
        """Now, with the biases. It is exact for the newest inputs, which stay, and as `planned` for
        those that are still within a delay.
        """
        dynamics, n = self._dynamics, self.n
        if dynamics.linear and not self._at_once:
            both: Array = self._model.dot(np.concatenate([self.z, self._scaled, _ONE]))
            return both
        taps = newest = self.present_taps(inputs)
        if not dynamics.model.affine:
            newest = np.where(dynamics.driven, self.taps_of(inputs), taps)
        both = np.concatenate(dynamics.evaluate(self.x, newest, self.slopes))
        both += planned.matrix[:, n:].dot(taps - newest)
        both[n : n + self.measured] += self.biases
        return both

    def _update_gain(self, before: Array, h: Array, noise: Array) -> None:
        """The gain, and the covariance after a reading."""
        ph = before @ h.T
        spread = h @ ph + noise
        self.gain = ph / spread if self.measured == 1 else ph @ np.linalg.inv(spread)
        after = before - self.gain @ ph.T
        self._p = (after + after.T) / 2

    def relinearise(self, taps: Array) -> Linearisation:
        """While the result stays the same, it linearises less often, until an input moves."""
        if self._dynamics.linear:
            return self.slopes
        self._due_in -= 1
        if self._due_in <= 0 or (np.abs(taps - self._linearised_at) > self._tolerance).any():
            old, self.slopes = self.slopes, self._dynamics.slopes(self.x, taps, self.slopes)
            self._interval = min(2 * self._interval, _LONGEST_INTERVAL) if self.slopes is old else 1
            self._due_in, self._linearised_at = self._interval, taps
            ranges = self._dynamics.owner @ self._dynamics.span
            self._tolerance = np.where(ranges > 0, 0.2 * ranges, 0.01 * np.abs(taps))
        return self.slopes

    def change(self, delays: Array, gains: Array, shift: Array) -> None:
        """Go on with other delays and gains, from the estimate that they would have led to."""
        self.use(delays, gains)
        self.z, self.slopes = self.z + shift, self.slopes.sampled_at(self._dynamics.step)
        self._scaled = self._delayed()
