"""What the process can do for its own punctuality."""

import contextlib
import ctypes
import gc
import os
import resource
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass

_LOCK_ALL_ON_USE = 1 | 2 | 4  # MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT
_SET_TIMER_SLACK = 29
_FULL_COLLECTION_EVERY = 60.0


@dataclass(frozen=True)
class Realtime:
    """Options that need a privilege. They apply to the sampling thread."""

    priority: int | None = None
    lock_memory: bool = False
    cpu: int | None = None

    def apply(self) -> Iterator[str]:
        """Yields what could not be had, and how to get it."""
        wishes = (
            (self.priority, self._prioritise, "real-time priority", "grant LimitRTPRIO"),
            (self.lock_memory or None, self._lock, "locked memory", "grant LimitMEMLOCK=infinity"),
            (self.cpu, self._pin, f"CPU {self.cpu}", "name one that this process may use"),
        )
        for wish, grant, what, remedy in wishes:
            try:
                if wish is not None:
                    grant()
            except (OSError, AttributeError, OverflowError) as error:
                why = getattr(error, "strerror", None) or "not on this system"
                yield f"running without {what} ({why}); {remedy}"

    def _prioritise(self) -> None:
        policy = os.SCHED_FIFO | os.SCHED_RESET_ON_FORK
        os.sched_setscheduler(0, policy, os.sched_param(self.priority or 1))

    def _lock(self) -> None:
        # Under a limit the call may succeed, and a later allocation fail.
        if (
            os.geteuid()
            and resource.getrlimit(resource.RLIMIT_MEMLOCK)[0] != resource.RLIM_INFINITY
        ):
            raise OSError(0, "its size is limited")
        libc = ctypes.CDLL(None, use_errno=True)
        if libc.mlockall(_LOCK_ALL_ON_USE):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

    def _pin(self) -> None:
        os.sched_setaffinity(0, {self.cpu or 0})


def tune_process() -> None:
    """What needs no privilege."""
    # The threads that log, save and record may keep the interpreter for this long at most.
    sys.setswitchinterval(0.0002)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_SET_TIMER_SLACK, ctypes.c_ulong(1), 0, 0, 0)
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):  # A rig takes up to ten descriptors.
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65536)), hard))


class Collector:
    """Garbage is collected between samples, and never that of the start-up again."""

    def __init__(self) -> None:
        gc.collect()
        gc.freeze()
        gc.disable()
        self._full = time.monotonic()

    def started(self) -> None:
        """The first samples have built what lasts. Looking through that would hold up the next."""
        gc.freeze()

    def tidy(self) -> None:
        young, middle, _ = gc.get_count()
        if time.monotonic() - self._full > _FULL_COLLECTION_EVERY:
            self._full = time.monotonic()
            gc.collect()
        elif young >= 700:
            gc.collect(1 if middle >= 10 else 0)
