"""When a rig's state goes to the disk."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from functools import partial

from rigd.core.core import Core
from rigd.core.modes import Mode
from rigd.core.programs import Program
from rigd.core.settings import learnt_by
from rigd.storage.saver import Saver
from rigd.storage.state import StateFile

_RETRY = 2.0
#: A rig that resumes saves its outputs in auto: this soon if one has moved by this share of its
#: range, and else this often, since the file's age tells how long an outage was.
_SAVE_MOVED, _MOVED, _SAVE_RESTING = 2.0, 0.01, 10.0
#: A program that would resume is saved at each such share of its progress; and at each step, but
#: not twice within so many seconds.
_PROGRESS, _SAVE_STEPS = 0.001, 0.1
#: With its actuator and checkpoint: the save for an earlier dose of the same pump does not count.
_Dose = tuple[Program, str, int]


class Saving:
    """`done` gets each revision, and why it could not be saved or None."""

    def __init__(
        self, core: Core, file: StateFile, saver: Saver, done: Callable[[int, str | None], None]
    ) -> None:
        self._core, self._file, self._saver, self._done = core, file, saver, done
        #: Why the last try failed.
        self.problem: str | None = None
        self._revision, self._outputs = -1, core.rig.safe
        self._began = self._ended = self._progress = 0.0
        self._checkpoints: list[int] = []
        #: Counts the states that were handed to the saver, and the newest that it has dealt with.
        self._count = self._stored = 0
        #: The newest after which a restart cannot repeat a dose.
        self._secured = 0
        #: The state that the waiting doses need on the disk, and those doses.
        self._ahead: tuple[int, set[_Dose]] | None = None
        self._progressed = asyncio.Event()
        self._learnt, self._learnt_checked = learnt_by(core.controllers), 0.0
        self._memory = core.memory
        #: The totals of the last sample, and those that grew in it.
        self._totals, self._growing = self._memory["totals"], set[str]()

    def after_changes(self, commanded: bool) -> None:
        moved_on = self._core.has_programs and not self.problem and self._has_moved_on()
        moved_on |= bool(self._totals) and self._total_started_or_stopped() and not self.problem
        if moved_on or self._core.revision != self._revision or (commanded and self.problem):
            self._save()

    def _has_moved_on(self) -> bool:
        moved = [each.checkpoint for each in self._core.resumable] != self._checkpoints
        return moved and time.monotonic() - self._began > _SAVE_STEPS

    def _total_started_or_stopped(self) -> bool:
        """So that a crash loses nothing of a dose that has ended."""
        if time.monotonic() - self._began < _SAVE_STEPS:
            return False
        totals, before = self._core.memory["totals"], self._growing
        self._growing = {name for name, values in totals.items() if values != self._totals[name]}
        self._totals = totals
        return self._growing != before

    def write_ahead(self) -> tuple[list[str], bool]:
        """Save a dose's start before its output is written, or a restart could give it again.

        Returns the actuators that must wait for that, and whether it has only just begun.
        """
        doses = [(each, *dose) for each in self._core.resumable for dose in each.doses.items()]
        names = [name for _, name, _ in doses]
        if doses and not (self._ahead and self._ahead[1].issuperset(doses)):
            self._ahead = self._count + 1, set(doses)
            self._save()
            return names, True
        if self._ahead and (not doses or self._secured >= self._ahead[0]):
            self._ahead = None
        return names if self._ahead else [], False

    async def written_ahead(self, within: float) -> bool:
        """Whether the doses may be written now."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(within):
                await self._on_disk(self._ahead[0] if self._ahead else 0)
        return not self.write_ahead()[0]

    def if_due(self, now: float) -> None:
        if self.problem:
            if now - self._ended > _RETRY:
                self._save()
        elif self._has_counted(now) or self._has_learnt(now) or self._program_is_due(now):
            self._save()
        elif (age := now - self._began) > _SAVE_MOVED and self._resumes_auto:
            outputs, limits = self._core.outputs, self._core.rig.context.limits.items()
            moves = (abs(outputs[n] - self._outputs[n]) / (high - low) for n, (low, high) in limits)
            if age > _SAVE_RESTING or max(moves, default=0.0) > _MOVED:
                self._save()

    def _has_counted(self, now: float) -> bool:
        return now - self._began > _SAVE_MOVED and self._core.memory != self._memory

    def _has_learnt(self, now: float) -> bool:
        if now - self._learnt_checked < _SAVE_MOVED:
            return False
        self._learnt_checked = now
        return learnt_by(self._core.controllers) != self._learnt

    def _program_is_due(self, now: float) -> bool:
        """A crash sets it back by little, and an outage seems little longer than it was."""
        if not (programs := self._core.resumable):
            return False
        age = now - self._began
        allowed = min(
            (each.resume_within / 10 for each in programs if each.resume_within),
            default=_SAVE_RESTING,
        )
        moved = abs((self._core.progress or 0.0) - self._progress) > _PROGRESS
        return moved or age > min(allowed, _SAVE_RESTING)

    @property
    def _resumes_auto(self) -> bool:
        core = self._core
        resumes = core.rig.top.start == "resume" or any(p.resume_within for p in core.resumable)
        return resumes and core.mode is Mode.AUTO

    def _save(self) -> None:
        core = self._core
        self._revision, self._outputs, self._began = core.revision, core.outputs, time.monotonic()
        self._progress = core.progress or 0.0
        self._checkpoints = [each.checkpoint for each in core.resumable]
        self._count += 1
        self._learnt = learnt_by(core.controllers)
        self._memory = core.memory
        done = partial(self._saved, self._count)
        self._saver.save(self._file, core.saved(), done, before_dose=self._ahead is not None)

    def _saved(self, count: int, revision: int, problem: str | None) -> None:
        self._stored = max(self._stored, count)
        if not problem or self._file.outdated:
            self._secured = max(self._secured, count)
        self._progressed.set()
        self.problem, self._ended = problem, time.monotonic()
        self._done(revision, problem)

    async def finish(self) -> None:
        core = self._core
        changed = core.memory != self._memory or learnt_by(core.controllers) != self._learnt
        if changed or self._resumes_auto or core.resumable:
            self._save()
        await self._on_disk(self._count)

    async def _on_disk(self, count: int) -> None:
        while self._stored < count:
            self._progressed.clear()
            await self._progressed.wait()
