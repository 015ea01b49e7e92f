"""A seeded soak of the core: bad readings, failed writes, overruns and hostile commands; and
spells in which a probe freezes, falls out or flickers, a relay welds, or the daemon restarts.
"""

import json
import math
import random
from collections import Counter

from drivers.channel import missing
from rigd.core.core import Core
from rigd.daemon.remote.requests import read_request
from rigd.files.load import make_rig
from tests.support.lab import shipped

ODD = [math.nan, math.inf, -math.inf, 1e308, -1e308, 0.0, 1e-320, -1.0, 1e9]
JUNK = [None, True, "", "x", [], {}, [1, 2], {"a": 1}, 10**400, *ODD]


SPELLS = ["frozen", "fallen", "flickering", "welded", "deaf", "restart"]


class Spell:
    """A fault of the field, which lasts for a while."""

    def __init__(self, chance, rig, readings):
        self.kind, self.left = chance.choice(SPELLS), chance.randint(20, 300)
        self.sensor = chance.choice(list(rig.setpoints))
        self.actuator = chance.choice(list(rig.actuators))
        fallen = rig.setpoints[self.sensor].limits[0]
        self._reading = readings[self.sensor] if self.kind == "frozen" else fallen

    def read(self, chance, readings):
        self.left -= 1
        if self.kind in ("frozen", "fallen"):
            readings[self.sensor] = self._reading * chance.gauss(1, 1e-3)
        elif self.kind == "flickering" and self.left % 3:
            readings[self.sensor] = missing("soak")

    def unwritten(self):
        return {self.actuator: "soak"} if self.kind == "deaf" and self.left % 3 else {}


def rigs():
    """Limits off the register's counts, rate limits, and a safe value outside the limits."""
    heater = {"limits": [0.50004, 9.49996], "rate": 2.0}
    ramped = {"setpoints": {"temperature": {"ramp": 0.5}}, "trips": {"deadman": 400}}
    ramped["sensors"] = {"temperature": {"stale_after": 8, "mismatch": "trip"}}
    valves = {"inlet": {"limits": [3.001, 97.002], "rate": 30.0}, "outlet": {"limits": [5, 80]}}
    quick = {"relay": {"min_on": 15, "min_off": 20}}
    relays = {"heater": quick, "compressor": {"relay": quick["relay"] | {"changeover": 30}}}
    return [
        make_rig(shipped("water-heater", actuators={"heater": heater}, **ramped)),
        make_rig(shipped("pressure-tank", actuators=valves, trips={"overruns": {"missed": 40}})),
        make_rig(shipped("fridge", actuators=relays, sensors={"beer": {"stale_after": 15}})),
        make_rig(shipped("reactor")),
    ]


def _payload(chance, rig, params):
    def number(low, high):
        return chance.choice(JUNK) if chance.random() < 0.2 else chance.uniform(low, high)

    y, u = chance.choice(list(rig.setpoints)), chance.choice(list(rig.actuators))
    controller = chance.choice(list(params))
    wanted = {y: number(*rig.setpoints[y].limits)}
    kind = chance.choice(["step", "doublet", "prbs", "relay"])
    gain = {chance.choice(list(params[controller])): number(0, 10 ** chance.uniform(-3, 6))}
    return chance.choice([
        ("reset", {}), ("reset", {}), ("mode", {"mode": "auto"}), ("mode", {"mode": "auto"}),
        ("mode", {"mode": chance.choice(["off", "manual", "manual", "tripped"])}),
        ("setpoint", {"values": wanted}),
        ("output", {"values": {u: number(-5, 105 if y != "temperature" else 11)}}),
        ("select", {"controller": controller}),
        ("tune", {"controller": controller, "params": gain, "confirm_within": number(1, 50)}),
        ("profile", {"segments": [{"to": wanted, "ramp": number(0, 30), "soak": 5}]}),
        ("experiment", {"kind": kind, "amplitude": number(-4, 4), "duration": number(1, 40)}),
        (chance.choice(["stop", "undo", "confirm", "abort", "reset", "x"]), chance.choice(JUNK)),
        (chance.choice(["undo", "abort", "heartbeat"]), {}),
    ])  # fmt: skip


def soak(rig, samples, seed):
    """Raises at the first write outside the clamps. Counts the modes, and the causes heard."""
    chance, core, plant = random.Random(seed), Core(rig, {"mode": "auto"}), rig.plant()
    params, modes, tick, outage = core.state()["params"], Counter(), 0, 0
    grids = {name: rig.resolution(name) for name in rig.actuators}
    before, spell = dict(rig.safe), None
    for _ in range(samples):
        tick += 1 if chance.random() < 0.99 else chance.randint(2, 30)
        readings, commands = plant.read(), []
        if not (spell and spell.left):
            spell = Spell(chance, rig, readings) if chance.random() < 0.004 else None
        if spell and spell.kind == "restart":
            saved = json.loads(json.dumps(core.saved()))
            core, tick, before, spell = Core(rig, saved), 0, dict(rig.safe), None
        elif spell:
            spell.read(chance, readings)
        outage = chance.randint(1, 6) if chance.random() < 0.01 else max(outage - 1, 0)
        if outage:
            readings[chance.choice(list(readings))] = chance.choice([*ODD, missing("soak")])
        while chance.random() < (0.005 if spell else 0.08):
            name, payload = _payload(chance, rig, params)
            request = read_request(name, json.dumps(payload).encode(), False)
            commands += [request.command] if request.command else []
        starts, sample = core._supervisor.starts, core.step(tick, readings, commands)
        if core._supervisor.starts != starts:  # A start is from the safe values.
            before = dict(rig.safe)
        for name, value in sample.outputs.items():
            (low, high), actuator = rig.actuators[name].limits, rig.actuators[name]
            if sample.mode in ("off", "tripped"):
                assert value == actuator.safe, sample
            elif value != actuator.safe:
                assert low <= value <= high and grids[name].holds(value), sample
                if actuator.rate and low <= before[name] <= high:
                    assert abs(value - before[name]) <= actuator.rate * rig.period + 1e-9, sample
            if core._supervisor.blind and low <= before[name] <= high:
                count = grids[name].step
                assert abs(value - actuator.safe) <= abs(before[name] - actuator.safe) + count, (
                    sample
                )
        for lock in rig.interlocks.values():
            seen = core._guards.values  # Before any `smooth`.
            if lock.sensor in seen and lock.violated_by(seen[lock.sensor]):
                held = lock.actuators and not any(sample.writes[name] for name in lock.actuators)
                assert held or sample.mode in ("off", "tripped"), sample
        assert sum(sample.contacts.values()) <= 1, sample
        failed = {name: "soak" for name in rig.actuators if chance.random() < 0.01}
        failed |= spell.unwritten() if spell else {}
        taken = {name: value for name, value in sample.outputs.items() if name not in failed}
        before |= taken
        taken = {name: sample.writes[name] for name in taken}
        welded = spell and spell.kind == "welded"
        plant.write(
            taken | ({spell.actuator: rig.actuators[spell.actuator].limits[1]} if welded else {})
        )
        core.written(failed)
        modes.update(e["cause"].partition(".")[0] for e in core.take_events() if "cause" in e)
        plant.advance()
        modes[sample.mode.value] += 1
    return modes
