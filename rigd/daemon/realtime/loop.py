"""One rig in real time: wake, read, step the core, write, and only then publish and record."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import cast

from rigd.control.base import Job
from rigd.core.commands import Command
from rigd.core.commands.tuning import JobResult
from rigd.core.core import UNSAVED, Core, Outcome, Sample
from rigd.core.guards import Finding
from rigd.core.modes import ENERGISED
from rigd.daemon.housekeeping import Housekeeping
from rigd.daemon.realtime.clock import Grid
from rigd.daemon.realtime.device import LONGEST_CALL
from rigd.daemon.realtime.devices import Devices
from rigd.daemon.remote.requests import Request
from rigd.daemon.suspend import SleepGaps
from rigd.daemon.worker import Worker, WorkFailed
from rigd.errors import Code, Refused
from rigd.storage.rows import Taken

_MOST_JOBS = 4
_SAFE_BEFORE_RELOAD = 1.0
#: Many rigs start in turn. One whose turn is later than this writes its safe values first.
_LONGEST_UNATTENDED = 1.0
#: A dose that is not saved within this share of a period, or so many seconds, starts later.
_AHEAD_SHARE, _AHEAD_MOST = 0.25, 0.1


class RigLoop:
    def __init__(
        self,
        core: Core,
        devices: Devices,
        housekeeping: Housekeeping,
        worker: Worker,
        idle: Callable[[], None],
    ) -> None:
        """`idle` is called after each sample, when the next is furthest away."""
        self.core, self.devices, self.housekeeping = core, devices, housekeeping
        self._worker, self._idle, self._period = worker, idle, core.rig.period
        self._jobs: set[asyncio.Task[None]] = set()
        self._results: list[Command] = []
        self._faults: list[Finding] = []
        self._stopped = self._ending = False
        self._seq, self._writes = 0, core.rig.safe
        #: The commands of the sample that is under way.
        self._in_progress: Sequence[Request] = ()
        #: Whether it has ended with each safe value confirmed.
        self.left_safe = False
        self._task: asyncio.Task[None] | None = None
        self._gaps = SleepGaps()
        #: Why the rig is to trip before its next sample, and who waits for that.
        self._halts: list[tuple[Finding, asyncio.Event]] = []
        self._finished = time.monotonic()

    def start(self, grid: Grid) -> None:
        self.grid, self._finished = grid, grid.due(0) / 1e9
        self.housekeeping.inbox.on_stop, self.housekeeping.slot = grid.interrupt, grid.slot
        if self._finished - time.monotonic() > _LONGEST_UNATTENDED:
            grid.interrupt()
        self._task = asyncio.create_task(self._run())

    @property
    def alive(self) -> bool:
        """Whether samples keep coming to their end."""
        return time.monotonic() - self._finished < 4 * self._period + 1

    @property
    def running(self) -> bool:
        return bool(self._task) and not self._ending

    @property
    def sampled(self) -> bool:
        return self._seq > 0

    async def _run(self) -> None:
        while not self._ending and asyncio.current_task() is self._task:
            tick = await self.grid.wait()
            try:
                if tick is None:
                    await self._between_samples()
                else:
                    await self._sample(tick)
            except Exception as error:
                await self._on_exception(error)
            self._finished = time.monotonic()

    async def _sample(self, tick: int) -> None:
        core, devices, housekeeping, grid = self.core, self.devices, self.housekeeping, self.grid
        queue, clock = housekeeping.queue, time.monotonic_ns
        began, stamp = clock(), time.time()
        self.look_for_sleep()
        if self._halts:
            await self._between_samples()
        readings = await devices.read(tick * self._period)
        read = clock()
        if self._ending:
            return
        commands, faults = self._results, devices.take_faults() + self._faults
        self._results, self._faults = [], []
        if requests := () if queue.idle else queue.take():
            self._in_progress = requests
            commands = [cast(Command, request.command) for request in requests] + commands
        sample = core.step(tick, readings, commands, faults, stamp)
        energised, stepped = sample.mode in ENERGISED, clock()
        if core.has_programs:
            failures = await self._write_with_doses(sample, tick)
        else:
            self._writes = sample.writes
            failures = await devices.write(sample.writes, not energised)
        written = clock()
        core.confirm(failures)
        compute, io = stepped - read + clock() - written, read - began + written - stepped
        if grid.slot.is_shared and core.mode is sample.mode:
            await grid.give_way()
        core.review()
        if energised and core.mode not in ENERGISED:
            await devices.write(core.at_rest, safe=True)
        taken = Taken(self._seq, tick, stamp, sample, commands, faults, failures, self._stopped)
        self._seq, self._stopped, queue.readings = self._seq + 1, False, sample.values
        due = grid.due(tick)
        housekeeping.reporter.sample(taken, (began - due) // 1000, compute // 1000, io // 1000)
        self._in_progress = ()
        housekeeping.tend(requests, sample.outcomes[: len(requests)])
        if core.has_jobs:
            self._start_jobs()
        if devices.feed_is_due() and not self._ending:
            await devices.feed()
        if devices.can_wait:
            devices.expect_read(due / 1e9 + self._period)
        self._idle()

    async def _write_with_doses(self, sample: Sample, tick: int) -> dict[str, str]:
        """A new dose follows the other outputs, in this sample if its start is saved in time."""
        writes, saving = sample.writes, self.housekeeping.saving
        doses, new = saving.write_ahead()
        if not doses:
            self._writes = writes
            return await self.devices.write(writes, sample.mode not in ENERGISED)
        safe, began = self.core.rig.safe, time.monotonic()
        self._writes = writes | {n: self._writes[n] for n in doses if writes[n] != safe[n]}
        failures = await self.devices.write(self._writes, sample.mode not in ENERGISED)
        now = time.monotonic()
        spare = self.grid.due(tick + 1) / 1e9 - now - (now - began)
        within = min(_AHEAD_SHARE * self._period, _AHEAD_MOST, spare)
        if new and not failures and await saving.written_ahead(within):
            self._writes = writes
            return await self.devices.write(writes, sample.mode not in ENERGISED)
        return dict.fromkeys(doses, UNSAVED) | failures

    async def _between_samples(self) -> None:
        """A stop does not wait for the grid."""
        stops, outcomes = self._apply_stops()
        halts, self._halts = self._halts, []
        if halts and (self.core.running or self.core.running_on):
            self._trip([finding for finding, _ in halts])
        if self.core.mode not in ENERGISED:
            await self.devices.write(self.core.at_rest, safe=True)
        for _, done in halts:
            done.set()
        self.housekeeping.tend(stops, outcomes)

    def _apply_stops(self) -> tuple[list[Request], list[Outcome]]:
        stops = self.housekeeping.queue.take_stops()
        outcomes = self.core.stop(time.time(), stops[0].by).outcomes if stops else []
        self._stopped |= bool(stops)
        return stops, [*outcomes] * len(stops)

    def _trip(self, findings: list[Finding]) -> None:
        self.core.trip(findings, time.time())
        self._faults += findings  # For the record, so that it replays.

    def _halt(self, why: str) -> asyncio.Event:
        self._halts.append((("suspend", why), done := asyncio.Event()))
        if self.running:
            self.grid.interrupt()
        return done

    def look_for_sleep(self) -> None:
        if slept := self._gaps.take():
            self._halt(f"this PC slept for {slept:.0f} s with the outputs on; check the rig")

    async def before_sleep(self, within: float) -> None:
        """Trip if it runs. Returns once the safe values are confirmed, or the time is up."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(within):
                await self._halt("this PC was sent to sleep; reset once it stays awake").wait()
                await self.devices.confirmed()

    async def _on_exception(self, error: Exception) -> None:
        """A fault of rigd's own, or of a driver that breaks its contract. Other rigs go on."""
        self._faults = [("internal", why := f"the sample failed: {error!r}; see the log"[:500])]
        self.core.trip(self._faults, time.time())
        await self.devices.write(self.core.at_rest, safe=True)
        self.housekeeping.reporter.log.error("the sample failed", exc_info=error, type="internal")
        lost, self._in_progress = self._in_progress, ()
        refused = Refused(Code.TRIPPED, f"the rig tripped as it took the command: {why}")
        self.housekeeping.tend(lost, [(refused, self.core.revision)] * len(lost))

    def _start_jobs(self) -> None:
        for job in self.core.take_jobs():
            if len(self._jobs) >= _MOST_JOBS:
                self._results.append(JobResult(ticket=job.ticket, value=None))
                continue
            task = asyncio.create_task(self._finish(job))
            self._jobs.add(task)
            task.add_done_callback(self._jobs.discard)

    async def _finish(self, job: Job) -> None:
        try:
            value = await self._worker.call(job.function, *job.arguments)
        except WorkFailed as error:
            self.housekeeping.reporter.log.warning(f"the controller's side job failed: {error}")
            value = None
        self._results.append(JobResult(ticket=job.ticket, value=value))

    def retire(self) -> Awaitable[None]:
        """For a reload: from this call on it takes no command, and its devices are closed."""
        self._ending = True
        self.grid.interrupt()
        return self._close_devices()

    async def _close_devices(self) -> None:
        await asyncio.wait([self._task] if self._task else [], timeout=2 * LONGEST_CALL)
        await self.devices.close(await self._leave_safe(_SAFE_BEFORE_RELOAD))

    def resume(self, finding: Finding) -> None:
        """After a reload that failed: go on, tripped, with the devices opened again."""
        self._ending = False
        self._trip([finding])
        self.start(self.grid)
        self._finished = time.monotonic()
        self.grid.interrupt()

    async def end(self, within: float) -> None:
        failures = await self._leave_safe(within)
        self.left_safe = not failures
        await asyncio.gather(self.devices.close(failures), self.housekeeping.close(failures))

    async def _leave_safe(self, within: float) -> dict[str, str]:
        """Returns what is not confirmed. The flag stops the loop even if a cancellation is lost."""
        self._ending = True
        for pending in (self._task, *self._jobs):
            if pending:
                pending.cancel()
        if self._task:
            await asyncio.wait([self._task], timeout=0.05)
        failures = await self.devices.make_safe(within)
        stops, outcomes = self._apply_stops()
        self._trip(self.devices.take_faults())
        self.core.shut_down()
        self.housekeeping.tend(stops, outcomes)
        for name, why in failures.items():
            message = self.devices.doubt({name: why})
            self.housekeeping.reporter.report("alarm", message, cause=f"actuator.{name}")
        return failures
