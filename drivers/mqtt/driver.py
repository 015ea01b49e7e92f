"""An MQTT device: reports that count only when they are live, and commands that are confirmed.

Commands go at QoS 0 and are never retained: a broker must not keep an ON for a device that is away.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import aiomqtt

from drivers.bounded import BoundedDriver, Refused
from drivers.channel import HELD, Bad, Reading, missing
from drivers.mqtt import reports
from drivers.mqtt.firmware import firmware
from drivers.mqtt.output import Output
from drivers.mqtt.params import MqttParams, MqttPoint, check_device
from drivers.protocol import Access, Device, Probed, Refusal
from drivers.rate_limit import DEVICE_BYTES, RateLimit
from rigmqtt.broker import Broker, parse_broker_url, tls_context
from rigmqtt.line import Line
from rigspec.declare import Problem, invalid, shown
from rigspec.errors import FileError

_FILES = ("password_file", "ca_file", "cert_file", "key_file")
#: Messages that may wait for a slow broker.
_MOST_BACKLOG = 20
_PROBE_WAITS = 2.0, 15.0
#: A message counts as at least so many bytes.
_SMALLEST = 1000
_FLOODED = Bad("fault", "its device sends over 1,000 messages or 1 MB a second")


class MqttDriver(BoundedDriver):
    Params = MqttParams
    Point = MqttPoint

    def __init__(self, device: Device, shared: dict[object, Any]) -> None:
        super().__init__(device, shared)
        self._params: MqttParams = device.params
        self._broker = _broker(device)
        self._outputs = {n: Output(p, self._params.timeout) for n, p in device.actuators.items()}
        wills = (firmware(point.topic).online for point in device.actuators.values())
        #: By topic. An actuator's will speaks for it alone, and `online` for the whole device.
        self._wills = dict(zip(device.actuators, wills, strict=True))
        self._online: dict[str | None, bool | None] = {}
        self._line: Line | None = None
        self._news = asyncio.Event()
        self._allowance = RateLimit(DEVICE_BYTES, DEVICE_BYTES)
        #: By sensor: its newest report that no sample has taken, and what was last heard of it.
        self._fresh: dict[str, Reading] = {}
        self._raw: dict[str, str] = {}
        self._absent = {n: f"no report yet on {p.topic}" for n, p in device.sensors.items()}
        #: Counts the times that it may have restarted.
        self._restarts, self._in_touch = 0, False
        self._polled_at = -math.inf
        self._pace = min([device.channel(n).every or 0.0 for n in device.sensors], default=0.0)

    @classmethod
    def check(cls, device: Device) -> Iterator[Problem]:
        return check_device(device)

    @classmethod
    def claims(cls, device: Device) -> Iterator[tuple[str, str]]:
        at = str(parse_broker_url(device.params.url)).replace("//localhost:", "//127.0.0.1:")
        for name, point in device.actuators.items():
            command = point.message(1.0) if point.payloads else point.template.around("...")
            # One topic may take the commands of several outputs, as JSON.
            place = f"{shown(command)} to {point.topic}" if "{" in command else point.topic
            yield f"actuators.{name}.io", f"{place} on {at}"

    @classmethod
    def access(cls, device: Device) -> Access:
        return Access(paths=[path for key in _FILES if (path := getattr(device.params, key))])

    async def open(self) -> None:
        if not self._line:
            topics = [
                point.topic for point in (self.device.sensors | self.device.actuators).values()
            ]
            topics += [point.confirm for point in self.device.actuators.values()]
            wills = [self._params.online, *self._wills.values()]
            wanted = [topic for topic in dict.fromkeys([*wills, *topics]) if topic]
            self._news.clear()
            self._line = Line(self._broker, wanted or ["rigd"], 0, self._receive, self._changed)
            await self._news.wait()

    async def close(self) -> None:
        await super().close()
        if line := self._line:
            self._line = None
            await line.close(0.05)

    def _changed(self) -> None:
        if self._line and self._line.problem:
            self._online, self._in_touch = {}, False
            for output in self._outputs.values():
                output.forget()
        self._restarts += 1
        self._news.set()

    def _receive(self, message: aiomqtt.Message) -> None:
        topic, live = message.topic.value, not message.retain
        payload = message.payload if isinstance(message.payload, bytes) else b""
        if topic == self._params.online or topic in self._wills.values():
            self._hear_will(topic, reports.is_online(payload), live)
        size = min(max(len(payload), _SMALLEST), reports.LONGEST_PAYLOAD)
        flooded = live and not self._allowance.take(size)
        for name, point in self.device.sensors.items():
            if point.topic == topic and flooded:
                self._fresh[name] = _FLOODED
            elif point.topic == topic:
                self._hear_sensor(name, point, payload, live)
        for output in self._outputs.values():
            if topic == output.point.confirm:
                output.reported(payload, not live)
                # It may have been away for its set-up.
                self._restarts += live and not self._in_touch
                self._in_touch |= live
            elif topic == output.point.topic and live:
                output.passed_on(payload)
        if self._line and not self._line.problem:
            self._news.set()

    def _hear_will(self, topic: str, online: bool | None, live: bool) -> None:
        self._online[topic] = online
        self._restarts += bool(live and online)
        for name, output in self._outputs.items():
            if live and online is False and topic in (self._params.online, self._wills[name]):
                output.forget()

    def _hear_sensor(self, name: str, point: MqttPoint, payload: bytes, live: bool) -> None:
        said = reports.item(payload, point.field)
        if said is None:
            lack = f"has no {point.field}" if point.field else "is empty"
            self._raw[name] = payload[:80].decode(errors="replace")
            if name in self._absent:
                self._absent[name] = f"the message on {point.topic} {lack}"
        elif not live:
            if name in self._absent:
                self._absent[name] = f"{point.topic} has only a retained message, of unknown age"
        else:
            number = said if isinstance(said, Bad) else reports.number(said, point.fault_values)
            self._fresh[name] = number if isinstance(number, Bad) else number.value
            self._raw[name] = "" if isinstance(said, Bad) else said[:80]
            self._absent.pop(name, None)

    def _trouble(self, *wills: str | None) -> str | None:
        if not self._line or self._line.problem or not self._line.session:
            return str((self._line and self._line.problem) or "it is not connected")
        for topic, why in self._line.session.unsubscribed.items():
            if topic not in self._wills.values():
                return f"the broker will not send {topic}: {why}"
        gone = (
            topic for topic in (self._params.online, *wills) if self._online.get(topic) is False
        )
        return next((f"{topic} says that it is offline" for topic in gone), None)

    def _publish(self, topic: str, payload: str) -> None:
        if not (self._line and (session := self._line.session) and not self._line.problem):
            raise Refused(self._trouble())
        if session.backlog > _MOST_BACKLOG:
            raise Refused(f"the broker at {self._broker} takes no more messages")
        session.send(topic, payload.encode())

    @property
    def connection(self) -> object:
        return self._restarts if self._params.on_connect else None

    async def set_up(self) -> None:
        for message in self._params.on_connect:
            self._publish(message.topic, message.payload)

    async def read(self) -> dict[str, Reading]:
        """A report that the set-up has overtaken is kept for the next sample."""
        readings = await super().read()
        for name, reading in readings.items():
            if reading is self._fresh.get(name):
                del self._fresh[name]
        return readings

    async def fetch(self, found: dict[str, Reading], until: float) -> None:
        if why := self._trouble():
            self._fresh.clear()
            raise Refused(why)
        self._poll()
        for name in self.device.sensors:
            waiting = missing(self._absent[name]) if name in self._absent else HELD
            found[name] = self._fresh.get(name, waiting)

    def _poll(self) -> None:
        due = self._polled_at + self._pace - self.device.period / 2
        if (poll := self._params.poll) and (now := time.monotonic()) >= due:
            self._publish(poll.topic, poll.payload)
            self._polled_at = now

    async def probe(self) -> dict[str, Probed]:
        """It waits for a live report of each sensor."""
        channels = [self.device.channel(name) for name in self.device.sensors]
        patience = max([c.stale_after or 3 * (c.every or 0.0) for c in channels], default=0.0)
        self._polled_at = -math.inf
        with contextlib.suppress(TimeoutError, Refused):
            async with asyncio.timeout(min(max(patience, _PROBE_WAITS[0]), _PROBE_WAITS[1])):
                self._poll()
                while self._fresh.keys() != self.device.sensors.keys() and not self._trouble():
                    self._news.clear()
                    await self._news.wait()
        silent = missing("no new report has come")
        probed = await super().probe()
        return {
            n: p._replace(reading=silent) if p.reading is HELD else p for n, p in probed.items()
        }

    def raw(self, sensor: str) -> str:
        return self._raw.get(sensor, "")

    async def store(self, values: Mapping[str, float], safe: bool) -> dict[str, str]:
        """An unconfirmed command is sent again twice a period, until the timeout."""
        end, first = time.monotonic() + self._params.timeout, True
        again = min(max(self.device.period / 2, 0.05), 0.5)
        while True:
            now, failures = time.monotonic(), {}
            for name, value in values.items():
                if why := self._command(name, value, now, again, first):
                    failures[name] = why
            if not failures or now >= end or self._trouble():
                self._in_touch &= not failures
                return {name: Refusal(why) for name, why in failures.items()}
            first = False
            self._news.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(again / 2, end - now)):
                    await self._news.wait()

    def _command(
        self, name: str, value: float, now: float, again: float, first: bool
    ) -> str | None:
        """Send it if that is due. Returns why it is not confirmed."""
        output, will = self._outputs[name], self._wills[name]
        value = output.point.resolution().nearest(value)
        online = self._online.get(self._params.online or will)
        age = now - output.sent_at
        repeat = first and age >= self._params.repeat_of(output.point) - self.device.period / 2
        if value != output.value or repeat or (age >= again and output.objection(now, online)):
            self._publish(output.point.topic, output.point.message(value))
            output.sent(value, now)
        return self._trouble(will) or output.objection(now, online)


def _broker(device: Device) -> Broker:
    """Raises `Invalid`."""
    params: MqttParams = device.params
    at, here = parse_broker_url(params.url), f"devices.{device.name}"
    password_file, *files = (
        p and str(device.folder / p) for p in (getattr(params, k) for k in _FILES)
    )
    if any(files) and not at.secure:
        raise invalid(f"{here}.url", f"certificates are set, but {at} is not TLS; use mqtts://")
    try:
        tls = tls_context(*files) if at.secure else None
        password = password_file and (device.folder / password_file).read_text("utf-8-sig")
    except FileError as error:
        raise invalid(here, str(error)) from None
    except (OSError, ValueError) as error:
        why = getattr(error, "strerror", "it is not UTF-8")
        raise invalid(f"{here}.password_file", f"{password_file} cannot be read: {why}") from None
    username = at.username or params.username
    return replace(at, username=username, password=password and password.rstrip("\n"), tls=tls)
