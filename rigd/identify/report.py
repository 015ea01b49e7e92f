"""A fit as it is shown to the user, and as it goes into a rig file."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rigd.identify.fit import LinearFit, Source
from rigd.identify.physical import PHYSICAL_MODELS, PhysicalFit
from rigd.identify.uncertainty import LOOSE, POOR
from rigd.logs.series import Column, Series

_SOURCES = {
    "given": "as given",
    "first row": "as in the first row",
    "zero": "assumed, so the first row is a step",
    "estimated": "estimated from the data",
}


@dataclass(frozen=True)
class Report:
    #: The payload of `rigd identify --json`, but for the section and the warnings.
    summary: dict[str, Any]
    #: Name, value, standard error (or a word), unit.
    figures: list[tuple[str, float, float | str, str]]
    section: dict[str, Any]
    inputs: list[Column]
    #: The value of the first of them before the first row, if the fit needed it.
    before: float | None
    #: Each output, with the model's values for it.
    outputs: list[tuple[Column, Series]]
    assumptions: list[str]
    warnings: list[str]
    #: Whether a controller or the runaway trip may rely on it.
    sound: bool


def _at_rest(column: str, before: float, source: Source) -> str:
    remedy = "" if source == "given" else "; --input-before sets it"
    rest = f"the plant is taken as at rest before the first row, with {column} = {before:.6g}"
    return f"{rest} ({_SOURCES[source]}){remedy}"


def linear_report(fit: LinearFit, u: Column, y: Column, names: tuple[str, str]) -> Report:
    keys = ("model", "gain", "lags", "delay", "rmse", "rest_level", "explained")
    summary = {key: getattr(fit, key) for key in (*keys, "input_before", "input_before_source")}
    summary["errors"] = {
        "gain": fit.gain_error,
        "lags": fit.lag_errors,
        "delay": fit.delay_error,
        "rest_level": fit.rest_level_error,
    }
    per = f"{y.unit or y.name} per {u.unit or u.name}" + ("" if fit.lags else " per s")
    return Report(
        summary=summary,
        figures=[
            ("gain", fit.gain, fit.gain_error, per),
            *(("lag", lag, e, "s") for lag, e in zip(fit.lags, fit.lag_errors, strict=True)),
            ("delay", fit.delay, fit.delay_error, "s"),
            ("rest level", fit.rest_level, fit.rest_level_error, y.unit),
            ("RMSE", fit.rmse, "", y.unit),
        ],
        section=fit.section(*names),
        inputs=[u],
        before=fit.input_before,
        outputs=[(y, fit.fitted)],
        assumptions=[_at_rest(u.name, fit.input_before, fit.input_before_source)],
        warnings=fit.warnings,
        sound=fit.explained >= POOR and fit.gain_error <= LOOSE * abs(fit.gain),
    )


def physical_report(fit: PhysicalFit, columns: Mapping[str, Column]) -> Report:
    """`columns` are by signal."""
    physics = PHYSICAL_MODELS[fit.model]
    figures: list[tuple[str, float, float | str, str]] = []
    for name, declared in physics.model.Params.model_fields.items():
        extra = declared.json_schema_extra
        unit = str(extra.get("unit", "")) if isinstance(extra, dict) else ""
        word = "median" if name in columns else "best count" if name == fit.counted else "held"
        figures.append((name, fit.parameters[name], fit.errors.get(name, word), unit))
    figures += [
        (f"RMSE of {name}", rmse, "", columns[name].unit) for name, rmse in fit.rmse.items()
    ]
    assumptions = []
    if physics.resting and fit.input_before_source and fit.input_before is not None:
        assumptions.append(_at_rest(physics.resting, fit.input_before, fit.input_before_source))
    keys = ("model", "parameters", "errors", "input_before", "input_before_source")
    return Report(
        summary={
            **{key: getattr(fit, key) for key in keys},
            "rmse": next(iter(fit.rmse.values())),
            "outputs": {n: {"rmse": fit.rmse[n], "explained": fit.explained[n]} for n in fit.rmse},
        },
        figures=figures,
        section=fit.section(),
        inputs=[columns[name] for name in physics.model.inputs if name in columns],
        before=fit.input_before if physics.resting in columns else None,
        outputs=[(columns[name], fitted) for name, fitted in fit.fitted.items()],
        assumptions=assumptions,
        warnings=fit.warnings,
        sound=min(fit.explained.values()) >= POOR and not set(fit.loose) - {"delay"},
    )


def gaps(report: Report) -> Iterator[str]:
    outputs = [column for column, _ in report.outputs]
    for columns, fate in (
        (report.inputs, "the value before holds"),
        (outputs, "they do not count"),
    ):
        for column in columns:
            if missing := np.count_nonzero(~np.isfinite(column.values)):
                yield f"{missing} row(s) have no value of {column.name}; {fate}"


def merged(report: Report, old: Mapping[str, Any]) -> Report:
    """With what the fit did not touch kept from `old`, a rig's present `[model]`."""
    new = report.section
    if old.get("type") != new["type"]:
        return report
    if new["type"] != "linear":
        return replace(report, section={**old, **new})
    signal = {channel: name for name, channel in old.get("signals", {}).items()}
    path = new["paths"][0] | {
        end: signal.get(new["paths"][0][end], new["paths"][0][end]) for end in ("input", "output")
    }
    others = [p for p in old["paths"] if any(p[end] != path[end] for end in ("input", "output"))]
    if not others:
        return report
    # The other paths act on deviations from the old point, so their signals keep it.
    shared = {p[end] for p in others for end in ("input", "output")}
    was = old.get("operating_point", {})
    found = {signal.get(name, name): value for name, value in new["operating_point"].items()}
    point = found | {name: was.get(name, 0.0) for name in shared & (found.keys() | was.keys())}
    u, y = path["input"], path["output"]
    if not path.get("integrator"):
        if y not in shared:
            point[y] = found[y] + path["gain"] * (point[u] - found[u])
        elif u not in shared:
            point[u] = found[u] + (point[y] - found[y]) / path["gain"]
    note = "the other paths of [model] are kept, and so is the operating point of their signals"
    section = {**old, "paths": [*others, path], "operating_point": point}
    return replace(report, section=section, assumptions=[*report.assumptions, note])
