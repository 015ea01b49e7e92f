"""Carry out `dataset` and `note` on a rig's record, in order. A reply means that it is on disk."""

import asyncio
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

from rigd.core.commands.records import EditDataset, WriteNote
from rigd.daemon.remote.reporter import Reporter
from rigd.daemon.remote.requests import Request
from rigd.errors import Code, Refused, UsageError
from rigd.mqtt.messages import Event
from rigd.storage.datasets import editing
from rigd.storage.datasets.table import Entry, Moment, in_words
from rigd.storage.recording import Recording
from rigd.storage.runs import Bounds, RecordFile

T = TypeVar("T")
_MAX_WAITING, _DISK_TIMEOUT, _POLL = 100, 3.0, 0.01
_DONE = {"begin": "begun", "end": "ended", "add": "added", "tag": "tagged", "remove": "removed"}


class RecordCommands:
    def __init__(self, answer: Callable[[Request, Refused | None], None]) -> None:
        self._answer, self._turn = answer, asyncio.Lock()
        self._tasks: set[asyncio.Task[None]] = set()

    def serve(self, recording: Recording | None, reporter: Reporter) -> None:
        self._recording, self._reporter = recording, reporter

    def receive(self, request: Request, revision: int) -> None:
        """The command is about this moment, however long it waits."""
        command, recording, now = request.command, self._recording, time.time()
        if not recording:
            message = "this rig keeps no record; set `enabled = true` in [record]"
            self._answer(request, Refused(Code.NO_RECORD, message))
        elif command and command.if_revision not in (None, revision):
            message = f"the rig is at revision {revision}, not {command.if_revision}"
            self._answer(request, Refused(Code.CONFLICT, message))
        elif len(self._tasks) >= _MAX_WAITING:
            self._answer(request, Refused(Code.RATE_LIMITED, "too many commands wait; slow down"))
        else:
            if isinstance(command, WriteNote) and command.at is None:
                self._announce("note", command.text, now, request.by)
            work = self._carry_out(request, recording, self._reporter.t, now)
            self._tasks.add(task := asyncio.create_task(work))
            task.add_done_callback(self._tasks.discard)

    def _announce(self, kind: str, message: str, at: float, by: str | None, **more: Any) -> None:
        event = {"type": kind, "t": self._reporter.t, "time": at, "message": message, **more}
        self._reporter.publish(cast(Event, event | ({"by": by} if by else {})))

    async def _carry_out(
        self, request: Request, recording: Recording, t: float, now: float
    ) -> None:
        command, deadline = request.command, time.monotonic() + _DISK_TIMEOUT
        try:
            async with self._turn:
                run = await _written(recording, deadline)
                if isinstance(command, WriteNote) and command.at is None:
                    if not run:
                        message = "the note waits for the disk, so a restart would lose it"
                        raise Refused(Code.NOT_SAVED, message)
                elif not run:
                    why = recording.problem or "the disk does not answer"
                    raise Refused(Code.NO_RECORD, f"nothing was changed: {why}")
                else:
                    await self._edit(request, recording, Moment(run, t, now))
        except Refused as refused:
            self._answer(request, refused)
        else:
            self._answer(request, None)

    async def _edit(self, request: Request, recording: Recording, now: Moment) -> None:
        command, by = request.command, request.by
        if isinstance(command, WriteNote):
            text, at = command.text, command.at or 0.0
            event = await _in_thread(recording, lambda record: editing.note(record, text, at, by))
            self._reporter.publish(cast(Event, event))
        elif isinstance(command, EditDataset):
            entry = await _in_thread(recording, lambda record: _edited(record, command, now))
            recording.datasets_changed()
            request.dataset, status = entry.summary(), _DONE[command.action]
            message = f"dataset {entry.name} {status}" + f": {in_words(entry.tags)}" * bool(
                entry.tags
            )
            self._announce(
                "dataset", message, now.time, by, status=status, name=entry.name, t=now.t
            )
            await _written(recording, time.monotonic() + _DISK_TIMEOUT / 3)


async def _written(recording: Recording, deadline: float) -> int | None:
    """Its run, once all that waits now is on disk. None if that takes beyond the deadline."""
    due = recording.added
    recording.hurry()
    while recording.written < due or not recording.run:
        if time.monotonic() > deadline:
            return None
        await asyncio.sleep(_POLL)
    return recording.run


async def _in_thread(recording: Recording, edit: Callable[[RecordFile], T]) -> T:
    def work() -> T:
        with editing.editing(recording.path) as record:
            return edit(record)

    try:
        return await asyncio.to_thread(work)
    except Refused:
        raise
    except UsageError as error:
        raise Refused(Code.INVALID, str(error)[:5000]) from None
    except Exception as error:  # The command must get its reply.
        raise Refused(Code.NO_RECORD, f"nothing was changed: {error}") from None


def _edited(record: RecordFile, command: EditDataset, now: Moment) -> Entry:
    name, tags, by = command.name or "", command.tags, command.by
    if command.action == "begin":
        return editing.begin(record, name, tags, by, now)
    if command.action == "end":
        return editing.end(record, command.name, now)
    if command.action == "add":
        bounds = Bounds(since=command.start or 0.0, until=command.end or 0.0)
        return editing.add(record, record.runs(), bounds, name, tags, by)
    if command.action == "tag":
        return editing.tag(record, name, tags, command.untag, command.rename)
    return editing.remove(record, name)
