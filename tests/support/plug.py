"""An imitation of a switch with a thermometer, on a real broker. It shares no code with rigd."""

import json
import threading
import time
import uuid

import paho.mqtt.client as paho

from tests.support.programs import wait_for

#: The topics of commands, state and will; the will's words; and the `io` of rigd's side.
FIRMWARES = {
    "tasmota": ("cmnd/plug/POWER", "stat/plug/POWER", "tele/plug/LWT", ("Offline", "Online")),
    "shelly": ("plug/command/switch:0", "plug/status/switch:0", "plug/online", ("false", "true")),
    "esphome": (
        "plug/switch/relay/command",
        "plug/switch/relay/state",
        "plug/status",
        ("offline", "online"),
    ),
    "zigbee": (
        "zigbee2mqtt/plug/set",
        "zigbee2mqtt/plug",
        "zigbee2mqtt/plug/availability",
        ('{"state":"offline"}', '{"state":"online"}'),
    ),
}
_PAYLOADS = {
    "shelly": ["off", "on,30"],
    "zigbee": ['{"state":"OFF"}', '{"state":"ON","on_time":30}'],
}


class Plug:
    def __init__(self, port, firmware="tasmota"):
        self._port, self._firmware = port, firmware
        self._command, self._state, self._will, self._words = FIRMWARES[firmware]
        self.io = {
            "topic": self._command,
            "confirm": self._state,
            "payloads": _PAYLOADS.get(firmware, ["OFF", "ON"]),
        }
        self.heard, self.deaf, self.lose, self.pulse_time = [], False, 0, None
        self._on, self._on_at, self.temperature, self.paho = False, 0.0, 20.0, None

    @property
    def on(self):
        return self._on and time.monotonic() - self._on_at < (self.pulse_time or float("inf"))

    def connect(self):
        ready = threading.Event()
        client = self.paho = paho.Client(paho.CallbackAPIVersion.VERSION2, uuid.uuid4().hex)
        client.will_set(self._will, self._words[0], retain=True)
        client.on_connect = lambda *_: client.subscribe([("cmnd/#", 1), (self._command, 1)])

        def subscribed(*_):
            self.report()
            client.publish(self._will, self._words[1], retain=True)
            ready.set()

        client.on_subscribe, client.on_message = subscribed, lambda _, __, m: self._hear(m)
        client.reconnect_delay_set(0.05, 0.1)
        client.connect("127.0.0.1", self._port)
        client.loop_start()
        wait_for(ready.is_set)
        client.publish("plug/all-sent", qos=1).wait_for_publish(30)
        return self

    def close(self):
        """As by a power cut, which the broker has noticed."""
        if client := self.paho:
            self.paho = None
            client.publish(self._will, self._words[0], retain=True)
            client.disconnect()
            client.loop_stop()
            client._reset_sockets()

    def press(self, on):
        self._on, self._on_at = on, time.monotonic()
        self.report()

    def report(self):
        word = "ON" if self.on else "OFF"
        as_json = {"shelly": {"id": 0, "output": self.on}, "zigbee": {"state": word, "power": 3}}
        payload = json.dumps(as_json[self._firmware]) if self._firmware in as_json else word
        self.publish(self._state, payload, retain=self._firmware in ("esphome", "shelly"))

    def publish(self, topic, payload, **options):
        if self.paho:
            self.paho.publish(topic, payload, **options)

    def sense(self, topic="tele/plug/SENSOR", **options):
        reading = {"Time": "1970-01-01T00:00:00", "DS18B20": {"Temperature": self.temperature}}
        self.publish(topic, json.dumps(reading), **options)

    def _hear(self, message):
        if self.deaf:
            return
        self.heard.append(message)
        text = message.payload.decode()
        if message.topic.endswith("PulseTime"):
            self.pulse_time = int(text) / 10 if int(text) <= 111 else int(text) - 100
        elif message.topic.endswith("Status"):
            self.sense()
        elif message.topic == self._command and self.lose:
            self.lose -= 1
        elif message.topic == self._command:
            before, self._on, self._on_at = self.on, "OFF" not in text.upper(), time.monotonic()
            if before != self._on or self._firmware in ("tasmota", "zigbee"):
                self.report()
