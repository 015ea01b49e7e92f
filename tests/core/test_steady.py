"""A steady sample skips the supervision, and gives what a supervised one would."""

import math
import random

import pytest

from rigd.core.core import Core
from tests.support.bench import Bench, shipped


def upset(bench, dice):
    core, plant, data = bench.core, bench.plant, bench.core.rig.data
    sensor, actuator = dice.choice([*data["sensors"]]), dice.choice([*data["actuators"]])
    goal = dice.choice([*core.setpoints])
    match dice.randrange(7):
        case 0:
            yield from bench.run(2, readings={sensor: math.nan})
        case 1:
            yield from bench.run(9, readings={sensor: dice.choice([5.0, 75.0, 345.0])})
        case 2:
            bench.send("select", controller=dice.choice(["pid", data["controller"]]))
        case 3:
            bench.send("setpoint", values={goal: core.setpoints[goal] * dice.uniform(0.8, 1.2)})
        case 4:
            plant.inject(actuator, "missing")
            yield bench.step()
            plant.inject(actuator, "none")
        case 5:
            core.stop()
        case 6:
            core.alarm("disk", dice.choice([None, "the disk is full"]))


def played(name, seed):
    bench, dice, seen = Bench(shipped(name, period=0.2)), random.Random(seed), []
    for _ in range(12):
        seen += [*bench.run(dice.randrange(20, 80)), *upset(bench, dice), *bench.run(3)]
        seen.append((bench.core.alarms, bench.core.reasons))
        if bench.core.trips:
            bench.send("reset")
            bench.send("mode", mode="auto")
    return repr(seen), bench.events


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["water-heater", "pressure-tank"])
def test_steady_samples_change_no_output_and_no_event(monkeypatch, name, seed):
    steady, calls = Core._steady, []
    monkeypatch.setattr(Core, "_steady", lambda core: calls.append(1) or steady(core))
    skipping = played(name, seed)
    assert calls
    monkeypatch.setattr(Core, "_is_steady", lambda _: False)
    assert played(name, seed) == skipping
