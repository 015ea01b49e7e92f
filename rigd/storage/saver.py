"""Write saved states on a thread, so that a slow disk costs no sample."""

import asyncio
import contextlib
import threading
from collections.abc import Callable

from rigd.core.saved import Saved
from rigd.storage.state import StateFile

#: Gets the revision, and why it could not be saved or None.
Done = Callable[[int, str | None], None]


class Saver:
    """Only the newest state of each rig waits, so memory stays bounded."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._waiting: dict[StateFile, tuple[Saved, Done]] = {}
        self._changed = threading.Condition()
        self._closing = False
        self.thread = threading.Thread(target=self._work, name="saver", daemon=True)
        self.thread.start()

    def save(self, file: StateFile, saved: Saved, done: Done) -> None:
        with self._changed:
            self._waiting[file] = saved, done
            self._changed.notify()

    def close(self) -> None:
        """The thread ends once all that waits is written."""
        with self._changed:
            self._closing = True
            self._changed.notify()

    def _work(self) -> None:
        reserved: set[StateFile] = set()
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closing)
                if not self._waiting:
                    return
                file = next(iter(self._waiting))
                saved, done = self._waiting.pop(file)
            problem = None
            try:
                file.write(saved)
            except Exception as error:
                problem = f"{file.path}: {getattr(error, 'strerror', None) or error}"
            with contextlib.suppress(RuntimeError):  # The loop has closed.
                self._loop.call_soon_threadsafe(done, saved["revision"], problem)
            if not problem and file not in reserved:
                reserved.add(file)
                file.reserve()
