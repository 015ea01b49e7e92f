"""How often the truth lies within the 95 % intervals of `rigd identify`, under coloured noise.

Each row has 200 seeded plants. The noise is 1 % of the output's range, with this correlation time;
the plants' lags are 12 to 30 s.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import sys

import numpy as np

from tests.identify.synthetic import covered

RUNS = int(sys.argv[1]) if sys.argv[1:] else 200

if __name__ == "__main__":
    least = 1.0
    for model, test, memory in (
        *(("fopdt", "step", memory) for memory in (0, 3, 10, 30, 100)),
        *(("fopdt", "steps", 10), ("sopdt", "doublet", 10), ("oscillating", "step", 10)),
        *(("inverse", "doublet", 10), ("integrating", "doublet", 10)),
    ):
        runs = [covered(model, seed, test, memory) for seed in range(RUNS)]
        shares = {key: np.mean([run[key] for run in runs]) for key in runs[0]}
        least = min(least, *shares.values())
        found = ", ".join(f"{key} {share:.1%}" for key, share in shares.items())
        print(f"{model}, {test}, {memory} s: {found}", flush=True)
    sys.exit(int(least < 0.9))
