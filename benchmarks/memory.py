"""Ten million samples in one daemon, as fast as it goes, with telemetry and records that wrap."""

import sys
import time

import numpy as np

from benchmarks.common import Targets, megabytes, new_lab
from tests.support.lab import quick_heater

SAMPLES, RIGS = 10_000_000, 8


def main() -> int:
    keys = {"period": 0.002, "start": "auto", "record": {"max_megabytes": 5}}
    keys |= {"devices": {"io": {"timeout": None}}}
    rigs = [
        quick_heater(name=f"rig-{n}", controller=("pid", "inverse")[n % 2], **keys)
        for n in range(RIGS)
    ]
    for rig in rigs:
        rig["sensors"]["temperature"] |= {"runaway": True, "mismatch": True}
    with new_lab() as lab:
        daemon, client, rows = lab.daemon(*rigs), lab.client(), [(0, 0.0)]
        while rows[-1][0] < SAMPLES:
            time.sleep(10)
            taken = sum(client.health(rig["name"])["samples"] for rig in rigs)
            rows.append((taken, megabytes(daemon.pid)))
        assert all(client.state(rig["name"])["mode"] == "auto" for rig in rigs)
    targets, (taken, sizes) = Targets(), np.array(rows[1:]).T
    first, half, last = np.interp([SAMPLES / 10, SAMPLES / 2, SAMPLES], taken, sizes)
    text = f"{first:.1f}, {half:.1f} and {last:.1f} MB"
    targets.show("after 1, 5 and 10 million samples", text, "flat", last < first + 1)
    return targets.missed


if __name__ == "__main__":
    sys.exit(main())
