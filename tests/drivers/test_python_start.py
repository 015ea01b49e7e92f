"""The start and the restarts of a python device's process."""

import asyncio

import pytest

from tests.drivers import ends
from tests.drivers.bench import described

POWER, SAFE = {"u": {"set": "power"}}, {"u": 0.0}


@pytest.fixture
async def end(lab, bench, monkeypatch):
    made = ends.Python(bench, lab, monkeypatch)
    await made.start()
    return made


async def driver_of(end, **keys):
    section = {"factory": "library:Instrument", "args": [str(end.folder)], "timeout": 3600} | keys
    return await end.bench.open(described("python", section, {"y": {"get": "level"}}, POWER, 60.0))


@pytest.mark.parametrize(
    ("on_connect", "running_on"),
    [
        pytest.param([], False, id="a first read"),
        pytest.param(["note"], False, id="a first read after the set-up"),
        pytest.param(["level"], False, id="the set-up"),
        pytest.param([], True, id="a read as a run-on ends"),
    ],
)
async def test_a_hung_call_gives_way_and_is_made_again(end, on_connect, running_on, monkeypatch):
    monkeypatch.setattr("drivers.bounded._LONGEST", 30.0)
    driver = await driver_of(end, on_connect=on_connect)
    if running_on:
        assert await driver.write({"u": 5.0}, True) == {}
    end.spoil("hang get once")
    reading = asyncio.create_task(driver.read())
    await end.bench.clock.until(lambda: "hang " in end.calls, 0)
    assert await driver.write(SAFE, True) == {}
    assert end.calls[end.calls.index("hang ") + 2] == "power 0.0"
    assert (await reading, driver.faults) == ({"y": 0}, [])


async def test_after_a_crash_a_device_that_takes_no_write_before_its_set_up_gets_safe(end):
    driver = await driver_of(end, factory="library:Locked", on_connect=["unlock"])
    assert await driver.write({"u": 5.0}, False) == {}
    end.spoil("crash get once")
    await driver.read()
    assert (await driver.write(SAFE, True), end.power) == ({}, 0)


LIBRARIES = {
    "plain": "import sys\ndef make(): return {'y': 'asyncio' not in sys.modules}",
    "bound at import": """
import asyncio
LOOP = asyncio.get_event_loop()
async def is_same(): return asyncio.get_running_loop() is LOOP
def make(): return {'y': is_same}
""",
    "bound in the factory": """
def make():
    import asyncio
    loop = asyncio.get_event_loop()
    async def is_same(): return asyncio.get_running_loop() is loop
    return {'y': is_same}
""",
}


@pytest.mark.parametrize("kind", LIBRARIES)
async def test_only_a_library_that_uses_asyncio_pays_for_it(bench, tmp_path, kind):
    (tmp_path / "own.py").write_text(LIBRARIES[kind])
    section = {"factory": "own:make"}
    wired = described("python", section, {"y": {"get": "y"}}, period=60.0, folder=tmp_path)
    assert await (await bench.open(wired)).read() == {"y": 1}
