import asyncio
import signal
import subprocess
import sys

import numpy as np
import pandas
import pytest

import rigd
from tests.support.lab import quick_heater
from tests.support.programs import ROOT, wait_for


@pytest.fixture
def client(lab):
    lab.running = lab.daemon(quick_heater(trips={"deadman": 600}))
    return lab.client()


def test_every_command_has_a_method(client):
    assert client.rigs() == {"heater": "online"}
    client.mode("heater", "manual")
    client.output("heater", {"heater": np.float32(2.5)})
    client.experiment("heater", "step", 1.0, 600)
    assert client.state("heater")["program"]["kind"] == "step"
    client.abort("heater")
    client.select("heater", "pid", confirm_within=600)
    client.confirm("heater")
    client.tune("heater", {"kc": 0.2})
    client.undo("heater")
    client.mode("heater", "auto")
    client.profile("heater", [{"to": {"temperature": 33}, "ramp": 600}])
    client.heartbeat("heater")
    client.stop("heater")
    revision = client.reset("heater")["revision"]
    client.set("heater", {"temperature": 31}, if_revision=revision)
    state = client.state("heater")
    assert (state["mode"], state["controller"], state["setpoints"]) == (
        "off",
        "pid",
        {"temperature": 31},
    )
    assert [entry["status"] for entry in state["history"]] == ["applied", "undone", "applied"]


def test_refusals_carry_their_code_and_absences_are_named(lab, client):
    with pytest.raises(rigd.Refused) as caught:
        client.set("heater", {"temperature": 500})
    assert (caught.value.code, caught.value.reply["ok"]) == ("out_of_range", False)
    with pytest.raises(rigd.Refused, match="not_finite"):
        client.set("heater", {"temperature": float("nan")})
    with pytest.raises(rigd.Refused, match="wrong_mode"):
        client.wait_settled("heater")
    with pytest.raises(rigd.Unreachable, match="did you mean heater"):
        client.stop("haeter")
    client.mode("heater", "auto")
    client.set("heater", {"temperature": 60})
    with pytest.raises(TimeoutError):
        client.wait_settled("heater", timeout=0.3)
    lab.running.end()
    with pytest.raises(rigd.Unreachable, match="is offline"):
        client.mode("heater", "auto")
    assert client.state("heater")["status"] == "offline"


def test_without_a_broker_it_says_so_at_once(lab):
    with pytest.raises(rigd.Unreachable, match=f"no broker answers at {lab.url}"):
        rigd.Client(lab.url)


def test_telemetry_comes_as_arrays_for_pandas(client):
    frame = pandas.DataFrame(client.collect("heater", 0.5))
    assert list(frame) == [
        "seq",
        "t",
        "time",
        "mode",
        "temperature",
        "temperature.setpoint",
        "feed_temperature",
        "flow",
        "heater",
    ]
    assert frame["t"].iloc[-1] - frame["t"].iloc[0] >= 0.5 - 1e-9
    assert (set(frame["seq"].diff().dropna()), frame["flow"].dtype) == ({1}, float)


def test_it_outlives_a_restart_of_the_broker(lab, client):
    with client.recording("heater") as trace:
        wait_for(lambda: len(trace))
        lab.broker.end(signal.SIGKILL)
        lab.start_broker()
        before = len(trace)
        wait_for(lambda: len(trace) > before + 5)
    assert client.set("heater", {"temperature": 33})["ok"]


def test_foreign_messages_on_its_topics_do_no_harm(lab, client):
    spy = lab.spy()
    for topic in ("state", "health", "telemetry", "reply"):
        for payload in (b"\xff", b"[1]", b'{"mode": 5}', b"[" * 100_000):
            spy.paho.publish(f"rigd/heater/{topic}", payload, 1).wait_for_publish()
    assert client.sample("heater")["mode"] == client.state("heater")["mode"] == "off"


async def test_both_clients_work_inside_a_running_loop(lab, client):
    with rigd.Client(lab.url) as blocking:  # As in Jupyter.
        blocking.mode("heater", "auto")
    async with rigd.AsyncClient(lab.url) as asynchronous:
        settled, columns = await asyncio.gather(
            asynchronous.wait_settled("heater", hold=0.2, timeout=60),
            asynchronous.collect("heater", 0.2),
        )
    assert settled["sensors"]["temperature"] == pytest.approx(30, abs=0.25)
    assert set(columns["mode"]) == {"auto"}
    assert asyncio.all_tasks() == {asyncio.current_task()}


def test_the_example_script_runs(lab, client, monkeypatch):
    monkeypatch.setenv("RIGD_BROKER", lab.url)
    script, path = ROOT / "docs/examples/step_response.py", lab.folder / "response.csv"
    command = [sys.executable, script, "heater", "temperature", "35", path]
    assert "overshoot" in subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert pandas.read_csv(path)["temperature"].max() == pytest.approx(35, abs=0.25)


def test_a_wrong_argument_is_named_in_an_error_of_rigds_own(lab, client):
    calls = {
        "seconds: 'x' is not a time": lambda: client.collect("heater", "x"),
        "seconds: None": lambda: client.collect("heater", None),
        "seconds: nan": lambda: client.collect("heater", float("nan")),
        "hold: -1": lambda: client.wait_settled("heater", hold=-1),
        "timeout: 'soon'": lambda: client.wait_settled("heater", timeout="soon"),
        "within: '1'": lambda: client.wait_settled("heater", within="1"),
        "no set-point": lambda: client.wait_settled("heater", ["temperature"]),
        "5 cannot be the name of a command": lambda: client.send("heater", 5),
        "'#' cannot be the name of a command": lambda: client.send("heater", "#"),
        "None cannot be the name of a rig": lambda: client.stop(None),
        "segments: .*a list": lambda: client.profile("heater", "ramp.toml"),
        "broker: 1883": lambda: rigd.Client(1883),
        "timeout: None": lambda: rigd.Client(lab.url, timeout=None),
    }
    for message, call in calls.items():
        with pytest.raises(rigd.RigdError, match=message):
            call()
    assert len(client.collect("heater", "100ms")["t"]) >= 1


def test_the_client_imports_no_driver():
    code = "import sys, rigd; rigd.Client; print({'drivers', 'simplant'} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
        == "set()\n"
    )


def test_a_rig_whose_state_has_not_arrived_is_not_called_absent(lab):
    lab.spy().paho.publish("rigd/oven/status", "online", qos=1, retain=True).wait_for_publish()
    with pytest.raises(rigd.Unreachable, match=r"rig oven is on the broker .* `state` has not"):
        lab.client().state("oven")
