"""The mqtt driver on Mosquitto, against imitations of four firmwares."""

import asyncio
import json
import math

import pytest

from drivers.channel import HELD, Bad
from drivers.mqtt import reports
from drivers.mqtt.output import Output
from rigd.core.core import Core
from rigd.files.load import make_rig
from tests.drivers import ends
from tests.drivers.bench import described
from tests.support.plug import FIRMWARES

SENSOR = {"y": {"topic": "tele/plug/SENSOR", "field": "DS18B20.Temperature"}}


@pytest.fixture
async def end(request, lab, bench, monkeypatch):
    made = ends.Mqtt(bench, lab, monkeypatch)
    made.firmware = getattr(request, "param", "tasmota")
    await made.start()
    return made


async def driver_of(end, **keys):
    section = {"url": end.lab.url, "timeout": 30, "repeat": 0} | keys
    return await end.bench.open(described("mqtt", section, SENSOR, {"u": end.plug.io}, 0.1))


async def reading(end, driver, wanted):
    async def has_come():
        found = (await driver.read())["y"]
        return found == wanted or (isinstance(found, Bad) and str(wanted) in found.detail)

    await end.bench.clock.until(has_come, 0)


@pytest.mark.parametrize("end", FIRMWARES, indirect=True)
async def test_each_firmware_is_switched_corrected_and_missed(end):
    driver, plug, clock = await driver_of(end), end.plug, end.bench.clock
    for value in (0, 0, 1, 1, 1, 0, 1):
        assert await driver.write({"u": value}, not value) == {} and plug.on == value
    plug.lose = 2
    assert await driver.write({"u": 0}, True) == {} and not plug.on

    async def is_corrected():
        await driver.write({"u": 0}, True)
        return not plug.on

    plug.press(True)
    await clock.until(is_corrected, 0)
    assert await driver.write({"u": 1}, False) == {}
    await asyncio.to_thread(plug.close)
    await clock.until(lambda: clock.hurry(driver.write({"u": 1}, False), 1))
    assert "offline" in (await clock.hurry(driver.write({"u": 0}, True), 1))["u"]
    plug.heard.clear()
    await asyncio.to_thread(plug.connect)
    assert await driver.write({"u": 0}, True) == {} and not plug.on
    assert all(message.qos == 0 and not message.retain for message in plug.heard)


async def test_what_the_broker_has_retained_is_no_reading_and_no_confirmation(end):
    plug, spy = end.plug, end.lab.spy("tele/plug/SENSOR")
    plug.deaf, plug.temperature = True, 20
    plug.publish("stat/plug/POWER", "OFF", retain=True)
    plug.sense(retain=True)
    await end.bench.clock.until(lambda: spy.messages, 0)
    spy.close()
    driver = await driver_of(end)
    await reading(end, driver, "only a retained message")
    assert "no report" in (await end.bench.clock.hurry(driver.write({"u": 0}, True), 1))["u"]
    plug.sense(retain=True)
    await reading(end, driver, 20)
    assert await driver.read() == {"y": HELD}


async def test_it_returns_with_the_broker_and_sets_the_device_up_again(end):
    set_up = [{"topic": "cmnd/plug/PulseTime", "payload": "130"}]
    driver, clock = await driver_of(end, on_connect=set_up), end.bench.clock
    assert await driver.write({"u": 1}, False) == {}
    await clock.until(lambda: end.plug.pulse_time == 30, 0)
    await asyncio.to_thread(end.lab.broker.end)
    await reading(end, driver, "broker")
    assert "broker" in (await driver.write({"u": 0}, True))["u"]
    end.plug.pulse_time = None
    await asyncio.to_thread(end.lab.start_broker)

    async def is_back():
        return not await driver.write({"u": 0}, True) and end.plug.pulse_time == 30

    await clock.until(is_back, 0.002)
    assert not end.plug.on


def output(**io):
    point = {"topic": "x/set", "confirm": "x/state", **io}
    return Output(described("mqtt", {}, None, {"u": point}).actuators["u"], 1.0)


def test_a_late_report_does_not_confirm_a_later_command():
    switch = output(payloads=["OFF", "ON"], on_change=False)
    for t, value in enumerate((0, 1, 0)):
        switch.sent(value, t / 10)
    for report, confirmed in ((b"OFF", False), (b"ON", False), (b"OFF", True)):
        switch.reported(report, False)
        assert (switch.objection(0.3, None) is None) == confirmed


def test_an_unknown_device_that_has_answered_repeats_must_go_on_doing_so():
    switch = output(payloads=["0", "1"])
    for t in range(12):
        switch.sent(1, t)
        switch.passed_on(b"1")
        if t < 6:
            switch.reported(b"1", False)
        assert (switch.objection(t + 0.1, None) is None) == (t < 7)


def test_a_number_is_confirmed_by_its_field():
    dimmer = output(send='{"brightness": {:d}}', field="light.level")
    dimmer.sent(40, 0)
    for report, confirmed in (
        (b'{"light":{"level":41}}', False),
        (b'{"light":{"level":40}}', True),
    ):
        dimmer.reported(report, False)
        assert (dimmer.objection(0.1, None) is None) == confirmed


@pytest.mark.parametrize(
    ("payload", "field", "result"),
    [
        (b"21.5", None, 21.5),
        (b"ON", None, 1),
        (b'{"a":{"b":[1,2.5e1]}}', "a.b.1", 25),
        (b'{"temp.in":"21.5"}', "temp.in", 21.5),
        (b'{"output":false}', "output", 0),
        (b'{"other":1}', "t", None),
        (b"", None, None),
        (b"nan", None, Bad),
        (b"None", None, Bad),
        (b'{"t":null}', "t", Bad),
        (b'{"t":NaN}', "t", Bad),
        (b'{"t":1e999}', "t", Bad),
        (b'{"t":1}', None, Bad),
        (b'{"t":2', "t", Bad),
        (b"[" * 60_000, "t", Bad),
        (b"1" * 70_000, None, Bad),
    ],
    ids=lambda value: str(value)[:20],
)
def test_reports(payload, field, result):
    found = reports.item(payload, field)
    found = reports.number(found) if isinstance(found, str) else found
    assert isinstance(found, Bad) if result is Bad else getattr(found, "value", None) == result


@pytest.mark.parametrize(
    ("keys", "seconds"), [({"every": 10}, 30), ({"stale_after": 12}, 12), ({}, 3)]
)
def test_a_report_holds_until_it_is_stale_and_the_rig_then_trips(keys, seconds):
    rig = make_rig({
        "name": "rig", "period": 1.0, "devices": {"io": {"driver": "mqtt"}},
        "sensors": {"y": {"io": {"device": "io", "topic": "y"}, **keys}},
        "actuators": {"u": {"limits": [0, 1], "safe": 0}},
        "interlocks": {"hot": {"sensor": "y", "above": 50}},
    })  # fmt: skip
    core, tripped_at = Core(rig, {"mode": "manual"}), math.inf
    for tick in range(60):
        sample = core.step(tick, {"y": 20.0 if tick in (0, 2) else HELD})
        core.written({})
        if sample.mode == "tripped":
            tripped_at = min(tripped_at, tick)
        else:
            assert sample.values == {"y": 20}
    assert tripped_at == 2 + seconds + 1


async def test_a_flood_gives_bad_readings_while_it_lasts_and_the_switch_still_obeys(end):
    driver, topic = await driver_of(end), SENSOR["y"]["topic"]
    large = json.dumps({"DS18B20": {"Temperature": 5}, "padding": "x" * 60_000})

    async def is_flooded():
        for _ in range(20):
            end.plug.paho.publish(topic, large)
        await asyncio.sleep(0.02)
        return "1 MB a second" in getattr((await driver.read())["y"], "detail", "")

    await end.bench.clock.until(is_flooded, 0)
    assert await driver.write({"u": 0}, True) == {}
    end.bench.clock.skip(2)
    end.plug.paho.publish(topic, large.replace("5", "6"))
    await reading(end, driver, 6)
