"""Read a procedure's file. It needs no rig, so clients can use it."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rigd.errors import FileError
from rigd.files import shipped
from rigd.spec.declare import Invalid, Problem, collecting, shown, unknown
from rigd.spec.duration import with_unit
from rigd.spec.procedure import MOST_LABEL, Procedure
from rigd.text import MOST_TOML_BYTES, parse_toml, read_text

#: The keys that the command has beyond those of a file.
OF_THE_COMMAND = ("source", "force", "dry_run", "expected", "by", "if_revision")
# No group is repeated possessively: Debian 12's Python 3.11.2 matches that wrongly.
_SPACED_LIST = re.compile(r"=\s*+(\[\s*+(?:-?\d++(?:,\d++)?,\s++)+-?\d++(?:,\d++)?\s*+\])")


def is_procedure(data: Mapping[str, Any]) -> bool:
    """Whether a file's data is that of a procedure, and not of a rig."""
    keys = {key.lower() for key in data}
    return bool(keys & {"steps", "step", "finally", "abort_if"}) and "period" not in keys


def parse_procedure(text: str, source: object) -> dict[str, Any]:
    """Raises `FileError`, also for a list such as [2,5, 7,5], which TOML reads as four numbers."""
    data = parse_toml(text, source)
    for number, line in enumerate(text.split("\n"), 1):
        lists = (found[1] for found in _SPACED_LIST.finditer(line.partition("#")[0]))
        if typed := next((each for each in lists if re.search(r"\d,\d", each)), None):
            remedy = "write a decimal point, or a space after each comma"
            raise FileError(
                source, [f"has the ambiguous list {typed[:60]} in line {number}; {remedy}"]
            )
    return data


def load_procedure(
    name: str | Path, settings: Mapping[str, float | str] | None = None
) -> dict[str, Any]:
    """The data for `cmd/procedure`, from a path or a shipped name. Raises `FileError`.

    `settings` replace the defaults of its parameters. `check_procedure` checks the rest.
    """
    path = shipped.find_procedure(name)
    data = parse_procedure(text := read_text(path, MOST_TOML_BYTES), path)
    known = [field.alias or key for key, field in Procedure.model_fields.items()]
    problems = [Problem(key, unknown("key", key, known)) for key in data if key in OF_THE_COMMAND]
    with collecting(problems):
        data = with_settings(data, settings or {})
    if problems:
        raise FileError(path, problems)
    return {"name": path.stem[:MOST_LABEL], **data, "source": text}


def with_settings(data: Mapping[str, Any], settings: Mapping[str, float | str]) -> dict[str, Any]:
    """With these values for its parameters, as typed after `--set`. Raises `Invalid`."""
    defaults = data.get("parameters", {})
    if not (settings and isinstance(defaults, dict)):
        return dict(data)
    values, problems = dict(defaults), []
    for name, value in settings.items():
        if name not in defaults:
            problems.append(Problem("parameters", unknown("parameter", name, defaults)))
            continue
        default = defaults[name]
        if isinstance(value, str) and not (isinstance(default, str) and with_unit(default) is None):
            if (number := _number(value)) is None:
                problems.append(Problem(f"parameters.{name}", f"{shown(value)} is not a number"))
                continue
            value = number
        values[name] = value
    if problems:
        raise Invalid(*problems)
    return {**data, "parameters": values}


def _number(text: str) -> float | None:
    try:
        return number if math.isfinite(number := float(text)) else None
    except ValueError:
        return with_unit(text)
