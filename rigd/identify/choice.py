"""The simplest form that the data supports, for each path."""

from collections.abc import Sequence

import numpy as np

from rigd.identify.forms import FORMS, Form, model_name, unit_step
from rigd.identify.past import with_drift
from rigd.identify.search import Search, Trial
from rigd.identify.series import rms

#: A parameter must lower `Search.surprise` by this much. Chance does so once in two hundred.
PER_PARAMETER = 8.0
#: A chain of lags is matched a little better by a damping above this, and does not overshoot.
_SWINGS = 0.8
_DIPS = 0.01


def excursions(search: Search, trial: Trial, place: int) -> tuple[float, float]:
    """How far a path's step response goes the wrong way, and too far, as shares of its end."""
    form, shape = trial.structure.paths[place].form, trial.shapes[place]
    since = np.append(0.0, np.geomspace(search.interval / 2, search.end, 400))
    y = unit_step(form, shape, trial.lead(place), shape.delay + since)
    y = y / (y[-1] or 1.0)
    return float(max(-y.min(), 0.0)), float(y.max() - 1)


def _is_borne_out(search: Search, trial: Trial, place: int) -> bool:
    if trial.shapes[place].damping:
        return trial.shapes[place].damping < _SWINGS
    return trial.lead(place) >= 0 or excursions(search, trial, place)[0] > _DIPS


def simplest(search: Search, trial: Trial, names: Sequence[str]) -> tuple[Trial, list[str]]:
    """And why, for each path. It is best begun with every path in the general form."""
    reasons = []
    for place, name in enumerate(names):
        path, tried = trial.structure.paths[place], {}
        for form in FORMS.values():
            found = search.polish(search.varied(trial, place, path._replace(form=form)))
            if _is_borne_out(search, found, place):
                tried[form] = found
        costs = {form: search.surprise(t) + PER_PARAMETER * form.size for form, t in tried.items()}
        # The noise's model can excuse a slow misfit, which is large for all that.
        least = min(tried.values(), key=lambda each: each.squares)
        fair = [form for form in costs if search.ratio(tried[form], least) < 4]
        chosen = min(fair, key=costs.__getitem__)
        trial = tried[chosen]
        if chosen.lead and trial.shapes[place].slowest > search.end and not trial.structure.drift:
            # A lag that is longer than the record, beside a short one, is a drift for all it shows.
            return simplest(search, with_drift(search, trial), names)
        named = {
            f._replace(name=model_name(f, each.lead(place))): each for f, each in tried.items()
        }
        errors = {form: rms(each.residual) for form, each in named.items()}
        reasons.append(_why(name, next(f for f in named if named[f] is trial), errors))
    return trial, reasons


def _why(name: str, chosen: Form, errors: dict[Form, float]) -> str:
    why = f"{chosen.name} is chosen for {name}, with an RMSE of {errors[chosen]:.3g}"
    simpler = [form for form in errors if form.size <= chosen.size and form != chosen]
    richer = [form for form in errors if form.size > chosen.size]
    if rival := min(simpler, key=errors.__getitem__, default=None):
        why += f"; the best other that is as simple, {rival.name}, leaves {errors[rival]:.3g}"
    if rival := min(richer, key=errors.__getitem__, default=None):
        why += f"; the best richer one, {rival.name}, leaves {errors[rival]:.3g}"
        why += ", and noise could account for that"
    return why


def only(search: Search, trial: Trial, places: Sequence[int]) -> Trial:
    paths = tuple(trial.structure.paths[place] for place in places)
    return search.refine(trial.structure._replace(paths=paths), [trial.shapes[p] for p in places])


def without_idle(search: Search, trial: Trial) -> tuple[Trial, list[int]]:
    """Without the paths that do no more than chance would; and the places of those that stay."""
    kept = list(range(len(trial.shapes)))
    for own in sorted(kept, key=lambda place: float(np.ptp(search.parts(trial, search.t)[place]))):
        if len(kept) == 1:
            break
        without = only(search, trial, [place for place, each in enumerate(kept) if each != own])
        lost = search.surprise(without) - search.surprise(trial)
        if lost < 2.5 * PER_PARAMETER and search.ratio(without, trial) < 2:
            trial = without
            kept.remove(own)
    return trial, kept
