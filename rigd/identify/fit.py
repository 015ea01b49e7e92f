"""Output-error fits of first-order, second-order and integrating models with delay."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rigd.errors import UsageError
from rigd.identify import series
from rigd.identify.response import Steps
from rigd.identify.search import Search, Trial
from rigd.identify.series import CannotFit, rounded
from rigd.identify.uncertainty import (
    LOOSE,
    explained,
    misfits,
    redundancy,
    standard_errors,
    undetermined,
)
from rigd.logs.series import FEWEST_ROWS, LARGEST, Series
from rigspec.declare import unknown
from simplant.transfer import Transfer

__all__ = ["LINEAR_MODELS", "CannotFit", "LinearFit", "fit_linear"]

#: Model -> its number of lags.
LINEAR_MODELS = {"fopdt": 1, "sopdt": 2, "integrating": 0}
Source = Literal["given", "first row", "zero", "estimated"]


@dataclass(frozen=True)
class LinearFit:
    """y = rest_level + gain e^(-delay s) / ((lag s + 1) ...) (u - input_before).

    An integrating model has s in place of the lags, and its gain is per second.
    Each `*_error` is a standard error, infinite where the data leaves the parameter free.
    """

    model: str
    gain: float
    lags: list[float]
    delay: float
    rmse: float
    gain_error: float
    lag_errors: list[float]
    delay_error: float
    rest_level: float
    rest_level_error: float
    input_before: float
    input_before_source: Source
    #: The share of the output's variance that the model accounts for.
    explained: float
    #: The model's output in every row.
    fitted: Series = field(repr=False, compare=False)
    warnings: list[str]

    def section(self, input_name: str, output_name: str) -> dict[str, Any]:
        """The keys of a rig file's `[model]`."""
        path: dict[str, Any] = {"input": input_name, "output": output_name}
        path["gain"] = rounded(self.gain)
        path |= {"lags": [rounded(lag) for lag in self.lags]} if self.lags else {"integrator": True}
        path["delay"] = rounded(self.delay)
        point = {input_name: self.input_before, output_name: self.rest_level}
        point = {name: rounded(value, 7) for name, value in point.items()}
        return {"type": "linear", "paths": [path], "operating_point": point}

    def transfer(self) -> Transfer:
        path = np.array([1.0] if self.lags else [1.0, 0.0])
        for lag in self.lags:
            path = np.convolve(path, [lag, 1.0])
        return Transfer.from_polynomials([self.gain], path.tolist(), self.delay)


class _Past(NamedTuple):
    """One guess at the input before the first row, and the minima that it leads to."""

    source: Source
    before: float
    search: Search
    minima: list[Trial]
    #: Another earlier input that fits better, though not by enough to be believed.
    better: float | None = None

    def input_before(self, trial: Trial) -> float:
        if self.source != "estimated" or abs(trial.weights[1]) < 1e-100:
            return self.before
        return self.before - float(trial.weights[2] / trial.weights[1])

    @property
    def squares(self) -> float:
        return self.minima[0].squares


def fit_linear(
    t: ArrayLike,
    u: ArrayLike,
    y: ArrayLike,
    model: str = "fopdt",
    input_before: float | None = None,
) -> LinearFit:
    """Fit a model to a test that starts at rest. Raises `CannotFit`.

    `u` holds from each time to the next, and a NaN in `y` is skipped. Without `input_before`,
    the earlier input is the first row's or zero, whichever fits; if neither does, it is estimated.
    """
    if model not in LINEAR_MODELS:
        raise UsageError(unknown("model", model, LINEAR_MODELS))
    if input_before is not None and not abs(input_before) <= LARGEST:
        raise UsageError(f"the earlier input cannot be {input_before:g}")
    times = series.elapsed(t)
    inputs = series.held(u, "the input", len(times))
    outputs = series.measured(y, "the output", len(times))
    good = ~np.isnan(outputs)
    if not series.varies(times[good]):
        raise CannotFit("the output is measured at only one time")
    past = _choose_past(times, inputs, outputs, LINEAR_MODELS[model], input_before)
    search = past.search
    best = search.polish(past.minima[0])
    fitted = best.weights[0] + best.weights[1:] @ search.responses(best.shape, times)
    residual = outputs[good] - fitted[good]
    errors = standard_errors([search.slopes(best)], [residual])
    level, gain = map(float, best.weights[:2])
    share = explained(outputs[good], residual)
    if past.source == "zero" and not series.varies(inputs) and share < 0.2:
        raise CannotFit(_no_change(inputs[0]) + ", and the output shows no step")
    if abs(gain) < 1e-100:
        raise CannotFit("the output does not follow the input; check the columns")
    fit = LinearFit(
        model=model,
        gain=gain,
        lags=best.shape.lags,
        delay=best.shape.delay,
        rmse=float(np.sqrt(np.mean(residual**2))),
        gain_error=errors[1],
        lag_errors=errors[len(best.weights) : -1],
        delay_error=errors[-1],
        rest_level=level,
        rest_level_error=errors[0],
        input_before=past.input_before(best),
        input_before_source=past.source,
        explained=share,
        fitted=fitted,
        warnings=[],
    )
    poor = misfits("the output", times, outputs, fitted)
    return replace(fit, warnings=[*poor, *_doubts(fit, search), *_rivals(fit, past, residual)])


def _no_change(value: float) -> str:
    return f"the input never changes from {value:g}"


def _choose_past(t: Series, u: Series, y: Series, order: int, given: float | None) -> _Past:
    good = ~np.isnan(y)
    first = float(u[0])
    # A change has no effect until after its own row.
    acting = u[t < t[good][-1]]

    def tried(source: Source, before: float) -> _Past:
        inputs = [Steps(t, u - before)]
        if source == "estimated":
            inputs.append(Steps(t[:1], np.ones(1)))
        search = Search(t[good], y[good], inputs, order)
        return _Past(source, before, search, search.minima())

    if given is not None or not series.varies(acting):
        before = float(given or 0.0)
        if not series.varies(np.append(acting, before)):
            raise CannotFit(f"{_no_change(before)}; a fit needs a step, or another earlier input")
        return tried("zero" if given is None else "given", before)
    past = tried("first row", first)
    if first:
        zero = tried("zero", 0.0)
        if zero.squares * (1 + 10 / len(zero.search.some)) < past.squares:
            past = zero
    exact = 1e-10 * float(np.var(y[good])) * len(past.search.some)
    if past.squares < exact or good.sum() < 3 * FEWEST_ROWS:
        return past
    free = tried("estimated", first)
    estimate = free.input_before(free.minima[0])
    # A free earlier input can also hide a wrong model. So it must fit better by far, or be far
    # from the assumed one. An integrator adds up even a small difference.
    far = abs(estimate - past.before) > 0.15 * np.ptp(np.append(u, past.before))
    needed = 2.0 if order == 0 else 1.2 if far else 20.0
    if free.squares * needed < past.squares:
        return free
    return past._replace(better=estimate) if free.squares * 2 < past.squares else past


def _doubts(fit: LinearFit, search: Search) -> Iterator[str]:
    step, more = search.interval, "test with a larger step, or for longer"
    steps = search.inputs[0]
    seen = float(search.t[-1] - steps.t[np.argmax(steps.u != 0)]) - fit.delay
    if fit.lags and fit.lags[0] > seen:
        yield (
            "the test ends long before the output settles, so the gain and the lag are "
            "extrapolated; test for longer, or fit the integrating model"
        )
    if not fit.gain_error <= LOOSE * abs(fit.gain):
        yield undetermined("the gain", fit.gain, fit.gain_error, more)
    names = ["the lag"] if len(fit.lags) == 1 else ["the longer lag", "the shorter lag"]
    loose = [not e <= LOOSE * lag for lag, e in zip(fit.lags, fit.lag_errors, strict=True)]
    close = len(fit.lags) == 2 and fit.lags[1] > max(0.7 * fit.lags[0], step)
    if close and fit.lags[0] - fit.lags[1] < 2 * sum(fit.lag_errors):
        yield f"the data does not tell the two lags apart; their sum is {sum(fit.lags):.3g} s"
    else:
        for i, (lag, error) in enumerate(zip(fit.lags, fit.lag_errors, strict=True)):
            remedy = "fopdt may serve as well" if i else more
            if lag < step / 2:
                remedy = remedy if i else "sample faster"
                yield f"the data does not determine {names[i]}, which is under a sample; {remedy}"
            elif loose[i]:
                yield undetermined(names[i], lag, error, remedy)
    # An error that is small beside the lags does not matter, even if the delay is zero.
    if not fit.delay_error <= max(LOOSE * fit.delay, 0.02 * min(sum(fit.lags), seen), step / 2):
        yield undetermined("the delay", fit.delay, fit.delay_error, "test with more, larger steps")


def _rivals(fit: LinearFit, past: _Past, residual: Series) -> Iterator[str]:
    """Standard errors see only the nearest minimum."""
    if past.better is not None:
        yield (
            f"an earlier input of {past.better:.3g} would fit better than {past.before:g}; "
            "the plant may be nonlinear, or may not have been at rest"
        )
    within = past.squares * (1 + 4 * redundancy(residual) / len(residual))
    apart = 3 * fit.delay_error + 2 * past.search.interval
    for other in past.minima:
        if other.squares <= within and abs(other.shape.delay - fit.delay) > apart:
            yield (
                f"a delay of {other.shape.delay:.3g} s with a gain of {other.weights[1]:.3g} "
                "fits as well; test with steps of unequal length"
            )
            return
