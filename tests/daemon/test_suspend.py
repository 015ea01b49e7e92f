"""A PC that goes to sleep, with a logind of the test's own on a bus of its own."""

import contextlib
import os
import select
import threading

import pytest
from jeepney import DBusAddress, MessageType, message_bus, new_error, new_method_return, new_signal
from jeepney.io.blocking import open_dbus_connection

from rigd.storage.replay import replay
from rigd.storage.runs import open_record
from tests.support.lab import quick_heater
from tests.support.programs import need, wait_for

MANAGER = DBusAddress("/org/freedesktop/login1", interface="org.freedesktop.login1.Manager")


class Logind:
    """As logind does, it hands out one end of a pipe for each lock. It grants no "sleep" block."""

    def __init__(self, address):
        self._bus = open_dbus_connection(address, enable_fds=True)
        self._bus.send_and_get_reply(message_bus.RequestName("org.freedesktop.login1"))
        self._locks, self._open = [], True
        self._thread = threading.Thread(target=self._work)
        self._thread.start()

    def _work(self):
        while self._open:
            with contextlib.suppress(TimeoutError):
                call = self._bus.receive(timeout=0.02)
                if call.header.message_type is MessageType.method_call:
                    self._inhibit(call, call.body[0], call.body[3])

    def _inhibit(self, call, what, mode):
        if (what, mode) == ("sleep", "block"):
            self._bus.send(new_error(call, "org.freedesktop.DBus.Error.AccessDenied"))
            return
        ours, theirs = os.pipe()
        self._locks.append((f"{mode} {what}", ours))
        self._bus.send(new_method_return(call, "h", (theirs,)))
        os.close(theirs)

    def held(self):
        return {name for name, end in self._locks if not select.select([end], [], [], 0)[0]}

    def prepare_for_sleep(self, sleeping):
        self._bus.send(new_signal(MANAGER, "PrepareForSleep", "b", (sleeping,)))

    def close(self):
        self._open = False
        self._thread.join()
        self._bus.close()
        for _, end in self._locks:
            os.close(end)


@pytest.fixture
def logind(lab, monkeypatch):
    address = f"unix:abstract=rigd-test-{os.getpid()}"
    bus = lab.start(need("dbus-daemon"), "--session", f"--address={address}", "--print-address")
    wait_for(lambda: bus.stdout)
    monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", address)
    with contextlib.closing(Logind(address)) as made:
        yield made


def test_idle_sleep_is_blocked_and_a_forced_one_waits_for_the_safe_values(lab, logind):
    data = quick_heater(start="auto")
    plant, daemon = lab.plant(data), lab.daemon(data, sim=False)
    wait_for(lambda: lab.outputs(plant)["heater"] > 0 and "may not block sleep" in daemon.stderr)
    assert logind.held() == {"block idle", "delay sleep"}
    logind.prepare_for_sleep(True)
    wait_for(lambda: logind.held() == {"block idle"})
    assert lab.outputs(plant) == {"heater": 0}
    logind.prepare_for_sleep(False)
    wait_for(lambda: "delay sleep" in logind.held())
    assert [trip["cause"] for trip in lab.client().state("heater")["trips"]] == ["suspend"]
    daemon.end()
    wait_for(lambda: logind.held() == set())
    with open_record(next(lab.state_dir.glob("heater*/record.sqlite"))) as record:
        assert replay(record.run(None)).verdict == "identical"


def test_a_gap_on_the_boot_clock_trips_the_rigs_that_run(lab):
    slept = lab.folder / "slept"
    prelude = f"""
import os, time
real = time.clock_gettime
gained = lambda: 600 * os.path.exists("{slept}")
time.clock_gettime = lambda which: real(which) + gained() * (which == time.CLOCK_BOOTTIME)
"""
    slow = quick_heater(name="slow", start="auto", period=3600, model={"volume": 1000})
    rigs = quick_heater(start="auto"), quick_heater(name="idle"), slow
    lab.daemon(*rigs, prelude=prelude, fresh=True)
    spy = lab.spy()
    slept.touch()
    for rig in ("heater", "slow"):
        (trip,) = wait_for(lambda rig=rig: spy.last("state", rig)["trips"])
        assert trip["cause"] == "suspend" and "600 s" in trip["message"]
    assert spy.ask("heartbeat", rig="idle")["ok"] and spy.last("state", "idle")["mode"] == "off"
