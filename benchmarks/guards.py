"""False alarms and trips on sound plants, and how soon faults are seen."""

import sys

from tests.support.bench import Bench
from tests.support.healthy import RIGS, bath, complaints

RUNS, HOURS = 50, 2


def seen_after(fault):
    bench = Bench(bath() | {"plant": {"noise": 0.1}})
    bench.run(1500)
    fault(bench.plant)
    while not bench.state["alarms"]:
        bench.step()
    return bench.tick - 1500


def weld(plant):
    plant.write({"u": 100})
    plant.inject("u", "stuck")


if __name__ == "__main__":
    fell, welded = seen_after(lambda plant: plant.inject("y", 20.0)), seen_after(weld)
    print(f"a probe that falls out is seen after {fell} s (target 5)")
    print(f"a welded relay is seen after {welded} s (target 120)")
    total = 0
    for name in RIGS:
        found = [event for seed in range(RUNS) for event in complaints(name, seed, HOURS)]
        print(f"{name}: {len(found)} alarms and trips in {RUNS * HOURS} h (target 0)", flush=True)
        total += len(found)
    sys.exit(total > 0 or fell > 5 or welded > 120)
