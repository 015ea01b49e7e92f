"""`rigd export` and `rigd replay`."""

import math
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from rigd.cli.common import AsJson, CsvFile, PlotFile, StateDir, assignments, output_file
from rigd.cli.printing import print_json
from rigd.cli.screen import console, progress, table
from rigd.cli.sim import print_figures
from rigd.errors import Refused, UsageError
from rigd.figures import check_plot
from rigd.files.load import load_rig
from rigd.sim.plot import plot_runs
from rigd.storage import replay as shell
from rigd.storage.export import clock, write_events, write_samples
from rigd.storage.places import state_folder
from rigd.storage.reading import Record, Run, find_record, open_record, records
from rigd.storage.what_if import what_if

_ABOUT_RIG = "A rig's name or file, or a record's .sqlite file."
RunNumber = Annotated[int | None, typer.Option("--run", help="Default: the newest.")]
_WHEN = "Seconds of the run, or a date and time such as 2026-03-01T22:00."


def export(
    rig: Annotated[str | None, typer.Argument(metavar="[RIG]", help=_ABOUT_RIG)] = None,
    run: RunNumber = None,
    start: Annotated[str | None, typer.Option("--from", metavar="WHEN", help=_WHEN)] = None,
    end: Annotated[str | None, typer.Option("--to", metavar="WHEN", help="Likewise.")] = None,
    csv: CsvFile = None,
    events: Annotated[
        Path | None, typer.Option(help="Write commands, trips and alarms as CSV.")
    ] = None,
    plot: PlotFile = None,
    state_dir: StateDir = None,
    as_json: AsJson = False,
) -> None:
    """List recorded runs, or write a time range of one as CSV or a plot.

    Example: rigd export water-heater --from 600 --to 1200 --csv night.csv --plot night.png
    """
    found = {rig: find_record(rig, state_dir)} if rig else records(state_dir)
    if not (csv or events or plot):
        if start or end:
            raise UsageError("a time range needs --csv, --events or --plot")
        _list_runs(found, state_dir, as_json)
        return
    if len(found) != 1:
        raise UsageError(f"name the rig to export; recorded: {', '.join(found) or 'none'}")
    if plot:
        check_plot(plot)
    with open_record(*found.values()) as record:
        moments = [_moment(text) for text in (start, end)]
        chosen = _run_at(record, run, [m for m in moments if isinstance(m, datetime)])
        first, last = (
            chosen.t_at(m.timestamp()) if isinstance(m, datetime) else m for m in moments
        )
        for path, write in ((csv, write_samples), (events, write_events)):
            if path:
                with output_file(path) as file:
                    write(file, chosen, first, last)
        if plot:
            title = f"{chosen.rig.name}, run {chosen.number}, from {clock(chosen.started)}"
            plot_runs(plot, chosen.rig, {"recorded": chosen.columns(first, last)}, title)


def _moment(text: str | None) -> float | datetime | None:
    for read in (float, datetime.fromisoformat) if text else ():
        try:
            moment: Any = read(text or "")
        except ValueError:
            continue
        if math.isfinite(moment) if read is float else 1970 < moment.year < 3000:
            return moment  # type: ignore[no-any-return]
    if text:
        raise UsageError(f"cannot read the time {text!r}. Give: {_WHEN}")
    return None


def _run_at(record: Record, number: int | None, dates: list[datetime]) -> Run:
    if number is not None or not dates:
        return record.run(number)
    low, high = dates[0].timestamp(), dates[-1].timestamp()
    runs = [run for run in record.runs() if run.started <= high and run.ended >= low]
    if len(runs) > 1:
        numbers = ", ".join(str(run.number) for run in runs)
        raise UsageError(
            f"the daemon restarted in that time; choose among runs {numbers} with --run"
        )
    later = [run for run in record.runs() if run.started > high]
    return (runs or later or [record.run(None)])[0]


def _list_runs(found: dict[str, Path], state_dir: Path | None, as_json: bool) -> None:
    runs = []
    for path in found.values():
        with open_record(path) as record:
            name = path.parent.name if path in records(state_dir).values() else None
            runs += [{"rig": name or run.data["name"], **run.summary()} for run in record.runs()]
    if as_json:
        print_json(runs)
    elif not runs:
        print(f"nothing is recorded in {state_folder(state_dir)}")
    else:
        header = ("rig", "run", "started", "from (s)", "to (s)", "samples", "lost", "trips")
        shown = [r | {"started": clock(r["started"]), "to": f"{r['to']:.10g}"} for r in runs]
        console().print(table(header, (list(run.values()) for run in shown)))


def replay(
    rig: Annotated[str, typer.Argument(metavar="RIG", help=_ABOUT_RIG)],
    params: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME=VALUE]...", help="Other parameters to try.")
    ] = None,
    run: RunNumber = None,
    every: Annotated[
        bool, typer.Option("--all", help="Every run, across restarts and reloads.")
    ] = False,
    controller: Annotated[str | None, typer.Option(help="Another controller to try.")] = None,
    rig_file: Annotated[
        str | None, typer.Option("--rig", metavar="FILE", help="Another rig file to try.")
    ] = None,
    plot: PlotFile = None,
    state_dir: StateDir = None,
    as_json: AsJson = False,
) -> None:
    """Feed a recorded run through the core, and show that the outputs are identical.

    A difference or a gap exits with 1. Given something else to try, it runs the recorded
    set-points on the model instead.

    Example: rigd replay water-heater; rigd replay water-heater tau=10 --plot what-if.png
    """
    trying = params or controller or rig_file
    if plot and not trying:
        raise UsageError("--plot needs something to try; `rigd export --plot` draws the run itself")
    if every and (trying or run):
        raise UsageError("--all checks every run as it was; it takes no --run and nothing to try")
    if plot:
        check_plot(plot)
    with open_record(find_record(rig, state_dir)) as record, progress("replaying") as tell:
        chosen = record.run(run)
        if trying:
            other = load_rig(rig_file) if rig_file else chosen.rig
            try:
                tried = what_if(chosen, other, controller, assignments(params or []), tell)
            except Refused as refused:
                raise UsageError(refused.message) from None
        else:
            runs = record.runs() if every else [chosen]
            replays = [(each, shell.replay(each, tell)) for each in runs]
    if trying:
        _show_what_if(*tried, plot, as_json)
        return
    found = [{"run": each.number, **replayed._asdict()} for each, replayed in replays]
    worst = min(found, key=lambda each: ("differs", "gap", "identical").index(each["verdict"]))
    if as_json:
        print_json({"verdict": worst["verdict"], "runs": found} if every else worst)
    else:
        for each, replayed in replays:
            print(f"{each.rig.name}, run {each.number}: {replayed.message}")
    raise typer.Exit(int(worst["verdict"] != "identical"))


def _show_what_if(result: Any, recorded: dict[str, Any], plot: Path | None, as_json: bool) -> None:
    rig, steps = result.rig, np.diff(recorded["t"], append=recorded["t"][-1])
    errors = {
        n: recorded[k] - recorded[n] for n in rig.setpoints if (k := f"{n}.setpoint") in recorded
    }
    were = {name: {"iae": float(np.nansum(np.abs(e) * steps))} for name, e in errors.items()}
    if plot:
        runs = {f"{result.controller}, on the model": result.columns}
        runs |= {"recorded": recorded} if recorded.keys() >= result.columns.keys() else {}
        plot_runs(plot, rig, runs, f"{rig.name}: the recorded set-points, replayed")
    if as_json:
        print_json(result.summary() | {"recorded": were})
        return
    print_figures([result])
    for name, figures in were.items():
        print(f"as recorded, {name} had an IAE of {figures['iae']:.5g}")
