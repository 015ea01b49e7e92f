"""A device's section: its URL, and the checks of its wiring."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers.modbus.driver import ModbusDriver
from drivers.modbus.url import frame_gap, parse_url
from drivers.stream.endpoint import Endpoint
from rigd import simulate
from rigd.files.load import load_rig
from rigd.spec.declare import Invalid
from tests.drivers.bench import device, holding, point
from tests.support.sweeps import sweep

TCP, RTU = "tcp://127.0.0.1:1502", "rtu:///dev/ttyUSB0"
WAGO = {"preset": "wago-750", "timeout": 2.0}


@pytest.mark.parametrize(
    ("url", "endpoint"),
    [
        ("tcp://plc", Endpoint("tcp", "plc", 502)),
        ("tcp://[::1]:1502/", Endpoint("tcp", "::1", 1502)),
        ("rtu+tcp://gateway:4001", Endpoint("rtu", "gateway", 4001)),
        ("ascii+tcp://gateway:4001", Endpoint("ascii", "gateway", 4001)),
        ("ascii:///a?bits=7&parity=E", Endpoint("ascii", path="/a", parity="E", bits=7)),
        (RTU, Endpoint("rtu", path="/dev/ttyUSB0")),
        (
            "rtu:///a%20b?baud=19200&parity=e&stopbits=2",
            Endpoint("rtu", "", 0, "/a b", 19200, "E", 2),
        ),
    ],
)
def test_urls(url, endpoint):
    assert parse_url(url) == endpoint


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        *((url, "use tcp://HOST:PORT") for url in ("", "plc:502", "tcp://", "tcp://plc:0")),
        *((url, "no device address") for url in ("tcp://plc:99999", "rtu://dev/tty", "rtu:tty")),
        *((url, "no device address") for url in ("tcp://a..b", "tcp://plc?baud=1", "rtu:///a%00")),
        (f"{RTU}?baudrate=9600", 'did you mean "baud"'),
        (f"{RTU}?baud=fast", "such as 9600"),
        (f"{RTU}?bits=7", "speaks ascii://"),
        (f"{RTU}?parity=none", "N, E, O"),
    ],
)
def test_a_wrong_url_is_explained(url, cause):
    with pytest.raises(ValueError, match=cause):
        parse_url(url)


pieces = st.sampled_from([*":/?&=[]%@#.", "baud=", "parity=", "stopbits=", "9600", "E", "plc"])


@settings(max_examples=sweep(200, 500))
@given(
    st.sampled_from(["", "tcp://", "rtu+tcp://", "rtu://", f"{RTU}?"]),
    st.lists(pieces | st.text(max_size=3), max_size=8),
)
def test_any_url_gives_an_endpoint_or_a_clear_error(start, rest):
    try:
        endpoint = parse_url(start + "".join(rest))
    except ValueError as error:
        assert "; use " in str(error) or "unknown serial option" in str(error)
    else:
        assert endpoint.path.startswith("/") or (endpoint.host and 0 < endpoint.port < 65536)
        assert endpoint.wire
        assert frame_gap(endpoint) >= 0


def test_two_names_of_one_port_are_one_wire(tmp_path):
    (tmp_path / "by-id").symlink_to(tmp_path / "tty")
    assert parse_url(f"rtu://{tmp_path}/by-id").wire == parse_url(f"rtu://{tmp_path}/tty").wire
    assert parse_url("tcp://localhost:1502").wire == parse_url(TCP).wire


def many(count):
    return {f"x{i}": point(address=i) for i in range(count)}


@pytest.mark.parametrize(
    ("wired", "key", "cause", "warning"),
    [
        (device(TCP, {"y": holding(40001)}), "y.io.address", '= 0 in table "holding"', True),
        (device(TCP, {"y": point(address=30005)}), "y.io.address", '= 4 in table "input"', True),
        (device(TCP, {}, {"u": holding()}), "devices.io", "no watchdog", True),
        (device(TCP, timeout=0.6), "timeout", "longer than the period", False),
        (device(TCP, timeout=0.3), "timeout", "over half the period", True),
        (device(RTU, unit_id=0), "unit_id", "1 to 247", False),
        (device(RTU, many(30), period=0.1), "url", "raise the baud rate", True),
        (device(RTU, many(30), timeout=0.05), "timeout", "76 ms on the wire", True),
        (device(TCP, period=1.0, watchdog=WAGO), "watchdog.timeout", "use 3 or more", False),
        (device(TCP, {}, {"u": point()}, watchdog=WAGO), "u.io.table", "read-only", False),
        (
            device(TCP, {}, {"u": holding(type="float32")}, write="single", watchdog=WAGO),
            *("u.io.type", "half of it", False),
        ),
    ],
)
def test_wiring_problems(wired, key, cause, warning):
    (problem,) = ModbusDriver.check(wired)
    assert problem.key.endswith(key)
    assert cause in problem.message
    assert problem.warning == warning


def test_sound_wiring_has_none():
    wired = device(RTU, many(8), {"u": holding(512)}, watchdog=WAGO)
    assert list(ModbusDriver.check(wired)) == []


def test_an_actuator_may_not_share_a_register_with_the_watchdog():
    claims = list(ModbusDriver.claims(device(TCP, {}, {"u": holding(0x1000)}, watchdog=WAGO)))
    owners = [key for key, place in claims if place == claims[0][1]]
    assert owners == ["actuators.u.io", "devices.io.watchdog"]


@pytest.mark.parametrize(
    ("watchdog", "cause"),
    [
        (WAGO | {"timeout": 0.25}, "counts of 0.1 s"),
        (WAGO | {"expired": 1}, "make them differ"),
        ({"timeout": 2.0}, "feed_address: missing"),
    ],
)
def test_a_wrong_watchdog_is_explained(watchdog, cause):
    with pytest.raises(Invalid, match=cause):
        device(TCP, watchdog=watchdog)


@pytest.mark.parametrize(
    ("name", "warnings"), [("wago-750", []), ("waveshare-rtu", ["devices.outputs"])]
)
def test_the_example_modules_load_and_reach_their_set_point(name, warnings):
    rig = load_rig(name)
    assert (rig.name, [problem.key for problem in rig.warnings]) == (name, warnings)
    result = simulate(name)
    assert result.trips == []
    assert result.columns["temperature"][-1] == pytest.approx(40, abs=0.05)
