"""How punctual a rig's loop is."""

from collections import deque
from collections.abc import Iterable

from rigd.mqtt.messages import HealthReport, Percentiles

_WINDOW = 1000


def percentiles(values: Iterable[float]) -> Percentiles:
    ordered = sorted(values)
    shares = {"p50": 0.5, "p99": 0.99, "max": 1.0}
    return {
        name: round(ordered[min(int(share * len(ordered)), len(ordered) - 1)], 4)
        if ordered
        else None
        for name, share in shares.items()
    }


class Health:
    """Counts since the start, and times in ms over the last thousand samples."""

    def __init__(self) -> None:
        self.samples = self.missed = self.io_errors = 0
        #: Lateness, time in the core, and time reading and writing.
        self._times = [deque[float](maxlen=_WINDOW) for _ in range(3)]

    def add(self, tick: int, failed: bool, *times: float) -> None:
        self.missed = tick - self.samples
        self.samples += 1
        self.io_errors += failed
        for window, value in zip(self._times, times, strict=True):
            window.append(value)

    def report(self, time: float, dropped: dict[str, int]) -> HealthReport:
        late, compute, io = map(percentiles, self._times)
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
