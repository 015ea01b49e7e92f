"""Tune the PID loops of a rig."""

import math
from dataclasses import replace
from typing import NamedTuple

from rigd.control.multiloop import MultiloopParams
from rigd.control.pid import PidParams
from rigd.control.structure import overrides, steered
from rigd.files.rig import Rig
from rigd.tuning import CannotTune, Progress, rounded, untold
from rigd.tuning.coupled import Coupled
from rigd.tuning.margins import GAIN_MARGIN, Margins
from rigd.tuning.paths import about, described, paths_to
from rigd.tuning.pid import PidTuning, check_path, tune_pid
from rigd.tuning.pid_loop import Gains
from rigd.tuning.pid_structure import Placed, rounds
from rigd.tuning.proposal import Proposal, Table, with_controllers
from rigd.tuning.request import (
    Request,
    changed,
    check_request,
    drives_of,
    new_name,
    pairs,
    present,
    single_loop,
    wired,
)
from rigd.tuning.robust import PEAK_SENSITIVITY

_TUNED = dict.fromkeys(("kc", "ti", "td", "kp", "ki", "kd", "weight", "schedule"))
_MOST_SENSITIVITY = 2.0
#: Beyond this loop gain, 0.5 % of noise swings the output over its whole range.
_NOISY = 200


def propose_pid(
    rig: Rig,
    request: Request,
    method: str = "simc",
    closed_loop_time: float | None = None,
    gain_margin: float = GAIN_MARGIN,
    progress: Progress = untold,
    peak: float = PEAK_SENSITIVITY,
) -> Proposal:
    """Inner loops come first; then each outer loop and override, on what those leave it."""
    proposal = Proposal(_sections(rig, request))
    tables = {n: t for n, t in proposal.controllers.items() if t["type"] == "pid"}
    groups, aim = rounds(tables), _Aim(method, closed_loop_time, gain_margin, peak)
    for done, names in enumerate(groups):

        def tell(share: float, done: int = done) -> None:
            progress((done + share) / len(groups))

        if done:
            tuned = (name for group in groups[:done] for name in group)
            rig = with_controllers(rig, {name: proposal.controllers[name] for name in tuned})
        _tune_together(rig, {name: tables[name] for name in names}, aim, proposal, tell)
    return proposal


class _Aim(NamedTuple):
    method: str
    closed_loop_time: float | None
    gain_margin: float
    peak: float

    def is_short(self, margins: Margins) -> bool:
        """Whether a loop among others has too little margin."""
        if self.method == "iae":
            return margins.gain < self.gain_margin
        most = 1.01 * self.peak if self.method == "robust" else _MOST_SENSITIVITY
        return margins.sensitivity > most


def _tune_together(
    rig: Rig,
    tables: dict[str, Table],
    aim: _Aim,
    proposal: Proposal,
    progress: Progress,
) -> None:
    """Loops are closed one after the other, each tuned on the plant that the earlier ones leave."""
    method, closed_loop_time, gain_margin, peak = aim
    staying = _siblings(rig, tables)
    names = [*tables, *staying]
    placed = [Placed(rig, tables.get(name) or staying[name].table()) for name in names]
    wiring = [(loop.sensor, loop.actuator) for loop in placed]
    own = [loop.path for loop in placed]
    for (y, u), path in zip(wiring, own, strict=True):
        with about(u, y):
            check_path(path, method)
    paths = {
        (i, j): cross
        for i, (y, _) in enumerate(wiring)
        for j, loop in enumerate(placed)
        if (cross := loop.path_to(y))
    }
    coupled = any(i != j for i, j in paths)
    if coupled and not all(path.stable for path in paths.values()):
        raise CannotTune("these loops are coupled, and the plant is unstable; use mpc")
    plant = Coupled(paths, rig.period)
    loops = {names.index(name): _gains(params) for name, params in staying.items()}
    tunings: dict[int, PidTuning] = {}
    # A response that turns back often does so because another loop is open, so those come last.
    for i in sorted(range(len(tables)), key=lambda i: bool(own[i].unstable_zeros)):
        y, u = wiring[i]
        with about(u, y):
            path = plant.seen_by(i, loops) if coupled else own[i]
            tunings[i] = tune_pid(
                *(path, rig.period, method, closed_loop_time),
                gain_margin=gain_margin,
                peak=peak,
                filter=tables[names[i]].get("filter", Gains(1, 1).filter),
                inner_time=placed[i].inner_time,
                progress=lambda share: progress((len(tunings) + share) / len(tables)),
            )
        loops[i] = tunings[i].gains
        held = "" if path == own[i] else ", with the other loops closed, about"
        proposal.notes.append(f"{u} to {y}{held}: {described(path)}")
        if not path.integrators and path.gain * loops[i].kc > _NOISY:
            proposal.warnings.append(
                f"{names[i]} has a loop gain of {path.gain * loops[i].kc:.3g}, so noise will "
                "saturate it; the model may lack a delay or a sensor's lag"
            )
    if coupled and not closed_loop_time:
        _detune(plant, loops, list(tunings), aim)
    for i, tuning in sorted(tunings.items()):
        if coupled:
            margins, robust = plant.margins(i, loops), plant.robust(loops)
            tuning = replace(tuning, gains=loops[i], margins=margins, robust=robust)
        if not tuning.margins.stable:
            raise CannotTune("the loops are unstable together; ask for a longer closed-loop time")
        proposal.controllers[names[i]] = changed(tables[names[i]], _TUNED | tuning.params)
        proposal.figures[names[i]] = _figures(tuning, method, rig.period, alone=not coupled)
        proposal.judge(names[i], tuning.margins, tuning.robust)
        if "schedule" in tables[names[i]]:
            proposal.warnings.append(f"these gains replace the schedule of {names[i]}")


def _figures(tuning: PidTuning, method: str, period: float, alone: bool) -> Table:
    """The responses are those of one loop on its own; `rigd sim` shows coupled ones together."""
    figures = {"closed_loop_time": tuning.closed_loop_time, **tuning.margins.figures()}
    if method == "robust":
        if tuning.margins.gain_down < math.inf:
            figures["gain_margin_down"] = tuning.margins.gain_down
        figures["noise_gain"] = tuning.gains.noise_gain(period)
    responses = {"overshoot": tuning.overshoot, "load_iae": tuning.load_iae}
    return figures | (responses if alone else dict.fromkeys(responses))


def _sections(rig: Rig, request: Request) -> dict[str, Table]:
    """The `pid` sections to tune, and the multiloop that new ones need."""
    check_request(rig, request)
    unwired = not (request.measure or request.drive)
    for name in sorted(rig.controllers, key=lambda name: name != rig.selected) if unwired else ():
        section = rig.controllers[name]
        if request.controller not in (None, name):
            continue
        if isinstance(section, PidParams) and name == rig.selected:
            break
        members = section.loops if isinstance(section, MultiloopParams) else []
        if pids := [loop for loop in members if isinstance(rig.controllers[loop], PidParams)]:
            return {loop: dict(rig.data["controllers"][loop]) for loop in pids}
    if present(rig, request, "pid") or len(found := pairs(rig, request)) == 1:
        name, table = wired(rig, request, "pid", "pid")
        return {name: table}
    name = request.controller or new_name(rig, "pid")
    loops = {
        new_name(rig, f"{name}-{y}"): {"type": "pid", "measure": y, "drive": u} for y, u in found
    }
    return {name: {"type": "multiloop", "loops": list(loops)}, **loops}


def _siblings(rig: Rig, tables: dict[str, Table]) -> dict[str, PidParams]:
    """The PIDs that run beside these in a multiloop, and keep their tuning."""
    driven = {u for table in tables.values() for u in drives_of(table)}
    for section in rig.controllers.values():
        if isinstance(section, MultiloopParams) and tables.keys() <= set(section.loops):
            others = {name: rig.controllers[name] for name in section.loops if name not in tables}
            return {
                name: params
                for name, params in others.items()
                if isinstance(params, PidParams) and any(params.gains()[:2])
                for y, u in [single_loop(params.table())]
                if u not in driven and u in paths_to(rig, y) and not any(map(steered, driven))
                if y not in overrides(rig.controllers[loop] for loop in section.loops)
            }
    return {}


def _gains(params: PidParams) -> Gains:
    kp, ki, kd = params.gains()
    kc = kp or ki * 1e-9
    return Gains(kc, kc / ki if ki else math.inf, kd / kc, params.filter if kp else 0.0)


def _detune(plant: Coupled, loops: dict[int, Gains], free: list[int], aim: _Aim) -> None:
    """Lower the gain of each loop that the others leave too little margin."""
    for _ in range(100):
        short = [i for i in free if aim.is_short(plant.margins(i, loops))]
        if not short:
            return
        for i in short:
            loops[i] = loops[i]._replace(kc=rounded(0.95 * loops[i].kc))
    raise CannotTune("these loops work against each other; pair them differently, or use gmc")
