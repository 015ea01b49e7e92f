"""A child process that cannot outlive rigd."""

import asyncio
import contextlib
import os
import signal
import socket
import subprocess
import threading
from pathlib import Path


class Process:
    """A thread starts it and waits for it: starting takes a while, and the child dies with that
    thread, not only with rigd.
    """

    def __init__(self, command: list[str], wire: socket.socket, folder: Path) -> None:
        self._loop = asyncio.get_running_loop()
        #: Why it has ended.
        self.ended: asyncio.Future[str] = self._loop.create_future()
        self._lock, self._pid, self._killed = threading.Lock(), 0, False
        arguments = [*command, str(wire.fileno()), str(os.getpid())], wire, folder
        threading.Thread(target=self._attend, args=arguments, name="child", daemon=True).start()

    def _attend(self, command: list[str], wire: socket.socket, folder: Path) -> None:
        try:
            with wire:
                process = subprocess.Popen(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    cwd=folder,
                    pass_fds=[wire.fileno()],
                    start_new_session=True,
                )
        except (OSError, ValueError) as error:
            why = f"cannot be started: {error}"
        else:
            with self._lock:
                self._pid = process.pid
            if not self._killed:  # Until it is reaped, its id cannot go to another process.
                os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
            self.kill()
            code = process.wait()
            why = f"has exited with {code}" if code >= 0 else f"has died: {signal.strsignal(-code)}"
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self.ended.set_result, why)

    def kill(self) -> None:
        """With any helpers that its library has started."""
        with self._lock, contextlib.suppress(ProcessLookupError):
            self._killed, pid, self._pid = True, self._pid, 0
            if pid:
                os.killpg(pid, signal.SIGKILL)
