"""The topics that a rig publishes under `rigd/NAME/`, and their fields. A test holds them true."""

from typing import NamedTuple


class Topic(NamedTuple):
    about: str
    retained: bool
    #: A name that ends in "?" is not in every message.
    fields: dict[str, str]


_PERCENTILES = "`p50`, `p99` and `max` over the last 1000 samples, of"
_REPLY = {
    "id": "The command's, or null.",
    "command": "Its name.",
    "ok": "Whether it was accepted.",
    "revision": "The rig's revision after it.",
    "error?": "If refused: `code`, `message`, and often the `key` at fault.",
    "applied?": "True if it is in effect although it is not on disk.",
    "saved?": "False in that case.",
    "warnings?": "A list of messages, such as of an actuator that nothing drives now.",
}

TOPICS = {
    "status": Topic("The word `online` or `offline`. It is also the will.", True, {}),
    "meta": Topic(
        "What the rig is. It changes only with a restart.",
        True,
        {
            "name": "The rig's name.",
            "version": "Of rigd.",
            "instance": "Differs for each start of the daemon.",
            "period": "Seconds between samples.",
            "telemetry_every": "Every n-th sample is published.",
            "simulated": "Whether no hardware is behind it.",
            "model": "The type of its `[model]`, or null.",
            "deadman": "Seconds within which `cmd/heartbeat` must come, or null.",
            "sensors": "By name: `unit`, `valid`.",
            "actuators": "By name: `unit`, `limits`, `safe`, `rate`.",
            "setpoints": "By name: `unit`, `limits`, `ramp`.",
            "interlocks": "By name: `sensor`, `above`, `below`, `for`, `action`.",
            "controllers": "By name: `type`, `measure`, `drive`, and the JSON `schema`.",
        },
    ),
    "state": Topic(
        "What can change. It comes before the reply to the command that changed it.",
        True,
        {
            "mode": "`off`, `manual`, `auto` or `tripped`.",
            "controller": "The selected one.",
            "setpoints": "The targets, before any ramp or profile.",
            "params": "By controller: its section.",
            "outputs": "What the operator has set, in manual.",
            "trips": "The latched ones, each with `cause`, `message`, `time`.",
            "alarms": "What is abnormal now, each with `cause`, `message`.",
            "revision": "Grows with each change, also across restarts.",
            "starting": "The mode that waits for the first good readings, or null.",
            "trial": "Null, or the `revision` on trial and the `t` at which it reverts, `until`.",
            "program": "Null, or `kind`, `started`, `duration`, `band`, `then`.",
            "history": "Changes: `revision`, `time`, `command`, `before`, `after`, `status`.",
        },
    ),
    "telemetry": Topic(
        "A sample. It is dropped, never queued, while the broker is slow or away.",
        False,
        {
            "seq": "Counts the samples taken, from 0.",
            "time": "Unix time.",
            "t": "Seconds since the start, on the sampling grid.",
            "mode": "As in `state`.",
            "controller": "The selected one.",
            "sensors": "The readings; null if bad.",
            "quality": "By sensor: `good`, `missing`, `fault`, `not-finite` or `out-of-range`.",
            "setpoints": "As they act now, after ramps and profiles.",
            "outputs": "What was written.",
            "demand": "The same, before the clamp.",
            "terms": "The controller's inner signals.",
            "late_ms": "How late the sample began.",
            "compute_ms": "Time in the core.",
            "io_ms": "Time reading and writing.",
            "missed": "Samples skipped since the start.",
            "progress?": "Of a profile or an experiment, from 0 to 1.",
        },
    ),
    "health": Topic(
        "Every two seconds, whatever the period.",
        True,
        {
            "time": "Unix time.",
            "samples": "Taken since the start.",
            "missed": "Skipped since the start.",
            "io_errors": "Samples with a bad reading or an unconfirmed write.",
            "late_ms": f"{_PERCENTILES} lateness.",
            "compute_ms": f"{_PERCENTILES} time in the core.",
            "io_ms": f"{_PERCENTILES} time reading and writing.",
            "dropped": "Counts of `messages`, `records` and `log_lines`.",
        },
    ),
    "event": Topic(
        "Something happened. The newest 500 events and replies wait for a broker that is away.",
        False,
        {
            "type": "`trip`, `alarm`, `cleared`, `mode`, `command`, `trial`, `program`, `restart`.",
            "t": "As in `telemetry`.",
            "time": "Unix time.",
            "message": "For people; its wording may change.",
            "cause?": "Of a trip or an alarm, such as `interlock.overpressure`.",
            "mode?": "The new mode.",
            "status?": "Of a program: `started`, `finished` or `aborted`.",
            "kind?": "Of a program.",
            "payload?": "Of a command. Such an event also has the fields of its reply.",
        },
    ),
    "reply": Topic(
        "One for each command.",
        False,
        _REPLY | {"rehearsal?": "If any: `rehearsed`, `ok`, `message`, `figures`, `response`."},
    ),
}
