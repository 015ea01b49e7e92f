"""The client, for asyncio."""

import asyncio
import contextlib
import copy
import difflib
import json
import math
import time
import uuid
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Coroutine
from datetime import timedelta
from numbers import Real
from typing import Any, Self, TypeVar

import aiomqtt

from rigd.client.commands import Commands
from rigd.client.findings import outputs_while_away, sample_gap
from rigd.client.mirror import SILENT_AFTER, Message, Mirror
from rigd.client.trace import Columns, Trace
from rigd.errors import Code, Refused, Unreachable, UsageError
from rigd.mqtt import WORK_TIME_LIMIT
from rigd.mqtt.broker import find_broker
from rigd.mqtt.connection.broker import Broker
from rigd.mqtt.connection.line import Line
from rigd.mqtt.connection.session import Session
from rigd.mqtt.sender import sender
from rigd.spec import duration

T = TypeVar("T")
_RETAINED = ("status", "meta", "state", "health")
#: Retained messages have all come once the broker has been quiet for this long.
_QUIET = 0.1
#: A broker drops a much larger command before the daemon can refuse it, so no reply would come.
_MOST_BYTES = 3_000_000


class AsyncClient(Commands[Coroutine[Any, Any, Message]]):
    """Use it in `async with`. It reconnects by itself.

    `broker` is a URL; by default RIGD_BROKER, or this PC. `timeout` is how long a rig gets to
    answer, beyond two of its periods and any rehearsal.
    """

    def __init__(self, broker: str | Broker | None = None, timeout: float = 5.0) -> None:
        if not isinstance(broker, str | Broker | None):
            raise UsageError(f"broker: {broker!r} is not a URL such as 'mqtt://HOST:1883'")
        self._broker = broker if isinstance(broker, Broker) else find_broker(broker)
        self._timeout = _seconds("timeout", timeout)
        self._line: Line | None = None
        self._mirrors: dict[str, Mirror] = defaultdict(Mirror)
        self._subscribed: dict[str, Session] = {}
        self._followed: set[str] = set()
        #: The rigs that it has commanded while they were simulated.
        self._simulations: set[str] = set()
        self._updated = asyncio.Event()
        self._connected = self._last_retained = 0.0
        self._tried = False

    async def __aenter__(self) -> Self:
        topics = [f"rigd/+/{topic}" for topic in _RETAINED]
        self._line = line = Line(self._broker, topics, 0, self._receive, self._connection_changed)
        try:
            await self._until(lambda: self._tried, None)
            if line.problem:
                raise line.problem
            self._connected = self._last_retained = time.monotonic()
        except BaseException:
            await line.close()
            raise
        return self

    async def __aexit__(self, *error: object) -> None:
        if line := self._line:
            self._line = None
            await line.close()

    def _connection_changed(self) -> None:
        self._tried = True
        self._updated.set()

    def _receive(self, message: aiomqtt.Message) -> None:
        parts = message.topic.value.split("/")
        if len(parts) == 3:
            self._last_retained = time.monotonic() if message.retain else self._last_retained
            self._mirrors[parts[1]].receive(parts[2], message.payload, message.retain)
            self._updated.set()

    async def _until(self, condition: Callable[[], T], timeout: float | None) -> T:
        """Its first true value, or its last once the time is up."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while not condition():
                    self._updated.clear()
                    await self._updated.wait()
        return condition()

    async def _caught_up(self) -> None:
        """Wait until the retained messages have come."""
        while True:
            left = min(self._last_retained + _QUIET, self._connected + 5) - time.monotonic()
            if left <= 0:
                return
            await asyncio.sleep(left)

    async def _session(self, *topics: str) -> Session:
        """The connection, subscribed to these topics and to every rig that is followed."""
        line = self._line
        if line is None:
            raise UsageError("the client is not connected; use it in a `with` block")
        if not await self._until(lambda: not line.problem, self._timeout) or not line.session:
            raise Unreachable(str(line.problem))
        session = line.session
        new = [t for t in (*topics, *self._followed) if self._subscribed.get(t) is not session]
        try:
            if new:
                await session.subscribe(new, 1)
        except aiomqtt.MqttError as error:
            raise Unreachable(f"lost the broker at {self._broker}: {error}") from None
        self._subscribed |= dict.fromkeys(new, session)
        return session

    async def _mirror(self, rig: str, topic: str = "meta") -> Mirror:
        _check_name("rig", rig)
        await self._session()
        await self._caught_up()
        mirror = self._mirrors[rig]
        if not await self._until(lambda: mirror.status and topic in mirror.latest, 1.0):
            if mirror.status:
                lacks = f"its `{topic}` has not arrived; try again"
                raise Unreachable(f"rig {rig} is on the broker at {self._broker}, but {lacks}")
            known = [name for name, other in self._mirrors.items() if other.status]
            near = difflib.get_close_matches(rig, known, n=1)
            hint = f"did you mean {near[0]}?" if near else f"it has: {', '.join(known) or 'none'}"
            raise Unreachable(f"no rig {rig} is on the broker at {self._broker}; {hint}")
        return mirror

    async def _online(self, rig: str) -> Mirror:
        mirror = await self._mirror(rig)
        if not await self._until(lambda: mirror.status == "online", 1.0):
            outputs = outputs_while_away(*(mirror.latest.get(key, {}) for key in ("state", "meta")))
            raise Unreachable(f"rig {rig} is offline; is its daemon running? {outputs}")
        return mirror

    async def is_live(self, rig: str) -> bool:
        """Whether its daemon is publishing. Retained messages alone do not count."""
        mirror = await self._mirror(rig)
        timeout = max(self._connected + SILENT_AFTER - time.monotonic(), 0.0)
        await self._until(lambda: mirror.is_live or mirror.status != "online", timeout)
        return mirror.is_live

    async def rigs(self) -> dict[str, str]:
        """Every rig on the broker: name -> "online" or "offline"."""
        await self._session()
        await self._caught_up()
        return {name: m.status for name, m in sorted(self._mirrors.items()) if m.status}

    async def meta(self, rig: str) -> Message:
        """Its channels, units, limits and controllers."""
        return copy.deepcopy((await self._mirror(rig)).latest["meta"])

    async def state(self, rig: str) -> Message:
        """Its mode, set-points, parameters and trips; `status` says if it is online."""
        mirror = await self._mirror(rig, "state")
        return copy.deepcopy(mirror.latest["state"]) | {"status": mirror.status}

    async def health(self, rig: str) -> Message:
        """Its lateness, missed samples and I/O errors."""
        return copy.deepcopy((await self._mirror(rig, "health")).latest["health"])

    async def _follow(self, rig: str) -> Mirror:
        mirror = await self._online(rig)
        self._followed |= {f"rigd/{rig}/telemetry", f"rigd/{rig}/event"}
        await self._session()
        return mirror

    async def sample(self, rig: str) -> Message:
        """Its next message of telemetry."""
        mirror = await self._follow(rig)
        old = mirror.latest.get("telemetry")
        timeout = self._timeout + 2 * sample_gap(mirror.latest["meta"])

        def fresh() -> bool:
            return mirror.latest.get("telemetry") is not old

        def broken() -> bool:
            return mirror.status != "online" or bool(self._line and self._line.problem)

        while await self._until(lambda: fresh() or broken(), timeout):
            if fresh():
                return mirror.latest["telemetry"]
            await self._follow(rig)
        raise Unreachable(f"no telemetry from rig {rig} for {timeout:g} s")

    async def send(self, rig: str, command: str, /, **payload: Any) -> Message:
        """Any command, with its keys."""
        _check_name("rig", rig)
        _check_name("command", command)
        if command == "stop":
            mirror = self._mirrors[rig]  # Whatever the rig seems to be, a stop goes out.
        else:
            mirror = await self._online(rig)
        if command != "stop" and (command, payload.get("mode")) != ("mode", "off"):
            self._require_same_kind(rig, mirror)
        session = await self._session(f"rigd/{rig}/reply")
        slow = command in mirror.latest.get("meta", {}).get("slow", ())
        slow |= payload.get("dry_run") is True
        timeout = self._timeout + 2 * mirror.period + WORK_TIME_LIMIT * slow
        # It expires, so that a daemon that was frozen does not act on it after we gave up.
        body = {"id": uuid.uuid4().hex, "expires": mirror.now() + timeout, "by": sender()}
        body |= payload
        if len(encoded := _encoded(body)) > _MOST_BYTES and command != "stop":
            limits = "the limit of 64 kB, or 200 kB for a procedure"
            raise Refused(Code.TOO_LARGE, f"the command has {len(encoded)} bytes, over {limits}")
        answers: list[Message] = []

        def listen(topic: str, message: Message) -> None:
            if topic == "reply" and message.get("id") == body["id"]:
                answers.append(message)

        mirror.listeners.append(listen)
        try:
            session.send(f"rigd/{rig}/cmd/{command}", encoded, 1)
            if not await self._until(lambda: answers or mirror.status, 1.0):
                await self._caught_up()
            await self._until(lambda: answers or mirror.status != "online", timeout)
            await self._until(lambda: answers, 0.5)
        finally:
            mirror.listeners.remove(listen)
        if not answers:
            await self._online(rig)
            why = (
                "look at its state; the broker's ACL may not let this user command"
                if await self.is_live(rig)
                else "its daemon is frozen or cut off, and its outputs may still be on"
            )
            raise Unreachable(f"rig {rig} did not answer {command} within {timeout:g} s: {why}")
        if not answers[0]["ok"]:
            error = answers[0].get("error") or {}
            raise Refused(error.get("code", ""), error.get("message", "refused"), answers[0])
        return answers[0]

    def _require_same_kind(self, rig: str, mirror: Mirror) -> None:
        """A script that began on a simulation must not go on with the real rig of that name."""
        if mirror.latest["meta"].get("simulated"):
            self._simulations.add(rig)
        elif rig in self._simulations:
            raise Unreachable(
                f"the simulation {rig} has ended, and a real rig has its name now; "
                "to command that one, open a new client"
            )

    async def wait_settled(
        self,
        rig: str,
        sensor: str | None = None,
        *,
        within: float | None = None,
        hold: float = 10.0,
        timeout: float | None = None,
    ) -> Message:
        """Wait until a sensor has stayed `within` of its set-point for `hold` seconds.

        By default: every sensor of the selected controller, within 0.5 % of its set-point's range.
        Returns the last sample. Raises `Refused` if the rig leaves auto, and `TimeoutError`.
        """
        if within is not None and not (isinstance(within, Real) and 0 <= float(within) < math.inf):
            raise UsageError(f"within: {within!r} is not a distance from the set-point")
        hold, since = _seconds("hold", hold), None
        timeout = None if timeout is None else _seconds("timeout", timeout)
        mirror = await self._follow(rig)
        meta = mirror.latest["meta"]
        if sensor is not None and sensor not in list(meta["setpoints"]):
            known = ", ".join(meta["setpoints"])
            raise Refused(Code.UNKNOWN_NAME, f"{rig} has no set-point {sensor}; it has: {known}")
        async with asyncio.timeout(timeout):
            while True:
                sample, state = await self.sample(rig), mirror.latest["state"]
                if state["trips"]:
                    raise Refused(Code.TRIPPED, f"{rig} is tripped: {state['trips'][0]['message']}")
                if state["mode"] != "auto" and state.get("starting") != "auto":
                    raise Refused(Code.WRONG_MODE, f"{rig} cannot settle: it is {state['mode']}")
                names = [sensor] if sensor else meta["controllers"][state["controller"]]["measure"]
                if not all(_near(name, sample, state, meta, within) for name in names):
                    since = None
                elif since is None or sample["t"] < since:
                    since = sample["t"]
                if since is not None and sample["t"] - since >= hold - 1e-9:
                    return sample

    @contextlib.asynccontextmanager
    async def recording(self, rig: str) -> AsyncIterator[Trace]:
        """Keep the rig's telemetry and events while the block runs."""
        mirror, trace = await self._follow(rig), Trace()

        def listen(topic: str, message: Message) -> None:
            if topic == "telemetry":
                trace._add(message)
            elif topic == "event":
                trace.events.append(message)

        async def stay_subscribed() -> None:
            while True:
                await asyncio.sleep(0.2)
                with contextlib.suppress(Unreachable):
                    await self._session()

        mirror.listeners.append(listen)
        keeper = asyncio.create_task(stay_subscribed())
        try:
            yield trace
        finally:
            mirror.listeners.remove(listen)
            keeper.cancel()
            await asyncio.wait([keeper])

    async def collect(self, rig: str, seconds: float) -> Columns:
        """The next `seconds` of telemetry, as `Trace.columns`."""
        seconds = _seconds("seconds", seconds)
        async with self.recording(rig) as trace:
            elapsed, before = 0.0, (await self.sample(rig))["t"]
            while elapsed < seconds - 1e-9:
                now = (await self.sample(rig))["t"]
                elapsed, before = elapsed + max(now - before, 0.0), now
        return trace.columns


def _check_name(what: str, name: object) -> None:
    """It becomes a part of a topic. Only a command may have levels, as in `setpoint/level`."""
    barred = set("+#" if what == "command" else "/+#")
    if not (isinstance(name, str) and 0 < len(name) < 1000 and name.isprintable()) or (
        barred & set(name)
    ):
        raise UsageError(f"{repr(name)[:200]} cannot be the name of a {what}")


def _seconds(key: str, value: Any) -> float:
    """From a number, a `timedelta`, or a text such as "20min"."""
    with contextlib.suppress(TypeError, ValueError):
        time = value.total_seconds() if isinstance(value, timedelta) else duration.seconds(value)
        if time >= 0:
            return time
    raise UsageError(f"{key}: {repr(value)[:200]} is not a time; give {duration.EXAMPLES}")


def _near(name: str, sample: Message, state: Message, meta: Message, within: float | None) -> bool:
    steered = meta["controllers"][state["controller"]].get("steers", ())
    follows = name in steered or "formula" in meta["setpoints"][name]
    value, target = sample["sensors"].get(name), (sample if follows else state)["setpoints"][name]
    low, high = meta["setpoints"][name]["limits"] or (0.0, abs(target) or 1.0)
    return value is not None and abs(value - target) <= (within or 0.005 * (high - low))


def _encoded(body: Message) -> bytes:
    def text(key: str, value: object) -> str:
        try:
            return json.dumps(value, ensure_ascii=False, default=lambda array: array.tolist())
        except (AttributeError, TypeError, ValueError):
            shown = repr(value)[:200]
            message = f"{key}: {shown} cannot be sent; use numbers, text, lists and dicts"
            raise UsageError(message) from None

    pairs = (f"{json.dumps(key)}: {text(key, value)}" for key, value in body.items())
    # UTF-8 has no lone surrogate, and Python's escape for one is JSON's too.
    return f"{{{', '.join(pairs)}}}".encode(errors="backslashreplace")
