"""Beside the first release, in one run: a sample's CPU time, and the start of the command line.

It needs the project's git history. Each figure is a ratio within a round.
"""

import os
import subprocess
import sys
import tempfile
import time
from typing import Any

from benchmarks.common import Targets, new_lab, spread
from benchmarks.scale import many, tanks_and_heaters
from tests.support.lab import quick_heater
from tests.support.programs import RIGD, ROOT

FIRST, ROUNDS = "9375589", 3


def seconds(*words: str, **where: Any) -> float:
    """The least of five."""
    times = []
    for _ in range(5):
        began = time.perf_counter()
        subprocess.run([*RIGD, *words], check=True, capture_output=True, **where)
        times.append(time.perf_counter() - began)
    return min(times)


def main() -> int:
    targets = Targets()
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

    def show(what: str, pairs: list[tuple[float, float]], unit: str, most: float) -> None:
        ratios = sorted(now / then for now, then in pairs)
        now, then = (sorted(side)[ROUNDS // 2] for side in zip(*pairs, strict=True))
        text = f"{now:.3g} {unit} beside {then:.3g}: {spread(ratios)} times"
        targets.show(what, text, f"at most {most:.2g}", ratios[ROUNDS // 2] <= most)

    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", FIRST], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        first = {"cwd": folder, "env": os.environ | {"PYTHONPATH": folder}}
        with new_lab() as lab:
            lab.daemon(quick_heater())
            for words in (["--help"], ["stop", "heater", "--broker", lab.url]):
                pairs = [(seconds(*words), seconds(*words, **first)) for _ in range(ROUNDS)]
                show(f"rigd {words[0]}", pairs, "s", 0.5)
        rigs = tanks_and_heaters(100)
        pairs = [(many(rigs, 10).cost, many(rigs, 10, **first).cost) for _ in range(ROUNDS)]
        show("CPU time of a sample, with 100 rigs", pairs, "µs", 1 / 3)
    return targets.missed


if __name__ == "__main__":
    sys.exit(main())
