"""An error that oscillates with a regular period, and does not decay."""

import math
from collections import deque
from collections.abc import Sequence
from itertools import pairwise
from operator import mul, neg
from typing import NamedTuple

from rigd.core.performance.series import Errors

#: It is judged by this many turning points, which span four periods.
_TURNS = 9
#: The last period's swing must be this share of the first's, and the longest period at most this
#: many times the shortest.
_SUSTAINED, _REGULAR = 0.8, 1.6
#: A sine's standard deviation is 0.35 of its swing; that of single spikes is far less.
_FULL = 0.2
#: The alarm ends once the swing is this share of the one that raised it.
_ENDS = 0.5
#: The alarm may come late by this share of the time that its turning points span.
_LATE = 0.03


class Turn(NamedTuple):
    t: float
    error: float
    setpoint: float
    #: Running totals up to it: of samples, errors and their squares; and a relay's pulses.
    samples: int
    total: float
    squares: float
    pulses: int


class Oscillation:
    def __init__(self) -> None:
        self._turns: deque[Turn] = deque(maxlen=_TURNS)
        #: The extreme since the last turn, and whether the error is on its way up.
        self._extreme: Turn | None = None
        self._direction = 1.0
        self._samples, self._total, self._squares = 0, 0.0, 0.0
        #: From peak to peak, while the alarm stands; else 0.
        self.swing = self.period = 0.0

    def forget(self) -> None:
        self._turns.clear()
        self._extreme = None

    def extend(self, blocks: Errors, least: float) -> bool:
        """A swing counts from the size `least`. Returns whether a sustained one has just turned."""
        start, turned = 0, False
        while start < len(blocks.errors):
            start, turns = self._run_to_turn(blocks, start, least)
            turned |= turns
        if self.swing and self._has_ended(blocks.times[-1]):
            self.swing = 0.0
        return turned and not self.swing and len(self._turns) == _TURNS and self._sustained()

    def _run_to_turn(self, blocks: Errors, start: int, least: float) -> tuple[int, bool]:
        """Take the blocks from `start` until the error has turned back from its extreme. Returns
        where that is, and whether it did.
        """
        errors, extreme = blocks.errors[start:], self._extreme
        rising = errors if self._direction > 0 else [*map(neg, errors)]
        highest = self._direction * extreme.error if extreme else -math.inf
        count, top = 0, highest
        for error in rising:
            if error > top:
                top = error
            elif top - error > least:
                break
            count += 1
        turns = count < len(errors)
        if top > highest:
            at = start + rising.index(top)
            totals = self._totals_after(blocks.errors[start : at + 1])
            t, error, setpoint = blocks.times[at], blocks.errors[at], blocks.setpoints[at]
            self._extreme = Turn(t, error, setpoint, *totals, blocks.pulses[at])
        self._samples, self._total, self._squares = self._totals_after(errors[:count])
        if turns and self._extreme:
            self._turns.append(self._extreme)
            self._direction, self._extreme = -self._direction, None
        return start + count, turns

    def _totals_after(self, errors: Sequence[float]) -> tuple[int, float, float]:
        squares = sum(map(mul, errors, errors))
        return self._samples + len(errors), self._total + sum(errors), self._squares + squares

    def due(self, t: float) -> float:
        """By when it needs the errors that follow `t`."""
        swings = len(self._turns) > 2 and not self.swing
        return t + _LATE * (t - self._turns[0].t) if swings else math.inf

    def _swings(self) -> list[float]:
        return [abs(b.error - a.error) for a, b in pairwise(self._turns)]

    def _has_ended(self, t: float) -> bool:
        if len(self._turns) < 3:
            return bool(self._extreme and t - self._extreme.t > 2 * self.period)
        last = max(self._swings()[-2:])
        return t - self._turns[-1].t > 2 * self.period or last < _ENDS * self.swing

    def _sustained(self) -> bool:
        turns, swings = list(self._turns), self._swings()
        periods = [b.t - a.t for a, b in zip(turns, turns[2:], strict=False)]
        first, last, setpoints = turns[0], turns[-1], [turn.setpoint for turn in turns]
        count = last.samples - first.samples
        mean = (last.total - first.total) / count
        deviation = math.sqrt(max((last.squares - first.squares) / count - mean * mean, 0.0))
        steps = sum(abs(b - a) for a, b in pairwise(setpoints))
        return (
            sum(swings[-2:]) >= _SUSTAINED * max(sum(swings[:2]), sum(swings[3:5]))
            and max(periods) <= _REGULAR * min(periods)
            and deviation >= _FULL * sum(swings) / len(swings)
            # A set-point that goes to and fro explains a swing; a ramp goes one way.
            and steps - abs(setpoints[-1] - setpoints[0]) < 0.2 * sum(swings)
        )

    @property
    def pulses_per_period(self) -> float:
        return (self._turns[-1].pulses - self._turns[0].pulses) / (_TURNS // 2)

    def raise_alarm(self) -> None:
        turns = self._turns
        self.swing, self.period = (
            max(self._swings()[-2:]),
            (turns[-1].t - turns[0].t) / (_TURNS // 2),
        )
