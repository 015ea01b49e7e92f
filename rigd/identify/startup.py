"""The earlier input of a loop that starts far from its only set-point.

Such a record has no baseline, and its one step lies before the first row. The input is a function
of the output throughout, so a plant at rest under the first row's input can fit to within the
noise: as the controller's inverse, or with a short lag if the controller is gentle. A good fit is
therefore no evidence for that earlier input, and the candidates are compared by likelihood.
"""

from typing import Literal

from rigd.identify.choice import Found, beats
from rigd.identify.forms import FORMS, Form
from rigd.identify.initial import Input
from rigd.identify.search import ModelSet, Search, Solution
from rigd.identify.uncertainty import LOOSE


def earlier_source(
    search: Search, own: Input, form: Form, sign: float
) -> Literal["first row", "zero"] | None:
    """None if the record supports neither, or both. A gain against `sign` is the controller's."""
    first = float(own.values[0])
    tried = (_at_rest(search, own, before, form) for before in {first, 0.0})
    fits = [found for found in tried if found.general.gain(0) * sign >= 0]
    if not fits:
        return None
    likeliest, *others = sorted(fits, key=lambda found: search.deviance(found.general))
    gain = likeliest.general.gain(0)

    def is_rival(other: Solution) -> bool:
        differs = other.gain(0) * sign >= 0 and abs(other.gain(0) - gain) > LOOSE * abs(gain)
        return differs and not beats(search, likeliest.general, other, 1)

    if any(is_rival(other.general) for other in others):
        return None
    # A second lag can stand in for a wrong earlier input, so a free one is tried in both forms.
    for rest in (likeliest.trial, likeliest.general):
        path = rest.structure.paths[0]._replace(initial="step")
        free = search.refine(ModelSet((path,)), rest.shapes)
        if is_rival(free) and beats(search, free, rest, 1):
            return None
    return "first row" if likeliest.trial.input_before(0) == first else "zero"


def _at_rest(search: Search, own: Input, before: float, form: Form) -> Found:
    """Also with two lags, as a wrong earlier input can stand in for the second."""
    trial = search.polish(search.first(ModelSet((own.path(before, form),))))
    richer = FORMS["integrating-lag" if form.integrates else "sopdt"]
    if form.size >= richer.size:
        return Found(trial, trial)
    return Found(trial, search.polish(search.varied(trial, 0, own.path(before, richer), False)))
