import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rigd.core.registry import COMMANDS
from rigd.daemon.remote.requests import read_request
from rigd.daemon.remote.stop_copies import StopCopies
from rigd.errors import Code
from rigd.mqtt import wire
from tests.support.bench import Bench
from tests.support.strategies import mutated
from tests.support.sweeps import sweep


@pytest.mark.parametrize(
    ("topic", "payload", "keys"),
    [
        ("setpoint/pressure", b"201.4", {"values": {"pressure": 201.4}}),
        ("setpoint/pressure", b" +2e2\r\n", {"values": {"pressure": 200}}),
        ("output/inlet", b".5", {"values": {"inlet": 0.5}}),
        ("mode", b"auto\n", {"mode": "auto"}),
        ("mode", b'"auto"', {"mode": "auto"}),
        ("mode", b'\xef\xbb\xbf{"mode": "off", "id": 4}', {"mode": "off"}),
        ("select", b"pid", {"controller": "pid"}),
        ("reset", b"", {}),
        ("stop", b"\xff\x00 anything", {}),
        ("stop", b'{"expires": 1, "if_revision": 99}', {}),
        pytest.param("stop", b"x" * 100_000, {}, id="huge stop"),
    ],
)
def test_what_a_topic_takes(topic, payload, keys):
    assert read_request(topic, payload, False).command.model_dump(exclude_unset=True) == keys


@pytest.mark.parametrize(
    ("topic", "payload", "code"),
    [
        ("setpoint/pressure", b"201,400", "malformed"),
        ("setpoint/pressure", b"1_000", "malformed"),
        ("setpoint/pressure", b"", "malformed"),
        ("setpoint/pressure", b"nan", "not_finite"),
        ("setpoint/pressure", b"1e999", "not_finite"),
        ("tune", b'{"params": {"kc": [-0.1E+0310]}}', "not_finite"),
        ("tune", b'{"params": {"kc": %b}}' % (b"9" * 309), "not_finite"),
        ("tune", b'{"params": {"kc": %b.0e99}}' % (b"9" * 210), "not_finite"),
        ("setpoint", b"201.4", "malformed"),
        ("setpoint", b'{"values": {"pressure": NaN}}', "not_finite"),
        ("setpoint", b'{"values": {"pressure": true}}', "invalid"),
        ("setpoint", b'{"values": {"pressure": "200"}}', "invalid"),
        ("setpoint", b'{"values": {"p": 1, "p": 2}}', "malformed"),
        ("setpoint", b'{"values": {}}', "invalid"),
        ("setpoint", b"\xff\xfe", "malformed"),
        pytest.param("tune", b"[" * 60_000, "malformed", id="deep"),
        pytest.param("reset", b" " * 70_000, "too_large", id="large"),
        ("mode", b"tripped", "invalid"),
        ("mode", b'{"mode": "auto", "expires": 1}', "expired"),
        ("mode", b'{"mode": "auto", "expires": "soon"}', "invalid"),
        ("mode", b'{"mode": "auto", "id": []}', "invalid"),
        ("mode/now", b"auto", "unknown_command"),
        ("limits", b"5", "unknown_command"),
        ("result", b'{"ticket": "x", "value": 1}', "unknown_command"),
    ],
)
def test_what_it_refuses(topic, payload, code):
    request = read_request(topic, payload, False)
    assert (request.command, request.refused.code) == (None, code)


def test_the_id_of_an_unreadable_payload_is_still_echoed():
    assert read_request("setpoint", b'{"id": "a1", "values": {"x": NaN}}', False).id == "a1"


@pytest.mark.parametrize("topic", ["stop", "reset", "mode"])
def test_retained_commands_are_refused(topic):
    assert read_request(topic, b"auto", True).refused.code == "retained"


SOUND = {
    "setpoint": {"values": {"temperature": 35}, "id": 1, "confirm_within": 2},
    "tune": {
        "controller": "pid",
        "params": {"kc": 1, "ti": 30, "feedforward": {}},
        "expires": 1e12,
    },
    "profile": {
        "segments": [
            {"to": {"temperature": 35}, "ramp": 2, "soak": 1, "hold_back": 1, "until": "flow > 1"}
        ],
        "repeat": 2,
        "begin": "reading",
        "resume_within": 5,
    },
    "model": {"model": {"type": "water-heater", "gain": 190}, "params": {"tau": 9}, "by": "a@b"},
    "experiment": {"kind": "prbs", "amplitude": 0.1, "duration": 3, "bit_time": 1, "band": {}},
}


@settings(max_examples=sweep(120, 600))
@given(
    st.tuples(
        st.sampled_from([*COMMANDS, "setpoint/temperature"]) | st.text(), st.binary(max_size=40)
    )
    | st.one_of(
        st.tuples(st.just(name), mutated(body).map(lambda data: json.dumps(data).encode()))
        for name, body in SOUND.items()
    )
)
def test_any_message_is_applied_or_refused_with_a_code(message):
    request = read_request(*message, False)
    refused = request.refused
    if request.command:
        bench = Bench(mode="auto")
        bench.step()
        refused = bench.step(request.command).outcomes[0][0]
        assert refused is None or not bench.causes
        assert json.loads(wire.encode(bench.state))
    assert refused is None or refused.code in list(Code)


def test_each_stop_counts_once_whichever_line_brings_or_loses_it():
    copies = StopCopies()
    assert [copies.is_first(line, b"") for line in (True, False, False, True)] == [True, False] * 2
    assert not copies.overtaken
    assert [copies.is_first(True, b""), copies.is_first(True, b"")] == [True, True]
    assert copies.overtaken


@pytest.mark.parametrize(
    ("path", "payload", "wanted"),
    [
        *(("mode", word, {"mode": "off"}) for word in ("OFF", " Off\n", '{"mode": " oFF "}')),
        *(("setpoint/y", text, {"values": {"y": 41.5}}) for text in (" 41.5 ", "41,5", "+41,50")),
        ("output/u", "-0,125", {"values": {"u": -0.125}}),
    ],
)
def test_case_blanks_and_a_decimal_comma_do_not_matter(path, payload, wanted):
    assert (
        read_request(path, payload.encode(), False).command.model_dump(exclude_unset=True) == wanted
    )


@pytest.mark.parametrize("text", ["1,500", "1,000,000", "1.000,5", "1,000.5"])
def test_a_comma_that_may_part_thousands_is_named(text):
    assert "comma" in read_request("setpoint/y", text.encode(), False).refused.message
