"""The daemon's process: its start, its signals, its watchdog and its end."""

import asyncio
import contextlib
import functools
import os
import signal
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import aiomqtt
import structlog

from rigd.daemon.hosted import HostedRig
from rigd.daemon.housekeeping import Housekeeping, Services
from rigd.daemon.logs import Logs
from rigd.daemon.realtime.clock import lead_for, staggered
from rigd.daemon.realtime.loop import RigLoop
from rigd.daemon.realtime.scheduling import Collector, Realtime, tune_process
from rigd.daemon.realtime.shared import Shared
from rigd.daemon.realtime.switching import SwitchInterval
from rigd.daemon.realtime.timer import Timer
from rigd.daemon.remote.duplicates import running_duplicate
from rigd.daemon.remote.queries import RecordReader
from rigd.daemon.suspend import SleepGuard
from rigd.daemon.systemd import Watchdog, notify
from rigd.daemon.worker import Worker
from rigd.errors import RigdError, UsageError
from rigd.files.rig import Rig
from rigd.mqtt.broker import find_broker
from rigd.mqtt.connection.broker import Broker
from rigd.mqtt.connection.line import Line
from rigd.storage.locks import HardwareLocks, lock_hardware, lock_state
from rigd.storage.places import rig_folder
from rigd.storage.recorder import Recorder
from rigd.storage.recording import Recording
from rigd.storage.saver import Saver

#: From the signal: how long safe values are retried, how long the records get, and when the process
#: ends whatever hangs.
_SAFE_WITHIN, _WRITTEN_WITHIN, _GONE_WITHIN = 1.2, 1.7, 1.8
#: logind waits five seconds for those who delay a sleep.
_SAFE_BEFORE_SLEEP = 3.0
#: Rigs with a longer period than the first are tended between their samples.
_TEND_EVERY, _SUPERVISE_EVERY = 0.25, 1.0


@dataclass(frozen=True)
class Options:
    state_dir: Path
    simulate: bool = False
    broker: str | None = None
    realtime: Realtime = Realtime()  # noqa: RUF009
    alive_file: Path | None = None


def run_daemon(rigs: Sequence[Rig], options: Options) -> NoReturn:
    """Raises a `RigdError` before anything is written; later it only ends the process."""
    names = [rig.name for rig in rigs]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise UsageError(f"two rigs are named {twice}; give each its own `name`")
    tune_process(mostly_idle=lead_for([rig.period for rig in rigs]) > 0)
    with contextlib.ExitStack() as locks:
        hardware = {}
        for rig in rigs:
            # A simulation has a lock of its own, so that it never keeps the real rig from starting.
            folder = rig_folder(options.state_dir, rig.name, options.simulate)
            locks.enter_context(lock_state(options.state_dir, folder.name))
            if not options.simulate:
                hardware[rig.name] = locks.enter_context(lock_hardware(rig))
        asyncio.run(_Daemon(rigs, options).serve(hardware))
    sys.exit(1)


class _Daemon:
    def __init__(self, rigs: Sequence[Rig], options: Options) -> None:
        self._rigs, self._options = rigs, options
        self._brokers = [find_broker(options.broker, r.data.get("mqtt"), r.folder) for r in rigs]
        self._hosted: list[HostedRig] = []
        self._reloading: asyncio.Task[None] | None = None
        self._stop_connections: list[Line] = []
        self._collector: Collector | None = None
        self._switch_interval = SwitchInterval()
        self._ending, self._ended_at = asyncio.Event(), 0.0
        self._failed = False

    def _exit(self) -> NoReturn:
        """With 0 only if nothing failed, and every device has confirmed its safe values."""
        os._exit(int(self._failed or not all(rig.left_safe for rig in self._loops)))

    @property
    def _loops(self) -> list[RigLoop]:
        return [hosted.loop for hosted in self._hosted]

    async def serve(self, locks: Mapping[str, HardwareLocks]) -> None:
        shared, options = Shared(), self._options
        devices = [shared.devices(rig, options.simulate) for rig in self._rigs]
        loop = asyncio.get_running_loop()
        # Each attempt to reach a broker blocks a thread; a serial port must still get one.
        loop.set_default_executor(ThreadPoolExecutor(2 * len(self._rigs) + 8))
        if simulation := all(each.simulated for each in devices):
            await self._refuse_duplicates()
        recorder = Recorder(sum(rig.record.enabled for rig in self._rigs))
        services = Services(Logs(), Saver(), recorder, Worker(), RecordReader())
        self._log, self._recorder = structlog.get_logger(), services.recorder
        for rig, own in zip(self._rigs, devices, strict=True):
            folder = rig_folder(options.state_dir, rig.name, options.simulate)
            parts = folder, locks.get(rig.name), shared, services, self._idle
            self._hosted.append(HostedRig(rig, own, *parts))
            if simulation:
                duplicates = self._hosted[-1].housekeeping.duplicates
                duplicates.end_simulation = functools.partial(self._end_simulation, rig.name)
        self._catch_signals()
        running = asyncio.create_task(self._run())
        running.add_done_callback(self._loop_ended)
        await self._ending.wait()
        failure = running.exception() if running.done() else None
        running.cancel()
        for hosted in self._hosted:
            hosted.housekeeping.queue.close()  # A reload must not go on.
        await asyncio.wait([asyncio.create_task(rig.end(_SAFE_WITHIN)) for rig in self._loops])
        if failure:
            self._log.error("rigd failed", exc_info=failure)
        if unsafe := [rig.core.rig.name for rig in self._loops if not rig.left_safe]:
            self._log.error(f"stopped, but outputs of {', '.join(unsafe)} may still be on")
        else:
            self._log.info("stopped")
        services.worker.close()
        services.reader.worker.close()
        services.recorder.close()
        services.saver.close()
        services.recorder.thread.join(self._ended_at + _WRITTEN_WITHIN - time.monotonic())
        if unwritten := services.recorder.unwritten:
            self._report_lost(unwritten)
        else:
            services.recorder.thread.join()
        services.saver.thread.join()
        services.logs.close()
        services.logs.thread.join(0.2)
        self._exit()

    def _report_lost(self, recordings: Sequence[Recording]) -> None:
        """The log comes first, since the markers may hang on the disk as well."""
        paths = ", ".join(dict.fromkeys(str(each.path) for each in recordings))
        self._log.error(f"the samples and events that waited for {paths} are lost")
        for each in recordings:
            each.backlog.set()

    def _by_login(self) -> list[tuple[Broker, list[str]]]:
        """The rigs' names, in groups that can share a connection."""
        groups: dict[object, tuple[Broker, list[str]]] = {}
        for rig, broker in zip(self._rigs, self._brokers, strict=True):
            groups.setdefault((str(broker), str(rig.mqtt)), (broker, []))[1].append(rig.name)
        return list(groups.values())

    async def _refuse_duplicates(self) -> None:
        groups = self._by_login()
        found = await asyncio.gather(*(running_duplicate(*group) for group in groups))
        for (broker, _), name in zip(groups, found, strict=True):
            if name:
                raise RigdError(
                    f"a rig named {name} is already running on the broker at {broker}, and would "
                    "take the commands that are meant for this simulation; give the simulation "
                    "another `name`, or another --broker"
                )

    def _end_simulation(self, name: str) -> None:
        if not self._ending.is_set():
            self._log.error(
                f"a real rig named {name} has appeared on the broker, so this simulation ends. "
                f"Commands for {name} drive real hardware from now on"
            )
            self._failed = True
            self._end()

    def _catch_signals(self) -> None:
        loop = asyncio.get_running_loop()
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGQUIT, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                loop.add_signal_handler(number, self._end)
        refusal = "rigd is not suspended: its outputs would stay on. Ctrl-C stops it safely"
        loop.add_signal_handler(signal.SIGTSTP, self._log.warning, refusal)
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)
        loop.add_signal_handler(signal.SIGUSR1, self._reload_edited)

    def _reload_edited(self) -> None:
        async def one_by_one(earlier: asyncio.Task[None] | None) -> None:
            if earlier:
                await earlier
            for hosted in self._hosted:
                await hosted.reload_if_edited()

        self._reloading = asyncio.create_task(one_by_one(self._reloading))

    def _loop_ended(self, running: asyncio.Task[None]) -> None:
        if not running.cancelled():
            self._failed = True
        self._end()

    def _end(self) -> None:
        if not self._ending.is_set():
            self._ending.set()
            self._ended_at = time.monotonic()
            notify("STOPPING=1")
            last_resort = threading.Timer(_GONE_WITHIN, self._exit)
            last_resort.daemon = True
            last_resort.start()

    def _idle(self) -> None:
        if self._collector:
            self._collector.tidy()
        self._switch_interval.adjust(self._recorder.is_behind)

    async def _run(self) -> None:
        for rig, broker in zip(self._loops, self._brokers, strict=True):
            rig.housekeeping.open(broker)
        self._open_stop_connections()
        await asyncio.gather(*(rig.devices.open() for rig in self._loops))
        for shortfall in self._options.realtime.apply():
            self._log.warning(shortfall)
        await self._wait_for_brokers()
        self._collector = Collector(len(self._rigs))
        grids = staggered(Timer(), [rig.period for rig in self._rigs])
        for rig, grid in zip(self._loops, grids, strict=True):
            rig.start(grid)
        await self._supervise(self._collector)

    async def _before_sleep(self) -> None:
        await asyncio.gather(*(rig.before_sleep(_SAFE_BEFORE_SLEEP) for rig in self._loops))

    async def _wait_for_brokers(self) -> None:
        """Connecting is the busiest moment, so it gets a short head start on the first sample."""
        deadline = time.monotonic() + 0.3 + 0.01 * len(self._loops)
        while time.monotonic() < deadline and not all(r.housekeeping.tried for r in self._loops):  # noqa: ASYNC110
            await asyncio.sleep(0.01)

    def _open_stop_connections(self) -> None:
        rigs = {hosted.rig.name: hosted.housekeeping for hosted in self._hosted}
        self._stop_connections = [
            _stop_connection(
                broker, {f"{rigs[name].publisher.prefix}cmd/stop": rigs[name] for name in names}
            )
            for broker, names in self._by_login()
        ]

    async def _supervise(self, collector: Collector) -> None:
        """systemd's watchdog is fed only while every rig's samples keep coming."""
        watchdog, ready, guard = Watchdog(self._options.alive_file), False, None
        pause = min(0.02 + 0.001 * len(self._hosted), _TEND_EVERY)
        while True:
            if not (guard or all(rig.devices.simulated for rig in self._loops)):
                guard = SleepGuard(self._before_sleep, self._log.warning)
            await asyncio.sleep(pause)
            if not ready and (ready := all(rig.sampled for rig in self._loops)):
                collector.started()
                notify(f"READY=1\nSTATUS=running {', '.join(r.name for r in self._rigs)[:500]}")
            if all(rig.alive for rig in self._hosted):
                watchdog.feed()
            threads = any(rig.devices.may_use_threads for rig in self._loops)
            self._switch_interval.allow_for([rig.core.rig.period for rig in self._loops], threads)
            slow = [rig for rig in self._loops if rig.core.rig.period > _TEND_EVERY]
            for rig in slow:
                if rig.running:
                    rig.look_for_sleep()
                    rig.housekeeping.tend()
            if len(slow) == len(self._hosted):
                self._idle()
            if ready:
                pause = min(_TEND_EVERY if slow else _SUPERVISE_EVERY, (watchdog.timeout or 4) / 4)


def _stop_connection(broker: Broker, rigs: dict[str, Housekeeping]) -> Line:
    def receive(message: aiomqtt.Message) -> None:
        if housekeeping := rigs.get(message.topic.value):
            housekeeping.inbox.receive(message, on_stop_connection=True)

    def changed() -> None:
        for housekeeping in rigs.values():
            housekeeping.inbox.stop_copies.forget()

    return Line(broker, list(rigs), 1, receive, changed)
