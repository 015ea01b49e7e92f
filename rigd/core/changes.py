"""When a change of the settings may be made, put on trial, kept or undone."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from rigd.core import commands
from rigd.core.experiment import Experiment
from rigd.core.guards import Guards
from rigd.core.modes import ENERGISED
from rigd.core.profile import Profile
from rigd.core.settings import Patch
from rigd.errors import Code, Refused
from rigd.mqtt.messages import Change

if TYPE_CHECKING:
    from rigd.core.supervisor import Supervisor


class Changes:
    """Its methods raise `Refused` before they change anything."""

    def __init__(self, supervisor: "Supervisor", guards: Guards) -> None:
        self._supervisor, self._settings, self._guards = supervisor, supervisor.settings, guards

    def vet(self, command: commands.Change) -> Patch:
        """What the command would change. Whether that builds is not checked."""
        patch, program = self._settings.patch_of(command), self._supervisor.program
        in_cascade = isinstance(program, Experiment) and program.inner
        if "setpoints" in patch or (in_cascade and "controller" in patch):
            self._supervisor.require_no_program()
        self._require_free_outputs(patch)
        if trial := self._settings.trial:
            same_kind = ("setpoints" in patch) == ("setpoints" in trial[0]["before"])
            if same_kind or command.confirm_within:
                raise Refused(Code.BUSY, "a change is on trial; confirm or undo it first")
        return patch

    def _require_free_outputs(self, patch: Patch) -> None:
        controller = self._settings.controllers.get(patch.get("controller") or "")
        if controller and isinstance(profile := self._supervisor.program, Profile):
            for name in controller.drives:
                if name in profile.idle:
                    raise Refused(Code.BUSY, f"the running profile sets {name}; abort it first")

    def apply(self, command: commands.Change) -> None:
        settings, patch = self._settings, self.vet(command)
        make = settings.prepare(patch)
        if "controller" in patch and self._supervisor.mode in ENERGISED:
            for name in settings.needs(settings.controllers[patch["controller"]]):
                if name in self._guards.bad:
                    raise Refused(Code.UNSAFE, f"it needs sensor {name}, which is bad")
        if not (isinstance(command, commands.Rehearsed) and command.dry_run):
            self.make(command.name, patch, make, command.confirm_within, command.by)

    def make(
        self,
        command: str,
        patch: Patch,
        make: Callable[[], None],
        trial: float | None = None,
        by: str | None = None,
    ) -> None:
        settings, supervisor = self._settings, self._supervisor
        before = settings.present(patch)
        make()
        supervisor.changed()
        entry = Change(
            revision=supervisor.revision,
            time=supervisor.time,
            command=command,
            before=before,
            after=settings.present(patch),
            status="trial" if trial else "applied",
        )
        if by:
            entry["by"] = by
        if trial:
            settings.trial = entry, self._guards.t + trial
        settings.remember(entry)

    def confirm(self) -> None:
        if not (trial := self._settings.trial):
            raise Refused(Code.NOTHING_TO_DO, "no change is on trial; it may have reverted already")
        trial[0]["status"], self._settings.trial = "applied", None
        self._supervisor.revision += 1

    def undo(self) -> None:
        settings = self._settings
        standing = [entry for entry in settings.history if entry["status"] == "applied"]
        if not (standing or settings.trial):
            raise Refused(Code.NOTHING_TO_DO, "there is no change to undo")
        entry = settings.trial[0] if settings.trial else standing[-1]
        if "setpoints" in entry["before"]:
            self._supervisor.require_no_program()
            if settings.present(entry["after"]) != entry["after"]:
                message = "the set-points have moved on since that change; set them by hand"
                raise Refused(Code.CONFLICT, message)
        self._require_free_outputs(entry["before"])
        self.revert(entry, "undone")

    def revert(self, entry: Change, status: str) -> None:
        self._settings.prepare(entry["before"])()
        entry["status"], self._settings.trial = status, None
        self._supervisor.changed()
