"""What a command's topic tells of the firmware behind it."""

import re
from collections.abc import Iterable
from typing import NamedTuple


class Firmware(NamedTuple):
    #: Where its will says whether it is online.
    online: str | None = None
    #: Whether it reports after a command that changes nothing. None if that is unknown.
    answers_repeats: bool | None = None
    #: How to make it turn itself off.
    timer: str = "give the device a timer that each ON restarts, and state it in `watchdog`"


_KNOWN = {
    r"(.*)cmnd/(.*)POWER\d*": Firmware(
        r"\1tele/\2LWT", True, "add its PulseTime to `on_connect`; 130 means 30 s"
    ),
    r"(.*)/command/switch:\d+": Firmware(r"\1/online", False, 'use payloads = ["off", "on,30"]'),
    r"(.*)/switch/[^/]+/command": Firmware(
        r"\1/status", False, "give it a script that each ON restarts, and state that in `watchdog`"
    ),
    r"(zigbee2mqtt/.*)/set": Firmware(
        r"\1/availability", True, 'add "on_time":30 to its ON payload'
    ),
}
_TIMER = re.compile(r'(?:^(?:on|off),\s*|"(?:on_time|toggle_after)"\s*:\s*)(\d{1,9}(?:\.\d+)?)')


def firmware(command_topic: str) -> Firmware:
    for form, known in _KNOWN.items():
        if found := re.fullmatch(form, command_topic, re.IGNORECASE):
            return known._replace(online=found.expand(known.online or ""))
    return Firmware()


def timer_in(payload: str) -> float | None:
    """The seconds after which a Shelly or a Zigbee switch undoes this command."""
    return float(found[1]) or None if (found := _TIMER.search(payload)) else None


def pulse_time(command_topic: str, set_up: Iterable[tuple[str, str]]) -> float | None:
    """The seconds of Tasmota's PulseTime for this relay, if the set-up has it."""
    if not (relay := re.fullmatch(r"(.*/)POWER(\d*)", command_topic, re.IGNORECASE)):
        return None
    command = f"PulseTime{'1?' if relay[2] in ('', '1') else relay[2]}"
    for topic, payload in set_up:
        said = f"{topic.removeprefix(relay[1])} {payload}" if topic.startswith(relay[1]) else ""
        if found := re.search(rf"\b{command} +(\d{{1,9}})", said, re.IGNORECASE):
            return (count / 10 if (count := int(found[1])) <= 111 else count - 100) or None
    return None
