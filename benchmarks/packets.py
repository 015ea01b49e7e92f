"""MQTT 3.1.1 by hand, for loads at which a client library would itself take a core."""

import socket

_CONNECT = b"\x10\x0c\0\4MQTT\4\2\0\0\0\0"


def connect(port: int) -> socket.socket:
    link = socket.create_connection(("127.0.0.1", port))
    link.sendall(_CONNECT)
    link.recv(4)
    return link


def packet(topic: str, payload: str, retain: bool = False) -> bytes:
    """A PUBLISH at QoS 0."""
    body, length = len(topic).to_bytes(2) + (topic + payload).encode(), b""
    size = len(body)
    while size > 127:
        length, size = length + bytes([size & 127 | 128]), size >> 7
    return bytes([0x30 | retain]) + length + bytes([size]) + body
