"""Kill the daemon in the middle of a stream of changes, and see what the next one knows."""

import signal
import time

from tests.support.lab import quick_heater
from tests.support.programs import wait_for


def kill_at_random(lab, kills, chance):
    """Raises if an acknowledged change is lost. Returns how many were acknowledged.

    Change n sets a set-point or a gain to a value that grows with n.
    """
    data, spy = quick_heater(period=0.01, devices={"io": {"timeout": None}}), lab.spy()
    data["mqtt"] = {"command_rate": 1000}
    sent, acknowledged, least = 0, 0, {"setpoint": 0, "tune": 0}
    for life in range(kills + 1):
        spy.forget()
        daemon = lab.launch(data)
        wait_for(lambda: "online" in spy.all("status"), what=lambda: daemon.stderr)  # noqa: B023
        state = spy.last("state")
        assert state["trips"] == [], state
        assert state["setpoints"]["temperature"] >= 30 + least["setpoint"] * 1e-5 - 1e-9
        assert state["params"]["pid"]["kc"] >= 0.4 + least["tune"] * 1e-6 - 1e-9
        if life == kills:
            break
        deadline = None
        while not deadline or time.monotonic() < deadline:
            sent += 1
            if sent % 2:
                spy.publish("setpoint", {"id": sent, "values": {"temperature": 30 + sent * 1e-5}})
            else:
                params = {"kc": 0.4 + sent * 1e-6}
                spy.publish(
                    "tune", {"id": sent, "controller": "pid", "params": params, "force": True}
                )
            time.sleep(0.006)
            if not deadline and sum(reply["ok"] for reply in spy.all("reply")) > 1:
                deadline = time.monotonic() + chance.uniform(0.02, 0.25)
        daemon.end(signal.SIGKILL)
        wait_for(lambda: spy.last("status") == "offline")
        for reply in (reply for reply in spy.all("reply") if reply["ok"]):
            acknowledged += 1
            least[reply["command"]] = max(least[reply["command"]], reply["id"])
    return acknowledged
