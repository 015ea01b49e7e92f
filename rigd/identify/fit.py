"""Output-error fits of linear models with delay, from one or more inputs to an output.

1. `search.py` fits the form that was asked for, with the plant at rest.
2. `initial.py` fits a reference form beside it, and decides what the inputs were before.
3. `diagnosis.py` tries other columns against what is left, and `drift.py` a drift.
4. `choice.py` drops the inputs that do nothing and, for "auto", picks the simplest form.
5. The fit is finished on all rows. Under feedback, `closed_loop.py` may have a better one.
6. `diagnosis.py` and `identifiability.py` give the warnings.
7. For a loop that starts far from its only set-point, `startup.py` checks the earlier input.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from rigd.datafiles.series import LARGEST, Series
from rigd.errors import UsageError
from rigd.identify import diagnosis, identifiability, series
from rigd.identify.choice import Found, beats, only, simplest, without_insignificant
from rigd.identify.closed_loop import unbiased
from rigd.identify.diagnosis import Diagnostic
from rigd.identify.drift import with_evident_drift
from rigd.identify.feedback import has_feedback, holds_one_setpoint, plant_sign, setpoint_of
from rigd.identify.fitted import FittedPath, LinearFit
from rigd.identify.forms import FORMS, Form, Shape
from rigd.identify.initial import (
    Input,
    Source,
    choose_initial,
    earlier_input,
    forced,
    has_unforced,
)
from rigd.identify.linear_errors import linear_errors
from rigd.identify.response import Steps
from rigd.identify.search import ModelSet, Search
from rigd.identify.series import CannotFit
from rigd.identify.startup import earlier_source
from rigd.identify.uncertainty import explained, misfits
from rigd.spec.declare import unknown

__all__ = ["LINEAR_MODELS", "CannotFit", "LinearFit", "fit_linear", "fit_output", "fit_outputs"]

LINEAR_MODELS = (*FORMS, "lead", "auto")
#: A drift or initial condition absorbs a form's error at this ratio of the sums of squares.
_ABSORBS = 2.0
#: Under feedback, a misfit of this share of the range may be a disturbance that biases the fit.
_DISTURBED = 0.003


def fit_linear(
    t: ArrayLike,
    u: ArrayLike,
    y: ArrayLike,
    model: str = "fopdt",
    input_before: float | None = None,
) -> LinearFit:
    """`u` holds from each time to the next, and a NaN in `y` is skipped. Raises `CannotFit`."""
    times = series.elapsed(t)
    own = Input(times, series.held(u, "the input", len(times)), given=input_before)
    return fit_output([own], y, model)


def fit_outputs(
    inputs: Sequence[Input],
    outputs: Sequence[tuple[str, Series]],
    model: str,
    others: Sequence[Input],
) -> list[LinearFit]:
    """Where one output shows that an input was off before, that holds for all."""
    fits = [fit_output(inputs, y, model, name, others) for name, y in outputs]
    off = {p.input for fit in fits for p in fit.paths if fit.earlier[p.input][1] == "zero"}
    known = [own._replace(given=0.0) if place in off else own for place, own in enumerate(inputs)]
    for row, ((name, y), fit) in enumerate(zip(outputs, fits, strict=True)):
        if any(fit.earlier[place][1] == "first row" for place in off):
            again = fit_output(known, y, model, name, others)
            zero: tuple[float, Source] = 0.0, "zero"
            earlier = [zero if p in off else each for p, each in enumerate(again.earlier)]
            fits[row] = replace(again, earlier=earlier)
    return fits


def fit_output(
    inputs: Sequence[Input],
    y: ArrayLike,
    model: str,
    name: str = "the output",
    others: Sequence[Input] = (),
    near: Shape | None = None,
) -> LinearFit:
    """`others` are further columns, which may turn out to matter. Raises `CannotFit`.

    `near` is where the fit of one input is known to lie, which saves the scan.
    """
    if model not in LINEAR_MODELS:
        raise UsageError(unknown("model", model, LINEAR_MODELS))
    fit, own, form = _fit(inputs, y, model, name, others, near), inputs[0], _form(model)
    outputs = series.measured(y, name, len(own.t))
    if len(inputs) > 1 or not has_feedback(own.t, own.values, outputs, fit.fitted):
        return fit
    setpoint, source = setpoint_of(own.t, own.values, outputs), fit.earlier[0][1]
    if setpoint == "sinusoid":
        return _refused(fit, own.t, outputs, name, diagnosis.single_frequency(own, name))
    if setpoint != "approached":
        return fit
    sign = plant_sign(own.values, outputs)
    if own.given is None and (source != "estimated" or fit.gain * sign < 0):
        search = prepare(inputs, y, name, form)[0]
        if (likeliest := earlier_source(search, own, form, sign)) is None:
            return _refused(fit, own.t, outputs, name, diagnosis.unknown_start(own, name))
        if likeliest != source:
            before = 0.0 if likeliest == "zero" else float(own.values[0])
            fit = _fit([own._replace(given=before)], y, model, name, others, near)
            fit = replace(fit, earlier=[(before, likeliest)])
    if fit.gain * sign < 0:
        return _refused(fit, own.t, outputs, name, diagnosis.unexcited_loop(own, name))
    return fit


def _form(model: str) -> Form:
    return FORMS[{"auto": "fopdt", "lead": "inverse"}.get(model, model)]


def _refused(fit: LinearFit, t: Series, y: Series, name: str, why: Diagnostic) -> LinearFit:
    findings = [*map(Diagnostic, misfits(name, t, y, fit.fitted)), why]
    return _with_findings(_undetermined(fit), findings)


def _fit(
    inputs: Sequence[Input],
    y: ArrayLike,
    model: str,
    name: str,
    others: Sequence[Input],
    near: Shape | None,
) -> LinearFit:
    form = _form(model)
    t, (search, outputs, start) = inputs[0].t, prepare(inputs, y, name, form)
    trial = search.refine(start, [near.as_form(form)]) if near else search.first(start)
    whole, minima = search, search.minima if len(inputs) == 1 else []
    found = choose_initial(search, search.polish(trial), inputs)
    findings = list(diagnosis.other_columns(search, found, inputs, others, name))
    accounted = any(finding.biases is not None for finding in findings)
    found = found if accounted else with_evident_drift(search, found)
    earlier = [earlier_input(found.general, own, place) for place, own in enumerate(inputs)]
    general, kept = without_insignificant(search, found.general)
    trial = found.trial if len(kept) == len(inputs) else only(search, found.trial, kept)
    names = [inputs[place].name for place in kept]
    if model == "auto":
        trial, reasons = simplest(search, trial, [f"{each} to {name}" for each in names])
        findings += [Diagnostic(reason, serious=False) for reason in reasons]
    if has_unforced(general) and search.ratio(trial, general) > _ABSORBS:
        fit, found, search = _apart_from_unforced(
            search, Found(trial, general), inputs, outputs, kept, earlier
        )
    else:
        trial = trial if trial.structure == start else search.polish(trial)
        found = Found(trial, general, found.better)
        fit = _result(search, found, t, outputs, kept, earlier)
    known_step = any(series.varies(u.values) or u.given is not None for u in inputs)
    if not known_step and fit.explained < 0.2:
        raise CannotFit(_no_change(inputs[0]) + ", and the output shows no step")
    looped = [own for own in inputs if has_feedback(t, own.values, outputs, fit.fitted)]
    if len(inputs) == 1 and looped and holds_one_setpoint(t, inputs[0].values, outputs):
        findings += map(Diagnostic, misfits(name, t, outputs, fit.fitted))
        findings.append(diagnosis.unexcited_loop(inputs[0], name))
        return _with_findings(_undetermined(fit), findings)
    disturbed = not accounted and near is None and search.misfit(found.trial) > _DISTURBED
    plain = len(inputs) == 1 and model in ("fopdt", "sopdt", "auto")
    if looped and disturbed and plain and (new := unbiased(whole, fit, inputs[0], outputs, model)):
        texts = [*misfits(name, t, outputs, new.fitted)]
        texts += identifiability.warnings(new.paths[0], start.paths[0], whole)
        finding = diagnosis.disturbed_loop(inputs[0], name)
        return _with_findings(new, [finding, *map(Diagnostic, texts)])
    findings += () if accounted else diagnosis.shape(search, found, names, name, model == "auto")
    findings += _further_findings(fit, search, found, inputs, name)
    if minima and found.trial.structure == start and not fit.drift:
        findings += map(
            Diagnostic, identifiability.other_minima(fit.paths[0], minima, search, found.trial)
        )
    findings += (diagnosis.feedback(search, found, own, name) for own in looped)
    return _with_findings(fit, [*map(Diagnostic, misfits(name, t, outputs, fit.fitted)), *findings])


def _undetermined(fit: LinearFit) -> LinearFit:
    """Standard errors measure scatter, and would vouch for a fit that is all bias."""
    (path,) = fit.paths
    errors = dict.fromkeys(path.errors, math.inf) | {"lags": [math.inf] * len(path.lags)}
    return replace(fit, paths=[replace(path, errors=errors)])


def _with_findings(fit: LinearFit, findings: Sequence[Diagnostic]) -> LinearFit:
    return replace(
        fit,
        warnings=[finding.text for finding in findings if finding.serious],
        notes=[finding.text for finding in findings if not finding.serious],
        biased=any(finding.biases for finding in findings),
    )


def _apart_from_unforced(
    search: Search,
    found: Found,
    inputs: Sequence[Input],
    y: Series,
    kept: Sequence[int],
    earlier: list[tuple[float, Source]],
) -> tuple[LinearFit, Found, Search]:
    """Subtract the general fit's drift and free response, which would absorb a form's error."""
    t, general = inputs[0].t, found.general
    unforced = search.output(general, t) - search.output(forced(general), t)
    good = ~np.isnan(y)
    search = Search(t[good], (y - unforced)[good], _busiest(general.structure))
    trial, rich = (search.refine(forced(each).structure, each.shapes) for each in found[:2])
    found = Found(search.polish(trial), rich)
    fit = _result(search, found, t, y - unforced, kept, earlier)
    share = explained(y, (y - unforced - fit.fitted)[good])
    drift = float(general.weights[-1].sum())
    return replace(fit, fitted=fit.fitted + unforced, drift=drift, explained=share), found, search


def prepare(
    inputs: Sequence[Input], y: ArrayLike, name: str, form: Form
) -> tuple[Search, Series, ModelSet]:
    """The search, the checked output, and the plant at rest. An input that is constant was 0."""
    t = inputs[0].t
    outputs = series.measured(y, name, len(t))
    good = ~np.isnan(outputs)
    if not series.varies(t[good]):
        raise CannotFit(f"{name} is measured at only one time")
    for own in inputs:
        if own.given is not None and not abs(own.given) <= LARGEST:
            raise UsageError(f"the earlier input cannot be {own.given:g}")
    acting = t < t[good][-1]  # A change has no effect until after its own row.

    def moves(befores: Sequence[float]) -> bool:
        pairs = zip(inputs, befores, strict=True)
        return any(series.varies(np.append(own.values[acting], b)) for own, b in pairs)

    befores = [float(own.values[0]) if own.given is None else own.given for own in inputs]
    if not moves(befores) and not moves(befores := [own.given or 0.0 for own in inputs]):
        raise CannotFit(f"{_no_change(inputs[0])}; a fit needs a step, or another earlier input")
    paths = tuple(own.path(before, form) for own, before in zip(inputs, befores, strict=True))
    every = slice(None) if good.all() else good
    return Search(t[every], outputs[every], _busiest(start := ModelSet(paths))), outputs, start


def _busiest(structure: ModelSet) -> Steps:
    return max((path.steps for path in structure.paths), key=lambda steps: len(steps.t))


def _no_change(own: Input) -> str:
    return f"the input never changes from {own.values[0]:g}"


def _result(
    search: Search,
    found: Found,
    t: Series,
    y: Series,
    kept: Sequence[int],
    earlier: list[tuple[float, Source]],
) -> LinearFit:
    """`found` has the paths of the inputs `kept`."""
    if all(abs(found.trial.gain(place)) < 1e-100 for place in range(len(kept))):
        raise CannotFit("the output does not follow the input; check the columns")
    closer = found.general if beats(search, found.general, found.trial, 2) else None
    trial, earlier = search.finish(found.trial), earlier.copy()
    for place, path in enumerate(trial.structure.paths):
        if path.initial != "rest":
            earlier[kept[place]] = trial.input_before(place), "estimated"
    level_error, errors = linear_errors(search, trial, closer, search.all_t)
    forms = (path.form for path in trial.structure.paths)
    each = enumerate(zip(kept, forms, trial.shapes, errors, strict=True))
    return LinearFit(
        paths=[
            FittedPath(own, f, s, trial.gain(p), trial.lead(p), e) for p, (own, f, s, e) in each
        ],
        rmse=series.rms(trial.residual),
        rest_level=trial.level,
        rest_level_error=level_error,
        earlier=earlier,
        explained=explained(y, trial.residual),
        fitted=y - trial.residual if len(t) == len(search.all_t) else search.output(trial, t),
        drift=float(trial.weights[-1].sum()),
    )


def _further_findings(
    fit: LinearFit, search: Search, found: Found, inputs: Sequence[Input], name: str
) -> list[Diagnostic]:
    findings, kept = [], [path.input for path in fit.paths]
    for fitted, path in zip(fit.paths, found.trial.structure.paths, strict=True):
        which = f"{inputs[fitted.input].name} to {name}: " * (len(inputs) > 1)
        findings += [
            Diagnostic(which + text) for text in identifiability.warnings(fitted, path, search)
        ]
    for own in (own for place, own in enumerate(inputs) if place not in kept):
        why = f"shows no effect on {name}" if series.varies(own.values) else "never changes"
        findings.append(Diagnostic(f"{own.name} {why}, so that path is left out", serious=False))
    if fit.rmse > 1.5 * np.std(found.trial.residual) + 0.01 * search.range:
        late = f"{name} fits the start of the record far better than the rest"
        findings.append(Diagnostic(f"{late}; look in the plot, and cut it with --from and --to"))
    if found.better is not None:
        better = f"an earlier input of {found.better:.3g} would fit better than 0"
        findings.append(
            Diagnostic(f"{better}; the plant may be nonlinear, or may not have been at rest")
        )
    if fit.drift:
        drifts = f"{name} drifts by {fit.drift:+.2g} over the record"
        findings.append(
            Diagnostic(f"{drifts}; that drift is fitted too, and left out of the model")
        )
    return findings
