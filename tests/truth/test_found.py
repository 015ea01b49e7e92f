"""Faults that the soak has found, each in the few steps that showed it."""

import contextlib
import signal
import socket

from tests.truth.soak import soaking


def findings(seed, folder, *lines, **choices):
    with soaking(seed, folder, **choices) as soak:
        soak.script(*lines)
        return soak.findings and soak.report()


def test_a_broker_that_acknowledges_nothing_makes_no_busy_loop(tmp_path):
    lines = "start", ("mode", "auto"), ("spoil_broker", "frozen"), ("wait", 45)
    assert not findings(3, tmp_path, *lines)


def test_a_reload_ends_no_doubt_about_an_output(tmp_path):
    heat = "start", ("mode", "auto"), ("wait", 2), ("spoil_device", "modbus", "refusing")
    assert not findings(0, tmp_path, *heat, "stop", "reload", ("wait", 2))


def test_a_held_reading_replays_as_held_where_the_file_gives_no_every(tmp_path):
    with soaking(0, tmp_path, temperature="mqtt", water="modbus") as soak:
        soak.script("start", ("mode", "auto"), ("wait", 2), ("spoil_device", "mqtt", "mute"))
        soak.script(("wait", 2), "mend", ("wait", 3), ("end", signal.SIGTERM))
        replay = soak.rigd("replay", "bath")
        assert replay.code == 0, replay.output


def test_a_rig_is_online_soon_after_a_broker_whose_listen_backlog_was_full(tmp_path):
    with soaking(0, tmp_path) as soak, contextlib.ExitStack() as stack:
        soak.script(("spoil_broker", "frozen"))
        for _ in range(110):  # Mosquitto's backlog holds 100.
            waiting = stack.enter_context(socket.socket())
            waiting.setblocking(False)
            waiting.connect_ex(("127.0.0.1", soak.broker.port))
        soak.script("start")
        stack.close()
        soak.broker.mend()
        assert soak.clock.wait(3, lambda: soak.last.get("status") == "online")
        assert soak.order("stop").in_effect


def test_a_run_that_only_waited_to_enter_auto_is_not_said_to_have_been_in_it(tmp_path):
    with soaking(0, tmp_path, start="resume", temperature="modbus") as soak:
        soak.script("start", ("mode", "auto"), ("end", signal.SIGKILL))
        soak.script(("spoil_device", "modbus", "mute"), "start", ("wait", 3))
        soak.script(("end", signal.SIGTERM))
        assert soak.last["state"]["shutdown"]["mode"] == "off"
        soak.script("mend", "start", ("wait", 3))
        event = [m.body for m in soak.messages if m.topic == "event" and "after" in m.body][-1]
        assert (event["before"], event["waited_for"], event["after"]) == ("off", "auto", "auto")
        assert "was off, waiting to go to auto" in event["message"]
        assert soak.mode == "auto"
        assert not soak.findings, soak.report()
