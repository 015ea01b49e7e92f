"""Scheduling and garbage collection settings that reduce a sample's lateness."""

import contextlib
import ctypes
import gc
import os
import platform
import resource
import struct
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass

from rigd.daemon.realtime import switching

_LOCK_ALL_ON_USE = 1 | 2 | 4  # MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT
_SET_TIMER_SLACK = 29
#: The system call's number, by machine and size of a pointer. Few C libraries have a function.
_SCHED_SETATTR = {("x86_64", 8): 314, ("aarch64", 8): 274, ("aarch64", 4): 380, ("armv7l", 4): 380}
_SLICE_NS = 500_000
#: A full collection holds up every rig, so it may take only this share of the time.
_FULL_COLLECTION_EVERY, _FULL_COLLECTION_SHARE = 60.0, 0.0002
#: New objects between collections: Python's own figure, and more for each rig. Every collection
#: looks through each rig's latest sample, so with a fixed figure the cost would grow as the square.
_YOUNG, _YOUNG_PER_RIG = 700, 20


@dataclass(frozen=True)
class Realtime:
    """Options that need a privilege. They apply to the sampling thread."""

    priority: int | None = None
    lock_memory: bool = False
    cpu: int | None = None

    def apply(self) -> Iterator[str]:
        """Yields a warning for each option that is denied."""
        options = (
            (self.priority, self._prioritise, "real-time priority", "grant LimitRTPRIO"),
            (self.lock_memory or None, self._lock, "locked memory", "grant LimitMEMLOCK=infinity"),
            (self.cpu, self._pin, f"CPU {self.cpu}", "name one that this process may use"),
        )
        for option, grant, what, remedy in options:
            try:
                if option is not None:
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


def tune_process(mostly_idle: bool = True) -> None:
    """Settings that need no privilege. Short time slices would only hinder a busy process."""
    sys.setswitchinterval(switching.SHORT)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_SET_TIMER_SLACK, ctypes.c_ulong(1), 0, 0, 0)
        if mostly_idle:
            _ask_for_short_slices()
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):  # A rig takes up to ten descriptors.
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65536)), hard))


def _ask_for_short_slices() -> None:
    """From Linux 6.12 on, a thread that wakes then need not wait for the end of another's slice.

    Its share of the CPU stays the same. Other threads and children do not inherit it.
    """
    number = _SCHED_SETATTR.get((platform.machine(), struct.calcsize("P")))
    nice = os.getpriority(os.PRIO_PROCESS, 0)
    if number and os.sched_getscheduler(0) == os.SCHED_OTHER:
        reset_on_fork = nice >= 0  # It would also take a better priority from the other threads.
        attr = struct.pack("IIQiIQQQ", 48, os.SCHED_OTHER, reset_on_fork, nice, 0, _SLICE_NS, 0, 0)
        ctypes.CDLL(None).syscall(ctypes.c_long(number), ctypes.c_long(0), attr, ctypes.c_long(0))


class Collector:
    """Garbage is collected between samples, and the objects of the start-up are frozen."""

    def __init__(self, rigs: int) -> None:
        gc.collect()
        gc.freeze()
        gc.disable()
        self._full_due = time.monotonic() + _FULL_COLLECTION_EVERY
        self._most_young = _YOUNG + _YOUNG_PER_RIG * rigs

    def started(self) -> None:
        """Freeze the lasting objects of the first samples, whose scan would delay the next."""
        gc.freeze()

    def tidy(self) -> None:
        young, middle, _ = gc.get_count()
        if (now := time.monotonic()) > self._full_due:
            began = time.thread_time()
            gc.collect()
            took = time.thread_time() - began
            self._full_due = now + max(_FULL_COLLECTION_EVERY, took / _FULL_COLLECTION_SHARE)
        elif young >= self._most_young:
            gc.collect(1 if middle >= 10 else 0)
