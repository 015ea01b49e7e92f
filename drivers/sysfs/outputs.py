"""PWM outputs. Each is checked anew at every write. All of it may block, and raises `OSError`.

The kernel applies each file on its own, and refuses any state whose period is 0 or shorter than its
duty. So the order of the writes decides what the load gets between them.
"""

import contextlib
import math
from pathlib import Path

from drivers.sysfs import files
from rigd.spec.channel import Resolution

#: In ns. It holds the safe value on an output that has no period, and refuses the one it is given.
_USUAL_PERIOD = 1_000_000
_LEAST_STEP = 0.02


class Duty(Resolution):
    """Per cent, in whole nanoseconds of the period."""

    name, remedy = "duty", "add a `calibration` that leads to per cent"
    span = 0.0, 100.0

    def __init__(self, frequency: float) -> None:
        self.counts = round(1e9 / frequency)
        self.step = 100 / self.counts

    def nearest(self, value: float) -> float:
        return _count(value, self.counts) * 100 / self.counts


def _count(percent: float, period: int) -> int:
    return math.floor(min(max(percent, 0), 100) * period / 100 + 0.5)


def _toward(held: int, wanted: int, ratio: float) -> int:
    """The period nearest to the wanted one that is within this ratio of the one held."""
    if not ratio:
        return wanted
    shortest, longest = math.ceil(held * ratio), math.floor(held / ratio)
    return min(max(wanted, min(shortest, held - 1)), max(longest, held + 1))


def chip_folder(root: Path, chip: int | str) -> Path:
    """By its number, or by its bus address, which no new kernel changes."""
    if isinstance(chip, str):
        return files.find_chip(root / "class/pwm", "PWM chip", chip)
    return root / f"class/pwm/pwmchip{chip}"


class Pwm:
    """It stays enabled at no duty: a disabled pin may rest at either level."""

    def __init__(self, chip: Path, number: int, active_low: bool) -> None:
        if not chip.is_dir():
            raise OSError(f"there is no {chip}; enable its PWM in the board's device tree")
        self._folder, self._active_low = chip / f"pwm{number}", active_low
        if not self._folder.is_dir():
            files.write(chip / "export", number)

    def set(self, percent: float, period: int, safe: float) -> None:
        """If the chip refuses, the output is left at `safe` per cent of a period that it takes."""
        held = self._number("period")
        try:
            self._apply(percent, period)
        except OSError as error:
            if held == period:
                raise
            self._apply(safe, held or _USUAL_PERIOD)
            if percent != safe or 0 < safe < 100:  # Fully off or on is the same at any period.
                advice = (
                    f"it runs at {1e9 / self._number('period'):.4g} Hz, so try that `frequency`"
                )
                raise OSError(f"{error}; {advice}") from None

    def _apply(self, percent: float, period: int) -> None:
        held, enabled = self._number("period"), self._number("enable")
        if not held:
            self._write("period", held := period)
        if self._inversed and not enabled and not self._active_low:
            with contextlib.suppress(OSError):  # Some chips have only this polarity.
                self._write("polarity", "normal")
        # A running output keeps its polarity, since a change would swap on and off for a moment.
        inverted = self._inversed != self._active_low
        duty = period - _count(percent, period) if inverted else _count(percent, period)
        had = self._number("duty_cycle")
        if enabled and had and duty == period:
            period = duty = held  # No order of writes changes the period of a constant level.
        # An inverted load is on for the difference between two periods, so that is kept small.
        ratio = 1 - max(percent / 100, _LEAST_STEP) if inverted and enabled and had else 0.0
        while held != period:
            step = _toward(held, period, ratio)
            self._write("duty_cycle", min(held, step) if ratio else min(had, duty))
            self._write("period", held := step)
        self._write("duty_cycle", duty)
        self._write("enable", 1)

    @property
    def _inversed(self) -> bool:
        return (path := self._folder / "polarity").exists() and files.read(path) == "inversed"

    def _number(self, name: str) -> int:
        return round(files.number(self._folder / name))

    def _write(self, name: str, value: object) -> None:
        if files.read(path := self._folder / name) != str(value):
            files.write(path, value)
            if (held := files.read(path)) != str(value):
                raise OSError(f"{path} holds {held[:20]}, not the {value} that was written")
