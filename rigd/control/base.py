"""What every controller provides, and what it is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

from rigd.control.support.outlook import Now as Now
from rigd.control.support.outlook import Outlook
from rigd.control.support.outlook import Values as Values
from rigd.control.support.stability import Law
from rigd.spec.declare import Declared, Invalid, Problem, invalid, param, unknown
from simplant.analysis import OperatingPoint, linearise, operating_point
from simplant.model import Model
from simplant.transfer import Transfer

T = TypeVar("T")
#: Each input of a model: its channel; and its nominal value, or None if it is an actuator.
Sources = tuple[tuple[str, float | None], ...]


def listed(value: T | list[T]) -> list[T]:
    return value if isinstance(value, list) else [value]


def clip(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


def model_inputs(sources: Sources, sensors: Values, outputs: Values) -> list[float]:
    u = []
    for name, nominal in sources:
        u.append(outputs[name] if nominal is None else sensors.get(name, nominal))
    return u


class Section(Declared):
    """A `[controllers.*]` section. Parameters declared as `wiring` cannot be retuned."""

    type: str = param("The kind of controller.", wiring=True)

    def table(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True)

    def changed(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """The section with `changes`, not yet validated. None restores a default."""
        known = type(self).model_fields
        merged = {**self.table(), **changes}
        return {key: v for key, v in merged.items() if v is not None or key not in known}

    def members(self) -> Sequence[str]:
        """The other controllers of the rig that this one runs."""
        return ()

    def at_period(self, old: float, new: float) -> Self:
        """The same tuning at another period, for laws whose gains depend on it."""
        return self


class ControllerParams(Section):
    measure: str | list[str] = param("The controlled sensors.", wiring=True)
    drive: str | list[str] = param(
        "The actuators that it moves; in a cascade, `SENSOR.setpoint`.", wiring=True
    )


class Start(NamedTuple):
    """The state in which a controller takes over."""

    #: From `off`: nothing to continue from, so the error acts like a set-point step.
    cold: bool
    #: The recent rate of change of each sensor, per second.
    slopes: Values


class Prediction(NamedTuple):
    """Where a controller expects its channels to go."""

    #: Seconds from now.
    times: list[float]
    paths: dict[str, list[float]]


class Job(NamedTuple):
    """Work that is too slow for a sample. Its result, plain JSON data, goes to `accept`."""

    ticket: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


class Steerable(NamedTuple):
    """How far and how fast an outer loop may move a set-point."""

    limits: tuple[float, float] | None
    rate: float


@dataclass(frozen=True)
class Context:
    """The rig, as far as a controller may know it."""

    period: float
    sensors: list[str]
    #: The rig file's values.
    setpoints: Values
    limits: Mapping[str, tuple[float, float]]
    #: Units per second; infinite without a rate limit.
    rates: Values
    model: Model | None
    sections: Mapping[str, Section]
    jobs: list[Job] = field(default_factory=list)
    _points: list[OperatingPoint] = field(default_factory=list)
    _paths: dict[tuple[int, int], Transfer] = field(default_factory=dict)
    _analyses: dict[Hashable, Any] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    #: For each slow sensor, renewed in every sample: the time since its previous reading, or 0
    #: while its value is held.
    intervals: Values = field(default_factory=dict)
    #: The delay and the lag that a channel's own filters or relay add.
    stage_lags: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    #: The time between the readings of each slow sensor.
    gaps: Values = field(default_factory=dict)
    outlook: Outlook = field(default_factory=Outlook)
    steerable: Mapping[str, Steerable] = field(default_factory=dict)
    #: The set-points that are neither driven by an outer loop nor overrides. Default: all.
    goals: Sequence[str] = ()
    #: Whether an override selector may choose another loop in this one's place.
    under_selector: bool = False

    def window(self, actuator: str, previous: float) -> tuple[float, float]:
        """What the clamp will let through in this sample."""
        (low, high), step = self.limits[actuator], self.rates[actuator] * self.period
        return clip(previous - step, low, high), clip(previous + step, low, high)

    def is_member(self, section: Section) -> bool:
        """Whether it is one of the loops of a multiloop."""
        return any(section is each for each in self._members)

    @cached_property
    def _members(self) -> list[Section | None]:
        return [self.sections.get(n) for each in self.sections.values() for n in each.members()]

    def need_model(self) -> Model:
        if self.model is None:
            raise invalid("type", "this controller needs a [model]; add one", needs="model")
        return self.model

    def position(self, channel: str) -> int:
        """Where a channel stands among the model's inputs, or among its outputs."""
        model, drives = self.need_model(), channel in self.limits
        names = list(model.inputs if drives else model.outputs)
        if channel not in names:
            kind = "model input" if drives else "model output"
            message = f"{unknown(kind, channel, names)}; bind it with `signals` in [model]"
            raise invalid("drive" if drives else "measure", message)
        return names.index(channel)

    def disturbances(self) -> list[str]:
        """The sensors that measure an input of the model."""
        return [name for name in self.need_model().inputs if name in self.sensors]

    def inputs(self, now: Now) -> list[float]:
        """The model's inputs: as applied, as measured, or else nominal."""
        return model_inputs(self.sources, now.sensors, now.outputs)

    @cached_property
    def sources(self) -> Sources:
        model = self.need_model()
        nominals = zip(model.inputs, model.nominal, strict=True)
        return tuple((name, None if name in self.limits else u) for name, u in nominals)

    def operating_point(self) -> OperatingPoint:
        """The model's steady state at the rig file's set-points, or the nearest to it.

        A plant with no steady state is taken where it starts.
        """
        if not self._points:
            model = self.need_model()
            goals = self.goals or self.setpoints
            wanted = {i: self.setpoints[n] for i, n in enumerate(model.outputs) if n in goals}
            free = {i: self.limits[n] for i, n in enumerate(model.inputs) if n in self.limits}
            self._points.append(operating_point(model, wanted, free))
        return self._points[0]

    def once(self, key: Hashable, work: Callable[[], T]) -> T:
        """An analysis of the model, kept so that a retune need not repeat it within a sample."""
        if (self.model, key) not in self._analyses:
            self._analyses[self.model, key] = work()
        found: T = self._analyses[self.model, key]
        return found

    def linearised(self, input: int, output: int) -> Transfer:
        """The model from any input to an output, by their positions. Raises `ValueError`."""
        if (input, output) not in self._paths:
            path = linearise(self.need_model(), self.operating_point(), input, output)
            self._paths[input, output] = path
        return self._paths[input, output]

    def transfer(self, actuator: str, sensor: str) -> Transfer:
        """The model from one actuator to one sensor, linearised at `operating_point`."""
        places = self.position(actuator), self.position(sensor)
        try:
            found = self.linearised(*places)
        except ValueError as error:
            raise invalid("drive", f"the model from {actuator} to {sensor}: {error}") from error
        if found.gain == 0:
            raise invalid("drive", f"in the model, {actuator} has no effect on {sensor}")
        return found

    def with_stages(self, path: Transfer, actuator: str, sensor: str) -> Transfer:
        """A path as a controller sees it: through the relay and the filters."""
        for delay, lag in filter(None, map(self.stage_lags.get, (actuator, sensor))):
            path = replace(path, delay=path.delay + delay, lags=path.lags + (lag,) * (lag > 0))
        return path

    def seen(self, actuator: str, sensor: str) -> Transfer:
        """`transfer`, `with_stages`."""
        return self.with_stages(self.transfer(actuator, sensor), actuator, sensor)


class Selector(NamedTuple):
    """Of override control: its loops' sensors, what they all drive, and `min` or `max`."""

    sensors: Sequence[str]
    drive: str
    choose: Callable[..., float]


@dataclass
class Structure:
    """The cascades and the override selector of a multiloop. A single loop has neither."""

    #: The sensors whose set-points an outer loop moves, and those set-points at the last step.
    inner_sensors: Sequence[str] = ()
    inner_setpoints: dict[str, float] = field(default_factory=dict)
    #: Set by an experiment: what the next step takes in place of an outer loop's demand.
    forced: Values = field(default_factory=dict)
    selector: Selector | None = None


class Controller(ABC):
    """A control law. It does no I/O and reads no clock; each step is one period.

    The constructor raises `Invalid` if the controller does not fit the rig. An exception from
    any other method, or an output that is not finite, trips the rig.
    """

    Params: ClassVar[type[Section]]
    #: The fewest and the most sensors and actuators that it takes.
    measures_count: ClassVar[tuple[int, int]] = (1, 1)
    drives_count: ClassVar[tuple[int, int]] = (1, 1)
    #: Whether a healthy loop of this kind swings about its set-point for ever.
    cycles_by_design = False
    #: Whether it can only drive a set-point that has limits.
    needs_limits: ClassVar[bool] = True
    #: Whether a rig without a model may have it, unselected.
    awaits_model: ClassVar[bool] = False
    #: How many earlier samples it wants from `context.outlook` when it starts.
    remembers = 0

    def __init__(self, params: Any, context: Context) -> None:
        self.params, self.context = params, context
        self.measures: list[str] = listed(params.measure).copy()
        self.drives: list[str] = listed(params.drive).copy()
        #: Every sensor that it uses. While one is bad, it is not stepped.
        self.reads = self.measures.copy()
        problems = [
            *_check_names("measure", self.measures, self.measures_count, context.sensors),
            *_check_names("drive", self.drives, self.drives_count, list(context.limits)),
        ]
        for name in self.measures:
            if name in context.sensors and name not in context.setpoints:
                message = f"{name} has no set-point; add [setpoints.{name}]"
                problems.append(Problem("measure", message, needs=f"setpoints.{name}"))
        if problems:
            raise Invalid(*problems)

    @cached_property
    def structure(self) -> Structure:
        return Structure()

    @abstractmethod
    def start(self, now: Now, how: Start) -> None:
        """Take over from `now.outputs`, forgetting any earlier run. `step` follows at once."""

    def inherit(self, old: Self, now: Now, how: Start) -> None:
        """Take over from the same controller with other parameters."""
        self.start(now, how)

    def has_law_of(self, old: Self) -> bool:
        """Of the same controller on another model: whether the law and the meaning of its state
        are unchanged, so that it can `inherit`.
        """
        return False

    @abstractmethod
    def step(self, now: Now) -> dict[str, float]:
        """The demand for each actuator that it drives, before the clamp."""

    def applied(self, outputs: Values, cut: Values) -> None:  # noqa: B027
        """What was really applied. `cut` is demand minus output, for each actuator that a limit,
        the rate or a failed write held back; rounding to a register does not count.
        """

    def terms(self) -> dict[str, float]:
        """The inner signals of the last step, for telemetry."""
        return {}

    def learnt(self) -> dict[str, float]:
        """What it has found out about the plant. It is saved, for `recall`."""
        return {}

    def recall(self, learnt: Values) -> None:  # noqa: B027
        """Before `start`: `learnt` of an earlier run on the same model. It may hold any numbers."""

    def prediction(self) -> Prediction | None:
        """As of the last step, for telemetry."""
        return None

    def alarm(self) -> str | None:
        """After a step: what is wrong with it, short of a reason to trip."""
        return None

    def unmet(self, error: float, cut: Values) -> float:
        """As an inner loop, after `applied`: the part of its error that it could not act on."""
        return error if any(cut.get(name) for name in self.drives) else 0.0

    def reset_times(self) -> dict[str, float]:
        """By actuator: its integral time, where it has one. It serves a takeover with no model."""
        return {}

    def integral_time(self, sensor: str) -> float | None:
        """Of the loop on this sensor. With no model, it is the runaway guard's time scale."""
        return max(self.reset_times().values(), default=None) if sensor in self.measures else None

    def dead_band(self, sensor: str) -> float:
        """How far this sensor may rest from its set-point by design."""
        return 0.0

    def closed_loop(self) -> Transfer | None:
        """As an inner loop: how its sensor follows its set-point, if `linear` cannot tell."""
        return None

    def resting_setpoint(self, now: Now, how: Start) -> float:
        """As an inner loop: the set-point at which it would leave its outputs as they are."""
        return now.sensors[self.measures[0]]

    def opposed(self) -> Sequence[tuple[str, str]]:
        """Pairs of its actuators that work against each other. Such relays exclude each other."""
        return ()

    def loops(self) -> list[tuple[str, list[str]]]:
        """Each controlled sensor, with the actuators that should move it."""
        if len(self.measures) == 1:
            return [(self.measures[0], self.drives)]
        return [(y, [u]) for y, u in zip(self.measures, self.drives, strict=False)]

    def allocate(self, effort: float, now: Now) -> dict[str, float] | None:
        """With more actuators than sensors: their steady values, from one end of its range
        (`effort` 0) to the other (1). A simulation that starts settled starts on this line.
        """
        return None

    def warnings(self) -> Iterator[Problem]:
        """Warnings about the tuning, for `rigd check`."""
        return iter(())

    def accept(self, ticket: str, result: Any) -> None:  # noqa: B027
        """The result of a `Job` that some controller appended to `context.jobs`."""

    def linear(self) -> Law | None:
        """Its frequency response, if it is a linear law from one sensor to one actuator."""
        return None


def _check_names(
    key: str, names: list[str], count: tuple[int, int], known: list[str]
) -> Iterator[Problem]:
    kind = "sensor" if key == "measure" else "actuator"
    if not count[0] <= len(names) <= count[1]:
        wanted = str(count[0]) if count[0] == count[1] else f"{count[0]} to {count[1]}"
        yield Problem(key, f"names {len(names)} {kind}s; this controller takes {wanted}")
    if len(set(names)) < len(names):
        yield Problem(key, f"names one {kind} twice")
    for name in names:
        if name not in known:
            yield Problem(key, unknown(kind, name, known), needs=f"{kind}s.{name}")
