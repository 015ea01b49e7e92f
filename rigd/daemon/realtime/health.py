"""Timing statistics of a rig's loop."""

from array import array
from collections.abc import Iterable, Sequence

import numpy as np

from rigd.mqtt.messages import HealthReport, Percentiles

_WINDOW = 1000
_SHARES = {"p50": 0.5, "p99": 0.99, "max": 1.0}


def _ranks(count: int) -> list[int]:
    return [min(int(share * count), count - 1) for share in _SHARES.values()]


def _named(values: Iterable[float]) -> Percentiles:
    return dict(zip(_SHARES, values, strict=True))


def percentiles(values: Sequence[float]) -> Percentiles:
    """Of at least one value."""
    ordered = sorted(values)
    return _named(round(ordered[at], 4) for at in _ranks(len(values)))


class Health:
    """Counts since the start, and times over the last thousand samples."""

    def __init__(self) -> None:
        self.samples = self.missed = self.io_errors = 0
        #: A ring with three times for each sample, in microseconds. These floats are exact to 16 s.
        self._times = array("f", [0.0] * 3 * _WINDOW)

    def add(self, missed: int, failed: bool, late: int, compute: int, io: int) -> None:
        """The lateness, the time in the core, and the time reading and writing, in microseconds."""
        times, at = self._times, self.samples % _WINDOW * 3
        times[at], times[at + 1], times[at + 2] = late, compute, io
        self.missed = missed
        self.samples += 1
        self.io_errors += failed

    def report(self, time: float, dropped: dict[str, int]) -> HealthReport:
        """Call after the first sample."""
        count = min(self.samples, _WINDOW)
        ordered = np.frombuffer(self._times, np.float32, 3 * count).reshape(count, 3).T.copy()
        ordered.sort()
        ranks = _ranks(count)
        late, compute, io = (
            _named(ordered.item(row, at) / 1000 for at in ranks) for row in range(3)
        )
        return HealthReport(
            time=time,
            samples=self.samples,
            missed=self.missed,
            io_errors=self.io_errors,
            late_ms=late,
            compute_ms=compute,
            io_ms=io,
            dropped=dropped,
        )
