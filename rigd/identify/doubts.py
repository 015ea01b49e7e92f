"""The standard errors of a linear fit, and warnings of what the data leaves open."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from rigd.identify.fitted import FittedPath
from rigd.identify.forms import Path, Shape
from rigd.identify.search import Search, Trial
from rigd.identify.uncertainty import INTERVAL, LOOSE, redundancy, standard_errors, undetermined

_MORE = "test with a larger step, or for longer"


def errors(
    search: Search, trial: Trial, closer: Trial | None
) -> tuple[float, list[dict[str, Any]]]:
    """Of the rest level, and of each path's values. `trial` is on all rows.

    Where a richer form is `closer`, what that leaves is the noise, and its gain counts as possible.
    """
    at, rows, keys = search.all_t, [np.ones(len(search.all_t))], []
    *groups, drifts = search.columns(trial.structure, trial.shapes, at)
    for place, (path, shape) in enumerate(zip(trial.structure.paths, trial.shapes, strict=True)):
        columns, weights, gain = groups[place], trial.weights[place], trial.gain(place)
        part = weights @ np.array(columns)
        own = {"gain": columns[0]}
        if path.form.lead:
            own = {"gain": columns[0] + trial.lead(place) * columns[1], "lead": gain * columns[1]}
        pasts = columns[len(own) :]
        for key, other, width in _neighbours(path, shape, search.interval):
            own[key] = (weights @ np.array(path.columns(other, at)) - part) / width
        keys.append({key: len(rows) + index for index, key in enumerate(own)})
        rows += [*own.values(), *pasts]
    slopes = np.array([*rows, *drifts])
    del rows, groups, own, columns, part
    noise = [search.all_y - search.output(closer, at)] if closer else None
    found = standard_errors([slopes], [trial.residual], noise)
    named: list[dict[str, Any]] = [{key: found[row] for key, row in own.items()} for own in keys]
    for place, each in enumerate(named):
        same = (
            closer
            and closer.structure.paths[place].form.integrates
            == trial.structure.paths[place].form.integrates
        )
        if closer and same and closer.shapes[place].slowest < search.end:
            each["gain"] = math.hypot(
                each["gain"], (closer.gain(place) - trial.gain(place)) / INTERVAL
            )
        each["lags"] = [each.pop(key) for key in list(each) if key.startswith("lag")]
    return found[0], named


def _neighbours(path: Path, shape: Shape, interval: float) -> Iterator[tuple[str, Shape, float]]:
    """Each value, the shape with a little more of it, and how much more."""
    times, more = shape.times, 1 + 1e-5
    if path.form.damping:
        yield "frequency", shape._replace(times=(times[0] / more,)), (more - 1) / times[0]
        yield "damping", shape._replace(damping=shape.damping + 1e-5), 1e-5
    else:
        for i, lag in enumerate(times):
            longer = shape._replace(times=(*times[:i], lag * more, *times[i + 1 :]))
            yield f"lag{i}", longer, lag * (more - 1)
    yield "delay", shape._replace(delay=shape.delay + 0.01 * interval), 0.01 * interval


def doubts(fit: FittedPath, path: Path, search: Search) -> Iterator[str]:
    step, delay, found = search.interval, fit.shape.delay, fit.errors
    seen = search.end - float(path.steps.t[np.argmax(path.steps.u != 0)]) - delay
    if not fit.form.integrates and 2 * fit.shape.slowest > seen and not fit.form.damping:
        long = fit.shape.slowest > seen
        yield (
            f"the record is too short: the test ends {'long ' * long}before the output settles, so "
            "the gain and the lag are extrapolated; test for longer"
            + ", or fit the integrating model"
            * long
        )
    if not found["gain"] <= LOOSE * abs(fit.gain):
        yield undetermined("the gain", fit.gain, found["gain"], _MORE)
    yield from _of_lags(fit.lags, found["lags"], step)
    for key, value in fit.values().items():
        if key in ("damping", "frequency", "lead") and not found[key] <= LOOSE * abs(value):
            yield undetermined(f"the {key}", value, found[key], "a simpler model may serve as well")
    if fit.form.name == "oscillating" and fit.shape.damping > 0.98:
        yield "the response does not oscillate; use --model sopdt"
    # An error that is small beside the lags does not matter, even if the delay is zero.
    if not found["delay"] <= max(LOOSE * delay, 0.02 * min(sum(fit.shape.times), seen), step / 2):
        yield undetermined("the delay", delay, found["delay"], "test with more, larger steps")


def _of_lags(lags: list[float], found: list[float], step: float) -> Iterator[str]:
    names = ["the lag"] if len(lags) == 1 else ["the longer lag", "the shorter lag"]
    close = len(lags) == 2 and lags[1] > max(0.7 * lags[0], step)
    if close and lags[0] - lags[1] < 2 * sum(found):
        yield f"the data does not tell the two lags apart; their sum is {sum(lags):.3g} s"
        return
    for i, (lag, error) in enumerate(zip(lags, found, strict=True)):
        remedy = "fopdt may serve as well" if i else _MORE
        if lag < step / 2:
            remedy = remedy if i else "sample faster"
            yield f"the data does not determine {names[i]}, which is under a sample; {remedy}"
        elif not error <= LOOSE * lag:
            yield undetermined(names[i], lag, error, remedy)


def rivals(fit: FittedPath, minima: list[Trial], search: Search, trial: Trial) -> Iterator[str]:
    """Standard errors see only the nearest minimum. `minima` are of a single path."""
    within = minima[0].squares * (1 + 4 * redundancy(trial.residual) / len(search.t))
    delays = fit.shape.delay, minima[0].shapes[0].delay
    apart = 3 * fit.errors["delay"] + 2 * search.interval + 0.1 * min(fit.shape.slowest, search.end)
    for other in minima[1:]:
        if other.squares <= within and all(abs(other.shapes[0].delay - d) > apart for d in delays):
            yield (
                f"a delay of {other.shapes[0].delay:.3g} s with a gain of {other.gain(0):.3g} "
                "fits as well; test with steps of unequal length"
            )
            return
