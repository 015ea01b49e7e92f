"""The rigs of the fault soak. Between them they have every stage, structure and controller type
that stands between a reading and an output.
"""

from rigd.files.load import make_rig
from tests.support.lab import shipped


def _heater():
    """Limits off the register's counts, a rate limit, and a safe value outside the limits."""
    return shipped(
        "water-heater",
        actuators={"heater": {"limits": [0.50004, 9.49996], "rate": 2.0}},
        setpoints={"temperature": {"ramp": 0.5}},
        sensors={"temperature": {"stale_after": 8, "mismatch": "trip"}},
        trips={"deadman": 400},
    )


def _tank():
    valves = {"inlet": {"limits": [3.001, 97.002], "rate": 30.0}, "outlet": {"limits": [5, 80]}}
    return shipped("pressure-tank", actuators=valves, trips={"overruns": {"missed": 40}})


def _fridge():
    """A slow probe, calibrations, an inhibit, relays that exclude each other, and a cascade."""
    quick = {"relay": {"min_on": 15, "min_off": 20}}
    relays = {"heater": quick, "compressor": {"relay": quick["relay"] | {"changeover": 30}}}
    return shipped("fridge", actuators=relays, sensors={"beer": {"stale_after": 15}})


def _kiln():
    """A median, a lag, and a relay with a cycle."""
    relay = {"cycle": 4, "min_on": 0.5, "min_off": 1}
    return shipped("kiln", actuators={"heater": {"relay": relay}})


def _bath():
    """Voting probes, a ratio set-point, a schedule, a calibrated pump, an instrument's own loop,
    an actuator that nothing drives, and an inhibit that comes and goes.
    """
    probe, loop = {"valid": [0, 120], "median": 3}, {"measure": "bath", "drive": "heater"}
    paths = [("heater", "bath", 0.6, 30), ("pump", "flow", 1, 3), ("target", "jacket", 1, 10)]
    return {
        "name": "bath",
        "period": 1.0,
        "controller": "all",
        "sensors": {
            **dict.fromkeys("abc", probe),
            "bath": {"formula": "vote(a, b, c)", "smooth": 2},
            "flow": {"valid": [-5, 80], "max_rate": 60},
            "jacket": {"every": 3},
            "load": {"formula": "heater / max(flow, 1) + sqrt(bath - 15)"},
        },
        "actuators": {
            "heater": {"limits": [0, 100], "safe": 0, "rate": 20},
            "pump": {
                "limits": [0, 50],
                "safe": 0,
                "calibration": {"table": [[0, 0], [0.1, 18], [50, 100]]},
            },
            "target": {"limits": [5, 60], "safe": 20},
            "stirrer": {"limits": [0, 1], "safe": 0, "active": 1, "relay": {"min_off": 3}},
        },
        "setpoints": {
            "bath": {"value": 40, "limits": [20, 70], "ramp": 1},
            "flow": {"formula": "0.5 * bath", "limits": [2, 40]},
            "jacket": {"value": 25, "limits": [10, 50]},
        },
        "interlocks": {
            "dry": {
                "sensor": "flow",
                "below": 8,
                "hysteresis": 2,
                "action": "inhibit",
                "actuators": ["heater"],
            },
            "hot": {"sensor": "bath", "above": 75},
        },
        "controllers": {
            "all": {"type": "multiloop", "loops": ["scheduled", "ratio", "instrument"]},
            "scheduled": {
                "type": "pid",
                **loop,
                "schedule": {"over": "flow", "at": [5, 30], "kc": [2, 5], "ti": [40, 20]},
            },
            "ratio": {"type": "pid", "measure": "flow", "drive": "pump", "kc": 0.4, "ti": 3},
            "instrument": {"type": "remote", "measure": "jacket", "drive": "target"},
            "thermostat": {"type": "on-off", **loop, "hysteresis": 2},
        },
        "model": {
            "type": "linear",
            "paths": [
                {"input": u, "output": y, "gain": k, "lags": [lag]} for u, y, k, lag in paths
            ],
            "operating_point": {"bath": 20, "jacket": 20, "target": 20},
        },
        "plant": {"noise": 0.02},
    }


#: The reactor has a formula, a split range, an override in a cascade, and `mpc`.
RIGS = {
    "heater": _heater,
    "tank": _tank,
    "fridge": _fridge,
    "reactor": lambda: shipped("reactor"),
    "kiln": _kiln,
    "bath": _bath,
    "flexible": lambda: shipped("papers/flexible"),
    "switching": lambda: shipped("papers/switching-lag"),
}


def soak_rig(name):
    return make_rig(RIGS[name]())
