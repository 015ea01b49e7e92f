"""The section of an MQTT device, its channels' `io`, and the checks of both."""

from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, ClassVar, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from drivers.channel import Point, Resolution, Switch
from drivers.checks import CutOffParams, check_roles, no_dead_man
from drivers.mqtt.firmware import firmware, pulse_time, timer_in
from drivers.protocol import Device
from drivers.template import Template
from rigmqtt.broker import DEFAULT_URL, parse_broker_url
from rigspec.declare import Declared, Problem, param, shown

_USUAL_REPEAT = 0.5


def _is_topic(topic: str) -> str:
    if not topic or set("+#") & set(topic) or not topic.isprintable() or len(topic) > 1000:
        raise ValueError(f"{shown(topic)} is no single topic; give all of it, without + or #")
    return topic


Topic = Annotated[str, AfterValidator(_is_topic)]
Payload = Annotated[str, Field(max_length=10_000)]


class Message(Declared):
    topic: Topic = param("Where to publish.")
    payload: Payload = param("What to publish.", "")


class MqttParams(CutOffParams):
    url: str = param("The device's broker: mqtt://HOST:PORT, or mqtts:// for TLS.", DEFAULT_URL)
    username: str | None = param("The user to log in as.", None)
    password_file: str | None = param("A file that holds the password.", None)
    ca_file: str | None = param("The broker's CA. Default: the system's.", None)
    cert_file: str | None = param("A client certificate.", None)
    key_file: str | None = param("Its private key.", None)
    online: Topic | None = param(
        "Where its will says whether it is online. Default: from an actuator's topic.", None
    )
    timeout: float = param("Wait this long for a confirmation.", 1.0, unit="s", gt=0, le=600)
    repeat: float | None = param(
        "Send an unchanged value again after this long. Default: a quarter of its timer, or 0.5 s.",
        None,
        unit="s",
        ge=0,
    )
    watchdog: float | None = param(
        "It turns itself off this long after the last ON, by a timer that is set on the device.",
        None,
        unit="s",
        gt=0,
    )
    on_connect: list[Message] = param(
        "Messages that set it up, repeated whenever it may have restarted.", [], max_length=200
    )
    poll: Message | None = param("A message that makes it report, sent at its sensors' pace.", None)

    @field_validator("url")
    @classmethod
    def _is_url(cls, url: str) -> str:
        parse_broker_url(url)
        return url

    def timer_of(self, point: "MqttPoint") -> float | None:
        """After how long that output turns itself off."""
        set_up = ((message.topic, message.payload) for message in self.on_connect)
        return timer_in(point.message(1.0)) or pulse_time(point.topic, set_up) or self.watchdog

    def repeat_of(self, point: "MqttPoint") -> float:
        timer = self.timer_of(point)
        return (timer / 4 if timer else _USUAL_REPEAT) if self.repeat is None else self.repeat


class MqttPoint(Point):
    pushed: ClassVar[bool] = True

    topic: Topic = param("Where a sensor reports, or where an actuator takes commands.")
    field: str | None = param(
        "Take this key of a JSON report, dotted if need be.", None, min_length=1
    )
    fault_values: list[int | float] = param('Numbers that mean "sensor broken".', [])
    payloads: list[Payload] | None = param(
        "For a switch: the commands for off and on.", None, min_length=2, max_length=2
    )
    send: Payload = param("For a number: the command, with a place such as {:.1f}.", "{}")
    confirm: Topic | None = param("Where the actuator reports its state.", None)
    on_change: bool | None = param(
        "It reports only changes. Default: from its topic, or from what it does.", None
    )
    tolerance: float | None = param(
        "How far a reported number may be off. Default: less than its last digit.", None, ge=0
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        Template(self.send)
        if self.payloads and self.payloads[0] == self.payloads[1]:
            raise ValueError("its two payloads are the same; give one for off and one for on")
        if self.confirm == self.topic:
            raise ValueError("each command would confirm itself; `confirm` is where it reports")
        return self

    @cached_property
    def template(self) -> Template:
        return Template(self.send)

    def resolution(self) -> Resolution:
        return Switch() if self.payloads else self.template

    def message(self, value: float) -> str:
        if self.payloads:
            return self.template.around(self.payloads[value > 0.5])
        return self.template.render(value)


def check_device(device: Device) -> Iterator[Problem]:
    params: MqttParams = device.params
    here, writing = (
        f"devices.{device.name}",
        ("payloads", "send", "confirm", "on_change", "tolerance"),
    )
    yield from check_roles(device, ["fault_values"], writing)
    for name in device.sensors:
        channel = device.channel(name)
        if not (params.poll or channel.stale_after or (channel.every or 0) > device.period):
            message = "it must report within three periods; give `every`, the time between reports"
            yield Problem(f"sensors.{name}", message, warning=True)
    for name, point in device.actuators.items():
        key, timer = f"actuators.{name}.io", params.timer_of(point)
        if not point.confirm:
            yield Problem(key, "nothing confirms its writes; add `confirm`", warning=True)
        if point.payloads and timer_in(point.message(0.0)):
            message = "a timer in the command for off can turn it back on; give it only to on"
            yield Problem(f"{key}.payloads", message)
        elif not timer and not params.cut_off_by:
            yield no_dead_man(here, f"for {name}, {firmware(point.topic).timer}")
        elif timer and timer < 2 * max(params.repeat_of(point), device.period) - 1e-9:
            message = f"its timer of {timer:g} s may end between two commands; lengthen it"
            yield Problem(key, message)
        own = {f"on_connect[{i}]": each for i, each in enumerate(params.on_connect)}
        safe = device.channel(name).safe
        for place, each in (own | ({"poll": params.poll} if params.poll else {})).items():
            harmless = ("", "status_update", "" if safe is None else point.message(safe))
            if each.topic == point.topic and each.payload not in harmless:
                yield Problem(f"{here}.{place}", f"would set {name} past the clamp; use `active`")
