"""What a linear fit misses, in plain words. Each finding is a fit that does better."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rigd.datafiles.series import Series
from rigd.identify.choice import Found, beats, excursions
from rigd.identify.drift import with_drift
from rigd.identify.forms import FORMS
from rigd.identify.initial import Input
from rigd.identify.search import ModelSet, Search, Solution, best
from rigd.identify.series import varies

#: A misfit of this share of the output's range is worth a note; and of this share, a warning.
_SLIGHT, _LARGE = 0.01, 0.03
_UNDERSHOOT, _OVERSHOOTS, _GAIN_MATTERS = 0.02, 0.05, 0.1
#: A creep of this share of the range, or this many times the gain in a richer form, is serious.
_UNSETTLED, _MUCH_MORE = 0.05, 1.2
_MOST_COLUMNS = 6
_NONE_RICHER = "the record does not determine a richer form, so test for longer"


class Diagnostic(NamedTuple):
    text: str
    serious: bool = True
    #: Of a cause that accounts for the misfit: whether the gains are not to be relied on.
    biases: bool | None = None


def _gain_change(old: Solution, new: Solution) -> float:
    places = range(len(old.shapes))
    return max(abs(new.gain(p) - old.gain(p)) / (abs(old.gain(p)) + 1e-300) for p in places)


def other_columns(
    search: Search, found: Found, inputs: Sequence[Input], others: Sequence[Input], output: str
) -> Iterator[Diagnostic]:
    """Those that act on the output too. One that only follows the inputs is another output."""
    moving = [other for other in others if varies(other.values) and not _is_clock(other.values)]
    fits = {}
    for other in sorted(moving, key=lambda each: not _jumps(each.values))[:_MOST_COLUMNS]:
        if twin := next((own for own in inputs if _alike(own.values, other.values)), None):
            yield Diagnostic(
                f"{other.name} moves just as {twin.name} does; if it acts on {output} too, "
                "the gain is that of both, so step one at a time"
            )
        elif not search.is_adequate(found.trial) and (both := _with_input(search, found, other)):
            fits[other.name] = both
    for name, both in fits.items():
        if search.ratio(both, best(fits.values())) < 1.5:
            yield Diagnostic(
                f"{name} moves too, and accounts for much that the model misses; with it, "
                f"the gain is {both.gain(0):.3g}. Add --input {name}",
                biases=_gain_change(found.trial, both) > _GAIN_MATTERS,
            )


def _alike(a: Series, b: Series, least: float = 0.9999) -> bool:
    if not (varies(a) and varies(b)):
        return False
    return bool(abs(np.corrcoef(a / np.abs(a).max(), b / np.abs(b).max())[0, 1]) > least)


def _is_clock(values: Series) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).all() and np.mean(steps > 0) > 0.9 and steps.max() < 5 * steps.mean())


def _jumps(values: Series) -> bool:
    """As a setting does, and a measurement does not."""
    steps = np.abs(np.diff(values))
    return bool(steps.max() > 0.2 * np.ptp(values) and np.mean(steps > 0) < 0.2)


def _with_input(search: Search, found: Found, other: Input) -> Solution | None:
    fopdt = FORMS["fopdt"]
    if not _jumps(other.values):
        values = np.interp(search.t, other.t, other.values)
        own = Search(search.t, values, found.trial.structure.paths[0].steps)
        if not varies(own.y):
            return None
        paths = tuple(p._replace(form=fopdt) for p in found.trial.structure.paths)
        if own.first(ModelSet(paths)).squares < 0.15 * np.var(own.y) * len(own.y):
            return None
        if _alike(np.diff(values), np.diff(search.y), 0.9):  # A copy of the output.
            return None
    paths = (*found.trial.structure.paths, other.path(float(other.values[0]), fopdt))
    both = search.first(ModelSet(tuple(p._replace(initial="rest") for p in paths)))
    better = search.ratio(found.trial, both) > 1.5 and search.ratio(found.general, both) > 0.8
    return both if better and beats(search, both, found.trial, 2) else None


def shape(
    search: Search, found: Found, names: Sequence[str], output: str, is_chosen: bool
) -> Iterator[Diagnostic]:
    """If the form `is_chosen` by the fit, each richer one has been tried and is no remedy."""
    trial, general = found.trial, found.general
    if search.is_adequate(trial) or np.var(trial.residual) > np.var(search.y) / 2:
        return
    creeping, misfit = with_drift(search, trial), search.misfit(trial)
    moved, left = float(creeping.weights[-1].sum()), min(map(search.misfit, (general, creeping)))
    if left > 2 * _SLIGHT:
        yield Diagnostic(
            f"the residual of {output} has a shape that no linear model of these inputs explains; "
            "look in the plot for a disturbance, a drift, or a gain that changes with the level"
        )
    if left > max(_SLIGHT, min(misfit / 2, 2 * _SLIGHT), misfit / 4):
        return
    # A lead can be that creep. Without one, the creep must do more than a second lag does.
    has_lead = any(path.form.lead for path in general.structure.paths)
    if (
        search.ratio(trial, creeping) > 1.5
        and search.ratio(creeping, general) < (1.2 if has_lead else 0.5)
        and abs(moved) > _LARGE * search.range
    ):
        yield _creep(output, moved, _still_moves(search, trial, moved))
    elif beats(search, general, trial, 2):
        for place, name in enumerate(names):
            for text, model, serious in _of_path(search, found, place):
                remedy = _NONE_RICHER if is_chosen else f"use --model {model}"
                yield Diagnostic(f"the response of {output} to {name} {text}; {remedy}", serious)
        # A longer lag hides most of a creep, so that a close fit can still have half the gain.
        gains = ((general.gain(p), trial.gain(p)) for p in range(len(names)))
        rich, plain = max(gains, key=lambda pair: abs(pair[1]))
        if abs(rich) > _MUCH_MORE * abs(plain) and _still_moves(search, trial, moved):
            yield _creep(output, moved, True)


def _creep(output: str, moved: float, biases: bool) -> Diagnostic:
    return Diagnostic(
        f"{output} creeps by {moved:+.2g} over the record, which is taken as response: the "
        "record does not tell a slow second lag from a drift. Test for longer, with a "
        "baseline and a step back",
        biases=biases,
    )


def _still_moves(search: Search, trial: Solution, creep: float) -> bool:
    """Whether the output creeps in its response's direction, so that the gain is a lower bound."""
    response = float(np.mean(sum(search.parts(trial, search.t)[:-1])))
    return creep * response > 0 and abs(creep) > _UNSETTLED * search.range


def _of_path(search: Search, found: Found, place: int) -> Iterator[tuple[str, str, bool]]:
    """What the form lacks, the model that has it, and whether that is serious."""
    trial, general = found.trial, found.general
    undershoot, over = excursions(search, general, place)
    own_undershoot, own_over = excursions(search, trial, place)
    apart = search.parts(general, search.t)[place] - search.parts(trial, search.t)[place]
    misfit, lead = float(np.std(apart)) / search.range, general.lead(place)
    if np.ptp(search.parts(general, search.t)[place]) < 0.05 * search.range:
        return
    if undershoot > _UNDERSHOOT + own_undershoot:
        text = f"first goes the wrong way, by {undershoot:.0%}: an inverse response"
        yield f"{text}, which the model takes for delay", "inverse", True
    elif over > _OVERSHOOTS + own_over:
        form = "oscillating" if 0 < general.shapes[place].damping < 1 else "auto"
        yield f"has an overshoot of {over:.0%}, which the model lacks", form, True
    elif misfit > _SLIGHT:
        kind = (
            "has a fast and a slow part"
            if lead > 0.2 * general.shapes[place].slowest
            else "has another shape"
        )
        off = abs(general.gain(place) / (trial.gain(place) or 1e-300) - 1)
        serious = misfit > _LARGE or off > _GAIN_MATTERS / 2
        yield f"{kind}, which the model misses by {misfit:.1%} of the range", "auto", serious


def feedback(search: Search, found: Found, own: Input, output: str) -> Diagnostic:
    """Under feedback the input follows the disturbances, and the fit takes them for response."""
    return Diagnostic(
        f"{own.name} responds to {output}, so the record has feedback: a disturbance that the "
        "controller met biases the fit. Set-point steps help, and a test in manual is better",
        biases=search.misfit(found.general) > _LARGE,
    )


def unexcited_loop(own: Input, output: str) -> Diagnostic:
    return Diagnostic(
        f"{own.name} responds to {output}, so the record has feedback. With only one set-point, "
        "it shows the controller and the disturbances, and does not determine the gain, the lags "
        "or the delay; step the set-point, or test in manual",
        biases=True,
    )


def unknown_start(own: Input, output: str) -> Diagnostic:
    return Diagnostic(
        f"{own.name} responds to {output}, so the record has feedback. It starts far from its only "
        f"set-point, so the gain depends on what {own.name} was before the first row, which the "
        "record does not determine; give --input-before (0 if it was off), or step the set-point",
        biases=True,
    )


def single_frequency(own: Input, output: str) -> Diagnostic:
    return Diagnostic(
        f"{own.name} responds to {output}, so the record has feedback. The set-point is one "
        "sinusoid, which does not determine the gain, the lags and the delay; step the set-point",
        biases=True,
    )


def disturbed_loop(own: Input, output: str) -> Diagnostic:
    return Diagnostic(
        f"{own.name} responds to {output}, so the record has feedback. The model is fitted to the "
        "fast changes, which that does not bias; the RMSE includes the disturbances that the "
        "controller met. A test in manual tells the gain better"
    )
