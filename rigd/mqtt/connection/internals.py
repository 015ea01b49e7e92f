"""All that rigd needs of the private parts of aiomqtt and paho. A test fails when one moves."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import aiomqtt
from paho.mqtt.client import Client
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

_NO_RECEIPT = {"command": 0, "mid": 0, "qos": 0, "pos": 0, "info": None}
_KEEP_ALIVE_EVERY = 1.0


class _Connections:
    """Those of one event loop. What each of them does often, they do together."""

    def __init__(self) -> None:
        #: The packets that they have streamed in the loop's present turn.
        self.outbox: list[tuple[Internals, Any]] = []
        self.open: dict[Client, None] = {}
        self._keeps_alive = False

    def add(self, paho: Client) -> None:
        self.open[paho] = None
        if not self._keeps_alive:
            self._keep_alive()

    def _keep_alive(self) -> None:
        """paho sends a ping if one is due, and closes a connection that has not answered it."""
        loop, self._keeps_alive = asyncio.get_running_loop(), bool(self.open)
        if self._keeps_alive:
            loop.call_later(_KEEP_ALIVE_EVERY, self._keep_alive)
        for paho in self.open:
            loop.call_soon(paho.loop_misc)


_CONNECTIONS: WeakKeyDictionary[object, _Connections] = WeakKeyDictionary()


class Internals:
    """Make it before connecting. `acknowledged` gets each message's id and the broker's verdict."""

    def __init__(
        self, client: aiomqtt.Client, acknowledged: Callable[[int, ReasonCode], None]
    ) -> None:
        self._client, self.paho = client, client._client
        self._loop = asyncio.get_running_loop()
        self._all = _CONNECTIONS.setdefault(self._loop, _Connections())
        self._outbox = self._all.outbox
        #: What the broker said of itself when it took the connection. aiomqtt drops that.
        self.granted: Properties | None = None
        connected = self.paho.on_connect
        assert connected

        def on_connect(*arguments: Any) -> None:
            self.granted = arguments[4]
            connected(*arguments)

        self.paho.on_connect = on_connect
        self.paho.on_publish = lambda *arguments: acknowledged(*arguments[2:4])
        self.paho.loop_read = self._read_one  # type: ignore[method-assign]
        client._misc_loop = self._join_keep_alive  # type: ignore[method-assign]

    async def _join_keep_alive(self) -> None:
        """aiomqtt would wake the process once a second for each connection."""
        if self.paho.socket():
            self._all.add(self.paho)

    def _read_one(self, max_packets: int = 1) -> MQTTErrorCode:
        """paho would read as many as it has messages under way, while a sample waits."""
        if self.paho._sock is None:
            return MQTTErrorCode.MQTT_ERR_NO_CONN
        failure = self.paho._packet_read()
        return self.paho._loop_rc_handle(failure) if failure > 0 else MQTTErrorCode.MQTT_ERR_SUCCESS

    def write_promptly(self) -> None:
        """Call once connected."""
        self.paho.on_socket_register_write = self._write_later

    def _write_later(self, *_: object) -> None:
        """aiomqtt defers this step. `publish` could then empty the queue first, and the event loop
        would spin on a writer that nothing removes.
        """
        if sock := self.paho.socket():
            self.paho._registered_write = True  # Or paho would never have the writer removed.
            self._loop.add_writer(sock.fileno(), self.paho.loop_write)

    def publish(
        self, topic: str, payload: bytes, qos: int, retain: bool, properties: Properties | None
    ) -> int:
        """Returns the message's id.

        aiomqtt's own `publish` costs a task and three turns of the event loop. Without a hook,
        paho writes to the non-blocking socket at once; the hook then serves for any rest.
        """
        self.paho.on_socket_register_write = None
        try:
            sent = self.paho.publish(topic, payload, qos, retain, properties)
        finally:
            self.paho.on_socket_register_write = self._write_later
        if self.paho.want_write():
            self._write_later()
        return sent.mid

    def stream(self, head: bytes, payload: bytes) -> None:
        """Publish at QoS 0, at a fraction of paho's cost. `head` is the topic and the properties.

        It is written in the event loop's next turn. So rigs that are due together all sample
        first, and the broker then wakes once for them. As paho is not told that this is a PUBLISH,
        it makes no receipt.
        """
        size, length = len(head) + len(payload), b""
        while size > 127:
            length += b"%c" % (size & 127 | 128)
            size >>= 7
        packet = b"\x30%b%c%b%b" % (length, size, head, payload)
        entry: Any = {**_NO_RECEIPT, "to_process": len(packet), "packet": packet}
        self.paho._out_packet.append(entry)
        if not self._outbox:
            self._loop.call_soon(self._write_outbox)
        self._outbox.append((self, entry))

    def _write_outbox(self) -> None:
        streamed = self._outbox.copy()
        self._outbox.clear()
        for internals, entry in streamed:
            internals._write_streamed(entry)

    def _write_streamed(self, entry: Any) -> None:
        """What the socket does not take at once, paho writes; it also deals with any error."""
        waiting, sock = self.paho._out_packet, self.paho._sock
        if sock and waiting and waiting[0] is entry and not entry["pos"]:
            try:
                sent = sock.send(entry["packet"])
            except OSError:
                sent = 0
            if sent == entry["to_process"]:
                waiting.popleft()
            else:
                entry["pos"], entry["to_process"] = sent, entry["to_process"] - sent
        if sock and waiting:
            self.paho.loop_write()

    @property
    def unwritten(self) -> int:
        return len(self.paho._out_packet)

    @property
    def backlog(self) -> int:
        return max(len(self.paho._out_packet), len(self.paho._out_messages))

    @property
    def hung_up(self) -> bool:
        """Whether the socket has been opened and has closed again."""
        return bool(self._client._misc_task) and self.paho.socket() is None

    def discard(self) -> None:
        """Close the socket, which aiomqtt leaves open on a failure. The broker sends the will."""
        self._all.open.pop(self.paho, None)
        with contextlib.suppress(OSError, ValueError):
            self.paho._sock_close()
        for future in (self._client._connected, self._client._disconnected):
            if future.done() and not future.cancelled():
                future.exception()
