"""One connection to the broker, which works around the known faults of aiomqtt."""

import asyncio
import contextlib
import logging
import math
import secrets
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from rigd.mqtt.connection.broker import Broker
from rigd.mqtt.connection.internals import Internals
from rigd.spec.errors import Unreachable

TIMEOUT = 3.0
#: A version 5 broker drops larger packets for us, so that none can fill the memory.
_LARGEST_PACKET = 4_000_000
#: The most that a packet has beside its topic, properties and payload.
_HEADER = 10
_MOST_NOTED = 100
#: Reasons in a CONNACK. A broker of 3.1.1 may give one of the first three to a client of 5.
_OTHER_VERSION = (1, 128, 132)
_BAD_LOGIN, _NO_RETAIN, _NO_QOS = (4, 5, 134, 135), 154, 155
_QUIET = logging.Logger("mqtt", logging.CRITICAL)

Receive = Callable[[aiomqtt.Message], None]


class LoginFailed(Unreachable):
    """Trying again, or another version of the protocol, will not help."""


def check_cancelled() -> None:
    """Call after aiomqtt: on Python 3.11 its `wait_for` can swallow a cancellation."""
    task = asyncio.current_task()
    if task and task.cancelling():
        raise asyncio.CancelledError


def new_client_id() -> str:
    """Of a length and an alphabet that every broker must take."""
    return f"rigd{secrets.token_hex(8)}"


class Session:
    """It keeps within what the broker has granted, and notes what the broker refuses."""

    def __init__(self, client: aiomqtt.Client, version5: bool) -> None:
        self._client, self.version5 = client, version5
        self.internals = Internals(client, self._acknowledged)
        self._most_qos, self._largest = 1, math.inf
        self.retains = True
        #: By topic: why the last message to it, or the subscription to it, did not get through.
        self.unpublished: dict[str, str] = {}
        self.unsubscribed: dict[str, str] = {}
        self._topics: dict[int, str] = {}
        #: For each topic that paho has checked once: how its packets begin.
        self._heads: dict[str, bytes] = {}

    async def enter(self) -> None:
        """Connect. aiomqtt waits out its timeout when the broker hangs up in place of a CONNACK."""
        entering = asyncio.ensure_future(self._client.__aenter__())
        try:
            while not (await asyncio.wait([entering], timeout=0.1))[0]:
                if self.internals.hung_up:
                    raise aiomqtt.MqttCodeError(None, "it closed the connection")
            entering.result()
        finally:
            entering.cancel()
            entering.add_done_callback(lambda task: task.cancelled() or task.exception())
        granted = self.internals.granted
        self._most_qos = getattr(granted, "MaximumQoS", 1)
        self._largest = getattr(granted, "MaximumPacketSize", math.inf)
        self.retains = bool(getattr(granted, "RetainAvailable", True))
        self.internals.write_promptly()

    @property
    def backlog(self) -> int:
        """Messages that are not yet written, or not yet acknowledged."""
        return self.internals.backlog

    def send(
        self,
        topic: str,
        payload: bytes,
        qos: int = 0,
        retain: bool = False,
        properties: Properties | None = None,
    ) -> None:
        """Publish without waiting. The library's queues have no bound: mind `backlog`."""
        head = None if qos or retain or properties else self._heads.get(topic)
        if head and len(head) + len(payload) + _HEADER <= self._largest:
            self.internals.stream(head, payload)
            return
        size = len(payload) + len(name := topic.encode()) + _HEADER
        if size + (len(properties.pack()) if properties else 0) > self._largest:  # type: ignore[no-untyped-call]
            limit = f"over its max_packet_size of {self._largest} bytes"
            self._note(topic, f"the message has {size} bytes, {limit}")
            return
        qos = min(qos, self._most_qos)
        sent = self.internals.publish(topic, payload, qos, retain and self.retains, properties)
        if qos:
            self._topics[sent] = topic
        elif not self._most_qos:
            self._note(topic, None)
        elif len(self._heads) < _MOST_NOTED:
            self._heads[topic] = len(name).to_bytes(2) + name + b"\0" * self.version5

    def _acknowledged(self, sent: int, reason: ReasonCode) -> None:
        if topic := self._topics.pop(sent, None):
            self._note(topic, _refusal("PUBACK", reason))

    def _note(self, topic: str, why: str | None) -> None:
        if not why:
            self.unpublished.pop(topic, None)
        elif len(self.unpublished) < _MOST_NOTED:
            self.unpublished[topic] = why

    async def subscribe(self, topics: Sequence[str], qos: int, as_published: bool = False) -> None:
        """With `as_published`, under MQTT 5, a message keeps its retain flag on its way here."""
        options = SubscribeOptions(qos, retainAsPublished=as_published)
        wanted: Any = [(topic, options if self.version5 else qos) for topic in topics]
        reasons: Sequence[ReasonCode | int] = await self._client.subscribe(wanted)
        check_cancelled()
        for topic, reason in zip(topics, reasons, strict=False):
            self.unsubscribed.pop(topic, None)
            if why := _refusal("SUBACK", reason):
                self.unsubscribed[topic] = why

    async def lost(self) -> None:
        """Raises `MqttError` when the connection ends."""
        async for _ in self._client.messages:
            pass


def _refusal(packet: str, reason: ReasonCode | int) -> str | None:
    code = reason if isinstance(reason, int) else reason.value
    return f"{str(reason).lower()} ({packet} {code})" if code >= 128 else None


def _new_session(
    broker: Broker, receive: Receive, will: aiomqtt.Will | None, client_id: str, version5: bool
) -> tuple[aiomqtt.Client, Session]:
    loop = asyncio.get_running_loop()

    class Direct(asyncio.Queue[aiomqtt.Message]):
        def put_nowait(self, item: aiomqtt.Message) -> None:
            loop.call_soon(receive, item)  # Outside paho's locks, so that it may publish.

    properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
    properties.MaximumPacketSize = _LARGEST_PACKET
    client = aiomqtt.Client(
        broker.host,
        broker.port,
        identifier=client_id,
        username=broker.username,
        password=broker.password,
        tls_context=broker.tls,
        protocol=aiomqtt.ProtocolVersion.V5 if version5 else aiomqtt.ProtocolVersion.V311,
        properties=properties if version5 else None,
        will=will,
        queue_type=Direct,
        timeout=TIMEOUT,
        keepalive=5,
        logger=_QUIET,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    return client, Session(client, version5)


@contextlib.asynccontextmanager
async def connect(
    broker: Broker, receive: Receive, will: aiomqtt.Will | None = None, client_id: str = ""
) -> AsyncIterator[Session]:
    """A clean session, on MQTT 5 where the broker has it. Raises `Unreachable`, also later.

    Messages go straight to `receive`, so there is no queue to overflow or to wait in.
    """
    version5, client_id = True, client_id or new_client_id()
    # A broker that gave no answer to MQTT 5, and then takes 3.1.1, may only have been away. So it
    # is asked for MQTT 5 once more.
    in_doubt = asked_again = False
    while True:
        client, session = _new_session(broker, receive, will, client_id, version5)
        try:
            try:
                await session.enter()
            except aiomqtt.MqttError as error:
                failure, code = _explain(broker, error), _code(error)
                if will and will.retain and code == _NO_RETAIN:
                    will = replace(will, retain=False)
                elif will and will.qos and code == _NO_QOS:
                    will = replace(will, qos=0)
                elif version5 and _may_be_older(error) and not isinstance(failure, LoginFailed):
                    version5, in_doubt = False, code is None and not asked_again
                else:
                    raise failure from None
                continue
            check_cancelled()
            try:
                if in_doubt:
                    await client.__aexit__(None, None, None)
                    check_cancelled()
                    version5, in_doubt, asked_again = True, False, True
                    continue
                yield session
                await client.__aexit__(None, None, None)
            except aiomqtt.MqttError as error:
                raise Unreachable(f"lost the broker at {broker}: {error}") from None
            return
        finally:
            session.internals.discard()


def _code(error: aiomqtt.MqttError) -> int | None:
    code = getattr(error, "rc", None)
    return cast(int | None, getattr(code, "value", code))


def _may_be_older(error: aiomqtt.MqttError) -> bool:
    """Whether something answered there, and gave no reason of MQTT 5 for refusing."""
    cause = error.__context__
    reached = not isinstance(cause, OSError) or isinstance(cause, TimeoutError)
    return reached and _code(error) in (None, *_OTHER_VERSION)


def _explain(broker: Broker, error: aiomqtt.MqttError) -> Unreachable:
    cause, code = error.__context__, _code(error)
    if isinstance(cause, ssl.SSLCertVerificationError):
        return LoginFailed(
            f"the certificate of {broker} is not trusted ({cause.verify_message}); "
            "check the CA file and the host name"
        )
    if code in _BAD_LOGIN:
        who = f"user {broker.username}" if broker.username else "a client without a user name"
        return LoginFailed(f"{broker} refuses {who}; check the user name and password")
    hung_up = isinstance(error, aiomqtt.MqttCodeError) and code is None
    if broker.secure and (hung_up or isinstance(cause, ssl.SSLError | ConnectionResetError)):
        return Unreachable(
            f"{broker} ended the TLS connection; check the client certificate, and that this "
            "port speaks TLS"
        )
    if hung_up:
        return Unreachable(f"{broker} closed the connection; if it expects TLS, use mqtts://")
    if code:
        return Unreachable(f"{broker} refuses the connection: {error}")
    why = cause.strerror if isinstance(cause, OSError) and cause.strerror else error
    remedy = "; check that a broker, such as Mosquitto, runs there"
    remedy *= isinstance(cause, ConnectionRefusedError)
    return Unreachable(f"no broker answers at {broker}: {why}{remedy}")
