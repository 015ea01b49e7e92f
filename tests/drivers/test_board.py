"""The sysfs and gpio drivers, on a temporary tree and a fake chip."""

import sys

import pytest
from gpiod.line import Bias

from rigd.files.load import make_rig
from rigd.spec.channel import Bad
from tests.drivers.bench import described
from tests.support.board import Chip, Chips, put, w1_slave
from tests.support.kernel import Ads1015, Ds18b20, Max31856, Max31865

PROBE = "28-0316a2795cff"


async def read(bench, root, io, unit="", **keys):
    data = {
        "name": "rig",
        "period": 60.0,
        "devices": {"io": {"driver": "sysfs", "root": str(root)}},
        "sensors": {"y": {"unit": unit, "io": {"device": "io", **io}, **keys}},
        "actuators": {"u": {"limits": [0, 1], "safe": 0}},
    }
    rig = make_rig(data)
    return rig.wiring.from_devices(await (await bench.open(rig.devices["io"])).read())["y"]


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
        (IIO, {"in_voltage0_raw": 512}, "voltage0", "counts", 512),
        (IIO, {"in_voltage0_raw": 512}, "voltage0", "V", "in counts, not V"),
        (IIO, {"in_temp_raw": 512}, "temp", "degC", "in counts, not degC"),
        (IIO, {"in_illuminance_raw": 512}, "illuminance", "lx", "in counts, not lx"),
        (IIO, {"in_voltage0_raw": 512, "in_scale": 2}, "voltage0", "volts", 1.024),
        (IIO, {"in_voltage0_raw": 512, "in_scale": 2}, "voltage0", "pH", "in V, not pH"),
        (IIO, {"in_current0_input": 12}, "current0", "degC", "in A, not degC"),
        (IIO, {"in_humidityrelative_input": 45000}, "humidityrelative", "%RH", 45),
        (IIO, {"in_temp_input": 1000, "fault_oc": 1, "fault_ovuv": 0}, "temp", "", "fault_oc"),
        (HWMON, {"power1_input": 2500000}, "power1", "kW", 0.0025),
    ],
)
async def test_hwmon_and_iio(bench, tmp_path, folder, held, channel, unit, result):
    for name, value in (held | {"name": "chip"}).items():
        put(tmp_path / folder / name, value)
    io = {"hwmon" if folder == HWMON else "iio": "chip", "channel": channel}
    found = await read(bench, tmp_path, io, unit)
    assert result in found.detail if isinstance(result, str) else found == pytest.approx(result)


def is_as(found, result):
    if isinstance(result, str):
        return isinstance(found, Bad) and result in found.detail
    return found == pytest.approx(result, abs=0.05)


@pytest.mark.parametrize(
    ("probe", "result"),
    [("sound", 85), ("shorted", "zeros"), ("unplugged", "CRC"), ("reset", "power-on")],
)
async def test_a_ds18b20s_kept_value_is_no_reading(bench, tmp_path, probe, result):
    Ds18b20(tmp_path, PROBE).measure(85, probe)
    assert is_as(await read(bench, tmp_path, {"w1": PROBE}), result)


RTD, PT100 = {"iio": "max31865", "channel": "temp"}, {"calibration": {"rtd": 100}}
#: From the kernel's number, for a board with 430 ohms.
LINE = {"calibration": {"table": [[238.14, 0], [261.31, 25], [329.85, 100]]}}


@pytest.mark.parametrize(
    ("measured", "io", "keys", "result"),
    [
        ([109.73], {"reference": 430}, PT100, 25),
        ([60.26], {"reference": 430}, PT100, -100),
        ([109.73], {}, LINE, 25),
        ([109.73], {}, {}, "give `reference`"),
        ([109.73], {}, PT100, "give `reference`"),
        ([109.73], {"iio": "iio:device0"}, {}, "give `reference`"),
        ([109.73], {"reference": 430}, {}, "rtd = 100"),
        ([0.4], {}, {"calibration": {"polynomial": [-260, 1.09]}}, "shorted"),
        ([1e9], {"reference": 430}, PT100, "open"),
        ([109.73, True], {}, LINE, "fault_ovuv"),
    ],
)
async def test_a_max31865_gives_a_resistance(bench, tmp_path, measured, io, keys, result):
    Max31865(tmp_path).measure(*measured)
    assert is_as(await read(bench, tmp_path, RTD | io, "degC", **keys), result)


@pytest.mark.parametrize(
    ("degrees", "probe", "result"),
    [(612.5, "sound", 612.5), (0, "sound", 0), (20, "open", "in_temp_raw"), (20, "no chip", "SPI")],
)
async def test_a_max31856(bench, tmp_path, degrees, probe, result):
    Max31856(tmp_path).measure(degrees, probe)
    io = {"iio": "max31856", "channel": "temp"}
    assert is_as(await read(bench, tmp_path, io, "degC"), result)


@pytest.mark.parametrize(("bits", "span"), [(12, 2.048), (16, 2.048), (12, 0.256), (16, 4.096)])
async def test_an_ads1015_beyond_its_range_is_bad(bench, tmp_path, bits, span):
    chip, io = Ads1015(tmp_path, bits, 1e3 * span), {"iio": "ads1015", "channel": "voltage0"}
    for share in (0, 2047 / 32768, 0.99, -0.99, 1.6, -1.6):
        chip.measure(share * span)
        result = share * span if abs(share) < 1 else f"range of {span} V"
        assert is_as(await read(bench, tmp_path, io, "V"), result)
    chip.measure(0.1)
    assert is_as(await read(bench, tmp_path, io, "degC", **PT100), "takes ohms")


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


async def test_lines_are_left_at_their_safe_level_and_the_watchdog_low(bench, tmp_path, chip):
    driver = await pins(bench, tmp_path, watchdog=26)
    await driver.feed()
    assert await driver.write({"u": 1}, False) == {}
    await bench.clock.until(lambda: chip.levels == {17: 0, 26: 1}, 0)
    await driver.close()
    assert chip.levels == {17: 1, 26: 0} and not chip.taken
    assert (chip.settings[17].bias, chip.settings[26].bias) == (Bias.PULL_UP, Bias.PULL_DOWN)


@pytest.mark.parametrize(
    ("actuator", "level"),
    [
        ({"limits": [0, 1], "safe": 0}, 0),
        ({"limits": [0, 1], "safe": 1}, 1),
        ({"limits": [0, 0.9], "safe": 0.7}, 0),
        ({"limits": [10, 100], "safe": 10, "relay": {"cycle": 600}}, 0),
        ({"limits": [0, 1], "safe": 0, "calibration": {"table": [[0, 1], [1, 0]]}}, 1),
    ],
)
async def test_a_value_that_ran_on_is_not_taken_for_the_safe_level(
    bench, tmp_path, chip, actuator, level
):
    data = {
        "name": "rig",
        "period": 60.0,
        "devices": {"io": {"driver": "gpio", "chip": str(tmp_path / "chip")}},
        "sensors": {"door": {"io": {"device": "io", "line": 4}}},
        "actuators": {"u": actuator | {"io": {"device": "io", "line": 17}}},
    }
    driver = await bench.open(make_rig(data).devices["io"])
    for value in (1 - level, level):
        assert await driver.write({"u": value}, True) == {}
    await driver.close()
    assert chip.history == [(17, 1 - level), (17, level)]
    assert chip.settings[17].bias == (Bias.PULL_UP if level else Bias.PULL_DOWN)


async def test_a_watchdog_that_was_left_high_is_lowered_but_not_by_a_probe(bench, tmp_path, chip):
    for use, level in (("probe", 1), ("write", 0), ("release", 0)):
        chip.levels[26] = 1
        driver = await pins(bench, tmp_path, watchdog=26)
        await (driver.write({"u": 0}, True) if use == "write" else getattr(driver, use)())
        await driver.close()
        assert chip.levels[26] == level


HEADER, INTERNAL, EXPANDER = "pinctrl-rp1", "gpio-brcmstb@107d508500", "mcp23017"
#: raspberrypi/linux, pull request 6144.
EARLY_PI5 = {0: (INTERNAL, {"BT_ON": 29}), 4: (HEADER, {"GPIO17": 17}), 5: (EXPANDER, {"K1": 0})}


@pytest.mark.parametrize(
    ("chips", "keys", "line", "result"),
    [
        (EARLY_PI5, {}, 17, HEADER),
        (EARLY_PI5, {}, "GPIO17", HEADER),
        (EARLY_PI5, {}, "K1", EXPANDER),
        (EARLY_PI5, {"chip": "gpiochip0"}, 17, HEADER),
        (EARLY_PI5, {"chip": 5}, 3, EXPANDER),
        (EARLY_PI5, {"chip": EXPANDER}, 3, EXPANDER),
        (EARLY_PI5, {"chip": INTERNAL}, 3, INTERNAL),
        (EARLY_PI5, {"chip": "pinctrl-rp2"}, 3, "pinctrl-rp1 (gpiochip4)"),
        ({0: (HEADER, {}), 10: (INTERNAL, {})}, {}, 17, HEADER),
        ({0: (EXPANDER, {}), 1: (HEADER, {})}, {"chip": 0}, 3, EXPANDER),
        ({0: ("a", {}), 1: ("b", {})}, {}, 3, "a"),
        ({0: ("a", {"K1": 0}), 1: ("b", {"K1": 0})}, {}, "K1", "give `chip`"),
    ],
)
async def test_a_chip_is_found_by_label_or_line(
    bench, tmp_path, monkeypatch, chips, keys, line, result
):
    monkeypatch.setattr("drivers.gpio.DEV", tmp_path, raising=False)
    board = Chips(tmp_path, monkeypatch.setattr, chips)
    driver = await bench.open(device := described("gpio", keys, None, {"u": {"line": line}}, 60.0))
    failures = await driver.write({"u": 1}, False)
    driven = [label for label, chip in board.by_label.items() if chip.levels]
    if result in board.by_label:
        (number,) = (n for n, (label, _) in chips.items() if label == result)
        assert (failures, driven) == ({}, [result])
        assert f"{tmp_path}/gpiochip{number}" in driver.access(device).devices
    else:
        assert result in failures["u"] and not driven


async def test_without_gpiod_it_names_the_extra(bench, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "gpiod", None)
    assert '"rigd[gpio]"' in (await (await pins(bench, tmp_path)).read())["door"].detail
