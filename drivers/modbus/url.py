"""Where a Modbus device is, and what its frames take on that wire."""

from drivers.stream.endpoint import Endpoint, Schemes

_SCHEMES = Schemes(
    network={"tcp": "tcp", "rtu+tcp": "rtu", "ascii+tcp": "ascii"},
    serial={"rtu": "rtu", "ascii": "ascii"},
    forms="tcp://HOST:PORT, rtu+tcp://HOST:PORT or rtu:///dev/PORT?baud=9600&parity=N, "
    "or ascii in place of rtu",
    default_port=502,
)


def parse_url(url: str) -> Endpoint:
    endpoint = _SCHEMES.parse(url)
    if endpoint.framing == "rtu" and endpoint.bits != 8:
        raise ValueError(f"RTU has 8 bits, not {endpoint.bits}; a device with 7 speaks ascii://")
    return endpoint


def scheme(at: Endpoint) -> str:
    return at.framing if at.path or at.framing == "tcp" else f"{at.framing}+tcp"


def protocol(at: Endpoint) -> str:
    return f"Modbus {scheme(at).upper().replace('+', ' over ')}"


def byte_time(at: Endpoint) -> float:
    """What one byte of a frame takes on the wire. ASCII sends two characters for it."""
    return (1 + (at.framing == "ascii")) * at.character_time


def frame_gap(at: Endpoint) -> float:
    """The silence between RTU frames: 3.5 characters, and no less than 1.75 ms."""
    return max(3.5 * at.character_time, 0.00175) if scheme(at) == "rtu" else 0.0
