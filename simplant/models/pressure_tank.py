"""An air tank between an inlet and an outlet valve."""

import math
from collections.abc import Mapping
from typing import Self

import numpy as np
from pydantic import model_validator

from rigd.spec.declare import Declared, param
from simplant.integrate import integrate_scalar
from simplant.model import FLOOR, TOLERANCE, Model, Number, Vector

GAS_CONSTANT = 8314.4  # J/(kmol K)
MOLAR_MASS = 29.0  # kg/kmol
_KV = "(kg/s)(m3/(kg Pa))^0.5"


def sound_speed(air_temperature: float) -> float:
    """At constant temperature, in m/s. Every flow through a valve goes with it."""
    return math.sqrt(GAS_CONSTANT * (air_temperature + 273.15) / MOLAR_MASS)


def pressure_rate(p: float, fill: float, vent: float, supply: float, ambient: float) -> float:
    """Eq. 13. `fill` and `vent` are each valve's opening times Kv, sound speed and 1 / volume."""
    inflow = math.sqrt(p * (supply - p)) if 0.0 < p < supply else 0.0
    outflow = math.sqrt(ambient * (p - ambient)) if p > ambient else 0.0
    return fill * inflow - vent * outflow


def flow_per_kv(p: Number, ambient: float) -> Number:
    """Eq. 14, per Kv and sound speed, for one pressure or for many."""
    if isinstance(p, (float, int)):
        return 0.0 if p < ambient else math.sqrt(p / ambient - 1.0)
    return np.sqrt(np.maximum(p / ambient - 1, 0.0))


class PressureTankParams(Declared):
    volume: float = param("Volume of the tank.", 0.0215, unit="m3", gt=0)
    supply_pressure: float = param("Absolute pressure of the supply.", 377.0, unit="kPa", gt=0)
    ambient_pressure: float = param("Absolute pressure at the outlet.", 101.0, unit="kPa", gt=0)
    air_temperature: float = param("Temperature of the air.", 25.0, unit="degC", gt=-273.15)
    kv_inlet: float = param("Inlet valve coefficient; assumed.", 1.2e-6, unit=_KV, ge=0)
    kv_outlet: float = param("Outlet valve coefficient.", 3.82e-6, unit=_KV, ge=0)

    @model_validator(mode="after")
    def _supply_is_higher(self) -> Self:
        if self.supply_pressure < self.ambient_pressure:
            raise ValueError(
                f"supply_pressure {self.supply_pressure:g} is below ambient_pressure "
                f"{self.ambient_pressure:g}; both are absolute, in kPa"
            )
        return self


class PressureTank(Model):
    """Guo, Hua and Jutan, "Generic Model Controller Tuning for Chemical Processes with Input
    Saturation", eqs. 13 and 14. The square roots are floored at zero: no air flows backwards.
    """

    Params = PressureTankParams
    affine = True
    inputs: Mapping[str, str] = {"inlet": "%", "outlet": "%"}
    outputs: Mapping[str, str] = {"pressure": "kPa", "flow": "m3/h"}
    states: Mapping[int, int] = {0: 0}
    feedthrough: Mapping[int, int] = {1: 1}

    def __init__(self, params: PressureTankParams) -> None:
        super().__init__(params)
        speed = sound_speed(params.air_temperature)
        self._supply, self._ambient = params.supply_pressure, params.ambient_pressure
        # Per % of opening. Eq. 13 is homogeneous in pressure, so it holds in kPa too.
        self._fill = params.kv_inlet * speed / params.volume / 100
        self._vent = params.kv_outlet * speed / params.volume / 100
        self._flow = params.kv_outlet * speed * 3600 / 100

    def derivative(self, x: Vector, v: Vector) -> list[float]:
        fill, vent = self._fill * v[0], self._vent * v[1]
        return [pressure_rate(x[0], fill, vent, self._supply, self._ambient)]

    def rate(self, x: Vector, v: Vector, output: int, order: int = 1) -> float:
        if order == 0:
            return self.output(x, v)[output]
        if order > 1 or output:
            return super().rate(x, v, output, order)
        fill, vent = self._fill * v[0], self._vent * v[1]
        return pressure_rate(x[0], fill, vent, self._supply, self._ambient)

    def tapped(self, u: Vector) -> list[float]:
        return [*u]  # Each valve has one tap.

    def advance(self, x: Vector, v: Vector, duration: float) -> list[float]:
        fill, vent = self._fill * v[0], self._vent * v[1]
        supply, ambient = self._supply, self._ambient

        def slope(p: float) -> float:
            return pressure_rate(p, fill, vent, supply, ambient)

        return [integrate_scalar(slope, x[0], duration, FLOOR, TOLERANCE)]

    def output(self, x: Vector, v: Vector) -> list[float]:
        return [x[0], self._flow * v[1] * flow_per_kv(x[0], self._ambient)]

    def steady(self, v: Vector, levels: Mapping[int, float]) -> list[float]:
        fill, vent = max(self._fill * v[0], 0.0) ** 2, max(self._vent * v[1], 0.0) ** 2
        if not fill:
            return [self._ambient if vent else levels.get(0, self._ambient)]
        # fill * P * (supply - P) = vent * ambient * (P - ambient), by the root that keeps digits.
        b, c = fill * self._supply - vent * self._ambient, vent * self._ambient**2
        root = math.sqrt(b * b + 4 * fill * c)
        return [(b + root) / (2 * fill) if b > 0 else 2 * c / (root - b)]

    def reconcile(self, x: Vector, measured: Mapping[int, float]) -> list[float]:
        # At either end one valve has no effect, and the law would divide by zero.
        p, low, high = measured.get(0, x[0]), self._ambient + 1, self._supply - 1
        return [p if low <= p <= high else min(max(p, low), high)]
