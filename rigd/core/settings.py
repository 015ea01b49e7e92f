"""What an operator can change and undo: set-points, tunings, model and selected controller."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from rigd.control.base import Controller, Job, Section, Values
from rigd.control.registry import build, read_section
from rigd.control.support.outlook import Outlook
from rigd.control.support.structure import alone
from rigd.control.support.takeover import samples_needed
from rigd.core.roles import Roles
from rigd.core.saved import Saved
from rigd.errors import Code, FileError, Refused
from rigd.files.load import with_model
from rigd.files.rig import Rig
from rigd.mqtt.messages import HistoryEntry, Sections
from rigd.spec.declare import Invalid, unknown
from rigd.spec.evaluation import needed

#: Some of `setpoints`, `params`, `model` and `controller`, as plain data.
Patch = dict[str, Any]
_HISTORY = 20
_BY_NAME = ("setpoints", "params")


def refusal(error: Invalid) -> Refused:
    message = "; ".join(map(str, error.problems[:5]))
    return Refused(Code.INVALID, message[:1000], {"key": error.problems[0].key[:200]})


def learnt_by(controllers: Mapping[str, Controller]) -> dict[str, dict[str, float]]:
    return {name: found for name, each in controllers.items() if (found := each.learnt())}


class Settings:
    """A change is first checked and built, which may be refused, and then made, which cannot."""

    def __init__(self, rig: Rig, saved: Saved, intervals: Values | None = None) -> None:
        self._rig = rig
        self.file_model: dict[str, Any] | None = rig.data.get("model")
        #: With the model in use.
        self.rig = with_model(rig, saved.get("model"))
        self.jobs: list[Job] = []
        self._intervals = {} if intervals is None else intervals
        self.selected: str | None = saved.get("controller", rig.selected)
        self.setpoints: dict[str, float] = {**rig.context.setpoints, **saved.get("setpoints", {})}
        stale_after = {name: rig.stale_after(name) for name in rig.sensors}
        self.outlook = Outlook(stale_after, self.setpoints, rig.actuators)
        tuned = {name: read_section(table) for name, table in saved.get("params", {}).items()}
        self.sections = rig.controllers | tuned
        self.controllers = {n: self._build(n, self.sections, self.rig) for n in self.sections}
        self._select(self.selected)
        for name, learnt in saved.get("learnt", {}).items():
            if name in self.controllers:
                self.controllers[name].recall(learnt)
        #: Oldest first.
        self.history: list[HistoryEntry] = [entry.copy() for entry in saved.get("history", [])]
        #: The entry that is on trial, and when it reverts.
        self.trial: tuple[HistoryEntry, float] | None = None

    def _build(self, name: str, sections: Mapping[str, Section], rig: Rig) -> Controller:
        live: dict[str, Any] = {"jobs": self.jobs, "intervals": self._intervals}
        context = replace(rig.context, sections=sections, outlook=self.outlook, **live)
        controller = build(sections[name], context)
        self.outlook.remember(max(controller.remembers, samples_needed(controller)))
        return controller

    def _select(self, name: str | None) -> None:
        self.selected, self.controller = name, self.controllers[name] if name else None
        self.roles = Roles(self._rig, self.controllers, name)

    def needs(self, controller: Controller) -> list[str]:
        """The sensors that it reads, and those that its set-points are worked out from."""
        rig, found = self._rig, list(controller.reads)
        setpoints = [f"{name}.setpoint" for name in found]
        for setpoint in setpoints:
            for name in needed(rig.formulas[setpoint]) if setpoint in rig.formulas else ():
                names = found if name in rig.sensors else setpoints
                names += [] if name in names else [name]
        return found

    def controller_name(self, name: str | None) -> str:
        """As the rig file spells it; None stands for the selected one. Raises `Refused`."""
        name = self.selected if name is None else name
        if name is not None and name not in self.sections:
            alike = [known for known in self.sections if known.lower() == name.strip().lower()]
            name = alike[0] if len(alike) == 1 else name
        if name is None or name not in self.sections:
            raise Refused(Code.UNKNOWN_NAME, unknown("controller", name or "", self.sections))
        return name

    def check_free(self, names: Iterable[str]) -> None:
        """Refuse set-points that something else sets."""
        for name in names:
            if f"{name}.setpoint" in self._rig.formulas:
                message = f"{name} follows its formula, which only the rig file can change"
                raise Refused(Code.REWIRE, message, {"key": name})
            if self.controller and name in self.controller.structure.inner_sensors:
                message = (
                    f"{self.selected} drives the set-point {name}; select its inner loop first"
                )
                raise Refused(Code.WRONG_MODE, message, {"key": name})

    def check_setpoints(self, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            if name not in self.setpoints:
                raise Refused(Code.UNKNOWN_NAME, unknown("set-point", name, self.setpoints))
            if not (setpoint := self._rig.setpoints[name]).allows(value):
                low, high = setpoint.limits or (-1e100, 1e100)
                message = f"{name} = {value:g} is outside its limits, {low:g} to {high:g}"
                raise Refused(Code.OUT_OF_RANGE, message, {"key": name})

    def check_output(self, name: str, value: float, key: str) -> None:
        if name not in self._rig.actuators:
            raise Refused(Code.UNKNOWN_NAME, unknown("actuator", name, self._rig.actuators))
        low, high = self._rig.actuators[name].limits
        if not low <= value <= high:
            message = f"{name} = {value:g} is outside its limits, {low:g} to {high:g}"
            raise Refused(Code.OUT_OF_RANGE, message, {"key": key})

    def tuning(self, controller: str | None, params: dict[str, Any]) -> Patch:
        """The patch that gives a controller these parameters. Raises `Refused`."""
        name = self.controller_name(controller)
        section = self.sections[name]
        for key, field in type(section).model_fields.items():
            extra = field.json_schema_extra
            is_wiring = isinstance(extra, dict) and extra.get("readOnly")
            if is_wiring and params.get(key, getattr(section, key)) != getattr(section, key):
                message = f"{key} is wiring, which only the rig file can change"
                raise Refused(Code.REWIRE, message, {"key": key})
        try:
            return {"params": {name: section.changed(params)}}
        except ArithmeticError as error:
            raise Refused(Code.INVALID, f"the tuning cannot be converted: {error}") from None

    def users_of(self, name: str) -> list[str]:
        """The controllers that have `name` as one of their loops."""
        return [n for n, section in self.sections.items() if name in section.members()]

    def prepare(self, patch: Patch) -> Callable[[], None]:
        """Check a patch, and return the function that makes it. Raises `Refused`."""
        self.check_setpoints(patch.get("setpoints", {}))
        selected = (
            self.controller_name(patch["controller"]) if "controller" in patch else self.selected
        )
        if (
            "controller" in patch
            and selected
            and (why := alone(selected, self.controllers[selected]))
        ):
            raise Refused(Code.INVALID, why)
        sections = self.sections.copy()
        try:
            rig = with_model(self._rig, patch["model"]) if "model" in patch else self.rig
            affected = list(sections) if rig is not self.rig else []
            for name, table in patch.get("params", {}).items():
                sections[self.controller_name(name)] = read_section(table)
                affected += [name, *self.users_of(name)]
            built = {name: self._build(name, sections, rig) for name in dict.fromkeys(affected)}
        except FileError as error:
            raise Refused(
                Code.INVALID, "; ".join(error.problems)[:1000], {"key": "model"}
            ) from None
        except Invalid as error:
            raise refusal(error) from None
        except Refused:
            raise
        except Exception as error:  # A controller from another package may raise anything.
            raise Refused(Code.INVALID, f"the controller cannot be built: {error!r}") from None
        if selected in built and (why := alone(selected, built[selected])):
            raise Refused(Code.INVALID, why)
        for name, new in built.items():
            old = self.controllers[name]
            if new.drives != old.drives or not set(new.reads) <= self._may_read(name, rig):
                message = f"this would change the channels of {name}; only the rig file can"
                raise Refused(Code.REWIRE, message)

        def make() -> None:
            for name, new in built.items() if rig is self.rig else ():
                new.recall(self.controllers[name].learnt())
            self.setpoints = self.setpoints | patch.get("setpoints", {})
            self.sections, self.rig = sections, rig
            self.controllers |= built
            self._select(selected)

        return make

    def _may_read(self, name: str, rig: Rig) -> set[str]:
        wired = self._build(name, rig.controllers, rig).reads
        return {*wired, *(rig.context.disturbances() if rig.model else ())}

    def present(self, patch: Patch) -> Patch:
        """The present values of what a patch would change."""
        values = self.plain()
        return {
            key: {name: values[key][name] for name in new} if key in _BY_NAME else values[key]
            for key, new in patch.items()
        }

    def tables(self) -> Sections:
        return {name: section.table() for name, section in self.sections.items()}

    def plain(self) -> Patch:
        return dict(self.patched({}))

    def lasting(self) -> Saved:
        """What a restart should find: a change on trial is not part of it."""
        history, before = [entry.copy() for entry in self.history], {}
        if self.trial:
            before = self.trial[0]["before"]
            history[self.history.index(self.trial[0])]["status"] = "reverted"
        found = {} if "model" in before else learnt_by(self.controllers)
        return self.patched(before) | Saved(history=history, learnt=found)

    def patched(self, patch: Patch) -> Saved:
        """The settings as a patch would leave them."""
        return Saved(
            controller=patch.get("controller", self.selected),
            setpoints=self.setpoints | patch.get("setpoints", {}),
            params=self.tables() | patch.get("params", {}),
            model=patch.get("model", self.rig.data.get("model")),
        )

    def remember(self, entry: HistoryEntry) -> None:
        self.history.append(entry)
        if len(self.history) > _HISTORY:
            # A script that moves a set-point all day must not push the tunings out of reach.
            closed = [old for old in self.history if old["status"] != "trial"]
            moves = [old for old in closed if "setpoints" in old["before"]]
            self.history.remove((moves if len(moves) > _HISTORY / 2 else closed)[0])
