"""The core under faults of every kind and hostile commands, and then each driver under its own.

Every run has a seed and 100,000 samples. `--samples 1e8` takes some hours of one core.
"""

import argparse
import os
import subprocess
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from tests.support.programs import ROOT
from tests.support.soak import soak
from tests.support.soak_rigs import RIGS, soak_rig

RUN = 100_000
#: Each rig gets about the same time. A sample of the reactor costs four of most others'.
TURNS = [n for n in RIGS for _ in range({"reactor": 1, "bath": 2, "switching": 7}.get(n, 4))]


def run(seed: int) -> Counter[str] | str:
    """The modes and causes that it met, or how it failed."""
    name = TURNS[seed % len(TURNS)]
    try:
        return soak(soak_rig(name), RUN, seed)
    except Exception as error:
        return f"{name}, seed {seed}: {error!r} from {error.__cause__!r}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=float, default=1e7)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--core-only", action="store_true")
    options, met, failed = parser.parse_args(), Counter[str](), 0
    seeds = range(options.first_seed, options.first_seed + round(options.samples / RUN))
    with ProcessPoolExecutor() as pool:
        for count, result in enumerate(pool.map(run, seeds), 1):
            if isinstance(result, str):
                failed += 1
                print(result, flush=True)
            else:
                met += result
            if not count % 20 or count == len(seeds):
                print(f"{count * RUN:,} samples, {failed} runs failed", flush=True)
    print(f"modes and causes: {dict(met)}")
    if not options.core_only:
        drivers = [sys.executable, "-m", "pytest", "-qs", "tests/drivers/test_soak.py"]
        failed += subprocess.call(drivers, cwd=ROOT, env=os.environ | {"WIDE": "1"})
    return min(failed, 1)


if __name__ == "__main__":
    sys.exit(main())
