"""The shipped Mosquitto example, passwords and TLS."""

import re
import subprocess

import pytest

from rigd import Client, Unreachable
from rigd.mqtt.connection.broker import Broker
from tests.support.lab import quick_heater
from tests.support.programs import ROOT, need, rigd, wait_for
from tests.web.support import Dashboard

EXAMPLE = ROOT / "config/mosquitto"


@pytest.fixture
def guarded(lab):
    """The example's own settings, with this test's paths."""
    (passwords := lab.folder / "rigd.passwd").touch(0o600)
    for user in ("daemon", "operator", "viewer"):
        command = [need("mosquitto_passwd", "mosquitto"), "-b", passwords, user, f"{user}-secret"]
        subprocess.run(command, check=True)
    text = (EXAMPLE / "rigd.conf").read_text().replace("listener 1883 127.0.0.1", "")
    text = text.replace("/etc/mosquitto/rigd.acl", str(EXAMPLE / "rigd.acl"))
    lab.start_broker(text.replace("/etc/mosquitto", str(lab.folder)))
    return lab


def login(lab, user, timeout=20):
    return Client(Broker("127.0.0.1", lab.port, False, user, f"{user}-secret"), timeout=timeout)


@pytest.mark.parametrize("source", ["file", "environment", "credential"])
def test_the_daemon_logs_in_and_never_tells_its_password(guarded, monkeypatch, source):
    mqtt = {"username": "daemon"}
    (guarded.folder / "mqtt-password").write_text("daemon-secret\n")
    if source == "file":
        mqtt["password_file"] = "mqtt-password"
    elif source == "environment":
        monkeypatch.setenv("RIGD_MQTT_PASSWORD", "daemon-secret")
    else:
        monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(guarded.folder))
    daemon = guarded.launch(quick_heater(mqtt=mqtt))
    with login(guarded, "viewer") as viewer:
        wait_for(viewer.rigs, what=lambda: daemon.stderr)
        published = str([viewer.meta("heater"), viewer.state("heater"), viewer.sample("heater")])
    daemon.end()
    stored = b"".join(path.read_bytes() for path in guarded.state_dir.glob("*/*"))
    assert "secret" not in published + daemon.stderr + stored.decode("latin-1")


def test_the_operator_commands_and_the_viewer_cannot(guarded, monkeypatch):
    monkeypatch.setenv("RIGD_MQTT_PASSWORD", "daemon-secret")
    guarded.launch(quick_heater(mqtt={"username": "daemon"}))
    with login(guarded, "viewer", timeout=0.3) as viewer, login(guarded, "operator") as operator:
        wait_for(lambda: viewer.rigs() and operator.rigs())
        for attempt in (lambda: viewer.mode("heater", "auto"), lambda: viewer.stop("heater")):
            with pytest.raises(Unreachable, match="ACL"):
                attempt()
        assert operator.set("heater", {"temperature": 33})["revision"] == 1
        assert operator.state("heater")["mode"] == "off"
        assert operator.stop("heater")["ok"]


def test_a_wrong_password_is_named_and_control_goes_on(guarded, monkeypatch):
    monkeypatch.setenv("RIGD_MQTT_USERNAME", "daemon")
    monkeypatch.setenv("RIGD_MQTT_PASSWORD", "wrong")
    daemon = guarded.launch(quick_heater(start="auto"))
    wait_for(lambda: "user name and password" in daemon.stderr and "off -> auto" in daemon.stderr)
    assert "user name and password" in rigd("status", "--broker", guarded.url, code=1).stderr


@pytest.fixture
def tls(lab):
    def certify(name, *options):
        key = (
            "-newkey",
            "ec",
            "-pkeyopt",
            "ec_paramgen_curve:P-256",
            "-nodes",
            "-keyout",
            f"{name}.key",
        )
        command = [
            need("openssl"),
            "req",
            "-x509",
            *key,
            "-subj",
            f"/CN={name}",
            "-out",
            f"{name}.crt",
        ]
        subprocess.run([*command, *options], cwd=lab.folder, check=True, capture_output=True)

    for authority in ("ca", "stranger"):
        certify(authority, "-addext", "keyUsage=keyCertSign")
    signed = ("-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE")
    certify("broker", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    certify("client", *signed)
    files = {"cafile": "ca.crt", "certfile": "broker.crt", "keyfile": "broker.key"}
    lines = [f"{key} {lab.folder / name}" for key, name in files.items()]
    lab.start_broker("\n".join([*lines, "require_certificate true", "allow_anonymous true"]))
    lab.url = f"mqtts://127.0.0.1:{lab.port}"
    return lab


def test_tls_with_client_certificates(tls):
    files = {"ca_file": "ca.crt", "cert_file": "client.crt", "key_file": "client.key"}
    data = quick_heater(mqtt={"url": tls.url, **files})
    daemon = tls.launch(data)
    wait_for(lambda: "connected to mqtts" in daemon.stderr, what=lambda: daemon.stderr)
    assert "done" in rigd("mode", tls.write(data), "auto").stdout

    def complaint(**changes):
        path = tls.write(quick_heater(mqtt={"url": tls.url, **files, **changes}), "other")
        return rigd("status", path, code=1).stderr

    assert "is not trusted" in complaint(ca_file="stranger.crt")
    assert "client certificate" in complaint(cert_file="stranger.crt", key_file="stranger.key")
    assert "mqtts://" in rigd("status", "--broker", f"mqtt://127.0.0.1:{tls.port}", code=1).stderr

    paths = {f"RIGD_MQTT_{key.upper()}": str(tls.folder / name) for key, name in files.items()}
    dashboard = Dashboard(tls, env=paths)
    wait_for(lambda: dashboard.metric("rigd_up") == 1)
    headers = {"Authorization": f"Bearer {dashboard.token}", "Content-Type": "application/json"}
    dashboard.request("/private/autotune?rig=heater", "POST", '{"action": "start"}', headers)
    wait_for(lambda: "autotune started" in daemon.stderr, 120, lambda: dashboard.process.stderr)


def test_a_viewers_dashboard_gets_the_history_from_before_its_start(guarded, monkeypatch):
    monkeypatch.setenv("RIGD_MQTT_PASSWORD", "daemon-secret")
    guarded.launch(quick_heater(mqtt={"username": "daemon"}))
    with login(guarded, "operator") as operator:
        wait_for(operator.rigs)
        operator.send("heater", "stop", by="=1+1")
    viewer = {"RIGD_MQTT_USERNAME": "viewer", "RIGD_MQTT_PASSWORD": "viewer-secret"}
    dashboard = Dashboard(guarded, "--read-only", env=viewer)
    # The cell is quoted if the trip's message shares it; a slow reply comes a sample later.
    cells = re.compile(r"""stop command"?,'=1\+1""")
    wait_for(lambda: cells.search(dashboard.request("/private/csv?rig=heater").text))
