import json
import re
import signal
import socket
import subprocess
import sys
import urllib.request

import psutil
import pytest

from rigd import Client
from rigd.cli import demo as demo_command
from tests.support.programs import RIGD, free_port, is_gone, listening, need, rigd, wait_for
from tests.support.sweeps import sweep


def start(lab):
    ports = ("--broker-port", lab.port, "--modbus-port", 0, "--web-port", free_port())
    demo = lab.start(*RIGD, "demo", *ports)
    wait_for(lambda: "auto, inverse" in demo.stdout, 90, what=lambda: demo.stderr)
    return demo, psutil.Process(demo.pid).children(recursive=True)


def test_the_demo_runs_on_loopback_takes_a_retune_and_leaves_nothing(lab):
    demo, parts = start(lab)
    addresses = [
        c.laddr.ip for part in parts for c in part.net_connections() if c.status == "LISTEN"
    ]
    assert addresses == ["127.0.0.1"] * 5
    assert f"export RIGD_BROKER={lab.url}" in demo.stdout
    reply = json.loads(
        rigd("retune", "water-heater", "tau=10", "--broker", lab.url, "--json").stdout
    )
    assert reply["rehearsal"]["ok"]
    suggested = re.search(r"rigd (procedure .*) --wait", demo.stdout)[1].split()
    assert "it takes" in rigd(*suggested, "--dry-run", "--broker", lab.url).stdout
    with Client(lab.url, timeout=20) as client:
        assert client.meta("pressure-tank")["simulated"]
        wait_for(lambda: client.sample("pressure-tank")["sensors"]["pressure"] > 101)
        for name in sweep(["water-heater"], ["pressure-tank", "water-heater", "reactor"]):
            wait_for(lambda name=name: client.sample(name)["mode"] == "auto")
            assert client.select(name, "mpc")["rehearsal"]["ok"]
            wait_for(lambda name=name: "prediction" in client.sample(name))
        assert client.stop("pressure-tank")["ok"]
    address = re.search(r"http://\S+", demo.stdout)[0]
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        f"{address}metrics"
    ) as page:
        assert b'rig="water-heater"' in page.read()
    parts = psutil.Process(demo.pid).children(recursive=True)
    assert demo.end(signal.SIGINT) == 0
    wait_for(lambda: all(map(is_gone, parts)))


@pytest.mark.wide
def test_a_killed_demo_leaves_nothing_either(lab, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(lab.folder))
    demo, parts = start(lab)
    demo.end(signal.SIGKILL)
    wait_for(lambda: all(map(is_gone, parts)))


@pytest.mark.parametrize("flag", ["--broker-port", "--modbus-port", "--web-port"])
def test_a_taken_port_is_named(flag):
    with socket.create_server(("127.0.0.1", port := free_port())):
        ports = {"--broker-port": 0, "--modbus-port": 0, "--web-port": 0, flag: port}
        message = rigd("demo", *(word for pair in ports.items() for word in pair), code=1).stderr
    assert f"port {port}" in message and "is taken" in message and flag in message


def test_it_makes_way_for_a_broker_on_the_usual_port(monkeypatch):
    monkeypatch.setattr(demo_command, "_USUAL_PORT", port := free_port())
    assert demo_command._port_of_broker(None) == port
    with socket.create_server(("127.0.0.1", port)):
        assert demo_command._port_of_broker(None) not in (0, port)


def test_the_embedded_broker_loses_nothing_from_mosquitto_pub(lab):
    lab.broker = lab.start(sys.executable, "-m", "rigd.demo.broker", lab.port)
    wait_for(lambda: listening(lab.port))
    spy = lab.spy()
    for name in "abcdefgh":
        spy.paho.publish(f"rigd/{name}/meta", b" " * 8000, 1, retain=True).wait_for_publish()
    command = [need("mosquitto_pub", "mosquitto-clients"), "-h", "127.0.0.1", "-p", str(lab.port)]
    for number in range(20):
        subprocess.run([*command, "-t", "rigd/heater/cmd/x", "-m", str(number)], check=True)
    wait_for(lambda: len(spy.all("cmd/x")) == 20, what=lambda: spy.all("cmd/x"))
    late = lab.spy("rigd/a/#")
    assert wait_for(lambda: [message.topic for message in late.messages]) == ["rigd/a/meta"]


def test_the_embedded_broker_refuses_mqtt_5_and_lets_no_client_wait(lab):
    lab.start(sys.executable, "-m", "rigd.demo.broker", port := free_port())
    wait_for(lambda: listening(port))
    with socket.create_connection(("127.0.0.1", port), timeout=30) as link:
        link.sendall(b"\x10\x13\0\4MQTT\5\2\0\5" + b"\5\x27\0\x3d\x09\0" + b"\0\1a")
        assert link.recv(4) == b"\x20\2\0\1"
