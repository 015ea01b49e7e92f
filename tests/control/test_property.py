"""Under any readings and any commands, each value written is within the limits or is safe."""

import copy
import math
import random

import pytest

from rigd.core.core import Core
from rigd.core.modes import Mode
from rigd.core.registry import make_command
from rigd.errors import Refused
from rigd.files.load import load_rig, make_rig
from rigd.sim.run import run_job
from tests.control.cases import CASES
from tests.support.sweeps import every_nth

WILD = (math.nan, math.inf, -math.inf, 0.0, -1.0, 1e-300, 1e18, -1e18, 1e299, -1e299)


def number(dice, usual):
    return dice.choice(WILD) if dice.random() < 0.2 else usual * dice.uniform(0.2, 2)


def payload(dice, rig):
    """Commands that keep the rig running are the likeliest, so that the controller is tried."""
    name = dice.choice(list(rig.controllers)) if dice.random() < 0.3 else rig.selected
    table = rig.controllers[name].table()
    key = dice.choice(list(type(rig.controllers[name]).model_fields))
    old = table.get(key, 1.0)
    new = not old if isinstance(old, bool) else number(dice, old if type(old) is float else 1.0)
    sensor, actuator = dice.choice(list(rig.setpoints)), dice.choice(list(rig.actuators))
    segment = {"to": {sensor: rig.setpoints[sensor].value}, "ramp": number(dice, 9 * rig.period)}
    segment |= dice.choice(
        [{"hold_back": 1}, {"until": f"1 / {sensor} > 0"}, {"outputs": {actuator: 0}}]
    )
    return dice.choices(
        [
            ("setpoint", {"values": {sensor: number(dice, rig.setpoints[sensor].value)}}),
            ("tune", {"controller": name, "params": {key: dice.choice([new, new, None])}}),
            ("select", {"controller": name}),
            ("mode", {"mode": dice.choice(["off", "manual", "auto"])}),
            ("output", {"values": {actuator: number(dice, rig.actuators[actuator].limits[1] / 2)}}),
            ("undo", {}),
            ("stop", {}),
            ("profile", {"segments": [segment], "begin": "reading", "band": {sensor: [-1e9, 1e9]}}),
            (dice.choice(["pause", "continue", "abort"]), {}),
        ],
        [6, 6, 3, 2, 2, 2, 0.5, 2, 3],
    )[0]


def shaken(dice, readings):
    for name in list(readings):
        if dice.random() < 0.02:
            readings[name] = number(dice, readings[name])
        elif dice.random() < 0.01:
            del readings[name]
    return readings


def narrowed(data):
    """The safe value lies outside the limits, and the output has a rate limit."""
    data = copy.deepcopy(data)
    for actuator in data["actuators"].values():
        high = actuator["limits"][1]
        actuator |= {"limits": [0.07 * high, 0.93 * high], "safe": 0, "rate": high / 7}
    return data


RIGS = {name: lambda case=case: make_rig(case.rig) for name, case in CASES.items()}
RIGS |= {f"{n}-narrow": lambda c=c: make_rig(narrowed(c.rig)) for n, c in CASES.items()}
RIGS |= {name: lambda name=name: load_rig(name) for name in ("pressure-tank", "water-heater")}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", every_nth(2, RIGS))
@pytest.mark.thinned(3)
def test_every_output_is_within_limits_or_safe(name):
    rig, dice = RIGS[name](), random.Random(name)
    core, plant, in_auto = Core(rig, {"mode": "auto"}), rig.plant(), 0
    for tick in range(1000):
        asked = [payload(dice, rig)] if dice.random() < 0.1 else []
        if core.mode is not Mode.AUTO and dice.random() < 0.3:
            asked += [("reset", {}), ("mode", {"mode": "auto"})]
        commands = [run_job(job) for job in core.take_jobs()]
        for command in asked:
            try:
                commands.append(make_command(*command))
            except Refused:
                continue
        sample = core.step(tick, shaken(dice, plant.read()), commands)
        for actuator, value in sample.outputs.items():
            low, high = rig.actuators[actuator].limits
            assert low <= value <= high or value == rig.safe[actuator], (tick, actuator)
            assert sample.mode in (Mode.AUTO, Mode.MANUAL) or value == rig.safe[actuator]
        failed = {n: "no reply" for n in sample.outputs if dice.random() < 0.01}
        plant.write({n: value for n, value in sample.outputs.items() if n not in failed})
        core.written(failed)
        plant.advance()
        in_auto += sample.mode is Mode.AUTO
    assert in_auto > 400
