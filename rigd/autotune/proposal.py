"""From an identified model to a tuning, with the response that it predicts."""

from pathlib import Path
from typing import Any, NamedTuple

from rigd.autotune.steptest import Loop
from rigd.client.trace import Columns
from rigd.errors import RigdError, UsageError
from rigd.figures import figure, label
from rigd.files.load import make_rig
from rigd.identify.fit import LinearFit
from rigd.mqtt.messages import Rehearsal
from rigd.sim.rehearsal import rehearse
from rigd.tuning.pid import tune_pid
from rigspec.declare import unknown


class Proposal(NamedTuple):
    params: dict[str, float]
    gain_margin: float
    phase_margin: float
    #: A rehearsal on the identified model.
    prediction: Rehearsal


def choose_loop(rig: str, meta: dict[str, Any], selected: str | None, wanted: str | None) -> Loop:
    pids = {name: c for name, c in meta["controllers"].items() if c["type"] == "pid"}
    if not pids:
        raise UsageError(f"{rig} has no pid controller to tune; add one to its file, with any gain")
    name = wanted or (
        selected if selected in pids else next(iter(pids)) if len(pids) == 1 else None
    )
    if name is None:
        raise UsageError(f"choose the loop with --controller; {rig} has: {', '.join(pids)}")
    if name not in pids:
        raise UsageError(unknown("pid controller", name, pids))
    return Loop(rig, name, pids[name]["measure"][0], pids[name]["drive"][0], meta)


def propose(loop: Loop, fit: LinearFit, method: str, setpoint: float) -> Proposal:
    meta, sensor, actuator = loop.meta, loop.sensor, loop.actuator
    tuning = tune_pid(fit.transfer(), meta["period"], method)
    params = {"weight": 1.0, "filter": 0.1} | tuning.params
    limits = {key: value for key, value in meta["actuators"][actuator].items() if value is not None}
    data = {
        "name": "identified",
        "period": meta["period"],
        "sensors": {sensor: {"unit": meta["sensors"][sensor]["unit"]}},
        "actuators": {actuator: limits},
        "setpoints": {sensor: {"value": setpoint}},
        "controllers": {"pid": {"type": "pid", "measure": sensor, "drive": actuator, **params}},
        "model": fit.section(actuator, sensor),
    }
    prediction = rehearse(make_rig(data, "the identified model"), {}, "pid", {})
    if not prediction["ok"]:
        raise RigdError(f"no sound tuning was found: {prediction['message']}")
    return Proposal(params, tuning.margins.gain, tuning.margins.phase, prediction)


def plot_proposal(
    path: Path, loop: Loop, test: Columns, fit: LinearFit, proposal: Proposal
) -> None:
    """The test with its fit, and then, on the same time axis, the prediction."""
    sensor, actuator = loop.sensor, loop.actuator
    t, response = test["t"] - test["t"][0], proposal.prediction.get("response")
    with figure(path, 2, f"{loop.rig}: the step test, and the predicted response") as (top, bottom):
        top.plot(t, test[sensor], ".", markersize=3, color="0.55", label="measured")
        top.plot(t, fit.fitted, label="fitted")
        bottom.plot(t, test[actuator], drawstyle="steps-post")
        if response:
            later = [1.1 * t[-1] + time for time in response["t"]]
            top.plot(later, response[sensor], label="predicted: a step, a load")
            top.plot(later, response[f"{sensor}.setpoint"], "k--", linewidth=0.9, label="set-point")
            bottom.plot(later, response[actuator])
        top.set_ylabel(label(sensor, loop.meta["sensors"][sensor]["unit"]))
        bottom.set_ylabel(label(actuator, loop.meta["actuators"][actuator]["unit"]))
