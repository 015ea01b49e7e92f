"""Off-line tuners. They work on a rig's model, at its period, and touch no hardware."""

from collections.abc import Callable

from rigd.errors import RigdError

#: It is told the share of the work that is done.
Progress = Callable[[float], None]


class CannotTune(RigdError):
    """The method does not apply to this plant, or finds no tuning that meets what was asked."""


def untold(share: float) -> None:
    """The `Progress` that nobody looks at."""


def rounded(value: float, digits: int = 4) -> float:
    """A gain as it is printed. Figures are taken after rounding, so they hold for the file."""
    return float(f"{value:.{digits}g}")
