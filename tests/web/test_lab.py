"""What the server makes of the broker's messages, on a clock that the test moves."""

import copy
import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rigd.mqtt import wire
from rigd.web.frames import Frames
from rigd.web.lab import MOST_RIGS, Lab
from rigd.web.metrics import METRICS, Snapshot
from tests.support.programs import ROOT, need
from tests.support.sweeps import sweep
from tests.web.support import META, STATE, encoded, health, metric, telemetry

GOOD = {"meta": META, "state": STATE, "health": health(), "telemetry": telemetry(1)}
GOOD["event"] = {"type": "command", "message": "", "command": "mode", "payload": {"mode": "off"}}


class Bench:
    def __init__(self, name="sump", **topics):
        self.now, self.name = 0.0, name
        self.lab = Lab(lambda: self.now)
        self.hear(retained=True, **{"meta": META, "state": STATE, "status": b"online"} | topics)

    def hear(self, retained=False, **topics):
        for topic, payload in topics.items():
            self.lab.receive(f"rigd/{self.name}/{topic}", encoded(payload), retained)

    def link(self):
        return self.lab.link(self.lab.rigs[self.name])

    def metrics(self):
        return Snapshot(self.lab).text().decode()


def test_retained_messages_alone_do_not_make_a_rig_live():
    bench = Bench(health=health(), telemetry=telemetry(0))
    assert bench.link() == "silent"
    bench.hear(health=health())
    assert bench.link() == "live"
    bench.hear(status=b"offline")
    assert bench.link() == "offline"


@pytest.mark.parametrize("period", [0.1, 60])
def test_a_frozen_daemon_is_plain_within_five_seconds_whatever_its_period(period):
    bench = Bench(meta=META | {"period": period})
    for step in range(1200):
        bench.now = step / 10
        if step % round(10 * period) == 0:
            bench.hear(telemetry=telemetry(bench.now))
        if step % 20 == 0:
            bench.hear(health=health())
        assert bench.link() == "live"
    bench.now += 5
    assert bench.link() == "silent"


def test_old_samples_are_not_live_though_messages_come():
    bench = Bench()
    bench.hear(telemetry=telemetry(0))
    bench.now = 30
    bench.hear(health=health(), telemetry=telemetry(1))
    assert bench.link() == "silent"
    bench.hear(telemetry=telemetry(30))
    assert bench.link() == "live"


def test_a_state_that_the_samples_contradict_is_not_live():
    bench = Bench()
    for bench.now in range(4):
        bench.hear(telemetry=telemetry(bench.now, mode="tripped"))
    assert bench.link() == "silent"
    bench.hear(state=STATE | {"mode": "tripped"})
    assert bench.link() == "live"


def test_a_frame_has_only_what_is_new_with_saturation_and_bad_readings_marked():
    bench = Bench()
    frames = Frames(bench.lab, "sump")
    assert frames.next()["rig"].keys() >= {"meta", "state", "fresh"}
    samples = [telemetry(1, pump=100, demand={"pump": 140}), telemetry(2, level=None)]
    for bench.now, sample in enumerate([*samples, telemetry(3, pump=100, mode="manual")]):
        bench.hear(telemetry=sample)
    bench.hear(event=GOOD["event"])
    news = wire.decode(wire.encode(frames.next()).decode())["rig"]
    assert not news.keys() & {"meta", "state", "fresh"}
    assert news["trend"]["columns"]["saturated:pump"] == [1, None, None]
    assert news["trend"]["columns"]["bad:level"] == [None, 1, None]
    assert [event["message"] for event in news["events"]] == ["mode command: off"]
    assert not frames.next()["rig"].keys() & {"trend", "events", "sample"}


@pytest.mark.parametrize(
    "payload",
    [b"\xff\xfe", b"[]", b"{", b"[" * 50_000, b'{"t": NaN}', b"null"],
    ids=["binary", "list", "cut", "deep", "nan", "null"],
)
@pytest.mark.parametrize("topic", [*GOOD, "status"])
def test_a_malformed_message_changes_nothing(topic, payload):
    bench = Bench()
    bench.hear(**GOOD)
    before = wire.encode(Frames(bench.lab, "sump").next())
    bench.hear(**{topic: payload})
    assert wire.encode(Frames(bench.lab, "sump").next()) == before
    assert bench.lab.ignored == 1


@pytest.mark.parametrize("topic", GOOD)
def test_a_huge_message_is_ignored(topic):
    bench = Bench()
    bench.hear(**{topic: GOOD[topic] | {"padding": "x" * 4_000_000}})
    assert bench.lab.ignored == 1


def test_a_rig_of_thousands_of_channels_is_in_the_frames_and_the_metrics():
    sensors = {f"a-probe-with-a-long-name-{number}": 1.5 for number in range(3000)}
    bench = Bench(meta=META | {"sensors": {name: {"unit": "m" * 99} for name in sensors}})
    bench.hear(telemetry=telemetry(1, sensors=sensors))
    assert Frames(bench.lab, "sump").next()["rig"]["sample"]["sensors"] == sensors
    assert metric(bench.metrics(), "rigd_sensor_value", sensor=list(sensors)[-1]) == 1.5


@pytest.mark.parametrize(
    ("payload", "words"),
    [
        (
            {"params": {"keep": {"wall": [10.0, 80.5]}, "ti": None}},
            "wall = (10, 80.5), ti = default",
        ),
        ({"steps": [{"soak": 1}] * 3, "source": "x" * 900, "force": False}, "3 steps"),
        ({"controller": "pi", "force": True}, "controller = pi, without a rehearsal"),
    ],
)
def test_the_event_of_a_command_has_no_json(payload, words):
    bench = Bench()
    bench.hear(event=GOOD["event"] | {"command": "tune", "payload": payload})
    assert bench.lab.rigs["sump"].events[0]["message"] == f"tune command: {words}"


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=4,
)


@settings(max_examples=sweep(100, 200))
@given(st.data())
def test_any_value_anywhere_in_a_message_leaves_frames_and_metrics_working(data):
    topic = data.draw(st.sampled_from(list(GOOD)))
    message = place = copy.deepcopy(GOOD[topic])
    key = data.draw(st.sampled_from(list(place)))
    while isinstance(place[key], dict) and place[key] and data.draw(st.booleans()):
        place, key = place[key], data.draw(st.sampled_from(list(place[key])))
    place[key] = data.draw(JSON)
    bench = Bench()
    frames = [Frames(bench.lab, name) for name in (None, "sump")]
    for bench.now, topics in enumerate([GOOD, {topic: message}, {"telemetry": telemetry(2)}]):
        bench.hear(**topics)
        assert all(wire.decode(wire.encode(each.next()).decode()) for each in frames)
    assert metric(bench.metrics(), "rigd_up", rig="sump") in (0, 1)


def test_a_flood_of_names_is_bounded_and_pushes_out_no_running_rig():
    bench = Bench()
    for number in range(3 * MOST_RIGS):
        bench.lab.receive(f"rigd/ghost-{number}/meta", encoded(META))
    assert len(bench.lab.rigs) == MOST_RIGS
    assert "sump" in bench.lab.rigs
    bench.hear(meta=b"")
    assert "sump" not in bench.lab.rigs


def test_the_metrics_have_the_rigs_figures_only_while_it_is_live():
    tripped = STATE | {"mode": "tripped", "trips": [{"cause": "stop", "message": "stopped"}]}
    bench = Bench(state=tripped)
    bench.hear(health=health(), telemetry=telemetry(1), event={"type": "trip", "message": "x"})
    expected = [
        ("rigd_up", {}, 1),
        ("rigd_sensor_value", {"sensor": "level", "unit": "m"}, 0.5),
        ("rigd_setpoint_value", {"sensor": "level"}, 1),
        ("rigd_output_value", {"actuator": "pump", "unit": "%"}, 40),
        ("rigd_mode", {"mode": "tripped"}, 1),
        ("rigd_mode", {"mode": "auto"}, 0),
        ("rigd_trip", {"cause": "stop"}, 1),
        ("rigd_trips_total", {}, 1),
        ("rigd_missed_samples_total", {}, 2),
        ("rigd_io_errors_total", {}, 3),
        ("rigd_lateness_seconds", {"quantile": "0.99"}, 0.002),
        ("rigd_compute_seconds", {"quantile": "0.5"}, 0.0001),
    ]
    for name, labels, value in expected:
        assert metric(bench.metrics(), name, rig="sump", **labels) == value, name
    bench.hear(telemetry=telemetry(2, level=None))
    assert metric(bench.metrics(), "rigd_sensor_value") is None
    assert metric(bench.metrics(), "rigd_sensor_good") == 0
    bench.now = 10
    assert metric(bench.metrics(), "rigd_up") == 0
    assert metric(bench.metrics(), "rigd_output_value") is None


def test_the_metrics_give_each_programs_step_and_time_left():
    bench, step = Bench(), {"step": "2.1", "label": "settle", "waiting": "steady"}
    place = {"kind": "procedure", "name": "sweep", "left": 600, "progress": 0.25, "limit": None}
    bench.hear(health=health(), telemetry=telemetry(1, programs=[place | step]))
    assert metric(bench.metrics(), "rigd_program_step", **step) == 1
    assert metric(bench.metrics(), "rigd_program_left_seconds", kind="procedure") == 600
    assert metric(bench.metrics(), "rigd_program_progress_ratio") == 0.25
    assert metric(bench.metrics(), "rigd_program_timeout_seconds") is None


def test_promtool_accepts_the_metrics_whatever_the_names():
    odd = 'a"} 1\nforged{x="\\'
    twice = [{"cause": odd, "message": ""}] * 2
    bench = Bench('r"\\é', meta=META | {"sensors": {odd: {"unit": odd}}})
    bench.hear(state=STATE | {"trips": twice, "alarms": twice}, health=health())
    bench.hear(telemetry=telemetry(1, sensors={odd: 7}))
    text = bench.metrics()
    assert metric(text, "rigd_sensor_value", rig='r"\\é', sensor=odd, unit=odd) == 7
    assert all(line.startswith(("# ", "rigd_")) for line in text.splitlines())
    command = [need("promtool", "prometheus"), "check", "metrics"]
    checked = subprocess.run(command, input=text, capture_output=True, text=True)
    assert (checked.returncode, checked.stderr) == (0, "")


def test_every_metric_is_documented():
    manual = (ROOT / "docs" / "dashboard.md").read_text()
    assert [name for name in METRICS if f"`{name}`" not in manual] == []
