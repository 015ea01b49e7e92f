"""Gives a core large commands, each ten times, and prints what it says of each."""

import json

from rigd.core.core import Core
from rigd.daemon.remote.requests import read_request
from rigd.files.load import load_rig

KEYS = dict.fromkeys((f"k{n}" for n in range(5000)), "")
LONG = "+".join(["temperature"] * 20)


def profile(formulas):
    return "profile", {"segments": [{"to": {"temperature": 30}, "until": f} for f in formulas]}


COMMANDS = {
    "keys": ("heartbeat", KEYS),
    "values": ("setpoint", {"values": KEYS}),
    "parameters": ("tune", {"params": dict.fromkeys(KEYS, 1), "force": True}),
    "formulas": profile(f"{LONG} > {n}" for n in range(200)),
    "one formula": profile([f"{LONG} > 1"] * 200),
}

if __name__ == "__main__":
    rig = load_rig("water-heater")
    for what, (name, payload) in COMMANDS.items():
        for _ in range(10):
            core, readings = Core(rig, {"mode": "auto"}), rig.plant().read()
            request = read_request(name, json.dumps(payload).encode(), False)
            refused = request.refused or core.step(0, readings, [request.command]).outcomes[0][0]
        print(f"{what}: {refused or 'accepted'}")
