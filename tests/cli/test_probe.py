"""`rigd probe`, against a device whose registers the test sets."""

import asyncio
import json

import pytest

from tests.drivers.bench import Clock
from tests.drivers.peer import Peer
from tests.support.programs import free_port, rigd

RIG = """
name = "bench"
period = 60.0

[devices.io]
driver = "modbus"
url = "{url}"
timeout = 20.0
watchdog = {{ preset = "wago-750", timeout = 180.0 }}

[actuators.heater]
limits = [0, 10]
safe = 0
io = {{ device = "io", table = "holding", address = 0 }}
"""


@pytest.fixture
async def peer():
    made = Peer(f"tcp://127.0.0.1:{free_port()}", Clock(float))
    await made.plug()
    yield made
    await made.unplug()


async def probe(peer, folder, sensors, *options, code):
    """`sensors` has, by name, the rest of its `io` table and any further keys."""
    text = RIG.format(url=peer.url)
    for name, (io, *keys) in sensors.items():
        io = f'io = {{ device = "io", table = "input", {io} }}'
        text += "\n".join([f"[sensors.{name}]", 'unit = "degC"', io, *keys, ""])
    (folder / "rig.toml").write_text(text)
    done = await asyncio.to_thread(rigd, "probe", folder / "rig.toml", *options, code=code)
    assert all(function <= 4 for _, function, _, _ in peer.requests)
    return done


async def test_it_shows_raw_and_scaled(peer, tmp_path):
    peer.set("input", 0, 0xFFFF)
    sensors = {"cold": ['address = 0, type = "int16", raw = [0, 10], scaled = [0, 1]']}
    done = await probe(peer, tmp_path, sensors, code=0)
    assert done.stdout.splitlines()[1].split() == ["cold", "-1", "(0xFFFF)", "-0.1", "degC", "good"]
    assert done.stderr == ""


async def test_it_suggests_another_byte_order_and_another_address(peer, tmp_path):
    peer.set("input", 0, 0x0000, 0x41CC)
    sensors = {"swapped": ['address = 0, type = "float32"'], "typed": ["address = 30001"]}
    done = await probe(peer, tmp_path, sensors, code=1)
    assert '  with order = "cdab" it would read 25.5 degC\n' in done.stdout
    assert "typed: unit 1 refuses FC 4 at address 30001" in done.stdout
    assert "zero-based: it is likely address = 0" in done.stderr


async def test_json_has_each_kind_of_reading(peer, tmp_path):
    peer.set("input", 0, 0x41CC, 0, 0xCC41, 0, 0, 0xCC41, 0x7FC0, 0, 0x4CBE, 0xBC20, 0, 0x8000)
    sensors = {
        "right": ['address = 0, type = "float32"'],
        "huge": ['address = 2, type = "float32"'],
        "outside": ['address = 2, type = "float32"', "valid = [0, 100]"],
        "tiny": ['address = 4, type = "float32"', "valid = [0, 100]"],
        "nan": ['address = 6, type = "float32"'],
        "large": ['address = 8, type = "float32"', "valid = [0, 1e9]"],
        "loop": ["address = 10, raw = [4000, 20000], scaled = [0, 100]"],
        "broken": ['address = 11, type = "int16", fault_values = [0x8000]'],
    }
    result = json.loads((await probe(peer, tmp_path, sensors, "--json", code=1)).stdout)
    found = result["sensors"]
    assert (result["rig"], result["ok"]) == ("bench", False)
    assert [sensor["quality"] for sensor in found.values()] == [
        *("good", "implausible", "out-of-range", "implausible"),
        *("not-finite", "good", "fault", "fault"),
    ]
    assert (found["right"]["value"], found["right"]["otherwise"]) == (25.5, {})
    assert found["huge"]["otherwise"]['order = "badc"'] == 25.5
    assert found["outside"]["otherwise"]['order = "badc"'] == 25.5
    assert found["tiny"]["otherwise"]['order = "dcba"'] == 25.5
    assert (found["broken"]["value"], found["broken"]["raw"]) == (None, "-32768 (0x8000)")


async def test_one_bad_reply_is_not_a_bad_sensor(peer, tmp_path):
    peer.set("input", 0, 21)
    peer.plan.append(lambda reply, framed: framed(b"\x84\x06"))
    assert "21" in (await probe(peer, tmp_path, {"room": ["address = 0"]}, code=0)).stdout


async def test_an_absent_device_is_named(peer, tmp_path):
    await peer.unplug()
    done = await probe(peer, tmp_path, {"room": ["address = 0"]}, code=1)
    assert f"no connection to {peer.url.removeprefix('tcp://')}: Connection refused" in done.stdout


async def test_it_names_the_keys_that_a_device_needs_and_reads_with_them(peer, tmp_path):
    peer.set("input", 0, 11, 22)
    peer.most_read = 1
    sensors = {"first": ["address = 0"], "second": ["address = 1"]}
    done = await probe(peer, tmp_path, sensors, code=1)
    assert done.stdout.splitlines()[2].split()[:2] == ["second", "22"]
    assert "[devices.io] needs" in done.stdout and "\nmax_read = 1  # " in done.stdout
