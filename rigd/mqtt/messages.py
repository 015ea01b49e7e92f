"""What a rig publishes, as typed records. Each field's note is its line in the reference.

The daemon writes them, and `reading` checks them for the dashboard. It refuses a message only if a
field has the wrong type, or one that is marked `Required` is absent.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, NotRequired, Required, TypedDict

from annotated_types import Interval

from rigd.mqtt.query import Mode

Values = dict[str, float]
#: NaN goes out as null.
Signals = Mapping[str, float | None]
Seconds = Annotated[float, Interval(ge=-1e12, le=1e12)]
Range = tuple[float, float]
#: By name: some keys of that section of the rig file.
Sections = dict[str, dict[str, Any]]
Percentiles = dict[str, float | None]
_PERCENTILES = "`p50`, `p99` and `max` over the last 1000 samples, of"


class Sensor(TypedDict):
    unit: str
    valid: Range | None
    formula: NotRequired[str]
    total: NotRequired[bool]
    calibration: NotRequired[str]


class Variable(TypedDict):
    unit: str
    initial: float


class Actuator(TypedDict):
    unit: str
    limits: Required[Range]
    safe: Required[float]
    relay: NotRequired[dict[str, Any] | None]
    formula: NotRequired[str]
    run_on: NotRequired[dict[str, Any]]
    switch: NotRequired[bool]
    calibration: NotRequired[str]


class Setpoint(TypedDict):
    unit: str
    limits: Range | None
    formula: NotRequired[str]


class Interlock(TypedDict):
    sensor: Required[str]
    above: float | None
    below: float | None
    action: str
    actuators: NotRequired[list[str]]


class Controller(TypedDict):
    type: Required[str]
    measure: list[str]
    drive: list[str]
    schema: dict[str, Any]
    steers: NotRequired[list[str]]


class Routine(TypedDict):
    reads: list[str]
    sets: list[str]


class Meta(TypedDict):
    name: Annotated[str, "The rig's name."]
    version: Annotated[str, "Of rigd."]
    instance: Annotated[str, "Differs for each start of the daemon, and each reload."]
    commands: Annotated[list[str], "Those that it takes."]
    slow: Annotated[list[str], "Those whose reply may have to wait for a rehearsal or a reload."]
    forms: Annotated[Sections, "The JSON Schema of `profile`, and that of `experiment`."]
    recorded: Annotated[bool, "Whether it keeps a record, and answers `query`."]
    period: Required[Annotated[float, "Seconds between samples.", Interval(gt=0, le=1e9)]]
    telemetry_every: Annotated[int, "Every n-th sample is published."]
    simulated: Annotated[bool, "Whether no hardware is behind it."]
    model: Annotated[str | None, "The type of its `[model]`, or null."]
    deadman: Annotated[float | None, "Seconds within which `cmd/heartbeat` must come, or null."]
    sensors: Required[
        Annotated[
            dict[str, Sensor],
            "By name: `unit`, `valid`, and any `median`, `smooth`, `every`, `formula`; "
            "the kind of any `calibration`; `total` is true where `zero` applies.",
        ]
    ]
    actuators: Annotated[
        dict[str, Actuator],
        "By name: `unit`, `limits`, `safe`, `rate`, and any `relay`, `active`, `formula`, "
        "`run_on`; the kind of any `calibration`; `switch` is true if it is only on or off.",
    ]
    setpoints: Annotated[
        dict[str, Setpoint], "By name: `unit`, `limits`, `ramp`, and any `formula`."
    ]
    variables: Annotated[dict[str, Variable], "By name: `unit`, `initial`."]
    uses: Annotated[
        dict[str, list[str]],
        "By sensor, actuator or `SENSOR.setpoint` that has a formula: the names in that.",
    ]
    routines: Annotated[
        dict[str, Routine], "By name: the signals that it `reads`, and those that it `sets`."
    ]
    interlocks: Annotated[
        dict[str, Interlock],
        "By name: `sensor`, `above`, `below`, `for`, `action`, and any `hysteresis`, `actuators`.",
    ]
    controllers: Annotated[
        dict[str, Controller],
        "By name: `type`, `measure`, `drive`, the JSON `schema`, and what it `steers`. Only where "
        "`meta` would pass 1 MB, the last schemas are a `$ref` to the first of their type.",
    ]


class Alarm(TypedDict):
    cause: str
    message: str


class Trip(Alarm):
    time: Seconds | None


class Settings(TypedDict):
    controller: str | None
    setpoints: Values
    params: Sections
    model: dict[str, Any] | None


class HistoryEntry(TypedDict):
    """`before` and `after` have some of the state's own keys."""

    revision: int
    time: Seconds | None
    command: str
    before: Required[Annotated[dict[str, Any], Settings]]
    after: Required[Annotated[dict[str, Any], Settings]]
    status: str
    by: NotRequired[str]


class Trial(TypedDict):
    revision: int
    until: float


class Segment(TypedDict):
    to: Values
    ramp: float
    soak: float
    until: str | None


class _Running(TypedDict):
    kind: str
    name: str
    started: float
    band: dict[str, list[float]]
    then: str
    #: At least, if waits of unknown length make it `open`.
    duration: NotRequired[float]
    open: NotRequired[bool]
    tags: NotRequired[dict[str, str]]
    actuator: NotRequired[str]
    sensor: NotRequired[str]
    paused: NotRequired[bool]
    prompt: NotRequired[str | None]
    time_limit: NotRequired[float | None]
    repeat: NotRequired[int]
    segments: NotRequired[list[dict[str, Any]]]
    parameters: NotRequired[dict[str, float | str]]
    steps: NotRequired[list[dict[str, Any]]]


_Finally = TypedDict("_Finally", {"finally": NotRequired[list[dict[str, Any]]]})


class Running(_Running, _Finally):
    """A procedure, a profile, an experiment or a routine."""


class Progress(TypedDict):
    """Where a procedure, a profile or a routine is. Times are in seconds."""

    kind: str
    name: str
    step: str
    label: str
    waiting: str | None
    about: str
    spent: float
    step_left: float | None
    left: float | None
    open: bool
    estimated: bool
    limit: float | None
    prompt: str | None
    progress: float | None
    variables: dict[str, float | str]


class Place(TypedDict):
    """Where a profile is."""

    segment: int
    spent: float
    left: float
    waiting: str | None


class Reason(TypedDict):
    """Why an actuator is not simply doing what it was asked."""

    code: Literal[
        "unconfirmed", "inhibit", "run_on", "min_on", "min_off", "changeover", "excluded",
        "limit", "rate", "procedure", "override",
    ]  # fmt: skip
    #: What holds it, and for how many seconds more.
    by: NotRequired[str]
    left: NotRequired[float]


class Shutdown(TypedDict):
    """How a daemon left its rig."""

    time: float
    #: The mode that the rig was in.
    mode: str
    #: The actuators that did not confirm their safe values.
    unconfirmed: list[str]


class State(TypedDict):
    mode: Required[Annotated[Mode, "`off`, `manual`, `auto` or `tripped`."]]
    controller: Annotated[str | None, "The selected one."]
    setpoints: Annotated[Values, "The targets, before any ramp or profile."]
    unused: Annotated[list[str], "The set-points that nothing follows under this controller."]
    driven: Annotated[dict[str, list[str]], "By set-point that outer loops drive: those loops."]
    also_reads: Annotated[
        dict[str, list[str]],
        "By loop of this controller: the sensors that it uses and does not control.",
    ]
    running_on: Annotated[list[str], "The actuators that their `run_on` keeps on, in any mode."]
    params: Annotated[Sections, "By controller: its section."]
    outputs: Annotated[Values, "What the operator has set, in manual."]
    trips: Annotated[list[Trip], "The latched ones, each with `cause`, `message`, `time`."]
    alarms: Annotated[list[Alarm], "What is abnormal now, each with `cause`, `message`."]
    revision: Required[Annotated[int, "Grows with each change, also across restarts."]]
    starting: Annotated[str | None, "The mode that waits for the first good readings, or null."]
    trial: Annotated[
        Trial | None, "Null, or the `revision` on trial and the `t` at which it reverts, `until`."
    ]
    program: Annotated[
        Running | None,
        "Null, or the oldest of `programs` that is no routine.",
    ]
    programs: Annotated[
        list[Running],
        "Each with `kind`, `name`, `started`, `duration`, `band`, `then`, `tags`. A procedure, a "
        "profile and a routine have `paused`, `prompt`, and `open` if `duration` is only the "
        "least. A procedure has `parameters`, `steps`, `finally`; a profile `time_limit`, "
        "`repeat`, `segments`.",
    ]
    model: Annotated[dict[str, Any] | None, "The keys of the `[model]` in use, or null."]
    history: Annotated[
        list[HistoryEntry],
        "Changes: `revision`, `time`, `command`, `before`, `after`, `status`, `by`.",
    ]
    shutdown: NotRequired[
        Annotated[
            Shutdown,
            "Only in a daemon's last message: its `time`, the `mode` until then, and the actuators "
            "left `unconfirmed`. Without it, the outputs of an offline rig are not known.",
        ]
    ]


class Telemetry(TypedDict):
    seq: Annotated[int, "Counts the samples taken, from 0."]
    time: Required[Annotated[Seconds, "Unix time."]]
    t: Required[Annotated[Seconds, "Seconds since the start, on the sampling grid."]]
    mode: Required[Annotated[Mode, "As in `state`."]]
    controller: Annotated[str | None, "The selected one."]
    sensors: Required[Annotated[Signals, "The readings, filtered; null if bad."]]
    quality: Annotated[
        dict[str, str], "By sensor: `good`, `missing`, `fault`, `not-finite` or `out-of-range`."
    ]
    setpoints: Annotated[Signals, "As they act now, after ramps and profiles."]
    outputs: Annotated[Signals, "What rigd sent; of a relay, its duty. See `reasons`."]
    demand: Annotated[Signals, "The same, before the clamp."]
    reasons: Annotated[
        dict[str, Reason],
        "By actuator that is not simply doing what it was asked: a `code`, and any `by` and "
        "`left`, in seconds. The codes are in [signals](../signals.md#why-an-output-is-as-it-is).",
    ]
    terms: Annotated[Signals, "The controller's inner signals."]
    late_ms: Annotated[float, "How late the sample began."]
    compute_ms: Annotated[float, "Time in the core, until it knows how the writes went."]
    io_ms: Annotated[float, "Time reading and writing."]
    missed: Annotated[int, "Samples skipped since the start."]
    raw: NotRequired[
        Annotated[
            Signals,
            "Of sensors with `median`, `smooth` or `every`: this sample's new reading, or null.",
        ]
    ]
    variables: NotRequired[Annotated[Signals, "The rig file's `[variables]`."]]
    in_charge: NotRequired[
        Annotated[dict[str, str], "By what an override selector drives: the loop that it chose."]
    ]
    set_by: NotRequired[
        Annotated[dict[str, str], "By actuator or `SENSOR.setpoint`: the program that sets it."]
    ]
    holding: NotRequired[
        Annotated[bool, "True while the outputs hold, since a sensor that is needed is bad."]
    ]
    contacts: NotRequired[Annotated[dict[str, bool], "Of relays: whether each is switched on."]]
    last_confirmed: NotRequired[
        Annotated[
            dict[str, float | None],
            "Of unconfirmed actuators: the last value that was acknowledged, or null.",
        ]
    ]
    step: NotRequired[Annotated[str, "The labels of the running steps, as the record has them."]]
    progress: NotRequired[Annotated[float, "Of the `program` of `state`, from 0 to 1."]]
    programs: NotRequired[
        Annotated[
            list[Progress],
            "Of each procedure, profile and routine: `kind`, `name`, `step`, `label`, `variables`, "
            "`prompt`, `progress`. What it is `waiting` for (`ramp`, `hold_back`, `setpoint`, "
            "`soak`, `within`, `until`, `steady`, `prompt`, `reading` or `pause`), and `about` in "
            "words. Seconds: `spent` in the step, `step_left`, `left` in all (at least, if "
            "`open`; by the rehearsal, if `estimated`), and the `limit` until a time-out.",
        ]
    ]
    profile: NotRequired[
        Annotated[
            Place,
            "`segment`, from 0 through all repeats; the seconds `spent` in it; those `left` of the "
            "plan; and `waiting`: null, `pause`, `hold_back`, `setpoint`, `within` or `until`.",
        ]
    ]
    prediction: NotRequired[
        Annotated[
            dict[str, list[float | None]],
            "Of an `mpc`: `t`, in seconds from now, and each channel's expected value then.",
        ]
    ]


class HealthReport(TypedDict):
    time: Required[Annotated[Seconds, "Unix time."]]
    samples: Annotated[int, "Taken since the start."]
    missed: Annotated[int, "Skipped since the start."]
    io_errors: Annotated[int, "Samples with a bad reading or an unconfirmed write."]
    late_ms: Annotated[Percentiles, f"{_PERCENTILES} lateness."]
    compute_ms: Annotated[Percentiles, f"{_PERCENTILES} `compute_ms`."]
    io_ms: Annotated[Percentiles, f"{_PERCENTILES} time reading and writing."]
    dropped: Annotated[dict[str, int], "Counts of `messages`, `records` and `log_lines`."]


class ReplyError(TypedDict):
    code: str
    message: str
    key: str | None


class Verdict(TypedDict):
    """What became of a command."""

    id: Annotated[str | float | None, "The command's, or null."]
    command: Annotated[str, "Its name."]
    ok: Annotated[bool, "Whether it is done: applied, saved, and confirmed by the devices."]
    revision: Annotated[int, "The rig's revision after it."]
    error: NotRequired[
        Annotated[
            dict[str, Any], "If not: `code`, `message`, and often the `key` at fault.", ReplyError
        ]
    ]
    applied: NotRequired[Annotated[bool, "True if the rig took it, although it is not done."]]
    saved: NotRequired[Annotated[bool, "False if it is in effect, but not on disk."]]
    warnings: NotRequired[
        Annotated[list[str], "A list of messages, such as of an actuator that nothing drives now."]
    ]


class Rehearsal(TypedDict):
    rehearsed: bool
    ok: bool
    message: str
    figures: NotRequired[Sections]
    response: NotRequired[dict[str, list[Any]]]
    #: The rest is of a procedure.
    outcome: NotRequired[str]
    duration: NotRequired[float]
    step: NotRequired[str | None]
    label: NotRequired[str | None]
    prompts: NotRequired[int]
    steps: NotRequired[list[dict[str, Any]]]
    results: NotRequired[list[dict[str, Any]]]


class Reply(Verdict):
    dataset: NotRequired[
        Annotated[
            dict[str, Any],
            "Of `dataset`: its `id`, `name`, `kind`, `status`, `tags`, `by`, `began`, `ended`.",
        ]
    ]
    rehearsal: NotRequired[
        Annotated[
            Rehearsal,
            "If any: `rehearsed`, `ok`, `message`, `figures`, `response`. Of a procedure also its "
            "`outcome` (`finishes`, `fails`, `trips` or `unknown`), `duration`, the `step` and "
            "`label` at which it stops, `prompts`, `steps` and `results`.",
        ]
    ]


class Details(TypedDict, total=False):
    cause: Annotated[
        str,
        "Of a trip, an alarm or a guard, such as `interlock.overpressure`. Of an aborted program: "
        "`trip`, `command`, `limit` or `restart`. "
        "Of `record`: `deleted`, `lost`, `replaced`, `damaged`.",
    ]
    mode: Annotated[str, "The new mode."]
    before: Annotated[
        str | None, "Of the `restart` that each start gives: the mode until then; null if unknown."
    ]
    after: Annotated[str, "Of the same: the mode that the rig is in, or enters once it is ready."]
    waited_for: Annotated[
        str, "Of the same: the mode that the last run was still waiting to enter."
    ]
    status: Annotated[
        str,
        "Of a program: `started`, `paused`, `continued`, `resumed`, `finished` or `aborted`. "
        "Of a dataset: `begun`, `ended`, `added`, `tagged` or `removed`.",
    ]
    written: Annotated[float, "Of a note on a past `time`: when it was written."]
    kind: Annotated[str, "Of a program, and of the events of its steps."]
    name: Annotated[str, "Of the same: the program's name. Of a dataset: its own."]
    tags: Annotated[dict[str, str], "Of a program that has started."]
    data: Annotated[dict[str, Any], "Of the same: the keys of its command."]
    actuator: Annotated[str, "Of an experiment."]
    sensor: Annotated[str, "Of an experiment."]
    step: Annotated[str, "Of a step's events: its number, such as `2.1` or `finally 1`."]
    label: Annotated[str, "Of the same."]
    row: Annotated[dict[str, Any], "Of a `result`."]
    index: Annotated[int, "Of a `result`: counts its program's rows, from 0."]
    rows: Annotated[
        list[dict[str, Any]],
        "Of a procedure that has resumed: its last results, each `index`, `elapsed` and `row`.",
    ]
    by: Annotated[str, "Of a command, and of a stop's trip: who sent it, if it says so."]
    payload: Annotated[
        dict[str, Any], "Of a command. Such an event also has the fields of its reply."
    ]


class _Heading(TypedDict):
    type: Annotated[
        str,
        "`trip`, `alarm`, `cleared`, `guard`, `mode`, `command`, `trial`, `program`, `restart`, "
        "`run_on`, `total`, `record`, `dataset`, `note`; and from steps `step`, `result`, "
        "`prompt`, `timeout`, `skipped`.",
    ]
    t: Annotated[float, "As in `telemetry`."]


class _Message(TypedDict):
    message: Required[Annotated[str, "For people; its wording may change."]]


class _Stamp(TypedDict):
    time: Annotated[Seconds, "Unix time."]


class CoreEvent(_Heading, _Message, Details):
    """An event as the core gives it, which reads no clock."""


class Event(_Heading, _Stamp, _Message, Details):
    pass


class CommandEvent(Event, Verdict):
    """The widest kind of event. In any other, `reading` leaves `command` empty."""
