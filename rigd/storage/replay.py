"""The shell that feeds a recorded run through the core."""

import json
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from drivers.channel import HELD, Bad, Reading
from rigd.core.commands import COMMANDS, Command, JobResult, SetSetpoint
from rigd.core.core import Core
from rigd.core.saved import Saved
from rigd.core.settings import Settings
from rigd.errors import UsageError
from rigd.files import columns
from rigd.files.rig import Rig
from rigd.files.sections import Trips
from rigd.sim.result import Result
from rigd.sim.run import run as simulate
from rigd.sim.scenario import Event, Scenario
from rigd.storage import schema
from rigd.storage.reading import Run
from rigspec.declare import parse

_KINDS: dict[str, type[Command]] = COMMANDS | {JobResult.name: JobResult}


class Replayed(NamedTuple):
    #: "identical", "differs" or "gap".
    verdict: str
    #: How many samples came out identical, and the first one that did not.
    samples: int
    seq: int | None
    t: float | None
    message: str


def replay(run: Run, progress: Callable[[float], None] = lambda share: None) -> Replayed:
    """Outputs and mode must match bit for bit. After a gap the core's state is unknown."""
    rig, unpack, total = run.rig, schema.layout(run.data).unpack, run.summary()["samples"]
    start: Saved = {"plain_takeover": True, **run.saved}  # The first release does not say so.
    core, count, names = Core(rig, start), 0, schema.number_names(run.data)
    staged = columns.staged(run.data)
    for rows in run.chunks():
        for row in rows:
            t = run.t(row.tick)
            if row.seq != count:
                why = "dropped, as on a full disk" if count else "dropped, or aged out"
                message = (
                    f"gap in the record before t = {t:g} s: samples {count} to {row.seq - 1} were "
                    f"{why}. The {count} before it are identical; the rest cannot be checked"
                )
                return Replayed("gap", count, count, t, message)
            numbers = dict(zip(names, unpack(row.numbers), strict=True))
            extra = json.loads(row.extra) if row.extra else {}
            readings: dict[str, Reading] = {name: numbers[name] for name in rig.sensors}
            for name in staged:
                readings[name] = HELD if math.isnan(raw := numbers[f"{name}.raw"]) else raw
            readings |= {name: Bad(*bad) for name, bad in extra.get("bad", {}).items()}
            commands = [parse(_KINDS[name], given) for name, given in extra.get("commands", ())]
            if extra.get("stopped"):
                core.stop(row.time)
            sample = core.step(row.tick, readings, commands, extra.get("faults", ()), row.time)
            core.written(extra.get("failures", {}))
            core.take_events()
            core.take_jobs()  # Their results are in the record, as commands.
            contacts = ((f"{name}.on", float(on)) for name, on in sample.contacts.items())
            for name, now in (("mode", sample.mode.value), *sample.outputs.items(), *contacts):
                if now != (recorded := numbers.get(name, row.mode)):
                    message = (
                        f"sample {count} at t = {t:g} s differs: {name} was {recorded!r} under "
                        f"rigd {run.version}, and is {now!r} now"
                    )
                    return Replayed("differs", count, count, t, message)
            count += 1
        progress(count / max(total, count))
    return Replayed("identical", count, None, None, f"all {count} samples are identical")


def what_if(
    run: Run,
    rig: Rig,
    controller: str | None,
    params: Mapping[str, Any],
    progress: Callable[[float], None],
) -> tuple[Result, dict[str, Any]]:
    """The recorded set-points and measured disturbances on the model, in auto throughout.

    It spans the first to the last sample in auto. Also gives that part of the record.
    """
    recorded = run.columns(None, None)
    auto = np.flatnonzero(recorded["mode"] == "auto")
    if len(auto) < 2:
        raise UsageError(f"run {run.number} was never in auto, so it has no set-points to follow")
    if rig.model is None:
        raise UsageError("this needs a [model]; give --rig with a rig file that has one")
    recorded = {name: column[auto[0] : auto[-1] + 1] for name, column in recorded.items()}
    recorded["t"] = recorded["t"] - recorded["t"][0]
    own = rig is run.rig
    settings = Settings(rig, run.saved if own else {})
    name = controller or settings.selected or ""
    settings.prepare({"controller": name})()
    settings.prepare({"params": {name: settings.sections[name].changed(params)}})()
    set_otherwise = [
        *settings.controllers[name].steers(),
        *(n for n, s in rig.setpoints.items() if s.formula),
    ]
    first, *events = _events(rig, recorded, set_otherwise)
    start = {
        n: v for c in first.commands if isinstance(c, SetSetpoint) for n, v in c.values.items()
    }
    measured = [n for n in rig.setpoints if n in rig.model.outputs and n in recorded]
    initial = {n: float(recorded[n][0]) for n in measured if math.isfinite(recorded[n][0])}
    near = all(math.isclose(y, start.get(n, y), rel_tol=0.02) for n, y in initial.items())
    ideal = replace(
        rig,
        data=rig.data | {"plant": {"fixed": rig.data.get("plant", {}).get("fixed", {})}},
        trips=Trips(),
        sensors={n: s.unwatched() for n, s in rig.sensors.items()},
        # The record has the set-points after their ramps.
        setpoints={
            n: s if n in set_otherwise else s.model_copy(update=_FREE)
            for n, s in rig.setpoints.items()
        },
    )
    scenario = Scenario(
        float(recorded["t"][-1]), near, name, {**first.plant, "initial": initial}, events
    )
    saved = Saved(params=settings.tables(), setpoints=start)
    return simulate(ideal, scenario, saved=saved, progress=progress), recorded


_FREE = {"ramp": None, "limits": None}


def _events(rig: Rig, recorded: Mapping[str, Any], skipped: list[str]) -> Iterator[Event]:
    """One at the start, and one at each change. A disturbance must change by 2 % to count."""
    followed = (name for name in rig.setpoints if name not in skipped)
    setpoints = {n: recorded[key] for n in followed if (key := f"{n}.setpoint") in recorded}
    disturbances = {n: recorded[n] for n in rig.context.disturbances() if n in recorded}
    held: dict[str, float] = {}
    for index, t in enumerate(recorded["t"].tolist()):
        values = {n: float(r[index]) for n, r in setpoints.items() if r[index] != held.get(n)}
        plant = {
            name: value
            for name, series in disturbances.items()
            if math.isfinite(value := float(series[index]))
            and not math.isclose(value, held.get(name, math.inf), rel_tol=0.02)
        }
        held |= values | plant
        if values or plant or not index:
            yield Event(t, [SetSetpoint(values=values)] if values else [], plant)
