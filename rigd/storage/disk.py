"""The room on a record's disk: what is left to the saved state, and when the rest runs out."""

import os
import statistics
import time
from collections import deque
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

DAY = 86400.0
#: The alarm comes this long before the disk is full, which covers a long weekend.
WARN_WITHIN = 5 * DAY
_RESERVE_SHARE, _MIN_RESERVE, _MAX_RESERVE = 0.05, 300_000, 50_000_000
#: With this much room, the disk is checked only every few seconds.
_AMPLE, _CHECK_EVERY = 1e9, 5.0
_HOUR, _HOURS_KEPT, _MIN_HOURS = 3600.0, 12, 3


class Space(NamedTuple):
    #: The same for all folders of one file system.
    device: int = -1
    #: Bytes: its size, and what records may still take.
    size: int = 0
    room: int = 0
    #: The bytes a second that it loses, as the median of the last hours.
    steady_loss: float = 0.0

    def days_left(self, growth: float) -> float | None:
        """Until it is full, where this process's records grow by `growth` bytes in `WARN_WITHIN`.

        Other programs count by the median of the hourly losses, so one large copy does not.
        """
        rate = max(growth / WARN_WITHIN, self.steady_loss)
        return max(self.room, 0) / rate / DAY if rate > 0 and self.size else None


class Disk:
    """Its methods may block, and raise `OSError`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._checked = 0.0
        #: As it was when it was last checked.
        self.space = Space()
        #: Set as rigd ends: what still waits may then take half of a large reserve.
        self.is_shutting_down = False
        self._hourly: deque[tuple[float, int]] = deque(maxlen=_HOURS_KEPT + 1)

    def watch(self, folder: Path) -> None:
        self._folder, self.space = folder, self.space._replace(device=folder.stat().st_dev)

    def room(self) -> int:
        """The free bytes, less a reserve for the saved states."""
        now, (device, _, room, steady_loss) = time.monotonic(), self.space
        if room > _AMPLE and now - self._checked < _CHECK_EVERY:
            return room
        found = os.statvfs(self._folder)
        self._checked, size = now, found.f_blocks * found.f_frsize
        reserve = min(max(_RESERVE_SHARE * size, _MIN_RESERVE), _MAX_RESERVE)
        if self.is_shutting_down:
            reserve = max(reserve / 2, _MIN_RESERVE)
        # Some network and FUSE file systems give no figures at all.
        room = int(found.f_bavail * found.f_frsize - reserve) if size else 2**62
        if not self._hourly or now - self._hourly[-1][0] >= _HOUR:
            self._hourly.append((now, room))
            losses = [(a - b) / (then - first) for (first, a), (then, b) in pairwise(self._hourly)]
            steady_loss = statistics.median_low(losses) if len(losses) >= _MIN_HOURS else 0.0
        self.space = Space(device, size, room, steady_loss)
        return room
