"""Output-error fits of the physical parameters of `pressure-tank` and `water-heater`."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rigd.errors import UsageError
from rigd.identify import series
from rigd.identify.descent import Descent, Minimum, best, climb
from rigd.identify.fit import Source
from rigd.identify.heater import Heater
from rigd.identify.physics import Physics, Run, Values
from rigd.identify.series import CannotFit, rounded
from rigd.identify.tank import Tank
from rigd.identify.uncertainty import LOOSE, explained, misfits, undetermined
from rigd.logs.series import LARGEST, Series
from rigspec.declare import Invalid, parse, unknown

PHYSICAL_MODELS: dict[str, Physics] = {"pressure-tank": Tank(), "water-heater": Heater()}


@dataclass(frozen=True)
class PhysicalFit:
    model: str
    #: Every parameter, in the model's units; one that has a column is at that column's median.
    parameters: Values
    #: The standard error of each fitted parameter.
    errors: Values
    rmse: dict[str, float]
    explained: dict[str, float]
    #: None where the model needs no earlier input.
    input_before: float | None
    input_before_source: Source | None
    #: The fitted parameters that the data does not determine.
    loose: list[str]
    #: The whole-numbered parameter that was searched, if any.
    counted: str | None
    fitted: dict[str, Series] = field(repr=False, compare=False)
    warnings: list[str]

    def section(self) -> dict[str, Any]:
        """The keys of a rig file's `[model]`."""
        values = self.parameters.items()
        digits = {name: 5 if name in self.errors else 9 for name in self.parameters}
        kept = {n: v if isinstance(v, int) else rounded(v, digits[n]) for n, v in values}
        return {"type": self.model, **kept}


def fit_physical(
    model: str,
    t: ArrayLike,
    signals: Mapping[str, ArrayLike],
    *,
    fix: Mapping[str, Any] | None = None,
    start: Mapping[str, Any] | None = None,
    known: Mapping[str, Any] | None = None,
    input_before: float | None = None,
) -> PhysicalFit:
    """`signals` are the model's inputs and outputs, in its units. Raises `CannotFit`.

    `fix` holds parameters, `start` fits them from there, and `known` replaces the defaults.
    """
    if model not in PHYSICAL_MODELS:
        raise UsageError(unknown("model", model, PHYSICAL_MODELS))
    physics, fix, start = PHYSICAL_MODELS[model], dict(fix or {}), dict(start or {})
    run = _run(physics, t, signals)
    values = _values(physics, run, fix, start, known or {})
    free = [n for n in (*physics.fitted, *physics.also) if n in physics.fitted or n in start]
    free = [name for name in free if name not in fix and name not in run.inputs]
    warnings = []
    if group := physics.proportional(run):
        assumed, *others = group
        # Fixing any one of them settles the rest.
        if assumed not in fix and not (assumed in free and fix.keys() & others):
            free = [name for name in free if name != assumed]
            warnings.append(
                f"without a column of flow, the data does not determine {assumed}; it is taken as "
                f"{values[assumed]:g}, and {' and '.join(others)} scale with it; "
                f"give --fix {assumed}=VALUE"
            )
    if not free:
        raise UsageError("every parameter is fixed; leave at least one to fit")
    pasts = _pasts(physics, run, values, input_before)
    counted = physics.counted if physics.counted and physics.counted[0] not in fix else None
    unknowns = [*free, *physics.hidden]
    for name in unknowns:
        if name not in physics.scales(run) and not values[name] > 0:
            raise UsageError(f"{name} cannot be fitted from 0; give --start {name}=VALUE")

    with np.errstate(all="ignore"):
        opening = run.opening()
        search = Descent(physics, opening, unknowns).descend
        found = {}
        for source, before in pasts.items():
            base = values | {"input_before": before}
            usable = set(unknowns) - start.keys()
            guesses = physics.guesses(base, opening)
            starts = (base | {n: v for n, v in guess.items() if n in usable} for guess in guesses)
            found[source] = search(best(map(search, starts)).values)
        source = next(s for s in found if best(found.values()).as_good(found[s]))
        minima = climb(search, found[source], *counted) if counted else [found[source]]
        if opening is not run:
            near = [m.values for m in minima if best(minima).as_good(m)]
            minima = list(map(Descent(physics, run, unknowns).descend, near))
        chosen = best(minima)
        rivals = [m.values for m in minima if chosen.as_good(m)]
        fit = _result(model, run, chosen, rivals, free, source)
    if counted:
        warnings += _about_count(counted[0], counted[1][-1], rivals)
    loose = dict(_loose(fit, run))
    for name, y in run.outputs.items():
        warnings += misfits(name, run.t, y, fit.fitted[name])
    warnings += loose.values()
    return replace(
        fit, loose=list(loose), counted=counted[0] if counted else None, warnings=warnings
    )


def _run(physics: Physics, t: ArrayLike, signals: Mapping[str, ArrayLike]) -> Run:
    kind, times = physics.model, series.elapsed(t)
    for name in signals.keys() - {*kind.inputs, *kind.outputs}:
        raise UsageError(unknown("signal", name, [*kind.inputs, *kind.outputs]))
    inputs = {n: series.held(signals[n], n, len(times)) for n in kind.inputs if n in signals}
    main = next(iter(kind.outputs))
    if main not in signals:
        raise UsageError(f"no column is called {main}; give --output {main}=COL")
    outputs = {n: series.measured(signals[n], n, len(times)) for n in kind.outputs if n in signals}
    return Run(times, inputs, outputs)


def _values(
    physics: Physics, run: Run, fix: Values, start: Values, known: Mapping[str, Any]
) -> Values:
    kind = physics.model
    fields = kind.Params.model_fields
    for name in fix.keys() - {*fields, *kind.inputs}:
        raise UsageError("--fix: " + unknown("parameter", name, {**fields, **kind.inputs}))
    fittable = [*physics.fitted, *physics.also, *(physics.counted or ())[:1]]
    for name in start.keys() - set(fittable):
        raise UsageError("--start: " + unknown("parameter to fit", name, fittable))
    for name in (fix.keys() & start.keys()) | ((fix | start).keys() & run.inputs.keys()):
        raise UsageError(f"{name} is given twice; it has a column, or is fixed, or is fitted")
    for name, value in (fix | start).items():
        number = isinstance(value, int | float) and not isinstance(value, bool)
        if not (number and (value == 0 or 1e-15 <= abs(value) <= 1e15)):
            raise UsageError(f"{name} cannot be {value}; give a number within 1e-15 and 1e15")
    given = {**known, **start, **fix}
    try:
        values = parse(kind.Params, {n: v for n, v in given.items() if n in fields}).model_dump()
    except Invalid as error:
        raise UsageError(str(error)) from None
    for name in kind.inputs:
        if name in run.inputs:
            if name in values:
                values[name] = float(np.median(run.inputs[name]))
        elif name not in values:
            if name not in fix:
                raise UsageError(
                    f"no column is called {name}; give --input {name}=COL, or --fix {name}=VALUE"
                )
            values[name] = float(fix[name])
    return values | dict.fromkeys(physics.hidden, 1.0)


def _pasts(
    physics: Physics, run: Run, values: Values, given: float | None
) -> dict[Source | None, float]:
    """The earlier inputs to try, the likelier first."""
    name = physics.resting
    if name is None:
        if given is not None:
            raise UsageError("this model starts from its first reading; leave out --input-before")
        return {None: 0.0}
    if given is not None and not abs(given) <= LARGEST:
        raise UsageError(f"the earlier input cannot be {given:g}")
    first = float(run.inputs[name][0]) if name in run.inputs else values[name]
    moves = any(series.varies(u) for u in run.inputs.values())
    if not moves and first == (given or 0.0):
        raise CannotFit(f"{name} never changes from {first:g}; a fit needs a step")
    if given is not None:
        return {"given": given}
    pasts: dict[Source | None, float] = {"first row": first} if moves else {}
    return pasts | {"zero": 0.0} if first else pasts


def _result(
    model: str,
    run: Run,
    chosen: Minimum,
    rivals: list[Values],
    free: list[str],
    source: Source | None,
) -> PhysicalFit:
    physics, values = PHYSICAL_MODELS[model], chosen.values
    # The errors hold for one number of cells, so they grow by what the others would change.
    errors = {
        name: math.hypot(error, max(abs(rival[name] - values[name]) for rival in rivals) / 2)
        for name, error in zip(free, chosen.errors(), strict=False)
    }
    fitted = {n: y for n, y in physics.simulate(values, run).items() if n in run.outputs}
    for name in fitted.keys() & physics.late:
        fitted[name][0] = np.nan
    residuals = chosen.residuals
    return PhysicalFit(
        model=model,
        parameters={name: values[name] for name in physics.model.Params.model_fields},
        errors=errors,
        rmse={name: float(np.sqrt(np.mean(r**2))) for name, r in residuals.items()},
        explained={name: explained(run.outputs[name], r) for name, r in residuals.items()},
        input_before=values["input_before"] if source else None,
        input_before_source=source,
        loose=[],
        counted=None,
        fitted=fitted,
        warnings=[],
    )


def _about_count(name: str, most: int, rivals: list[Values]) -> Iterator[str]:
    low, high = min(rival[name] for rival in rivals), max(rival[name] for rival in rivals)
    if low < high:
        yield f"the data does not determine {name} ({low} to {high} fit as well); --fix it if known"
    elif high >= most:
        yield f"no more than {most} {name} were tried; try others with --fix {name}=N"


def _loose(fit: PhysicalFit, run: Run) -> Iterator[tuple[str, str]]:
    scales = PHYSICAL_MODELS[fit.model].scales(run)
    for name, error in fit.errors.items():
        value = fit.parameters[name]
        if not error <= max(LOOSE * abs(value), scales[name].scale / 2 if name in scales else 0.0):
            yield name, undetermined(name, value, error, "move each input further, or --fix it")
