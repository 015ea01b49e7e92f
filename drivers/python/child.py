"""A device's child process, kept running: one call at a time, safe values first.

It is ended and started anew when a call outlasts its timeout, when a call has kept a safe value
waiting, and when a call raises. The reply that such a call has missed may still come, and the old
object would take it for the answer to its next request, and so on for good.

A serial line outlasts the object, so that reply may even come after the new object's request. The
device then sends one reply more than the library reads. So each reading's first call on the new
object counts only if nothing more comes; else the object is made anew once more.
"""

import asyncio
import contextlib
import json
import math
import socket
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from drivers.bounded import Failure, Refused
from drivers.protocol import Device
from drivers.python.params import PythonParams
from drivers.python.process import HostProcess
from drivers.shared import SharedResource
from rigd.spec.secrets import Scrubber

Answer = dict[str, Any]
_HOST = Path(__file__).with_name("host.py")
_LONGEST_ANSWER = 1_000_000
LONGEST_ERROR = 300
#: How long another call may run while a safe value waits for an output that may be on, unless
#: calls are known to take longer.
_SAFE_WAITS = 0.4
#: From one start to the next. It doubles with each start that does not help.
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 8.0
#: A call that raises may have timed out. Its reply gets 50 % more time, to arrive and be dropped.
_LATE_SHARE, _LONGEST_HOLD_OFF = 0.5, 2.0
#: How long to listen for a surplus reply: this share of the usual time of the call, within these.
_LISTEN_SHARE, _SHORTEST_LISTEN, _LONGEST_LISTEN = 1.5, 0.05, 1.0


def _import_path() -> list[str]:
    return [str(Path(path).absolute()) for path in sys.path if path]


class _Lost(Failure):
    """The process has crashed or hung."""


class Preempted(Failure):
    """The call has made way for a safe value. It may only be slow, so it is made again."""


class _OutOfSync(Failure):
    """The library has taken an earlier request's reply."""


class Raised(Failure):
    """The call has raised, so the object is made anew."""


class _RaisedRefusal(Raised, Refused):
    """The same, with an exception that is no sign of a bad link."""


@dataclass(eq=False)
class _PendingCall:
    request: Mapping[str, object]
    timeout: float
    safe: bool
    answer: asyncio.Future[Answer]


class Child(SharedResource):
    def __init__(self, device: Device) -> None:
        super().__init__()
        self._device, self._params = device, device.params
        #: A library's errors may repeat its arguments, and those may hold a password.
        self.redact = Scrubber(device.params.model_dump()).scrub
        #: Count the restarts of the process, and those after a crash, a hang or a failed start.
        self.generation = self.losses = 0
        #: Called with the cause after a crash or a hang.
        self.on_lost: Callable[[str], None] = lambda _: None
        #: From a write of new values, even safe ones, until safe values are confirmed. An earlier
        #: run may have left an output on, so the first write counts. Restarts do not back off.
        self.may_be_on = False
        #: From a write of values that are not safe, until safe values are confirmed.
        self.driven = False
        #: Set after a loss, while safe values are to go first.
        self.safe_first = False
        self.starting = True
        #: Why it could not be started, until it has been.
        self._why_down = ""
        self._queue: list[_PendingCall] = []
        self._queued = asyncio.Event()
        #: Set when a safe value is asked for an output that may be on.
        self._urgent = asyncio.Event()
        #: Of the call in progress, if a safe value may cut it short.
        self._limit: tuple[asyncio.Timeout, float] | None = None
        #: How long the last start took, and how many calls have made way for the same safe values.
        self._start_took, self._preempted = 0.0, 0
        self._pause, self._longest, self._hold_off_until = _FIRST_PAUSE, 0.0, 0.0
        #: By each call that gives a reading: how long it last took.
        self._usual: dict[str, float] = {}
        #: The calls seen to be in sync on this object. None if no reply can be outstanding.
        self._in_sync: set[str] | None = None

    def call(
        self, request: Mapping[str, object], timeout: float, safe: bool = False
    ) -> asyncio.Future[Answer]:
        """It may fail with `Failure`."""
        job = _PendingCall(request, timeout, safe, asyncio.get_running_loop().create_future())
        if safe and self.may_be_on:
            self._urgent.set()
        elif safe:
            self._preempted = 0
        if self._why_down or not self._task:
            job.answer.set_exception(Failure(self._why_down or "it is closed"))
            return job.answer
        self._queue = [*(each for each in self._queue if not each.answer.done()), job]
        self._queued.set()
        if safe and self.may_be_on and self._limit and not self._limit[0].expired():
            limit, began = self._limit
            limit.reschedule(min(limit.when() or math.inf, began + self._safe_waits))
        return job.answer

    @property
    def _safe_waits(self) -> float:
        """Unless an output is driven, a call gets as long as a restart would take.

        At a start nothing is known of the calls, so that time doubles with each that is ended.
        Otherwise a safe value that keeps failing would let no slow call finish.
        """
        waits = max(_SAFE_WAITS, 1.5 * self._longest)
        return waits if self.driven else max(waits, self._start_took) * 2.0**self._preempted

    async def _keep_running(self) -> None:
        while True:
            began = time.monotonic()
            await self._run_one()
            self._tried.set()
            await asyncio.sleep(began + _FIRST_PAUSE - time.monotonic())
            pause = _FIRST_PAUSE if self.may_be_on else self._pause
            if not any(job.safe and self.may_be_on for job in self._waiting()):
                self._urgent.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(
                    max(began + pause, self._hold_off_until) - time.monotonic()
                ):
                    await self._urgent.wait()
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)

    def _waiting(self) -> list[_PendingCall]:
        return [job for job in self._queue if not job.answer.done()]

    def _give_up(self, failure: Failure) -> None:
        """Safe values wait for the fresh object. Other calls do if it needs nothing first."""
        lost = isinstance(failure, _Lost)
        self.losses += lost or self.starting
        self._why_down = str(failure) if self.starting else ""
        if lost and not self.starting:
            self.on_lost(str(failure))
        for job in self._waiting():
            if self.starting or (not job.safe and (lost or self._params.on_connect)):
                job.answer.set_exception(type(failure)(*failure.args))
        self.generation, self.starting = self.generation + 1, True
        self._in_sync = None if isinstance(failure, _OutOfSync) else set()

    async def _run_one(self) -> None:
        params: PythonParams = self._params
        ours, theirs = socket.socketpair()
        process = HostProcess(
            [params.python or sys.executable, str(_HOST)], theirs, self._device.folder
        )
        writer, began = None, time.monotonic()
        try:
            reader, writer = await asyncio.open_unix_connection(sock=ours, limit=_LONGEST_ANSWER)
            wire = process, reader, writer
            # Another interpreter has its own libraries.
            own = [] if params.python else _import_path()
            request = {
                "do": "make",
                "name": params.factory,
                "args": params.args,
                "via": params.via and params.via.request(),
                "path": [str(self._device.folder.absolute()), *own],
            }
            if error := (await self._round_trip(wire, request, params.start_timeout)).get("error"):
                raise Failure(f"{params.factory} fails: {error}")
            self.starting, self._why_down = False, ""
            self._start_took = time.monotonic() - began
            self._tried.set()
            await self._serve(wire)
        except Failure as failure:
            self._give_up(failure)
        finally:
            process.kill()
            if writer:
                writer.transport.abort()
            else:
                ours.close()
            await asyncio.wait([process.ended], timeout=1.0)  # It may hold a port until then.

    async def _serve(self, wire: "_Channel") -> None:
        while True:
            if not (waiting := self._waiting()):
                self._queued.clear()
                await self._queued.wait()
                continue
            self._queue.remove(job := min(waiting, key=lambda each: not each.safe))
            began = time.monotonic()
            try:
                answer = await self._round_trip(wire, job.request, job.timeout, yields=not job.safe)
                took = time.monotonic() - began
                if job.request.get("fields") and "error" not in answer:
                    await self._check_in_sync(wire, job, took)
            except Preempted:
                self._queue.insert(0, job)
                self._preempted += 1
                raise
            except (_Lost, _OutOfSync) as failure:
                if not job.answer.done():
                    job.answer.set_exception(Failure(*failure.args))
                raise
            if "error" not in answer:
                self._pause, self._longest = _FIRST_PAUSE, max(took, 0.999 * self._longest)
                if not job.answer.done():
                    job.answer.set_result(answer)
                continue
            why = f"{job.request['name']} raises {answer['error']}"
            kept = answer["untouched"] or {*answer["kinds"]} & {*self._params.harmless_errors}
            kinds = (Failure, Refused) if kept else (Raised, _RaisedRefusal)
            if not job.answer.done():
                job.answer.set_exception(kinds[answer["refused"]](why))
            if not kept:
                self._hold_off_until = time.monotonic() + min(_LATE_SHARE * took, _LONGEST_HOLD_OFF)
                raise Failure(why)

    async def _check_in_sync(self, wire: "_Channel", job: _PendingCall, took: float) -> None:
        """Raises `_OutOfSync`."""
        call, name = repr(job.request), job.request["name"]
        if self._in_sync is not None and call not in self._in_sync:
            usual = self._usual.get(call, max(took, self._longest))
            wait = min(max(_LISTEN_SHARE * usual, _SHORTEST_LISTEN), _LONGEST_LISTEN)
            request = {"do": "listen", "name": name, "wait": wait}
            answer = await self._round_trip(wire, request, self._params.start_timeout, not job.safe)
            if answer.get("more"):
                raise _OutOfSync(f"{name} may have got the late reply to an earlier call")
            self._in_sync.add(call)
        self._usual[call] = took

    async def _round_trip(
        self, wire: "_Channel", request: Mapping[str, object], timeout: float, yields: bool = False
    ) -> Answer:
        process, reader, writer = wire
        began = time.monotonic()
        try:
            async with asyncio.timeout(timeout) as limit:
                self._limit, due = (limit, began) if yields else None, limit.when()
                writer.write(json.dumps(request).encode() + b"\n")
                answer: Answer = json.loads(await reader.readline())
                if "error" in answer:
                    answer["error"] = self.redact(answer["error"])[:LONGEST_ERROR]
                return answer
        except TimeoutError:
            why = (
                f"has not returned after {time.monotonic() - began:.2g} s, so its process is ended"
            )
            kind = _Lost if self.driven or limit.when() == due else Preempted
            raise kind(f"{request['name']} {why}") from None
        except (OSError, ValueError):
            self._limit = None
            await asyncio.wait([process.ended], timeout=0.5)
            why = process.ended.result() if process.ended.done() else "has stopped answering"
            raise _Lost(f"in {request['name']}, its process {why}") from None
        finally:
            self._limit = None


_Channel = tuple[HostProcess, asyncio.StreamReader, asyncio.StreamWriter]
