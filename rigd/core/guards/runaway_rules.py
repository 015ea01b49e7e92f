"""When a reading has failed to answer an actuator at full output.

Saturation alone is no fault: the set-point may be out of reach, or the plant weaker than its model.
But a weak plant's reading still answers changes of the output, and settles as a lag does. So once
an actuator has pushed toward the set-point at full output for longer than the slowest plausible
plant takes to answer, any of these is a runaway:

- `unanswered`: the reading has stood still while the output rose.
- `stopped_short`: it was on its way, and stopped dead.
- `far_short`: it makes no progress, far from where the weakest plausible plant would be.
- `lost_ground`: it makes no progress, further back than a load can have put it.
- `level_stands`, in place of these four for an integrator: it does not move on.

The rules see means over short blocks, signed so that the actuator pushes upward.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean

#: A healthy plant meets loads of up to this share of an actuator's range, either way.
LOAD = 0.18
#: In time scales (lag plus delay): a plant twice as slow as its model has answered by then.
WAIT = 2.25
#: Shares of the span.
_RISE, _PROGRESS, _OWED = 0.05, 0.015, 0.01
#: The gains of a plant that is weak but sound, and of one that is merely plausible.
_WEAK, _PLAUSIBLE = (0.3, 2.0), (0.5, 2.0)


@dataclass
class Evidence:
    #: Per block, oldest first: the reading, and where the model would settle under its inputs.
    readings: list[float]
    pushes: list[float]
    #: Blocks per time scale, blocks at full output, and a block's length.
    scale: int
    full: int
    seconds: float
    #: The plant's lag in blocks.
    lag: float
    #: What the full actuators add to the push, and the push with every input nominal.
    span: float
    base: float
    #: How far the noise moves a block's reading, at the very most.
    tolerance: float
    #: The set-point; infinite in manual.
    wanted: float
    linear: bool
    #: The most that the very first reading can have been, while the blocks go back to it.
    first: float | None
    #: The lowest push of late on the worst plant, from its two gains and its load.
    least: Callable[[tuple[float, float], float], float]

    @property
    def wait(self) -> int:
        return math.ceil(WAIT * self.scale)

    @cached_property
    def level(self) -> float:
        return fmean(self.readings[-self.scale :])

    @cached_property
    def still(self) -> int:
        """For how many blocks the reading has stood still."""
        moved = (abs(y - self.level) > self.tolerance for y in reversed(self.readings))
        return next((count for count, it in enumerate(moved) if it), len(self.readings))

    @property
    def short(self) -> bool:
        """Whether the reading is plainly short of its set-point."""
        return self.wanted - self.readings[-1] > 2 * self.tolerance

    @cached_property
    def stalled(self) -> bool:
        progress = self.readings[-1] - min(self.readings[-self.scale - 1 :])
        return self.short and progress < max(_PROGRESS * self.span, self.tolerance)


def unanswered(seen: Evidence) -> str | None:
    if seen.still <= seen.wait:
        return None
    first = len(seen.pushes) - seen.still
    # Through the plant's lag, since an output that dips for a moment leaves no trace.
    lowest = felt = max(seen.pushes[max(first - 2, 0) : first + 1])
    for push in seen.pushes[first : -seen.wait]:
        felt += (push - felt) / seen.scale
        lowest = min(lowest, felt)
    third, last = max(seen.wait // 3, 1), seen.pushes[-seen.wait :]
    now, before = fmean(last[-third:]), fmean(last[:third])
    if now - lowest > 2 * LOAD * seen.span:
        error = seen.wanted - fmean(seen.readings[-seen.wait :])
        found = error > 2 * seen.tolerance / math.sqrt(seen.wait)
    else:  # While the output creeps up so little, it may be making up for a load that grows.
        steady = abs(now - before) <= seen.tolerance
        found = seen.short and steady and now - lowest > _RISE * seen.span
    if found and now - lowest > 10 * seen.tolerance:
        return "it has stood still while the output rose"
    return None


def stopped_short(seen: Evidence) -> str | None:
    if seen.still < seen.scale or seen.full < 3 * seen.scale or seen.lag < 3 or not seen.short:
        return None
    # The last block that moved may be half still, and then the one before it shows more.
    moving = len(seen.readings) - seen.still
    owed = max(_owed(seen, moving - 1), _owed(seen, moving - 2))
    if not seen.linear:  # It may well stop dead, as a tank does at its supply's pressure.
        owed = min(owed, seen.pushes[-1] - seen.level)
    if owed > max(_OWED * seen.span, 6 * seen.tolerance):
        return "it stopped dead, where a plant would have gone on"
    return None


def _owed(seen: Evidence, block: int) -> float:
    """How much further than it did, at the least, a lag goes that moved as in this block."""
    if block < 0 or (block < 2 and seen.first is None):
        return 0.0
    early, middle, late = ([seen.first or 0.0] * 2 + seen.readings[: block + 1])[-3:]
    if min(late - middle, middle - early) < -seen.tolerance:
        return 0.0
    eased = 2 * max(max(seen.pushes[max(block - seen.wait, 0) : block + 1]) - seen.pushes[-1], 0.0)
    if late > seen.level:  # It has jumped back. One high block is only a spike.
        return early - eased - seen.level
    step = late - middle - seen.tolerance / 2
    # Each step is a share of the one before: that of the fastest plausible lag, or less if seen.
    share = math.exp(-2 / seen.lag)
    if 0 < step < share * (middle - early):
        share = step / (middle - early)
    return late + step * share / (1 - share) - eased - seen.level


def far_short(seen: Evidence) -> str | None:
    never_moved = seen.first is not None and seen.still == len(seen.readings)
    least = seen.least(_PLAUSIBLE if never_moved else _WEAK, LOAD)
    if seen.stalled and seen.readings[-1] < least - seen.tolerance:
        return "it is far short of what even a weak plant would read"
    return None


def lost_ground(seen: Evidence) -> str | None:
    if not seen.stalled:
        return None
    # From a load that helps to one that hinders.
    now, back = seen.least((1.0, 1.0), 2 * LOAD), seen.scale + seen.wait
    oldest = max(back, len(seen.readings) - 12 * seen.scale)
    for end in range(len(seen.readings) - seen.wait, oldest, -max(seen.scale // 2, 1)):
        held, push = seen.readings[end - seen.scale], max(seen.pushes[end - back : end + 1])
        # A reading that did not fall was held there by that push, if any plant could be.
        room = push - seen.base + LOAD * seen.span
        if seen.readings[end] < held - seen.tolerance or held - seen.base > max(2 * room, room / 2):
            continue
        sure = push - seen.base - LOAD * seen.span
        strongest = min(max((held - seen.base) / sure, 1.0), 2.0) if sure > 0 else 2.0
        least = held + (now - push) * (_WEAK[0] if now > push else strongest)
        if seen.readings[-1] < least - 3 * seen.tolerance:
            return "it has fallen back further than a load would explain"
    return None


def level_stands(seen: Evidence) -> str | None:
    rate = seen.least(_WEAK, LOAD) * seen.seconds
    for blocks in range(seen.scale, min(seen.full - seen.wait, len(seen.readings) - 1) + 1):
        due, made = rate * blocks, seen.readings[-1] - seen.readings[-1 - blocks]
        if due > 2.5 * seen.tolerance:
            stands = seen.short and made < max(0.05 * due, seen.tolerance)
            return "it does not move on" if stands else None
    return None


RULES = (unanswered, stopped_short, far_short, lost_ground)
INTEGRATOR_RULES = (level_stands,)
