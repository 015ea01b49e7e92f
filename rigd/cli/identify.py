"""`rigd identify`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rigd.cli.common import AsJson, PlotFile, StateDir, assignments, console, print_json, say, table
from rigd.errors import FileError, RigdError, UsageError
from rigd.figures import check_plot
from rigd.files.edit import section_text, write_section
from rigd.files.load import load_rig
from rigd.files.rig import Rig
from rigd.identify.series import CannotFit
from rigd.logs import selection
from rigd.logs.names import find_column, matches
from rigd.logs.series import Column, Hints, Table
from rigd.logs.table import read_table
from rigd.logs.timeline import unit_seconds
from rigspec.declare import shown, unknown
from simplant.models import MODELS

if TYPE_CHECKING:
    from rigd.identify.report import Report

_LINEAR = ("fopdt", "sopdt", "integrating")
_PHYSICAL = ("pressure-tank", "water-heater")
_MARKS = {"comma": ",", ",": ",", "point": ".", ".": "."}
#: A record is read from this long before --from, to find the row before it.
_LOOK_BACK = 120.0

#: Takes the columns that must be there, and those that may.
Reader = Callable[[Sequence[str], Sequence[str]], Table]
_of_physical = partial(typer.Option, metavar="NAME=VALUE", rich_help_panel="Physical models")
_of_csv = partial(typer.Option, rich_help_panel="Where a CSV is ambiguous")


def identify(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A CSV, a recorded rig's name, or its .sqlite.")
    ],
    time: Annotated[
        str | None,
        typer.Option(metavar="COL", help="A name, or a number from 1. Default: t, time."),
    ] = None,
    inputs: Annotated[
        list[str] | None,
        typer.Option("--input", metavar="COL", help="NAME=COL names it in the model."),
    ] = None,
    outputs: Annotated[
        list[str] | None, typer.Option("--output", metavar="COL", help="Or NAME=COL, likewise.")
    ] = None,
    model: Annotated[
        str, typer.Option(metavar="NAME", help=", ".join(_LINEAR + _PHYSICAL))
    ] = "fopdt",
    input_before: Annotated[
        float | None,
        typer.Option(help="The input before the first row. Default: 0 or the first row's, by fit."),
    ] = None,
    start: Annotated[float | None, typer.Option("--from", help="Fit from this second.")] = None,
    end: Annotated[float | None, typer.Option("--to", help="Fit up to this second.")] = None,
    run: Annotated[int | None, typer.Option(help="Of a record. Default: the newest.")] = None,
    state_dir: StateDir = None,
    plot: PlotFile = None,
    write: Annotated[
        Path | None, typer.Option(metavar="RIG", help="Put the model into this rig file.")
    ] = None,
    as_json: AsJson = False,
    fix: Annotated[list[str] | None, _of_physical(help="Hold a parameter at this value.")] = None,
    guess: Annotated[
        list[str] | None, _of_physical("--start", help="Fit a parameter, from this value.")
    ] = None,
    decimal: Annotated[str | None, _of_csv(metavar="MARK", help="comma or point.")] = None,
    day_first: Annotated[
        bool | None, _of_csv("--day-first/--month-first", help="How to read 01/02/2024.")
    ] = None,
    time_unit: Annotated[str | None, _of_csv(metavar="UNIT", help="ms, s, min, h or d.")] = None,
) -> None:
    """Fit a model to a test that starts at rest, from a CSV or a recorded run.

    Example: rigd identify step.csv --time Time --input Q1 --output T1 --plot fit.png
    """
    if model not in _LINEAR + _PHYSICAL:
        raise UsageError(unknown("model", model, _LINEAR + _PHYSICAL))
    if model in _LINEAR and (fix or guess):
        raise UsageError(f"--fix and --start are for the models {' and '.join(_PHYSICAL)}")
    if decimal and decimal not in _MARKS:
        raise UsageError(f"--decimal is comma or point, not {shown(decimal)}")
    if time_unit and not unit_seconds(time_unit):
        raise UsageError(f"--time-unit is ms, s, min, h or d, not {shown(time_unit)}")
    if plot:
        check_plot(plot)
    if write and not write.is_file():
        raise FileError(write, ["is no file; start a rig file with `rigd init`"])
    rig = load_rig(write) if write else None
    source: Reader
    if _is_record(file):
        recorded, source = _record(file, state_dir, run, start, end)
        rig = rig or recorded
    elif run is not None:
        raise UsageError("--run is for a record; cut a CSV with --from and --to")
    else:
        hints = Hints(_MARKS.get(decimal or ""), day_first, time_unit)
        source = partial(read_table, Path(file), time, hints=hints)

    def read(wanted: Sequence[str], optional: Sequence[str]) -> Table:
        return selection.between(source(wanted, optional), start, end)

    choices = inputs or [], outputs or []
    try:
        if model in _LINEAR:
            data, report = _linear(read, model, *choices, input_before, rig)
        else:
            given = assignments(fix or []), assignments(guess or [])
            data, report = _physical(read, model, *choices, input_before, rig, *given)
    except CannotFit as error:
        raise CannotFit(f"{file}: {error}") from None
    _deliver(Path(file).name, data, report, rig, as_json, plot, write)


def _is_record(file: str) -> bool:
    path = Path(file)
    try:
        named = path.name == file and not path.suffix and (path.is_dir() or not path.exists())
    except OSError:
        return False
    return named or path.suffix in (".sqlite", ".toml") or ".sqlite." in path.name


def _record(
    file: str, state_dir: Path | None, run: int | None, start: float | None, end: float | None
) -> tuple[Rig, Reader]:
    from rigd.storage.reading import read_columns

    rig, columns = read_columns(file, state_dir, run, start and start - _LOOK_BACK, end)
    names = list(columns)

    def column(wanted: str) -> Column:
        try:
            name = names[find_column(wanted, names, len(names))]
        except LookupError as error:
            raise FileError(file, [error]) from None
        return Column(name, rig.units.get(name.removesuffix(".setpoint"), ""), columns[name])

    def read(wanted: Sequence[str], optional: Sequence[str]) -> Table:
        keys = [*wanted, *(name for name in optional if name in names)]
        chosen = {key: column(key) for key in keys}
        if any(found.name == "mode" for found in chosen.values()):
            raise FileError(file, ["the column mode holds words; choose a sensor or an actuator"])
        return Table(columns["t"], chosen)

    return rig, read


def _linear(
    read: Reader,
    model: str,
    inputs: list[str],
    outputs: list[str],
    input_before: float | None,
    rig: Rig | None,
) -> tuple[Table, "Report"]:
    if len(inputs) != 1 or len(outputs) != 1:
        raise UsageError(f"{model} takes one --input COL and one --output COL")
    (u_name, u_key), (y_name, y_key) = selection.split(inputs[0]), selection.split(outputs[0])
    data = read([u_key, y_key], [])
    u, y = data.columns[u_key], data.columns[y_key]
    if u_key == y_key or (u.name == y.name and (u.values == y.values).all()):
        raise UsageError("--input and --output are the same column")
    names = _channel(u_name, u, "u", rig), _channel(y_name, y, "y", rig)
    if names[0] == names[1]:
        names = "u", "y"
    if rig:
        u, y = (
            selection.in_unit(c, rig.units.get(n, "")) for c, n in ((u, names[0]), (y, names[1]))
        )

    from rigd.identify.fit import fit_linear
    from rigd.identify.report import linear_report

    fit = fit_linear(data.t, u.values, y.values, model, input_before)
    return data, linear_report(fit, u, y, names)


def _channel(given: str | None, column: Column, default: str, rig: Rig | None) -> str:
    name = given or (default if column.name.startswith("column ") else column.name)
    channels = list(rig.units) if rig else []
    same = matches(name, channels)
    return channels[same[0]] if same else "_".join(name.split())


def _physical(
    read: Reader,
    model: str,
    inputs: list[str],
    outputs: list[str],
    input_before: float | None,
    rig: Rig | None,
    fix: dict[str, Any],
    start: dict[str, Any],
) -> tuple[Table, "Report"]:
    kind = MODELS.find(model)
    units = {**kind.inputs, **kind.outputs}
    present = rig.data.get("model", {}) if rig else {}
    known = present if present.get("type") == model else {}
    channels = {name: known.get("signals", {}).get(name, name) for name in units}
    chosen = selection.assign(inputs, list(kind.inputs), "input")
    chosen |= selection.assign(outputs, list(kind.outputs), "output")
    rest = {n: channels[n] for n in units if n not in chosen and n not in fix and n not in start}
    data = read(list(chosen.values()), list(rest.values()))
    columns = {}
    for name, key in (chosen | rest).items():
        if column := data.columns.get(key):
            unit = column.unit or (rig.units.get(channels[name], "") if rig else "")
            columns[name] = selection.in_unit(replace(column, unit=unit), units[name])

    from rigd.identify.physical import fit_physical
    from rigd.identify.report import physical_report

    signals = {name: column.values for name, column in columns.items()}
    fit = fit_physical(
        model, data.t, signals, fix=fix, start=start, known=known, input_before=input_before
    )
    return data, physical_report(fit, columns)


def _deliver(
    name: str,
    data: Table,
    report: "Report",
    rig: Rig | None,
    as_json: bool,
    plot: Path | None,
    write: Path | None,
) -> None:
    from rigd.identify.plot import plot_fit
    from rigd.identify.report import gaps, merged

    if rig:
        report = merged(report, rig.data.get("model", {}))
    warnings = [*data.warnings, *gaps(report), *report.warnings]
    ends = report.inputs, [column for column, _ in report.outputs]
    arrow = " → ".join(", ".join(column.name for column in end) for end in ends)
    title = f"{name}: {report.summary['model']}, {arrow}"
    if as_json:
        rest = {"section": report.section, "assumptions": report.assumptions, "warnings": warnings}
        print_json({**report.summary, "rows": len(data.t), **rest})
    else:
        print(f"{title.replace('→', '->')}, {len(data.t)} rows")
        rows = ((n, v, e if isinstance(e, str) else f"{e:.2g}", u) for n, v, e, u in report.figures)
        console().print(table(["", "value", "standard error", "unit"], rows))
        print("\n" + section_text("model", report.section), end="", flush=True)
    for line in report.assumptions:
        say(f"note: {line}")
    for line in warnings:
        say(f"warning: {line}")
    if plot:
        plot_fit(plot, title, data.t, report.inputs, report.outputs, report.before)
    if write and rig:
        _write(write, rig, report)


def _write(path: Path, rig: Rig, report: "Report") -> None:
    section = report.section
    for entry in section.get("paths", [])[-1:]:
        for end, channels in (("input", rig.units), ("output", rig.sensors)):
            if section.get("signals", {}).get(entry[end], entry[end]) not in channels:
                problem = unknown("channel", entry[end], channels)
                raise FileError(path, [f"left unchanged: {problem}", f"give --{end} CHANNEL=COL"])
    if not report.sound:
        raise RigdError(
            f"{path} is left unchanged, as the fit is poor or undetermined; "
            "to use it anyway, paste the section in"
        )
    was = rig.data.get("model", {}).get("type", section["type"])
    write_section(path, "model", section)
    say(f"wrote [model] to {path}" + (f", in place of a {was} model" * (was != section["type"])))
