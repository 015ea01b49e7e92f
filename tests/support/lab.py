"""A lab on loopback: Mosquitto, rigd and simulated plants, each as a process of its own."""

import contextlib
import copy
import functools
import json
import os
import signal
import subprocess
import sys
import threading
import tomllib
import uuid
from collections import defaultdict

import paho.mqtt.client as paho
import tomlkit

from rigd import Client
from rigd.spec.duration import seconds
from tests.support.forked import Forked, run_as_main
from tests.support.programs import RIGD, ROOT, free_port, listening, need, wait_for


def merged(base, changes):
    """Tables are merged, and None removes a key."""
    out = copy.deepcopy(base)
    for key, value in changes.items():
        if value is None:
            out.pop(key, None)
        elif isinstance(value, dict) and isinstance(out.get(key), dict):
            out[key] = merged(out[key], value)
        else:
            out[key] = copy.deepcopy(value)
    return out


def shipped(name, /, **changes):
    return merged(tomllib.loads((ROOT / "config" / f"{name}.toml").read_text()), changes)


def quick_heater(**changes):
    """The shipped heater, a hundred times as fast, and patient with a loaded machine."""
    patient = {"stale_after": 1.5}
    quick = shipped(
        "water-heater",
        name="heater",
        period=0.05,
        devices={
            "io": {"url": f"tcp://127.0.0.1:{free_port()}", "timeout": 0.025, "watchdog": None}
        },
        sensors=dict.fromkeys(("temperature", "feed_temperature", "flow"), patient),
        actuators={"heater": patient},
        model={"volume": 0.01, "delay": 0.05},
    )
    loop = {"measure": "temperature", "drive": "heater"}
    quick["controllers"] = {
        "inverse": {"type": "constrained-inverse", **loop, "tau": 0.3},
        "pid": {"type": "pid", **loop, "kc": 0.4, "ti": 0.35},
    }
    return merged(quick, changes)


class Process:
    """Its output goes to files, so that no pipe fills up."""

    def __init__(self, command, stem, forked=False, prelude=None, **options):
        self._out, self._err = stem.with_suffix(".out"), stem.with_suffix(".err")
        with self._out.open("w") as out, self._err.open("w") as err:
            streams = {"stdin": subprocess.DEVNULL, "stdout": out, "stderr": err}
            if forked and list(command[: len(RIGD)]) == RIGD and options.keys() <= {"env"}:
                paths = os.devnull, self._out, self._err
                prepare = prelude and functools.partial(run_as_main, prelude)
                self.popen = Forked(command[len(RIGD) :], paths, prepare=prepare, **options)
            else:
                if prelude:
                    script = f"{prelude}\nfrom rigd.cli import main\nmain()"
                    command = sys.executable, "-c", script, *command[len(RIGD) :]
                self.popen = subprocess.Popen(list(map(str, command)), **streams | options)
        self.pid = self.popen.pid

    @property
    def stdout(self):
        return self._out.read_text()

    @property
    def stderr(self):
        return self._err.read_text()

    def lines(self, text=None):
        """The whole lines of JSON so far, by default of stderr."""
        lines = (self.stderr if text is None else text).splitlines(keepends=True)
        return [json.loads(line) for line in lines if line.startswith("{") and line.endswith("\n")]

    def send(self, number):
        self.popen.send_signal(number)

    def end(self, number=signal.SIGTERM):
        """Returns the exit code."""
        self.send(number)
        self.send(signal.SIGCONT)
        try:
            return self.popen.wait(20)
        finally:
            self.popen.kill()
            self.popen.wait()


class Spy:
    """A plain MQTT 3.1.1 client that shares no code with rigd's."""

    def __init__(self, port, topic="rigd/#", protocol=paho.MQTTv311):
        self.forget()
        subscribed = threading.Event()
        self.paho = paho.Client(
            paho.CallbackAPIVersion.VERSION2, uuid.uuid4().hex, protocol=protocol
        )
        self.paho.on_connect = lambda client, *_: client.subscribe(topic, 1)
        self.paho.on_subscribe = lambda *_: subscribed.set()
        self.paho.on_message = lambda _, __, message: self.messages.append(message)
        self.paho.reconnect_delay_set(0.1, 0.2)
        self.paho.connect("127.0.0.1", port)
        self.paho.loop_start()
        wait_for(subscribed.is_set)

    def forget(self):
        self.messages, self._sorted = [], 0
        self._payloads, self._read = defaultdict(list), defaultdict(list)

    def all(self, topic, rig="heater"):
        fresh = self.messages[self._sorted :]
        self._sorted += len(fresh)
        for message in fresh:
            self._payloads[message.topic].append(message.payload)
        payloads, read = (each[f"rigd/{rig}/{topic}"] for each in (self._payloads, self._read))
        read += [p.decode() if topic == "status" else json.loads(p) for p in payloads[len(read) :]]
        return read.copy()

    def last(self, topic, rig="heater"):
        return wait_for(lambda: self.all(topic, rig), what=lambda: topic)[-1]

    def publish(self, command, payload=b"", rig="heater", **options):
        payload = payload if isinstance(payload, bytes | str) else json.dumps(payload)
        return self.paho.publish(f"rigd/{rig}/cmd/{command}", payload, **{"qos": 1} | options)

    def ask(self, command, payload=b"", rig="heater", **options):
        """The next reply."""
        before = len(self.all("reply", rig))
        self.publish(command, payload, rig, **options)
        return wait_for(lambda: self.all("reply", rig)[before:], what=lambda: command)[0]

    def close(self):
        self.paho.disconnect()
        self.paho.loop_stop()
        self.paho._reset_sockets()


class Lab:
    """Everything that it starts ends with it. The broker starts when it is first needed."""

    def __init__(self, folder, forked=False):
        self.forked = forked
        self.folder, self.state_dir, self.port = folder, folder / "state", free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.broker = None
        self._stack, self._count = contextlib.ExitStack(), 0

    def close(self):
        self._stack.close()

    def start(self, *command, fresh=False, **options):
        """A `fresh` rigd is not forked, and so has imported nothing yet."""
        self._count += 1
        stem = self.folder / f"process-{self._count}"
        process = Process(command, stem, self.forked and not fresh, **options)
        self._stack.callback(process.end)
        return process

    def start_broker(self, settings="allow_anonymous true"):
        config = self.folder / "mosquitto.conf"
        user = "user root\n" if os.geteuid() == 0 else ""
        config.write_text(
            f"{user}set_tcp_nodelay true\nlistener {self.port} 127.0.0.1\n{settings}\n"
        )
        self.broker = self.start(need("mosquitto"), "-c", config)
        wait_for(lambda: listening(self.port), what=lambda: self.broker.stderr)
        return self.broker

    def write(self, data, name=None):
        path = self.folder / f"{name or data['name']}.toml"
        path.write_text(tomlkit.dumps(data))
        return path

    def plant(self, data, *options):
        """`rigd plant --watch`; see `outputs`."""
        plant = self.start(
            *RIGD, "plant", self.write(data, f"{data['name']}-plant"), "--watch", *options
        )
        wait_for(lambda: plant.stdout, what=lambda: plant.stderr)
        return plant

    @staticmethod
    def outputs(plant):
        return plant.lines(plant.stdout)[-1]["outputs"]

    def launch(self, *rigs, sim=True, flags=(), prelude=None, **options):
        """`rigd run`, without waiting for it. The code of `prelude` runs first, in its process."""
        paths = [self.write(data) for data in rigs]
        flags = [
            *flags,
            *(["--sim"] if sim else []),
            "--broker",
            self.url,
            "--state-dir",
            self.state_dir,
        ]
        return self.start(*RIGD, "run", *paths, *flags, prelude=prelude, **options)

    def daemon(self, *rigs, **options):
        """`rigd run`, once each rig has published a sample.

        The first is not published if the broker answers late. So of a slow rig, a fresh `health`
        will do, which also follows a sample.
        """
        slow = [(f"rigd/{data['name']}/health", 1) for data in rigs if seconds(data["period"]) > 5]
        spy = self.spy([("rigd/+/telemetry", 1), *slow])
        daemon, silent = self.launch(*rigs, **options), {data["name"] for data in rigs}

        def running():
            assert daemon.popen.poll() is None, daemon.stderr
            while spy.messages:
                if not (message := spy.messages.pop()).retain:
                    silent.discard(message.topic.split("/")[1])
            return not silent

        wait_for(running, what=lambda: daemon.stderr)
        spy.close()
        return daemon

    def spy(self, *arguments, **options):
        if self.broker is None:
            self.start_broker()
        return self._stack.enter_context(contextlib.closing(Spy(self.port, *arguments, **options)))

    def client(self):
        if self.broker is None:
            self.start_broker()
        return self._stack.enter_context(Client(self.url, timeout=20))
