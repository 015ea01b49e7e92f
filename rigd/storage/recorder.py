"""The thread that writes every rig's record.

Code runs on cold caches after each wait for the disk. So the thread commits the samples of a group
of records first, and then waits for the disk to take each: a group commit.
"""

import math
import threading
import time
from pathlib import Path

from rigd.storage.recording import FLUSH_EVERY, QUEUE_OF_RIG, Recording

#: The most records that are written in one wake-up, and the fewest wake-ups for all of them.
_BATCH, _FEWEST_BATCHES = 10, 4
#: A group commit adds its own duration to what a power cut can lose. Where it would take more than
#: this many seconds, as on a slow disk, each record is written alone.
_GROUP_TIME = 0.05
_FORECAST_EVERY = 2.0
#: Its multiples spread any number of records evenly over a cycle, so that rigs which start together
#: pack, checkpoint and take their snapshots at different times.
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2
#: How late a batch may be, in seconds.
_MOST_BEHIND = 0.08
#: Bytes of memory for what waits, of all rigs of a process.
_QUEUE_OF_PROCESS = 128_000_000


def flush_together(recordings: list[Recording]) -> None:
    """A group commit. Each record ends up as after its own `flush`."""
    committed = [each for each in recordings if each.commit()]
    for recording in [each for each in committed if each.sync()]:
        recording.settle()


class Recorder:
    def __init__(self) -> None:
        self._recordings: list[Recording] = []
        self._closing, self._wake = False, threading.Event()
        self._phase = 0.0
        #: The seconds that a record took in the last batch that wrote any.
        self._write_time = math.inf
        #: When the present batch is due, or was.
        self._due = math.inf
        self.thread = threading.Thread(target=self._work, name="recorder", daemon=True)
        self.thread.start()

    def add(self, recording: Recording) -> None:
        recording.wake = self._wake.set
        recording.stagger(self._phase)
        self._phase = (self._phase + _GOLDEN_RATIO) % 1
        self._recordings.append(recording)

    def close(self) -> None:
        """The thread ends once all that waits is written."""
        self._closing = True
        self._wake.set()

    @property
    def is_behind(self) -> bool:
        """Whether it is using up the time that a round has to spare within a second."""
        return time.monotonic() - self._due > _MOST_BEHIND

    def _sleep(self, seconds: float) -> None:
        """Meanwhile it writes the records that somebody waits for, each file's runs in order."""
        end = time.monotonic() + seconds
        while not self._closing and (left := end - time.monotonic()) > 0 and self._wake.wait(left):
            self._wake.clear()
            recordings = self._recordings.copy()
            urgent = {each.path for each in recordings if each.is_urgent}
            for recording in recordings:
                if recording.path in urgent:
                    recording.flush()

    def _write(self, batch: list[Recording]) -> None:
        began, count = time.monotonic(), sum(each.waiting for each in batch)
        is_quick = count > 1 and count * self._write_time < _GROUP_TIME
        if is_quick and not any(each.ended for each in batch):
            flush_together(batch)
        else:
            self._write_each(batch)
        if count:
            self._write_time = (time.monotonic() - began) / count

    def _write_each(self, batch: list[Recording]) -> None:
        for recording in batch:
            if self._closing:
                return
            ended = recording.ended
            recording.flush()
            if ended and not recording.waiting:
                recording.close()
                self._recordings.remove(recording)

    def _work(self) -> None:
        due = forecast_due = time.monotonic()
        while not self._closing:
            self._sleep(0 if self._recordings else FLUSH_EVERY)
            recordings = self._recordings.copy()
            # Rigs are staggered to avoid a burst of work, but each wake-up also costs CPU.
            size = min(math.ceil(len(recordings) / _FEWEST_BATCHES), _BATCH) or 1
            for first in range(0, len(recordings), size):
                batch = recordings[first : first + size]
                # What a slow batch has lost is made up, but no more than one round.
                share, now = len(batch) / len(recordings), time.monotonic()
                self._due = due = max(due + share * FLUSH_EVERY, now - FLUSH_EVERY)
                self._sleep(due - now)
                if self._closing:
                    break
                self._write(batch)
            if time.monotonic() > forecast_due:
                forecast_due = time.monotonic() + _FORECAST_EVERY
                self._share_memory_and_disk()
        for recording in self._recordings:
            recording.disk.is_shutting_down = True
            recording.flush()
        for recording in self._recordings:
            recording.close()

    @property
    def unwritten(self) -> list[Path]:
        """The records for which something still waits."""
        return list(dict.fromkeys(each.path for each in self._recordings if each.waiting))

    def _share_memory_and_disk(self) -> None:
        """Rigs share the thread and the memory, and those on one disk its room."""
        recordings, growth = self._recordings.copy(), dict[int, float]()
        several = len({each.path for each in recordings}) > 1
        for each in recordings:
            if several:
                each.share_thread()
            each.room = min(QUEUE_OF_RIG, _QUEUE_OF_PROCESS // len(recordings))
            own = 0.0 if each.ended else each.growth
            growth[each.disk.device] = growth.get(each.disk.device, 0.0) + own
        for each in recordings:
            each.forecast(growth[each.disk.device])
