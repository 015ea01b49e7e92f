"""PWM outputs. Each is checked anew at every write. All of it may block, and raises `OSError`."""

import math
from pathlib import Path

from drivers.channel import Resolution
from drivers.sysfs import files


class Duty(Resolution):
    """Per cent, in whole nanoseconds of the period."""

    name, remedy = "duty", "add a `calibration` that leads to per cent"
    span = 0.0, 100.0

    def __init__(self, frequency: float) -> None:
        self.counts = round(1e9 / frequency)
        self.step = 100 / self.counts

    def count(self, value: float) -> int:
        return min(max(math.floor(value * self.counts / 100 + 0.5), 0), self.counts)

    def nearest(self, value: float) -> float:
        return self.count(value) * 100 / self.counts


def chip_folder(root: Path, chip: int) -> Path:
    return root / f"class/pwm/pwmchip{chip}"


def pwm(root: Path, chip: int, number: int, period: int, duty: int) -> None:
    """Times are in ns. It stays enabled at no duty: a disabled pin may rest at either level."""
    folder = chip_folder(root, chip)
    if not folder.is_dir():
        raise OSError(f"there is no {folder}; enable its PWM in the board's device tree")
    if not (output := folder / f"pwm{number}").is_dir():
        files.write(folder / "export", number)
    if (polarity := output / "polarity").exists() and files.read(polarity) == "inversed":
        _set(output / "enable", 0)
        files.write(polarity, "normal")
    if files.number(output / "period") != period:
        _set(output / "duty_cycle", 0)  # It may never exceed the period, old or new.
        _set(output / "period", period)
    _set(output / "duty_cycle", duty)
    _set(output / "enable", 1)


def _set(path: Path, value: int) -> None:
    if files.read(path) != str(value):
        files.write(path, value)
        if (held := files.read(path)) != str(value):
            raise OSError(f"{path} holds {held[:20]}, not the {value} that was written")
