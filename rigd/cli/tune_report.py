"""How every tuner answers. What it prints is valid TOML: the figures stand in comments."""

import math
import textwrap
from pathlib import Path

from rigd.cli.printing import print_json, say
from rigd.files.edit import section_text, write_sections
from rigd.files.rig import Rig
from rigd.tuning.proposal import Proposal, with_controllers

_UNITS = {
    "phase_margin": "degrees",
    "overshoot": "%",
    **dict.fromkeys(("delay_margin", "closed_loop_time", "switching_time"), "s"),
    **dict.fromkeys(("settling_time", "open_loop_settling_time"), "s"),
    **dict.fromkeys(("lambda1", "lambda2", "tf", "ti", "td"), "s"),
    "poles": "1/s",
}


def report(rig: Rig | None, proposal: Proposal, write: bool, as_json: bool) -> None:
    """Nothing is printed or written unless the rig loads with it."""
    warnings, tuned = list(proposal.warnings), rig
    if rig:
        tuned = with_controllers(rig, proposal.controllers)
        own = tuple(f"{key}." for key in proposal.sections)
        warnings += [str(problem) for problem in tuned.warnings if problem.key.startswith(own)]
    if rig and write:
        write_sections(Path(rig.source), proposal.sections)
    if as_json:
        print_json(
            {
                "controllers": proposal.controllers,
                "figures": proposal.figures,
                "notes": proposal.notes,
                "warnings": warnings,
            }
        )
    else:
        print(_text(proposal), end="")
    for warning in warnings:
        say(f"warning: {warning}")
    if rig and write:
        say(f"wrote {', '.join(f'[{key}]' for key in proposal.sections)} to {rig.source}")
    elif rig and tuned and not as_json and tuned.top.controller != rig.top.controller:
        say(f'If you paste this in, also put controller = "{tuned.selected}" at the top.')


def _text(proposal: Proposal) -> str:
    notes = [line for note in proposal.notes for line in textwrap.wrap(note, 96)]
    columns = proposal.figures.values()
    keys = dict.fromkeys(key for column in columns for key in column)
    rows = [["", *proposal.figures]] + [
        [_label(key), *(_shown(key, column.get(key)) for column in columns)]
        for key in keys
        if any(column.get(key) is not None for column in columns)
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join(map(str.ljust, row, widths)) for row in rows]
    lines = "\n".join([*notes, "", *table]).splitlines()
    comments = "".join(f"# {line}".rstrip() + "\n" for line in lines)
    return comments + "\n".join(section_text(*item) for item in proposal.sections.items())


def _label(key: str) -> str:
    sensor, _, figure = key.rpartition(".")
    words = " ".join(w.upper() if w in ("iae", "ise") else w for w in figure.split("_"))
    unit = f" ({_UNITS[figure]})" if figure in _UNITS else ""
    return f"{sensor}: {words}{unit}" if sensor else f"{words}{unit}"


def _shown(key: str, value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        if key == "poles":
            return ", ".join(f"{re:.3g}{im:+.3g}j" if im else f"{re:.3g}" for re, im in value)
        return ", ".join(f"{item:.3g}" for item in value)
    if isinstance(value, int | float):
        return "no limit" if math.isinf(value) else f"{float(f'{value:.4g}'):g}"
    return "-"
