"""Why an output is as it is, and what becomes of each set-point."""

import random
from typing import get_args, get_type_hints

import pytest

from rigd.core.registry import make_command
from rigd.mqtt.messages import Reason
from rigd.spec.reasons import explain
from tests.support.bench import Bench
from tests.support.by_hand import ByHand
from tests.support.lab import shipped
from tests.support.sweeps import sweep

RANGE = {"limits": [0, 100], "safe": 0}
SWITCH = {"limits": [0, 1], "safe": 0}


def fridge(**compressor):
    actuators = {
        "heater": SWITCH | {"relay": {"excludes": ["compressor"], "changeover": 20}},
        "compressor": SWITCH | {"relay": {"min_on": 10, "min_off": 180} | compressor},
    }
    return ByHand({"sensors": {"y": {}}, "actuators": actuators}, {"y": 0})


def test_a_fridges_relays_say_what_they_wait_for():
    rig = fridge()
    rig.set(compressor=1)
    assert explain(rig.core.reasons["compressor"]) == "resting, 3 min left"
    rig.run(180)
    assert (rig.sample.contacts["compressor"], rig.core.reasons) == (True, {})
    rig.set(compressor=0, heater=1)
    assert rig.core.reasons == {
        "heater": {"code": "excluded", "by": "compressor"},
        "compressor": {"code": "min_on", "left": 9},
    }
    rig.run(10)
    assert rig.core.reasons == {"heater": {"code": "changeover", "by": "compressor", "left": 19}}
    assert [sample.contacts["heater"] for sample in rig.run(19)] == [False] * 18 + [True]


def test_a_rate_limit_says_how_long_it_will_take():
    rig = ByHand({"sensors": {"y": {}}, "actuators": {"u": RANGE | {"rate": 5}}}, {"y": 0})
    rig.set(u=50)
    assert rig.core.reasons == {"u": {"code": "rate", "left": 9}}
    assert (rig.run(9)[-1].outputs["u"], rig.core.reasons) == (50, {})


def test_a_value_between_the_states_of_a_coil_has_a_reason():
    device = {"driver": "modbus", "url": "tcp://127.0.0.1:1"}
    fan = SWITCH | {"io": {"device": "io", "table": "coil", "address": 0}}
    rig = ByHand({"devices": {"io": device}, "sensors": {"y": {}}, "actuators": {"fan": fan}}, {})
    assert rig.set(fan=0.4).outputs == {"fan": 0}
    assert rig.core.reasons == {"fan": {"code": "limit", "by": "resolution"}}
    assert rig.rig.is_switch("fan")


@pytest.mark.parametrize("code", get_args(get_type_hints(Reason)["code"]))
def test_every_code_has_words(code):
    assert explain({"code": code, "by": "it"}) != code


def tangled(dice):
    def relay():
        times = {"min_on": dice.choice([0, 25]), "min_off": dice.choice([0, 6])}
        return times | {"changeover": dice.choice([0, 5])}

    actuators = {
        "a": RANGE | {"rate": dice.choice([None, 7])},
        "b": SWITCH | {"relay": relay() | {"excludes": ["c"]}},
        "c": SWITCH | {"relay": relay()},
        "d": RANGE | {"formula": "3 * a - 50", "run_on": {"after": "a", "for": 8}},
        "e": RANGE | {"limits": [20, 100], "active": 30, "rate": dice.choice([None, 3])},
    }
    inhibited = dice.sample(list(actuators), 2)
    return {
        "sensors": {"y": {}, "level": {}},
        "actuators": actuators,
        "setpoints": {"y": {"value": 50}},
        "interlocks": {
            "dry": {"sensor": "level", "below": 1, "action": "inhibit", "actuators": inhibited}
        },
        "controllers": {"pid": {"type": "pid", "measure": "y", "drive": "a", "kc": 3, "ti": 20}},
    }


def test_an_output_has_a_reason_just_when_it_is_not_as_asked():
    seen = set()
    for seed in range(sweep(12, 300)):
        dice = random.Random(seed)
        rig = ByHand(tangled(dice), {"y": 40, "level": 2})
        outputs = rig.core._outputs
        for _ in range(400):
            name = dice.choice(list(rig.rig.actuators))
            value = dice.choice(rig.rig.actuators[name].limits)
            commands, luck = [], dice.random()
            if luck < 0.2:
                commands = [make_command("output", {"values": {name: value}})]
            elif luck < 0.25:
                mode = dice.choice(["off", "manual", "manual", "auto"])
                commands = [make_command("reset", {}), make_command("mode", {"mode": mode})]
            elif luck < 0.3:
                rig.readings = {"y": dice.uniform(0, 90), "level": dice.choice([0, 2, 2])}
            elif luck < 0.32 and rig.core.running:
                outputs.take({name: value}, "sweep")
            elif luck < 0.4:
                outputs.give_back([name])
            rig.failing = {name} if dice.random() < 0.03 else set()
            sample, reasons = rig.step(*commands), rig.core.reasons
            for name, sent in sample.writes.items():
                code = reasons[name]["code"] if name in reasons else None
                asked = sample.demand.get(name, sample.outputs[name])
                if name in sample.contacts and asked == sample.outputs[name]:
                    asked = round(asked + 1e-9)
                if sent != asked or sample.outputs[name] != sample.demand.get(
                    name, sample.outputs[name]
                ):
                    assert code not in (None, "procedure", "override"), (seed, sample.t, name)
                else:
                    assert code in (None, "unconfirmed", "procedure", "run_on"), (
                        seed,
                        sample.t,
                        name,
                    )
                seen.add(code)
    assert seen == {None, *get_args(get_type_hints(Reason)["code"])} - {"override"}


def test_a_controller_neither_winds_up_while_its_actuator_is_taken_nor_bumps_afterwards():
    bench = Bench(shipped("water-heater", controller="pid"))
    bench.run(300)
    bench.core._outputs.take({"heater": 5.0}, "sweep")
    bench.core._supervisor.changed()
    assert bench.run(100)[-1].outputs["heater"] == pytest.approx(5, abs=0.1)
    assert bench.core.reasons == {"heater": {"code": "procedure", "by": "sweep"}}
    bench.core._outputs.give_back(["heater"])
    assert bench.step().outputs["heater"] == pytest.approx(5, abs=2)


def test_the_reactor_says_which_loop_is_in_charge_and_which_set_points_count():
    bench = Bench(shipped("reactor"))
    (drive,) = bench.core.roles.in_charge(bench.step().terms)
    assert (bench.state["unused"], list(bench.state["driven"])) == ([], ["jacket"])
    limits = bench.rig.setpoints["wall"].limits
    assert bench.send("setpoint", values={"wall": limits[0]}) is None
    terms = bench.run(5)[-1].terms
    assert bench.core.roles.in_charge(terms) == {drive: "wall"}
    assert {"code": "override", "by": "wall"} in bench.core.reasons.values()
    assert bench.send("select", controller="mpc") is None
    assert (bench.state["unused"], bench.state["driven"]) == (["jacket", "wall"], {})


def test_a_coarse_register_is_a_reason_on_a_rig_with_nothing_but_the_clamp():
    bench = Bench(controller="pid", actuators={"heater": {"io": {"raw": [0, 10]}}})
    coarse = {"heater": {"code": "limit", "by": "resolution"}}
    seen = set()
    for _ in range(200):
        sample = bench.step()
        if 0 < (asked := sample.demand["heater"]) < 10:
            seen.add(far := abs(asked - sample.outputs["heater"]) > 0.1)
            assert bench.core.reasons == (coarse if far else {})
    assert seen == {False, True}
