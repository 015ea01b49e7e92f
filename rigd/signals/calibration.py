"""Curves between what a device sends or takes, and the channel's own unit."""

import math
from bisect import bisect_left
from itertools import pairwise
from typing import Annotated, Protocol, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from rigd.spec.declare import Declared, param

_ZERO_CELSIUS = 273.15
#: The ratio of any two numbers between these is finite, as the search for roots needs.
_SMALLEST, LARGEST = 1e-200, 1e100


class Curve(Protocol):
    """Both ways raise `ValueError` outside the curve's range, or `ArithmeticError`."""

    def forward(self, x: float) -> float: ...

    def inverse(self, y: float) -> float: ...


class PiecewiseLinear:
    def __init__(self, points: list[list[float]]) -> None:
        self.points = sorted((x, y) for x, y in points)
        self._back = sorted((y, x) for x, y in self.points)

    def forward(self, x: float) -> float:
        return interpolate(self.points, x)

    def inverse(self, y: float) -> float:
        return interpolate(self._back, y)


def interpolate(points: list[tuple[float, float]], x: float) -> float:
    """Between sorted points. Raises `ValueError` outside them."""
    (low, _), (high, _) = points[0], points[-1]
    margin = 1e-12 * (high - low)
    if not low - margin <= x <= high + margin:
        raise ValueError(f"{x:.6g} is outside its table, {low:g} to {high:g}")
    index = min(bisect_left(points, (x, -math.inf)), len(points) - 1)
    (x0, y0), (x1, y1) = points[max(index - 1, 0)], points[index]
    return y0 + (y1 - y0) * (x - x0) / (x1 - x0) if x0 < x < x1 else y1


class Polynomial:
    """Of several roots, the inverse takes the one nearest to the range `within`."""

    def __init__(self, coefficients: list[float], within: tuple[float, float]) -> None:
        self._descending, self._within = coefficients[::-1], within

    def forward(self, x: float) -> float:
        y = 0.0
        for coefficient in self._descending:
            y = y * x + coefficient
        return y

    def inverse(self, y: float) -> float:
        with np.errstate(over="raise"):
            roots = np.roots([*self._descending[:-1], self._descending[-1] - y])
        real = [float(root.real) for root in roots if abs(root.imag) <= 1e-7 * abs(root)]
        if not real:
            raise ValueError(f"its polynomial never gives {y:.6g}")
        low, high = self._within
        return min(real, key=lambda x: (max(low - x, x - high, 0.0), abs(x)))


class Platinum:
    """Callendar and Van Dusen's equation with the coefficients of IEC 60751, from ohms to degC."""

    _A, _B, _C = 3.9083e-3, -5.775e-7, -4.183e-12
    _RANGE = (-200.0, 850.0)

    def __init__(self, r0: float) -> None:
        self._r0 = r0

    def inverse(self, y: float) -> float:
        below_zero = self._C * (y - 100) * y**3 if y < 0 else 0.0
        return self._r0 * (1 + self._A * y + self._B * y * y + below_zero)

    def forward(self, x: float) -> float:
        low, high = (self.inverse(end) for end in self._RANGE)
        if not low * (1 - 1e-4) <= x <= high * (1 + 1e-4):
            raise ValueError(f"{x:.6g} ohm is no Pt{self._r0:g}; it is open or shorted")
        t = 0.0
        for _ in range(6):  # Newton's method; the curve is nearly straight.
            slope = self._A + 2 * self._B * t + (self._C * t * t * (4 * t - 300) if t < 0 else 0.0)
            t += (x - self.inverse(t)) / (self._r0 * slope)
        return t


class SteinhartHart:
    """1 / T = a + b ln R + c (ln R)^3, from ohms to degC. The beta equation is the case c = 0."""

    def __init__(self, a: float, b: float, c: float) -> None:
        self._of_log = Polynomial([a, b, 0.0, c], (0.0, 20.0))

    def forward(self, x: float) -> float:
        if not x > 0 or not (per_kelvin := self._of_log.forward(math.log(x))) > 0:
            raise ValueError(f"{x:.6g} ohm is no thermistor's resistance; it is shorted")
        return 1 / per_kelvin - _ZERO_CELSIUS

    def inverse(self, y: float) -> float:
        return math.exp(self._of_log.inverse(1 / (y + _ZERO_CELSIUS)))


def _computable(number: float) -> float:
    if number and not _SMALLEST <= abs(number) <= LARGEST:
        size = "large" if abs(number) > LARGEST else "small"
        remedy = f"keep its magnitude between {_SMALLEST:g} and {LARGEST:g}"
        raise ValueError(f"{number!r} is too {size} to compute with; {remedy}")
    return number


_Number = Annotated[float, AfterValidator(_computable)]
_Point = Annotated[list[_Number], Field(min_length=2, max_length=2)]


class OutputCalibration(Declared):
    table: list[_Point] | None = param(
        "Points [in, out], with straight lines between them.", None, min_length=2, max_length=2000
    )
    polynomial: list[_Number] | None = param(
        "[c0, c1, ...]: out = c0 + c1 in + ...", None, min_length=2, max_length=16
    )

    @model_validator(mode="after")
    def _one_curve(self) -> Self:
        if len(given := [key for key, value in self if value is not None]) != 1:
            has = f"has {' and '.join(given)}" if given else "is empty"
            raise ValueError(f"{has}; give one of: {', '.join(type(self).model_fields)}")
        if self.polynomial and not any(self.polynomial[1:]):
            raise ValueError(f"polynomial {self.polynomial} is a constant; it is [c0, c1, ...]")
        for column, strictly in ((0, True), (1, False)) if self.table else ():
            values = [point[column] for point in self.table or ()]
            way = math.copysign(1, values[-1] - values[0])
            for row, (a, b) in enumerate(pairwise(values), 2):
                if (b - a) * way < 0 or (a == b and (strictly or values[0] == values[-1])):
                    raise ValueError(
                        f"table goes from {a:g} to {b:g} at its point {row}; each column must "
                        "keep rising or keep falling"
                    )
        return self

    def curve(self, within: tuple[float, float] = (0.0, math.inf)) -> Curve:
        """`within` is where its input lies."""
        return (
            PiecewiseLinear(self.table) if self.table else Polynomial(self.polynomial or [], within)
        )


class Thermistor(Declared):
    r25: float = param("Its resistance at 25 degC.", unit="ohm", ge=1e-6, le=1e12)
    beta: float = param("Its B value.", unit="K", ge=1, le=1e6)


class Calibration(OutputCalibration):
    rtd: float | None = param(
        "A platinum RTD with this resistance at 0 degC.", None, unit="ohm", ge=1e-6, le=1e9
    )
    thermistor: Thermistor | None = param("An NTC thermistor, by the beta equation.", None)
    steinhart: list[_Number] | None = param(
        "The same by Steinhart and Hart's [a, b, c].", None, min_length=3, max_length=3
    )

    @property
    def gives_celsius(self) -> bool:
        return not (self.table or self.polynomial)

    def curve(self, within: tuple[float, float] = (0.0, math.inf)) -> Curve:
        if self.rtd:
            return Platinum(self.rtd)
        if ntc := self.thermistor:
            a = 1 / (25 + _ZERO_CELSIUS) - math.log(ntc.r25) / ntc.beta
            return SteinhartHart(a, 1 / ntc.beta, 0.0)
        return SteinhartHart(*self.steinhart) if self.steinhart else super().curve(within)
