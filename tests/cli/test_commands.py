"""The commands that need no daemon."""

import json
import subprocess
import sys
from urllib.parse import quote

import pytest
from typer.main import get_command

from rigd.cli.app import make_app
from tests.support.lab import quick_heater, shipped
from tests.support.programs import ROOT, need, rigd


def commands(group=None):
    for name, command in (group or get_command(make_app())).commands.items():
        yield name, command
        if hasattr(command, "commands"):
            yield from commands(command)


def test_every_command_has_an_example():
    assert [name for name, command in commands() if "Example: " not in command.help] == []
    assert "Commission" in rigd("--help").stdout
    assert "rigd sim water-heater" in rigd("sim", "--help").stdout


@pytest.mark.parametrize("name", ["pressure-tank", "water-heater"])
def test_sim_runs_a_shipped_rigs_own_scenario_anywhere(tmp_path, name):
    done = rigd("sim", name, "--json", "--csv", "run.csv", "--plot", "run.png", cwd=tmp_path)
    found = json.loads(done.stdout)
    assert (
        found["ok"] and found["samples"] == len((tmp_path / "run.csv").read_text().splitlines()) - 1
    )
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def test_sim_exit_codes(lab):
    scenario = lab.write({"duration": 50, "expect": {"temperature": {"iae": [0, 1]}}}, "strict")
    assert "expected 0 to 1" in rigd("sim", "water-heater", "--scenario", scenario, code=1).stderr
    assert 'did you mean "water-heater"' in rigd("sim", "water-heatr", code=2).stderr
    assert 'did you mean "pid"' in rigd("sim", "water-heater", "--controller", "pdi", code=2).stderr
    assert (
        "cannot be written"
        in rigd("sim", "water-heater", "--csv", lab.folder / "no/x.csv", code=2).stderr
    )


def test_init_gives_a_file_that_checks_and_simulates_and_overwrites_nothing(tmp_path):
    rigd("init", "oven.toml", cwd=tmp_path)
    assert "no watchdog" in rigd("check", "oven.toml", cwd=tmp_path).stdout
    rigd("check", "oven.toml", "--strict", cwd=tmp_path, code=1)
    found = json.loads(rigd("sim", "oven.toml", "--json", cwd=tmp_path).stdout)
    assert (found["rig"], found["metrics"]["temperature"]["final"]) == (
        "oven",
        pytest.approx(40, abs=0.1),
    )
    assert (
        "exists already"
        in rigd("init", "oven.toml", "--from", "wago-750", cwd=tmp_path, code=2).stderr
    )


def test_check_rehearses_and_names_errors(lab):
    wrong = lab.write(shipped("water-heater", controllers={"pid": {"kc": -1.0}}))
    assert "check the gain's sign" in rigd("check", wrong).stdout
    broken = lab.write(shipped("water-heater", period=0))
    assert rigd("check", broken, code=2).stderr.startswith(f"{broken}: period: 0 is not allowed")


def test_run_says_what_it_lacks(lab):
    assert "--sim" in rigd("run", "bilinear", "--broker", lab.url, code=2).stderr
    assert "two rigs are named" in rigd("run", "bilinear", "bilinear", "--sim", code=2).stderr
    assert (
        "--state-dir"
        in rigd("run", "bilinear", "--sim", "--state-dir", "/dev/null/x", code=2).stderr
    )


def test_timing_measures_the_bus_and_writes_nothing(lab):
    data = quick_heater(period=5, devices={"io": {"timeout": 2.0}})
    assert "cannot be read" in rigd("timing", lab.write(data), code=1).stderr
    plant = lab.plant(data, "--scenario", lab.write({"duration": 9, "settled": True}, "warm"))
    found = json.loads(rigd("timing", lab.write(data), "--seconds", 0.5, "--json").stdout)
    assert found["shortest_period"] > 3 * found["read_ms"]["p99"] / 1e3 > 0
    assert len(plant.lines(plant.stdout)) == 1 and lab.outputs(plant)["heater"] > 5


def test_install_writes_a_valid_and_tight_service(lab):
    root = lab.folder / "root"
    command = "install", "water-heater", "--web", "--notify", "--root", root
    assert "first write" in rigd(*command, code=2).stderr and not root.exists()
    (root / "etc/rigd").mkdir(parents=True)
    (root / "etc/rigd/notify-urls").touch()
    rigd(*command)
    assert (root / "etc/rigd/water-heater.toml").read_bytes() == (
        ROOT / "config/water-heater.toml"
    ).read_bytes()
    analyze = need("systemd-analyze", "systemd")
    for name in ("rigd.service", "rigd-web.service", "rigd-notify.service"):
        unit = root / "etc/systemd/system" / name
        assert f'ExecStart="{sys.executable}"' in unit.read_text()
        for check in (
            ["verify", "--recursive-errors=no"],
            ["security", "--offline=true", "--threshold=30"],
        ):
            done = subprocess.run([analyze, *check, unit], capture_output=True, text=True)
            assert done.returncode == 0, done.stdout + done.stderr
    edited = lab.write(shipped("water-heater", period=2.0, devices={"io": {"watchdog": None}}))
    assert "water-heater.toml.old" in rigd("install", edited, "--root", root).stdout
    stray = lab.write(shipped("water-heater", mqtt={"password_file": "secret"}))
    assert "put it in /etc/rigd/" in rigd("install", stray, "--root", root, code=2).stderr


def test_install_grants_the_ports_of_all_installed_rigs(lab):
    root = lab.folder / "root"
    for name, port in (("one", "/dev/ttySC0"), ("two", "/dev/serial/by-id/usb-A_50%-if00")):
        url = f"rtu://{quote(port)}"
        rigd("install", lab.write(shipped("water-heater", name=name, devices={"io": {"url": url}})),
             "--root", root)  # fmt: skip
    units = root / "etc/systemd/system"
    lines = (units / "rigd.service.d/devices.conf").read_text().splitlines()
    allowed = {line.removeprefix("DeviceAllow=") for line in lines[2:]}
    assert allowed == {"/dev/ttySC0 rw", "char-ttySC rw", "/dev/serial/by-id/usb-A_50%%-if00 rw"}
    verify = [need("systemd-analyze", "systemd"), "verify", "--recursive-errors=no"]
    done = subprocess.run([*verify, units / "rigd.service"], capture_output=True, text=True)
    assert (done.returncode, "devices.conf" in done.stderr) == (0, False), done.stderr
