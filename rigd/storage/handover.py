"""Give the service the saved state of a rig that was commissioned with `rigd run`."""

import contextlib
import fcntl
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from rigd.errors import FileError, UsageError
from rigd.storage.datasets import editing
from rigd.storage.datasets.table import OPEN, entries
from rigd.storage.places import LIBRARY_FILE, RECORD_FILE, STATE_FILE, make_rig_folder, rig_folder
from rigd.storage.runs import open_record
from rigd.text import make_private_folder, read_bytes, write_atomically

_MAX_BYTES = 10_000_000
#: An install is no restart: hours may have passed, and nobody expects it to start a heater.
_OFF: dict[str, Any] = {"mode": "off", "outputs": {}, "interrupted": None}
_RUNNING_KEYS = ("profile", "programs", "parked", "abandoned", "was", "waiting", "held")


class Handover(NamedTuple):
    name: str
    source: Path
    target: Path
    data: bytes

    def carry_out(self) -> str:
        """Returns what was done. The user's own file stays. Raises `FileError`."""
        try:
            stored = json.loads(self.data)
            trips = ", ".join(trip["cause"] for trip in stored["trips"])
            kept = {key: value for key, value in stored.items() if key not in _RUNNING_KEYS}
            data = json.dumps(kept | _OFF, indent=1).encode()
            what = "tunings, model and set-points" + f", and its latched trip ({trips})" * bool(
                trips
            )
        except (ValueError, TypeError, LookupError):  # It may have held a trip.
            data, what = self.data, "saved state, which is damaged, so that the rig starts tripped"
        if self.target.exists():
            message = (
                f"the service keeps its own state; left behind in {self.source} are its {what}"
            )
            message += f". To use those, stop the service, remove {self.target} and install again"
        else:
            self._write(self.target, data)
            message = f"the service takes over its {what}, from {self.source}"
        message += self._hand_over_library()
        if self.source.with_name(RECORD_FILE).exists():
            message += ". The record stays there, and `rigd export` lists both"
            message += self._end_datasets()
        return f"{self.name}: {message}"

    def _end_datasets(self) -> str:
        """The service writes another record, so those that are open in this one cannot go on."""
        path = self.source.with_name(RECORD_FILE)
        if _is_locked(self.source.parent.with_name(f"{self.name}.lock")):
            return ""
        try:
            with open_record(path) as record:
                if not entries(record.db, "status = ?", OPEN):
                    return ""
            with editing.editing(path) as record:
                names = [entry.name for entry in editing.interrupt_all(record)]
        except FileError as error:
            return f". Its datasets do not go on under the service: {error}"
        return f". The open dataset {', '.join(names)} ends here; begin a new one under the service"

    def _hand_over_library(self) -> str:
        source, target = (path.with_name(LIBRARY_FILE) for path in (self.source, self.target))
        if not source.exists():
            return ""
        if target.exists():
            return f". The service keeps its own saved procedures; the others stay in {source}"
        self._write(target, read_bytes(source, _MAX_BYTES))
        return ". The service takes over the saved procedures"

    def _write(self, target: Path, data: bytes) -> None:
        folder = target.parent
        try:
            make_private_folder(folder.parent, 0o750)
            mode = make_rig_folder(folder)
            write_atomically(target, data, mode)
            # systemd hands a folder of root's to the service, but looks no further into its own.
            owner = folder.parent.stat()
            for path in (folder, target) if not os.geteuid() else ():
                os.chown(path, owner.st_uid, owner.st_gid)
        except OSError as error:
            raise FileError(target, [f"cannot be written: {error.strerror}"]) from None


def plan(name: str, folders: Sequence[Path], service: Path) -> Handover | None:
    """From the newest state in `folders`. Raises `UsageError` or `FileError`."""
    target, found = rig_folder(service, name) / STATE_FILE, []
    for folder in folders:
        source = rig_folder(folder, name) / STATE_FILE
        try:
            if source.resolve() != target.resolve():
                found.append((source.stat().st_mtime, source))
        except (FileNotFoundError, NotADirectoryError):
            continue
        except OSError as error:
            raise FileError(source, [f"cannot be read: {error.strerror}"]) from None
    if not found:
        return None
    _, source = max(found)
    if not target.exists() and _is_locked(source.parent.with_name(f"{name}.lock")):
        raise UsageError(
            f"{name} still runs under `rigd run`, whose state may change; end that first"
        )
    return Handover(name, source, target, read_bytes(source, _MAX_BYTES))


def _is_locked(path: Path) -> bool:
    with contextlib.suppress(OSError), path.open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False
