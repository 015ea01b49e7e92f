"""A rig whose plant is its own model, as a rehearsal runs it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

from rigd.control.base import Context
from rigd.core.core import Core
from rigd.core.saved import Saved
from rigd.core.settings import Settings
from rigd.files.formulas import of_sensors
from rigd.files.rig import Rig
from rigd.files.sections import Setpoint, Trips
from rigd.sim.scenario import Scenario
from rigd.sim.settle import settle
from simplant.derived import voters
from simplant.plant import Plant

Values = Mapping[str, float]
_FIELDS = [each.name for each in fields(Rig) if each.init]


def on_model(rig: Rig, settings: Settings, readings: Values) -> Rig:
    """The rig with its model for a plant, and without the guards against failing hardware."""
    model = rig.context.need_model()
    plant: dict[str, Any] = {"fixed": {}}
    copies = voters(model, rig.formulas)
    for name, sensor in rig.sensors.items():
        locks = [lock for lock in rig.interlocks.values() if lock.sensor == name]
        value = readings.get(name, rig.data.get("plant", {}).get("fixed", {}).get(name))
        usable = value is not None and not any(lock.violated_by(value) for lock in locks)
        if name in model.inputs and usable:
            plant[name] = value
        elif name not in (*model.inputs, *model.outputs, *rig.formulas, *copies):
            plant["fixed"][name] = sum(sensor.valid or [0.0]) / 2 if value is None else value
    return replace(
        rig,
        data=rig.data | {"plant": plant},
        controllers=dict(settings.sections),
        # A set-point with a formula is stepped like any other.
        formulas=of_sensors(rig.formulas),
        setpoints={n: s.model_copy(update={"formula": None}) for n, s in rig.setpoints.items()},
        devices={},
        trips=Trips(),
        sensors={n: sensor.unwatched() for n, sensor in rig.sensors.items()},
        interlocks={n: i for n, i in rig.interlocks.items() if i.sensor in model.outputs},
    )


@dataclass(frozen=True)
class _Unlimited(Rig):
    """Its controllers still see the limits that were lifted, since an MPC's design uses them."""

    limited: Mapping[str, Setpoint] = field(default_factory=dict)

    @cached_property
    def context(self) -> Context:
        own = {name: getattr(self, name) for name in _FIELDS}
        restored = {
            name: self.setpoints[name].model_copy(update={"limits": each.limits})
            for name, each in self.limited.items()
        }
        return replace(Rig(**own), setpoints=self.setpoints | restored).context


def without_limits(rig: Rig, setpoints: Iterable[str]) -> Rig:
    """The rig with the same controllers, in which these set-points can take any value."""
    limited = {name: rig.setpoints[name] for name in setpoints}
    lifted = {name: each.model_copy(update={"limits": None}) for name, each in limited.items()}
    own = {name: getattr(rig, name) for name in _FIELDS}
    return replace(_Unlimited(**own, limited=limited), setpoints=rig.setpoints | lifted)


def begin(
    rig: Rig, controller: str, setpoints: Values, bias: Values, settled: bool = True
) -> tuple[Core, Plant]:
    """In auto, as a scenario starts. Raises `FileError` if there is no such steady state."""
    core = Core(rig, Saved(controller=controller, mode="auto", setpoints=dict(setpoints)))
    plant = loaded_plant(rig, bias)
    if settled:
        core.assume_settled(settle(core, plant, "the rehearsal"))
    return core, plant


def loaded_plant(rig: Rig, bias: Values) -> Plant:
    return Scenario(0.0, plant={"load": dict(bias)} if bias else {}).make_plant(rig)
