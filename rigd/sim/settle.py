"""Put a simulated plant in steady state on its set-points."""

from collections.abc import Mapping

from rigd.control.base import Controller, Now
from rigd.core.core import Core
from rigd.errors import FileError
from simplant.plant import Plant


def settle(core: Core, plant: Plant, source: str) -> dict[str, float]:
    """Returns the outputs that hold it there. Raises `FileError`."""
    limits = core.rig.context.limits
    wanted, controller = core.setpoints, core.controllers.get(core.selected or "")
    own = {name: limits[name] for name in controller.drives} if controller else limits
    measures = controller.measures if controller else wanted
    outputs = plant.settle(wanted, limits if len(measures) < len(wanted) else own)
    outputs = outputs or plant.settle({name: wanted[name] for name in measures}, own)
    if outputs is None:
        message = "settled: the plant cannot hold the set-points within its actuators' limits"
        raise FileError(source, [f"{message}; change them, or start cold"])
    if controller and len(measures) == 1 == len(wanted) < len(own):
        outputs = _allocated(controller, plant, Now(plant.truth, wanted, outputs)) or outputs
    return outputs


def _allocated(controller: Controller, plant: Plant, now: Now) -> dict[str, float] | None:
    """Of the many steady states, put the plant in the one that the controller would come to."""
    sensor = controller.measures[0]
    wanted = now.setpoints[sensor]

    def hold(outputs: Mapping[str, float]) -> dict[str, float] | None:
        return plant.settle({}, {name: (u, u) for name, u in outputs.items()})

    def above(effort: float) -> bool:
        hold(controller.allocate(effort, now) or {})
        return plant.truth[sensor] > wanted

    if controller.allocate(0.0, now) is None:
        return None
    low, high, rising = 0.0, 1.0, above(1.0)
    if above(0.0) == rising:
        return hold(now.outputs)
    for _ in range(52):
        middle = (low + high) / 2
        low, high = (low, middle) if above(middle) == rising else (middle, high)
    return hold(controller.allocate(high, now) or {})
