"""The text driver against scripted instruments, over TCP in virtual time."""

import asyncio
import contextlib
import functools
import random
import time

import pytest

from drivers.protocol import Refusal
from drivers.stream.listen import listen
from drivers.text.driver import TextDriver
from rigd.spec.channel import Bad
from tests.drivers.bench import described
from tests.support.programs import free_port
from tests.support.virtual import in_virtual_time

TWO = {"a": {"ask": "A?"}, "b": {"ask": "B?"}}
CHECKED = {"u": {"send": "U {:.1f}", "read_back": "U?"}}


class Script:
    """An instrument with a register for each letter. `X?` reads it, and `X 5` sets it.

    `quirk` takes a message and its usual reply, and gives (delay, line) for each line to send.
    """

    def __init__(self, stack):
        self.stack, self.url, self._shared = stack, f"tcp://127.0.0.1:{free_port()}", {}
        self.values, self.heard = {"A": 1.5, "B": 2.5, "U": 9.0, "V": 9.0}, []
        self.quirk, self.in_order, self._free = self.usual, True, 0.0
        self._listening, self.send = None, lambda _: None

    @staticmethod
    def usual(message, reply):
        return [(0.02, reply)] if reply else []

    async def plug(self, endpoint):
        self._listening = await self.stack.enter_async_context(contextlib.AsyncExitStack())
        await listen(endpoint, self._greet, self._listening)

    async def unplug(self):
        await self._listening.aclose()

    def _greet(self, send):
        self.send = send
        return lambda data: [self._hear(line) for line in data.decode().splitlines()]

    def _hear(self, message):
        self.heard.append((time.monotonic(), message))
        name, _, value = message.partition(" ")
        if value and name in self.values:
            self.values[name] = float(value)
        reply = str(self.values.get(name[:-1], "")) if name.endswith("?") else ""
        start = max(time.monotonic(), self._free * self.in_order)
        for delay, line in self.quirk(message, reply):
            self._free = start + delay
            data = line if isinstance(line, bytes) else f"{line}\r\n".encode()
            asyncio.get_running_loop().call_at(self._free, lambda data=data: self.send(data))

    @property
    def messages(self):
        return [message for _, message in self.heard]

    async def driver(self, sensors=None, actuators=None, **keys):
        wired = described("text", {"url": self.url, **keys}, sensors, actuators)
        if not self._listening:
            await self.plug(wired.params.endpoint)
        driver = TextDriver(wired, self._shared)
        self.stack.push_async_callback(driver.close)
        await driver.open()
        return driver


def virtual(test):
    @functools.wraps(test)
    def run(device, **arguments):
        async def scripted():
            async with contextlib.AsyncExitStack() as stack:
                await test(Script(stack), **arguments)

        in_virtual_time(scripted())

    return run


@pytest.fixture
def device():
    """`virtual` puts the real one in its place, inside its own event loop."""


async def sample(*drivers, write=None):
    """One period. Returns the readings, and with them why any write failed."""
    began, found = time.monotonic(), {}
    for part in await asyncio.gather(*(driver.read() for driver in drivers)):
        found |= part
    own = [(d, {n: write[n] for n in d.device.actuators}) for d in drivers if write]
    for part in await asyncio.gather(*(d.write(values, False) for d, values in own if values)):
        found |= part
    await asyncio.gather(*(driver.feed() for driver in drivers))
    assert time.monotonic() - began < 0.95
    await asyncio.sleep(began + 1 - time.monotonic())
    return found


GOOD = {"a": 1.5, "b": 2.5}


@virtual
async def test_sensors_with_one_query_share_it(device):
    device.values["A"] = "A +014.62 +021.89 N2"
    driver = await device.driver({"p": {"ask": "A?"}, "t": {"ask": "A?", "field": 3}})
    await sample(driver)
    device.heard.clear()
    assert await sample(driver) == {"p": 14.62, "t": 21.89} and device.messages == ["A?"]


QUIRKS = {
    "answers writes with an empty line": lambda m, r: [(0.02, r)],
    "answers writes with OK": lambda m, r: [(0.02, r or "OK")],
    "answers writes with a number": lambda m, r: [(0.02, r or "77.0")],
    "echoes": lambda m, r: [(0.001, m), *([(0.02, r)] if r else [])],
    "sends byte by byte": lambda m, r: [
        (0.002 * i, bytes([c])) for i, c in enumerate(f"{r}\n".encode(), 1)
    ],
    "is slow": lambda m, r: [(0.2, r)] if r else [],
}


@pytest.mark.parametrize("quirk", QUIRKS)
@virtual
async def test_harmless_quirks_need_no_key(device, quirk):
    device.quirk = QUIRKS[quirk]
    driver = await device.driver(TWO, CHECKED, on_connect=["REMOTE"], watchdog="WD")
    await sample(driver, write={"u": 0})
    await sample(driver, write={"u": 0})
    for value in range(1, 9):
        assert await sample(driver, write={"u": value}) == GOOD and device.values["U"] == value


@virtual
async def test_a_second_line_for_each_reply_needs_ignore(device):
    device.quirk = lambda m, r: [(0.02, r), (0.03, "*OK")]
    found = await sample(await device.driver(TWO))
    assert all("`ignore`" in reading.detail for reading in found.values())
    await asyncio.sleep(1)
    assert await sample(await device.driver(TWO, ignore=r"\*OK")) == GOOD


@pytest.mark.parametrize("lost", ["A?", "B?", "U?", "U 3.0"])
@virtual
async def test_one_lost_message_costs_one_sample(device, lost):
    driver = await device.driver(TWO, CHECKED)
    await sample(driver, write={"u": 1})
    hear, device._hear = (
        device._hear,
        lambda m: setattr(device, "_hear", hear) if m == lost else hear(m),
    )
    assert await sample(driver, write={"u": 3}) != GOOD
    assert await sample(driver, write={"u": 3}) == GOOD and device.values["U"] == 3


@virtual
async def test_a_query_that_is_never_answered_spares_the_others(device):
    driver = await device.driver({"c": {"ask": "C?"}, **TWO})
    found = [await sample(driver) for _ in range(12)]
    assert all(each.items() >= GOOD.items() and "'C?'" in each["c"].detail for each in found[4:])


def tell_samples(device, number):
    device.values |= {"A": 1000.5 + number, "B": 2000.5 + number}
    return {"a": 1000.5 + number, "b": 2000.5 + number}


def assert_true_or_bad(found, truth):
    assert all(isinstance(found[name], Bad) or found[name] == truth[name] for name in truth), found


@pytest.mark.parametrize("in_order", [True, False])
@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize("late", [0.41, 0.6, 0.85, 1.0, 1.02, 1.3, 2.0, 2.6])
@virtual
async def test_a_late_reply_is_never_a_later_answer(device, late, count, in_order):
    driver, left = await device.driver(TWO), iter(range(count))
    await sample(driver)
    device.in_order = in_order
    device.quirk = lambda m, r: [(0.02 if next(left, None) is None else late, r)]
    for number in range(25):
        truth = tell_samples(device, number)
        assert_true_or_bad(found := await sample(driver), truth)
    assert found == truth


@pytest.mark.parametrize("seed", range(30))
@virtual
@pytest.mark.thinned(3)
async def test_any_mix_of_lost_late_and_unasked_lines(device, seed):
    """Not in one sample, though: a line in the place of a lost reply is a reply to any listener."""
    chance = random.Random(seed)
    usual, share = chance.uniform(0.002, 0.1), chance.uniform(0.02, 0.2)

    def quirk(message, reply):
        fault = chance.choice(faults) if chance.random() < share else ""
        if not reply or fault == "lost":
            return []
        if fault == "late":
            return [(chance.uniform(0.4, 2.5), reply)]
        if fault == "cut":
            return [(usual, reply[:2].encode())]
        return [*([(usual * chance.random(), "7.5")] if fault else []), (usual, reply)]

    driver = await device.driver(TWO, CHECKED, on_connect=["REMOTE"] * (seed % 2))
    device.quirk = lambda m, r: [(usual, r)] if r else []
    await sample(driver)
    calm, device.quirk = device.quirk, quirk
    for number in range(60):
        faults = chance.choice([["lost", "late", "cut"], ["unasked"]])
        truth = tell_samples(device, number)
        assert_true_or_bad(found := await sample(driver, write={"u": number}), truth)
        assert "u" in found or device.values["U"] == number
        device.quirk = calm if number > 45 else quirk
    assert found == truth


@pytest.mark.parametrize("gap", [0.003, 0.07, 0.23, 0.39, 0.55, 1.0])
@pytest.mark.parametrize("line", [b"0.0\r\n", b"0" * 3000])
@virtual
async def test_a_device_that_only_babbles_gives_no_reading_and_confirms_nothing(device, gap, line):
    driver = await device.driver(TWO, CHECKED)
    await sample(driver)
    device.quirk = lambda m, r: []

    async def babble():
        while True:
            device.send(line)
            await asyncio.sleep(gap)

    babbling = asyncio.create_task(babble())
    await asyncio.sleep(0.05)
    for _ in range(8):
        found = await sample(driver, write={"u": 0})
        assert isinstance(found["a"], Bad) and isinstance(found["b"], Bad) and found["u"]
    assert await driver.write({"u": -1}, True) and device.values["U"] == -1
    babbling.cancel()
    device.quirk = device.usual
    assert [await sample(driver, write={"u": 0}) for _ in range(10)][-1] == GOOD


@virtual
async def test_a_status_line_now_and_then_costs_nothing(device):
    driver = await device.driver(TWO, CHECKED)
    for number in range(20):
        asyncio.get_running_loop().call_later(0.9 if number % 3 else 0.03, device.send, b"33.3\n")
        assert await sample(driver, write={"u": number}) == GOOD


@virtual
async def test_a_reply_has_a_size_limit(device):
    device.values["A"] = "1." + "0" * 5000
    assert "over 4096 bytes" in (await sample(await device.driver(TWO)))["a"].detail


@pytest.mark.parametrize("key", ["pattern", "error", "ignore", "reply"])
@virtual
async def test_a_pattern_that_takes_for_ever_holds_nothing_up_and_errs_to_safety(device, key):
    slow, device.values["A"] = {key: "^((?:1|11)+)$"}, "1" * 200 + ".5"
    device.quirk = lambda message, reply: [(0.02, device.values["A"])]
    sensor = {"ask": "A?"} | (slow if key == "pattern" else {})
    actuator = {"send": "U {:.1f}", "reply": slow.get("reply", "1")}
    keys = slow if key in ("error", "ignore") else {}
    found = await sample(
        await device.driver({"a": sensor}, {"u": actuator}, **keys), write={"u": 1}
    )
    assert key != "pattern" or "takes over 10 ms; simplify it" in found["a"].detail
    assert bool(found.get("u")) == (key in ("error", "reply"))


@virtual
async def test_a_flood_is_read_at_a_megabyte_a_second_and_safe_values_still_go_out(device):
    driver = await device.driver(TWO, CHECKED)
    await sample(driver)
    began, heard, connection = time.monotonic(), [], driver._wire.connection
    received = connection.link._received
    connection.link._received = lambda data: heard.append(len(data)) or received(data)
    device.send(b"7.0\n" * 2_000_000)
    assert isinstance((await sample(driver))["a"], Bad)
    await driver.write({"u": -1}, True)
    assert device.values["U"] == -1
    assert 1e6 < sum(heard) < 1.1e6 * (1 + time.monotonic() - began)


@pytest.mark.parametrize("delay", [None, 0.5, 0.95, 1.02, 1.6])
@virtual
async def test_a_silent_or_slow_device_costs_its_neighbour_on_the_line_little(device, delay):
    ill = await device.driver({"b": TWO["b"]}, {"v": {"send": "V {:.1f}", "reply": "OK"}})
    well = await device.driver({"a": TWO["a"]}, CHECKED)
    usual = lambda m, r: [(0.02, r or "OK")] if m[:2] != "U " else []  # noqa: E731
    device.quirk, device.in_order = usual, False
    await sample(ill, well)
    device.quirk = lambda m, r: usual(m, r) if m[0] in "AU" else [(delay, r or "OK")] * bool(delay)
    good = 0
    for number in range(30):
        truth = tell_samples(device, number)
        assert_true_or_bad(found := await sample(ill, well, write={"u": number, "v": 1}), truth)
        assert isinstance(found["b"], Bad) and found["v"]
        good += found["a"] == truth["a"] and "u" not in found
    assert good >= 28
    assert await ill.write({"v": 0}, True) and device.values["V"] == 0
    device.quirk = usual
    assert [await sample(ill, well) for _ in range(10)][-1] == truth


@pytest.mark.parametrize(
    ("io", "reply", "confirmed"),
    [
        ({"reply": "OK"}, "OK", True),
        ({"reply": "OK"}, "NOK", False),
        ({"reply": r"[\d.]+"}, "ERR 5", False),
        ({"reply": r"(?P<value>\S+)"}, "12.50", True),
        ({"reply": r"(?P<value>\S+)"}, "10.00", False),
        ({"reply": "^$"}, "", True),
        ({"reply": "U "}, "U 12.5", True),
        ({}, "ERR 5", False),
        ({}, "OK", True),
    ],
)
@virtual
async def test_the_reply_to_a_write_decides(device, io, reply, confirmed):
    device.quirk = lambda m, r: [(0.02, reply)]
    driver = await device.driver(None, {"u": {"send": "U {:.1f}", **io}})
    failures = await driver.write({"u": 12.5}, False)
    assert not failures if confirmed else isinstance(failures["u"], Refusal)


@virtual
async def test_every_safe_value_reaches_a_silent_device_at_once_and_before_its_set_up(device):
    device.quirk = lambda m, r: []
    outputs = CHECKED | {"v": {"send": "V {:.1f}", "read_back": "V?"}}
    driver, began = await device.driver(TWO, outputs, on_connect=["REMOTE"]), time.monotonic()
    assert (await driver.write({"u": 0, "v": 0}, True)).keys() == {"u", "v"}
    assert device.messages[:2] == ["U 0.0", "V 0.0"] and device.heard[1][0] - began < 0.01
    assert "U 0.0" in device.messages[device.messages.index("REMOTE") :]


@virtual
async def test_pauses_are_kept_and_unchanged_values_are_only_checked(device):
    driver = await device.driver(
        TWO, CHECKED, pause=0.03, pause_after_write=0.25, write_on_change=True
    )
    for value in (1, 1, 1, 2, 2):
        assert await sample(driver, write={"u": value}) == GOOD
    assert [m for m in device.messages if " " in m] == ["U 1.0", "U 2.0"]
    for (then, message), (now, _) in zip(device.heard, device.heard[1:], strict=False):
        assert now - then > (0.249 if " " in message else 0.049)
    device.values["U"] = 50.0  # Somebody at its panel.
    assert "50.0" in (await sample(driver, write={"u": 2}))["u"]
    assert await sample(driver, write={"u": 2}) == GOOD and device.values["U"] == 2


@virtual
async def test_a_device_that_was_silent_is_set_up_again_before_its_readings_count(device):
    driver = await device.driver(TWO, on_connect=["A 1.5"], on_stop=["LOCAL"])
    assert await sample(driver) == GOOD
    device.quirk, device.values["A"] = lambda m, r: [], 0.0
    await sample(driver)
    device.quirk = device.usual
    for _ in range(6):
        assert_true_or_bad(found := await sample(driver), GOOD)
    await driver.release()
    assert found == GOOD and device.messages[-1] == "LOCAL"
