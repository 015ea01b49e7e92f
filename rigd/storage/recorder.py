"""The thread that takes what waits for every rig's record to their writer."""

import math
import threading
import time

from rigd.storage.recording import FLUSH_EVERY, QUEUE_OF_RIG, Recording, flush_together
from rigd.storage.writer import LocalWriter, Writer
from rigd.storage.writer_process import WriterProcess

#: The most records that are written in one wake-up, and the fewest wake-ups for all of them.
_BATCH, _FEWEST_BATCHES = 10, 4
#: From so many records on, writing them would keep the interpreter from the samples for so long
#: that a process of its own is worth its memory.
_MANY = 100
#: How long a locked file may hold up the other records.
_SHARED_LOCK_WAIT = 0.08
_FORECAST_EVERY = 2.0
#: Its multiples spread any number of records evenly over a cycle, so that rigs which start together
#: pack, checkpoint and take their snapshots at different times.
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2
#: How late a batch may be, in seconds.
_MOST_BEHIND = 0.08
#: Bytes of memory for what waits, of all rigs of a process.
_QUEUE_OF_PROCESS = 128_000_000


class Recorder:
    def __init__(self, records: int = 1) -> None:
        """`records` is how many to expect."""
        self._writer: Writer = WriterProcess() if records >= _MANY else LocalWriter()
        self._recordings: list[Recording] = []
        self._closing, self._wake = False, threading.Event()
        self._phase = 0.0
        #: When the present batch is due, or was.
        self._due = math.inf
        self.thread = threading.Thread(target=self._work, name="recorder", daemon=True)
        self.thread.start()

    def add(self, recording: Recording) -> None:
        recording.wake, recording.writer = self._wake.set, self._writer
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
        if not any(each.ended for each in batch):
            flush_together(batch)
            return
        for recording in batch:  # A run must be closed before the next one in its file begins.
            if self._closing:
                return
            ended = recording.ended
            recording.flush()
            if ended and not recording.waiting:
                recording.close()
                self._recordings.remove(recording)

    def _work(self) -> None:
        self._writer.write([])  # A process thus starts before the first sample waits for it.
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
        self._write_the_rest()
        for recording in self._recordings:
            recording.close()
        self._writer.close()

    def _write_the_rest(self) -> None:
        for recording in self._recordings:
            recording.is_shutting_down = True
            if recording.ended:
                recording.flush()
        running = [each for each in self._recordings if not each.ended]
        for first in range(0, len(running), _BATCH):
            flush_together(running[first : first + _BATCH])

    @property
    def unwritten(self) -> list[Recording]:
        """Those for which something still waits."""
        return [each for each in self._recordings if each.waiting]

    def _share_memory_and_disk(self) -> None:
        """Rigs share the thread and the memory, and those on one disk its room."""
        recordings, growth = self._recordings.copy(), dict[int, float]()
        several = len({each.path for each in recordings}) > 1
        for each in recordings:
            if several:
                each.lock_wait = _SHARED_LOCK_WAIT
            each.room = min(QUEUE_OF_RIG, _QUEUE_OF_PROCESS // len(recordings))
            own = 0.0 if each.ended else each.growth
            growth[each.disk] = growth.get(each.disk, 0.0) + own
        for each in recordings:
            each.forecast(growth[each.disk])
