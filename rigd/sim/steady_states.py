"""Where a rig's model can rest under one controller, and so where a rehearsal may start."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from rigd.control.support.structure import driven_setpoints
from rigd.core.settings import Settings
from rigd.errors import FileError
from rigd.files.rig import Rig
from rigd.sim.model_rig import Values, begin, loaded_plant, without_limits

#: With an output closer than this to its limit, even a wrong sign would move nothing.
MARGIN = 0.03
#: Where the outputs start if the model cannot hold the set-points.
_OTHER_STARTS = 0.5, 0.04, 0.96

#: By sensor: the actuators that should move it.
_Loops = Mapping[str, list[str]]


class SteadyStates:
    def __init__(
        self, rig: Rig, settings: Settings, controller: str, loops: _Loops, overrides: _Loops
    ) -> None:
        self._rig, self._settings, self._name = rig, settings, controller
        self._law, self._loops, self._overrides = settings.controllers[controller], loops, overrides
        self._limits, self._steady = rig.context.limits, rig.context.operating_point().steady
        driven = driven_setpoints(section.table() for section in rig.controllers.values())
        self._free = [name for name in rig.setpoints if name not in driven]
        self._margin = MARGIN

    def find_start(self, outputs: Values) -> tuple[dict[str, float], dict[str, float]]:
        """The undriven outputs and the set-points. Raises `FileError`.

        `can_hold` then keeps as far from the limits as this start does.
        """
        # A tank that can only be filled rests nowhere but at its actuator's limit.
        for margin in (MARGIN, 0.0):
            self._margin = margin
            if found := self._starting_point(outputs):
                return found
        raise FileError("", ["the model has no steady state within the limits"])

    def with_held(self, held: Values) -> Rig:
        """The rig with these undriven outputs, and without set-point limits to cut a step."""
        rig = self._rig
        actuators = {n: rig.actuators[n].model_copy(update={"active": u}) for n, u in held.items()}
        return without_limits(replace(rig, actuators=rig.actuators | actuators), self._free)

    def bounds(self, held: Values, margin: float = 0.0) -> dict[str, tuple[float, float]]:
        limits = self._limits.items()
        room = {u: (a + margin * (b - a), b - margin * (b - a)) for u, (a, b) in limits}
        return room | {name: (value, value) for name, value in held.items()}

    def can_hold(
        self, setpoints: Values, sensors: Mapping[str, Any], held: Values, bias: Values
    ) -> bool:
        """Whether these sensors can rest at their set-points, with their own loops in charge."""
        wanted, plant = {name: setpoints[name] for name in sensors}, loaded_plant(self._rig, bias)
        wanted |= {
            n: setpoints[n] for n in self._law.measures if sensors.keys() <= self._loops.keys()
        }
        if plant.settle(wanted, self.bounds(held, self._margin)) is None:
            return False
        inner = (y for y in self._law.structure.inner_sensors if y in plant.truth)
        if not self._overrides and not all(
            self._rig.setpoints[y].allows(plant.truth[y]) for y in inner
        ):
            return False
        if self._overrides:
            try:
                plant = begin(self.with_held(held), self._name, setpoints, bias)[1]
            except FileError:
                return False
        met = (
            math.isclose(plant.truth[y], r, rel_tol=1e-5, abs_tol=1e-6) for y, r in wanted.items()
        )
        locks = (lock for lock in self._rig.interlocks.values() if lock.action != "alarm")
        violated = any(lock.violated_by(plant.truth[lock.sensor]) for lock in locks)
        return not violated and (not self._overrides or all(met))

    def _undriven_choices(self, outputs: Values) -> Iterator[dict[str, float]]:
        """Values to try for the undriven actuators. Their present values come first."""
        rig, wanted = self._rig, self._settings.setpoints
        idle = {n: a for n, a in rig.actuators.items() if n not in self._law.drives}
        active = {n: a.active for n, a in idle.items() if a.active is not None}

        def solved(sensors: list[str]) -> Iterator[dict[str, float]]:
            targets = {name: wanted[name] for name in sensors}
            if self._steady and (found := rig.plant().settle(targets, self.bounds(active, MARGIN))):
                yield {name: found[name] for name in idle}

        if not idle:
            yield {}
            return
        resting = {name: rig.safe[name] for name in idle} | active
        if outputs:
            yield resting | {name: outputs[name] for name in idle if name in outputs}
        if others := [n for n in rig.context.goals if n not in dict(self._law.loops())]:
            yield from solved([*self._law.measures, *others])
        yield resting
        yield from solved(self._law.measures)
        yield {name: sum(self._limits[name]) / 2 for name in idle} | active

    def _starting_point(self, outputs: Values) -> tuple[dict[str, float], dict[str, float]] | None:
        """The present set-points; or, where the model cannot hold them, some that it can."""
        present, filed, measures = (
            self._settings.setpoints,
            self._rig.context.setpoints,
            self._law.measures,
        )
        for held in self._undriven_choices(outputs):
            if not self._steady:
                truth = self._rig.plant().truth
                return held, present | {name: truth[name] for name in measures}
            levels = sorted(
                (self._levels(share, held) for share in _OTHER_STARTS),
                key=lambda each: not all(self._rig.setpoints[n].allows(each[n]) for n in measures),
            )
            starts = [
                present | {n: each[n] for n in measures} for each in (present, filed, *levels)
            ]
            if self._overrides:  # At their present bounds they may be in charge everywhere.
                starts += [
                    start | {name: filed[name] for name in self._overrides} for start in starts
                ]
            for start in starts:
                if self.can_hold(start, self._loops, held, {}):
                    return held, start
        return None

    def _levels(self, share: float, held: Values) -> Values:
        """The readings at rest, with each driven actuator at this share of its range."""
        outputs = {name: low + share * (high - low) for name, (low, high) in self._limits.items()}
        (plant := self._rig.plant()).settle({}, self.bounds(outputs | dict(held)))
        return plant.truth
