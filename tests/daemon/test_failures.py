"""What happens to the outputs when something around rigd, or rigd itself, fails."""

import json
import os
import random
import signal
import socket
import subprocess
import time

import pytest

from rigd.storage.catalogue import read_columns
from tests.support.kills import kill_at_random
from tests.support.lab import quick_heater
from tests.support.programs import rigd, wait_for
from tests.support.recorded import wait_for_samples

DOG = {"io": {"watchdog": {"preset": "wago-750", "timeout": 2.0}}}


def heating(lab, prelude=None, **changes):
    data = quick_heater(start="auto", **changes)
    plant = lab.plant(data)
    daemon = lab.daemon(data, sim=False, prelude=prelude)
    wait_for(lambda: lab.outputs(plant)["heater"] > 0)
    return data, plant, daemon


def causes(client):
    return [trip["cause"] for trip in client.state("heater")["trips"]]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGHUP])
def test_a_signal_leaves_the_outputs_safe_and_the_watchdog_at_rest(lab, number):
    _, plant, daemon = heating(lab, devices=DOG)
    assert daemon.end(number) == 0
    assert lab.outputs(plant) == {"heater": 0}
    assert [line["event"] for line in daemon.lines() if line["level"] == "error"] == []


def test_ctrl_z_does_not_freeze_a_heater(lab):
    _, _, daemon = heating(lab)
    daemon.send(signal.SIGTSTP)
    wait_for(lambda: "is not suspended" in daemon.stderr)
    assert lab.client().sample("heater")["mode"] == "auto"


def test_shutdown_is_safe_with_the_broker_frozen(lab):
    _, plant, daemon = heating(lab)
    lab.broker.send(signal.SIGSTOP)
    assert daemon.end() == 0
    assert lab.outputs(plant) == {"heater": 0}


def test_shutdown_ends_and_says_so_when_the_device_is_frozen_mid_call(lab):
    _, plant, daemon = heating(lab)
    plant.send(signal.SIGSTOP)
    assert daemon.end() == 1
    assert "did not confirm its safe value" in daemon.stderr


def test_the_module_drops_the_outputs_of_a_frozen_daemon_which_then_trips(lab):
    _, plant, daemon = heating(lab, devices=DOG)
    daemon.send(signal.SIGSTOP)
    wait_for(lambda: lab.outputs(plant) == {"heater": 0})
    dropped = len(plant.lines(plant.stdout))
    daemon.send(signal.SIGCONT)
    client = lab.client()
    wait_for(lambda: "device.io" in causes(client))
    assert {line["outputs"]["heater"] for line in plant.lines(plant.stdout)[dropped - 1 :]} == {0}
    wait_for(lambda: not client.state("heater")["alarms"])
    client.reset("heater")
    client.mode("heater", "auto")
    wait_for(lambda: lab.outputs(plant)["heater"] > 0)


@pytest.mark.parametrize("made_safe", [False, True])
def test_an_expired_watchdog_trips_the_next_daemon(lab, made_safe):
    data, plant, daemon = heating(lab, devices=DOG)
    daemon.end(signal.SIGKILL)
    wait_for(lambda: lab.outputs(plant) == {"heater": 0})
    if made_safe:
        assert "watchdog" in rigd("safe", lab.write(data), "--state-dir", lab.state_dir).stderr
    lab.daemon(data, sim=False)
    client = lab.client()
    wait_for(lambda: causes(client) == ["device.io"])
    assert lab.outputs(plant) == {"heater": 0}


def test_rigd_safe_turns_off_what_a_killed_daemon_left_on(lab):
    data, plant, daemon = heating(lab)
    assert "rigd stop heater" in rigd("safe", lab.write(data), code=1).stderr
    wait_for(lambda: lab.outputs(plant)["heater"] > 0)
    daemon.end(signal.SIGKILL)
    (broken := lab.folder / "broken.toml").write_text("name =")
    assert rigd("safe", broken, lab.write(data), code=2).stdout == "heater: heater = 0 V\n"
    assert lab.outputs(plant) == {"heater": 0}
    plant.end()
    assert "NOT confirmed safe" in rigd("safe", lab.write(data), code=1).stderr


def test_a_rig_that_waits_for_its_turn_to_start_is_made_safe_meanwhile(lab):
    data, plant, daemon = heating(lab)
    daemon.end(signal.SIGKILL)
    wait_for(lambda: lab.outputs(plant)["heater"] > 0)
    spy, long_turns = lab.spy(), "from rigd.daemon.realtime import clock; clock._FIRST_SAMPLE = 600"
    lab.launch(quick_heater(name="first"), data, sim=False, prelude=long_turns)
    wait_for(lambda: lab.outputs(plant)["heater"] == 0)
    spy.last("telemetry", "first")
    assert not spy.all("telemetry")


def test_a_module_that_is_absent_at_the_start_energises_nothing(lab):
    data = quick_heater(start="auto", start_within=0.5)
    spy = lab.spy()
    lab.daemon(data, sim=False)
    wait_for(lambda: spy.last("state")["mode"] == "tripped")
    sample = spy.last("telemetry")
    assert (sample["sensors"]["temperature"], sample["quality"]["temperature"]) == (None, "missing")
    plant = lab.plant(data)
    wait_for(lambda: spy.last("telemetry")["quality"]["temperature"] == "good")
    assert {line["outputs"]["heater"] for line in plant.lines(plant.stdout)} == {0}


def test_a_module_that_vanishes_trips_the_rig_and_gets_the_safe_values_on_its_return(lab):
    _, plant, _ = heating(lab)
    client = lab.client()
    plant.send(signal.SIGSTOP)
    wait_for(lambda: "sensor.temperature" in causes(client) or "actuator.heater" in causes(client))
    plant.send(signal.SIGCONT)
    wait_for(lambda: lab.outputs(plant) == {"heater": 0})


def test_a_second_daemon_on_the_same_rig_is_refused(lab):
    data, _, _ = heating(lab)
    for folder, flags in ((lab.state_dir, ["--sim"]), (lab.folder / "other", [])):
        done = rigd(
            "run", lab.write(data), "--broker", lab.url, "--state-dir", folder, *flags, code=1
        )
        assert "already running" in done.stderr
    assert lab.client().sample("heater")["mode"] == "auto"


def test_a_blocked_log_pipe_raises_one_alarm_and_stops_nothing(lab):
    read, write = os.pipe()
    os.set_blocking(write, False)
    with pytest.raises(BlockingIOError):
        while True:
            os.write(write, b"x" * 4096)
    os.set_blocking(write, True)
    spy = lab.spy()
    daemon = lab.daemon(quick_heater(start="auto"), stderr=write)
    wait_for(lambda: spy.last("state")["alarms"])
    assert spy.ask("setpoint/temperature", "33")["ok"]
    assert [event["cause"] for event in spy.all("event") if event["type"] == "alarm"] == ["log"]
    assert daemon.end() == 0
    os.close(read), os.close(write)


def test_on_a_full_disk_control_goes_on_with_one_alarm_and_honest_replies(lab):
    resource = pytest.importorskip("resource")
    spy = lab.spy()
    daemon = lab.daemon(quick_heater(start="auto"), stderr=subprocess.DEVNULL)
    resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    reply = spy.ask("setpoint/temperature", "33")
    assert (reply["ok"], reply["applied"], reply["error"]["code"]) == (False, True, "not_saved")
    wait_for(lambda: "disk" in [alarm["cause"] for alarm in spy.last("state")["alarms"]])
    assert spy.last("telemetry")["setpoints"] == {"temperature": 33}
    assert spy.ask("stop")["ok"]
    assert [event["cause"] for event in spy.all("event") if event["type"] == "alarm"] == ["disk"]
    resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    wait_for(lambda: '"stop"' in (lab.state_dir / "heater@sim/state.json").read_text())


def test_a_latched_trip_is_saved_again_when_its_folder_is_removed(lab):
    spy, _ = lab.spy(), lab.daemon(quick_heater())
    assert spy.ask("stop")["ok"]
    wait_for_samples(lab.state_dir / "heater@sim/record.sqlite", 1)
    (state := lab.state_dir / "heater@sim/state.json").parent.rename(lab.folder / "removed")
    wait_for(lambda: state.exists() and '"stop"' in state.read_text())
    wait_for(lambda: "record" in [event["type"] for event in spy.all("event")])


def test_a_stop_does_not_wait_for_a_disk_that_hangs(lab):
    hang = f"""import os, time; sync = os.fsync
os.fsync = lambda file: time.sleep(600) if os.path.exists("{lab.folder}/hang") else sync(file)"""
    _, plant, daemon = heating(lab, hang)
    spy = lab.spy()
    assert spy.ask("setpoint/temperature", "31")["ok"]
    (lab.folder / "hang").touch()
    reply = spy.ask("stop")
    assert (reply["ok"], reply["saved"], lab.outputs(plant)) == (True, False, {"heater": 0})
    assert spy.ask("setpoint/temperature", "32")["error"]["code"] == "not_saved"
    assert daemon.end() == 0


def test_no_acknowledged_change_is_lost_in_a_kill(lab):

    assert kill_at_random(lab, 4, random.Random(1)) > 4


def test_systemd_hears_ready_and_the_watchdog_and_the_journal_gets_priorities(lab, monkeypatch):
    with (
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd,
        (lab.folder / "journal").open("w") as journal,
    ):
        systemd.bind(f"\0rigd-test-{os.getpid()}")
        systemd.settimeout(30)
        stream = os.fstat(journal.fileno())
        monkeypatch.setenv("NOTIFY_SOCKET", f"@rigd-test-{os.getpid()}")
        monkeypatch.setenv("WATCHDOG_USEC", "1000000")
        monkeypatch.setenv("JOURNAL_STREAM", f"{stream.st_dev}:{stream.st_ino}")
        daemon = lab.launch(
            quick_heater(), stderr=journal, flags=["--alive-file", lab.folder / "alive"]
        )
        wait_for(lambda: systemd.recv(999).startswith(b"READY=1"))
        assert [systemd.recv(999) for _ in range(3)] == [b"WATCHDOG=1"] * 3
        daemon.send(signal.SIGTERM)
        wait_for(lambda: systemd.recv(999) == b"STOPPING=1")
    assert (daemon.end(), (lab.folder / "alive").exists()) == (0, True)
    assert {line[:4] for line in (lab.folder / "journal").read_text().splitlines()} == {
        "<4>{",
        "<6>{",
    }


def test_a_jump_of_the_wall_clock_does_not_disturb_sampling(lab):
    spy = lab.spy()
    jumping = "import time; t = time.time; time.time = lambda: t() + 3600 * (int(t() * 4) % 3 - 1)"
    lab.launch(quick_heater(start="auto"), prelude=jumping, fresh=True)
    began = wait_for(lambda: spy.all("telemetry") and time.monotonic())
    samples = wait_for(lambda: spy.all("telemetry")[40:] and spy.all("telemetry"))
    stamps = [sample["time"] for sample in samples]
    assert max(stamps) - min(stamps) > 3600
    assert [sample["seq"] for sample in samples] == list(
        range(samples[0]["seq"], samples[-1]["seq"] + 1)
    )
    assert samples[-1]["t"] - samples[0]["t"] < time.monotonic() - began + 10
    assert samples[-1]["mode"] == "auto"


@pytest.mark.parametrize(
    ("sabotage", "cause"),
    [
        ("from rigd.control.pid import Pid; Pid.step = lambda *_: 1 / 0", "controller.pid"),
        (
            "from rigd.core.core import Core; step = Core.step\n"
            "Core.step = lambda c, *a: step(c, *a) if c.rig.name == 'other' else 1 / 0",
            "internal",
        ),
    ],
)
def test_a_failure_trips_its_own_rig_and_no_other(lab, sabotage, cause):
    client = lab.client()
    lab.launch(
        quick_heater(start="auto", controller="pid"),
        quick_heater(name="other", start="auto"),
        prelude=sabotage,
    )
    wait_for(lambda: len(client.rigs()) == 2 and causes(client) == [cause])
    assert client.wait_settled("other", hold=0.2, timeout=60)["mode"] == "auto"


@pytest.mark.parametrize("method", ["observe", "written", "prepare"])
def test_a_guard_that_fails_in_every_sample_leaves_the_outputs_safe(lab, method):
    broken = lab.folder / "broken"
    sabotage = (
        f"import os; from rigd.core.guards import Guards; sound = Guards.{method}\n"
        f"Guards.{method} = lambda *a: 1 / 0 if os.path.exists({str(broken)!r}) else sound(*a)"
    )
    _, plant, _ = heating(lab, prelude=sabotage)
    broken.touch()
    client = lab.client()
    wait_for(lambda: causes(client) == ["internal"])
    wait_for(lambda: lab.outputs(plant) == {"heater": 0})


def test_the_daemon_imports_nothing_for_plots_or_fits(lab):
    client = lab.client()
    barred = "import sys; sys.modules.update(dict.fromkeys(['scipy', 'matplotlib', 'aiohttp']))"
    daemon = lab.launch(quick_heater(start="auto"), prelude=barred, fresh=True)
    wait_for(client.rigs, what=lambda: daemon.stderr)
    assert client.select("heater", "pid")["rehearsal"]["ok"]
    assert client.sample("heater")["mode"] == "auto"


def test_without_a_privilege_it_says_so_once_and_runs_on(lab):
    daemon = lab.daemon(quick_heater(), flags=["--cpu", "4000"])
    wait_for(lambda: "running without CPU 4000" in daemon.stderr)
    assert lab.client().sample("heater") and daemon.stderr.count("running without") == 1


def test_a_failure_ends_with_its_exit_code_even_if_the_record_hangs(lab):
    failing = """
import time
from rigd.daemon.systemd import Watchdog
from rigd.storage.recording import Recording
Watchdog.feed, Recording.close = lambda _: 1 / 0, lambda _: time.sleep(600)
"""
    assert lab.launch(quick_heater(), prelude=failing).popen.wait(60) == 1


def test_a_rig_that_resumes_starts_from_the_output_that_it_had_when_it_was_killed(lab):
    data = quick_heater(start="resume", controller="pid")
    daemon, client = lab.daemon(data), lab.client()
    client.mode("heater", "auto")
    state = lab.state_dir / "heater@sim/state.json"
    wait_for(lambda: json.loads(state.read_text())["outputs"].get("heater", 0) > 5)
    daemon.end(signal.SIGKILL)
    spy, saved = lab.spy(), json.loads(state.read_text())["outputs"]["heater"]
    lab.daemon(data).end()
    first = read_columns("heater", lab.state_dir, None, None, None)[1]["heater"][0]
    assert saved <= first < saved + 1 and spy.all("telemetry")[0]["mode"] == "auto"
