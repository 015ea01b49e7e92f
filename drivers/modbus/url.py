"""Where a Modbus device is."""

import os
from dataclasses import dataclass
from urllib.parse import parse_qsl, unquote, urlsplit

from rigspec.declare import shown, unknown

_FORMS = (
    "tcp://HOST:PORT, rtu+tcp://HOST:PORT or rtu:///dev/PORT?baud=9600&parity=N, "
    "or ascii in place of rtu"
)
_CHOICES = {"parity": ("N", "E", "O"), "stopbits": ("1", "2"), "bits": ("7", "8")}


@dataclass(frozen=True)
class Endpoint:
    #: "tcp", "rtu" or "ascii".
    framing: str
    host: str = ""
    port: int = 0
    path: str = ""
    baud: int = 9600
    parity: str = "N"
    stopbits: int = 1
    bits: int = 8

    def __str__(self) -> str:
        return self.path or f"{self.host}:{self.port}"

    @property
    def kind(self) -> str:
        return f"Modbus {self.scheme.upper().replace('+', ' over ')}"

    @property
    def scheme(self) -> str:
        return self.framing if self.path or self.framing == "tcp" else f"{self.framing}+tcp"

    @property
    def settings(self) -> tuple[object, ...]:
        """What all devices on one wire must agree on."""
        return self.framing, self.baud, self.parity, self.stopbits, self.bits

    @property
    def wire(self) -> str:
        """The same for every spelling of one serial port or one local address."""
        if self.path:
            return os.path.realpath(self.path)
        return f"{'127.0.0.1' if self.host == 'localhost' else self.host}:{self.port}"

    @property
    def character_time(self) -> float:
        """What one byte of a frame takes on the wire. ASCII sends two characters for it."""
        bits = 1 + self.bits + (self.parity != "N") + self.stopbits
        return (1 + (self.framing == "ascii")) * bits / self.baud if self.path else 0.0

    @property
    def frame_gap(self) -> float:
        """The silence between RTU frames: 3.5 characters, and no less than 1.75 ms."""
        return max(3.5 * self.character_time, 0.00175) if self.scheme == "rtu" else 0.0


def parse_url(url: str) -> Endpoint:
    malformed = ValueError(f"{shown(url)} is no device address; use {_FORMS}")
    try:
        parts = urlsplit(url)
        port = 502 if parts.port is None else parts.port
        options = dict(parse_qsl(parts.query, keep_blank_values=True))
        (parts.hostname or "").encode("idna")
    except ValueError:
        raise malformed from None
    path = unquote(parts.path)
    if (
        not (url + path).isprintable()
        or parts.fragment
        or " " in parts.netloc
        or "@" in parts.netloc
    ):
        raise malformed
    if parts.scheme in ("tcp", "rtu+tcp", "ascii+tcp") and parts.hostname and port:
        if options or path.strip("/"):
            raise malformed
        return Endpoint(parts.scheme.partition("+")[0], parts.hostname, port)
    if parts.scheme not in ("rtu", "ascii") or parts.netloc or len(path) < 2 or path[0] != "/":
        raise malformed
    for key, value in options.items():
        if key not in ("baud", *_CHOICES):
            raise ValueError(unknown("serial option", key, ("baud", *_CHOICES)))
        if key in _CHOICES and value.upper() not in _CHOICES[key]:
            raise ValueError(f"{key} is {shown(value)}; use one of {', '.join(_CHOICES[key])}")
    baud = options.get("baud", "9600")
    if not (baud.isascii() and baud.isdecimal() and len(baud) < 9 and int(baud) >= 50):
        raise ValueError(f"baud is {shown(baud)}; use a rate such as 9600")
    parity, stopbits = options.get("parity", "N").upper(), int(options.get("stopbits", 1))
    if (bits := int(options.get("bits", 8))) != 8 and parts.scheme == "rtu":
        raise ValueError(f"RTU has 8 bits, not {bits}; a device with 7 speaks ascii://")
    return Endpoint(parts.scheme, "", 0, path, int(baud), parity, stopbits, bits)
