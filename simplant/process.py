"""A model that runs: its state and its delay lines, stepped one period at a time."""

import math
from collections import deque
from collections.abc import Sequence
from itertools import islice, pairwise

from simplant.lti import split_delay
from simplant.model import Model, Vector

_EXACT_SAMPLES = 12


class Process:
    """Delays are exact: a period is cut wherever a delayed input changes within it.

    `lead` shortens every delay, which makes this the model as it will be `lead` seconds on.
    A step replaces `x`, and may change `v` in place.
    """

    def __init__(
        self, model: Model, period: float, x: Vector, u: Vector, lead: float = 0.0
    ) -> None:
        self.period = period
        self.x = list(x)
        self.v = model.tapped(u)
        self._lead = lead
        #: By input, of those with a delay: its last values, newest first.
        self._lines: dict[int, deque[float]] = {}
        self._lay_out(model)

    def _lay_out(self, model: Model) -> None:
        delays = [(index, max(0.0, delay - self._lead)) for index, delay in model.taps]
        taps = [(index, *split_delay(delay, self.period)) for index, delay in delays]
        self.model, self._sources = model, tuple(index for index, _ in delays)
        self._one_tap_each = self._sources == tuple(range(len(model.inputs)))
        #: Each tap's input, and its delay in periods.
        self._ages = [(index, delay / self.period) for index, delay in delays]
        before, self._lines = self._lines, {}
        for index in {index for index, delay in delays if delay}:
            line = before.get(index) or [self.v[self._sources.index(index)]]
            length = 2 + max(whole for i, whole, _ in taps if i == index)
            self._lines[index] = deque(islice([*line, *[line[-1]] * length], length), length)
        cuts = sorted({0.0, 1.0, *(fraction for _, _, fraction in taps)})
        #: Each part of a period: its length; and the taps that are old in it, with line and age.
        self._segments = [
            (
                (end - start) * self.period,
                tuple(
                    (tap, self._lines[index], age)
                    for tap, (index, whole, part) in enumerate(taps)
                    if (age := whole + (start < part))
                ),
            )
            for start, end in pairwise(cuts)
        ]
        self._first = old = self._segments[0][1]
        usual = self._one_tap_each and len(cuts) == 2 and len(old) == len(self._lines)
        #: If each input has one tap, a whole number of periods back: those that are delayed.
        self._delayed = old if usual else None
        #: For each input: the taps that it reaches at the very start of a step.
        self.prompt = tuple(
            tuple(tap for tap, each in enumerate(taps) if each == (index, 0, 0.0))
            for index in range(len(model.inputs))
        )

    def change_model(self, model: Model) -> None:
        """Carry on from the present state with other parameters."""
        if [i for i, _ in model.taps] != [i for i, _ in self.model.taps]:
            raise ValueError("the paths of a running plant cannot be added or removed")
        x = model.adopt(self.x)
        self._lay_out(model)
        self.x = x

    def outputs(self) -> list[float]:
        """The outputs just before the next input takes effect."""
        return self.model.output(self.x, self.v)

    def step(self, u: Vector) -> None:
        if self._delayed is None:
            self._step_in_parts(u)
            return
        v = self.v
        v[:] = u
        for index, line, age in self._delayed:
            line.appendleft(v[index])
            v[index] = line[age]
        self.x = self.model.advance(self.x, v, self.period)

    def _step_in_parts(self, u: Vector) -> None:
        for index, line in self._lines.items():
            line.appendleft(u[index])
        for duration, old in self._segments:
            self.v = v = [*u] if self._one_tap_each else self.model.tapped(u)
            for tap, line, age in old:
                v[tap] = line[age]
            self.x = self.model.advance(self.x, v, duration)

    def coming(self, u: Vector) -> list[float]:
        """The taps as the next step would begin, if its inputs were `u`."""
        v = [*u] if self._one_tap_each else self.model.tapped(u)
        for tap, line, age in self._first:
            v[tap] = line[age - 1]
        return v

    def forecast(self, horizon: float, u: Vector) -> list[float]:
        """The state `horizon` on, from the inputs still in the delay and `u` held from now.

        The newest inputs count one by one and older ones in growing averages, so the cost
        follows the logarithm of the delay.
        """
        samples = horizon / self.period
        edges, width = [0.0], 1
        while edges[-1] < samples - 1e-9:
            edges.append(min(samples, edges[-1] + width))
            if len(edges) > _EXACT_SAMPLES:
                width = math.ceil(width * 1.5)
        lines = {index: list(line) for index, line in self._lines.items()}
        x = self.x
        for far, near in pairwise(reversed(edges)):
            v = []
            for index, delay in self.model.taps:
                shift = (delay - horizon) / self.period
                v.append(_mean(lines.get(index, ()), near + shift, far + shift, u[index]))
            x = self.model.advance(x, v, (far - near) * self.period)
        return x

    def leap(self, inputs: Sequence[Vector]) -> None:
        """Take many steps as one, with each tap at its mean. Each input has a value for each."""
        count, v = len(inputs[0]), []
        for index, age in self._ages:
            if age:
                line = [*reversed(inputs[index]), *self._lines[index]]
                v.append(_mean(line, age, age + count, 0.0))
            else:
                v.append(sum(inputs[index]) / count)
        self.x = self.model.advance(self.x, v, count * self.period)
        for index, delayed in self._lines.items():
            delayed.extendleft(inputs[index])
        self.v = [inputs[index][-1] for index in self._sources]
        for tap, delayed, whole in self._segments[-1][1]:
            self.v[tap] = delayed[whole]

    def glance(self, count: int, u: Vector) -> list[float]:
        """The outputs after a `leap` of so many steps, if `u` held from now."""
        v = [
            _mean([*self._lines[index]], age - count, age, u[index]) if age else u[index]
            for index, age in self._ages
        ]
        return self.model.output(self.model.advance(self.x, v, count * self.period), v)


def _mean(line: Vector, young: float, old: float, future: float) -> float:
    """The mean of an input between two ages, in periods. Negative ages hold `future`."""
    if old <= 0:
        return future
    start = max(young, 0.0)
    first, last = int(start), int(old)
    area = sum(line[first:last]) - (start - first) * line[first] + (old - last) * line[last]
    return (area + (start - young) * future) / (old - young)
