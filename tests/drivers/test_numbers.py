"""Numbers to and from text."""

import math
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.channel import Bad
from drivers.replies import read_number
from drivers.template import Template
from drivers.text.example import example


@pytest.mark.parametrize(
    ("reply", "value"),
    {
        "+4.2009": 4.2009, "1.0E+03": 1000, "25.3 2": 25.3, "300 4": 300, "-.5": -0.5, "7.": 7,
        "A +014.62 +021.89 +000.99 N2": 14.62, "T=25": 25, "T1: 25.3 C": 25.3, "25.3°C": 25.3,
        "+1.2E-03 VDC": 0.0012, "- 12.5 g": -12.5, "12 mbar": 12, "+25.3,+26.1": 25.3, "ON": 1,
        "1,2,3": 1, "T=25 H=40": 25, "100 Ohm": 100, "21.5 vol%": 21.5,
    }.items(),
)  # fmt: skip
def test_the_first_number(reply, value):
    assert read_number(reply).value == value


@pytest.mark.parametrize(
    "reply",
    [
        "+9.90000000E+37", "-9.9E37", "9.91E37", "nan", "-inf", "1e999", "", "?", "---.--", "OL",
        "ERR 5", "ERR_6", "E01", "E-05", "E: 12", "Error: 12.5", "-08 INVALID COMMAND", "NAK 3",
        '-113,"Undefined header"', '0,"No error"', "-14 EXCESS TEMPERATURE", "CODE 17", "25,3",
        "1370.0 OVER", "Sensor 2 open", "JULABO FP50 V 3.0", "TCLab Firmware 1.4.0", "1.2.3",
        "25.\x003", "1.0E", "1.0E+", "0x1F", "12:30:01 ready now", "-01 LOWLEVEL", "2\xff5",
    ],
)  # fmt: skip
def test_no_number_is_picked_out_of_an_error(reply):
    assert isinstance(read_number(reply), Bad)


@pytest.mark.parametrize(
    ("reply", "keys", "value"),
    [
        ("A +014.62 +021.89 N2 HLD", {"field": 3}, 21.89),
        ("1, 2.5;3", {"field": 2}, 2.5),
        ("1,,3", {"field": 2}, None),
        ("1 2", {"field": 3}, None),
        ("ERR 5", {"field": 2}, None),
        ("T=25.3 ERR=0", {"pattern": r"T=(\S+)"}, 25.3),
        ("T=25,3", {"pattern": r"T=(\S+)"}, 25.3),
        ("ERR 5", {"pattern": r"([\d.]+)"}, None),
        ("-08 INVALID COMMAND", {"pattern": r"([-\d.]+)"}, None),
        ("H=40", {"pattern": r"T=(\S+)"}, None),
        ("-127.00", {"fault_values": [-127]}, None),
    ],
)
def test_fields_patterns_and_fault_values(reply, keys, value):
    assert getattr(read_number(reply, **keys), "value", None) == value


@given(st.text() | st.text("0123456789+-.eE ,;=:"), st.none() | st.integers(1, 3))
def test_any_reply_is_a_finite_number_or_bad(reply, field):
    found = read_number(reply, field)
    assert isinstance(found, Bad) or math.isfinite(found.value)


@pytest.mark.parametrize(
    ("reply", "sent", "agrees"),
    [("40.5", 40.56, True), ("40.5", 40.6, False), ("1", 0, False), ("0.1", 0, False),
     ("1E+02", 20, False), ("+3.29999995E+00", 3.3, True)],
)  # fmt: skip
def test_a_read_back_may_lack_only_digits(reply, sent, agrees):
    assert read_number(reply).agrees(sent) == agrees


@given(
    st.sampled_from(["", ":.2f", ":.0f", ":d", ":+08.3f", ":.3e", ":g", ":.2g", ":04X", ":f"]),
    st.floats(0, 1e4),
    st.floats(1e-3, 1e4),
    st.floats(0, 1),
)
def test_what_is_written_lies_within_the_limits(spec, low, span, share):
    template = Template(f"SET {{{spec}}};")
    least, most = template.inside(low, low + span)
    if least <= most:  # Or else the rig file is refused.
        value = min(max(template.nearest(low + share * span), least), most)
        written = template.parse(template.render(value))
        assert low - 1e-9 * max(1, low) <= written <= (low + span) * (1 + 1e-9)


def test_formats():
    assert Template("V {:.2f}").render(-0.001) == "V 0.00"
    assert [Template("{}").render(u) for u in (1.0, 1e-7, 100 / 3)] == [
        "1",
        "0.0000001",
        "33.3333333",
    ]
    assert Template('{"level": {:d}}').render(4.6) == '{"level": 5}'
    assert Template('{{"level": {}}}').render(4) == '{"level": 4}'
    for wrong in ("V", "{} {}", "{:,.2f}", "{:%}", "{:0<5d}", "{0.real}", "{:999999d}"):
        with pytest.raises(ValueError, match=r"\{:\.2f\}"):
            Template(wrong)


@pytest.mark.parametrize(
    "pattern",
    [
        r"^OK$",
        r"(?i)ack|nak",
        r"^A \S+ ([+-]\d{3}\.\d+)",
        r"(?:T|temp)=(?P<value>[^ ]+?)\s*C?",
        r"\+?0,.*",
    ],
)
def test_an_example_matches_its_pattern(pattern):
    assert re.fullmatch(pattern, example(pattern))
