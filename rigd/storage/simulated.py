"""Record a simulation as `rigd run --sim` would have, so that it leaves datasets.

Its clock starts at the present, and runs on in simulated time.
"""

import contextlib
import sqlite3
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from rigd.core.commands import Command
from rigd.core.commands.programs import StartProgram
from rigd.core.commands.tuning import JobResult
from rigd.core.core import Core, Sample
from rigd.core.saved import Saved
from rigd.errors import FileError, UsageError
from rigd.files.rig import Rig
from rigd.mqtt.messages import Event
from rigd.sim.result import Result
from rigd.sim.run import run
from rigd.sim.scenario import Scenario
from rigd.spec.tags import MAX_NAME
from rigd.storage.datasets import table as datasets
from rigd.storage.datasets.editing import editing
from rigd.storage.locks import InUse, lock_state
from rigd.storage.places import RECORD_FILE, rig_folder, state_folder
from rigd.storage.recording import Recording
from rigd.storage.rows import Taken

#: Bytes of memory that may wait for the disk.
_FLUSH_AT = 1_000_000


class _Recorder:
    def __init__(self, path: Path) -> None:
        self._path, self._began, self._t = path, time.time(), 0.0
        self._recording: Recording | None = None
        self._revision = -1

    def started(self, core: Core, saved: Saved) -> None:
        self._core, self._recording = core, Recording(self._path, core.rig, saved, simulated=True)

    def sampled(
        self,
        tick: int,
        sample: Sample,
        commands: Sequence[Command],
        failures: Mapping[str, str],
        events: Sequence[Mapping[str, Any]],
    ) -> None:
        core, recording, self._t = self._core, self._recording, sample.t
        assert recording
        now = self._began + sample.t
        begins = any(event["type"] == "program" for event in events)
        state = core.saved() | Saved(history=[]) if begins else None
        taken = Taken(tick, tick, now, sample, commands, (), failures, False, state)
        recording.add_sample(taken, core.reasons)
        for command, (refused, _) in zip(commands, sample.outcomes, strict=True):
            if not (refused or command.silent or isinstance(command, JobResult | StartProgram)):
                recording.add_event(_accepted(command, sample.t, now))
        for event in events:
            recording.add_event(cast(Event, {**event, "time": now}))
        if self._revision != core.revision:
            self._revision = core.revision
            recording.add_settings(sample.t, core.state())
        if recording.added - recording.written > _FLUSH_AT:
            self.flush()

    def flush(self) -> None:
        assert self._recording
        self._recording.flush()
        if self._recording.waiting:
            raise FileError(self._path, [f"cannot be written: {self._recording.failure}"])

    def add_dataset(self, name: str, tags: Mapping[str, str]) -> None:
        """One of the whole run."""
        assert self._recording and self._recording.run
        first, last = (
            datasets.Moment(self._recording.run, t, self._began + t) for t in (0, self._t)
        )
        entry = datasets.closed(datasets.new(name, datasets.MANUAL, tags, None, first), last)
        try:
            with editing(self._path) as record:
                datasets.store(record.db, entry)
        except sqlite3.Error as error:
            raise FileError(self._path, [f"cannot be written: {error}"]) from None

    def close(self) -> None:
        if self._recording:
            self._recording.flush()
            self._recording.close()


def _accepted(command: Command, t: float, now: float) -> Event:
    keys = command.model_dump(exclude_unset=True, by_alias=True)
    message = f"{command.verb} {command.model_dump_json(exclude_unset=True)[:200]} accepted"
    head: Event = {"type": "command", "t": t, "time": now, "message": message}
    return cast(Event, {**head, "command": command.verb, "ok": True, "payload": keys})


def _tagged(scenario: Scenario, tags: Mapping[str, str]) -> Scenario:
    """With these tags on the procedure that it is for."""
    first, *others = scenario.events
    (command,) = first.commands
    assert isinstance(command, StartProgram)
    command = command.model_copy(update={"tags": command.tags | dict(tags)})
    return replace(scenario, events=[replace(first, commands=[command]), *others])


def run_recorded(
    rig: Rig,
    scenario: Scenario,
    controller: str | None,
    tags: Mapping[str, str],
    state_dir: Path | None,
    progress: Callable[[float], None] | None = None,
) -> Result:
    """Each program makes its dataset. A scenario is one too, if it has `tags` or no program."""
    folder = rig_folder(state_folder(state_dir), rig.name, simulated=True)
    if scenario.for_procedure:
        scenario, whole = _tagged(scenario, tags), False
    else:
        commands = (command for event in scenario.events for command in event.commands)
        whole = bool(tags) or not any(isinstance(each, StartProgram) for each in commands)
    recorder = _Recorder(folder / RECORD_FILE)
    try:
        with lock_state(folder.parent, folder.name), contextlib.closing(recorder):
            result = run(rig, scenario, controller, progress=progress, observer=recorder)
            recorder.flush()
            if whole:
                recorder.add_dataset(Path(scenario.source).stem[:MAX_NAME], tags)
    except InUse:
        message = f"another simulation of {rig.name} is writing to {folder}"
        raise UsageError(f"{message}; wait for its end, or give another state folder") from None
    return result
