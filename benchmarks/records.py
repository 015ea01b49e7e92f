"""What records cost to keep and to read, at the sizes of a week and at ten times those.

Samples go through the recorder. The week repeats a simulated hour, which helps no compression,
since each block is packed alone. Each reading is timed in a new process, with its imports.
"""

import json
import random
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.common import Targets
from rigd.files import columns
from rigd.storage.datasets import editing
from rigd.storage.datasets.table import MANUAL, Moment, closed, new, store
from rigd.storage.recording import Recording
from rigd.storage.rows import Taken
from tests.support.bench import Bench

WEEK, BEGAN = 7 * 86400, 1.8e9
#: Runs the code in its first argument, and prints its seconds of CPU and its peak memory in MB.
MEASURE = """
import pathlib, sys, time
try:
    exec(sys.argv[1])
except SystemExit as end:
    assert not end.code
peak = pathlib.Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
print([time.process_time(), int(peak) / 1e3], file=sys.stderr)
"""


def record(path: Path, rig, samples, count: int) -> float:
    """Returns the bytes a sample. Their times jitter as a daemon's do."""
    recording, chance = Recording(path, rig, {}), random.Random(1)
    for seq in range(count):
        when, sample = BEGAN + seq + chance.expovariate(1e3), samples[seq % len(samples)]
        recording.add_sample(Taken(seq, seq, when, sample, (), (), {}, False), {})
        if seq % 100 == 0:
            recording.flush()
    recording.flush()
    recording.close()
    return path.stat().st_size / count


def name_datasets(path: Path, count: int, length: float) -> None:
    with editing.editing(path) as file:
        for index in range(count):
            start, end = (Moment(1, t, BEGAN + t) for t in (index * length, (index + 1) * length))
            tags = {"sample": f"S-{index}", "operator": "night shift"}
            store(file.db, closed(new("sweep", MANUAL, tags, None, start), end))


def cost(code: str) -> tuple[float, float, float]:
    """Seconds by the clock, seconds of CPU, and MB."""
    began, words = time.monotonic(), [sys.executable, "-c", MEASURE, code]
    done = subprocess.run(words, check=True, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    return time.monotonic() - began, *json.loads(done.stderr.splitlines()[-1])


def sizes(targets: Targets, folder: Path, heater: Bench, hour: list) -> None:
    plain = [replace(sample, terms={}) for sample in hour]
    size = record(folder / "plain.sqlite", heater.rig, plain, 86400)
    targets.show("the heater with noise, without terms", f"{size:.1f} B", "40", size <= 40)
    size = record(folder / "terms.sqlite", heater.rig, hour, 86400)
    targets.show("the same with the controller's terms", f"{size:.1f} B", "40", size <= 40)
    sensors = {f"probe{n}": {"formula": "temperature"} for n in range(295)}
    wide = Bench(sensors=sensors)
    first = wide.step()
    for what, mean in (("noise around 20", 20), ("noise around 0", 0)):
        values = np.random.default_rng(1).normal(mean, 0.05, (500, len(first.values))).tolist()
        noisy = [replace(first, values=dict(zip(first.values, v, strict=True))) for v in values]
        size = record(folder / f"wide-{mean}.sqlite", wide.rig, noisy, 10_000)
        ratio = size / (8 * len(columns.stored(wide.rig.data)))
        targets.show(f"300 channels, {what}", f"{ratio:.2f} of their doubles", "under 1", ratio < 1)


def main() -> int:
    targets, heater = Targets(), Bench(plant={"noise": 0.02})
    hour, found = heater.run(3600), {}
    with tempfile.TemporaryDirectory() as name:
        sizes(targets, folder := Path(name), heater, hour)
        for scale in (1, 10):
            record(path := folder / f"weeks-{scale}.sqlite", heater.rig, hour, scale * WEEK)
            name_datasets(path, 1, scale * WEEK)
            load = f"import rigd; rigd.datasets({str(path)!r})[0].frame()"
            found["a week into pandas", scale] = cost(load)
            name_datasets(path, 1000 * scale - 1, 600)
            words = ["rigd", "dataset", "list", str(path)]
            listing = f"sys.argv = {words}; from rigd.cli import main; main()"
            found["listing 1,000 datasets", scale] = cost(listing)
    for what, limit in (("a week into pandas", 2), ("listing 1,000 datasets", 1)):
        (wall, cpu, memory), (_, cpu_10, memory_10) = found[what, 1], found[what, 10]
        text = f"{wall:.2f} s ({cpu:.2f} s of CPU), {memory:.0f} MB"
        targets.show(what, text, f"{limit} s", wall <= limit)
        linear = cpu_10 <= 10 * cpu and memory_10 <= 10 * memory
        text = f"{cpu_10:.2f} s of CPU, {memory_10:.0f} MB"
        targets.show("  at ten times the size", text, "at most tenfold", linear)
    return targets.missed


if __name__ == "__main__":
    sys.exit(main())
