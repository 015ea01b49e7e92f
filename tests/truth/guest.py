"""What a forked rigd process is given before it starts: the soak's clock, disk and GPIO chip.

Every timed wait tells the scheduler its deadline over a socket, and sleeps until it is woken. The
process is otherwise real, with its own threads, signals, files and exit code.
"""

import ctypes
import faulthandler
import math
import mmap
import os
import queue
import select
import selectors
import socket
import struct
import subprocess
import sys
import threading
import time
from pathlib import Path

import paho.mqtt.client as paho

#: Unix time when the monotonic clock reads 0: 2026-03-01T00:00Z.
EPOCH = 1772323200
#: The integers of the shared file.
NANOSECONDS, FREE_BYTES, SPINS = range(3)
DEADLINE = struct.Struct("q")
#: Bytes on the disk that are not free.
_USED = 100_000_000
_MOST_TURNS, _MOST_AHEAD = 5000, 500_000
_PACKAGES = ("rigd", "drivers")


def shared_integers(folder):
    with (folder / "shared").open("r+b") as file:
        return memoryview(mmap.mmap(file.fileno(), 0)).cast("q")


def _rebind(changes, *others):
    """Replace each key wherever rigd, or one of the other modules, has taken it as a global, or
    as the default of a constructor's argument.
    """
    kinds = {type(old) for old in changes}

    def swapped(value):
        return changes.get(value, value) if type(value) in kinds else value

    own = [module for name, module in sys.modules.items() if name.split(".")[0] in _PACKAGES]
    for module in (*own, *others):
        for name, value in vars(module).items():
            if type(value) in kinds:
                setattr(module, name, swapped(value))
            elif isinstance(value, type) and getattr(value.__init__, "__defaults__", None):
                defaults = value.__init__.__defaults__
                if any(type(each) in kinds for each in defaults):
                    value.__init__.__defaults__ = tuple(map(swapped, defaults))


class _Alarm:
    """A thread's connection to the scheduler."""

    def __init__(self, address):
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._socket.connect(address)
        self._deadline = None
        #: Another thread writes to this to end the wait early.
        self.wake_up = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)

    def wait(self, deadline, *descriptors, events=select.POLLIN):
        """It may return early. Returns whether one of the descriptors is ready."""
        if deadline != self._deadline:
            self._socket.send(DEADLINE.pack(deadline))
            self._deadline = deadline
        poll = select.poll()
        for descriptor in (self._socket, self.wake_up):
            poll.register(descriptor, select.POLLIN)
        for descriptor in descriptors:
            poll.register(descriptor, events)
        for descriptor, _ in (ready := poll.poll()):
            if descriptor == self.wake_up:
                os.eventfd_read(descriptor)
            elif descriptor == self._socket.fileno():
                self._deadline = None
                if not self._socket.recv(1):
                    os._exit(70)  # The soak has gone.
        return any(descriptor in descriptors for descriptor, _ in ready)

    def __del__(self):
        self._socket.close()
        os.close(self.wake_up)


def _use_clock(shared, address):
    local, real_select, real_lock = (
        threading.local(),
        selectors.EpollSelector.select,
        threading.Lock,
    )

    latest = 0

    def alarm():
        if not hasattr(local, "alarm"):
            local.alarm = _Alarm(address)
        return local.alarm

    def monotonic_ns():
        """Each reading is a little later, or a loop that waits out a rounding error would hang."""
        nonlocal latest
        latest = min(max(latest + 100, shared[NANOSECONDS]), shared[NANOSECONDS] + _MOST_AHEAD)
        return latest

    def after(seconds):
        return shared[NANOSECONDS] + math.ceil(min(seconds, 1e9) * 1e9)

    def sleep(seconds):
        deadline = after(seconds)
        while shared[NANOSECONDS] < deadline:
            alarm().wait(deadline)

    def count_turn():
        """An event loop that never sleeps would stop the clock. It is reported, and made to."""
        instant, turns, most = getattr(local, "turns", (None, 0, _MOST_TURNS))
        if instant != shared[NANOSECONDS]:
            instant, turns, most = shared[NANOSECONDS], 0, _MOST_TURNS
        if turns > most:
            shared[SPINS] += 1
            sleep(0.05)
            instant, turns, most = shared[NANOSECONDS], 0, _MOST_TURNS // 100
        local.turns = instant, turns + 1, most

    def select_(selector, timeout=None):
        count_turn()
        if not timeout or timeout < 0:
            return real_select(selector, timeout)
        if ready := real_select(selector, 0):
            return ready
        alarm().wait(after(timeout), selector.fileno())
        return real_select(selector, 0)

    class Waiter:
        """The lock on which `Condition.wait` sleeps, and so events, queues and futures too."""

        def __init__(self):
            self._lock, self._alarm = real_lock(), None

        def acquire(self, blocking=True, timeout=-1):
            if timeout <= 0:
                return self._lock.acquire(blocking, timeout)
            self._alarm, deadline = alarm(), after(timeout)
            while not (taken := self._lock.acquire(False)) and shared[NANOSECONDS] < deadline:
                self._alarm.wait(deadline)
            return taken

        def release(self):
            self._lock.release()
            if self._alarm:
                os.eventfd_write(self._alarm.wake_up, 1)

    def connect_socket(client):
        """A full listen backlog drops the SYN. Linux repeats it after 1 s and 3 s of real time,
        which may be minutes on this clock, so new sockets stand in for those repeats.
        """
        for patience in (1, 2, client.connect_timeout - 3):
            sock, deadline = socket.socket(), after(patience)
            sock.setblocking(False)
            sock.connect_ex((client.host, client.port))
            while shared[NANOSECONDS] < deadline:
                if alarm().wait(deadline, sock.fileno(), events=select.POLLOUT):
                    if code := sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                        sock.close()
                        raise OSError(code, os.strerror(code))
                    return sock
            sock.close()
        raise TimeoutError("timed out")

    def monotonic():
        return monotonic_ns() / 1e9

    virtual = {
        "monotonic": monotonic,
        "monotonic_ns": monotonic_ns,
        "time": lambda: EPOCH + monotonic(),
        "time_ns": lambda: EPOCH * 10**9 + monotonic_ns(),
        "clock_gettime": lambda clock: monotonic() + EPOCH * (clock == time.CLOCK_REALTIME),
        "sleep": sleep,
    }
    changes = {getattr(time, name): function for name, function in virtual.items()}
    _rebind(changes, time, threading, queue, subprocess, paho)
    selectors.EpollSelector.select, threading._allocate_lock = select_, Waiter
    # Without the kernel's timer, rigd uses the event loop's.
    ctypes.CDLL.timerfd_create = staticmethod(lambda *_: -1)
    paho.Client._create_socket_connection = connect_socket
    # Mosquitto keeps real time, in which a ping may be late on a busy machine.
    connect = paho.Client._send_connect
    paho.Client._send_connect = lambda client, keepalive: connect(client, 3600)


def _use_disk(shared):
    replace, statvfs = os.replace, os.statvfs

    def replace_now(source, target, **options):
        os.utime(source, (time.time(), time.time()))  # A file's age tells how long an outage was.
        replace(source, target, **options)

    def room(path):
        real = statvfs(path)
        free, size = (n // real.f_frsize for n in (shared[FREE_BYTES], shared[FREE_BYTES] + _USED))
        return os.statvfs_result((*real[:2], size, free, free, *real[5:]))

    os.replace, os.statvfs = replace_now, room
    os.umask(0o022)


def enter(folder, address, patches):
    """`patches` are functions of the features and devices, each to be called with no arguments."""
    faulthandler.enable()
    shared = shared_integers(folder)
    _use_clock(shared, address)
    _use_disk(shared)
    _rebind({Path("/", place): folder / "root" / place for place in ("var/lib/rigd", "etc/rigd")})
    for patch in patches:
        patch()
