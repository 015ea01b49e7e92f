"""The PID tuners on Åström and Hägglund's 134 plants and on nine of other kinds.

Each is beside the least IAE that a slow global search finds at a peak sensitivity of 1.6, from
nothing or with the answer of `robust` among its starts.
Run: python -m benchmarks.robust [WORD], for the plants whose name has that word.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import contextlib
import math
import sys
import time

import numpy as np

from rigd.tuning import CannotTune
from rigd.tuning.pid import METHODS, tune_pid
from tests.tuning.batch import BATCH, OTHERS, Judge

PEAK = 1.6


def compared(plant):
    """By method: the IAE over the least, the peak, and the seconds."""
    judge, found = Judge(plant), {}
    for method in METHODS:
        with contextlib.suppress(CannotTune):
            began = time.perf_counter()
            gains = tune_pid(plant.transfer, plant.period, method).gains[:3]
            took = time.perf_counter() - began
            found[method] = [judge.iae(*gains), judge.peak(*gains), took]
    sign, within = math.copysign(1, gains[0]), (0.99 * gains[0], *gains[1:])
    least = min(judge.least_iae(PEAK, sign, known=known) for known in (None, within))
    return {method: [iae / least, *rest] for method, (iae, *rest) in found.items()}


def main():
    missed = False
    for title, plants in (("the batch", BATCH), ("the others", OTHERS)):
        rows = []
        for name in (name for name in plants if " ".join(sys.argv[1:]) in name):
            rows.append(compared(plants[name]))
            iae, peak, took = rows[-1]["robust"]
            miss = not (iae <= 1.05 and abs(peak / PEAK - 1) <= 0.02 and took < 2)
            print(
                f"{name:24}IAE {iae:.3f}, peak {peak:.3f}, {took:.2f} s{'  MISSED' * miss}",
                flush=True,
            )
            missed |= miss
        print(f"{title}: least, median and most")
        for method in METHODS:
            if figures := [row[method] for row in rows if method in row]:
                spans = np.percentile(figures, [0, 50, 100], axis=0).T
                iae, peak, took = (" ".join(f"{x:.3f}" for x in span) for span in spans)
                print(f"  {method:8}{len(figures)} plants; IAE {iae}; peak {peak}; seconds {took}")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
