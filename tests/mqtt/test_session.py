import asyncio
import contextlib
import os
import re
import signal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rigd.mqtt.connection import session as module
from rigd.mqtt.connection.broker import parse_broker_url
from rigd.mqtt.connection.session import connect
from tests.support.programs import ROOT, wait_for


async def test_a_publish_from_the_receiver_leaves_no_writer_spinning(lab):
    lab.start_broker()
    loop, answered = asyncio.get_running_loop(), asyncio.Event()

    def receive(message):
        session.send("answer", b"")
        answered.set()

    async with connect(parse_broker_url(lab.url), receive) as session:
        await session.subscribe(["question"], 1)
        session.send("question", b"", qos=1)
        await answered.wait()
        for _ in range(5):
            await asyncio.sleep(0)
        assert not loop.remove_writer(session.internals.paho.socket().fileno())


async def test_what_the_socket_cannot_take_at_once_follows_later(lab):
    lab.start_broker()
    sizes = asyncio.Queue()
    async with connect(
        parse_broker_url(lab.url), lambda m: sizes.put_nowait(len(m.payload))
    ) as session:
        await session.subscribe(["large"], 0)
        lab.broker.send(signal.SIGSTOP)
        for _ in range(8):
            session.send("large", bytes(3_000_000))
        assert session.backlog
        lab.broker.send(signal.SIGCONT)
        assert [await asyncio.wait_for(sizes.get(), 60) for _ in range(8)] == [3_000_000] * 8


def before_each_try(monkeypatch, prepare):
    """`prepare` gets the versions tried so far, and says whether the broker will answer now."""
    new, versions = module._new_session, []

    def new_session(*arguments):
        versions.append(5 if arguments[-1] else 3)
        monkeypatch.setattr(module, "TIMEOUT", 60 if prepare(versions) else 0.05)
        return new(*arguments)

    monkeypatch.setattr(module, "_new_session", new_session)
    return versions


async def test_a_broker_that_returns_between_two_tries_is_not_taken_for_an_older_one(
    lab, monkeypatch
):
    def thaw_for_the_second(versions):
        if len(versions) > 1:
            lab.broker.send(signal.SIGCONT)
        return len(versions) > 1

    lab.start_broker()
    lab.broker.send(signal.SIGSTOP)
    await asyncio.to_thread(os.waitid, os.P_PID, lab.broker.pid, os.WSTOPPED)
    before_each_try(monkeypatch, thaw_for_the_second)
    async with connect(parse_broker_url(lab.url), lambda _: None) as session:
        assert session.version5


@pytest.mark.parametrize(
    ("answer", "tried"), [(b"\x20\x02\0\x01", [5, 3]), (b"", [5, 3, 5, 3]), (None, [5, 3, 5, 3])]
)
async def test_an_older_broker_may_refuse_mqtt_5_ignore_it_or_hang_up(monkeypatch, answer, tried):
    async def serve(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            reply = b"\x20\x02\0\0" if b"MQTT\x04" in await reader.read(1000) else answer
            if reply is not None:
                writer.write(reply)
                await reader.read(1000)

    versions = before_each_try(monkeypatch, lambda versions: versions[-1] == 3 or answer != b"")
    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        broker = parse_broker_url(f"127.0.0.1:{server.sockets[0].getsockname()[1]}")
        async with connect(broker, lambda _: None) as session:
            assert (session.version5, versions) == (False, tried)


@given(st.text(max_size=30) | st.from_regex(r"mqtts?://[\w:@\[\]./%]{0,20}", fullmatch=True))
def test_any_url_gives_a_broker_or_a_clear_error(url):
    try:
        assert 0 < parse_broker_url(url).port < 65536
    except ValueError as error:
        assert str(error).startswith(("is no broker address", "holds a password"))


@pytest.mark.parametrize(
    ("url", "whole"), [("pc", "mqtt://pc:1883"), ("mqtts://[::1]", "mqtts://[::1]:8883")]
)
def test_defaults(url, whole):
    assert str(parse_broker_url(url)) == whole


async def test_the_private_names_of_the_libraries_are_where_rigd_looks_for_them(lab):
    lab.start_broker("allow_anonymous true\nmax_packet_size 5000")
    async with connect(parse_broker_url(lab.url), lambda _: None) as session:
        internals = session.internals
        assert (internals.granted.MaximumPacketSize, internals.hung_up) == (5000, False)
        session.send("one", b"", qos=1)
        assert internals.backlog == 1
        await session.subscribe(["two"], 0)
        assert internals.backlog == 0
        internals.discard()
        assert internals.hung_up


async def test_streamed_messages_of_every_length_arrive_whole_and_in_order(lab):
    spy = lab.spy("ü/#")
    sent = [b"x" * size for size in (1, 0, *range(115, 130), *range(16370, 16390))]
    async with connect(parse_broker_url(lab.url), lambda _: None) as session:
        for number, payload in enumerate(sent):
            session.send("ü/a", payload, qos=int(number % 7 == 6))
        await asyncio.to_thread(wait_for, lambda: len(spy.messages) == len(sent))
    assert [message.payload for message in spy.messages] == sent


def test_one_file_alone_uses_them():
    private = re.compile(r"(client|paho)\._[a-z]")
    sources = [
        p
        for top in ("rigd/mqtt", "drivers/mqtt", "rigd/daemon")
        for p in (ROOT / top).rglob("*.py")
    ]
    assert [path.name for path in sources if private.search(path.read_text())] == ["internals.py"]


async def test_each_idle_connection_pings_whatever_became_of_the_others(lab, monkeypatch):
    monkeypatch.setattr("rigd.mqtt.connection.internals._KEEP_ALIVE_EVERY", 0.01)
    lab.start_broker()
    broker = parse_broker_url(lab.url)

    async def until_it_pings(session):
        pinged = asyncio.Event()
        session.internals.paho.on_log = lambda *a: "Sending PINGREQ" in a[-1] and pinged.set()
        session.internals.paho._last_msg_out -= 60
        await asyncio.wait_for(pinged.wait(), 4)

    for _ in range(2):
        async with connect(broker, lambda _: None) as lasting:
            async with connect(broker, lambda _: None) as brief:
                await until_it_pings(brief)
            await until_it_pings(lasting)
        await asyncio.sleep(0.05)
