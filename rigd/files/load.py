"""Read a rig file, and report all that is wrong with it at once."""

import contextlib
import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from drivers import DRIVERS
from drivers.protocol import Device
from rigd.control.registry import read_section
from rigd.errors import FileError
from rigd.files import shipped
from rigd.files.checks import cross_check
from rigd.files.devices import completed, with_default_intervals
from rigd.files.formulas import of_sensors, read_formulas
from rigd.files.procedures.check import routine_plans
from rigd.files.rig import Rig, plant_section
from rigd.files.sections import (
    Actuator,
    Interlock,
    Mqtt,
    Record,
    Sensor,
    Setpoint,
    Top,
    Trips,
    Variable,
)
from rigd.files.tracking import Describe, silent, tracked
from rigd.spec.declare import Invalid, Problem, parse, shown, unknown, with_seconds
from rigd.spec.formula import Node
from rigd.text import MOST_TOML_BYTES, parse_toml, read_text
from simplant.binding import bind
from simplant.derived import with_formulas
from simplant.model import Model
from simplant.plant import split_section

T = TypeVar("T")
_SINGLE = ("mqtt", "trips", "record", "model", "plant")
_NAMED = (
    "devices",
    "sensors",
    "actuators",
    "setpoints",
    "interlocks",
    "controllers",
    "variables",
    "routines",
)
_NAME = re.compile(r"[^\W_][\w-]{0,63}")
_RIG_NAME = re.compile(r"[^\W_][\w.-]{0,63}")
_COLUMNS = ("t", "time", "mode", "seq")
_WITH_COLUMNS = ("sensors", "actuators", "variables")
_MOST_VARIANTS = 24


def load_rig(rig: str | Path, describe: Describe = silent) -> Rig:
    """From a path, or the name of a shipped rig. Raises `FileError`."""
    path = shipped.find_rig(rig)
    describe(f"reading {path.name}")
    data = _interned(parse_toml(read_text(path, MOST_TOML_BYTES), path))
    return make_rig(data, str(path), lambda doing: describe(f"{path.name}: {doing}"))


def _interned(value: Any, levels: int = 6) -> Any:
    """Every sample looks channels up by name, which is quickest if each name is one object."""
    if levels and isinstance(value, dict):
        return {sys.intern(key): _interned(item, levels - 1) for key, item in value.items()}
    if levels and isinstance(value, list):
        return [_interned(item, levels - 1) for item in value]
    return sys.intern(value) if isinstance(value, str) and _NAME.fullmatch(value) else value


def rig_files(rigs: Iterable[str]) -> Iterator[str]:
    """Each folder among them stands for its .toml files."""
    for rig in rigs:
        # A folder of results may well bear a shipped rig's name.
        if rig in shipped.rigs() or not Path(rig).is_dir():
            yield rig
        elif found := sorted(Path(rig).glob("[!.]*.toml")):
            yield from map(str, found)
        else:
            raise FileError(rig, ["is a folder without a .toml file"])


def load_rigs(rigs: Iterable[str], describe: Describe = silent) -> list[Rig]:
    """Raises one `FileError` with the problems of all of them."""
    loaded, errors = [], []
    for rig in rig_files(rigs):
        try:
            loaded.append(load_rig(rig, describe))
        except FileError as error:
            errors.append(error)
    if errors:
        errors[0].others = errors[1:]
        raise errors[0]
    return loaded


def make_rig(data: Mapping[str, Any], source: str = "rig", describe: Describe = silent) -> Rig:
    """From the data of a rig file. Raises `FileError`."""
    reader = _Reader(data, describe)
    rig = reader.read(source)
    problems = [*reader.problems, *cross_check(rig, reader.broken, describe), *reader.routines(rig)]
    if errors := [problem for problem in dict.fromkeys(problems) if not problem.warning]:
        raise FileError(source, errors)
    rig.warnings.extend(problems)
    return rig


def with_model(rig: Rig, model: Mapping[str, Any] | None) -> Rig:
    """The rig as it would be with that `[model]` in its file; with None, as it is.

    Raises `FileError`. The last few are kept, so that one can be made ahead of the sample.
    """
    if model is None or model == rig.data.get("model"):
        return rig
    if not (found := rig.variants.get(key := json.dumps(model, sort_keys=True))):
        plant = {"fixed": fixed} if (fixed := rig.data.get("plant", {}).get("fixed")) else None
        data = {key: table for key, table in rig.data.items() if key != "plant"}
        found = make_rig(data | {"model": model} | ({"plant": plant} if plant else {}), rig.source)
        for old in list(rig.variants)[:-_MOST_VARIANTS]:
            rig.variants.pop(old, None)
        rig.variants[key] = found
    return found


class _Reader:
    """Reads what it can. A broken entry is left out, so that the rest can still be checked."""

    def __init__(self, data: Mapping[str, Any], describe: Describe) -> None:
        self._describe = describe
        self.problems: list[Problem] = []
        #: Keys such as "sensors.flow". What refers to one of them is not reported again.
        self.broken: set[str] = set()
        self._data = dict(data)
        known = [*Top.model_fields, *_SINGLE, *_NAMED]
        for key, value in data.items():
            if key not in known:
                self.problems.append(Problem(key, unknown("key", key, known)))
            elif key not in Top.model_fields and not isinstance(value, dict):
                self._reject(key, f"{shown(value)} is not allowed; it should be a [{key}] section")
                del self._data[key]
        self._data.setdefault("actuators", {})

    def _reject(self, key: str, message: str) -> None:
        self.problems.append(Problem(key, message))
        self.broken.add(key)

    @contextlib.contextmanager
    def _at(self, key: str) -> Iterator[None]:
        try:
            yield
        except Invalid as error:
            self.problems += [problem.under(key) for problem in error.problems]
            self.broken.add(key)
        except (ValueError, ArithmeticError) as error:
            self._reject(key, f"cannot be computed with these values ({error})")

    def _note_seconds(self, parsed: object) -> None:
        """Those who read `Rig.data`, such as records and tuners, find every time in seconds."""
        self._data = with_seconds(self._data, parsed)

    def _single(self, key: str, read: Callable[[Any], T]) -> T | None:
        if key in self._data:
            with self._at(key):
                section = read(self._data[key])
                self._note_seconds({key: section})
                return section
        return None

    def _entries(self, kind: str) -> dict[str, dict[str, Any]]:
        return {n: t for n, t in self._data.get(kind, {}).items() if isinstance(t, dict)}

    def _named(self, kind: str, read: Callable[[Any], T]) -> dict[str, T]:
        entries = {}
        doing = f"reading {kind.removesuffix('s')}"
        for name, table in tracked(self._data.get(kind, {}), doing, self._describe):
            key = f"{kind}.{name}"
            if not isinstance(table, dict):
                self._reject(
                    key, f"{shown(table)} is not allowed; put it in a [{kind}.NAME] section"
                )
                continue
            if not _NAME.fullmatch(name) or (kind in _WITH_COLUMNS and name in _COLUMNS):
                rule = f"up to 64 letters, digits, - and _, and for a channel none of {_COLUMNS}"
                self.problems.append(Problem(key, f"is no usable name; use {rule}"))
            with self._at(key):
                entries[name] = read(table)
        self._note_seconds({kind: entries})
        return entries

    def _top(self) -> Top:
        given = {key: value for key, value in self._data.items() if key in Top.model_fields}
        name = given.get("name")
        if isinstance(name, str) and not _RIG_NAME.fullmatch(name):
            rule = "use up to 64 letters, digits, -, _ and ."
            self.problems.append(Problem("name", f"{shown(name)} cannot be a topic; {rule}"))
        try:
            return parse(Top, given)
        except Invalid as error:
            self.problems += error.problems
            self.broken |= {problem.key for problem in error.problems}
            valid = {key: value for key, value in given.items() if key not in self.broken}
            return parse(Top, {"name": "rig", "period": 1.0} | valid)

    def _devices(self, period: float) -> dict[str, Device]:
        def read(table: dict[str, Any]) -> Any:
            return parse(DRIVERS.find(table.get("driver"), "driver").Params, table)

        devices = {n: Device(n, p, period) for n, p in self._named("devices", read).items()}
        declared = self._entries("devices")
        for kind in ("sensors", "actuators"):
            for name, table in self._entries(kind).items():
                if not isinstance(io := table.get("io"), dict):
                    continue
                key, owner = f"{kind}.{name}.io", io.get("device")
                if not isinstance(owner, str):
                    self._reject(f"{key}.device", "missing or not text; name one of [devices]")
                elif owner not in declared:
                    self._reject(f"{key}.device", unknown("device", owner, declared))
                elif owner in devices or declared[owner].get("driver") in list(DRIVERS):
                    with self._at(key):
                        point = parse(DRIVERS.find(declared[owner]["driver"]).Point, io)
                        if owner in devices:
                            getattr(devices[owner], kind)[name] = point
        return devices

    def _model(self, formulas: Mapping[str, Node]) -> Model | None:
        units = {
            name: unit if isinstance(unit := table.get("unit"), str) else ""
            for kind in ("sensors", "actuators")
            for name, table in self._entries(kind).items()
        }
        model = self._single("model", partial(bind, units=units))
        if plant := self._data.get("plant"):
            with self._at("plant"):
                try:
                    flaws, simulated = split_section(
                        plant_section(self._data) or plant, units, self._entries("actuators")
                    )
                except Invalid as error:
                    # The plant inherits the mistakes of the model; once is enough.
                    own = [p for p in error.problems if re.split(r"[.[]", p.key)[0] in plant]
                    raise Invalid(*(own if "model" in self.broken else error.problems)) from None
                self._note_seconds({"plant": flaws})
                self._note_seconds({"plant": simulated.params})
        if model:
            self._note_seconds({"model": model.params})
        return model and with_formulas(model, of_sensors(formulas), units)

    def routines(self, rig: Rig) -> list[Problem]:
        """Give the rig its routines. A name whose own entry is broken is not reported again."""
        known = len(self.problems)
        tables = self._named("routines", dict)
        broken = [f" {shown(key.partition('.')[2])};" for key in self.broken]
        try:
            rig.routines.update(routine_plans(rig, tables, self._describe))
        except Invalid as error:
            self.problems += (p for p in error.problems if not any(b in p.message for b in broken))
        return self.problems[known:]

    def read(self, source: str) -> Rig:
        top = self._top()
        self._note_seconds(top)
        formulas, actuator_formulas, problems = read_formulas(self._data)
        self.problems += problems
        sensors = self._named("sensors", partial(parse, Sensor))
        actuators = self._named("actuators", partial(parse, Actuator))
        devices = self._devices(top.period)
        sensors = with_default_intervals(sensors, devices.values())
        folder = Path(source).parent.absolute()
        return Rig(
            source=source,
            top=top,
            mqtt=self._single("mqtt", partial(parse, Mqtt)),
            trips=self._single("trips", partial(parse, Trips)) or Trips(),
            record=self._single("record", partial(parse, Record)) or Record(),
            devices={n: completed(d, sensors, actuators, folder) for n, d in devices.items()},
            sensors=sensors,
            actuators=actuators,
            setpoints=self._named("setpoints", partial(parse, Setpoint)),
            interlocks=self._named("interlocks", partial(parse, Interlock)),
            controllers=self._named("controllers", read_section),
            model=self._model(formulas),
            warnings=[],
            formulas=formulas,
            actuator_formulas=actuator_formulas,
            variables=self._named("variables", partial(parse, Variable)),
            data=self._data,  # Last, because reading a section turns its times into seconds.
        )
