"""One rig in the daemon: how it is put together, at the start and again at a reload.

A reload first does all that can be refused, while the old rig samples on. Only then does it close
the old devices. The rig is off or tripped throughout, and commands wait for the new one. If
anything fails or hangs from there on, the old rig gets its devices back, and goes on tripped.
"""

import asyncio
import contextlib
import math
import os
import shutil
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

import tomlkit

from rigd.core.commands.operation import Reload
from rigd.core.core import Core
from rigd.daemon.housekeeping import Housekeeping, Parts, Services
from rigd.daemon.realtime.devices import Devices
from rigd.daemon.realtime.loop import RigLoop
from rigd.daemon.realtime.shared import Shared
from rigd.daemon.remote.requests import read_request
from rigd.errors import Code, FileError, Refused
from rigd.files.load import load_rig
from rigd.files.rig import Rig
from rigd.storage.locks import HardwareLocks, InUse
from rigd.storage.places import RECORD_FILE, STATE_FILE
from rigd.storage.recording import Recording
from rigd.storage.restore import Restored
from rigd.storage.state import StateFile
from rigd.text import write_atomically

T = TypeVar("T")
#: The other keys of `[mqtt]` make the connection, which outlasts a reload.
_RELOADED_OF_MQTT = ("telemetry_every", "command_rate")
_CONFIRMED_WITHIN = 2.0
#: The time limits for closing the old devices, and for building and opening the new rig; and how
#: long a stop waits for the latter before it breaks the reload off.
_RETIRED_WITHIN, _SWAPPED_WITHIN, _STOP_WAITS = 13.0, 8.0, 2.5
#: A reload that takes longer, with its recovery, counts as a rig whose samples have stopped.
_ALIVE_FOR = 40.0


class _Built(NamedTuple):
    state: StateFile
    restored: Restored
    core: Core
    warnings: list[str]


class HostedRig:
    def __init__(
        self,
        rig: Rig,
        devices: Devices,
        folder: Path,
        locks: HardwareLocks | None,
        shared: Shared,
        services: Services,
        idle: Callable[[], None],
    ) -> None:
        """Without `locks` it runs on the simulated plant. Raises `FileError`."""
        self._folder, self._locks, self._shared = folder, locks, shared
        self._services, self._idle = services, idle
        self._swapped_by = 0.0
        restored = (state := StateFile(folder / STATE_FILE, rig)).restore()
        self._parts = self._assemble(Core(rig, restored.saved), devices, state, restored)
        self.housekeeping = Housekeeping(self._parts, services, folder / RECORD_FILE)
        self.housekeeping.queue.reload = self._reload
        after = "tripped" if self._parts.core.trips else restored.saved["mode"]
        self.housekeeping.reporter.started(restored.saved, after)
        self.loop = self._announce_start(restored)

    @property
    def rig(self) -> Rig:
        return self._parts.core.rig

    @property
    def alive(self) -> bool:
        return self.loop.alive or time.monotonic() < self._swapped_by

    def _assemble(self, core: Core, devices: Devices, state: StateFile, start: Restored) -> Parts:
        recording = None
        if core.rig.record.enabled:
            recording = Recording(
                self._folder / RECORD_FILE, core.rig, start.saved, devices.simulated
            )
            self._services.recorder.add(recording)
        return Parts(core, devices, state, recording)

    def _announce_start(self, restored: Restored) -> RigLoop:
        (core, devices, *_), (saved, notes) = self._parts, restored
        reporter, log = self.housekeeping.reporter, self.housekeeping.reporter.log
        for warning in self._warnings(core.rig):
            log.warning(warning)
        for note in notes:
            if note is notes[-1] and (kind := saved.get("interrupted")):
                reporter.report("restart", note, status="aborted", kind=kind, cause="restart")
            else:
                reporter.report("restart", note)
        for trip in core.trips:
            log.error(f"starts tripped: {trip['message']}", cause=trip["cause"])
        mode, about = "tripped" if core.trips else saved["mode"], {"state": str(self._folder)}
        log.info(
            "starting", mode=mode, period=core.rig.period, simulated=devices.simulated, **about
        )
        return RigLoop(core, devices, self.housekeeping, self._services.worker, self._idle)

    def _warnings(self, rig: Rig) -> list[str]:
        return [f"{rig.source}: {warning}" for warning in rig.warnings] if self._locks else []

    async def reload_if_edited(self) -> None:
        with contextlib.suppress(FileError):  # The reload says what is wrong.
            if (await asyncio.to_thread(load_rig, self.rig.source)).data == self.rig.data:
                return
        self.housekeeping.queue.receive(read_request("reload", b'{"by": "SIGUSR1"}', False), None)

    async def _reload(self, command: Reload) -> list[str]:
        old = self._parts
        old.core.require_at_rest(command)
        if not self.loop.running:
            raise Refused(Code.BUSY, "the rig is only just starting; try again")
        try:
            began = time.monotonic()
            rig = await asyncio.to_thread(load_rig, self.rig.source)
            timeout = _SWAPPED_WITHIN + 2 * (time.monotonic() - began)
            _check_reloadable(self.rig, rig)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(old.devices.confirmed(), _CONFIRMED_WITHIN)
            old.core.require_at_rest(command)  # From here to `retire`, no sample comes between.
            warnings = _unconfirmed_dropped(self.rig, rig, old.devices, command.force)
            if self._locks:
                self._locks.add(rig)
            devices = self._shared.devices(rig, simulate=not self._locks)
        except (FileError, InUse) as error:
            if self._locks:
                self._locks.keep_only(self.rig)
            problems = error.problems if isinstance(error, FileError) else [str(error)]
            details: dict[str, object] = {"problems": [text[:500] for text in problems[:50]]}
            raise Refused(Code.BAD_FILE, str(error)[:5000], details) from None
        self._swapped_by = time.monotonic() + _ALIVE_FOR + timeout
        try:
            await self._within(_RETIRED_WITHIN, self.loop.retire())
            built = await self._within(timeout, self._swap(rig, devices), _STOP_WAITS)
            self._take_over(built, devices)
        except Exception as error:
            raise await self._recover(old, devices, error) from None
        finally:
            self._swapped_by = 0.0
        if self._locks:
            self._locks.keep_only(rig)
        if old.recording:
            old.recording.ended = True
        self.housekeeping.tend()
        return [*warnings, *built.restored.notes, *built.warnings, *self._warnings(rig)]

    async def _within(self, timeout: float, work: Awaitable[T], for_stop: float = math.inf) -> T:
        """Raises `TimeoutError`, even if the work swallows its cancellation."""
        task, end = asyncio.ensure_future(work), time.monotonic() + timeout
        try:
            while not (await asyncio.wait([task], timeout=0.05))[0]:
                if self.housekeeping.queue.stops:
                    end = min(end, time.monotonic() + for_stop)
                if time.monotonic() > end:
                    raise TimeoutError("it did not end in time")
            return task.result()
        finally:
            task.cancel()

    async def _swap(self, rig: Rig, devices: Devices) -> _Built:
        """All that takes time. It changes nothing of the old rig."""
        old, saved = self._parts, self._parts.core.saved()

        def build() -> tuple[StateFile, Restored, Core]:
            state = StateFile(self._folder / STATE_FILE, rig)
            restored = state.carry_over(saved, old.state)
            return state, restored, Core(rig, restored.saved)

        parts = await asyncio.to_thread(build)
        devices.inherit(old.devices)
        await devices.open()
        return _Built(*parts, await asyncio.to_thread(_refresh_copy, rig))

    def _take_over(self, built: _Built, devices: Devices) -> None:
        earlier = self._parts.recording
        self._parts = self._assemble(built.core, devices, built.state, built.restored)
        if earlier and self._parts.recording:
            self._parts.recording.follow(earlier)
        self.housekeeping.serve(self._parts)
        loop = self._announce_start(built.restored)
        loop.start(self.loop.grid.with_period(self.rig.period))
        self.loop = loop

    async def _recover(self, old: Parts, unused: Devices, error: Exception) -> Refused:
        """Back to the old rig, which trips and so writes its safe values. Returns the reply."""
        rig, new, self._parts = old.core.rig, self._parts, old
        message = (
            f"the reload failed ({type(error).__name__}: {str(error)[:200]}), so the rig keeps its "
            "earlier file; see the log, then reload or reset"
        )
        self.housekeeping.reporter.log.error("the reload failed", exc_info=error, type="internal")
        with contextlib.suppress(Exception):  # The retries of the safe values renew a driver too.
            await asyncio.gather(unused.close(None), old.devices.close(None))
            old.devices.replace_drivers(self._shared.devices(rig, simulate=not self._locks))
            await old.devices.open()
        self.loop.resume(("reload", message))
        if self._locks:
            self._locks.keep_only(rig)
        if new is not old:
            if new.recording:
                new.recording.ended = True
            self.housekeeping.serve(old)
            await asyncio.to_thread(_refresh_copy, rig)
        self.housekeeping.tend()
        return Refused(Code.RELOAD_FAILED, message)


def _check_reloadable(old: Rig, new: Rig) -> None:
    was, now = (rig.data.get("mqtt", {}) for rig in (old, new))
    changed = (key for key in was | now if was.get(key) != now.get(key))
    keys = ["name"] * (old.name != new.name)
    keys += [f"mqtt.{key}" for key in changed if key not in _RELOADED_OF_MQTT]
    if keys:
        raise FileError(new.source, [f"{key}: only a restart of rigd changes it" for key in keys])


def _unconfirmed_dropped(old: Rig, new: Rig, devices: Devices, force: bool) -> list[str]:
    """Warnings of actuators that may be on, and that rigd would stop trying. Raises `Refused`.

    One that was never reached or driven may get another address: that is how a typo is mended.
    """

    def wiring(rig: Rig, name: str) -> object:
        io = rig.data["actuators"].get(name, {}).get("io", {})
        return io, rig.data.get("devices", {}).get(io.get("device"))

    warnings = []
    for name, driven in devices.in_doubt().items():
        if name in new.actuators and wiring(old, name) == wiring(new, name):
            continue
        warnings.append(why := f"{name} has not confirmed its safe value, and may still be on")
        if not force and (driven or name not in new.actuators):
            raise Refused(Code.UNSAFE, f"{why}; mend its device, or cut its power and use force")
    return warnings


def _refresh_copy(rig: Rig) -> list[str]:
    """After a crash, the service's `rigd safe` reads a copy, which must have the new actuators."""
    folder = os.environ.get("RUNTIME_DIRECTORY", "").split(":")[0]
    try:
        if folder and (copy := Path(folder, Path(rig.source).name)).exists():
            for module in rig.folder.glob("*.py"):
                shutil.copyfile(module, copy.with_name(module.name))
            write_atomically(copy, tomlkit.dumps(rig.data).encode())
    except OSError as error:
        return [f"after a crash, `rigd safe` would use the earlier file; restart rigd: {error}"]
    return []
