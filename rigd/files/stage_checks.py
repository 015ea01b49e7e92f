"""Checks of calibrations, relays, slow sensors and inhibits against the rest of a rig file."""

from collections.abc import Callable, Collection, Iterator
from itertools import pairwise

from rigd.files.rig import Rig
from rigd.files.sections import Actuator
from rigd.signals.calibration import LARGEST
from rigd.signals.relay import Relay
from rigd.spec.declare import Problem, unknown
from rigd.spec.evaluation import FAULTS, cycle_in
from rigd.spec.units import conversion

_POINTS = 200


def check_stages(rig: Rig) -> Iterator[Problem]:
    yield from _sensors(rig)
    actuators = rig.data["actuators"]
    relays = {n: t for n, t in actuators.items() if isinstance(t, dict) and "relay" in t}
    for name, actuator in rig.actuators.items():
        found = [*_relay(rig, name, actuator, actuator.relay, relays)] if actuator.relay else []
        low, high = actuator.limits
        if actuator.relay and actuator.calibration:
            found.append(Problem("calibration", "does not go with `relay`; leave either out"))
        elif curve := rig.wiring.actuators.get(name):
            found += _calibration(rig, name, actuator, curve.forward)
        elif actuator.relay:
            found += _contact(rig, name, actuator)
        if actuator.active is not None and not low <= actuator.active <= high:
            message = f"{actuator.active:g} is outside its limits, {low:g} to {high:g}; move either"
            found.append(Problem("active", message))
        for other in actuator.run_on.after if actuator.run_on else ():
            if other not in actuators:
                found.append(Problem("run_on.after", unknown("actuator", other, actuators)))
        yield from (problem.under(f"actuators.{name}") for problem in found)
    running_on = {name: a.run_on.after for name, a in rig.actuators.items() if a.run_on}
    if cycle := cycle_in(running_on):
        message = f"would never end: {' runs on after '.join(cycle)}; break the circle"
        yield Problem(f"actuators.{cycle[0]}.run_on", message)
    for name, interlock in rig.interlocks.items():
        listed = [rig.actuators.get(each) for each in interlock.actuators]
        if interlock.action == "trip" and listed and all(a and not a.run_on for a in listed):
            why = "a trip makes all safe, and none of its `actuators` has a `run_on` to cut"
            yield Problem(f"interlocks.{name}", f'its action is "trip": {why}; use "inhibit"')
        for held in interlock.actuators:
            if held not in actuators:
                message = unknown("actuator", held, actuators)
                yield Problem(f"interlocks.{name}.actuators", message)


def _sensors(rig: Rig) -> Iterator[Problem]:
    for name, sensor in rig.sensors.items():
        key = f"sensors.{name}"
        if sensor.calibration and sensor.calibration.gives_celsius:
            try:
                conversion(sensor.unit, "degC")
            except ValueError:
                message = f'is "{sensor.unit}", but its calibration gives a temperature; use "degC"'
                yield Problem(f"{key}.unit", message)
        for other in ("io", "calibration", "every") if sensor.formula is not None else ():
            if getattr(sensor, other) is not None:
                message = "does not go with `formula`; give it to the formula's inputs"
                yield Problem(f"{key}.{other}", message)
        voted = name in rig.formulas and any(n.kind == "vote" for n in rig.formulas[name].walk())
        calls = rig.formulas[name].walk() if name in rig.formulas else ()
        if any(n.kind == "slope" and n.parts[1].number < rig.gap(name) for n in calls):
            message = f"its slope looks back under the {rig.gap(name):g} s between two readings"
            yield Problem(f"{key}.formula", f"{message}; lengthen that time")
        if sensor.agree_within and not voted and (name in rig.formulas or not sensor.formula):
            yield Problem(f"{key}.agree_within", "needs a formula with `vote`; leave it out")
        if sensor.every and sensor.every < rig.period:
            message = f"{sensor.every:g} s is under the period, {rig.period:g} s; leave it out"
            yield Problem(f"{key}.every", message)
        if sensor.every and sensor.stuck_after and sensor.stuck_after <= sensor.every:
            message = f"{sensor.stuck_after:g} s ends before the next reading; lengthen it"
            yield Problem(f"{key}.stuck_after", message)


def _relay(
    rig: Rig, name: str, actuator: Actuator, relay: Relay, relays: Collection[str]
) -> Iterator[Problem]:
    period, (low, high) = rig.period, actuator.limits
    if actuator.safe not in (low, high):
        yield Problem("safe", f"{actuator.safe:g} is no state of a relay; use {low:g} or {high:g}")
    if relay.cycle and relay.cycle < 2 * period - 1e-9:
        message = f"{relay.cycle:g} s is under two periods; lengthen it, or shorten the period"
        yield Problem("relay.cycle", message, warning=relay.cycle >= period)
    elif relay.cycle and relay.min_on + relay.min_off > relay.cycle:
        message = (
            f"{relay.cycle:g} s is shorter than min_on plus min_off, so pulses will skip cycles"
        )
        yield Problem("relay.cycle", message, warning=True)
    for other in relay.excludes:
        if other == name or other not in relays:
            others = (each for each in relays if each != name)
            yield Problem("relay.excludes", unknown("other relay", other, others))
        elif other in rig.actuators and any(
            rig.actuators[each].safe != rig.actuators[each].limits[0] for each in (name, other)
        ):
            yield Problem("relay.excludes", f"it or {other} is on when safe; leave this out")


def _contact(rig: Rig, name: str, actuator: Actuator) -> Iterator[Problem]:
    for value in actuator.limits:
        if not (register := rig.register(name)).holds(value):
            nearest = f"the nearest in its register is {register.nearest(value):g}"
            yield Problem("limits", f"{value:g} cannot be written: {nearest}; use that")


def _calibration(
    rig: Rig, name: str, actuator: Actuator, forward: Callable[[float], float]
) -> Iterator[Problem]:
    (low, high), (least, most) = actuator.limits, rig.register(name).span
    for key, value in (("limits", low), ("limits", high), ("safe", actuator.safe)):
        if actuator.relay and value not in (low, high):
            continue
        try:
            taken = forward(value)
        except FAULTS as error:
            yield Problem("calibration", f"does not cover `{key}`: {error}; extend it")
            return
        if not abs(taken) <= LARGEST:
            gives = f"gives {taken:g} for {value:g} in `{key}`"
            yield Problem("calibration", f"{gives}, which is too large to write; change either")
            return
        if not (least <= taken <= most or rig.register(name).holds(taken)):
            holds = f"its register holds {least:g} to {most:g}; change either, or the `io` scaling"
            yield Problem(key, f"{value:g} is {taken:g} after its calibration, but {holds}")
    curve = [forward(low + (high - low) * step / _POINTS) for step in range(_POINTS + 1)]
    rise = curve[-1] - curve[0]
    if not rise or any((b - a) * rise < 0 for a, b in pairwise(curve)):
        yield Problem("calibration", "turns back between the limits; narrow them, or use a table")
