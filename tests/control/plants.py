"""Seeded random plants of the kinds that a predictive controller must serve with no tuning."""

import random
from typing import NamedTuple

from tests.control.rigs import path


class Plant(NamedTuple):
    paths: list
    #: Its time scale, and set-points within reach.
    time: float
    setpoints: dict

    @property
    def law(self):
        drives = sorted({each["input"] for each in self.paths})
        return {"type": "mpc", "measure": list(self.setpoints), "drive": drives}

    def wrong(self, gain, delay):
        return [p | {"gain": p["gain"] * gain, "delay": p["delay"] * delay} for p in self.paths]


def _single(kind, t, u):
    return {
        "lag-dominant": {"lags": [3 * t, t * u(0.02, 0.5)], "delay": t * u(0, 0.4)},
        "delay-dominant": {"lags": [t / 8], "delay": t * u(0.3, 0.8)},
        "integrating": {"den": [t, 0], "lags": [t * u(0.02, 0.2)], "delay": t * u(0, 0.3)},
        "inverse": {"lags": [t / 2, t / 4], "num": [-t * u(0.1, 0.5), 1], "delay": t * u(0, 0.1)},
        "oscillating": {"den": [t * t / 25, u(0.16, 1) * t / 5, 1], "delay": t * u(0, 0.15)},
        "unstable": {"den": [t, -1], "delay": t * u(0, 0.2)},
    }[kind]


SINGLE = ("lag-dominant", "delay-dominant", "integrating", "inverse", "oscillating", "unstable")
KINDS = (*SINGLE, "coupled", "more actuators", "fewer actuators")


def random_plant(kind, seed):
    chance = random.Random(f"{kind}{seed}")
    t, u = chance.choice([8, 15, 25]), chance.uniform
    if kind in SINGLE:
        gain = chance.choice([-1, 1]) * 10 ** u(-1.5, 1)
        return Plant([path(gain=gain, **_single(kind, t, u))], t, {"y": abs(gain)})
    cross = ("u2", "y", u(-0.7, 0.7)), ("u", "y2", u(0.2, 0.7)), ("u2", "y2", (-1) ** seed)
    others, setpoints = {
        "coupled": (cross, {"y": 1, "y2": 0.5}),
        "more actuators": ([("u2", "y", -0.7)], {"y": 1}),
        "fewer actuators": ([("u", "y2", 2)], {"y": 1, "y2": 2}),
    }[kind]
    paths = [
        path(source, output, gain=gain, lags=[t * u(0.5, 1.5)], delay=t * u(0.02, 0.4))
        for source, output, gain in (("u", "y", 1), *others)
    ]
    return Plant(paths, t, setpoints)
