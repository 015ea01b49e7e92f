"""Values to and from registers."""

import math

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from drivers.modbus.point import ORDERS
from rigd.spec.channel import Bad
from rigd.spec.declare import Invalid
from tests.drivers.bench import point
from tests.support.sweeps import sweep

TYPES = ["bool", "int16", "uint16", "int32", "uint32", "float32", "float64"]
LOOP = {"raw": [4000, 20000], "scaled": [0, 100]}


def decode(text, **keys):
    return point(**keys).resolution().decode(bytes.fromhex(text))


@pytest.mark.parametrize(
    ("type", "order", "wire", "value"),
    [
        ("float32", "abcd", "41CC 0000", 25.5),
        ("float32", "cdab", "0000 41CC", 25.5),
        ("float32", "badc", "CC41 0000", 25.5),
        ("float32", "dcba", "0000 CC41", 25.5),
        ("uint32", "abcd", "0102 0304", 0x01020304),
        ("uint32", "cdab", "0304 0102", 0x01020304),
        ("uint32", "badc", "0201 0403", 0x01020304),
        ("uint32", "dcba", "0403 0201", 0x01020304),
        ("int32", "cdab", "FFFE FFFF", -2),
        ("float64", "abcd", "4009 21FB 5444 2D18", math.pi),
        ("float64", "cdab", "2D18 5444 21FB 4009", math.pi),
        ("float64", "badc", "0940 FB21 4454 182D", math.pi),
        ("float64", "dcba", "182D 4454 FB21 0940", math.pi),
        ("uint16", "abcd", "FFFF", 65535),
        ("int16", "cdab", "FF00", -256),
        ("int16", "badc", "FF00", 255),
        ("bool", "abcd", "0001", 1),
    ],
)
def test_types_and_byte_orders(type, order, wire, value):
    assert decode(wire, type=type, order=order) == value
    assert point(type=type, order=order).resolution().encode(value) == bytes.fromhex(wire)


def test_an_int16_is_signed_before_it_is_scaled():
    assert decode("FFFF", type="int16", raw=[0, 10], scaled=[0, 1]) == -0.1


@pytest.mark.parametrize("type", ["int16", "uint16"])
@pytest.mark.parametrize("spelling", [0x8000, -32768])
def test_fault_values_are_judged_on_the_bits(type, spelling):
    keys = {"type": type, "raw": [0, 10], "scaled": [0, 1], "fault_values": [spelling, 0x7FFF]}
    assert decode("8000", **keys).quality == decode("7FFF", **keys).quality == "fault"
    assert decode("0080", order="badc", **keys).quality == "fault"
    assert decode("7FFE", **keys) == pytest.approx(3276.6)


def test_a_float_has_fault_values_too_and_is_never_nan():
    assert decode("461C 3F9A", type="float32", fault_values=[9999.9]).quality == "fault"
    for wire in ("7FC0 0000", "7F80 0000", "FF80 0000"):
        assert decode(wire, type="float32").quality == "not-finite"


@pytest.mark.parametrize(
    ("microamperes", "value"),
    [(0, None), (3599, None), (3600, -2.5), (4000, 0), (21000, 106.25), (21001, None)],
)
def test_a_current_loop_is_broken_below_3_6_and_above_21_milliamperes(microamperes, value):
    reading = decode(f"{microamperes:04X}", **LOOP)
    assert reading.quality == "fault" if value is None else reading == value


def test_live_zero_can_be_set_either_way():
    assert decode("0000", **LOOP, live_zero=False) == -25
    counts = {"raw": [6554, 32767], "scaled": [0, 1]}
    assert decode("0000", **counts) < 0
    assert decode("0000", **counts, live_zero=True).quality == "fault"


def test_a_value_beyond_the_register_saturates_and_does_not_wrap():
    codec = point(type="int16").resolution()
    assert (codec.encode(1e9).hex(), codec.encode(-1e9).hex()) == ("7fff", "8000")


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"raw": [0, 1]}, "go together"),
        ({"raw": [1, 1], "scaled": [0, 1]}, "two different"),
        ({"table": "coil", "type": "int16"}, "holds bits"),
        ({"address": 65535, "type": "float32"}, "beyond address"),
        ({"live_zero": True}, "needs raw"),
        ({"fault_values": [3276.7]}, "give it raw"),
        ({"fault_values": [70000]}, "give it raw"),
    ],
)
def test_a_wrong_point_is_explained(keys, cause):
    with pytest.raises(Invalid, match=cause):
        point(**keys)


anything = st.floats() | st.integers(-70000, 70000)
pairs = st.lists(anything, min_size=2, max_size=2)


@settings(max_examples=sweep(150, 300))
@given(
    st.sampled_from(TYPES),
    st.sampled_from(ORDERS),
    st.just({}) | st.fixed_dictionaries({"raw": pairs, "scaled": pairs}),
    st.lists(anything, max_size=1),
    st.binary(min_size=8, max_size=8),
    st.floats(allow_nan=False, allow_infinity=False),
)
def test_any_point_and_any_bits_give_a_result_or_a_clear_error(
    type, order, scaling, faults, data, value
):
    try:
        made = point(type=type, order=order, fault_values=faults, **scaling)
    except Invalid as error:
        assert all(problem.message for problem in error.problems)
        return
    reading = made.resolution().decode(data[: 2 * made.width])
    assert isinstance(reading, Bad) or math.isfinite(reading)
    assert len(made.resolution().encode(value)) == 2 * made.width


usual = st.floats(-1e4, 1e4).map(lambda value: round(value, 4))
spans = st.lists(usual, min_size=2, max_size=2, unique=True)


@settings(max_examples=400)
@given(st.sampled_from(TYPES), st.sampled_from(ORDERS), spans, spans, spans, st.floats(0, 1))
def test_what_reaches_the_register_is_within_the_limits(type, order, raw, scaled, limits, share):
    codec = point(type=type, order=order, raw=raw, scaled=scaled).resolution()
    low, high = (min(max(limit, codec.span[0]), codec.span[1]) for limit in sorted(limits))
    lowest, highest = codec.inside(low, high)
    assume(lowest <= highest)
    # `holds` takes a limit that misses a count only by the rounding of floats for that count.
    slack = max(1e-9 * codec.step, 1e-12 * max(abs(low), abs(high)))
    for value in (lowest, highest, min(lowest + share * (highest - lowest), highest)):
        written = codec.scale(codec.unpack(codec.encode(value)))
        assert written == codec.nearest(value)
        assert low - slack <= written <= high + slack


@pytest.mark.parametrize(
    ("keys", "wire", "value"),
    [
        ({"type": "bcd16"}, "1234", 1234),
        ({"type": "bcd32"}, "0012 3456", 123456),
        ({"type": "bcd32", "order": "cdab"}, "3456 0012", 123456),
        ({"type": "signed-magnitude16"}, "8019", -25),
        ({"type": "signed-magnitude16"}, "7FFF", 32767),
        ({"type": "int64"}, "FFFF FFFF FFFF FFFE", -2),
        ({"type": "uint64", "order": "cdab"}, "0001 0000 0100 0000", 2**40 + 1),
        ({"bits": [3, 3]}, "0008", 1),
        ({"bits": [4, 7]}, "00A0", 10),
        ({"type": "int16", "bits": [15, 15]}, "8000", 1),
        ({"type": "int16", "bits": [4, 15]}, "FFE0", -2),
        ({"type": "uint32", "order": "cdab", "bits": [16, 17]}, "0000 0003", 3),
        ({"type": "bcd16", "bits": [8, 15]}, "4200", 42),
    ],
)
def test_the_numbers_of_older_devices(keys, wire, value):
    made, data = point(**keys).resolution(), bytes.fromhex(wire)
    assert (made.decode(data), made.encode(value)) == (value, data)
    others = bytes(byte | ~mask & 0xFF for byte, mask in zip(data, made.mask, strict=True))
    assert made.decode(others) == value


@pytest.mark.parametrize(
    ("keys", "wire"),
    [
        ({"type": "bcd16"}, "12A4"),
        ({"type": "bcd16", "fault_values": [9999]}, "9999"),
        ({"type": "bcd16", "fault_values": [0x9999]}, "9999"),
        ({"type": "signed-magnitude16", "fault_values": [-9999]}, "A70F"),
        ({"type": "int64", "fault_values": [2**63 - 1]}, "7FFF FFFF FFFF FFFF"),
        ({"bits": [0, 0], "fault_values": [0xFFFF]}, "FFFF"),
    ],
)
def test_their_faults(keys, wire):
    assert point(**keys).resolution().decode(bytes.fromhex(wire)).quality == "fault"


@pytest.mark.parametrize(
    "keys",
    [
        *({"bits": bits} for bits in ([5, 4], [0, 16], [-1, 3], [3])),
        {"bits": [0, 0], "type": "float32"},
        {"bits": [0, 0], "table": "coil"},
    ],
)
def test_bits_that_cannot_be_taken_are_refused(keys):
    with pytest.raises(ValueError, match="bits"):
        point(**keys)
