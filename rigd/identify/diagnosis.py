"""What a linear fit misses, in plain words. Each finding is a fit that does better."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rigd.identify.choice import PER_PARAMETER, excursions
from rigd.identify.forms import FORMS
from rigd.identify.past import Found, Input, drifting, with_drift
from rigd.identify.search import Search, Structure, Trial, best
from rigd.identify.series import varies
from rigd.logs.series import Series
from simplant.linalg import least_squares

#: A misfit of this share of the output's range is worth a note; and of this share, a warning.
_SLIGHT, _LARGE = 0.01, 0.03
_DIPS, _OVERSHOOTS, _GAIN_MATTERS = 0.02, 0.05, 0.1
_MOST_COLUMNS = 6


class Finding(NamedTuple):
    text: str
    serious: bool = True
    #: Of a column that accounts for the misfit: whether the gains are not to be relied on.
    biases: bool | None = None


def beats(search: Search, better: Trial, worse: Trial, parameters: int) -> bool:
    lower = search.surprise(worse) - search.surprise(better)
    return lower > PER_PARAMETER * parameters or (lower > 0 and search.ratio(worse, better) > 4)


def _gain_change(old: Trial, new: Trial) -> float:
    places = range(len(old.shapes))
    return max(abs(new.gain(p) - old.gain(p)) / (abs(old.gain(p)) + 1e-300) for p in places)


def with_plain_drift(search: Search, found: Found) -> Found:
    """With a drift, if no response to the inputs could stand in for that."""
    if search.is_adequate(found.trial) or any(
        p.form.integrates for p in found.trial.structure.paths
    ):
        return found
    both = drifting(search, found)
    shows = search.ratio(found.general, both.general) > 2 and beats(
        search, both.general, found.general, 1
    )
    # One that leaves much over is likelier slow noise, or a piece of something else.
    size = float(np.ptp(search.parts(both.general, search.t)[-1])) / search.range
    left = search.misfit(both.general)
    return both if shows and left < 2 * _SLIGHT and size > max(_SLIGHT, 15 * left) else found


def other_columns(
    search: Search, found: Found, inputs: Sequence[Input], others: Sequence[Input], output: str
) -> Iterator[Finding]:
    """Those that act on the output too. One that only follows the inputs is another output."""
    moving = [other for other in others if varies(other.values) and not _is_clock(other.values)]
    fits = {}
    for other in sorted(moving, key=lambda each: not _jumps(each.values))[:_MOST_COLUMNS]:
        if twin := next((own for own in inputs if _alike(own.values, other.values)), None):
            yield Finding(
                f"{other.name} moves just as {twin.name} does; if it acts on {output} too, "
                "the gain is that of both, so step one at a time"
            )
        elif not search.is_adequate(found.trial) and (both := _with_input(search, found, other)):
            fits[other.name] = both
    for name, both in fits.items():
        if search.ratio(both, best(fits.values())) < 1.5:
            yield Finding(
                f"{name} moves too, and accounts for much that the model misses; with it, "
                f"the gain is {both.gain(0):.3g}. Add --input {name}",
                biases=_gain_change(found.trial, both) > _GAIN_MATTERS,
            )


def _alike(a: Series, b: Series) -> bool:
    return varies(a) and abs(np.corrcoef(a / np.abs(a).max(), b / np.abs(b).max())[0, 1]) > 0.9999


def _is_clock(values: Series) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).all() and np.mean(steps > 0) > 0.9 and steps.max() < 5 * steps.mean())


def _jumps(values: Series) -> bool:
    """As a setting does, and a measurement does not."""
    steps = np.abs(np.diff(values))
    return bool(steps.max() > 0.2 * np.ptp(values) and np.mean(steps > 0) < 0.2)


def _with_input(search: Search, found: Found, other: Input) -> Trial | None:
    fopdt = FORMS["fopdt"]
    if not _jumps(other.values):
        own = Search(
            search.t,
            np.interp(search.t, other.t, other.values),
            found.trial.structure.paths[0].steps,
        )
        if not own.range:
            return None
        paths = tuple(p._replace(form=fopdt) for p in found.trial.structure.paths)
        if own.first(Structure(paths)).squares < 0.15 * np.var(own.y) * len(own.y):
            return None
        if abs(np.corrcoef(np.diff(own.y), np.diff(search.y))[0, 1]) > 0.9:  # A copy of the output.
            return None
    paths = (*found.trial.structure.paths, other.path(float(other.values[0]), fopdt))
    both = search.first(Structure(tuple(p._replace(past="rest") for p in paths)))
    better = search.ratio(found.trial, both) > 1.5 and search.ratio(found.general, both) > 0.8
    return both if better and beats(search, both, found.trial, 2) else None


def shape(search: Search, found: Found, names: Sequence[str], output: str) -> Iterator[Finding]:
    trial, general = found.trial, found.general
    if search.is_adequate(trial) or np.var(trial.residual) > np.var(search.y) / 2:
        return
    creeping, misfit = with_drift(search, trial), search.misfit(trial)
    moved, left = float(creeping.weights[-1].sum()), min(map(search.misfit, (general, creeping)))
    if left > 2 * _SLIGHT:
        yield Finding(
            f"the residual of {output} has a shape that no linear model of these inputs explains; "
            "look in the plot for a disturbance, a drift, or a gain that changes with the level"
        )
    if left > max(_SLIGHT, min(misfit / 2, 2 * _SLIGHT), misfit / 4):
        return
    if (
        search.ratio(trial, creeping) > 1.5
        and search.ratio(creeping, general) < 1.2
        and abs(moved) > _LARGE * search.range
    ):
        yield Finding(
            f"{output} creeps by {moved:+.2g} over the record, from a drift or a slow second lag; "
            f"without that, the gain would be {creeping.gain(0):.3g}. A longer baseline, or a step "
            "back, would tell"
        )
    elif beats(search, general, trial, 2):
        for place, name in enumerate(names):
            yield from _of_path(search, found, place, f"the response of {output} to {name}")


def _of_path(search: Search, found: Found, place: int, what: str) -> Iterator[Finding]:
    trial, general = found.trial, found.general
    dips, over = excursions(search, general, place)
    own_dips, own_over = excursions(search, trial, place)
    apart = search.parts(general, search.t)[place] - search.parts(trial, search.t)[place]
    misfit, lead = float(np.std(apart)) / search.range, general.lead(place)
    if np.ptp(search.parts(general, search.t)[place]) < 0.05 * search.range:
        return
    if dips > _DIPS + own_dips:
        yield Finding(
            f"{what} first goes the wrong way, by {dips:.0%}: an inverse response, which the model "
            "takes for delay; use --model inverse"
        )
    elif over > _OVERSHOOTS + own_over:
        form = "oscillating" if 0 < general.shapes[place].damping < 1 else "auto"
        yield Finding(
            f"{what} has an overshoot of {over:.0%}, which the model lacks; use --model {form}"
        )
    elif misfit > _SLIGHT:
        kind = (
            "has a fast and a slow part"
            if lead > 0.2 * general.shapes[place].slowest
            else "has another shape"
        )
        off = abs(general.gain(place) / (trial.gain(place) or 1e-300) - 1)
        yield Finding(
            f"{what} {kind}, which the model misses by {misfit:.1%} of the range; try --model auto",
            serious=misfit > _LARGE or off > _GAIN_MATTERS / 2,
        )


def _answers(u: Series, residual: Series) -> bool:
    """Signs alone, so that the few jumps of a set-point do not drown the rest."""
    u, r = np.sign(np.diff(u, 2)), np.sign(np.diff(residual, 2))
    shares = (np.mean(u[lag:] * r[: len(r) - lag]) for lag in (0, 1))
    return bool(max(map(abs, shares)) > max(0.25, 7 / np.sqrt(len(u))))


def _follows(u: Series, y: Series) -> bool:
    """Whether the last few readings tell the input far better than its own past does."""
    us, ys = (sliding_window_view(np.diff(each) / (np.ptp(each) or 1.0), 5) for each in (u, y))
    calm = np.abs(np.diff(us)).max(axis=1) <= np.percentile(np.abs(np.diff(us)).max(axis=1), 90)
    own, both = (
        float(np.std(us[calm, -1] - x[calm] @ least_squares(x[calm], us[calm, -1])))
        for x in (us[:, :-1], np.hstack([us[:, :-1], ys]))
    )
    return own > 3 * both + 1e-7


def feedback(own: Input, y: Series, fitted: Series, output: str) -> Iterator[Finding]:
    """An input that answers the output is set by a controller."""
    rows = np.flatnonzero(~np.isnan(y))[:20_000]
    u, y = own.values[rows], y[rows]
    busy = len(u) >= 60 and np.count_nonzero(np.diff(u)) > 0.3 * len(u)
    if busy and (_answers(u, y - fitted[rows]) or _follows(u, y)):
        yield Finding(
            f"{own.name} answers {output}, so the record has feedback: a disturbance that the "
            "controller met biases the fit. Set-point steps help, and a test in manual is better"
        )
