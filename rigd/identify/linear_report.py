"""Linear fits as they are shown to the user."""

from collections.abc import Iterator, Sequence
from typing import Any

from rigd.identify.fitted import FittedPath, LinearFit, section
from rigd.identify.report import Figure, Report, at_rest, intervals
from rigd.identify.uncertainty import LOOSE, POOR
from rigd.logs.series import Column

_UNITS = {"delay": "s", "lead": "s", "damping": "", "frequency": "rad/s"}


def linear_report(
    fits: list[LinearFit], us: list[Column], ys: list[Column], names: tuple[list[str], list[str]]
) -> Report:
    """`names` are those of the inputs and the outputs in the model."""
    several, first = len(us) + len(ys) > 2, fits[0]
    paths, outputs, figures = [], {}, list[Figure]()
    for fit, y, name in zip(fits, ys, names[1], strict=True):
        for path in fit.paths:
            ends = {"input": names[0][path.input], "output": name, "model": path.model}
            errors = {"errors": path.errors, "intervals": intervals(path.values(), path.errors)}
            paths.append(ends | path.values() | errors)
            which = f"{us[path.input].name} to {y.name}: " * several
            figures += _figures(which, path, us[path.input], y)
        own = f" of {y.name}" * several
        figures.append((f"rest level{own}", fit.rest_level, fit.rest_level_error, y.unit))
        figures.append((f"RMSE{own}", fit.rmse, "", y.unit))
        outputs[name] = {
            key: getattr(fit, key) for key in ("rmse", "explained", "rest_level", "drift")
        }
    summary: dict[str, Any] = {k: v for k, v in paths[0].items() if k not in ("input", "output")}
    summary["model"] = ", ".join(dict.fromkeys(str(path["model"]) for path in paths))
    summary["errors"] = summary["errors"] | {"rest_level": first.rest_level_error}
    summary |= outputs[names[1][0]] | {"paths": paths, "outputs": outputs}
    summary |= {key: getattr(first, key) for key in ("input_before", "input_before_source")}
    notes = _earlier(fits, us)
    return Report(
        summary=summary,
        figures=figures,
        section=section(fits, *names),
        inputs=us,
        before=first.input_before,
        outputs=[(y, fit.fitted) for y, fit in zip(ys, fits, strict=True)],
        assumptions=[*notes, *dict.fromkeys(note for fit in fits for note in fit.notes)],
        warnings=list(dict.fromkeys(warning for fit in fits for warning in fit.warnings)),
        sound=all(map(_is_sound, fits)),
        fitted_paths=[(u, y) for u in names[0] for y in names[1]],
    )


def _is_sound(fit: LinearFit) -> bool:
    """A weak path beside a strong one may be vague."""
    determined = any(path.errors["gain"] <= LOOSE * abs(path.gain) for path in fit.paths)
    signed = all(path.errors["gain"] <= abs(path.gain) for path in fit.paths)
    return fit.explained >= POOR and determined and signed and not fit.biased


def _figures(which: str, path: FittedPath, u: Column, y: Column) -> Iterator[Figure]:
    per = f"{y.unit or y.name} per {u.unit or u.name}" + " per s" * path.form.integrates
    for key, value in path.values().items():
        if key == "lags":
            yield from (
                (which + "lag", *pair, "s") for pair in zip(value, path.errors[key], strict=True)
            )
        else:
            yield which + key, value, path.errors[key], _UNITS.get(key, per)


def _earlier(fits: Sequence[LinearFit], us: Sequence[Column]) -> list[str]:
    found = ((us[path.input].name, *fit.earlier[path.input]) for fit in fits for path in fit.paths)
    return list(dict.fromkeys(at_rest(*each) for each in found))
