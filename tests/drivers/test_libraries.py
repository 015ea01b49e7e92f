"""The python driver with libraries as they really behave: PyVISA, asyncio, multiprocessing."""

import asyncio
import contextlib
import os
import shutil
import signal
import textwrap
import tomllib

import psutil
import pytest

from drivers.stream.endpoint import Endpoint
from drivers.stream.listen import listen
from rigd.files.load import make_rig
from rigd.spec.channel import Bad
from tests.drivers.bench import described
from tests.support.programs import ROOT, free_port, is_gone, wait_for

EXAMPLES = ROOT / "docs/examples/devices"


async def driver_of(bench, folder, source, sensors=None, actuators=None, **keys):
    (folder / "own.py").write_text(textwrap.dedent(source))
    keys = {"factory": "own:make", "timeout": 60} | keys
    return await bench.open(described("python", keys, sensors, actuators, 60.0, folder=folder))


@pytest.mark.parametrize("wire", ["socket", "serial"])
async def test_a_late_reply_through_pyvisa_swaps_no_sensors(bench, tmp_path, wire):
    """The instrument answers in order. PyVISA gives up on one reply, which then comes."""
    truth, owed, port, slow = {"a": 1.5, "b": 2.5}, [], free_port(), False

    def greet(send):
        def hear(data):
            nonlocal slow
            for query in data.decode().split():
                reply = f"{truth[query[0]]}\n".encode()
                owed.append(lambda reply=reply: send(reply))
                while owed and not slow:
                    owed.pop(0)()
                slow = False

        return hear

    at, name = Endpoint("text", "127.0.0.1", port), f"TCPIP::127.0.0.1::{port}::SOCKET"
    if wire == "serial":
        at, name = Endpoint("text", path=f"{tmp_path}/tty"), f"ASRL{tmp_path}/tty::INSTR"
    await listen(at, greet, bench.stack)
    opening = {"resource_name": name, "read_termination": "\n", "timeout": 1000}
    keys = {"factory": "pyvisa:ResourceManager", "args": ["@py"]}
    keys["via"] = {"get": "open_resource", "args": opening}
    sensors = {name: {"get": "query", "args": [f"{name}?"]} for name in truth}
    driver = await driver_of(bench, tmp_path, "", sensors, **keys)
    assert await driver.read() == truth
    slow, reading = True, asyncio.create_task(driver.read())
    await bench.clock.until(lambda: owed, 0)
    if wire == "serial":  # The port outlasts the object, so the reply must come while it rests.
        await bench.clock.until(lambda: driver._child.starting, 0)
        owed.pop()()
    first = await reading
    assert "VI_ERROR_TMO" in first["a"].detail and first["b"] == 2.5
    assert [await driver.read() for _ in range(3)] == [truth] * 3


async def test_a_reply_that_outlasts_the_new_object_on_a_serial_port_is_discarded(bench, tmp_path):
    wires = []

    def greet(send):
        wires.append(send)
        return lambda data: send(b"1.5\n")

    await listen(Endpoint("text", path=f"{tmp_path}/tty"), greet, bench.stack)
    opening = {"resource_name": f"ASRL{tmp_path}/tty::INSTR", "read_termination": "\n"}
    keys = {"factory": "pyvisa:ResourceManager", "args": ["@py"]}
    keys["via"] = {"get": "open_resource", "args": opening | {"timeout": 30_000}}
    driver = await driver_of(bench, tmp_path, "", {"a": {"get": "query", "args": ["a?"]}}, **keys)
    wires[0](b"99\n")
    await asyncio.sleep(0.1)
    assert await driver.read() == {"a": 1.5}


#: It flushes nothing before a question, and neither does PyMeasure.
METER = """
    import serial
    class make:
        cached = 7
        def __init__(self, url): self.port = serial.serial_for_url(url, timeout=1)
        def ask(self, query):
            self.port.write(query.encode() + b"\\n")
            return self.port.readline()
"""


@pytest.mark.parametrize("wire", ["serial", "terminal server"])
async def test_a_reply_that_comes_after_the_new_objects_question_swaps_no_sensors(
    bench, tmp_path, wire
):
    truth, owed, port, busy = {"a": 1.5, "b": 2.5}, [], free_port(), False

    def greet(send):
        def hear(data):
            nonlocal busy
            owed.extend(f"{truth[query]}\n".encode() for query in data.decode().split())
            if not busy:
                send(b"".join(owed))
                owed.clear()
            busy = False

        return hear

    at, url = Endpoint("text", "127.0.0.1", port), f"socket://127.0.0.1:{port}"
    if wire == "serial":
        at = Endpoint("text", path=(url := f"{tmp_path}/tty"))
    await listen(at, greet, bench.stack)
    sensors = {"a": {"get": "ask", "args": ["a"]}, "c": {"get": "cached"}}
    sensors["b"] = {"get": "ask", "args": ["b"]}
    driver = await driver_of(bench, tmp_path, METER, sensors, args=[url])
    right = truth | {"c": 7}
    assert await driver.read() == right
    busy = True
    samples = [await driver.read() for _ in range(4)]
    good = [(n, y) for sample in samples for n, y in sample.items() if not isinstance(y, Bad)]
    assert set(good) == set(right.items())
    assert samples[-1] == right


async def test_an_empty_reply_counts_as_a_time_out(bench, tmp_path):
    source = """
        import os
        class make:
            replies = [b"7"] if os.path.exists("made") else [b"", b"99"]
            open("made", "w").close()
            def ask(self): return self.replies.pop(0)
    """
    driver = await driver_of(bench, tmp_path, source, {"y": {"get": "ask"}})
    assert isinstance((await driver.read())["y"], Bad) and await driver.read() == {"y": 7}


ASYNC = """
    import asyncio, concurrent.futures, os

    class Plug:
        def __init__(self):
            self.loop, self.state, self.pid = asyncio.get_running_loop(), 0, os.getpid()
            self.task = asyncio.create_task(self.keep_alive())
        async def keep_alive(self):
            while True:
                with open(f"beats-{self.pid}", "a") as beats: beats.write(".")
                await asyncio.sleep(0.001)
        async def switch(self, value):
            await asyncio.sleep(0.001)
            assert asyncio.get_running_loop() is self.loop
            self.state = value
        def later(self, value): return asyncio.ensure_future(self.switch(value))
        def threaded(self, value):
            return concurrent.futures.ThreadPoolExecutor().submit(setattr, self, "state", value)
        def blocking(self, value): asyncio.get_event_loop().run_until_complete(self.switch(value))
        async def refuse(self, value): raise OSError("no route")
        def lazy(self, value): self.state = yield
        async def get(self): return {"on": self.state}
        async def itself(self): return self
        nested = property(itself, switch)

    async def make(): return Plug()
"""


@pytest.mark.parametrize("factory", ["own:make", "own:Plug"])
async def test_coroutines_are_awaited_on_one_loop_that_runs_between_calls(bench, tmp_path, factory):
    sensors = {"on": {"get": "nested.get", "field": "on"}, "pid": {"get": "pid"}}
    for way in ("switch", "later", "threaded", "blocking", "nested"):
        outputs = {"u": {"set": way}}
        driver = await driver_of(bench, tmp_path, ASYNC, sensors, outputs, factory=factory)
        assert await driver.write({"u": 5.0}, False) == {} and (await driver.read())["on"] == 5
    beats = tmp_path / f"beats-{(await driver.read())['pid']:.0f}"
    before = beats.stat().st_size
    await bench.clock.until(lambda: beats.stat().st_size > before + 10, 0)


@pytest.mark.parametrize(("setter", "cause"), [("refuse", "no route"), ("lazy", "generator")])
async def test_a_setter_that_has_not_run_confirms_nothing(bench, tmp_path, setter, cause):
    driver = await driver_of(bench, tmp_path, ASYNC, None, {"u": {"set": setter}})
    assert cause in (await driver.write({"u": 1.0}, False))["u"]


HELPERS = """
import multiprocessing, os, signal, subprocess, time

def pwm():
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    open(f"helper-{os.getpid()}", "w").close()
    time.sleep(600)

class Board:
    level = power = 0.0
    def __init__(self, which):
        for method in ("fork", "spawn"):
            multiprocessing.get_context(method).Process(target=pwm).start()
        apart = subprocess.Popen(["sleep", "600"], start_new_session=True)
        open(f"helper-{apart.pid}", "w").close()
        if not os.fork():  # A daemon, which has left both its session and its parent.
            os.setsid()
            os.fork() or pwm()
            os._exit(0)
"""


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_no_descendant_outlives_rigd(lab, number):
    (lab.folder / "own.py").write_text(HELPERS)
    power = {"limits": [0, 1], "safe": 0, "io": {"device": "io", "set": "power"}}
    data = {
        "name": "helpers",
        "period": 0.5,
        "devices": {"io": {"driver": "python", "factory": "own:Board", "args": [str(lab.folder)]}},
        "sensors": {"level": {"io": {"device": "io", "get": "level"}}},
        "actuators": {"power": power},
    }
    daemon = lab.launch(data, sim=False)
    wait_for(lambda: len([*lab.folder.glob("helper-*")]) == 4, what=lambda: daemon.stderr)
    helpers = [psutil.Process(int(path.name[7:])) for path in lab.folder.glob("helper-*")]
    try:
        daemon.end(number)
        wait_for(lambda: all(map(is_gone, helpers)), 10)
    finally:
        for helper in helpers:
            with contextlib.suppress(psutil.NoSuchProcess):
                helper.kill()


async def example(bench, folder, name, **keys):
    shutil.copy(EXAMPLES / f"{name}.py", folder)
    data = tomllib.loads((EXAMPLES / f"{name}.toml").read_text())
    next(iter(data["devices"].values())).update(keys, timeout=60)
    rig = make_rig(data | {"period": 60.0}, str(folder / "rig.toml"))
    return await bench.open(next(iter(rig.devices.values())))


async def test_the_binary_example_speaks_the_frames_of_its_manual(bench, tmp_path):
    """All but the reply about the set-point are printed in appendix B of the RTE's manual."""
    frames = {
        "ca 00 01 20 00 de": "ca 00 01 20 03 11 ff 97 34",
        "ca 00 01 f0 02 01 2c df": "ca 00 01 f0 03 11 01 2c cd",
        "ca 00 01 70 00 8e": "ca 00 01 70 03 11 01 2c 4d",
    }

    def greet(send):
        return lambda data: send(bytes.fromhex(frames[data.hex(" ")]))

    await listen(Endpoint("text", path=f"{tmp_path}/tty"), greet, bench.stack)
    driver = await example(bench, tmp_path, "neslab", args=[f"{tmp_path}/tty", 30])
    assert await driver.read() == {"temperature": -10.5}
    assert await driver.write({"target": 30.0}, False) == {}
    frames["ca 00 01 20 00 de"] = "ca 00 01 20 03 11 ff 96 34"
    assert "bad reply" in (await driver.read())["temperature"].detail


I2C = """
import ctypes, pathlib, smbus2.smbus2 as library
from sht31 import Probe

def ioctl(fd, request, argument, asked=[]):
    "The kernel's part, and a chip at 0x44 that has a result only after its command."
    for message in argument.msgs[: argument.nmsgs] if request == library.I2C_RDWR else ():
        if message.addr != 0x44 or (message.flags and asked.pop() != b"\\x24\\x00"):
            raise OSError(121, "Remote I/O error")
        if message.flags:
            ctypes.memmove(message.buf, pathlib.Path("i2c").read_bytes(), message.len)
        else:
            asked.append(bytes(message))

library.ioctl = ioctl
"""


async def test_the_i2c_example_reads_through_smbus2_and_checks_its_crc(bench, tmp_path):
    """Sensirion's example has the CRC 0x92 for 0xBEEF."""
    (tmp_path / "kernel.py").write_text(I2C)
    (bus := tmp_path / "i2c").write_bytes(bytes.fromhex("be ef 92 be ef 92"))
    keys = {"factory": "kernel:Probe", "args": {"bus": os.fspath(bus)}}
    driver = await example(bench, tmp_path, "sht31", **keys)
    assert await driver.read() == pytest.approx({"temperature": 85.52, "humidity": 74.58}, abs=0.01)
    bus.write_bytes(bytes.fromhex("be ef 92 be ee 92"))
    assert "bad checksum" in (await driver.read())["humidity"].detail
