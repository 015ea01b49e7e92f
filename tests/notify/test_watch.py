"""What is told and when, in virtual time."""

import asyncio
import json
import random
from types import SimpleNamespace

import pytest

from rigd.notify.memory import OfRig, store
from rigd.notify.notice import notice
from rigd.notify.outbox import MOST_WAITING, Outbox
from rigd.notify.watch import Watch
from tests.web.support import META, health, telemetry

STATE = {"mode": "auto", "setpoints": {}, "params": {}, "trips": [], "revision": 1, "alarms": []}
ALARM = {"cause": "sensor.level", "message": "sensor level is bad"}


class Night:
    def __init__(self, memory=None, **state):
        self.now, self.told, self.watch = 0.0, [], Watch("sump", memory or OfRig(), 10, 0.0)
        self.say(meta=META | {"commands": []}, status=b"online", state=STATE | state)

    def say(self, **topics):
        for topic, message in topics.items():
            payload = message if isinstance(message, bytes) else json.dumps(message).encode()
            self.watch.receive(topic, payload, False, self.now)

    def wait(self, seconds, live=True, connected=True):
        for _ in range(round(2 * seconds)):
            self.now += 0.5
            if live:
                self.say(health=health(1e9 + self.now), telemetry=telemetry(self.now, seq=0))
            self.told += self.watch.due(self.now, connected)
        return [each.title for each in self.told]

    def alarm(self, on, off):
        self.say(state=STATE | {"alarms": [ALARM]}, event={"type": "alarm", **ALARM})
        self.wait(on)
        self.say(state=STATE, event={"type": "cleared", **ALARM})
        return self.wait(off)


def test_a_short_alarm_is_not_told_and_a_lasting_one_is_with_its_end():
    night = Night()
    assert night.alarm(5, 4000) == []
    assert night.alarm(60, 11) == ["sump: alarm (sensor.level)", "sump: alarm ended (sensor.level)"]
    assert "level 0.5 m (set-point 1 m)" in night.told[0].body and "pump 40 %" in night.told[0].body


@pytest.mark.parametrize(("on", "off"), [(0, 0.5), (1, 1), (3, 8), (30, 5)])
def test_a_flapping_alarm_gives_one_message_and_a_count(on, off):
    night = Night()
    for _ in range(40):
        titles = night.alarm(on, off)
    assert titles == ["sump: alarm (sensor.level)"]
    assert len(night.wait(60)) == 2 and "It came 40 times" in night.told[1].body


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.thinned(3)
def test_slow_or_irregular_flapping_soon_stops_giving_messages(seed):
    night, dice = Night(), random.Random(seed)
    for _ in range(50):
        night.alarm(dice.uniform(0, 30), dice.uniform(15, 90))
    titles = night.wait(400)
    assert len(titles) <= 6 and ["ended" in title for title in titles[-2:]] == [False, True]


def test_a_trip_is_told_once_whichever_way_it_comes_and_across_restarts():
    trips = [ALARM | {"time": 1e9}, {"cause": "stop", "message": "a\r\nBcc: b", "time": 1e9}]
    tripped = {"mode": "tripped", "trips": trips, "alarms": [ALARM]}
    night = Night(**tripped)
    night.say(event={"type": "trip", **trips[0]})
    assert night.wait(60) == ["sump: TRIPPED (sensor.level, stop)"]
    assert "a  Bcc: b" in night.told[0].body and "rigd reset sump" in night.told[0].body
    again = Night(OfRig.model_validate_json(night.watch.memory.model_dump_json()), **tripped)
    assert again.wait(60) == []
    again.say(state=STATE, event={"type": "trip", **trips[0], "time": 1e9 + 0.5})
    assert len(again.wait(1)) == 1 and "reset since" in again.told[0].body


def test_silence_is_told_unless_the_broker_is_to_blame_and_so_is_a_restart_into_off():
    night = Night()
    night.wait(5)
    night.wait(100, live=False, connected=False)
    night.watch.reconnected(night.now)
    assert night.wait(9, live=False) == []
    assert night.wait(100, live=False) == ["sump: daemon is silent"]
    assert night.wait(10)[1:] == ["sump: daemon is back"]
    night.say(meta=META | {"instance": "second"}, state=STATE | {"mode": "off"})
    assert night.wait(10)[2:] == ["sump: restarted, and is off"]


SHUTDOWN = {"mode": "off", "shutdown": {"time": 1e9, "mode": "auto", "unconfirmed": []}}
RESTART = {"type": "restart", "message": "started", "before": "auto", "after": "off"}


@pytest.mark.parametrize("outage", [1, 60])
def test_a_clean_restart_into_off_is_told_once_however_long_it_took(outage):
    night = Night()
    night.wait(5)
    night.say(state=STATE | SHUTDOWN, status=b"offline")
    night.wait(outage, live=False)
    event = RESTART | {"time": 1e9 + night.now}
    night.say(meta=META | {"instance": "2"}, state=STATE | {"mode": "off"}, status=b"online")
    night.say(event=event)
    night.wait(10)
    night.watch.take(event, night.now)  # From the record.
    assert night.wait(10).count("sump: restarted, and is off") == 1
    assert outage == 1 or "confirmed the safe values" in night.told[0].body


@pytest.mark.parametrize("before", [{}, {"before": "off", "waited_for": "auto"}])
def test_a_restart_is_told_from_the_record_alone_but_not_of_a_rig_that_goes_on(before):
    for mode, titles in (("off", ["sump: restarted, and is off"]), ("auto", [])):
        night = Night(mode=mode)
        night.watch.take(RESTART | before | {"time": 1e9}, night.now)
        assert night.wait(10) == titles


@pytest.mark.parametrize(
    "event",
    [
        {"type": "trip", "cause": "stop", "message": "stopped"},
        {"type": "program", "kind": "profile", "status": "finished", "message": "finished"},
    ],
)
def test_no_message_passes_an_unconfirmed_output_off_as_safe(event):
    night = Night()
    night.wait(5)
    sample = telemetry(5, seq=0, pump=0, reasons={"pump": {"code": "unconfirmed"}})
    night.say(event=event | {"time": 1e9}, telemetry=sample)
    night.wait(1, live=False)
    (told,) = night.told
    assert told.body.startswith("NOT confirmed, and may still be on: pump")
    assert told.level != "success" and "Nothing needs" not in told.body


def test_a_rig_that_was_never_heard_is_not_missed():
    night = Night()
    night.say(status=b"offline")
    assert night.wait(100, live=False) == []


async def test_a_full_outbox_keeps_its_failures_and_says_what_it_dropped():
    sent = []
    sender = SimpleNamespace(name="it", longest=1000, send=lambda each, _: not sent.append(each))
    outbox = Outbox(sender, [], [], lambda _: None)
    for number in range(3 * MOST_WAITING):
        outbox.add(notice("success" if number % 50 else "failure", f"<{number}>", ["."]))
    assert len(outbox.waiting) == MOST_WAITING
    task = asyncio.create_task(outbox.serve())
    while outbox.waiting:  # noqa: ASYNC110
        await asyncio.sleep(0.01)
    task.cancel()
    text = " ".join(each.title + each.body for each in sent)
    assert len(sent) < 20 and text.count("200 other messages") == 1
    assert all(f"<{number}>" in text for number in (*range(0, 300, 50), 299))


TRIPPED = STATE | {"mode": "tripped", "trips": [ALARM | {"time": 1e9}]}


def test_an_alarm_that_turns_into_a_trip_is_not_told_as_ended():
    night = Night(alarms=[ALARM])
    night.wait(20)
    night.say(event={"type": "cleared", **ALARM}, state=TRIPPED)
    assert night.wait(100) == ["sump: alarm (sensor.level)", "sump: TRIPPED (sensor.level)"]


OTHER = {"cause": "disk", "message": "the disk is full"}


@pytest.mark.parametrize(
    ("during", "after", "left"),
    [
        (TRIPPED | {"alarms": [ALARM]}, TRIPPED, "still tripped (sensor.level)"),
        (STATE | {"alarms": [ALARM, OTHER]}, STATE | {"alarms": [OTHER]}, "Still on: disk"),
    ],
)
def test_the_end_of_an_alarm_is_no_all_clear_while_something_else_is_wrong(during, after, left):
    night = Night(alarms=[ALARM])
    night.wait(20)
    night.say(state=during)
    night.wait(20)
    night.say(state=after)
    assert night.wait(100)[-1] == "sump: alarm ended (sensor.level)"
    last = night.told[-1]
    assert left in last.body and "Nothing needs doing" not in last.body and last.level == "warning"


def test_an_alarm_is_told_in_its_present_words():
    night = Night()
    night.alarm(2, 60)
    night.say(state=STATE | {"alarms": [ALARM | {"message": "it reads too low"}]})
    night.wait(20)
    assert "it reads too low" in night.told[0].body


def test_an_output_that_is_held_safe_is_marked():
    night = Night(alarms=[ALARM])
    night.wait(9.5)
    held = {"reasons": {"pump": {"code": "inhibit", "by": "runaway.level"}}}
    night.say(telemetry=telemetry(night.now, seq=0) | held)
    night.wait(2, live=False)
    assert "(held safe by runaway.level)" in night.told[0].body


def test_the_readings_of_an_earlier_daemon_are_not_given_for_the_present_one():
    night = Night()
    night.wait(5)
    aborted = {"type": "program", "kind": "step", "status": "aborted", "cause": "restart"}
    night.say(meta=META | {"instance": "2"}, state=STATE | {"mode": "off"})
    night.say(event=aborted | {"message": "aborted", "time": 1e9})
    night.wait(1, live=False)
    night.say(telemetry=telemetry(0, seq=0, mode="off"))
    night.wait(1, live=False)
    assert "The rig is off now" in night.told[0].body and "Mode: off" in night.told[0].body


def test_a_simulation_does_not_vouch_for_the_real_rig_of_its_name():
    night = Night(mode="manual")
    night.say(meta=META | {"simulated": False})
    night.wait(5)
    night.say(status=b"offline")
    night.wait(20, live=False)
    night.say(meta=META | {"instance": "2", "simulated": True}, status=b"online")
    night.say(state=STATE | {"mode": "off"})
    assert night.wait(20)[1:] == ["sump (simulated): a simulation has taken the real rig's name"]
    assert "may still be on" in night.told[1].body
    night.say(state=STATE | SHUTDOWN, status=b"offline")
    night.wait(20, live=False)
    assert "drove no device" in night.told[2].body and "confirmed" not in night.told[2].body


def test_a_real_rig_in_the_place_of_a_running_simulation_has_not_restarted():
    night = Night()
    night.say(meta=META | {"simulated": True})
    night.wait(5)
    night.say(meta=META | {"instance": "2", "simulated": False}, state=STATE | {"mode": "off"})
    assert night.wait(20) == []


def test_the_notifiers_file_is_its_owners_alone(tmp_path):
    tmp_path.chmod(0o755)
    (old := tmp_path / "old.json").write_text("{}")
    old.chmod(0o644)
    for file in (old, tmp_path / "new.json"):
        store(file, "{}")
        assert file.stat().st_mode & 0o777 == 0o600


def test_the_length_of_an_alarm_from_before_its_own_restart_is_not_made_up():
    night = Night(OfRig(alarms={ALARM["cause"]: ALARM["message"]}))
    assert night.wait(20) == ["sump: alarm ended (sensor.level)"]
    assert "It was on for" not in night.told[0].body
    night.alarm(30, 100)
    assert "It was on for 30 s" in night.told[-1].body


ASKING = {"programs": [{"kind": "procedure", "name": "night run", "prompt": "Load the sample"}]}


def of_procedure(type, time, message="", **more):
    about = {"kind": "procedure", "name": "night run", "step": "2"}
    return {"type": type, "time": time, "message": message, **about, **more}


def test_each_prompt_is_sent_with_its_answer_unless_it_is_answered_already():
    night = Night()
    for time in (1e9, 1e9 + 5):
        night.say(state=STATE | ASKING, event=of_procedure("prompt", time, "Load the sample"))
        titles = night.wait(5)
    assert titles == ["sump: procedure night run is waiting for you"] * 2
    assert "rigd continue sump --name 'night run'" in night.told[0].body
    night.say(event=of_procedure("prompt", 1e9 + 10, "Load the sample"), state=STATE)
    assert len(night.wait(5)) == 2


def test_a_prompt_from_before_the_notifier_is_sent_once():
    night = Night(**ASKING)
    assert night.wait(60) == ["sump: procedure night run is waiting for you"]
    assert Night(night.watch.memory, **ASKING).wait(60) == []


def test_a_step_that_keeps_timing_out_gives_one_message_an_hour():
    night = Night()
    for minute in range(90):
        night.say(event=of_procedure("timeout", 1e9 + 60 * minute, "fill timed out"))
        titles = night.wait(1)
    assert titles == ["sump: procedure night run timed out"] * 2


def test_a_failure_gives_one_message_though_it_is_a_timeout_an_abort_and_an_alarm():
    night, alarm = Night(), {"cause": "program", "message": "it is aborted"}
    night.wait(1)
    night.say(state=STATE | {"alarms": [alarm]}, event=of_procedure("timeout", 1e9))
    night.say(event=of_procedure("program", 1e9, "fill timed out", status="aborted", cause="limit"))
    night.say(event={"type": "alarm", **alarm})
    assert night.wait(60) == ["sump: procedure night run aborted"]


def test_two_programs_that_finish_together_are_both_reported():
    night = Night()
    for name in "ab":
        night.say(event=of_procedure("program", 1e9, status="finished", name=name))
    assert night.wait(5) == ["sump: procedure a finished", "sump: procedure b finished"]
