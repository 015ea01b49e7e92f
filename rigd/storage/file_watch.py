"""Notice what others do to a record's file and its write-ahead log while SQLite has them open.

SQLite itself would write on, unseen, to a file that is no longer at its path.
"""

import contextlib
import enum
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from rigd.storage.block_table import LAST_SEQ, BlockTable
from rigd.storage.places import keep_aside

_LOG_SUFFIXES = ("-wal", "-shm")


class Change(enum.Enum):
    #: The file was removed or moved, or another has taken its name.
    GONE = enum.auto()
    #: It is the same file, with another content.
    OVERWRITTEN = enum.auto()
    LOG_GONE = enum.auto()


class FileWatch:
    """Its methods may block, and raise `OSError`."""

    def __init__(self, path: Path, run_started: float) -> None:
        self._name, self._run_started = str(path), run_started
        self.real, self.wal = path, f"{path}-wal"
        #: The file and its log as they were when they were last looked at.
        self.file: os.stat_result | None = None
        self.wal_file: os.stat_result | None = None
        #: The run and number of the newest sample that has left the log.
        self.checkpointed: tuple[int, int] | None = None

    def follow_links(self) -> Path:
        self.real = Path(self._name).resolve()
        self.wal = f"{self.real}-wal"
        return self.real

    def adopt_file(self, mode: int) -> None:
        """Watch the file that is at the path now, which is made if there is none."""
        if not self.real.exists():  # SQLite would make it 0644. Its log takes the file's mode.
            self.real.touch(mode)
        self.file = self.real.stat()

    def adopt_log(self) -> None:
        self.wal_file = _status(self.wal)

    def accept_checkpoint(self) -> None:
        """The file has been changed from here."""
        self.file = _if_same_file(self.real, self.file) or self.file

    def check(self) -> Change | None:
        was, now = self.file, _if_same_file(self._name, self.file)
        log = _if_same_file(self.wal, self.wal_file)
        if not (was and now):
            return Change.GONE
        if (was.st_mtime_ns, was.st_size) != (now.st_mtime_ns, now.st_size) and not self._is_ours:
            return Change.OVERWRITTEN
        if self.wal_file and not log:
            return Change.LOG_GONE
        self.file, self.wal_file = now, log
        return None

    @property
    def _is_ours(self) -> bool:
        """Whether the file, without its log, still has the last checkpointed sample."""
        (run, seq), uri = self.checkpointed or (0, 0), f"{self.real.as_uri()}?immutable=1"
        query = "SELECT 1 FROM runs WHERE run = ? AND started = ?"
        try:
            with contextlib.closing(sqlite3.connect(uri, uri=True)) as db:
                is_same_run = any(db.execute(query, (run, self._run_started)))
                return not run or (is_same_run and BlockTable(db, run).count(seq, LAST_SEQ) > 0)
        except sqlite3.Error:
            return False

    def remove_log(self) -> None:
        """Our log must not be taken for that of the next file at this path."""
        if _if_same_file(self.wal, self.wal_file):
            for suffix in _LOG_SUFFIXES:
                Path(f"{self.real}{suffix}").unlink(missing_ok=True)

    @contextlib.contextmanager
    def moved_away(self) -> Iterator[None]:
        moved = self.real.rename(f"{self.real}.replaced")
        yield
        moved.rename(self.real)

    def keep_aside(self) -> Path:
        """Give the file and its log a name of their own."""
        kept = keep_aside(self.real)
        for suffix in _LOG_SUFFIXES:
            with contextlib.suppress(FileNotFoundError):
                Path(f"{self.real}{suffix}").rename(f"{kept}{suffix}")
        return kept


def _status(path: str | Path) -> os.stat_result | None:
    try:
        return os.stat(path)  # noqa: PTH116 (a Path adds three calls to each look)
    except (FileNotFoundError, NotADirectoryError):
        return None


def _if_same_file(path: str | Path, earlier: os.stat_result | None) -> os.stat_result | None:
    """Its status now, if the file at `path` is still the earlier one."""
    now = _status(path)
    return now if earlier and now and os.path.samestat(earlier, now) else None
