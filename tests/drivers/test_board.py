"""The sysfs and gpio drivers, on a temporary tree and a fake chip."""

import sys

import pytest
from gpiod.line import Bias

from drivers.channel import Bad
from drivers.sysfs import files
from rigd.files.load import make_rig
from tests.drivers.bench import described
from tests.support.board import Chip, exported_pwm, put, w1_slave

PROBE = "28-0316a2795cff"


async def read(bench, root, io, unit=""):
    data = {
        "name": "rig",
        "period": 60.0,
        "devices": {"io": {"driver": "sysfs", "root": str(root)}},
        "sensors": {"y": {"unit": unit, "io": {"device": "io", **io}}},
        "actuators": {"u": {"limits": [0, 1], "safe": 0}},
    }
    return (await (await bench.open(make_rig(data).devices["io"])).read())["y"]


@pytest.mark.parametrize(
    ("text", "result"),
    [
        (w1_slave(23.125), 23.125),
        (w1_slave(-10.5), -10.5),
        (w1_slave(0), 0),
        (w1_slave(85), 85),
        (w1_slave(85, remain=0x0C), "power-on"),
        (w1_slave(127.9375, remain=0x0C), "lack power"),
        (w1_slave(23.125, crc="NO"), "CRC"),
        ("00 " * 9 + ": crc=00 YES\n" + "00 " * 9 + "t=0", "only zeros"),
        ("", "not a reading"),
    ],
)
async def test_one_wire(bench, tmp_path, text, result):
    put(tmp_path / "bus/w1/devices" / PROBE / "w1_slave", text)
    found = await read(bench, tmp_path, {"w1": PROBE})
    assert result in found.detail if isinstance(result, str) else found == result
    assert PROBE in (await read(bench, tmp_path, {"w1": "28-1"})).detail


@pytest.mark.parametrize(("period", "every"), [(0.25, 1), (1, 2), (5, None)])
def test_no_quick_sample_waits_for_a_conversion(period, every):
    io = {"device": "io", "w1": PROBE}
    rig = make_rig({
        "name": "rig", "period": period, "devices": {"io": {"driver": "sysfs"}},
        "sensors": {"y": {"io": io}}, "actuators": {"u": {"limits": [0, 1], "safe": 0}},
    })  # fmt: skip
    assert rig.sensors["y"].every == every and rig.devices["io"].slow == bool(every)


HWMON, IIO = "class/hwmon/hwmon2", "bus/iio/devices/iio:device1"


@pytest.mark.parametrize(
    ("folder", "held", "channel", "unit", "result"),
    [
        (HWMON, {"temp1_input": -5250}, "temp1", "degC", -5.25),
        (HWMON, {"temp1_input": 25000}, "temp1_input", "K", 298.15),
        (HWMON, {"in0_input": 1500}, "in0", "V", 1.5),
        (HWMON, {"in0_input": 1500}, "in0", "mV", 1500),
        (HWMON, {"curr1_input": 20}, "curr1", "mA", 20),
        (HWMON, {"power1_input": 2500000}, "power1", "W", 2.5),
        (HWMON, {"fan1_input": 900}, "fan1", "rpm", 900),
        (HWMON, {"in0_input": 1500}, "in0", "degC", "add a `calibration`"),
        (HWMON, {"temp1_input": 0, "temp1_fault": 1}, "temp1", "", "reports a fault"),
        (HWMON, {"temp1_input": ""}, "temp1", "", "no number"),
        (HWMON, {"temp1_input": 1}, "temp2", "", 'did you mean "temp1"'),
        (IIO, {"in_temp_raw": 12800, "in_temp_scale": 7.8125}, "temp", "degC", 100),
        (IIO, {"in_temp_input": 25730, "in_temp_raw": 1}, "in_temp", "", 25.73),
        (IIO, {"in_pressure_input": 101.3}, "pressure", "bar", 1.013),
        (
            IIO,
            {"in_voltage0_raw": 100, "in_voltage0_offset": -20, "in_voltage_scale": 2},
            "voltage0",
            "",
            0.16,
        ),
        (
            IIO,
            {"in_voltage1_raw": 100, "in_voltage1_scale": 3, "in_voltage_scale": 2},
            "voltage1",
            "",
            0.3,
        ),
        (
            IIO,
            {"in_voltage0-voltage1_raw": -8, "in_voltage-voltage_scale": 0.5},
            "voltage0-voltage1",
            "mV",
            -4,
        ),
        (IIO, {"in_voltage0_raw": 512}, "voltage0", "", 512),
    ],
)
async def test_hwmon_and_iio(bench, tmp_path, folder, held, channel, unit, result):
    for name, value in (held | {"name": "chip"}).items():
        put(tmp_path / folder / name, value)
    io = {"hwmon" if folder == HWMON else "iio": "chip", "channel": channel}
    found = await read(bench, tmp_path, io, unit)
    assert result in found.detail if isinstance(result, str) else found == pytest.approx(result)


async def test_chips_of_one_name_are_told_apart_by_address_whatever_their_numbers(bench, tmp_path):
    chips = tmp_path / "class/hwmon"
    for number, address in enumerate(("1-0048", "1-0049")):
        put(chips / f"hwmon{number}/name", "tmp102")
        put(chips / f"hwmon{number}/temp1_input", 1000 * number)
        (chips / f"hwmon{number}/device").symlink_to(tmp_path / address)
    unclear = await read(bench, tmp_path, {"hwmon": "tmp102", "channel": "temp1"})
    assert '"1-0048" or "1-0049"' in unclear.detail
    sensors = {"y": {"hwmon": "1-0049", "channel": "temp1"}}
    driver = await bench.open(described("sysfs", {"root": str(tmp_path)}, sensors, period=60.0))
    assert await driver.read() == {"y": 1}
    (chips / "hwmon1").rename(chips / "hwmon7")
    assert await driver.read() == {"y": 1}


@pytest.mark.parametrize("active_low", [False, True])
@pytest.mark.parametrize(
    "held", [None, {"period": 10**9, "duty_cycle": 10**8, "enable": 1, "polarity": "inversed"}]
)
async def test_pwm_keeps_the_kernels_rules(bench, tmp_path, monkeypatch, held, active_low):
    output, write = tmp_path / "class/pwm/pwmchip2/pwm1", files.write
    put(output.parent / "export", "")
    if held:
        exported_pwm(tmp_path, 2, 1, **held)

    def strictly(path, value):
        if path.name == "export":
            exported_pwm(tmp_path, 2, value)
            return
        now = {name: files.read(output / name) for name in ("period", "duty_cycle", "enable")}
        then = now | {path.name: value}
        assert int(then["duty_cycle"]) <= int(then["period"]) > 0
        assert path.name != "polarity" or now["enable"] == "0"
        write(path, value)

    monkeypatch.setattr(files, "write", strictly)
    outputs = {"u": {"pwm": [2, 1], "frequency": 100, "active_low": active_low}}
    driver = await bench.open(described("sysfs", {"root": str(tmp_path)}, None, outputs))
    for duty in (0, 25.5, 100):
        assert await driver.write({"u": duty}, False) == {}
        high = round(1e5 * (100 - duty if active_low else duty))
        state = [
            files.read(output / name) for name in ("period", "duty_cycle", "enable", "polarity")
        ]
        assert state == ["10000000", str(high), "1", "normal"]
        put(output / "enable", 0)  # Another program.


@pytest.fixture
def chip(monkeypatch):
    monkeypatch.setattr("gpiod.request_lines", (made := Chip()).request_lines)
    return made


async def pins(bench, tmp_path, **keys):
    sensors = {"door": {"line": "DOOR", "active_low": True, "bias": "pull-up"}}
    outputs = {"u": {"line": 17, "active_low": True}}
    section = {"chip": str(tmp_path / "chip"), **keys}
    return await bench.open(described("gpio", section, sensors, outputs, 60.0))


async def test_an_output_starts_at_its_first_value_and_is_read_back(bench, tmp_path, chip):
    driver = await pins(bench, tmp_path)
    assert await driver.read() == {"door": 1} and chip.settings["DOOR"].bias == Bias.PULL_UP
    for value in (0, 1):
        assert await driver.write({"u": value}, not value) == {}
    assert chip.history == [(17, 1), (17, 0)]
    chip.stuck.add(17)
    assert "does not take its value" in (await driver.write({"u": 0}, True))["u"]
    await driver.close()
    assert not chip.taken


async def test_a_chip_that_was_away_or_taken_is_requested_anew(bench, tmp_path, chip):
    driver = await pins(bench, tmp_path)
    chip.taken.add(17)
    assert "another program" in (await driver.write({"u": 0}, True))["u"]
    chip.taken.clear()
    await driver.read()
    chip.gone = True
    assert isinstance((await driver.read())["door"], Bad)
    chip.gone = False
    assert await driver.read() == {"door": 1} and await driver.write({"u": 0}, True) == {}


async def test_the_watchdog_toggles_once_for_each_feed_and_its_failure_stops_heating(
    bench, tmp_path, chip
):
    driver = await pins(bench, tmp_path, watchdog=26)
    for count in range(1, 5):
        await driver.feed()
        await bench.clock.until(lambda: driver._toggle.done(), 0)
        assert len(chip.history) == count
    chip.stuck.add(26)
    await driver.feed()
    await bench.clock.until(lambda: driver.write({"u": 1}, False), 0)
    assert await driver.write({"u": 0}, True) == {}


async def test_without_gpiod_it_names_the_extra(bench, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "gpiod", None)
    assert '"rigd[gpio]"' in (await (await pins(bench, tmp_path)).read())["door"].detail
