"""How soon another thread may take the interpreter from the one that samples.

A short switch interval keeps samples punctual beside the threads that log, save and record. But
each forced switch costs CPU time, and in a process with hundreds of rigs they add up to a fifth of
it. There those threads wait for the gaps between the slots, unless the records fall behind.
"""

import sys
from collections.abc import Sequence

from rigd.daemon.realtime.clock import lead_for

SHORT, LONG = 0.0002, 0.005
#: A sample may also have to wait for a whole interval, so each period must be many of them.
_FEWEST_INTERVALS = 10


class SwitchInterval:
    def __init__(self) -> None:
        self._may_be_long, self._now = False, SHORT

    def allow_for(self, periods: Sequence[float], has_driver_threads: bool) -> None:
        """A driver's thread may compute without end, and would then take every other interval."""
        is_busy, shortest = not lead_for(periods), min(periods)
        has_time = shortest >= _FEWEST_INTERVALS * LONG
        self._may_be_long = is_busy and has_time and not has_driver_threads

    def adjust(self, records_are_behind: bool) -> None:
        wanted = LONG if self._may_be_long and not records_are_behind else SHORT
        if wanted != self._now:
            self._now = wanted
            sys.setswitchinterval(wanted)
