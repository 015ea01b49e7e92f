"""What holds of a saved state after an outage, and once the rig file has been edited.

The state remembers the rig file's own value of each item: the model, the selected controller,
each set-point, each controller's section. Where that has changed since, the edit is newer,
and wins. Otherwise the saved value wins. A latched trip always stays.
"""

import contextlib
import time
from collections.abc import Iterator, Mapping
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from rigd.core.saved import Position, Saved, positions
from rigd.core.settings import Patch, Settings
from rigd.errors import Code, FileError, Refused
from rigd.files.load import with_model
from rigd.files.rig import Rig
from rigd.spec.declare import Invalid
from rigd.storage.memory import kept_memory
from rigd.storage.outage import is_measurable

#: An empty file, which a full disk can still take. It says that programs have gone on unsaved.
OUTDATED = "outdated"
#: An outage is short below this many seconds, or below the plant's time scale if that is longer.
_SHORT_OUTAGE = 60.0


class Restored(NamedTuple):
    saved: Saved
    #: What was dropped or changed, for the user. A note on an `interrupted` program is last.
    notes: list[str]


def _why_not_resumed(position: Position, start: str, boot: str | None) -> str | None:
    """Why a procedure or a profile does not resume."""
    allowed = position["command"].get("resume_within")
    outage = time.time() - (position["time"] or 0)
    if not isinstance(allowed, int | float):
        return "it has no `resume_within`"
    if start != "resume":
        return 'the rig file lacks `start = "resume"`'
    if outage < -1:
        return "the PC's clock has gone back, so the length of the outage is not known"
    if outage > allowed:
        return f"the outage took {outage:.0f} s, over its `resume_within` of {allowed:g} s"
    if not is_measurable(boot):
        return (
            "the PC has rebooted, has no battery clock and is not synchronised yet, so the length "
            "of the outage is not known; enable systemd-time-wait-sync, or fit a battery clock"
        )
    return None


class Restorer:
    def __init__(self, path: Path, rig: Rig, from_file: Mapping[str, Any]) -> None:
        """`path` is that of the state, and `from_file` the settings that the rig file gives."""
        self._path, self._rig, self._from_file = path, rig, from_file

    def restored(self, stored: Mapping[str, Any], start: str) -> Restored:
        settings, notes = Settings(self._rig, {}), []
        for what, was, now, patch in self._changes(stored):
            try:
                if was != now:
                    notes.append(f"the rig file's {what} was edited, and replaces the saved one")
                else:
                    settings.prepare(patch)()
            except Refused as refused:
                notes.append(f"the saved {what} no longer fits, and is dropped: {refused.message}")
        abandoned, places = stored.get("abandoned"), [] if stored["trips"] else positions(stored)
        programs = [each for each in places if each["kind"] != "routine"]
        has_procedure = any(each["kind"] == "procedure" for each in programs)
        if has_procedure:  # Its own `resume_within` decides.
            start = "resume"
        mode = stored["mode"] if start == "resume" else start
        if programs:
            objections = (_why_not_resumed(each, start, stored.get("boot")) for each in programs)
            abandoned = next(filter(None, objections), None)
            # Without its procedure, a rig may lack the order in which it has to be started.
            mode = stored["was"] if not abandoned else "off" if has_procedure else mode
        if places and mode != "off" and self._path.with_name(OUTDATED).exists():
            mode, abandoned = "off", "its last steps could not be saved, and a dose might repeat"
            if not programs:
                notes.append(abandoned := f"the rig does not resume: {abandoned}")
        if mode == "auto" and not self._rig.has_auto:
            mode, abandoned = "off", "the rig file has no controller" if programs else abandoned
        # An undo would bring back values from before the edit.
        unedited = not notes and stored["rig_file"] == self._from_file
        outputs: dict[str, float] = {}
        held: dict[str, float] = {}
        if start == "resume" and mode != "off" and not stored["trips"]:
            try:
                outputs, held = self._outputs_to_restore(stored, mode, settings, unedited, notes)
            except Refused as refused:
                mode, abandoned = "off", refused.message
                if not programs:
                    notes.append(abandoned := f"the rig does not resume: {abandoned}")
        elif mode == "auto" and (lost := stored.get("held")):
            names = ", ".join(lost)
            notes.append(f'`start = "auto"` does not bring back what was set by hand: {names}')
        notes += self._cut_run_ons(stored, goes_on=mode != "off" and not stored["trips"])
        variables, totals = kept_memory(self._rig, stored, notes)
        saved = settings.lasting() | {
            "variables": variables,
            "running_on": stored.get("running_on", []),
            "totals": totals,
            "mode": mode,
            "outputs": outputs,
            "held": held,
            "was": stored["was"],
            "waiting": stored.get("waiting", False),
            # What was learnt corrects one model, and would be wrong for another.
            "learnt": stored.get("learnt", {})
            if settings.plain()["model"] == stored["model"]
            else {},
            "trips": stored["trips"],
            # What a client saw before the restart may not hold any more.
            "revision": stored["revision"] + 1,
            "history": stored["history"] if unedited else [],
        }
        if start == "resume" and mode != "off":
            saved["parked"] = {name: [*each] for name, each in stored.get("parked", {}).items()}
        routines = [each for each in places if each["kind"] == "routine" and mode == "auto"]
        saved["programs"] = routines + ([] if abandoned else programs)
        if (kind := stored["interrupted"]) and (abandoned or not programs):
            saved["interrupted"] = kind
            why = f": {abandoned}" if abandoned else ""
            names = ", ".join(each["name"] for each in programs if each["name"] != each["kind"])
            what = f"{kind} {names}".strip()
            notes.append(f"the {what} that was running is aborted by the restart{why}")
            was_to_resume = any("resume_within" in each["command"] for each in programs)
            abandoned = notes[-1] if has_procedure or was_to_resume else None
        saved["abandoned"] = abandoned
        for entry in saved["history"]:  # So that an undo need not build it within a sample.
            with contextlib.suppress(FileError):
                with_model(self._rig, entry["before"].get("model"))
        return Restored(saved, notes)

    def _cut_run_ons(self, stored: Mapping[str, Any], goes_on: bool) -> Iterator[str]:
        """Of a rig that was running, the state does not tell which outputs were on at the end."""
        was_running = stored["was"] in ("manual", "auto") and not stored.get("waiting")
        running_on = stored.get("running_on", ())
        for name in running_on:
            yield f"the run-on of {name} was cut short when rigd ended; check the rig"
        for name, actuator in self._rig.actuators.items():
            if actuator.run_on and was_running and not goes_on and name not in running_on:
                yield (
                    f"rigd ended in {stored['was']}: if {name} was on, its run-on after "
                    f"{' and '.join(actuator.run_on.after)} was cut short; check the rig"
                )

    def _outage_was_short(self) -> bool:
        """Whether the plant is still about where it was. A rig that resumes saves all the time."""
        rig, scales = self._rig, [_SHORT_OUTAGE]
        for actuator, sensor in product(rig.actuators, rig.setpoints):
            with contextlib.suppress(Invalid):
                scales.append(rig.context.transfer(actuator, sensor).time_scale)
        return -1 < time.time() - self._path.stat().st_mtime < max(scales)

    def _outputs_to_restore(
        self,
        stored: Mapping[str, Any],
        mode: str,
        settings: Settings,
        unedited: bool,
        notes: list[str],
    ) -> tuple[dict[str, float], dict[str, float]]:
        """The outputs to start from, and those that then hold in auto.

        Raises `Refused` if one that no controller sets cannot return: a heater must not resume
        without its water.
        """
        rig, outputs = self._rig, stored["outputs"]
        driven: set[str] = set()
        if mode == "auto":
            active = (name for name, each in rig.actuators.items() if each.active is not None)
            drives = settings.controller.drives if settings.controller else ()
            driven = {*drives, *active, *rig.actuator_formulas}
        for name, (value, _) in stored.get("parked", {}).items():
            if why := self._why_not_allowed(name, value):
                raise Refused(Code.OUT_OF_RANGE, f"{why}; all start at their safe values")
        held = stored.get("held", outputs if unedited else {}) if mode == "auto" else outputs
        held = {name: value for name, value in held.items() if name not in driven}
        for name, value in (outputs | held).items():
            if name in driven:
                continue
            if why := self._why_not_allowed(name, value):
                raise Refused(Code.OUT_OF_RANGE, f"{why}; all start at their safe values")
            if name not in held:
                raise Refused(Code.INVALID, f"nothing drives {name} now, which was at {value:g}")
        if mode == "manual":
            return held, {}
        if not (self._outage_was_short() and is_measurable(stored.get("boot"))):
            return {}, held
        refusals = {
            name: why for name, u in outputs.items() if (why := self._why_not_allowed(name, u))
        }
        notes += [f"{why}; it starts at its safe value" for why in refusals.values()]
        return {name: u for name, u in outputs.items() if name not in refusals}, held

    def _why_not_allowed(self, name: str, value: float) -> str | None:
        if not (actuator := self._rig.actuators.get(name)):
            return f"{name}, which was at {value:g}, is no longer in the rig file"
        low, high = actuator.limits
        if low <= value <= high or value == self._rig.safe[name]:
            return None
        return (
            f"the saved output of {name}, {value:g}, is outside its limits of {low:g} to {high:g}"
        )

    def _changes(self, stored: Mapping[str, Any]) -> Iterator[tuple[str, Any, Any, Patch]]:
        """For each item changed live: its name, the file's value then and now, and the change."""
        then, now = stored["rig_file"], self._from_file
        if stored["model"] != then["model"]:
            yield "model", then["model"], now["model"], {"model": stored["model"]}
        for key, kind in (("setpoints", "set-point"), ("params", "tuning")):
            for name, value in stored[key].items():
                if value != (was := then[key].get(name)):
                    yield f"{kind} of {name}", was, now[key].get(name), {key: {name: value}}
        if stored["controller"] != then["controller"]:
            patch = {"controller": stored["controller"]}
            yield "choice of controller", then["controller"], now["controller"], patch
