"""A fitted model, joined with the one that a rig file has."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from rigd.identify.report import Report


def merged(report: Report, old: Mapping[str, Any]) -> Report:
    """With what the fit did not touch kept from `old`, a rig's present `[model]`."""
    new = report.section
    if old.get("type") != new["type"] or new["type"] == "equations":
        return report
    if new["type"] != "linear":
        return replace(report, section={**old, **new})
    section, kept = merged_paths(new, old, report.fitted_paths)
    note = "the other paths of [model] are kept, and so is the operating point of their signals"
    return replace(report, section=section, assumptions=[*report.assumptions, *[note] * kept])


def merged_paths(
    new: dict[str, Any], old: Mapping[str, Any], pairs: Iterable[tuple[str, str]]
) -> tuple[dict[str, Any], bool]:
    """Of two linear models, where `pairs` were fitted; and whether any old path is kept."""
    signal = {channel: name for name, channel in old.get("signals", {}).items()}

    def own(name: str) -> str:
        return str(signal.get(name, name))

    paths = [p | {end: own(p[end]) for end in ("input", "output")} for p in new["paths"]]
    fitted = {(own(u), own(y)) for u, y in pairs}
    others = [p for p in old["paths"] if (p["input"], p["output"]) not in fitted]
    if not others:
        return new, False
    # The other paths act on deviations from the old point, so their signals keep it.
    shared = {p[end] for p in others for end in ("input", "output")}
    was = old.get("operating_point", {})
    found = {own(name): value for name, value in new["operating_point"].items()}
    point = found | {name: was.get(name, 0.0) for name in shared & (found.keys() | was.keys())}
    settling = [p for p in paths if not p.get("integrator")]

    def level(y: str) -> float:
        moves = (
            p["gain"] * (point[p["input"]] - found[p["input"]])
            for p in settling
            if p["output"] == y
        )
        return float(found[y] + sum(moves))

    unused = {p["input"] for p in paths} - shared
    for path in settling:
        if (y := path["output"]) in shared and path["input"] in unused:
            point[path["input"]] += (point[y] - level(y)) / path["gain"]
            unused.remove(path["input"])
    point |= {y: level(y) for y in {p["output"] for p in settling} - shared}
    return {**old, "paths": [*others, *paths], "operating_point": point}, True
