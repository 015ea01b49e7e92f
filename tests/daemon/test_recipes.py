"""The recipes of docs/drivers/{mqtt,sysfs,gpio}.md, taken from the pages and run in the daemon."""

import contextlib
import json
import re
import tomllib

import pytest

from tests.daemon.test_instruments import FAKE_CHIP
from tests.support.board import exported_pwm, put
from tests.support.kernel import Ads1015, Ds18b20, Max31856, Max31865
from tests.support.lab import merged, shipped
from tests.support.plugs import EspHome, ShellyGen1, ShellyGen2, Tasmota, Zigbee
from tests.support.programs import ROOT, rigd, wait_for

FIRMWARES = {
    "Tasmota": Tasmota,
    "Shelly Gen1": ShellyGen1,
    "Shelly Gen2": ShellyGen2,
    "Zigbee2MQTT": Zigbee,
    "ESPHome": EspHome,
}


def page(driver):
    return (ROOT / f"docs/drivers/{driver}.md").read_text()


def example(driver, **changes):
    return merged(tomllib.loads(re.findall(r"(?s)```toml\n(.*?)```", page(driver))[0]), changes)


def value(text):
    return tomllib.loads(f"x = {text}")["x"]


def rows(driver, heading):
    """The cells of the first table under a heading."""
    table = re.search(r"(?m)(^\|.*\n)+", page(driver).partition(f"{heading}\n")[2])[0]
    lines = table.splitlines()[2:]
    return [[cell.strip().strip("`") for cell in line.split("|")[1:-1]] for line in lines]


def last(spy, rig):
    return spy.last("telemetry", rig)


@pytest.mark.parametrize("row", rows("mqtt", "## Readings"), ids=lambda row: f"{row[0]} {row[3]}")
@pytest.mark.thinned(2)
def test_each_firmware_runs_the_tub_and_trips_on_a_dead_probe(lab, row):
    """It is ten times as quick as the page's, and the plug is already on the broker, and off."""
    firmware, topic, field, poll = row
    (switch,) = (each for each in rows("mqtt", "## Switches") if each[0] == firmware)
    device = {"url": lab.url, "timeout": 2, "repeat": 0.8, "poll": value(poll) if poll else None}
    if firmware != "Tasmota":
        device |= {"on_connect": None, "watchdog": 30 if "`watchdog = 30" in switch[4] else None}
    sensor = {"every": 1, "io": {"topic": topic, "field": field or None}}
    io = {"topic": switch[1], "payloads": value(switch[2]), "confirm": switch[3]}
    data = example(
        "mqtt",
        period=0.2,
        start="auto",
        devices={"plug": device},
        sensors={"temperature": sensor},
        actuators={"heater": {"relay": {"min_on": 0, "min_off": 0}, "io": io}},
    )
    spy = lab.spy()
    with contextlib.closing(FIRMWARES[firmware](lab.port).connect()) as plug:
        assert "watchdog" not in (said := rigd("check", lab.write(data))).stdout + said.stderr
        daemon = lab.daemon(data, sim=False)

        def commands():
            plug.report_every = None if poll else 0.3
            return [m for m in plug.heard if m.payload.decode() == io["payloads"][1]]

        wait_for(lambda: len(commands()) > 4, what=lambda: daemon.stderr)
        assert (last(spy, "tub")["mode"], plug.history) == ("auto", [False, True])
        assert last(spy, "tub")["sensors"] == {"temperature": 20}
        plug.probe = "shorted"
        wait_for(lambda: last(spy, "tub")["mode"] == "tripped" and not plug.on)
        assert {each["sensors"]["temperature"] for each in spy.all("telemetry", "tub")} == {
            20,
            None,
        }
        assert daemon.end() == 0


@pytest.mark.parametrize("row", rows("mqtt", "## Switches"), ids=lambda row: row[0])
def test_rigd_safe_says_only_what_the_plug_has_confirmed(lab, row):
    io = {"topic": row[1], "payloads": value(row[2]), "confirm": row[3]}
    device = {"url": lab.url} | ({} if row[0] == "Tasmota" else {"on_connect": None})
    path = lab.write(example("mqtt", devices={"plug": device}, actuators={"heater": {"io": io}}))
    lab.start_broker()
    with contextlib.closing(FIRMWARES[row[0]](lab.port).connect()) as plug:
        for on in (False, True):
            plug.press(on)
            assert rigd("safe", path).stdout == "tub: heater = 0\n" and not plug.on
        if row[0] == "ESPHome":  # The one whose state is retained.
            plug.flush()
            plug.cut()
            plug.press(True)
            assert "NOT confirmed" in rigd("safe", path, code=1).stderr


@pytest.mark.parametrize("valid", [None, [0, 84]], ids=["shipped", "wider"])
def test_the_shipped_bath_takes_no_shorted_probe_for_ice(lab, valid):
    wiring = {name: {"url": lab.url} for name in ("plug", "thermometer")}
    sensors = {"temperature": {"valid": valid} if valid else {}}
    path = lab.write(shipped("devices/tasmota", devices=wiring, sensors=sensors))
    lab.start_broker()
    with contextlib.closing(Tasmota(lab.port, "thermometer").connect()) as thermometer:
        thermometer.probe, thermometer.report_every = "shorted", 0.1
        assert "shorted" in rigd("probe", path, code=1).stdout


def board(root):
    Ds18b20(root, "28-0316a2795cff").measure(30)
    Max31865(root).measure(109.73)
    Max31856(root, 1).measure(600)
    Ads1015(root, number=2).measure(1.25)
    for name, held in {"name": "tmp102", "temp1_input": 30_000}.items():
        put(root / "class/hwmon/hwmon1" / name, held)
    return {"board": {"root": str(root)}}


def test_each_kind_of_sensor_on_a_board_is_read(lab):
    cells = [row[0] for row in rows("sysfs", "real /sys.")]
    ios = [value(f"{{{cell}}}".replace("...", "0316a2795cff")) for cell in cells]
    sensors = {f"y{i}": {"io": {"device": "board", **io}} for i, io in enumerate(ios)}
    data = example("sysfs", period=5.0, devices=board(lab.folder), sensors=sensors)
    probed = json.loads(rigd("probe", lab.write(data), "--json").stdout)["sensors"]
    found = [probed[name]["value"] for name in sensors]
    assert found == pytest.approx([30, 30, 600, 109.73, 1.25], abs=0.02)


def test_the_block_is_heated_through_pwm(lab):
    output, spy = exported_pwm(lab.folder), lab.spy()
    daemon = lab.daemon(example("sysfs", start="auto", devices=board(lab.folder)), sim=False)
    wait_for(lambda: last(spy, "block")["outputs"]["heater"], what=lambda: daemon.stderr)
    wanted = {"temperature": 30, "sample": 25, "photodiode": 1.25}
    read = wait_for(lambda: None not in (each := last(spy, "block")["sensors"]).values() and each)
    assert read == pytest.approx(wanted, abs=0.05)
    wait_for(lambda: int((output / "duty_cycle").read_text() or 0))
    assert daemon.end() == 0
    held = [int((output / name).read_text()) for name in ("period", "duty_cycle", "enable")]
    assert held == [10_000_000, 0, 1]


def test_the_incubator_heats_on_a_low_level_and_is_left_safe(lab):
    data = example(
        "gpio",
        start="auto",
        devices=board(lab.folder) | {"pins": {"chip": str(lab.folder / "chip")}},
        actuators={"heater": {"relay": {"min_off": 0}}},
    )
    lab.start_broker()
    daemon = lab.daemon(data, sim=False, prelude=FAKE_CHIP.format(root=str(ROOT)))
    wait_for(lambda: {"17": 0, "26": 1} in daemon.lines(daemon.stdout), what=lambda: daemon.stderr)
    assert daemon.end() == 0 and daemon.lines(daemon.stdout)[-1] == {"17": 1, "26": 0}
