"""The python driver, with real child processes."""

import asyncio
import contextlib
import shutil
import signal
import sys
import time
from pathlib import Path

import psutil
import pytest

from drivers.protocol import Refusal
from drivers.python.driver import PythonDriver
from rigd.spec.channel import Bad
from tests.drivers import ends
from tests.drivers.bench import described
from tests.support.programs import rigd, wait_for

LIBRARY = Path(__file__).with_name("library.py")


@pytest.fixture
async def end(lab, bench, monkeypatch):
    made = ends.Python(bench, lab, monkeypatch)
    await made.start()
    return made


async def driver_of(end, sensors=None, actuators=None, **keys):
    section = {"factory": "library:Instrument", "args": [str(end.folder)], "timeout": 60} | keys
    return await end.bench.open(described("python", section, sensors, actuators, 60.0))


def gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def pids(end, what="made"):
    return [int(call.split()[1]) for call in end.calls if call.startswith(what)]


async def test_what_a_sensor_may_be(end):
    end.level = 4.5
    results = {
        "text": ("+1.5E+00\n", None, 1.5),
        "truth": (True, None, 1),
        "item": ([7, 8], 2, 8),
        "key": ({"t": 3}, "t", 3),
        "column": ("1,2.5", 2, 2.5),
        "error": ('-113,"Undefined header"', None, None),
        "overload": (9.9e37, None, None),
        "list": ([7, 8], None, None),
        "long": ("1" * 5000, None, None),
    }
    sensors = {
        name: {"get": "give", "args": [result], **({"field": field} if field else {})}
        for name, (result, field, _) in results.items()
    }
    sensors |= {"dotted": {"get": "channels.1.channels.main.level"}, "typo": {"get": "levle"}}
    found = await (await driver_of(end, sensors)).read()
    assert found.pop("dotted") == 4.5 and "no attribute 'levle'" in found.pop("typo").detail
    assert {n: None if isinstance(y, Bad) else y for n, y in found.items()} == {
        name: value for name, (*_, value) in results.items()
    }


@pytest.mark.parametrize(
    ("io", "call"),
    [
        ({"set": "power", "type": "int"}, "power 1"),
        ({"set": "channels.main.power", "type": "bool", "read_back": "power"}, "power True"),
        ({"set": "note", "args": [2]}, "note (2, 1.0) {}"),
        ({"set": "note", "args": {"pin": 3, "volts": "{}"}}, "note () {'pin': 3, 'volts': 1.0}"),
        ({"set": "note", "args": ["VOLT {:.2f}"]}, "note ('VOLT 1.00',) {}"),
        ({"set": "note", "args": ["OUTP {}"], "payloads": ["OFF", "ON"]}, "note ('OUTP ON',) {}"),
    ],
)
async def test_what_an_actuator_may_be(end, io, call):
    assert await (await driver_of(end, None, {"u": io})).write({"u": 1.0}, False) == {}
    assert end.calls[-1] == call


async def test_a_misspelt_attribute_and_a_wrong_read_back_fail(end):
    outputs = {
        "typo": {"set": "powre"},
        "plain": {"set": "plain", "read_back": "plain"},
        "stuck": {"set": "power", "read_back": {"get": "give", "args": [0.0]}},
    }
    failures = await (await driver_of(end, None, outputs)).write(dict.fromkeys(outputs, 5.0), False)
    assert failures.keys() == {"typo", "stuck"}
    assert all(isinstance(why, Refusal) for why in failures.values())


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"factory": "no_such_library:Thing"}, "No module named 'no_such_library'"),
        ({"args": {"port": 1}}, "unexpected keyword argument 'port'"),
        ({"python": "/no/python"}, "cannot be started"),
        ({"factory": "os:_exit", "args": [4]}, "exited with 4"),
    ],
)
async def test_what_cannot_be_made_is_named(end, keys, cause):
    driver = await driver_of(end, {"y": {"get": "level"}}, **keys)
    assert cause in (await driver.read())["y"].detail


async def test_another_interpreter_finds_a_module_beside_the_rig_file(end):
    shutil.copy(LIBRARY, end.folder / "own.py")
    section = {"factory": "own:Instrument", "args": ["."], "python": sys._base_executable}
    wired = described("python", section, {"y": {"get": "level"}}, period=60.0, folder=end.folder)
    assert await (await end.bench.open(wired)).read() == {"y": 0}


@pytest.mark.parametrize("where", ["get", "set"])
@pytest.mark.parametrize("fault", ["hang", "crash", "exit"])
async def test_a_fresh_child_writes_the_safe_values_first_and_the_rig_trips(end, fault, where):
    driver = await driver_of(end, {"y": {"get": "level"}}, {"u": {"set": "power"}})
    assert await driver.write({"u": 5.0}, False) == {}
    end.spoil(f"{fault} {where} once")
    call = asyncio.create_task(driver.read() if where == "get" else driver.write({"u": 6.0}, False))
    await end.bench.clock.until(lambda: f"{fault} " in end.calls, 0)
    await end.bench.clock.until(lambda: driver.faults, 1.0 * (fault == "hang"))
    assert await call and "a fresh one" in driver.faults[0]
    assert await driver.write({"u": 7.0}, False) and isinstance((await driver.read())["y"], Bad)
    assert await driver.write({"u": 0.0}, True) == {}
    assert end.calls[-2:] == [f"made {pids(end)[1]}", "power 0.0"] and gone(pids(end)[0])
    assert await driver.read() == {"y": 0}


async def test_a_safe_value_does_not_wait_out_a_long_timeout(end):
    driver = await driver_of(end, {"y": {"get": "level"}}, {"u": {"set": "power"}}, timeout=3600)
    await driver.write({"u": 5.0}, False)
    end.spoil("hang get")
    reading = asyncio.create_task(driver.read())
    await end.bench.clock.until(lambda: "hang " in end.calls, 0)
    safe = asyncio.create_task(driver.write({"u": 0.0}, True))
    await end.bench.clock.until(lambda: end.power == 0, 0)
    await asyncio.wait([reading, safe])


@pytest.mark.parametrize(
    ("earlier", "fault"),
    [
        pytest.param([], "raise set", id="left on by an earlier run"),
        pytest.param([], "raise make", id="left on, and the factory fails"),
        pytest.param([(5.0, False), (5.0, True)], "raise set", id="at the end of a run-on"),
    ],
)
async def test_no_back_off_delays_a_safe_value(lab, monkeypatch, earlier, fault):
    """In real time. After five failures, a back-off would last 4 s."""
    end = ends.Python(None, lab, monkeypatch)
    await end.start()
    end.spoil("" if earlier else fault)
    section = {"factory": "library:Instrument", "args": [str(end.folder)]}
    driver = PythonDriver(described("python", section, None, {"u": {"set": "power"}}, 60.0), {})
    async with asyncio.timeout(60), contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(driver.close)
        await driver.open()
        for value, safe in earlier:
            assert await driver.write({"u": value}, safe) == {}
        end.spoil(fault)
        while end.calls.count("raise ") < 5:
            assert await driver.write({"u": 0.0}, True)
            await asyncio.sleep(0.05)
        end.spoil("")
        mended = time.monotonic()
        while end.power != 0:
            await driver.write({"u": 0.0}, True)
            await asyncio.sleep(0.05)
        assert time.monotonic() - mended < 2


async def test_a_device_that_has_confirmed_its_safe_values_is_backed_off(end):
    driver, clock = await driver_of(end, None, {"u": {"set": "power"}}), end.bench.clock
    assert await driver.write({"u": 0.0}, True) == {}
    end.spoil("raise set")
    began = clock()
    for _ in range(5):
        assert await clock.hurry(driver.write({"u": 0.0}, True))
    assert clock() - began > 3


async def test_a_call_that_is_known_to_be_slow_is_waited_for(end):
    slow = {"y": {"get": "slowly", "args": [0.5]}}
    driver, clock = await driver_of(end, slow, {"u": {"set": "power"}}), end.bench.clock
    await driver.write({"u": 5.0}, False)
    first = asyncio.create_task(driver.read())
    await clock.until(lambda: driver._child._limit, 0)
    clock.skip(1.5)  # So the next call is no slower than this one, even on a busy machine.
    assert await first == {"y": 0.5}
    reading = asyncio.create_task(driver.read())
    await clock.until(lambda: driver._child._limit, 0)
    assert await driver.write({"u": 0.0}, True) == {} and await reading == {"y": 0.5}
    assert len(pids(end)) == 1


async def test_after_a_call_raises_only_a_new_object_is_read(end):
    driver = await driver_of(end, {"y": {"get": "level"}}, on_connect=["note"])
    end.spoil("raise get once")
    assert "the port has gone" in (await driver.read())["y"].detail
    assert await driver.read() == {"y": 0} and not driver.faults
    assert [call.split()[0] for call in end.calls] == ["made", "note", "raise", "made", "note"]


async def test_a_harmless_error_and_a_misspelt_name_keep_the_object(end):
    sensors = {"y": {"get": "level"}, "typo": {"get": "levle"}}
    driver = await driver_of(end, sensors, harmless_errors=["OSError"])
    end.spoil("raise get once")
    assert isinstance((await driver.read())["y"], Bad)
    assert (await driver.read())["y"] == 0 and len(pids(end)) == 1


@pytest.mark.parametrize("set_up", [[], ["note"]])
async def test_a_sensor_that_always_raises_spares_the_other_channels(end, set_up):
    sensors = {"broken": {"get": "level"}, "y": {"get": "give", "args": [2]}}
    driver = await driver_of(end, sensors, {"u": {"set": "power"}}, on_connect=set_up)
    end.spoil("raise get")
    for value in range(12):
        found = await driver.read()
        assert found["y"] == 2 and "the port has gone" in found["broken"].detail
        assert await driver.write({"u": value}, False) == {} and end.power == value
        end.bench.clock.skip(3)
    assert len(pids(end)) <= 6


async def test_a_watchdog_call_that_keeps_failing_trips_the_rig(end):
    driver = await driver_of(end, None, {"u": {"set": "power"}}, watchdog="kikc")
    for _ in range(4):
        assert not driver.faults and await driver.write({"u": 1}, False) == {}
        await driver.feed()
    assert "`watchdog` call fails" in driver.faults[0]


@pytest.mark.parametrize(
    ("args", "call"),
    [
        (["{u}", "{v}"], "note (2.5, True) {}"),
        ([7, ["{v}", "{u}"]], "note (7, [True, 2.5]) {}"),
        ({"heat": "{u}", "fan": "{v}"}, "note () {'heat': 2.5, 'fan': True}"),
        (["SET {u:.2f},{v:d}"], "note ('SET 2.50,1',) {}"),
    ],
)
async def test_several_actuators_go_out_in_one_call(end, args, call):
    driver = await driver_of(end, None, {"u": {"set": "note", "args": args}, "v": {"type": "bool"}})
    assert await driver.write({"u": 2.5, "v": 1.0}, False) == {} and end.calls[1:] == [call]


async def test_the_watchdog_the_stop_and_the_librarys_helpers(end):
    calls = {
        "watchdog": {"get": "note", "args": ["fed"]},
        "on_stop": [{"set": "power", "value": 3}],
    }
    driver = await driver_of(end, {"y": {"get": "level"}}, on_connect=["start_helper"], **calls)
    await driver.feed()
    await driver.read()
    await driver.release()
    assert "note ('fed',) {}" in end.calls and end.power == 3
    await driver.close()
    await end.bench.clock.until(lambda: gone(pids(end, "helper")[0]) and gone(pids(end)[0]), 0)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_no_child_outlives_rigd_and_only_a_run_imports(lab, number):
    shutil.copy(LIBRARY, lab.folder)
    end = ends.Python(None, lab, None)
    end.level = 0
    data = end.data() | {
        "plant": {"type": "linear", "paths": [{"input": "power", "output": "level"}]}
    }
    data["devices"]["io"]["timeout"] = 3600
    rigd("check", lab.write(data))
    rigd("sim", lab.write(data), "--scenario", lab.write({"duration": 2}, "scenario"))
    assert not (lab.folder / "calls").exists()
    daemon = lab.launch(data, sim=False)
    wait_for(lambda: end.power == 0, what=lambda: daemon.stderr)
    end.spoil("hang get")
    wait_for(lambda: "hang " in end.calls)
    daemon.end(number)
    wait_for(lambda: all(map(gone, pids(end))))
    assert "talks" not in daemon.stdout + daemon.stderr
