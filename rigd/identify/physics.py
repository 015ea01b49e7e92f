"""What a physical model provides so that it can be fitted."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from rigd.identify.series import opening_rows
from rigd.logs.series import Series
from simplant.model import Model

Values = dict[str, float]
_SEARCH_ROWS = 2500


@dataclass(frozen=True)
class Run:
    """A test, in the model's signals and units. Inputs hold; a bad reading of an output is NaN."""

    t: Series
    inputs: Mapping[str, Series]
    outputs: Mapping[str, Series]

    def opening(self) -> "Run":
        """A short run that behaves like this one: its first swings, averaged if they are slow."""
        end = opening_rows(_SEARCH_ROWS, *self.outputs.values())
        stride = max(1, end // _SEARCH_ROWS)
        if end == len(self.t) and stride == 1:
            return self
        rows = np.arange(0, end, stride)
        lasts = np.diff(self.t[:end], append=self.t[end - 1]) + 1e-12 * self.t[-1]
        weights = np.add.reduceat(lasts, rows)
        inputs = {
            n: np.add.reduceat(u[:end] * lasts, rows) / weights for n, u in self.inputs.items()
        }
        short = Run(self.t[rows], inputs, {name: y[rows] for name, y in self.outputs.items()})
        enough = all(np.isfinite(y).sum() > _SEARCH_ROWS / 10 for y in short.outputs.values())
        return short if enough and short.t[-1] > 0 else self


class Linearly(NamedTuple):
    """A parameter that is searched in even steps of about `scale`. Others go by factors."""

    scale: float
    low: float = -np.inf
    high: float = np.inf


class Physics(ABC):
    """A model of `simplant`, simulated for a whole run at once, which is many times faster.

    Its values are the model's parameters, the inputs that have no column, and its own unknowns.
    """

    model: ClassVar[type[Model]]
    #: Parameters that are fitted by default, and those that `--start` can add.
    fitted: ClassVar[Sequence[str]]
    also: ClassVar[Sequence[str]] = ()
    #: Unknowns of the run that are no parameters of the model.
    hidden: ClassVar[Sequence[str]] = ()
    #: A whole-numbered parameter, and the values that are tried.
    counted: ClassVar[tuple[str, Sequence[int]] | None] = None
    #: Outputs whose first reading shows an input from before the first row.
    late: ClassVar[Sequence[str]] = ()
    #: The input under which the plant rested before the first row, if the model needs that.
    resting: ClassVar[str | None] = None

    @abstractmethod
    def simulate(self, values: Values, run: Run) -> dict[str, Series]:
        """Each output, in each row."""

    @abstractmethod
    def guesses(self, values: Values, run: Run) -> Iterator[Values]:
        """Starting points. Raises `CannotFit` if the run cannot be of this model."""

    @abstractmethod
    def scales(self, run: Run) -> Mapping[str, Linearly]: ...

    @abstractmethod
    def proportional(self, run: Run) -> Sequence[str]:
        """Values of which this run tells only the ratios. The first is the one to assume."""


def signal(name: str, values: Values, run: Run) -> Series:
    return run.inputs[name] if name in run.inputs else np.full(len(run.t), values[name])
